"""Seeded results of every public call stay what they were when released.

The tolerance allows for the rounding of other instruction sets, and for nothing statistical.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import levysde as ls

RELEASED = json.loads(Path(__file__).with_suffix(".json").read_text())
RUN = {"n_paths": 2000, "seed": 5}


def cubic(t, x):
    return x - x**3


def square(t, x):
    return x * x


def well(a=1.0, size=0.3):
    return ls.SDE(lambda t, x: a * x - x**3, 0.4, ls.TemperedStable(1.3), jump=size)


def oscillator(t, x):
    return x[1], x[0] - x[0] ** 3 - 0.5 * x[1] + 0.3 * np.cos(t)


def walled(boundary):
    return ls.SDE(cubic, 0.8, ls.Stable(1.5), jump=0.1, domain=(-0.5, 1.2), boundary=boundary)


def with_event(**event):
    return ls.SDE(lambda t, x: 1.2 - x, 0.5, events=[ls.Event(**event)])


SPIKING = with_event(when=lambda t, x: x >= 1, then=0.0, refractory=0.1)
KICKED = with_event(
    rate=lambda t, x: 2 + np.sin(x), then=lambda t, x, z: x - z, marks=stats.expon(0, 0.3)
)
TRACK = {
    "top": ls.running.maximum(lambda t, x: x),
    "area": ls.running.integral(square),
    "fixings": ls.running.sum(lambda t, x: x, at=[0.5, 1.0]),
}
EQUATIONS = {
    "well": well(),
    "reflect": walled("reflect"),
    "absorb": walled("absorb"),
    "truncate": walled("truncate"),
    "threshold": SPIKING,
    "rate": KICKED,
    "times": with_event(at=[0.3, 1.1], then=lambda t, x: x / 2),
    "marcus": ls.SDE(cubic, lambda t, x: x / 3, ls.Gamma(2, rate=9), square, marcus=True),
    "stratonovich": ls.SDE(cubic, lambda t, x: np.cos(x), stratonovich=True),
    "system": ls.SDE(oscillator, [0, 0.3], ls.IsotropicStable(1.7, 2), 0.05, dim=2),
    "per_path": ls.SDE(lambda t, x, a=ls.per_path(np.linspace(1, 2, 50)): -a * x, 0.5),  # noqa: B008
}


def paths(sde, scheme="semi-implicit"):
    x0, track = (0.2, TRACK) if sde.dim is None else ([0.2, 0.0], {})
    sol = ls.simulate(sde, x0, (0, 2), 0.01, n_paths=50, seed=5, scheme=scheme, track=track)
    return sol.x, sol.event_counts, *sol.tracked.values()


def mean(sde):
    found = ls.expectation(sde, square, 0.2, (0, 1), 0.02, **RUN)
    return found.value, found.stderr, found.step_error, found.interval


def exits(sde, region):
    found = ls.first_exit(sde, 0.2, region, 0.01, t_max=100, **RUN)
    return found.times, found.states, found.mean_time, found.stderr


def invariant(sde):
    found = ls.invariant_measure(sde, 0.2, 0.02, times=[2, 4, 8], **RUN)
    return found.samples, found.kolmogorov


def multilevel(sde):
    found = ls.multilevel(sde, square, 0.2, (0, 1), 0.125, rmse=0.004, seed=5)
    return found.value, found.stderr


def sensitivity():
    found = ls.sensitivity(well, square, 0.2, (0, 1), 0.02, at={"a": 1.0, "size": 0.3}, **RUN)
    return found.value, list(found.gradient.values()), list(found.stderr.values())


def fit(method):
    record = ls.simulate(well(), 1.0, (0, 60), 0.1, scheme="splitting", seed=5).x[0]
    found = ls.fit(well, record, 0.1, start={"a": 0.8, "size": 0.4}, method=method)
    return list(found.params.values()), found.llf


STEPS = [0.1, 0.05, 0.025]
CALLS = {
    **{f"simulate {name}": lambda sde=sde: paths(sde) for name, sde in EQUATIONS.items()},
    **{
        f"simulate {scheme} {name}": lambda n=name, s=scheme: paths(EQUATIONS[n], s)
        for scheme in ("explicit", "tamed", "milstein", "splitting")
        for name in ("stratonovich", "threshold")
    },
    **{
        f"expectation {name}": lambda n=name: mean(EQUATIONS[n])
        for name in ("well", "reflect", "threshold", "rate")
    },
    "first_exit interval": lambda: exits(well(), (-0.5, 0.9)),
    "first_exit condition": lambda: exits(KICKED, lambda t, x: x < 0.9),
    "invariant_measure well": lambda: invariant(well()),
    "invariant_measure reflect": lambda: invariant(walled("reflect")),
    "multilevel well": lambda: multilevel(well()),
    "multilevel reflect": lambda: multilevel(walled("reflect")),
    "sensitivity": sensitivity,
    "strong_convergence": lambda: [ls.strong_convergence(well(), 0.2, (0, 1), STEPS, **RUN).errors],
    "weak_convergence": lambda: [
        ls.weak_convergence(walled("reflect"), square, 0.2, (0, 1), STEPS, **RUN).errors
    ],
    "check_assumptions": lambda: [ls.check_assumptions(well(), (0, 1)).one_sided_lipschitz],
    "stationary_density": lambda: [ls.stationary_density(well()).pdf([0.0, 1.0])],
    "transient_density": lambda: [ls.transient_density(well(), 0.2, (0, 1)).pdf([0.0, 1.0])[-1]],
    "exit_problem": lambda: [ls.exit_problem(well(), (-0.5, 0.9)).mean_time(0.2)],
    **{f"fit {method}": lambda m=method: fit(m) for method in ("euler", "flow", "generator")},
}
# These iterate to a tolerance of their own, and draw nothing.
SOLVED = ("check_assumptions", "stationary_density", "transient_density", "exit_problem", "fit")


def fingerprint(name):
    """Two weighted means of each array, whose weights tell the order of its values."""
    arrays = [np.ravel(array).astype(float) for array in CALLS[name]()]
    return [
        float(np.mean(np.abs(array) ** power * (2 + np.cos(np.arange(array.size)))))
        for array in arrays
        for power in (0.5, 1)
        if array.size
    ]


@pytest.mark.filterwarnings("ignore::levysde.EstimateWarning", "ignore::levysde.StepSizeWarning")
@pytest.mark.parametrize("name", CALLS)
def test_a_seeded_call_keeps_its_result(name):
    tolerance = 1e-3 if name.startswith(SOLVED) else 1e-6
    np.testing.assert_allclose(fingerprint(name), RELEASED[name], rtol=tolerance, atol=1e-12)

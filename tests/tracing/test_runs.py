"""Whole runs: the backend changes the speed and nothing else."""

import math
import traceback
import warnings

import numpy as np
import pytest
from tests.uncompiled import in_batches, one_by_one

import levysde as ls


def run(sde, x0, backend, **options):
    options = {"t_span": (0, 1), "dt": 0.02, "n_paths": 20, "seed": 1, **options}
    if backend == "compiled":
        sol = ls.simulate(sde, x0, **options)
    else:
        with pytest.warns(ls.SlowModelWarning) as caught:
            sol = ls.simulate(sde, x0, **options)
        assert len(caught) == 1
    assert sol.backend == backend
    return sol


# The sine of a time and of a state, as each backend meets them.
SINES = {
    "compiled": (np.sin, np.sin),
    "vectorized": (math.sin, lambda x: np.sin(in_batches(x))),
    "pointwise": (math.sin, lambda x: math.sin(one_by_one(x))),
}


def scalar(of_t, of_x):
    return ls.SDE(lambda t, x: of_t(t) + of_x(x) - x**3, lambda t, x: of_t(t) * of_x(x))


def system(of_t, of_x, **options):
    return ls.SDE(
        lambda t, x: [x[1], of_t(t) - of_x(x[0]) - x[1] ** 3],
        lambda t, x: [[0.1, 0, of_t(t)], [0, of_x(x[0]), 0]],
        dim=2,
        **options,
    )


def system_with_jacobian(of_t, of_x):
    return system(of_t, of_x, jacobian=lambda t, x: [[0, 1], [-np.cos(x[0]), -3 * x[1] ** 2]])


@pytest.mark.parametrize("backend", ["vectorized", "pointwise"])
@pytest.mark.parametrize(
    ("make", "x0"), [(scalar, 1e6), (system, [1, 50]), (system_with_jacobian, [1, 50])]
)
@pytest.mark.parametrize("n_paths", [1, 2, 20])
def test_backends_give_the_same_paths(backend, make, x0, n_paths):
    expected = run(make(*SINES["compiled"]), x0, "compiled", n_paths=n_paths)
    found = run(make(*SINES[backend]), x0, backend, n_paths=n_paths)
    np.testing.assert_allclose(found.x, expected.x, rtol=1e-8, atol=1e-8)


def test_of_time_is_taken_at_the_new_time_in_the_drift_and_the_old_in_the_diffusion():
    step = ls.of_time(lambda t: 1.0 if t < 0.5 else 3.0)
    sde = ls.SDE(lambda t, x: step(t), lambda t, x: step(t))
    sol = run(sde, 0, "compiled", dt=0.25, n_paths=1, dB=np.ones((1, 4)))
    np.testing.assert_allclose(np.diff(sol.x[0]), [0.25 + 1, 0.75 + 1, 0.75 + 3, 0.75 + 3])


@pytest.mark.parametrize("backend", ["compiled", "pointwise"])
def test_overflow_at_a_trial_point_loses_no_path(backend):
    same = float if backend == "compiled" else one_by_one
    y = run(ls.SDE(lambda t, x: -math.exp(same(x))), 1e6, backend, dt=1, n_paths=1).final[0]
    assert y + math.exp(y) == pytest.approx(1e6, rel=1e-10)


def test_a_negative_base_is_refused_before_the_run():
    sde = ls.SDE(lambda t, x: ((t - 1) * (2 - t)) ** 0.2 * x**2)
    with pytest.raises(ValueError, match=r"drift\(0.0, 1.0\) is complex.*negative.*signed_power"):
        run(sde, 1, "compiled")


@pytest.mark.parametrize("wrap", [lambda fn: fn, ls.of_time])
def test_an_exception_late_in_a_run_reaches_the_caller(wrap):
    def table(t):
        if 0.55 < t < 0.6:
            raise LookupError("no entry")
        return 1.0

    level = wrap(table)
    with pytest.raises(LookupError, match="no entry") as caught, warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.SlowModelWarning)
        ls.simulate(ls.SDE(lambda t, x: level(t) - x), 0, (0, 1), 0.01)
    assert traceback.extract_tb(caught.tb)[-1].name == "table"


def test_ait_sahalia_stays_positive_under_strong_noise():
    sde = ls.models.ait_sahalia(a_minus1=0.1, a0=2, a1=1, a2=3, sigma=5)
    assert (run(sde, 1, "compiled", dt=0.1, n_paths=1000).x > 0).all()


def tent(x):
    """Zero at every probe of a run from 1."""
    return np.interp(in_batches(x), [20, 25, 30], [0, 1, 0])


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
@pytest.mark.parametrize(
    ("sde", "x0"),
    [
        (ls.SDE(lambda t, x: 30 - np.sum(tent(x)), 5), 1),
        (ls.SDE(lambda t, x: 30 - np.roll(tent(x), 1), 5, dim=2), [1, 1]),
        (ls.SDE(lambda t, x: ls.of_time(lambda s: np.max(tent(100 * s - 32)))(t)), 1),
    ],
)
def test_mixing_that_the_probes_miss_redoes_the_run(sde, x0):
    with pytest.warns(ls.SlowModelWarning) as caught:
        sol = ls.simulate(sde, x0, (0, 1), 0.01, n_paths=20, seed=1)
    assert any("in a batch of states, which it mixes" in str(each.message) for each in caught)
    alone = ls.simulate(sde, x0, (0, 1), 0.01, seed=1)
    np.testing.assert_allclose(sol.x[0], alone.x[0], rtol=1e-9)


def test_the_audit_passes_a_function_that_reuses_its_buffer():
    buffers = {}

    def drift(t, x):
        out = buffers.setdefault(np.shape(x), np.empty(np.shape(x)))
        out[...] = 30 - tent(x)
        return out

    expected = run(ls.SDE(lambda t, x: 30 - tent(float(x)), 5), 1, "pointwise")
    np.testing.assert_allclose(run(ls.SDE(drift, 5), 1, "vectorized").x, expected.x, atol=1e-9)


def test_a_pulse_between_the_probes_is_not_cut_to_an_integer():
    pulse = np.vectorize(lambda s: 0.5 if 0.55 < s < 0.61 else 0)
    timed = ls.of_time(pulse)
    assert run(ls.SDE(lambda t, x: timed(t)), 0, "compiled").final == pytest.approx(3 * 0.02 * 0.5)
    starts = [2, 2, 0.6, 2, 2, 2]
    sol = run(
        ls.SDE(lambda t, x: pulse(in_batches(x))), starts, "pointwise", n_paths=6, scheme="explicit"
    )
    assert sol.x[2, 1] == pytest.approx(0.61)
    typed = np.vectorize(pulse.pyfunc, otypes=[float])
    run(ls.SDE(lambda t, x: typed(in_batches(x))), 2, "vectorized")

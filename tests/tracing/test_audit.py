"""A compiled or batched function that is wrong where a run goes is found, and the run is redone."""

import concurrent.futures
import warnings

import numpy as np
import pytest
from tests.uncompiled import in_batches, one_by_one

import levysde as ls


def slip(x):
    """1 in Python and 0 when compiled: it stands for any fault of translation."""
    return 0.0 if "symbol" in repr(x) else 1.0


def mix(x):
    """1 for one state, and more in a batch."""
    return np.sum(np.ones_like(in_batches(x)))


def both(make, call):
    """Return the results with the fault, which must be warned of, and without it."""
    with pytest.warns(ls.SlowModelWarning, match="when compiled.*redone") as caught:
        found = call(make(slip))
    assert all("redone" in str(each.message) for each in caught)
    return found, call(make(lambda x: 1.0))


def paths(drift, x0=0.0, n_paths=20, **options):
    sde = ls.SDE(drift, 1.0, dim=np.size(x0) if np.ndim(x0) else None)
    return ls.simulate(sde, x0, (0, 100), 0.1, n_paths=n_paths, seed=1, save_at=100, **options)


def in_window(fault):
    return lambda t, x: -0.01 * x + (fault(x) if 55 < t < 60 else 0.0)


CONDITIONS = [
    lambda t, x: 55 < t < 60,
    lambda t, x: 57.05 < t < 57.15,
    lambda t, x: int(t) == 57,
    lambda t, x: t % 40 > 39.5 and t > 50,
    lambda t, x: 2.6 < x < 5,  # about one step in 10,000
    lambda t, x: abs(x - 0.3) < 1e-4,
    lambda t, x: 55 < t < 60 and 1.8 < x < 5,
    lambda t, x: max(t - 55, 0) * max(56 - t, 0) > 0,
    lambda t, x: 1.2 < x * x < 1.21 and t > 70,
]


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_fault_on_a_branch_that_few_steps_take_is_found(condition):
    def make(fault):
        return lambda t, x: -x + (fault(x) if condition(t, x) else 0.0)

    def run(drift):
        return paths(drift, scheme="explicit", n_paths=30)

    found, right = both(make, run)
    assert found.backend != right.backend == "compiled"
    np.testing.assert_allclose(found.x, right.x, atol=1e-9)


def test_a_fault_beyond_a_table_or_in_one_corner_of_a_system_is_found():
    def table(fault):
        return lambda t, x: (
            -x
            + np.interp(t, [0, 99], [0, 0], right=0)
            + np.interp(x, [-2.2, 6.2], [0, 0], left=fault(x) * (55 < t < 60))
        )

    def corner(fault):
        return lambda t, x: -x + (fault(x) if 1.3 < x[0] < 5 and -1.8 < x[2] < -1.3 else 0)

    for make, x0 in (table, 0.0), (corner, [0, 0, 0]):
        found, right = both(make, lambda drift, x0=x0: paths(drift, x0, 5, scheme="explicit"))
        np.testing.assert_allclose(found.x, right.x, atol=1e-9)


@pytest.mark.parametrize("condition", [lambda t, x: 155 < t < 160, lambda t, x: 20 < x < 30])
def test_a_fault_where_the_run_never_goes_costs_nothing(condition):
    assert paths(lambda t, x: -x + (slip(x) if condition(t, x) else 0)).backend == "compiled"


def test_a_path_that_only_the_compiled_form_fails_is_saved():
    def drift(t, x):
        return -x + (np.sqrt(x * 0 + slip(x) - 0.5) if t == 50 else 0)

    with pytest.warns(ls.SlowModelWarning, match=r"drift\(50.0, .* but nan when compiled"):
        assert paths(drift, n_paths=2).ok.all()


def step(fault):
    return lambda t, x, *_: fault(x) if 5.5 < t < 6 else 0.0


def run(sde, **options):
    return ls.simulate(sde, 0.0, (0, 10), 0.1, n_paths=8, seed=1, **options)


OU = ls.SDE(lambda t, x: -x, 1.0)
SPEEDS = np.linspace(1, 2, 8)


def swept(f):
    speed = ls.per_path(SPEEDS)
    return lambda t, x: speed * f(t, x)


ROLES = {
    "diffusion": lambda f: run(ls.SDE(diffusion=f)).final,
    "jump": lambda f: run(ls.SDE(levy=ls.Stable(1.5), jump=f)).final,
    "when": lambda f: (
        run(
            ls.SDE(diffusion=1, events=[ls.Event(when=lambda t, x: f(t, x) > 0.5, then=0.0)])
        ).event_counts
    ),
    "rate": lambda f: (
        run(
            ls.SDE(diffusion=1, events=[ls.Event(rate=lambda t, x: 9 * f(t, x), then=0.0)])
        ).event_counts
    ),
    "marks": lambda f: (
        run(
            ls.SDE(events=[ls.Event(rate=9, marks=[1, 2], then=lambda t, x, z: x + z * f(t, x))])
        ).final
    ),
    "walls": lambda f: run(ls.SDE(f, 1, domain=(0, 3), boundary="truncate")).final,
    "per path": lambda f: run(ls.SDE(swept(f))).final,
    "delay": lambda f: run(ls.SDE(lambda t, x, past: f(t, x) - past(t - 1), 1)).final,
    "statistic": lambda f: run(OU, track={"a": ls.running.integral(f)}).tracked["a"],
    "payoff": lambda f: (
        ls.expectation(
            OU, lambda t, x: x + f(t, x), 0.0, (0, 10), 0.05, n_paths=50, seed=1, save_at=[5.7, 10]
        ).value
    ),
    "region": lambda f: (
        ls.first_exit(OU, 0.0, lambda t, x: f(t, x) < 0.5, 0.1, t_max=10, n_paths=20, seed=1).times
    ),
}


@pytest.mark.filterwarnings("ignore::levysde.EstimateWarning")
@pytest.mark.parametrize("role", ROLES)
def test_every_kind_of_function_is_compared(role):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, right = (ROLES[role](step(fault)) for fault in (slip, lambda x: 1.0))
    assert any("when compiled" in str(each.message) for each in caught)
    np.testing.assert_allclose(found, right, atol=1e-8)


def hidden(fault):
    return lambda t, x: -x + (0.5 * fault(x) if 0.5 < x < 0.9 else 0.0)


START = {"x0": 0.0, "t_span": (0, 1), "seed": 1}
RECORD = ls.simulate(OU, 0.0, (0, 20), 0.1, seed=1).x[0]
CALLS = {
    "invariant_measure": lambda f: (
        ls.invariant_measure(ls.SDE(f, 1), 0.0, 0.1, n_paths=20, times=[1, 2], seed=1).samples
    ),
    "strong_convergence": lambda f: (
        ls.strong_convergence(
            ls.SDE(f, 1), dts=[0.25, 0.125], reference_dt=1 / 64, n_paths=20, **START
        ).errors
    ),
    "sensitivity": lambda f: (
        ls.sensitivity(
            lambda s: ls.SDE(f, s), lambda t, x: x, dt=0.1, at={"s": 1.0}, n_paths=20, **START
        ).value
    ),
    "transient_density": lambda f: ls.transient_density(ls.SDE(f, 1), 0.0, (0, 1), tol=0.1).cdf(
        0.7
    ),
    "stationary_density": lambda f: ls.stationary_density(ls.SDE(f, 1), tol=0.1).cdf(0.7),
    "fit": lambda f: (
        ls.fit(lambda s: ls.SDE(f, s), RECORD, 0.1, start={"s": 1}, method="euler").llf
    ),
}


@pytest.mark.parametrize("call", CALLS)
def test_every_kind_of_call_is_redone(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found, right = (CALLS[call](hidden(fault)) for fault in (slip, lambda x: 1.0))
    assert any("when compiled" in str(each.message) for each in caught)
    np.testing.assert_allclose(found, right, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: np.sum(x, where=x > 0),
        lambda x: np.unique(x)[0],
        lambda x: 1.0 * ((x[0] > 0) + (x[0] > 1)),
        lambda x: np.unique(x)[0] * in_batches(x),
    ],
)
@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_a_window_has_the_values_of_python(term):
    def drift(t, x):
        return -0.1 * x + (0.1 * term(x) if 55 < t < 60 else 0.0)

    sde = ls.SDE(drift, 1.0, dim=2)
    sol = ls.simulate(
        sde, [0, 0], (0, 100), 0.5, n_paths=6, seed=1, scheme="explicit", save_noise=True
    )
    for path, noise in zip(sol.x, sol.dB, strict=True):
        steps = [0.5 * drift(t, x) for t, x in zip(sol.t, path, strict=True)]
        np.testing.assert_allclose(np.diff(path, axis=0), steps[:-1] + noise, atol=1e-12)


def test_a_run_on_an_executor_is_redone():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        found, right = both(in_window, lambda drift: paths(drift, n_paths=3, executor=pool))
        with pytest.warns(ls.SlowModelWarning) as caught:
            mixed = paths(lambda t, x: in_window(mix)(t, in_batches(x)), n_paths=3, executor=pool)
    assert "which it mixes" in str(caught[-1].message)
    np.testing.assert_allclose([found.x, mixed.x], [right.x] * 2, atol=1e-8)


@pytest.mark.parametrize("window", [(55, 60), (57.05, 57.15)])
@pytest.mark.parametrize("scheme", ["explicit", "semi-implicit"])
def test_a_batch_that_mixes_in_a_window_is_redone_path_by_path(window, scheme):
    def drift(t, x):
        return -0.01 * in_batches(x) + (mix(x) if window[0] < t < window[1] else 0.0)

    with pytest.warns(ls.SlowModelWarning) as caught:
        found = paths(drift, n_paths=4, scheme=scheme)
    assert "which it mixes" in str(caught[-1].message)
    assert found.backend == "pointwise"
    np.testing.assert_allclose(found.x[0], paths_alone(drift, scheme), atol=1e-8)


def paths_alone(drift, scheme):
    with pytest.warns(ls.SlowModelWarning):
        return paths(lambda t, x: drift(t, one_by_one(x)), n_paths=1, scheme=scheme).x[0]


def test_an_ensemble_is_run_again_with_all_that_was_done_to_it():
    def make(fault):  # far beyond the first audit's reach
        return lambda t, x: 100.0 + (fault(x) if 600 < x < 700 else 0.0)

    def steer(drift):
        live = ls.Ensemble(ls.SDE(drift, 1.0), 0.0, (0, 10), 0.1, n_paths=4, seed=1)
        live.advance(1.0)
        live.select([0, 0, 3])
        live.x[1] += 5
        live.advance(10.0)
        return live.x

    np.testing.assert_allclose(*both(make, steer), atol=1e-8)


def test_an_ensemble_finds_a_window_before_it_shows_a_state():
    def watch(drift):
        live = ls.Ensemble(ls.SDE(drift, 1.0), 0.0, (0, 100), 0.5, n_paths=2, seed=1)
        return [live.advance(t) or live.x.copy() for t in range(1, 70)]

    np.testing.assert_allclose(*both(in_window, watch), atol=1e-8)


def test_an_ensemble_keeps_a_function_that_has_changed_and_says_so():
    speed = 1.0
    live = ls.Ensemble(ls.SDE(lambda t, x: speed), 0.0, (0, 1), 0.1)
    speed = 2.0
    with pytest.warns(UserWarning, match="drift has changed since"):
        live.advance(1.0)
    assert live.x == pytest.approx(1.0)

import math
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

BROWNIAN = ls.SDE(diffusion=1.0)


def state(t, x):
    return x


@pytest.mark.parametrize(
    ("backend", "f"),
    [
        ("compiled", lambda t, x: [t * x[0], x @ x, x[1] > 0]),
        ("vectorized", lambda t, x: [t * x[0], x[0] ** 2 + x[1] ** 2, in_batches(x[1]) > 0]),
        ("pointwise", lambda t, x: [t * x[0], x @ x, 1 if one_by_one(x[1]) > 0 else 0]),
    ],
)
@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning", "ignore:At dt = .* step's error")
def test_it_is_the_mean_over_the_simulated_paths(backend, f):
    sde = ls.models.duffing(sigma=0.5, levy=ls.TemperedStable(1.3, 1, 3))
    options = {"n_paths": 1003, "save_at": [0, 0.3, 0.5], "seed": 1}
    result = ls.expectation(sde, f, [1, 0], (0, 1), 0.1, **options)
    x = ls.simulate(sde, [1, 0], (0, 1), 0.1, **options).x
    values = np.stack([result.t * x[..., 0], (x**2).sum(axis=2), x[..., 1] > 0], axis=2)
    assert result.backend == backend
    assert_allclose(result.value, values.mean(axis=0), rtol=1e-13)
    assert_allclose(result.stderr, stats.sem(values), rtol=1e-12)


@pytest.mark.parametrize("n_paths", [5, 2000])
def test_the_interval_is_students(n_paths):
    result = ls.expectation(BROWNIAN, state, 0, (0, 1), 1, n_paths=n_paths, seed=1)
    exact = stats.t.interval(0.95, n_paths - 1, result.value, result.stderr)
    assert type(result.value) is type(result.stderr) is float
    assert_allclose(result.interval, exact, rtol=1e-5)


def test_a_known_value():
    sde = ls.SDE(levy=ls.Stable(1.5))
    result = ls.expectation(sde, lambda t, x: np.cos(x), 0, (0, 1), 0.25, n_paths=1e6, seed=1)
    assert abs(result.value - math.exp(-1)) < 4 * result.stderr < 0.003


def test_a_large_mean_does_not_cancel_the_variance():
    small, large = (
        ls.expectation(BROWNIAN, state, x0, (0, 1), 1, n_paths=200_000, seed=1) for x0 in (0, 1e10)
    )
    assert large.stderr == pytest.approx(small.stderr, rel=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_the_paths():
    script = """if True:
        import levysde as ls
        for n in 1e6, 1e7:
            ls.expectation(ls.SDE(diffusion=1.0), lambda t, x: x, 0, (0, 1), 1, n_paths=n)
            print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
    """
    few, many = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert many < min(few + 5000, 200_000)  # kilobytes; one byte a path would be 9,000 more


@pytest.mark.parametrize(("alpha", "text"), [(1.5, "no variance"), (0.7, "neither a mean nor")])
def test_heavy_tails_are_reported(alpha, text):
    sde = ls.SDE(levy=ls.Stable(alpha))
    with pytest.warns(ls.EstimateWarning, match=text):
        result = ls.expectation(
            sde, lambda t, x: (1 - t) * x, 0, (0, 1), 0.5, n_paths=1e5, save_at=[0.5, 1], seed=1
        )
    assert "can't be trusted" in repr(result)


def test_an_undefined_f_is_reported():
    with pytest.warns(ls.EstimateWarning, match="f was NaN"):
        result = ls.expectation(BROWNIAN, lambda t, x: np.log(x), 1, (0, 1), 1, n_paths=99, seed=1)
    assert math.isnan(result.value)


def test_an_event_that_never_happened_is_noted():
    result = ls.expectation(BROWNIAN, lambda t, x: x > 9, 0, (0, 1), 1, n_paths=3000, seed=1)
    assert result.value == 0 and "rarer than 0.001" in repr(result)


def test_failed_paths():
    sde = ls.SDE(diffusion=1.0, domain=(-1, np.inf))
    arguments, options = (0, (0, 1), 0.1), {"n_paths": 1000, "seed": 1}
    sol = ls.simulate(sde, *arguments, on_failure="ignore", **options)
    with pytest.warns(ls.PathFailureWarning):
        result = ls.expectation(sde, state, *arguments, **options)
    assert np.isnan([result.value, result.stderr, *result.interval]).all()
    assert result.n_failed == (~sol.ok).sum() > 0
    survivors = ls.expectation(sde, state, *arguments, on_failure="ignore", **options)
    assert survivors.value == pytest.approx(sol.final[sol.ok].mean(), rel=1e-13)
    with pytest.raises(ls.PathFailureError):
        ls.expectation(sde, state, *arguments, on_failure="raise", **options)


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"f": 2.0}, TypeError, "f must be a function"),
        ({"f": np.cos}, TypeError, r"f must take .*\(t, x\)"),
        ({"n_paths": None}, TypeError, "n_paths"),
        ({"save_at": [2]}, ValueError, "save_at must lie within"),
    ],
)
def test_bad_arguments(change, error, text):
    arguments = {"f": state, "x0": 0, "t_span": (0, 1), "dt": 0.1, "n_paths": 9, **change}
    with pytest.raises(error, match=text):
        ls.expectation(BROWNIAN, **arguments)

"""With saved increments, paths satisfy the scheme's equation step by step."""

import os
import subprocess
import sys
import warnings
from importlib.util import find_spec

import numpy as np
import pytest
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

LAW = ls.Stable(1.2)


def on_backend(function, backend, dim):
    """Hide a function from the tracer, and for "pointwise" from batching too."""
    if backend == "compiled":
        return function
    if backend == "vectorized":
        return lambda t, x: function(t, in_batches(x))
    return lambda t, x: function(t, x + 0 * one_by_one(x if dim is None else x[0]))


def matrix_noise(t, x):
    return [
        [0.3 * np.cos(x[0]), 0.1 + 0 * x[0], 0.2 * t + 0 * x[0]],
        [0.1 * x[0], 0.2 + 0 * x[0], 0 * x[0]],
    ]


PROBLEMS = {
    "polynomial": (None, lambda t, x: np.cos(t) * x**2 - 2 * x**5, lambda t, x: (1 + t) * x),
    "affine": (None, lambda t, x: t - 30 * x, lambda t, x: 0.5 + 0 * x),
    "smooth": (None, lambda t, x: x - x**3 + np.sin(x + t), lambda t, x: np.tanh(x)),
    "diagonal": (2, lambda t, x: [x[1], x[0] - x[0] ** 3 - (1 + t) * x[1]], lambda t, x: 0.2 * x),
    "matrix": (2, lambda t, x: [np.sin(x[1]) - x[0] ** 3, t * x[0] - x[1] ** 3], matrix_noise),
}


def residuals(sol, drift, diffusion, theta):
    """Return each step's residual, relative to the sizes of its terms."""
    found = []
    for x, dB, dL in zip(sol.x, sol.dB, sol.dL, strict=True):
        for i, t in enumerate(sol.t[:-1]):
            g = np.asarray(diffusion(t, x[i]))
            terms = [
                x[i],
                theta * sol.dt * np.asarray(drift(sol.t[i + 1], x[i + 1])),
                (1 - theta) * sol.dt * np.asarray(drift(t, x[i])),
                g @ dB[i] if g.ndim == 2 else g * dB[i],
                0.1 * dL[i],
                -x[i + 1],
            ]
            found.append(abs(sum(terms)) / sum(map(abs, terms)))
    return np.array(found)


@pytest.mark.parametrize("backend", ["compiled", "vectorized", "pointwise"])
@pytest.mark.parametrize(("scheme", "theta"), [("semi-implicit", 1), ("explicit", 0)])
@pytest.mark.parametrize("name", PROBLEMS)
def test_paths_satisfy_the_scheme(name, scheme, theta, backend):
    dim, drift, diffusion = PROBLEMS[name]
    functions = on_backend(drift, backend, dim), on_backend(diffusion, backend, dim)
    sde = ls.SDE(*functions, LAW, 0.1, dim=dim)
    x0 = 0.7 if dim is None else [0.7, -0.2]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.SlowModelWarning)
        sol = ls.simulate(
            sde, x0, (0.5, 0.9), 0.02, n_paths=21, seed=3, scheme=scheme, save_noise=True
        )
    assert sol.backend == backend
    assert residuals(sol, drift, diffusion, theta).max() < 1e-12
    assert residuals(sol, drift, diffusion, 1 - theta).max() > 1e-4


@pytest.mark.parametrize("cap", ["baseline", "avx2"])
def test_narrower_instruction_sets(cap, tmp_path):
    if ls.info()["instruction_set"] in (cap, "baseline"):
        pytest.skip("this is the set under test already, or the CPU lacks it")
    if not find_spec(f"levysde._core._{cap}"):
        pytest.skip("this set was left out of the build")
    environment = {**os.environ, "LEVYSDE_SIMD": cap}
    script = (
        "import sys, numpy, levysde as ls; assert ls.info()['instruction_set'] == sys.argv[2];"
        "sol = ls.simulate(ls.paper.example4(), 10, (0, 1), 0.01, n_paths=50, seed=5);"
        "numpy.save(sys.argv[1], sol.x)"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "x.npy", cap], env=environment, check=True
    )
    here = ls.simulate(ls.paper.example4(), 10, (0, 1), 0.01, n_paths=50, seed=5)
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), here.x, rtol=0, atol=1e-7)

    folder = os.path.dirname(__file__)
    suites = [
        __file__,
        os.path.join(folder, "test_reproducibility.py"),
        os.path.join(folder, "..", "solver", "test_roots.py"),
    ]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        "-k",
        "not narrower",
        *suites,
    ]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout


def test_given_increments_repeat_a_run():
    sde = ls.SDE(lambda t, x: -x * (x @ x), [[1, 0, 2], [0, 1, 1]], LAW, dim=2)
    first = ls.simulate(sde, [1, 2], (0, 1), 1 / 7, n_paths=300, seed=1, save_noise=True)
    assert (first.dB.shape, first.dL.shape) == ((300, 7, 3), (300, 7, 2))
    again = ls.simulate(sde, [1, 2], (0, 1), 1 / 7, dB=first.dB.copy(), dL=first.dL.tolist())
    np.testing.assert_array_equal(again.x, first.x)


def test_given_jumps_need_no_law():
    sol = ls.simulate(ls.SDE(jump=2), 1, (0, 3), 1, dL=[[1, -2, 4]])
    np.testing.assert_array_equal(sol.x, [[1, 3, -1, 7]])


def test_drift_is_taken_at_the_new_time():
    sol = ls.simulate(ls.SDE(lambda t, x: -10 * (x - np.sin(t))), 0, (0, 0.1), 0.1)
    assert sol.final[0] == pytest.approx(0.0499167, abs=1e-7)


def test_time_tables_join_across_windows():
    sde = ls.SDE(lambda t, x: ls.of_time(lambda s: 1.0 if s < 0.6 else -2.0)(t) + 0 * x)
    sol = ls.simulate(sde, 0, (0, 1), 1e-4)
    assert sol.backend == "compiled"
    np.testing.assert_allclose(
        sol.x[0, 1:], np.cumsum(np.where(sol.t[1:] < 0.6, 1, -2)) * 1e-4, atol=1e-12
    )


def test_a_drift_far_below_the_tolerance_still_counts():
    for drift in (lambda t, x: -1e-13 * x**3, lambda t, x: -1e-13 * np.exp(x - 1)):
        sol = ls.simulate(ls.SDE(drift), 1, (0, 1000), 1)
        assert 1 - sol.final[0] == pytest.approx(1e-10, rel=2e-3)

"""Each scheme's formula, with a jump coefficient and Stratonovich noise, on every backend."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from tests.uncompiled import in_batches

import levysde as ls
from levysde.schemes import Theta, Truncated

DT, RADIUS = 0.05, 0.9
SCHEMES = {
    "semi-implicit": "semi-implicit",
    "explicit": "explicit",
    "tamed": "tamed",
    "milstein": "milstein",
    "theta": Theta(0.6),
    "truncated": Truncated(lambda dt: RADIUS * DT / dt),
}


def drift(t, x):
    return np.sin(t) - x - 0.1 * x**3


def coupled(t, x):
    return drift(t, x) + 0.5 * x[::-1]


def diffusion(t, x):
    return (0.3 + t) * np.cos(x)


def slope(t, x):
    return -(0.3 + t) * np.sin(x)


def jump(t, x):
    return 0.2 * np.sin(x + t)


def on_backend(backend, function):
    if backend == "vectorized":
        return lambda t, x: function(t, in_batches(x))
    if backend == "pointwise":
        return lambda t, x: function(t, x) if np.sum(in_batches(x)) < 1e99 else x
    return function


def expected(name, f, stratonovich, t, x, y, dB, dL):
    """The right side of the step from x to y. The first axis is the component."""
    at = x * np.minimum(1, RADIUS / np.linalg.norm(x, axis=0)) if name == "truncated" else x
    correction = diffusion(t, at) * slope(t, at) / 2
    rest = x + diffusion(t, at) * dB + jump(t, at) * dL + stratonovich * correction * DT
    if name == "milstein":
        rest += correction * (dB**2 - DT)
    if name == "tamed":
        return rest + f(t, x) * DT / (1 + DT * np.linalg.norm(f(t, x), axis=0))
    theta = {"semi-implicit": 1, "milstein": 1, "theta": 0.6}.get(name, 0)
    return rest + ((1 - theta) * f(t, at) + theta * f(t + DT, y)) * DT


@pytest.mark.parametrize("backend", ["compiled", "vectorized", "pointwise"])
@pytest.mark.parametrize("stratonovich", [False, True])
@pytest.mark.parametrize("dim", [None, 3])
@pytest.mark.parametrize("name", SCHEMES)
def test_paths_satisfy_the_formula(name, dim, stratonovich, backend):
    f = coupled if dim else drift
    slow_f, slow_g, slow_c = (on_backend(backend, each) for each in (f, diffusion, jump))
    sde = ls.SDE(slow_f, slow_g, ls.TemperedStable(1.3), slow_c, dim=dim, stratonovich=stratonovich)
    x0 = [1.0, -0.4, 0.2] if dim else 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.SlowModelWarning)
        sol = ls.simulate(
            sde, x0, (0, 0.5), DT, n_paths=5, seed=1, scheme=SCHEMES[name], save_noise=True
        )
    assert sol.backend == backend
    x, dB, dL = (np.moveaxis(np.atleast_3d(a), 2, 0) for a in (sol.x, sol.dB, sol.dL))
    steps = sol.t[:-1], x[..., :-1], x[..., 1:], dB, dL
    assert_allclose(x[..., 1:], expected(name, f, stratonovich, *steps), rtol=0, atol=1e-9)
    assert abs(x[..., 1:] - expected(name, f, not stratonovich, *steps)).max() > 1e-3


@pytest.mark.parametrize("name", SCHEMES)
def test_the_same_noise_and_bits_for_any_threads_and_paths(name):
    sde = ls.SDE(coupled, diffusion, ls.TemperedStable(1.3), jump, dim=2, stratonovich=True)

    def run(n_paths, threads, scheme=SCHEMES[name]):
        options = {"n_paths": n_paths, "threads": threads, "scheme": scheme, "save_noise": True}
        return ls.simulate(sde, [1, 0], (0, 1), DT, seed=2, **options)

    whole = run(1003, 1)
    assert_array_equal(run(1003, 7).x, whole.x)
    assert_array_equal(run(3, 1).x, whole.x[:3])
    assert_array_equal(run(3, 1, "explicit").dL, whole.dL[:3])


def test_after_a_huge_jump():
    sde = ls.SDE(lambda t, x: -(x**3))

    def path(scheme):
        dL = [[1e30] + [0.0] * 9]
        return ls.simulate(sde, 0, (0, 1), 0.1, dL=dL, scheme=scheme, on_failure="ignore").x[0]

    assert path("milstein")[-1] < 2
    assert np.isnan(path("explicit")[-1])
    assert path("tamed")[-1] == path(Truncated(lambda dt: 2))[-1] == 1e30
    swings = path(Theta(0.5))
    assert_allclose(swings[2:] / swings[1:-1], -1, rtol=1e-9)


def test_the_stratonovich_correction_sums_over_a_matrix():
    # On two rotations' generators, the correction is -(1 + 4) / 2 times the state.
    sde = ls.SDE(
        diffusion=lambda t, x: [[-x[1], -2 * x[1]], [x[0], 2 * x[0]]], dim=2, stratonovich=True
    )
    sol = ls.simulate(sde, [1, 2], (0, 0.1), 0.1, dB=np.zeros((1, 1, 2)))
    assert_allclose(sol.final[0], [0.75, 1.5], rtol=1e-15)


@pytest.mark.parametrize("options", [{"scheme": "milstein"}, {"stratonovich": True}])
def test_an_infinite_slope_where_the_noise_vanishes(options):
    sde = ls.SDE(1.0, lambda t, x: np.sqrt(x), stratonovich="stratonovich" in options)
    sol = ls.simulate(sde, 0, (0, 0.1), 0.1, scheme=options.get("scheme", "explicit"), seed=1)
    assert sol.final[0] == 0.1


@pytest.mark.parametrize(
    ("dim", "noise"),
    [
        (2, lambda t, x: x[::-1]),
        (2, lambda t, x: [[1, 0], [0, x[0]]]),
        (2, lambda t, x: [[1e-9, 0], [0, 1e-9 * x[0]]]),
        (None, lambda t, x: [[1, x]]),
    ],
)
def test_milstein_refuses_noise_that_needs_levy_areas(dim, noise):
    sde = ls.SDE(diffusion=noise, dim=dim)
    with pytest.raises(ValueError, match="Lévy areas"):
        ls.simulate(sde, [1, 1] if dim else 1, (0, 1), 0.1, scheme="milstein")


def test_milstein_takes_commuting_columns():
    sde = ls.SDE(diffusion=lambda t, x: [[x, 2 * x]])
    sol = ls.simulate(sde, 1, (0, 0.1), 0.1, n_paths=9, scheme="milstein", seed=1, save_noise=True)
    w = sol.dB.reshape(9, 2) @ [1, 2]
    assert_allclose(sol.final, 1 + w + (w**2 - 5 * 0.1) / 2, rtol=1e-14)


def test_bad_schemes():
    with pytest.raises(ValueError, match=r"theta must be in \[0, 1\], got 1.5"):
        Theta(1.5)
    with pytest.raises(TypeError, match="radius must be a function of dt"):
        Truncated(3.0)
    with pytest.raises(ValueError, match=r"radius\(0.1\) must be positive"):
        ls.simulate(ls.SDE(drift), 0, (0, 1), 0.1, scheme=Truncated(lambda dt: -dt))

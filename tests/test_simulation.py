"""`simulate` against known laws."""

import numpy as np
import pytest

import levysde as ls


def z_score(values, expected):
    return abs(values.mean() - expected) / (values.std() / np.sqrt(len(values)))


def final(sde, x0, end, dt, n_paths):
    return ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, seed=1, save_at=end).final


def test_a_tilted_double_well_survives_stable_noise():
    sde = ls.SDE(lambda t, x: x - x**3 + 0.4, levy=ls.Stable(1.5), jump=0.1)
    sol = ls.simulate(sde, 1, (0, 1000), 0.1, n_paths=200, seed=1, save_noise=True)
    assert np.isfinite(sol.x).all() and abs(sol.dL).max() > 300
    before, after = sol.x[:, :-1], sol.x[:, 1:]
    np.testing.assert_allclose(
        after - 0.1 * (after - after**3 + 0.4), before + 0.1 * sol.dL, atol=1e-11
    )


@pytest.mark.parametrize("dt", [1e-2, 1e-4])
def test_the_law_of_the_noise_does_not_depend_on_the_step(dt):
    x = final(ls.SDE(levy=ls.Stable(1.5)), 0, 1, dt, 10_000)
    assert z_score(np.cos(x), 0.36788) < 4


@pytest.mark.parametrize(
    ("diffusion", "covariance"),
    [
        ([1, 0.5], [[1, 0], [0, 0.25]]),
        ([[1], [0.5]], [[1, 0.5], [0.5, 0.25]]),
        (2, [[4, 0], [0, 4]]),
    ],
)
def test_the_rank_of_the_diffusion_gives_its_meaning(diffusion, covariance):
    x = final(ls.SDE(diffusion=diffusion, dim=2), [0, 0], 1, 0.1, 50_000)
    for i, j in (0, 0), (0, 1), (1, 1):
        assert z_score(x[:, i] * x[:, j], covariance[i][j]) < 4


def test_example3_has_the_exact_invariant_law_of_the_scheme():
    dt, alpha = 0.1, 1.5
    x = final(ls.paper.example3(alpha), 10, 10, dt, 200_000)
    of_scheme = 2 * (dt / ((1 + 2 * dt) ** alpha - 1)) ** (1 / alpha)
    of_equation = 2 * (2 * alpha) ** (-1 / alpha)
    for u in 0.3, 1, 2:
        assert z_score(np.cos(u * x), np.exp(-((u * of_scheme) ** alpha))) < 4
        assert z_score(np.sin(u * x), 0) < 4
    assert z_score(np.cos(x), np.exp(-(of_equation**alpha))) > 6


def test_example4_has_the_moments_of_the_transition_kernel():
    x = final(ls.paper.example4(), 10, 3, 0.01, 400_000)
    assert z_score(x, 0.6887) < 4
    assert z_score(x**2, 1.39734) < 4
    assert z_score(x**2, 1.4193744) > 4  # the equation's own, which dt = 0.01 misses


def test_example1_has_the_second_moment_of_an_independent_code():
    squares = final(ls.paper.example1(), 1, 1, 2**-11, 20_000) ** 2
    assert abs(squares.mean() - 0.4609) < 4 * np.hypot(0.0054, squares.std() / np.sqrt(20_000))


def test_one_start_per_path():
    decay = ls.SDE(lambda t, x: -x)
    np.testing.assert_array_equal(ls.simulate(decay, [2, 4], (0, 1), 1, n_paths=2).final, [1, 2])
    np.testing.assert_array_equal(ls.simulate(decay, [[2], [4]], (0, 1), 1).final, [1, 2])
    pair = ls.simulate(ls.SDE(lambda t, x: -x, dim=2), [[2, 4], [6, 8], [0, 2]], (0, 1), 1)
    np.testing.assert_array_equal(pair.final, [[1, 2], [3, 4], [0, 1]])
    assert pair.x.shape == (3, 2, 2)


def test_given_increments_must_suit_stratonovich_s_correction():
    def run(sde, dB):
        return ls.simulate(sde, np.ones(sde.dim or ()), (0, 1), 0.01, dB=dB)

    dB = np.random.default_rng(1).normal(0, 0.1, (20, 100, 2))
    growth = ls.SDE(diffusion=lambda t, x: x, stratonovich=True)
    run(growth, dB[..., 0])
    run(ls.SDE(diffusion=1.0, stratonovich=True), 0.3 * dB[..., 0])  # which has no correction
    with pytest.warns(ls.EstimateWarning, match=r"squares of dB sum to 0\.0[89]"):
        run(growth, 0.3 * dB[..., 0])
    correlated = dB @ [[1, 0.6], [0, 0.8]]
    run(ls.SDE(diffusion=lambda t, x: x, dim=2, stratonovich=True), correlated)
    with pytest.warns(ls.EstimateWarning, match="products of dB's columns"):
        run(ls.SDE(diffusion=lambda t, x: x[::-1], dim=2, stratonovich=True), correlated)

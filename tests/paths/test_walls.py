"""Reflecting, absorbing and truncating walls."""

import math

import numpy as np
import pytest
from scipy import stats

import levysde as ls

HALF_LINE = (0, np.inf)
SCHEMES = ["semi-implicit", "explicit", "tamed", "milstein", "splitting", ls.schemes.Theta(0.5)]


def final(sde, x0, end, dt, n_paths, **options):
    return ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, save_at=end, seed=1, **options).final


def near(values, truth, bias=0.0):
    return abs(np.mean(values) - truth) < 4 * np.std(values) / len(values) ** 0.5 + bias


@pytest.mark.parametrize("dt", [1, 0.01])
@pytest.mark.parametrize("noise", [{"diffusion": 1.0}, {"levy": ls.Stable(2, scale=0.5**0.5)}])
def test_reflected_brownian_motion_is_exact_at_any_step(noise, dt):
    x = final(ls.SDE(**noise, domain=HALF_LINE, boundary="reflect"), 0.0, 1, dt, 40_000)
    assert near(x, 0.797885) and stats.kstest(x, "halfnorm").pvalue > 1e-3
    assert not near(x, 0.797885 - 0.5826 * dt**0.5)  # what clipping would give


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_drift_towards_the_wall_gives_an_exponential_law(scheme):
    sde = ls.SDE(1.0, 1.0, domain=(-np.inf, 2), boundary="reflect")
    assert near(2 - final(sde, 1.5, 6, 0.02, 5000, scheme=scheme), 0.5, bias=0.01)


@pytest.mark.parametrize("alpha", [0.7, 1.0, 1.5])
def test_stable_noise_between_two_walls(alpha):
    sde, dt = ls.SDE(levy=ls.Stable(alpha), domain=(-1, 1), boundary="reflect"), 0.002
    x = final(sde, 0.0, 4, dt, 5000)
    assert abs(x).max() == 1 and near(x**2, 1 / (1 + alpha), bias=0.5 * dt ** (1 / alpha))


def test_a_bridge_does_not_run_across_a_jump():
    # Each jump lands on the wall, whatever came before it in the step.
    law = ls.CompoundPoisson(1.0, -100.0)
    sde = ls.SDE(None, 1.0, law, domain=HALF_LINE, boundary="reflect")
    x = final(sde, 0.0, 1, 1, 20_000)
    assert near(x == 0, 1 - math.exp(-1)) and near(x[x > 0], 0.797885)


def test_each_component_is_reflected_with_its_own_noise():
    sde = ls.SDE(None, [[1, 0], [1.2, 1.6]], dim=2, domain=(0, np.inf), boundary="reflect")
    x = final(sde, [0, 0], 1, 0.25, 20_000)
    assert near(x[:, 0], 0.797885) and near(x[:, 1], 2 * 0.797885)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_absorbed_path_stays(scheme):
    sde = ls.SDE(diffusion=1.0, domain=HALF_LINE, boundary="absorb")
    sol = ls.simulate(sde, 1.0, (0, 1), 0.25, n_paths=40_000, seed=1, scheme=scheme)
    assert sol.ok.all() and near(sol.final == 0, 2 * stats.norm.cdf(-1)) and near(sol.final, 1)
    assert (np.diff((sol.x == 0).astype(int)) >= 0).all()


def test_fixation_has_the_chance_of_the_first_frequency():
    sde = ls.SDE(None, lambda t, x: np.sqrt(x * (1 - x)), domain=(0, 1), boundary="absorb")
    x = final(sde, 0.3, 20, 0.01, 5000)
    assert set(x) == {0, 1} and near(x, 0.3)


def test_a_coefficient_need_have_no_value_where_a_path_rests():
    sde = ls.SDE(1.0, lambda t, x: 1 / x, domain=HALF_LINE, boundary="absorb")
    sol = ls.simulate(sde, [0.0, 9.0], (0, 1), 0.5, n_paths=2, seed=1)
    assert sol.ok.all() and (sol.x[0] == 0).all()


def test_the_other_components_stop_where_the_wall_was_met():
    sde = ls.SDE([-1.0, 1.0], dim=2, domain=([0, -np.inf], np.inf), boundary="absorb")
    np.testing.assert_allclose(final(sde, [0.3, 0.0], 1, 0.25, 1), [[0, 0.3]])


def epidemic(**walls):
    def rates(x):
        return 0.5 * x[0] * x[1] / 1000, 0.25 * x[1]

    def drift(t, x):
        infect, recover = rates(x)
        return -infect, infect - recover, recover

    def diffusion(t, x):
        infect, recover = np.sqrt(rates(x))
        return [[-infect, 0], [infect, -recover], [0, recover]]

    return ls.SDE(drift, diffusion, dim=3, **walls)


@pytest.mark.parametrize(("boundary", "low"), [("truncate", 0), ("absorb", [0, 0, -np.inf])])
def test_an_epidemic_has_no_negative_count(boundary, low):
    x = final(epidemic(domain=(low, np.inf), boundary=boundary), [998, 2, 0], 60, 0.05, 2000)
    # While S is near 1000, I is Feller's diffusion, which dies out with the chance exp(-4 / 3).
    assert x[:, :2].min() >= 0 and near(x[:, 2] < 100, math.exp(-4 / 3), bias=0.01)
    if boundary == "absorb":
        np.testing.assert_allclose(x.sum(axis=1), 1000, rtol=1e-12)


def test_a_system_that_starts_on_an_absorbing_wall_is_pointed_out():
    with pytest.warns(UserWarning, match=r"x0\[2\] = 0 .* no path moves"):
        x = final(epidemic(domain=HALF_LINE, boundary="absorb"), [998, 2, 0], 1, 0.1, 1)
    assert x.tolist() == [[998, 2, 0]]


@pytest.mark.parametrize("domain", [None, HALF_LINE])
def test_the_advice_under_a_square_root_names_the_walls(domain):
    with pytest.warns(ls.PathFailureWarning, match="boundary='truncate', 'reflect' or 'absorb'"):
        final(epidemic(domain=domain), [998, 2, 0], 10, 0.1, 50)


@pytest.mark.parametrize("scheme", ["semi-implicit", "explicit", "splitting"])
def test_heston_s_call(scheme):
    kappa, theta, xi, rho = 1.5768, 0.0398, 0.5751, -0.5711

    def diffusion(t, x):
        return np.sqrt(x[1]) * np.array([[x[0], 0], [xi * rho, xi * math.sqrt(1 - rho**2)]])

    sde = ls.SDE(
        lambda t, x: [0, kappa * (theta - x[1])],
        diffusion,
        dim=2,
        domain=HALF_LINE,
        boundary="truncate",
    )
    x = final(sde, [100, 0.0175], 1, 0.01, 50_000, scheme=scheme)
    assert x[:, 1].min() == 0 and near(np.maximum(x[:, 0] - 100, 0), 5.785155)  # Fang and Oosterlee


def test_truncation_is_the_recursion_on_a_hidden_state():
    sde = ls.SDE(lambda t, x: 0.1 - x, lambda t, x: x**0.5, domain=HALF_LINE, boundary="truncate")
    sol = ls.simulate(sde, 0.1, (0, 2), 0.1, n_paths=50, seed=1, scheme="explicit", save_noise=True)
    hidden = np.full(50, 0.1)
    for step, dB in enumerate(sol.dB.T, 1):
        seen = np.maximum(hidden, 0)
        hidden += (0.1 - seen) * 0.1 + np.sqrt(seen) * dB
        np.testing.assert_allclose(sol.x[:, step], np.maximum(hidden, 0), atol=1e-12)
    assert hidden.min() < 0


@pytest.mark.parametrize("boundary", ["reflect", "absorb", "truncate"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_path_fails_under_a_root(boundary, scheme):
    law = ls.CompoundPoisson(1.0, stats.norm(0, 0.5))
    sde = ls.SDE(
        lambda t, x: 0.2 - x**1.5, lambda t, x: x**0.5, law, domain=HALF_LINE, boundary=boundary
    )
    sol = ls.simulate(sde, 0.1, (0, 2), 0.05, n_paths=300, seed=1, scheme=scheme)
    assert sol.ok.all() and sol.x.min() == 0


def test_bad_walls():
    with pytest.raises(ValueError, match="needs a domain"):
        ls.SDE(1.0, boundary="reflect")
    with pytest.raises(ValueError, match="Did you mean 'reflect'"):
        ls.SDE(1.0, domain=HALF_LINE, boundary="reflecting")

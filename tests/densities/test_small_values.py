"""Chances and times are right relative to their own size, or say that they are not."""

import numpy as np
import pytest
from numpy import inf
from scipy import integrate, stats

import levysde as ls
from levysde import SDE


def relatively(truth, tolerance=1e-5):
    return pytest.approx(truth, rel=tolerance, abs=0)


def crossing(noise, x):
    """The chance to reach 1 before -1 under the drift x - x^3."""

    def scale(end):
        return integrate.quad(lambda y: np.exp((y**4 / 2 - y * y) / noise**2), -1, end, epsabs=0)[0]

    return scale(x) / scale(1)


@pytest.mark.parametrize("pull", [1, 0.99, 2])
def test_a_bessel_process_from_near_and_far(pull):
    exits, x = (
        ls.exit_problem(SDE(lambda t, x: -pull / x, 1), (1, inf)),
        np.array([2, 1 + 1e-7, 1e9]),
    )
    assert exits.converged and exits.mean_time(2) == relatively(3 / (2 * pull - 1))
    assert exits.mean_time(x) == relatively((x - 1) * (x + 1) / (2 * pull - 1))


def test_the_chance_to_cross_a_barrier():
    exits = ls.exit_problem(SDE(lambda t, x: x - x**3, 0.08), (-1, 1))
    assert exits.probability([-0.9, 0], (1, inf)) == relatively([crossing(0.08, -0.9), 0.5])
    assert exits.probability(0.9, (-inf, -1)) == relatively(crossing(0.08, -0.9))
    assert "?" in repr(exits)


def test_ruin_from_a_large_capital():
    exits = ls.exit_problem(SDE(2.0, levy=ls.CompoundPoisson(1, stats.expon()), jump=-1), (0, inf))
    assert exits.probability(50, (-inf, 0)) == relatively(np.exp(-25) / 2)


def test_a_far_overshoot():
    exits = ls.exit_problem(SDE(levy=ls.CompoundPoisson(1, stats.expon())), (-inf, 1))
    assert exits.probability(0, (301, inf)) == relatively(np.exp(-300))


def test_a_slight_chance_never_to_leave_makes_the_time_infinite():
    sde = SDE(1.0, 0.4, domain=(0, inf), boundary="absorb")
    assert ls.exit_problem(sde, (-inf, 2)).mean_time(1.9) == inf


def test_what_no_grid_resolves_is_reported():
    never = SDE(lambda t, x: 2 - x, lambda t, x: np.sqrt(2 * x), domain=(0, inf))
    with pytest.warns(ls.EstimateWarning, match="not resolved .* may be 0.* escape_probability"):
        assert ls.exit_problem(never, (0, 4), tol=1e-3).probability(1, (0, 0)) < 1e-6


def test_maier_and_stein_s_mean_time():
    def drift(t, x):
        u, v = x
        return u - u**3 - u * v**2, -(1 + u**2) * v

    exits = ls.exit_problem(SDE(drift, 0.15, dim=2), (-inf, [0, inf]))
    assert exits.converged and exits.mean_time([-1, 0]) == relatively(7.237e9, 1e-3)


def test_two_components_beyond_the_reach_of_rounding():
    """The second component is idle, so quadrature has the answer: a time of 6e16."""
    exits = ls.exit_problem(SDE(lambda t, x: -x, 2**0.5, dim=2), ([-9, -inf], [9, inf]), tol=0.01)
    area = integrate.quad(lambda y: np.exp(y * y / 2) * (stats.norm.cdf(y) - 0.5), 0, 9)[0]
    assert exits.mean_time([0, 0]) == relatively((2 * np.pi) ** 0.5 * area, 0.003)


def test_a_small_chance_with_two_components():
    sde = SDE(lambda t, x: [x[0] - x[0] ** 3, -x[1]], 0.15, dim=2)
    exits = ls.exit_problem(sde, ([-1, -inf], [1, inf]), tol=0.003)
    assert exits.probability([-0.9, 0], ([1, -inf], inf)) == relatively(crossing(0.15, -0.9), 0.01)

"""Exit times and escape probabilities against closed forms."""

import pickle

import numpy as np
import pytest
from numpy import inf
from scipy import integrate, special, stats

import levysde as ls
from levysde import SDE

X = np.linspace(-0.99, 0.99, 41)


def cir(shape):
    return SDE(lambda t, x: shape - x, lambda t, x: np.sqrt(2 * x), domain=(0, inf))


@pytest.mark.parametrize("alpha", [0.3, 1, 1.5, 1.9])
def test_stable_flights_from_an_interval(alpha):
    exits = ls.exit_problem(SDE(levy=ls.Stable(alpha)), (-1, 1))
    times = (1 - X**2) ** (alpha / 2) / special.gamma(1 + alpha)
    assert exits.mean_time(X) == pytest.approx(times, abs=1e-6)
    right = stats.beta.cdf((1 + X) / 2, alpha / 2, alpha / 2)
    assert exits.probability(X, (1, inf)) == pytest.approx(right, abs=1e-6)


def test_cauchy_s_rate_overshoot_and_starts_outside():
    exits = ls.exit_problem(SDE(levy=ls.Stable(1)), (-1, 1))
    assert exits.rate == pytest.approx(1.1577738837, abs=1e-7)
    assert exits.probability(0, (2, inf)) == pytest.approx(np.arcsin(1 / 2) / np.pi, abs=1e-6)
    assert exits.mean_time([1, 3]).tolist() == [0, 0]
    assert exits.probability([-3, 3], (1, inf)).tolist() == [0, 1]
    assert pickle.loads(pickle.dumps(exits)).mean_time(0.6) == pytest.approx(0.8, abs=1e-6)
    assert exits.plot().lines[0].get_ydata().max() == pytest.approx(1, abs=1e-3)
    assert "P(x >= 1)" in repr(exits)


def test_a_double_well_against_an_independent_solver():
    exits = ls.exit_problem(SDE(lambda t, x: x - x**3, levy=ls.Stable(1.5), jump=0.5), (-2, 0))
    assert exits.mean_time(-1) == pytest.approx(3.840392, abs=2e-6)
    assert exits.probability(-1, (0, inf)) == pytest.approx(0.699971, abs=1e-6)


@pytest.mark.parametrize("level", [6, 7.7, 10])  # times of 1e7, 1e12 and 7e20
def test_rare_exits(level):
    exits = ls.exit_problem(SDE(lambda t, x: -x, 2**0.5), (-level, level))
    area = integrate.quad(lambda y: np.exp(y * y / 2) * special.erf(y / 2**0.5), 0, level)[0]
    assert exits.mean_time(0) == pytest.approx((np.pi / 2) ** 0.5 * area, rel=1e-6)
    assert exits.rate * exits.mean_time(0) == pytest.approx(1, rel=1e-5)


def test_half_lines():
    assert ls.exit_problem(SDE(-1.0, 1), (0, inf)).mean_time([1, 10]) == pytest.approx([1, 10])
    free = ls.exit_problem(SDE(None, 1), (0, inf))
    assert free.mean_time(1) == inf and free.probability(1, (0, 0)) == pytest.approx(1)
    claims = ls.CompoundPoisson(1, stats.expon())
    ruin = ls.exit_problem(SDE(2.0, levy=claims, jump=-1), (0, inf))
    assert ruin.probability([1, 10], (-inf, 0)) == pytest.approx(np.exp([-0.5, -5]) / 2, abs=1e-6)


def test_a_reflecting_wall_and_an_event():
    walled = ls.exit_problem(SDE(None, 1, domain=(0, inf), boundary="reflect"), (-inf, 1))
    assert walled.mean_time([0, 0.5]) == pytest.approx([1, 0.75], abs=1e-6)
    search = SDE(None, 2**0.5, events=ls.Event(rate=1, then=lambda t, x: 2.0))
    assert ls.exit_problem(search, (0, inf)).mean_time(2) == pytest.approx(np.expm1(2), rel=1e-6)


def test_a_side_at_which_the_noise_dies_out():
    def scale(x):
        return integrate.quad(np.exp, 0, x, weight="alg", wvar=(-0.9, 0))[0]

    reached = ls.exit_problem(cir(0.9), (0, 2))
    assert reached.probability(1, (2, inf)) == pytest.approx(scale(1) / scale(2), abs=1e-6)
    never = integrate.quad(lambda y: np.exp(y) / y**2 * special.gammainc(2, y), 1, 4)[0]
    assert ls.exit_problem(cir(2), (0, 4)).mean_time(1) == pytest.approx(never, rel=1e-6)
    with pytest.warns(ls.EstimateWarning, match="Not converged"):
        borderline = ls.exit_problem(cir(1), (0, 4))
    truth = integrate.quad(lambda y: np.expm1(y) / y, 1, 4)[0]
    assert abs(borderline.mean_time(1) / truth - 1) < 3 * borderline.error


def test_brownian_motion_from_a_square():
    exits = ls.exit_problem(SDE(None, 1, dim=2), (-1, 1))
    k = np.arange(1, 40, 2)
    centre = 1 - 32 / np.pi**3 * np.sum((-1.0) ** (k // 2) / k**3 / np.cosh(k * np.pi / 2))
    assert exits.mean_time([0, 0]) == pytest.approx(centre, rel=1e-3)
    assert exits.probability([0, 0], ([1, 0], inf)) == pytest.approx(1 / 8, abs=1e-3)
    assert exits.rate == pytest.approx(np.pi**2 / 4, rel=1e-3)
    assert exits.plot().collections


def test_a_region_with_a_trap_is_refused():
    with pytest.raises(ValueError, match="x = 0 never leave"):
        ls.exit_problem(SDE(lambda t, x: -x, lambda t, x: x), (-1, 1))


@pytest.mark.parametrize(
    ("region", "error", "message"),
    [
        ((-inf, inf), ValueError, "finite side"),
        ((1, -1), ValueError, "region"),
        (lambda t, x: x < 1, TypeError, "first_exit"),
    ],
)
def test_bad_regions(region, error, message):
    with pytest.raises(error, match=message):
        ls.exit_problem(SDE(None, 1), region)

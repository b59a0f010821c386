"""Doses and other inputs that switch between two observations."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde.model.switches import switch_times

TIMES = np.arange(60.0)
ERRORS = np.random.default_rng(1).normal(0, 0.2, len(TIMES))


def response(rate, start, end):
    """Of x' = -rate x + u, where u is 1 from start to end."""
    since = np.maximum(TIMES - np.array([[end], [start]]), 0)
    return -np.diff(np.exp(-rate * since), axis=0)[0] / rate


def test_jumps_and_corners_are_found_and_smooth_waves_are_not():
    def forcings(t):
        return np.array([(t > 2.3) & (t < 2.31), np.maximum(t, 7.7), np.sin(40 * t)])

    assert switch_times(forcings, (0, 10), 10) == pytest.approx([2.3, 2.31, 7.7], abs=1e-9)


@pytest.mark.parametrize(("method", "tolerance"), [("kalman", 1e-8), ("particles", 0.3)])
@pytest.mark.parametrize("t0", [None, -1])
def test_a_filter_sees_a_dose_between_two_rows(method, tolerance, t0):
    def space(dose):
        sde = ls.SDE(lambda t, x: -0.5 * x + (dose if 3.3 < t < 3.4 else 0), 0.3)
        return ls.StateSpace(sde, lambda t, x: stats.norm(x, 0.2), stats.norm(), t0=t0)

    y = (ERRORS + 30 * response(0.5, 3.3, 3.4))[:8]
    found = space(30).filter(y, 1, method=method, seed=1)
    assert found.llf == pytest.approx(space(0).filter(ERRORS[:8], 1).llf, abs=tolerance)


def test_the_grid_sees_a_dose_between_two_rows():
    sde = ls.SDE(lambda t, x: 20.0 if 0.3 < t < 0.35 else 0.0, 1.0)
    space = ls.StateSpace(sde, lambda t, x: stats.norm(x, 1), stats.norm())
    exact = stats.multivariate_normal([0, 1], [[2, 1], [1, 3]]).logpdf([0.2, 2.5])
    assert space.filter([0.2, 2.5], 1, method="grid").llf == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("free", [{}, {"end": 20.6}])
def test_a_fit_sees_a_dose_between_two_rows(free):
    def model(rate, sigma, end=20.38):
        return ls.SDE(lambda t, x: -rate * x + (40 if 20.33 < t < end else 0), sigma)

    x = ERRORS + 40 * response(0.5, 20.33, 20.38)
    x[1:] += 0.6 * ERRORS[:-1]
    found = ls.fit(model, x, dt=1, start={"rate": 1, "sigma": 1, **free})
    rate, sigma, end = {**found.params, "end": found.params.get("end", 20.38)}.values()
    rest = x - 40 * response(rate, 20.33, end)
    law = stats.norm(rest[:-1] * np.exp(-rate), sigma * np.sqrt(-np.expm1(-2 * rate) / 2 / rate))
    assert found.llf == pytest.approx(law.logpdf(rest[1:]).sum(), abs=0.02)
    assert end == pytest.approx(20.38, abs=0.02)


def test_forecasts_see_a_dose():
    def model(sigma):
        return ls.SDE(lambda t, x: 20 if 61.33 < t < 61.38 else 0, sigma)

    space = ls.StateSpace(model(0.001), lambda t, x: stats.norm(x, 0.001), 0.0)
    for found in space.filter(0 * TIMES, 1), ls.fit(model, ERRORS / 200, 1, start={"sigma": 0.01}):
        assert found.forecast(6, n_paths=10, seed=1).final.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("method", ["grid", "particles"])
@pytest.mark.parametrize(
    "forcing", [lambda t: np.cos(24 * np.pi * t), lambda t: 40 * np.exp(-1250 * (t - 1.35) ** 2)]
)
def test_a_smooth_forcing_that_is_faster_than_the_rows(method, forcing):
    sde = ls.SDE(lambda t, x: forcing(t) - 0.2 * x, 0.5)
    space = ls.StateSpace(sde, lambda t, x: stats.norm(x, 1), stats.norm())
    exact, found = (space.filter(ERRORS[:3], 1, method=m, seed=1) for m in ("kalman", method))
    assert found.mean == pytest.approx(exact.mean, abs=0.05)
    assert abs(found.llf - exact.llf) < 4 * found.llf_error + 0.01

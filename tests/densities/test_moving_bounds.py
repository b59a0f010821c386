"""Moving bounds and the density of the time of leaving, mostly against the method of images."""

import numpy as np
import pytest
from numpy import inf
from scipy import stats

import levysde as ls
from levysde import SDE

BROWNIAN, T = SDE(None, 1), np.array([0.25, 0.5, 1])


def solved(sde, region, x0=0.0, tol=1e-3, save_at=T):
    return ls.transient_density(sde, x0, (0, 1), save_at=save_at, region=region, tol=tol)


def images(places, weights, x):
    """The density that the sources give at x at each time, and its flux upwards."""
    offsets = np.reshape(x, (-1, 1)) - places
    terms = weights * stats.norm.pdf(offsets, scale=T[:, None] ** 0.5)
    return terms.sum(axis=1), (terms * offsets).sum(axis=1) / (2 * T)


def test_a_fixed_bound_gives_the_inverse_gaussian_law():
    times = np.linspace(0, 1, 201)
    found = solved(SDE(2.0, 1), (-inf, 1), tol=None, save_at=times)
    truth = np.c_[0 * times, stats.invgauss.pdf(times, 0.5)]
    assert found.exit_density == pytest.approx(truth, abs=1e-6)


def test_bounds_that_collapse():
    found = solved(BROWNIAN, lambda t, x: abs(x) < 1 - t / 2, tol=1e-4)
    k = np.arange(-8, 9)
    sources = 2 * k, (-1.0) ** k * np.exp(k**2)
    flux = images(*sources, 1 - T / 2)[1]
    assert found.exit_density == pytest.approx(np.c_[flux, flux], abs=1e-4)
    assert found.pdf(0.3) == pytest.approx(images(*sources, 0.3)[0], abs=1e-4)
    assert found.pdf(0.6)[-1] == 0


def test_daniels_curved_bound():
    def bound(t):
        return 0.5 - t * np.log(0.25 + 0.25 * np.sqrt(1 + 8 * np.exp(-1 / t)))

    found = solved(BROWNIAN, lambda t, x: x < bound(t))
    flux = images(np.arange(3), np.array([1, -0.5, -0.5]), bound(T))[1]
    assert found.exit_density[:, 1] == pytest.approx(flux, abs=1e-3)


def test_a_wall_stays_while_a_bound_moves():
    walled = SDE(None, 1, domain=(0, inf), boundary="reflect")
    found, k = solved(walled, lambda t, x: x < 1 - t / 2, x0=1e-6), np.arange(-8, 9)
    flux = images(2 * k, (-1.0) ** k * np.exp(k**2), 1 - T / 2)[1]
    assert found.exit_density == pytest.approx(np.c_[0 * T, 2 * flux], abs=2e-3)


def test_a_steep_ramp_is_not_stepped_over():
    def ramp(t):
        return np.interp(t, [0.6, 0.601], [0, 1])

    found = solved(BROWNIAN, lambda t, x: x < 9 + ramp(t), tol=0.01, save_at=1)
    assert found.cdf(0.5) == pytest.approx(stats.norm.cdf(0.5), abs=0.01)


def test_cauchy_flights_between_widening_bounds_are_a_linear_drift_on_another_clock():
    found = solved(SDE(levy=ls.Stable(1)), lambda t, x: abs(x) < 1 + t, x0=0.3, tol=0.01)
    sde = SDE(lambda t, x: -x, levy=ls.Stable(1))
    fixed = solved(sde, (-1, 1), x0=0.3, save_at=np.log1p(T))
    assert found.survival == pytest.approx(fixed.survival, abs=2e-3)
    assert found.exit_density == pytest.approx(fixed.exit_density / (1 + T[:, None]), abs=2e-3)


def test_events_and_a_varying_drift_in_a_frame_that_slides():
    def model(speed):
        event = ls.Event(rate=2, then=lambda t, x: (x + speed * t) / 2)
        return SDE(lambda t, x: speed - (x - speed * t), 1, events=event)

    options = {"tol": 0.03, "save_at": 0.2}
    found = solved(model(1), lambda t, x: x < 0.5 + t, **options)
    assert found.survival == pytest.approx(solved(model(0), (-inf, 0.5), **options).survival, 1e-3)


@pytest.mark.parametrize(
    "region", [lambda t, x: abs(x) < 1 - 2 * t, lambda t, x: t < 0.5 and x < 1]
)
def test_no_path_outlives_the_region(region):
    found = solved(BROWNIAN, region, tol=0.01, save_at=[0.2, 0.5, 1])
    assert found.survival[0] > 0.5 and found.survival[1:].tolist() == [0, 0]
    assert found.pdf(0)[1:].tolist() == [0, 0] and not found.exit_density[1:].any()
    assert found.expect(lambda x: x * x)[-1] == 0
    assert "survival" in repr(found) and found.plot().collections


def test_the_sides_of_two_components_share_the_loss():
    found = solved(SDE(None, 1, dim=2), ([-inf, -1], [1, inf]), [0, 0], tol=0.01, save_at=1)
    each = stats.levy.pdf(1) * stats.levy.sf(1)
    assert found.exit_density == pytest.approx(np.array([[[0, each], [each, 0]]]), abs=2e-3)


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (lambda t, x: x < (1 if t < 0.4 else 0.99), "jumps at t = 0.4"),
        (lambda t, x: x < 1 or t < 0.4, "always or never"),
        (lambda t, x: abs(x - 3) > 2, "one interval"),
        (lambda t, x: abs(x - 1.3) > 0.01, "one interval"),
        (lambda t, x: x > 1 + t, "x0 must lie inside"),
    ],
)
def test_refusals(region, message):
    with pytest.raises(ValueError, match=message):
        solved(BROWNIAN, region)

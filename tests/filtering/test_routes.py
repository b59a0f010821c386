"""The three filters against known values, and against each other."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls

ROUTES = ["kalman", "grid", "particles"]


def by_joint_normal(covariance, mean, y, variance):
    """The likelihood and the smoothed law, from the covariance of all the states at once."""
    seen = ~np.isnan(y)
    total = covariance[seen][:, seen] + np.diag(np.broadcast_to(variance, y.shape)[seen])
    gain = np.linalg.solve(total, covariance[seen]).T
    llf = stats.multivariate_normal(mean[seen], total).logpdf(y[seen])
    return llf, mean + gain @ (y - mean)[seen], covariance - gain @ covariance[seen]


@pytest.mark.parametrize("method", ["auto", "grid"])
def test_the_nile_under_a_flat_prior(flow, method):
    walk, prior = ls.SDE(diffusion=1469.18**0.5), stats.norm(0, 1e7)
    model = ls.StateSpace(walk, lambda t, x: stats.norm(x, 15098.5**0.5), prior)
    found = model.filter(flow, 1, method=method)
    assert found.method == {"auto": "kalman"}.get(method, method)
    assert found.llf_terms[1:].sum() == pytest.approx(-632.545625, abs=1e-6 + found.llf_error)
    assert (found.mean[-1], found.std[-1] ** 2) == pytest.approx((798.37, 4032.16), abs=0.05)


def test_a_cauchy_walk_finds_the_break_of_1899(flow):
    walk, prior = ls.SDE(levy=ls.Stable(1), jump=2), stats.norm(1100, 1e5)
    found = ls.StateSpace(walk, lambda t, x: stats.norm(x, 16000**0.5), prior).smooth(flow, 1)
    assert found.method == "grid"
    assert found.llf_terms[1:].sum() == pytest.approx(-631.107143, abs=1e-4)
    assert found.mean[27:29] == pytest.approx([1053.9, 862.9], abs=0.05)


@pytest.mark.parametrize("method", ROUTES)
def test_uneven_times_gaps_and_error_bars(method):
    rng = np.random.default_rng(1)
    t, bars = np.cumsum(rng.exponential(0.6, 40)), rng.uniform(0.3, 0.6, 40)
    sde = ls.SDE(lambda t, x: 0.8 * (2 - x), 0.7)
    model = ls.StateSpace(sde, lambda t, x, bar: stats.norm(x, bar), "stationary")
    y = model.simulate(t, inputs={"bar": bars}, seed=1).observations[0]
    y[[0, 7, 8, 39]] = bars[7] = np.nan
    prior = 0.49 / 1.6 * np.exp(-0.8 * abs(t - t[:, None]))
    llf, mean, covariance = by_joint_normal(prior, np.full(40, 2.0), y, bars**2)
    std = np.sqrt(np.diag(covariance))

    found = model.smooth(y, t=t, inputs={"bar": bars}, method=method, seed=2)
    within = {"kalman": 1e-9, "grid": 1e-3, "particles": 0.03}[method]
    assert abs(found.llf - llf) < 1e-9 + 3 * found.llf_error + 1e-4 * (method == "grid") < 0.5
    assert found.mean == pytest.approx(mean, abs=within)
    assert found.std == pytest.approx(std, abs=within)
    assert found.quantile([0.1, 0.5])[:, 0] == pytest.approx(
        mean - 1.2815515655 * std, abs=2 * within
    )
    assert np.cov(found.sample(4000, seed=3).T) == pytest.approx(covariance, abs=0.025)
    exact = model.filter(y, t=t, inputs={"bar": bars})
    assert found.residuals == pytest.approx(exact.residuals, abs=within, nan_ok=True)
    assert np.array_equal(np.isnan(found.residuals), np.isnan(y))
    ahead = found.forecast(1.0, n_paths=4000, seed=4).final
    assert ahead.mean() == pytest.approx(2 + (mean[-1] - 2) * np.exp(-0.8), abs=0.04)


@pytest.mark.parametrize("method", ROUTES)
def test_a_forcing_that_switches_and_noise_that_grows(method):
    sde = ls.SDE(lambda t, x: 2.0 * (t >= 3.5) + np.cos(t), lambda t, x: np.sqrt(1 + t) / 3)
    model = ls.StateSpace(sde, lambda t, x: stats.norm(x, 0.5), 1.0, t0=0)
    t = np.arange(1.0, 7)
    mean, first = 1 + 2 * (t - 3.5).clip(0) + np.sin(t), np.minimum.outer(t, t)
    y = mean + np.array([0.3, -0.5, 0.2, 0.9, 0.1, -0.4])
    llf, _, _ = by_joint_normal((first + first**2 / 2) / 9, mean, y, 0.25)
    found = model.filter(y, t=t, method=method, seed=1)
    assert abs(found.llf - llf) < 1e-7 + 3 * found.llf_error < 0.5


@pytest.mark.parametrize("method", ROUTES)
def test_an_observation_of_the_change_since_the_last(method):
    def observe(t, x, previous):
        return stats.norm(x - previous, 0.5)

    model = ls.StateSpace(ls.SDE(lambda t, x: -x, 1.0), observe, stats.norm(0, 0.5**0.5), t0=0)
    t, y = np.arange(11) / 2, np.random.default_rng(0).normal(0, 0.8, 10)
    change, prior = np.diff(np.eye(11), axis=0), np.exp(-abs(t - t[:, None])) / 2
    total = change @ prior @ change.T + 0.25 * np.eye(10)
    found = model.smooth(y, t=t[1:], method=method, seed=1)
    assert (
        abs(found.llf - stats.multivariate_normal(cov=total).logpdf(y)) < 1e-9 + 3 * found.llf_error
    )
    mean = (prior @ change.T @ np.linalg.solve(total, y))[1:]
    assert found.mean == pytest.approx(mean, abs=0.04 if method == "particles" else 1e-3)


def test_a_system_with_partly_missing_rows():
    sde = ls.SDE(lambda t, x: [x[1], -x[0] - 0.4 * x[1]], [0, 0.6], dim=2)
    model = ls.StateSpace(sde, lambda t, x: stats.norm(x, [0.3, 0.5]), [stats.norm(0, 1), 0.5])
    y = model.simulate(np.arange(60) / 2, seed=1).observations[0]
    y[::3, 0] = y[10:50, 1] = np.nan
    exact, found = (model.smooth(y, 0.5, method=m, seed=1) for m in ("kalman", "particles"))
    assert abs(found.llf - exact.llf) < 3 * found.llf_error < 1
    assert np.sqrt(np.mean((found.mean - exact.mean) ** 2)) < 0.02
    assert np.mean(found.std[1:] / exact.std[1:]) == pytest.approx(1, abs=0.02)
    assert found.residuals == pytest.approx(exact.residuals, abs=0.04, nan_ok=True)
    assert found.quantile([0.2, 0.5, 0.8]).shape == (60, 3, 2)
    assert np.abs(exact.sample(3000, seed=1).std(axis=0) - exact.std).max() < 0.03


def _seen(t, x):
    return stats.t(5, x, 0.3)


KICKS = ls.Event(rate=0.5, then=lambda t, x, z: x + z, marks=stats.norm(1, 0.3))
NONLINEAR = {
    "stable well": (ls.SDE(lambda t, x: x - x**3, levy=ls.Stable(1.5), jump=0.4), "stationary"),
    "reflected": (ls.SDE(-0.5, 0.6, domain=(0, np.inf), boundary="reflect"), stats.expon()),
    "absorbed": (ls.SDE(-0.1, 0.4, domain=(0, np.inf), boundary="absorb"), 1.0),
    "events": (ls.SDE(lambda t, x: -x, 0.3, events=KICKS), 0.0),
}


@pytest.mark.parametrize("name", NONLINEAR)
def test_the_grid_and_particles_agree(name):
    sde, x0 = NONLINEAR[name]
    model = ls.StateSpace(sde, _seen, x0)
    y = model.simulate(np.arange(40) / 2, seed=3).observations[0]
    grid, found = model.filter(y, 0.5), model.filter(y, 0.5, method="particles", step=0.02, seed=1)
    assert grid.method == "grid" and grid.llf_error < 0.01
    assert abs(found.llf - grid.llf) < 3 * found.llf_error < 1.5
    assert np.median(np.abs(found.mean - grid.mean)) < 0.01
    assert np.median(np.abs(found.quantile(0.9) - grid.quantile(0.9))) < 0.015


def test_residuals_of_counts_are_uniform_unless_the_model_is_wrong():
    def model(level):
        sde = ls.SDE(lambda t, x: -0.5 * x, 0.5)
        return ls.StateSpace(sde, lambda t, x: stats.poisson(level * np.exp(x)), stats.norm(0, 0.5))

    y = model(2).simulate(np.arange(600), seed=1).observations[0]
    right, wrong = (model(level).filter(y, 1, seed=1) for level in (2, 3))
    assert stats.kstest(right.residuals, "uniform").pvalue > 0.01
    assert "not uniform" in wrong.summary() and "not uniform" not in right.summary()


@pytest.mark.parametrize(
    "drift",
    [lambda t, x: -np.sign(x), lambda t, x: -abs(x), lambda t, x: -x if x > 0 else -2 * x],
)
def test_a_drift_that_is_linear_in_pieces_is_not_linear(drift):
    model = ls.StateSpace(ls.SDE(drift, 1.0), lambda t, x: stats.norm(x, 1), 0.0)
    with pytest.raises(ValueError, match="linear in the state"):
        model.filter([0.0, 1.0], 1, method="kalman")


def test_records_add_up():
    model = ls.StateSpace(ls.SDE(diffusion=1), lambda t, x, s: stats.norm(x, s), stats.norm())
    data, bars = [np.array([1.0, 2, 1]), np.array([0.0, -1])], [[1, 1, 2], [3, 1]]
    both = model.filter(data, 1, inputs={"s": bars})
    each = [model.filter(y, 1, inputs={"s": s}) for y, s in zip(data, bars, strict=True)]
    assert both.llf == pytest.approx(each[0].llf + each[1].llf)
    assert both.mean[both.record == 1] == pytest.approx(each[1].mean)

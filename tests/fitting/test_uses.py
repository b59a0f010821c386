"""What people do with a fit: other intervals, other data, forecasts, separate parameters."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal, stats

import levysde as ls


def walk(mu, sigma):
    return ls.SDE(mu, sigma)


def fit_walk(steps, **options):
    return ls.fit(walk, np.append(0, np.cumsum(steps)), 1, start={"mu": 1, "sigma": 2}, **options)


def test_profile_intervals_of_a_normal_sample():
    steps = np.random.default_rng(1).normal(size=12)
    found, mean, s, limit = fit_walk(steps), steps.mean(), steps.std(), stats.chi2.ppf(0.95, 1)
    half = s * np.expm1(limit / 12) ** 0.5
    ends = [
        optimize.brentq(lambda r: 12 * (2 * np.log(r) + r**-2 - 1) - limit, *side)
        for side in ((0.1, 1), (1, 9))
    ]
    profile = found.conf_int(method="profile")
    assert profile["mu"] == pytest.approx((mean - half, mean + half), abs=0.01 * half)
    assert profile["sigma"] == pytest.approx(s * np.array(ends), rel=0.005)
    with pytest.raises(ValueError, match="method must be one of"):
        found.conf_int(method="bootstrap")


def test_a_profile_from_a_bound_has_one_side():
    steps = np.random.default_rng(1).normal(size=100)
    with pytest.warns(ls.EstimateWarning, match="On a bound"):
        found = fit_walk(steps - steps.mean() - 1e-3, bounds={"mu": (0, None)})
    expected = 0, 1.96 * steps.std() / 10
    assert found.conf_int(method="profile")["mu"] == pytest.approx(expected, abs=0.003)


def test_robust_intervals_allow_for_autocorrelation_and_tails():
    rng = np.random.default_rng(1)

    def widening(steps, name):
        found = fit_walk(steps)
        return np.ptp(found.conf_int(method="robust")[name]) / np.ptp(found.conf_int()[name])

    assert widening(rng.normal(size=5000), "mu") == pytest.approx(1, abs=0.07)
    correlated = signal.lfilter([1], [1, -0.6], rng.normal(size=5000))
    assert widening(correlated, "mu") == pytest.approx((1.6 / 0.4) ** 0.5, rel=0.15)
    assert widening(rng.laplace(size=5000), "sigma") == pytest.approx(2.5**0.5, rel=0.15)


def test_the_likelihood_of_other_data(x, ou):
    found = pickle.loads(pickle.dumps(ls.fit(ou, x, 0.05, start={"k": 1, "sigma": 1})))
    assert found.loglike(x, 0.05) == pytest.approx(found.llf, abs=1e-6)
    (k, sigma), far = found.params.values(), x[::40]
    exact = stats.norm(np.exp(-2 * k) * far[:-1], sigma * (-np.expm1(-4 * k) / (2 * k)) ** 0.5)
    assert found.loglike(far, 2) == pytest.approx(exact.logpdf(far[1:]).sum(), abs=0.2)


def test_other_dates_keep_the_origin():
    def model(a, sigma):
        return ls.SDE(lambda t, x: a * np.cos(t), sigma)

    x = ls.simulate(model(2, 0.3), 0.0, (0, 30), 0.1, seed=1).x[0]
    series = pd.Series(x, pd.date_range("2020", periods=x.size))
    found = ls.fit(model, series, start={"a": 1, "sigma": 1}, time_unit="10D")
    parts = found.loglike(series[:121]) + found.loglike(series[120:])
    assert parts == pytest.approx(found.llf, abs=0.1)
    assert found.forecast("30D", n_paths=3, seed=1).t[[0, -1]] == pytest.approx([30, 33])


def test_a_forecast_holds_the_uncertainty_of_the_estimates():
    steps = np.random.default_rng(1).normal(size=100)
    found = fit_walk(steps)
    paths = found.forecast(100, n_paths=4000, seed=1, dt=1)
    assert isinstance(paths, ls.Solution)
    assert (paths.x.shape, paths.t[0], paths.t[-1]) == ((4000, 101), 100, 200)
    np.testing.assert_allclose(paths.x[:, 0], steps.sum())
    # The error of mu adds as much variance as the noise itself.
    assert paths.final.std() == pytest.approx(steps.std() * 200**0.5, rel=0.06)
    assert paths.final.mean() == pytest.approx(2 * steps.sum(), abs=0.6)
    again = [found.forecast(2, n_paths=7, seed=3).x for _ in range(2)]
    np.testing.assert_array_equal(*again)
    with pytest.raises(ValueError, match="horizon must be positive"):
        found.forecast(0)
    pyplot = pytest.importorskip("matplotlib.pyplot")
    assert paths.plot().lines[-1].get_ydata()[-1] == pytest.approx(steps.sum())
    pyplot.close("all")


def test_a_parameter_for_each_record():
    steps = np.random.default_rng(1).normal([[0], [1], [3]], 0.5, (3, 80))
    data = {name: np.append(0, row.cumsum()) for name, row in zip("abc", steps, strict=True)}
    found = ls.fit(walk, data, 1, start={"mu": 1, "sigma": 1}, separate=["mu"])
    sigma = np.sqrt(steps.var(axis=1).mean())
    np.testing.assert_allclose(found.params["mu"], steps.mean(axis=1), atol=1e-3)
    np.testing.assert_allclose(found.bse["mu"], sigma / 80**0.5, rtol=1e-2)
    assert found.params["sigma"] == pytest.approx(sigma, rel=1e-3)
    assert found.aic == 8 - 2 * found.llf
    assert found.conf_int(method="robust")["mu"].shape == (3, 2)
    assert "mu[b]" in found.summary()
    assert found.loglike(data, 1) == pytest.approx(found.llf)
    ahead = found.forecast(1, n_paths=400, seed=1, record="b").final - data["b"][-1]
    assert ahead.mean() == pytest.approx(steps[1].mean(), abs=0.1)
    with pytest.raises(ValueError, match="each has its own mu"):
        found.loglike(data["a"], 1)

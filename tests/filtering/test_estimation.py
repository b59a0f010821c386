"""Fits of hidden states, by each route."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde.inference.filtering import problem
from levysde.inference.likelihood import Likelihood
from levysde.inference.search.objective import Objective
from levysde.inference.search.regression import TrustRegion
from levysde.model.compiled import compile_model


def river(level, error):
    walk = ls.SDE(diffusion=level)
    return ls.StateSpace(walk, lambda t, x: stats.norm(x, error), stats.norm(1100, 1e4))


START, HELD = {"level": 10, "error": 100}, [0.0]


def by_global(t, x):
    return stats.norm(x, HELD[0])


@pytest.fixture(scope="module")
def exact(flow):
    return ls.fit(river, flow, 1, start=START)


def test_the_published_variances_of_the_nile(exact):
    assert exact.method == "kalman" and exact.converged and exact.nobs == 100
    assert np.square(list(exact.params.values())) == pytest.approx([1469.1, 15099], rel=2e-3)
    assert pickle.loads(pickle.dumps(exact)).smooth().mean[-1] == pytest.approx(798.4, abs=0.1)
    assert "Ljung-Box" in exact.summary()
    ahead = exact.forecast(10, n_paths=30, seed=1)
    assert ahead.t[0] == 99 and 30 < ahead.x[:, 0].std() < 100 < ahead.final.std()


@pytest.mark.parametrize("method", ["grid", "particles"])
def test_the_other_routes_give_the_same_estimates_and_errors(flow, exact, method):
    with ThreadPoolExecutor(1) as pool:
        found = ls.fit(river, flow, 1, start=START, method=method, seed=1, executor=pool)
    shift, ratio = (0.01, 0.01) if method == "grid" else (0.3, 0.25)
    assert found.method == method and found.converged
    assert abs(found.llf - exact.llf) < 3 * found.llf_error + shift
    for name, error in exact.bse.items():
        assert found.params[name] == pytest.approx(exact.params[name], abs=shift * error)
        assert found.bse[name] == pytest.approx(error, rel=ratio)
    assert found.filter().method == method
    if method == "particles":
        with pytest.raises(ValueError, match="without noise"):
            found.conf_int(method="profile")


def test_a_level_for_each_record_and_error_bars():
    def model(level):
        sde = ls.SDE(lambda t, x: level - x, 0.3)
        return ls.StateSpace(sde, lambda t, x, bar: stats.norm(x, bar), "stationary")

    bars = {"bar": np.linspace(0.1, 1, 50)}
    data = [model(k).simulate(range(50), inputs=bars, seed=k).observations[0] for k in (0, 3)]
    found = ls.fit(model, data, 1, start={"level": 1}, inputs=bars, separate=["level"])
    assert (abs(found.params["level"] - [0, 3]) < 3 * found.bse["level"]).all()
    assert found.filter().llf == pytest.approx(found.llf)


class Anywhere(Likelihood):
    rows, model = [0], staticmethod(lambda **values: True)
    terms = residuals = on = staticmethod(lambda *_: np.zeros(1))


def search(residuals, noise, seed, bounds):
    """The log-likelihood is minus half the sum of the squares of two residuals, in 100 terms."""
    rng = np.random.default_rng(seed)
    offsets = np.tile([[1.0], [-1.0]], (25, 2))

    def evaluate(values):
        terms = [
            (1 - (offsets + np.array(residuals(**v)) / 50**0.5) ** 2).ravel() / 2 for v in values
        ]
        return np.insert(rng.normal(terms, noise / 10), 0, noise**2, axis=1)

    with np.errstate(all="ignore"):
        region = TrustRegion(Objective(Anywhere(), {"a": 9.0, "b": -5.0}, bounds, int), rng)
        region.search(evaluate, final=False)
        return region.search(evaluate, final=True)


def test_the_noisy_search_finds_a_narrow_ridge_and_knows_its_errors():
    covariance = np.array([[1e-2, 0.9e-3], [0.9e-3, 1e-4]])
    law = stats.multivariate_normal([1, 2], covariance)
    root = np.linalg.cholesky(np.linalg.inv(covariance))
    for seed in range(5):
        found = search(lambda a, b: [a - 1, b - 2] @ root, 1.0, seed, {})
        assert found.is_clear
        assert law.logpdf(found.values) > law.logpdf([1, 2]) - 0.1
        assert found.covariance == pytest.approx(covariance, rel=0.4)


def test_the_noisy_search_names_a_bound_and_a_ridge():
    found = search(lambda a, b: [10 * (a - b), 10 * b], 0.3, 1, {"a": (1, 20)})
    assert found.on_bound == ["a"] and found.values == pytest.approx([1, 0.5], abs=0.02)
    assert found.covariance[1, 1] == pytest.approx(1 / 200, rel=0.4)
    assert search(lambda a, b: [10 * (a + b), 0], 0.3, 1, {}).undetermined == ["a", "b"]


def test_a_search_traces_once_unless_a_number_passes_through_a_global(flow, exact, monkeypatch):
    def through_a_global(level, error):
        HELD[0] = error
        return ls.StateSpace(ls.SDE(diffusion=level), by_global, stats.norm(1100, 1e4))

    traced = []
    monkeypatch.setattr(
        problem, "compile_model", lambda *a, **k: traced.append(0) or compile_model(*a, **k)
    )
    ls.fit(river, flow, 1, start=exact.params)
    assert len(traced) < 8
    found = ls.fit(through_a_global, flow, 1, start={"level": 38, "error": 120})
    assert found.params == pytest.approx(exact.params, rel=1e-2)


def test_unknown_options_are_refused_by_name(flow, exact):
    with pytest.raises(TypeError, match=r"'particles'.*n_particles"):
        ls.fit(river, flow, 1, start=START, particles=10)
    with pytest.raises(ValueError, match="paths"):
        exact.forecast(1, paths=10)


def test_a_start_at_which_particles_lose_the_data(flow, exact):
    start = {"level": 2, "error": 2}
    found = ls.fit(river, flow, 1, start=start, method="particles", n_particles=500, seed=1)
    for name, error in exact.bse.items():
        assert found.params[name] == pytest.approx(exact.params[name], abs=0.5 * error)


def test_a_fit_comes_back_from_the_plateau_of_white_noise():
    def model(k, s, e):
        sde = ls.SDE(lambda t, x: -k * x, s)
        return ls.StateSpace(sde, lambda t, x: stats.norm(x, e), stats.norm(0, 1))

    y = model(0.5, 1, 0.5).simulate(np.arange(150) / 2, seed=3).observations[0]
    y[40:50] = np.nan
    found = ls.fit(model, y, 0.5, start={"k": 10, "s": 0.05, "e": 5})
    assert found.llf > model(0.5, 1, 0.5).filter(y, 0.5).llf

"""The laws of observations and of the start, and what is refused."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls

LAWS = {
    "norm": lambda x: stats.norm(x, scale=x / 2),
    "volatility": lambda x: stats.norm(0, 0.3 * np.sqrt(np.exp(x / 3))),
    "t": lambda x: stats.t(2 + x, x, 0.5),
    "lognorm": lambda x: stats.lognorm(0.4, scale=x),
    "gamma": lambda x: stats.gamma(a=3 * x, scale=0.5),
    "beta": lambda x: stats.beta(x, 2, 0, 9),
    "laplace": lambda x: stats.laplace(x, 2),
    "cauchy": lambda x: stats.cauchy(x),
    "expon": lambda x: stats.expon(scale=x),
    "uniform": lambda x: stats.uniform(-x, 3 * x),
    "poisson": lambda x: stats.poisson(x),
    "binom": lambda x: stats.binom(3, x / 2),
    "bernoulli": lambda x: stats.bernoulli(x / 2),
    "nbinom": lambda x: stats.nbinom(2.5, 1 / (1 + x)),
    "branches": lambda x: stats.norm(x, 1) if x > 1 else stats.norm(0, 2),
}


def check(law):
    model = ls.StateSpace(ls.SDE(), lambda t, x: law(x), 1.3)
    y, exact = model.simulate(np.arange(40), step=1, seed=1).observations[0], law(1.3)
    found = model.filter(y, 1, method="particles", n_particles=20, step=1)
    density = exact.logpmf if hasattr(exact, "rvs") and hasattr(exact.dist, "pmf") else exact.logpdf
    assert found.llf_terms == pytest.approx(density(y), abs=1e-12)
    assert stats.kstest(found.residuals, "uniform").pvalue > 1e-4


@pytest.mark.parametrize("name", LAWS)
def test_the_usual_laws_compile_and_agree_with_scipy(name):
    check(LAWS[name])


def test_any_other_law_works_with_a_warning():
    with pytest.warns(ls.SlowModelWarning, match="skewnorm"):
        check(lambda x: stats.skewnorm(3, x))


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_scipys_new_classes_work_with_a_warning():
    check(lambda x: stats.Normal(mu=x, sigma=2.0))  # the one that compiles
    with pytest.warns(ls.SlowModelWarning):
        check(lambda x: stats.Uniform(a=x - 5, b=2 * x**2 + 5))


def test_a_stationary_start_of_a_nonlinear_system():
    sde = ls.SDE(lambda t, x: -(x**3), 1.0, dim=2)
    model = ls.StateSpace(sde, lambda t, x: stats.norm(x[0], 1), "stationary")
    states = model.simulate([0, 0.5], n_paths=4000, step=0.1, seed=1).states[:, 0]
    assert np.mean(states**4) == pytest.approx(0.5, abs=0.04)


WALK = ls.SDE(diffusion=1.0)


def seen(t, x):
    return stats.norm(x, 1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((WALK, lambda t, x: x, 0.0), {}, "must return a SciPy distribution"),
        ((WALK, lambda x: stats.norm(x), 0.0), {}, r"function of \(t, x\)"),
        ((WALK, lambda t, x, s: stats.norm(x, s), 0.0), {}, "inputs must have an entry"),
        ((WALK, lambda t, x, s: stats.norm(x, s), 0.0), {"inputs": {"s": [1]}}, "each of the 3"),
        ((WALK, seen, 0.0), {"inputs": {"s": 1}}, "no parameter of that name"),
        ((WALK, lambda t, x: [seen(t, x)] * 2, 0.0), {}, "1 column, but observe returns 2"),
        ((WALK, lambda t, x: stats.norm(x, -1), 0.0), {}, "row 0 of data.*SciPy refuses"),
        ((WALK, seen, "stationary"), {}, "does not decay"),
        ((WALK, seen, [0.0, 1.0]), {}, "1 component"),
        ((WALK, seen, stats.norm), {}, "needs its parameters"),
        ((WALK, seen, stats.t(3)), {"method": "kalman"}, "x0 that is normal"),
        (
            (ls.SDE(diffusion=1, dim=2), lambda t, x: seen(t, x[0]), [0, 0]),
            {"method": "grid"},
            "one component",
        ),
        ((ls.SDE(diffusion=1, domain=(0, 9)), seen, stats.norm(1)), {}, "outside the domain"),
        ((ls.SDE(lambda t, x, mean: mean(x), 1), seen, 0.0), {}, "mean field"),
        ((ls.SDE(diffusion=1, dtype=complex), seen, 0.0), {}, "dtype=complex"),
        ((ls.SDE(diffusion=ls.per_path([1, 2])), seen, 0.0), {}, "per_path"),
        ((WALK, seen, 0.0), {"n_particles": 0}, "n_particles"),
    ],
)
def test_mistakes_are_named(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ls.StateSpace(*arguments).filter([0.0, 1.0, 2.0], 1, **options)

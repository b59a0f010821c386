"""The ways in which people give the jumps of a compound Poisson process."""

import math
import pickle
import signal
import time

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import levysde as ls

needs_variables = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")


def assert_moments(law, mean, variance):
    assert (law.mean(), law.variance()) == pytest.approx((mean, variance), rel=1e-9, abs=1e-10)
    x = law.sample(20_000, seed=1) - mean
    for values, expected in ((x, 0), (x * x, variance)):
        assert abs(values.mean() - expected) < 4 * values.std() / math.sqrt(x.size)


@pytest.mark.parametrize("jumps", [2.0, stats.norm(), stats.cauchy(), stats.poisson(3), [1, 2]])
def test_a_rate_of_zero_gives_no_jumps(jumps):
    none = ls.CompoundPoisson(0, jumps)
    assert not none.sample(100, seed=1).any()
    assert (none.variance(), none.exponent(-3j), none.levy_density(1.0)) == (0, 0, 0)
    assert (none.moment_index, none.ppf(0.99)) == (math.inf, 0)
    brownian = ls.Stable(2)
    assert (brownian + none).pdf([-1, 3]) == pytest.approx(brownian.pdf([-1, 3]), rel=1e-12)
    with pytest.raises(ValueError, match="rate must be 0 or more, got -1"):
        ls.CompoundPoisson(-1, jumps)


@pytest.mark.parametrize("form", [list, tuple, np.array, np.float32, pd.Series])
def test_observed_sizes(form):
    sizes = [0.5, -1.0, 0.5, 4.0]
    law = ls.CompoundPoisson(3, form(sizes))
    assert_moments(law, 3, 3 * 17.5 / 4)
    assert law == ls.CompoundPoisson(3, stats.rv_discrete(values=([-1, 0.5, 4], [0.25, 0.5, 0.25])))
    assert law != ls.CompoundPoisson(3, [0.5, -1.0, 4.0])
    assert np.array_equal(pickle.loads(pickle.dumps(law)).sample(9, seed=1), law.sample(9, seed=1))


def test_many_observed_sizes_are_copied_and_only_they_are_drawn():
    sizes = np.random.default_rng(1).lognormal(size=100_000)
    law, kept = ls.CompoundPoisson(2, sizes), sizes.copy()
    sizes[:] = 0
    assert_moments(law, 2 * kept.mean(), 2 * (kept**2).mean())
    draws = law.sample(100_000, t=1e-3, seed=1)
    assert np.isin(draws[draws > 0], kept).mean() > 0.98
    assert len(repr(law)) < 200


def exponential():
    return stats.make_distribution(stats.expon)()


VARIABLES = {
    "standard normal": lambda: stats.Normal(),
    "normal": lambda: stats.Normal(mu=-0.1, sigma=0.2),
    "uniform": lambda: stats.Uniform(a=-1, b=3),
    "moved": lambda: 2 - 3 * stats.Normal(),
    "truncated": lambda: stats.truncate(stats.Normal(), lb=0.5),
    "made": lambda: stats.make_distribution(stats.gamma)(a=2.5),
    "binomial": lambda: stats.Binomial(n=10, p=0.3),
    "made discrete": lambda: stats.make_distribution(stats.poisson)(mu=4.0),
    "Kou": lambda: stats.Mixture([exponential() / 10, -exponential() / 5], weights=[0.4, 0.6]),
    "rare and narrow": lambda: stats.Mixture(
        [stats.Normal(), stats.Normal(mu=40, sigma=1e-3)], weights=[0.99, 0.01]
    ),
}


@needs_variables
@pytest.mark.parametrize("name", VARIABLES)
def test_scipy_s_random_variables(name):
    jumps = VARIABLES[name]()
    law = ls.CompoundPoisson(3, jumps)
    assert_moments(law, 3 * jumps.mean(), 3 * (jumps.variance() + jumps.mean() ** 2))
    assert "\n" not in repr(law)
    assert cloudpickle.loads(cloudpickle.dumps(law)) == law


@needs_variables
def test_a_normal_variable_is_the_frozen_normal_and_bad_ones_are_refused():
    merton = ls.CompoundPoisson(3, stats.Normal(mu=-0.1, sigma=0.2))
    assert merton == ls.CompoundPoisson(3, stats.norm(-0.1, 0.2))
    with pytest.raises(TypeError, match="call Normal with its parameters"):
        ls.CompoundPoisson(1, stats.Normal)
    for wrong in stats.Normal(mu=[0, 1], sigma=1), stats.Normal(mu=0, sigma=-1):
        with pytest.raises(ValueError, match="one valid value for each parameter"):
            ls.CompoundPoisson(1, wrong)


class KouDensity(stats.rv_continuous):
    def _pdf(self, x, p, up, down):
        return np.where(x >= 0, p * up, (1 - p) * down) * np.exp(np.where(x >= 0, -up, down) * x)


class Kou(KouDensity):
    def _cdf(self, x, p, up, down):
        return np.where(x >= 0, 1 - p * np.exp(-up * abs(x)), (1 - p) * np.exp(-down * abs(x)))


class LostKou(KouDensity):
    def _ppf(self, *_):
        raise RuntimeError("Failed to converge")  # as SciPy's search does for some parameters


KOU = [(0.4, 10, 5), *np.random.default_rng(1).uniform([0.1, 2, 2], [0.9, 50, 50], (11, 3))]


@pytest.mark.parametrize(("p", "up", "down"), KOU)
def test_a_density_with_a_step(p, up, down):
    law = ls.CompoundPoisson(3, Kou()(p, up, down))
    assert_moments(law, 3 * (p / up - (1 - p) / down), 6 * (p / up**2 + (1 - p) / down**2))


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize("family", [Kou, KouDensity, LostKou])
def test_a_step_away_from_zero_and_a_density_given_alone(family):
    law = ls.CompoundPoisson(3, family()(0.4, 10, 5, loc=0.3))
    assert_moments(law, -0.24 + 0.9, 0.168 + 2 * 0.3 * -0.24 + 3 * 0.3**2)


@pytest.mark.parametrize("rate", [1e4, 1e5])  # jump by jump, and a count for each value
def test_ctrl_c_is_answered_among_thousands_of_jumps_a_step(rate):
    law = ls.CompoundPoisson(rate, stats.randint(0, 10**4))
    law.method()
    # On the clock of this process's own CPU time, which a busy machine does not stretch.
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        due = time.process_time() + 0.05
        signal.setitimer(signal.ITIMER_PROF, 0.05)
        with pytest.raises(KeyboardInterrupt):
            law.sample(10**6)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)
    assert time.process_time() - due < 0.5

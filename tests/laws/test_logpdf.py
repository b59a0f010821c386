"""logpdf against closed forms, far beyond where a density underflows."""

import numpy as np
import pytest
from scipy import special, stats

import levysde as ls

BOTH_SIDES = [-1e12, -1e6, -1e3, -30, -3, 0.1, 8, 15, 30, 1e3, 1e9, 1e20]
COUNTS = np.arange(3000)[:, None]


def nig(x, t):
    radius = np.hypot(t, x)
    return np.log(3 * t / np.pi / radius * special.k1e(3 * radius)) - 3 * radius + t * 8**0.5 + x


def merton(x, mean, deviation, sigma):
    normal = stats.norm.logpdf(x, COUNTS * mean, np.sqrt(sigma**2 + COUNTS * deviation**2))
    return special.logsumexp(stats.poisson.logpmf(COUNTS, 0.3) + normal, axis=0)


BROWNIAN = ls.Stable(2, scale=0.5**0.5)
CASES = {
    "NIG": (ls.NormalInverseGaussian(3, 1), 1, BOTH_SIDES, lambda x: nig(x, 1)),
    "NIG, short": (ls.NormalInverseGaussian(3, 1), 1e-3, BOTH_SIDES, lambda x: nig(x, 1e-3)),
    "NIG, negated": (-ls.NormalInverseGaussian(3, -1), 300, BOTH_SIDES, lambda x: nig(x, 300)),
    "normal": (ls.Stable(2, loc=1), 2, BOTH_SIDES, stats.norm(2, 2).logpdf),
    "normal, inverted": (BROWNIAN + BROWNIAN, 2, BOTH_SIDES, stats.norm(0, 2).logpdf),
    "normal, dim=1": (ls.IsotropicStable(2, 1), 2, BOTH_SIDES, stats.norm(0, 2).logpdf),
    "Cauchy": (
        ls.Stable(1),
        1,
        [-1e300, -1e170, 0, 5, 1e20, 1e250],
        lambda x: -np.log(np.pi) - 2 * np.log(np.hypot(1, x)),
    ),
    "Lévy": (
        ls.Stable(0.5, 1),
        1,
        [1e-20, 1e-4, 0.01, 0.03, 1, 1e250],
        lambda x: -0.5 * np.log(2 * np.pi) - 1.5 * np.log(x) - 0.5 / x,
    ),
    "inverse Gaussian": (
        ls.TemperedStable(0.5, (0, 1), 2),
        1,
        [1e-6, 0.01, 1, 30, 1e3, 1e8, 1e15],
        lambda x: -1.5 * np.log(x) - np.pi / x - 2 * x + 2 * np.sqrt(2 * np.pi),
    ),
    "Laplace": (ls.VarianceGamma(1, 1), 1, BOTH_SIDES, lambda x: -abs(x) * 2**0.5 - np.log(2) / 2),
    "gamma": (ls.Gamma(0.3, rate=2), 1, [-1, 1e-300, 1, 1e6], stats.gamma(0.3, 0, 0.5).logpdf),
    "gamma, large": (ls.Gamma(500, rate=1), 1, [0, 1e-9, 100, 500, 1e5], stats.gamma(500).logpdf),
    "Merton": (
        0.1 * BROWNIAN + ls.CompoundPoisson(0.3, stats.norm(-0.1, 0.5)),
        1,
        [-1e3, -30, -3, 0.5, 8, 1e3],
        lambda x: merton(x, -0.1, 0.5, 0.1),
    ),
    "between atoms": (
        0.01 * BROWNIAN + ls.CompoundPoisson(0.3, 1.0),
        1,
        [-5, 0, 0.5, 2.4, 8],
        lambda x: merton(x, 1, 0, 0.01),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    law, t, x, expected = CASES[name]
    np.testing.assert_allclose(law.logpdf(x, t), expected(np.array(x)), rtol=1e-9)


@pytest.mark.parametrize("law", [ls.TemperedStable(1.2, 1, 2), ls.RelativisticStable(1.2, 1)])
def test_a_far_value_is_reached_by_one_jump(law):
    """The density tends to t nu(x) E exp(edge L_t), with a relative correction of order 1 / x."""
    t, x = 0.01, 300.0
    edge = np.log(law.levy_density(x) / law.levy_density(x + 1)).round(1)
    expected = np.log(t * law.levy_density(x)) + t * law.exponent(-1j * edge).real
    assert law.logpdf(x, t) == pytest.approx(expected, abs=2e-3)


def test_shapes_and_special_values():
    law = ls.Stable(0.5, 1)
    values = law.logpdf([[-1, 0, np.inf], [np.nan, 1, -np.inf]])
    expected = [[-np.inf] * 3, [np.nan, np.log(law.pdf(1)), -np.inf]]
    np.testing.assert_allclose(values, expected)
    assert isinstance(law.logpdf(1), float)


def test_refusals():
    with pytest.raises(ValueError, match="no density"):
        ls.CompoundPoisson(1, stats.norm()).logpdf(1)
    with pytest.raises(ValueError, match="logpdf needs a scalar law"):
        ls.IsotropicStable(1.5, 2).logpdf(1)

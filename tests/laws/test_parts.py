"""What the generator and the Brownian bridges read from a law."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls


@pytest.mark.parametrize(
    ("law", "variance"),
    [
        (ls.Stable(1.99), 0),
        (ls.Stable(2, scale=3), 18),
        (ls.IsotropicStable(2, dim=3, scale=0.5), 0.5),
        (-3 * (ls.Stable(2) + ls.Gamma(1, rate=2)).centered(), 18),
        (ls.FromExponent(lambda u: -(u**1.99)), 0),
        (ls.FromExponent(lambda u: -0.35 * u**2 - u**1.5), 0.7),
    ],
    ids=repr,
)
def test_gaussian_variance(law, variance):
    assert law._gaussian_variance == pytest.approx(variance, rel=1e-12)


def test_parts_add_up_to_the_exponent():
    law = -2 * (ls.VarianceGamma(0.3, 0.2, -0.1) + ls.CGMY(1, 5, 10, 1.5)) + 0 * ls.Stable(1)
    drift, parts = law._parts()
    total = 1.3j * drift + sum(part.exponent(1.3 * factor) for factor, part in parts)
    assert len(parts) == 3 and total == pytest.approx(law.exponent(1.3))


@pytest.mark.parametrize("jumps", [stats.poisson(2, loc=-1), stats.randint(0, 10**9)])
def test_atoms_keep_the_moments(jumps):
    values, chances = ls.CompoundPoisson(1, jumps)._jumps.atoms()
    moments = [chances @ values**n for n in range(3)]
    np.testing.assert_allclose(moments, [1, jumps.mean(), jumps.var() + jumps.mean() ** 2])

"""Laws at given times against closed forms."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde import SDE

X = np.linspace(-3, 3, 61)


def back(t, x):
    return -x


def at_one(sde, x0, **options):
    return ls.transient_density(sde, x0, (0, 1), save_at=[1], **options)


@pytest.mark.parametrize("alpha", [0.7, 1.5])
def test_a_linear_drift_keeps_the_law_stable(alpha):
    law = at_one(SDE(back, levy=ls.Stable(alpha)), 0)
    truth = ls.Stable(alpha).pdf(X, (1 - np.exp(-alpha)) / alpha)
    assert law.pdf(X)[0] == pytest.approx(truth, abs=1e-6 * truth.max())


def test_the_most_probable_path_and_its_plot():
    law = ls.transient_density(SDE(back, 1), 2, (0, 1), save_at=[0, 0.5, 1])
    assert law.most_probable == pytest.approx(2 * np.exp(-law.t), abs=1e-5)
    assert law.expect(lambda x: x) == pytest.approx(2 * np.exp(-law.t), abs=1e-6)
    assert law.pdf(np.zeros((4, 5))).shape == (3, 4, 5)
    assert law.plot().lines[0].get_ydata() == pytest.approx(law.most_probable)


def test_a_driven_equation():
    law = at_one(SDE(lambda t, x: np.sin(t) - x, levy=ls.Stable(1.5)), 0, tol=1e-4)
    mean = (np.sin(1) - np.cos(1) + np.exp(-1)) / 2
    truth = ls.Stable(1.5).pdf(X - mean, (1 - np.exp(-1.5)) / 1.5)
    assert law.pdf(X)[0] == pytest.approx(truth, abs=1e-4 * truth.max())


def test_a_short_pulse_is_not_stepped_over():
    law = at_one(SDE(lambda t, x: 200 * (t > 0.511) * (t < 0.513), 1), 0, tol=1e-4)
    assert law.cdf(X)[0] == pytest.approx(stats.norm.cdf(X, 0.4), abs=1e-4)


def test_ito_stratonovich_and_marcus():
    for stratonovich, mean in (False, -0.08), (True, 0):
        law = at_one(SDE(None, lambda t, x: 0.4 * x, stratonovich=stratonovich), 1)
        assert law.cdf(np.exp(X))[0] == pytest.approx(stats.norm.cdf(X, mean, 0.4), abs=1e-6)
    noise = ls.NormalInverseGaussian(3, 1, 1)
    marcus = at_one(SDE(levy=noise, jump=lambda t, x: x, marcus=True), 1)
    assert marcus.cdf(np.exp(X))[0] == pytest.approx(stats.norminvgauss.cdf(X, 3, 1), abs=1e-6)
    ito = at_one(SDE(levy=noise, jump=lambda t, x: 0.3 * x), 1)
    assert ito.expect(lambda x: x) == pytest.approx([np.exp(0.3 / 8**0.5)], abs=1e-6)


def test_a_wall_reflects_absorbs_or_ends_paths():
    hit = 2 * stats.norm.cdf(-1)
    assert at_one(SDE(None, 1), 1, region=(0, np.inf)).survival == pytest.approx(
        [1 - hit], abs=1e-6
    )

    def walled(boundary):
        return at_one(SDE(None, 1, domain=(0, np.inf), boundary=boundary), 1)

    absorbed = walled("absorb")
    assert absorbed.cdf(0) == pytest.approx([hit], abs=1e-6) and absorbed.survival == pytest.approx(
        1
    )
    assert walled("reflect").cdf(X)[0] == pytest.approx(stats.foldnorm.cdf(X, 1), abs=1e-6)
    with pytest.warns(ls.EstimateWarning, match="leave the domain"):
        assert walled("fail").survival == pytest.approx([1 - hit], abs=1e-6)


def test_a_start_with_a_density():
    sde = SDE(lambda t, x: x - x**3, 1)
    stationary = ls.stationary_density(sde)
    assert at_one(sde, stationary).pdf(X)[0] == pytest.approx(stationary.pdf(X), abs=1e-6)
    spread = at_one(SDE(None, 1), stats.uniform())
    assert spread.pdf(X)[0] == pytest.approx(stats.norm.cdf(X) - stats.norm.cdf(X - 1), abs=1e-6)


def test_two_components():
    law = at_one(SDE(lambda t, x: [x[1] - x[0], -x[0] - x[1]], 1, dim=2), [1, 0])
    mean = np.array([np.cos(1), -np.sin(1)]) / np.e
    truth, points = stats.multivariate_normal(mean, (1 - np.exp(-2)) / 2), np.c_[X, X / 2]
    assert law.pdf(points)[0] == pytest.approx(truth.pdf(points), abs=1e-3 * truth.pdf(mean))
    assert law.most_probable[0] == pytest.approx(mean, abs=1e-3)


@pytest.mark.parametrize(
    ("sde", "x0", "options", "message"),
    [
        (SDE(back, 1), 2, {"region": (-1, 1)}, "x0 must lie inside"),
        (SDE(back, 1), [1, 2], {}, "one state"),
        (SDE(back, 1), 0, {"save_at": [2]}, "save_at"),
        (SDE(back, levy=ls.CompoundPoisson(1, stats.norm())), 0, {}, "has an atom"),
    ],
)
def test_refusals(sde, x0, options, message):
    with pytest.raises(ValueError, match=message):
        ls.transient_density(sde, x0, (0, 1), **options)


def test_a_wall_that_the_drift_reaches_only_later_takes_its_paths():
    # X is nearly x0 + sin t.
    sde = ls.SDE(lambda t, x: np.cos(t), lambda t, x: 1e-3 * x, domain=(0, np.inf))
    with pytest.warns(ls.EstimateWarning, match="leave the domain"):
        law = ls.transient_density(sde, stats.gamma(9, scale=0.1), (0, 4), save_at=4, tol=1e-2)
    assert law.survival == pytest.approx(stats.gamma(9, scale=0.1).sf(-np.sin(4)), abs=1e-2)


def test_a_wall_that_the_other_component_drives_paths_into_takes_them():
    # X moves at the constant speed V, which is mostly upwards.
    sde = ls.SDE(lambda t, x: [x[1], 0], dim=2, domain=([0, -np.inf], [np.inf, np.inf]))
    start = stats.multivariate_normal([1, 0.1], [0.04, 0.25])
    law = ls.transient_density(sde, start, (0, 2), save_at=2, tol=3e-2)
    assert law.survival == pytest.approx(stats.norm.sf(0, 1.2, 1.04**0.5), abs=3e-2)

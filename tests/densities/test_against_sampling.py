"""The generator takes a law's Lévy measure and the sampler its exponent, so both are tested."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls

LAWS = [
    ls.Stable(1.5, 0.7),
    ls.Stable(1, -0.5),
    ls.Stable(0.6, 1),
    ls.Stable(2),
    ls.TemperedStable(1.3, intensity=(0.3, 1)),
    ls.CGMY(1, 3, 5, 0.7),
    ls.Gamma(2, rate=3),
    ls.VarianceGamma(0.5, 0.3, -0.2),
    ls.NormalInverseGaussian(2, 0.7, 1),
    ls.RelativisticStable(1.2),
    ls.LampertiStable(1.4),
    ls.CompoundPoisson(3, stats.norm(0.3, 0.5)),
    ls.CompoundPoisson(2, stats.binom(2, 0.5)),
    ls.FromExponent(lambda u: -(u**1.3) - 0.2 * u * u + 0.3j * u),
    ls.Stable(1.2) - 0.5 * ls.Gamma(1, rate=2),
]


def equation(law, size=0.7):
    return ls.SDE(lambda t, x: -x - x**3 / 3, levy=law, jump=size)


def settled(sde, x0=0.0, end=8):
    options = {"n_paths": 10_000, "save_at": [end], "scheme": "splitting", "seed": 1}
    return ls.simulate(sde, x0, (0, end), 0.02, **options).x[:, 0]


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_every_law(law):
    density = ls.stationary_density(equation(law), tol=1e-3)
    assert stats.kstest(settled(equation(law)), density.cdf).pvalue > 1e-3


def test_noise_of_a_slightly_wrong_size_is_rejected():
    density = ls.stationary_density(equation(LAWS[6], 0.73), tol=1e-3)
    assert stats.kstest(settled(equation(LAWS[6])), density.cdf).pvalue < 1e-3


def test_it_is_a_reference_for_invariant_measure():
    sde = ls.SDE(lambda t, x: -x, 1)
    options = {"n_paths": 2000, "times": [0.1, 8], "check_step": False, "seed": 1}
    run = ls.invariant_measure(sde, 2.0, 0.01, reference=ls.stationary_density(sde), **options)
    assert run.kolmogorov[0] > 0.5 and run.kolmogorov[1] < 1.5 * run.kolmogorov_floor


def duffing():
    return ls.SDE(
        lambda t, x: [x[1], x[0] - x[0] ** 3 - x[1]], levy=ls.Stable(1.5), jump=[0, 0.5], dim=2
    )


def test_jumps_on_the_velocity_alone():
    sample, law = settled(duffing(), [0, 0], 16), ls.stationary_density(duffing(), tol=1e-2)
    assert stats.kstest(law.cdf(sample), "uniform").pvalue.min() > 1e-3


def test_exits_from_a_box():
    sde = ls.SDE(lambda t, x: [x[1] - x[0], -x[1]], levy=ls.Stable(0.8), jump=0.5, dim=2)
    exact = ls.exit_problem(sde, (-1, 1), tol=1e-2)
    options = {"t_max": 100, "n_paths": 10_000, "check_step": False, "seed": 1}
    run = ls.first_exit(sde, [0.3, 0], (-1, 1), 0.005, **options)
    assert exact.mean_time([0.3, 0]) == pytest.approx(run.mean_time, abs=4 * run.stderr)
    share = np.mean(run.states[:, 0] >= 1)
    assert exact.probability([0.3, 0], ([1, -np.inf], np.inf)) == pytest.approx(share, abs=0.018)

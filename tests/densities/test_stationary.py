"""Stationary laws against closed forms. Every comparison also tests that `error` is honest."""

import pickle

import numpy as np
import pytest
from scipy import integrate, special, stats

import levysde as ls
from levysde import SDE

ROOT2, HALF_LINE = 2**0.5, (0, np.inf)
LEVELS = np.linspace(0.003, 0.997, 101)


def back(t, x):
    return -x


def cubic(t, x):
    return -(x**3)


def cir(shape, **options):
    return SDE(lambda t, x: shape - x, lambda t, x: np.sqrt(2 * x), **options)


def jacobi(shape):
    return SDE(
        lambda t, x: shape * (1 - 2 * x), lambda t, x: np.sqrt(2 * x * (1 - x)), domain=(0, 1)
    )


def true_error(law, truth, levels=LEVELS):
    x = truth.ppf(levels)
    heights = np.maximum(truth.pdf(x), np.median(truth.pdf(x)))
    return max(
        np.abs(law.cdf(x) - levels).max(), np.abs((law.pdf(x) - truth.pdf(x)) / heights).max()
    )


KNOWN = {
    "tiny": (SDE(back, 1e-9 * ROOT2), stats.norm(0, 1e-9)),
    "huge": (SDE(back, levy=ls.Stable(1), jump=1e9), stats.cauchy(0, 1e9)),
    "far off": (SDE(lambda t, x: 1e6 - x, ROOT2), stats.norm(1e6)),
    "kink": (SDE(lambda t, x: -np.sign(x - 0.3), ROOT2), stats.laplace(0.3)),
    "no domain": (cir(2), stats.gamma(2)),
    "pole": (cir(0.5, domain=HALF_LINE, boundary="truncate"), stats.gamma(0.5)),
    "steep pole": (cir(0.1, domain=HALF_LINE), stats.gamma(0.1)),
    "two poles": (jacobi(0.5), stats.beta(0.5, 0.5)),
    "shot noise": (SDE(back, levy=ls.CompoundPoisson(0.5, stats.expon())), stats.gamma(0.5)),
    "wall": (SDE(-1.0, ROOT2, domain=HALF_LINE, boundary="reflect"), stats.expon()),
    "walls and jumps": (
        SDE(levy=ls.Stable(1.2), domain=(0, 1), boundary="reflect"),
        stats.beta(0.6, 0.6),
    ),
    "resetting": (
        SDE(None, ROOT2, events=ls.Event(rate=1, then=lambda t, x: 0.0)),
        stats.laplace(),
    ),
    "rate of the state": (
        SDE(1.0, events=ls.Event(rate=lambda t, x: x, then=lambda t, x: 0.0), domain=HALF_LINE),
        stats.halfnorm(),
    ),
    "stratonovich": (
        SDE(lambda t, x: x * (1 - x), lambda t, x: x, domain=HALF_LINE, stratonovich=True),
        stats.gamma(2, scale=0.5),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_laws(name):
    sde, truth = KNOWN[name]
    law = ls.stationary_density(sde)
    assert law.converged and true_error(law, truth) < 1e-6
    assert law.ppf([0.3, 0.9]) == pytest.approx(truth.ppf([0.3, 0.9]), rel=3e-5, abs=0)
    assert (
        law.pdf(truth.median() + np.ptp(truth.ppf([0.1, 0.9])) * np.arange(-99, 99) / 9).min() >= 0
    )


def test_a_law_that_is_slightly_off_is_told_apart():
    law = ls.stationary_density(cir(2.0001, domain=HALF_LINE))
    assert true_error(law, stats.gamma(2)) > 1e-5


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_other_tolerances(tol):
    law = ls.stationary_density(cir(0.7, domain=HALF_LINE), tol=tol)
    assert true_error(law, stats.gamma(0.7)) < tol


@pytest.mark.parametrize(
    ("sde", "truth"),
    [
        (jacobi(0.2), stats.beta(0.2, 0.2)),
        (SDE(lambda t, x: 1e9 - x, 1e-3 * ROOT2), stats.norm(1e9, 1e-3)),
    ],
)
def test_what_rounding_spoils_is_reported_with_its_size(sde, truth):
    with pytest.warns(ls.EstimateWarning, match="Not converged"):
        law = ls.stationary_density(sde)
    assert not law.converged and "Not converged" in repr(law)
    assert 1e-6 < true_error(law, truth, np.linspace(0.05, 0.95, 50)) < 3 * law.error


def test_the_quartic_well_under_cauchy_noise():
    law, x = ls.stationary_density(SDE(cubic, levy=ls.Stable(1))), np.linspace(-6, 6, 121)
    assert law.pdf(x) == pytest.approx(1 / (np.pi * (1 - x**2 + x**4)), abs=3e-7)
    assert law.modes == pytest.approx([-(0.5**0.5), 0.5**0.5], abs=1e-5)
    assert pickle.loads(pickle.dumps(law)).cdf(0.4) == law.cdf(0.4)
    assert stats.kstest(law.sample(2000, seed=1), law.cdf).pvalue > 1e-3
    assert law.plot().lines[0].get_ydata().max() == pytest.approx(4 / (3 * np.pi), rel=1e-3)


def test_moments_from_an_independent_solver():
    law = ls.stationary_density(SDE(cubic, levy=ls.Stable(1.5)))
    assert law.expect(lambda x: x * x) == pytest.approx(0.768822796, abs=1e-7)
    law = ls.stationary_density(ls.paper.example4())
    assert law.expect(lambda x: [x, x * x]) == pytest.approx([0.68688881, 1.41937439], abs=1e-7)


@pytest.mark.parametrize(("place", "width"), [(2, 1e-3), (-1.37, 1e-2), (0.31, 3e-4)])
def test_a_narrow_well_is_found(place, width):
    def dip(x):
        return 3 * np.exp(-(((x - place) / width) ** 2) / 2)

    law = ls.stationary_density(SDE(lambda t, x: -x - (x - place) / width**2 * dip(x), ROOT2))
    assert law.pdf(place) / law.pdf(0) == pytest.approx(np.exp(3 - place**2 / 2), rel=1e-5)


def test_wells_share_the_mass_across_a_high_barrier():
    law = ls.stationary_density(SDE(lambda t, x: x - x**3 + 0.01, 0.1))
    assert law.pdf(1) / law.pdf(-1) == pytest.approx(np.exp(4), rel=1e-6)


def test_a_queue_is_empty_with_a_positive_chance():
    work = ls.CompoundPoisson(0.5, stats.expon())
    law = ls.stationary_density(SDE(-1.0, levy=work, domain=HALF_LINE, boundary="reflect"))
    assert law.cdf([-1e-9, 0, 1]) == pytest.approx([0, 0.5, 1 - 0.5 * np.exp(-0.5)], abs=1e-6)
    assert law.expect(lambda x: x) == pytest.approx(1, abs=1e-6)


def test_jumps_of_one_size_give_dickman_s_law():
    law = ls.stationary_density(SDE(back, levy=ls.CompoundPoisson(1, stats.randint(1, 2))))
    expected = np.exp(-np.euler_gamma) * np.array([1, 1 - np.log(1.5)])
    assert law.pdf([0.5, 1.5]) == pytest.approx(expected, abs=1e-6)


def test_jumps_of_nearly_one_size():
    sde = SDE(back, 0.1, ls.CompoundPoisson(1, stats.norm(1, 0.005)))
    law = ls.stationary_density(sde, tol=1e-3)
    assert law.expect(lambda x: [x, (x - 1) ** 2]) == pytest.approx([1, 0.5050125], abs=1e-3)


@pytest.mark.parametrize("jumps", [stats.beta(0.1, 0.1), stats.gamma(0.1, loc=0.5)])
def test_jumps_keep_the_mass_that_lies_within_rounding_of_a_pole(jumps):
    law = ls.stationary_density(SDE(back, 0.5, ls.CompoundPoisson(1, jumps)), tol=1e-4)
    assert law.expect(lambda x: x) == pytest.approx(jumps.mean(), rel=1e-4)


def test_marks_with_a_pole():
    event = ls.Event(rate=1, then=lambda t, x, z: x + z, marks=stats.beta(2, 0.2))
    law = ls.stationary_density(SDE(back, 0.5, events=event), tol=1e-2)
    assert law.expect(lambda x: x) == pytest.approx(2 / 2.2, rel=1e-4)
    marks = stats.beta(0.1, 0.1)  # SciPy's pdf overflows beside its poles
    dose = ls.Event(at=[0.5], then=lambda t, x, z: z, marks=marks)
    drawn = ls.simulate(SDE(events=dose), 0, (0, 1), 0.5, n_paths=10_000, seed=1).final
    levels = np.array([1e-9, 0.01, 0.5, 0.99, 1 - 1e-9])
    assert (drawn[:, None] <= levels).mean(axis=0) == pytest.approx(marks.cdf(levels), abs=0.02)


def test_an_event_with_marks():
    event = ls.Event(rate=2, then=lambda t, x, z: x + z, marks=stats.expon())
    assert (
        true_error(ls.stationary_density(SDE(back, events=event), tol=1e-3), stats.gamma(2)) < 1e-3
    )


def test_moments_that_do_not_exist():
    stable = ls.stationary_density(SDE(back, levy=ls.Stable(1.5)))
    mean_size = 2 / np.pi * special.gamma(1 / 3) / 1.5 ** (2 / 3)
    assert stable.expect(abs) == pytest.approx(mean_size, abs=1e-6)
    for fn in lambda x: x * x, lambda x: abs(x) ** 1.5, lambda x: 1 / abs(x - 0.3):
        with pytest.warns(ls.EstimateWarning, match="does not exist"):
            assert stable.expect(fn) == np.inf
    with pytest.warns(ls.EstimateWarning, match="does not exist"):
        assert np.isnan(stable.expect(lambda x: x**3))


@pytest.mark.parametrize(
    ("sde", "message"),
    [
        (SDE(diffusion=1), "no stationary law"),
        (SDE(diffusion=1, dim=2), "no stationary law"),
        (SDE(lambda t, x: x, 1), "carries paths off"),
        (SDE(lambda t, x: -0.4 * x / (1 + x * x), 1), "no stationary law"),
        (SDE(back, lambda t, x: x, domain=HALF_LINE), "tend to 0"),
        (SDE(lambda t, x: 0.49 * x - x * x, lambda t, x: x, domain=HALF_LINE), "tend to 0"),
        (SDE(back, 1, domain=(-1, 1), boundary="absorb"), "paths end at"),
        (SDE(lambda t, x: x - x**3, lambda t, x: x / 2), "no single"),
        (SDE(lambda t, x: x - x**3, lambda t, x: [1, x[1] / 2], dim=2), r"no single.* x\[1\] = 0"),
        (SDE(lambda t, x: np.sin(t) - x, 1), "must not depend on time"),
        (SDE(back, 1, dim=3), "invariant_measure"),
        (SDE(back, levy=ls.IsotropicStable(1.5, 2), dim=2), "not independent"),
        (SDE(back, 1, events=ls.Event(when=lambda t, x: x > 1, then=back)), "have a rate"),
        (SDE(back, ls.per_path([1, 2])), "per_path"),
    ],
)
def test_refusals(sde, message):
    with pytest.raises(ValueError, match=message):
        ls.stationary_density(sde)


def test_bad_arguments():
    with pytest.raises(ValueError, match="tol must"):
        ls.stationary_density(SDE(back, 1), tol=0)
    law = ls.stationary_density(SDE(back, 1))
    with pytest.raises(ValueError, match="q must"):
        law.ppf(1.5)
    with pytest.raises(TypeError, match="fn must"):
        law.expect(2)


def test_duffing_with_noise_on_the_velocity_has_boltzmann_s_law():
    sde = SDE(lambda t, x: [x[1], x[0] - x[0] ** 3 - x[1] / 2], [0, 0.5**0.5], dim=2)
    law = ls.stationary_density(sde)

    def weight(q):
        return np.exp(q * q - q**4 / 2)

    q, p = np.meshgrid(np.linspace(-2, 2, 21), np.linspace(-2, 2, 21))
    truth = weight(q) / integrate.quad(weight, -9, 9)[0] * stats.norm.pdf(p, scale=0.5**0.5)
    assert law.pdf(np.stack([q, p], axis=-1)) == pytest.approx(truth, abs=1e-3 * truth.max())
    assert law.modes == pytest.approx(np.array([[-1, 0], [1, 0]]), abs=2e-3)
    assert law.plot().collections


def test_two_components_with_jumps_and_far_apart_scales():
    sde = SDE(lambda t, x: [-(x[0] ** 3), -x[1]], [0, 1e-9], ls.Stable(1), [1, 0], dim=2)
    law, x = ls.stationary_density(sde), np.linspace(-2, 2, 21)
    truth = stats.norm.pdf(1e-9 * x, scale=1e-9 / ROOT2) / (np.pi * (1 - x**2 + x**4))
    assert law.pdf(np.column_stack([x, 1e-9 * x])) == pytest.approx(truth, abs=1e-3 * truth.max())


@pytest.mark.parametrize("dim", [None, 1])
def test_an_event_may_give_a_constant_or_only_count(dim):
    events = [ls.Event(rate=2, then=0.0), ls.Event(rate=5)]
    assert ls.stationary_density(SDE(None, 1, dim=dim, events=events)).pdf(0) == pytest.approx(
        1, 1e-5
    )

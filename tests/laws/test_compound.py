import math

import numpy as np
import pytest
from scipy import stats

import levysde as ls


class Ramp(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x

    def _cdf(self, x):
        return x * x

    def _munp(self, n):
        return 2 / (n + 2)


JUMPS = [
    stats.norm(1, 2),
    stats.expon(scale=2),
    stats.beta(0.5, 0.5),
    stats.t(9, 1),
    stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]))(),
    Ramp(a=0, b=1)(),
    stats.geom(0.2),
    stats.yulesimon(9.5),
    stats.rv_discrete(values=([-0.5, 2], [0.7, 0.3]))(),
]


@pytest.mark.parametrize("count", [0.3, 20, 1e3, 1e9])
@pytest.mark.parametrize("jumps", JUMPS, ids=lambda jumps: jumps.dist.name)
def test_k_jumps_are_k_independent_draws(jumps, count):
    law = ls.CompoundPoisson(count, jumps)
    mean, variance = count * jumps.mean(), count * (jumps.var() + jumps.mean() ** 2)
    assert (law.mean(), law.variance()) == pytest.approx((mean, variance), rel=1e-8)
    x = law.sample(4000, seed=1) - mean
    for values, expected in ((x, 0), (x * x, variance)):
        assert abs(values.mean() - expected) < 4 * values.std() / math.sqrt(x.size)


@pytest.mark.parametrize("count", [50, 1e8])
def test_cauchy_jumps_add_up_to_a_cauchy_mixture(count):
    counts = np.random.default_rng(1).poisson(count, 5000)
    truth = counts * stats.cauchy.rvs(size=5000, random_state=2)
    draws = ls.CompoundPoisson(count, stats.cauchy()).sample(5000, seed=1)
    assert stats.ks_2samp(draws, truth).pvalue > 1e-3
    assert stats.ks_2samp(draws * 1.3, truth).pvalue < 1e-3


@pytest.mark.parametrize("mean", [0.01, 3, 9.99, 10, 40, 1e7])
def test_counts_are_poisson(mean):
    law, truth = ls.CompoundPoisson(mean, 1), stats.poisson(mean)
    levels = np.unique(truth.ppf([0.001, 0.1, 0.5, 0.9, 0.999]))
    expected = truth.cdf(levels)
    assert law.cdf(levels) == pytest.approx(expected, abs=1e-10)
    below = (law.sample(200_000, seed=1)[:, None] <= levels).mean(axis=0)
    assert np.all(np.abs(below - expected) < 4 * np.sqrt(expected * (1 - expected) / 200_000))


def test_distributions_with_atoms():
    k = np.arange(-6, 9)
    coin = stats.rv_discrete(values=([-1, 1], [0.4, 0.6]))
    for law in (ls.CompoundPoisson(5, coin), ls.CompoundPoisson(3, 1) - ls.CompoundPoisson(2, 1)):
        assert law.cdf(k) == pytest.approx(stats.skellam(3, 2).cdf(k), abs=1e-12)
        assert law.ppf(0.9) == stats.skellam(3, 2).ppf(0.9)
        with pytest.raises(ValueError, match="no density"):
            law.pdf(0)
    claims = ls.CompoundPoisson(2, stats.expon())
    assert claims.cdf([-1e-9, 0]) == pytest.approx([0, math.exp(-2)])
    assert (-claims).cdf([-1e-300, 0]) == pytest.approx([1 - math.exp(-2), 1])
    assert claims.ppf(0.1) == 0


@pytest.mark.parametrize(("jumps", "spread"), [(0.5, 0), (stats.norm(0.5, 0.3), 0.3)])
def test_jump_diffusions_are_poisson_mixtures_of_normals(jumps, spread):
    x, k = np.linspace(-2, 5, 15), np.arange(40)[:, None]
    parts = stats.norm(0.5 * k, np.sqrt(0.08 + spread**2 * k))
    law, weights = ls.Stable(2, scale=0.2) + ls.CompoundPoisson(2, jumps), stats.poisson.pmf(k, 2)
    assert law.cdf(x) == pytest.approx((weights * parts.cdf(x)).sum(axis=0), abs=1e-11)
    assert law.pdf(x) == pytest.approx((weights * parts.pdf(x)).sum(axis=0), abs=1e-10)


def test_heavy_jumps_have_few_moments():
    pareto, student = (ls.CompoundPoisson(2, jumps) for jumps in (stats.pareto(1.5), stats.t(3)))
    assert (pareto.moment_index, pareto.mean(), pareto.variance()) == pytest.approx(
        (1.5, 6, math.inf)
    )
    assert (student.moment_index, student.variance()) == pytest.approx((3, 6))
    assert math.isnan(student.cumulant(3))
    with pytest.raises(ValueError, match="infinite"):
        student.exponent(-1j)


def test_what_cannot_be_drawn_in_bounded_time_is_refused():
    with pytest.raises(ValueError, match=r"too nearly constant\. Use a smaller step"):
        ls.CompoundPoisson(1e6, stats.uniform(1, 1e-9)).sample(1)


@pytest.mark.parametrize(
    ("jumps", "error"),
    [
        ("1", TypeError),
        (stats.gamma, TypeError),
        (np.nan, ValueError),
        (stats.norm(0, -1), ValueError),
        (stats.norm([0, 1]), ValueError),
        ([], ValueError),
        ([[1.0, 2.0]], ValueError),
        ([1.0, np.nan], ValueError),
        (["1"], TypeError),
        (ls.Stable(1.5), TypeError),
    ],
)
def test_bad_jumps(jumps, error):
    with pytest.raises(error, match="jumps"):
        ls.CompoundPoisson(1, jumps)


@pytest.mark.parametrize(("sigma", "n"), [(1, 6), (3, 4), (7, 2)])
def test_moments_include_the_rarest_jumps(sigma, n):
    law = ls.CompoundPoisson(1, stats.lognorm(sigma))
    assert law.cumulant(n) == pytest.approx(math.exp((n * sigma) ** 2 / 2), rel=1e-9)


@pytest.mark.parametrize(
    "ask",
    [
        lambda: ls.CompoundPoisson(1, stats.lognorm(1)).cumulant(14),
        lambda: ls.CompoundPoisson(1, stats.geom(0.5)).cumulant(90),
        lambda: ls.CompoundPoisson(1, stats.binom(1000, 0.01)).exponent(-3j),
        lambda: ls.CompoundPoisson(1, stats.truncnorm(-40, 40)).exponent(-15j),
    ],
)
def test_what_comes_from_jumps_that_were_left_out_is_refused(ask):
    with pytest.raises(ValueError, match="jumps"):
        ask()


def test_exponential_moments_of_bounded_jumps():
    for jumps, mgf in (
        (stats.uniform(), math.expm1(30) / 30),
        (stats.binom(2, 0.5), (1 + math.exp(30)) ** 2 / 4),
    ):
        assert ls.CompoundPoisson(1, jumps).exponent(-30j) == pytest.approx(mgf - 1, rel=1e-12)


def test_float32_parameters_give_the_same_law():
    tenth = np.float32(0.1)
    for family, shapes in ((stats.t, [3]), (stats.uniform, [])):
        short = ls.CompoundPoisson(3, family(*np.float32(shapes), tenth, scale=tenth))
        assert short.mean() == pytest.approx(
            3 * family.mean(*shapes, float(tenth), float(tenth)), rel=1e-10
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_moved_histogram_of_data(dtype):
    counts, bins = np.histogram(np.random.default_rng(1).standard_t(2, 5000).astype(dtype), 500)
    law = ls.CompoundPoisson(1, stats.rv_histogram((counts, bins), density=False)(1, scale=3))
    mean = 1 + 3 * np.average(np.convolve(bins, [0.5, 0.5], "valid"), weights=counts)
    assert law.mean() == pytest.approx(mean, rel=1e-6 if dtype is np.float32 else 1e-10)
    x = law.sample(50_000, seed=1)
    assert abs(x.mean() - mean) < 4 * x.std() / math.sqrt(x.size)


def test_a_density_whose_formula_cancels_at_its_ends():
    assert ls.CompoundPoisson(1, stats.cosine()).variance() == pytest.approx(np.pi**2 / 3 - 2)


def test_an_inverted_law_counts_its_atom():
    # Jumps of density exp(-2|z|), and none by t = 1 with a chance of exp(-1).
    for law in (ls.CGMY(1, 2, 2, -1), ls.FromExponent(lambda u: 4 / (4 + u * u) - 1)):
        sides = 0.5 + np.array([-0.5, 0.5]) * math.exp(-1)
        assert law.cdf([-1e-300, 0]) == pytest.approx(sides, abs=1e-10)
        assert (-law).cdf([-1e-300, 0]) == pytest.approx(sides, abs=1e-10)
        with pytest.raises(ValueError, match="no density"):
            law.pdf(1)
    with pytest.raises(ValueError, match="too sharp"):  # a peak is no atom
        ls.CGMY(1, 2, 2, 1e-9).cdf(0, t=1e-14)


def test_uniform_jumps_sum_to_irwin_and_halls_law():
    def irwin_hall(x, n):
        terms = ((-1) ** k * math.comb(n, k) * (x - k) ** n for k in range(min(int(x), n) + 1))
        return sum(terms) / math.factorial(n)

    x = [0, 0.3, 1, 1.7, 2, 4.5]
    expected = [sum(stats.poisson.pmf(n, 3) * irwin_hall(at, n) for n in range(30)) for at in x]
    law = ls.CompoundPoisson(1.5, stats.uniform())
    assert law.cdf(x, t=2) == pytest.approx(expected, abs=1e-6)
    assert law.ppf([0.01, *expected[1:]], t=2) == pytest.approx(x, abs=1e-4)
    assert (-law).cdf([-1e-300, 0], t=2) == pytest.approx([1 - math.exp(-3), 1], abs=1e-6)
    assert law.cdf(x, t=2.0001) != pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rate", [1e-6, 0.1, 3, 100, 1e4])
@pytest.mark.parametrize("scale", [1e-9, 1])
def test_the_lattice_agrees_with_the_inverted_exponent(rate, scale):
    law = ls.CompoundPoisson(rate, stats.laplace(scale=scale))
    side = ls.CompoundPoisson(rate / 2, stats.expon())
    x = np.linspace(-4, 4, 10) * math.sqrt(1 + 2 * rate)
    assert law.cdf(scale * x) == pytest.approx((side - side).cdf(x), abs=1e-6)
    if rate >= 100:
        assert scale * law.pdf(scale * x) == pytest.approx((side - side).pdf(x), rel=1e-3)


def test_what_the_lattice_cannot_give_is_refused():
    with pytest.raises(ValueError, match="too heavy-tailed"):
        ls.CompoundPoisson(3, stats.cauchy()).cdf(1)
    with pytest.raises(ValueError, match="atom"):
        ls.CompoundPoisson(3, stats.uniform()).pdf(1)
    with pytest.raises(ValueError, match="1e-5"):
        ls.CompoundPoisson(3, stats.uniform()).ppf(1 - 1e-9)

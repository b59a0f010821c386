import _thread
import contextlib
import itertools
import math
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import integrate, stats

import levysde as ls
from levysde.distances import kolmogorov, wasserstein

RANDOM = np.random.default_rng(1)
NORMAL = RANDOM.standard_normal(3000)
CAUCHY = RANDOM.standard_cauchy(700)


def best_permutation(a, b, k):
    cost = np.linalg.norm(a[:, None] - b[None], axis=2) ** k
    orders = np.array(list(itertools.permutations(range(len(a)))))
    return cost[np.arange(len(a)), orders].mean(axis=1).min()


@pytest.mark.parametrize("a", [NORMAL, np.round(NORMAL), NORMAL[:1]])
def test_two_samples_agree_with_scipy(a):
    assert kolmogorov(a, CAUCHY) == pytest.approx(stats.ks_2samp(a, CAUCHY).statistic, rel=1e-12)
    assert wasserstein(a, CAUCHY) == pytest.approx(stats.wasserstein_distance(a, CAUCHY), rel=1e-12)


@pytest.mark.parametrize("law", [stats.norm(), stats.cauchy(0.1), stats.expon()])
def test_kolmogorov_to_a_law_is_exact_from_few_calls(law):
    asked = []
    counting = SimpleNamespace(cdf=lambda x: asked.extend(x) or law.cdf(x))
    expected = stats.ks_1samp(NORMAL, law.cdf).statistic
    assert kolmogorov(NORMAL, counting) == pytest.approx(expected, rel=1e-12)
    assert len(asked) < len(NORMAL) / 2
    assert kolmogorov(law, NORMAL) == kolmogorov(NORMAL, law)


def test_a_law_may_have_atoms():
    assert kolmogorov([0, 1, 1, 1], stats.bernoulli(0.75)) == pytest.approx(0, abs=1e-15)
    assert kolmogorov([0, 1], stats.bernoulli(0.75)) == pytest.approx(0.25)
    assert wasserstein([0, 1], stats.bernoulli(0.75)) == pytest.approx(0.25)


def test_kolmogorov_of_vectors_takes_the_worst_component():
    a = NORMAL.reshape(-1, 2)
    moved = a + np.array([0, 1])
    assert kolmogorov(a, moved) == kolmogorov(a[:, 1], moved[:, 1]) > 0.3


@pytest.mark.parametrize(
    ("law", "mean_deviation"),
    [
        (stats.norm(scale=1e-9), 1e-9 * math.sqrt(2 / math.pi)),
        (stats.uniform(-1, 2), 0.5),
        (stats.pareto(1.2), 6.0),
        (ls.Stable(1.5), 2 / math.pi * math.gamma(1 / 3)),
        (stats.cauchy(), math.inf),
        (ls.Stable(0.7), math.inf),
    ],
)
def test_wasserstein_from_a_point_to_a_law_is_its_mean_deviation(law, mean_deviation):
    assert wasserstein([0.0], law) == pytest.approx(mean_deviation, rel=5e-4)


def test_wasserstein_to_a_law_is_the_area_between_the_cdfs():
    sample = np.sort(NORMAL[:5])
    area, _ = integrate.quad(
        lambda x: abs(np.mean(sample <= x) - stats.norm.cdf(x)), -9, 9, points=sample, limit=200
    )
    assert wasserstein(sample, stats.norm()) == pytest.approx(area, abs=1e-4)
    assert wasserstein(np.zeros(500), stats.uniform(), k=0.5) == pytest.approx(2 / 3, rel=1e-3)


def test_sorting_is_not_the_best_matching_for_a_concave_cost():
    assert wasserstein([0, 1], [1, 2], k=0.5) == pytest.approx(math.sqrt(0.5))


@pytest.mark.parametrize(("dim", "k"), [(1, 0.3), (2, 1), (3, 0.5)])
def test_the_matching_is_the_best_of_all_permutations(dim, k):
    a, b = CAUCHY[: 12 * dim].reshape(2, 6, dim)
    assert wasserstein(a, b, k) == pytest.approx(best_permutation(a, b, k), rel=1e-12)


@pytest.mark.parametrize("sizes", [(6, 4), (67, 71)])
@pytest.mark.parametrize("outlier", [0, 1e6])
def test_unequal_sizes_on_a_line_give_the_scalar_distance(sizes, outlier):
    a, b = np.append(CAUCHY[1 : sizes[0]], outlier), NORMAL[: sizes[1]]
    along = np.array([0.6, 0.8])
    assert wasserstein(np.outer(a, along), np.outer(b, along)) == pytest.approx(
        stats.wasserstein_distance(a, b), rel=1e-9
    )


def test_huge_values_do_not_overflow():
    assert wasserstein([[3e200, 4e200]], [[0, 0]]) == pytest.approx(5e200)


@pytest.mark.parametrize(
    ("arguments", "error", "text"),
    [
        (([0], [1], 0), ValueError, r"k must be in \(0, 1\], got 0"),
        (([0], [1], 2), ValueError, "k must be in"),
        (([], [1]), ValueError, "a must be a sample"),
        (([0], [np.nan]), ValueError, "b must be finite"),
        (([[0, 1]], [1]), ValueError, "a has 2 components and b has 1"),
        ((stats.norm(), stats.norm()), TypeError, "must be a sample"),
        (([0], stats.norm.cdf), TypeError, "SimpleNamespace"),
        (([0], SimpleNamespace(cdf=lambda x: x * 0 + 2)), ValueError, "must give probabilities"),
        (([0], SimpleNamespace(cdf=lambda x: x * 0 + 0.5)), ValueError, "does not tend to 0"),
        ((np.zeros(2001), np.zeros(2001), 0.5), ValueError, "at most 2,000"),
    ],
)
def test_bad_arguments(arguments, error, text):
    with pytest.raises(error, match=text):
        wasserstein(*arguments)


@pytest.mark.parametrize(
    ("solver", "sizes"), [("linear_sum_assignment", (9, 9)), ("linprog", (53, 59))]
)
def test_ctrl_c_does_not_wait_for_the_solver(solver, sizes, monkeypatch):
    released, ended = threading.Event(), []

    def deaf_solver(*_, **__):
        with contextlib.suppress(KeyboardInterrupt):  # as compiled code does not notice it
            _thread.interrupt_main()
            released.wait(60)
        ended.append(True)

    monkeypatch.setattr(f"scipy.optimize.{solver}", deaf_solver)
    with pytest.raises(KeyboardInterrupt):
        wasserstein(*map(np.arange, sizes), k=0.9)
    assert not ended
    released.set()

import numpy as np
import pytest

from levysde.estimates.tails import KEPT, Tails, tail_index_below

N = 100_000


@pytest.mark.parametrize("index", [0.5, 1.0, 1.5])
@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (-1e-9, 0), (1, 1e6)])
def test_a_power_tail_is_measured_on_either_side_at_any_scale(index, scale, shift):
    values = shift + scale * np.random.default_rng(1).pareto(index, N)
    shape = 1 / index
    stderr = (1 + shape) / np.sqrt(3 * np.sqrt(N))
    assert 1 / tail_index_below(values, 2) == pytest.approx(shape, abs=4 * stderr)


def test_the_order_matters():
    values = np.random.default_rng(2).standard_t(1.5, N)
    assert tail_index_below(values, 2) is not None
    assert tail_index_below(values, 1) is None


@pytest.mark.parametrize(
    "make",
    [
        lambda z: z,
        np.exp,
        lambda z: z**2,
        lambda z: 1.0 * (z > 3),
        lambda z: np.maximum(z - 3, 0),
        lambda z: z + 100 * z[::-1] * (np.arange(N) % 200 == 0),
        lambda z: np.where(z > 0, np.nan, z),
        lambda z: z[:3],
        lambda z: z[:0],
        np.zeros_like,
    ],
)
def test_light_tails_pass(make):
    assert tail_index_below(make(np.random.default_rng(3).normal(size=N)), 2) is None


def test_no_split_shows():
    values = np.random.default_rng(4).standard_cauchy((2, N))
    parts = Tails.of(values[:, 700:]).merged(Tails.of(values[:, :700]))
    assert parts.index_below(2) == Tails.of(values).index_below(2) < 1.2


def test_the_ends_of_a_long_sample_are_those_of_a_sort():
    z = np.random.default_rng(1).standard_normal(40_001)
    samples = np.array(
        [
            z,
            np.sort(z),
            z > 2.5,
            np.maximum(z, 0),
            np.where(z > -2, np.nan, z),
            1 / z.round(1).clip(0.1),
        ]
    )
    samples[-1, ::7] = np.inf
    both = np.where(np.isfinite(samples), [samples, -samples], -np.inf)
    assert (np.sort(Tails.of(samples).extremes) == np.sort(both)[..., -KEPT - 1 :]).all()

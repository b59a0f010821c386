"""Inputs reach the rows that they belong to."""

import numpy as np
import pytest
from scipy import stats

import levysde as ls

pd = pytest.importorskip("pandas")

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame({"id": [7, 3] * 6, "y": RNG.normal(size=12), "e": RNG.uniform(0.1, 1, 12)})
SPACE = ls.StateSpace(ls.SDE(diffusion=1), lambda t, x, e: stats.norm(x, e), stats.norm())


def llf(data, e):
    return SPACE.filter(data, 1, inputs={"e": e}).llf


@pytest.mark.parametrize("e", [TABLE.e, TABLE.e.to_numpy(), TABLE.groupby("id").e])
def test_the_records_of_one_table_may_be_interleaved(e):
    alone = sum(llf(part.y.to_numpy(), part.e.to_numpy()) for _, part in TABLE.groupby("id"))
    assert SPACE.filter(TABLE.groupby("id").y, t=np.arange(6), inputs={"e": e}).llf == (
        pytest.approx(alone)
    )


def test_a_series_is_matched_by_its_labels():
    assert llf(TABLE.y, TABLE.e[::-1]) == pytest.approx(llf(TABLE.y, TABLE.e.to_numpy()))


def test_new_cases_at_the_start_ask_for_an_earlier_one():
    space = ls.StateSpace(ls.SDE(3.0), lambda t, x, previous: stats.poisson(x - previous), 0.0)
    with pytest.raises(ValueError, match="earlier t0"):
        space.filter([2, 4], 1, n_particles=10)


@pytest.mark.skipif(not hasattr(stats, "Normal"), reason="needs SciPy 1.15")
def test_the_newer_normal_law_takes_the_kalman_filter():
    space = ls.StateSpace(SPACE.sde, lambda t, x: stats.Normal(mu=x, sigma=0.3), stats.norm())
    found = space.filter(TABLE.y, 1)
    assert (found.method, found.llf) == ("kalman", pytest.approx(llf(TABLE.y, 0.3)))

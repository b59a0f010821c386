"""Numbers and seeds in the forms that other libraries hand them over."""

import array

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import levysde as ls

SDE = ls.SDE(lambda t, x: 1 - x, 1.0)
TIMES = np.arange(1, 11) / 10

SHORT_FLOATS = {
    "float32": np.float32,
    "float16": np.float16,
    "big-endian": lambda t: t.astype(">f4"),
    "a list of big-endian": lambda t: [np.asarray(time, ">f4") for time in t],
    "pandas array": lambda t: pd.array(t, dtype="Float32"),
    "pandas Series": lambda t: pd.Series(t, dtype="Float32"),
    "pandas Index": lambda t: pd.Index(t, dtype="Float32"),
    "xarray": lambda t: xr.DataArray(t.astype(">f4")),
    "array": lambda t: array.array("f", t),
    "long double": np.longdouble,
}


@pytest.mark.parametrize("form", SHORT_FLOATS)
def test_times_that_were_rounded_find_their_steps(form):
    sol = ls.simulate(SDE, 0.0, (0, 1), 0.1, save_at=SHORT_FLOATS[form](TIMES), seed=1)
    assert_array_equal(sol.x, ls.simulate(SDE, 0.0, (0, 1), 0.1, seed=1).x[:, 1:])


def test_a_time_between_steps_is_not_taken_for_a_rounded_one():
    sol = ls.simulate(SDE, 0.0, (0, 1), 0.1, save_at=(TIMES - 1e-4).astype(">f4"), seed=1)
    assert_array_equal(sol.x, ls.simulate(SDE, 0.0, (0, 1), 0.1, seed=1).x[:, :-1])


def test_any_number_may_be_an_array_without_axes():
    def run(number):
        law = ls.CompoundPoisson(number(3.0), number(0.5)) + ls.Stable(number(1.5))
        return ls.simulate(
            ls.SDE(lambda t, x: -x, number(0.3), law),
            number(1.0),
            (number(0), number(1.0)),
            number(0.1),
            n_paths=number(5),
            seed=number(7),
            save_noise=number(True),
        ).x

    assert_array_equal(run(xr.DataArray), run(lambda value: value))
    for wrong in xr.DataArray(np.timedelta64(1, "ns")), xr.DataArray("0.1"), np.ma.masked:
        with pytest.raises(TypeError, match="dt must be a real number"):
            ls.simulate(SDE, 0.0, (0, 1), wrong)


SEEDS = [
    3,
    2**62 + 1,
    2**200,
    None,
    np.random.SeedSequence(5).spawn(2)[1],
    np.random.SeedSequence([1, 2**40], spawn_key=(np.int64(3), 4), pool_size=8),
]


@pytest.mark.parametrize("seed", SEEDS, ids=range(len(SEEDS)))
def test_a_stored_seed_repeats_the_run(seed, tmp_path):
    sol = ls.simulate(SDE, 0.0, (0, 1), 0.1, seed=seed)
    sol.to_xarray().to_netcdf(tmp_path / "run.nc", engine="scipy")
    stored = xr.load_dataset(tmp_path / "run.nc", engine="scipy")
    dt = stored.time[1] - stored.time[0]
    assert_array_equal(ls.simulate(SDE, 0.0, stored.t_span, dt, seed=stored.seed).x, sol.x)


@pytest.mark.parametrize("text", ["", "abc", "1.5", "SeedSequence([,], spawn_key=(), pool_size=4)"])
def test_other_text_is_no_seed(text):
    with pytest.raises(TypeError, match="seed must be"):
        ls.simulate(SDE, 0.0, (0, 1), 0.1, seed=text)

"""Data as people have it."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import levysde as ls

START = {"k": 1, "sigma": 1}
DATES = pd.date_range("2001-01-01", periods=6)
SHORT = [0.1, 0.3, 0.2, 0.5, 0.4, 0.1]


def same(a, b):
    return a.nobs == b.nobs and a.params == pytest.approx(b.params, rel=1e-4)


def test_containers_and_times(x, ou):
    xarray = pytest.importorskip("xarray")
    plain, t = ls.fit(ou, x, 0.05, start=START), 7 + 0.05 * np.arange(x.size)
    series = pd.Series(x, pd.bdate_range("2001", periods=x.size))
    labelled = xarray.DataArray(x, {"time": t})
    for data in (
        list(x),
        list(map(Decimal, x)),
        [x],
        x[:, None],
        series,
        series.to_frame(),
        labelled,
    ):
        assert same(ls.fit(ou, data, 0.05, start=START), plain)
    assert same(ls.fit(ou, labelled.to_dataset(name="x"), t=labelled.time, start=START), plain)


def test_a_gap_parts_a_record(x, ou):
    parts = ls.fit(ou, [x[:400], x[402:]], 0.05, start=START)
    assert parts.nobs == 997
    gap = np.isin(np.arange(x.size), [400, 401])
    for data in (
        np.where(gap, np.nan, x),
        np.ma.masked_array(x, gap),
        pd.Series(x, dtype="Float64").mask(gap),
        [None if missing else value for missing, value in zip(gap, x, strict=True)],
    ):
        assert same(ls.fit(ou, data, 0.05, start=START), parts)
    t = 0.05 * np.arange(x.size)
    assert same(ls.fit(ou, [x[:400], x[402:]], t=[t[:400], t[402:]], start=START), parts)


def test_dates_that_skip_are_noted(x, ou):
    def notes(dates):
        return ls.fit(ou, pd.Series(x, dates), 0.05, start=START).notes

    days = pd.bdate_range("2001", periods=x.size + 20)
    assert not notes(days[: x.size])
    (note,) = notes(days.delete(slice(300, 320)))
    assert "The dates skip: row 300" in note


def test_several_records_in_any_container(x, ou):
    pieces, t = x[:999].reshape(3, 333), 0.05 * np.arange(333)
    plain = ls.fit(ou, list(pieces), 0.05, start=START)
    long = pd.DataFrame({"id": np.repeat(list("abc"), 333), "time": np.tile(t, 3), "x": x[:999]})
    indexed = long.set_index(["id", "time"])
    for data, times in [
        (pieces[..., None], {"dt": 0.05}),
        (dict(zip("abc", pieces, strict=True)), {"t": t}),
        (long.groupby("id"), {"t": "time"}),
        (long.groupby("id").x, {"t": long.time}),
        (indexed, {"dt": 0.05}),
        (indexed.x.swaplevel().sort_index(), {}),
        (indexed.x.to_xarray(), {}),
    ]:
        assert same(ls.fit(ou, data, start=START, **times), plain)
    found = ls.fit(ou, indexed.x, start=START)
    assert found.residuals.index.equals(indexed.index.delete([0, 333, 666]))
    np.testing.assert_allclose(found.residuals, plain.residuals, atol=1e-4)
    assert "3 records" in found.summary()


def test_dates_count_in_a_unit(x, ou):
    kept = np.random.default_rng(1).random(x.size) > 0.1
    plain = ls.fit(ou, x[kept], t=0.05 * np.flatnonzero(kept), start=START)
    series = pd.Series(x, pd.date_range("2001-03-01", periods=x.size))[kept]
    for data, t in [
        (series, None),
        (series.to_numpy(), series.index.tz_localize("UTC").tz_convert("Europe/Oslo")),
        (series.set_axis(series.index.date), None),
        (series.set_axis(series.index.strftime("%Y-%m-%d")), None),
        (series.to_period("D"), None),
        (series.rename_axis("when").reset_index(), None),
    ]:
        assert same(ls.fit(ou, data, t=t, start=START, time_unit="20D"), plain)


def test_a_polars_column_of_dates_is_no_component(x, ou):
    polars = pytest.importorskip("polars")
    days = np.datetime64("2001-01-01") + np.arange(x.size)
    frame, plain = polars.DataFrame({"on": days, "x": x}), ls.fit(ou, x, 0.05, start=START)
    assert same(ls.fit(ou, frame, 0.05, start=START), plain)
    assert same(ls.fit(ou, frame, start=START, time_unit="20D"), plain)
    grouped = frame.with_columns(id=1).group_by("id", maintain_order=True)
    assert same(ls.fit(ou, grouped, 0.05, start=START), plain)
    with pytest.raises(ValueError, match=r"must have shape \(n, 2\)"):
        ls.fit(lambda s: ls.SDE(0, s, dim=2), frame, 0.05, start={"s": 1})


def test_columns_go_by_name(x):
    frame = pd.DataFrame({"a": x, "b": 3 * x[::-1]})
    first, second = frame[:500], frame[500:]

    def fit(*records):
        return ls.fit(lambda a, b: ls.SDE(0, [a, b], dim=2), records, 1, start={"a": 1, "b": 1})

    assert same(found := fit(first, second[["b", "a"]]), fit(first, second))
    assert list(found.residuals.columns) == ["a", "b"]
    with pytest.raises(ValueError, match="the same columns"):
        fit(first, second.set_axis(["b", "c"], axis=1))


def test_gaps_are_counted_and_row_numbers_that_skip_are_warned_of(x, ou):
    series = pd.Series(x).mask(np.isin(np.arange(x.size), [5, 6, 300]))
    assert "2 gaps: 3 of 1,001 rows" in ls.fit(ou, series, 0.05, start=START).summary()
    with pytest.warns(ls.EstimateWarning, match="not evenly spaced: row 5 is at 7"):
        ls.fit(ou, series.dropna(), 0.05, start=START)


@pytest.mark.parametrize(
    ("texts", "advice"),
    [
        (["998.20", "n/a", "1,228.10"], 'thousands=","'),
        (["0,5", "1", "2,25"], 'decimal=","'),
        (["998,2", "1.228,10"], 'decimal=",", thousands="."'),
        (["1,228", "3,500"], 'thousands=",".*decimal=","'),
        (["5%", "6%"], "Remove the marks"),
    ],
)
def test_advice_on_text_loses_nothing(ou, texts, advice):
    with pytest.raises(TypeError, match=advice) as caught:
        ls.fit(ou, pd.Series(texts), 1, start=START)
    assert "coerce" not in str(caught.value)


def test_integers_in_other_units(x, ou):
    plain = ls.fit(ou, x, 0.05, start=START)
    counts = (x * 1e9).astype(np.int64)
    found = ls.fit(ou, counts, t=5000 * np.arange(x.size), start={"k": 1e-4, "sigma": 1e7})
    assert found.params["k"] == pytest.approx(plain.params["k"] / 1e5, rel=1e-4)
    assert found.bse["sigma"] == pytest.approx(plain.bse["sigma"] * 1e9 / 1e5**0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"dt": None, "t": [0, 1, 2, 1.5, 1, 5]}, ValueError, "row 3 of data is at 1.5, after 2"),
        ({"dt": None, "t": [0, 1, 1, 2, 3, 4]}, ValueError, "row 2 .* one row for each time"),
        ({"dt": None, "t": [0, 1, np.nan, 2, 3, 4]}, ValueError, "nan in row 2"),
        ({"dt": None, "t": [0, 1]}, ValueError, "each of the 6 rows"),
        ({"dt": None, "t": DATES}, TypeError, "dates"),
        ({"dt": None, "t": DATES.tz_localize("UTC")}, TypeError, "dates"),
        ({"dt": None, "data": pd.Series(SHORT, DATES)}, TypeError, "either dt"),
        ({"t": range(6)}, TypeError, "either dt"),
        ({"dt": pd.Timedelta(days=1)}, TypeError, "dt must be a number"),
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"data": pd.Series(SHORT, DATES[::-1])}, ValueError, "index .* row 1 of data"),
        ({"data": pd.Series(SHORT, pd.Index([0, 1, 1, 2, 3, 4], name="t"))}, ValueError, "row 2"),
        ({"data": [SHORT, [3] * 20]}, ValueError, r"data\[1\] is constant.* row 0"),
        ({"data": pd.Series([1, 2, np.inf, 3, 4, 5], DATES)}, ValueError, r"row 2 \(2001-01-03"),
        ({"data": [SHORT, [1, -np.inf]]}, ValueError, r"row 1 of data\[1\] is -inf"),
        ({"data": pd.Series(["1.5", "2", ".", "3"])}, TypeError, r"row 2 of data is '\.'"),
        ({"data": [1.5, 2, "n/a", 3]}, TypeError, "row 2 of data is 'n/a'"),
        ({"data": "rates.csv"}, TypeError, "array of numbers"),
        ({"data": [np.nan, 2, 2, 2, 2, 2]}, ValueError, "constant.* row 1"),
        ({"data": [1, np.nan, 2, np.nan, 3]}, ValueError, "0 pairs"),
        ({"data": []}, ValueError, "0 pairs"),
        ({"data": np.ones((3, 9))}, ValueError, "records as a list"),
        ({"model": lambda k, sigma: ls.SDE(0, k, domain=(0, 0.45))}, ValueError, "0.5 in row 3"),
        ({"model": ls.SDE(0, 1)}, TypeError, "model must be a function"),
        ({"model": lambda k, sigma: k}, TypeError, "must return an SDE"),
        ({"start": {"k": 1, "sgima": 1}}, TypeError, "sgima"),
        ({"start": {"k": 1, "sigma": np.nan}}, ValueError, r"start\['sigma'\]"),
        ({"bounds": {"sgima": (0, 1)}}, ValueError, "Did you mean 'sigma'"),
        ({"bounds": {"k": (2, None)}}, ValueError, "must lie in"),
        ({"bounds": {"k": (1, 1)}}, ValueError, "low < high"),
        ({"data": pd.Series(SHORT, DATES.date[::-1])}, ValueError, "earliest to the latest"),
        ({"data": pd.Series(SHORT, [0, 0.5, 1, 2, 2.5, 3])}, ValueError, "not evenly .* row 3"),
        ({"time_unit": "a while"}, ValueError, "time_unit must be a duration"),
        ({"separate": ["kk"]}, ValueError, "A name in separate"),
        ({"model": lambda k, sigma: ls.SDE(0, k, dtype=complex)}, ValueError, "complex state"),
        ({"method": "mle"}, ValueError, "method must be one of"),
    ],
)
def test_bad_arguments(ou, arguments, error, message):
    with pytest.raises(error, match=message):
        ls.fit(**{"model": ou, "data": SHORT, "dt": 1, "start": START, **arguments})


def test_a_component_that_is_never_seen():
    data = np.column_stack([SHORT, np.full(6, np.nan)])
    with pytest.raises(ValueError, match="Component 1 of data is NaN in every row"):
        ls.fit(lambda s: ls.SDE(0, s, dim=2), data, 1, start={"s": 1})

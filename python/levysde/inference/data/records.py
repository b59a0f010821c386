"""Records of values and their times, from whatever holds them."""

import datetime
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray, positive, show
from levysde.errors import EstimateWarning, warn
from levysde.inference.data.containers import Columns, Part, dates_in, is_list, parts_of, table_of
from levysde.inference.data.numbers import floats, row_name

ANY_WIDTH = 0  # for `dim`, where the data say how many columns there are
_EITHER = (
    "Give either dt, the spacing of the data, or t, their times. For daily market data in years, "
    'pass dt=1/252. To count the dates of an index in years, pass time_unit="365.25D".'
)


class Calendar(NamedTuple):
    """Dates count in `unit`, in seconds, from `origin`."""

    unit: float | None = None
    origin: Any = None

    def length(self, name: str, value: Any) -> float:
        """Return a number, or a duration, as a length of the model's time."""
        timed = isinstance(value, datetime.timedelta | np.timedelta64)
        if timed and not self.unit:
            raise TypeError(
                f"{name} must be a number, in the model's unit of time, got {show(value)}. Or give "
                "that unit to fit as time_unit."
            )
        if self.unit and (timed or isinstance(value, str)):
            return _seconds(name, value) / self.unit
        return positive(name, value)


class TimeSeries(NamedTuple):
    """Values of shape (n, d), with NaN for a gap, and their times."""

    name: str
    t: FloatArray
    x: FloatArray
    labels: Any  # of the rows, or None
    evenly_spaced: bool = False  # by the word of dt
    key: Any = None  # among several records
    columns: list[Any] | None = None
    source: Any = None  # the pandas object that held it, if one did
    clock: Calendar = Calendar()
    rows: Any = None  # its places in the table that held all the records, if one did

    def row(self, k: int) -> str:
        """Name a row for a message."""
        return row_name(self.name, k, self.labels)


def read_records(
    data: Any, dt: Any, t: Any, dim: int | None, time_unit: Any = None, like: Any = None
) -> list[TimeSeries]:
    """Return the records in `data`, of `dim` columns.

    `like` is a record read earlier, whose clock and order of columns they take.
    """
    if dt is not None and t is not None:
        raise TypeError(_EITHER)
    width = None if dim == ANY_WIDTH else dim or 1
    several = parts_of(data, width)
    if several == []:
        raise ValueError("data must hold at least one record, got none.")
    parts = several or [Part(None, data)]
    names = [f"data[{show(part.key)}]" if several else "data" for part in parts]
    column = t if isinstance(t, str) else None
    tables = [table_of(n, part.data, width, column) for n, part in zip(names, parts, strict=True)]
    clock = (
        like.clock
        if like
        else Calendar(None if time_unit is None else _seconds("time_unit", time_unit))
    )
    times = _given_times(parts, t) if t is not None and not column else [None] * len(parts)
    if dt is None and (t is None or column):
        times = [_own_times(table, clock) for table in tables]
    dates = [None if given is None else dates_in(given) for given in times]
    firsts = [one[0] for one in dates if one is not None and one.size and one.dtype.kind == "M"]
    if clock.origin is None and firsts:
        clock = clock._replace(origin=min(firsts))

    records: list[TimeSeries] = []
    for name, part, table, given, dated in zip(names, parts, tables, times, dates, strict=True):
        x, columns = _values(name, table, width, like)
        t = _spaced(name, table, len(x), dt, clock) if given is None else given
        t = t if given is None else _times(t, dated, name, len(x), table.labels, clock)
        source = part.data if hasattr(part.data, "iloc") else None
        origin = part.key, columns, source, clock, part.rows
        records.append(TimeSeries(name, t, x, table.labels, given is None, *origin))
        like, width = like or records[0], x.shape[1]
    return records


def _seconds(name: str, unit: Any) -> float:
    wanted = f'{name} must be a duration, such as "365.25D" or "1h", got {show(unit)}.'
    if isinstance(unit, str):
        import pandas  # type: ignore[import-untyped, unused-ignore]

        try:
            unit = pandas.Timedelta("1" * unit[:1].isalpha() + unit)
        except ValueError:
            raise ValueError(wanted) from None
    if not isinstance(unit, datetime.timedelta | np.timedelta64):
        raise TypeError(wanted)
    return positive(name, float(np.timedelta64(unit) / np.timedelta64(1, "s")))


def _given_times(parts: list[Part], t: Any) -> list[Any]:
    """Times for each record, or for each row of the table that held them all, or for all alike."""
    if isinstance(t, Mapping):
        if missing := [part.key for part in parts if part.key not in t]:
            raise ValueError(f"t must hold times for each record, but lacks {show(missing[0])}.")
        return [t[part.key] for part in parts]
    if parts[0].key is not None and (is_list(t, 1) or getattr(t, "ndim", 1) == 2):
        if len(t) != len(parts):
            raise ValueError(
                f"t must hold times for each of the {len(parts)} records, got {len(t)}."
            )
        return list(t)
    if parts[0].rows is not None and np.size(t) == sum(len(part.rows) for part in parts):
        dates = dates_in(t)
        return [(np.asarray(t) if dates is None else dates)[part.rows] for part in parts]
    return [t] * len(parts)


def _own_times(table: Columns, clock: Calendar) -> Any:
    dated = table.labels is not None and dates_in(table.labels) is not None
    if clock.unit and not (dated or table.timed):
        raise TypeError(
            "time_unit needs dates, but the data have none that are unambiguous. Convert text with "
            "pandas.to_datetime(..., format=...), and pass them as the index or as t."
        )
    if not (clock.unit if dated else table.timed):
        raise TypeError(_EITHER)
    return table.labels


def _values(name: str, table: Columns, width: int | None, like: Any) -> tuple[FloatArray, Any]:
    values, columns = table.values, table.columns
    if like and like.columns and columns and columns != like.columns:
        if sorted(map(str, columns)) == sorted(map(str, like.columns)):
            values, columns = values[like.columns], like.columns
        elif any(a != b and a in like.columns for a, b in zip(columns, like.columns, strict=False)):
            raise ValueError(
                f"{name} has the columns {columns}, but {like.name} has {like.columns}. Give every "
                "record the same columns."
            )
    x = floats(name, values, table.labels)
    if x.ndim not in (1, 2) or width not in (None, x.shape[1] if x.ndim == 2 else 1):
        wanted = f"(n, {width or 'd'}), a column per component" if width != 1 else "(n,)"
        found = f"{x.shape}" + f" with the columns {show(columns)}" * bool(columns)
        raise ValueError(
            f"{name} must have shape {wanted}, got {found}. Pass several records as a list, such "
            "as list(data) if each row is one, or as a groupby."
        )
    x = x if x.ndim == 2 else x[:, None]
    if (infinite := np.isinf(x).any(axis=1)).any():
        k = int(np.argmax(infinite))
        raise ValueError(
            f"{row_name(name, k, table.labels)} is {show(x[k].squeeze())}. Values must be finite; "
            "NaN marks a gap."
        )
    return x, columns


def _spaced(name: str, table: Columns, rows: int, dt: Any, clock: Calendar) -> FloatArray:
    """Return the times that `dt` gives, unless the labels show that they are wrong."""
    t = clock.length("dt", dt) * np.arange(rows, dtype=np.float64)
    if table.labels is None or rows < 3:
        return t
    dates, labels = dates_in(table.labels), np.asarray(table.labels)
    numeric = dates is None and labels.dtype.kind in "iuf"
    if dates is not None or (numeric and table.timed):  # other numbers may be a core's ages
        _require_order(
            f"The times in the index of {name}", labels if numeric else dates, name, None
        )
    steps = np.diff(labels.astype(np.float64)) if numeric else np.ones(1)
    if ((steps > 0).all() or (steps < 0).all()) and (
        uneven := np.abs(steps / np.median(steps) - 1) > 0.25
    ).any():
        k = int(np.argmax(uneven)) + 1
        message = (
            f"The index of {name} is not evenly spaced: row {k} is at {labels[k]}, after "
            f"{labels[k - 1]}, but dt counts that as one step. If rows are missing, pass their "
            "times as t in place of dt. If the index is no time, pass the values alone."
        )
        if table.timed or labels.dtype.kind == "f" or table.labels.name is not None:
            raise ValueError(message)
        warn(message, EstimateWarning)  # they may be row numbers, less those of holidays
    return t


def _times(
    given: Any, dates: Any, record: str, rows: int, labels: Any, clock: Calendar
) -> FloatArray:
    if dates is None:
        t = floats("t", given)
    elif clock.unit is None:
        raise TypeError(
            't holds dates or durations, which need a unit. Pass time_unit="365.25D" for years.'
        )
    else:
        elapsed = dates - clock.origin if dates.dtype.kind == "M" else dates
        t = elapsed / np.timedelta64(1, "s") / clock.unit
    if t.shape != (rows,):
        raise ValueError(
            f"t must hold a time for each of the {rows:,} rows of {record}, got shape {t.shape}."
        )
    if not (finite := np.isfinite(t)).all():
        k = int(np.argmin(finite))
        raise ValueError(f"t must be finite, got {t[k]} in {row_name(record, k, labels)}.")
    _require_order("t", t if dates is None else dates, record, labels)
    return t


def _require_order(name: str, t: Any, record: str, labels: Any) -> None:
    if not (rising := np.asarray(t[1:] > t[:-1])).all():
        k = int(np.argmin(rising)) + 1
        remedy = (
            "Keep one row for each time, and pass several records as a list or a groupby."
            if t[k] == t[k - 1]
            else "Sort the rows from the earliest to the latest; an age runs backwards."
        )
        raise ValueError(
            f"{name} must increase, but {row_name(record, k, labels)} is at {t[k]}, after "
            f"{t[k - 1]}. {remedy}"
        )


def labelled(records: list[TimeSeries], rows: Any, values: FloatArray) -> Any:
    """Return values for some rows, counted through all records, under their pandas index."""
    if any(record.source is None for record in records):
        return values
    import pandas

    indexes = (r.source.index if r.source.index.nlevels > 1 else r.labels for r in records)
    pieces = [pandas.Series(0, index) for index in indexes]
    keyed = len(records) > 1 and pieces[0].index.nlevels == 1
    index = pandas.concat(pieces, keys=[r.key for r in records] if keyed else None).index[rows]
    if values.ndim == 1:
        return pandas.Series(values, index, name="residual")
    return pandas.DataFrame(values, index, records[0].columns)

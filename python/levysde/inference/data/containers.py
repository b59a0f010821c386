"""Takes containers apart: into records, and each record into its values and their labels."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

_TIME_NAMES = {"t", "time", "times", "date", "datetime", "timestamp", "year", "month", "day"}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


class Part(NamedTuple):
    """One record of several. `rows` are its places in the table that held them all, if one did."""

    key: Any
    data: Any
    rows: Any = None


class Columns(NamedTuple):
    """`labels` name the rows, and `timed` says that they are known to be times."""

    values: Any
    labels: Any = None
    columns: list[Any] | None = None
    timed: bool = False


def is_list(value: Any, rank: int) -> bool:
    """Whether it is a list of things with at least `rank` axes."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first = value[0]
    return len(getattr(first, "shape", None) or np.asarray(first, dtype=object).shape) >= rank


def parts_of(data: Any, width: int | None) -> list[Part] | None:
    """Return the records in a container of several, or None. A `width` of None is unknown."""
    if isinstance(data, Mapping) and not hasattr(data, "data_vars"):
        return [Part(*item) for item in data.items()]
    if type(data).__name__.endswith("GroupBy"):
        return _groups(data)
    if getattr(getattr(data, "index", None), "nlevels", 1) > 1:
        time = _time_level(data.index)
        others = [k for k in range(data.index.nlevels) if k != time]
        return _groups(data.groupby(level=others if others[1:] else others[0], sort=False))
    if hasattr(data, "dims") and not hasattr(data, "data_vars"):
        others = [axis for axis in data.dims if not _is_time_name(axis) and axis != "component"]
        surplus = data.ndim == 3 or (data.ndim == 2 and width == 1 and len(others) == 1)
        if surplus and others:
            return [Part(k, data.isel({others[0]: k})) for k in range(data.sizes[others[0]])]
    if isinstance(data, np.ndarray) and data.ndim == 3:
        data = list(data)
    if width is None:  # lists of numbers are then rows, and arrays are records
        width = 2 if is_list(data, 1) and isinstance(data[0], list | tuple) else 1
    return [Part(*item) for item in enumerate(data)] if is_list(data, min(width, 2)) else None


def _groups(groups: Any) -> list[Part]:
    keys = getattr(groups, "by", None) if not hasattr(groups, "keys") else groups.keys
    names = [k for k in np.asarray(keys, dtype=object).flat if isinstance(k, str)]
    parts, places = [], getattr(groups, "indices", {})
    for key, group in groups:
        if hasattr(group, "columns"):
            group = group[[column for column in group.columns if column not in names]]
        name = key[0] if isinstance(key, tuple) and len(key) == 1 else key
        parts.append(Part(name, group, places.get(name)))
    return parts


def _is_time_name(name: Any) -> bool:
    return isinstance(name, str) and name.lower() in _TIME_NAMES


def _time_level(index: Any) -> int:
    """The last level of a MultiIndex, unless only another holds dates or is called a time."""
    levels = range(index.nlevels)
    return max(
        levels,
        key=lambda k: (dates_in(index.levels[k]) is not None, _is_time_name(index.names[k]), k),
    )


def dates_in(values: Any) -> Any:
    """Return dates or durations as NumPy's, in UTC if they have a zone. Otherwise None."""
    if hasattr(values, "to_timestamp") and hasattr(values, "freqstr"):
        values = values.to_timestamp()
    if getattr(getattr(values, "dtype", None), "tz", None) is not None:
        values = getattr(values, "dt", values).tz_convert(None)
    array = np.asarray(values)
    if array.dtype.kind in "mM":
        return array
    first = array.flat[0] if array.size and array.dtype.kind in "OU" else None
    if isinstance(first, datetime.timedelta):
        return array.astype("timedelta64[us]")
    if getattr(first, "tzinfo", None):
        return np.array([round(date.timestamp() * 1e6) for date in array]).astype("datetime64[us]")
    if isinstance(first, datetime.date) or (isinstance(first, str) and _ISO_DATE.match(first)):
        try:
            return array.astype("datetime64[us]")
        except (TypeError, ValueError):
            return None
    return None


def table_of(name: str, data: Any, width: int | None, time_column: str | None) -> Columns:
    """Part one record's values from its labels. A column of times is no component."""
    if hasattr(data, "data_vars"):  # an xarray Dataset has a component in each variable
        if len(data.sizes) > 1:
            raise ValueError(
                f"{name} must have time as its only dimension, got {tuple(data.sizes)}. Pick a "
                "variable, and pass several records as a list."
            )
        data = data.to_dataframe()[list(data.data_vars)]
    labels = getattr(data, "index", None) if hasattr(data, "iloc") else None
    if hasattr(data, "dims") and data.ndim:
        data = data.transpose(*filter(_is_time_name, data.dims), ...)
        labels = data.indexes.get(data.dims[0])
    timed = _is_time_name(getattr(labels, "name", None))
    if getattr(labels, "nlevels", 1) > 1:
        labels, timed = data.index.get_level_values(_time_level(labels)), True
    columns = list(data.columns) if hasattr(data, "columns") else None
    if time_column is not None and time_column not in (columns or ()):
        raise ValueError(
            f"t must name one of the columns {columns} of {name}, got {time_column!r}."
        )
    if columns is None:
        return Columns(data, labels, None, timed)
    surplus = len(columns) > (width or 1)
    for column in [time_column] if time_column else columns:
        named = column == "time" or (surplus and width is not None and _is_time_name(column))
        if time_column or named or dates_in(data[column].head(1)) is not None:
            rest = [other for other in columns if other != column]
            labels = data.set_index(column).index if labels is not None else data[column].to_numpy()
            return Columns(data[rest], labels, rest, True)
    return Columns(data, labels, columns, timed)

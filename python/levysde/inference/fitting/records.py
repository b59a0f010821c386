"""Reads data as people have it, and says which row is at fault."""

import numbers
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray, positive, show

_TIME_NAMES = ("t", "time")
_DATES = (
    "holds dates or durations, which have no unit here. Pass numbers, such as "
    "(index - index[0]) / pandas.Timedelta(days=365.25) for years."
)


class Record(NamedTuple):
    """States of shape (n, d), with NaN for a gap, and their times."""

    name: str
    t: FloatArray
    x: FloatArray
    labels: Any  # a pandas index, or None
    evenly_spaced: bool = False  # by the word of dt

    def row(self, k: int) -> str:
        """Name a row for a message."""
        return _row(self.name, k, self.labels)


def read_records(data: Any, dt: Any, t: Any, dim: int | None) -> list[Record]:
    """Return the records in `data`, for a state of `dim` components."""
    if (dt is None) == (t is None):
        raise TypeError(
            "Give either dt, the spacing of the data, or t, their times. Neither is read from an "
            "index: for daily market data in years, pass dt=1/252."
        )
    if not _is_list(data, 1 if dim is None else 2):
        return [_record("data", data, dt, "t", t, dim)]
    if not _is_list(t, 1):
        return [_record(f"data[{k}]", one, dt, "t", t, dim) for k, one in enumerate(data)]
    if len(t) != len(data):
        raise ValueError(f"t must hold times for each of the {len(data)} records, got {len(t)}.")
    return [_record(f"data[{k}]", one, dt, f"t[{k}]", t[k], dim) for k, one in enumerate(data)]


def _is_list(value: Any, rank: int) -> bool:
    """Whether it is a list of things with at least `rank` axes."""
    if not isinstance(value, list | tuple) or not value:
        return False
    return np.asarray(value[0], dtype=object).ndim >= rank


def _record(name: str, data: Any, dt: Any, t_name: str, t: Any, dim: int | None) -> Record:
    if hasattr(data, "data_vars"):  # an xarray Dataset has a component in each variable
        if len(data.sizes) > 1:
            raise ValueError(
                f"{name} must have time as its only dimension, got {tuple(data.sizes)}. Pick a "
                "variable, and pass several records as a list."
            )
        data = data.to_dataframe()[list(data.data_vars)]
    labels = getattr(data, "index", None) if hasattr(data, "iloc") else None
    if hasattr(data, "dims") and data.ndim:
        data = data.transpose(*(axis for axis in data.dims if axis in _TIME_NAMES), ...)
        labels = data.indexes.get(data.dims[0])
    x = _numbers(name, data, labels)
    if x.ndim == 0 or x.shape[1:] not in ([(dim,)] if (dim or 1) > 1 else [(), (1,)]):
        wanted = "(n,) for a scalar state" if dim is None else f"(n, {dim}), a column per component"
        raise ValueError(
            f"{name} must have shape {wanted}, got {x.shape}. Pass several records as a list."
        )
    x = x.reshape(len(x), dim or 1)
    if (infinite := np.isinf(x).any(axis=1)).any():
        k = int(np.argmax(infinite))
        raise ValueError(
            f"{_row(name, k, labels)} is {show(x[k].squeeze())}. Values must be finite; NaN marks "
            "a gap."
        )
    if t is not None:
        return Record(name, _times(t_name, t, name, len(x), labels), x, labels)
    if _are_times(labels):
        _require_order(f"The times in the index of {name}", labels, name, None)
    if np.asarray(dt).dtype.kind == "m" or hasattr(dt, "total_seconds"):
        raise TypeError(f"dt must be a number, in the model's unit of time, got {show(dt)}.")
    return Record(name, positive("dt", dt) * np.arange(len(x), dtype=np.float64), x, labels, True)


def _are_times(labels: Any) -> bool:
    """Other numbers in an index may be anything, such as the ages of a reversed core."""
    return labels is not None and (
        labels.dtype.kind in "mM" or hasattr(labels, "to_timestamp") or labels.name in _TIME_NAMES
    )


def _row(name: str, k: int, labels: Any) -> str:
    label = f" ({labels[k]})" if labels is not None and str(labels[k]) != str(k) else ""
    return f"row {k}{label} of {name}"


def _numbers(name: str, value: Any, labels: Any) -> FloatArray:
    """Return floats, with NaN for every kind of missing value."""
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, _numbers(name, value.data, labels))
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length, got {show(value)}.") from None
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} {_DATES}")
    if array.ndim == 0:
        raise TypeError(f"{name} must be an array of numbers, got {show(value)}.")
    items = np.array(value, dtype=object)
    if hasattr(value, "isna"):
        items[np.asarray(value.isna())] = None
    faults = [
        (index[0], item)
        for index, item in np.ndenumerate(items)
        if isinstance(item, bool) or not isinstance(item, numbers.Real | Decimal | None)
    ]
    if not faults:
        return items.astype(np.float64)
    # One "n/a" makes a whole column of a file text, and that row is the one to mend.
    k, item = next((fault for fault in faults if not _reads_as_number(fault[1])), faults[0])
    if name.startswith("t") and (hasattr(item, "year") or hasattr(item, "total_seconds")):
        raise TypeError(f"{name} {_DATES}")
    raise TypeError(
        f"{name} must hold real numbers, but {_row(name, k, labels)} is {show(item)}. "
        'pandas.to_numeric(values, errors="coerce") turns text into numbers and gaps.'
    )


def _reads_as_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True


def _times(name: str, value: Any, record: str, rows: int, labels: Any) -> FloatArray:
    t = _numbers(name, value, None)
    if t.shape != (rows,):
        raise ValueError(
            f"{name} must hold a time for each of the {rows:,} rows of {record}, got shape "
            f"{t.shape}."
        )
    if not (finite := np.isfinite(t)).all():
        k = int(np.argmin(finite))
        raise ValueError(f"{name} must be finite, got {t[k]} in {_row(record, k, labels)}.")
    _require_order(name, t, record, labels)
    return t


def _require_order(name: str, t: Any, record: str, labels: Any) -> None:
    if not (rising := np.asarray(t[1:] > t[:-1])).all():
        k = int(np.argmin(rising)) + 1
        remedy = (
            "Keep one row for each time."
            if t[k] == t[k - 1]
            else "Sort the rows from the earliest to the latest; an age runs backwards."
        )
        raise ValueError(
            f"{name} must increase, but {_row(record, k, labels)} is at {t[k]}, after {t[k - 1]}. "
            + remedy
        )

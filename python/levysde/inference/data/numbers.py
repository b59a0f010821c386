"""Turns values into floats, or says which row is at fault and how to keep it."""

import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np

from levysde._checks import FloatArray, counted, show

_MARKS = re.compile(r"[%$€£¥'’\s]")  # noqa: RUF001
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|\d{1,3}(\.\d{3})+),\d+([eE][-+]?\d+)?")


def row_name(name: str, k: int, labels: Any) -> str:
    label = f" ({labels[k]})" if labels is not None and str(labels[k]) != str(k) else ""
    return f"row {k}{label} of {name}"


def floats(name: str, value: Any, labels: Any = None) -> FloatArray:
    """Return floats, with NaN for every kind of missing value."""
    if np.ma.isMaskedArray(value):
        return np.where(np.ma.getmaskarray(value), np.nan, floats(name, value.data, labels))
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have rows of equal length, got {show(value)}.") from None
    if array.dtype.kind in "iuf":
        return array.astype(np.float64)
    if array.dtype.kind in "mM":
        raise TypeError(f"{name} holds dates or durations, not values. Pass those as t.")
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
    unread = [fault for fault in faults if not _reads_as_number(fault[1])]
    written = [fault for fault in unread if re.search(r"\d", str(fault[1]))]
    k, item = (written or unread or faults)[0]
    advice = _advice([str(item) for _, item in written], len(unread))
    raise TypeError(
        f"{name} must hold real numbers, but {row_name(name, k, labels)} is {show(item)}. {advice}"
    )


def _reads_as_number(item: Any) -> bool:
    try:
        float(item)
    except (TypeError, ValueError):
        return False
    return True


def _advice(texts: list[str], unread: int) -> str:
    """`texts` have digits, so turning them into gaps would lose data."""
    if not texts:
        return (
            "pandas.to_numeric(values) turns text into numbers."
            if not unread
            else f'pandas.to_numeric(values, errors="coerce") turns text into numbers, and '
            f"{counted(unread, 'value')} without a digit into gaps."
        )
    advice = []
    if marks := sorted({mark for text in texts for mark in _MARKS.findall(text.strip())}):
        advice.append(f"Remove the marks with .str.replace({marks[0]!r}, '').")
    commas = [_MARKS.sub("", text) for text in texts if "," in text]
    if commas and all(map(_GROUPED.fullmatch, commas)):
        advice.append(
            'If the commas part thousands, read the file with pandas.read_csv(..., thousands=",") '
            'or use .str.replace(",", "").astype(float).'
        )
    if commas and all(map(_DECIMAL_COMMA.fullmatch, commas)):
        dots = any("." in text for text in commas)
        option, removal = (', thousands="."', '.str.replace(".", "")') if dots else ("", "")
        advice.append(
            f'If the comma is the decimal mark, read the file with pandas.read_csv(..., decimal=","'
            f'{option}) or use {removal}.str.replace(",", ".").astype(float).'
        )
    return " ".join(advice) or "Leave out a column that is no component, or mend that value."

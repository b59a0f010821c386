"""Indices and masks that depend on the state or the time."""

import bisect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.graph.symbols import (
    SCALARS,
    Symbol,
    SymbolArray,
    counted,
    elementwise,
    is_boolean,
    is_lazy,
    is_mask,
    symbolic,
    trace_of,
)
from levysde.graph.trace import Raised
from levysde.tracing.forms import tables
from levysde.tracing.forms.arrays import on_arrays
from levysde.tracing.forms.selections import Selection, nodes_of

_MOST_ENDS = 64


def _is_mask(index: Any) -> bool:
    return isinstance(index, SymbolArray | Symbol) and all(map(is_boolean, np.ravel(index)))


def _masks_rows(index: Any, array: Any) -> bool:
    return _is_mask(index) and np.shape(index) == array.shape[: np.ndim(index) or None]


def _where(condition: Any, *choices: Any) -> Any:
    """With no choices, give the places as a selection, which an index takes for its mask."""
    if choices or np.ndim(condition) != 1:
        return on_arrays(np.where, condition, *choices)
    return (Selection(np.arange(len(condition)), symbolic(condition) != 0),)


def _as_mask(index: Any) -> Any:
    places = index[0] if type(index) is tuple and len(index) == 1 else index
    if not isinstance(places, Selection):
        return index
    if nodes_of(places.values) != [*range(places.mask.size)] or trace_of(places.values):
        raise TypeError("entries that a mask selects are used as an index")
    return places.mask


def plain(index: Any) -> Any:
    """Return an index that has no symbols with NumPy's own types."""
    if type(index) is tuple:
        return tuple(map(plain, index))
    return np.array(index.tolist()) if isinstance(index, SymbolArray) else index


def _position(index: Any, length: int) -> Any:
    if np.any((index < -length) | (index >= length)):
        raise Raised(IndexError(f"an index is out of range for {length} entries"))
    return np.where(index < 0, index + length, index)


def _with_plain_ends(index: Any, array: Any) -> Any:
    """Branch on where a slice of a short array of symbols starts and stops."""
    if type(index) is not slice or not isinstance(array, SymbolArray) or len(array) > _MOST_ENDS:
        return index

    def plain_end(end: Any) -> Any:
        if type(end) is not Symbol or index.step is not None:
            return end
        place = np.where(end < 0, end + len(array), end)
        return next((k for k in range(len(array)) if place <= k), len(array))

    return slice(plain_end(index.start), plain_end(index.stop), index.step)


def item(values: Any, index: Any) -> Any:
    """Return ``values[index]``."""
    index = _with_plain_ends(_as_mask(index), values)
    if isinstance(values, np.ndarray) and _masks_rows(index, values):
        return Selection(values, symbolic(index))
    if type(index) is Symbol and (is_boolean(index) or index.node in index.trace.integers):
        return values[operator.index(index)]
    if isinstance(values, list | tuple) and type(index) is Symbol:
        if all(isinstance(value, SCALARS) for value in values):
            return item(symbolic(values) if trace_of(symbolic(values)) else np.array(values), index)
        position = _position(index, len(values))
        return next((value for k, value in enumerate(values) if position == k), values[-1])
    parts = index if type(index) is tuple else (index,)
    parts = tuple(np.asarray(part) if type(part) is list else part for part in parts)
    varying = [k for k, part in enumerate(parts) if trace_of(part) or np.ndim(part)]
    simple = all(k in varying or type(part) in (int, slice) for k, part in enumerate(parts))
    if not (isinstance(values, np.ndarray) and varying and simple) or any(map(is_mask, parts)):
        return values[index]
    # The axes with a symbol for an index become the rows of a table.
    fixed = [part for k, part in enumerate(parts) if k not in varying]
    rows = np.moveaxis(values, varying, range(len(varying)))[
        (*[slice(None)] * len(varying), *fixed)
    ]
    place: Any = 0
    for k in varying:
        place = place * values.shape[k] + _position(parts[k], values.shape[k])
    found = tables.take(rows.reshape(-1, *rows.shape[len(varying) :]), place)
    # NumPy leaves the axes of the indices in their place, unless a slice parts them.
    indexed = [k for k, part in enumerate(parts) if type(part) is not slice]
    if np.ndim(place) and indexed[-1] - indexed[0] < len(indexed):
        found = np.moveaxis(found, range(place.ndim), range(indexed[0], indexed[0] + place.ndim))
    return found != 0 if is_mask(values) else found


def assign(target: SymbolArray, index: Any, value: Any) -> None:
    """Do ``target[index] = value``."""
    index = _with_plain_ends(_as_mask(index), target)
    if _masks_rows(index, target):
        old = Selection(target, symbolic(index))
        new = np.broadcast_to(symbolic(old.unmasked(_only_entry(value))), old.values.shape)
        target[...] = Selection(new, old.mask).over(old.values).reshape(target.shape)
    elif type(index) is Symbol:
        place = np.arange(len(target)).reshape(-1, *[1] * (target.ndim - 1))
        chosen = index if not target.ndim else _position(index, len(target)) == place
        target[...] = elementwise("where", chosen, value, target)
    elif trace_of(index) and np.ndim(index) == 1:
        rows = np.broadcast_to(symbolic(value), (len(index), *target.shape[1:]))
        changed = symbolic(target)  # a branch on an index repeats all of this
        for place, row in zip(index, rows, strict=True):
            assign(changed, place if type(place) is Symbol else int(place), row)
        target[...] = changed
    else:
        target[plain(index)] = np.asarray(value) if is_lazy(value) else _only_entry(value)


def _only_entry(value: Any) -> Any:
    return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return tables.searchsorted(bins, x, "left" if right else "right")


def _bincount(x: Any, weights: Any, minlength: int = 0) -> Any:
    sums = symbolic(np.zeros(max(max(x) + 1, minlength)))
    np.add.at(np.asarray(sums), np.asarray(x), np.asarray(weights, dtype=object))
    return sums


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    if not trace_of(indices):
        return np.take(a, indices, axis)
    a, axis = (np.ravel(a), 0) if axis is None else (a, axis % np.ndim(a))
    return item(a, (*[slice(None)] * axis, counted(indices)))


FORMS: dict[Any, Callable[..., Any]] = {
    operator.getitem: item,
    np.where: _where,
    np.nonzero: _where,
    np.flatnonzero: lambda a: _where(np.ravel(a))[0],
    np.take: _take,
    np.bincount: _bincount,
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.digitize: _digitize,
    bisect.bisect_left: lambda a, x: tables.searchsorted(a, x),
    bisect.bisect_right: lambda a, x: tables.searchsorted(a, x, "right"),
}

"""Indices and masks that depend on the state or the time."""

import bisect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.tracing.forms import tables
from levysde.tracing.forms.arrays import on_arrays
from levysde.tracing.symbols import (
    SCALARS,
    Symbol,
    SymbolArray,
    elementwise,
    is_boolean,
    is_lazy,
    symbolic,
    trace_of,
)
from levysde.tracing.trace import Raised


class Selection(np.lib.mixins.NDArrayOperatorsMixin):
    """``values[mask]``, whose length is not known. All entries are kept, with the mask."""

    def __init__(self, values: Any, mask: SymbolArray) -> None:
        self.values, self.mask = symbolic(values), mask

    @property
    def size(self) -> Any:
        """How many entries there are."""
        return np.sum(self.mask)

    def sum(self) -> Any:
        """Return the sum of the entries."""
        return np.sum(np.where(self.mask, self.values, 0.0))

    def mean(self) -> Any:
        """Return the mean of the entries."""
        return self.sum() / self.size

    def unmasked(self, operand: Any) -> Any:
        """Return a number, or the values of a selection by the same mask."""
        if isinstance(operand, Selection) and _nodes(operand.mask) == _nodes(self.mask):
            return operand.values
        if isinstance(operand, SCALARS):
            return operand
        raise TypeError("entries that a mask selects meet an array of another length")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc is np.matmul:
            return NotImplemented
        return Selection(ufunc(*map(self.unmasked, inputs)), self.mask)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.sum, np.mean) and len(args) == 1 and not options:
            return getattr(self, function.__name__)()
        if function in (np.where, np.clip, np.sinc) and not options:
            return Selection(function(*map(self.unmasked, args)), self.mask)
        return NotImplemented

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("the number of entries that a mask selects is not known")

    __bool__ = __iter__ = __array__


def _nodes(mask: SymbolArray) -> list[Any]:
    return [getattr(entry, "node", entry) for entry in mask.flat]


def _is_mask(index: Any) -> bool:
    return isinstance(index, SymbolArray | Symbol) and all(map(is_boolean, np.ravel(index)))


def _where(condition: Any, *choices: Any) -> Any:
    """With no choices, give the places as a selection, which an index takes for its mask."""
    if choices or np.ndim(condition) != 1:
        return on_arrays(np.where, condition, *choices)
    return (Selection(np.arange(len(condition)), symbolic(condition) != 0),)


def _as_mask(index: Any) -> Any:
    places = index[0] if type(index) is tuple and len(index) == 1 else index
    if not isinstance(places, Selection):
        return index
    if _nodes(places.values) != [*range(places.mask.size)] or trace_of(places.values):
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


def item(values: Any, index: Any) -> Any:
    """Return ``values[index]``."""
    index = _as_mask(index)
    if isinstance(values, np.ndarray) and _is_mask(index) and np.shape(index) == values.shape:
        return Selection(values, symbolic(index))
    if type(index) is Symbol and (is_boolean(index) or index.node in index.trace.integers):
        return values[index if isinstance(values, dict) else operator.index(index)]
    if isinstance(values, list | tuple) and type(index) is Symbol:
        if all(isinstance(value, SCALARS) for value in values):
            return item(symbolic(values) if trace_of(symbolic(values)) else np.array(values), index)
        position = _position(index, len(values))
        return next((value for k, value in enumerate(values) if position == k), values[-1])
    parts = index if type(index) is tuple else (index,)
    varying = [k for k, part in enumerate(parts) if trace_of(part)]
    simple = all(k in varying or type(part) in (int, slice) for k, part in enumerate(parts))
    if not (isinstance(values, np.ndarray) and varying and simple) or any(map(_is_mask, parts)):
        return values[index]
    # The axes with a symbol for an index become the rows of a table.
    fixed = [part for k, part in enumerate(parts) if k not in varying]
    rows = np.moveaxis(values, varying, range(len(varying)))[
        (*[slice(None)] * len(varying), *fixed)
    ]
    place = 0
    for k in varying:
        place = place * values.shape[k] + _position(parts[k], values.shape[k])
    return tables.take(rows.reshape(-1, *rows.shape[len(varying) :]), place)


def assign(target: SymbolArray, index: Any, value: Any) -> None:
    """Do ``target[index] = value``."""
    index = _as_mask(index)
    if isinstance(value, Selection):
        value.unmasked(Selection(target, index))
        target[...] = elementwise("where", index, value.values, target)
    elif type(index) is Symbol:
        place = np.arange(len(target)).reshape(-1, *[1] * (target.ndim - 1))
        chosen = index if not target.ndim else _position(index, len(target)) == place
        target[...] = elementwise("where", chosen, value, target)
    elif _is_mask(index) and np.shape(index) == target.shape and np.size(value) == 1:
        target[...] = elementwise("where", index, value, target)
    else:
        if is_lazy(value) or (np.size(value) == 1 and isinstance(value, np.ndarray)):
            value = np.asarray(value) if is_lazy(value) else value.item()
        target[plain(index)] = value


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return tables.searchsorted(bins, x, "left" if right else "right")


def _take(a: Any, indices: Any, axis: int | None = None) -> Any:
    if not trace_of(indices):
        return np.take(a, indices, axis)
    return item(np.ravel(a), indices) if axis is None else item(a, (*[slice(None)] * axis, indices))


FORMS: dict[Any, Callable[..., Any]] = {
    operator.getitem: item,
    np.where: _where,
    np.nonzero: _where,
    np.flatnonzero: lambda a: _where(np.ravel(a))[0],
    np.take: _take,
    np.interp: tables.interp,
    np.searchsorted: tables.searchsorted,
    np.digitize: _digitize,
    bisect.bisect_left: tables.searchsorted,
    bisect.bisect_right: lambda a, x: tables.searchsorted(a, x, "right"),
}

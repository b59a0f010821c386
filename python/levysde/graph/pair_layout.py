"""Tells when broadcasting makes an array over all pairs, and which two axes are the long ones."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde.graph import symbols
from levysde.graph.trace import Trace

_SHORTEST_AXIS = 16
_FEW_PAIRS = 40 * 40


class Layout(NamedTuple):
    """The two long axes, counted from the end, and their lengths."""

    trace: Trace
    axes: tuple[int, int]
    lengths: tuple[int, int]


def large_layout(operands: Sequence[Any]) -> Layout | None:
    """Return the layout if broadcasting would spread a few symbols over many pairs."""
    if all(getattr(operand, "ndim", 0) < 2 for operand in operands):
        return None
    arrays = [np.asarray(x) for x in operands if isinstance(x, np.ndarray | symbols.Number)]
    shape = np.broadcast_shapes(*(array.shape for array in arrays))
    i, j = sorted(k - len(shape) for k in np.argsort(shape, kind="stable")[-2:].tolist())
    if min(shape[i], shape[j]) < _SHORTEST_AXIS or shape[i] * shape[j] <= _FEW_PAIRS:
        return None
    for array in arrays:
        padded = (1,) * len(shape) + without_repeats(array, (i, j)).shape
        if min(padded[i], padded[j]) == 1 and (trace := trace_in(array)):
            return Layout(trace, (i, j), (shape[i], shape[j]))
    return None


def trace_in(array: Any) -> Trace | None:
    """Return the trace of the first symbol in an array, which may be complex."""
    if array.dtype != object:
        return None
    parts = (part for z in array.flat if isinstance(z, symbols.Number) for part in (z.real, z.imag))
    return next(filter(None, map(symbols.trace_of, parts)), None)


def without_repeats(array: Any, axes: Sequence[int]) -> Any:
    """Undo `np.tile` or `np.meshgrid`: cut an axis to length 1 if its symbols are all the same."""
    for axis in axes:
        if array.dtype == object and array.ndim >= -axis and array.shape[axis] > 1:
            slices = np.moveaxis(array, axis, 0)
            first = slices[:1]
            if all(all(map(operator.is_, first.flat, other.flat)) for other in slices[1:, None]):
                array = np.moveaxis(first, 0, axis)
    return array

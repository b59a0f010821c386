"""Cubic interpolation in the logarithm of something that differs from step to step, such as dt."""

import math
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray

_SPACING = math.log(2) / 2  # between nodes, for a typical error of 1e-4 in a log density
_FEW = 8  # different values, that are each a node


class Stencil(NamedTuple):
    """Point i lies among the `nodes` from `first[i]` on, with a row of `weights` for each."""

    nodes: FloatArray
    first: Any
    weights: FloatArray


def stencil_of(values: FloatArray, *, fixed: bool) -> Stencil:
    """Values that are not `fixed` move with the parameters, so the result must be continuous."""
    if np.ptp(values) <= 1e-12 * values.max():
        return Stencil(values[:1], 0, np.ones((1, 1)))
    logarithms = np.log(values)
    if fixed:
        _, where, index = np.unique(logarithms.round(8), return_index=True, return_inverse=True)
        if where.size <= _FEW:
            return Stencil(values[where], index, np.ones((1, 1)))
    anchor = values[np.argmax(values > 0)]
    position = np.where(values > 0, logarithms - math.log(anchor), 0) / _SPACING
    floor = np.floor(position)
    s, low = position - floor, floor.min()
    nodes = anchor * np.exp(_SPACING * np.arange(low - 1, floor.max() + 3))
    a, b = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    weights = np.array([a * (2 - s), b * (s - 1), -b * s, a * (s + 1)])
    # Zero has no logarithm, and gets nodes of its own.
    first = np.where(values > 0, floor - low, nodes.size).astype(np.intp)
    return Stencil(np.append(nodes, np.zeros(4)), first, weights)

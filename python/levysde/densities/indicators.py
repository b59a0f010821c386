"""What a solution on one grid shows of its own error: at each node, and at the ends."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from levysde._checks import FloatArray
from levysde.densities.line import TINY, BoolArray, Line

END_SHARE = 0.03  # of the tolerance, for what lies beyond a far end
SLOWEST = 0.01  # a slower decay in s counts as none
NARROW = {1: 0.1, 2: 1}  # of the tolerance, by the number of components: such cells hold nothing
NEARBY = 5  # nodes, over which a local maximum is taken
_JAGGED, _KINK_SIZE, _KINK_ERROR = 0.7, 0.01, 20  # see `roughness`


class Remainder(NamedTuple):
    """What is unresolved at an end, its rate of decay in s, and how much of it may stay."""

    size: float
    decay: float
    target: float

    @classmethod
    def at_wall(cls, size: float, decay: float, tol: float) -> "Remainder":
        """The slower it falls, the more lies beyond, and the less may stay."""
        return cls(size, decay, tol * min(max(decay / 2, SLOWEST), 1 / 3))


class Indicators(NamedTuple):
    """What a solution asks of one axis."""

    excess: FloatArray  # at each node, the local error over the one allowed
    jagged: BoolArray  # whether its cause is narrower than a cell
    ends: Sequence[Remainder]
    bulk: tuple[float, float] | None = None  # a better centre and scale
    extent: tuple[float, float] | None = None  # beyond which next to nothing lies


def at_end(sizes: FloatArray, edge: int, step: float) -> tuple[float, float]:
    """Return what the nodes at `edge` hold per unit of s, and how fast it falls towards node 0."""
    outer, inner = sizes[edge : edge + 2].sum(), sizes[edge + 4 : edge + 6].sum()
    return float(outer / (2 * step)), math.log((inner + TINY) / (outer + TINY)) / (4 * step)


def roughness(
    values: FloatArray, axis: int, line: Line
) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Return the error of interpolation along an axis, where it is jagged, and |values| nearby.

    Jagged is no smaller than at a lower order, as at a kink, where the differences understate it.
    """

    def difference(order: int) -> FloatArray:
        padding = [(order * (k == axis),) * 2 for k in range(values.ndim)]
        extended = np.pad(values, padding, "wrap") if line.wraps else values
        sizes = np.abs(np.diff(extended, 2 * order, axis)) / 4**order
        return sizes if line.wraps else np.pad(sizes, padding)

    error, lower = difference(line.half), difference(line.half - 1)
    largest, largest_lower, size = (
        maximum_filter1d(a, NEARBY, axis, mode=line.filter_mode)
        for a in (error, lower, abs(values))
    )
    jagged = largest > _JAGGED * largest_lower
    kinked = jagged & (error < _KINK_SIZE * size) & (values.ndim == 1)
    return np.where(kinked, _KINK_ERROR * error, error), jagged, size

"""The grid along one component: even in s(x), a sum of asinh, and so fine where that is steep."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.special import ellipkinc

from levysde._checks import FloatArray

IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]
UNEVEN = 0.381966  # a share that lies on no point of symmetry
TINY = 1e-290  # stands for 0 in a ratio
_NEWTON_STEPS = 3
_KNOWN_STEP, _KNOWN_PER_UNIT = 0.3, 8  # in s, of the points from which Newton's method starts
_POINTS_AT_ONCE = 1 << 14


class Zoom(NamedTuple):
    """Adds ``weight * (asinh((x - centre) / inner) - asinh((x - centre) / outer))`` to s(x).

    Cells are then about `inner` times the step wide at the centre, and grow in proportion to the
    distance from it. Beyond `outer` the zoom adds almost no nodes. On a circle of length `period`
    the distance is the chord, and the integral of ds/dx is elliptic.
    """

    centre: float
    inner: float
    outer: float = math.inf
    weight: float = 1
    period: float = math.inf


def stretch(zooms: Sequence[Zoom], x: ArrayLike) -> FloatArray:
    """Return s(x)."""
    centres, inner, outer, weights, _ = np.transpose(zooms)
    offsets, diameter = np.asarray(x)[..., None] - centres, zooms[0].period / math.pi

    def term(length: FloatArray) -> Any:
        if diameter == math.inf:
            return np.arcsinh(offsets / length)
        return diameter / length * ellipkinc(offsets / diameter, -((diameter / length) ** 2))

    return np.asarray((term(inner) - term(outer)) @ weights)


def _chords(offsets: FloatArray, period: float) -> FloatArray:
    return offsets if period == math.inf else period / math.pi * np.sin(math.pi / period * offsets)


def local_length(zooms: Sequence[Zoom], x: ArrayLike) -> FloatArray:
    """Return dx/ds."""
    centres, inner, outer, weights, _ = np.transpose(zooms)
    squares = _chords(np.asarray(x)[..., None] - centres, zooms[0].period) ** 2
    slopes = 1 / np.sqrt(squares + inner**2) - 1 / np.sqrt(squares + outer**2)
    return np.asarray(1 / (slopes @ weights))


@functools.cache
def gauss(count: int) -> tuple[FloatArray, FloatArray]:
    """Return Gauss's points and weights on (0, 1)."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def lagrange(first: int, last: int) -> FloatArray:
    """Return (power, node): the polynomials that interpolate on the integers first to last."""
    nodes = np.arange(first, last + 1)
    others = [np.delete(nodes, j) for j in range(len(nodes))]
    scales = [np.prod(j - rest) for j, rest in zip(nodes, others, strict=True)]
    return np.asarray(np.column_stack([np.poly(rest)[::-1] for rest in others]) / scales)


def ranges(counts: IntArray) -> tuple[IntArray, IntArray]:
    """Return every (i, k) with k below counts[i]."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]


class Line:
    """Nodes between `low` and `high`, which lie half a cell beyond the first and the last.

    A function is interpolated on the ``2 * half`` nearest nodes, by a polynomial in the index, and
    is constant beyond the ends. That closure is crude, so a wall needs a deep zoom. If the zooms
    have a period, the two ends are joined.

    Attributes
    ----------
    nodes, widths : ndarray
        x, and its derivative by the index. A node's mass over its width is the density.
    """

    def __init__(
        self, zooms: Sequence[Zoom], low: float, high: float, step: float, half: int = 4
    ) -> None:
        self.zooms, self.low, self.high, self.half = tuple(zooms), low, high, half
        self.period = zooms[0].period
        self.wraps = self.period < math.inf
        self.mode: Any = "wrap" if self.wraps else "clip"  # as in `np.take`
        self.filter_mode: Any = "wrap" if self.wraps else "nearest"  # as in `scipy.ndimage`
        self._start, end = stretch(zooms, [low, high])
        self.size = max(math.ceil((end - self._start) / step), 4 * half)
        self.step = float(end - self._start) / self.size
        near = [np.linspace(low, high, self.size)] if self.wraps else []
        for centre, inner, *_ in zooms:
            for c in centre + self.period * np.arange(-1, 2) if self.wraps else [centre]:
                first, last = math.asinh((low - c) / inner), math.asinh((high - c) / inner)
                near.append(c + inner * np.sinh(np.arange(first, last, _KNOWN_STEP)))
        known = np.unique(np.clip(np.concatenate([[low, high], *near]), low, high))
        _, apart = np.unique(np.round(_KNOWN_PER_UNIT * stretch(zooms, known)), return_index=True)
        self._known = self.index(known[apart]), known[apart]
        self.nodes = self.point(np.arange(self.size))
        self.widths = self.width(self.nodes)

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def edges(self) -> FloatArray:
        """The nodes, with the two ends."""
        return np.hstack([self.low, self.nodes, self.high])

    def layer(self, dim: int) -> int:
        """The number of cells beside a wall whose single values mean nothing."""
        cells = max(6 * self.half, math.ceil(4 / self.step)) if dim == 1 else 3 * self.half // 2
        return 0 if self.wraps else min(cells, self.size // 3)

    def moved(self, shift: float, scale: float) -> "Line":
        """Return the image of this line under ``shift + scale * x``."""
        line = object.__new__(Line)  # with all but the cached properties
        vars(line).update({k: v for k, v in vars(self).items() if not hasattr(Line, k)})
        line.zooms = tuple(
            Zoom(shift + scale * z.centre, scale * z.inner, scale * z.outer, z.weight)
            for z in self.zooms
        )
        line.low, line.high = shift + scale * self.low, shift + scale * self.high
        line.nodes, line.widths = shift + scale * self.nodes, scale * self.widths
        line._known = self._known[0], shift + scale * self._known[1]
        return line

    def index(self, x: ArrayLike) -> FloatArray:
        """Return the position among the nodes, which is whole at a node."""
        return np.asarray((stretch(self.zooms, x) - self._start) / self.step - 0.5)

    def width(self, x: ArrayLike) -> FloatArray:
        return self.step * local_length(self.zooms, x)

    def point(self, index: FloatArray | IntArray) -> FloatArray:
        """The inverse of `index`, by Newton's method."""
        x = np.interp(index, *self._known)
        for _ in range(_NEWTON_STEPS):
            x = x + (index - self.index(x)) * self.width(x)
        return np.asarray(x)

    @functools.cached_property
    def bends(self) -> FloatArray:
        """The second derivative of the index by x, at the nodes."""
        centres, inner, outer, weights, _ = np.transpose(self.zooms)
        offsets = self.nodes[:, None] - centres
        chords, slopes = _chords(offsets, self.period), np.cos(math.pi / self.period * offsets)
        terms = chords * slopes * (np.hypot(chords, outer) ** -3 - np.hypot(chords, inner) ** -3)
        return np.asarray(terms @ weights / self.step)

    @functools.cached_property
    def inner_points(self) -> tuple[FloatArray, FloatArray]:
        """(cell, point): x and dx for Gauss's rule between each node and the next."""
        points, weights = gauss(4)
        x = self.point(np.arange(self.size - 1)[:, None] + points)
        return x, weights * self.width(x)

    @functools.cached_property
    def from_inner_points(self) -> Any:
        """The interpolation at those points."""
        return self.interpolation((np.arange(self.size - 1)[:, None] + gauss(4)[0]).ravel())

    def stencil(self, cells: IntArray, within: FloatArray) -> tuple[IntArray, FloatArray]:
        """Return the nodes and weights that interpolate at ``cells + within``, on a last axis."""
        basis = lagrange(1 - self.half, self.half)
        weights = np.vander(within.ravel(), len(basis), increasing=True) @ basis
        nodes = cells[..., None] + np.arange(1 - self.half, self.half + 1)
        nodes = nodes % self.size if self.wraps else np.clip(nodes, 0, self.size - 1)
        return nodes, weights.reshape(*within.shape, len(basis))

    def stencil_at(self, index: FloatArray) -> tuple[IntArray, FloatArray]:
        index = index if self.wraps else np.clip(index, 0, self.size - 1)
        cells = np.floor(index)
        return self.stencil(cells.astype(np.intp), index - cells)

    def interpolation(self, index: FloatArray) -> Any:
        """Return the sparse matrix that takes values at the nodes to those at the positions."""
        nodes, weights = self.stencil_at(index)
        starts = np.arange(len(nodes) + 1) * nodes.shape[1]
        return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), self.size))


def banded(shape: tuple[int, ...], axis: int, weights: FloatArray, mode: Any = "clip") -> Any:
    """The sparse matrix with weights (..., offset) on each node's neighbours along an axis."""
    size, count = math.prod(shape), weights.shape[-1]
    neighbours = np.arange(shape[axis])[:, None] + np.arange(count) - count // 2
    columns = np.take(np.arange(size).reshape(shape), neighbours, axis, mode=mode)
    values = np.broadcast_to(weights, (*shape, count)).flatten()
    parts = values, np.moveaxis(columns, axis + 1, -1).ravel(), np.arange(size + 1) * count
    return sparse.csr_matrix(parts, (size, size))


def with_entries(pattern: Any, entries: FloatArray) -> Any:
    """Return a sparse matrix like another. SciPy's constructor takes longer than a time step."""
    matrix = copy.copy(pattern)
    matrix.data, matrix.indices = entries.ravel(), pattern.indices.copy()
    matrix.indptr = pattern.indptr.copy()  # SciPy may tidy a matrix in place
    return matrix


def by_node(values: NDArray[Any], axis: int) -> NDArray[Any]:
    """Return the values with a row for each node of an axis."""
    return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)


def mesh(axes: Sequence[FloatArray]) -> FloatArray:
    """Return every combination of the coordinates, with the components on a last axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def interpolate(lines: Sequence[Line], values: FloatArray, points: FloatArray) -> FloatArray:
    """Return a function that is known at the nodes, at the points (n, d)."""
    result = np.empty(len(points))
    for start in range(0, len(points), _POINTS_AT_ONCE):
        part = slice(start, start + _POINTS_AT_ONCE)
        (rows, weights), *second = (
            line.stencil_at(line.index(x)) for line, x in zip(lines, points[part].T, strict=True)
        )
        if second:
            columns, across = second[0]
            near = np.einsum("pij,pj->pi", values[rows[:, :, None], columns[:, None]], across)
        else:
            near = values[rows]
        result[part] = np.einsum("pi,pi->p", near, weights)
    return result

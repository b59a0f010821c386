"""Look-ups in constant tables, and piecewise polynomials made of them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.graph.symbols import array_of, nodes_in, symbolic, trace_of, wrap
from levysde.graph.trace import TOO_LARGE, Raised, Trace, active

_MAX_COEFFICIENTS = 1 << 24
_REACHES_TRIED, _MOST_GROWTH = 32, 1e3


def current_trace() -> Trace:
    """Return the trace that is under way."""
    trace = active()
    assert trace is not None
    return trace


def _look_up(external: _core.External, x: Any, width: int) -> Any:
    """Return the results for each entry of x, along a new last axis."""
    trace = current_trace()
    nodes = nodes_in(trace, x)
    trace.spend(nodes.size * width)
    for end in trace.tables.get(external, ()):  # beyond its ends a table has other rules
        trace.comparisons.update({(node, end): "less" for node in nodes.ravel().tolist()})
    rows = [trace.graph.call(external, [node], width) for node in nodes.ravel().tolist()]
    return array_of(trace, np.reshape(rows, (*nodes.shape, width)))


def _shared(kind: Callable[..., _core.External], table: Any, *options: Any) -> _core.External:
    """The graph shares the calls of one object, so equal tables must give the same one."""
    table = np.asarray(table, dtype=np.float64)
    key, known = (kind, table.shape, table.tobytes(), *options), current_trace().tables
    if key not in known:
        known[key] = kind(table, *options)
        if kind is _core.Search and table.size:
            known[known[key]] = current_trace().graph.constants(table[[0, -1]]).tolist()
    external: _core.External = known[key]
    return external


def searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    """Stand in for np.searchsorted."""
    return _look_up(_shared(_core.Search, a, side == "right"), symbolic(v), 1)[..., 0][()]


def take(rows: Any, index: Any) -> Any:
    """Return ``rows[index]``, for indices that are in range."""
    if trace_of(rows) or rows.dtype.kind == "c":
        index = symbolic(index)[(..., *[None] * (rows.ndim - 1))]
        chosen = rows[-1]
        for k in range(len(rows) - 1):
            chosen = np.where(index == k, rows[k], chosen)
        return chosen
    table = rows.reshape(len(rows), -1)
    found = _look_up(_shared(_core.Take, table), index, table.shape[1])
    return found.reshape(np.shape(index) + rows.shape[1:])[()]


def interp(
    x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Any:
    """Stand in for np.interp."""
    x, xp, fp = symbolic(x), _numbers_if_possible(xp), _numbers_if_possible(fp)
    if period is not None:
        order = np.argsort(xp % period)
        x, xp, fp = x % period, xp[order] % period, fp[order]
        xp, fp = np.r_[xp[-1] - period, xp, xp[0] + period], np.r_[fp[-1], fp, fp[0]]
    left, right = fp[0] if left is None else left, fp[-1] if right is None else right
    # A piece is its start, its value there and its slope.
    values = _numbers_if_possible(
        [left, *fp, right] if fp.dtype == object else np.r_[left, fp, right]
    )
    starts, slopes = np.r_[xp[:1], xp, xp[-1:]], np.r_[0.0, np.diff(fp) / np.diff(xp), 0.0, 0.0]
    if xp.dtype == object:
        cell = np.sum(symbolic(x)[..., None] >= xp, axis=-1) + (x > xp[-1])
    else:
        cell = searchsorted(np.append(xp, np.nextafter(xp[-1], math.inf)), x, "right")
    piece = take(wrap(np.column_stack([starts, values, slopes])), cell)
    return piece[..., 1] + piece[..., 2] * (x - piece[..., 0])


def _numbers_if_possible(values: Any) -> Any:
    array = np.asarray(values)
    if array.dtype.kind == "c":
        raise TypeError("a table of complex numbers is interpolated")
    return wrap(array) if trace_of(array) else array.astype(np.float64)


class Axis(NamedTuple):
    """A variable in which a function is a polynomial of this degree between the breaks."""

    breaks: Any
    degree: int


class PiecewisePolynomial:
    """A library's interpolator, rebuilt from its own values in each cell and beyond each end.

    So its rules for ties, filling, extrapolation and errors need not be known. `function` maps a
    vector for each variable to a row of values for each point.
    """

    def __init__(self, function: Callable[..., Any], axes: Sequence[Axis]) -> None:
        self._degrees = [axis.degree for axis in axes]
        self._cells = [_Cells(axis, _reaches(function, axes, k)) for k, axis in enumerate(axes)]
        self._errors: list[tuple[tuple[int, ...], ValueError]] = []
        values = self._sample(function)
        self._shape = values.shape[2 * len(axes) :]
        for k, degree in enumerate(self._degrees):
            values = np.moveaxis(values, 2 * k + 1, -1)
            powers = np.vander(np.arange(degree + 1) / (degree + 1), increasing=True)
            # Differences, so that a constant stays exactly that.
            values[..., 1:] = (values[..., 1:] - values[..., :1]) @ np.linalg.inv(powers[1:, 1:]).T
            values = np.moveaxis(values, -1, 2 * k + 1)
        n = len(axes)
        values = values.transpose(
            *range(0, 2 * n, 2), *range(2 * n, values.ndim), *range(1, 2 * n, 2)
        )
        self._row_shape = values.shape[n:]
        self._coefficients = _shared(_core.Take, values.reshape(-1, math.prod(self._row_shape)))

    def _sample(self, function: Callable[..., Any]) -> FloatArray:
        """Return the values, by cell and point for each axis in turn."""
        grid = [size for cells in self._cells for size in cells.points.shape]
        shape = np.shape(function(*(cells.points[1, :1] for cells in self._cells)))[1:]
        if math.prod(grid) * math.prod(shape) > _MAX_COEFFICIENTS:
            current_trace().give_up(TOO_LARGE)
        values = np.full((*grid, *shape), math.nan)
        parts = slice(1), slice(1, -1), slice(-1, None)
        for sides in itertools.product(range(3), repeat=len(self._cells)):
            block = values[tuple(x for side in sides for x in (parts[side], slice(None)))]
            lines = [c.points[parts[side]] for c, side in zip(self._cells, sides, strict=True)]
            try:
                found = function(*map(np.ravel, np.meshgrid(*lines, indexing="ij")))
                block[...] = np.reshape(found, block.shape)
            except ValueError:
                self._errors.append((sides, ValueError("a point is outside the table's range")))
        return values

    def __call__(self, *variables: Any) -> Any:
        """Return the values, with the axes of the broadcast variables first."""
        variables = np.broadcast_arrays(*map(symbolic, variables), subok=True)
        outside: Any = False
        row, fractions = 0, []
        for k, (x, cells) in enumerate(zip(variables, self._cells, strict=True)):
            cell = _look_up(cells.search, x, 1)[..., 0]
            start, scale = np.moveaxis(_look_up(cells.take, cell, 2), -1, 0)
            row = row * len(cells.points) + cell
            fractions.append(symbolic((x - start) * scale))
            if any(sides[k] != 1 for sides, _ in self._errors):
                outside = outside | np.any((cell == 0) | (cell == len(cells.points) - 1))
        if outside:
            raise Raised(self._errors[0][1])
        values: Any = _look_up(self._coefficients, row, math.prod(self._row_shape))
        values = values.reshape(np.shape(row) + self._row_shape)
        for part in reversed(fractions):
            terms = np.moveaxis(values, -1, 0)
            u = part[(..., *[None] * (values.ndim - 1 - part.ndim))]
            values = terms[-1]
            for term in terms[-2::-1]:
                values = values * u + term
            values = symbolic(values)
        return values


def _reaches(function: Callable[..., Any], axes: Sequence[Axis], k: int) -> list[float]:
    """Return how far to sample beyond each end: not so far that values near it lose digits."""
    breaks = np.unique(np.asarray(axes[k].breaks, dtype=np.float64))
    span, reaches = breaks[-1] - breaks[0], []
    for end, inner in breaks[:2], breaks[::-1][:2]:
        widths = np.geomspace(abs(end - inner), span, _REACHES_TRIED)
        line = np.r_[inner, end, end + np.sign(end - inner) * widths]
        others = [np.full(len(line), np.median(axis.breaks)) for axis in axes]
        try:
            sizes = np.abs(function(*others[:k], line, *others[k + 1 :])).reshape(len(line), -1)
        except ValueError:
            sizes = np.zeros((len(line), 1))
        large = (sizes[2:] > _MOST_GROWTH * sizes[:2].max(axis=0)).any(axis=1)
        reaches.append(widths[max(large.argmax() - 1, 0)] if large.any() else span)
    return reaches


class _Cells:
    """The cells of one axis, with one beyond each end. The last break belongs to the inside."""

    def __init__(self, axis: Axis, reaches: Sequence[float]) -> None:
        breaks = np.unique(np.asarray(axis.breaks, dtype=np.float64))
        above = np.nextafter(breaks, math.inf)
        # A step function gets a cell for each break alone, whichever side that belongs to.
        breaks = np.append(breaks[:-1], above[-1]) if axis.degree else np.union1d(breaks, above)
        starts = np.append(np.nextafter(breaks[0], -math.inf), breaks)
        widths = np.r_[-reaches[0], np.diff(breaks), reaches[1]]
        fractions = np.arange(axis.degree + 1) / (axis.degree + 1)
        self.points = starts[:, None] + widths[:, None] * fractions
        self.search = _shared(_core.Search, breaks, True)
        self.take = _shared(_core.Take, np.column_stack([starts, 1 / widths]))

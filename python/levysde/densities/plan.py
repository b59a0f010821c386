"""The plan for one line of the grid, which the solutions on it improve."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from levysde._checks import FloatArray
from levysde.densities.line import TINY, BoolArray, Line, Zoom, local_length

LEAST_SURVIVAL = 1e-3  # errors are relative to the paths that are left, but at least to these
END_SHARE = 0.03  # of the tolerance, for what lies beyond a far end
_FINEST = 1e-12  # of a coordinate: cells much narrower would be spoilt by its rounding
_MOST_SPAN = {False: 70.0, True: 150.0}  # by whether the end is a wall
_ZOOMS_AT_ONCE = 6
_CIRCLE_LENGTHS, _MOST_EVEN_LENGTHS = 8, 60  # the units of s round a circle, at first
_FAINT = 30  # an excess that may be a mere ripple, which a steep zoom would only feed
_NARROWEST = 100 * _FINEST  # of the centre, for a scale
_FIRST_SPAN, _PAST_A_POINT = 4.0, 1.5  # factors of e, to a far end
_SAME_SCALE = 0.6, 1.6  # ratios that are no reason to move
_GENTLE = 1.3  # cells widen slowly where they are below this times the distance to a zoom
SLOWEST = 0.01  # a slower decay in s counts as none
_LONGEST_EXTENSION, _EXTRA_SPAN = 25, 0.7  # factors of e, at once
_HOPELESS_SPAN, _HOPELESS_GROWTH = (
    50,
    1e18,
)  # of an end and of the scale, for a law that never fades
_LEAST_PEAK = 1e-3  # of the worst excess, for a zoom in this round
_KINK_ZOOM, _REPEATED_KINK_ZOOM, _MOST_ZOOM, _SAFETY = 8, 200, 4, 1.3  # by which cells shrink
_JAGGED, _KINK_SIZE, _KINK_ERROR = 0.7, 0.01, 20  # see `roughness`
NARROW = {1: 0.1, 2: 1}  # of the tolerance, by the number of components: such cells hold nothing


class Remainder(NamedTuple):
    """What is unresolved at an end, its rate of decay in s, and how much of it may stay."""

    size: float
    decay: float
    target: float


class LinePlan:
    """A line about `centre`, whose cells grow in proportion to the distance beyond `scale`.

    Attributes
    ----------
    limits, walls : list
        For each end, the farthest it may lie, and whether it is a wall and must lie there.
    spans : list of float
        For each end, the factors of e by which cells shrink to a wall, or grow to infinity.
    singular : list of bool
        Whether Brownian noise dies out at a wall, so that its finest cells may sway the whole.
    endless : list of bool
        Whether what lies at an end stayed there, however far the span was taken.
    period : float
        The length of a circle, whose limits count as walls with nothing to resolve.
    even : bool
        Whether the circle's cells must all be alike.
    """

    def __init__(
        self,
        centre: float,
        scale: float,
        limits: Sequence[float],
        walls: Sequence[bool],
        depth: float,
        period: float = math.inf,
        even: bool = False,
    ) -> None:
        self.period, self.even = period, even
        self.limits, self.walls = list(limits), list(walls)
        self.spans = [depth if wall else _FIRST_SPAN for wall in walls]
        self.singular, self.endless = [False, False], [False, False]
        self._remainders = [math.inf, math.inf]
        self._points: list[float] = []
        self.move(centre, scale)
        self._first_scale = self.scale

    def move(self, centre: float, scale: float) -> None:
        self.centre = centre
        self.scale = max(min(scale, self.limits[1] - self.limits[0]), _NARROWEST * abs(centre))
        self.zooms = [Zoom(centre, self.scale, period=self.period)]
        if self.period < math.inf:
            self.zooms = [self._everywhere(self.period / _CIRCLE_LENGTHS)]
            self.include(centre, self.scale)

    def _everywhere(self, length: float) -> Zoom:
        """A zoom too wide to vary round the circle."""
        wide = self.period / _FINEST
        return Zoom(self.centre, wide, math.inf, wide / length, self.period)

    def is_off(self, centre: float, scale: float) -> bool:
        """Whether these differ enough from the present ones to `move`."""
        least, most = _NARROWEST * abs(centre), self.limits[1] - self.limits[0]
        ratio = max(min(scale, most), least) / self.scale
        if self.period < math.inf:
            return False
        return (
            not _SAME_SCALE[0] < ratio < _SAME_SCALE[1]
            or abs(centre - self.centre) > 0.5 * self.scale
        )

    def include(self, point: float, length: float = math.inf) -> None:
        """Reach well past a point, and resolve features of that length about it."""
        self._points.append(point)
        if not self.walls[side := int(point > self.centre)]:
            reach = abs(point - self.centre) / self.scale
            self.spans[side] = max(self.spans[side], math.asinh(reach) + _PAST_A_POINT)
        if 2 * length < local_length(self.zooms, point):
            self._add(point, length)

    def _add(self, centre: float, inner: float, weight: float = 1) -> None:
        """Add a zoom. It fades out where cells widen slowly, or its edge would be rough."""
        if self.even:
            self.zooms = [self._everywhere(max(inner, self.period / _MOST_EVEN_LENGTHS))]
            return
        inner = max(inner, _FINEST * abs(centre))
        distances = 3 * inner * 1.2 ** np.arange(500)
        steep = (
            local_length(self.zooms, centre + np.outer([-1, 1], distances)).max(axis=0)
            > _GENTLE * distances
        )
        outer = float(distances[steep].max(initial=3 * inner))
        self.zooms.append(Zoom(centre, inner, outer, weight, self.period))

    def reach_out(self, span: float) -> None:
        """Take the far ends that many factors of e beyond the walls."""
        walls = [
            abs(x - self.centre) for x, wall in zip(self.limits, self.walls, strict=True) if wall
        ]
        span += math.asinh(max(walls, default=0) / self.scale)
        self.spans = [
            old if wall else max(old, span)
            for old, wall in zip(self.spans, self.walls, strict=True)
        ]

    def cover(self, points: FloatArray, depth: float, span: float) -> None:
        """Go past the points by `depth` factors of e towards a wall, and by `span` elsewhere."""
        for side, (limit, wall) in enumerate(zip(self.limits, self.walls, strict=True)):
            if wall:
                near = np.abs(points - limit).min(where=points != limit, initial=math.inf)
                wanted = depth + np.log(local_length(self.zooms, limit) / near)
            else:
                wanted = span + np.arcsinh(np.abs(points - self.centre).max() / self.scale)
            self.spans[side] = max(self.spans[side], min(float(wanted), _MOST_SPAN[wall]))

    def line(self, step: float, half: int) -> Line:
        zooms, ends = list(self.zooms), []
        for sign, limit, wall, span in zip(
            (-1, 1), self.limits, self.walls, self.spans, strict=True
        ):
            if wall and self.period == math.inf:
                outer = float(local_length(self.zooms, limit))
                inner = max(outer * math.exp(-span), _FINEST * abs(limit))
                zooms += [Zoom(limit, inner, outer)] * (inner < outer)
            far = self.centre + sign * self.scale * math.sinh(span)
            ends.append(limit if wall or sign * (far - limit) > 0 else far)
        return Line(zooms, ends[0], ends[1], step, half)

    def extend(self, side: int, line: Line, remainder: float, decay: float, target: float) -> bool:
        """Take an end further if what remains there, falling at that rate in s, is too much."""
        if not remainder > target or self.endless[side]:
            return False
        span, limit, wall = self.spans[side], self.limits[side], self.walls[side]
        if wall:
            at_limit = bool(line.width(limit) < 2 * line.step * _FINEST * abs(limit))
        else:
            at_limit = (line.low, line.high)[side] == limit
        stalled = (
            span > _HOPELESS_SPAN
            and remainder > 0.5 * self._remainders[side]
            and (decay < SLOWEST or not wall)
        )
        stalled |= self.scale > _HOPELESS_GROWTH * self._first_scale and remainder > 0.1
        if at_limit or stalled or span >= _MOST_SPAN[wall]:
            self.endless[side] = stalled or (remainder > 0.5 and not wall)
            return False
        needed = math.log(remainder / target) / max(decay, SLOWEST) + _EXTRA_SPAN
        self.spans[side] = min(span + min(needed, 2 * span, _LONGEST_EXTENSION), _MOST_SPAN[wall])
        self._remainders[side] = remainder if needed > 10 else math.inf
        return True

    def trim(self, line: Line, extent: tuple[float, float]) -> None:
        """Bring the far ends in, to a few cells beyond the extent."""
        for side, sign in enumerate((-1, 1)):
            index = np.clip(line.index(extent[side]) + sign * 2 * line.half, 0, line.size - 1)
            reach = sign * (float(line.point(index)) - self.centre) / self.scale
            if not self.walls[side] and 0 < index < line.size - 1:
                self.spans[side] = min(self.spans[side], max(math.asinh(reach), 0.5))

    def zoom(self, line: Line, excess: FloatArray, jagged: BoolArray) -> bool:
        """Refine about the worst nodes at which the error is `excess` times what is allowed.

        Where it is `jagged`, the cause is narrower than a cell and its width is unknown.
        """
        if self.even:
            return False
        finest = 4 * line.step * np.maximum(_FINEST * np.abs(line.nodes), 1e-25 * self.scale)
        excess = np.where(line.widths > finest, excess, 0)
        is_peak = excess == maximum_filter1d(excess, 4 * line.half + 1, mode=edge_mode(line))
        peaks = np.flatnonzero(is_peak & (excess > max(1, _LEAST_PEAK * excess.max())))
        for k in peaks[np.argsort(-excess[peaks])][:_ZOOMS_AT_ONCE]:
            x, length = float(line.nodes[k]), float(line.widths[k] / line.step)
            if jagged[k] and excess[k] > _FAINT:
                known = _near(
                    x, 3 * line.widths[k], [0.0, *self._points, *self.limits[: line.wraps]]
                )
                again = any(zoom.centre == known for zoom in self.zooms[1:])
                x = x if known is None else known
                self._add(x, length / (_REPEATED_KINK_ZOOM if again else _KINK_ZOOM))
                continue
            factor = min(_SAFETY * excess[k] ** (0.5 / line.half), _MOST_ZOOM)
            calm = np.flatnonzero(maximum_filter1d(excess, 5) < excess[k] ** 0.3)
            inner = np.abs(np.r_[line.low, line.nodes[calm], line.high] - x).min()
            inner = float(np.clip(inner, 0.8 * length, 1.5 * length))
            self._add(x, inner, _SAFETY * (factor - 1) * inner / length)
        return bool(peaks.size)


def _near(x: float, distance: float, points: Iterable[float]) -> float | None:
    return next((point for point in points if abs(point - x) < distance), None)


def edge_mode(line: Line) -> Any:
    """How SciPy's filters continue values beyond the line's ends."""
    return "wrap" if line.wraps else "nearest"


def layer(line: Line, dim: int) -> int:
    """The number of cells beside a wall whose single values mean nothing."""
    if line.wraps:
        return 0
    cells = max(6 * line.half, math.ceil(4 / line.step)) if dim == 1 else 3 * line.half // 2
    return min(cells, line.size // 3)


def at_end(sizes: FloatArray, edge: int, step: float) -> tuple[float, float]:
    """Return what the nodes at `edge` hold per unit of s, and how fast it falls towards node 0."""
    outer, inner = sizes[edge : edge + 2].sum(), sizes[edge + 4 : edge + 6].sum()
    return float(outer / (2 * step)), math.log((inner + TINY) / (outer + TINY)) / (4 * step)


def wall_target(tol: float, decay: float) -> float:
    """What may remain beside a wall. The slower it falls, the more lies beyond."""
    return tol * min(max(decay / 2, SLOWEST), 1 / 3)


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
    spread = [
        maximum_filter1d(a, 5, axis, mode=edge_mode(line)) for a in (error, lower, np.abs(values))
    ]
    jagged = spread[0] > _JAGGED * spread[1]
    kinked = jagged & (error < _KINK_SIZE * spread[2]) & (values.ndim == 1)
    return np.where(kinked, _KINK_ERROR * error, error), jagged, spread[2]

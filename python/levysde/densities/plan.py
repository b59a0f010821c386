"""The plan for one line of the grid, which the solutions on it improve."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from levysde._checks import FloatArray
from levysde.densities.indicators import NEARBY, SLOWEST
from levysde.densities.line import BoolArray, Line, Zoom, local_length

_FINEST = 1e-12  # of a coordinate: cells much narrower would be spoilt by its rounding
_MOST_SPAN = {False: 70.0, True: 150.0}  # by whether the end is a wall
_ZOOMS_AT_ONCE = 6
_CIRCLE_LENGTHS, _MOST_EVEN_LENGTHS = 8, 60  # the units of s round a circle, at first
_FAINT = 30  # an excess that may be a mere ripple, which a steep zoom would only feed
_NARROWEST = 100 * _FINEST  # of the centre, for a scale
_FIRST_SPAN, _PAST_A_POINT = 4.0, 1.5  # factors of e, to a far end
_SAME_SCALE = 0.6, 1.6  # ratios that are no reason to move
_GENTLE = 1.3  # cells widen slowly where they are below this times the distance to a zoom
_FADING = 3 * 1.2 ** np.arange(500)  # the distances at which a zoom may fade, over its width
_LONGEST_EXTENSION, _EXTRA_SPAN, _SHORTEST_SPAN = 25, 0.7, 0.5  # factors of e
_HOPELESS_SPAN, _HOPELESS_GROWTH = 50, 1e18  # of an end and of the scale, if a law never fades
_MUCH, _MOST = 0.1, 0.5  # shares of the whole that remain at an end
_FAR_OFF = 10  # factors of e still needed, from which on an extension must halve what remains
_LEAST_PEAK = 1e-3  # of the worst excess, for a zoom in this round
_CALM = 0.3  # the power of a peak's excess at which it has ended
_LEAST_WIDTH = 1e-25  # of the scale, for a cell at 0
_ZOOM_WIDTHS = 0.8, 1.5  # over the local length
_KINK_ZOOM, _REPEATED_KINK_ZOOM, _MOST_ZOOM, _SAFETY = 8, 200, 4, 1.3  # by which cells shrink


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
        is_alike = _SAME_SCALE[0] < max(min(scale, most), least) / self.scale < _SAME_SCALE[1]
        is_far = abs(centre - self.centre) > self.scale / 2
        return self.period == math.inf and (is_far or not is_alike)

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
        distances = inner * _FADING
        lengths = local_length(self.zooms, centre + np.outer([-1, 1], distances)).max(axis=0)
        outer = float(distances[lengths > _GENTLE * distances].max(initial=distances[0]))
        self.zooms.append(Zoom(centre, inner, outer, weight, self.period))

    def reach_out(self, span: float) -> None:
        """Take the far ends that many factors of e beyond the walls."""
        farthest = np.abs(np.subtract(self.limits, self.centre))[self.walls].max(initial=0)
        span += math.asinh(farthest / self.scale)
        self.spans = np.where(self.walls, self.spans, np.maximum(self.spans, span)).tolist()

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
        for side, sign in enumerate((-1, 1)):
            limit, wall, span = self.limits[side], self.walls[side], self.spans[side]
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
            at_limit = line.ends[side] == limit
        stays = remainder > self._remainders[side] / 2 and (decay < SLOWEST or not wall)
        spreads = self.scale > _HOPELESS_GROWTH * self._first_scale and remainder > _MUCH
        stalled = (span > _HOPELESS_SPAN and stays) or spreads
        if at_limit or stalled or span >= _MOST_SPAN[wall]:
            self.endless[side] = stalled or (remainder > _MOST and not wall)
            return False
        needed = math.log(remainder / target) / max(decay, SLOWEST) + _EXTRA_SPAN
        self.spans[side] = min(span + min(needed, 2 * span, _LONGEST_EXTENSION), _MOST_SPAN[wall])
        self._remainders[side] = remainder if needed > _FAR_OFF else math.inf
        return True

    def trim(self, line: Line, extent: tuple[float, float]) -> None:
        """Bring the far ends in, to a few cells beyond the extent."""
        for side, sign in enumerate((-1, 1)):
            index = np.clip(line.index(extent[side]) + sign * 2 * line.half, 0, line.size - 1)
            reach = sign * (float(line.point(index)) - self.centre) / self.scale
            if not self.walls[side] and 0 < index < line.size - 1:
                self.spans[side] = min(self.spans[side], max(math.asinh(reach), _SHORTEST_SPAN))

    def zoom(self, line: Line, excess: FloatArray, jagged: BoolArray) -> bool:
        """Refine about the worst nodes at which the error is `excess` times what is allowed.

        Where it is `jagged`, the cause is narrower than a cell and its width is unknown.
        """
        if self.even:
            return False
        finest = 4 * line.step * np.maximum(_FINEST * np.abs(line.nodes), _LEAST_WIDTH * self.scale)
        excess = np.where(line.widths > finest, excess, 0)
        is_peak = excess == maximum_filter1d(excess, 4 * line.half + 1, mode=line.filter_mode)
        peaks = np.flatnonzero(is_peak & (excess > max(1, _LEAST_PEAK * excess.max())))
        for k in peaks[np.argsort(-excess[peaks])][:_ZOOMS_AT_ONCE]:
            x, length = float(line.nodes[k]), float(line.widths[k] / line.step)
            if jagged[k] and excess[k] > _FAINT:
                points = [0.0, *self._points, *self.limits[: line.wraps]]
                known = next((at for at in points if abs(at - x) < 3 * line.widths[k]), None)
                again = any(zoom.centre == known for zoom in self.zooms[1:])
                x = x if known is None else known
                self._add(x, length / (_REPEATED_KINK_ZOOM if again else _KINK_ZOOM))
                continue
            factor = min(_SAFETY * excess[k] ** (0.5 / line.half), _MOST_ZOOM)
            calm = np.flatnonzero(maximum_filter1d(excess, NEARBY) < excess[k] ** _CALM)
            inner = np.abs(np.r_[line.low, line.nodes[calm], line.high] - x).min()
            inner = float(np.clip(inner, *length * np.array(_ZOOM_WIDTHS)))
            self._add(x, inner, _SAFETY * (factor - 1) * inner / length)
        return bool(peaks.size)

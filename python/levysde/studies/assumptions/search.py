"""Looks for the supremum of a function of (t, x) among states of every magnitude."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray

Objective = Callable[[FloatArray, FloatArray], FloatArray]  # times (n,), states (n, d) -> (n,)

FARTHEST = 1e6
_PER_DECADE = 6
_MOST_VALUES = 40_000
_VALUES_AT_ONCE = 1 << 19
_LARGE = 40  # components


def in_parts(count: int, values_each: int) -> list[slice]:
    """Split a range so that the arrays for one part stay small."""
    size = max(_VALUES_AT_ONCE // values_each, 1)
    return [slice(first, first + size) for first in range(0, count, size)]


class Peak(NamedTuple):
    value: float
    t: float
    x: FloatArray


class SearchSpace:
    """A span of time and a box of states. An unbounded side ends at `FARTHEST`.

    Attributes
    ----------
    lines : ndarray
        (line, point, d): states in order along lines, spaced by equal ratios from the middle and
        from each true edge.
    states : ndarray
        Those points, and in a system a cloud whose components have unrelated magnitudes.
    """

    def __init__(self, times: FloatArray, low: FloatArray, high: FloatArray) -> None:
        self.times = times
        self.is_open = bool(np.isinf(low).any() or np.isinf(high).any())
        self.middle = np.clip(0.0, low, high)
        self.low = np.where(np.isinf(low), self.middle - FARTHEST, low)
        self.high = np.where(np.isinf(high), self.middle + FARTHEST, high)
        self.radius = float(np.maximum(self.middle - self.low, self.high - self.middle).max())
        dim, random = len(low), np.random.default_rng(0)
        decades = 12 + max(math.ceil(math.log10(self.radius / FARTHEST)), 0)
        ladder = np.geomspace(self.radius / 10.0**decades, self.radius, decades * _PER_DECADE + 1)
        # The middle itself is a common place for a pole, so lines only come very near to it, and
        # unevenly, lest halving should hit it.
        half = np.append(1e-24 * ladder[0], ladder)
        both = np.concatenate([-ladder[::-1], [-0.83 * half[0]], half])
        if dim == 1:
            edges = [edge + side * half for edge, side in ((low, 1), (high, -1))]
            even = np.linspace(self.low[0], self.high[0], 65)
            points = np.concatenate([self.middle + both, even, *edges])
            points = np.unique(points[(self.low < points) & (points < self.high) & (points != 0)])
            self.lines = points[None, :, None]
            cloud = np.array([self.low, self.high])
        else:
            # In a large system one slanting line meets more breaks than several in a small one.
            n_axes, n_slanting = (4, 3) if dim <= _LARGE else (1, 1)
            axes = np.eye(dim)[random.permutation(dim)[:n_axes]]
            directions = np.vstack([axes, np.ones(dim), random.uniform(-1, 1, (n_slanting, dim))])
            self.lines = self.clip(self.middle + both[:, None] * directions[:, None])
            shape = max(4000 // dim, 100), dim
            sizes = np.concatenate([random.choice(ladder, shape), random.choice(ladder, shape)])
            sizes[: shape[0]] = sizes[: shape[0], :1]
            cloud = self.clip(self.middle + sizes * random.uniform(-1, 1, sizes.shape))
        self.states = np.vstack([self.middle, self.lines.reshape(-1, dim), cloud])

    def clip(self, x: FloatArray, radius: float = math.inf) -> FloatArray:
        low = np.maximum(self.low, self.middle - radius)
        return np.asarray(np.clip(x, low, np.minimum(self.high, self.middle + radius)))


class Maximiser:
    """An objective's values over a space. NaN counts as no information."""

    def __init__(
        self, objective: Objective, space: SearchSpace, extra: FloatArray | None = None
    ) -> None:
        self._objective, self._space = objective, space
        self.states = space.states if extra is None else np.vstack([space.states, extra])
        dim = self.states.shape[1]
        if dim == 1:
            self._t = np.repeat(space.times, len(self.states))
            self._x = np.tile(self.states, (len(space.times), 1))
        else:  # each state costs an eigenvalue problem, so it is tried at one time only
            self.states = self.states[:: 1 + len(self.states) * dim // _MOST_VALUES]
            self._t, self._x = np.resize(space.times, len(self.states)), self.states
        self._values = self._try(self._t, self._x)
        self.profile = self._values.reshape(-1, len(self.states)).max(axis=0)
        self._shape = (8, 32) if dim <= 10 else (1, 8)

    def _try(self, t: FloatArray, x: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            values = self._objective(t, x)
        return np.where(np.isnan(values), -math.inf, values)

    def peak(self, radius: float = math.inf) -> Peak:
        """Climb from the best points within `radius` of the middle, in shrinking random steps."""
        space, (n_starts, n_tries) = self._space, self._shape
        near = np.flatnonzero(np.abs(self._x - space.middle).max(axis=1) <= radius)
        best = near[np.argsort(-self._values[near], kind="stable")[:n_starts]]
        t, x, values = self._t[best], self._x[best], self._values[best]
        start, end = space.times[0], space.times[-1]
        random, rows = np.random.default_rng(0), np.arange(len(best))
        for size in np.geomspace(0.5, 1e-6, 48 if x.shape[1] <= _LARGE else 24):
            # A component moves in proportion to itself or, less often, to the whole state.
            own = np.abs(x - space.middle)[:, None]
            whole = random.random((len(best), n_tries, 1)) < 0.3
            scale = np.where(whole, own.max(axis=2, keepdims=True), own)
            tried_x = x[:, None] + size * scale * random.standard_normal(scale.shape)
            tried_x = space.clip(tried_x, radius)
            shifts = random.standard_normal((len(best), 4)).repeat(n_tries // 4, axis=1)
            shifts[:, : n_tries // 2] = 0
            tried_t = np.clip(t[:, None] + size * (end - start) / 8 * shifts, start, end)
            tried = self._try(tried_t.ravel(), tried_x.reshape(-1, x.shape[1])).reshape(-1, n_tries)
            pick = rows, tried.argmax(axis=1)
            better = tried[pick] > values
            t[better], x[better] = tried_t[pick][better], tried_x[pick][better]
            values[better] = tried[pick][better]
        top = values.argmax()
        return Peak(float(values[top]), float(t[top]), x[top])

    def supremum(self) -> Peak:
        """Return the peak. One that still climbs at an unbounded side is taken to its limit."""
        peak, space = self.peak(), self._space
        if not space.is_open or np.abs(peak.x - space.middle).max() <= FARTHEST / 10:
            return peak
        nearest, near = self.peak(FARTHEST / 100).value, self.peak(FARTHEST / 10).value
        rise, earlier = peak.value - near, near - nearest
        if rise > max(0.9 * earlier, 1e-3 * abs(peak.value)):
            return peak._replace(value=math.inf)
        if 0 < rise < 0.9 * earlier < math.inf:  # the rises shrink like a geometric series
            limit = peak.value + rise**2 / (earlier - rise)
            return peak._replace(value=round(limit, 2 - math.floor(math.log10(rise))))
        return peak

"""Finds the jumps, cusps and poles that a derivative at sampled points would step over."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.model.coefficients import changes_in_time, evaluate
from levysde.model.compiled import Model
from levysde.studies.assumptions.search import Peak, SearchSpace, in_parts

_PARTS = 16
_ZOOMS = 10  # each is by 3/16, so together they come to 5e-8
_NOISE = 1e-12


class Close(NamedTuple):
    """For each segment, the points (segment, 17, d) of a short stretch and the values there."""

    points: FloatArray
    values: FloatArray


def _zoom(
    function: Callable[[FloatArray], FloatArray], starts: FloatArray, ends: FloatArray, rounds: int
) -> list[Close]:
    """Close in on where each segment's increments stray most from a linear trend."""
    fractions = np.linspace(0, 1, _PARTS + 1)[:, None]
    trend = np.arange(_PARTS) - (_PARTS - 1) / 2
    detrend = np.eye(_PARTS) - 1 / _PARTS - np.outer(trend, trend) / (trend @ trend)
    rows, views = np.arange(len(starts)), []
    for _ in range(rounds):
        points = starts[:, None] + fractions * (ends - starts)[:, None]
        points = np.clip(points, *np.sort([starts, ends], axis=0)[:, :, None])
        views.append(Close(points, function(points)))
        with np.errstate(all="ignore"):
            steps = np.diff(views[-1].values, axis=1)
            strays = np.abs(detrend @ np.where(np.isfinite(steps), steps, 0)).sum(axis=2)
        odd = np.clip(strays.argmax(axis=1), 1, _PARTS - 2)
        starts, ends = points[rows, odd - 1], points[rows, odd + 2]
    return views


class Breaks(NamedTuple):
    """Where difference quotients grow without bound, if anywhere, and the steepest other spots."""

    steep: Peak | None
    rising: Peak | None  # along the step itself, which is what the one-sided condition sees
    spots: FloatArray


def find_breaks(
    model: Model, nodes: Sequence[int], space: SearchSpace, *, is_drift: bool
) -> Breaks:
    """Zoom in between all neighbouring points of the space's lines, at a few times."""
    starts = space.lines[:, :-1].reshape(-1, model.dim)
    ends = space.lines[:, 1:].reshape(-1, model.dim)
    steep = rising = None
    spots = []
    for t in np.unique(space.times[[0, len(space.times) * 3 // 8, -1]]).tolist():
        function = functools.partial(evaluate, model, nodes, t)
        parts = []
        for part in in_parts(len(starts), 4 * _PARTS * max(len(nodes), model.dim)):
            views = _zoom(function, starts[part], ends[part], _ZOOMS)
            spots += [_steepest(view, along=is_drift).point for view in views[1:5:3]]
            found = [_growth(views, along=along) for along in (False, is_drift)]
            parts.append((np.abs(views[0].values).max(axis=(1, 2)), *found[0], *found[1]))
        sizes, *growths = map(np.concatenate, zip(*parts, strict=True))
        # Terms may cancel inside the function, so its rounding is judged by its usual size too.
        noise = _NOISE * np.maximum(sizes, np.median(np.where(np.isfinite(sizes), sizes, 0)))
        steep = steep or _unbounded(_Part(*growths[:3]), noise, t)
        rising = rising or _unbounded(_Part(*growths[3:]), noise, t)
    return Breaks(steep, rising, np.concatenate(spots))


class _Part(NamedTuple):
    rise: FloatArray
    quotient: FloatArray
    point: FloatArray


def _steepest(view: Close, *, along: bool) -> _Part:
    """Return each stretch's part with the largest change, in norm or along the stretch."""
    with np.errstate(all="ignore"):
        change, step = np.diff(view.values, axis=1), np.diff(view.points, axis=1)
        length = np.linalg.norm(step, axis=2)
        rise = np.sum(change * step, axis=2) / length if along else np.linalg.norm(change, axis=2)
        rise = np.where(np.isfinite(rise), rise, 0)
        top = np.arange(len(rise)), rise.argmax(axis=1)
        return _Part(rise[top], rise[top] / length[top], view.points[top] + step[top] / 2)


def _growth(views: list[Close], *, along: bool) -> _Part:
    """Return the last view's steepest parts, with no rise where the quotient has settled."""
    before, after = _steepest(views[-4], along=along), _steepest(views[-1], along=along)
    growing = after.quotient / 1.5 > np.maximum(before.quotient, 0)
    return after._replace(rise=np.where(growing, after.rise, 0))


def _unbounded(parts: _Part, noise: FloatArray, t: float) -> Peak | None:
    clear = parts.rise > noise
    if not clear.any():
        return None
    return Peak(math.inf, t, parts.point[clear][parts.quotient[clear].argmax()])


def time_exponent(model: Model, nodes: Sequence[int], space: SearchSpace) -> Peak:
    """Return the Hölder exponent in time, at most 1, and the roughest point.

    It is the slope of the modulus of continuity, over lags of 2^-12 to 2^-22 of the span or over
    2^-22 to 2^-34, whichever is lower.
    """
    start, end = model.t_span
    if not changes_in_time(model, nodes):
        return Peak(1.0, start, space.middle)
    states = model.points.states[:: 1 + model.dim // 40]
    even = np.linspace(start, end, 257)
    with np.errstate(all="ignore"):
        sizes = np.abs(evaluate(model, nodes, even[:, None], states))
        sizes = np.where(np.isfinite(sizes), sizes, 0).max(axis=(0, 2))[:, None]

    def scaled(t: FloatArray) -> FloatArray:
        """Return (..., state and node) for times (..., 1), with 0 where there is no value."""
        with np.errstate(all="ignore"):
            values = (evaluate(model, nodes, t, states) / sizes).reshape(*t.shape[:-1], -1)
        return np.where(np.isnan(values), 0, np.clip(values, -1e100, 1e100))

    views = _zoom(scaled, even[:-1:8, None], even[8::8, None], 21)
    roughest = np.argsort(-np.abs(np.diff(views[12].values, 2, axis=1)).max(axis=(1, 2)))[:3]
    anchors = np.concatenate([even[::4], views[-1].points[roughest].ravel()])
    lags = (end - start) * 2.0 ** -np.arange(12, 35)
    lags = lags[lags > 256 * math.ulp(max(abs(start), abs(end)))]
    moved = np.clip(anchors[:, None, None] + np.outer(lags, [-1, 1]), start, end)
    changes = np.abs(scaled(moved[..., None]) - scaled(anchors[:, None, None, None]))
    modulus = changes.max(axis=(0, 2, 3))
    least = Peak(1.0, start, space.middle)
    for window in slice(0, 11), slice(10, None):
        clear = np.flatnonzero(modulus[window] > _NOISE) + window.start
        if len(clear) > 2:
            slope = np.polyfit(np.log(lags[clear]), np.log(modulus[clear]), 1)[0]
            if (exponent := max(0.0, round(float(slope), 2))) < least.value:
                finest = changes[:, clear[-1]]
                anchor, _, column = np.unravel_index(finest.argmax(), finest.shape)
                least = Peak(exponent, float(anchors[anchor]), states[column // len(nodes)])
    return least

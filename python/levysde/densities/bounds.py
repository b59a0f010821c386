"""Finds the bounds of a region from its condition, as functions of time."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from levysde._checks import FloatArray
from levysde.densities.line import BoolArray, Line
from levysde.densities.scan import bisect
from levysde.model.coefficients import evaluate
from levysde.model.compiled import Model
from levysde.model.conditions import trace_condition

_DISTANCES = np.geomspace(1e-12, 1e18, 150)
_OFFSETS = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES])
_POINTS = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_FIRST_PANELS, _HALVINGS, _MOST_PANELS = 128, 20, 20_000
_FIT, _ROUNDING = 1e-11, 1e-14  # the error of a bound, relative to its travel and to its size
_JUMP = 0.7  # of the change within a panel, which four halvings leave
_CHECKED_TIMES, _CHECKS_PER_CELL, _CLEAR = 17, 16, 1e-3
_LONGER = 1.2  # by which a step in time grows while the interval is not lost
_MIDDLE = 0.4, 0.6  # the shares of a grid's nodes between which its scale is read
_SOON = 1e-13  # of the span. A bound may be singular at the very start
_SAMPLING = "Use first_exit, which samples paths."
_NO_INTERVAL = "On the grid, region must be one interval, and at t = {:g} it is not. " + _SAMPLING


class Bounds:
    """The two ends of the interval in which ``region(t, x)`` holds, within the domain.

    Attributes
    ----------
    first : ndarray
        Where they start. One that is not the region's own is infinite.
    end : float
        The last time at which the interval is not empty.
    kinks : ndarray
        The times at which a bound turns sharply.
    """

    def __init__(self, model: Model, region: Callable[..., Any], start: float) -> None:
        self._model, self._node = model, trace_condition(model, "region", region).node
        model.refuse_per_path("A grid")
        begin, self.end = model.t_span
        self._begin = begin + _SOON * (self.end - begin)
        self._follow(start)
        self.first = self._at(np.array([self._begin]))[0]
        self._fit(np.linspace(begin, self.end, _FIRST_PANELS + 1))

    def _search(self, t: FloatArray, near: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Return probes about the points, a row for each time, and which are inside."""
        x = np.clip(near[:, None] + _OFFSETS, self._model.low, self._model.high)
        return x, self._holds(t[:, None], x)

    def _holds(self, t: FloatArray, x: FloatArray) -> BoolArray:
        t = np.maximum(t, self._begin)
        return np.asarray(evaluate(self._model, [self._node], t, x[..., None])[..., 0] == 1)

    def _follow(self, x: float) -> None:
        """Keep a point inside the interval as it moves, until it closes."""
        t, path = self._begin, list[tuple[float, float]]()
        step = longest = (self.end - t) / _FIRST_PANELS
        while not path or (path[-1][0] < self.end and step > _SOON * longest * _FIRST_PANELS):
            probes, inside = self._search(np.array([t]), np.array([x]))
            if inside.any():
                low, high = probes[inside][[0, -1]]
                x = (low + high) / 2 if not inside[0, [0, -1]].any() else x
                path.append((t, x))
            elif not path:
                raise ValueError("x0 must lie inside region, which is empty at the start.")
            step = min(_LONGER * step, longest) if inside.any() else step / 2
            t = min(path[-1][0] + step, self.end)
        self._path, self.end = np.transpose(path), path[-1][0]

    def _at(self, t: FloatArray) -> FloatArray:
        x, inside = self._search(t, np.interp(t, *self._path))
        runs = np.count_nonzero(np.diff(inside, prepend=False, append=False), axis=1) // 2
        if (runs != 1).any():
            raise ValueError(_NO_INTERVAL.format(t[runs != 1][0]))
        rows, found = np.arange(len(t)), []
        for sign in 1, -1:
            probes, k = x[:, ::sign], inside[:, ::sign].argmax(axis=1)
            within, before = probes[rows, k], probes[rows, k - (k > 0)]
            _, outside = bisect(lambda y: self._holds(t, y), within, before)
            found.append(np.where(k > 0, outside, -sign * math.inf))
        return np.column_stack(found)

    def require_no_gap(self, line_at: Callable[[float], Line]) -> None:
        """The search's probes are far apart, so look all over the grid that was used."""
        for t in np.linspace(self._begin, self.end, _CHECKED_TIMES)[:-1]:
            line = line_at(t)
            x = line.point(np.arange(0, line.size - 1, 1 / _CHECKS_PER_CELL))
            margin = _CLEAR * np.ptp(np.quantile(x, _MIDDLE))
            if not self._holds(t, x[(line.low + margin < x) & (x < line.high - margin)]).all():
                raise ValueError(_NO_INTERVAL.format(t))

    def _fit(self, edges: FloatArray) -> None:
        """Halve panels until polynomials fit the bounds. Refuse a bound that jumps."""
        low, width, done, changes = edges[:-1], edges[1] - edges[0], [], []
        finite, powers = np.isfinite(self.first), np.arange(len(_POINTS))[::-1, None, None]
        for depth in range(_HALVINGS + 1):
            t = np.minimum(low + width * _POINTS[:, None], self.end)
            values = self._at(t.ravel()).reshape(*t.shape, 2)
            if (odd := (np.isfinite(values) != finite).any(axis=2)).any():
                raise ValueError(
                    f"On the grid, a bound of region must be within the domain always or never, "
                    f"but that changes by t = {t[odd].min():g}. {_SAMPLING}"
                )
            values = np.where(finite, values, 0)
            if not depth:
                self.moves = bool(travel := np.ptp(values, axis=(0, 1)).max())
                size = max(travel, _ROUNDING / _FIT * np.abs(values).max())
            series = np.tensordot(np.linalg.inv(np.vander(_POINTS)), values - values[0], 1)
            rough = np.abs(series[0]).max(axis=1) * 2.0 ** (1 - 2 * powers.max()) > _FIT * size
            series[-1] += values[0]
            changes.append(np.ptp(values, axis=0).max(axis=1) * rough)
            if depth == _HALVINGS and changes[-1].max() > _JUMP * changes[-5].max():
                raise ValueError(
                    "On the grid, the bounds of region must be continuous, but one jumps at t = "
                    f"{low[changes[-1].argmax()]:g}. Give it a short ramp there. {_SAMPLING}"
                )
            rough &= depth < _HALVINGS and rough.sum() < _MOST_PANELS
            done.append((low[~rough], (series / width**powers)[:, ~rough]))
            if not rough.any():
                break
            low, width = np.append(low[rough], low[rough] + width / 2), width / 2
        order = np.argsort(starts := np.concatenate([part[0] for part in done]))
        series = np.concatenate([part[1] for part in done], axis=1)[:, order]
        self.places = PPoly(series, edges := np.append(starts[order], self.end))
        levels = np.rint(np.log2(np.diff(edges) / np.diff(edges).max()))
        dips = (np.diff(levels, prepend=0) < 0) & (np.diff(levels, append=0) >= 0)
        self.kinks = edges[:-1][dips]

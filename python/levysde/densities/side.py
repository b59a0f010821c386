"""The density of the jumps of one sign, as a table with its tail and its moments."""

import math

import numpy as np
from scipy.interpolate import PPoly

from levysde._checks import FloatArray
from levysde.densities.cells import Function
from levysde.densities.line import gauss

_REACH = 170  # of log |z| on each side of 0. Beyond it the density is taken for a power
_POINTS, _WEIGHTS = gauss(12)
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * _POINTS - 1, 11)).T
_FIT, _NEGLIGIBLE = 1e-9, 1e-280  # the relative error of a panel, unless its density is below this
_HALVINGS, _MOST_HALVED = 9, 300
POWERS = np.arange(2, 7)
SHORTEST = 50 - _REACH
_NARROW = 100  # the curvature in v of a peak whose spread is below 10% of z
_MOST_SHARP, _LEAST_SHARP, _APART = 3, 1e-4, 0.3  # their number, share of mass and distance in v
_BARELY = 1e-9  # the least power at which a moment's terms fall towards z = 0
_NARROWEST = 1e-12  # panel
_MERGING_ROUNDS = 8
_MERGED_ERROR, _SLIVER, _SLIVER_MASS = 1e-11, 1e-6, 1e-13  # for two panels to become one


class Side:
    """The jumps of one sign, as a piecewise polynomial density of v = log |z|.

    Moments are accumulated from `anchor`, the v up to which the law's drift compensates jumps.
    """

    def __init__(self, density: Function, cuts: FloatArray, anchor: int):
        inner = np.log(cuts[cuts > 0])
        edges = np.union1d(np.arange(-_REACH, _REACH + 1.0), inner[np.abs(inner) < _REACH - 2])
        self.edges, values = _resolve(density, _thin(density, edges) if inner.size else edges)
        starts, widths = self.edges[:-1], np.diff(self.edges)
        masses = values * _WEIGHTS * widths[:, None]
        self.empty = not masses.any()
        totals = masses.sum(axis=1)

        series = np.linalg.solve(np.vander(_POINTS), values.T)
        self.density = PPoly(series / widths ** np.arange(len(_POINTS))[::-1, None], self.edges)
        decay = _decay(values[-1], widths[-1])
        beyond = totals[-1] / math.expm1(decay * widths[-1]) if decay > 0 else 0
        above = np.cumsum(totals[::-1])[::-1] + beyond
        self._tail = PPoly(np.vstack([-self.density.antiderivative().c[:-1], above]), self.edges)
        last = self.edges[1:][totals > 0].max(initial=-np.inf)
        self.longest = math.inf if totals[-1] else math.exp(last)

        offsets = widths[:, None] * _POINTS
        firsts = (masses * np.exp(starts[:, None] + offsets)).sum(axis=1)
        k = np.searchsorted(self.edges, anchor)
        self._first = np.hstack([-np.cumsum(firsts[:k][::-1])[::-1], 0, np.cumsum(firsts[k:])])
        higher = np.einsum("pg,pgk->pk", masses, np.exp(offsets[..., None] * POWERS))
        below = higher[0] / np.expm1(np.maximum(POWERS - _decay(values[0], widths[0]), _BARELY))
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.vstack([below, higher]))
        scales = np.append(starts[0], starts)[:, None] * POWERS
        self._log_moments = np.logaddexp.accumulate(logarithms + scales)

    def tail(self, z: FloatArray) -> FloatArray:
        """Return the rate of jumps longer than z."""
        with np.errstate(divide="ignore"):
            return np.where(z < np.inf, self._tail(np.clip(np.log(z), -_REACH, _REACH)), 0)

    def moments(self, r: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the integral of z from the anchor to r, and those of (z / r)^POWERS from 0."""
        v = np.log(r)
        top = np.clip(v, -_REACH, _REACH)
        panel = np.searchsorted(self.edges[1:-1], top)
        widths = (top - self.edges[panel])[:, None]
        points = self.edges[panel, None] + widths * _POINTS
        masses = self.density(points) * widths * _WEIGHTS
        first = self._first[panel] + (masses * np.exp(points)).sum(axis=1)
        last = np.einsum("rg,rgk->rk", masses, np.exp((points - v[:, None])[..., None] * POWERS))
        return first, np.exp(self._log_moments[panel] - v[:, None] * POWERS) + last

    def sharp(self) -> FloatArray:
        """Return a few sizes at which the density has a step, a kink or a narrow peak."""
        v, before = self.edges[1:-1], np.nextafter(self.edges[1:-1], -np.inf)
        steps = sum(np.abs(self.density(v, k) - self.density(before, k)) for k in (0, 1))
        masses = -np.diff(self._tail(self.edges))
        peaked = -self.density(v, 2) > _NARROW * self.density(v)
        scores = np.maximum(steps, masses[1:] * peaked) / masses.sum()
        found: list[float] = []
        while len(found) < _MOST_SHARP and scores.max() > _LEAST_SHARP:
            found.append(v[scores.argmax()])
            scores[np.abs(v - found[-1]) < _APART] = 0
        return np.exp(found)

    def integral(self, function: Function) -> float:
        widths = np.diff(self.edges)[:, None]
        points = self.edges[:-1, None] + widths * _POINTS
        return float(np.sum(function(np.exp(points)) * self.density(points) * widths * _WEIGHTS))


def _decay(values: FloatArray, width: float) -> float:
    """The power of 1 / z that the values on a panel follow."""
    if not values[0] > 0 < values[-1]:
        return 0
    return math.log(values[0] / values[-1]) / float(width * (_POINTS[-1] - _POINTS[0]))


def _fit(density: Function, low: FloatArray, high: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the values on each panel, and the error of a polynomial through them."""
    z = np.exp(low[:, None] + (high - low)[:, None] * _POINTS)
    values = z * density(z.ravel()).reshape(z.shape)
    values = np.where(np.isfinite(values) & (values > 0), values, 0)  # as inf * 0 far out
    return values, np.abs(values @ _TO_LEGENDRE[:, -2:]).sum(axis=1)


def _thin(density: Function, edges: FloatArray) -> FloatArray:
    """Drop the edges across which the density is smooth. Each costs every row of the generator."""
    masses = _fit(density, edges[:-1], edges[1:])[0] @ _WEIGHTS * np.diff(edges)
    for parity in [1, 2] * _MERGING_ROUNDS:
        k = np.arange(parity, len(edges) - 1, 2)
        k = k[edges[k] % 1 != 0]
        values, errors = _fit(density, edges[k - 1], edges[k + 1])
        both, widths = masses[k - 1] + masses[k], edges[k + 1] - edges[k - 1]
        change = np.abs(values @ _WEIGHTS * widths - both)
        smooth = (errors <= _FIT * values.max(axis=1)) & (change <= _MERGED_ERROR * both)
        sliver = (both + change < _SLIVER_MASS * masses.sum()) & (widths < _SLIVER)
        k = k[smooth | sliver]
        masses[k - 1] += masses[k]
        edges, masses = np.delete(edges, k), np.delete(masses, k)
    return edges


def _resolve(density: Function, edges: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Halve the panels until the polynomials fit. Return the edges, and the values on each."""
    low, high, done = edges[:-1], edges[1:], []
    for depth in range(_HALVINGS + 1):
        values, errors = _fit(density, low, high)
        sizes = values.max(axis=1)
        final = (sizes < _NEGLIGIBLE) | (errors < _FIT * sizes)
        # Rounding in the density is not cured by halving.
        is_hopeless = depth == _HALVINGS or np.count_nonzero(~final) > _MOST_HALVED
        final |= is_hopeless | (high - low < _NARROWEST)
        done.append(np.column_stack([low, values])[final])
        if final.all():
            break
        low, high, middles = low[~final], high[~final], (low + high)[~final] / 2
        low, high = np.append(low, middles), np.append(middles, high)
    table = np.concatenate(done)
    table = table[np.argsort(table[:, 0])]
    return np.append(table[:, 0], edges[-1]), table[:, 1:]

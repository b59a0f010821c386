"""Tables of a law's log density, since inverting it anew at every point costs 50 times more."""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import CubicSpline

from levysde._checks import FloatArray
from levysde.inference.fitting.transitions import NoDensity
from levysde.laws._cache import Cache
from levysde.laws.base import Law
from levysde.laws.stable import Stable

_CELLS = 24  # to each unit of asinh(y)
_REACH = 24  # points beyond are too few to tabulate
_ERROR = 1e-7
_LEAST_ALPHA = 0.7  # below it, a stable law's peak is too sharp for the panels
_NORMAL_EDGES, _PEAK_PANEL = np.linspace(-8, 8, 11), 0.7
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4)))


class Table:
    """The law of y = (L_t - centre) / width, which lies near 0 and has a spread near 1."""

    # The first node, the values, each cell's quintic, and whether that is accurate.
    _grown: tuple[int, FloatArray, FloatArray, Any] = 0, np.empty(0), np.empty(0), None

    def __init__(self, law: Law, t: float) -> None:
        self._law, self._t = law, t
        low, self.centre, high = law.ppf([0.35, 0.5, 0.65], t).tolist()
        law.logpdf(high, t)  # a law with an atom refuses here, and says why
        self.width = high - low

    def cdf(self, y: FloatArray) -> FloatArray:
        return np.asarray(self._law.cdf(self.centre + self.width * y, self._t))

    def _exact(self, y: FloatArray) -> FloatArray:
        values = self._law.logpdf(self.centre + self.width * y, self._t)
        return np.asarray(values + math.log(self.width))

    def logpdf(self, y: FloatArray, *, checked: bool = True) -> FloatArray:
        """Unless `checked`, the quintics also serve where they have fewer than seven digits."""
        position = np.clip(np.arcsinh(y), -_REACH, _REACH) * _CELLS
        floor = np.floor(position)
        first, coefficients, smooth = self._covering(int(floor.min()), int(floor.max()))
        cell, fraction = floor.astype(np.intp) - first, position - floor
        values = coefficients[0].take(cell)
        for row in coefficients[1:]:
            values *= fraction
            values += row.take(cell)
        rough = (
            ~smooth.take(cell)
            if checked
            else ~(np.isfinite(values) & (np.abs(floor) < _REACH * _CELLS))
        )
        if rough.any():
            values[rough] = self._exact(y[rough])
        return np.asarray(values)

    def _covering(self, low: int, high: int) -> tuple[int, FloatArray, Any]:
        """Return the first cell, a quintic for each, and where that is accurate."""
        first, values, coefficients, smooth = self._grown
        if not values.size:
            first = low
        last = first + values.size
        if low - 3 < first or high + 4 > last:
            below, above = np.arange(low - 8, first), np.arange(last, high + 9)
            new = self._exact(np.sinh(np.concatenate([below, above]) / _CELLS))
            values = np.concatenate([new[: below.size], values, new[below.size :]])
            first -= below.size
            coefficients = _QUINTIC @ sliding_window_view(values[1:], 6).T
            smooth = 0.005 * np.abs(np.diff(values, 6)) < _ERROR * (1 + np.abs(values[3:-3]) / 10)
            cells = first + 3 + np.arange(smooth.size)
            smooth &= np.abs(cells) < _REACH * _CELLS
            self._grown = first, values, coefficients, smooth
        return first + 3, coefficients, smooth


class _Blurred(Table):
    """A stable law plus a normal one, by Gauss's rule over the stable law's own table.

    Inverting the sum's exponent for each size of the normal law would cost thirty times more.
    """

    def __init__(self, stable: Table, deviation: float) -> None:
        self._stable, self._deviation = stable, deviation / stable.width
        self._ratio = math.hypot(1, 0.77 * self._deviation)
        self.centre, self.width = stable.centre, stable.width * self._ratio

    def _mean(self, function: Any, y: FloatArray) -> FloatArray:
        """Panels follow the normal law, and within its reach the peak of the stable one."""
        x, s = self._ratio * y[:, None], self._deviation
        count = math.ceil(math.asinh(2 * _NORMAL_EDGES[-1] * s) / _PEAK_PANEL)
        peak = (np.sinh(_PEAK_PANEL * np.arange(-count, count + 1)) - x) / s
        edges = np.hstack(
            [np.tile(_NORMAL_EDGES, (len(y), 1)), np.clip(peak, *_NORMAL_EDGES[[0, -1]])]
        )
        edges.sort(axis=1)
        rows, panels = np.nonzero(lengths := np.diff(edges))
        lengths = lengths[rows, panels, None] / 2
        z = edges[rows, panels, None] + lengths * (_POINTS + 1)
        values = function((x[rows] + s * z).ravel()).reshape(z.shape) * np.exp(-z * z / 2) * lengths
        return np.bincount(rows, values @ _WEIGHTS, len(y)) / math.sqrt(2 * math.pi)

    def cdf(self, y: FloatArray) -> FloatArray:
        """The stable law's is slow, so the result is tabulated too."""
        ends = np.arcsinh([y.min(), y.max()])
        nodes = np.arange(ends[0] - 0.2, ends[1] + 0.3, 0.1)
        reach = np.abs(ends).max() + math.log(40 * self._ratio)
        inner = np.arange(-reach, reach, 0.1)
        stable = CubicSpline(inner, self._stable.cdf(np.sinh(inner)))
        values = self._mean(lambda x: stable(np.arcsinh(x)), np.sinh(nodes))
        return np.asarray(CubicSpline(nodes, values)(np.arcsinh(y)))

    def logpdf(self, y: FloatArray, *, checked: bool = False) -> FloatArray:
        return super().logpdf(y, checked=checked)

    def _exact(self, y: FloatArray) -> FloatArray:
        return np.log(
            self._ratio * self._mean(lambda x: np.exp(self._stable.logpdf(x, checked=False)), y)
        )


_TABLES: Cache[Table] = Cache(1024)


def table_of(law: Law, volatility: float, t: float) -> Table:
    """Return the table of L_t plus a Brownian motion."""

    def build() -> Table:
        if not volatility:
            return Table(law, t)
        if isinstance(law, Stable) and _LEAST_ALPHA < law.alpha < 2 and abs(law.beta) < 1:
            return _Blurred(table_of(law, 0, t), volatility * math.sqrt(t))
        try:
            return Table(law + Stable(2, scale=volatility / math.sqrt(2)), t)
        except ValueError as error:
            raise NoDensity(
                f"fit can't invert the law of a step of {law!r} with Brownian noise. For a scalar "
                'equation, use method="generator".'
            ) from error

    return _TABLES.get((law._key, volatility, t), build)

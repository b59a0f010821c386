"""Tables of a law's log density, since inverting it anew at every point costs 50 times more."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from levysde._checks import FloatArray
from levysde.inference.fitting.transitions import NoDensity
from levysde.laws._cache import Cache
from levysde.laws.base import Law
from levysde.laws.stable import Stable

_CELLS = 24  # to each unit of asinh(y)
_REACH = 24  # points beyond are too few to tabulate
_ERROR = 1e-7
_QUINTIC = np.linalg.inv(np.vander(np.arange(-2.0, 4)))


class Table:
    """The law of y = (L_t - centre) / width, which lies near 0 and has a spread near 1."""

    def __init__(self, law: Law, t: float) -> None:
        self._law, self._t = law, t
        low, self.centre, high = law.ppf([0.35, 0.5, 0.65], t).tolist()
        law.logpdf(high, t)  # a law with an atom refuses here, and says why
        self.width = high - low
        self._grown = 0, np.empty(0), np.empty(0)  # first node, values, coefficients

    def cdf(self, y: FloatArray) -> FloatArray:
        return np.asarray(self._law.cdf(self.centre + self.width * y, self._t))

    def _exact(self, y: FloatArray) -> FloatArray:
        values = self._law.logpdf(self.centre + self.width * y, self._t)
        return np.asarray(values + math.log(self.width))

    def logpdf(self, y: FloatArray) -> FloatArray:
        position = np.clip(np.arcsinh(y), -_REACH, _REACH) * _CELLS
        floor = np.floor(position)
        first, coefficients = self._covering(int(floor.min()), int(floor.max()))
        cell, fraction = floor.astype(np.intp) - first, position - floor
        values = coefficients[0].take(cell)
        for row in coefficients[1:]:
            values *= fraction
            values += row.take(cell)
        if (rough := np.isnan(values)).any():
            values[rough] = self._exact(y[rough])
        return np.asarray(values)

    def _covering(self, low: int, high: int) -> tuple[int, FloatArray]:
        """Return the first cell, and a quintic for each: NaN where that is not accurate."""
        first, values, coefficients = self._grown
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
            coefficients[:, ~(smooth & (np.abs(cells) < _REACH * _CELLS))] = np.nan
            self._grown = first, values, coefficients
        return first + 3, coefficients


_TABLES: Cache[Table] = Cache(1024)


def table_of(law: Law, volatility: float, t: float) -> Table:
    """Return the table of L_t plus a Brownian motion."""

    def build() -> Table:
        if not volatility:
            return Table(law, t)
        try:
            return Table(law + Stable(2, scale=volatility / math.sqrt(2)), t)
        except ValueError as error:
            raise NoDensity(
                f"fit can't invert the law of a step of {law!r} with Brownian noise. For a scalar "
                'equation, use method="generator".'
            ) from error

    return _TABLES.get((law._key, volatility, t), build)

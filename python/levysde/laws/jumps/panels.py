"""A density as Legendre series on panels, which give its quantiles, moments and transform.

Only the pdf is relied on. SciPy finds many families' ppf by a slow search, and their sf as 1 - cdf.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy.special import spherical_jn

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray

_NODES, _WEIGHTS = legendre.leggauss(16)
_DEGREES = np.arange(16)
_TO_SERIES = legendre.legvander(_NODES, 15) * _WEIGHTS[:, None] * (_DEGREES + 0.5)
_ENDS = np.array([-1, 1]) * (1 - 1e-10)
_TO_ENDS = _TO_SERIES @ legendre.legvander(_ENDS, 15).T
_NEGLIGIBLE = 1e-45
_MOST_UNFITTED = 500
_CHUNK = 1 << 13  # points, each of which takes a copy of its series


class Panels(NamedTuple):
    edges: FloatArray
    masses: FloatArray  # at each panel's Gauss points

    @property
    def middles(self) -> FloatArray:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def radii(self) -> FloatArray:
        return np.diff(self.edges) / 2

    @property
    def points(self) -> FloatArray:
        return np.asarray(self.middles[:, None] + self.radii[:, None] * _NODES)

    @property
    def least_densities(self) -> FloatArray:
        return np.asarray((self.masses / _WEIGHTS).min(axis=1) / self.radii)

    @property
    def outer(self) -> NDArray[np.bool_]:
        """The panels so far out that the fit is rough, and that the next ones were left out."""
        chances = self.masses.sum(axis=1)
        below, above = np.cumsum(chances), np.cumsum(chances[::-1])[::-1]
        return (below < 1e-40) | (above < 1e-40)

    @property
    def _series(self) -> FloatArray:
        return np.asarray((self.masses / _WEIGHTS) @ _TO_SERIES)

    def transform(self, u: complex) -> ComplexArray:
        """Each panel's share of E exp(iuJ) - 1. Legendre polynomials meet any wave exactly."""
        fast = np.abs(u * self.radii) >= 2
        shares: ComplexArray = (self.masses * np.expm1(1j * u * self.points)).sum(axis=1)
        phase = (u if u.imag else abs(u)) * self.radii[fast, None]
        turn = -1j if u.real < 0 and not u.imag else 1j
        terms = self._series[fast] * 2 * turn**_DEGREES * spherical_jn(_DEGREES, phase)
        waves = np.exp(1j * u * self.middles[fast]) * terms.sum(axis=1)
        shares[fast] = waves - self.masses[fast].sum(axis=1)
        return shares

    def cdf(self, x: FloatArray) -> FloatArray:
        """The panels' mass below each x."""
        series = self._series
        before = np.concatenate([[0], np.cumsum(2 * series[:, 0])])
        panel = np.searchsorted(self.edges[1:-1], x)
        inside = np.clip(x, self.edges[0], self.edges[-1])
        t = (inside - self.edges[panel]) / self.radii[panel] - 1  # a middle may not be a float
        integral = legendre.legint(series.T, lbnd=-1)
        within = np.empty_like(t)
        for first in range(0, t.size, _CHUNK):
            part = slice(first, first + _CHUNK)
            within[part] = legendre.legval(t[part], integral[:, panel[part]], tensor=False)
        return np.asarray(before[panel] + within)

    def quantiles(self, upper: bool, p: FloatArray) -> FloatArray:
        """The points beyond which lies the share p of the panels' mass."""
        if upper:
            mirror = Panels(-self.edges[::-1], self.masses[::-1, ::-1])
            return -mirror.quantiles(False, p)
        series = self._series
        before = np.concatenate([[0], np.cumsum(2 * series[:, 0])])
        panel = np.searchsorted(before[1:-1], p * before[-1])
        density, target = series[panel].T, p * before[-1] - before[panel]
        integral = legendre.legint(series.T, lbnd=-1)[:, panel]
        low, high, t = np.full(p.size, -1.0), np.ones(p.size), target / density[0] - 1
        todo = np.arange(p.size)
        for _ in range(60):  # Newton's method, inside a bracket
            at = t[todo]
            excess = legendre.legval(at, integral[:, todo], tensor=False) - target[todo]
            low[todo], high[todo] = np.where(excess < 0, [at, high[todo]], [low[todo], at])
            step = np.nan_to_num(excess / legendre.legval(at, density[:, todo], tensor=False))
            found = np.abs(step) < 1e-9
            inside = found | ((low[todo] < at - step) & (at - step < high[todo]))
            t[todo] = np.where(inside, at - step, (low[todo] + high[todo]) / 2)
            if not (todo := todo[~found]).size:
                break
        return np.asarray(self.middles[panel] + self.radii[panel] * np.clip(t, -1, 1))


def pdf_of(frozen: Any, x: FloatArray) -> FloatArray:
    try:
        return np.asarray(frozen.pdf(x))
    except OverflowError:  # SciPy's beta raises this near a pole
        return np.asarray(np.exp(frozen.logpdf(x)))


def quartiles(frozen: Any) -> FloatArray:
    """Rough ones will do. Given a pdf alone, SciPy's search for them may fail at a step."""
    try:
        found = np.asarray(frozen.ppf([0.25, 0.5, 0.75]))
    except (RuntimeError, ValueError):
        x = np.sinh(np.linspace(-60, 60, 50_001)) * 1e-12
        below = np.cumsum(np.nan_to_num(frozen.pdf(x), posinf=0) * np.gradient(x))
        found = x[np.searchsorted(below, below[-1] * np.array([0.25, 0.5, 0.75]))]
    if not -math.inf < found[0] < found[2] < math.inf:
        raise _core.Refusal("the quartiles of its jumps are not distinct and finite")
    return found


def find_cuts(frozen: Any) -> FloatArray:
    """Points that approach each end of the support by octaves, until no mass is left."""
    low, middle, high = quartiles(frozen)
    cuts = [np.array([middle])]
    for sign, end in zip((-1, 1), frozen.support(), strict=True):
        bounded = math.isfinite(end)
        for octaves in np.arange(1000.0).reshape(-1, 20):
            distances = abs(end - middle) / 2**octaves if bounded else (high - low) * 2**octaves
            x = end - sign * distances if bounded else middle + sign * distances
            alive = (pdf_of(frozen, x) * distances > _NEGLIGIBLE) & (x != end) & (np.abs(x) < 1e295)
            cuts.append(x[: 2 + max(np.flatnonzero(alive), default=-1)])
            if not alive[-1]:
                break
        if bounded:
            cuts.append(np.array([end]))
    if (bins := getattr(frozen.dist, "_hbins", None)) is not None:
        # A search for a histogram's edges would be slow, and would miss narrow bins.
        cuts.append(np.interp(bins, bins[[0, -1]], frozen.support()))
    return np.unique(np.concatenate(cuts))


def fit_panels(frozen: Any, cuts: FloatArray) -> Panels:
    """Halve the intervals between the cuts until the series converge."""
    low, high = cuts[:-1], cuts[1:]
    done: list[FloatArray] = []
    for depth in range(61):
        middles, radii = (low + high) / 2, (high - low) / 2
        x = middles[:, None] + np.outer(radii, [*_NODES, *_ENDS])
        values = radii[:, None] * pdf_of(frozen, x)
        values[np.isnan(values)] = 0  # far out a formula may give inf * 0; the total is checked
        values, ends = values[:, :-2], values[:, -2:]
        # A step between the last Gauss point and the edge shows in no term of the series.
        unseen = (1 - _NODES[-1]) * np.abs(ends - values @ _TO_ENDS).sum(axis=1)
        series = np.abs(values @ _TO_SERIES)
        mass, rounding = series[:, 0], 4e-16 * np.abs(middles) / radii * series[:, 1]
        allowed = np.minimum(1e-12 * mass + 1e-16, 1e-6 * mass) + 10 * rounding
        allowed += _NEGLIGIBLE + 1e-300 * radii  # where the pdf underflows
        if low.size > _MOST_UNFITTED / 4:
            # Halving does not cure the noise of a formula such as 1 + cos(x) at its zeros.
            allowed += 1e-15 * radii / np.ptp(frozen.support())
        fitted = (series[:, -2:].sum(axis=1) <= allowed) & np.isfinite(mass)
        final = fitted & (unseen <= allowed + 1e-14)
        final |= (radii < 1e-14 * np.abs(middles) + 1e-301) | (depth == 60)
        # Beside a pole, floats are too coarse to integrate on. The cdf gives those masses.
        coarse = final & ~((rounding < 1e-14) & (4e-16 * np.abs(middles) / radii * mass < 1e-12))
        coarse |= final & (radii < 1e-301)
        if coarse.any():
            shape = np.where(fitted[coarse, None], values[coarse], 1)
            share = (frozen.cdf(high[coarse]) - frozen.cdf(low[coarse])) / (shape @ _WEIGHTS)
            values[coarse] = shape * share[:, None]
        done.append(np.column_stack([low, values * _WEIGHTS])[final])
        low, high, middles = low[~final], high[~final], middles[~final]
        if not low.size:
            break
        if low.size > _MOST_UNFITTED + 4 * cuts.size:
            raise _core.Refusal("the pdf of its jumps is too rough or noisy to integrate")
        low, high = np.concatenate([low, middles]), np.concatenate([middles, high])
    table = np.concatenate(done)
    table = table[np.argsort(table[:, 0])]
    return Panels(np.append(table[:, 0], cuts[-1]), table[:, 1:])

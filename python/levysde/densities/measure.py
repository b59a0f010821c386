"""A law's Lévy measure and drift, as tables that the generator can integrate against."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PPoly

from levysde._checks import FloatArray
from levysde.densities.line import gauss
from levysde.laws._cache import Cache
from levysde.laws.compound import CompoundPoisson
from levysde.laws.jumps.base import Jumps
from levysde.laws.process import Process

_REACH = 170  # of log |z| on each side of 0. Beyond it the density is taken for a power
_POINTS, _WEIGHTS = gauss(12)
_TO_LEGENDRE = np.linalg.inv(np.polynomial.legendre.legvander(2 * _POINTS - 1, 11)).T
_KEPT_ATOMS = 48
POWERS = np.arange(2, 7)


class Side:
    """The jumps of one sign, as a piecewise polynomial density of v = log |z|.

    Moments are accumulated from `anchor`, the v up to which the law's drift compensates jumps.
    """

    def __init__(self, density: Callable[[FloatArray], FloatArray], cuts: FloatArray, anchor: int):
        inner = np.log(cuts[cuts > 0])
        edges = np.union1d(np.arange(-_REACH, _REACH + 1.0), inner[np.abs(inner) < _REACH - 2])
        self.edges, values = _resolve(density, edges)
        starts, widths = self.edges[:-1], np.diff(self.edges)
        masses = values * _WEIGHTS * widths[:, None]
        self.empty = not masses.any()
        totals = masses.sum(axis=1)

        series = np.linalg.solve(np.vander(_POINTS), values.T)
        self.density = PPoly(series / widths ** np.arange(11, -1, -1)[:, None], self.edges)
        decay = _decay(values[-1], widths[-1])
        beyond = totals[-1] / math.expm1(decay * widths[-1]) if decay > 0 else 0
        above = np.cumsum(totals[::-1])[::-1] + beyond
        self._tail = PPoly(np.vstack([-self.density.antiderivative().c[:-1], above]), self.edges)
        self.longest = (
            math.inf if totals[-1] else math.exp(self.edges[1:][totals > 0].max(initial=-np.inf))
        )

        offsets = widths[:, None] * _POINTS
        firsts = (masses * np.exp(starts[:, None] + offsets)).sum(axis=1)
        k = np.searchsorted(self.edges, anchor)
        self._first = np.concatenate(
            [-np.cumsum(firsts[:k][::-1])[::-1], [0], np.cumsum(firsts[k:])]
        )
        higher = np.einsum("pg,pgk->pk", masses, np.exp(offsets[..., None] * POWERS))
        below = higher[0] / np.expm1(np.maximum(POWERS - _decay(values[0], widths[0]), 1e-9))
        with np.errstate(divide="ignore"):
            terms = (
                np.log(np.vstack([below, higher])) + np.append(starts[0], starts)[:, None] * POWERS
            )
        self._log_moments = np.logaddexp.accumulate(terms)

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

    def integral(self, function: Callable[[FloatArray], FloatArray]) -> float:
        widths = np.diff(self.edges)[:, None]
        points = self.edges[:-1, None] + widths * _POINTS
        return float(np.sum(function(np.exp(points)) * self.density(points) * widths * _WEIGHTS))


def _decay(values: FloatArray, width: float) -> float:
    """The power of 1 / z that the values on a panel follow."""
    if not values[0] > 0 < values[-1]:
        return 0
    return math.log(values[0] / values[-1]) / float(width * (_POINTS[-1] - _POINTS[0]))


def _resolve(
    density: Callable[[FloatArray], FloatArray], edges: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Halve the panels until the polynomials fit. Return the edges, and the values on each."""
    low, high, done = edges[:-1], edges[1:], []
    for depth in range(7):
        z = np.exp(low[:, None] + (high - low)[:, None] * _POINTS)
        values = z * density(z.ravel()).reshape(z.shape)
        values = np.where(np.isfinite(values) & (values > 0), values, 0)  # as inf * 0 far out
        sizes = values.max(axis=1)
        if not depth:
            first_sizes = sizes
        negligible = sizes < 1e-35 * np.interp(low - 5, edges[:-1], first_sizes) + 1e-280
        final = negligible | (np.abs(values @ _TO_LEGENDRE[:, -2:]).sum(axis=1) < 1e-9 * sizes)
        # Rounding in the density is not cured by halving.
        final |= (depth == 6) | (np.count_nonzero(~final) > 200) | (high - low < 1e-12)
        done.append(np.column_stack([low, values])[final])
        if final.all():
            break
        low, high, middles = low[~final], high[~final], (low + high)[~final] / 2
        low, high = np.append(low, middles), np.append(middles, high)
    table = np.concatenate(done)
    table = table[np.argsort(table[:, 0])]
    return np.append(table[:, 0], edges[-1]), table[:, 1:]


class Measure(NamedTuple):
    """The jumps of a law that is no sum. `sides` has those with a density, by their sign."""

    drift: float
    sides: dict[int, Side]
    atoms: FloatArray  # rows of a size and its rate
    infinite_variation: bool

    def longest(self, sign: int) -> float:
        """The longest jump of that sign."""
        side = self.sides.get(sign)
        return float((sign * self.atoms[:, 0]).max(initial=side.longest if side else 0))

    def rate_of_moving(self, distance: FloatArray) -> FloatArray:
        """Return the integral of min(1, (z / distance)^2)."""
        sizes, rates = self.atoms.T
        total = np.minimum(1, np.abs(sizes / distance[:, None])) ** 2 @ rates
        for side in self.sides.values():
            total += side.tail(distance) + side.moments(distance)[1][:, 0]
        return np.asarray(total)


_MEASURES: Cache[Measure] = Cache(32)


def measure_of(law: Process) -> Measure:
    def build() -> Measure:
        with law._explaining("Lévy measure"):
            return _measure(law)

    return _MEASURES.get(law._key, build)


def _measure(law: Process) -> Measure:
    jumps = law._jumps if isinstance(law, CompoundPoisson) else None
    if isinstance(law, CompoundPoisson) and law._jumps.discrete:
        return Measure(0, {}, few_atoms(law._jumps) * [1, law.rate], False)
    infinite_variation = law.activity_index >= 1
    # A sum of jumps that converges is left as good as uncompensated, so a drift of 0 stays 0.
    anchor = 0 if infinite_variation else 50 - _REACH
    cuts = jumps.cuts() if jumps else np.empty(0)

    def side(sign: int) -> Side:
        return Side(lambda z: law._levy_density(sign * z), sign * cuts, anchor)

    sides = {sign: found for sign in (-1, 1) if not (found := side(sign)).empty}
    drift = 0 if jumps else _drift(law, sides, math.exp(anchor))
    return Measure(drift, sides, np.empty((0, 2)), infinite_variation and bool(sides))


def _drift(law: Process, sides: dict[int, Side], reach: float) -> float:
    """Read from the exponent the drift that goes with compensating the jumps below `reach`.

    With R for that, R^2 times the Laplace transform of Im psi at R is the drift that goes with
    compensating a jump z by z / (1 + (z / R)^2). Unlike psi itself, this does not oscillate in z.
    """
    w = np.exp(np.arange(-45, 4, 0.2))
    smooth = 0.2 * reach * float(np.sum(law._psi(w / reach + 0j).imag * w * np.exp(-w)))

    def excess(z: FloatArray) -> FloatArray:
        squares = (z / reach) ** 2
        return z * np.where(z < reach, -squares, 1) / (1 + squares)

    return smooth - sum(sign * side.integral(excess) for sign, side in sides.items())


def few_atoms(jumps: Jumps) -> FloatArray:
    """Return rows of a value and its chance.

    Beyond the likeliest, values within 20% of one another stand as two with their mean and variance.
    """
    atoms = np.column_stack(jumps.atoms())
    atoms = atoms[np.argsort(-atoms[:, 1])][: np.count_nonzero(atoms[:, 1] > 1e-16)]
    if len(atoms) <= 4 * _KEPT_ATOMS:
        return atoms
    values, chances = atoms[_KEPT_ATOMS:].T
    levels = np.sign(values) * np.ceil(5 * (np.log(np.abs(values) + 1e-300) + 700))
    bins = np.unique(levels, return_inverse=True)[1]
    totals = np.bincount(bins, chances)
    means = np.bincount(bins, chances * values) / totals
    deviations = np.sqrt(np.bincount(bins, chances * (values - means[bins]) ** 2) / totals)
    pairs = [np.column_stack([means + sign * deviations, totals / 2]) for sign in (-1, 1)]
    return np.vstack([atoms[:_KEPT_ATOMS], *pairs])

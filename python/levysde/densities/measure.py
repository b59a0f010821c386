"""A law's Lévy measure and drift, as tables that the generator can integrate against."""

import math
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.line import TINY
from levysde.densities.side import SHORTEST, Side
from levysde.laws._cache import Cache
from levysde.laws.compound import CompoundPoisson
from levysde.laws.jumps.base import Jumps
from levysde.laws.process import Process

_KEPT_ATOMS = 48
_LEAST_CHANCE, _BINS_PER_E = 1e-16, 5  # of an atom that is kept, and for the lumps of the others
_SHORT = np.array([1e-70, 1e-35])  # sizes between which finitely many jumps add next to nothing
_NEXT_TO_NOTHING = 0.01  # of their rate
_LAPLACE_RANGE, _LAPLACE_STEP = (-45, 4), 0.2  # in log w
_TOO_NARROW = 1e-7  # of a size: over a shorter stretch its rounding would spoil an integral
_LOG_RANGE = 700  # so that every logarithm plus this is positive


class JumpMeasure(NamedTuple):
    """The jumps of a law that is no sum. `sides` has those with a density, by their sign."""

    drift: float
    sides: dict[int, Side]
    atoms: FloatArray  # rows of a size and its rate
    infinite_variation: bool
    sharp: FloatArray  # sizes at which the density has a step, a kink or a narrow peak

    @property
    def compound(self) -> bool:
        """Whether there are finitely many jumps."""
        tails = (side.tail(_SHORT) for side in self.sides.values())
        return all(nearer < (1 + _NEXT_TO_NOTHING) * near for nearer, near in tails)

    def longest(self, sign: int) -> float:
        """The longest jump of that sign."""
        side = self.sides.get(sign)
        return float((sign * self.atoms[:, 0]).max(initial=side.longest if side else 0))

    def mean_within(self, reach: FloatArray) -> FloatArray:
        """Return what the jumps shorter than `reach` add to the drift."""
        sizes, rates = self.atoms.T
        total = (np.abs(sizes) < reach[:, None]) @ (sizes * rates)
        total += sum(sign * side.moments(reach)[0] for sign, side in self.sides.items())
        return np.asarray(total)

    def rate_of_moving(self, distance: FloatArray) -> FloatArray:
        """Return the integral of min(1, (z / distance)^2)."""
        sizes, rates = self.atoms.T
        total = np.minimum(1, np.abs(sizes / distance[:, None])) ** 2 @ rates
        for side in self.sides.values():
            total += side.tail(distance) + side.moments(distance)[1][:, 0]
        return np.asarray(total)


class Levelled(Jumps):
    """Jumps whose pdf is replaced by its mean where floats are too coarse to integrate it.

    Beside a pole, much of the mass may lie within the last digit of a size.
    """

    def __init__(self, jumps: Jumps) -> None:
        cuts = np.unique(jumps.cuts())
        narrow = np.diff(cuts) < _TOO_NARROW * np.abs(cuts[1:])
        kept = ~np.pad(narrow[:-1] & narrow[1:], 1)
        self._jumps, self._cuts = jumps, cuts[kept]
        means = np.diff(jumps.cdf(self._cuts)) / np.diff(self._cuts) if narrow.any() else 0
        self._means = np.hstack([np.nan, np.where(narrow[kept[:-1]], means, np.nan), np.nan])

    def cuts(self) -> FloatArray:
        return self._cuts

    def pdf(self, z: FloatArray) -> FloatArray:
        means = self._means[np.searchsorted(self._cuts, z)]
        return np.where(np.isnan(means), np.nan_to_num(self._jumps.pdf(z), posinf=0), means)


_MEASURES: Cache[JumpMeasure] = Cache(32)


def measure_of(law: Process) -> JumpMeasure:
    def build() -> JumpMeasure:
        with law._explaining("Lévy measure"):
            return _measure(law)

    return _MEASURES.get(law._key, build)


def _measure(law: Process) -> JumpMeasure:
    jumps, rate = None, 0.0
    if isinstance(law, CompoundPoisson):
        if law._jumps.discrete:
            return JumpMeasure(0, {}, few_atoms(law._jumps) * [1, law.rate], False, np.empty(0))
        jumps, rate = Levelled(law._jumps), law.rate
    infinite_variation = law.activity_index >= 1
    # A sum of jumps that converges is left as good as uncompensated, so a drift of 0 stays 0.
    anchor = 0 if infinite_variation else SHORTEST

    def side(sign: int) -> Side:
        if jumps is None:
            return Side(lambda z: law._levy_density(sign * z), np.empty(0), anchor)
        return Side(lambda z: rate * jumps.pdf(sign * z), sign * jumps.cuts(), anchor)

    sides = {sign: found for sign in (-1, 1) if not (found := side(sign)).empty}
    drift = 0 if jumps else _drift(law, sides, math.exp(anchor))
    sharp = np.array([sign * z for sign, side in sides.items() for z in side.sharp() if jumps])
    return JumpMeasure(drift, sides, np.empty((0, 2)), infinite_variation and bool(sides), sharp)


def _drift(law: Process, sides: dict[int, Side], reach: float) -> float:
    """Read from the exponent the drift that goes with compensating the jumps below `reach`.

    With R for that, R^2 times the Laplace transform of Im psi at R is the drift that goes with
    compensating a jump z by z / (1 + (z / R)^2). Unlike psi itself, this does not oscillate in z.
    """
    w = np.exp(np.arange(*_LAPLACE_RANGE, _LAPLACE_STEP))
    smooth = _LAPLACE_STEP * reach * float(np.sum(law._psi(w / reach + 0j).imag * w * np.exp(-w)))

    def excess(z: FloatArray) -> FloatArray:
        squares = (z / reach) ** 2
        return z * np.where(z < reach, -squares, 1) / (1 + squares)

    return smooth - sum(sign * side.integral(excess) for sign, side in sides.items())


def few_atoms(jumps: Jumps) -> FloatArray:
    """Return rows of a value and its chance.

    Beyond the likeliest, values within 20% of each other stand as two of like mean and variance.
    """
    atoms = np.column_stack(jumps.atoms())
    atoms = atoms[np.argsort(-atoms[:, 1])][: np.count_nonzero(atoms[:, 1] > _LEAST_CHANCE)]
    if len(atoms) <= 4 * _KEPT_ATOMS:
        return atoms
    values, chances = atoms[_KEPT_ATOMS:].T
    levels = np.sign(values) * np.ceil(_BINS_PER_E * (np.log(np.abs(values) + TINY) + _LOG_RANGE))
    bins = np.unique(levels, return_inverse=True)[1]
    totals = np.bincount(bins, chances)
    means = np.bincount(bins, chances * values) / totals
    deviations = np.sqrt(np.bincount(bins, chances * (values - means[bins]) ** 2) / totals)
    pairs = [np.column_stack([means + sign * deviations, totals / 2]) for sign in (-1, 1)]
    return np.vstack([atoms[:_KEPT_ATOMS], *pairs])

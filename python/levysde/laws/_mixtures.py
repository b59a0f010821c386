"""Marginals that are sums over the number or the total of some jumps."""

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._log_density import Function
from levysde.laws._marginals import Marginal

MOST_ATOMS = 1 << 22
_NEGLIGIBLE = 1e-20


class Atoms:
    """A discrete distribution."""

    def __init__(self, values: FloatArray, chances: FloatArray) -> None:
        kept = chances > _NEGLIGIBLE
        self.values, index = np.unique(values[kept], return_inverse=True)
        self.chances: FloatArray = np.bincount(index, chances[kept]) / chances[kept].sum()
        self._below = np.minimum(np.concatenate([[0], np.cumsum(self.chances)]), 1)

    def pdf(self, x: FloatArray) -> FloatArray:
        raise _core.Refusal("it is discrete, so it has a cdf but no density")

    def cdf(self, x: FloatArray) -> FloatArray:
        # Three jumps of 0.1 count as 0.3, though their sum rounds above it.
        reach = x + 4e-16 * np.abs(x)
        return np.asarray(self._below[np.searchsorted(self.values, reach, side="right")])

    def ppf(self, q: FloatArray) -> FloatArray:
        return self.values[np.searchsorted(self._below[1:-1], q)]


def poisson_atoms(mean: float) -> Atoms:
    reach = 10 * math.sqrt(mean) + 40
    if not 2 * reach < MOST_ATOMS:
        raise _core.Refusal("the number of jumps takes too many values to sum over")
    counts = np.arange(max(0, math.floor(mean - reach)), math.ceil(mean + reach), dtype=float)
    # Ratios of neighbours keep their accuracy at any mean, where logarithms of factorials cancel.
    logarithms = np.concatenate([[0], np.cumsum(np.log(mean / counts[1:]))])
    return Atoms(counts, np.exp(logarithms - logarithms.max()))


def convolve(parts: list[Atoms]) -> Atoms:
    def add(a: Atoms, b: Atoms) -> Atoms:
        if a.values.size * b.values.size > MOST_ATOMS:
            raise _core.Refusal("it has too many atoms to sum over")
        values = np.add.outer(a.values, b.values)
        return Atoms(values.ravel(), np.outer(a.chances, b.chances).ravel())

    return functools.reduce(add, parts)


def average(
    atoms: Atoms, function: Callable[[FloatArray, FloatArray], FloatArray], x: FloatArray
) -> FloatArray:
    """Return the mean of function(x, atom) over the atoms, in bounded memory."""
    total = np.zeros(x.size)
    rows = max(1, (1 << 16) // x.size)
    for start in range(0, atoms.values.size, rows):
        part = slice(start, start + rows)
        total += atoms.chances[part] @ function(x, atoms.values[part, None])
    return total


def invert(cdf: Function, q: FloatArray) -> FloatArray:
    """Return the least x with cdf(x) >= q, by bisecting the floats in their order."""

    def to_float(rank: NDArray[np.int64]) -> FloatArray:
        return np.where(rank < 0, -1.0, 1.0) * np.abs(rank).view(np.float64)

    high = np.full(q.size, 1e300).view(np.int64)
    low = -high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        enough = cdf(to_float(middle)) >= q
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    x = to_float(high)
    if (lost := np.abs(x) > 0.99e300).any():
        raise _core.Refusal(f"the probability {float(q[lost][0])} is too close to 0 or 1")
    return x


class Mixture:
    """The sum of a discrete variable and an independent one of any kind."""

    def __init__(self, atoms: Atoms, other: Marginal) -> None:
        self._atoms, self._other = atoms, other

    def _average(self, function: Function, x: FloatArray) -> FloatArray:
        return average(self._atoms, lambda y, a: function((y - a).ravel()).reshape(-1, y.size), x)

    def log_average(self, logarithm: Function, x: FloatArray) -> FloatArray:
        """Return the logarithm of the mean of exp(logarithm(x - atom))."""
        total = np.full(x.size, -np.inf)
        for value, chance in zip(self._atoms.values, self._atoms.chances, strict=True):
            total = np.logaddexp(total, math.log(chance) + logarithm(x - value))
        return total

    def pdf(self, x: FloatArray) -> FloatArray:
        return self._average(self._other.pdf, x)

    def cdf(self, x: FloatArray) -> FloatArray:
        return np.minimum(self._average(self._other.cdf, x), 1)

    def ppf(self, q: FloatArray) -> FloatArray:
        return invert(self.cdf, q)

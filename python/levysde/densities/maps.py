"""The generator's part for jumps that are a function of the state: atoms, and events."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.line import TINY, IntArray, Line, gauss, ranges
from levysde.laws.jumps.base import Jumps

_MOST_TURNS, _SECANT_STEPS = 30, 3
_ON_A_LEVEL = 1e-4  # of a cell: a cut so near needs no other beside it


class MappedJumps(NamedTuple):
    """Jumps from x to ``landing(x, z)`` at ``rate(x)``. `marks` is z's law, or rows of (z, chance).

    A jump of one size may lead from a wide cell into narrow ones, and the nodes alone would hit
    only some of those. So each node stands for its neighbourhood, as in Galerkin's method.
    """

    line: Line
    landing: Callable[[FloatArray, FloatArray], FloatArray]
    rate: Callable[[FloatArray], FloatArray]
    marks: FloatArray | Jumps

    def _samples(self, levels: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return starts, landings and rates, from pieces whose landings pass none of the levels."""
        line, marks = self.line, self.marks
        if isinstance(marks, Jumps):
            x = line.nodes
            functions = [lambda i, z: self.landing(x[i], z)]
            owners, z, dz = pieces(marks.cuts(), len(x), functions, levels)
            x, chances = x[owners], marks.pdf(z) * dz
        else:
            edges, z = line.edges, marks[:, 0]
            owners, x, dx = pieces(edges, len(z), [lambda i, x: self.landing(x, z[i])], levels)
            z, chances = z[owners], marks[owners, 1] * dx / line.width(x)
        return x, self.landing(x, z), self.rate(x) * chances

    def _levels(self) -> FloatArray:
        """The nodes and the ends, or on a circle the nodes in every turn that a jump reaches."""
        line, marks = self.line, self.marks
        if not line.wraps:
            return line.edges
        z = marks.cuts() if isinstance(marks, Jumps) else marks[:, 0]
        turns = (self.landing(line.nodes, z[:, None]) - line.low) // line.period
        if not np.ptp(turns) < _MOST_TURNS:
            raise ValueError(
                f"On the grid, an event may spread a periodic state over {_MOST_TURNS} turns, got "
                f"{np.ptp(turns):g}. Give such jumps as levy=CompoundPoisson(...), or sample paths."
            )
        shifts = line.period * np.arange(turns.min() - 1, turns.max() + 2)
        return np.add.outer(shifts, line.nodes).ravel()

    def build(self) -> tuple[FloatArray, FloatArray]:
        """As `DenseJumps.build`. These jumps leave no velocity."""
        line = self.line
        x, y, rates = self._samples(self._levels())
        stays = line.wraps | (line.low <= y) & (y <= line.high)
        starts, ends = (line.interpolation(line.index(a[stays])) for a in (x, y))
        moves = (ends - starts).multiply(rates[stays, None])
        return (starts.T @ moves).toarray(), np.zeros(line.size)

    def beyond(self, level: float, direction: int) -> FloatArray:
        """Return the rate of jumps past a level."""
        if not np.isfinite(level) or self.line.wraps:
            return np.zeros(self.line.size)
        x, y, rates = self._samples(level + self.line.width(level) * np.arange(-1, 2))
        past = direction * (y - level) > 0
        return np.asarray(rates[past] @ self.line.interpolation(self.line.index(x[past])))


def pieces(
    edges: FloatArray,
    count: int,
    functions: Sequence[Callable[..., FloatArray]],
    levels: FloatArray,
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return (i, point, weight) to integrate over the edges' span, for each i below `count`.

    The intervals are cut where some ``function(i, point)`` passes a level.
    """
    owners, cuts = np.repeat(np.arange(count), len(edges)), np.tile(np.sort(edges), count)
    for function in functions:
        for _ in range(_SECANT_STEPS):  # a linear function needs one
            values = np.clip(function(owners, cuts), -1 / TINY, 1 / TINY)
            places = np.interp(values, levels, np.arange(len(levels)), -0.5, len(levels) - 0.5)
            first = np.ceil(np.minimum(places[:-1], places[1:]) + _ON_A_LEVEL).astype(np.intp)
            last = np.floor(np.maximum(places[:-1], places[1:]) - _ON_A_LEVEL).astype(np.intp)
            k, passed = ranges(np.maximum(last - first + 1, 0) * (owners[:-1] == owners[1:]))
            if not k.size:
                break
            share = (levels[first[k] + passed] - values[k]) / (values[k + 1] - values[k])
            cuts = np.append(cuts, cuts[k] + share * np.diff(cuts)[k])
            order = np.lexsort([cuts, owners := np.append(owners, owners[k])])
            cuts, owners = cuts[order], owners[order]
    k = np.flatnonzero((owners[:-1] == owners[1:]) & (np.diff(cuts) > 0))
    (points, weights), widths = gauss(4), np.diff(cuts)[k, None]
    x = cuts[k, None] + widths * points
    return np.repeat(owners[k], len(points)), x.ravel(), (widths * weights).ravel()

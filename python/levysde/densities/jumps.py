"""The generator's integral over jumps that have a density, along one line of the grid."""

from collections.abc import Iterator

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.cells import Cells, Function, jump_cells, landing, time_to_flow
from levysde.densities.line import TINY, IntArray, Line, banded, gauss, lagrange, ranges
from levysde.densities.maps import pieces
from levysde.densities.measure import JumpMeasure
from levysde.densities.side import POWERS, Side

_POINTS, _PANEL_RULE = gauss(4)[0], gauss(8)
_ROWS_AT_ONCE = 256
_CUTOFF_POWER = 40
_LEAST_SIZE = 1e-200  # of a coefficient that moves anything
_GAUSS_ERROR, _ROUNDING = 1e-8, 1e-13  # of a cell's rate, and of the rate beyond it
_BELOW_SHARP = 9  # factors of e below a density's first step, from which on jumps count


class DenseJumps:
    """Jumps from x to x + c(x) z, or along the flow of c for a time z.

    Each cell has a length in z, so both kinds are one integral of the interpolant against the
    measure. It is taken by Gauss's rule, but by moments in the two cells that touch the node.

    If the density has a step or a narrow peak, jumps start from many points about each node, for
    the reason given in `MappedJumps`.
    """

    def __init__(
        self, line: Line, measure: JumpMeasure, coefficient: Function, marcus: bool
    ) -> None:
        self.line, self._measure, self._coefficient = line, measure, coefficient
        self._marcus = marcus
        self._cells = jump_cells(line, coefficient if marcus else None)
        x, self._index, self._to_nodes = line.nodes, np.arange(float(line.size)), None
        if (sharp := measure.sharp).size:
            after = landing(coefficient, marcus)
            functions = [lambda _, x, z=z: after(x, z + 0 * x) for z in sharp]
            _, x, dx = pieces(line.edges, 1, functions, line.edges)
            self._index = np.clip(line.index(x), 0, line.size - 1)
            shares = (dx / line.width(x))[:, None]
            self._to_nodes = line.interpolation(self._index).multiply(shares).T.tocsc()
        self._c = coefficient(x)
        self._divisors = np.ones(len(x)) if marcus else np.abs(self._c)
        blocked = np.pad(np.isinf(self._cells.lengths), 1)
        beside = blocked[np.ceil(self._index).astype(int)] | blocked[self._index.astype(int) + 1]
        self._active = ~beside & (np.abs(self._c) > _LEAST_SIZE)

    def _starts(self, direction: int) -> Iterator[tuple[Side, IntArray, IntArray, FloatArray]]:
        """Yield a side of the measure, starts from which it leads that way, their cells, and the
        share of each cell that lies behind. Jumps to the left are taken on the line's mirror image.
        """
        index = self._index if direction > 0 else self.line.size - 1 - self._index
        for sign, side in self._measure.sides.items():
            chosen = np.flatnonzero(self._active & (sign * direction * self._c > 0))
            for k in range(0, len(chosen), _ROWS_AT_ONCE):
                starts = chosen[k : k + _ROWS_AT_ONCE]
                cells, within = index[starts].astype(np.intp), index[starts] % 1
                yield side, starts, cells, self._cells.facing(direction).share(cells, within)

    def build(self) -> tuple[FloatArray, FloatArray]:
        """Return the rates between the nodes, and the velocity that compensation leaves.

        Jumps that pass an end of the line are left to `beyond`.
        """
        n = self.line.size
        total, velocity = np.zeros((n, n)), np.zeros(n)
        for direction, end in (-1, self.line.low), (1, self.line.high):
            cells, past = self._cells.facing(direction), self._past(end, direction)
            for side, starts, own, behind in self._starts(direction):
                rates = self._far(side, cells, own, behind, self._divisors[starts])
                rates[:, -1] -= past[starts]
                if self._to_nodes is None:
                    weights, speeds = self._near(side, cells, starts, own)
                    rates += banded((n,), 0, weights)[own].toarray()
                    total[starts] += rates[:, ::direction]
                    velocity[starts] += direction * speeds
                    continue
                k = np.flatnonzero(own < n - 1)
                lengths = cells.lengths[own[k]] / self._divisors[starts[k]]
                rates[k] += self._by_panels(side, cells, own[k], -behind[k] * lengths, lengths)
                rates = rates[:, ::direction]
                leaving = self.line.interpolation(self._index[starts]).toarray()
                total += self._to_nodes[:, starts] @ (rates - leaving * rates.sum(axis=1)[:, None])
        return total, velocity

    def _near(
        self, side: Side, cells: Cells, nodes: IntArray, rows: IntArray
    ) -> tuple[FloatArray, FloatArray]:
        """The weights for the integral of u(z) - u(0) - z u'(0) over the next cell, and of z."""
        own, size = np.minimum(rows, self.line.size - 2), np.abs(self._c[nodes])
        reach = cells.lengths[own] / self._divisors[nodes]
        first, moments = side.moments(reach)
        fractions = np.column_stack([cells.fractions[own], np.ones(len(own))])
        rates = np.linalg.solve(fractions[:, None] ** POWERS[:, None], moments[..., None])[..., 0]
        basis = lagrange(-self.line.half, self.line.half)
        values = np.vander(np.append(_POINTS, 1), len(basis), increasing=True) @ basis - basis[0]
        compensation = reach * size / self.line.widths[nodes] * (rates * fractions).sum(axis=1)
        weights = np.zeros((self.line.size, len(basis)))
        weights[rows] = rates @ values - compensation[:, None] * basis[1]
        return weights, size * first

    def _far(
        self, side: Side, cells: Cells, own: IntArray, behind: FloatArray, divisors: FloatArray
    ) -> FloatArray:
        """The rates into the cells after a start's own, and past the last node."""
        n, lengths = self.line.size, cells.lengths
        ahead = np.arange(n - 1) >= own[:, None]
        z = np.cumsum(np.where(ahead, lengths, 0), axis=1)  # to the cells' far ends
        z = (z - (behind * lengths[np.minimum(own, n - 2)])[:, None]) / divisors[:, None]
        ahead &= z < side.longest
        tails = np.zeros_like(z)
        tails[ahead] = side.tail(z[ahead])
        # A finer grid leaves out less, so that two grids differ if what is left out matters.
        least = self.line.step**_CUTOFF_POWER * tails.max(axis=1, keepdims=True)
        i, k = np.nonzero(ahead[:, :-1] & (tails[:, :-1] - tails[:, 1:] > least))
        start, above, exact, k = z[i, k], tails[i, k], tails[i, k] - tails[i, k + 1], k + 1
        rates = np.zeros((len(own), n))
        stopped = np.isinf(lengths[k])
        rates[i[stopped], k[stopped]] = exact[stopped]
        rates[:, -1] += tails[:, -1]
        i, k, start, above, exact = (a[~stopped] for a in (i, k, start, above, exact))

        length = lengths[k] / divisors[i]
        points = start[:, None] + length[:, None] * cells.fractions[k]
        masses = side.density(np.log(points)) / points * cells.weights[k] * length[:, None]
        missed = ~(np.abs(masses.sum(axis=1) - exact) <= _GAUSS_ERROR * exact + _ROUNDING * above)
        masses[missed] = 0
        at_points = np.zeros((len(own), n - 1, len(_POINTS)))
        at_points[i, k] = masses
        rates += at_points.reshape(len(own), -1) @ self.line.from_inner_points
        parts = k[missed], start[missed], length[missed]
        return rates + self._by_panels(side, cells, *parts, (i[missed], len(own)))

    def _by_panels(
        self,
        side: Side,
        cells: Cells,
        k: IntArray,
        start: FloatArray,
        length: FloatArray,
        rows: tuple[IntArray, int] | None = None,
    ) -> FloatArray:
        """The rates into the cells k, which begin at z = `start`, from the measure's own panels."""
        i, count = rows or (np.arange(len(k)), len(k))
        high = np.log(np.clip(start + length, TINY, side.longest))
        if rows:
            low = np.log(start)
        else:
            low = np.minimum(high, np.log(np.abs(self._measure.sharp).min())) - _BELOW_SHARP
        first = np.searchsorted(side.edges[1:-1], low)
        owners, panel = ranges(np.maximum(np.searchsorted(side.edges[1:-1], high) - first + 1, 0))
        left = np.maximum(low[owners], side.edges[first[owners] + panel])
        right = np.minimum(high[owners], side.edges[first[owners] + panel + 1])
        (points, weights), widths = _PANEL_RULE, np.maximum(right - left, 0)[:, None]
        v = left[:, None] + widths * points
        within = cells.position(k[owners], (np.exp(v) - start[owners, None]) / length[owners, None])
        nodes, shares = self.line.stencil(k[owners, None], within)
        masses = np.einsum("pg,pgj->pj", side.density(v) * widths * weights, shares)
        places = i[owners, None] * self.line.size + nodes[:, 0]
        rates = np.bincount(places.ravel(), masses.ravel(), count * self.line.size)
        return np.asarray(rates, float).reshape(count, self.line.size)

    def _past(self, level: float, direction: int) -> FloatArray:
        lengths, last = self._cells.facing(direction).lengths, self.line.nodes[::direction][-1]
        rest = time_to_flow(self._coefficient, last, level) if self._marcus else abs(level - last)
        # From the last node, the jumps within a cell's length count as local.
        from_last = rest if rest > lengths[-1] else np.inf
        distances = np.append(np.cumsum(lengths[::-1])[::-1] + rest, from_last)
        rates = np.zeros(len(self._c))
        for side, starts, own, behind in self._starts(direction):
            to_go = distances[own] - behind * lengths[np.minimum(own, len(lengths) - 1)]
            rates[starts] = side.tail(to_go / self._divisors[starts])
        return rates

    def beyond(self, level: float, direction: int) -> FloatArray:
        """Return the rate of jumps past a level, which is at an end of the line or beyond it."""
        rates = self._past(level, direction)
        return rates if self._to_nodes is None else np.asarray(self._to_nodes @ rates)

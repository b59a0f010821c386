"""The generator's integral over jumps that have a density, along one line of the grid."""

import math
from collections.abc import Callable

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.line import IntArray, Line, gauss, lagrange, ranges
from levysde.densities.measure import POWERS, Measure, Side

Function = Callable[[FloatArray], FloatArray]
_POINTS = gauss(4)[0]


class DenseJumps:
    """Jumps from x to x + c(x) z, or along the flow of c for a time z.

    Each cell has a length in z, so both kinds are one integral of the interpolant against the
    measure. It is taken by Gauss's rule, but by moments in the two cells that touch the node.
    """

    def __init__(self, line: Line, measure: Measure, coefficient: Function, marcus: bool) -> None:
        self.line, self._measure, self._coefficient = line, measure, coefficient
        self._marcus = marcus
        self._c = coefficient(line.nodes)
        x, dx = line.inner_points
        self._divisors = np.ones(line.size) if marcus else np.abs(self._c)
        blocked = np.zeros(len(x), bool)
        if marcus:  # No flow passes a zero of c.
            c = coefficient(x)
            signs = np.sign(np.column_stack([self._c[:-1], c, self._c[1:]]))
            blocked = (np.abs(signs.sum(axis=1)) < signs.shape[1]) | (
                np.abs(c).min(axis=1) < 1e-200
            )
            dx = dx / np.where(blocked[:, None], 1, np.abs(c))
        lengths = dx.sum(axis=1)
        self._shares = dx / lengths[:, None]
        self._fractions = self._shares @ _running_integral()
        self._lengths = np.where(blocked, np.inf, lengths)
        free = ~np.append(blocked, False) & ~np.append(False, blocked)
        self._active = free & (np.abs(self._c) > 1e-200)

    def _groups(self, direction: int) -> list[tuple[Side, IntArray]]:
        """The nodes from which each side of the measure leads in that direction."""
        return [
            (side, np.flatnonzero(self._active & (sign * direction * self._c > 0)))
            for sign, side in self._measure.sides.items()
        ]

    def build(self) -> tuple[FloatArray, FloatArray]:
        """Return the rates between the nodes, and the velocity that compensation leaves.

        Jumps that pass an end of the line are left to `beyond`.
        """
        n = self.line.size
        rates, velocity = np.zeros((n, n)), np.zeros(n)
        for direction in (-1, 1):
            # The jumps to the left are those to the right on the mirror image of the line.
            view = rates[::direction, ::direction]
            lengths = self._lengths[::direction]
            shares = self._shares[::direction, ::direction]
            fractions = self._fractions if direction > 0 else 1 - self._fractions[::-1, ::-1]
            for side, nodes in self._groups(direction):
                if not nodes.size:
                    continue
                rows, divisors = (nodes if direction > 0 else n - 1 - nodes), self._divisors[nodes]
                cells = np.minimum(rows, n - 2)
                reach = lengths[cells] / divisors
                first, moments = side.moments(reach)
                velocity[nodes] += direction * np.abs(self._c[nodes]) * first
                weights = np.zeros((n, 2 * self.line.half + 1))
                slopes = reach * np.abs(self._c[nodes]) / self.line.widths[nodes]
                weights[rows] = self._near(fractions[cells], moments, slopes)
                view += self.line.banded(weights).toarray()
                view[rows] += self._far(side, rows, divisors, lengths, fractions, shares)
            end = self.line.high if direction > 0 else self.line.low
            view[:, -1] -= self.beyond(end, direction)[::direction]
        return rates, velocity

    def _near(self, fractions: FloatArray, moments: FloatArray, slopes: FloatArray) -> FloatArray:
        """The weights for the integral of u(z) - u(0) - z u'(0) over the next cell."""
        fractions = np.column_stack([fractions, np.ones(len(fractions))])
        rates = np.linalg.solve(fractions[:, None] ** POWERS[:, None], moments[..., None])[..., 0]
        basis = lagrange(-self.line.half, self.line.half)
        values = np.vander(np.append(_POINTS, 1), len(basis), increasing=True) @ basis - basis[0]
        compensation = slopes * (rates * fractions).sum(axis=1)
        return np.asarray(rates @ values - compensation[:, None] * basis[1])

    def _far(
        self,
        side: Side,
        rows: IntArray,
        divisors: FloatArray,
        lengths: FloatArray,
        fractions: FloatArray,
        shares: FloatArray,
    ) -> FloatArray:
        """The rates from the rows into the cells after the next, and past the last node."""
        n = self.line.size
        ahead = np.arange(n - 1) >= rows[:, None]
        z = np.cumsum(np.where(ahead, lengths, 0), axis=1) / divisors[:, None]  # to cells' far ends
        tails = np.zeros_like(z)
        tails[ahead] = side.tail(z[ahead])
        least = 1e-30 * tails.max(axis=1, keepdims=True)
        i, k = np.nonzero(ahead[:, :-1] & (tails[:, :-1] - tails[:, 1:] > least))
        start, above, exact, k = z[i, k], tails[i, k], tails[i, k] - tails[i, k + 1], k + 1
        rates = np.zeros((len(rows), n))
        stopped = np.isinf(lengths[k])
        rates[i[stopped], k[stopped]] = exact[stopped]
        rates[:, -1] += tails[:, -1]
        i, k, start, above, exact = (a[~stopped] for a in (i, k, start, above, exact))

        length = lengths[k] / divisors[i]
        points = start[:, None] + length[:, None] * fractions[k]
        masses = side.density(np.log(points)) / points * shares[k] * length[:, None]
        rough = ~(np.abs(masses.sum(axis=1) - exact) <= 1e-7 * exact + 1e-13 * above)
        masses[rough] = 0
        at_points = np.zeros((len(rows), n - 1, len(_POINTS)))
        at_points[i, k] = masses
        spreading = self.line.interpolation((np.arange(n - 1)[:, None] + _POINTS).ravel())
        rates += at_points.reshape(len(rows), -1) @ spreading

        # Where Gauss's rule missed the cell's mass, the measure's own panels divide the cell.
        i, k, start, length = (a[rough] for a in (i, k, start, length))
        owners, z, masses = _by_panels(side, start, length)
        along = (z - start[owners, None]) / length[owners, None]
        known = np.column_stack([np.zeros(n - 1), fractions, np.ones(n - 1)])
        powers = np.arange(known.shape[1])
        inverse = np.linalg.solve(known[..., None] ** powers, np.r_[0, _POINTS, 1][None, :, None])
        within = np.polynomial.polynomial.polyval(along.T, inverse[k[owners], :, 0].T, False).T
        nodes, weights = self.line.stencil((k[owners, None] + within).ravel())
        places = np.repeat(i[owners], z.shape[1])[:, None] * n + nodes
        weights *= masses.reshape(-1, 1)
        return rates + np.bincount(places.ravel(), weights.ravel(), rates.size).reshape(rates.shape)

    def beyond(self, level: float, direction: int) -> FloatArray:
        """Return the rate of jumps past a level, which is at an end of the line or beyond it."""
        lengths, last = self._lengths[::direction], self.line.nodes[::direction][-1]
        rest = self._time_to_flow(last, level) if self._marcus else abs(level - last)
        distances = np.append(np.cumsum(lengths[::-1])[::-1] + rest, np.inf)
        distances[-1] = max(rest, lengths[-1])  # shorter jumps count as local
        rates = np.zeros(self.line.size)
        for side, nodes in self._groups(direction):
            rates[nodes] = side.tail(distances[::direction][nodes] / self._divisors[nodes])
        if direction * (level - last) < self.line.widths[::direction][-1]:
            rates[::direction][-1] = 0
        return rates

    def _time_to_flow(self, start: float, end: float) -> float:
        if not math.isfinite(end):
            return math.inf
        halves = 0.5 * 0.8 ** np.arange(160)
        edges = start + (end - start) * np.concatenate([[0], halves[::-1], 1 - halves[1:], [1]])
        points, weights = gauss(6)
        c = self._coefficient(edges[:-1, None] + np.diff(edges)[:, None] * points)
        if not np.all(np.append(c, self._coefficient(np.array([end]))) * np.sign(c[0, 0]) > 0):
            return math.inf
        return abs(float(np.diff(edges) @ (1 / c) @ weights))


def _running_integral() -> FloatArray:
    """The matrix from the terms of Gauss's rule to the integrals from 0 to each of its points."""
    points, weights = gauss(4)
    powers = np.arange(1, 5)
    integrals = (
        points[:, None] ** powers / powers @ np.linalg.inv(np.vander(points, increasing=True))
    )
    return np.asarray((integrals / weights).T)


def _by_panels(
    side: Side, start: FloatArray, length: FloatArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the pieces of the intervals: whose each is, its points and their masses."""
    low, high = np.log(start), np.log(start + length)
    first = np.searchsorted(side.edges[1:-1], low)
    owners, count = ranges(np.searchsorted(side.edges[1:-1], high) - first + 1)
    left = np.maximum(low[owners], side.edges[first[owners] + count])
    widths = np.maximum(np.minimum(high[owners], side.edges[first[owners] + count + 1]) - left, 0)
    points, weights = gauss(8)
    v = left[:, None] + widths[:, None] * points
    return owners, np.exp(v), side.density(v) * widths[:, None] * weights

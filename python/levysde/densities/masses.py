"""A law that is known by the masses at the nodes of a grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import PPoly

from levysde._checks import FloatArray
from levysde.densities.indicators import END_SHARE, NARROW, Indicators, Remainder, at_end, roughness
from levysde.densities.line import TINY, UNEVEN, Line, by_node, interpolate, lagrange, mesh

LEAST_SURVIVAL = 1e-3  # errors are relative to the paths that are left, but at least to these
_THIN_TAIL, _THIN_TAIL_SHARE = 1.2, 1e-4  # the least decay of one, and its share of the tolerance
_PROBES = {1: 400, 2: 25}  # along each component, at which two grids are compared
_OUTERMOST = 0.1  # the mass beyond the last of those, over that between two
_BISECTIONS, _NEWTON_STEPS = 8, 3  # within a cell, for a quantile
_PARTS = 8  # of a cell, in which draws are uniform
_BULK, _FRINGE = 0.2, 0.01  # the mass outside the bulk on each side, and of `tol` beyond the extent


class ComponentMasses:
    """One component's masses. Between the indices `first` and `last` they give a density.

    Beyond those lies the crude closure of an end, where only their sum means something. Beside a
    wall that sum includes any atom on it. On a circle they are the ends, half a cell beyond a node.
    """

    def __init__(self, line: Line, masses: FloatArray, walls: Sequence[bool], dim: int) -> None:
        self.line, self.masses, self.walls = line, masses, walls
        self.total = float(masses.sum())
        self.margins = [line.layer(dim) if wall else line.half for wall in walls]
        self.core = slice(self.margins[0], line.size - self.margins[1])
        self.first: Any = -0.5 if line.wraps else self.core.start
        self.last: Any = line.size - 0.5 if line.wraps else self.core.stop - 1
        self.span = line.ends if line.wraps else line.nodes[self.core][[0, -1]]
        half = line.half
        padded = np.pad(masses, 2 * half - 1, "wrap" if line.wraps else "constant")
        series = sliding_window_view(padded, 2 * half) @ lagrange(1 - half, half).T
        self.by_index = PPoly(series.T[::-1], np.arange(-half, line.size + half))
        self.below = self.by_index.antiderivative()
        if line.wraps:
            self.below.c[-1] -= self.below(self.first)

    def cdf(self, x: FloatArray) -> FloatArray:
        total = max(self.total, 0)
        inside = np.clip(self.below(self.line.index(np.clip(x, *self.span))), 0, total)
        return np.where(x < self.line.low, 0, np.where(x >= self.line.high, total, inside))

    def ppf(self, q: FloatArray) -> FloatArray:
        indices = np.arange(self.first, self.last + 1)
        levels, target = np.maximum.accumulate(self.below(indices)), q * self.total
        index = indices[np.searchsorted(levels[1:-1], target)].astype(float)
        for width in 0.5 ** np.arange(1, _BISECTIONS + 1):
            index += width * (self.below(index + width) < target)
        for _ in range(_NEWTON_STEPS):
            with np.errstate(all="ignore"):  # as where no path is left
                step = np.nan_to_num((target - self.below(index)) / self.by_index(index))
            index += np.clip(step, -width, width)
        ends = np.where(self.walls, self.line.ends, self.span)
        x = np.select([target <= levels[0], target > levels[-1]], ends, self.line.point(index))
        ends = np.where(self.walls, ends, [-math.inf, math.inf])
        return np.select([q == 0, q == 1, np.isnan(q) | (not self.total > 0)], [*ends, np.nan], x)

    def end(self, side: int, tol: float, dim: int) -> Remainder:
        if self.line.wraps:
            return Remainder(0, 0, tol)
        sizes, step = np.abs(self.masses[:: 1 - 2 * side]), self.line.step
        edge = self.margins[side]
        outer, decay = at_end(sizes, edge, step)
        if self.walls[side]:
            return Remainder.at_wall(outer, decay, tol)
        remainder = float(sizes[: edge + 2].sum())
        # A tail that is cheap to follow further is, for the sake of its moments.
        share = _THIN_TAIL_SHARE if dim == 1 and decay > _THIN_TAIL else END_SHARE
        return Remainder(remainder, decay, share * tol)


class Masses:
    """The law of one or two components. Its total is below 1 where paths have been lost."""

    def __init__(
        self, lines: Sequence[Line], masses: FloatArray, walls: Sequence[Sequence[bool]]
    ) -> None:
        self.lines, self.dim = tuple(lines), len(lines)
        self.masses = masses.reshape([line.size for line in lines])
        self.marginals = [
            ComponentMasses(line, by_node(self.masses, k).sum(axis=1), walls[k], self.dim)
            for k, line in enumerate(lines)
        ]
        self.total = self.marginals[0].total
        self.core = tuple(m.core for m in self.marginals)
        self.areas = mesh([line.widths for line in lines]).prod(axis=-1)

    def pdf(self, points: FloatArray) -> FloatArray:
        """At the points (n, d). Values that the error made negative are given as 0."""
        spans = np.array([m.span for m in self.marginals])
        support = np.where([m.walls for m in self.marginals], [k.ends for k in self.lines], spans)
        inside = np.all((support[:, 0] <= points) & (points <= support[:, 1]), axis=1)
        x = np.clip(points[inside], *spans.T)
        areas = np.prod([line.width(x[:, k]) for k, line in enumerate(self.lines)], axis=0)
        values = np.where(np.isnan(points).any(axis=1), np.nan, 0.0)
        values[inside] = np.maximum(interpolate(self.lines, self.masses, x) / areas, 0)
        return values

    def cdf(self, points: FloatArray) -> FloatArray:
        return np.column_stack([m.cdf(x) for m, x in zip(self.marginals, points.T, strict=True)])

    def ppf(self, levels: FloatArray) -> FloatArray:
        return np.column_stack([m.ppf(levels) for m in self.marginals])

    def at_indices(self, indices: Sequence[FloatArray]) -> FloatArray:
        """Interpolate the masses of two components, at each pair of positions among the nodes."""
        across, along = map(Line.interpolation, self.lines, indices)
        return np.asarray(across @ self.masses @ along.T)

    def sample(self, size: int, generator: np.random.Generator) -> FloatArray:
        if self.dim == 1:
            return self.ppf(generator.random(size))
        # Each draw is uniform in a small part of a cell.
        indices = [
            np.arange(0.5, _PARTS * (k.size - 1 + k.wraps)) / _PARTS - k.wraps / 2
            for k in self.lines
        ]
        chances = np.maximum(self.at_indices(indices), 0)
        drawn = generator.choice(chances.size, size, p=(chances / chances.sum()).ravel())
        parts = zip(self.lines, indices, np.unravel_index(drawn, chances.shape), strict=True)
        return np.column_stack(
            [line.point(at[k] + (generator.random(size) - 0.5) / _PARTS) for line, at, k in parts]
        )

    @functools.cached_property
    def typical(self) -> float:
        """The density that half of the mass exceeds. Unlike the highest, it is finite at a pole."""
        masses = np.abs(self.masses[self.core]).ravel()
        densities = masses / self.areas[self.core].ravel()
        order = np.argsort(densities)
        below = np.cumsum(masses[order])
        median = densities[order][np.searchsorted(below, below[-1] / 2)]
        return float(median * max(1, LEAST_SURVIVAL / (below[-1] + TINY))) + TINY

    def indicators(
        self, axis: int, tol: float, resolved: tuple[float, float] | None = None
    ) -> Indicators:
        """In the range `resolved` the error is relative, however small the density is."""
        line, marginal = self.lines[axis], self.marginals[axis]
        error, jagged, size = roughness(self.masses, axis, line)
        floor = self.typical * self.areas
        if resolved:
            floor[(resolved[0] < line.nodes) & (line.nodes < resolved[1])] = TINY
        excess = np.zeros_like(error)
        excess[self.core] = (error / np.maximum(size, floor))[self.core] * self.dim / tol
        # A step or a pole stays rough however narrow the cells are, until they hold nothing.
        excess, error, jagged = (by_node(a, axis) for a in (excess, error, jagged))
        spread = np.ptp(marginal.ppf(np.array([0.25, 0.75])))
        height = self.typical if self.dim == 1 else 1 / spread
        narrow = line.widths * height < tol * NARROW[self.dim]
        excess[narrow & (error.sum(axis=1) < tol * NARROW[1])] = 0
        worst = np.arange(line.size), excess.argmax(axis=1)
        ends = [marginal.end(side, tol, self.dim) for side in (0, 1)]
        sizes = np.cumsum(np.abs(marginal.masses))
        levels = [_FRINGE * tol, _BULK, 1 - _BULK, 1 - _FRINGE * tol]
        indices = np.interp(levels, sizes / sizes[-1], np.arange(line.size) + 0.5)
        least, low, high, most = line.point(indices)
        bulk = (low + high) / 2, high - low
        return Indicators(excess[worst], jagged[worst], ends, bulk, (least, most))

    def distance(self, coarser: "Masses") -> float:
        """Return the largest change in the cdf, and in the pdf relative to its usual size."""
        count = _PROBES[self.dim]
        levels = (np.arange(count) + UNEVEN) / count
        probes, changes = [], [abs(self.total - coarser.total)]
        for own, other in zip(self.marginals, coarser.marginals, strict=True):
            low, high = own.ppf(np.array([_OUTERMOST, count - _OUTERMOST]) / count)
            x = np.append(own.ppf(levels), low + (high - low) * levels)
            first, last = max(own.span[0], other.span[0]), min(own.span[1], other.span[1])
            probes.append(x[(first < x) & (x < last)])
            changes.append(np.abs(own.cdf(probes[-1]) - other.cdf(probes[-1])).max(initial=0))
        points = mesh(probes).reshape(-1, self.dim)
        density = self.pdf(points)
        change = np.abs(density - coarser.pdf(points)) / np.maximum(density, self.typical)
        return float(np.max([*changes, change.max(initial=0)]))

"""Mean exit times and landing probabilities on one grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from levysde._checks import FloatArray
from levysde.densities.generator import Flags, Generator
from levysde.densities.line import Line, gauss, interpolate, mesh
from levysde.densities.plan import LinePlan, at_end, layer, roughness, wall_target
from levysde.densities.refinement import Indicators
from levysde.densities.resolvent import resolvent


class BackwardSolution:
    """Solves A u = -1 for the mean time, and A u = 0 for the chance of each way to end.

    `exits` marks the ends that are the region's. The others are the domain's, or far away.
    """

    def __init__(self, generator: Generator, plans: Sequence[LinePlan], exits: Flags) -> None:
        self._generator, self.lines, self._exits = generator, generator.lines, exits
        self._walls = np.array([plan.walls for plan in plans])
        self._plans, self._endless = plans, is_endless(plans)
        matrix = generator.at(0.0)
        self._moving, self._solver = matrix.moving, resolvent(matrix, 1 - matrix.moving)
        self.time = self._solve(matrix.moving)
        self.stuck = self._solve(generator.stopped(self._walls & ~exits).ravel() + matrix.loss)
        self._chances = [self._through(axis, side) for axis, side in np.argwhere(exits)]

        # Towards infinity only the starts near the action are judged.
        self._zone = []
        for plan, line in zip(plans, self.lines, strict=True):
            reach = 5 * max(
                [plan.scale, *(abs(x - plan.centre) for x in np.array(plan.limits)[plan.walls])]
            )
            near = np.flatnonzero(np.abs(line.nodes - plan.centre) <= reach)
            edge = layer(line, len(plans))
            self._zone.append(slice(max(near[0], edge), min(near[-1] + 1, line.size - edge)))
        starts = np.zeros(generator.shape)
        starts[tuple(self._zone)] = mesh([line.widths for line in self.lines]).prod(axis=-1)[
            tuple(self._zone)
        ]
        self._starts = starts / starts.sum()
        stay = self._solver.solve(self._starts.ravel(), transposed=True)
        self._stay = stay.reshape(generator.shape)
        self._visits = np.abs(stay * matrix.local.diagonal()).reshape(generator.shape)
        self.typical = float(np.sum(self._starts * np.abs(self.time)))

    @property
    def doubt(self) -> str | None:
        return None if self._solver.converged else "the linear solver stalled"

    def _solve(self, b: FloatArray) -> FloatArray:
        return self._solver.solve(b.ravel()).reshape(self._generator.shape)

    def _through(self, axis: int, side: int) -> FloatArray:
        face = np.zeros_like(self._exits)
        face[axis, side] = True
        return self._solve(self._generator.stopped(face))

    def landing(self, into: FloatArray, domain: FloatArray, clamps: Flags) -> FloatArray:
        """Return the chance to leave into the closed box (axis, side).

        Where the domain `clamps`, a jump beyond it ends on its wall. Otherwise that path fails.
        """
        generator, total = self._generator, np.zeros(self._generator.shape)
        inside = [_share_within(line, *into[k]) for k, line in enumerate(self.lines)]
        for axis, side in np.argwhere(self._exits):
            sign, face = 2 * side - 1, np.zeros_like(self._exits)
            face[axis, side], wall = True, (self.lines[axis].low, self.lines[axis].high)[side]
            (near, far), edge = (sign * into[axis])[::sign], sign * domain[axis, side]
            if near > edge or far < sign * wall:
                continue
            far = math.inf if clamps[axis, side] and far >= edge else min(far, edge)
            on_wall = near <= sign * wall

            def beyond(level: float, axis: int = axis, sign: int = sign) -> FloatArray:
                return generator.beyond(axis, sign * level, sign)

            # The matrix ends every jump on the wall, so correct for those that land elsewhere.
            rates = (0 if on_wall else beyond(np.nextafter(near, -np.inf))) - beyond(far)
            values = np.where(generator.moving, rates, on_wall * generator.stopped(face))
            across = inside[axis - 1] if len(inside) > 1 else np.ones(())
            total += values * np.expand_dims(across, axis)
        return self._solve(total)

    @functools.cached_property
    def rate(self) -> float:
        """The least eigenvalue of -A, which is real."""
        size = len(self._moving)

        def apply(u: FloatArray) -> FloatArray:
            return self._solver.solve(u * self._moving) / self.typical

        operator = LinearOperator((size, size), apply, dtype=float)
        try:
            values = eigs(
                operator,
                1,
                v0=self.time.ravel(),
                ncv=10,
                tol=1e-9,
                maxiter=20,
                return_eigenvectors=False,
            )
        except ArpackNoConvergence:
            return math.nan
        return float(1 / (self.typical * abs(values[0])))

    def indicators(self, axis: int, tol: float) -> Indicators:
        line, zone = self.lines[axis], tuple(self._zone)
        # Where paths return very often, the way out climbs through a density that is very small.
        fields: list[tuple[FloatArray, float, Any]] = [(chance, 1, 1) for chance in self._chances]
        fields += [(self.time, self.typical, 1 - self._endless)]
        fields += [(self._stay, 1e-300, np.clip(self._visits / 1e3 - 1, 0, 1))] * (
            len(self.lines) == 1
        )
        excess, jagged = np.zeros((2, len(fields), *self.time.shape))
        for k, (values, floor, weight) in enumerate(fields):
            error, jagged[k], size = roughness(values, axis, line)
            excess[k][zone] = (weight * error / np.maximum(size, floor))[zone] / tol
        excess, jagged = (
            np.moveaxis(a, axis + 1, 0).reshape(line.size, -1) for a in (excess, jagged)
        )
        widths = line.widths / np.ptp(line.nodes[self._zone[axis]])
        # A step stays rough however narrow the cells are.
        excess[widths < tol / 10 ** (2 - len(self.lines))] = 0
        worst = np.arange(line.size), excess.argmax(axis=1)
        return Indicators(
            excess[worst], jagged[worst] > 0, [self._end(axis, side, tol) for side in (0, 1)]
        )

    def _end(self, axis: int, side: int, tol: float) -> tuple[float, float, float]:
        """What a far end takes: its share of the paths, or the share of the time spent near it."""
        line = self.lines[axis]
        if self._plans[axis].singular[side]:  # there it is how much the answers still change
            fields = [*self._chances, self.time / self.typical * (not self._endless)]
            changes = np.abs(np.diff(fields)).max(axis=0)[:: 1 - 2 * side]
            change, decay = at_end(changes, layer(line, 1), line.step)
            if decay < 0:  # no path reaches the wall, and its pull fades with the distance
                change *= math.exp(decay * (self._plans[axis].spans[side] - 8))
            return change, abs(decay), wall_target(tol, abs(decay))
        if self._walls[axis, side]:
            return 0, 0, tol
        stay = np.abs(np.moveaxis(self._stay, axis, 0).reshape(line.size, -1).sum(axis=1))[
            :: 1 - 2 * side
        ]
        cells = math.ceil(1.5 / line.step)
        outer, inner = (
            stay[1 : cells + 1].sum() + 1e-300,
            stay[cells + 1 : 2 * cells + 1].sum() + 1e-300,
        )
        return (
            float(max(stay[0], outer / self.typical)),
            min(math.log(inner / outer) / 1.5, 1),
            0.03 * tol,
        )

    def view(self) -> FloatArray:
        """Return (axis, side): the part of the region in which the starts are judged."""
        spans = [
            line.nodes[zone][[0, -1]] for line, zone in zip(self.lines, self._zone, strict=True)
        ]
        return np.where(self._walls, [[line.low, line.high] for line in self.lines], spans)

    def distance(self, coarser: "BackwardSolution") -> float:
        """The largest change in the chances, and in the mean time over its usual size."""
        count = 200 if len(self.lines) == 1 else 25
        levels = (np.arange(count) + 0.381966) / count
        probes = []
        for line, zone in zip(self.lines, self._zone, strict=True):
            x = line.nodes[zone]
            dense = line.point(zone.start + (len(x) - 1) * levels)
            margin = (1e-4 if len(self.lines) == 1 else 0.02) * (x[-1] - x[0])
            probes.append(
                np.clip(
                    np.append(x[0] + (x[-1] - x[0]) * levels, dense), x[0] + margin, x[-1] - margin
                )
            )
        points = mesh(probes).reshape(-1, len(probes))
        pairs = [*zip(self._chances, coarser._chances, strict=True), (self.time, coarser.time)]
        changes = [np.zeros(1)]
        for k, (fine, coarse) in enumerate(pairs[:-1] if self._endless else pairs):
            values = interpolate(self.lines, fine, points)
            size = np.maximum(values, self.typical) if k == len(self._chances) else 1
            changes.append(np.abs(values - interpolate(coarser.lines, coarse, points)) / size)
        return float(np.concatenate(changes).max())


def is_endless(plans: Sequence[LinePlan]) -> bool:
    """Whether paths go so far off that the mean time is infinite."""
    return any(plan.endless[side] > plan.walls[side] for plan in plans for side in (0, 1))


def _share_within(line: Line, low: float, high: float) -> FloatArray:
    """Each node's share in the integral over (low, high)."""
    first, last = line.index(np.clip([low, high], line.low, line.high))
    edges = np.clip(np.arange(-1, line.size + 1), first, last)
    points, weights = gauss(line.half)
    index = (edges[:-1, None] + np.diff(edges)[:, None] * points).ravel()
    whole = (low <= line.low) & (high >= line.high)
    return (
        np.ones(line.size)
        if whole
        else np.asarray((np.diff(edges)[:, None] * weights).ravel() @ line.interpolation(index))
    )

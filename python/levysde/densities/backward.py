"""Mean exit times and landing probabilities on one grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs

from levysde._checks import FloatArray
from levysde.densities.generator import Flags, Generator
from levysde.densities.indicators import END_SHARE, NARROW, Indicators, Remainder, at_end, roughness
from levysde.densities.line import TINY, UNEVEN, BoolArray, Line, by_node, gauss, interpolate, mesh
from levysde.densities.plan import LinePlan
from levysde.densities.resolvent import STALLED, Regenerating, resolvent

# A field, the size below which its error counts as absolute, and the weight of that error.
Judged: TypeAlias = tuple[FloatArray, float, Any]

_ACTION = 5  # times the law's scale, or the distance to the farthest wall
_OFTEN = 1e3  # visits to a node
_CLIMB = 5  # by which the local error on the way out must be smaller
_END_WINDOW = 1.5  # in s, over which the decay towards a far end is measured
_NEAREST_SPAN = 8  # no start is judged more factors of e nearer to a singular wall
# By the number of components: the starts compared along each, and the share left out at its ends.
_PROBES, _MARGIN = {1: 200, 2: 25}, {1: 1e-4, 2: 0.02}
_ARNOLDI: dict[str, Any] = {"ncv": 10, "tol": 1e-9, "maxiter": 20, "return_eigenvectors": False}


class BackwardSolution:
    """Solves A u = -1 for the mean time, and A u = 0 for the chance of each way to end.

    `exits` marks the ends that are the region's. The others are the domain's, or far away.
    `wells` (n, d) are needed for two components only.

    Attributes
    ----------
    rates : ndarray
        At which paths move on from each node.
    interior : tuple of slice
        The nodes that are clear of the ends' crude closure.
    """

    def __init__(
        self, generator: Generator, plans: Sequence[LinePlan], exits: Flags, wells: FloatArray
    ) -> None:
        self._generator, self.lines, self._exits = generator, generator.lines, exits
        self._walls, self.stops = np.array([plan.walls for plan in plans]), generator.stops
        self._plans, self._endless = plans, is_endless(plans)
        matrix = generator.at(0.0)
        self._moving = matrix.moving
        self.rates = np.abs(matrix.local.diagonal()).reshape(generator.shape)
        nodes = np.unique(np.ravel_multi_index(self.nearest_nodes(wells), generator.shape))
        nodes, held = nodes[matrix.moving[nodes] > 0], 1 - matrix.moving
        self._solver = Regenerating(matrix, held, nodes) if nodes.size else resolvent(matrix, held)
        self.time = self._solve(matrix.moving)
        self.stuck = self._solve(generator.stopped(self._walls & ~exits).ravel() + matrix.loss)
        self._chances = [self._solve(generator.face(*end)) for end in np.argwhere(exits)]

        edges = [line.layer(len(plans)) for line in self.lines]
        self.interior = tuple(slice(k, n - k) for k, n in zip(edges, generator.shape, strict=True))
        # Towards infinity only the starts near the action are judged.
        self._zone = tuple(map(_near_the_action, plans, self.lines, self.interior))
        starts = np.zeros(generator.shape)
        starts[self._zone] = mesh([line.widths for line in self.lines]).prod(axis=-1)[self._zone]
        self._stay = self.green(starts := starts / starts.sum())
        self.typical = float(np.sum(starts * np.abs(self.time)))

    def green(self, starts: FloatArray) -> FloatArray:
        """Return the mean time spent at each node, or at a stop the chance to end there."""
        return self._solver.solve(starts.ravel(), transposed=True).reshape(starts.shape)

    @property
    def doubt(self) -> str | None:
        return None if self._solver.converged else STALLED

    def _solve(self, b: FloatArray) -> FloatArray:
        return self._solver.solve(b.ravel()).reshape(self._generator.shape)

    def nearest_nodes(self, points: FloatArray) -> tuple[Any, ...]:
        """Return the indices, for each axis, of the nodes nearest to the points (n, d)."""
        return tuple(
            np.clip(np.rint(line.index(x)), 0, line.size - 1).astype(np.intp)
            for line, x in zip(self.lines, points.T, strict=True)
        )

    def landing(self, into: FloatArray, domain: FloatArray, clamps: Flags) -> FloatArray:
        """Return the chance to leave into the closed box (axis, side).

        Where the domain `clamps`, a jump beyond it ends on its wall. Otherwise that path fails.
        """
        generator, total = self._generator, np.zeros(self._generator.shape)
        inside = [_share_within(line, *into[k]) for k, line in enumerate(self.lines)]
        for axis, side in np.argwhere(self._exits):
            sign, wall = 2 * side - 1, self.lines[axis].ends[side]
            (near, far), edge = (sign * into[axis])[::sign], sign * domain[axis, side]
            if near > edge or far < sign * wall:
                continue
            far = math.inf if clamps[axis, side] and far >= edge else min(far, edge)
            on_wall = near <= sign * wall
            # The matrix ends every jump on the wall, so correct for those that land elsewhere.
            rates = -generator.beyond(axis, sign * far, sign)
            if not on_wall:
                rates += generator.beyond(axis, sign * np.nextafter(near, -np.inf), sign)
            values = np.where(generator.moving, rates, on_wall * generator.face(axis, side))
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
            values = eigs(operator, 1, v0=self.time.ravel(), **_ARNOLDI)
        except ArpackNoConvergence:
            return math.nan
        return float(1 / (self.typical * abs(values[0])))

    def indicators(self, axis: int, tol: float) -> Indicators:
        fields: list[Judged] = [(chance, 1, 1) for chance in self._chances]
        fields += [(self.time, self.typical, 1 - self._endless)]
        fields += [self.climb(self._stay, np.abs(self._stay) * self.rates)]
        ends = [self._end(axis, side, tol) for side in (0, 1)]
        return Indicators(*self.excess(fields, self._zone, axis, tol), ends)

    def climb(self, green: FloatArray, visits: FloatArray) -> Judged:
        """Where paths return very often, the way out climbs through a very small density.

        With two components only the flanks that carry the flux get nodes. Their errors add up.
        """
        weight = np.clip(visits / _OFTEN - 1, 0, 1)
        if green.ndim == 2:
            progress = getattr(self._solver, "leaving", self.time / self.typical)
            flux = visits * np.hypot(*np.gradient(progress.reshape(green.shape)))
            weight *= _CLIMB * np.minimum(flux, 1)
        return green, TINY, weight

    def excess(
        self, fields: Sequence[Judged], zone: tuple[slice, ...], axis: int, tol: float
    ) -> tuple[FloatArray, BoolArray]:
        """Return the worst error over `tol` at each node of an axis, and whether it is jagged."""
        line = self.lines[axis]
        excess, jagged = np.zeros((2, len(fields), *self.time.shape))
        for k, (values, floor, weight) in enumerate(fields):
            error, jagged[k], size = roughness(values, axis, line)
            excess[k][zone] = (weight * error / np.maximum(size, floor))[zone] / tol
        excess, jagged = by_node(excess, axis + 1), by_node(jagged, axis + 1)
        widths = line.widths / np.ptp(line.nodes[self._zone[axis]])
        # A step stays rough however narrow the cells are.
        excess[widths < tol * NARROW[len(self.lines)]] = 0
        worst = np.arange(line.size), excess.argmax(axis=1)
        return excess[worst], jagged[worst] > 0

    def _end(self, axis: int, side: int, tol: float) -> Remainder:
        line = self.lines[axis]
        if not self._plans[axis].singular[side]:
            return self.far_end(self._stay, None, axis, side, tol)
        # There it is how much the answers still change.
        fields = [*self._chances, self.time / self.typical * (not self._endless)]
        changes = np.abs(np.diff(fields)).max(axis=0)[:: 1 - 2 * side]
        change, decay = at_end(changes, line.layer(1), line.step)
        if decay < 0:  # no path reaches the wall, and its pull fades with the distance
            change *= math.exp(decay * (self._plans[axis].spans[side] - _NEAREST_SPAN))
        return Remainder.at_wall(change, abs(decay), tol)

    def far_end(
        self, green: FloatArray, field: FloatArray | None, axis: int, side: int, tol: float
    ) -> Remainder:
        """What the end takes of a field's value, or else its share of the paths or of the time."""
        if self._walls[axis, side]:
            return Remainder(0, 0, tol)
        inwards = by_node(green, axis)[:: 1 - 2 * side]
        cells = math.ceil(_END_WINDOW / self.lines[axis].step)
        stay = np.abs(inwards.sum(axis=1))
        outer, inner = (stay[k + 1 : k + cells + 1].sum() + TINY for k in (0, cells))
        if not self.stops[axis, side]:
            taken = outer / stay.sum()
        elif field is None:
            taken = max(stay[0], outer / self.typical)
        else:
            taken = abs(inwards[0] @ by_node(field, axis)[:: 1 - 2 * side][cells])
        decay = min(float(np.log(inner / outer)) / _END_WINDOW, 1)
        return Remainder(float(taken), decay, END_SHARE * tol)

    def view(self) -> FloatArray:
        """Return (axis, side): the part of the region in which the starts are judged."""
        spans = [k.nodes[zone][[0, -1]] for k, zone in zip(self.lines, self._zone, strict=True)]
        return np.where(self._walls, [line.ends for line in self.lines], spans)

    def distance(self, coarser: "BackwardSolution") -> float:
        """The largest change in the chances, and in the mean time over its usual size."""
        count = _PROBES[len(self.lines)]
        levels = (np.arange(count) + UNEVEN) / count
        probes = []
        for line, zone in zip(self.lines, self._zone, strict=True):
            x = line.nodes[zone]
            dense = line.point(zone.start + (len(x) - 1) * levels)
            margin = _MARGIN[len(self.lines)] * (x[-1] - x[0])
            both = np.append(x[0] + (x[-1] - x[0]) * levels, dense)
            probes.append(np.clip(both, x[0] + margin, x[-1] - margin))
        points = mesh(probes).reshape(-1, len(probes))
        pairs = [*zip(self._chances, coarser._chances, strict=True), (self.time, coarser.time)]
        changes = [np.zeros(1)]
        for k, (fine, coarse) in enumerate(pairs[:-1] if self._endless else pairs):
            values = interpolate(self.lines, fine, points)
            size = np.maximum(values, self.typical) if k == len(self._chances) else 1
            changes.append(np.abs(values - interpolate(coarser.lines, coarse, points)) / size)
        return float(np.concatenate(changes).max())


def _near_the_action(plan: LinePlan, line: Line, interior: slice) -> slice:
    walls = np.array(plan.limits)[plan.walls]
    reach = _ACTION * np.abs(walls - plan.centre).max(initial=plan.scale)
    near = np.flatnonzero(np.abs(line.nodes - plan.centre) <= reach)
    return slice(max(near[0], interior.start), min(near[-1] + 1, interior.stop))


def is_endless(plans: Sequence[LinePlan]) -> bool:
    """Whether paths go so far off that the mean time is infinite."""
    return any(plan.endless[side] > plan.walls[side] for plan in plans for side in (0, 1))


def _share_within(line: Line, low: float, high: float) -> FloatArray:
    """Each node's share in the integral over (low, high)."""
    if low <= line.low and high >= line.high:
        return np.ones(line.size)
    first, last = line.index(np.clip([low, high], *line.ends))
    edges = np.clip(np.arange(-1, line.size + 1), first, last)
    points, weights = gauss(line.half)
    index = (edges[:-1, None] + np.diff(edges)[:, None] * points).ravel()
    return np.asarray((np.diff(edges)[:, None] * weights).ravel() @ line.interpolation(index))

"""The generator on a line of nodes, which moves masses from one observation to the next."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm, lapack
from scipy.special import poch

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics
from levysde.densities.generator import End, Generator
from levysde.densities.initial import InitialLaw
from levysde.densities.line import Line, Zoom, local_length
from levysde.densities.preparation import box_of, dynamics_of, ends_of, scans_of
from levysde.inference.filtering.initial import MOST_OUTSIDE, outside_error
from levysde.inference.filtering.legs import legs_between
from levysde.inference.filtering.problem import Problem, TracedSpace

MOST_NODES = 1000
_STEP = 0.2  # by which cells grow, far from where the state is
_CELL = 0.6  # of a law's width
_BUMP = 6  # widths, over which nodes are added where there are too few
_MOST_BUMPS = 60
_WALL_DEPTH = 1e-3  # the cell at a wall, as a share of the one that would be there
_REACH = {False: 12.0, True: 1e3}  # in widths of all the states, by whether there are jumps
_STIFFEST = 1e8  # the drift's rate times the spacing, where the line ends at the latest
_TIME_PRECISION = 1e-5
_FLUSHED = 1e-150  # smaller entries would make subnormal numbers, which are slow


def obstacle(problem: Problem) -> str | None:
    """Say why the grid can't serve, if it can't."""
    model, parts = problem.model, problem.traced.initial.parts
    if model.dim > 1:
        return f"one component, got dim={model.dim}"
    if model.has_delays or model.walls.has("truncate", "periodic"):
        return "an equation without delays, and without truncating or periodic walls"
    if any(event.rate is None or event.refractory for event in model.sde.events):
        return "events that have a rate and no refractory time"
    if parts and not (isinstance(parts[0], np.ndarray) or hasattr(parts[0], "pdf")):
        return "an x0 that is one state or has a pdf"
    return None


def dynamics_for(traced: TracedSpace) -> Dynamics:
    model = traced.model
    if model.sde.events or model.walls.act:
        return dynamics_of(model.sde, traced.initial.centre, model.t_span)
    return Dynamics(model)


def _law(traced: TracedSpace) -> InitialLaw:
    part = traced.initial.parts[0]
    return InitialLaw(traced.model.sde, part.item() if isinstance(part, np.ndarray) else part)


class LineLayout(NamedTuple):
    """A line that suits some values of the parameters, and serves those nearby too."""

    zooms: tuple[Zoom, ...]
    core: tuple[float, float]  # where the state has been
    reach: tuple[float, float]  # beyond that
    limits: tuple[float, float]
    ends: Sequence[End]
    substeps: int  # in a spacing at the first `step`, if the equation changes in time
    step: float = _STEP

    def line(self) -> Line:
        wider = _STEP / self.step
        low = max(self.core[0] - wider * self.reach[0], self.limits[0])
        return Line(
            self.zooms, low, min(self.core[1] + wider * self.reach[1], self.limits[1]), self.step
        )


def lay_out(problem: Problem, places: FloatArray, widths: FloatArray) -> LineLayout:
    """Resolve laws of these widths at these places."""
    traced, t = problem.traced, problem.times[0] + 0.38 * problem.spacing
    dynamics, sde, centre = dynamics_for(traced), problem.model.sde, float(np.median(places))
    scans = scans_of(dynamics, t, np.array([centre]), box_of(sde, sde.domain))
    limits = scans[0].limits[0], scans[0].limits[1]
    spots = (places + np.multiply.outer([0, -1.5, 1.5], widths)).ravel().clip(*limits)
    needs = np.tile(np.maximum(widths, 1e-10 * np.abs(places)) * _CELL, 3)
    zooms = [Zoom(centre, float(np.median(widths)) * _CELL / _STEP)]
    for _ in range(_MOST_BUMPS):
        lacking = 1 / needs - 1 / (_STEP * local_length(zooms, spots))  # nodes in a unit of x
        if lacking[k := int(np.argmax(lacking * needs))] * needs[k] < 0.2:
            break
        inner = _BUMP * needs[k] / _CELL
        zooms.append(Zoom(spots[k], inner, 3 * inner, 1.5 * _STEP * inner * lacking[k]))

    start = traced.initial.parts and _law(traced).quantiles[[0, -1], 0]
    known = np.clip([*(places - 2 * widths), *(places + 2 * widths), *start], *limits)
    core, reach = (float(known.min()), float(known.max())), []
    span = np.ptp(spots) * _REACH[bool(dynamics.channels or dynamics.events)]
    for side, sign in enumerate((-1, 1)):
        if scans[0].walls[side]:
            outer = float(local_length(zooms, limits[side]))
            zooms += [Zoom(limits[side], _WALL_DEPTH * outer, outer)] * bool(
                abs(limits[side] - core[side]) < 3 * np.ptp(spots)
            )
        distances = np.geomspace(1e-3 * np.ptp(spots), span, 60)
        x = np.clip(core[side] + sign * distances, *limits)
        speeds = np.abs(dynamics.local(t, x[:, None])[0][:, 0])
        calm = speeds * problem.spacing < _STIFFEST * (distances + np.ptp(spots))
        reach.append(float(distances[np.logical_and.accumulate(calm)].max(initial=distances[0])))
    ends, substeps = ends_of(dynamics, scans, t)[0], max(problem.fewest_steps, 2)
    return LineLayout(tuple(zooms), core, (reach[0], reach[1]), limits, ends, substeps)


def _flow(generator: FloatArray, kept: FloatArray) -> FloatArray:
    matrix = expm(generator) * kept
    return np.where(np.abs(matrix) < _FLUSHED, 0, matrix)


class OneUseFlow:
    """`_flow` for a product with one vector, which needs one LU in place of some twenty products.

    exp(z) is taken as a sum of powers of 1 / (1 - pole z), of order 7. That is L-stable for this
    pole (Hairer and Wanner, table IV.6.4).
    """

    __array_ufunc__ = None  # so that `vector @ flow` comes here
    _POLE, _POWERS, _PARTS = 0.16, 8, 4
    _WEIGHTS = np.linalg.solve(
        poch(np.arange(1, _POWERS + 1), np.arange(_POWERS)[:, None]),
        _POLE ** -np.arange(_POWERS, dtype=float),
    )

    def __init__(self, generator: FloatArray, kept: FloatArray) -> None:
        self._generator, self._kept = generator, kept

    def __array__(self, *_: Any, **__: Any) -> FloatArray:
        return _flow(self._generator, self._kept)

    def __matmul__(self, values: FloatArray) -> FloatArray:
        return self._applied(self._kept * values, 1)

    def __rmatmul__(self, masses: FloatArray) -> FloatArray:
        return self._applied(masses, 0) * self._kept

    def _applied(self, vector: FloatArray, transposed: int) -> FloatArray:
        matrix = np.eye(len(vector)) - self._POLE / self._PARTS * self._generator
        *factors, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
        for _ in range(self._PARTS):
            total = 0 * vector
            for weight in self._WEIGHTS[::-1]:
                total = lapack.dgetrs(*factors, total + weight * vector, transposed)[0]
            vector = total
        return vector


class MarkovChain:
    """`start` has the masses at the start. `leaks` says that paths can leave the domain."""

    _last_start: tuple[Any, FloatArray] = None, np.empty(0)

    def __init__(self, traced: TracedSpace, layout: LineLayout) -> None:
        self._traced, self._layout, self.line = traced, layout, layout.line()
        self.is_point = any(isinstance(part, np.ndarray) for part in traced.initial.parts)
        self._exponentials: dict[float, FloatArray] = {}
        reached = self.line.low == layout.limits[0], self.line.high == layout.limits[1]
        ends = [
            end if there else "reflect" for end, there in zip(layout.ends, reached, strict=True)
        ]
        self._generator = Generator(dynamics := dynamics_for(traced), [self.line], [ends])
        self.timed = dynamics.changes_in_time()
        failing = ~traced.model.walls.where("absorb")
        self._kept = 1 - self._generator.stopped(failing)
        self.leaks = "lose" in ends or not self._kept.all()

    def finer(self, factor: float) -> MarkovChain:
        return MarkovChain(self._traced, self._layout._replace(step=self._layout.step / factor))

    @functools.cached_property
    def _steady(self) -> FloatArray:
        return self._generator.at(self._traced.model.t_span[0]).dense()

    @functools.cached_property
    def start(self) -> FloatArray:
        sde = self._traced.model.sde
        if self._traced.initial.parts:
            # A fit asks again and again for the same, and the integrals are slow.
            cdf = getattr(self._traced.initial.parts[0], "cdf", None)
            key = cdf and np.append(self.line.nodes, cdf(self.line.nodes)).tobytes()
            known, masses = MarkovChain._last_start
            if key is None or key != known:
                masses = _law(self._traced).masses([self.line])
                MarkovChain._last_start = key, masses
            walls = self.line.low in self._layout.limits or self.line.high in self._layout.limits
            if walls and masses.sum() < 1 - 2 * MOST_OUTSIDE:
                raise outside_error(1 - masses.sum(), sde)
            return masses
        balance, total = self._steady.T.copy(), np.zeros(self.line.size)
        balance[middle := self.line.size // 2], total[middle] = 1, 1
        return np.asarray(np.linalg.solve(balance, total))

    def _over(self, duration: float) -> FloatArray:
        if (key := float(f"{duration:.9g}")) not in self._exponentials:
            half = self._exponentials.get(float(f"{duration / 2:.9g}"))
            self._exponentials[key] = (
                _flow(duration * self._steady, self._kept) if half is None else half @ half
            )
        return self._exponentials[key]

    def moves(self, problem: Problem) -> Callable[[int], list[Any]]:
        """Return a function that lists the matrices which lead to a row, in order."""
        if self.timed:
            return functools.partial(self._changing, problem)
        legs = legs_between(problem.times, math.inf, _TIME_PRECISION)
        matrices = {j: self._over(legs.sizes[j]) for j in np.argsort(legs.sizes).tolist()}
        table: list[list[FloatArray]] = [[] for _ in range(len(problem))]
        for row, kind, count in zip(legs.rows, legs.kinds, legs.counts, strict=True):
            table[row] += [matrices[kind]] * count
        return table.__getitem__

    def _changing(self, problem: Problem, row: int) -> list[OneUseFlow]:
        """The generator at the middle of substeps, which shorten as the cells do."""
        first, last = np.searchsorted(problem.knots, problem.times[row : row + 2])
        density = self._layout.substeps / problem.spacing * (_STEP / self._layout.step) ** 2
        times = (
            pair
            for a, b in itertools.pairwise(problem.knots[first : last + 1])
            for pair in itertools.pairwise(np.linspace(a, b, math.ceil((b - a) * density) + 1))
        )
        return [
            OneUseFlow((b - a) * self._generator.at((a + b) / 2).dense(), self._kept)
            for a, b in times
        ]

"""Forced firings of events with a rate, and the weights that make up for them.

No splitting brings a rare firing nearer, nor a rare mark.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.laws.jumps import as_jumps
from levysde.model.chain import Pairs
from levysde.model.coefficients import evaluate
from levysde.model.compiled import Model
from levysde.model.firing import source_of_marks
from levysde.model.motion import choose
from levysde.model.rates import Random

_FORCED_IN_A_RUN, _MOST_FORCED = 16, 0.02  # of each path; the second in a step
_IN_THE_TAILS = 0.75  # of the forced firings with marks
_DRAWS, _TAIL = 2000, 0.02  # the share of marks beyond each side of their bulk
_LOG_DISTANCES = np.arange(0, 100, 0.005)
_STEEP = 1e-12  # the width of the step between two atoms, in a table that is interpolated


class MarkTail(NamedTuple):
    """The marks beyond `edge`. One exceeds `marks[k]` with the chance `mass * exp(-depths[k])`."""

    sign: int
    edge: float
    mass: float
    depths: FloatArray
    marks: FloatArray

    def at(self, model: Model, depth: Any) -> Any:
        """Return the mark at this depth."""
        slopes = np.append(np.diff(self.marks) / np.diff(self.depths), 0)
        pieces = _core.Take(np.column_stack([self.depths, self.marks, slopes]))
        cell = model.graph.call(_core.Search(self.depths[1:], True), [model.node(depth)], 1)
        start, mark, slope = model.exprs(model.graph.call(pieces, cell, 3))
        return mark + slope * (depth - start)


class ForcedFirings:
    """Adds a rate to each event's own, in the runs that ask for it."""

    def __init__(self, model: Model, weight: Any) -> None:
        self._events = [e for e in model.step.firings if isinstance(e, Random)]
        if self._events:
            self._rate, self._depth = model.carry("forced rate"), model.carry("forced depth", 1.0)
        for event in self._events:
            event.forcing = _Forcing(event, weight, self._rate, self._depth)

    def outcomes(self, state: FloatArray) -> list[FloatArray]:
        """Return where firings would put a state, with a few of their marks."""
        found = []
        for event in self._events:
            model, marks = event.model, event.event.marks
            for mark in [None] if marks is None else source_of_marks(marks).sample(0, 8).ravel():
                nodes = model.nodes(event.asked(mark))
                found.append(evaluate(model, nodes, np.zeros(1), state[None])[0])
        return found

    def settings(self, grid: Grid, rarest: float) -> Pairs:
        """Return what a run assigns at its start. No mark is forced that is rarer than `rarest`."""
        if not self._events:
            return []
        in_a_step = min(_FORCED_IN_A_RUN / grid.n_steps, _MOST_FORCED) / len(self._events)
        return [(self._rate, in_a_step / grid.dt), (self._depth, math.log(_TAIL / rarest))]


class _Forcing:
    """A firing's factor is the ratio of the true rate of such firings to the rate in the run."""

    def __init__(self, event: Random, weight: Any, rate: Any, depth: Any) -> None:
        self.weight, self._rate, self._depth, self._mark = weight, rate, depth, event.mark
        self._model = event.model
        self._tails = [] if event.mark is None else _tails_of(event.event.marks)
        if self._tails:
            self._kind, self._place = (
                event.model.draw(f"{event.name}.{name}", event.count) for name in ("kind", "place")
            )

    def added(self, rate: Any) -> Any:
        return choose((rate > 0) * (self.weight > 0), self._rate, 0.0)

    def firing(self, rate: Any) -> tuple[Any, Any]:
        added, mark = self.added(rate), self._mark
        if not self._tails:
            return rate / (rate + added), mark
        for_each = added * (_IN_THE_TAILS / len(self._tails))
        plain = rate + added * (1 - _IN_THE_TAILS)
        which = np.floor(self._kind * (rate + added) / for_each)
        is_plain, in_the_run = 1 - (which < len(self._tails)), plain
        for k, tail in enumerate(self._tails):
            deepest = np.minimum(self._depth, tail.depths[-1])
            # A plain mark in a tail is drawn again, so that its depth is known.
            depth = choose(is_plain, -np.log(self._place), deepest * self._place)
            is_here = choose(is_plain, tail.sign * self._mark > tail.edge, which == k)
            forced = choose(depth < deepest, for_each * np.exp(depth) / (deepest * tail.mass), 0.0)
            mark = choose(is_here, tail.at(self._model, depth), mark)
            in_the_run = choose(is_here, plain + forced, in_the_run)
        return rate / in_the_run, mark


def _tails_of(marks: Any) -> list[MarkTail]:
    law, draws = as_jumps(marks, "marks"), source_of_marks(marks).sample(0, _DRAWS).ravel()
    (atoms, chances), tails = law.atoms() if law.discrete else np.empty((2, 0)), []
    for sign in (-1, 1):
        edge = float(np.quantile(sign * draws, 1 - _TAIL, method="lower"))
        if len(atoms):
            order = np.argsort(sign * atoms)
            order = order[sign * atoms[order] > edge]
            points = np.repeat(sign * atoms[order], 2)
            pieces = np.column_stack([chances[order], np.zeros(len(order))]).ravel()
        else:
            end, scale = sign * law.support[sign > 0], edge - np.median(sign * draws)
            if end == math.inf:
                points = edge + scale * np.expm1(_LOG_DISTANCES)
            else:
                points = end - (end - edge) * np.exp(-_LOG_DISTANCES)
            points = np.unique(np.append(points, np.clip(sign * law.cuts(), edge, points[-1])))
            points = points[points < np.nextafter(end, -math.inf) - 1e-300]  # short of any pole
            with np.errstate(all="ignore"):
                density = law.pdf(sign * (points[1:] + points[:-1]) / 2)
            pieces = np.append(np.nan_to_num(density, posinf=0) * np.diff(points), 0)
        beyond = np.cumsum(pieces[::-1])[::-1]
        if len(beyond) and beyond[0] > 0:
            count = np.count_nonzero(beyond) + 1
            # The last piece gets a few units of depth, where it would reach on for ever.
            beyond = np.append(beyond[: count - 1], beyond[count - 2] * _TAIL)
            depths = math.log(beyond[0]) - np.log(np.maximum(beyond, 1e-300))
            depths += _STEEP * np.arange(count)
            tails.append(MarkTail(sign, edge, float(beyond[0]), depths, sign * points[:count]))
    return tails

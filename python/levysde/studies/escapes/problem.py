"""An escape as the weighted ensemble takes it: rules that keep the weights, and scores."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from levysde._checks import FloatArray
from levysde._core import Input
from levysde.engine.grid import Grid
from levysde.engine.job import Job
from levysde.model.coefficients import evaluate
from levysde.model.compiled import Model
from levysde.model.conditions import Outline, trace_level
from levysde.model.motion import choose, either
from levysde.model.rules import Rules, Update
from levysde.studies.escapes.firings import ForcedFirings
from levysde.studies.exits.regions import Region

_MOST_CHANNELS = 8  # beyond this, the edges of a region share one score
_MOST_EXPLORED = 4  # components, beyond which only the distance from the start is
_NUDGE = 1e-6  # of the last step: from the edge of the region to just outside


class Escape:
    """The rows that `weighted_ensemble.hpp` asks for, in a model.

    Attributes
    ----------
    rows : list of int
        Of the weight, the three totals and the exit, among all of a path's rows.
    scores : list of (row, sign, explores)
    """

    def __init__(
        self,
        model: Model,
        x0: FloatArray,
        region: Any,
        unless: Callable[[Any, Any], Any] | None,
        score: Callable[[Any, Any], Any] | None,
    ) -> None:
        self.model, self.x0 = model, x0
        self.region = Region(model, region, bridge=True)
        self._unless = None if unless is None else Region(model, unless, True, "unless")
        names = "escaped", "stopped", "lived", "exit", *(f"exit {i}" for i in range(model.dim))
        self._weight = model.carry("weight", 1.0)
        self._escaped, self._stopped, self._lived, *self._exit = map(model.carry, names)
        self.rows = [self._row(name) for name in ("weight", *names[:4])]
        self.firings = ForcedFirings(model, self._weight)

        given = [] if score is None else [trace_level(model, "score", score)]
        leading, exploring = given + self._channels(), []
        self.scores = [(i, sign, True) for i in range(model.dim) for sign in (1.0, -1.0)]
        if model.dim > _MOST_EXPLORED:
            self.scores, exploring = [], [np.sum((model.reported - x0[0]) ** 2)]
        elif model.dim == 1 and len(leading) > len(given):
            self.scores = []
        values = [*leading, *exploring]
        self._scoring = [(model.carry(f"score {k}"), value) for k, value in enumerate(values)]
        own = [(self._row(f"score {k}"), 1.0, k >= len(leading)) for k in range(len(values))]
        # A path may escape by a way that no score foresees, so all directions get some paths.
        self.scores = [(row, sign, late and bool(leading)) for row, sign, late in own + self.scores]

    def chances(self, x0: FloatArray) -> FloatArray:
        """Return with what chance to draw each start. The rare ones in any score get more."""
        model = self.model
        nodes = model.nodes(value for _, value in self._scoring)
        scores = evaluate(model, nodes, np.full(len(x0), model.t_span[0]), x0) if nodes else x0
        if model.dim <= _MOST_EXPLORED:
            scores = np.hstack([scores, x0, -x0])
        by_rank = 1 / stats.rankdata(-np.nan_to_num(scores), "max", axis=0)
        return np.asarray((1 / len(x0) + (by_rank / by_rank.sum(axis=0)).mean(axis=1)) / 2)

    def _row(self, name: str) -> int:
        return self.model.dim + list(self.model.carried).index(name)

    def _channels(self) -> list[Any]:
        """Return a score for each edge of the region, which grows from the start towards it."""
        model = self.model
        parts = Outline(model, model.node(self.region.outside)).comparisons
        gaps = [g for p in parts if model.graph.depends_on_state((g := p.small - p.large).node)]
        if not gaps:
            return []
        times, states = model.points.as_lanes
        at_start = model.graph.evaluate(model.on_path(model.nodes(gaps), 0), times, states)[:, 0]
        scores = [gap * (-1 / (size or 1)) for gap, size in zip(gaps, at_start, strict=True)]
        return scores if len(scores) <= _MOST_CHANNELS else [functools.reduce(np.maximum, scores)]

    def job(self, grid: Grid, *, large_jumps: bool, rarest: float | None = None) -> Job:
        """Return the job for one grid.

        With `large_jumps`, dL has a last column of factors. With `rarest`, firings are forced.
        """
        model, weight = self.model, self._weight
        stops: Any = 0.0
        if self._unless is None:
            left, place = self.region.exit(grid.dt)
        else:
            left, place = self.region.exit_on_any_level()  # on the same bridge
            # Where the two sets touch, a path meets both at once.
            start = model.inputs(Input.previous, model.dim)
            beyond = [x + _NUDGE * (x - before) for x, before in zip(place, start, strict=True)]
            there = model.at_state([self._unless.outside], beyond)[0]
            stops = either([self._unless.exit_on_any_level().happened, left * there])
        state, over = model.inputs(Input.state, model.dim), either([left, stops])

        def update(now: Any, dt: float) -> Update:
            escapes = choose(left * (1 - stops), now, 0.0)
            exits = zip(self._exit, [model.time(), *place], strict=True)
            return Update(
                [
                    (weight, choose(over, 0.0, now)),
                    (self._escaped, self._escaped + escapes),
                    (self._stopped, self._stopped + choose(stops, now, 0.0)),
                    (self._lived, self._lived + dt * now),
                    *((row, np.where(escapes > 0, value, row)) for row, value in exits),
                    # Beyond the region a path might be slow to solve, until it is dropped.
                    *((x, choose(over, at, x)) for x, at in zip(state, self.x0[0], strict=True)),
                    *self._scoring,
                ]
            )

        factor = model.input(Input.dL, model.n_levy) if large_jumps else 1.0
        forced = Update(() if rarest is None else self.firings.settings(grid, rarest))
        rules = Rules([forced, update(weight, 0.0)], after=[update(weight * factor, grid.dt)])
        return Job(model, grid, rules=[lambda dt, stride: rules])

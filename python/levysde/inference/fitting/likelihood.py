"""The log density of each transition, each at the level of accuracy that it needs."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.data.records import TimeSeries
from levysde.inference.fitting import levels, pictures
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.family import Family, natural_walls, require_domain
from levysde.inference.fitting.levels import EULER, FLOW, LINEARIZED
from levysde.inference.fitting.scores import density_of
from levysde.inference.fitting.transitions import NoDensity, Transitions, transitions_of
from levysde.inference.likelihood import Expansion, Likelihood, Neighbours, Values
from levysde.inference.search.objective import Bounds
from levysde.model.equation import SDE
from levysde.model.parameters import ModelFunction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from levysde.inference.fitting.generator import GridLikelihood

_LEADING = 3000  # transitions
_SAMPLED_STEP = 0.01  # times the drift's rate, in a forecast
_MASS_ON_ONE_FLOAT = 1e-3
_ON_A_ROW = 1e-6  # of a step


class TransitionLikelihood(Likelihood):
    """`asked` is a method of `fit`, or "rough": Euler's, good only for finding where to start."""

    def __init__(
        self, model: ModelFunction, data: Transitions, asked: str, start: Values, bounds: Bounds
    ) -> None:
        self.model, self._start, self._bounds = model, start, bounds
        self._reset(data, asked)
        of = self.coefficients(start)
        if asked == "generator":
            self._lay_grid(of, math.inf)
        elif asked == "auto" and _is_marcus(of):
            self._try_grid(of, math.inf)
        elif asked == "auto" and (self._switches_within(of) or not (of.laws or self._has_flow(of))):
            self._levels[:] = self._least = LINEARIZED

    def _reset(self, data: Transitions, asked: str) -> None:
        self.data, self.records, self.rows, self.asked = data, data.records, data.rows, asked
        self._refines = asked in ("auto", "generator")
        self._least = EULER if asked in ("euler", "rough") else FLOW
        self._levels = np.full(len(data), self._least, np.int8)
        self._grid: GridLikelihood | None = None
        self._tried: float = 0  # nodes, with which no grid could be laid

    def _switches_within(self, of: Coefficients) -> bool:
        """Whether a forcing may switch inside a step, where the flow could pass over it."""
        ends = (self.data.t + share * self.data.dt for share in (_ON_A_ROW, 1 - _ON_A_ROW))
        before, after = (np.searchsorted(of.switches, t) for t in ends)
        return bool((before < after).any())

    def _has_flow(self, of: Coefficients) -> bool:
        try:
            flow = levels.distribution("logpdf", of, self.data.thinned(_LEADING), FLOW)
        except NoDensity:
            return False
        return bool(np.isfinite(flow).any())

    @property
    def method(self) -> str:  # type: ignore[override]
        if self.asked != "auto" or self._grid:
            return "generator" if self._grid else self.asked
        top = self._levels.max()
        bridged = top > LINEARIZED and levels.bridges(self.coefficients(self._start))
        return "bridge" if bridged else "linearized" if top >= LINEARIZED else "flow"

    def on(self, records: list[TimeSeries], values: Values) -> Likelihood:
        return type(self)(self.model, transitions_of(records, 0), self.asked, values, self._bounds)

    def leaders(self) -> list[Likelihood]:
        found: list[Likelihood] = []
        for asked in ("rough", "flow") if self.asked == "generator" else ("rough",):
            found.append(leader := copy.copy(self))
            leader._family = self._family
            leader._reset(self.data.thinned(_LEADING), asked)
            if self._least == LINEARIZED:  # Euler's step has no density either
                leader._levels[:] = LINEARIZED
        return found

    def coefficients(self, values: Values) -> Coefficients:
        of = self._family.at(values)
        require_domain(of, self.data)
        return of

    def terms(self, values: Values) -> FloatArray:
        of = self.coefficients(values)
        terms = self._distribution("logpdf", of)[0]
        if not math.isfinite(terms.sum()):
            of.strict, lost = True, np.flatnonzero(~np.isfinite(terms))[:1]
            levels.distribution("logpdf", of, self.data.subset(lost), min(self._least, FLOW))
            self.data.require(
                terms != -np.inf,
                "the density is 0: the model's noise can't make that move. Try another start.",
            )
            self.data.require(np.isfinite(terms), "the noise vanishes, so there is no density.")
        return np.asarray(terms)

    def expansion(self, values: Values, axes: Neighbours) -> Expansion | None:
        level = self._common_level()
        return None if level is None else self._expansion(level, values, axes, 2)

    def _common_level(self) -> int | None:
        top = int(self._levels.max())
        return top if self._grid is None and self._levels.min() == top else None

    def _expansion(
        self, level: int, values: Values, axes: Neighbours, order: int
    ) -> Expansion | None:
        of = self.coefficients(values)
        if not (found := density_of(of, level)(of, self.data, order)):
            return None
        (rows, hessian), own = found, list(values.values())
        # Mostly a model hands on the very objects that it was given.
        chain = np.array([[float(x is value) for x in of.numbers] for value in own])
        if (chain.sum(axis=0) != 1).any():
            moved = [self.coefficients(axis) for axis in axes()]
            if any(other.formulae is not of.formulae for other in moved):
                return None
            steps = np.diag([list(axis.values()) for axis in axes()]) - own
            chain = np.subtract([other.numbers for other in moved], of.numbers) / steps[:, None]
        hessian = chain @ hessian @ chain.T if order == 2 else hessian
        return Expansion(rows[0], chain @ rows[1:], hessian, {*chain.flat} <= {-1, 0, 1})

    def residuals(self, values: Values) -> FloatArray:
        of, data = self.coefficients(values), self.data
        if levels.bridges(of) and not self._grid and (top := self._levels.max()) > LINEARIZED:
            return levels.distribution("cdf", of, data, min(int(top), 4))  # one kind for all
        return np.clip(self._distribution("cdf", of), 0, 1)  # against rounding

    def _groups(self, among: Any) -> Iterator[tuple[int, Any]]:
        """Yield each level, and the places in `among` of the transitions that have it."""
        found = self._levels[among]
        for level in range(found.min(initial=1), found.max(initial=EULER) + 1):
            if (places := np.flatnonzero(found == level)).size:
                yield level, places

    def _off_grid(self) -> Any:
        return np.flatnonzero(~self._grid.members) if self._grid else np.arange(len(self))

    def _distribution(self, kind: str, of: Coefficients) -> FloatArray:
        if self._grid is None and self.asked != "rough" and _is_marcus(of):
            raise NoDensity(
                f"method={self.asked!r} does not cover Marcus noise that depends on the state. "
                'Use method="generator", or fit the variable in which the noise is additive.'
            )
        if (level := self._common_level()) is not None:
            return self._at_level(kind, of, self.data, level)
        values = np.empty((len(self.data.start) if kind == "cdf" else 1, len(self)))
        if self._grid:
            values[0, self._grid.members] = self._grid.distribution(kind, of)
        for level, places in self._groups(among := self._off_grid()):
            part = self.data.subset(among[places])
            values[:, among[places]] = self._at_level(kind, of, part, level)
        return values

    def _at_level(self, kind: str, of: Coefficients, data: Transitions, level: int) -> FloatArray:
        """Where a level has no value, its neighbour stands in, and the measurement sees that."""
        if kind == "logpdf" and data is self.data and (found := density_of(of, level)(of, data, 0)):
            return found[0]
        values = levels.distribution(kind, of, data, level)
        if self._refines and not math.isfinite(values.sum()):
            lost = np.flatnonzero(~np.isfinite(values).all(axis=0))
            if level > LINEARIZED:
                values[:, lost] = self._at_level(kind, of, data.subset(lost), level - 1)
            elif self._least == FLOW:
                values[:, lost] = levels.distribution(kind, of, data.subset(lost), 1 - level)
        return values

    def _lay_grid(self, of: Coefficients, most_nodes: float) -> None:
        from levysde.inference.fitting.generator import GridLikelihood

        self._grid = GridLikelihood(of, self.data, most_nodes, alone=_is_marcus(of))

    def _try_grid(self, of: Coefficients, most_nodes: float) -> bool:
        if self._grid or most_nodes <= self._tried:
            return False
        self._tried = most_nodes
        with contextlib.suppress(ValueError):
            self._lay_grid(of, most_nodes)
        return self._grid is not None

    def fits_rounding(self, terms: FloatArray) -> bool:
        cells = np.log(np.spacing(np.abs(self.data.end))).sum(axis=0)
        return bool(np.count_nonzero(terms + cells > math.log(_MASS_ON_ONE_FLOAT)) > 1)

    def sampler(self, values: Values) -> tuple[Callable[[Values], SDE], float]:
        of, few = self.coefficients(values), self.data.thinned(_LEADING)
        rate = np.nanquantile(of.rate(few.t, few.start), 0.9)
        timed = any(map(of.model.graph.depends_on_time, of.model.drift))
        step = min(np.median(few.dt) / (64 if timed else 8), _SAMPLED_STEP / (rate + 1e-300))
        changes: dict[str, Any] = {}
        if (
            of.model.dim == 1
            and not of.laws
            and np.isfinite(walls := natural_walls(of, self.data)).any()
        ):
            changes = {"domain": walls, "boundary": "truncate"}  # a step may pass what paths can't
        return lambda other: dataclasses.replace(self.equation(other), **changes), float(step)

    def plot(self, values: Values, residuals: FloatArray, ax: Axes | None, component: int) -> Axes:
        return pictures.draw(self.coefficients(values), self.data, residuals, ax, component)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_family"}

    @functools.cached_property
    def _family(self) -> Family:
        return Family(self.model, self.data, self._start, self._bounds)


def _is_marcus(of: Coefficients) -> bool:
    return of.sde.marcus and of.formulae.varies(of.formulae.jump.values())

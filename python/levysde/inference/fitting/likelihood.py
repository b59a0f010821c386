"""The log density of each transition, each at the level of accuracy that it needs."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray, counted
from levysde.inference.data.records import TimeSeries
from levysde.inference.fitting import accuracy, levels, pictures
from levysde.inference.fitting.accuracy import Sample
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.correction import Correction, agree, correction
from levysde.inference.fitting.family import Family, natural_walls, require_domain
from levysde.inference.fitting.levels import EULER, FLOW, LINEARIZED
from levysde.inference.fitting.transitions import NoDensity, Transitions, transitions_of
from levysde.inference.likelihood import Likelihood, Values
from levysde.inference.search.objective import Bounds
from levysde.model.audit import compare
from levysde.model.equation import SDE
from levysde.model.parameters import ModelFunction
from levysde.model.template import with_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from levysde.inference.fitting.generator import Grid

_LLF_LIMIT, _SHIFT_LIMIT = 1.0, 0.2  # beyond which an error matters
_AIM = 0.6  # of those, in a refinement
_NEGLIGIBLE = 0.03  # the norm of changes that can't move an estimate
_LEFT_COARSE = 0.12  # the norm of the changes that a refinement forgoes
_SECOND_LOOK = {True: 30_000, False: 3_000}  # transitions, if the method refines and if not
_LEADING = 3000  # transitions
_SMALL_GRID = 260  # nodes, up to which the generator is cheaper than bridges
_MOST_WORK, _MOST_WORK_EACH = 1e6, 40  # in steps of the flow, for one evaluation
_SAMPLED_STEP = 0.01  # times the drift's rate, in a forecast
_MOST_CORRECTIONS = 4
_MASS_ON_ONE_FLOAT = 1e-3
_BLURRED = 0.3  # of Kolmogorov's statistic, whose critical value is 1.6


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
        elif asked == "auto" and not of.laws and not self._has_flow(of):
            self._levels[:] = self._least = LINEARIZED

    def _reset(self, data: Transitions, asked: str) -> None:
        self.data, self.records, self.rows, self.asked = data, data.records, data.rows, asked
        self._refines = asked in ("auto", "generator")
        self._least = EULER if asked in ("euler", "rough") else FLOW
        self._levels = np.full(len(data), self._least, np.int8)
        self._grid: Grid | None = None
        self._correction: Correction | None = None
        self._corrections = 0
        self._measured: Values | None = None
        self._tried: float = 0  # nodes, with which no grid could be laid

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
        data = transitions_of(records, 0)
        return TransitionLikelihood(self.model, data, self.asked, values, self._bounds)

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
        if self._correction:
            terms = self._cheap(self._correction.level, values) + self._correction.at(values)
            if math.isfinite(terms.sum()):
                return terms
        return self._terms(values)

    def _cheap(self, level: int, values: Values) -> FloatArray:
        return np.asarray(self._at_level("logpdf", self.coefficients(values), self.data, level)[0])

    def _terms(self, values: Values) -> FloatArray:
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
        if self._grid is None and self._levels.min() == (level := int(self._levels.max())):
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
        values = levels.distribution(kind, of, data, level)
        if self._refines and not math.isfinite(values.sum()):
            lost = np.flatnonzero(~np.isfinite(values).all(axis=0))
            if level > LINEARIZED:
                values[:, lost] = self._at_level(kind, of, data.subset(lost), level - 1)
            elif self._least == FLOW:
                values[:, lost] = levels.distribution(kind, of, data.subset(lost), 1 - level)
        return values

    def _changes(self, of: Coefficients, among: Any, finer: Any = levels.finer) -> FloatArray:
        """Return what a finer likelihood adds to these terms."""
        changes = np.empty(len(among))
        for level, places in self._groups(among):
            part = self.data.subset(among[places])
            changes[places] = finer(of, part, level) - self._at_level("logpdf", of, part, level)[0]
            changes[places] *= levels.slowness(of, level)
        return changes

    def refine(self, values: Values, axes: Sequence[Values] = ()) -> bool:
        if (had := self._correction) and agree(self.terms(values), self._terms(values)):
            return False
        if not had and axes and values == self._measured:
            return False
        self._correction, self._measured, changed = None, values, False
        while self._measure(values, axes):
            changed = True
        dearest = math.inf if self._grid else self._levels.max()
        cheaper = [level for level in range(self._least, LINEARIZED + 1) if level < dearest]
        self._corrections += 1
        wanted = self.asked == "auto" and self._corrections <= _MOST_CORRECTIONS
        if wanted and cheaper and len(axes) == len(values):
            self._correction = correction(self._terms, self._cheap, cheaper, values, axes)
        return changed or bool(had or self._correction)

    def _measure(self, values: Values, axes: Sequence[Values]) -> bool:
        """Find the error, and say whether it called for a finer likelihood."""
        of, grid = self.coefficients(values), self._grid
        if grid and grid.refine(of, functools.partial(self._changes, of)):
            return True
        aim = _AIM * self.tolerance if self._refines else 1
        terms, among = self.terms(values), self._off_grid()
        first = sample = Sample.of(among, terms, self.data.dt)
        seen = changes = self._changes(of, first.chosen)
        # A closer look is worth its cost unless the next level is cheaper.
        looks = of.laws or (self._least if not self._refines else self._levels.max() - 1) >= FLOW
        if looks and first.llf_error(seen) > aim * _LLF_LIMIT and len(first.chosen) < len(among):
            sample = Sample.of(among, terms, self.data.dt, _SECOND_LOOK[self._refines])
            changes = self._changes(of, sample.chosen)
        error = sample.llf_error(changes)
        if self._refines and error > aim * _LLF_LIMIT and self._promote(of, sample, changes):
            return True

        finer = levels.finer
        if self.asked == "euler":  # its bias dwarfs that of the cheap level
            seen = self._changes(of, first.chosen, finer := _linearized)

        def along(other: Values) -> tuple[FloatArray, FloatArray]:
            return self.terms(other), self._changes(self.coefficients(other), first.chosen, finer)

        matters = sample.weights @ accuracy.finite(changes) ** 2 > (aim * _SHIFT_LIMIT / 2) ** 2
        shift = accuracy.shift(first, seen, terms, along, axes) if matters else 0.0
        if self._refines and shift > aim * _SHIFT_LIMIT and self._promote(of, sample, changes):
            return True

        self.error, self.converged = error + (grid.error if grid else 0), True
        self.caveats, self.remarks, self.blurred = [], [], False
        if grid and (far := len(among) - grid.n_short):
            self.remarks = [
                "Far out, where the grid is coarse, the flow's likelihood stands in for "
                f"{counted(far, 'transition')}."
            ]
        if self.error > _LLF_LIMIT or shift > _SHIFT_LIMIT:
            self.caveats = [self._inaccuracy(of, sample, changes, shift)]
            self.blurred = sample.blur(changes) > _BLURRED * math.sqrt(len(self))
            self.converged = not self._refines
        return False

    def _promote(self, of: Coefficients, sample: Sample, changes: FloatArray) -> bool:
        """Take the cheapest step to a finer likelihood, and say whether there was one."""
        among = self._off_grid()
        if self._levels[among].min(initial=LINEARIZED) < LINEARIZED:
            self._levels[among] = np.maximum(self._levels[among], LINEARIZED)
            return True
        dear = of.laws or self._levels.max() >= 4
        if not levels.is_exact(of) and self._try_grid(of, math.inf if dear else _SMALL_GRID):
            return True
        if len(sample.chosen) < len(among) or (of.laws and not levels.is_exact(of)):
            changes = self._changes(of, among, _next_level)
        else:
            among = sample.chosen
        sizes = np.where(
            self._levels[among] < levels.top_level(of), accuracy.finite(changes) ** 2, 0
        )
        order = np.argsort(sizes)
        forgone = min((_LEFT_COARSE * self.tolerance) ** 2, sizes.sum() / 10)
        higher = self._levels.copy()
        higher[among[order[np.cumsum(sizes[order]) > forgone]]] += 1
        affordable = levels.cost(of, higher).sum() < _MOST_WORK + _MOST_WORK_EACH * len(self)
        if sizes.sum() > _NEGLIGIBLE**2 and affordable:
            self._levels = higher
            return True
        return not levels.is_exact(of) and self._try_grid(of, math.inf)

    def _lay_grid(self, of: Coefficients, most_nodes: float) -> None:
        from levysde.inference.fitting.generator import Grid

        self._grid = Grid(of, self.data, most_nodes)

    def _try_grid(self, of: Coefficients, most_nodes: float) -> bool:
        if self._grid or most_nodes <= self._tried:
            return False
        self._tried = most_nodes
        with contextlib.suppress(ValueError):
            self._lay_grid(of, most_nodes)
        return self._grid is not None

    def _inaccuracy(self, of: Coefficients, sample: Sample, changes: Any, shift: float) -> str:
        sizes, where = accuracy.finite(changes) ** 2, ""
        if sizes.size and sizes.max() > sample.weights @ sizes / 2:
            where = f", above all in 1 step, to {self.data.row(sample.chosen[sizes.argmax()])}"
        found = f"{where}: by a finer likelihood, llf is off by about {self.error:.2g}"
        found += f", and an estimate by {shift:.2g} standard errors." if shift else "."
        if self._refines:
            return (
                f"The likelihood could not be made accurate{found} Compare models with care. "
                "Closer observations help, and so does a law that allows for the largest moves."
            )
        scalar = of.model.dim == 1 and not of.model.graph.depends_on_time(of.model.drift[0])
        remedy = 'Use method="auto"' + ' or "generator"' * scalar
        return f'The spacing is too coarse for method="{self.asked}"{found} {remedy}.'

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

    def finish(self, values: Values) -> None:
        """Drop what served only the search, and compare the compiled model with its functions."""
        self._correction = None
        of, few = self.coefficients(values), self.data.thinned(_LEADING)
        model = with_numbers(of.model, of.numbers, of.sde)
        compare(model, np.column_stack([few.t, few.start.T]), far=False)

    def plot(self, values: Values, residuals: FloatArray, ax: Axes | None, component: int) -> Axes:
        return pictures.draw(self.coefficients(values), self.data, residuals, ax, component)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_family"}

    @functools.cached_property
    def _family(self) -> Family:
        return Family(self.model, self.data, self._start, self._bounds)


def _linearized(of: Coefficients, data: Transitions, level: int) -> FloatArray:
    return _next_level(of, data, FLOW)


def _next_level(of: Coefficients, data: Transitions, level: int) -> FloatArray:
    return np.asarray(levels.distribution("logpdf", of, data, level + 1)[0])


def _is_marcus(of: Coefficients) -> bool:
    return of.sde.marcus and of.formulae.varies(of.formulae.jump.values())

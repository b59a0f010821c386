"""Measures the likelihood's error at the estimates, and refines it where that matters."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from levysde._checks import FloatArray, counted
from levysde.inference.fitting import accuracy, levels
from levysde.inference.fitting.accuracy import Subsample
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.correction import Correction, Slopes, agree, correction
from levysde.inference.fitting.levels import FLOW, LINEARIZED
from levysde.inference.fitting.likelihood import TransitionLikelihood
from levysde.inference.fitting.transitions import Transitions
from levysde.inference.likelihood import Expansion, Neighbours, Values
from levysde.model.audit import compare
from levysde.model.template import with_numbers

_LLF_LIMIT, _SHIFT_LIMIT = 1.0, 0.2  # beyond which an error matters
_AIM = 0.6  # of those, in a refinement
_NEGLIGIBLE = 0.03  # the norm of changes that can't move an estimate
_LEFT_COARSE = 0.12  # the norm of the changes that a refinement forgoes
_SECOND_LOOK = {True: 30_000, False: 3_000}  # transitions, if the method refines and if not
_SMALL_GRID = 260  # nodes, up to which the generator is cheaper than bridges
_MOST_WORK, _MOST_WORK_EACH = 1e6, 40  # in steps of the flow, for one evaluation
_MOST_CORRECTIONS = 4
_BLURRED = 0.3  # of Kolmogorov's statistic, whose critical value is 1.6
_AUDITED = 3000  # transitions
_DEAR_LEVEL = 4  # from which bridges cost more than any grid


class MeasuredLikelihood(TransitionLikelihood):
    """Only "auto" and "generator" refine. The other methods report what they find."""

    _correction: Correction | None = None
    _corrections = 0
    _measured: Values | None = None

    def terms(self, values: Values) -> FloatArray:
        if self._correction:
            terms = self._cheap(self._correction.level, values) + self._correction.at(values)
            if math.isfinite(terms.sum()):
                return terms
        return super().terms(values)

    def expansion(self, values: Values, axes: Neighbours) -> Expansion | None:
        if not (added := self._correction):
            return super().expansion(values, axes)
        found = self._expansion(added.level, values, axes, 2)
        return found and found._replace(
            terms=found.terms + added.at(values), scores=found.scores + added.slopes
        )

    def _slopes(self, level: int | None, values: Values, axes: Sequence[Values]) -> Slopes:
        """Return the terms and the scores of one level, or with None of each transition's own."""
        common = self._common_level() if level is None else level
        if common is not None and (found := self._expansion(common, values, lambda: axes, 1)):
            return found.terms, found.scores
        terms = super().terms if level is None else functools.partial(self._cheap, level)
        steps = np.diag([list(axis.values()) for axis in axes]) - list(values.values())
        here = terms(values)
        return here, (np.array(list(map(terms, axes))) - here) / steps[:, None]

    def _cheap(self, level: int, values: Values) -> FloatArray:
        return np.asarray(self._at_level("logpdf", self.coefficients(values), self.data, level)[0])

    def _changes(self, of: Coefficients, among: Any, finer: Any = levels.finer) -> FloatArray:
        """Return what a finer likelihood adds to these terms."""
        changes = np.empty(len(among))
        for level, places in self._groups(among):
            part = self.data.subset(among[places])
            changes[places] = finer(of, part, level) - self._at_level("logpdf", of, part, level)[0]
            changes[places] *= levels.slowness(of, level)
        return changes

    def refine(self, values: Values, axes: Sequence[Values] = ()) -> bool:
        if axes and values == self._measured:
            return False
        if (had := self._correction) and agree(self.terms(values), super().terms(values)):
            return False
        self._correction, self._measured, changed = None, values, False
        while self._measure(values, axes):
            changed = True
        dearest = math.inf if self._grid else self._levels.max()
        cheaper = [level for level in range(self._least, LINEARIZED + 1) if level < dearest]
        self._corrections += 1
        wanted = self.asked == "auto" and self._corrections <= _MOST_CORRECTIONS
        if wanted and cheaper and len(axes) == len(values):
            self._correction = correction(self._slopes, cheaper, values, axes)
        return changed or bool(had or self._correction)

    def _measure(self, values: Values, axes: Sequence[Values]) -> bool:
        """Find the error, and say whether it called for a finer likelihood."""
        of, grid = self.coefficients(values), self._grid
        if grid and grid.refine(of, functools.partial(self._changes, of)):
            return True
        aim = _AIM * self.tolerance if self._refines else 1
        terms, among = self.terms(values), self._off_grid()
        first = sample = Subsample.of(among, terms, self.data.dt)
        seen = changes = self._changes(of, first.chosen)
        # A closer look is worth its cost unless the next level is cheaper.
        looks = of.laws or (self._least if not self._refines else self._levels.max() - 1) >= FLOW
        if looks and first.llf_error(seen) > aim * _LLF_LIMIT and len(first.chosen) < len(among):
            sample = Subsample.of(among, terms, self.data.dt, _SECOND_LOOK[self._refines])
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

    def _promote(self, of: Coefficients, sample: Subsample, changes: FloatArray) -> bool:
        """Take the cheapest step to a finer likelihood, and say whether there was one."""
        among = self._off_grid()
        if self._levels[among].min(initial=LINEARIZED) < LINEARIZED:
            self._levels[among] = np.maximum(self._levels[among], LINEARIZED)
            return True
        dear = of.laws or self._levels.max() >= _DEAR_LEVEL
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

    def _inaccuracy(self, of: Coefficients, sample: Subsample, changes: Any, shift: float) -> str:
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

    def finish(self, values: Values) -> None:
        """Drop what served only the search, and compare the compiled model with its functions."""
        self._correction = None
        of, few = self.coefficients(values), self.data.thinned(_AUDITED)
        model = with_numbers(of.model, of.numbers, of.sde)
        compare(model, np.column_stack([few.t, few.start.T]), far=False)


def _linearized(of: Coefficients, data: Transitions, level: int) -> FloatArray:
    return _next_level(of, data, FLOW)


def _next_level(of: Coefficients, data: Transitions, level: int) -> FloatArray:
    return np.asarray(levels.distribution("logpdf", of, data, level + 1)[0])

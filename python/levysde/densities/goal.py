"""Judges a grid by the very values that were asked for, relative to their own size."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from levysde._checks import FloatArray
from levysde.densities.backward import BackwardSolution
from levysde.densities.indicators import Indicators
from levysde.densities.line import TINY, interpolate

_SOURCE_CELLS = 3  # over which a start is spread, or its Green's function would have a kink
_REACH = 8  # standard deviations of that spread


class Goal(NamedTuple):
    """The values of a field of the solution at the starts (n, d)."""

    field: Callable[[BackwardSolution], FloatArray]
    starts: FloatArray


class GoalSolution:
    """The goal on one grid. `values` are NaN for starts that the grid does not cover.

    A node matters as often as paths visit it, each weighed by its share in the value. That is
    the field times the Green's function from the starts, over the value.
    """

    def __init__(self, solution: BackwardSolution, goal: Goal) -> None:
        self.solution, self.lines, self._starts = solution, solution.lines, goal.starts
        self._field = goal.field(solution)
        covered = np.ones(len(goal.starts), bool)
        for line, x, stops in zip(self.lines, goal.starts.T, solution.stops, strict=True):
            low, high = stops * line.layer(len(self.lines)) - 1
            covered &= (low < line.index(x)) & (line.index(x) < line.size - 1 - high)
        self.values = np.where(covered, interpolate(self.lines, self._field, goal.starts), np.nan)
        self.doubt = solution.doubt

    def changes(self, coarser: "GoalSolution") -> FloatArray:
        change = np.abs(self.values - coarser.values) / np.maximum(self.values, TINY)
        return np.where(np.isnan(change), math.inf, change)

    def distance(self, coarser: "GoalSolution") -> float:
        return float(self.changes(coarser).max())

    def indicators(self, axis: int, tol: float) -> Indicators:
        source, solution = np.zeros(self._field.shape), self.solution
        sizes = np.nan_to_num(1 / np.maximum(np.abs(self.values), TINY))
        np.add.at(source, solution.nearest_nodes(self._starts), sizes)
        modes = [line.filter_mode for line in self.lines]
        green = solution.green(gaussian_filter(source, _SOURCE_CELLS, mode=modes, truncate=_REACH))
        visits = np.abs(green * self._field) * solution.rates
        fields = [solution.climb(green, visits), (self._field, TINY, np.minimum(visits, 1))]
        excess, jagged = solution.excess(fields, solution.interior, axis, tol)
        ends = [solution.far_end(green, self._field, axis, side, tol) for side in (0, 1)]
        return Indicators(excess, jagged, ends)

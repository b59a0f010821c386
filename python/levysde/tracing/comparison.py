"""Compares a compiled function with the user's own, where a run has been."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.errors import MismatchError
from levysde.tracing.calling import UserFunction
from levysde.tracing.coverage import points_on_each_branch
from levysde.tracing.origins import lock_for
from levysde.tracing.points import Points
from levysde.tracing.probing import Sample, graph_mismatch, sample
from levysde.tracing.purity import change_since, refusal
from levysde.tracing.tracer import Attempt

_MOST_COMPARISONS = 48
_RANGED = 4  # arguments whose extremes are always compared
_TIMES = np.arange(1, 385) * 0.6180339887498949 % 1  # every first part of these is spread evenly
_LEAST_POINTS, _MOST_POINTS, _WORK_PER_POINT = 8, 200, 500_000
_LEAST_EFFORT, _MOST_EFFORT, _TIMES_PER_EFFORT = 2, 32, 12


class Translation(NamedTuple):
    """A function and its nodes, in which the state stands for all the arguments.

    Attributes
    ----------
    comparisons : list of (int, int)
        The two sides of whatever selects a branch, or a range of a table.
    arguments : sequence of int or None
        The nodes that the run puts in, unless they are the state.
    """

    user: UserFunction
    nodes: list[int]
    probed: Sample
    domain: tuple[FloatArray, FloatArray] | None
    comparisons: list[tuple[int, int]]
    arguments: Sequence[int] | None = None

    @staticmethod
    def of(user: UserFunction, attempt: Attempt, probed: Sample, domain: Any) -> "Translation":
        """Keep some comparisons, but none from a formula over pairs: no state gives it a value.

        The extreme states take both sides of a maximum or a minimum, so that needs no search.
        """
        graph = attempt.trace.graph
        every = [
            pair
            for pair, name in attempt.trace.comparisons.items()
            if not (name in ("minimum", "maximum") and any(map(graph.depends_on_input, pair)))
        ]
        some = every[:: 1 + len(every) // _MOST_COMPARISONS]
        kept = [pair for pair in some if not any(graph.reads(n, _core.Input.work) for n in pair)]
        return Translation(user, attempt.nodes, probed, domain, kept)

    def compare(self, graph: _core.Graph, visited: FloatArray, work: int, reach: float) -> None:
        """Raise `MismatchError` unless the two agree at some of the points, and on each branch.

        `visited` has a column for each point: the time, and then the arguments. Branches are sought
        at any time of the span, and beyond the visited range by `reach` times its width.
        The effort grows with the run's `work`, in path-steps.
        """
        with np.errstate(all="ignore"), lock_for(self.user.function):
            visited = self._inside(visited)
            count = min(_LEAST_POINTS + work // _WORK_PER_POINT, _MOST_POINTS)
            ranged, n = visited[: 1 + _RANGED], visited.shape[1]
            chosen = {*range(0, n, 1 + n // count), *ranged.argmin(1), *ranged.argmax(1)}
            points = visited[:, [*chosen]]
            if self.comparisons:
                points = np.hstack([points, self._on_branches(graph, visited, work, reach)])
            at = Points(points[0].tolist(), points[1:].T)
            truth = sample(self.user, at, self.probed.shape)
            if error := graph_mismatch(graph, self.nodes, self.user, truth, self.probed):
                if change := change_since(self.user, self.probed, floor=self.probed):
                    raise MismatchError(refusal(self.user, change), error.name, "compiled", True)
                raise error

    def _inside(self, points: FloatArray) -> FloatArray:
        if self.domain is None:
            return points
        return np.vstack([points[0], np.clip(points[1:].T, *self.domain).T])

    def _on_branches(
        self, graph: _core.Graph, visited: FloatArray, work: int, reach: float
    ) -> FloatArray:
        sides = [node for pair in self.comparisons for node in pair]

        def margins(points: FloatArray) -> FloatArray:
            values = graph.evaluate(sides, points[0], points[1:])
            differences: FloatArray = values[1::2] - values[::2]
            return differences

        effort = min(_LEAST_EFFORT + int(work ** (1 / 3) / 2), _MOST_EFFORT)
        low, high = visited.min(axis=1), visited.max(axis=1)
        beyond = reach * np.where(high > low, high - low, abs(high) + 1)
        box = self._inside(np.array([low - beyond, high + beyond]).T).T
        box[:, 0] = start, end = min(self.probed.points.times), max(self.probed.points.times)
        if any(map(graph.depends_on_time, sides)):  # a condition such as int(t) == 5 has no slope
            fractions = _TIMES[: _TIMES_PER_EFFORT * effort]
            others = visited.take(np.arange(len(fractions)), axis=1, mode="wrap")
            others[0] = start + (end - start) * fractions
            visited = np.hstack([visited, others])
        return points_on_each_branch(margins, visited, box, effort)

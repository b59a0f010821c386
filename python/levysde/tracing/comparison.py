"""Compares a compiled function with the user's own, where a run has been."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.errors import MismatchError
from levysde.tracing.calling import UserFunction
from levysde.tracing.origins import lock_for
from levysde.tracing.points import Points
from levysde.tracing.probing import Sample, graph_mismatch, sample
from levysde.tracing.purity import change_since, refusal
from levysde.tracing.tracer import Attempt

_MOST_COMPARISONS = 48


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
        times, dim = self.probed.points.times, len(visited) - 1
        below, above = self.domain or ([-math.inf] * dim, [math.inf] * dim)
        low, high = [min(times), *below], [max(times), *above]
        sides = [node for pair in self.comparisons for node in pair]
        points = graph.points_to_compare(sides, visited, low, high, work, reach)
        if not points.size:
            return
        with np.errstate(all="ignore"), lock_for(self.user.function):
            at = Points(points[0].tolist(), points[1:].T)
            truth = sample(self.user, at, self.probed.shape)
            if error := graph_mismatch(graph, self.nodes, self.user, truth, self.probed):
                if change := change_since(self.user, self.probed, floor=self.probed):
                    raise MismatchError(refusal(self.user, change), error.name, "compiled", True)
                raise error

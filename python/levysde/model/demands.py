"""What a model asks of the adaptive scheme's substeps, beyond the accuracy of the state.

A strain must be at most 1 for a substep to be taken, and grows like the square of its length. It
reads the state before the substep and never the increment, so the choice does not look ahead.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._core import Input
from levysde.model.clock import Clock
from levysde.model.motion import choose, replaced

if TYPE_CHECKING:
    from levysde.model.compiled import Model

_WITHIN = 0.3819660112501051  # of a substep: in step with no period
_BEND = 4.0  # rtols by which a function may depart from a straight line
_ROUGH = 0.1  # of a forcing's range over a grid step, as a second difference of the looks at it
_LOOKS = (32, 256)  # in a grid step, at least and at most
_MOST_FORCINGS = 8
_TINY = 1e-290


def demands(model: Model, rtol: float) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the nodes of the strains, and of the conditions that end a grid step early."""
    trial = _Trial(model)
    step = vars(model).get("step")  # only if something has asked for it
    followed, located, due, halts = (
        (step.followed, step.located, step.due, step.halts) if step else ([], [], [], [])
    )
    coefficients = [*model.drift, *(node for _, _, node in model.diffusion)]
    forcings = _forcings(model, [*coefficients, *model.nodes([*followed, *located])])
    strains = [
        *trial.across_the_box(),
        *map(trial.following, followed),
        *map(trial.locating, located),
        *map(trial.awaiting, due),
        *(trial.scanning(forcing, rtol) for forcing in forcings[:_MOST_FORCINGS]),
    ]
    return tuple(model.nodes(strains)), tuple(model.nodes(halts))


class _Trial:
    """A substep that is being considered: where the drift leads, and how far the noise reaches."""

    def __init__(self, model: Model) -> None:
        self._model, self._clock = model, Clock.of(model)
        self._state = model.inputs(Input.state, model.dim)
        self._rtol, *seen = model.inputs(Input.clock, 1 + 2 * model.dim, len(Clock._fields))
        self._ahead, self._reach = seen[: model.dim], seen[model.dim :]
        share = self._clock.dt / self._clock.spacing
        # These stay below 1 in substeps that last sqrt(rtol) of the grid's step, or rtol of it.
        self._short = share * share / self._rtol
        self._brief = self._short / self._rtol

    def _at(self, value: Any, part: float, side: float = 0.0) -> Any:
        model, ends = self._model, zip(self._state, self._ahead, self._reach, strict=True)
        point = [x + part * (ahead - x) + side * reach for x, ahead, reach in ends]
        time = (model.time(), model.time() + part * self._clock.dt)
        state = zip(self._state, model.walls.nearest(point, "fail"), strict=True)
        return replaced(model, [value], [time, *state])[0]

    def across_the_box(self) -> Iterator[Any]:
        """A bridge knows one wall at a time, so the noise must not reach from one to the other."""
        low, high = self._model.walls.box("reflect", "absorb", "truncate")
        for i in np.flatnonzero(np.isfinite(high - low)).tolist():
            yield (self._reach[i] / float(high[i] - low[i])) ** 2

    def following(self, h: Any) -> Any:
        """A function of (t, x) must be nearly straight, and the noise must change it little."""
        within, end, up, down = (self._at(h, *at) for at in ([_WITHIN], [1], [1, 1], [1, -1]))
        size = _largest(map(abs, [h, within, end, up, down])) + _TINY
        bend = abs(within - h - _WITHIN * (end - h)) / (size * (_BEND * self._rtol))
        shaken = (abs(up - end) + abs(down - end)) / size  # across twice the reach
        strain = shaken**4 / ((2 * np.log(self._rtol)) ** 2 * self._rtol)
        strain = np.maximum(np.minimum(bend, self._brief), np.minimum(strain, self._short))
        return choose(strain >= 0, strain, self._short)  # h may be NaN at a probe

    def locating(self, holds: Any) -> Any:
        """A condition may only change in a short substep, or the time of that would be lost."""
        end, up, down = (self._at(holds, 1, side) != holds for side in (0, 1, -1))
        changes = _largest([end, up, down, self._at(holds, _WITHIN) != holds])
        # A bridge knows one side at a time, so a narrow region asks for more.
        strain = self._brief * choose(up * down * (1 - end), self._rtol**-2, changes)
        # A modest strain halves the substep, which nears the change faster than a deep cut would.
        return np.minimum(strain, 4.0)

    def awaiting(self, fires: Any) -> Any:
        """An event acts at the end of a substep, so that one must be short."""
        return np.minimum(fires * self._brief, 4.0)

    def scanning(self, forcing: Any, rtol: float) -> Any:
        """A pulse may lie between all of a substep's stages, so the grid step is scanned for one.

        This depends on the grid point alone, and so is done once for all paths.
        """
        model, clock = self._model, self._clock
        count = min(max(2 ** math.ceil(-math.log2(rtol) / 2), _LOOKS[0]), _LOOKS[1])
        times = (clock.grid_point + (k + _WITHIN) / count * clock.spacing for k in range(count))
        looks = [replaced(model, [forcing], [(model.time(), time)])[0] for time in times]
        top, bottom = _largest(looks), functools.reduce(np.minimum, looks)
        triples = zip(looks, looks[1:], looks[2:], strict=False)
        kink = _largest(abs(a - 2 * b + c) for a, b, c in triples)
        is_rough = kink > _ROUGH * (top - bottom) + self._rtol * np.maximum(top, -bottom)
        return choose(is_rough, (count * clock.dt / clock.spacing) ** 2 * 0.99, 0.0)


def _largest(values: Iterable[Any]) -> Any:
    return functools.reduce(np.maximum, values)


def _forcings(model: Model, roots: list[int]) -> list[Any]:
    """Return the largest parts of the nodes that depend on the time alone."""
    graph, found, seen = model.graph, [], {model.graph.time()}
    while roots:
        if (node := roots.pop()) in seen or not graph.depends_on_time(node):
            continue
        seen.add(node)
        if graph.depends_on_input(node):
            roots += graph.describe(node)[1]
        else:
            found.append(model.expr(node))
    return found

"""Decides when compiled functions are compared with the user's own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from levysde._checks import FloatArray
from levysde._core import Input

if TYPE_CHECKING:
    from levysde.model.compiled import Model
    from levysde.tracing.comparison import Translation

_GROWTH = 8  # of the path-steps, from one comparison to the next
_USUAL_WORK = 10_000
_STATES_AT_A_TIME = 64
_MOST_WAITING = 1 << 18  # values
# How far beyond the states that were seen a path may have been, in widths of their range.
_REACH, _REACH_OF_JUMPS = 0.5, 100.0


class Audit:
    """Gathers the places that a model's runs visit. Any method may raise `MismatchError`."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._waiting: list[FloatArray] = []
        self._work = self._compared = self._size = 0

    def add(self, places: FloatArray, work: int) -> None:
        """Take rows of the time, the state and the carried rows. Compare if that is due."""
        self._waiting.append(places)
        self._work += work
        self._size += places.size
        if self._work >= _GROWTH * self._compared or self._size > _MOST_WAITING:
            self.finish()

    def add_states(self, t: float, x: FloatArray) -> None:
        """Take states (..., d) at one time, such as a grid's cells."""
        states = x.reshape(-1, self.model.dim)
        some = states[:: 1 + len(states) // _STATES_AT_A_TIME]
        self.add(np.column_stack([np.full(len(some), t), some]), len(states) + _USUAL_WORK)

    def finish(self) -> None:
        """Compare at the places that still wait."""
        waiting, work = self._waiting, self._work - self._compared
        self._waiting, self._compared, self._size = [], self._work, 0
        if waiting and self.model.translations:
            places, width = waiting[0], min([each.shape[1] for each in waiting])
            if len(waiting) > 1:
                places = np.concatenate([each[:, :width] for each in waiting])
            compare(self.model, places, work, far=bool(self.model.jump or self.model.sde.events))


def compare(model: Model, places: FloatArray, work: int = _USUAL_WORK, *, far: bool) -> None:
    """Raise `MismatchError` if a compiled function is wrong at these rows of (t, state, carried).

    `far` says that paths may have been far from all of them. The effort grows with `work`, the
    path-steps that they stand for.
    """
    for translation in model.translations if len(places) else ():
        points = _arguments(model, translation, places.T)
        translation.compare(model.graph, points, work, _REACH_OF_JUMPS if far else _REACH)


def _arguments(model: Model, translation: Translation, rows: FloatArray) -> FloatArray:
    """Return the time and the arguments. One that is not a row, as a mark, keeps its probes."""
    if translation.arguments is None:
        return rows[: 1 + model.dim]
    carried = model.inputs(Input.carried, len(rows) - 1 - model.dim)
    row_of = {node: 1 + i for i, node in enumerate(model.nodes([*model.reported, *carried]))}
    known = np.array([row_of.get(node, -1) for node in translation.arguments])
    probes = translation.probed.points.as_lanes[1]
    probes = probes[:, np.arange(rows.shape[1]) % probes.shape[1]]
    usable = (known > 0)[:, None] & np.isfinite(rows[known])
    return np.vstack([rows[0], np.where(usable, rows[known], probes)])

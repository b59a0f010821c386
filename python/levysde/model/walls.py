"""Where a step ends, if the walls of the domain reflect or absorb."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.errors import warn
from levysde.model.bridge import Bridge, Crossing
from levysde.model.motion import choose, either, nearest

if TYPE_CHECKING:
    from levysde.model.compiled import Model


def walls(model: Model) -> Iterator[tuple[int, float, float]]:
    """Yield each wall's component, its place, and the sign of the way out."""
    for i in range(model.dim):
        for place, outward in (float(model.low[i]), -1.0), (float(model.high[i]), 1.0):
            if math.isfinite(place):
                yield i, place, outward


def on_a_wall(model: Model, state: Iterable[Any]) -> Any:
    """Return 1 if the state is on a wall or beyond one."""
    x = list(state)
    return either(x[i] >= at if outward > 0 else x[i] <= at for i, at, outward in walls(model))


def outside(model: Model, state: Iterable[Any]) -> Any:
    """Return 1 if the state is beyond a wall."""
    x = list(state)
    return either(x[i] > at if outward > 0 else x[i] < at for i, at, outward in walls(model))


def warn_if_all_absorbed(model: Model, x0: FloatArray) -> None:
    """In a system it is easy to miss that one component, such as a count of 0, stops them all."""
    on_wall = ((x0 <= model.low) | (x0 >= model.high)).all(axis=0)
    if model.dim > 1 and on_wall.any():
        i = int(on_wall.argmax())
        warn(
            f"x0[{i}] = {x0[0, i]:g} is on an absorbing wall, which stops the whole state, so no "
            "path moves. Give that component no wall, or use boundary='truncate'.",
            UserWarning,
        )


def landing(bridge: Bridge) -> list[Any]:
    """Return the state after the step, its jump and the walls."""
    boundary = bridge.model.sde.boundary
    if boundary == "reflect":
        return _reflected(bridge)
    return _absorbed(bridge) if boundary == "absorb" else bridge.motion.moved


def _reflected(bridge: Bridge) -> list[Any]:
    """Skorokhod's map pushes a path back by as much as it would have gone beyond the wall."""
    motion = bridge.motion
    state = list(motion.moved)
    for i, place, outward in walls(bridge.model):
        distance = outward * (place - motion.start[i])
        if (face := bridge.face({i: outward}, distance)).loading:
            beyond = face.rise(outward * (motion.end[i] - motion.start[i])) - distance
            state[i] = state[i] - outward * np.maximum(beyond, 0.0)
    return nearest(bridge.model, state)


def _absorbed(bridge: Bridge) -> list[Any]:
    motion, crossings = bridge.motion, []
    for i, place, outward in walls(bridge.model):
        before, after = (outward * (place - x[i]) for x in (motion.start, motion.end))
        face = bridge.face({i: outward}, before)
        crossings.append(Crossing(face, before, after, 4 * before * after <= face.spread))
    state, met = bridge.meeting(crossings)
    for (i, place, _), chosen in zip(walls(bridge.model), met, strict=True):
        state[i] = choose(chosen, place, state[i])  # not a rounding error away
    crossed = either(crossing.crossed for crossing in crossings)
    ends = [choose(crossed, *each) for each in zip(state, motion.moved, strict=True)]
    return nearest(bridge.model, ends)

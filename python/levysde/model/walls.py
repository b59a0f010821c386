"""Where a step ends, if the walls of the domain reflect, absorb or wrap."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.errors import warn
from levysde.model.bridge import Bridge, Crossing
from levysde.model.motion import choose, either

if TYPE_CHECKING:
    from levysde.model.boundary import Walls


def is_absorbed(walls: Walls, state: Iterable[Any]) -> Any:
    """Return 1 if the state is on an absorbing wall or beyond one."""
    x = list(state)
    return either(x[i] >= at if out > 0 else x[i] <= at for i, at, out in walls.each("absorb"))


def has_left(walls: Walls, state: Iterable[Any]) -> Any:
    """Return 1 if the state is beyond a wall at which it fails."""
    x = list(state)
    return either(x[i] > at if out > 0 else x[i] < at for i, at, out in walls.each("fail"))


def confined(walls: Walls, state: Iterable[Any]) -> list[Any]:
    """Return where the walls put a state that has jumped."""
    return walls.wrapped(walls.nearest(state, "reflect", "absorb"))


def warn_if_all_absorbed(walls: Walls, x0: FloatArray) -> None:
    """In a system it is easy to miss that one component, such as a count of 0, stops them all."""
    low, high = walls.box("absorb")
    on_wall = ((x0 <= low) | (x0 >= high)).all(axis=0)
    if on_wall.size > 1 and on_wall.any():
        i = int(on_wall.argmax())
        warn(
            f"x0[{i}] = {x0[0, i]:g} is on an absorbing wall, which stops the whole state, so no "
            "path moves. Give that component no wall, or use boundary='truncate'.",
            UserWarning,
        )


def landing(bridge: Bridge) -> list[Any]:
    """Return the state after the step, its jump and the walls, but not yet wrapped."""
    walls, state = bridge.model.walls, _reflected(bridge)
    if walls.has("absorb"):
        state = _absorbed(bridge, state)
    return walls.nearest(state, "reflect", "absorb")


def _reflected(bridge: Bridge) -> list[Any]:
    """Skorokhod's map pushes a path back by as much as it would have gone beyond the wall."""
    motion = bridge.motion
    state = list(motion.moved)
    for wall in bridge.model.walls.each("reflect"):
        i, outward, distance = wall.component, wall.outward, wall.depth(motion.start)
        if (face := bridge.face({i: outward}, distance)).loading:
            beyond = face.rise(outward * (motion.end[i] - motion.start[i])) - distance
            state[i] = state[i] - outward * np.maximum(beyond, 0.0)
    return state


def _absorbed(bridge: Bridge, otherwise: list[Any]) -> list[Any]:
    motion, crossings, walls = bridge.motion, [], bridge.model.walls.each("absorb")
    for wall in walls:
        before, after = wall.depth(motion.start), wall.depth(motion.end)
        face = bridge.face({wall.component: wall.outward}, before)
        crossings.append(Crossing(face, before, after, 4 * before * after <= face.spread))
    state, met = bridge.meeting(crossings)
    for (i, place, _), chosen in zip(walls, met, strict=True):
        state[i] = choose(chosen, place, state[i])  # not a rounding error away
    crossed = either(crossing.crossed for crossing in crossings)
    return [choose(crossed, *each) for each in zip(state, otherwise, strict=True)]

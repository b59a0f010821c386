"""When a path has left a region, and where, as expressions for a `Stop` observer."""

import functools
from typing import Any, NamedTuple, cast

import numpy as np

from levysde._checks import FloatArray, show
from levysde._core import Input
from levysde.model.boundary import Wall, Walls
from levysde.model.coefficients import acting_laws
from levysde.model.compiled import Model
from levysde.model.conditions import trace_condition
from levysde.model.equation import bounds
from levysde.model.motion import Motion, choose, dot, either, replaced

_ANSWERS = "True inside and False outside"
_NEGLIGIBLE = -50.0  # 1 - exp(-50) is 1, and the exponential stays clear of subnormal numbers


class Exit(NamedTuple):
    """Whether a path has left by now, and the state with which it did."""

    happened: Any
    state: list[Any]


class Region:
    """A pair (low, high), or a function that is true inside. Under another `name`, true outside."""

    def __init__(self, model: Model, region: Any, bridge: bool, name: str = "region") -> None:
        self._name = name
        self.outside: Any
        self.time: Any = model.time()  # of leaving, once an exit has been asked for
        self._model, self._faces, self._box = model, list[Wall](), None
        if name != "region":
            self.outside = trace_condition(model, name, region) == 1
        elif model.is_large:
            if not callable(region):
                region = functools.partial(_is_in, *bounds("region", region, model.sde.dim))
            self.outside, self.time = cast(Any, model).add_exit(region, _ANSWERS, bridge)
        elif callable(region):
            self.outside = trace_condition(model, "region", region, _ANSWERS) != 1
        elif model.is_complex:
            raise TypeError(
                f"region must be a function for a complex state, such as lambda t, z: abs(z) < 1, "
                f"got {show(region)}."
            )
        else:
            self._box = box = np.empty((2, model.dim))
            box[0], box[1] = bounds("region", region, model.sde.dim)
            self._faces = Walls(tuple(box), "absorb", model.dim).each("absorb")
            self.outside = either(self._depth(face) <= 0 for face in self._faces)
        # Where only the ends of a circle bound it, a path leaves by going round, as on the grid.
        cut = {i for i, place, _ in self._faces if model.low[i] < place < model.high[i]}
        self._turning = {i for i, _, _ in self._faces if i in model.walls.periods} - cut
        self._has_brownian_law = any(law._gaussian_variance for law in acting_laws(model).values())
        self.is_diffusive = bool(model.diffusion) or self._has_brownian_law
        self.is_bridged = bridge and self.is_diffusive
        if model.is_large:  # where the Brownian part of a law has no bridge
            self.is_bridged = bool(cast(Any, model).exit.levels) and not self._has_brownian_law
        self._followed: Exit | None = None

    def _depth(self, face: Wall) -> Any:
        model, (i, place, _) = self._model, face
        if i not in model.walls.periods or model.low[i] < place < model.high[i]:
            return face.depth(model.reported)
        if place not in (model.low[i], model.high[i]):
            raise ValueError(
                f"region must lie in the periodic domain ({model.low[i]:g}, {model.high[i]:g}), "
                f"got the bound {place:g}. Shift the domain, or give the region as a function."
            )
        return face.depth(model.inputs(Input.state, model.dim))  # wrapping would hide this face

    def exit(self, dt: float) -> Exit:
        """Return the exit for a run at one step."""
        model = self._model
        is_plain = not (self._has_brownian_law or model.sde.events or model.walls.act)
        if self._box is not None and self.is_bridged and is_plain and not model.takes_substeps:
            return self._through_faces(self._box, dt)
        return self.exit_on_any_level()

    def exit_on_any_level(self) -> Exit:
        """Return the exit for a run at any steps. It is seen before an event can undo it."""
        model = self._model
        outside = model.expr(model.node(self.outside))
        is_followed = self.is_bridged or self._turning or model.sde.events or model.takes_substeps
        if model.is_large or not is_followed:
            return Exit(outside, list(model.reported))
        self._followed = self._followed or self._follow(outside)
        return self._followed

    def _follow(self, outside: Any) -> Exit:
        """Have each step note whether the path left within it, and where."""
        model = self._model
        step, left = model.step, model.carry(f"left {self._name}")
        places = [model.carry(f"left {self._name} at {i}") for i in range(model.dim)]
        crossed, found = 0.0, step.landed
        if self.is_bridged:
            crossed, met = step.passage(outside).happened, step.passage(outside).meeting()
            found = [choose(crossed, *both) for both in zip(met, found, strict=True)]
        ends = [step.unwrapped[i] if i in self._turning else x for i, x in enumerate(step.landed)]
        landed_outside = model.at_state([outside], ends)[0]
        noted = [(left, either([crossed, landed_outside])), *zip(places, found, strict=True)]
        if model.takes_substeps:
            noted.append((time := model.carry("left the region when"), model.time()))
            self.time = choose(left, time, model.time())
        earlier = left * step.motion.clock.resumed  # in another substep of this grid step
        step.observe([(row, choose(earlier, row, value)) for row, value in noted])
        step.located.append(outside)
        if not model.is_mean_field:  # whose paths go on, since the others feel them
            step.halts.append(earlier)
        now = model.inputs(Input.state, model.dim)
        state = [choose(left, *both) for both in zip(places, now, strict=True)]
        return Exit(either([left, outside]), list(model.at_state(model.reported, state)))

    def _through_faces(self, box: FloatArray, dt: float) -> Exit:
        """Draw which face of a box the last step crossed, if any, from one uniform.

        A Brownian bridge of variance v, between points at depths a and b, crosses with probability
        exp(-2 a b / v). The model's own bridge has the same law, but seeds keep these exits.
        """
        model = self._model
        motion = Motion(model, [0.0] * model.dim)
        held = [(motion.start_time, model.time())]
        uniform = (model.time() > model.t_span[0]) * model.input(Input.uniform, 0)
        met = [
            np.minimum(np.maximum(x, low), high)
            for x, low, high in zip(motion.end, *box, strict=True)
        ]
        survival: Any = 1.0
        crossed: Any = 0.0
        for face in self._faces:
            if noise := motion.noise[i := face.component]:
                depths = face.depth(motion.start) * face.depth(motion.end)
                exponent = depths * (-2 / dt / dot(noise, noise))
                chance = np.exp(np.minimum(np.maximum(exponent, _NEGLIGIBLE), 0.0))
                # 0 / 0, where a path without noise ends on the face, must not hide the others.
                survival = survival * (1 - np.where(chance == chance, chance, 0.0))
                met[i] = choose((survival < uniform) > crossed, face.place, met[i])
                crossed = survival < uniform
        state = [choose(crossed, *both) for both in zip(met, motion.state, strict=True)]
        happened, *state = replaced(model, [either([self.outside, crossed]), *state], held)
        return Exit(happened, state)


def _is_in(low: Any, high: Any, t: float, x: FloatArray) -> Any:
    return np.all((low < x) & (x < high))

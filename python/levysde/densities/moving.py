"""The equation in the frame that holds the bounds of a moving region still."""

import copy
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.bounds import Bounds
from levysde.densities.cells import Function
from levysde.densities.dynamics import Dynamics, RateEvent, Times
from levysde.densities.generator import Generator, JumpRates
from levysde.densities.line import BoolArray, Line, lagrange
from levysde.densities.maps import MappedJumps
from levysde.densities.scan import Scan
from levysde.model.coefficients import depends_on_state

_SCALES = np.arange(-3, 5)  # between which the jumps are interpolated, in steps of log(scale)


class MovingFrame(Dynamics):
    """The equation of y, where x = shift(t) + scale(t) y, and y is x at the start.

    Each end of y is one of the bounds, or a wall that stays, or far away.
    """

    def __init__(self, fixed: Dynamics, bounds: Bounds, scan: Scan, exits: BoolArray) -> None:
        vars(self).update(vars(fixed))
        self._bounds, self._moving = bounds, exits & ~np.array(scan.undefined)
        self._limits, self._stretches = np.array(scan.limits), all(scan.walls)
        varied = depends_on_state(self.model, [channel.node for channel in self.channels])
        self.same_jumps = not (self.events or varied or fixed.changes_in_time(jumps_only=True))
        self.held: tuple[float, float] | None = None  # a frame in place of the bounds' own

    def frame(self, t: Times, derivative: int = 0) -> tuple[Any, Any]:
        """Return the shift and the scale, or their derivatives."""
        if self.held:
            return self.held
        still = self._limits * (not derivative) if self._stretches else 0
        ends = np.where(self._moving, self._bounds.places(t, derivative), still)
        k, width = self._moving.argmax(), ends[..., 1] - ends[..., 0]
        scale = width / np.ptp(self._limits) if self._stretches else 0 * width + (1 - derivative)
        return ends[..., k] - scale * self._limits[k], scale

    def changes_in_time(self, *, jumps_only: bool = False, ever: bool = False) -> bool:
        if not jumps_only:
            return True
        return bool(self.channels or self.events) and (self._stretches or not self.same_jumps)

    def sudden_times(self, states: FloatArray) -> FloatArray:
        return np.append(super().sudden_times(states), self._bounds.kinks)

    def local(self, t: Times, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        shift, scale, speed, growth = np.array([*self.frame(t), *self.frame(t, 1)])[..., None]
        drift, covariance = super().local(t, shift + scale * x)
        return (drift - speed - growth * x) / scale, covariance / scale[..., None] ** 2

    def require_finite(self, values: FloatArray, t: float, x: FloatArray) -> None:
        if not self.held:
            shift, scale = self.frame(t)
            super().require_finite(values, t, shift + scale * x)

    def along(self, node: int, t: float, axis: int, other: float) -> Function:
        (shift, scale), c = self.frame(t), super().along(node, t, axis, other)
        return lambda y: c(shift + scale * y) / scale

    def event_jumps(self, event: RateEvent, line: Line, t: float) -> MappedJumps:
        (shift, scale), fixed = self.frame(t), super().event_jumps(event, line, t)
        return fixed._replace(
            landing=lambda y, z: (fixed.landing(shift + scale * y, z) - shift) / scale,
            rate=lambda y: fixed.rate(shift + scale * y),
        )


class MovingGenerator(Generator):
    """Where only the frame's scale changes the jumps, they are built for a few scales alone."""

    dynamics: MovingFrame

    @functools.cached_property
    def _at_level(self) -> Callable[[int], JumpRates]:
        frame, lines, ends = copy.copy(self.dynamics), self.lines, self.ends

        @functools.lru_cache(2 * len(_SCALES))
        def build(level: int) -> JumpRates:
            frame.held = 0, math.exp(level * lines[0].step)
            return Generator(frame, lines, ends)._build_jumps(frame.model.t_span[0])

        return build

    def _jumps_at(self, t: float) -> JumpRates:
        if not (self._timed_jumps and self.dynamics.same_jumps):
            return super()._jumps_at(t)
        level, within = divmod(math.log(self.dynamics.frame(t)[1]) / self.lines[0].step, 1)
        weights = within ** np.arange(len(_SCALES)) @ lagrange(_SCALES[0], _SCALES[-1])
        built = [self._at_level(int(level + k)) for k in _SCALES]
        parts = zip(*((blocks[0], *rest) for blocks, *rest in built), strict=True)
        block, velocity, loss = (np.tensordot(weights, part, 1) for part in parts)
        return {0: block}, velocity, loss

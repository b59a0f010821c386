"""What a function of the state did between two grid points, by the Brownian bridge.

A function that moves by w with variance v peaks (w + sqrt(w^2 - 2 v log U)) / 2 above its start.
Where it feels the noise of one component, one difference gives v. Otherwise v is the mean square of
its responses to fresh draws of the noise, which are made only in the steps that come near.
"""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.function import ArrayFunction
from levysde.arrays.program import Array, zeros

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.engine.large.stepper import Stepper

_FAR = 2.0**40  # deviations, beside which a threshold's own size is lost
_NEAR = 2.0**-10
# With k draws, about 1 / (4 k) of the bias of looking at grid points alone remains.
FEW_DRAWS, MANY_DRAWS = 16, 64
_SURE = 18  # -2 log of the chance that ending the draws early hides a crossing
_LIVELIEST = 30  # how far a step's variance may exceed the mean square of the last changes
_MEMORY = 8  # steps


def _holds(value: Any) -> Any:
    return value


def _reaches(sign: float, value: Any) -> Any:
    return value >= 0 if sign > 0 else value <= 0


def _signed(sign: float, function: ArrayFunction, t: Any, x: Any) -> Any:
    return sign * function(t, x)


class CrossingLevel(NamedTuple):
    """A function `h` that passes 0 upwards, and whether each entry feels one component's noise."""

    name: str
    h: ArrayFunction
    is_single: bool


def levels_of(
    model: LargeModel, function: ArrayFunction, sign: float = 0.0
) -> list[CrossingLevel] | None:
    """Return those of a condition, or of `sign` times a function. None if they can't be read."""
    model.note_gaussian_jumps(function.name)
    if not model.g.acts:
        return []
    reading = functools.partial(_reaches, sign) if sign else _holds
    faces, bare = (function.faces(reading, masked=masked) for masked in (True, False))
    if sign and not function.recorded:
        faces = bare = [copy.copy(function)]
        faces[0].function = functools.partial(_signed, sign, function)
    if not faces or any(math.prod(h.shape or ()) > model.dim for h in faces):
        return None
    if any(_is_stepped(h, *model.probes[1]) for h in bare):
        return None
    levels = [
        CrossingLevel(f"{function.name}.level {k}", h, model.g.moves_singly(unmasked))
        for k, (h, unmasked) in enumerate(zip(faces, bare, strict=True))
    ]
    for name, h, is_single in levels:
        model.layout[name] = 0 if is_single else math.prod(h.shape or ()), math.inf
    model.layout["draws for bridges"], model.has_bridges = (1, 0.0), True
    return levels


def _is_stepped(h: ArrayFunction, t: float, x: FloatArray) -> bool:
    """Tell whether it reads the state, but has no slopes."""
    with np.errstate(all="ignore"):
        here = h(t, x)
        same = (np.array_equal(here, h(t, k * x)) for k in (1 + 1e-9, 1e6, -1e6))
        return next(same) and not all(same)


def deviation_of(s: Stepper, h: ArrayFunction, x: Field, deviations: Any) -> Any:
    """Return that of a single level over a step, with a sign: as a constant if it is one."""
    t: Any = s.field(s.start)
    if not h.is_linear or isinstance(deviations, Field):
        slope = (h(t, x + _NEAR * deviations) - h(t, x)) / _NEAR
        return np.where(np.isfinite(slope), slope, 0.0)
    t, far = s.model.t_span[0], _FAR * deviations + np.zeros(x.shape)
    found = (h(t, far) - h(t, -far)) / (2 * _FAR)
    return found.flat[0] if np.ptp(found) <= 1e-12 * abs(found.flat[0]) else found


def refine(target: Array, rough: Any, exact: Any) -> Field:
    """Store a mask that is costly, and can hold only where a cheap one does."""
    assign(target, rough)
    rough.program.fields.pop(id(rough))  # which need not outlive its array
    assign(target, exact, target)
    return Field(rough.program, target)


class Responses:
    """How a function of the state, as it is at the start of the step, answers to fresh noise."""

    def __init__(self, s: Stepper, h: ArrayFunction) -> None:
        self._s, self._h = s, h.compiled() if h.recorded else h

    def each(self, count: int) -> Any:
        """Yield a move of the state, and the function's linear response to it."""
        s, t = self._s, float(self._s.start)
        here, counter = np.array(self._h(t, s.x)), s.rows["draws for bridges"]
        for _ in range(count):
            kick = s.model.g.kicks(t, s.x, s.fresh_noise(s.path, counter[0]))
            counter += 1
            slope = (self._h(t, s.x + _NEAR * kick) - here) / _NEAR
            yield kick, np.where(np.isfinite(slope), slope, 0.0)


class SampledBridge:
    """The bridge of a level that feels many noises, between the values `before` and `after`.

    Where `wanted` entries come near 0, `use` gets the highest values in the step, before it ends.
    """

    def __init__(
        self,
        s: Stepper,
        level: CrossingLevel,
        ends: tuple[Any, Any],
        wanted: Any,
        count: int,
        use: Callable[[FloatArray], None],
    ) -> None:
        (before, after), shape = ends, ends[0].shape
        self._count, self._use, self._responses = count, use, Responses(s, level.h)
        self._usual = s.rows[level.name].reshape(shape)
        self._ends, self._uniform = [zeros(shape), zeros(shape)], s.uniform(shape).values()
        self.alarm = zeros(shape, bool)
        for array, value in zip(self._ends, ends, strict=True):
            assign(array, 1.0 * value)
        usual, square = s.field(self._usual), (after - before) ** 2
        bound = _LIVELIEST * np.maximum(usual, square) * -np.log(s.uniform(shape)) / 2
        is_near = (np.maximum(before, after) >= 0) | (before * after < bound)
        assign(self.alarm, is_near & np.isfinite(square) & wanted)
        lately = (1 - 1 / _MEMORY) * usual + square / _MEMORY
        assign(self._usual, np.where(np.isfinite(square), lately, usual))  # type: ignore[arg-type]
        s.alarms.append(self.alarm)
        s.closer_looks.append(self.look)

    def look(self) -> None:
        if not (near := self.alarm).any():
            return
        (before, after), spread = self._ends, -2 * np.log(self._uniform)
        needed = np.where((before < 0) & (after < 0), 4 * before * after / spread, 0.0)[near]
        total = np.zeros(near.shape)
        for k, (_, response) in enumerate(self._responses.each(self._count), 1):
            total += response * response
            share = total[near] / (k * needed)
            if ((share < 1) & (k * (share - 1 - np.log(share)) > _SURE)).all():  # Chernoff's bound
                break
        self._usual[...] = variance = total / k
        top = (before + after + np.sqrt((after - before) ** 2 + variance * spread)) / 2
        self._use(np.where(near, top, -np.inf))

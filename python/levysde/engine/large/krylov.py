"""An iteration for (1 - h Df) step = residual, in passes over few arrays and with no matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.program import Program
from levysde.arrays.routines import sums

if TYPE_CHECKING:
    from levysde.engine.large.newton_system import NewtonSystem

ACCURACY = 1e-4
_WINDOW = 20  # iterations, between judgements of the pace


def update_together(arrays: list[FloatArray], values: list[Field]) -> Callable[[], None]:
    """Finish the values' program with one pass, which stores them in arrays that they may read."""
    program = values[0].program
    formulae, reads = zip(*(each.formula() for each in values), strict=True)
    program.store(formulae, {k: v for each in reads for k, v in each.items()}, arrays)
    return program.finish()


class ConjugateResiduals:
    """The method of conjugate residuals if the Jacobian is symmetric, and else Orthomin(1).

    Each iteration takes one difference of the drift, and lowers the residual in the norm of the
    system's `weights`. Those also precondition, unless an approximate solution is put in `guess`.

    Attributes
    ----------
    is_blocked : bool
        Whether the last solve met a direction along which the residual does not fall.
    """

    def __init__(self, system: NewtonSystem, guess: FloatArray | None) -> None:
        self._system, self.guess, self.is_blocked = system, guess, False
        self._numbers = np.zeros(5)
        step = system.owner
        arrays = system.residual, system.weights, system.direction, system.image

        def start() -> tuple[Field, ...]:
            program = Program(step.team)
            residual, weights, *others = (Field(program, array) for array in arrays)
            numbers = (Field(program, self._numbers[k, ...]) for k in range(5))
            z = residual * weights if guess is None else Field(program, guess)
            return z, residual, weights, *others, *numbers

        z, residual, weights, _, _, scale, *_ = start()
        share = z * scale / Field(z.program, system.nudges)
        self._sizes = [x.values() for x in sums(share * share, residual * residual * weights)]
        self._measure = z.program.finish()

        def image_of(z: Field, gain: Field) -> Any:
            return z - gain * (Field(z.program, step.f) - Field(z.program, system.base_f))

        z, residual, weights, _, image, _, reach, gain, *_ = start()
        assign(step.y, Field(z.program, system.base) + reach * z)
        z.program.add(step.evaluate, [step.y])
        weighted = (w := image_of(z, gain)) * weights
        self._dots = [x.values() for x in sums(weighted * w, weighted * image, weighted * residual)]
        self._multiply = z.program.finish()

        z, residual, _, direction, image, _, _, gain, alpha, beta = start()
        direction, image = z + beta * direction, image_of(z, gain) + beta * image
        total = Field(z.program, system.step) + alpha * direction
        out = [system.direction, system.image, system.residual, system.step]
        self._update = update_together(out, [direction, image, residual - alpha * image, total])

    def solve(self, scale: float, most: int, precondition: Callable[[], object] = int) -> bool:
        """Use up the system's residual, in units of `scale`. Stop if `most` iterations won't do."""
        system, numbers = self._system, self._numbers
        system.step[:] = system.direction[:] = system.image[:] = 0
        numbers[0], old, self.is_blocked = scale, math.inf, False
        for k in range(most):
            precondition()
            self._measure()
            shares, left = map(float, self._sizes)
            if k == 0:
                first = left
            elif k % _WINDOW == 0 and left > first * ACCURACY ** (2 * k / most):
                break
            if not 0 < shares < math.inf:
                break
            reach = scale * math.sqrt(len(system.step) / shares)  # an average nudge
            numbers[1:3] = reach, system.h / reach
            self._multiply()
            square, overlap, gain = map(float, self._dots)
            beta, old = -overlap / old, square - overlap * overlap / old
            if not (gain > 0 and old > 0):
                self.is_blocked = gain <= 0
                break
            numbers[3:] = gain / old, beta
            self._update()
            if left - gain * gain / old <= ACCURACY**2 * first:
                return True
        return False

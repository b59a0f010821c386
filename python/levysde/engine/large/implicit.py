"""The implicit step of a large system, y - h f(t, y) = r, from evaluations of the drift alone.

A fixed-point iteration serves while it contracts. Then comes Newton's method, with the Jacobian's
bands found by differences. Nothing is kept from step to step, so a path depends on itself alone.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.program import Program, zeros
from levysde.arrays.routines import sums
from levysde.engine.large.newton_system import NewtonSystem
from levysde.model.status import PathStatus

if TYPE_CHECKING:
    from levysde.engine.large.stepper import Stepper

_TOLERANCE = 1e-12
_FLOOR = 1e-6  # of the usual component's size: a smaller one is solved as if it were this large
_CONTRACTS, _STALE = 0.5, 0.05  # what an iteration may leave of the residual
_MOST_ITERATIONS, _MOST_HALVINGS = 2000, 30


class PathFailedError(Exception):
    """Ends a step. Its argument is the `PathStatus`."""


class ImplicitStep:
    """Put the right-hand side in `r`, call `solve`, and read the root in `y`."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, dim = stepper, stepper.model.dim
        self.y, self.r, self._f, self._residual, self._slack = (zeros(dim) for _ in range(5))
        self.t, self._h, self._floor = np.zeros(()), np.zeros(()), np.zeros(())
        self._sample = self.r[:: dim // 32 | 1]

        program = Program(stepper.program.team)
        assign(self._f, stepper.drift(Field(program, self.t), Field(program, self.y)))
        self._evaluate = program.finish()

        program = Program(stepper.program.team)
        arrays = self.y, self.r, self._f, self._slack, self._h, self._floor
        y, r, f, slack, h, floor = (Field(program, array) for array in arrays)
        residual = y - r - h * f
        bound = _TOLERANCE * (abs(y) + abs(r) + abs(h * f) + slack + floor)
        self._excess = sums(np.maximum(abs(residual) - bound, 0.0))[0].values()
        self._test = program.finish()

        # The rounding of large components would hide the small ones from a Krylov solver.
        program = Program(stepper.program.team)
        y, r, f, slack, h, floor = (Field(program, array) for array in arrays)
        residual = y - r - h * f
        rounding = _TOLERANCE / 500 * (abs(y) + abs(r) + abs(h * f) + slack)
        assign(self._residual, np.where(abs(residual) > rounding, residual, 0.0))  # type: ignore[arg-type]
        self._find_residual = program.finish()

        program = Program(stepper.program.team)
        _, r, f, _, h, _ = (Field(program, array) for array in arrays)
        assign(self.y, r + h * f)
        self._iterate = program.finish()

    def drift(self, y: FloatArray) -> FloatArray:
        self.y[:] = y
        self._evaluate()
        return self._f.copy()

    @functools.cached_property
    def _system(self) -> NewtonSystem:
        return NewtonSystem(self.drift, self._stepper.model.dim)

    def _error(self) -> float:
        """Return the sum of the residuals beyond their bounds, at `y`."""
        self._evaluate()
        self._test()
        return float(self._excess)

    def solve(self, t: FloatArray, h: float) -> None:
        sizes = np.sort(abs(self._sample))
        self._floor[...] = _FLOOR * (sizes[len(sizes) // 2] or abs(self.r).mean()) + 1e-290
        self.t[...], self._h[...], self.y[:] = t, h, self.r
        first = last = error = self._error()
        while 0 < error < math.inf:
            self._iterate()
            if not (error := self._error()) < _CONTRACTS * last:
                break
            last = error
        if error != 0:
            if not math.isfinite(self.r.sum()):
                self.y[:] = self.r  # the step's own test says what went wrong
                return
            start = self.y if error < first else self.r if first < math.inf else self._stepper.x
            try:
                self._newton(start.copy(), h)
            finally:
                self._slack[:] = 0

    def _newton(self, y: FloatArray, h: float) -> None:
        system, f, stale = self._system, self.drift(y), True
        for _ in range(_MOST_ITERATIONS):
            if fresh := stale:
                self._slack[:] = system.renew(y, f, h)
                self.y[:], self._f[:] = y, f
                self._test()
                error = float(self._excess)
            if error == 0:
                if not system.is_on_the_branch():
                    break
                self.y[:] = y
                return
            self._find_residual()
            step = system.solve(self._residual) if error < math.inf else None
            if step is None:
                break
            for _ in range(_MOST_HALVINGS if fresh else 1):
                np.subtract(y, step, out=self.y)
                if (found := self._error()) < error:
                    y, f = self.y.copy(), self._f.copy()
                    stale, error = found > _STALE * error, found
                    break
                step /= 2
            else:
                if fresh:
                    break
                stale = True
        raise PathFailedError(PathStatus.NO_ROOT)

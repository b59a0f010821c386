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
from levysde.model.boundary import compact
from levysde.model.status import PathStatus

if TYPE_CHECKING:
    from levysde.engine.large.stepper import Stepper

_TOLERANCE = 1e-12
_FLOOR = 1e-6  # of the usual component's size: a smaller one is solved as if it were this large
_CONTRACTS, _STALE, _STALLED = 0.5, 0.05, 0.99  # what an iteration may leave of the residual
_SHORT, _APPROACH = 1e-5, 0.9  # a nudge and the longest move, as shares of the way to a bound
_MOST_ITERATIONS, _MOST_HALVINGS = 2000, 30


class PathFailedError(Exception):
    """Ends a step. Its argument is the `PathStatus`."""


class ImplicitStep:
    """Put the right-hand side in `r`, call `solve`, and read the root in `y`."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, dim = stepper, stepper.model.dim
        self.y, self.r, self._f, self._residual, self._slack = (zeros(dim) for _ in range(5))
        self.t, self._h, self._floor = np.zeros(()), np.zeros(()), np.zeros(())
        walls = stepper.model.walls
        self._is_bounded, (self._low, self._high) = (
            walls.has("fail"),
            map(compact, walls.box("fail")),
        )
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
        try:
            self._search(h)
        except PathFailedError:
            if not self._search_inside(h):
                raise
        else:
            if self._is_bounded and self._is_outside(self.y):
                outside = self.y.copy()
                if not self._search_inside(h):
                    self.y[:] = outside

    def _is_outside(self, y: FloatArray) -> bool:
        return bool((y < self._low).any() or (y > self._high).any())

    def _search_inside(self, h: float) -> bool:
        """Start again from the old state, for a drift that is singular at a bound or at 0."""
        try:
            self._newton(self._stepper.x.copy(), h, wary=True)
        except PathFailedError:
            return False
        finally:
            self._slack[:] = 0
        return True

    def _short_nudges(self, y: FloatArray) -> FloatArray:
        """Return steps for differences that lead inwards, and stay clear of the bounds and of 0."""
        below, above = y - self._low, self._high - y
        room = np.minimum(np.minimum(below, above), abs(y))
        usual = _SHORT * (abs(y).mean() or 1.0)
        sizes = np.where(room > 0, np.maximum(_SHORT * room, 16 * np.spacing(abs(y))), usual)
        return (y + np.where(above < below, -sizes, sizes)) - y

    def _search(self, h: float) -> None:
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

    def _newton(self, y: FloatArray, h: float, *, wary: bool = False) -> None:
        system, f, stale, stalled = self._system, self.drift(y), True, False
        for _ in range(_MOST_ITERATIONS):
            if fresh := stale:
                self._slack[:] = system.renew(y, f, h, self._short_nudges(y) if wary else None)
                self.y[:], self._f[:] = y, f
                self._test()
                error = float(self._excess)
            if stalled and not system.is_on_the_branch():  # a blow-up
                break
            if error == 0:
                if not system.is_on_the_branch():
                    break
                self.y[:] = y
                return
            self._find_residual()
            step = system.solve(self._residual) if error < math.inf else None
            if step is None:
                break
            if wary:
                step = np.clip(step, _APPROACH * (y - self._high), _APPROACH * (y - self._low))
                # Newton's method overshoots a cusp, such as a cube root's, for ever.
                step = np.where((y * (y - step) < 0) & (abs(y) > self._floor), 1.01 * y, step)
            for _ in range(_MOST_HALVINGS if fresh else 1):
                np.subtract(y, step, out=self.y)
                if (found := self._error()) < error:
                    y, f = self.y.copy(), self._f.copy()
                    stalled = fresh and found > _STALLED * error
                    stale, error = found > _STALE * error, found
                    break
                step /= 2
            else:
                if fresh:
                    break
                stale = True
        raise PathFailedError(PathStatus.NO_ROOT)

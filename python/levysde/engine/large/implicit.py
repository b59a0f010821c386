"""The implicit step of a large system, y - h f(t, y) = r, from evaluations of the drift alone.

A stiff chain takes plain Newton steps in the core, and a stiff lattice an iteration with momentum.
Then come a fixed-point iteration, while it contracts, and a damped Newton's method. Nothing is kept
from step to step, so a path depends on itself alone.
"""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.program import Program, zeros
from levysde.arrays.routines import sums
from levysde.engine.large.bands import Bands
from levysde.engine.large.krylov import update_together
from levysde.engine.large.newton_system import NewtonSystem
from levysde.model.boundary import compact
from levysde.model.status import PathStatus
from levysde.tracing.points import inside

if TYPE_CHECKING:
    from levysde.engine.large.stepper import Stepper

_TOLERANCE = 1e-12
_FLOOR = 1e-6  # of the usual component's size: a smaller one is solved as if it were this large
_CONTRACTS, _STALE = 0.5, 0.05  # what an iteration may leave of the residual
_NUDGE = 1e-7
_STIFF = 0.05  # h |Df|, from which on a fixed point is not the quickest
# A heavy ball is tuned to the eigenvalues of 1 - h Df from _SLOWEST to 1 + _MARGIN h |Df|. It is
# tried up to this rate, and goes on while each round leaves at most this share of the residual.
_SLOWEST, _MARGIN, _HEAVIEST, _ROLLS = 0.8, 1.15, 0.92, 0.2
_SHORT, _APPROACH = 1e-5, 0.9  # a nudge and the longest move, as shares of the way to a bound
_MOST_ITERATIONS, _MOST_HALVINGS, _RELAXATIONS = 2000, 30, 60
_HUGE, _STAGE = 1e7, 1e3  # a jump beside the usual component, and its growth in a stage


class PathFailedError(Exception):
    """Ends a step. Its argument is the `PathStatus`."""


class ImplicitStep:
    """Put the right-hand side in `r`, call `solve`, and read the root in `y`.

    Attributes
    ----------
    evaluate : callable
        Puts the drift at `t` and `y` in `f`.
    """

    def __init__(self, stepper: Stepper) -> None:
        model, self.team = stepper.model, stepper.program.team
        self._stepper, dim, walls = stepper, model.dim, model.walls
        self.y, self.r, self.f, self._slack = (zeros(dim) for _ in range(4))
        self.t, self._h, self._floor, self._scale, self._trust = (np.zeros(()) for _ in range(5))
        self._pull, self._inertia = np.zeros(()), np.zeros(())
        self._is_bounded = walls.has("fail")
        self._low, self._high = map(compact, walls.box("fail"))
        self._sample = self.r[:: dim // 32 | 1]

        program = Program(self.team)
        assign(self.f, stepper.drift(Field(program, self.t), Field(program, self.y)))
        self.evaluate = program.finish()

        self.t[...], self.y[:] = model.probes[1][0], np.random.default_rng(0).uniform(0.3, 0.7, dim)
        if model.sde.domain is not None:
            self.y[:] = inside(self.y, model.low, model.high)
        self.bands = Bands(self.evaluate, self.y, self.f)
        links = self.bands.links
        self.chain = _core.chain_newton(self.y, self.r, self.f, links) if links else None
        if self.chain and self.bands.is_complete:
            with contextlib.suppress(ArithmeticError, ValueError):  # where no path may go
                self.chain.learn_links(self.evaluate)
        # Beside strong links, the rounding of short differences would swamp the identity.
        self._least_nudge = min(1e-11 + 4e-11 * stepper.dt * self.bands.strongest, 1e-3)

    def _residual(self, y: FloatArray, f: FloatArray) -> tuple[Field, Field]:
        """Return, in a new program, the residual and the size of its terms."""
        program = Program(self.team)
        arrays = y, self.r, f, self._h, self._slack, self._trust
        new, r, drift, h, slack, trust = (Field(program, array) for array in arrays)
        slack = np.minimum(slack, trust + slack / 50)
        return new - r - h * drift, abs(new) + abs(r) + abs(h * drift) + slack

    @functools.cached_property
    def _test(self) -> tuple[Callable[[], None], FloatArray]:
        residual, size = self._residual(self.y, self.f)
        bound = _TOLERANCE * (size + Field(size.program, self._floor))
        excess = sums(np.maximum(abs(residual) - bound, 0.0))[0].values()
        return size.program.finish(), excess

    @functools.cached_property
    def _iterate(self) -> Callable[[], None]:
        program = Program(self.team)
        r, f, h = (Field(program, array) for array in (self.r, self.f, self._h))
        assign(self.y, r + h * f)
        return program.finish()

    @functools.cached_property
    def step(self) -> FloatArray:
        return zeros(len(self.y))

    @functools.cached_property
    def _roll(self) -> Callable[[], None]:
        residual, _ = self._residual(self.y, self.f)
        arrays = self.y, self.step, self._pull, self._inertia
        y, step, pull, inertia = (Field(residual.program, array) for array in arrays)
        step = inertia * step + pull * residual
        return update_together([self.y, self.step], [y - step, step])

    @functools.cached_property
    def _system(self) -> NewtonSystem:
        return NewtonSystem(self)

    @functools.cached_property
    def _find_residual(self) -> Callable[[], None]:
        """The rounding of large components would hide the small ones from a Krylov solver."""
        residual, size = self._residual(self._system.base, self._system.base_f)
        kept = np.where(abs(residual) > _TOLERANCE / 500 * size, residual, 0.0)
        assign(self._system.residual, kept / Field(size.program, self._scale))  # type: ignore[arg-type]
        return size.program.finish()

    def drift(self, y: FloatArray) -> FloatArray:
        self.y[:] = y
        self.evaluate()
        return self.f.copy()

    def _error(self) -> float:
        """Return the sum of the residuals beyond their bounds, at `y`."""
        test, excess = self._test
        self.evaluate()
        test()
        return float(excess)

    def solve(self, t: FloatArray, h: float) -> None:
        sizes = sorted(map(abs, self._sample.tolist()))
        usual = sizes[len(sizes) // 2] or abs(self.r).mean()
        self._usual, floor, self._saw_fold = usual or 1.0, _FLOOR * usual + 1e-290, False
        # A drift may bend within the spread of the components, however far they are from 0.
        spread = (sizes[len(sizes) * 3 // 4] - sizes[len(sizes) // 4]) / self._usual
        self._nudge = max(min(_NUDGE, 100 * _NUDGE * spread), self._least_nudge)
        self.t[...], self._h[...], self._floor[...] = t, h, floor
        try:
            if not (h * self.bands.stiffness > _STIFF and self._converge(h, floor)):
                self._search(h)
        except PathFailedError:
            if not (self._search_inside(h) or (self._saw_fold and self._relax(h))):
                raise
        else:
            if self._is_bounded and self._is_outside(self.y):
                outside = self.y.copy()
                if not self._search_inside(h):
                    self.y[:] = outside
        self._stepper.saw_fold |= self._saw_fold

    def _is_outside(self, y: FloatArray) -> bool:
        return bool((y < self._low).any() or (y > self._high).any())

    def _converge(self, h: float, floor: float) -> bool:
        """Try the method that suits a stiff chain, or Polyak's heavy ball on a lattice."""
        if self.chain:
            return self.chain.converge(self.evaluate, h, self._nudge, self._usual, floor)
        low, high = math.sqrt(_SLOWEST), math.sqrt(1 + _MARGIN * h * self.bands.stiffness)
        if not self.bands.is_complete or (rate := (high - low) / (high + low)) > _HEAVIEST:
            return False
        self._pull[...], self._inertia[...] = 4 / (high + low) ** 2, rate**2
        self.y[:], self.step[:], last = self.r, 0, math.inf
        while 0 < (error := self._error()) < _ROLLS * last:
            self._roll()
            for _ in range(round(math.log(_ROLLS / 20, rate))):
                self.evaluate()
                self._roll()
            last = error
        return error == 0

    def _search(self, h: float) -> None:
        self.y[:] = self.r
        first = last = error = self._error()
        while 0 < error < math.inf:
            self._iterate()
            if not (error := self._error()) < _CONTRACTS * last:
                break
            last = error
        if error == 0:
            return
        if not math.isfinite(largest := max(self.r.max(), -self.r.min())):
            self.y[:] = self.r  # the step's own test says what went wrong
            return
        if largest > _HUGE * self._usual and self._approach(h, largest):
            return
        if not error < first or largest > _HUGE * self._usual:
            self.y[:] = self.r if first < math.inf else self._stepper.x
        if not self._newton(h):
            raise PathFailedError(PathStatus.NO_ROOT)

    def _approach(self, h: float, largest: float) -> bool:
        """Let a huge jump in by stages, since beside it its neighbours' differences are lost."""
        r, reach, is_solved = self.r.copy(), self._usual, True
        np.clip(r, -reach, reach, out=self.y)
        while is_solved and reach < largest:
            np.clip(r, -(reach := reach * _STAGE), reach, out=self.r)
            self._system.is_lopsided = reach > _HUGE**2 * self._usual
            is_solved = self._newton(h)
        self.r[:], self._system.is_lopsided = r, False
        return is_solved

    def _search_inside(self, h: float) -> bool:
        """Start again from the old state, for a drift that is singular at a bound or at 0."""
        self.y[:] = self._stepper.x
        return self._newton(h, wary=True)

    def _relax(self, h: float) -> bool:
        """Slide from r towards a stable root, in implicit steps short enough to have just one."""
        r, y, share = self.r.copy(), self.r.copy(), 0.5
        for count in range(1, _RELAXATIONS + 1):
            self.y[:], self.r[:], self._h[...] = y, y + share * (r - y), share * h
            is_solved = self._newton(share * h)
            self.r[:], self._h[...] = r, h
            if is_solved:
                y[:] = self.y
                if count % 3 == 0 and self._newton(h):
                    return True
            elif (share := share / 3) < 1e-3:
                break
        return False

    def _choose_nudges(self, *, wary: bool) -> None:
        """If `wary`, the differences lead inwards, and stay clear of the bounds and of 0."""
        y, nudges = self._system.base, self._system.nudges
        np.add(np.abs(y, out=nudges), self._usual, out=nudges)
        nudges *= self._nudge
        if wary:
            below, above = y - self._low, self._high - y
            room = np.minimum(np.minimum(below, above), abs(y))
            sizes = np.where(room > 0, np.maximum(_SHORT * room, 16 * np.spacing(abs(y))), nudges)
            nudges[:] = (y + np.where(above < below, -sizes, sizes)) - y

    def _newton(self, h: float, *, wary: bool = False) -> bool:
        """Go from `y` to a root. Stop at a fold, beyond which lies a blow-up or a saddle."""
        system, stale = self._system, True
        y, step = system.base, system.step
        self.evaluate()
        y[:], system.base_f[:] = self.y, self.f
        try:
            for count in range(_MOST_ITERATIONS):
                if fresh := stale or wary:
                    self._choose_nudges(wary=wary)
                    system.renew(h, self._slack)
                    # Where it is very stiff, the promised bound would hide the slow modes.
                    self._trust[...] = math.inf if count else 4 * self._usual
                    error = self._error()
                if error == 0 or system.folds:
                    self.y[:] = y
                    return not system.folds
                self._scale[...] = error
                is_solved = error < math.inf and system.solve(self._find_residual, error)
                if system.folds or not is_solved:
                    break
                if wary:
                    np.clip(step, _APPROACH * (y - self._high), _APPROACH * (y - self._low), step)
                    # Newton's method overshoots a cusp, such as a cube root's, for ever.
                    np.copyto(step, 1.01 * y, where=(y * (y - step) < 0) & (abs(y) > self._floor))
                for _ in range(_MOST_HALVINGS if fresh else 1):
                    np.subtract(y, step, out=self.y)
                    if (found := self._error()) < error:
                        y[:], system.base_f[:] = self.y, self.f
                        stale, error = found > _STALE * error, found
                        break
                    step /= 2
                else:
                    if fresh and count:
                        break
                    stale = True
            return False
        finally:
            self._slack[:], self._saw_fold = 0, self._saw_fold or system.folds

"""The time loop of a large system: one thread's buffers, and the way of one path through them."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.arrays.program import as_function, as_pass
from levysde.engine.job import Job, Share
from levysde.engine.large.observers import PathObserver
from levysde.engine.large.stepper import Stepper
from levysde.engine.large.terms import Draws
from levysde.schemes import Scheme

_LONGEST_STRETCH = 0.04  # seconds


class PathWorker:
    """Where a step is made of passes alone, the core's `loop` takes steps without Python.

    Attributes
    ----------
    step : int
        The grid point that the current path has reached, or failed to.
    fold_step : int
        The first at which its implicit step may have had several roots, or 0.
    """

    def __init__(
        self,
        job: Job,
        share: Share,
        scheme: Scheme,
        key: int,
        shared: Sequence[PathObserver],
        threads: int,
    ) -> None:
        model: Any = job.model
        grid, strides = job.grid, job.strides
        self._strides, self._clock = strides, (grid.start, grid.dt, grid.end, grid.n_steps)
        self.team, self.step, self.fold_step = _core.Team(threads), 0, 0
        with np.errstate(all="ignore"):
            self._draws = draws = Draws(model, share, grid.dt, key, job.ensemble, self.team)
            self.levels = [
                Stepper(model, scheme, grid.dt * k, draws, self.team, k > 1) for k in strides
            ]
        finest = self.levels[0]
        self.observers = [each.on(self.levels) for each in shared]
        move, detect, keep = finest.parts
        passes: list[Any] = [as_pass(each) for each in (*draws.steps, move + detect, keep)]
        self.loop = None
        if len(strides) == 1 and finest.is_quiet and all(passes):
            self.loop = _core.PassLoop(
                passes, finest.alarms, draws.place, finest.times, *self._clock
            )
        self._stretch = self.loop.run if self.loop else self._python_loop
        self._moves = [as_function(each + move) for each in draws.steps]

    def begin(self, path: int, step: int, memory: FloatArray, x0: FloatArray | None) -> None:
        """Take up a path: from `x0`, or else from its `memory` on each level."""
        self.step, self.fold_step = step, 0
        for level, own in zip(self.levels, memory, strict=True):
            level.path, level.saw_fold = path, False
            if x0 is None:
                level.memory[:] = own
            else:
                level.x[:] = x0
                level.begin(self._time(step))
        for each in self.observers:
            each.seek(step + (x0 is None))

    def advance(self, row: int, target: int, pause: Callable[[], None]) -> bool:
        """Return whether the path goes on after `target`. `pause` is called now and then."""
        finest, observers, step = self.levels[0], self.observers, self.step
        active = [each for each in observers if not each.is_passive]
        if math.isnan(finest.x[0]):
            return False
        while True:
            if not all(
                [x.observe(row, step, self._time(step)) for x in observers if x.wanted == step]
            ):
                return False
            if step >= target:
                return True
            if len(self.levels) == 1 and not finest.has_left:
                self._run_to(min([target, *(x.wanted for x in active)]), row, pause)
                step = self.step
                for each in observers:
                    if each.wanted < step:
                        each.seek(step)
            else:
                self._draws.load(finest.path, row, step)
                self.step = step = step + 1
                self._step_levels(step)
            if not self.fold_step and any(level.saw_fold for level in self.levels):
                self.fold_step = step
            pause()

    def _run_to(self, last: int, row: int, pause: Callable[[], None]) -> None:
        """Take steps on one level, up to `last` or to something that must be noted."""
        finest, draws, step = self.levels[0], self._draws, self.step
        is_watched = finest.exit or any(x.is_passive for x in self.observers)
        saw_fold = finest.saw_fold
        draws.seek(finest.path, row, step)
        while True:
            step, is_alarmed = self._stretch(step, last)
            self.step, draws.held = step, (finest.path, step)
            if is_alarmed:
                finest.conclude()
            if step == last or is_watched or finest.saw_fold != saw_fold:
                return
            pause()

    def _python_loop(self, step: int, last: int) -> tuple[int, bool]:
        """As the core's `loop`, where some steps are Python's. It leaves events to the caller."""
        finest, moves, place = self.levels[0], self._moves, self._draws.place
        times, failed, keep, saw_fold = finest.times, finest.alarms[0], finest.keep, finest.saw_fold
        is_plain = finest.is_quiet and not finest.parts[1]
        due, times[1] = time.monotonic() + _LONGEST_STRETCH, self._time(step)
        while True:
            place[1], self.step = step >> 1, step + 1
            times[0], times[1] = times[1], self._time(step + 1)
            moves[step & 1]()
            step += 1
            if failed or not is_plain:
                finest.detect()
                return step, True
            keep()
            if step == last or finest.saw_fold != saw_fold or time.monotonic() > due:
                return step, False

    def _time(self, step: int) -> float:
        start, dt, end, n_steps = self._clock
        return end if step == n_steps else start + step * dt

    def _step_levels(self, step: int) -> None:
        end = self._time(step)
        for level, stride in zip(self.levels, self._strides, strict=True):
            if stride > 1:
                _gather(level, self.levels[0], (step - 1) % stride == 0)
            if step % stride == 0:
                level.step(self._time(step - stride), end)

    def fail(self, row: int) -> None:
        for each in self.observers:
            each.finish(row, self.step, lambda k: self._draws.load(self.levels[0].path, row, k))

    def close(self) -> None:
        """Free the buffers now: the parts refer to each other, so the collector would be late."""
        self.team.release()
        for part in [*self.levels, self._draws]:
            vars(part).clear()
        vars(self).clear()


def _gather(level: Stepper, finest: Stepper, first: bool) -> None:
    """Add up the finest level's increments. One of its uniforms serves for the bridge."""
    for name, total in level.draws.items():
        total[:] = finest.draws[name] if first or name == "uniform" else total + finest.draws[name]

"""The time loop of a large system. To the rest of the engine it looks like the core's own."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, counted
from levysde._host.memory import require_memory
from levysde.engine.job import Job, LiveRun, Share
from levysde.engine.large.implicit import PathFailedError
from levysde.engine.large.model import LargeModel
from levysde.engine.large.observers import observer_of
from levysde.engine.large.stepper import Stepper
from levysde.engine.large.terms import Draws

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde.schemes import Scheme

_REPORT_PERIOD = 0.05  # seconds
_WORKING_COPIES = 12


class Paths:
    """Serves what Python asks of `_core.Run`. Each path in turn goes the whole way."""

    def __init__(self, job: Job, share: Share, scheme: Scheme, key: int, threads: int) -> None:
        model, dt, n_paths = job.model, job.grid.dt, len(share.paths)
        assert isinstance(model, LargeModel)
        if job.rules or model.rules or share.carried is not None:
            model.refuse("This study", "Use simulate with save=, or expectation.")
        size = sum(count for count, _ in model.layout.values()) * len(job.strides)
        task = f"A run of {counted(n_paths, 'path')} of {model.dim:,} components"
        require_memory((n_paths + _WORKING_COPIES) * size, task, "Use fewer paths at a time.")
        self._job, self.model, self._x0, self._team = job, model, share.x0, _core.Team(threads)
        with np.errstate(all="ignore"):
            self._draws = draws = Draws(model, share, dt, key, job.ensemble, self._team)
            self._levels = [
                Stepper(model, scheme, dt * k, draws, self._team, k > 1) for k in job.strides
            ]
        self.observers = [observer_of(each, share.paths, self._levels) for each in job.observers]
        self._memory = np.empty((n_paths, len(job.strides), len(self._levels[0].memory)))
        self._numbers, self._step, self._begun = share.paths, job.first_step, False
        self._status, self._failed_step = np.zeros(n_paths, np.uint8), np.zeros(n_paths, np.int64)
        self._live = np.ones(n_paths, bool)
        self._roots_step = np.zeros(n_paths, np.int64)
        self._path_steps = self._incidents = 0
        self.recoverable = False

    def advance(self, target: int, report: Callable[[int], object]) -> int:
        arrays: list[Any] = [self._memory, self._status, self._failed_step, self._live]
        arrays.append(self._roots_step)
        kept = [array.copy() for array in arrays] if self.recoverable else []
        self._due = time.monotonic() + _REPORT_PERIOD
        try:
            with np.errstate(all="ignore"):
                for row in np.flatnonzero(self._live).tolist():
                    self._advance(row, target, report)
        except BaseException:
            for array, copy in zip(arrays, kept, strict=False):
                array[...] = copy
            raise
        self._step, self._begun = target, True
        return self._incidents

    def _advance(self, row: int, target: int, report: Callable[[int], object]) -> None:
        levels, grid, path, step = self._levels, self._job.grid, self._numbers[row], self._step
        finest, load, dt, start = levels[0], self._draws.load, grid.dt, grid.start
        observers, coarse = self.observers, list(zip(levels, self._job.strides, strict=True))[1:]
        try:
            for level, memory in zip(levels, self._memory[row], strict=True):
                level.path, level.saw_fold = path, False
                if self._begun:
                    level.memory[:] = memory
                else:
                    level.x[:] = self._x0[row % len(self._x0)]
                    level.begin(float(grid.times(step)))
            self._live[row] = live = not np.isnan(finest.x[0])
            wanted = min((each.seek(step + self._begun) for each in observers), default=-1)
            while live:
                if step == wanted:
                    live = all([each.observe(row, step) for each in observers])
                    wanted = min([each.wanted for each in observers])
                if step >= target or not live:
                    break
                load(path, row, step)
                step += 1
                end = grid.end if step == grid.n_steps else start + step * dt
                finest.step(start + (step - 1) * dt, end)
                for level, stride in coarse:
                    _gather(level, finest, (step - 1) % stride == 0)
                    if step % stride == 0:
                        level.step(start + (step - stride) * dt, end)
                for level in levels:
                    if level.saw_fold and not self._roots_step[row]:
                        self._roots_step[row], self._incidents = step, self._incidents + 1
                if time.monotonic() > self._due:
                    report(self._path_steps + step - self._step)
                    self._due = time.monotonic() + _REPORT_PERIOD
        except PathFailedError as failure:
            live, self._status[row], self._failed_step[row] = False, failure.args[0], step
            self._incidents += 1
            for each in observers:
                each.finish(row, step, lambda k: load(path, row, k))
        self._live[row] = live
        self._path_steps += step - self._step
        for level, memory in zip(levels, self._memory[row], strict=True):
            memory[:] = level.memory

    def select(self, indices: NDArray[np.int64]) -> None:
        self._numbers = range(self._numbers.stop, self._numbers.stop + len(indices))
        self._memory, self._live = self._memory[indices], self._live[indices]
        self._status, self._failed_step = self._status[indices], self._failed_step[indices]
        stepper, self._roots_step = self._levels[0], self._roots_step[indices]
        for stepper.path, memory in zip(self._numbers, self._memory[:, 0], strict=True):
            stepper.memory[:] = memory
            stepper.wind_clocks()
            memory[:] = stepper.memory

    def set_states(self, rows: FloatArray) -> None:
        self._live = live = ~np.isnan(rows[:, 0, 0])
        self._memory[live, 0, : self.dim()] = rows[live, 0, : self.dim()]
        self._status[live] = self._failed_step[live] = 0

    def copy_states(self, out: FloatArray) -> None:
        out[:] = self._memory[:, :1, : out.shape[2]]
        out[~self._live] = np.nan

    def take_visits(self) -> FloatArray:
        return np.empty((0, 1))

    def last_state(self) -> FloatArray:
        return self._memory[:, 0, : self._job.n_rows]

    def release_threads(self) -> None:
        self._team.release()

    def step(self) -> int:
        return self._step

    def dim(self) -> int:
        return self.model.dim

    def n_paths(self) -> int:
        return len(self._live)

    def n_live(self) -> int:
        return int(self._live.sum())

    def path_steps(self) -> int:
        return self._path_steps

    def status(self) -> NDArray[np.uint8]:
        return self._status.copy()

    def failed_step(self) -> NDArray[np.int64]:
        return self._failed_step.copy()

    def several_roots_step(self) -> NDArray[np.int64]:
        return self._roots_step.copy()


def _gather(level: Stepper, finest: Stepper, first: bool) -> None:
    """Add up the finest level's increments. One of its uniforms serves for the bridge."""
    for name, total in level.draws.items():
        total[:] = finest.draws[name] if first or name == "uniform" else total + finest.draws[name]


class LargeRun(LiveRun):
    def __init__(
        self,
        job: Job,
        share: Share,
        scheme: Scheme,
        key: int,
        threads: int,
        *,
        recoverable: bool = False,
    ) -> None:
        self.job, self._paths = job, Paths(job, share, scheme, key, threads)
        self._paths.recoverable = recoverable
        self.core: Any = self._paths

    def advance(self, last: int, report: Callable[[int], object] = int) -> int:
        incidents = self._paths.advance(last, report)
        if last == self.job.steps.stop and not self._paths.recoverable:
            for function, _ in self._paths.model.functions.values():
                if not function.recorded:
                    function.require_pure()
        return incidents

    def audit(self) -> None:
        """A recorded function has no branches, so its probes have shown all that it does."""

    def select(self, indices: NDArray[np.int64]) -> None:
        self._paths.select(indices)

    def results(self) -> list[FloatArray]:
        return [observer.result() for observer in self._paths.observers]

"""The paths of a large system, on threads. To the rest of the engine they are the core's run."""

from __future__ import annotations

import functools
import queue
import time
from collections.abc import Callable
from concurrent import futures
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray, counted
from levysde._host.memory import require_memory, room_for
from levysde.engine.job import Job, LiveRun, Share
from levysde.engine.large.implicit import PathFailedError
from levysde.engine.large.model import LargeModel
from levysde.engine.large.observers import observer_of
from levysde.engine.large.worker import PathWorker

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde.schemes import Scheme

_REPORT_PERIOD = 0.05  # seconds
_WORKING_COPIES = 12
# In components times steps: the work that repays a further thread's set-up, and the work between
# two turns of Python that repays handing over the interpreter's lock.
_WORK_PER_THREAD, _WORK_PER_TURN = 2**20, 2**14
_SHARED = 2**17  # components, from which all threads take one path, unless each can have its own


class LargeRun(LiveRun):
    """It is its own `core`, in the place of a `_core.Run`. One worker takes a path all the way."""

    core = property(lambda self: self)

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
        model, n_paths = job.model, len(share.paths)
        assert isinstance(model, LargeModel)
        if job.rules or model.rules or share.carried is not None:
            model.refuse("This study", "Use simulate with save=, or expectation.")
        size = sum(count for count, _ in model.layout.values()) * len(job.strides)
        task = f"A run of {counted(n_paths, 'path')} of {model.dim:,} components"
        require_memory((n_paths + _WORKING_COPIES) * size, task, "Use fewer paths at a time.")
        self.job, self.model, self._x0 = job, model, share.x0
        self.observers = [observer_of(each, share.paths, model) for each in job.observers]
        self._new_worker = functools.partial(PathWorker, job, share, scheme, key, self.observers)
        self._is_shared = n_paths < threads and model.dim >= _SHARED
        self._workers = [self._new_worker(threads if self._is_shared else 1)]
        self._threads = min(threads, room_for(2 * _WORKING_COPIES * size))
        memory = self._workers[0].levels[0].memory
        is_alone = n_paths == len(job.strides) == 1  # so that it can stay where it is worked on
        shape = n_paths, len(job.strides), len(memory)
        self._memory = memory.reshape(shape) if is_alone else np.empty(shape)
        self._numbers, self._step, self._begun = share.paths, job.first_step, False
        self._status, self._failed_step = np.zeros(n_paths, np.uint8), np.zeros(n_paths, np.int64)
        self._live = np.ones(n_paths, bool)
        self._roots_step = np.zeros(n_paths, np.int64)
        self._path_steps = self._incidents = 0
        self.recoverable = recoverable

    def advance(self, last: int, report: Callable[[int], object] = int) -> int:
        arrays: list[Any] = [self._memory, self._status, self._failed_step, self._live]
        arrays.append(self._roots_step)
        kept = [array.copy() for array in arrays] if self.recoverable else []
        self._due, self._is_cancelled = time.monotonic() + _REPORT_PERIOD, False
        rows = np.flatnonzero(self._live).tolist()
        try:
            if (count := self._count_workers(len(rows), last - self._step)) > 1:
                self._on_threads(rows, count, last, report)
            else:
                pause = functools.partial(self._report, report)
                for row in rows:
                    self._merge(row, *self._advance(self._workers[0], row, last, pause))
        except BaseException:
            for array, copy in zip(arrays, kept, strict=False):
                array[...] = copy
            raise
        self._step, self._begun = last, True
        if last == self.job.steps.stop and not self.recoverable:
            for function, _ in self.model.functions.values():
                if not function.recorded:
                    function.require_pure()
        return self._incidents

    def audit(self) -> None:
        """A recorded function has no branches, so its probes have shown all that it does."""

    def results(self) -> list[FloatArray]:
        return [observer.result() for observer in self.observers]

    def _count_workers(self, n_paths: int, n_steps: int) -> int:
        first, dim = self._workers[0], self.model.dim
        looks = sum(len(x.request.steps) for x in first.observers if not x.is_passive)
        is_calm = first.loop and not self.model.events
        between = min(n_steps, len(self.job.steps) / max(looks, 1)) if is_calm else 1
        if self._is_shared or dim * between < _WORK_PER_TURN:
            return 1
        return min(self._threads, n_paths, n_paths * n_steps * dim // _WORK_PER_THREAD)

    def _report(self, report: Callable[[int], object]) -> None:
        if time.monotonic() > self._due:
            report(self._path_steps + max(self._workers[0].step - self._step, 0))
            self._due = time.monotonic() + _REPORT_PERIOD

    def _on_threads(
        self, rows: list[int], count: int, target: int, report: Callable[[int], object]
    ) -> None:
        self._workers += [self._new_worker(1) for _ in range(count - len(self._workers))]
        idle: queue.SimpleQueue[PathWorker] = queue.SimpleQueue()
        for worker in self._workers:
            idle.put(worker)

        def pause() -> None:
            if self._is_cancelled:
                raise futures.CancelledError

        def task(row: int) -> Any:
            worker = idle.get()
            try:
                return self._advance(worker, row, target, pause)
            finally:
                idle.put(worker)

        pool = futures.ThreadPoolExecutor(count)
        try:
            tasks = [pool.submit(task, row) for row in rows][::-1]
            for row in rows:
                while not futures.wait(tasks[-1:], _REPORT_PERIOD).done:
                    self._report(report)
                self._merge(row, *tasks.pop().result())
                self._report(report)
        finally:
            self._is_cancelled = True
            pool.shutdown(cancel_futures=True)

    def _advance(
        self, worker: PathWorker, row: int, target: int, pause: Callable[[], None]
    ) -> tuple[int, int, list[list[Any]]]:
        """Return the steps taken, the incidents, and what each observer holds."""
        x0, incidents = None if self._begun else self._x0[row % len(self._x0)], 0
        for each in worker.observers:
            each.held = []
        try:
            with np.errstate(all="ignore"):
                worker.begin(self._numbers[row], self._step, self._memory[row], x0)
                self._live[row] = worker.advance(row, target, pause)
        except PathFailedError as failure:
            self._live[row], incidents = False, 1
            self._status[row], self._failed_step[row] = failure.args[0], worker.step
            worker.fail(row)
        if worker.fold_step and not self._roots_step[row]:
            self._roots_step[row], incidents = worker.fold_step, incidents + 1
        for level, memory in zip(worker.levels, self._memory[row], strict=True):
            memory[:] = level.memory
        return worker.step - self._step, incidents, [each.held for each in worker.observers]

    def _merge(self, row: int, n_steps: int, incidents: int, held: list[list[Any]]) -> None:
        self._path_steps += n_steps
        self._incidents += incidents
        for observer, own in zip(self.observers, held, strict=True):
            observer.merge(row, own)

    def select(self, indices: NDArray[np.int64]) -> None:
        self._numbers = range(self._numbers.stop, self._numbers.stop + len(indices))
        self._memory, self._live = self._memory[indices], self._live[indices]
        self._status, self._failed_step = self._status[indices], self._failed_step[indices]
        stepper, self._roots_step = self._workers[0].levels[0], self._roots_step[indices]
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
        return self._memory[:, 0, : self.job.n_rows]

    def release_threads(self) -> None:
        """End the run. Its results can still be read."""
        while self._workers:
            self._workers.pop().close()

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

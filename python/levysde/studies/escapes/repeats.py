"""Independent runs of a weighted ensemble, on threads or on an executor."""

import contextlib
import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, positive
from levysde.densities.jump_tails import JumpTail, jump_tails
from levysde.engine import executors, machine_code
from levysde.engine.failures import Failure
from levysde.engine.grid import Grid
from levysde.engine.job import Job, LiveRun, Share
from levysde.estimates.study import Study
from levysde.model.status import PathStatus
from levysde.schemes import Scheme
from levysde.studies.escapes.problem import Escape

N_WINDOWS = 8
_RAREST_JUMP = 1e-30  # in a step, until the escapes show which jumps matter
_KEPT_PATHS = 4  # by a repeat
_WORK_PER_POLL = 1 << 21  # values


class Repeat(NamedTuple):
    """Shares of the whole weight. `escaped` and `lived`, its integral over time, are by window."""

    escaped: FloatArray
    lived: FloatArray
    remaining: float
    cost: int
    paths: list[tuple[FloatArray, FloatArray]]
    lost: float
    n_failed: int
    failure: Failure | None


class Setting(NamedTuple):
    """What the repeats of one estimate share."""

    job: Job
    scheme: Scheme
    rows: list[int]
    scores: list[tuple[int, float, bool]]
    tails: list[JumpTail]
    x0: FloatArray
    chances: FloatArray | None
    n_paths: int


class Repeater:
    """Runs repeats with keys that no others of the study have, and counts their cost.

    `rarest` is the chance in a step below which all jumps count as one size.
    """

    def __init__(self, study: Study, escape: Escape, max_cost: float) -> None:
        self.study, self.escape, self.max_cost = study, escape, positive("max_cost", max_cost)
        self.cost, self.rarest = 0, _RAREST_JUMP
        self._numbers = itertools.count()
        self._tails = functools.cache(lambda dt: jump_tails(escape.model, dt, _RAREST_JUMP))

    def affords(self, grid: Grid, n_paths: int) -> int:
        """Return how many more repeats are sure to fit in the cost."""
        return int((self.max_cost - self.cost) // (grid.n_steps * n_paths))

    def run(
        self, grid: Grid, n_paths: int, count: int, keep_paths: bool, x0: FloatArray | None = None
    ) -> list[Repeat]:
        """Return so many repeats, from `x0` if that is given."""
        study, escape = self.study, self.escape
        tails = [tail.down_to(self.rarest) for tail in self._tails(grid.dt)]
        job = escape.job(grid, large_jumps=bool(tails), rarest=self.rarest)
        study.admit(job.model)
        scheme = study.scheme._for_model(job.model)
        starts = escape.x0 if x0 is None else x0
        chances = escape.chances(starts) if len(starts) > 1 else None
        setting = Setting(job, scheme, escape.rows, escape.scores, tails, starts, chances, n_paths)
        task = functools.partial(_repeat, setting, study.seed.key)
        items = [(next(self._numbers), keep_paths) for _ in range(count)]
        study.progress.expect(count * n_paths * grid.n_steps)
        found = []
        with contextlib.ExitStack() as stack:
            executor = study.executor
            if executor is None and study.threads > 1 and job.model.backend == "compiled":
                executor = stack.enter_context(ThreadPoolExecutor(study.threads))
            results = executors.map_in_order(executor, task, items, study.progress.show)
            for repeat in stack.enter_context(contextlib.closing(results)):
                found.append(repeat)
                self.cost += repeat.cost
                study.progress.complete(n_paths * grid.n_steps)
        return found


def _repeat(
    setting: Setting, study_key: int, item: tuple[int, bool], poll: Callable[[int], object]
) -> Repeat:
    job, scheme, rows, scores, tails, x0, chances, n_paths = setting
    (number, keeps), model, grid = item, job.model, job.grid
    sequence = np.random.SeedSequence(study_key, spawn_key=(number,))
    key, of_jumps, of_bins = sequence.generate_state(3, np.uint64).tolist()
    jumps = None
    if tails:
        sources = [law._source(grid.dt) for law in model.laws]
        jumps = _core.LargeJumps(sources, [_core.JumpTail(*tail) for tail in tails], of_jumps)
    drawn: Any = slice(None)
    if chances is not None:
        drawn = np.random.default_rng(sequence).choice(len(x0), n_paths, p=chances)
    live = LiveRun(job, Share(range(n_paths), x0[drawn]), scheme, key, 1, levy=jumps)
    run = live.core
    if chances is not None:
        live.advance(0)
        values = live.rows()
        values[:, rows[:3]] /= len(x0) * chances[drawn, None]  # inside, escaped or stopped
        run.set_states(values[:, None])
    machine_code.offer(run, grid.n_steps)
    ensemble = _core.WeightedEnsemble(
        run, rows, scores, jumps, of_bins, keeps * _KEPT_PATHS, grid.n_steps
    )
    while not ensemble.advance(run.step() + _WORK_PER_POLL // (n_paths * job.n_rows) + 1):
        poll(run.path_steps())
    if keeps:
        live.audit()

    steps, escaped, lived, remaining = ensemble.rounds().T
    windows = (np.maximum(steps - 1, 0) * N_WINDOWS // grid.n_steps).astype(int)
    paths = []
    for kept in filter(None, ensemble.kept()):
        points = np.reshape(kept, (-1, model.dim + 1))[::-1]
        times = np.append(grid.times(points[:-1, 0]), points[-1, 0])
        paths.append((times, model.walls.reveal(points[:, 1:].copy())))
    lost, n_failed, status, step, state = ensemble.failure()
    before, after = grid.times(np.array([step - 1, step])).tolist()
    return Repeat(
        np.bincount(windows, escaped, N_WINDOWS).astype(float),
        np.bincount(windows, lived, N_WINDOWS).astype(float),
        float(remaining[-1]),
        run.path_steps(),
        paths,
        lost,
        n_failed,
        Failure(0, PathStatus(status), before, after, np.array(state)) if n_failed else None,
    )

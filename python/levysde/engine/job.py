"""One pass of the time loop, described so that any process can run any range of its paths."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.engine import machine_code
from levysde.engine.failures import Tally, tally
from levysde.engine.grid import Grid
from levysde.engine.observers import Observer, Stop
from levysde.model.audit import Audit
from levysde.model.compiled import Model
from levysde.model.rules import LevelAssignments, RulesOfLevel
from levysde.schemes import Scheme

_STEPS_PER_LOOK = 16
_FIRST_SUBSTEPS = 100  # a guess, until a step has been timed
_FAILURES_AUDITED = 4
_AUDIT_GROWTH = 8
_WORK_PER_AUDIT = 4_000_000  # path-steps, of a run that waits


@dataclass(frozen=True, eq=False)
class Job:
    """What to run.

    Attributes
    ----------
    grid : Grid
        The finest grid, on which the noise is drawn.
    strides : sequence of int
        One level for each, increasing from 1. A level's step is that many of the grid's, and all
        levels see the same noise path. A path that fails on one level fails on all.
    ensemble : int
        Below 64. Different ensembles of one seed are independent.
    first_step, last_step : int
        Run only this part of the grid. A run in parts has the bits of a run in one.
    rules : sequence of callable
        A study's own, which follow the model's.
    crowd : int, optional
        In a mean field, each so many consecutive paths interact. By default the whole share does.
    """

    model: Model
    grid: Grid
    observers: Sequence[Observer] = ()
    strides: Sequence[int] = (1,)
    ensemble: int = 0
    first_step: int = 0
    last_step: int | None = None
    rules: Sequence[RulesOfLevel] = ()
    crowd: int | None = None
    n_history: int = field(init=False)  # the rows that `past` reads, which follow the carried ones
    _assignments: list[LevelAssignments] = field(init=False)
    # By scheme and key, so that batches share their tapes.
    _plans: dict[tuple[Scheme, int], _core.Plan] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        model = self.model
        rules = [model.history.rules, *self.rules] if model.has_delays else self.rules
        levels = [model.assignments(rules, self.grid.dt * k, k) for k in self.strides]
        object.__setattr__(self, "_assignments", levels)
        object.__setattr__(self, "n_history", model.history.n_rows(self.grid.dt))
        if model.is_mean_field:
            observers = [
                replace(w, retires=False) if isinstance(w, Stop) else w for w in self.observers
            ]
            object.__setattr__(self, "observers", observers)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "rules": (), "_plans": {}}  # a worker needs only the assignments

    @property
    def steps(self) -> range:
        return range(
            self.first_step, self.grid.n_steps if self.last_step is None else self.last_step
        )

    @property
    def engine(self) -> "type[LiveRun]":
        if not self.model.is_large:
            return LiveRun
        from levysde.engine.large.run import LargeRun

        return LargeRun

    @property
    def n_rows(self) -> int:
        """How many values make up a path: its state, its carried rows and its history."""
        return self.model.dim + len(self.model.carried) + self.n_history

    def values_per_path(self) -> float:
        noises = self.model.n_brownian + self.model.n_levy
        held = (self.n_rows + noises) * (len(self.strides) + 3)
        return held + sum(observer.values_per_path() for observer in self.observers)


@dataclass(frozen=True, eq=False)
class Share:
    """A range of paths, with their rows of x0 (or its one row) and of any given increments.

    Paths that have `carried` rows are resumed, and skip the starting rules. `origins` are the
    paths whose own numbers these take, if they are not the same ones.
    """

    paths: range
    x0: FloatArray
    dB: FloatArray | None = None
    dL: FloatArray | None = None
    carried: FloatArray | None = None
    origins: NDArray[np.int64] | None = None

    def part(self, first: int, count: int) -> "Share":
        rows = slice(first, first + count)
        given: list[Any] = [self.dB, self.dL, self.carried, self.origins]
        rest: list[Any] = [None if each is None else each[rows] for each in given]
        return Share(self.paths[rows], self.x0 if len(self.x0) == 1 else self.x0[rows], *rest)


@dataclass(frozen=True, eq=False)
class Batch:
    """What came of a share.

    Attributes
    ----------
    results : list of ndarray
        One for each observer.
    final : ndarray
        (path, d) on the finest level; NaN for paths that failed, stopped or began as NaN.
    carried : ndarray
        (path, row) likewise, but a path that failed has the values that it had then.
    status, failed_step : ndarray
        For each path, a `PathStatus` and the grid point that it failed to reach (or 0).
    path_steps : int
        The steps of the finest level that live paths took.
    """

    paths: range
    results: list[FloatArray]
    status: NDArray[np.uint8]
    path_steps: int
    _run: _core.Run
    _n_rows: int

    # Copied on demand: an average over short paths needs none of these.
    @functools.cached_property
    def final(self) -> FloatArray:
        return _rows_of(self._run, self._run.dim())

    @functools.cached_property
    def carried(self) -> FloatArray:
        return _rows_of(self._run, self._n_rows)[:, self._run.dim() :]

    @functools.cached_property
    def failed_step(self) -> NDArray[np.int64]:
        return self._run.failed_step()

    def __getstate__(self) -> dict[str, object]:
        names = "paths", "results", "status", "path_steps", "final", "carried", "failed_step"
        return {name: getattr(self, name) for name in names}


class LiveRun:
    """A share's paths in this process, which can wait at any grid point.

    A `recoverable` run stays usable after an exception, at an earlier grid point. It also audits
    its compiled functions as it goes, and so may raise `MismatchError`. `levy` draws in the
    stead of the model's laws, and may have further columns for the rules.
    """

    def __init__(
        self,
        job: Job,
        share: Share,
        scheme: Scheme,
        key: int,
        threads: int,
        *,
        recoverable: bool = False,
        levy: _core.Source | None = None,
        normal: Callable[[float], _core.Source] = _core.gaussian_source,
    ) -> None:
        model, grid = job.model, job.grid
        self.job = job
        self._opened = [observer.open(share.paths) for observer in job.observers]
        levels = zip(job.strides, job._assignments, strict=True)
        sources = (
            [levy] if levy else [law._source(grid.dt) for law in model.laws if share.dL is None]
        )
        brownian = [normal(math.sqrt(grid.dt))] * model.n_brownian
        self.core = _core.Run(
            brownian=brownian if share.dB is None else share.dB,
            levy=sources if share.dL is None else share.dL,
            observers=[observer for observer, _ in self._opened],
            equation=model.equation(levy.dim - model.n_levy if levy else 0),
            grid=(grid.start, grid.end, grid.n_steps),
            levels=[(scheme._formula(grid.dt * stride), stride, rules) for stride, rules in levels],
            sequences=[None if law is None else law() for _, law in model.sequences.values()],
            key=key,
            ensemble=job.ensemble,
            states=_starting_rows(job, share)[:, None],
            n_history=job.n_history,
            first_path=share.paths.start,
            first_step=job.first_step,
            fresh=share.carried is None,
            recoverable=recoverable,
            threads=threads,
            plan=job._plans.get((scheme, key)),
        )
        job._plans[scheme, key] = self.core.plan()
        self._may_stop = any(isinstance(observer, Stop) for observer in job.observers)
        self._noted = [
            result
            for observer, (_, result) in zip(job.observers, self._opened, strict=True)
            if isinstance(observer, Stop) and not observer.retires
        ]
        self._offered: float = job.first_step  # the steps up to here have been weighed
        self._next_offer: float = job.first_step
        self._pace = 0.0
        self._next_audit = job.first_step + 1 if recoverable else math.inf
        self._most_incidents = 0 if recoverable else math.inf
        self._audited = 0

    def advance(self, last: int, report: Callable[[int], object] = int) -> int:
        """Run to this grid point, with machine code as soon as the steps sure to come repay it.

        `report` gets the path-steps done, many times a second. The result grows with each path
        that fails or shows several roots.
        """
        first, run = self.job.first_step, self.core
        while last > self._next_offer:
            step = run.step()
            if self.job.model.takes_substeps:  # only running shows what a step costs
                target = min(last, first + 4 * (step - first) + 1)
                n_steps = int(target - self._offered) if self._pace else _FIRST_SUBSTEPS
            else:
                target = min(last, first + 4 * (step - first) + 256) if self._may_stop else last
                n_steps = int(target - self._offered)
            settled = machine_code.offer(run, n_steps, self._pace) or run.n_live() == 0
            # Short advances add up, and are weighed when they have grown by a quarter.
            self._offered = target
            self._next_offer = math.inf if settled else target + (target - first) // 4
            if settled or (target == last and not self.job.model.takes_substeps):
                break
            began = time.perf_counter()
            run.advance(target, report)
            if self.job.model.takes_substeps:
                self._pace = (time.perf_counter() - began) / max(target - step, 1)
        # A crowd that has been noted as stopped goes on, but only while some path has not.
        while self._noted and (step := run.step()) < last:
            run.advance(min(last, step + (step - first) // 4 + _STEPS_PER_LOOK), report)
            if not any(
                (np.isnan(noted()[:, 0]) & (run.status() == 0)).any() for noted in self._noted
            ):
                last = run.step()
        incidents = run.advance(last, report)
        if last >= self._next_audit or incidents > self._most_incidents:
            self._most_incidents = _AUDIT_GROWTH * incidents
            self.audit()
        return incidents

    def audit(self) -> None:
        """Compare the compiled functions with the user's where the paths have lately been."""
        job, run = self.job, self.core
        step, before, self._audited = run.step(), self._audited, run.path_steps()
        gap = min(_AUDIT_GROWTH * (step - job.first_step), _WORK_PER_AUDIT // run.n_paths())
        self._next_audit = min(step + gap + 1, job.steps.stop)
        Audit(job.model).add(take_visits(run, job.grid), self._audited - before)

    def select(self, indices: NDArray[np.int64]) -> None:
        """Make path i a copy of path ``indices[i]``, with noise and event clocks of its own."""
        had_code = self.core.has_machine_code()
        self.core.select(indices)
        if had_code and not self.core.has_machine_code():  # the blocks have another width
            self._next_offer, self._offered = 0, self.job.first_step

    def rows(self) -> FloatArray:
        """Return the states and then the carried rows, as (path, row). See `Batch`."""
        return _rows_of(self.core, self.job.n_rows)

    def results(self) -> list[FloatArray]:
        """Return what each observer has so far."""
        return [result() for _, result in self._opened]


def run_share(
    job: Job, share: Share, scheme: Scheme, key: int, threads: int, report: Callable[[int], object]
) -> tuple[Batch, Tally]:
    """Run the paths to the job's end, in this process."""
    live = job.engine(job, share, scheme, key, threads)
    run, n_rows = live.core, job.n_rows
    try:
        live.advance(job.steps.stop, report)
    finally:
        run.release_threads()
    batch = Batch(share.paths, live.results(), run.status(), run.path_steps(), run, n_rows)
    return batch, tally(run, share.paths.start, job.grid, job.strides)


def take_visits(run: _core.Run, grid: Grid) -> FloatArray:
    """Return some places that paths reached or failed at, as rows of (t, state, carried rows)."""
    places = run.take_visits()
    if run.n_live() < run.n_paths() and len(failed := run.status().nonzero()[0]):
        failed = failed[:: 1 + len(failed) // _FAILURES_AUDITED]
        steps, rows = run.failed_step()[failed], run.last_state()[failed, : places.shape[1] - 1]
        ends = [np.column_stack([np.maximum(steps - back, 0), rows]) for back in (0, 1)]
        places = np.vstack([places, *ends])
    places[:, 0] = grid.times(places[:, 0])
    return places


def _rows_of(run: _core.Run, n_rows: int) -> FloatArray:
    rows, dim = np.empty((run.n_paths(), n_rows), order="F"), run.dim()
    run.copy_states(rows[:, None])
    if n_rows > dim and run.n_live() < len(rows):
        failed = run.status() > 0
        rows[failed, dim:] = run.last_state()[failed, dim:]
    return rows


def _starting_rows(job: Job, share: Share) -> FloatArray:
    """Return the states, the carried rows and the history, as (path, row)."""
    model, shape = job.model, (len(share.paths), job.n_rows)
    if len(share.x0) == 1 and share.carried is None and model.n_paths is None:
        rest = [*model.carried.values(), *[np.nan] * job.n_history]
        row = np.concatenate([share.x0[0], rest])
        return np.ndarray(shape, float, row, strides=(0, row.itemsize))
    rows = np.empty(shape, order="F")  # as in the blocks
    states, carried, history = np.split(rows, [model.dim, job.n_rows - job.n_history], axis=1)
    states[:], history[:] = share.x0, np.nan
    carried[:] = model.initial_rows(share.paths if share.origins is None else share.origins)
    if share.carried is not None:
        named, history[:] = np.split(
            share.carried, [share.carried.shape[1] - job.n_history], axis=1
        )
        carried[:, : named.shape[1]] = named
    return rows

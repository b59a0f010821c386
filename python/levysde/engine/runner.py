"""Runs the jobs of one public call, with the options that all such calls share."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias, TypeVar

import numpy as np

from levysde import _checks, _core
from levysde._checks import FloatArray
from levysde._host.cores import usable_cores
from levysde._host.memory import require_memory
from levysde.engine import executors, failures
from levysde.engine.grid import Grid
from levysde.engine.job import Batch, Job, LiveRun, Share, run_share, take_visits
from levysde.engine.large.choice import large_model
from levysde.engine.progress import Progress
from levysde.laws.seeds import SeedLike, resolve_seed
from levysde.model.audit import Audit
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE
from levysde.schemes import Adaptive, Scheme, resolve_scheme

T = TypeVar("T")
OnFailure: TypeAlias = Literal["warn", "raise", "ignore"]

MAX_THREADS = 4096
# Sums are taken over groups of at most this many paths, here and in the core's `Moments`. Batch
# sizes are powers of two and hold whole groups, so reductions see one fixed tree.
PATH_GROUP = 128
_LARGEST_BATCH = 1 << 17
_BATCH_VALUES = 1 << 22
_TASK_PATH_STEPS = 1 << 31  # some seconds of work: little is lost with a worker
_TASK_GIVEN_VALUES = 1 << 20  # given increments travel with a task, and Dask warns beyond 10 MB


class Runner:
    """A context manager. On leaving it warns, or raises, once for all the jobs that it ran.

    It audits their compiled functions, so its public call must be under `usual_errstate`.
    """

    def __init__(
        self,
        seed: SeedLike,
        scheme: str | Scheme = "semi-implicit",
        threads: int | None = None,
        executor: object = None,
        progress: bool | None = None,
        on_failure: OnFailure = "warn",
    ) -> None:
        self.scheme = resolve_scheme(scheme)
        self.executor = executors.check_executor(executor)
        if threads is None:
            # An executor already keeps its cores busy with tasks.
            threads = usable_cores() if executor is None else 1
        self.threads = _checks.integer("threads", threads, high=MAX_THREADS)
        self.on_failure = _checks.choice("on_failure", on_failure, ("warn", "raise", "ignore"))
        self.progress = Progress(None if progress is None else _checks.flag("progress", progress))
        self.seed = resolve_seed(seed)
        self._tally = failures.Tally()
        self._model: Model | None = None
        self._audit: Audit | None = None
        self._live: LiveRun | None = None

    @property
    def n_failed(self) -> int:
        return self._tally.n_failed

    @property
    def estimates_void(self) -> bool:
        """Whether a study's estimates must be NaN, because survivors alone would bias them."""
        return self.n_failed > 0 and self.on_failure != "ignore"

    def compile(
        self,
        sde: SDE,
        grid: Grid,
        x0: FloatArray,
        *,
        given_levy: bool = False,
        crowds: bool = False,
        arrays: bool = False,
        track: object = None,
    ) -> Model:
        """Trace the equation. One warning names all its slow functions, when it first runs.

        A mean field is refused, unless the caller knows that its paths come in `crowds`. A large
        system runs on whole `arrays` where that is quicker if the caller says so, or if it must.
        """
        arguments = sde, grid.span, x0, self.scheme, given_levy
        if large := large_model(*arguments, by_choice=arrays, few_paths=crowds, track=track):
            return large
        offers = ("past", "mean") if crowds else ("past",)
        model = compile_model(sde, grid.span, x0, warn=False, given_levy=given_levy, offers=offers)
        self.scheme = self.scheme._at_step(grid.dt)
        model.takes_substeps = isinstance(self.scheme, Adaptive)
        return model

    def map(
        self,
        job: Job,
        share: Share,
        summarise: Callable[[Batch], T],
        *,
        count_failures: bool = True,
    ) -> Iterator[T]:
        """Yield ``summarise(batch)`` for consecutive batches of the paths.

        `summarise` runs where the batch does, so it is the place to reduce. Failures are not
        counted for paths that are not the caller's own, or that have been run before.
        """
        audit = self.admit(job.model)
        size = self._batch_size(job, share)
        parts = (share.part(first, size) for first in range(0, len(share.paths), size))
        scheme = self.scheme._for_model(job.model)
        task = functools.partial(_run, job, scheme, self.seed.key, self.threads, summarise)
        self.progress.expect(len(share.paths) * len(job.steps))
        outcomes = executors.map_in_order(self.executor, task, parts, self.progress.show)
        with contextlib.closing(outcomes):
            for summary, tally, visits, work in outcomes:
                audit.add(visits, work)
                if count_failures:
                    self._tally = self._tally.then(tally)
                self.progress.complete(tally.n_paths * len(job.steps))
                yield summary

    def advance(self, job: Job, share: Share, *, count_failures: bool = True) -> Share:
        """Return the paths as the job leaves them, for a job that starts at its last step."""
        parts = self.map(job, share, _final, count_failures=count_failures)
        x0, carried = map(np.concatenate, zip(*parts, strict=True))
        return dataclasses.replace(share, x0=x0, carried=carried)

    def record(self, job: Job, share: Share, *, count_failures: bool = True) -> FloatArray:
        """Return what the job's first observer gives, with a row for each of the paths."""
        parts = self.map(job, share, _first_result, count_failures=count_failures)
        return np.concatenate(list(parts))

    def start(self, job: Job, share: Share) -> LiveRun:
        """Return the paths at the job's first grid point, to be advanced in this process."""
        self.admit(job.model)
        scheme = self.scheme._for_model(job.model)
        live = job.engine(job, share, scheme, self.seed.key, self.threads, recoverable=True)
        live.advance(job.first_step)
        self._live = live
        return live

    def admit(self, model: Model) -> Audit:
        model.warn_if_slow()
        if self._audit is None or model is not self._model:
            self.scheme._check(model)
            self._finish_audit()
            self._model, self._audit = model, Audit(model)
        return self._audit

    def _finish_audit(self) -> None:
        live, self._live = self._live, None
        if live is not None:
            live.audit()
        if self._audit is not None:
            self._audit.finish()

    def _batch_size(self, job: Job, share: Share) -> int:
        if job.model.is_mean_field:
            crowd = job.crowd or len(share.paths)
            task = f"A mean field of {_checks.counted(crowd, 'path')}"
            require_memory(crowd * int(job.values_per_path()), task, "Use fewer paths.")
            return crowd
        size = min(_LARGEST_BATCH, _BATCH_VALUES / job.values_per_path())
        if self.executor is not None:
            n_tasks = 4 * executors.count_workers(self.executor)
            size = min(size, len(share.paths) / n_tasks, _TASK_PATH_STEPS / max(len(job.steps), 1))
            given = sum(noise[0].size for noise in (share.dB, share.dL) if noise is not None)
            size = min(size, _TASK_GIVEN_VALUES / max(given, 1))
        size = 1 << (max(int(size), PATH_GROUP).bit_length() - 1)
        if job.n_history:
            task = f"Keeping {job.n_history:,} past values of each path"
            held = min(size, len(share.paths)) + _core.LANES
            require_memory(
                held * int(job.values_per_path()), task, "Use a larger dt or shorter lags."
            )
        return size

    def __enter__(self) -> Runner:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        self.progress.close()
        if error is None and self._model is not None:
            self._finish_audit()
            failures.report(self._tally, self._model, self.on_failure)


def _first_result(batch: Batch) -> FloatArray:
    return batch.results[0]


def _final(batch: Batch) -> tuple[FloatArray, FloatArray]:
    return batch.final, batch.carried


def _run(
    job: Job,
    scheme: Scheme,
    key: int,
    threads: int,
    summarise: Callable[[Batch], T],
    share: Share,
    report: Callable[[int], object] = int,
) -> tuple[T, failures.Tally, FloatArray, int]:
    batch, tally = run_share(job, share, scheme, key, threads, report)
    return summarise(batch), tally, take_visits(batch._run, job.grid), batch.path_steps

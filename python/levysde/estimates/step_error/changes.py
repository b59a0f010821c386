"""How a mean changes from level to level of one run, at given times or where paths stop."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde._core import Input
from levysde.engine.job import Batch, Job, Share
from levysde.engine.moments import moments_of, total_moments
from levysde.engine.observers import Moments, Stop
from levysde.engine.runner import Runner
from levysde.model.rules import Rules, Update

# Runs a job, to which it adds its observers, on a share. It returns the moments of
# `changes_between` the job's levels, as (change, ..., 3).
Measure: TypeAlias = Callable[[Runner, Job, Share], FloatArray]


def changes_between(levels: Sequence[Any]) -> list[Any]:
    """Return each level's values less those of the finer one, from the coarsest level down."""
    return [coarse - fine for fine, coarse in itertools.pairwise(levels)][::-1]


def on_levels(job: Job, values: Any) -> list[Any]:
    """Return the finest level's expressions as an observer reads them on each level."""
    return [job.model.on_level(values, level) for level in range(len(job.strides))]


def in_means(values: Any, fractions: NDArray[np.floating]) -> Measure:
    """Measure the means of `values`, at the grid points nearest to these fractions of the span."""

    def measure(runner: Runner, job: Job, share: Share) -> FloatArray:
        coarsest = job.strides[-1]
        nearest = np.rint(fractions * (job.grid.n_steps // coarsest))
        steps = np.maximum(nearest, fractions > 0).astype(np.int64) * coarsest
        changes = changes_between(on_levels(job, values))
        observers = [Moments(job.model.nodes(change), steps) for change in changes]
        job = replace(job, observers=observers, last_step=int(steps[-1]))
        return total_moments(runner.map(job, share, _stacked, count_failures=False))

    return measure


def in_mean_time(happened: Any, when: Any, rest: FloatArray) -> Measure:
    """Measure the mean time `when` something has `happened`, or the span has ended."""

    def measure(runner: Runner, job: Job, share: Share) -> FloatArray:
        model, grid = job.model, job.grid
        gone, time, rules = happened, when, []
        if not model.is_large:  # whose levels stop by themselves
            gone, time = model.carry("gone"), model.carry("exit time")
            now_gone = np.maximum(gone, happened)
            # A level that is done waits at `rest`, since going on it might fail and end the others.
            state = model.inputs(Input.state, model.dim)
            parked = [(x, np.where(now_gone, at, x)) for x, at in zip(state, rest, strict=True)]
            parked *= not model.is_mean_field  # whose paths go on, since the others feel them
            update = Update([(gone, now_gone), (time, np.where(gone, time, when)), *parked])
            rules = [lambda dt, stride: Rules([update], (), [update])]
        flags, times = zip(*on_levels(job, [gone, time]), strict=True)
        over = np.maximum(functools.reduce(np.minimum, flags), model.time() >= grid.end)
        steps = range(0, grid.n_steps + 1, job.strides[-1])
        stop = Stop(model.nodes([over, *changes_between(times)]), steps)
        job = replace(job, observers=[stop], rules=rules)
        stopped = runner.record(job, share, count_failures=False)
        return moments_of(stopped[:, 1:])[:, None]

    return measure


def _stacked(batch: Batch) -> FloatArray:
    return np.stack(batch.results)

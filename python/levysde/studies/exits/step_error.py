"""The error of the step in a mean exit time."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._core import Input
from levysde.engine.grid import Grid
from levysde.engine.moments import moments_of
from levysde.engine.watches import Stop
from levysde.estimates.rare_events import is_random
from levysde.estimates.readout import on_level
from levysde.estimates.step_error.check import RATIO, StepCheck, changes_between
from levysde.estimates.step_error.resolution import foresee
from levysde.model.rules import Rules, Update

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.engine.job import Batch, Job, Share
    from levysde.engine.runner import Runner
    from levysde.estimates.step_error.verdict import Sampled, StepError
    from levysde.studies.exits.regions import Region

_WORK = 0.6  # a path costs more here: it runs until it has left at every step size
_HALVINGS_WITHOUT_NOISE = 8


def check_exit_time(
    runner: Runner, job: Job, share: Share, region: Region, sampled: Sampled, latest: float
) -> tuple[StepError, list[str]]:
    """Check the mean time of a job's paths. Hardly any stays three times as long as `latest`."""
    model, grid = job.model, job.grid
    if (n_steps := RATIO * math.ceil(3 * latest / grid.dt / RATIO + 1)) < grid.n_steps:
        grid = Grid(0.0, n_steps * grid.dt, n_steps)
    outlook = foresee(model, runner.scheme, grid, share.x0, stops=True)
    if region.is_diffusive and not region.is_bridged:
        outlook = outlook._replace(order=0.5)
    if not is_random(model):  # every path's time has the same lag to the grid
        outlook = outlook._replace(halvings_for_lags=_HALVINGS_WITHOUT_NOISE)
    # Missing one exit may add a whole exit time.
    sampled = sampled._replace(event=2 * sampled.spread)
    reach = max(sampled.value.item(), grid.dt) / grid.end
    measure = functools.partial(_measure, runner, region.exit_on_any_level().happened, share.x0[0])
    step = StepCheck(model, grid, share, outlook, sampled, measure, _WORK, reach).run()
    step = step.within(0, math.inf)
    return step, step.notes(job.grid.dt, outlook, lambda _: "the mean exit time")


def _measure(runner: Runner, happened: Any, rest: FloatArray, job: Job, share: Share) -> FloatArray:
    model, grid = job.model, job.grid
    gone, time = model.carry("gone"), model.carry("exit time")
    now_gone = np.maximum(gone, happened)
    # A level that has left waits at x0, since beyond the region it might fail and end the others.
    parked = [
        (x, np.where(now_gone, at, x))
        for x, at in zip(model.inputs(Input.state, model.dim), rest, strict=True)
    ]
    update = Update([(gone, now_gone), (time, np.where(gone, time, model.time())), *parked])
    flags, times = zip(
        *(on_level(model, [gone, time], k) for k in range(len(job.strides))), strict=True
    )
    over = np.maximum(functools.reduce(np.minimum, flags), model.time() >= grid.end)
    stop = Stop(
        model.nodes([over, *changes_between(times)]), range(0, grid.n_steps + 1, job.strides[-1])
    )
    job = replace(job, watches=[stop], rules=[lambda dt, stride: Rules([update], (), [update])])
    return moments_of(np.concatenate(list(runner.map(job, share, _changes, count_failures=False))))[
        :, None
    ]


def _changes(batch: Batch) -> FloatArray:
    return batch.results[0][:, 1:]

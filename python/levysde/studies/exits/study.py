"""`first_exit`: when and where paths first leave a region."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.engine.grid import Grid, make_grid
from levysde.engine.job import Batch, Job, Share
from levysde.engine.moments import moments_of
from levysde.engine.observers import Stop
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start
from levysde.errors import usual_errstate
from levysde.estimates.averages import Sampled
from levysde.estimates.crowds import among_crowds
from levysde.estimates.score_intervals import is_random, with_events
from levysde.estimates.step_error.changes import in_mean_time
from levysde.estimates.step_error.check import StepCheck
from levysde.estimates.step_error.resolution import RATIO, find_resolution
from levysde.estimates.step_error.verdict import StepError
from levysde.estimates.study import Study, study_share, study_start
from levysde.estimates.tails import describe_heavy_tail, tail_index_below
from levysde.laws.seeds import SeedLike
from levysde.model.equation import SDE
from levysde.schemes import Scheme
from levysde.studies.exits.regions import Region
from levysde.studies.exits.result import FirstExit

_N_PATHS = 10_000
_HOPELESS = 0.9  # of the paths still inside
_WORK = 0.6  # a path of the check costs more: it runs until it has left at every step size
_HALVINGS_WITHOUT_NOISE = 8


@usual_errstate
def first_exit(
    sde: SDE,
    x0: Start,
    region: tuple[ArrayLike, ArrayLike] | Callable[[Any, Any], Any],
    dt: float,
    *,
    t_max: float,
    t0: float = 0.0,
    n_paths: int | None = None,
    bridge: bool = True,
    check_step: bool = True,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> FirstExit:
    """Sample the time inf{t >= t0: X_t is not in the region}, and the state at that time.

    A path costs nothing once it has left, so `t_max` may be generous. An `EstimateWarning` says
    when the times seem to have no variance, as those of a free particle on a half-line don't.

    Parameters
    ----------
    sde : SDE
    x0 : array_like
        One state, or one per path. A path that starts outside leaves at `t0`.
    region : (low, high) or callable
        The open box low < x < high, with each side a number or of length d and possibly infinite;
        or a function of ``(t, x)`` that is true inside.
    dt : float
    t_max : float
        Paths still inside then are counted, with an `EstimateWarning`, and make `mean_time` NaN.
    t0 : float
        The time of the start. `t_max` and the results are times on the same clock, not durations.
    n_paths : int, optional
        By default 10,000, or as many as the model has `per_path` numbers.
    bridge : bool
        Draw whether the Brownian part, that of `levy` included, left the region between two grid
        points. That removes a bias of order sqrt(dt), and puts such an exit on the edge itself.
    check_step : bool
        Also run some paths at other steps, for `step_error` and an `interval` that covers it. An
        `EstimateWarning` says when the step's error matters. It adds up to half to the time.
    seed, scheme, threads, executor, progress
        As for `simulate`, whose paths these are.
    on_failure : {"warn", "raise", "ignore"}
        After a path fails inside the region the estimates are NaN. "ignore" gives the others' mean.

    Returns
    -------
    FirstExit

    Examples
    --------
    >>> import levysde as ls
    >>> exits = ls.first_exit(ls.SDE(diffusion=1.0), 0.0, (-1, 2), 0.01, t_max=100, seed=1)
    >>> round(exits.mean_time, 1), sorted(set(exits.states.tolist()))
    (2.0, [-1.0, 2.0])
    """
    if (t0 := _checks.finite("t0", t0)) and _checks.finite("t_max", t_max) <= t0:
        raise ValueError(f"t_max must be after t0 = {t0:g}, got {t_max}. It is not a duration.")
    grid = make_grid((t0, t_max if t0 else _checks.positive("t_max", t_max)), dt)
    sde, starts = study_start(sde, x0, grid.start, n_paths, _N_PATHS)
    bridge = _checks.flag("bridge", bridge)
    check_step = _checks.flag("check_step", check_step)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        model = study.compile(sde, grid, starts, crowds=True)
        inside = Region(model, region, bridge)
        share = study_share(model, starts, n_paths, _N_PATHS)
        n_paths, remedy = len(share.paths), "Pass a smaller n_paths."
        require_memory(n_paths * (model.dim + 8), f"Keeping {n_paths:,} exits", remedy)
        happened, state = inside.exit(grid.dt)
        noted = model.nodes([happened, *state, *[inside.time] * model.takes_substeps])
        job = Job(model, grid, [Stop(noted, range(grid.n_steps + 1))])
        times, states, cost = np.empty(n_paths), np.empty((n_paths, model.dim)), 0
        summarise = functools.partial(_exits, grid, (model.low, model.high))
        for rows, *found, steps in study.map(job, share, summarise):
            times[rows], states[rows] = found
            cost += steps

        def moments(job: Job, crowd: Share) -> FloatArray:
            ((_, others, *_),) = study.map(job, crowd, summarise, count_failures=False)
            return moments_of(np.minimum(others, grid.end) - t0)[None]

        counted = times[:0] if study.estimates_void else times[~np.isnan(times)]
        restricted = np.minimum(counted, grid.end) - t0
        sampled = Sampled.of(moments_of(restricted)[None])
        sampled = among_crowds(study, job, share, sampled, moments)
        restricted_mean, n_inside = t0 + sampled.value.item(), np.count_nonzero(np.isinf(counted))
        index = None
        if n_outside := np.count_nonzero(times == t0):
            note = f"{n_outside:,} paths start outside the region, so they leave at t = {t0:g}."
            study.notes.append(note)
        if n_inside:
            study.caution(
                f"{n_inside:,} of {n_paths:,} paths are still inside at t_max = {grid.end:g}, so "
                f"mean_time is NaN; it is at least {restricted_mean:.4g}. Raise t_max."
                + " For so rare an exit, use escape_time or escape_probability."
                * bool(n_inside > _HOPELESS * n_paths)
            )
        elif (index := tail_index_below(restricted, 2)) is not None:
            heavy = describe_heavy_tail("exit times", index)
            study.caution(f"{heavy} Use survival(t), or quantiles.")
        step = StepError.unknown(sampled)
        if check_step and counted.size:
            if n_inside and is_random(model):  # the exits may be rare events
                sampled = with_events(sampled, 0, np.nan, counted.size)
            # Under a heavy tail, one path of the check could outlast the whole study.
            latest = np.quantile(restricted, 1 if index is None else 0.99)
            step = _step_error(study, job, share, inside, sampled, float(latest))
            step.report(study, grid.dt, lambda _: "the mean exit time")

    low, high = step.interval()
    return study.result(
        FirstExit,
        model,
        times=times,
        states=model.shown(states),
        mean_time=math.nan if n_inside else restricted_mean,
        stderr=math.nan if n_inside else sampled.stderr.item(),
        restricted_mean=restricted_mean,
        step_error=step.error.item(),
        interval=(t0 + low.clip(0).item(), t0 + high.item()),
        t0=t0,
        t_max=grid.end,
        dt=grid.dt,
        cost=cost,
    )


def _step_error(
    study: Study, job: Job, share: Share, region: Region, sampled: Sampled, latest: float
) -> StepError:
    """Check the mean time of a job's paths. Hardly any stays three times as long as `latest`."""
    model, grid = job.model, job.grid
    if (n_steps := RATIO * math.ceil(3 * latest / grid.dt / RATIO + 1)) < grid.n_steps:
        grid = Grid(grid.start, grid.start + n_steps * grid.dt, n_steps)
    happened = region.exit_on_any_level().happened
    resolution = find_resolution(study, model, grid, share, model.nodes([happened]), stops=True)
    if region.is_diffusive and not region.is_bridged:
        resolution = resolution._replace(order=0.5)
    if not is_random(model):  # every path's time has the same lag to the grid
        resolution = resolution._replace(halvings_for_lags=_HALVINGS_WITHOUT_NOISE)
    sampled = sampled._replace(event=2 * sampled.spread)  # a missed exit may add a whole time
    reach = max(sampled.value.item(), grid.dt) / (grid.end - grid.start)
    measure = in_mean_time(happened, region.time, share.x0[0])
    bounds = 0, math.inf
    check = StepCheck(study, model, grid, share, resolution, sampled, measure, bounds, _WORK, reach)
    return check.run()


def _exits(
    grid: Grid, domain: tuple[FloatArray, FloatArray], batch: Batch
) -> tuple[slice, FloatArray, FloatArray, int]:
    (stopped,) = batch.results
    exited = ~np.isnan(stopped[:, 0])
    places, between = np.split(stopped[:, 1:], [len(domain[0])], axis=1)  # substeps note the time
    when = between[:, 0] if between.size else grid.times(stopped[:, 0])
    times = np.where(exited, when, np.where(batch.status, np.nan, np.inf))
    states = np.where(exited[:, None], places, np.clip(batch.final, *domain))
    return slice(batch.paths.start, batch.paths.stop), times, states, batch.path_steps

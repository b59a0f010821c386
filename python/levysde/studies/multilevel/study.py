"""`multilevel`: an expectation to a given accuracy, by Giles' multilevel Monte Carlo method."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks, _core
from levysde.engine.grid import make_grid
from levysde.engine.job import Share
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start, check_sde, in_real_form, initial_states
from levysde.errors import usual_errstate
from levysde.estimates.averages import NORMAL_975
from levysde.estimates.results import ComplexShape, as_estimate
from levysde.estimates.score_intervals import event_range
from levysde.estimates.step_error.resolution import find_resolution
from levysde.estimates.study import Study, trace_quantity
from levysde.laws.seeds import SeedLike
from levysde.model.equation import SDE
from levysde.model.statistics import Track
from levysde.schemes import Scheme
from levysde.studies.multilevel.ladder import BIAS_SHARE
from levysde.studies.multilevel.refinement import FIRST_PATHS, refine
from levysde.studies.multilevel.result import Level, Multilevel
from levysde.studies.multilevel.sampler import LevelSampler, cost_per_path


@usual_errstate
def multilevel(
    sde: SDE,
    f: Callable[..., Any],
    x0: Start,
    t_span: ArrayLike,
    dt: float,
    *,
    rmse: float,
    max_levels: int = 16,
    max_cost: float = 1e11,
    track: Track | None = None,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> Multilevel:
    """Estimate E f(T, X_T) to a root-mean-square error that includes the step's bias.

    With f[l] the value at step dt / 2^l, E f[L] = E f[0] + the sum of E (f[l] - f[l-1]). Each
    difference is taken on one noise path, so it is small and needs few paths. Levels and paths are
    added until the estimated error is below `rmse` (Giles, 2008). If that can't be done,
    `converged` is False and an `EstimateWarning` says why. Where f is one value but for a rare
    event, each level runs until it has seen 100 events, or enough paths that missing them is safe.

    Parameters
    ----------
    sde : SDE
    f : callable
        Of ``(t, x)``, traced like a coefficient. If it returns several values, each meets `rmse`.
    x0 : array_like
        One state.
    t_span : (float, float)
    dt : float
        The coarsest step. It should be small enough for a path to resemble the equation's.
    rmse : float
    max_levels : int
        At least 3.
    max_cost : float
        In path-steps. The run stops as soon as it foresees that it needs more.
    track : dict, optional
        Statistics of the path from `levysde.running`, which f receives by keyword.
    seed, scheme, threads, executor, progress
        As for `simulate`. The result does not depend on `threads` or `executor`.
    on_failure : {"warn", "raise", "ignore"}
        After a failed path the estimates are NaN. "ignore" gives the survivors' mean on each level.
        Levels lose different paths, so `converged` is False if that could matter at this `rmse`.

    Returns
    -------
    Multilevel

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -x, diffusion=1.0)
    >>> mean = ls.multilevel(sde, lambda t, x: x, 1.0, (0, 1), 0.25, rmse=1e-3, seed=1)
    >>> round(mean.value, 2), mean.converged  # exp(-1)
    (0.37, True)
    """
    grid = make_grid(t_span, dt)
    sde, x0 = in_real_form(sde, x0, grid.start, None)
    if np.size(_checks.finite_array("x0", x0)) > (check_sde(sde).dim or 1):
        raise ValueError(
            f"x0 must be one state, got {_checks.show(x0)}: multilevel chooses the number of paths "
            "itself. For a system, pass dim= to SDE."
        )
    states, _ = initial_states(sde, x0, None)
    rmse = _checks.positive("rmse", rmse)
    max_levels = _checks.integer("max_levels", max_levels, len(FIRST_PATHS), _core.MAX_ENSEMBLES)
    max_cost = _checks.positive("max_cost", max_cost)
    least = sum(n * cost_per_path(grid, level) for level, n in enumerate(FIRST_PATHS))
    if least > max_cost:
        raise ValueError(
            f"The first three levels from dt = {grid.dt:g} take {least:.3g} path-steps, but "
            f"max_cost is {max_cost:.3g}. Start from a larger dt, or raise max_cost."
        )
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        model = study.compile(sde, grid, states, arrays=True, track=track)
        values, shape = trace_quantity(model, f, track)
        model.refuse_per_path("multilevel")
        share = Share(range(1), states)
        resolution = find_resolution(study, model, grid, share, model.nodes(values), track)
        sampler = LevelSampler(study, model, grid, states, values, resolution)
        n_parts = 2 if isinstance(shape, ComplexShape) else 1
        obstacle = refine(sampler, rmse / math.sqrt(n_parts), max_levels, max_cost)
    return _result(sampler, shape, rmse, obstacle)


def _result(
    sampler: LevelSampler, shape: tuple[int, ...], target: float, obstacle: str | None
) -> Multilevel:
    study, model, grid = sampler.study, sampler.model, sampler.grid
    parts, ladder = sampler.averages.values(), sampler.ladder()
    with np.errstate(invalid="ignore"):
        value = np.sum([part.mean for part in parts], axis=0)
        stderr = np.sqrt(np.sum([part.variance / part.n_alive for part in parts], axis=0))
        bias = sampler.bias() if ladder.is_finite() else np.full(value.shape, np.nan)
        if study.estimates_void:
            value[:] = stderr[:] = bias[:] = np.nan
        reach = NORMAL_975 * stderr + bias
        low, high = value - reach, value + reach
    if (is_constant := sampler.tails().constant()[-1] & np.isfinite(reach)).any():
        # After n paths without an event, its chance may still be 3 / n.
        ends = event_range(model, model.nodes(sampler.values), grid.end, sampler.tails())[:2]
        down, up = np.nan_to_num(np.subtract(ends, value)) * is_constant * 3 / ladder.counts[0]
        low, high = low + down, high + up
    rmse = float(np.max(as_estimate(np.hypot(stderr, bias), shape, np.hypot)))
    if (model.n_brownian or model.n_levy) and sampler.tails().constant().all():
        obstacle = (
            f"all {ladder.counts.sum():,.0f} paths gave the same value, which says nothing about "
            "rarer events. Use expectation() with more paths."
        )
    # Each level averages over its own survivors, so the sum no longer telescopes.
    lost = max(1 - part.n_alive.min() / part.tails.size for part in parts)
    if lost * math.sqrt(ladder.variances[0].max()) > math.sqrt(BIAS_SHARE) * target:
        obstacle = (
            f"a level lost {100 * lost:.2g}% of its paths, and the bias from leaving them out is "
            "unknown. Start from a smaller dt, or use expectation()."
        )
    if obstacle is not None and np.isfinite(stderr).all():
        study.caution(f"rmse = {target:g} was not reached: {obstacle}")
    is_sound = study.judge_values(all(part.finite for part in parts), sampler.tails())
    levels = []
    for k, part in enumerate(parts):
        moments = as_estimate(part.mean, shape), as_estimate(part.variance, shape, np.add)
        count = part.tails.size
        levels.append(Level(grid.dt / 2**k, count, *moments, count * cost_per_path(grid, k)))
    return study.result(
        Multilevel,
        model,
        value=as_estimate(value, shape),
        stderr=as_estimate(stderr, shape, np.hypot),
        bias=as_estimate(bias, shape, np.hypot),
        interval=(as_estimate(low, shape), as_estimate(high, shape)),
        rmse=rmse,
        converged=obstacle is None and is_sound,
        levels=tuple(levels),
        cost=sum(level.cost for level in levels),
    )

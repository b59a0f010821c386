"""`escape_probability` and `escape_time`: events that are too rare for `first_exit`."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._checks import FloatArray
from levysde.engine import failures
from levysde.engine.grid import Grid, make_grid
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start, in_real_form, initial_states
from levysde.errors import usual_errstate
from levysde.estimates.study import Study
from levysde.laws.seeds import SeedLike
from levysde.model.coefficients import changes_in_time, require_autonomous
from levysde.model.equation import SDE
from levysde.schemes import Scheme
from levysde.studies.escapes import pooling
from levysde.studies.escapes.problem import Escape
from levysde.studies.escapes.repeats import Repeat, Repeater
from levysde.studies.escapes.result import EscapeEstimate
from levysde.studies.escapes.search import FEWEST_REPEATS, N_PATHS, EscapeSearch
from levysde.studies.escapes.step_error import interval_of

_FIRST_STEPS = 256
_N_SHOWN = 40
_REST_IGNORED = 0.02


@usual_errstate
def escape_probability(
    sde: SDE,
    x0: Start,
    region: tuple[ArrayLike, ArrayLike] | Callable[[Any, Any], Any],
    dt: float,
    *,
    t_max: float | None = None,
    unless: Callable[[Any, Any], Any] | None = None,
    score: Callable[[Any, Any], Any] | None = None,
    rtol: float = 0.1,
    max_cost: float = 1e9,
    t0: float = 0.0,
    check_step: bool = True,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> EscapeEstimate:
    """Estimate the chance to leave a region by `t_max`, and before `unless` holds, however small.

    A weighted ensemble splits the paths that near the edge and merges the rest, and large jumps are
    drawn more often than they come. The cost grows with the logarithm of the rarity.

    Parameters
    ----------
    sde, x0, region, dt, t0, check_step
        As for `first_exit`. Several rows of `x0` are a law to start from.
    t_max : float, optional
    unless : callable, optional
        A condition on ``(t, x)`` that ends a path without an escape. It or `t_max` is needed.
    score : callable, optional
        A function of ``(t, x)`` that grows along the way out, beside the distances to the region's
        edges. It changes the cost, and not the value.
    rtol : float
        The relative standard error to reach.
    max_cost : float
        The most path-steps. At this cost the result is returned as not converged.
    seed, scheme, threads, executor, progress
        As for `simulate`. Threads and executors share the independent repeats.
    on_failure : {"warn", "raise", "ignore"}
        If paths of noticeable weight fail the estimate is NaN. "ignore" counts them as staying.

    Returns
    -------
    EscapeEstimate

    Examples
    --------
    >>> import levysde as ls
    >>> found = ls.escape_probability(ls.SDE(diffusion=1), 0, (-9, 6), 0.02, t_max=1, seed=1)
    >>> found.converged, found.interval[0] < 1.973e-9 < found.interval[1]
    (True, True)
    """
    if t_max is None and unless is None:
        raise TypeError(
            "escape_probability needs t_max or unless, since a path that may try for ever escapes "
            "in the end. For how long that takes, use escape_time."
        )
    start = _checks.finite("t0", t0)
    if t_max is not None and not _checks.finite("t_max", t_max) > start:
        raise ValueError(f"t_max must be after t0 = {start:g}, got {t_max}.")
    if t_max is None:
        grid = _longest_grid(start, dt, max_cost, 2 * FEWEST_REPEATS)
    else:
        grid = make_grid((start, t_max), dt)
    check_step = _checks.flag("check_step", check_step)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        escape = _escape(study, "escape_probability", sde, x0, grid, region, unless, score)
        search = EscapeSearch(Repeater(study, escape, max_cost), grid, rtol, of_time=False)
        rest = np.mean([repeat.remaining for repeat in search.repeats] or 0) * (t_max is None)
        if rest > _REST_IGNORED * pooling.pooled(search.formula, search.repeats)[0]:
            search.obstacle = (
                f"At t = {grid.end:g}, a share {rest:.2g} of the paths has neither escaped nor met "
                "unless. Give t_max, or raise max_cost."
            )
        return _result(study, search, check_step)


@usual_errstate
def escape_time(
    sde: SDE,
    x0: Start,
    region: tuple[ArrayLike, ArrayLike] | Callable[[Any, Any], Any],
    dt: float,
    *,
    score: Callable[[Any, Any], Any] | None = None,
    rtol: float = 0.1,
    max_cost: float = 1e9,
    check_step: bool = True,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> EscapeEstimate:
    """Estimate the mean time to leave a region, however long.

    The ensemble of `escape_probability` runs until the rate of escape k has settled, at a time T.
    With S the chance to be inside, the mean time is the integral of S up to T, plus S(T) / k. That
    needs paths to forget their start: a rate that keeps changing, or a second well in the region,
    gives an `EstimateWarning` and an unbounded interval.

    Parameters
    ----------
    sde, region
        As for `first_exit`, but neither may depend on time.
    x0, dt, score, rtol, max_cost, check_step, seed, scheme, threads, executor, progress, on_failure
        As for `escape_probability`.

    Returns
    -------
    EscapeEstimate

    Examples
    --------
    >>> import numpy as np
    >>> import levysde as ls
    >>> sde = ls.SDE(lambda t, x: x - x**3, levy=ls.Stable(1.5), jump=1e-6)
    >>> found = ls.escape_time(sde, -1, (-np.inf, 0), 0.05, seed=1)
    >>> found.converged, found.interval[0] < 5.013e9 < found.interval[1]
    (True, True)
    """
    longest = _longest_grid(0.0, dt, max_cost, 2)
    check_step = _checks.flag("check_step", check_step)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        escape = _escape(study, "escape_time", sde, x0, longest, region, None, score)
        model, remedy = escape.model, "Use escape_probability with t_max."
        require_autonomous(model, "A mean time of escape", remedy)
        if changes_in_time(model, model.nodes([escape.region.outside]), beyond_span=True):
            raise ValueError(f"A mean time of escape needs a region that stays still. {remedy}")
        grid = Grid(0.0, _FIRST_STEPS * longest.dt, _FIRST_STEPS)
        search = EscapeSearch(Repeater(study, escape, max_cost), grid, rtol, of_time=True)
        return _result(study, search, check_step)


def _longest_grid(start: float, dt: float, max_cost: float, n_repeats: int) -> Grid:
    most = min(_checks.positive("max_cost", max_cost) / (n_repeats * N_PATHS), 2**30)
    n_steps = _FIRST_STEPS << max(int(most / _FIRST_STEPS), 1).bit_length() - 1
    return Grid(start, start + n_steps * _checks.positive("dt", dt), n_steps)


def _escape(
    study: Study, caller: str, sde: SDE, x0: Any, grid: Grid, region: Any, unless: Any, score: Any
) -> Escape:
    count = len(x0) if getattr(sde, "dim", 0) is None and np.ndim(x0) == 1 else None
    sde, x0 = in_real_form(sde, x0, grid.start, count)
    starts, _ = initial_states(sde, x0, count)
    model = study.compile(sde, grid, starts)
    model.refuse_large(caller)
    escape = Escape(model, starts, region, unless, score)
    model.refuse_per_path(caller)
    return escape


def _result(study: Study, search: EscapeSearch, check_step: bool) -> EscapeEstimate:
    repeats, model = search.repeats, search.repeater.escape.model
    value, error = pooling.pooled(search.formula, repeats)
    interval, step_error = (0.0, math.inf), math.nan
    n_failed = _report_failures(study, search)
    if n_failed and study.on_failure != "ignore":
        value = error = math.nan
        study.notes.append("Paths failed, so there is no estimate.")
    elif search.obstacle is not None:
        study.caution(f"The estimate can't be trusted. {search.obstacle}")
    else:
        if search.shortfall is not None:
            study.caution(search.shortfall)
        interval, step_error = interval_of(search, check_step=check_step)
    most = math.inf if search.of_time else 1.0
    found = study.result(
        EscapeEstimate,
        model,
        quantity="mean time" if search.of_time else "probability",
        value=value,
        stderr=error * value if error < math.inf else error,
        step_error=step_error,
        interval=(interval[0], min(interval[1], most)),
        converged=interval[1] < math.inf and search.shortfall is None,
        paths=[(t, model.shown(x)) for t, x in _fair_sample(repeats, study.seed.key)],
        cost=search.repeater.cost,
        n_repeats=len(repeats),
        dt=search.grid.dt,
    )
    return dataclasses.replace(found, n_failed=n_failed)


def _report_failures(study: Study, search: EscapeSearch) -> int:
    repeats = search.repeats
    if not search.has_lost(repeats):
        return 0
    n_failed, worst = sum(r.n_failed for r in repeats), max(repeats, key=lambda r: r.lost)
    tally = failures.Tally(max(len(repeats) * search.n_paths, n_failed), n_failed, worst.failure)
    failures.report(tally, search.repeater.escape.model, study.on_failure)
    return n_failed


def _fair_sample(repeats: list[Repeat], key: int) -> list[tuple[FloatArray, FloatArray]]:
    paths = [path for repeat in repeats for path in repeat.paths]
    weights = np.array([repeat.escaped.sum() for repeat in repeats for _ in repeat.paths])
    if not paths:
        return []
    random = np.random.default_rng(key)
    places = (random.random() + np.arange(_N_SHOWN)) / _N_SHOWN
    chosen = np.searchsorted(np.cumsum(weights) / weights.sum(), places).clip(max=len(paths) - 1)
    return [paths[k] for k in random.permutation(chosen)]

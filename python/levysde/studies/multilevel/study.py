"""`multilevel`: an expectation to a given accuracy, by Giles' multilevel Monte Carlo method."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks, _core
from levysde.engine.grid import MAX_STEPS, Grid, make_grid
from levysde.engine.job import Job, Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import check_sde, initial_states
from levysde.engine.watches import Moments, Record
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.studies import averages
from levysde.studies.averages import Average, as_estimate
from levysde.studies.multilevel.ladder import BIAS_SHARE, Ladder
from levysde.studies.multilevel.result import Level, Multilevel
from levysde.studies.readout import on_level, trace_quantity
from levysde.studies.step_error.resolution import halvings_needed, has_extremes, weak_order
from levysde.studies.tails import Tails
from levysde.tracing.model import Model

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from levysde._checks import FloatArray
    from levysde.equation import SDE
    from levysde.laws.seeds import SeedLike
    from levysde.paths.statistics import Track
    from levysde.schemes import Scheme
    from levysde.tracing.symbols import SymbolArray

_FIRST_PATHS = (4096, 1024, 1024)
_NEW_LEVEL_PATHS = 256
_GROWTH = 8  # a round; the variances are estimated anew before much is spent on their word
_NEARLY = 1.5  # times the bias allowed: from here on it may be noise, and is measured better
_SURE_OF_TAIL = 1 << 18  # paths


@usual_errstate
def multilevel(
    sde: SDE,
    f: Callable[..., Any],
    x0: ArrayLike,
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
    if np.size(_checks.finite_array("x0", x0)) > (check_sde(sde).dim or 1):
        raise ValueError(
            f"x0 must be one state, got {_checks.show(x0)}: multilevel chooses the number of paths "
            "itself. For a system, pass dim= to SDE."
        )
    states, _ = initial_states(sde, x0, None)
    rmse = _checks.positive("rmse", rmse)
    max_levels = _checks.integer("max_levels", max_levels, len(_FIRST_PATHS), _core.MAX_ENSEMBLES)
    max_cost = _checks.positive("max_cost", max_cost)
    least = sum(n * _cost_per_path(grid, level) for level, n in enumerate(_FIRST_PATHS))
    if least > max_cost:
        raise ValueError(
            f"The first three levels from dt = {grid.dt:g} take {least:.3g} path-steps, but "
            f"max_cost is {max_cost:.3g}. Start from a larger dt, or raise max_cost."
        )
    with Runner(seed, scheme, threads, executor, progress, on_failure) as runner:
        model = runner.compile(sde, grid, states)
        values, shape = trace_quantity(model, f, track)
        model.refuse_per_path("multilevel")
        order = weak_order(model, runner.scheme, watches_path=has_extremes(track))
        sampler = _Sampler(runner, model, grid, states, values, order)
        obstacle = _refine(sampler, rmse, max_levels, max_cost)
    return _result(sampler, shape, rmse, obstacle)


def _cost_per_path(grid: Grid, level: int) -> int:
    return grid.n_steps * 3 << (level - 1) if level else grid.n_steps


class _Sampler:
    """The levels' averages, each on its own ensemble of paths."""

    def __init__(
        self,
        runner: Runner,
        model: Model,
        grid: Grid,
        x0: FloatArray,
        values: SymbolArray,
        order: float,
    ) -> None:
        self.runner, self.model, self.grid, self._x0 = runner, model, grid, x0
        self._nodes = model.nodes(values)
        self._changes = model.nodes(values - on_level(model, values, 1))
        self.order = order
        # Two corrections are wanted between steps that can see what the equation does.
        self.fewest_levels = halvings_needed(model, runner.scheme, grid, x0) + len(_FIRST_PATHS)
        self.averages: dict[int, Average] = {}

    def extend(self, level: int, n_paths: int) -> None:
        """Bring a level up to this many paths."""
        earlier = self.averages.get(level)
        paths = range(earlier.tails.size if earlier else 0, n_paths)
        if not paths:
            return
        grid = self.grid.refined(1 << level)
        end = range(grid.n_steps, grid.n_steps + 1)
        watches = Moments(self._changes if level else self._nodes, end), Record(self._nodes, end)
        job = Job(self.model, grid, watches, strides=(1, 2) if level else (1,), ensemble=level)
        added = Average.total(self.runner.map(job, Share(paths, self._x0), Average.of_batch))
        self.averages[level] = earlier.merged(added) if earlier else added

    def ladder(self) -> Ladder:
        parts = self.averages.values()
        with np.errstate(over="ignore"):
            span = np.max([part.tails.span() for part in parts], axis=0)
        return Ladder(
            counts=np.array([part.tails.size for part in parts], np.float64),
            costs=np.array([_cost_per_path(self.grid, k) for k in self.averages], np.float64),
            means=np.concatenate([part.mean for part in parts]),
            variances=np.concatenate([part.variance for part in parts]),
            unseen=np.concatenate([np.where(part.tails.sparse(), span, 0) for part in parts]),
        )

    def tails(self) -> Tails:
        return functools.reduce(Tails.merged, (a.tails for a in self.averages.values()))


def _refine(sampler: _Sampler, rmse: float, max_levels: int, max_cost: float) -> str | None:
    """Add paths and levels until `rmse` is met, or return what stands in the way."""
    counts = list(_FIRST_PATHS)
    while True:
        for level, count in enumerate(counts):
            sampler.extend(level, count)
        ladder = sampler.ladder()
        if sampler.runner.estimates_void or not ladder.is_finite():
            return "some level has no finite mean or variance."
        wanted = np.maximum(ladder.paths_for(rmse), ladder.counts)
        bias = math.inf  # in units of what is allowed
        if (
            (wanted == ladder.counts).all()
            and len(counts) >= sampler.fewest_levels
            and not ladder.is_growing()
        ):
            bias = ladder.bias(sampler.order).max() / (math.sqrt(BIAS_SHARE) * rmse)
        if bias < _NEARLY:
            wanted = np.maximum(ladder.paths_to_resolve(rmse), wanted)
        cost = float(wanted @ ladder.costs)
        if (wanted > ladder.counts).any():
            if cost <= max_cost and wanted.max() > _core.MAX_PATHS:
                return f"it would take more than the limit of {_core.MAX_PATHS:.2g} paths."
            if ladder.counts.sum() > _SURE_OF_TAIL and sampler.tails().index_below(2):
                return "more paths would not help, since f seems to have no variance."
            # More than is wanted, so that a larger variance or one more level costs no new round.
            more = np.minimum(np.ceil(1.2 * wanted), _GROWTH * ladder.counts)
            counts = [int(n) for n in np.where(wanted > ladder.counts, more, ladder.counts)]
        elif bias <= 1:
            return None
        elif len(counts) == max_levels or sampler.grid.n_steps << len(counts) > MAX_STEPS:
            return (
                f"the corrections are not small and shrinking after {len(counts)} levels. "
                "Raise max_levels, or start from a smaller dt."
            )
        else:
            counts.append(_NEW_LEVEL_PATHS)
            cost += _NEW_LEVEL_PATHS * 2 * ladder.costs[-1]
        if cost > max_cost:
            return (
                f"it would take at least {cost:.2g} path-steps, and max_cost is {max_cost:.2g}. "
                "Raise max_cost, or ask for less accuracy."
            )


def _result(
    sampler: _Sampler, shape: tuple[int, ...], target: float, obstacle: str | None
) -> Multilevel:
    runner, model, grid = sampler.runner, sampler.model, sampler.grid
    parts, ladder = sampler.averages.values(), sampler.ladder()
    notes = averages.failure_notes(runner)
    with np.errstate(invalid="ignore"):
        value = np.sum([part.mean for part in parts], axis=0)
        stderr = np.sqrt(np.sum([part.variance / part.n_alive for part in parts], axis=0))
        bias = ladder.bias(sampler.order) if ladder.is_finite() else np.full(value.shape, np.nan)
        if runner.estimates_void:
            value[:] = stderr[:] = bias[:] = np.nan
        reach = averages.NORMAL_975 * stderr + bias
        low, high = value - reach, value + reach
    rmse = float(np.hypot(stderr, bias).max())
    caveats = []
    if not runner.estimates_void:
        caveats = averages.warn_of_values(all(part.finite for part in parts), sampler.tails())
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
    if obstacle is not None and math.isfinite(rmse):
        notes.append(f"rmse = {target:g} was not reached: {obstacle}")
        warn(notes[-1], EstimateWarning)
    levels = tuple(
        Level(
            grid.dt / 2**level,
            part.tails.size,
            as_estimate(part.mean, shape),
            as_estimate(part.variance, shape),
            part.tails.size * _cost_per_path(grid, level),
        )
        for level, part in enumerate(parts)
    )
    return Multilevel(
        value=as_estimate(value, shape),
        stderr=as_estimate(stderr, shape),
        bias=as_estimate(bias, shape),
        interval=(as_estimate(low, shape), as_estimate(high, shape)),
        rmse=rmse,
        converged=obstacle is None and not caveats,
        levels=levels,
        cost=sum(level.cost for level in levels),
        n_failed=runner.n_failed,
        seed=runner.seed.value,
        backend=model.backend,
        notes=(*notes, *caveats),
    )

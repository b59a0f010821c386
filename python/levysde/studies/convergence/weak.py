"""`weak_convergence`: how fast a mean converges as the step shrinks."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levysde import _checks
from levysde._checks import FloatArray
from levysde.engine.grid import check_span
from levysde.engine.job import Batch, Job
from levysde.engine.moments import merge_tree
from levysde.engine.observers import Record
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start
from levysde.errors import usual_errstate
from levysde.estimates.averages import in_groups, path_moments
from levysde.estimates.results import ComplexShape
from levysde.estimates.study import Study, study_share, study_start, trace_quantity
from levysde.estimates.tails import Tails
from levysde.laws.seeds import SeedLike
from levysde.model.equation import SDE
from levysde.model.packing import complex_constant, split
from levysde.model.statistics import Track
from levysde.schemes import Scheme
from levysde.studies.convergence.fit import OrderFit, fit_line
from levysde.studies.convergence.levels import plan_levels
from levysde.studies.convergence.result import WeakConvergence, shared_fields
from levysde.studies.convergence.sampling import crowd_size, group_size, joined_groups

_RESOLVED = 3  # standard errors


@usual_errstate
def weak_convergence(
    sde: SDE,
    f: Callable[..., Any],
    x0: Start,
    t_span: ArrayLike,
    dts: ArrayLike,
    *,
    n_paths: int | None = None,
    exact: ArrayLike | None = None,
    reference_dt: float | None = None,
    track: Track | None = None,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> WeakConvergence:
    """Measure |E f(T, Y_dt) - z| at several step sizes on one noise path, and fit its order.

    z is the mean at dt/2, unless `exact` or `reference_dt` is given. The paths' own noise then
    cancels, so far fewer are needed than against `exact`. An `EstimateWarning` says when errors
    are lost in the noise, are at rounding level or are not on a line.

    Parameters
    ----------
    sde, f, x0, t_span
        As for `expectation`. If f returns several values, an error is a Euclidean distance.
    dts : array_like
        Two or more steps, each a whole multiple of the smallest.
    n_paths : int
        It may be left out if the model has `per_path` numbers.
    exact : float or array_like, optional
        The equation's E f(T, X_T).
    reference_dt : float, optional
        Compare with the run at this step, which should be at least 8 times below `dts`.
    track : dict, optional
        Statistics of the path from `levysde.running`, which f receives by keyword.
    seed, scheme, threads, executor, progress, on_failure
        As for `strong_convergence`.

    Returns
    -------
    WeakConvergence

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -x, diffusion=1.0)
    >>> dts = [2**-4, 2**-5, 2**-6]
    >>> study = ls.weak_convergence(sde, lambda t, x: x, 1.0, (0, 1), dts, n_paths=4000, seed=1)
    >>> round(study.order, 1)
    1.0
    """
    sde, states = study_start(sde, x0, check_span(t_span)[0], n_paths)
    truth = None if exact is None else np.asarray(complex_constant("exact", exact))
    both = truth is not None and reference_dt is not None  # which `plan_levels` refuses
    levels = plan_levels(t_span, dts, reference_dt, exact=both, between_steps=False)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        study.scheme = study.scheme._at_step(float(levels.dts.max()))
        model = study.compile(sde, levels.grid, states, crowds=exact is None)
        values, shape = trace_quantity(model, f, track)
        share = study_share(model, states, n_paths)
        if truth is not None and truth.shape != shape:
            raise ValueError(
                f"exact must have the shape of f's result, {shape}, got shape {truth.shape}."
            )
        if truth is not None and isinstance(shape, ComplexShape):
            truth = split(truth.ravel()).T
        truth = None if truth is None else _checks.finite_array("exact", truth)
        at = {stride: model.on_level(values, k) for k, stride in enumerate(levels.strides)}
        gaps = [at[pair.coarse] - at[pair.fine] for pair in levels.pairs]
        if truth is not None:
            gaps += [at[pair.coarse] - truth.ravel() for pair in levels.pairs]
        end = range(levels.grid.n_steps, levels.grid.n_steps + 1)
        observers = [Record(model.nodes(each), end) for each in (values, *gaps)]
        job = Job(model, levels.grid, observers, levels.strides, crowd=crowd_size(share))
        summarise = functools.partial(_summarise, group_size(share, len(observers) * len(values)))
        batches, tails = zip(*study.map(job, share, summarise), strict=True)

    groups, n_steps = joined_groups(model, batches), len(levels.pairs)
    groups = groups.reshape(len(groups), len(observers), len(values), 3)
    alive, mean, squares = merge_tree(groups[:, 0]).T
    count = math.nan if study.estimates_void or not alive[0] else alive[0]
    with np.errstate(over="ignore"):
        rounding = 1e-14 * math.sqrt(levels.grid.n_steps * np.sum(squares / count + mean**2))
    changes = _Errors.of(groups[:, 1 : n_steps + 1], count, rounding)
    errors = _Errors.of(groups[:, -n_steps:], count, rounding)
    fit = OrderFit(errors.sizes, errors.stderr, np.full(n_steps, count))
    if not math.isnan(count):
        study.judge_values(bool(np.isfinite(groups).all()), functools.reduce(Tails.merged, tails))
    if np.isfinite(errors.stderr).all():
        fit = _fit(fit, levels.dts, errors, changes, study.seed.key)
    for caveat in filter(None, [levels.caveat, *fit.caveats]):
        study.caution(caveat)
    levels = levels if truth is None else levels._replace(against="exact")
    fields = shared_fields(study, model, levels, share, fit)
    return WeakConvergence(**fields, notes=tuple(study.notes))


def _summarise(size: int, batch: Batch) -> tuple[FloatArray, Tails]:
    moments = path_moments(np.concatenate(batch.results, axis=2)[:, 0], batch.status == 0)
    return in_groups(moments, size), Tails.of(batch.results[0][:, 0].T)


class _Errors(NamedTuple):
    """For each step, the length of a mean vector, and each group of paths' share in it."""

    sizes: FloatArray
    stderr: FloatArray
    shares: FloatArray
    resolved: NDArray[np.bool_]

    @classmethod
    def of(cls, groups: FloatArray, count: float, rounding: float) -> _Errors:
        """Take the moments as (group, step, value, 3)."""
        with np.errstate(all="ignore"):
            total, sums = merge_tree(groups), groups[..., 0] * groups[..., 1]
            means, variances = sums.sum(axis=0) / count, total[..., 2] / count / (count - 1)
            sizes, stderr = np.linalg.norm(means, axis=1), np.sqrt(variances.sum(axis=1))
            shares = np.einsum("sv,gsv->sg", means, sums) / (count * sizes[:, None] ** 2)
        return cls(sizes, stderr, shares, sizes > _RESOLVED * stderr + rounding)


def _fit(fit: OrderFit, dts: FloatArray, errors: _Errors, changes: _Errors, key: int) -> OrderFit:
    """Fit the errors that are resolved, or the changes on halving if more of those are."""
    best = max(errors, changes, key=lambda each: int(each.resolved.sum()))
    kept = best.resolved
    if kept.sum() >= 2:
        fit = fit_line(fit, dts[kept], best.sizes[kept], best.shares[kept], 1, key)
    if errors.resolved.all():
        return fit
    k = int(errors.resolved.argmin())
    if kept.sum() < 2:
        outcome = "no order can be read. The scheme may be exact here; if not, use"
    else:
        source = "the other steps" if best is errors else "the changes on halving the step"
        outcome = f"the order is fitted to {source}. Use"
    caveat = (
        f"The error at dt = {dts[k]:g}, {errors.sizes[k]:.2g}, is lost in its noise or in rounding "
        f"(stderr {errors.stderr[k]:.2g}), so {outcome} more paths or larger steps."
    )
    return fit._replace(caveats=(caveat, *fit.caveats))

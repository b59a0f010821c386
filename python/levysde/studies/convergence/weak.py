"""`weak_convergence`: how fast a mean converges as the step shrinks."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde import _checks
from levysde.engine.job import Batch, Job, Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import study_paths, study_states
from levysde.engine.watches import Record
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.averages import warn_of_values
from levysde.estimates.readout import on_level, trace_quantity
from levysde.estimates.tails import Tails
from levysde.studies.convergence.fit import Fit, fit_line
from levysde.studies.convergence.levels import plan_levels
from levysde.studies.convergence.result import WeakConvergence
from levysde.studies.convergence.sampling import group_size, group_sums, joined_groups

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike, NDArray

    from levysde._checks import FloatArray
    from levysde.laws.seeds import SeedLike
    from levysde.model.equation import SDE
    from levysde.model.statistics import Track
    from levysde.schemes import Scheme

_RESOLVED = 3  # standard errors


@usual_errstate
def weak_convergence(
    sde: SDE,
    f: Callable[..., Any],
    x0: ArrayLike,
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
    seed, scheme, threads, executor, progress
        As for `simulate`.
    on_failure : {"warn", "raise", "ignore"}
        After a failed path the estimates are NaN; "ignore" gives the survivors' values.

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
    states = study_states(sde, x0, n_paths)
    truth = None if exact is None else _checks.finite_array("exact", exact)
    both = truth is not None and reference_dt is not None  # which `plan_levels` refuses
    levels = plan_levels(t_span, dts, reference_dt, exact=both, between_steps=False)
    with Runner(seed, scheme, threads, executor, progress, on_failure) as runner:
        model = runner.compile(sde, levels.grid, states)
        values, shape = trace_quantity(model, f, track)
        n_paths = study_paths(model, states, n_paths)
        if truth is not None and truth.shape != shape:
            raise ValueError(
                f"exact must have the shape of f's result, {shape}, got shape {truth.shape}."
            )
        at = {stride: on_level(model, values, k) for k, stride in enumerate(levels.strides)}
        gaps = [at[pair.coarse] - at[pair.fine] for pair in levels.pairs]
        if truth is not None:
            gaps += [at[pair.coarse] - truth.ravel() for pair in levels.pairs]
        end = range(levels.grid.n_steps, levels.grid.n_steps + 1)
        watches = [Record(model.nodes(each), end) for each in (values, *gaps)]
        job = Job(model, levels.grid, watches, levels.strides)
        summarise = functools.partial(_summarise, group_size(n_paths, len(watches) * len(values)))
        tables, tails = zip(*runner.map(job, Share(range(n_paths), states), summarise), strict=True)

    table, n_steps = joined_groups(tables), len(levels.pairs)
    first, second = table[1:].reshape(2, len(watches), len(values), -1)
    count = math.nan if runner.estimates_void or not table[0].any() else table[0].sum()
    rounding = 1e-14 * math.sqrt(levels.grid.n_steps * abs(second[0].sum()) / count)
    changes, errors = (
        _Errors.of(first[rows], second[rows], count, rounding)
        for rows in (slice(1, n_steps + 1), slice(-n_steps, None))
    )
    notes, fit = [], Fit(errors.sizes, errors.stderr, np.full(n_steps, count))
    if not math.isnan(count):
        notes = warn_of_values(
            bool(np.isfinite(table).all()), functools.reduce(Tails.merged, tails)
        )
    if np.isfinite(errors.stderr).all():
        fit = _fit(fit, levels.dts, errors, changes, runner.seed.key)
    for caveat in filter(None, [levels.caveat, *fit.caveats]):
        notes.append(caveat)
        warn(caveat, EstimateWarning)
    return WeakConvergence(
        dts=levels.dts,
        errors=fit.errors,
        stderr=fit.stderr,
        order=fit.order,
        order_interval=fit.interval,
        against=levels.against if truth is None else "exact",
        notes=tuple(notes),
        reference_dt=None if reference_dt is None else levels.grid.dt,
        n_paths=n_paths,
        n_failed=runner.n_failed,
        seed=runner.seed.value,
    )


def _summarise(size: int, batch: Batch) -> tuple[FloatArray, Tails]:
    values = np.concatenate(batch.results, axis=2)[:, 0].T
    return group_sums(values, batch.status == 0, size), Tails.of(batch.results[0][:, 0].T)


class _Errors(NamedTuple):
    """For each step, the length of a mean vector, and each group of paths' share in it."""

    sizes: FloatArray
    stderr: FloatArray
    shares: FloatArray
    resolved: NDArray[np.bool_]

    @classmethod
    def of(cls, first: FloatArray, second: FloatArray, count: float, rounding: float) -> _Errors:
        """Take the sums of values and of their squares, as (step, value, group)."""
        with np.errstate(all="ignore"):
            means = first.sum(axis=2) / count
            variances = np.maximum(second.sum(axis=2) / count - means**2, 0) / (count - 1)
            sizes, stderr = np.linalg.norm(means, axis=1), np.sqrt(variances.sum(axis=1))
            shares = np.einsum("sv,svg->sg", means, first) / (count * sizes[:, None] ** 2)
        return cls(sizes, stderr, shares, sizes > _RESOLVED * stderr + rounding)


def _fit(fit: Fit, dts: FloatArray, errors: _Errors, changes: _Errors, key: int) -> Fit:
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

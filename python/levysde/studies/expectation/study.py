"""`expectation`: plain Monte Carlo, in memory that does not grow with the number of paths."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Moments, Record
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start
from levysde.errors import usual_errstate
from levysde.estimates.averages import Average, Sampled
from levysde.estimates.crowds import among_crowds
from levysde.estimates.results import as_estimate, labels
from levysde.estimates.score_intervals import event_range, with_events
from levysde.estimates.step_error.changes import in_means
from levysde.estimates.step_error.check import StepCheck
from levysde.estimates.step_error.resolution import find_resolution
from levysde.estimates.step_error.verdict import StepError
from levysde.estimates.study import Study, study_share, study_start, trace_quantity
from levysde.laws.seeds import SeedLike
from levysde.model.equation import SDE
from levysde.model.statistics import Track
from levysde.schemes import Scheme
from levysde.studies.expectation.lags import Lags
from levysde.studies.expectation.result import Expectation

_TESTED_TIMES = 8
_VALUES_PER_ESTIMATE = 150  # three moments, for each group of a batch and each subtree of the sum


@usual_errstate
def expectation(
    sde: SDE,
    f: Callable[..., Any],
    x0: Start,
    t_span: ArrayLike,
    dt: float,
    *,
    n_paths: int | None = None,
    save_at: ArrayLike | None = None,
    check_step: bool = True,
    track: Track | None = None,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> Expectation:
    """Estimate E f(t, X_t) by the mean over the paths that `simulate` would give.

    No path is kept. The tails of f's values are tested, at up to eight of the times, and an
    `EstimateWarning` says when they seem to have no variance.

    Parameters
    ----------
    sde : SDE
    f : callable
        Of ``(t, x)``, traced like a coefficient. It may return several values, and True counts 1.
    x0, t_span, dt
        As for `simulate`.
    n_paths : int
        It may be left out if the model has `per_path` numbers.
    save_at : float or increasing floats, optional
        By default only the end. A time between grid points gets f at the earlier one.
    check_step : bool
        Also run some paths at other steps, for `step_error` and an `interval` that covers it. An
        `EstimateWarning` says when the step's error matters. It adds up to half to the time.
    track : dict, optional
        Statistics of the path from `levysde.running`, which f receives by keyword.
    seed, scheme, threads, executor, progress
        As for `simulate`. The result does not depend on `threads` or `executor`.
    on_failure : {"warn", "raise", "ignore"}
        After a failed path the estimates are NaN. "ignore" gives the mean over the paths that are
        alive at each time.

    Returns
    -------
    Expectation

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(diffusion=1.0)
    >>> square = ls.expectation(sde, lambda t, x: x**2, 0.0, (0, 2), 0.5, n_paths=10**6, seed=1)
    >>> round(square.value, 1), round(square.stderr, 3)
    (2.0, 0.003)
    """
    grid = make_grid(t_span, dt)
    sde, states = study_start(sde, x0, grid.start, n_paths)
    times, steps = grid.locate("save_at", grid.end if save_at is None else save_at)
    check_step = _checks.flag("check_step", check_step)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        model = study.compile(sde, grid, states, arrays=True, crowds=True, track=track)
        values, shape = trace_quantity(model, f, track)
        share, nodes = study_share(model, states, n_paths), model.nodes(values)
        lags = Lags.of(grid, times, steps)
        watched = lags.watched if check_step else steps
        require_memory(
            _VALUES_PER_ESTIMATE * len(watched) * len(nodes),
            f"Averaging {len(nodes):,} values at {len(steps):,} times",
            "Pass fewer times in save_at.",
        )
        tested = steps[:: -len(steps) // _TESTED_TIMES][::-1]
        observers = Moments(nodes, watched), Record(nodes, tested)
        job = Job(model, grid, observers, last_step=int(watched[-1]))
        seen = Average.total(study.map(job, share, Average.of_batch))
        rows = np.searchsorted(watched, steps)
        average = seen._replace(moments=seen.moments[rows])

        def moments(job: Job, crowd: Share) -> FloatArray:
            (other,) = study.map(job, crowd, Average.of_batch, count_failures=False)
            return other.moments[rows]

        study.judge_values(average.finite, average.tails)
        sampled = Sampled.of(average.moments, void=study.estimates_void)
        sampled = among_crowds(study, job, share, sampled, moments)
        step = StepError.unknown(sampled)
        if check_step and average.finite and np.isfinite(sampled.value).all():
            low, high, bounds = event_range(model, nodes, times[-1], average.tails)
            sampled = with_events(sampled, low, high, average.n_alive, steps[:, None] > 0)
            measure = in_means(values, steps / grid.n_steps)
            resolution = find_resolution(study, model, grid, share, nodes, track)
            check = StepCheck(study, model, grid, share, resolution, sampled, measure, bounds)
            step, names = lags.added_to(check.run(), seen.mean), labels(shape)

            def subject(k: int) -> str:
                return f"E {names[k % len(names)]} at t = {times[k // len(names)]:g}"

            step.report(study, grid.dt, subject)

    n_paths = len(share.paths)

    if (model.n_brownian or model.n_levy) and average.tails.constant()[-1].any():
        study.notes.append(
            f"Every path gave the same value. An event rarer than {min(3 / n_paths, 1):.1g} "
            "may have been missed."
        )
    shape = shape if save_at is None else type(shape)((len(steps), *shape))
    return study.result(
        Expectation,
        model,
        value=as_estimate(sampled.value, shape),
        stderr=as_estimate(sampled.stderr, shape, np.hypot),
        step_error=as_estimate(step.error, shape),
        interval=tuple(as_estimate(end, shape) for end in step.interval()),
        t=grid.end if save_at is None else times,
        n_paths=n_paths,
        dt=grid.dt,
    )

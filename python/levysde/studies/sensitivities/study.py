"""`sensitivity`: the derivatives of an expectation with respect to a model's parameters."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks, _core
from levysde._checks import FloatArray, show
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start, in_real_form, initial_states
from levysde.errors import usual_errstate
from levysde.estimates.averages import Average, Sampled
from levysde.estimates.crowds import among_crowds
from levysde.estimates.results import as_estimate, labels
from levysde.estimates.score_intervals import EventRange, event_range, with_events
from levysde.estimates.step_error.check import StepCheck
from levysde.estimates.step_error.resolution import Resolution, find_resolution
from levysde.estimates.step_error.verdict import StepError
from levysde.estimates.study import Study, trace_quantity
from levysde.estimates.tails import Tails, describe_heavy_tail
from levysde.laws.seeds import SeedLike
from levysde.model.parameters import ModelFunction, equation_at, parameter_values
from levysde.model.statistics import Track
from levysde.schemes import Scheme
from levysde.studies.sensitivities.differences import Derivative, differentiate
from levysde.studies.sensitivities.result import Sensitivity
from levysde.studies.sensitivities.runs import Combination, Variant

_OF_VALUE = "value", "value_stderr", "value_step_error", "value_interval"
_OF_GRADIENT = "gradient", "stderr", "step_error", "interval"


@usual_errstate
def sensitivity(
    model: ModelFunction,
    f: Callable[..., Any],
    x0: Start,
    t_span: ArrayLike,
    dt: float,
    *,
    at: Mapping[str, float],
    n_paths: int,
    wrt: str | Sequence[str] | None = None,
    check_step: bool = True,
    track: Track | None = None,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> Sensitivity:
    """Estimate E f(T, X_T), and its derivatives with respect to parameters or to the start.

    Each derivative takes four more runs on the same noise, at p +- h and p +- 2 h, or to one side
    if the model refuses the other. h is narrowed until the bias is below the standard error, so f
    and the paths may jump: a digital payoff, a barrier and a Poisson rate need nothing special.

    Parameters
    ----------
    model : callable
        It takes the parameters by keyword and returns an `SDE`. They may enter its laws and events.
    f, x0, t_span, dt, n_paths, check_step, track
        As for `expectation`.
    at : dict
        The value of each parameter.
    wrt : list of str, optional
        Names from `at`, or "x0". By default all of `at`.
    seed, scheme, threads, executor, progress, on_failure
        As for `expectation`.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> import levysde as ls
    >>> model = lambda sigma: ls.SDE(diffusion=sigma)
    >>> square = lambda t, x: x**2
    >>> found = ls.sensitivity(model, square, 0.0, (0, 1), 1, at={"sigma": 2}, n_paths=1e5, seed=1)
    >>> round(found.value, 1), round(found.gradient["sigma"], 1)
    (4.0, 4.0)
    """
    grid, at = make_grid(t_span, dt), parameter_values(model, "at", at)
    names = _names(wrt, at)
    if callable(x0) and "x0" in names:
        raise ValueError("wrt has 'x0', but x0 is a history. Leave it out, or give a state.")
    sde, start = in_real_form(equation_at(model, at), x0, grid.start, n_paths)
    if "x0" in names and sde._original is not None:
        raise ValueError(
            "wrt has 'x0', but there is no one derivative by a complex x0. Leave it out, or write "
            "the equation as a real system."
        )
    n_paths = _checks.integer("n_paths", n_paths, low=2, high=_core.MAX_PATHS)
    starts, _ = initial_states(sde, start, n_paths)
    check_step, share = _checks.flag("check_step", check_step), Share(range(n_paths), starts)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:

        def variant(equation: Any, states: FloatArray) -> tuple[Variant, tuple[int, ...]]:
            valid, _ = initial_states(equation, states, n_paths)
            traced = study.compile(equation, grid, valid, crowds=True)
            values, shape = trace_quantity(traced, f, track=track)
            traced.count_paths(n_paths)
            return Variant(traced, states, values), shape

        def shifted(name: str, component: int, shift: float) -> Variant:
            if not shift:
                return base
            if name in at:
                equation = equation_at(model, {**at, name: at[name] + shift})
                moved, _ = variant(in_real_form(equation, x0, grid.start, n_paths)[0], starts)
            else:
                moved, _ = variant(sde, starts + shift * (np.arange(starts.shape[1]) == component))
            moved.model.forget_advice()  # the first run has given it
            return moved

        @functools.cache
        def judged() -> tuple[Resolution, EventRange]:
            read, (extremes, size) = base.model.nodes(base.values), centre.tails
            events = event_range(base.model, read, grid.end, Tails(extremes[:, None], size))
            return find_resolution(study, base.model, grid, share, read, track), events

        def checked(
            average: Average, quantity: Combination, subject: str, h: float = 0
        ) -> StepError:
            entries = slice(len(base.values))
            sampled = Sampled.of(average.moments[entries], void=study.estimates_void)
            sampled = among_crowds(
                study, job, share, sampled, lambda *run: quantity.average(study, *run).moments
            )
            if not (check_step and np.isfinite(sampled.stderr).all()):
                return StepError.unknown(sampled)
            sampled = sampled._replace(event=(average.tails.span() * average.tails.tied())[entries])
            resolution, (low, high, bounds) = judged()
            if h:  # an event of f that few paths met, or none, would have moved the difference too
                high = np.where(average.tails.sparse()[entries], (high - low) / h, np.nan)
                low, bounds = -high, (-np.inf, np.inf)
            sampled = with_events(sampled, low, high, average.tails.size)
            model, measure = base.model, quantity.changes
            step = StepCheck(study, model, grid, share, resolution, sampled, measure, bounds).run()
            step.report(study, grid.dt, lambda k: subject.replace("E f", f"E {labels(shape)[k]}"))
            return step

        base, shape = variant(sde, starts)
        job, plain = Job(base.model, grid), Combination([base], lambda values: values[0])
        fields: dict[str, Any] = collections.defaultdict(dict)
        with np.errstate(all="ignore"):
            centre = plain.average(study, job, share)
            if centre.tails.size:
                study.judge_values(centre.finite, centre.tails)
            mean = _estimates([checked(centre, plain, "E f")], shape)
            for name in names:
                sizes = [abs(at[name])] if name in at else abs(starts).mean(axis=0).tolist()
                axes, steps, widths = () if name in at or sde.dim is None else (sde.dim,), [], []
                for i, size in enumerate(sizes):
                    along = functools.partial(shifted, name, i)
                    found = differentiate(study, job, share, name, along, size)
                    if not study.estimates_void and (doubt := _doubt(name, found)):
                        study.caution(doubt)
                    subject = f"dE f/d {name}{[i] if axes else ''}"
                    widths.append(h := abs(found.difference.width))
                    steps.append(checked(found.average, found.difference.slopes(), subject, h))
                fields["width"][name] = as_estimate(np.array(widths), axes)
                estimates = _estimates(steps, type(shape)(shape + axes))
                for key, estimate in zip(_OF_GRADIENT, estimates, strict=True):
                    fields[key][name] = estimate

    fields.update(zip(_OF_VALUE, mean, strict=True))
    return study.result(Sensitivity, base.model, n_paths=n_paths, dt=grid.dt, **fields)


def _estimates(steps: list[StepError], shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the value, stderr, step error and interval, from a check for each component."""
    parts = [(*step.sampled[:2], step.error, *step.interval()) for step in steps]
    columns = np.stack(parts, axis=-1)
    value, _, error, low, high = (as_estimate(each, shape) for each in columns)
    return value, as_estimate(columns[1], shape, np.hypot), error, (low, high)


def _names(wrt: Any, at: Mapping[str, float]) -> list[str]:
    if wrt is not None and not np.iterable(wrt):
        raise TypeError(f"wrt must be a list of names, got {show(wrt)}.")
    names = list(at if wrt is None else [wrt] if isinstance(wrt, str) else wrt)
    if not names:
        raise ValueError("There is nothing to differentiate by. Name a parameter, or 'x0', in wrt.")
    return list(dict.fromkeys(_checks.choice("wrt", name, [*at, "x0"]) for name in names))


def _doubt(name: str, found: Derivative) -> str | None:
    """Say why the derivative's standard error can't be trusted, if it can't."""
    average = found.average
    tails = Tails(average.tails.extremes[:, : len(average.mean) // 3], average.tails.size)
    if not average.finite or tails.size < 2:
        return f"f was NaN or overflowed on some paths when {name} was shifted."
    if (index := tails.index_below(2)) is not None:
        return describe_heavy_tail(f"paths' derivatives by {name}", index)
    if not found.settled:
        return (
            f"The differences in {name} still change with their width at "
            f"{abs(found.difference.width):.2g}, by more than the standard error: E f may have no "
            "derivative there."
        )
    if (tails.sparse() & ~tails.constant() & (tails.extremes == 0).any(axis=(0, -1))).any():
        return (
            f"Shifting {name} changed f on few paths, so the standard error is rough. "
            "Use more paths."
        )
    return None

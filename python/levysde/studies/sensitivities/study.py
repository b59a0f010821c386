"""`sensitivity`: the derivatives of an expectation with respect to a model's parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks, _core
from levysde._checks import FloatArray, show
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import initial_states
from levysde.engine.watches import Record
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates import averages
from levysde.estimates.readout import trace_quantity
from levysde.estimates.tails import Tails, describe_heavy_tail
from levysde.model.parameters import ModelFunction, equation_at, parameter_values
from levysde.studies.sensitivities.differences import Derivative, differentiate
from levysde.studies.sensitivities.result import Sensitivity
from levysde.studies.sensitivities.runs import Run, summarise

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from levysde.laws.seeds import SeedLike
    from levysde.model.statistics import Track
    from levysde.schemes import Scheme


@usual_errstate
def sensitivity(
    model: ModelFunction,
    f: Callable[..., Any],
    x0: ArrayLike,
    t_span: ArrayLike,
    dt: float,
    *,
    at: Mapping[str, float],
    n_paths: int,
    wrt: str | Sequence[str] | None = None,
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
    f, x0, t_span, dt, n_paths, track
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
    names, sde = _names(wrt, at), equation_at(model, at)
    starts, n_paths = initial_states(
        sde, x0, _checks.integer("n_paths", n_paths, low=2, high=_core.MAX_PATHS)
    )
    with Runner(seed, scheme, threads, executor, progress, on_failure) as runner:

        def run(equation: Any, states: FloatArray) -> tuple[Run, tuple[int, ...]]:
            traced = runner.compile(equation, grid, initial_states(equation, states, n_paths)[0])
            values, shape = trace_quantity(traced, f, track=track)
            traced.count_paths(n_paths)
            watch = Record(traced.nodes(values), range(grid.n_steps, grid.n_steps + 1))
            return Run(runner, Job(traced, grid, [watch]), Share(range(n_paths), states)), shape

        def shifted(name: str, component: int, shift: float) -> Run:
            if name in at:
                moved, _ = run(equation_at(model, {**at, name: at[name] + shift}), starts)
            else:
                moved, _ = run(sde, starts + shift * (np.arange(starts.shape[1]) == component))
            moved.job.model.forget_advice()  # the first run has given it
            return moved

        base, shape = run(sde, starts)
        found: dict[str, list[Derivative]] = {}
        with np.errstate(all="ignore"):
            centre = summarise([base], n_paths, lambda values: values[0])
            for name in names:
                sizes = [abs(at[name])] if name in at else abs(starts).mean(axis=0).tolist()
                found[name] = [
                    differentiate(name, functools.partial(shifted, name, i), size, base, n_paths)
                    for i, size in enumerate(sizes)
                ]

    notes, void = averages.failure_notes(runner), np.nan if runner.estimates_void else 0.0
    if not runner.estimates_void and centre.size:
        notes += averages.warn_of_values(bool(np.isfinite(centre.moments).all()), centre.tails)
        notes += [note for name in names for note in _warn_of_derivative(name, found[name])]
    gradient, stderr, width, entries = {}, {}, {}, slice(len(centre.mean))
    for name, parts in found.items():
        axes = () if name in at or sde.dim is None else (sde.dim,)
        slopes = [part.summary.mean[entries] for part in parts]
        errors = [
            part.summary.deviation[entries] / max(part.summary.size, 1) ** 0.5 for part in parts
        ]
        gradient[name] = averages.as_estimate(np.stack(slopes, -1) + void, shape + axes)
        stderr[name] = averages.as_estimate(np.stack(errors, -1) + void, shape + axes)
        width[name] = averages.as_estimate(np.array([part.width for part in parts]), axes)
    return Sensitivity(
        value=averages.as_estimate(centre.mean + void, shape),
        value_stderr=averages.as_estimate(
            centre.deviation / max(centre.size, 1) ** 0.5 + void, shape
        ),
        gradient=gradient,
        stderr=stderr,
        width=width,
        n_paths=n_paths,
        n_failed=runner.n_failed,
        dt=grid.dt,
        seed=runner.seed.value,
        backend=base.job.model.backend,
        notes=tuple(notes),
    )


def _names(wrt: Any, at: Mapping[str, float]) -> list[str]:
    if wrt is not None and not np.iterable(wrt):
        raise TypeError(f"wrt must be a list of names, got {show(wrt)}.")
    names = list(at if wrt is None else [wrt] if isinstance(wrt, str) else wrt)
    if not names:
        raise ValueError("There is nothing to differentiate by. Name a parameter, or 'x0', in wrt.")
    return list(dict.fromkeys(_checks.choice("wrt", name, [*at, "x0"]) for name in names))


def _warn_of_derivative(name: str, parts: list[Derivative]) -> list[str]:
    notes = []
    for summary, width, settled in parts:
        entries = len(summary.mean) // 3
        tails = Tails(summary.tails.extremes[:, :entries], summary.size)
        if not np.isfinite(summary.moments).all() or summary.size < 2:
            notes.append(f"f was NaN or overflowed on some paths when {name} was shifted.")
        elif (index := tails.index_below(2)) is not None:
            notes.append(describe_heavy_tail(f"paths' derivatives by {name}", index))
        elif not settled:
            notes.append(
                f"The differences in {name} still change with their width at {width:.2g}, by more "
                "than the standard error: E f may have no derivative there."
            )
        elif (tails.sparse() & ~tails.constant() & (tails.extremes == 0).any(axis=(0, -1))).any():
            notes.append(
                f"Shifting {name} changed f on few paths, so the standard error is rough. "
                "Use more paths."
            )
    for note in (notes := list(dict.fromkeys(notes))):
        warn(note, EstimateWarning)
    return notes

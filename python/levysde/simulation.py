"""`simulate`: paths of an equation on a uniform grid."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks, _core
from levysde._checks import FloatArray
from levysde.engine.collection import Wanted, collect
from levysde.engine.given_noise import warn_unless_brownian
from levysde.engine.grid import make_grid
from levysde.engine.job import Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import in_real_form, initial_states
from levysde.engine.stiffness import warn_of_step
from levysde.errors import usual_errstate
from levysde.model.compiled import Model
from levysde.model.packing import IMAGINARY, joined
from levysde.model.statistics import Track, add_statistics
from levysde.solution import Solution

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import ArrayLike

    from levysde.laws.seeds import SeedLike
    from levysde.model.equation import SDE
    from levysde.schemes import Scheme


@usual_errstate
def simulate(
    sde: SDE,
    x0: ArrayLike | Callable[[Any], Any],
    t_span: ArrayLike,
    dt: float,
    *,
    n_paths: int | None = None,
    save_at: ArrayLike | None = None,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
    save_noise: bool = False,
    dB: ArrayLike | None = None,
    dL: ArrayLike | None = None,
    track: Track | None = None,
    save_events: bool = False,
    save: Callable[[Any, Any], Any] | None = None,
) -> Solution:
    """Simulate dX = f(t, X) dt + g(t, X) dB + c(t, X-) dL.

    By default, Y[i+1] = Y[i] + f(t[i+1], Y[i+1]) dt + g(t[i], Y[i]) dB + c(t[i], Y[i]) dL.

    Parameters
    ----------
    sde : SDE
    x0 : array_like or callable
        One state, or one per path. For a scalar equation a 1-D `x0` needs ``n_paths=len(x0)``.
        With delays it is the constant history, or a function of t that gives it.
    t_span : (float, float)
    dt : float
        If it does not divide the span, it shrinks to the next value that does.
    n_paths : int, optional
        By default 1, or the rows of a 2-D `x0`, of given increments or of `per_path` numbers.
    save_at : float or increasing floats, optional
        By default every grid point. A time between two gets the state at the earlier one.
    seed : int, SeedSequence or Generator, optional
        Path i depends on the seed and on i alone. An int replays the same noise on any `t_span`;
        a Generator gives a fresh seed at each call.
    scheme : str, Adaptive, Exponential, Theta or Truncated
        "semi-implicit", "splitting", "adaptive", "explicit", "tamed" or "milstein"; see
        `levysde.schemes`.
    threads : int, optional
        By default the cores this process may use, or 1 for each of an executor's tasks.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
    progress : bool, optional
        By default a bar appears after a second, in a terminal or notebook.
    on_failure : {"warn", "raise", "ignore"}
        A path that overflows, leaves the domain or has no root is NaN from then on.
    save_noise : bool
        Keep the increments as ``sol.dB`` and ``sol.dL``.
    dB, dL : array_like, optional
        Increments to use, with shape (n_paths, n_steps) and a last axis of noises in a system.
        `dL` is before `jump`.
    track : dict, optional
        Statistics from `levysde.running` by name, to save as ``sol.tracked[name]``.
    save_events : bool
        Keep the path and the time of each firing, as ``sol.events``.
    save : callable, optional
        Keep ``save(t, x)`` as ``sol.saved``, and of the states only ``sol.final``.

    Returns
    -------
    Solution

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: x - x**3, levy=ls.Stable(1.5), jump=0.1)
    >>> sol = ls.simulate(sde, x0=1.0, t_span=(0, 5), dt=0.01, n_paths=100, seed=1)
    >>> sol.x.shape, bool(sol.ok.all())
    ((100, 501), True)
    """
    grid = make_grid(t_span, dt)
    given_dB = None if dB is None else _checks.finite_array("dB", dB)
    given_dL = None if dL is None else _checks.finite_array("dL", dL)
    if n_paths is None:
        tables = [given for given in (given_dB, given_dL) if given is not None and given.ndim > 1]
        n_paths = (len(tables[0]) or None) if tables else None
    chosen = n_paths is not None
    sde, x0 = in_real_form(sde, x0, grid.start, n_paths)
    states, n_paths = initial_states(sde, x0, n_paths)
    times, steps = (
        (None, range(grid.n_steps + 1)) if save_at is None else grid.locate("save_at", save_at)
    )
    save_noise = _checks.flag("save_noise", save_noise)
    save_events = _checks.flag("save_events", save_events)

    with Runner(seed, scheme, threads, executor, progress, on_failure) as runner:
        model = runner.compile(
            sde, grid, states, given_levy=dL is not None, crowds=True, arrays=True, track=track
        )
        statistics = add_statistics(model, track)
        if model.carried:
            n_paths = n_paths if chosen or len(states) > 1 else model.n_paths or 1
            model.count_paths(n_paths)
        share = Share(
            range(n_paths),
            states,
            _shaped("dB", given_dB, model, (n_paths, grid.n_steps, model.n_brownian)),
            _shaped("dL", given_dL, model, (n_paths, grid.n_steps, model.n_levy)),
        )
        if share.dB is not None and sde.stratonovich and not model.is_large:
            warn_unless_brownian(model, share.dB, grid.dt)
        if save is None:
            wanted: Wanted = {"x": (steps, model.leaves(_core.Input.state, model.dim))}
        else:
            (nodes, shape, _), is_split = model.trace_value("save", save)
            wanted = {"saved": (steps, nodes)}
        if statistics:
            wanted["tracked"] = steps, model.nodes(statistic.value for statistic in statistics)
        for kind, columns in (_core.Input.dB, model.n_brownian), (_core.Input.dL, model.n_levy):
            if save_noise and columns:
                wanted[kind.name] = range(1, grid.n_steps + 1), model.leaves(kind, columns)
        saved, final, status, failed_step, counts, events, units, substeps = collect(
            runner, model, grid, share, wanted, save_events
        )

    rows = {each.keyword: saved["tracked"][..., k] for k, each in enumerate(statistics)}
    tracked = {
        name: joined(rows[name], rows[name + IMAGINARY]) if name + IMAGINARY in rows else rows[name]
        for name in track or ()
    }
    kept = None
    if save is not None:
        kept = saved.pop("saved").reshape(n_paths, len(steps), *shape)
        kept = joined(kept[:, :, 0], kept[:, :, 1]) if is_split else kept
    visited = saved.get("x", final[:, None])
    for hidden in visited, final:
        model.walls.reveal(hidden)
    times = grid.all_times() if times is None else times
    seen_at = times if save is None else np.array([grid.end])
    warn_of_step(model, runner.scheme, grid, states, seen_at, visited, final)
    if model.is_mean_field:
        from levysde.estimates.crowds import warn_of_means

        warn_of_means(model, grid.end, final)
    paths = model.shown(saved.pop("x")) if save is None else None
    if model.given.dim is None:
        saved = {kind: a[..., 0] if a.shape[2] == 1 else a for kind, a in saved.items()}
    failed_at = np.full(n_paths, np.nan)
    if (failed := status.nonzero()[0]).size:
        failed_at[failed] = grid.times(failed_step[failed])
    return Solution(
        t=times,
        x=paths,  # type: ignore[arg-type]
        saved=kept,
        final=model.shown(final),
        status=status,
        failed_at=failed_at,
        dt=grid.dt,
        t_span=grid.span,
        seed=runner.seed.value,
        backend=model.backend,
        scheme=repr(runner.scheme),
        law=repr(sde.levy),
        dB=saved.get("dB"),
        dL=saved.get("dL"),
        tracked=tracked,
        event_counts=counts,
        events=events,
        event_units=units,
        substeps=substeps,
        _periods=model.walls.periods,
    )


def _shaped(
    name: str, given: FloatArray | None, model: Model, shape: tuple[int, int, int]
) -> FloatArray | None:
    if given is None:
        return None
    if shape[2] == 0:
        term = "diffusion" if name == "dB" else "jump"
        raise ValueError(f"{name} was given, but the equation has no {term}. Add one, or drop it.")
    expected = shape[:2] if model.given.dim is None and shape[2] == 1 else shape
    if given.shape != expected:
        axes = "(n_paths, n_steps)" if len(expected) == 2 else "(n_paths, n_steps, n_noises)"
        raise ValueError(f"{name} must have shape {axes} = {expected}, got shape {given.shape}.")
    aligned: FloatArray = np.require(given, requirements="A")
    return aligned.reshape(shape)

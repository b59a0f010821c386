"""`invariant_measure`: run an ensemble until it has settled, and show that it has."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levysde import _checks
from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.distances.cdf import HasCdf, check_power
from levysde.engine.grid import MAX_STEPS, Grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Record
from levysde.engine.runner import OnFailure
from levysde.engine.start import Start, in_real_form, initial_states
from levysde.errors import usual_errstate
from levysde.estimates.study import Study
from levysde.estimates.tails import Tails
from levysde.laws.seeds import SeedLike
from levysde.model.coefficients import require_autonomous
from levysde.model.equation import SDE
from levysde.model.packing import side_by_side
from levysde.schemes import Scheme
from levysde.studies.invariant.mixing import MixingTest, settled_from, survivors
from levysde.studies.invariant.reference import Reference, check_reference
from levysde.studies.invariant.result import InvariantMeasure
from levysde.studies.invariant.step_error import check_law

_OWN_TIMES = 32
_SNAPSHOTS = 6


@usual_errstate
def invariant_measure(
    sde: SDE,
    x0: Start,
    dt: float,
    *,
    n_paths: int = 10_000,
    times: ArrayLike | None = None,
    reference: ArrayLike | HasCdf | None = None,
    t_max: float | None = None,
    k: float = 1,
    check_step: bool = True,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> InvariantMeasure:
    """Sample the law that the scheme settles into, with one independent sample per path.

    It has `converged` at a time T if the ensembles at T from x0 and from starts far to either side
    all agree, within sampling noise, with an independent one from x0 at 2 T. Otherwise an
    `EstimateWarning` says which does not.

    Parameters
    ----------
    sde : SDE
        Its coefficients and events must not depend on time.
    x0 : array_like
        One state, or one per path.
    dt : float
        The law is the scheme's at this step; it tends to the equation's as dt shrinks.
    n_paths : int
    times : float or increasing floats, optional
        When to measure the distances; the last is T. By default T is doubled until the ensembles
        agree, and the samples are taken at 2 T.
    reference : array_like or law, optional
        Samples, or anything with a ``cdf``. By default, the independent ensemble at 2 T.
    t_max : float, optional
        The bound on T and on `times`. By default 100, kept within 10,000 to 200,000 steps.
    k : float
        The power of the Wasserstein distance, in (0, 1]. For k < 1, and in a system, the distance
        is between 400 points of each side.
    check_step : bool
        Also run some paths at other steps, for `step_error`. An `EstimateWarning` says when the
        step's error matters.
    seed, scheme, threads, executor, progress
        As for `simulate`.
    on_failure : {"warn", "raise", "ignore"}
        After a failed path the estimates are NaN; "ignore" gives the survivors' values.

    Returns
    -------
    InvariantMeasure

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -x, diffusion=2**0.5)
    >>> law = ls.invariant_measure(sde, x0=5.0, dt=0.02, seed=1)
    >>> law.converged, round(float(law.pdf(0.0)), 1)
    (True, 0.4)
    """
    sde, x0 = in_real_form(sde, x0, 0.0, n_paths)
    states, n_paths = initial_states(sde, x0, _checks.integer("n_paths", n_paths))
    dt, k = _checks.positive("dt", dt), check_power(k)
    grid, given, steps = _schedule(dt, times, t_max)
    n_times = _OWN_TIMES if given is None else len(given)
    require_memory(
        n_paths * states.shape[1] * (2 * n_times + 16),
        f"Comparing {n_paths:,} paths at {n_times:,} times",
        "Pass fewer times or paths.",
    )
    check_step = _checks.flag("check_step", check_step)
    with Study(seed, scheme, threads, executor, progress, on_failure) as study:
        model = study.compile(sde, grid, states, crowds=True)
        model.refuse_large("invariant_measure")
        model.refuse_per_path("invariant_measure")
        remedy = "For the law at a given time, use simulate(..., save_at=t)."
        require_autonomous(model, "An invariant measure", remedy)
        values: Any = getattr(reference, "samples", reference)
        if model.is_complex and np.iscomplexobj(values):
            reference = side_by_side(values)
        law = None if reference is None else check_reference(reference, model.dim, study.seed.key)
        test, last = MixingTest(study, model, grid, states, n_paths), int(steps[-1])
        mixing = test.search(last) if given is None else test.at(last)
        if given is None:
            steps = _own_steps(min(2 * mixing.step, last))
        record = Record(model.nodes(model.reported), steps)
        job = Job(model, grid, [record], last_step=int(steps[-1]))
        share = Share(range(n_paths), states)
        seen = study.record(job, share)
        if study.on_failure == "ignore":
            seen = seen[~np.isnan(seen[:, -1, 0])]
        usable = len(seen) > 0 and not study.estimates_void
        cdf_error = None
        if check_step and usable:
            until = Grid(0.0, int(steps[-1]) * dt, int(steps[-1]))
            cdf_error = check_law(study, model, until, share, seen[:, -1])

    converged = usable and mixing.obstacle is None
    at = np.asarray(steps * dt, np.float64) if given is None else given
    late = survivors(mixing.late)
    if law is None and len(late) and (len(late) == len(mixing.late) or on_failure == "ignore"):
        law = late
    distances, floors = np.full((len(at), 2), np.nan), (math.nan, math.nan)
    if usable and law is not None:
        target = Reference(law, k, seen[:, -1])
        distances = np.array([target.distances(seen[:, i]) for i in range(len(at))])
        floors = target.floors(len(seen), late)

    if mixing.obstacle is not None and not study.estimates_void:
        later = "a larger t_max" if given is None else "later times"
        study.caution(
            f"The ensemble has not converged: {mixing.obstacle}. Try {later}; but the equation may "
            "have no invariant law, or several."
        )
    # No warning: the samples and the other distance are sound, and may be all that is wanted.
    if usable and (index := Tails.of(seen[:, -1].T).index_below(k)) is not None:
        study.notes.append(
            f"The law has a tail of index about {index:.2g}, so the Wasserstein distance at k = "
            f"{k:g} may not exist. Pass a k below half the index."
        )
    shaped = model.shown(seen)
    kept = np.unique(np.linspace(len(at) - 1, 0, _SNAPSHOTS).round().astype(int))
    return InvariantMeasure(
        samples=shaped[:, -1].copy(),
        converged=converged,
        burn_in=float(at[settled_from(seen, steps, mixing, states)]) if converged else math.nan,
        times=at,
        kolmogorov=distances[:, 0],
        wasserstein=distances[:, 1],
        kolmogorov_floor=floors[0],
        wasserstein_floor=floors[1],
        snapshots={float(at[i]): shaped[:, i].copy() for i in kept},
        notes=tuple(study.notes),
        dt=dt,
        k=k,
        n_paths=n_paths,
        n_failed=study.n_failed,
        seed=study.seed.value,
        backend=model.backend,
        _cdf_error=cdf_error,
    )


def _schedule(
    dt: float, times: object, t_max: object
) -> tuple[Grid, FloatArray | None, NDArray[np.int64]]:
    """Return a grid to twice the last time, and the given times with their steps, or the bound."""
    bound = None if t_max is None else _checks.positive("t_max", t_max)
    name, wanted = ("t_max", bound) if times is None else ("times", times)
    if wanted is None:
        wanted = dt * min(max(100 / dt, 10_000), 200_000)
    values = _checks.finite_array(name, wanted)
    if values.size and values.min() < 0:
        raise ValueError(f"times are counted from the start at 0, got {values.min()}.")
    end = float(values.max(initial=0))
    if bound is not None and end > bound:
        raise ValueError(f"times run to {end:g}, beyond t_max = {bound:g}. Leave t_max out.")
    if 2 * end / dt > MAX_STEPS:
        raise ValueError(
            f"dt = {dt:g} would take {end / dt:.3g} steps to reach {end:g} in {name}, and the "
            f"limit is {MAX_STEPS / 2:.1e}. Use a larger step."
        )
    n_steps = 2 * math.ceil(end / dt) + 2
    # A float32 step is not quite the decimal that it was written as.
    precision = np.finfo(np.float32 if dt == float(np.float32(min(dt, 1e38))) else np.float64).eps
    grid = Grid(0.0, n_steps * dt, n_steps, float(precision))
    checked, steps = grid.locate(name, wanted)
    if steps[-1] == 0:
        raise ValueError(f"{name} must reach at least one step, dt = {dt:g}, got {end:g}.")
    return grid, None if times is None else checked, steps


def _own_steps(last: int) -> NDArray[np.int64]:
    """Return steps up to the last, closer together at the start, where the law moves fastest."""
    shares = (np.arange(1, _OWN_TIMES + 1) / _OWN_TIMES) ** 2
    return np.unique(np.ceil(last * shares).astype(np.int64))

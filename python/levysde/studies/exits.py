"""`first_exit`: when and where paths first leave a region."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks, _core, plotting
from levysde._host.memory import require_memory
from levysde.engine.grid import Grid, make_grid
from levysde.engine.job import Batch, Job, Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import initial_states
from levysde.engine.watches import Stop
from levysde.errors import EstimateWarning, warn
from levysde.studies.averages import Estimate, as_estimate, failure_notes
from levysde.studies.regions import ExitRule, exit_rule
from levysde.studies.tables import table
from levysde.studies.tails import describe_heavy_tail, tail_index_below
from levysde.tracing.model import compile_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike, NDArray

    from levysde._checks import FloatArray
    from levysde.equation import SDE
    from levysde.laws.seeds import SeedLike
    from levysde.schemes import Scheme


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FirstExit:
    """The result of `first_exit`.

    Attributes
    ----------
    times : ndarray, (n_paths,)
        The end of the step in which each path left: inf if it is still inside, NaN if it failed.
    states : ndarray, (n_paths,) or (n_paths, d)
        Where it left, with a jump's overshoot; or where it is at `t_max`; or NaN if it failed.
    mean_time, stderr : float
        NaN if a path is still inside, since the others alone would give too small a mean.
    restricted_mean : float
        The mean of min(time, `t_max`), a lower bound on the mean exit time.
    t_max, dt : float
    n_failed : int
    cost : int
        The path-steps that were taken.
    seed : int or SeedSequence
    backend : str
    notes : tuple of str
        What limits the estimate.
    """

    times: FloatArray
    states: FloatArray
    mean_time: float
    stderr: float
    restricted_mean: float
    t_max: float
    dt: float
    n_failed: int
    cost: int
    seed: int | np.random.SeedSequence
    backend: str
    notes: tuple[str, ...]

    @property
    def exited(self) -> NDArray[np.bool_]:
        """A mask of the paths that left by `t_max`."""
        return np.isfinite(self.times)

    def survival(self, t: ArrayLike) -> Estimate:
        """Return the fraction of paths inside after each time: NaN beyond what the run shows."""
        at = _checks.real_array("t", t)
        times = np.sort(self.times[~np.isnan(self.times)])
        if math.isnan(self.restricted_mean):
            return as_estimate(np.full(at.shape, np.nan), at.shape)
        # A time within rounding of a grid point is that point.
        inside = 1 - np.searchsorted(times, at + 1e-6 * self.dt, side="right") / len(times)
        known = at <= (self.t_max if times[-1] == np.inf else np.inf)
        return as_estimate(np.where(known, inside, np.nan), at.shape)

    def __repr__(self) -> str:
        times = self.times[~np.isnan(self.times)]
        known = not math.isnan(self.restricted_mean)
        median = np.quantile(times, 0.5, method="lower") if known else math.nan
        return table(
            f"First exit of {_checks.counted(len(self.times), 'path')} by t = {self.t_max:g}, "
            f"dt = {self.dt:g}",
            ("exited", "still inside", "mean time", "stderr", "median time"),
            [(self.exited.sum(), np.isinf(times).sum(), self.mean_time, self.stderr, median)],
            self.notes,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fraction still inside, on a log scale where an exponential law is straight.

        Time is on a log scale too if the last exit is a thousand times later than the median one.
        """
        ax = plotting.axes_or_new(ax)
        last = self.times.max() if self.exited.all() else self.t_max
        exits = np.sort(self.times[self.exited & (self.times > 0)])
        t = np.union1d(np.linspace(0, last, 1000), exits[:: len(exits) // 1000 + 1])
        if exits.size and exits[-1] > 1000 * np.median(exits):
            t = np.geomspace(exits[0], last, 2000)
            ax.set_xscale("log")
        inside = self.survival(t)
        ax.step(t, inside, where="post")
        if (inside > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        ax.set_xlabel("t")
        ax.set_ylabel("fraction still inside")
        return ax


def first_exit(
    sde: SDE,
    x0: ArrayLike,
    region: tuple[ArrayLike, ArrayLike] | Callable[[Any, Any], Any],
    dt: float,
    *,
    t_max: float,
    n_paths: int = 10_000,
    bridge: bool = True,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> FirstExit:
    """Sample the time inf{t >= 0: X_t is not in the region}, and the state at that time.

    A path costs nothing once it has left, so `t_max` may be generous. An `EstimateWarning` says
    when the times seem to have no variance, as those of a free particle on a half-line don't.

    Parameters
    ----------
    sde : SDE
    x0 : array_like
        One state, or one per path. A path that starts outside leaves at time 0.
    region : (low, high) or callable
        The open box low < x < high, with each side a number or of length d and possibly infinite;
        or a function of ``(t, x)`` that is true inside, which is asked at grid points only.
    dt : float
    t_max : float
        Paths still inside then are counted, with an `EstimateWarning`, and make `mean_time` NaN.
    n_paths : int
    bridge : bool
        For a box, draw whether the Brownian part crossed a face between two grid points. That
        removes a bias of order sqrt(dt), and puts such an exit on the face itself.
    seed, scheme, threads, executor, progress
        As for `simulate`, whose paths these are.
    on_failure : {"warn", "raise", "ignore"}
        After a path fails inside the region the estimates are NaN. "ignore" gives the others' mean.

    Returns
    -------
    FirstExit

    Examples
    --------
    >>> import levysde as ls
    >>> exits = ls.first_exit(ls.SDE(diffusion=1.0), 0.0, (-1, 2), 0.01, t_max=100, seed=1)
    >>> round(exits.mean_time, 1), sorted(set(exits.states.tolist()))
    (2.0, [-1.0, 2.0])
    """
    grid = make_grid((0.0, _checks.positive("t_max", t_max)), dt)
    starts, n_paths = initial_states(
        sde, x0, _checks.integer("n_paths", n_paths, high=_core.MAX_PATHS)
    )
    bridge = _checks.flag("bridge", bridge)
    require_memory(
        n_paths * (starts.shape[1] + 4), f"Keeping {n_paths:,} exits", "Pass a smaller n_paths."
    )
    with Runner(
        seed=seed,
        scheme=scheme,
        threads=threads,
        executor=executor,
        progress=progress,
        on_failure=on_failure,
    ) as runner:
        model = compile_model(sde, grid.span, starts, warn=False)
        rule = exit_rule(model, region, grid.dt, bridge)
        model.warn_if_slow()
        job = Job(model, grid, [Stop(rule.nodes, range(grid.n_steps + 1))])
        times, states, cost = np.empty(n_paths), np.empty((n_paths, model.dim)), 0
        summarise = functools.partial(_exits, rule, grid)
        for rows, *found, steps in runner.map(job, Share(range(n_paths), starts), summarise):
            times[rows], states[rows] = found
            cost += steps

    notes = failure_notes(runner.n_failed, runner.spoilt)
    counted = times[:0] if runner.spoilt else times[~np.isnan(times)]
    restricted_mean = float(np.minimum(counted, grid.end).mean()) if counted.size else math.nan
    if n_outside := np.count_nonzero(times == 0):
        notes.append(f"{n_outside:,} paths start outside the region, so they leave at t = 0.")
    if n_inside := np.count_nonzero(np.isinf(counted)):
        notes.append(
            f"{n_inside:,} of {n_paths:,} paths are still inside at t_max = {grid.end:g}, so "
            f"mean_time is NaN; it is at least {restricted_mean:.4g}. Raise t_max."
        )
        warn(notes[-1], EstimateWarning)
    elif (index := tail_index_below(counted, 2)) is not None:
        notes.append(f"{describe_heavy_tail('exit times', index)} Use survival(t), or quantiles.")
        warn(notes[-1], EstimateWarning)
    has_spread = counted.size > 1 and not n_inside
    return FirstExit(
        times=times,
        states=states[:, 0] if model.scalar else states,
        mean_time=math.nan if n_inside else restricted_mean,
        stderr=math.sqrt(counted.var(ddof=1) / counted.size) if has_spread else math.nan,
        restricted_mean=restricted_mean,
        t_max=grid.end,
        dt=grid.dt,
        n_failed=runner.n_failed,
        cost=cost,
        seed=runner.seed.value,
        backend=model.backend,
        notes=tuple(notes),
    )


def _exits(rule: ExitRule, grid: Grid, batch: Batch) -> tuple[slice, FloatArray, FloatArray, int]:
    (stopped,) = batch.results
    exited = ~np.isnan(stopped[:, 0])
    times = np.where(exited, grid.times(stopped[:, 0]), np.where(batch.status, np.nan, np.inf))
    states = np.where(exited[:, None], rule.states(stopped), batch.final)
    return slice(batch.paths.start, batch.paths.stop), times, states, batch.path_steps

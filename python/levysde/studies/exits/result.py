"""The result of `first_exit`."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levysde import _checks, plotting
from levysde._checks import FloatArray
from levysde.estimates.results import Estimate, Result, as_estimate
from levysde.estimates.tables import table
from levysde.plotting import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FirstExit(Result):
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
    step_error : float
        An estimate of `restricted_mean` less the equation's own; NaN with ``check_step=False``.
        Once all paths have left, that mean is `mean_time`.
    interval : (float, float)
        At 95%, for the same mean. It covers the step too, unless ``check_step=False``.
    t0, t_max, dt : float
    n_paths, n_failed : int
    cost : int
        The path-steps that these paths took.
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
    cost: int
    t0: float = 0.0
    step_error: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)

    @property
    def n_paths(self) -> int:
        return len(self.times)

    @property
    def extrapolated(self) -> float:
        """`restricted_mean` less `step_error`."""
        return self.restricted_mean - self.step_error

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
        name = "mean time" if self.exited.all() else "restricted mean"
        if not math.isnan(self.step_error):
            name += f", with a step error of {self.step_error:.2g}"
        interval = "95% interval of the {}: {:.4g} to {:.4g}".format(name, *self.interval)
        return table(
            f"First exit of {_checks.counted(self.n_paths, 'path')} by t = {self.t_max:g}, "
            f"dt = {self.dt:g}",
            ("exited", "still inside", "mean time", "stderr", "median time"),
            [(self.exited.sum(), np.isinf(times).sum(), self.mean_time, self.stderr, median)],
            [*[interval] * known, *self.notes],
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the fraction still inside, on a log scale where an exponential law is straight.

        Time is on a log scale too if the last exit is a thousand times later than the median one.
        """
        ax = plotting.axes_or_new(ax)
        last = self.times.max() if self.exited.all() else self.t_max
        exits = np.sort(self.times[self.exited & (self.times > self.t0)])
        t = np.union1d(np.linspace(self.t0, last, 1000), exits[:: len(exits) // 1000 + 1])
        if exits.size and self.t0 >= 0 and exits[-1] > 1000 * np.median(exits):
            t = np.geomspace(exits[0], last, 2000)
            ax.set_xscale("log")
        inside = self.survival(t)
        ax.step(t, inside, where="post")
        if (inside > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        ax.set(xlabel="t", ylabel="fraction still inside")
        return ax

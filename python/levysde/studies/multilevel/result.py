"""The result of `multilevel`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from levysde import plotting
from levysde.estimates.results import Estimate, Result, estimate_table, labels
from levysde.estimates.tables import table
from levysde.plotting import Axes


class Level(NamedTuple):
    """The mean and variance of f on level 0, and on a later level of f at `dt` less f at 2 `dt`."""

    dt: float
    n_paths: int
    mean: Estimate
    variance: Estimate
    cost: int


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Multilevel(Result):
    """The result of `multilevel`.

    Attributes
    ----------
    value, stderr : float or ndarray
        With the shape of f's result.
    bias : float or ndarray
        The estimated size of what the finest step still leaves.
    interval : (low, high)
        The 95% interval, widened by `bias` so that it is for the equation itself.
    rmse : float
        The estimated error, from `bias` and `stderr`; the largest, if f has several values.
    converged : bool
        Whether the `rmse` that was asked for was reached.
    levels : tuple of (dt, n_paths, mean, variance, cost)
        Named tuples, coarsest first.
    cost : int
        Path-steps, counting both the fine and the coarse path of each pair.
    n_paths, n_failed : int
        Over all the levels.
    seed : int or SeedSequence
    backend : str
    notes : tuple of str
        What limits the estimate.
    """

    value: Estimate
    stderr: Estimate
    bias: Estimate
    interval: tuple[Estimate, Estimate]
    rmse: float
    converged: bool
    levels: tuple[Level, ...]
    cost: int

    @property
    def n_paths(self) -> int:
        return sum(level.n_paths for level in self.levels)

    def __repr__(self) -> str:
        names = labels(np.shape(self.value))
        title = (
            f"Multilevel estimate: rmse {self.rmse:.2g}, bias {np.max(self.bias):.2g}, "
            f"{self.cost:.3g} path-steps"
        )
        estimates = estimate_table(title, {"of": names}, self.value, self.stderr, self.interval)
        levels = table(
            "Levels" if len(names) == 1 else "Levels, each with its largest entry",
            ("dt", "paths", "mean", "variance"),
            [(dt, n, _largest(mean), _largest(var)) for dt, n, mean, var, _ in self.levels],
            self.notes,
        )
        return f"{estimates}\n{levels}"

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the size and the variance of each level's correction against its step."""
        ax = plotting.axes_or_new(ax)
        steps = [level.dt for level in self.levels[1:]]
        sizes = np.abs([[_largest(row.mean), _largest(row.variance)] for row in self.levels[1:]])
        ax.plot(steps, sizes[:, 0], "o-", label="|mean|")
        ax.plot(steps, sizes[:, 1], "s--", label="variance")
        ax.set_xscale("log", base=2)
        if (sizes > 0).any():
            ax.set_yscale("log", nonpositive="mask")
        ax.set(xlabel="dt", ylabel="f at dt less f at 2 dt")
        ax.legend()
        return ax


def _largest(values: Estimate) -> float:
    largest = np.ravel(values)[np.argmax(np.abs(values))]
    return float(abs(largest) if np.iscomplexobj(largest) else largest)

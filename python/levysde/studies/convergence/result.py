"""What `strong_convergence` and `weak_convergence` return."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.job import Share
from levysde.engine.runner import Runner
from levysde.errors import usual_errstate
from levysde.estimates.tables import table
from levysde.model.compiled import Model
from levysde.plotting import Axes, axes_or_new
from levysde.studies.convergence.fit import OrderFit
from levysde.studies.convergence.levels import Levels

_WHERE = {
    "final": "at the final time",
    "max": "at the worst grid time",
    "sup": "in the supremum over the grid",
    "time-average": "averaged over time",
}


def shared_fields(
    runner: Runner, model: Model, levels: Levels, share: Share, fit: OrderFit
) -> dict[str, Any]:
    """Return the attributes that both results have, but for the notes."""
    return {
        "dts": levels.dts,
        "errors": fit.errors,
        "stderr": fit.stderr,
        "order": fit.order,
        "order_interval": fit.interval,
        "against": levels.against,
        "reference_dt": levels.grid.dt if levels.against == "reference" else None,
        "n_paths": len(share.paths),
        "n_failed": runner.n_failed,
        "seed": runner.seed.value,
        "backend": model.backend,
    }


@usual_errstate
@dataclass(frozen=True, eq=False, repr=False)
class _Convergence:
    """The table and the plot of errors by step size."""

    dts: FloatArray
    errors: FloatArray
    stderr: FloatArray
    order: float
    order_interval: tuple[float, float]
    against: str
    backend: str = field(default="compiled", kw_only=True)
    if TYPE_CHECKING:  # each subclass has these in an order of its own
        notes: tuple[str, ...]
        reference_dt: float | None
        n_paths: int
        n_failed: int

    @property
    def _kind(self) -> str:
        return "weak"

    @property
    def _where(self) -> str:
        return _WHERE["final"]

    @property
    def _quantity(self) -> str:
        return "difference" if self.against == "halving" else "error"

    def __repr__(self) -> str:
        other = {"halving": "the run at dt/2", "exact": "the exact solution"}.get(self.against)
        low, high = self.order_interval
        lines = [f"order {self.order:.3f}, 95% interval ({low:.3f}, {high:.3f})"]
        if self.against == "halving":
            lines.append("A difference has the order of the error, but is smaller.")
        if self.n_failed:
            lines.append(f"{self.n_failed:,} paths failed.")
        return table(
            f"{type(self).__name__}: {self._kind} {self._quantity} {self._where}, against "
            f"{other or f'the run at dt = {self.reference_dt:.4g}'}; {self.n_paths:,} paths",
            ["dt", self._quantity, "stderr"],
            zip(self.dts, self.errors, self.stderr, strict=True),
            [*lines, *self.notes],
        )

    def plot(self, ax: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draw the errors, with bars of two standard errors, and the fitted line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        label : str, optional
            What the legend calls this result, before its order.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = axes_or_new(ax)
        shown = np.isfinite(self.errors) & (self.errors > 0)
        dts, errors = self.dts[shown], self.errors[shown]
        factor = np.exp(2 * self.stderr[shown] / errors)
        low, high = self.order_interval
        text = f"{label or self._kind}: order {self.order:.2f} ({low:.2f}, {high:.2f})"
        reach = errors - errors / factor, errors * factor - errors
        bars = ax.errorbar(dts, errors, reach, fmt="o", markersize=4, capsize=2, label=text)
        if math.isfinite(self.order):
            heights = np.log(errors) - self.order * np.log(dts)
            # An error that is lost in its noise must not pull the line away from the others.
            weights = 1 / (0.01 + np.nan_to_num(self.stderr[shown] / errors) ** 2)
            line = np.exp(np.average(heights, weights=weights)) * dts**self.order
            ax.plot(dts, line, color=bars[0].get_color(), linewidth=1)
        if shown.any():
            ax.set_xscale("log", base=2)
            ax.set_yscale("log")
        ax.set(xlabel="dt", ylabel=f"{self._quantity} {self._where}")
        ax.legend()
        return ax


@dataclass(frozen=True, eq=False, repr=False)
class StrongConvergence(_Convergence):
    """Strong errors by step size, and the order fitted to them.

    Attributes
    ----------
    dts : ndarray
        The steps taken, descending.
    errors, stderr : ndarray
        The L^p distance at each step, and its standard error.
    order : float
        The least-squares slope of log error against log dt. NaN at rounding level.
    order_interval : (float, float)
        A 95% bootstrap interval. It covers the sampling error, not the bias of too large steps.
    against : {"halving", "reference", "exact"}
        With "halving", `errors` are differences: of the error's order, but smaller.
    effective_paths : ndarray
        (sum v)^2 / sum v^2 for v = |error|^p: how many paths carry the estimate.
    notes : tuple of str
        The reasons to doubt the result. Each was also given as an `EstimateWarning`.
    reference_dt, p, error, n_paths, n_failed, seed, backend
    """

    effective_paths: FloatArray
    notes: tuple[str, ...]
    reference_dt: float | None
    p: float
    error: str
    n_paths: int
    n_failed: int
    seed: int | np.random.SeedSequence

    @property
    def _kind(self) -> str:
        return f"L^{self.p:g}"

    @property
    def _where(self) -> str:
        return _WHERE[self.error]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeakConvergence(_Convergence):
    """The errors of a mean by step size, and the order fitted to them.

    Attributes
    ----------
    dts : ndarray
        The steps taken, descending.
    errors, stderr : ndarray
        The size of the error in E f at each step, and its standard error.
    order : float
        The least-squares slope of log error against log dt, over the errors that stand clear of
        their noise. NaN unless two do.
    order_interval : (float, float)
        A 95% bootstrap interval. It covers the sampling error, not the bias of too large steps.
    against : {"halving", "reference", "exact"}
        With "halving", `errors` are differences: of the error's order, but smaller.
    notes : tuple of str
        The reasons to doubt the result. Each was also given as an `EstimateWarning`.
    reference_dt, n_paths, n_failed, seed, backend
    """

    notes: tuple[str, ...]
    reference_dt: float | None
    n_paths: int
    n_failed: int
    seed: int | np.random.SeedSequence

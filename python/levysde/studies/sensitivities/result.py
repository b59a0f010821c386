"""`Sensitivity`: an expectation and its derivatives."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from levysde import _checks, plotting
from levysde._checks import FloatArray
from levysde.estimates.results import Estimate, Result, estimate_table, labels
from levysde.plotting import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Result):
    """The result of `sensitivity`.

    Attributes
    ----------
    value, value_stderr : float or ndarray
        E f, with the shape of f's result, and its standard error.
    gradient, stderr : dict
        By name, the derivative of E f and its standard error. For "x0" in a system they have a
        last axis of components.
    step_error, interval : dict
        By name, an estimate of `gradient` less the equation's own, and a 95% ``(low, high)`` for
        that. With ``check_step=False`` they are NaN, and Student's interval for the scheme at `dt`.
    value_step_error, value_interval
        The same for `value`.
    width : dict
        By name, the shift that the differences were taken over.
    n_paths, n_failed : int
        Failures are counted over the shifted runs too.
    dt : float
    seed : int or SeedSequence
    backend : str
    notes : tuple of str
        What limits the estimates.
    """

    value: Estimate
    value_stderr: Estimate
    gradient: dict[str, Estimate]
    stderr: dict[str, Estimate]
    width: dict[str, Estimate]
    n_paths: int
    dt: float
    step_error: dict[str, Estimate] = field(default_factory=dict)
    interval: dict[str, tuple[Estimate, Estimate]] = field(default_factory=dict)
    value_step_error: Estimate = math.nan
    value_interval: tuple[Estimate, Estimate] = (math.nan, math.nan)

    @property
    def extrapolated(self) -> dict[str, Estimate]:
        """`gradient` less `step_error`."""
        return {name: slope - self.step_error[name] for name, slope in self.gradient.items()}

    def _rows(self) -> tuple[list[str], FloatArray]:
        """Name the means and then the derivatives, and return their columns of the table."""
        names = [f"E {f}" for f in labels(np.shape(self.value))]
        means = names.copy()
        parts = [(self.value, self.value_stderr, self.value_step_error, *self.value_interval)]
        for by, slopes in self.gradient.items():
            indices = [list(i) or "" for i in np.ndindex(np.shape(self.width[by]))]
            names += [f"d{mean}/d {by}{index}" for mean in means for index in indices]
            parts.append((slopes, self.stderr[by], self.step_error[by], *self.interval[by]))
        return names, np.hstack([np.reshape(part, (len(part), -1)) for part in parts])

    def __repr__(self) -> str:
        names, (value, stderr, step, low, high) = self._rows()
        title = f"Sensitivity over {_checks.counted(self.n_paths, 'path')}, dt = {self.dt:g}"
        return estimate_table(title, {"of": names}, value, stderr, (low, high), step, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the derivatives with their 95% intervals."""
        ax, first = plotting.axes_or_new(ax), np.size(self.value)
        names, columns = self._rows()
        bars = plotting.real_series(zip(names[first:], columns.T[first:], strict=True))
        value, _, _, low, high = np.transpose([column for _, column in bars])
        names = [name for name, _ in bars]
        ax.barh(names, value, xerr=[value - low, high - value], height=0.5, capsize=4)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_ylim(len(value) - 0.25, -0.75)
        ax.set_xlabel("derivative, with 95% interval")
        return ax

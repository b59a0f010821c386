"""The result of `expectation`."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from levysde import _checks, plotting
from levysde.estimates.results import Estimate, Result, estimate_table, labels
from levysde.plotting import Axes

_MOST_CURVES = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Expectation(Result):
    """The result of `expectation`.

    Attributes
    ----------
    value, stderr : float or ndarray
        With the shape of f's result, after an axis of times if `save_at` was given.
    step_error : float or ndarray
        An estimate of `value` less the equation's own; NaN with ``check_step=False``.
    interval : (low, high)
        At 95%, for the equation's value. With ``check_step=False`` it is Student's interval, for
        the scheme's value at `dt`.
    t : float or ndarray
    n_paths, n_failed : int
    dt : float
    seed : int or SeedSequence
    backend : str
    notes : tuple of str
        What limits the estimate.
    """

    value: Estimate
    stderr: Estimate
    interval: tuple[Estimate, Estimate]
    t: Estimate
    n_paths: int
    dt: float
    step_error: Estimate = math.nan

    @property
    def extrapolated(self) -> Estimate:
        """`value` less `step_error`."""
        return self.value - self.step_error

    def _labels(self) -> list[str]:
        return labels(np.shape(self.value)[np.ndim(self.t) :])

    def __repr__(self) -> str:
        times, names = zip(*itertools.product(np.ravel(self.t), self._labels()), strict=True)
        title = f"Expectation over {_checks.counted(self.n_paths, 'path')}, dt = {self.dt:g}"
        estimates = self.value, self.stderr, self.interval, self.step_error
        return estimate_table(title, {"t": times, "of": names}, *estimates, self.notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimates with their intervals: against time, if there are several times."""
        ax = plotting.axes_or_new(ax)
        times = np.ravel(self.t)
        columns = np.reshape([self.value, *self.interval], (3, len(times), -1)).transpose(2, 0, 1)
        series = plotting.real_series(zip(self._labels(), columns, strict=True))
        names, parts = zip(*series, strict=True)
        value, low, high = np.transpose(parts, (1, 2, 0))
        if len(times) == 1:
            bars = np.array([value[0] - low[0], high[0] - value[0]])
            places = names if len(names) <= _MOST_CURVES else np.arange(len(names))
            ax.errorbar(places, value[0], bars, fmt="o", capsize=4)
            ax.set_xlabel(f"at t = {times[0]:g}")
        else:
            for k, name in enumerate(names[:_MOST_CURVES]):
                ax.plot(times, value[:, k], color=f"C{k}", label=name)
                ax.fill_between(times, low[:, k], high[:, k], color=f"C{k}", alpha=0.25, lw=0)
            ax.set_xlabel("t")
            if len(names) > 1:
                ax.legend(title=None if len(names) <= _MOST_CURVES else f"of {len(names)}")
        ax.set_ylabel("E f(t, X), with 95% interval")
        return ax

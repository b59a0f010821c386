"""`Sensitivity`: an expectation and its derivatives."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from levysde import _checks, plotting
from levysde.errors import usual_errstate
from levysde.estimates import averages
from levysde.estimates.averages import NORMAL_975, Estimate
from levysde.estimates.tables import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@usual_errstate
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity:
    """The result of `sensitivity`.

    Attributes
    ----------
    value, value_stderr : float or ndarray
        E f, with the shape of f's result, and its standard error.
    gradient, stderr : dict
        By name, the derivative of E f and its standard error. Both are for the scheme at `dt`. For
        "x0" in a system they have a last axis of components.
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
    n_failed: int
    dt: float
    seed: int | np.random.SeedSequence
    backend: str
    notes: tuple[str, ...]

    def _derivatives(self) -> Iterator[tuple[str, float, float]]:
        for name, slopes in self.gradient.items():
            parts = [f"{name}{list(i) or ''}" for i in np.ndindex(np.shape(self.width[name]))]
            labels = [
                f"dE {f}/d {by}" for f in averages.labels(np.shape(self.value)) for by in parts
            ]
            yield from zip(labels, np.ravel(slopes), np.ravel(self.stderr[name]), strict=True)

    def __repr__(self) -> str:
        means = [f"E {f}" for f in averages.labels(np.shape(self.value))]
        rows = zip(means, np.ravel(self.value), np.ravel(self.value_stderr), strict=True)
        labels, values, errors = map(np.array, zip(*rows, *self._derivatives(), strict=True))
        reach = NORMAL_975 * errors
        header, cells = averages.estimate_cells(values, errors, (values - reach, values + reach))
        return table(
            f"Sensitivity over {_checks.counted(self.n_paths, 'path')}, dt = {self.dt:g}",
            ("of", "value", *header),
            [(str(label), *row) for label, row in zip(labels, cells, strict=True)],
            self.notes,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the derivatives with their 95% intervals."""
        ax = plotting.axes_or_new(ax)
        labels, values, errors = zip(*self._derivatives(), strict=True)
        ax.barh(labels, values, xerr=NORMAL_975 * np.array(errors), height=0.5, capsize=4)
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_ylim(len(labels) - 0.25, -0.75)
        ax.set_xlabel("derivative, with 95% interval")
        return ax

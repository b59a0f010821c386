"""What `invariant_measure` returns."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._checks import FloatArray
from levysde.errors import usual_errstate
from levysde.estimates.tables import cell, table
from levysde.model.packing import side_by_side
from levysde.plotting import Axes, part_names
from levysde.studies.invariant import pictures
from levysde.studies.invariant.density import density
from levysde.studies.invariant.step_error import CdfError

_PRINTED_COMPONENTS = 3


@usual_errstate
@dataclass(frozen=True, eq=False, repr=False)
class InvariantMeasure:
    """Independent samples of the scheme's long-time law, and how the ensemble came to it.

    In a system `pdf`, `cdf` and `quantile` are those of the marginals: of one `component`, or of
    all along a last axis.

    Attributes
    ----------
    samples : ndarray
        Each path's state at the last of `times`, (n_paths,) or (n_paths, d). A failed path is NaN,
        or is left out under ``on_failure="ignore"``.
    converged : bool
        Whether ensembles from x0 and from far to either side agree and have stopped moving. It
        is about the scheme's law: `step_error` says how far that is from the equation's.
    burn_in : float
        The first of `times` from which the ensemble from x0 stays settled; NaN unless `converged`.
    times, kolmogorov, wasserstein : ndarray
        The distances to the reference at each time; the second is inf E|U - V|^k.
    kolmogorov_floor, wasserstein_floor : float
        What sampling alone gives: the 95% level of the first, and the usual size of the second.
    snapshots : dict
        From up to six of `times` to the states then.
    notes : tuple of str
        Why it has not converged, a step that is too large, and tails too heavy for `wasserstein`.
    dt, k, n_paths, n_failed, seed, backend
    """

    samples: FloatArray
    converged: bool
    burn_in: float
    times: FloatArray
    kolmogorov: FloatArray
    wasserstein: FloatArray
    kolmogorov_floor: float
    wasserstein_floor: float
    snapshots: dict[float, FloatArray]
    notes: tuple[str, ...]
    dt: float
    k: float
    n_paths: int
    n_failed: int
    seed: int | np.random.SeedSequence
    backend: str = field(default="compiled", kw_only=True)
    _cdf_error: CdfError | None = field(default=None, kw_only=True)

    @property
    def step_error(self) -> float:
        """The estimated Kolmogorov distance to the equation's law; NaN if it was not checked."""
        return np.nan if self._cdf_error is None else float(abs(self._cdf_error.error).max())

    def extrapolated(self, x: ArrayLike, *, component: int | None = None) -> Any:
        """Return `cdf` less the step's error in it."""
        return self._shifted_cdf(x, component, lambda step: -step.error, "constant")

    def interval(self, x: ArrayLike, *, component: int | None = None) -> tuple[Any, Any]:
        """Return a 95% band for the equation's cdf, which covers the sampling and the step."""
        return (
            self._shifted_cdf(x, component, lambda step: -step.below),
            self._shifted_cdf(x, component, lambda step: step.above),
        )

    def _shifted_cdf(
        self,
        x: ArrayLike,
        component: int | None,
        shift: Callable[[CdfError], FloatArray],
        ends: Literal["constant", "edge"] = "edge",
    ) -> Any:
        def shifted(sample: FloatArray, at: FloatArray, i: int) -> FloatArray:
            if (step := self._cdf_error) is None:
                return np.full(at.shape, np.nan)
            cdf, shifts = _share_below(sample, at), np.pad(shift(step)[:, i], 1, ends)
            change = np.interp(cdf, [0, *step.cdf[:, i], 1], shifts)
            return np.asarray(np.clip(cdf + change, 0, 1))

        return self._marginals(shifted, x, component)

    def pdf(self, x: ArrayLike, *, component: int | None = None) -> Any:
        """Return a kernel estimate of the density, whose kernel widens in the tails."""
        return self._marginals(lambda sample, at, _: density(sample, at), x, component)

    def cdf(self, x: ArrayLike, *, component: int | None = None) -> Any:
        """Return the share of the samples that are at most x."""
        return self._marginals(lambda sample, at, _: _share_below(sample, at), x, component)

    def quantile(self, q: ArrayLike, *, component: int | None = None) -> Any:
        """Return the samples' quantiles at the probabilities q."""
        levels = _checks.real_array("q", q)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must hold probabilities in [0, 1], got {_checks.show(q)}.")
        levels = levels[..., None] if self._real.ndim == 2 and component is None else levels
        return self._marginals(lambda sample, at, _: np.quantile(sample, at), levels, component)

    ppf = quantile  # as for a law, or a density on the grid

    @functools.cached_property
    def _real(self) -> FloatArray:
        return side_by_side(self.samples) if np.iscomplexobj(self.samples) else self.samples

    def _column(self, states: FloatArray, component: int) -> FloatArray:
        states = side_by_side(states) if np.iscomplexobj(states) else states
        columns = states if states.ndim == 2 else states[:, None]
        return columns[:, _checks.integer("component", component, 0, columns.shape[1] - 1)]

    def _marginals(self, function: Callable[..., Any], x: ArrayLike, component: int | None) -> Any:
        x, state = _checks.real_array("x", x), self._real.shape[1:]
        if state and component is None:
            if x.shape[-1:] not in ((), (1,), state):
                raise ValueError(
                    f"x must have a last axis of length {state[0]}, got shape {x.shape}. For one "
                    "marginal, pass component=."
                )
            x = np.broadcast_to(x, (*x.shape[:-1], *state))
            each = [self._marginals(function, x[..., i], i) for i in range(x.shape[-1])]
            return np.stack(each, axis=-1)
        sample = self._column(self._real, component or 0)
        if sample.size == 0 or np.isnan(sample).any():
            return np.full(x.shape, np.nan)[()]
        return np.asarray(function(sample, x, component or 0))[()]

    def __repr__(self) -> str:
        state = f"converged, burn-in {self.burn_in:.4g}" if self.converged else "not converged"
        lines = []
        for i in range(self._real.shape[1] if self._real.ndim == 2 else 1)[:_PRINTED_COMPONENTS]:
            quantiles = ", ".join(map(cell, self.quantile([0.05, 0.5, 0.95], component=i)))
            lines.append(f"5%, 50% and 95% quantiles of {self._name(i)}: {quantiles}")
        if not np.isnan(error := self.step_error):
            lines.append(f"The step's error is a Kolmogorov distance of about {error:.2g}.")
        if self.n_failed:
            lines.append(f"{self.n_failed:,} paths failed.")
        shown = np.unique(np.linspace(0, len(self.times) - 1, 8).round().astype(int))
        rows = zip(self.times[shown], self.kolmogorov[shown], self.wasserstein[shown], strict=True)
        return table(
            f"InvariantMeasure: {self.n_paths:,} paths, dt = {self.dt:g}; {state}",
            ["t", "Kolmogorov", "Wasserstein"],
            [*rows, ("noise floor", self.kolmogorov_floor, self.wasserstein_floor)],
            [*lines, *self.notes],
        )

    def _name(self, component: int) -> str:
        part, i = divmod(component, math.prod(self.samples.shape[1:]))
        name = f"x[{i}]" if self.samples.ndim == 2 else "x"
        return part_names([name])[part] if np.iscomplexobj(self.samples) else name

    def plot(self, ax: Axes | None = None, *, component: int = 0) -> Axes:
        """Draw the density of the samples, over fainter ones from earlier times.

        The view is set by quantiles, so heavy tails do not flatten it.
        """
        columns = {t: self._column(states, component) for t, states in self.snapshots.items()}
        return pictures.densities(ax, columns, self._name(component))

    def plot_distances(self, ax: Axes | None = None) -> Axes:
        """Draw both distances over time, each with its noise floor."""
        curves = {
            "Kolmogorov": (self.kolmogorov, self.kolmogorov_floor),
            f"Wasserstein, k = {self.k:g}": (self.wasserstein, self.wasserstein_floor),
        }
        return pictures.distances(ax, self.times, curves, self.burn_in)


def _share_below(sample: FloatArray, x: FloatArray) -> FloatArray:
    below = np.searchsorted(np.sort(sample), x, side="right") / len(sample)
    return np.where(np.isnan(x), np.nan, below)

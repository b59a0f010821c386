"""What the stationary and the transient law have in common."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, real_array, show
from levysde._host.memory import require_memory
from levysde.densities.line import UNEVEN
from levysde.densities.masses import Masses
from levysde.densities.modes import modes_of
from levysde.densities.moments import expectation
from levysde.densities.refinement import AGREEMENT, Refined
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.model.coefficients import evaluate
from levysde.model.compiled import compile_model
from levysde.model.equation import SDE


class GridResult:
    """Holds how well the last two grids agreed."""

    def __init__(self, sde: SDE, refined: Refined[Any]) -> None:
        self.error, self.notes, self.converged = refined.error, refined.notes, not refined.notes
        self.nodes = tuple(line.size for line in refined.fine.lines)
        self._dim, self._tol = sde.dim, refined.tol
        self._state = () if sde.dim is None else (sde.dim,)
        for note in self.notes:
            warn(note, EstimateWarning)

    @property
    def _names(self) -> list[str]:
        return ["x"] if self._dim is None else [f"x[{k}]" for k in range(self._dim)]

    @property
    def _allowed(self) -> float:
        """The share by which two grids may differ in a value that is derived from them."""
        return AGREEMENT * max(self._tol, self.error)

    def _points(self, x: ArrayLike) -> tuple[FloatArray, tuple[int, ...]]:
        """Return the points as (n, d), and their shape without the axis of components."""
        points = real_array("x", x)
        if self._dim == 2 and points.shape[-1:] != (2,):
            raise ValueError(f"x must have a last axis of length 2, got shape {points.shape}.")
        has_axis = self._dim is not None and points.shape[-1:] == (self._dim,)
        return points.reshape(-1, self._dim or 1), points.shape[: points.ndim - has_axis]

    def _footer(self) -> list[str]:
        size = " x ".join(f"{n:,}" for n in self.nodes)
        return [f"Error {self.error:.1e}, on {size} nodes.", *self.notes]


class PointMass:
    """The law at the start, where that is one state."""

    total = 1.0

    def __init__(self, state: FloatArray) -> None:
        self.state = state

    def pdf(self, points: FloatArray) -> FloatArray:
        return np.where(np.all(points == self.state, axis=1), np.inf, 0.0)

    def cdf(self, points: FloatArray) -> FloatArray:
        return np.asarray(points >= self.state, float)

    def ppf(self, levels: FloatArray) -> FloatArray:
        return self.state + 0 * levels[:, None]


@usual_errstate
class GridDensity(GridResult):
    """Laws on the fine grid and on the one before it, which give a leading axis if `_leading`."""

    _laws: Sequence[Masses | PointMass]
    _coarser: Sequence[Masses | PointMass]
    _leading: tuple[int, ...] = ()

    def _each(self, method: str, argument: FloatArray, shape: tuple[int, ...]) -> Any:
        task = f"{method} at {len(argument):,} points and {len(self._laws):,} times"
        require_memory(2 * len(self._laws) * argument.size, task, "Ask for fewer at once.")
        with np.errstate(all="ignore"):
            values = [getattr(law, method)(argument) for law in self._laws]
        return np.reshape(values, self._leading + shape)[()]

    def pdf(self, x: ArrayLike) -> Any:
        """Return the density at the points x. It leaves out an atom on a wall, which `cdf` has."""
        return self._each("pdf", *self._points(x))

    def cdf(self, x: ArrayLike) -> Any:
        """Return P(X <= x), for each component by itself."""
        points = real_array("x", x)
        if self._dim == 2 and points.ndim == 0:
            points = np.full(2, points)
        return self._each("cdf", self._points(points)[0], points.shape)

    def ppf(self, q: ArrayLike) -> Any:
        """Return the quantiles at the probabilities q, for each component by itself."""
        levels = real_array("q", q)
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"q must hold probabilities in [0, 1], got {show(q)}.")
        return self._each("ppf", levels.ravel(), levels.shape + self._state)

    def expect(self, fn: Callable[[Any], Any]) -> Any:
        """Return E fn(X), where ``fn(x)`` is written for one state and gives a number or an array.

        A power tail is continued beyond the grid. An expectation that does not exist is inf or NaN,
        and gives an `EstimateWarning`, as does one on which the last two grids disagree.
        """
        if not callable(fn):
            raise TypeError(f"fn must be a function of the state, got {show(fn)}.")
        laws = [law for law in self._laws if isinstance(law, Masses)]
        spans = np.array([[m.span for m in law.marginals] for law in laws])
        low, high = spans[..., 0].min(axis=0), spans[..., 1].max(axis=0)
        start = np.clip(np.nan_to_num(laws[-1].ppf(np.array([1 - UNEVEN]))), low, high)
        domain = low.reshape(self._state), high.reshape(self._state)
        model = compile_model(SDE(dim=self._dim, domain=domain), (0.0, 1.0), start)
        nodes, shape, _ = model.trace("fn", lambda t, x: fn(x))

        def function(x: FloatArray) -> FloatArray:
            return evaluate(model, nodes, 0.0, x)

        def under(law: Masses | PointMass) -> tuple[FloatArray, FloatArray]:
            if isinstance(law, PointMass):
                return (value := function(law.state)), np.abs(value)
            return expectation(law, function, self._tol)

        with np.errstate(all="ignore"):
            values, sizes = map(np.array, zip(*map(under, self._laws), strict=True))
            change = np.abs(values - [under(law)[0] for law in self._coarser])
        if np.isinf(values).any():
            warn(
                "E fn(X) does not exist: its integral diverges in a tail or at a pole.",
                EstimateWarning,
            )
        elif np.isnan(values).any():
            warn(
                "E fn(X) does not exist, or can't be found: fn is NaN somewhere, or its integral "
                "diverges on both sides, or it grows to where the density is too small to resolve.",
                EstimateWarning,
            )
        elif (doubtful := ~(change <= self._allowed * sizes)).any():
            warn(
                f"E fn(X) = {values[doubtful][0]:.8g} is less accurate than the density: the last "
                f"two grids differ by {change[doubtful][0]:.2g}. A smaller tol may help.",
                EstimateWarning,
            )
        return values.reshape(self._leading + shape)[()]

    def _rounded(self, quantiles: FloatArray) -> FloatArray:
        """Show 0 for a quantile (..., level, component) that is only the error."""
        width = np.ptp(quantiles, axis=-2, keepdims=True)
        return np.where(np.abs(quantiles) < self._tol * width, 0, quantiles)

    def _modes(self) -> list[FloatArray]:
        error = max(self.error, self._tol)
        with np.errstate(all="ignore"):
            modes = [
                law.state if isinstance(law, PointMass) else modes_of(law, error)
                for law in self._laws
            ]
        return [found.reshape(-1, *self._state) for found in modes]

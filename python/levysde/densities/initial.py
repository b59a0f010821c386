"""The law that a transient problem starts from: one state, or anything with a pdf."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from levysde._checks import FloatArray, real_array, show
from levysde.densities.line import Line, by_node, gauss, mesh
from levysde.densities.moments import adaptive_rule
from levysde.engine.start import initial_states
from levysde.model.equation import SDE

_LEVELS = np.array([1e-4, 0.25, 0.5, 0.75, 1 - 1e-4])
_DRAWS, _GAUSS = 2000, 6
_SEARCHED, _SEARCH_POINTS = (1e-12, 1e12), {1: 50_000, 2: 500}  # for a law that has only a pdf
_SEARCH_ERROR = 0.2


class InitialLaw:
    """`quantiles` (level, component) say where it lies. For one state they are all that state."""

    def __init__(self, sde: SDE, x0: Any) -> None:
        self._dim, self._law, self.is_point = sde.dim or 1, x0, not hasattr(x0, "pdf")
        if self.is_point:
            if real_array("x0", x0).size > self._dim:
                raise ValueError(f"x0 must be one state or have a pdf, got {show(x0)}.")
            states, _ = initial_states(sde, x0, None)
            self.quantiles = np.tile(states, (len(_LEVELS), 1))
        elif hasattr(x0, "ppf"):
            self.quantiles = real_array("x0.ppf(q)", x0.ppf(_LEVELS)).reshape(len(_LEVELS), -1)
        elif hasattr(x0, "rvs"):
            draws = real_array("x0.rvs()", x0.rvs(size=_DRAWS, random_state=0))
            self.quantiles = np.quantile(draws.reshape(_DRAWS, -1), _LEVELS, axis=0)
        else:
            self.quantiles = self._search()
        if self.quantiles.shape[1] != self._dim or not np.isfinite(self.quantiles).all():
            raise ValueError(f"x0 must be a law of {self._dim} component(s), got {show(x0)}.")

    def _pdf(self, points: FloatArray) -> FloatArray:
        values = real_array("x0.pdf(x)", self._law.pdf(points if self._dim > 1 else points[:, 0]))
        if values.size != len(points) or (values < 0).any():
            raise ValueError(
                f"x0.pdf must give one density, not below 0, for each of {len(points)} points, got "
                f"{show(values)}."
            )
        return np.nan_to_num(values.ravel(), posinf=0)

    def _search(self) -> FloatArray:
        sizes = np.geomspace(*_SEARCHED, _SEARCH_POINTS[self._dim])
        x = np.r_[-sizes[::-1], sizes]
        masses = mesh([np.gradient(x)] * self._dim).prod(axis=-1)
        with np.errstate(all="ignore"):
            masses *= self._pdf(mesh([x] * self._dim).reshape(-1, self._dim)).reshape(masses.shape)
        if not abs(masses.sum() - 1) < _SEARCH_ERROR:
            raise ValueError(
                f"x0.pdf must integrate to 1, but a search found {masses.sum():.3g}. If it is "
                "narrow, give x0 a ppf method too."
            )
        sums = [np.cumsum(by_node(masses, k).sum(axis=1)) for k in range(self._dim)]
        return np.column_stack([np.interp(_LEVELS, below / below[-1], x) for below in sums])

    def masses(self, lines: Sequence[Line]) -> FloatArray:
        """Return its share of each node: the mean of the node's weight in interpolation."""
        if self.is_point:
            points, weights = [x[None] for x in self.quantiles[0]], np.ones([1] * self._dim)
        elif self._dim == 1:
            _, x, terms = adaptive_rule(lambda x: self._pdf(x[:, None]), lines[0].edges)
            points, weights = [x], terms[:, 0]
        else:
            inner, shares = gauss(_GAUSS)
            edges_of = [line.edges[:, None] for line in lines]
            points = [(e[:-1] + np.diff(e, axis=0) * inner).ravel() for e in edges_of]
            areas = np.outer(*((np.diff(e, axis=0) * shares).ravel() for e in edges_of))
            weights = self._pdf(mesh(points).reshape(-1, 2)).reshape(areas.shape) * areas
        for line, x in zip(lines, points, strict=True):
            weights = (line.interpolation(line.index(x)).T @ weights).T
        return weights.ravel()

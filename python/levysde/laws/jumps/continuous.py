"""Jumps from any continuous SciPy distribution."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._cache import Cache
from levysde.laws._marginals import Marginal
from levysde.laws._samplers import added
from levysde.laws.jumps.base import (
    MOST_DRAWS,
    Jumps,
    converged,
    require_convergence,
    scipy_moment,
    tail_indices,
)
from levysde.laws.jumps.lattice import LatticeSum
from levysde.laws.jumps.many import sum_of_small_jumps
from levysde.laws.jumps.panels import Panels, find_cuts, fit_panels

_PANELS: Cache[Panels] = Cache(16)
_TABLES: Cache[_core.Jumps] = Cache(16)
_MANY = 100  # from this many jumps in a step, their sum is tabulated if it can be


class ContinuousJumps(Jumps):
    def __init__(self, frozen: Any, key: Hashable) -> None:
        self._frozen, self.key = frozen, key
        low, high = frozen.support()
        self.support = float(low), float(high)

    @property
    def _panels(self) -> Panels:
        def build() -> Panels:
            panels = fit_panels(self._frozen, find_cuts(self._frozen))
            total = panels.masses.sum()
            # The ends of a narrow law far from 0 are rounded, by a share of its width.
            low, high = self._frozen.ppf([0.25, 0.75])
            allowed = _core.TABLE_ERROR / 2 + 4e-16 * abs(high) / (high - low)
            if not abs(total - 1) < allowed or panels.masses.min() < 0:
                raise _core.Refusal(f"the pdf of its jumps integrates to {total:.12g}")
            return Panels(panels.edges, panels.masses / total)

        return _PANELS.get(self.key, build)

    def _between(self, low: float, high: float) -> Panels:
        return fit_panels(self._frozen, np.unique(np.clip(self._panels.edges, low, high)))

    def pdf(self, z: FloatArray) -> FloatArray:
        return np.asarray(self._frozen.pdf(z))

    def cuts(self) -> FloatArray:
        return self._panels.edges

    def tail_indices(self) -> Pair:
        low, middle, high = self._frozen.ppf([0.25, 0.5, 0.75])
        return tail_indices(self._frozen.logpdf, middle, high - low)

    def moment(self, n: int) -> float:
        panels = self._panels
        terms = panels.masses * panels.points**n
        if converged(terms, panels.outer):
            return math.fsum(terms.ravel())
        return scipy_moment(self._frozen, n)

    def transform(self, u: ComplexArray) -> ComplexArray:
        panels = self._panels
        outer = panels.outer
        values = np.empty_like(u)
        for i, point in enumerate(u):
            shares = panels.transform(complex(point))
            require_convergence(shares, outer, point)
            values[i] = shares.sum()
        return values

    def marginal(self, mean_count: float) -> Marginal:
        return LatticeSum(self._panels, mean_count)

    def sampler(self, mean_count: float) -> _core.Sampler:
        if mean_count >= _MANY:
            try:
                return self._in_bulk(mean_count)
            except _core.Refusal as reason:
                if mean_count > MOST_DRAWS:
                    raise _core.Refusal(
                        f"each would take over {MOST_DRAWS:,} jumps, and their sum can't be "
                        f"tabulated, because {reason}. Use a smaller step"
                    ) from None
        table = _TABLES.get(self.key, lambda: _core.Jumps.tabulated(self._panels.quantiles))
        return _one_by_one(mean_count, table)

    def _in_bulk(self, mean_count: float) -> _core.Sampler:
        """One table for the sum of the many ordinary jumps, and the few large ones one by one."""
        reach, increment = sum_of_small_jumps(self._panels, self._between, mean_count)
        parts = [increment.table()]
        for side, bounds in ((0, (-math.inf, -reach)), (1, (reach, math.inf))):
            points = self._panels.points * (2 * side - 1)
            if mean_count * self._panels.masses[points > reach].sum() > 1e-16:
                tail = self._between(*bounds)
                table = _core.Jumps.tabulated(tail.quantiles)
                parts.append(_one_by_one(mean_count * tail.masses.sum(), table))
        return added(parts)


def _one_by_one(mean_count: float, table: _core.Jumps) -> _core.Sampler:
    source = _core.compound_poisson_source(mean_count, table)
    return _core.Sampler(source, "jump by jump", _core.TABLE_ERROR * mean_count)

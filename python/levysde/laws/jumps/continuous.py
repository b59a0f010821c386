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
from levysde.laws.jumps.base import MOST_DRAWS, PiecewiseJumps, one_by_one, tail_indices
from levysde.laws.jumps.lattice import LatticeSum
from levysde.laws.jumps.many import sum_of_small_jumps
from levysde.laws.jumps.panels import Panels, find_cuts, fit_panels, pdf_of, quartiles

_PANELS: Cache[Panels] = Cache(16)
_TABLES: Cache[_core.Jumps] = Cache(16)
_MANY = 100  # from this many jumps in a step, their sum is tabulated if it can be


class ContinuousJumps(PiecewiseJumps):
    def __init__(self, frozen: Any, key: Hashable, parts: list[Any]) -> None:
        self._frozen, self.key, self._parts = frozen, key, parts
        low, high = frozen.support()
        self.support = float(low), float(high)

    @property
    def _panels(self) -> Panels:
        @np.errstate(all="ignore")  # the pdf may have a pole
        def build() -> Panels:
            panels = fit_panels(self._frozen, np.unique(np.hstack([*map(find_cuts, self._parts)])))
            total = panels.masses.sum()
            # The ends of a narrow law far from 0 are rounded, by a share of its width.
            low, _, high = quartiles(self._frozen)
            allowed = _core.TABLE_ERROR / 2 + 4e-16 * abs(high) / (high - low)
            if not abs(total - 1) < allowed or panels.masses.min() < 0:
                raise _core.Refusal(f"the pdf of its jumps integrates to {total:.12g}")
            return Panels(panels.edges, panels.masses / total)

        return _PANELS.get(self.key, build)

    def _between(self, low: float, high: float) -> Panels:
        return fit_panels(self._frozen, np.unique(np.clip(self._panels.edges, low, high)))

    def pdf(self, z: FloatArray) -> FloatArray:
        return pdf_of(self._frozen, z)

    def cdf(self, z: FloatArray) -> FloatArray:
        return self._panels.cdf(z)

    def cuts(self) -> FloatArray:
        return self._panels.edges

    def tail_indices(self) -> Pair:
        low, middle, high = quartiles(self._frozen)
        return tail_indices(self._frozen.logpdf, middle, high - low)

    @property
    def _outer(self) -> Any:
        return self._panels.outer

    def _shares(self, u: complex) -> ComplexArray:
        return self._panels.transform(u)

    def _moment_shares(self, n: int) -> FloatArray:
        return self._panels.masses * self._panels.points**n

    def _scipy_moment(self, n: int) -> float:
        return float(self._frozen.moment(n))

    def single(self) -> _core.Jumps:
        return _TABLES.get(self.key, lambda: _core.Jumps.tabulated(self._panels.quantiles))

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
        return one_by_one(mean_count, self.single(), _core.TABLE_ERROR * mean_count)

    def _in_bulk(self, mean_count: float) -> _core.Sampler:
        """One table for the sum of the many ordinary jumps, and the few large ones one by one."""
        reach, increment = sum_of_small_jumps(self._panels, self._between, mean_count)
        parts = [increment.table()]
        for side, bounds in ((0, (-math.inf, -reach)), (1, (reach, math.inf))):
            points = self._panels.points * (2 * side - 1)
            if mean_count * self._panels.masses[points > reach].sum() > 1e-16:
                tail = self._between(*bounds)
                table, count = _core.Jumps.tabulated(tail.quantiles), mean_count * tail.masses.sum()
                parts.append(one_by_one(count, table, _core.TABLE_ERROR * count))
        return added(parts)

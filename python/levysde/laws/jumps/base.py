"""What `CompoundPoisson` needs to know of a jump J."""

import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._marginals import Marginal

MOST_DRAWS = 20_000  # for one increment
_NO_INVERSE = "the exponent of such jumps can't be inverted. Use a large sample instead"


class Jumps:
    name: str
    key: Hashable
    support: Pair
    discrete = False
    error = 0.0  # of a sum that is drawn in one go

    def transform(self, u: ComplexArray) -> ComplexArray:
        """E exp(iuJ) - 1."""
        raise NotImplementedError

    def moment(self, n: int) -> float:
        """E J^n, which is asked for only if it exists."""
        raise NotImplementedError

    def single(self) -> _core.Jumps:
        """Draws one jump, or the sum of a given number."""
        raise NotImplementedError

    def sampler(self, mean_count: float) -> _core.Sampler:
        """Draws the sum of a Poisson number of jumps."""
        source = _core.compound_poisson_source(mean_count, self.single())
        return _core.Sampler(source, "Poisson count", self.error)

    def marginal(self, mean_count: float) -> Marginal:
        """The distribution of that sum."""
        raise _core.Refusal(_NO_INVERSE)

    def pdf(self, z: FloatArray) -> FloatArray:
        raise _core.Refusal("its jumps are discrete")

    def cdf(self, z: FloatArray) -> FloatArray:
        """Of jumps that have a pdf."""
        raise NotImplementedError

    def cuts(self) -> FloatArray:
        """Points between which the pdf has no step or narrow peak."""
        raise NotImplementedError

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """The values and chances of discrete jumps."""
        raise NotImplementedError

    def tail_indices(self) -> Pair:
        """The order from which moments diverge, on each side."""
        return math.inf, math.inf

    def strip(self) -> Pair:
        return math.inf, math.inf

    def settled(self) -> float:
        """A frequency beyond which the transform no longer oscillates, if it can be inverted."""
        raise _core.Refusal(_NO_INVERSE)


def tail_indices(log_density: Callable[[FloatArray], Any], centre: float, spread: float) -> Pair:
    """Read each tail's power from the slope of the density far out. Other tails give inf."""

    def index(sign: int) -> float:
        distances = spread * 10.0 ** np.arange(1, 14)
        values = log_density(centre + sign * distances)
        known = np.isfinite(values)
        slopes = -np.diff(values[known]) / np.diff(np.log(distances[known]))
        steady = slopes.size > 2 and abs(slopes[-1] - slopes[-2]) < 1e-3 * slopes[-1]
        return round(float(slopes[-1]) - 1, 6) if steady else math.inf

    with np.errstate(all="ignore"):
        return index(-1), index(1)


class PiecewiseJumps(Jumps):
    """Known as a sum over pieces, which leaves out the jumps that are too rare."""

    @property
    def _outer(self) -> Any:
        """Indexes the pieces beyond which jumps were left out."""
        raise NotImplementedError

    def _shares(self, u: complex) -> ComplexArray:
        """Each piece's share of E exp(iuJ) - 1."""
        raise NotImplementedError

    def _moment_shares(self, n: int) -> FloatArray:
        raise NotImplementedError

    def _scipy_moment(self, n: int) -> float:
        return math.nan

    def transform(self, u: ComplexArray) -> ComplexArray:
        values, outer = np.empty_like(u), self._outer
        for i, point in enumerate(u):
            shares = self._shares(complex(point))
            if point.imag and not _converged(shares, outer, floor=1):
                raise _core.Refusal(
                    f"E exp(iuJ) at u = {point:g} is infinite, or comes from jumps too rare to "
                    "integrate over"
                )
            values[i] = shares.sum()
        return values

    def moment(self, n: int) -> float:
        if _converged(shares := self._moment_shares(n), self._outer):
            return math.fsum(shares.ravel())
        # Beyond order 4, SciPy mostly has a quadrature that fails on such tails.
        moment = float(self._scipy_moment(n)) if n <= 4 else math.nan
        if math.isnan(moment):
            raise _core.Refusal("its jumps are too widely spread to sum over")
        return moment


def _converged(terms: NDArray[Any], outer: Any, floor: float = 0) -> bool:
    """Whether a sum owes nothing to its outer terms."""
    sizes = np.abs(terms)
    return bool(sizes[outer].sum() <= 1e-10 * max(sizes.sum(), floor) < math.inf)


def one_by_one(mean_count: float, jumps: _core.Jumps, error: float) -> _core.Sampler:
    return _core.Sampler(_core.compound_poisson_source(mean_count, jumps), "jump by jump", error)

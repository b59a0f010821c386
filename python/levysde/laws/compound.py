"""The compound Poisson process."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, finite
from levysde.laws._arguments import ComplexArray, Pair, diverged
from levysde.laws._marginals import Increment, Marginal, exponent_of
from levysde.laws.base import Law
from levysde.laws.jumps import as_jumps
from levysde.laws.jumps.closed_form import ConstantJumps

_MOST_JUMPS = 1e15  # whole numbers are exact up to here


class CompoundPoisson(Law):
    """The sum of independent jumps at Poisson times: psi(u) = rate (E exp(iuJ) - 1).

    It is not compensated; ``centered()`` gives the process that is.

    Parameters
    ----------
    rate : float
        The mean number of jumps per unit time. At 0 there are none.
    jumps : float, array_like or SciPy distribution
        The size of a jump: a constant; observed sizes, each as likely as the next; or a continuous
        or discrete distribution, such as ``stats.norm(0, 0.1)`` or a ``stats.Mixture``.

    Examples
    --------
    >>> import levysde as ls
    >>> from scipy import stats
    >>> ls.CompoundPoisson(3, stats.expon(scale=2)).mean()
    6.0
    """

    activity_index = 0.0

    def __init__(self, rate: float, jumps: Any) -> None:
        self.rate = finite("rate", rate)
        if self.rate < 0:
            raise ValueError(f"rate must be 0 or more, got {self.rate}.")
        given = as_jumps(jumps)
        # Jumps that never come have no say in the moments or the support.
        self._jumps, self._name = given if self.rate else ConstantJumps(0.0), given.name
        self.jumps = jumps
        self._freeze("rate", "jumps")

    def __repr__(self) -> str:
        return f"CompoundPoisson(rate={self.rate!r}, jumps={self._name})"

    @property
    def _key(self) -> Hashable:
        return CompoundPoisson, self.rate, self._jumps.key

    @property
    def moment_index(self) -> float:
        return min(self._jumps.tail_indices())

    @property
    def _strip(self) -> Pair:
        return self._jumps.strip()

    @property
    def _is_discrete(self) -> bool:
        return self._jumps.discrete

    def _psi(self, u: ComplexArray) -> ComplexArray:
        return self.rate * self._jumps.transform(u)

    def _levy_density(self, z: FloatArray) -> FloatArray:
        return self.rate * self._jumps.pdf(z) if self.rate else np.zeros(len(z))

    def _cumulant(self, n: int) -> float:
        indices = self._jumps.tail_indices()
        return diverged(n, indices) if n >= min(indices) else self.rate * self._jumps.moment(n)

    def _support(self, t: float) -> Pair:
        low, high = self._jumps.support
        return -math.inf if low < 0 else 0, math.inf if high > 0 else 0

    def _increment(self, t: float) -> Increment:
        settled = self._jumps.settled() if self.rate else 0
        return Increment(exponent_of(lambda u: t * self._psi(u), self._strip, settled=settled))

    def _mean_count(self, t: float) -> float:
        if not self.rate * t <= _MOST_JUMPS:
            raise _core.Refusal("rate times time is above 1e15")
        return self.rate * t

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return self._jumps.sampler(self._mean_count(dt))

    def _build_marginal(self, t: float) -> Marginal:
        return self._jumps.marginal(self._mean_count(t))

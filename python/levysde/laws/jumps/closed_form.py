"""Jumps whose sums have a known law, so that any number of them costs one draw."""

import math

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._marginals import Marginal
from levysde.laws._mixtures import Atoms, average, invert, poisson_atoms
from levysde.laws.jumps.base import Jumps
from levysde.laws.stable import Stable


class ConstantJumps(Jumps):
    discrete = True

    def __init__(self, size: float) -> None:
        self.name, self.key, self.support, self._size = repr(size), size, (size, size), size

    def transform(self, u: ComplexArray) -> ComplexArray:
        return _core.expm1(1j * self._size * u)

    def moment(self, n: int) -> float:
        return self._size**n

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        return np.array([self._size]), np.ones(1)

    def single(self) -> _core.Jumps:
        return _core.Jumps.normal(self._size, 0)

    def marginal(self, mean_count: float) -> Marginal:
        counts = poisson_atoms(mean_count)
        return Atoms(counts.values * self._size, counts.chances)


class StableJumps(Jumps):
    """k of them add up to the stable process at time k. SciPy's own pdf is too rough to use."""

    def __init__(self, law: Stable) -> None:
        self.key, self.support, self._law = law._key, law._support(1), law

    def transform(self, u: ComplexArray) -> ComplexArray:
        return _core.expm1(self._law._psi(u))

    def moment(self, n: int) -> float:
        return self._law._cumulant(1)  # no higher one exists

    def pdf(self, z: FloatArray) -> FloatArray:
        return np.asarray(self._law.pdf(z))

    def cdf(self, z: FloatArray) -> FloatArray:
        return np.asarray(self._law.cdf(z))

    def tail_indices(self) -> Pair:
        left, right = (math.inf if edge else self._law.alpha for edge in self.strip())
        return left, right

    def strip(self) -> Pair:
        return self._law._strip

    def cuts(self) -> FloatArray:
        distances = self._law.scale * 2.0 ** np.arange(-4, 40)
        return np.asarray(self._law.ppf(0.5) + np.concatenate([-distances, distances]))

    def single(self) -> _core.Jumps:
        law = self._law
        location = law._location(law._standard.in_s0)
        return _core.Jumps.stable(law.alpha, law.beta, law.scale, location)


class _Summable(Jumps):
    def sum_pdf(self, x: FloatArray, count: FloatArray) -> FloatArray:
        raise NotImplementedError

    def sum_cdf(self, x: FloatArray, count: FloatArray) -> FloatArray:
        raise NotImplementedError

    def pdf(self, z: FloatArray) -> FloatArray:
        return self.sum_pdf(z, np.ones(1))

    def cdf(self, z: FloatArray) -> FloatArray:
        return self.sum_cdf(z, np.ones(1))

    def marginal(self, mean_count: float) -> Marginal:
        return _OverCounts(self, poisson_atoms(mean_count))


class _OverCounts:
    def __init__(self, jumps: _Summable, counts: Atoms) -> None:
        self._jumps, self._counts = jumps, counts

    def pdf(self, x: FloatArray) -> FloatArray:
        if self._counts.values[0] > 0:
            return average(self._counts, self._jumps.sum_pdf, x)
        if self._counts.chances[0] > 1e-12:
            raise _core.Refusal(
                "it stays at 0 until its first jump, so it has a cdf but no density"
            )
        return average(self._counts, lambda y, k: np.where(k, self._jumps.sum_pdf(y, k), 0), x)

    def cdf(self, x: FloatArray) -> FloatArray:
        sum_cdf = self._jumps.sum_cdf
        total = average(self._counts, lambda y, k: np.where(k, sum_cdf(y, k), y >= 0), x)
        return np.minimum(total, 1)

    def ppf(self, q: FloatArray) -> FloatArray:
        return invert(self.cdf, q)


class NormalJumps(_Summable):
    support, error = (-math.inf, math.inf), _core.TABLE_ERROR

    def __init__(self, mean: float, deviation: float) -> None:
        self.key, self._mean, self._deviation = ("norm", mean, deviation), mean, deviation

    def transform(self, u: ComplexArray) -> ComplexArray:
        w = u * np.minimum(1, 1e100 / np.abs(self._deviation * u))  # its square must not overflow
        return _core.expm1(1j * self._mean * w - (self._deviation * w) ** 2 / 2)

    def moment(self, n: int) -> float:
        before, moment = 0.0, 1.0
        for k in range(n):
            before, moment = moment, self._mean * moment + k * self._deviation**2 * before
        return moment

    def settled(self) -> float:
        return 10 / self._deviation

    def cuts(self) -> FloatArray:
        return self._mean + self._deviation * np.arange(-14.0, 15)

    def single(self) -> _core.Jumps:
        return _core.Jumps.normal(self._mean, self._deviation)

    def sum_pdf(self, x: FloatArray, count: FloatArray) -> FloatArray:
        spread = self._deviation * np.sqrt(2 * count)
        return np.asarray(np.exp(-(((x - count * self._mean) / spread) ** 2)) / spread / np.pi**0.5)

    def sum_cdf(self, x: FloatArray, count: FloatArray) -> FloatArray:
        from scipy.special import ndtr

        return np.asarray(ndtr((x - count * self._mean) / (self._deviation * np.sqrt(count))))


class GammaJumps(_Summable):
    def __init__(self, shape: float, scale: float, loc: float) -> None:
        self.name = f"gamma({shape!r}, loc={loc!r}, scale={scale!r})"
        self.key, self.support = ("gamma", shape, scale, loc), (loc, math.inf)
        self._shape, self._scale, self._loc = shape, scale, loc

    def transform(self, u: ComplexArray) -> ComplexArray:
        return _core.expm1(1j * self._loc * u - self._shape * _core.log1p(-1j * self._scale * u))

    def moment(self, n: int) -> float:
        moments = np.cumprod([1, *(self._scale * (self._shape + np.arange(n)))])
        return math.fsum(math.comb(n, k) * self._loc ** (n - k) * m for k, m in enumerate(moments))

    def strip(self) -> Pair:
        return math.inf, 1 / self._scale

    def settled(self) -> float:
        if self._loc:
            raise _core.Refusal("that needs gamma or exponential jumps to have loc=0")
        return 10 / self._scale

    def cuts(self) -> FloatArray:
        bulk = self._shape + math.sqrt(self._shape) * np.arange(-14, 15)
        standard = np.concatenate([[0], 2.0 ** np.arange(-50, 8), bulk[bulk > 0]])
        return np.asarray(self._loc + self._scale * standard)

    def single(self) -> _core.Jumps:
        return _core.Jumps.gamma(self._shape, self._scale, self._loc)

    def sum_pdf(self, x: FloatArray, count: FloatArray) -> FloatArray:
        from scipy.stats import gamma

        return np.asarray(gamma.pdf(x, count * self._shape, count * self._loc, self._scale))

    def sum_cdf(self, x: FloatArray, count: FloatArray) -> FloatArray:
        from scipy.special import gammainc

        standard = np.maximum(x - count * self._loc, 0) / self._scale
        return np.asarray(gammainc(count * self._shape, standard))

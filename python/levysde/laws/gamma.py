"""The gamma process, and the difference of two."""

import contextlib
import math

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, finite, positive
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._marginals import Increment, Marginal, Moved, exponent_of
from levysde.laws._samplers import mapped
from levysde.laws.algebra import Affine
from levysde.laws.base import Law
from levysde.laws.process import Process

_TABLE_FROM = 0.25  # at a smaller shape the draws span so many decades that a table gains little
_CENTRED_FROM = 400


class Gamma(Law):
    """The gamma process: psi(u) = -shape log(1 - iu / rate).

    L_t is SciPy's ``gamma(shape * t, scale=1 / rate)``.

    Parameters
    ----------
    shape : float
        Of L_1.
    rate : float
        One over SciPy's scale. It must be named, so that it is not mistaken for that.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.Gamma(3, rate=2).mean(t=4)
    6.0
    """

    activity_index = 0.0

    def __init__(self, shape: float, *, rate: float) -> None:
        self.shape, self.rate = positive("shape", shape), positive("rate", rate)
        self._freeze("shape", "rate")

    @property
    def _strip(self) -> Pair:
        return math.inf, self.rate

    def _psi(self, u: ComplexArray) -> ComplexArray:
        logarithm = _core.log1p(-1j * u / self.rate)
        return -self.shape * logarithm.real - 1j * (self.shape * logarithm.imag)

    def _levy_density(self, z: FloatArray) -> FloatArray:
        return np.where(z > 0, self.shape * np.exp(-self.rate * z) / z, 0)

    def _cumulant(self, n: int) -> float:
        return self.shape * math.gamma(n) * float(np.float64(self.rate) ** -n)

    def _support(self, t: float) -> Pair:
        return 0, math.inf

    def _increment(self, t: float) -> Increment:
        shape = self.shape * t
        if shape < _CENTRED_FROM:
            return super()._increment(t)

        def centred(u: ComplexArray) -> ComplexArray:
            w = 1j * u / self.rate
            series = w * w * np.polyval(1 / np.arange(17, 1, -1), w)
            excess = np.where(np.abs(w) < 0.1, series, -_core.log1p(-w) - w)
            return np.asarray(shape * excess, complex)

        return Increment(exponent_of(centred, self._strip), shape / self.rate)

    def _build_sampler(self, dt: float) -> _core.Sampler:
        if self.shape * dt >= _TABLE_FROM:
            with contextlib.suppress(_core.Refusal):
                return self._increment(dt).table()
        return self._direct_sampler(dt)

    def _direct_sampler(self, dt: float) -> _core.Sampler:
        if not self.shape * dt < 1e20:
            raise _core.Refusal("shape times time is too large")
        sampler = _core.Sampler(_core.gamma_source(self.shape * dt), "Marsaglia-Tsang", 0)
        return mapped(sampler, 1 / self.rate)

    def _build_marginal(self, t: float) -> Marginal:
        if self.shape * t < 2:
            return Moved(_PeakedGamma(self.shape * t), 1 / self.rate, 0)
        return super()._build_marginal(t)

    def _log_density(self, x: FloatArray, t: float) -> FloatArray:
        if (shape := self.shape * t) >= _CENTRED_FROM:  # the terms below would cancel
            return super()._log_density(x, t)
        power = (shape - 1) * np.log(np.abs(x)) if shape != 1 else 0
        constant = shape * math.log(self.rate) - math.lgamma(shape)
        return np.where(x < 0, -np.inf, power - self.rate * x + constant)


class _PeakedGamma:
    """Closed forms, for the shapes whose density is not smooth enough at 0 to invert there."""

    def __init__(self, shape: float) -> None:
        self._shape = shape

    def pdf(self, x: FloatArray) -> FloatArray:
        return x ** (self._shape - 1) * np.exp(-x - math.lgamma(self._shape))

    def cdf(self, x: FloatArray) -> FloatArray:
        from scipy.special import gammainc

        return np.asarray(gammainc(self._shape, x))

    def ppf(self, q: FloatArray) -> FloatArray:
        from scipy.special import gammaincinv

        return np.asarray(gammaincinv(self._shape, q))


class VarianceGamma(Affine, Law):
    """Brownian motion with drift theta and volatility sigma, on a gamma clock of variance nu::

        psi(u) = -log(1 - iu theta nu + sigma^2 nu u^2 / 2) / nu

    Parameters
    ----------
    sigma : float
        The volatility.
    nu : float
        The variance of the clock per unit time. Near 0 the law is close to a normal one.
    theta : float
        The mean of L_1, which also skews it.

    Examples
    --------
    >>> import levysde as ls
    >>> print(f"{ls.VarianceGamma(0.12, 0.2, -0.14).variance():.5f}")
    0.01832
    """

    def __init__(self, sigma: float, nu: float, theta: float = 0) -> None:
        self.sigma, self.nu = positive("sigma", sigma), positive("nu", nu)
        self.theta = finite("theta", theta)
        # It is the difference of two gamma processes, whose scales have this product.
        spread, lean = self.sigma * math.sqrt(self.nu / 2), abs(self.theta) * self.nu / 2
        larger = math.hypot(spread, lean) + lean
        smaller = spread * (spread / larger) if larger else 0
        if not 1e-300 < smaller <= larger < 1e300:
            raise ValueError(
                f"The scale of VarianceGamma({self.sigma}, {self.nu}, {self.theta}) is beyond the "
                "range of floats."
            )
        down, up = (smaller, larger) if self.theta > 0 else (larger, smaller)
        super().__init__(Gamma(1 / self.nu, rate=1 / up) - Gamma(1 / self.nu, rate=1 / down))
        self._freeze("sigma", "nu", "theta")

    def _cumulant(self, n: int) -> float:
        return self.theta if n == 1 else super()._cumulant(n)

    def _build_marginal(self, t: float) -> Marginal:
        inverted = super()._build_marginal(t)
        return _PeakedDifference(inverted, t / self.nu, *self._strip) if t < self.nu else inverted

    def _log_density(self, x: FloatArray, t: float) -> FloatArray:
        return Process._log_density(self, x, t)  # from its own marginal, which has the peak


class _PeakedDifference:
    """Adds closed forms for the peak of a variance gamma law, which the inversion leaves out."""

    def __init__(self, inverted: Marginal, shape: float, left: float, right: float) -> None:
        self._inverted, self._shape, self._left, self._right = inverted, shape, left, right

    def pdf(self, x: FloatArray) -> FloatArray:
        from scipy.special import kve

        order, rate = self._shape - 0.5, (self._left + self._right) / 2
        weight = (self._left * self._right) ** self._shape / math.gamma(self._shape)
        size, decay = np.abs(x), np.where(x > 0, self._right, -self._left) * x
        density = (size / (2 * rate)) ** order * kve(order, rate * size) * np.exp(-decay)
        peak = math.gamma(order) / 2 / rate ** (2 * order) if order > 0 else math.inf
        shape = np.where(x == 0, peak, np.where(decay > 800, 0, density))
        return np.asarray(weight / math.sqrt(math.pi) * shape)

    def cdf(self, x: FloatArray) -> FloatArray:
        from scipy.special import betainc

        at_zero = betainc(self._shape, self._shape, self._right / (self._left + self._right))
        values = np.full(x.size, float(at_zero))
        values[x != 0] = self._inverted.cdf(x[x != 0])
        return values

    def ppf(self, q: FloatArray) -> FloatArray:
        return self._inverted.ppf(q)

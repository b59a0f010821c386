"""Brownian motion on a tempered stable clock."""

import contextlib
import math

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, finite, positive
from levysde.laws._arguments import ComplexArray, Pair, dimension, stability_index
from levysde.laws._marginals import Increment, exponent_of
from levysde.laws.base import Law, StableLike


class _Subordinated(Law):
    """Each component is ``drift * S + B(S)``, for one clock S."""

    def _clock(self) -> tuple[_core.TemperedStable, float]:
        """S, and the drift."""
        raise NotImplementedError

    def _on_clock(self, dt: float, *, direct: bool) -> _core.Sampler:
        law, drift = self._clock()
        clock = law.direct_sampler(dt) if direct else law.sampler(dt)
        source = _core.subordinated_source(clock.source, self.dim or 1, 1, drift, False)
        name = f"subordination ({clock.method})"
        return _core.Sampler(source, name, clock.error + _core.TABLE_ERROR)

    def _build_sampler(self, dt: float) -> _core.Sampler:
        if self.dim in (None, 1):
            with contextlib.suppress(_core.Refusal):
                return self._increment(dt).table()
        return self._on_clock(dt, direct=False)

    def _direct_sampler(self, dt: float) -> _core.Sampler:
        return self._on_clock(dt, direct=True)


class NormalInverseGaussian(_Subordinated):
    """psi(u) = delta (sqrt(alpha^2 - beta^2) - sqrt(alpha^2 - (beta + iu)^2)).

    L_t is SciPy's ``norminvgauss(alpha * delta * t, beta * delta * t, scale=delta * t)``.

    Parameters
    ----------
    alpha : float
        Steepness of the tails.
    beta : float
        Skew, smaller than alpha in size.
    delta : float
        Scale.

    Examples
    --------
    >>> import levysde as ls
    >>> print(f"{ls.NormalInverseGaussian(5, 3).mean():.4f}")
    0.7500
    """

    activity_index = 1.0

    def __init__(self, alpha: float, beta: float = 0, delta: float = 1) -> None:
        self.alpha, self.beta = positive("alpha", alpha), finite("beta", beta)
        if not abs(self.beta) < self.alpha:
            raise ValueError(
                f"beta must be smaller in size than alpha = {self.alpha} for "
                f"NormalInverseGaussian, got {self.beta}."
            )
        self.delta = positive("delta", delta)
        self._gamma = math.sqrt(self.alpha + self.beta) * math.sqrt(self.alpha - self.beta)
        self._freeze("alpha", "beta", "delta")

    @property
    def _strip(self) -> Pair:
        return self.alpha + self.beta, self.alpha - self.beta

    def _psi(self, u: ComplexArray, centred: bool = False) -> ComplexArray:
        (left, right), v = self._strip, 1j * u
        ratio: ComplexArray = v / (self._gamma + np.sqrt(left + v) * np.sqrt(right - v))
        plain = ratio * (2 * self.beta + v)
        if centred:
            return self.delta * ratio * (v + self.beta / self._gamma * plain)
        return self.delta * plain

    def _levy_density(self, z: FloatArray) -> FloatArray:
        size = np.abs(z)
        power = _log_bessel_k(1, self.alpha * size) + self.beta * z
        return self.delta * self.alpha / math.pi * np.exp(power) / size

    def _cumulant(self, n: int) -> float:
        # Leibniz's rule on sqrt(left + v) sqrt(right - v).
        if n == 1:
            return self.delta * self.beta / self._gamma
        k = np.arange(n + 1)
        binomials = np.concatenate([[1], np.cumprod((0.5 - k[:-1]) / k[1:])])
        left, right = self._strip
        terms = binomials * (1 / left) ** k * (binomials * (-1 / right) ** k)[::-1]
        return -self.delta * self._gamma * math.factorial(n) * math.fsum(terms)

    def _increment(self, t: float) -> Increment:
        centred = t * self.delta * self._gamma > 100
        exponent = exponent_of(
            lambda u: t * self._psi(u, centred), self._strip, symmetric=self.beta == 0
        )
        return Increment(exponent, t * self._cumulant(1) if centred else 0)

    def _clock(self) -> tuple[_core.TemperedStable, float]:
        intensity = self.delta / math.sqrt(2 * math.pi)
        return _core.TemperedStable(0.5, (0, intensity), (1, self._gamma**2 / 2)), self.beta


class RelativisticStable(_Subordinated, StableLike):
    """psi(u) = mass - (|u|^2 + mass^(2 / alpha))^(alpha / 2), on the line or in ``dim`` dimensions.

    Small jumps are those of the isotropic stable law, and large ones are damped exponentially.

    Parameters
    ----------
    alpha : float
        In (0, 2).
    mass : float
        The tails decay at the rate ``mass ** (1 / alpha)``.
    dim : int, optional
        The number of components. By default the law is scalar.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.RelativisticStable(1.5, dim=2).variance()
    array([1.5, 1.5])
    """

    def __init__(self, alpha: float, mass: float = 1, *, dim: int | None = None) -> None:
        self.alpha = stability_index(alpha, "RelativisticStable")
        self.mass = positive("mass", mass)
        self.dim = None if dim is None else dimension(dim)
        if abs(math.log10(self.mass)) > 140 * self.alpha:
            raise ValueError(
                "mass^(1 / alpha) must lie between 1e-140 and 1e140 for RelativisticStable, got "
                f"mass = {self.mass} and alpha = {self.alpha}."
            )
        self._decay: float = self.mass ** (1 / self.alpha)
        self._freeze("alpha", "mass", "dim")

    @property
    def _strip(self) -> Pair:
        return self._decay, self._decay

    def _radial_psi(self, u: ComplexArray) -> ComplexArray:
        w = u / self._decay
        logarithm = np.where(np.abs(w) < 1e100, _core.log1p(w * w), 2 * _core.log1p(w))
        power = self.alpha / 2 * logarithm.real + 0.5j * self.alpha * logarithm.imag
        return -self.mass * _core.expm1(power)

    def _psi(self, u: ComplexArray) -> ComplexArray:
        return self._radial_psi(u if self.dim is None else np.sqrt(np.sum(u * u, axis=-1)))

    def _levy_density(self, z: FloatArray) -> FloatArray:
        dim, radius = self.dim or 1, np.linalg.norm(z.reshape(len(z), self.dim or 1), axis=-1)
        order = (dim + self.alpha) / 2
        weight = (self.alpha - dim) / 2 * math.log(2) - dim / 2 * math.log(math.pi)
        power = order * np.log(self._decay / radius) + _log_bessel_k(order, self._decay * radius)
        return np.asarray(self.alpha / math.gamma(1 - self.alpha / 2) * np.exp(weight + power))

    def _cumulant(self, n: int) -> float:
        if n % 2:
            return 0
        binomial = math.prod(abs(self.alpha / 2 - k) / (k + 1) for k in range(n // 2))
        return self.mass * binomial * math.factorial(n) * float(np.float64(self._decay) ** -n)

    def _increment(self, t: float) -> Increment:
        exponent = exponent_of(lambda u: t * self._radial_psi(u), self._strip, symmetric=True)
        return Increment(exponent)

    def _clock(self) -> tuple[_core.TemperedStable, float]:
        index = self.alpha / 2
        intensity = 2**index * index / math.gamma(1 - index)
        return _core.TemperedStable(index, (0, intensity), (1, self._decay**2 / 2)), 0


def _log_bessel_k(order: float, x: FloatArray) -> FloatArray:
    from scipy.special import kve

    # kve gives up far beyond the point where the density has underflowed.
    return np.asarray(np.log(kve(order, np.minimum(x, 1e8))) - x)

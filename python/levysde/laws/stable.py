"""Stable laws, on the line and in space."""

import functools
import math

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, choice, finite, positive, real
from levysde.laws._arguments import ComplexArray, Pair, dimension, stability_index
from levysde.laws._marginals import Increment, Inverted, Marginal, Moved, exponent_of
from levysde.laws._samplers import mapped
from levysde.laws.base import StableLike

# One table and one inversion serve every step, scale and location.
_table = functools.lru_cache(64)(_core.stable_table)


@functools.lru_cache(32)
def _inverted(alpha: float, beta: float) -> Inverted:
    return Inverted(_core.StandardStable(alpha, beta).exponent())


class Stable(StableLike):
    """The stable process whose L_1 is SciPy's ``levy_stable(alpha, beta, loc, scale)``.

    In S1, for real u::

        psi(u) = iu loc - |scale u|^alpha (1 - i beta sign(u) tan(pi alpha / 2))
        psi(u) = iu loc - |scale u| (1 + i beta sign(u) (2 / pi) log|u|)        at alpha = 1

    Parameters
    ----------
    alpha : float
        In (0, 2]. At 2 it is Brownian motion with variance ``2 * scale**2``.
    beta : float
        Skew, in [-1, 1]. At 1 every jump is upwards.
    loc, scale : float
        Of L_1.
    parameterization : {"S1", "S0"}
        Nolan's. S0 differs by a drift, and is continuous at alpha = 1.

    Examples
    --------
    >>> import levysde as ls
    >>> print(f"{ls.Stable(1.5).ppf(0.75):.6f}")
    0.968933
    """

    def __init__(
        self,
        alpha: float,
        beta: float = 0,
        *,
        loc: float = 0,
        scale: float = 1,
        parameterization: str = "S1",
    ) -> None:
        self.alpha = stability_index(alpha, "Stable", gaussian=True)
        self.beta = real("beta", beta)
        if not -1 <= self.beta <= 1:
            raise ValueError(f"beta must be in [-1, 1] for Stable, got {self.beta}.")
        self.loc = finite("loc", loc)
        self.scale = positive("scale", scale)
        self.parameterization = choice("parameterization", parameterization, ("S1", "S0"))
        self._freeze("alpha", "beta", "loc", "scale", "parameterization")

    @property
    def moment_index(self) -> float:
        return self.alpha if self.alpha < 2 else math.inf

    @property
    def _standard(self) -> _core.StandardStable:
        return _core.StandardStable(self.alpha, self.beta)

    def _location(self, in_s0: bool) -> float:
        """The location of L_1 in S0 or in S1."""
        skew = self._standard.skew
        if self.alpha == 1:
            skew = 2 / math.pi * self.beta * math.log(self.scale)
        return self.loc + (in_s0 - (self.parameterization == "S0")) * self.scale * skew

    def _placement(self, t: float) -> Pair:
        """The scale and shift that take the standard law to that of L_t."""
        standard = self._standard
        shift = t * self._location(standard.in_s0) + self.scale * standard.location(t)
        return self.scale * t ** (1 / self.alpha), shift

    @property
    def _strip(self) -> Pair:
        exponent = self._standard.exponent()
        return exponent.left, exponent.right

    @property
    def _gaussian_variance(self) -> float:
        return 2 * self.scale**2 if self.alpha == 2 else 0

    def _psi(self, u: ComplexArray) -> ComplexArray:
        standard = self._standard
        return standard.exponent()(self.scale * u) + 1j * self._location(standard.in_s0) * u

    def _levy_density(self, z: FloatArray) -> FloatArray:
        alpha = self.alpha
        weight = math.gamma(1 + alpha) * math.sin(math.pi / 2 * min(alpha, 2 - alpha)) / math.pi
        sides = weight * (1 + self.beta * np.sign(z))
        return np.where(sides > 0, sides * np.abs(z / self.scale) ** -alpha / np.abs(z), 0)

    def _cumulant(self, n: int) -> float:
        if n == 1 and self.alpha > 1:
            return self._location(in_s0=False)
        if self.alpha == 2:
            return 2 * self.scale**2 * (n == 2)
        if n % 2 == 0:
            return math.inf
        return self.beta * math.inf if abs(self.beta) == 1 else math.nan

    def _support(self, t: float) -> Pair:
        if self.alpha >= 1 or abs(self.beta) < 1:
            return -math.inf, math.inf
        end = t * self._location(in_s0=False)
        return (end, math.inf) if self.beta > 0 else (-math.inf, end)

    def _increment(self, t: float) -> Increment:
        standard, (scale, shift) = self._standard.exponent(), self._placement(t)
        in_s0 = self._standard.in_s0

        def psi(u: ComplexArray) -> ComplexArray:
            # In S1, t^(1 / alpha) might underflow.
            return standard(scale * u) if in_s0 else t * standard(self.scale * u)

        return Increment(exponent_of(psi, self._strip, symmetric=standard.symmetric), shift)

    def _draws(self, dt: float, table: _core.Source | None) -> _core.Sampler:
        sampler = _core.stable_sampler(self.alpha, self.beta, self.scale, dt, table)
        return mapped(sampler, 1, dt * self._location(self._standard.in_s0))

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return self._draws(dt, _table(self.alpha, self.beta))

    def _direct_sampler(self, dt: float) -> _core.Sampler:
        return self._draws(dt, None)

    def _build_marginal(self, t: float) -> Marginal:
        return Moved(_inverted(self.alpha, self.beta), *self._placement(t))

    def _log_density(self, x: FloatArray, t: float) -> FloatArray:
        if self.alpha < 2:
            return super()._log_density(x, t)
        scale, shift = self._placement(t)
        return -(((x - shift) / (2 * scale)) ** 2) - math.log(2 * math.sqrt(math.pi) * scale)


class IsotropicStable(StableLike):
    """The rotation-invariant stable process in ``dim`` dimensions: psi(u) = -(scale |u|)^alpha.

    Each component is ``Stable(alpha, scale=scale)``, but they jump together.

    Parameters
    ----------
    alpha : float
        In (0, 2].
    dim : int
        The number of components.
    scale : float
        Of each component of L_1.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.IsotropicStable(1.5, dim=3).sample(1000, seed=1).shape
    (1000, 3)
    """

    dim: int

    def __init__(self, alpha: float, dim: int, scale: float = 1) -> None:
        self.alpha = stability_index(alpha, "IsotropicStable", gaussian=True)
        self.dim = dimension(dim)
        self.scale = positive("scale", scale)
        self._component = Stable(self.alpha, scale=self.scale)
        self._freeze("alpha", "dim", "scale")

    @property
    def moment_index(self) -> float:
        return self._component.moment_index

    @property
    def _strip(self) -> Pair:
        return self._component._strip

    @property
    def _gaussian_variance(self) -> float:
        return self._component._gaussian_variance

    def _psi(self, u: ComplexArray) -> ComplexArray:
        return self._component._psi(np.sqrt(np.sum(u * u, axis=-1)))

    def _levy_density(self, z: FloatArray) -> FloatArray:
        alpha, dim = self.alpha, self.dim
        if alpha == 2:
            return np.zeros(len(z))
        gammas = math.lgamma((dim + alpha) / 2) - math.lgamma(1 - alpha / 2)
        weight = gammas + alpha * math.log(2 * self.scale) - dim / 2 * math.log(math.pi)
        density: FloatArray = np.exp(weight - (dim + alpha) * np.log(np.linalg.norm(z, axis=-1)))
        return alpha / 2 * density

    def _cumulant(self, n: int) -> float:
        return self._component._cumulant(n)

    def _increment(self, t: float) -> Increment:
        return self._component._increment(t)

    def _build_marginal(self, t: float) -> Marginal:
        return self._component._marginal(t)

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return self._draws(dt, _table(self.alpha / 2, 1) if self.alpha < 2 else None)

    def _direct_sampler(self, dt: float) -> _core.Sampler:
        return self._draws(dt, None)

    def _draws(self, dt: float, table: _core.Source | None) -> _core.Sampler:
        return _core.isotropic_sampler(self.alpha, self.dim, self.scale, dt, table)

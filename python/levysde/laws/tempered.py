"""Stable jumps whose tails are damped exponentially."""

import math

import numpy as np
from numpy.typing import ArrayLike

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair, intensities, pair, stability_index
from levysde.laws._marginals import Increment
from levysde.laws.base import StableLike


class DampedStable(StableLike):
    """Jumps of density ``intensity * exp(-decay |z|) / length(|z|)^(1 + alpha)`` on each side."""

    intensity: Pair

    @property
    def _decay(self) -> Pair:
        raise NotImplementedError

    def _length(self, size: FloatArray) -> FloatArray:
        return size

    @property
    def _strip(self) -> Pair:
        (left, right), present = self._decay, self.intensity  # an absent side has no tail
        return left if present[0] else math.inf, right if present[1] else math.inf

    def _levy_density(self, z: FloatArray) -> FloatArray:
        side, size = (z > 0).astype(int), np.abs(z)
        decay = np.take(self._decay, side) * size + (1 + self.alpha) * np.log(self._length(size))
        return np.asarray(np.exp(np.log(np.take(self.intensity, side)) - decay))

    def _support(self, t: float) -> Pair:
        """A plain sum of jumps moves only the way they do."""
        left, right = (math.inf if c or self.alpha >= 1 else 0.0 for c in self.intensity)
        return 0 - left, right


class TemperedStable(DampedStable):
    """Jumps of density ``intensity * exp(-tempering |z|) / |z|^(1 + alpha)``.

    With alpha < 1 the process is the plain sum of its jumps; with alpha >= 1 it has mean zero.
    With c for the intensity and lam for the tempering, the right side gives::

        psi(u) = c Gamma(-alpha) [(lam - iu)^alpha - lam^alpha]

    less iu times its mean if alpha > 1, or the limit of that at alpha = 1. The left side gives
    the same at -u.

    Parameters
    ----------
    alpha : float
        In (0, 2).
    intensity, tempering : float or (float, float)
        For both sides, or as ``(left, right)``. An intensity of 0 removes that side.

    Examples
    --------
    >>> import levysde as ls
    >>> print(f"{ls.TemperedStable(0.5, (0, 1), 100).mean():.6f}")
    0.177245
    """

    def __init__(self, alpha: float, intensity: ArrayLike = 1, tempering: ArrayLike = 1) -> None:
        self.alpha = stability_index(alpha, "TemperedStable")
        self.intensity = intensities(intensity)
        self.tempering = pair("tempering", tempering, lambda x: x > 0, "positive (Stable has none)")
        self._freeze("alpha", "intensity", "tempering")

    @property
    def _decay(self) -> Pair:
        return self.tempering

    @property
    def _native(self) -> _core.TemperedStable:
        return _core.TemperedStable(self.alpha, self.intensity, self.tempering)

    def _psi(self, u: ComplexArray) -> ComplexArray:
        return self._native.psi(u)

    def _cumulant(self, n: int) -> float:
        if n == 1:
            return self._native.mean()
        left, right = (
            c and c * np.float64(rate) ** (self.alpha - n)
            for c, rate in zip(self.intensity, self.tempering, strict=True)
        )
        return math.gamma(n - self.alpha) * float(right + (-1) ** n * left)

    def _increment(self, t: float) -> Increment:
        return Increment(*self._native.exponent(t))

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return self._native.sampler(dt)

    def _direct_sampler(self, dt: float) -> _core.Sampler:
        return self._native.direct_sampler(dt)

"""Lamperti stable laws."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair, intensities, pair, stability_index
from levysde.laws._marginals import Increment, exponent_of
from levysde.laws.tempered import DampedStable

_NEAR_ONE = 0.98  # above this alpha the plain sum of jumps has too large a mean to work with


class LampertiStable(DampedStable):
    """Jumps of density ``intensity * exp(tilt |z|) / (exp(|z|) - 1)^(1 + alpha)``.

    With alpha < 1 the process is the plain sum of its jumps; with alpha >= 1 it has mean zero.
    With c for the intensity and G(w) = Gamma(w + alpha) / Gamma(w), the right side gives::

        psi(u) = c Gamma(-alpha) [G(1 - tilt - iu) - G(1 - tilt)]

    less iu times its mean if alpha > 1, or the limit of that at alpha = 1. The left side gives
    the same at -u.

    Parameters
    ----------
    alpha : float
        In (0, 2).
    intensity, tilt : float or (float, float)
        For both sides, or as ``(left, right)``. An intensity of 0 removes that side.
        The tilt must be below alpha + 1.

    Examples
    --------
    >>> import levysde as ls
    >>> print(f"{ls.LampertiStable(1.5, (0, 1), 0.7).exponent(1.7):.6f}")
    -2.603924-0.708322j
    """

    def __init__(self, alpha: float, intensity: ArrayLike = 1, tilt: ArrayLike = 1) -> None:
        self.alpha = stability_index(alpha, "LampertiStable")
        self.intensity = intensities(intensity)
        rule = f"below alpha + 1 = {self.alpha + 1:g}"
        self.tilt = pair("tilt", tilt, lambda b: self.alpha + (1 - b) > 1e-15 * self.alpha, rule)
        self._freeze("alpha", "intensity", "tilt")

    @property
    def _decay(self) -> Pair:
        return self.alpha + (1 - self.tilt[0]), self.alpha + (1 - self.tilt[1])

    def _length(self, size: FloatArray) -> FloatArray:
        return -np.expm1(-size)

    @property
    def _sides(self) -> list[tuple[int, float, "_Side"]]:
        """The sign, intensity and jumps of each side that is present."""
        sides = zip((-1, 1), self.intensity, self._decay, strict=True)
        return [(sign, c, _side(self.alpha, decay)) for sign, c, decay in sides if c]

    def _psi(self, u: ComplexArray) -> ComplexArray:
        centred = self.alpha > _NEAR_ONE
        drift = 1j * u * (self._cumulant(1) if centred else 0)
        terms = (c * side.log_mgf(1j * sign * u, centred) for sign, c, side in self._sides)
        return sum(terms, drift)

    def _cumulant(self, n: int) -> float:
        if n > 1:
            return sum(sign**n * c * side.cumulant(n) for sign, c, side in self._sides)
        if self.alpha >= 1:
            return 0
        finite = sum(sign * c * side.slope for sign, c, side in self._sides)
        pole = math.gamma(1 - self.alpha) / self.alpha if self.alpha > _NEAR_ONE else 0
        return finite + pole * (self.intensity[1] - self.intensity[0])

    def _increment(self, t: float) -> Increment:
        near_one = self.alpha > _NEAR_ONE
        shift, terms = t * self._cumulant(1) if near_one else 0, []
        for sign, c, side in self._sides:
            # Inverted about its mean, unless rare large jumps carry that far from the bulk.
            far_from_zero = t * c * side.slope**2 > 400 * side.cumulant(2)
            centred = far_from_zero or (near_one and side.decay >= 0.5)
            shift += (centred - near_one) * sign * t * c * side.slope
            terms.append((1j * sign, t * c, side, centred))

        def psi(u: ComplexArray) -> ComplexArray:
            values = [c * side.log_mgf(turn * u, centred) for turn, c, side, centred in terms]
            return sum(values[1:], values[0])

        symmetric = self.intensity[0] == self.intensity[1] and self.tilt[0] == self.tilt[1]
        return Increment(exponent_of(psi, self._strip, symmetric=symmetric), shift)


class _Side:
    """The positive jumps at intensity 1, whose tail decays at the given rate.

    log E exp(vL) is Gamma(-alpha) Gamma(y) / Gamma(y - alpha) at y = decay - v, less its value at
    v = 0. From alpha near 1 upwards, a linear term with the pole at alpha = 1 is left out.
    """

    def __init__(self, alpha: float, decay: float) -> None:
        self._alpha, self.decay = alpha, decay
        self._at_zero = self._closed_form(np.zeros(1, complex))[0].real
        # The closed form cancels near 0, so there it gives way to its Taylor series in v / radius.
        self._radius = decay / 2
        circle: Any = self._radius * np.exp(2j * np.pi * np.arange(64) / 64)
        self._taylor = np.fft.fft(self._closed_form(circle) - self._at_zero).real[:25] / 64
        self.slope = float(self._taylor[1] / self._radius)

    def _closed_form(self, v: ComplexArray) -> ComplexArray:
        alpha, y = self._alpha, self.decay - v
        if alpha <= _NEAR_ONE:
            return -math.gamma(1 - alpha) * _core.gamma_ratio_excess(y, alpha)
        return math.gamma(2 - alpha) / alpha * (y - alpha) * _core.gamma_ratio_excess(y, alpha - 1)

    def log_mgf(self, v: ComplexArray, centred: bool) -> ComplexArray:
        size = np.abs(v) / self._radius
        values = np.empty_like(v)
        far = size >= 0.4
        values[far] = self._closed_form(v[far]) - self._at_zero - centred * self.slope * v[far]
        for near, degree in ((size < 1e-5, 5), (~far & (size >= 1e-5), 24)):
            w = v[near] / self._radius
            linear = 0 if centred else self._taylor[1]
            values[near] = w * (linear + w * np.polyval(self._taylor[degree:1:-1], w))
        return values

    def cumulant(self, n: int) -> float:
        if n > 16:
            raise _core.Refusal("only those up to order 16 are computed")
        return math.factorial(n) * float(self._taylor[n] * np.float64(self._radius) ** -n)


_side = functools.lru_cache(64)(_Side)

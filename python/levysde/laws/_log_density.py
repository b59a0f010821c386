"""The logarithm of a density, beyond where the inversion resolves it or a float holds it.

With K(v) = log E exp(vX), the density is (1 / pi) Im of the integral of exp(K(v) - v x) from any
real s in the strip to infinity. At the saddle point s nothing cancels, and the factor
exp(K(s) - s x), which would underflow, is kept as a logarithm.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._marginals import Marginal

Function = Callable[[FloatArray], FloatArray]
Cumulants = Callable[[ComplexArray], ComplexArray]

_FAR = 1e-9  # the tail probability from which the inversion loses digits
_FAR_ATOMS = 1e-14  # and from which a sum over atoms misses those that were left out
_SMALLEST_LOG = -600
_DEEPEST = 1e14  # beyond this, the integral changes no digit of the logarithm
_OCTAVES = 2.0 ** np.arange(-1000, 1000)


def _hyperbola(angle: float) -> tuple[ComplexArray, ComplexArray]:
    y = np.arange(640) / 64
    lean, rise = math.sin(angle), 1j * math.cos(angle)
    return lean * (np.cosh(y) - 1) + rise * np.sinh(y), (lean * np.sinh(y) + rise * np.cosh(y)) / 64


# Nodes and weights. Leaning makes the integrand decay, and the line serves lattice jumps.
_PATHS = [*map(_hyperbola, (0.35, -0.35, 0)), (np.arange(1 << 14) / 16 * 1j, np.array([1j / 16]))]


def log_density(
    marginal: Marginal, psi: Cumulants, strip: Pair, x: FloatArray, near: Function | None
) -> FloatArray:
    """Return log pdf(x) for the law with the exponent `psi`. `near` sums it over atoms."""
    bulk = near or (lambda y: np.log(marginal.pdf(y)))
    values, below = bulk(x), marginal.cdf(x)
    for sign, edge, tail in (-1, strip[0], below), (1, strip[1], 1 - below):
        far = (tail < (_FAR_ATOMS if near else _FAR)) & ((edge > 0) | (values < _SMALLEST_LOG))
        if far.any():
            values[far] = _Tail(marginal, psi, bulk, sign, edge).log_density(sign * x[far])
    return values


class _Tail:
    """The upper tail of sign * X, whose exponential moments reach to `edge`."""

    def __init__(
        self, marginal: Marginal, psi: Cumulants, bulk: Function, sign: int, edge: float
    ) -> None:
        self._marginal, self._psi, self._bulk = marginal, psi, bulk
        self._sign, self._edge = sign, edge

    def _cumulants(self, v: ArrayLike) -> ComplexArray:
        return self._psi(np.asarray(-1j * self._sign * np.asarray(v), np.complex128))

    def log_density(self, x: FloatArray) -> FloatArray:
        points, index = np.unique(x, return_inverse=True)
        values = self._resolved(points)
        if (lost := np.isnan(values)).any():
            values[lost] = self._continued(points[lost])
        return values[index]

    def _continued(self, x: FloatArray) -> FloatArray:
        """Far enough out, a density is exp(-edge x) times a power of x."""
        ladder = _OCTAVES[(x[0] > _OCTAVES) & (self._edge < math.inf)]
        below = self._marginal.cdf(self._sign * ladder) if ladder.size else ladder
        tail = below if self._sign < 0 else 1 - below
        ladder = ladder[tail < 1e-3][: 60 if self._edge else None]
        powers = self._resolved(ladder) + self._edge * ladder
        known = np.flatnonzero(np.isfinite(powers))
        if known.size < 2:
            raise _core.Refusal(f"its tail can't be resolved at x = {self._sign * x[0]:g}")
        inner, outer = known[-2:]
        slope = (powers[outer] - powers[inner]) / math.log(ladder[outer] / ladder[inner])
        power = powers[outer] + slope * (np.log(x) - np.log(ladder[outer]))
        return np.asarray(power - self._edge * x)

    def _resolved(self, x: FloatArray) -> FloatArray:
        """Return the values at ascending x, and NaN from where rounding hides them."""
        if not self._edge:
            values = self._bulk(self._sign * x) if x.size else x
            return np.where(values < _SMALLEST_LOG, np.nan, values)
        values, first = np.full(x.size, np.nan), 0
        while first < x.size:
            apex, width = self._saddle(x[first])
            if apex > _OCTAVES[-8]:  # the end of the support, or as good as
                values[first:] = -np.inf
                break
            stop = min(np.searchsorted(x, x[first] + 2 / width, "right"), first + 256)
            found = self._integrals(x[first:stop], apex, width)
            if (count := int(np.argmax(np.append(np.isnan(found), True)))) == 0:
                break
            values[first : first + count] = found[:count]
            first += count
        return values

    def _saddle(self, x: float) -> Pair:
        """Return where the integrand is least on the real axis, and the width of its peak there."""
        edge, s = self._edge, _OCTAVES[::4]
        if edge < math.inf:  # crowding towards both ends of the strip
            s = np.unique(edge / (1 + _OCTAVES[950:1100:2]))
        for _ in range(8):
            # The barrier keeps a singularity at the edge about 1 / x away.
            barrier = np.log(edge - s) if edge < math.inf else 0
            sizes = self._cumulants(s).real - s * x - barrier
            best = int(np.argmin(np.where(np.isnan(sizes), np.inf, sizes)))
            apex = float(s[best])
            s = np.linspace(s[max(best - 1, 0)], s[min(best + 1, s.size - 1)], 33)
        widths = min(apex, edge - apex) * _OCTAVES[950:1000]
        k = self._cumulants(apex + 1j * np.append(0, widths)).real
        first_low = int(np.argmax(np.append(k[1:] < k[0] - 1, True)))
        return apex, float(widths[max(first_low - 1, 0)])

    def _integrals(self, x: FloatArray, apex: float, width: float) -> FloatArray:
        peak = self._cumulants(np.array([apex])).real[0]
        lead, size = peak - apex * x, abs(peak) + np.abs(apex * x)
        if not lead[0] > -_DEEPEST:
            return np.where(x == x[0], np.nan_to_num(lead, nan=-np.inf, neginf=-np.inf), np.nan)
        values = np.full(x.size, np.nan)
        for nodes, weights in _PATHS:
            v = width * nodes
            terms = weights * np.exp(self._cumulants(apex + v) - peak - np.outer(x, v))
            terms[:, 0] /= 2
            total, sizes = terms.imag.sum(axis=1), np.abs(terms)
            error = np.abs(total - 2 * terms.imag[:, ::2].sum(axis=1))
            error += sizes[:, -len(v) // 16 :].sum(axis=1) + 1e-16 * sizes.sum(axis=1)
            good = np.isnan(values) & (error < (1e-7 + 1e-14 * size) * total)
            values[good] = (lead + np.log(total / math.pi) + math.log(width))[good]
            if good[0]:
                break
        return values

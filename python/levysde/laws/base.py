"""What every law offers. A subclass gives the private hooks of `Process`."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from levysde import _core
from levysde._checks import FloatArray, finite, integer, positive, real_array, show
from levysde._host.memory import require_memory
from levysde.errors import usual_errstate
from levysde.laws._arguments import complex_array, sample_shape
from levysde.laws.algebra import Centered, Scaled, Sum
from levysde.laws.process import Process
from levysde.laws.seeds import SeedLike, resolve_seed

_BATCH = 1 << 14  # points between chances for Ctrl-C


class SamplingMethod(NamedTuple):
    """How a law is drawn at one step. See `Law.method`."""

    name: str
    error: float


@usual_errstate
class Law(Process):
    """A Lévy process L, with E exp(iu L_t) = exp(t psi(u)).

    Laws are immutable and compare by value. ``a + b`` is the sum of independent processes, and
    ``2 * a`` and ``-a`` scale. What a law can't give raises a ``ValueError`` that says why.

    Attributes
    ----------
    dim : int or None
        The number of components, or None for a scalar law.
    activity_index : float
        Blumenthal and Getoor's index, and 2 where there is a Brownian part.
    moment_index : float
        The supremum of the p for which E|L_t|^p is finite.
    """

    __array_ufunc__ = None  # so that a NumPy scalar times a law is a law

    def __init_subclass__(cls) -> None:
        usual_errstate(cls)

    def sample(
        self, size: int | tuple[int, ...], t: float = 1, seed: SeedLike = None
    ) -> FloatArray:
        """Return independent draws of L_t, of shape ``size``, with a last axis ``dim`` if any.

        One seed gives one sequence, so a longer sample begins with the shorter one.
        """
        shape = sample_shape(size)
        count = math.prod(shape)
        require_memory(count * (self.dim or 1), f"A sample of size {count:,}", "Draw it in parts.")
        draws = self._source(positive("t", t)).sample(resolve_seed(seed).key, count)
        return draws.reshape(shape + self._shape)

    def method(self, t: float = 1) -> SamplingMethod:
        """Return the ``name`` of the method that draws increments over t, and its ``error``.

        The error bounds the distance between the distribution functions of the draws and of L_t,
        in each component. It is 0 for a method that is exact but for rounding.
        """
        sampler = self._sampler(positive("t", t))
        return SamplingMethod(sampler.method, sampler.error)

    def exponent(self, u: ArrayLike) -> Any:
        """Return psi(u), for real u or for complex u where it is finite."""
        points = self._vectors("u", complex_array("u", u))
        left, right = self._strip
        growth = -points.imag if self.dim is None else np.linalg.norm(points.imag, axis=-1)
        outside = (growth < -left) | (growth > right)
        if outside.any():
            where = f"{0 - right:g} <= Im u <= {left:g}" if left or right else "real u"
            raise ValueError(
                f"The exponent of {self!r} is finite only for {where}, "
                f"got u = {show(points[outside][0])}."
            )
        with self._explaining("exponent"):
            psi = self._psi_anywhere(points.reshape(-1, *self._shape)).reshape(growth.shape)
            if np.isnan(psi).any():
                raise _core.Refusal(f"it is not finite at u = {show(points[np.isnan(psi)][0])}")
        return psi[()]

    def levy_density(self, z: ArrayLike) -> Any:
        """Return the density of jumps of size z per unit time. It is 0 at z = 0."""
        points = self._vectors("z", real_array("z", z))
        size = np.abs(points) if self.dim is None else np.abs(points).max(axis=-1)
        density = np.where(np.isnan(size), np.nan, 0.0)
        inside = (size > 0) & (size < math.inf)
        with self._explaining("Lévy density"):
            density[inside] = self._levy_density(points[inside])
        return density[()]

    def cumulant(self, n: int, t: float = 1) -> Any:
        """Return the nth cumulant of L_t, per component: inf or nan where it does not exist."""
        order, time = integer("n", n, high=100), positive("t", t)
        with self._explaining(f"cumulant of order {order}"):
            value = time * float(self._cumulant(order))
        return value if self.dim is None else np.full(self.dim, value)

    def mean(self, t: float = 1) -> Any:
        """Return E L_t: inf or nan where it does not exist."""
        return self.cumulant(1, t)

    def variance(self, t: float = 1) -> Any:
        """Return the variance of L_t, per component: inf where it does not exist."""
        return self.cumulant(2, t)

    def pdf(self, x: ArrayLike, t: float = 1) -> Any:
        """Return the density of L_t at x."""
        return self._distribution("pdf", real_array("x", x), t)

    def logpdf(self, x: ArrayLike, t: float = 1) -> Any:
        """Return the logarithm of the density of L_t at x, also where the density underflows.

        Examples
        --------
        >>> import levysde as ls
        >>> print(f"{ls.NormalInverseGaussian(3, 1).logpdf(1000):.4f}")
        -2007.9042
        """
        return self._distribution("logpdf", real_array("x", x), t)

    def cdf(self, x: ArrayLike, t: float = 1) -> Any:
        """Return P(L_t <= x), to 1e-10 or better, or to 1e-6 for most continuous SciPy jumps."""
        return self._distribution("cdf", real_array("x", x), t)

    def ppf(self, x: ArrayLike, t: float = 1) -> Any:
        """Return the quantiles of L_t at the probabilities x."""
        levels = real_array("x", x)
        if ((levels < 0) | (levels > 1)).any():
            raise ValueError(f"x must hold probabilities in [0, 1] for ppf, got {show(x)}.")
        return self._distribution("ppf", levels, t)

    def centered(self) -> Law:
        """Return the process L_t - E L_t."""
        with self._explaining("mean"):
            mean = self._cumulant(1)
        if not math.isfinite(mean):
            raise ValueError(f"{self!r} can't be centred, because its mean is {mean}.")
        return _Centered(self) if mean else self

    def __add__(self, other: Law) -> Law:
        return _Sum(self, other) if isinstance(other, Law) else NotImplemented

    def __radd__(self, other: int) -> Law:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: Law) -> Law:
        return self + -other if isinstance(other, Law) else NotImplemented

    def __mul__(self, factor: float) -> Law:
        if not isinstance(factor, numbers.Real | np.ndarray) and not hasattr(factor, "_advice"):
            return NotImplemented
        return _Scaled(finite("A law's factor", factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Law:
        if finite("A law's divisor", divisor) == 0:
            raise ValueError("A law's divisor must not be 0.")
        return self * (1 / float(divisor))

    def __neg__(self) -> Law:
        return self * -1

    def _vectors(self, name: str, points: Any) -> Any:
        if self.dim is not None and points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"{name} must have a last axis of length {self.dim}, got shape {points.shape}."
            )
        return points

    def _distribution(self, kind: str, points: FloatArray, t: float) -> Any:
        time = positive("t", t)
        if self.dim not in (None, 1):
            raise ValueError(f"{kind} needs a scalar law, and {self!r} has {self.dim} components.")
        with self._explaining(f"{kind} at t = {time:g}"):
            function: Callable[[FloatArray], FloatArray]
            if kind == "logpdf":
                function = functools.partial(self._log_density, t=time)
            else:
                function = getattr(self._marginal(time), kind)
            low, high = self._support(time)
            x = points.ravel()
            if kind == "ppf":
                below, above, ends = x == 0, x == 1, (low, high)
            else:
                below, above = (x < low) | (x == -math.inf), (x > high) | (x == math.inf)
                ends = (-math.inf, -math.inf) if kind == "logpdf" else (0, kind == "cdf")
            values = np.select([below, above], ends, np.nan)
            inside = np.flatnonzero(~(below | above | np.isnan(x)))
            for start in range(0, inside.size, _BATCH):
                batch = inside[start : start + _BATCH]
                values[batch] = function(x[batch])
        return values.reshape(points.shape)[()]


class StableLike(Law):
    """A law whose small jumps come as often as those of a stable law of index `alpha`."""

    alpha: float

    @property
    def activity_index(self) -> float:
        return self.alpha


class _Sum(Sum, Law):
    pass


class _Scaled(Scaled, Law):
    pass


class _Centered(Centered, Law):
    pass

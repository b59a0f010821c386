"""What every law offers. A subclass gives the private hooks at the end of `Law`."""

from __future__ import annotations

import contextlib
import math
import numbers
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from levysde import _core
from levysde._checks import FloatArray, finite, integer, positive, real_array, show
from levysde._host.memory import require_memory
from levysde.laws._arguments import ComplexArray, Pair, complex_array, sample_shape
from levysde.laws._cache import Cache
from levysde.laws._marginals import Increment, Marginal, exponent_of
from levysde.laws.seeds import resolve_seed

if TYPE_CHECKING:
    from levysde.laws.seeds import SeedLike

_SAMPLERS: Cache[_core.Sampler] = Cache(128)
_MARGINALS: Cache[Marginal] = Cache(32)
_BATCH = 1 << 14  # points between chances for Ctrl-C


class SamplingMethod(NamedTuple):
    """How a law is drawn at one step. See `Law.method`."""

    name: str
    error: float


class Law:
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

    dim: int | None = None
    _parameters: dict[str, Any]
    __array_ufunc__ = None  # so that a NumPy scalar times a law is a law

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
        from levysde.laws.algebra import Centered

        with self._explaining("mean"):
            mean = self._cumulant(1)
        if not math.isfinite(mean):
            raise ValueError(f"{self!r} can't be centred, because its mean is {mean}.")
        return Centered(self) if mean else self

    def __add__(self, other: Law) -> Law:
        from levysde.laws.algebra import Sum

        return Sum(self, other) if isinstance(other, Law) else NotImplemented

    def __radd__(self, other: int) -> Law:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # for sum()

    def __sub__(self, other: Law) -> Law:
        return self + -other if isinstance(other, Law) else NotImplemented

    def __mul__(self, factor: float) -> Law:
        from levysde.laws.algebra import Scaled

        if not isinstance(factor, numbers.Real | np.ndarray):
            return NotImplemented
        return Scaled(finite("A law's factor", factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Law:
        if finite("A law's divisor", divisor) == 0:
            raise ValueError("A law's divisor must not be 0.")
        return self * (1 / float(divisor))

    def __neg__(self) -> Law:
        return self * -1

    def __eq__(self, other: object) -> bool:
        return self._key == other._key if isinstance(other, Law) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        def brief(value: Any) -> Any:
            return value[0] if isinstance(value, tuple) and value[0] == value[1] else value

        arguments = (f"{name}={brief(value)!r}" for name, value in self._parameters.items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def __setattr__(self, name: str, value: object) -> None:
        # A constructor sets each attribute once, and ends with `_parameters`.
        if "_parameters" in vars(self):
            self.__delattr__(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"A law is immutable. Make a new one to change {name}.")

    def _freeze(self, *names: str) -> None:
        self._parameters = {name: getattr(self, name) for name in names}

    @property
    def _key(self) -> Hashable:
        key: tuple[Any, ...] = (type(self), *self._parameters.values())
        return key

    @property
    def _shape(self) -> tuple[int, ...]:
        return () if self.dim is None else (self.dim,)

    def _source(self, dt: float) -> _core.Source:
        """Return what draws the increments over dt."""
        return self._sampler(dt).source

    def _sampler(self, dt: float) -> _core.Sampler:
        def build() -> _core.Sampler:
            with self._explaining(f"draws over a time of {dt:g}"):
                return self._build_sampler(dt)

        return _SAMPLERS.get((self._key, dt), build)

    def _marginal(self, t: float) -> Marginal:
        return _MARGINALS.get((self._key, t), lambda: self._build_marginal(t))

    @contextlib.contextmanager
    def _explaining(self, what: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except (_core.Refusal, OverflowError) as error:
            reason = error if isinstance(error, _core.Refusal) else "a value overflows"
            raise ValueError(f"{self!r} can't give its {what}: {reason}.") from None

    def _vectors(self, name: str, points: Any) -> Any:
        if self.dim is not None and points.shape[-1:] != (self.dim,):
            raise ValueError(
                f"{name} must have a last axis of length {self.dim}, got shape {points.shape}."
            )
        return points

    def _psi_anywhere(self, u: ComplexArray) -> ComplexArray:
        if self.dim is not None:
            return self._psi(u)
        left = u.real < 0
        psi = self._psi(np.where(left, -u.conj(), u))
        return np.where(left, psi.conj(), psi)

    def _distribution(self, kind: str, points: FloatArray, t: float) -> Any:
        time = positive("t", t)
        if self.dim not in (None, 1):
            raise ValueError(f"{kind} needs a scalar law, and {self!r} has {self.dim} components.")
        with self._explaining(f"{kind} at t = {time:g}"):
            function: Callable[[FloatArray], FloatArray] = getattr(self._marginal(time), kind)
            low, high = self._support(time)
            x = points.ravel()
            if kind == "ppf":
                below, above, ends = x == 0, x == 1, (low, high)
            else:
                below, above = (x < low) | (x == -math.inf), (x > high) | (x == math.inf)
                ends = (0, kind == "cdf")
            values = np.select([below, above], ends, np.nan)
            inside = np.flatnonzero(~(below | above | np.isnan(x)))
            for start in range(0, inside.size, _BATCH):
                batch = inside[start : start + _BATCH]
                values[batch] = function(x[batch])
        return values.reshape(points.shape)[()]

    # The hooks. They take clean, flat arrays, and raise `_core.Refusal` with a reason.

    @property
    def activity_index(self) -> float:
        raise NotImplementedError

    @property
    def moment_index(self) -> float:
        return math.inf

    @property
    def _strip(self) -> Pair:
        """E exp(s L_t) is finite for -left < s < right."""
        raise NotImplementedError

    @property
    def _is_discrete(self) -> bool:
        """Whether every marginal is a set of `Atoms`."""
        return False

    def _psi(self, u: ComplexArray) -> ComplexArray:
        """The exponent. A scalar law is asked only where Re u >= 0."""
        raise NotImplementedError

    def _levy_density(self, z: FloatArray) -> FloatArray:
        raise NotImplementedError

    def _cumulant(self, n: int) -> float:
        raise NotImplementedError

    def _support(self, t: float) -> Pair:
        return -math.inf, math.inf

    def _increment(self, t: float) -> Increment:
        return Increment(exponent_of(lambda u: t * self._psi(u), self._strip))

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return self._increment(dt).table()

    def _build_marginal(self, t: float) -> Marginal:
        return self._increment(t).marginal()

"""What a law is inside: its identity, its caches, and the hooks that a subclass gives."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Hashable, Iterator
from typing import Any, NoReturn

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._cache import Cache
from levysde.laws._log_density import Function, log_density
from levysde.laws._marginals import Increment, Marginal, exponent_of

_SAMPLERS: Cache[_core.Sampler] = Cache(128)
_MARGINALS: Cache[Marginal] = Cache(32)


class Process:
    """`algebra` combines these, and `Law` adds the methods that users call."""

    dim: int | None = None
    _parameters: dict[str, Any]

    def __eq__(self, other: object) -> bool:
        return self._key == other._key if isinstance(other, Process) else NotImplemented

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

    def _psi_anywhere(self, u: ComplexArray) -> ComplexArray:
        if self.dim is not None:
            return self._psi(u)
        left = u.real < 0
        psi = self._psi(np.where(left, -u.conj(), u))
        return np.where(left, psi.conj(), psi)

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

    @property
    def _gaussian_variance(self) -> float:
        """Of the Brownian part, per unit time and component."""
        return 0

    def _parts(self) -> tuple[float, list[tuple[float, Process]]]:
        """A drift, and the (factor, law) that add up to the rest and are no sums or multiples."""
        return 0, [(1, self)]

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

    def _log_density(self, x: FloatArray, t: float) -> FloatArray:
        def psi(u: ComplexArray) -> ComplexArray:
            return t * self._psi_anywhere(u.reshape(-1, *self._shape))

        return log_density(self._marginal(t), psi, self._strip, x, self._over_atoms(t))

    def _over_atoms(self, t: float) -> Function | None:
        """The log density as a sum of terms, where it may underflow between atoms."""
        return None

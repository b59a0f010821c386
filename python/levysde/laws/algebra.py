"""The hooks of sums, multiples and centred laws, from those of their parts."""

import functools
import math
from collections.abc import Hashable

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._log_density import Function
from levysde.laws._marginals import Increment, Marginal, Moved, exponent_of
from levysde.laws._mixtures import Atoms, Mixture, convolve
from levysde.laws._samplers import added, mapped
from levysde.laws.process import Process


class Sum(Process):
    """``a + b``: the sum of independent processes."""

    def __init__(self, a: Process, b: Process) -> None:
        if a.dim != b.dim:
            raise ValueError(f"Laws in a sum must have the same dim, got {a.dim} and {b.dim}.")
        self.dim = a.dim
        self.terms: tuple[Process, ...] = tuple(
            term for law in (a, b) for term in (law.terms if isinstance(law, Sum) else [law])
        )
        if len(self.terms) > _core.MAX_TERMS:
            raise ValueError(f"A sum takes at most {_core.MAX_TERMS} laws, got {len(self.terms)}.")
        self._freeze()

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))

    @property
    def _key(self) -> Hashable:
        return (Sum, *(term._key for term in self.terms))

    @property
    def activity_index(self) -> float:
        return max(term.activity_index for term in self.terms)

    @property
    def moment_index(self) -> float:
        return min(term.moment_index for term in self.terms)

    @property
    def _strip(self) -> Pair:
        left, right = zip(*(term._strip for term in self.terms), strict=True)
        return min(left), min(right)

    @property
    def _gaussian_variance(self) -> float:
        return sum(term._gaussian_variance for term in self.terms)

    def _parts(self) -> tuple[float, list[tuple[float, Process]]]:
        drifts, parts = zip(*(term._parts() for term in self.terms), strict=True)
        return sum(drifts), [part for some in parts for part in some]

    def _psi(self, u: ComplexArray) -> ComplexArray:
        return np.add.reduce([term._psi(u) for term in self.terms])  # type: ignore[no-any-return]

    def _levy_density(self, z: FloatArray) -> FloatArray:
        return sum((term._levy_density(z) for term in self.terms), np.zeros(len(z)))

    def _cumulant(self, n: int) -> float:
        return sum(term._cumulant(n) for term in self.terms)

    def _support(self, t: float) -> Pair:
        low, high = zip(*(term._support(t) for term in self.terms), strict=True)
        return sum(low), sum(high)

    def _increment(self, t: float) -> Increment:
        parts, shifts = zip(*(term._increment(t) for term in self.terms), strict=True)
        exponent = exponent_of(
            lambda u: np.add.reduce([part(u) for part in parts]),
            (min(part.left for part in parts), min(part.right for part in parts)),
            settled=max(part.settled for part in parts),
            symmetric=all(part.symmetric for part in parts),
            cone=min(part.cone for part in parts),
        )
        return Increment(exponent, sum(shifts))

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return added([term._sampler(dt) for term in self.terms])

    @property
    def _is_discrete(self) -> bool:
        return all(term._is_discrete for term in self.terms)

    def _build_marginal(self, t: float) -> Marginal:
        # The exponent of a discrete law explodes off the real axis, so its atoms are summed over.
        discrete = [term._marginal(t) for term in self.terms if term._is_discrete]
        smooth = [term for term in self.terms if not term._is_discrete]
        if not discrete:
            return super()._build_marginal(t)
        atoms = convolve([marginal for marginal in discrete if isinstance(marginal, Atoms)])
        return Mixture(atoms, functools.reduce(Sum, smooth)._marginal(t)) if smooth else atoms

    def _over_atoms(self, t: float) -> Function | None:
        if not isinstance(marginal := self._marginal(t), Mixture):
            return None
        smooth = functools.reduce(Sum, [term for term in self.terms if not term._is_discrete])
        return functools.partial(marginal.log_average, lambda x: smooth._log_density(x, t))


class Affine(Process):
    """``factor * L_t + drift * t``. A named law that is another in disguise derives from this."""

    def __init__(self, law: Process, factor: float = 1, drift: float = 0) -> None:
        self.dim = law.dim
        self._law, self._factor, self._drift = law, factor, drift

    @property
    def activity_index(self) -> float:
        return self._law.activity_index

    @property
    def moment_index(self) -> float:
        return self._law.moment_index

    def _oriented(self, left: float, right: float) -> Pair:
        return (left, right) if self._factor > 0 else (right, left)

    @property
    def _strip(self) -> Pair:
        return self._oriented(*(edge / abs(self._factor) for edge in self._law._strip))

    @property
    def _is_discrete(self) -> bool:
        return self._law._is_discrete

    @property
    def _gaussian_variance(self) -> float:
        return self._factor**2 * self._law._gaussian_variance

    def _parts(self) -> tuple[float, list[tuple[float, Process]]]:
        drift, parts = self._law._parts()
        scaled = [(self._factor * factor, law) for factor, law in parts]
        return self._factor * drift + self._drift, scaled

    def _psi(self, u: ComplexArray) -> ComplexArray:
        psi = self._law._psi_anywhere(self._factor * u)
        return psi + 1j * self._drift * u if self._drift else psi

    def _levy_density(self, z: FloatArray) -> FloatArray:
        return self._law._levy_density(z / self._factor) / abs(self._factor) ** (self.dim or 1)

    def _cumulant(self, n: int) -> float:
        inner = self._law._cumulant(n)
        # The power of a tiny factor is 0, which would make an infinite cumulant NaN.
        factor = self._factor if math.isfinite(inner) else math.copysign(1, self._factor)
        return factor**n * inner + self._drift * (n == 1)

    def _support(self, t: float) -> Pair:
        return self._oriented(*(self._factor * x + self._drift * t for x in self._law._support(t)))

    def _increment(self, t: float) -> Increment:
        inner, shift = self._law._increment(t)
        size = abs(self._factor)
        exponent = exponent_of(
            lambda u: inner(size * u) if self._factor > 0 else inner(size * u.conj()).conj(),
            self._oriented(inner.left / size, inner.right / size),
            settled=inner.settled / size,
            symmetric=inner.symmetric,
            cone=inner.cone,
        )
        return Increment(exponent, self._factor * shift + self._drift * t)

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return mapped(self._law._sampler(dt), self._factor, self._drift * dt)

    def _build_marginal(self, t: float) -> Marginal:
        inner = self._law._marginal(t)
        if isinstance(inner, Atoms):
            return Atoms(inner.values * self._factor + self._drift * t, inner.chances)
        return Moved(inner, self._factor, self._drift * t)

    def _log_density(self, x: FloatArray, t: float) -> FloatArray:
        inner = self._law._log_density((x - self._drift * t) / self._factor, t)
        return inner - math.log(abs(self._factor))


class Scaled(Affine):
    """``factor * law``."""

    def __init__(self, factor: float, law: Process) -> None:
        if isinstance(law, Scaled) and 0 < abs(factor * law.factor) < math.inf:
            factor, law = factor * law.factor, law.law
        self.factor: float = factor
        self.law: Process = law
        super().__init__(law if factor else _Still(law.dim), factor or 1)
        self._freeze()

    def __repr__(self) -> str:
        return f"{self.factor!r} * {_operand(self.law)}"

    @property
    def _key(self) -> Hashable:
        return Scaled, self.factor, self.law._key


class Centered(Affine):
    """``law.centered()``."""

    def __init__(self, law: Process) -> None:
        super().__init__(law, drift=-law._cumulant(1))
        self._freeze()

    def __repr__(self) -> str:
        return f"{_operand(self._law)}.centered()"

    @property
    def _key(self) -> Hashable:
        return Centered, self._law._key, self._drift


class _Still(Process):
    """The process that stays at 0, so that a sweep over the strength of noise can include none."""

    activity_index = 0.0
    _strip = (math.inf, math.inf)
    _is_discrete = True

    def __init__(self, dim: int | None) -> None:
        self.dim = dim
        self._freeze("dim")

    def _parts(self) -> tuple[float, list[tuple[float, Process]]]:
        return 0, []

    def _psi(self, u: ComplexArray) -> ComplexArray:
        return np.zeros(len(u), complex)

    def _levy_density(self, z: FloatArray) -> FloatArray:
        return np.zeros(len(z))

    def _cumulant(self, n: int) -> float:
        return 0

    def _support(self, t: float) -> Pair:
        return 0, 0

    def _increment(self, t: float) -> Increment:
        return Increment(exponent_of(self._psi, self._strip, symmetric=True))

    def _build_sampler(self, dt: float) -> _core.Sampler:
        clock = _core.gaussian_source(0)
        return _core.Sampler(_core.subordinated_source(clock, self.dim or 1, 0, 0, True), "zero", 0)

    def _build_marginal(self, t: float) -> Marginal:
        return Atoms(np.zeros(1), np.ones(1))


def _operand(law: Process) -> str:
    return f"({law!r})" if isinstance(law, Sum | Scaled) else repr(law)

"""A law from the user's own exponent."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, show
from levysde._host.pickling import HoldsFunctions
from levysde.laws import _profile_moments as read
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._cache import Cache
from levysde.laws._marginals import Increment, Marginal
from levysde.laws._profile import ExponentProfile, evaluate
from levysde.laws.base import Law

Result = TypeVar("Result")

_PROFILES: Cache[ExponentProfile] = Cache(16)
_PROBES = np.geomspace(1e-9, 1e9, 37) * np.exp(0.1j * np.cos(np.arange(37)))


class FromExponent(HoldsFunctions, Law):
    """The Lévy process with E exp(iu L_t) = exp(t psi(u)), for your own psi.

    It is sampled from a table, as fast as the built-in laws. A function that is no characteristic
    exponent, or that can't be inverted to the table's accuracy, is refused with the reason.

    Parameters
    ----------
    psi : callable
        Takes a complex array with positive real part. It must be analytic there, at least near
        the real axis: write ``u**1.5`` for |u|^1.5, with no ``abs``, ``sign`` or ``.real``.

    Examples
    --------
    >>> import numpy as np
    >>> import levysde as ls
    >>> linnik = ls.FromExponent(lambda u: -np.log(1 + u**1.5))
    >>> linnik.moment_index
    1.5
    """

    def __init__(self, psi: Callable[[ComplexArray], Any]) -> None:
        if not callable(psi):
            raise TypeError(f"psi must be a function of a complex array, got {show(psi)}.")
        self.psi = psi
        try:
            key = self._key
        except (TypeError, ValueError) as error:
            if not _takes_only_numbers(psi):
                raise
            raise TypeError(
                "psi must take an array, but works only on single numbers. Use NumPy's functions "
                "in place of math's or cmath's, or wrap it in np.vectorize."
            ) from error
        if key != self._key:
            raise ValueError("psi gives different values each time it is called. It must be pure.")
        try:
            self._profile  # noqa: B018
        except _core.Refusal as reason:
            raise ValueError(f"psi can't be used as a characteristic exponent: {reason}.") from None
        self._freeze("psi")

    def __repr__(self) -> str:
        return f"FromExponent({getattr(self.psi, '__name__', type(self.psi).__name__)})"

    @property
    def _key(self) -> Hashable:
        # By its values, taken anew: a closure or a global may have changed since the last call.
        return FromExponent, evaluate(self.psi, _PROBES).tobytes()

    @property
    def _profile(self) -> ExponentProfile:
        return _PROFILES.get(self._key, lambda: _checked_profile(self.psi))

    @property
    def activity_index(self) -> float:
        return read.activity_index(self._psi)

    @property
    def moment_index(self) -> float:
        return read.moment_index(self._psi, self._strip)

    @property
    def _strip(self) -> Pair:
        return self._profile.strip

    @property
    def _gaussian_variance(self) -> float:
        return read.gaussian_variance(self._psi)

    def _psi(self, u: ComplexArray) -> ComplexArray:
        # The promise of a positive real part is kept on the imaginary axis too.
        inside = u + (u.real == 0) * (1e-30 * np.abs(u) + (u == 0))
        return np.where(u == 0, 0, evaluate(self.psi, inside) - self._profile.offset)

    def _levy_density(self, z: FloatArray) -> FloatArray:
        return read.levy_density(self._psi, self._profile.cone(None), z)

    def _cumulant(self, n: int) -> float:
        return read.cumulant(self._psi_anywhere, self._strip, n)

    def _increment(self, t: float) -> Increment:
        return self._profile.increment(self.psi, t, self._strip)

    def _build_sampler(self, dt: float) -> _core.Sampler:
        return self._inverted(dt, Increment.table)

    def _build_marginal(self, t: float) -> Marginal:
        return self._inverted(t, Increment.marginal)

    def _inverted(self, t: float, invert: Callable[[Increment], Result]) -> Result:
        # Contours that start inside the strip may meet poles beyond the cone. Rays from 0 can't.
        for strip in dict.fromkeys([self._strip, (0, 0)]):
            try:
                return invert(self._profile.increment(self.psi, t, strip))
            except _core.Refusal as refusal:
                reason = str(refusal)
        advice = "Check that psi is an exponent, and that it does not cancel at small u"
        if self._profile.drift:
            advice += f". Its term {self._profile.drift:.6g}j * u is best moved to the drift"
        raise _core.Refusal(f"{reason}. {advice}")


def _checked_profile(psi: Callable[[Any], Any]) -> ExponentProfile:
    profile = ExponentProfile(psi)
    try:
        cone = profile.cone(None)
    except _core.Refusal:  # it may still be inverted at a large step, which has its own checks
        return profile
    read.require_positive_density(lambda u: evaluate(psi, u) - profile.offset, cone)
    return profile


def _takes_only_numbers(psi: Callable[[Any], Any]) -> bool:
    """Whether psi itself fails on an array, and not on a number."""

    def runs(u: Any) -> bool:
        try:
            with np.errstate(all="ignore"):
                psi(u)
        except (TypeError, ValueError, AttributeError):
            return False
        return True

    return runs(1.0) and not runs(_PROBES.copy())


def _unpickle(data: bytes) -> FromExponent:
    """Earlier pickles name this."""
    import pickle

    return FromExponent(pickle.loads(data))

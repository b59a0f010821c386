r"""The schemes that ``scheme=`` takes.

Below, Y is the state at t, Y' the state at t + dt, and noise = g(t, Y) dB + c(t, Y) dL. Orders are
in mean square at grid points, for smooth enough coefficients and noise with enough moments.
With ``marcus=True`` every scheme also has order 1 when there is no dB and the columns of c commute.

``"semi-implicit"``
    Y' = Y + f(t + dt, Y') dt + noise (Li, Liu and Tian). Order 1/2; order 1 if g and c don't depend
    on the state, with or without jumps. Stable for any one-sided Lipschitz drift with dt K3 < 1.
``"explicit"``
    Y' = Y + f(t, Y) dt + noise. The same orders, but only for a globally Lipschitz drift: with a
    faster one, moments diverge and a large jump starts an overflow.
``"tamed"``
    Y' = Y + f dt / (1 + dt |f|) + noise, with f = f(t, Y) (Hutzenthaler, Jentzen and Kloeden). The
    same orders for a polynomially growing drift. The drift moves a path by less than 1 a step, so
    the way back from a jump of size J takes J steps, and the result depends on the unit of x.
``"milstein"``
    Y' = Y + f(t + dt, Y') dt + noise + (1/2) g g' (dB^2 - dt). Order 1 without jumps. With
    them it is 1/2, because the terms that mix dB with dL, and dL with itself, are left out; but 1
    if g and c don't depend on the state, or if c is read in Marcus' sense and commutes with g. The
    columns of g must commute, as they do for one noise, or for diagonal noise in which each entry
    depends on its own component.
``"splitting"``
    Y' = F(t + dt, Z + noise(Z)) with Z = F(t, Y), where F follows the drift's own flow for dt / 2.
    The same strong orders as the semi-implicit scheme, but weak order 2 if g and c don't depend on
    the state, and no damping of oscillations. The flow takes Runge-Kutta substeps, and an implicit
    one where the drift stays stiff, so it is as stable as the semi-implicit scheme.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from levysde import _checks, _core
from levysde._host.pickling import HoldsFunctions
from levysde.model.commutation import require_commuting_noise

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    from levysde.model.compiled import Model

__all__ = ["Theta", "Truncated"]


class Scheme:
    """The core holds a scheme's formula, and the facts that studies need to know of it."""

    @property
    def _facts(self) -> _core.Scheme:
        raise NotImplementedError

    def _formula(self, dt: float) -> _core.Scheme:
        return self._facts

    def _amplification(self, z: ArrayLike) -> NDArray[np.complex128]:
        """Return what one step multiplies x by, for the drift lambda x and z = lambda dt."""
        factors = np.frompyfunc(self._facts.amplification, 1, 1)(z)
        return np.asarray(factors, dtype=np.complex128)

    def _check(self, model: Model) -> None:
        """Raise ValueError if the scheme can't serve this equation."""
        if self._facts.needs_commuting_noise:
            require_commuting_noise(model)
            if model.history.is_read_by(node for _, _, node in model.diffusion):
                raise ValueError(
                    "The diffusion reads past, and scheme='milstein' lacks the terms that this "
                    "calls for. Use 'semi-implicit'."
                )


@dataclass(frozen=True)
class Theta(Scheme):
    """The stochastic theta method.

    Y' = Y + [(1 - theta) f(t, Y) + theta f(t + dt, Y')] dt + g(t, Y) dB + c(t, Y) dL

    The strong order is 1/2, or 1 if g and c don't depend on the state, with or without jumps. A
    drift that grows faster than linearly needs theta >= 1/2. At 1/2 the drift alone has order 2,
    but after a large jump the path swings from side to side and hardly decays.

    Parameters
    ----------
    theta : float
        In [0, 1]: 1 is the semi-implicit scheme and 0 the explicit one.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -x)
    >>> ls.simulate(sde, 3.0, (0, 1), 1.0, scheme=ls.schemes.Theta(0.5)).final
    array([1.])
    """

    theta: float

    def __post_init__(self) -> None:
        theta = _checks.real("theta", self.theta)
        if not 0 <= theta <= 1:
            raise ValueError(f"theta must be in [0, 1], got {theta}. 1 is implicit and 0 explicit.")
        object.__setattr__(self, "theta", theta)

    @property
    def _facts(self) -> _core.Scheme:
        return _core.theta_scheme(self.theta)


@dataclass(frozen=True)
class Truncated(HoldsFunctions, Scheme):
    """Mao's truncated Euler-Maruyama method.

    Y' = Y + f(t, P) dt + g(t, P) dB + c(t, P) dL, where P = Y min(1, radius(dt) / |Y|)

    The state itself is never cut, and a Marcus flow uses c as it is. If the radius grows without
    bound as dt shrinks, slowly enough that dt^(1/4) |f| stays bounded on the ball, the strong order
    comes arbitrarily near to 1/2. Once paths rarely leave the ball it is that of explicit Euler: 1
    if g and c don't depend on the state. Heavy tails do leave it, and then set the error.

    Parameters
    ----------
    radius : callable
        From the step size to a positive radius.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -(x**3))
    >>> scheme = ls.schemes.Truncated(lambda dt: dt**-0.5)
    >>> ls.simulate(sde, 10.0, (0, 0.25), 0.25, scheme=scheme).final
    array([8.])
    """

    radius: Callable[[float], float]

    def __post_init__(self) -> None:
        if not callable(self.radius):
            raise TypeError(
                f"radius must be a function of dt, got {_checks.show(self.radius)}. "
                "Pass, for instance, lambda dt: dt**-0.25."
            )

    @property
    def _facts(self) -> _core.Scheme:
        return _core.truncated_scheme(np.inf)

    def _formula(self, dt: float) -> _core.Scheme:
        return _core.truncated_scheme(_checks.positive(f"radius({dt:g})", self.radius(dt)))


@dataclass(frozen=True, repr=False)
class _Named(Scheme):
    name: str

    @property
    def _facts(self) -> _core.Scheme:
        return _NAMED[self.name]

    def __repr__(self) -> str:
        return self.name


_NAMED = {scheme.name: scheme for scheme in _core.named_schemes()}


def resolve_scheme(scheme: object) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    try:
        return _Named(_checks.choice("scheme", scheme, _NAMED))
    except (TypeError, ValueError) as error:
        others = "ls.schemes.Theta(theta) and ls.schemes.Truncated(radius) are schemes too."
        raise type(error)(f"{error} {others}") from None

"""The paper's four equations.

The paper gives no intensity or tempering for its tempered noise: both are 1 here, on each side.
"""

from typing import Any

from levysde._checks import positive
from levysde.laws import Stable, TemperedStable
from levysde.model.equation import SDE, Coefficient
from levysde.tracing.helpers import signed_power


def _clock(t: Any) -> Any:
    return (t - 1) * (2 - t)


def _quintic_drift(gamma1: float) -> Coefficient:
    gamma1 = positive("gamma1", gamma1)
    return lambda t, x: signed_power(_clock(t), gamma1) * x**2 - 2 * x**5


def example1(alpha: float = 1.3, gamma1: float = 0.2, gamma2: float = 0.4) -> SDE:
    """Return dX = (c^gamma1 X^2 - 2 X^5) dt + 2 |c|^gamma2 X dB + dL, with c = (t - 1)(2 - t).

    The paper runs it from X = 1 over [0, 1], where c is negative. The drift's power is read as
    the signed power; for the default exponents both powers are then the real fifth roots.

    Parameters
    ----------
    alpha : float
        The index of the tempered stable noise L.
    gamma1, gamma2 : float
        The Hölder exponents in time of the drift and the diffusion.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.paper.example1().drift(1.0, 1.0)
    -2.0
    """
    gamma2 = positive("gamma2", gamma2)
    return SDE(
        drift=_quintic_drift(gamma1),
        diffusion=lambda t, x: 2 * abs(_clock(t)) ** gamma2 * x,
        levy=TemperedStable(alpha),
    )


def example2(alpha: float = 1.3, gamma1: float = 0.9) -> SDE:
    """Return dX = (c^gamma1 X^2 - 2 X^5) dt + dL: `example1` without its Brownian term.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.paper.example2().diffusion is None
    True
    """
    return SDE(drift=_quintic_drift(gamma1), levy=TemperedStable(alpha))


def example3(alpha: float = 1.5) -> SDE:
    """Return dX = -2 X dt + 2 dL, with L standard symmetric stable. The paper starts at X = 10.

    Its invariant law is stable with scale 2 (2 alpha)^(-1/alpha).

    Examples
    --------
    >>> import levysde as ls
    >>> ls.paper.example3().drift(0.0, 10.0)
    -20.0
    """
    return SDE(drift=lambda t, x: -2 * x, levy=Stable(alpha), jump=2.0)


def example4(alpha: float = 1.3) -> SDE:
    """Return dX = (-X^3 - 5 X + 5) dt + (3 - X) dB + 2 dL, with L tempered stable.

    The paper runs it from X = 10 over [0, 10] with a step of 0.01.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.paper.example4().drift(0.0, 1.0)
    -1.0
    """
    return SDE(
        drift=lambda t, x: -(x**3) - 5 * x + 5,
        diffusion=lambda t, x: 3 - x,
        levy=TemperedStable(alpha),
        jump=2.0,
    )

"""Ready-made equations, all of which run compiled.

Each also takes `levy`, `jump` and `marcus`, as `levysde.SDE` does. With ``sigma=0`` there is no
Brownian term. Any number may be a `per_path` one.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Set
from typing import Any

import numpy as np

from levysde._checks import finite, show
from levysde.model.equation import SDE, Coefficient, Levy
from levysde.model.per_path import PerPath
from levysde.tracing.helpers import of_time
from levysde.tracing.signature import require_t_and_x

__all__ = [
    "ait_sahalia",
    "double_well",
    "duffing",
    "ginzburg_landau",
    "ornstein_uhlenbeck",
    "polynomial",
]

_Function = Callable[[Any, Any], Any]
_Terms = Iterable[float | Callable[[Any], Any]]


def _number(name: str, value: object) -> Any:
    return value if isinstance(value, PerPath) else finite(name, value)


def _unless_zero(value: Any) -> Any:
    return None if isinstance(value, float) and value == 0 else value


def _named(formula: str, function: _Function) -> _Function:
    """Make the equation's repr show the formula."""
    function.__name__ = formula.replace("+ -", "- ").replace("- -", "+ ")
    return function


def _polynomial(name: str, coefficients: _Terms) -> _Function | None:
    # A dict would give its keys, poly1d its coefficients downwards, and Chebyshev another basis.
    if (
        not np.iterable(coefficients)
        or isinstance(coefficients, Mapping | Set)
        or callable(coefficients)
    ):
        raise TypeError(
            f"{name} must list the coefficients of 1, x, x**2, ... in that order, "
            f"got {show(coefficients)}."
        )
    every: list[Any] = [
        of_time(c) if callable(c) else _number(f"{name}[{k}]", c)
        for k, c in enumerate(coefficients)
    ]
    terms = [(k, c) for k, c in enumerate(every) if _unless_zero(c) is not None]
    if not terms:
        return None

    def function(t: Any, x: Any) -> Any:
        return sum((c(t) if callable(c) else c) * x**k for k, c in terms)

    powers = {0: "", 1: "*x"}
    return _named(" + ".join(f"{c}{powers.get(k, f'*x**{k}')}" for k, c in terms), function)


def polynomial(
    drift: _Terms,
    diffusion: _Terms = (),
    *,
    levy: Levy = None,
    jump: Coefficient = 1.0,
    marcus: bool = False,
) -> SDE:
    """Return dX = (a0 + a1 X + a2 X^2 + ...) dt + (b0 + b1 X + ...) dB + jump dL.

    Parameters
    ----------
    drift, diffusion : sequence
        Coefficients in ascending order, each a number or any function of t.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.models.polynomial([5, -5, 0, -1], [3, -1])
    SDE(drift=5.0 - 5.0*x - 1.0*x**3, diffusion=3.0 - 1.0*x)
    """
    f, g = _polynomial("drift", drift), _polynomial("diffusion", diffusion)
    return SDE(f, g, levy, jump, marcus=marcus)


def ornstein_uhlenbeck(
    *,
    rate: float = 1,
    mean: float = 0,
    sigma: float = 0,
    levy: Levy = None,
    jump: Coefficient = 1.0,
    marcus: bool = False,
) -> SDE:
    """Return dX = rate (mean - X) dt + sigma dB + jump dL.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.models.ornstein_uhlenbeck(rate=2, mean=1, sigma=0.5)
    SDE(drift=2.0*(1.0 - x), diffusion=0.5)
    """
    rate, mean = _number("rate", rate), _number("mean", mean)
    drift = _named(f"{rate}*({mean} - x)", lambda t, x: rate * (mean - x))
    return SDE(drift, _unless_zero(_number("sigma", sigma)), levy, jump, marcus=marcus)


def double_well(
    *,
    a: float = 1,
    b: float = 1,
    tilt: float = 0,
    sigma: float = 0,
    levy: Levy = None,
    jump: Coefficient = 1.0,
    marcus: bool = False,
) -> SDE:
    """Return dX = (a X - b X^3 + tilt) dt + sigma dB + jump dL.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.models.double_well(tilt=0.1, sigma=0.5)
    SDE(drift=0.1 + 1.0*x - 1.0*x**3, diffusion=0.5)
    """
    drift = _polynomial("drift", [_number("tilt", tilt), _number("a", a), 0, -_number("b", b)])
    return SDE(drift, _unless_zero(_number("sigma", sigma)), levy, jump, marcus=marcus)


def ginzburg_landau(
    *,
    eta: float = 0,
    lam: float = 1,
    sigma: float = 1,
    levy: Levy = None,
    jump: Coefficient = 1.0,
    marcus: bool = False,
) -> SDE:
    """Return dX = ((eta + sigma^2/2) X - lam X^3) dt + sigma X dB + jump dL.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.models.ginzburg_landau(eta=1)
    SDE(drift=1.5*x - 1.0*x**3, diffusion=1.0*x)
    """
    sigma = _number("sigma", sigma)
    drift = [0, _number("eta", eta) + sigma * sigma / 2, 0, -_number("lam", lam)]
    return polynomial(drift, [0, sigma], levy=levy, jump=jump, marcus=marcus)


def duffing(
    *,
    damping: float = 0.5,
    a: float = 1,
    b: float = 1,
    sigma: float = 0,
    levy: Levy = None,
    jump: float | _Function = 1.0,
    marcus: bool = False,
) -> SDE:
    """Return dq = p dt, dp = (a q - b q^3 - damping p) dt + sigma dB + jump dL.

    The state is (q, p). B and L are scalar, and `jump` is a number or a function of ``(t, x)``
    that returns one.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.models.duffing(sigma=0.3).diffusion.tolist()
    [[0.0], [0.3]]
    """
    damping, a, b = _number("damping", damping), _number("a", a), _number("b", b)
    sigma = _number("sigma", sigma)
    drift = _named(
        f"[p, {a}*q - {b}*q**3 - {damping}*p]",
        lambda t, x: [x[1], a * x[0] - b * x[0] ** 3 - damping * x[1]],
    )
    if callable(jump):
        require_t_and_x("jump", jump)
    on_p: Coefficient = (
        (lambda t, x: [[0.0], [jump(t, x)]]) if callable(jump) else [[0.0], [_number("jump", jump)]]
    )
    return SDE(
        drift,
        None if _unless_zero(sigma) is None else [[0.0], [sigma]],
        levy,
        on_p,
        dim=2,
        marcus=marcus,
    )


def ait_sahalia(
    *,
    a_minus1: float,
    a0: float,
    a1: float,
    a2: float,
    sigma: float,
    r: float = 2,
    rho: float = 1.5,
    levy: Levy = None,
    jump: Coefficient = 1.0,
    marcus: bool = False,
) -> SDE:
    """Return dX = (a_minus1/X - a0 + a1 X - a2 X^r) dt + sigma X^rho dB + jump dL on (0, inf).

    With ``a_minus1 > 0`` the implicit step has a positive root, whatever the noise does.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.models.ait_sahalia(a_minus1=1.5, a0=2, a1=1, a2=3, sigma=1).domain
    (0.0, inf)
    """
    a_minus1, a0 = _number("a_minus1", a_minus1), _number("a0", a0)
    a1, a2, sigma = _number("a1", a1), _number("a2", a2), _number("sigma", sigma)
    r, rho = _number("r", r), _number("rho", rho)
    drift = _named(
        f"{a_minus1}/x - {a0} + {a1}*x - {a2}*x**{r}",
        lambda t, x: a_minus1 / x - a0 + a1 * x - a2 * x**r,
    )
    diffusion = _named(f"{sigma}*x**{rho}", lambda t, x: sigma * x**rho)
    return SDE(
        drift,
        None if _unless_zero(sigma) is None else diffusion,
        levy,
        jump,
        domain=(0, math.inf),
        marcus=marcus,
    )

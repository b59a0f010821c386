"""Rare escapes whose answers are known, from quadrature, closed forms or the grid."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, special

import levysde as ls

BELOW_ZERO = (-np.inf, 0)


class Problem(NamedTuple):
    estimate: Callable[..., ls.EscapeEstimate]
    truth: Callable[[], float]


def double_well(t: Any, x: Any) -> Any:
    return x - x**3


def time_by_quadrature(
    potential: Callable[[Any], Any], variance: float, low: float, x0: float, high: float
) -> float:
    """The mean time from x0 to `high`, for the drift -U' and a reflecting wall at `low`."""
    x = np.linspace(low, high, 200_001)
    exponent = 2 * potential(x) / variance
    behind = integrate.cumulative_trapezoid(np.exp(exponent.min() - exponent), x, initial=0)
    slope = 2 / variance * np.exp(exponent - exponent.min()) * behind
    return float(integrate.trapezoid(slope[x >= x0], x[x >= x0]))


def brownian_well(variance: float, dt: float = 0.02) -> Problem:
    sde = ls.SDE(double_well, math.sqrt(variance))
    return Problem(
        functools.partial(ls.escape_time, sde, -1, BELOW_ZERO, dt),
        lambda: time_by_quadrature(lambda x: x**4 / 4 - x**2 / 2, variance, -2.2, -1, 0),
    )


def well_with_jumps(dt: float = 0.02, **noise: Any) -> Problem:
    sde = ls.SDE(double_well, **noise)
    return Problem(
        functools.partial(ls.escape_time, sde, -1, BELOW_ZERO, dt),
        lambda: float(ls.exit_problem(sde, BELOW_ZERO).mean_time(-1)),
    )


def barrier(height: float) -> Problem:
    """Brownian motion reaches a height by t = 1."""
    return Problem(
        functools.partial(
            ls.escape_probability, ls.SDE(diffusion=1), 0, (-np.inf, height), 0.01, t_max=1
        ),
        lambda: float(special.erfc(height / math.sqrt(2))),
    )


def over_the_top() -> Problem:
    sde, unless = ls.SDE(double_well, 40**-0.5), lambda t, x: x <= -1

    def scale(end: float) -> float:
        return integrate.quad(lambda x: math.exp(20 * x**4 - 40 * x**2), -1, end, epsabs=0)[0]

    return Problem(
        functools.partial(ls.escape_probability, sde, -0.9, (-np.inf, 1), 0.01, unless=unless),
        lambda: scale(-0.9) / scale(1),
    )


def ball(dim: int, radius: float) -> Problem:
    """An Ornstein-Uhlenbeck process leaves a ball. Its distance from the centre is a diffusion.

    The way from the centre to where the quadrature starts takes a negligible time.
    """
    sde = ls.SDE(lambda t, x: -x, 1.0, dim=dim)

    def potential(r: Any) -> Any:
        return r**2 / 2 - (dim - 1) / 2 * np.log(r)

    return Problem(
        functools.partial(ls.escape_time, sde, np.zeros(dim), lambda t, x: x @ x < radius**2, 0.01),
        lambda: time_by_quadrature(potential, 1.0, dim / 50, dim / 50, radius),
    )


def maier_stein(b: float, noise: float) -> ls.SDE:
    def drift(t: Any, x: Any) -> Any:
        u, v = x
        return u - u**3 - b * u * v**2, -(1 + u**2) * v

    return ls.SDE(drift, noise, dim=2)


PROBLEMS = {
    "Brownian well, 1e2": brownian_well(0.14),
    "Brownian well, 1e9": brownian_well(0.025),
    "Brownian well, 1e15": brownian_well(0.015),
    "Brownian barrier, 1e-2": barrier(2.6),
    "Brownian barrier, 1e-15": barrier(8),
    "over the top before the bottom, 1e-9": over_the_top(),
    "stable 1.5, 5e6": well_with_jumps(levy=ls.Stable(1.5), jump=1e-4),
    "stable 1.5, 5e15": well_with_jumps(levy=ls.Stable(1.5), jump=1e-10),
    "stable 0.7, 1e4": well_with_jumps(levy=ls.Stable(0.7), jump=1e-5),
    "tempered, 1e8": well_with_jumps(levy=ls.TemperedStable(1.2), jump=0.07),
    "Brownian and stable, 1e7": well_with_jumps(diffusion=0.18, levy=ls.Stable(1.5), jump=5e-5),
    "ball in 10 components, 1e7": ball(10, 5.5),
}

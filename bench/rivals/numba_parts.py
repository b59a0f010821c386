"""The samplers and solvers that the numba loops share."""

import math

import numba

from bench.rivals.formulae import MAX_ITERATIONS, ONE_SIDED, TOLERANCE
from bench.workloads import TEMPERED_ALPHA

_OPTIONS = {"nogil": True, "fastmath": True, "error_model": "numpy"}
kernel = numba.njit(**_OPTIONS)
inlined = numba.njit(inline="always", **_OPTIONS)


@inlined
def stable(rng, alpha, skew_angle):
    """Chambers-Mallows-Stuck, arranged to need a single power."""
    v = math.pi * (rng.random() - 0.5)
    angle = alpha * v + skew_angle
    cos_v = math.cos(v)
    base = math.cos(v - angle) / (rng.standard_exponential() * cos_v)
    return math.sin(angle) / cos_v * base ** (1 / alpha - 1)


@inlined
def one_sided_tempered(rng, scale, cut):
    while True:
        draw = scale * stable(rng, TEMPERED_ALPHA, ONE_SIDED)
        if rng.standard_exponential() >= draw + cut:
            return draw


def _newton(drift_and_slope):
    """Compile the solver of y - dt f(y, parameter) = r for one drift."""
    drift_and_slope = inlined(drift_and_slope)

    @kernel
    def solve(r, dt, parameter):
        y = r
        for _ in range(MAX_ITERATIONS):
            f, slope = drift_and_slope(y, parameter)
            residual = y - dt * f - r
            if abs(residual) <= TOLERANCE * (abs(y) + abs(r) + dt * (abs(f) + abs(slope * y))):
                break
            y -= residual / (1 - dt * slope)
        return y

    return solve


@_newton
def solve_quintic(y, a):
    cube = y * y * y
    return y * y * (a - 2 * cube), y * (2 * a - 10 * cube)


@_newton
def solve_cubic(y, _):
    return y - y * y * y, 1 - 3 * y * y


@_newton
def solve_sine(y, _):
    return y - y * y * y + math.sin(y), 1 - 3 * y * y + math.cos(y)


@_newton
def solve_pure_cubic(y, _):
    return -y * y * y, -3 * y * y

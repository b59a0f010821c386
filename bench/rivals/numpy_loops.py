"""Vectorised loops: Python runs over the steps, and NumPy over the paths."""

import math
from functools import partial

import numpy as np

from bench.rivals import formulae
from bench.rivals.formulae import MAX_ITERATIONS, ONE_SIDED, TOLERANCE
from bench.workloads import STABLE_ALPHA, TEMPERED_ALPHA

BATCH = 8192  # draws per call: enough to hide the call, few enough to stay in cache


def _stable(rng, size, alpha=STABLE_ALPHA, skew_angle=0.0):
    """Chambers-Mallows-Stuck, arranged to need a single power."""
    v = rng.uniform(-math.pi / 2, math.pi / 2, size)
    angle = alpha * v + skew_angle
    cos_v = np.cos(v)
    base = np.cos(v - angle) / (rng.standard_exponential(size) * cos_v)
    return np.sin(angle) / cos_v * base ** (1 / alpha - 1)


def _one_sided_tempered(rng, size, scale, cut):
    draws = scale * _stable(rng, size, TEMPERED_ALPHA, ONE_SIDED)
    rejected = np.flatnonzero(rng.standard_exponential(size) < draws + cut)
    if rejected.size:
        draws[rejected] = _one_sided_tempered(rng, rejected.size, scale, cut)
    return draws


def _rows(draw, work, scale=1.0, batch=BATCH):
    """Yield each step's increments, drawing for several steps at once if the paths are few."""
    steps = -(-batch // work.n_paths)
    for first in range(0, work.n_steps, steps):
        count = min(steps, work.n_steps - first)
        yield from scale * draw(count * work.n_paths).reshape(count, work.n_paths)


def _solve(drift_and_slope, r, dt, y=None, iterations=MAX_ITERATIONS):
    """Newton's method for y - dt f(y) = r. The last few paths to converge go on alone."""
    y = r if y is None else y
    for iteration in range(iterations):
        f, slope = drift_and_slope(y)
        residual = y - dt * f - r
        improved = y - residual / (1 - dt * slope)
        # The test costs as much as an iteration, and the first two seldom pass it.
        if iteration >= 2:
            bound = TOLERANCE * (abs(y) + abs(r) + dt * (abs(f) + abs(slope * y)))
            going = np.flatnonzero(abs(residual) > bound)
            if going.size == 0:
                return improved
            if 2 * going.size < y.size:
                left = iterations - iteration
                improved[going] = _solve(drift_and_slope, r[going], dt, improved[going], left)
                return improved
        y = improved
    return y


def _quintic(a, y):
    square = y * y
    cube = square * y
    return square * (a - 2 * cube), y * (2 * a - 10 * cube)


def _cubic(y):
    square = y * y
    return y * (1 - square), 1 - 3 * square


def _cubic_and_sine(y):
    f, slope = _cubic(y)
    return f + np.sin(y), slope + np.cos(y)


def _example1(work, rng):
    scale, cut = formulae.tempered_scale_and_cut(work.dt)
    side = partial(_one_sided_tempered, rng, scale=scale, cut=cut)
    normals = _rows(rng.standard_normal, work)
    jumps = _rows(lambda size: side(size) - side(size), work)
    x = np.full(work.n_paths, work.x0)
    for a, g, z, jump in zip(*formulae.example1_coefficients(work), normals, jumps, strict=True):
        x = _solve(partial(_quintic, a), x + g * x * z + jump, work.dt)
    return x


def _explicit(work, rng):
    x = np.full(work.n_paths, work.x0)
    for dB in _rows(rng.standard_normal, work, math.sqrt(work.dt)):
        x *= (1 + work.dt) - work.dt * x * x
        x += dB
    return x


def _implicit(work, rng):
    x = np.full(work.n_paths, work.x0)
    for dB in _rows(rng.standard_normal, work, math.sqrt(work.dt)):
        x = _solve(_cubic, x + dB, work.dt)
    return x


def _example3(work, increments):
    x = np.full(work.n_paths, work.x0)
    for dL in increments:
        x += 2 * dL
        x *= 1 / (1 + 2 * work.dt)
    return x


def _sine(work, increments):
    x = np.full(work.n_paths, work.x0)
    for dL in increments:
        x = _solve(_cubic_and_sine, x + dL, work.dt)
    return x


def _duffing(work, increments):
    # Eliminating the momentum leaves a scalar cubic equation for the position.
    dt, shrink = work.dt, 1 / (1 + 0.5 * work.dt)
    q, p = (np.full(work.n_paths, start) for start in work.x0)
    for dL in increments:
        p += dL
        q = _solve(_cubic, q + dt * shrink * p, dt * dt * shrink)
        p = shrink * (p + dt * q * (1 - q * q))
    return np.column_stack([q, p])


def stable_loops(sampler, batch=BATCH):
    """Return the loops with stable noise, which they take from ``sampler(rng, size)``."""

    def run(loop, work, rng):
        return loop(work, _rows(partial(sampler, rng), work, formulae.stable_scale(work.dt), batch))

    loops = {"example3": _example3, "sine": _sine, "duffing": _duffing}
    return {name: partial(run, loop) for name, loop in loops.items()}


LOOPS = {"example1": _example1, "well": _explicit, "well-implicit": _implicit} | stable_loops(
    _stable
)

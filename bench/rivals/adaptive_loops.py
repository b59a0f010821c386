"""Adaptive loops in numba, for the integral of X^2 under the drift -X^3.

Their steps have the length `share` / max(1, X^2), as Fang and Giles choose them. Euler's method
adds up the integral from the left, which cancels some of its error, and Heun's by trapezoids.
"""

import math

import numpy as np

from bench.rivals.numba_parts import inlined, kernel


@inlined
def _flow(x, total, left, share, heun):
    while left > 0:
        square = x * x
        h = min(share / max(1.0, square), left)
        guess = x - h * square * x
        x = x - 0.5 * h * (square * x + guess**3) if heun else guess
        total += 0.5 * h * (square + x * x) if heun else h * square
        left -= h
    return x, total


@kernel
def cauchy(rng, n_paths, n_steps, first_step, dt, share, heun):
    """Return each path's mean of X^2 from `first_step` on, with a jump amid each step."""
    means = np.empty(n_paths)
    for path in range(n_paths):
        x = total = 0.0
        for step in range(n_steps):
            x, total = _flow(x, 0.0 if step == first_step else total, dt / 2, share, heun)
            x += dt * math.tan(math.pi * (rng.random() - 0.5))
            x, total = _flow(x, total, dt / 2, share, heun)
        means[path] = total / ((n_steps - first_step) * dt)
    return means


@kernel
def far_start(rng, n_paths, x0, share, heun):
    """Return each path's integral over (0, 1), under the noise X dB."""
    totals = np.empty(n_paths)
    for path in range(n_paths):
        x, total, left = x0, 0.0, 1.0
        while left > 0:
            square = x * x
            h = min(share / max(1.0, square), left)
            dB = math.sqrt(h) * rng.standard_normal()
            if heun:  # in Stratonovich's form
                first = x * (dB - h * (square + 0.5))
                guess = x + first
                x += 0.5 * (first + guess * (dB - h * (guess * guess + 0.5)))
                total += 0.5 * h * (square + x * x)
            else:
                x += x * (dB - h * square)
                total += h * square
            left -= h
        totals[path] = total
    return totals

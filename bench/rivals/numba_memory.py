"""A delay equation with a ring buffer, and a mean field, in numba."""

import math

import numpy as np

from bench.rivals.numba_parts import kernel, solve_pure_cubic, stable


@kernel
def mackey_glass(rng, n_paths, n_steps, n_lag, dt, noise):
    """Semi-implicit steps, which for this drift need no iteration."""
    final, ring = np.empty(n_paths), np.empty(n_lag)
    scale, shrink = noise * math.sqrt(dt), 1 / (1 + 0.1 * dt)
    for path in range(n_paths):
        x, slot = 1.2, 0
        ring[:] = x
        for _ in range(n_steps):
            ring[slot] = x
            slot = slot + 1 if slot + 1 < n_lag else 0
            past = ring[slot]
            x = (x + scale * rng.standard_normal() + 0.2 * dt * past / (1 + past**10)) * shrink
        final[path] = x
    return final


@kernel
def mean_field(rng, n_paths, n_steps, dt, noise, alpha):
    """dX = (E X - X^3) dt + noise, with the next average summed in the same pass."""
    x, mean, scale = np.ones(n_paths), 1.0, noise * dt ** (1 / alpha)
    for _ in range(n_steps):
        total = 0.0
        for i in range(n_paths):
            z = rng.standard_normal() if alpha == 2 else stable(rng, alpha, 0.0)
            x[i] = solve_pure_cubic(x[i] + dt * mean + scale * z, dt, 0.0)
            total += x[i]
        mean = total / n_paths
    return x

"""A weighted ensemble in numba, for the mean time from the left well of x - x^3 to 0."""

import math

import numpy as np

from bench.rivals.numba_parts import inlined, kernel, solve_cubic, stable

N_BINS, ROUND = 25, 4
FORCED, RAREST, ALPHA = 0.02, 1e-16, 1.5
TAIL = math.gamma(ALPHA) * math.sin(math.pi * ALPHA / 2) / math.pi
NATURAL = 1e-3  # the chance of a draw beyond the threshold, on each side


@inlined
def _increment_and_factor(rng):
    """A stable draw, whose far tails come from their power law, and more often than they should."""
    threshold = (TAIL / NATURAL) ** (1 / ALPHA)
    if rng.random() >= FORCED:
        z = stable(rng, ALPHA, 0.0)
        return z, (abs(z) < threshold) / (1 - FORCED)
    span = math.log(NATURAL / RAREST)
    chance = NATURAL * math.exp(-span * rng.random())
    size = (TAIL / chance) ** (1 / ALPHA)
    return (size if rng.random() < 0.5 else -size), 2 * chance * span / FORCED


@kernel
def _resample(rng, x, w, new_x, new_w, bins):
    """Systematic resampling in each occupied bin, to equal numbers."""
    totals, progress, each = np.zeros(N_BINS), np.empty(N_BINS), np.zeros(N_BINS)
    for i in range(len(x)):
        bins[i] = int(min(max((x[i] + 1) * N_BINS, 0), N_BINS - 1))
        totals[bins[i]] += w[i]
    left, occupied, whole = len(x), np.count_nonzero(totals), totals.sum()
    for b in range(N_BINS):
        if totals[b] > 0:
            count = left // occupied
            left, occupied = left - count, occupied - 1
            each[b], progress[b] = count / totals[b], rng.random()
    filled = 0
    for i in range(len(x)):
        b = bins[i]
        progress[b] += w[i] * each[b]
        while progress[b] >= 1 and filled < len(x):
            new_x[filled], new_w[filled] = x[i], 1 / (each[b] * whole)
            progress[b] -= 1
            filled += 1


@kernel
def mean_time(rng, n_paths, n_steps, dt, size, heavy):
    """Escaped weight starts again at -1, and the last three quarters of the steps give the flux."""
    x, w = np.full(n_paths, -1.0), np.full(n_paths, 1 / n_paths)
    new_x, new_w, bins = x.copy(), w.copy(), np.empty(n_paths, np.int64)
    scale = size * dt ** (1 / ALPHA if heavy else 0.5)
    flux, per_variance = 0.0, 2 / (scale * scale)
    for step in range(n_steps):
        for i in range(n_paths):
            if heavy:
                z, factor = _increment_and_factor(rng)
                w[i] *= factor
            else:
                z = rng.standard_normal()
            moved = x[i] + scale * z
            y = moved if moved > 1 else solve_cubic(moved, dt, 0.0)
            leaves = y >= 0
            depth = x[i] * y * per_variance
            if depth < 20 and not (heavy or leaves):
                leaves = rng.standard_exponential() > depth
            if leaves and 4 * step >= n_steps:
                flux += w[i]
            x[i] = -1.0 if leaves else y
        if step % ROUND == ROUND - 1:
            _resample(rng, x, w, new_x, new_w, bins)
            x, w, new_x, new_w = new_x, new_w, x, w
    return 0.75 * n_steps * dt / flux

"""Hand-written loops for large systems. Each draws one normal for each step and component."""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bench.rivals.formulae import MAX_ITERATIONS, TOLERANCE
from bench.rivals.numba_parts import kernel

SIGMA = 0.3


@kernel
def allen_cahn_chain(x, coupling, dt, n_steps, rng):
    """Newton's method with the Thomas algorithm, for a chain whose ends are held at zero."""
    n, off, scale = len(x), dt * coupling, SIGMA * math.sqrt(dt)
    y, r, residual, upper = np.zeros(n + 2), np.empty(n), np.empty(n), np.empty(n)
    y[1:-1] = x
    for _ in range(n_steps):
        for i in range(n):
            y[i + 1] = r[i] = y[i + 1] + scale * rng.standard_normal()
        for _ in range(MAX_ITERATIONS):
            unsolved = 0
            for i in range(n):
                u = y[i + 1]
                residual[i] = u - r[i] - off * (y[i] + y[i + 2] - 2 * u) - dt * (u - u * u * u)
                size = abs(r[i]) + abs(u) + off * (abs(y[i]) + abs(y[i + 2]) + 2 * abs(u))
                unsolved += abs(residual[i]) > TOLERANCE * size
            if not unsolved:
                break
            factor = value = 0.0
            for i in range(n):
                inverse = 1 / (1 + 2 * off + dt * (3 * y[i + 1] ** 2 - 1) - off * factor)
                upper[i] = factor = off * inverse
                residual[i] = value = (residual[i] + off * value) * inverse
            value = 0.0
            for i in range(n - 1, -1, -1):
                value = residual[i] + upper[i] * value
                y[i + 1] -= value
    return y[1:-1]


@kernel
def network_explicit(x, weights, dt, n_steps, rng):
    scale = SIGMA * math.sqrt(dt)
    for _ in range(n_steps):
        inputs = weights @ np.tanh(x)
        for i in range(len(x)):
            x[i] += dt * (inputs[i] - x[i]) + scale * rng.standard_normal()
    return x


@kernel
def network_implicit(x, weights, dt, n_steps, rng):
    """A fixed-point iteration, which at this step is far cheaper than Newton's method."""
    scale, r = SIGMA * math.sqrt(dt), np.empty_like(x)
    for _ in range(n_steps):
        for i in range(len(x)):
            x[i] = r[i] = x[i] + scale * rng.standard_normal()
        for _ in range(MAX_ITERATIONS):
            inputs, unsolved = weights @ np.tanh(x), 0
            for i in range(len(x)):
                new = (r[i] + dt * inputs[i]) / (1 + dt)
                unsolved += abs(new - x[i]) > TOLERANCE * (abs(new) + abs(r[i]) + dt)
                x[i] = new
            if not unsolved:
                break
    return x


def allen_cahn_lattice(x, coupling, dt, n_steps, rng):
    """Newton's method with SuperLU, factorising once a step."""
    side = math.isqrt(len(x))
    ring = sparse.diags([1.0, 1, -2, 1, 1], [1 - side, -1, 0, 1, side - 1], shape=(side, side))
    linear = (
        (1 - dt) * sparse.identity(len(x)) - dt * coupling * sparse.kronsum(ring, ring)
    ).tocsc()
    matrix, sizes = linear.copy(), abs(linear)
    options = {"SymmetricMode": True}
    for _ in range(n_steps):
        r = x = x + SIGMA * math.sqrt(dt) * rng.standard_normal(len(x))
        matrix.setdiag(linear.diagonal() + 3 * dt * x * x)
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        for _ in range(MAX_ITERATIONS):
            residual = linear @ x + dt * x * x * x - r
            if (abs(residual) <= TOLERANCE * (abs(r) + sizes @ abs(x))).all():
                break
            x = x - factors.solve(residual)
    return x


def euler(x, drift, dt, n_steps, rng):
    for _ in range(n_steps):
        x = x + dt * drift(0.0, x) + SIGMA * math.sqrt(dt) * rng.standard_normal(len(x))
    return x

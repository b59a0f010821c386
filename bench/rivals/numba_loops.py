"""Hand-written compiled loops. Each model is one step, which is inlined into the loop."""

import math

import numpy as np
from numba.np.unsafe.ndarray import to_fixed_tuple

from bench.rivals import formulae
from bench.rivals.numba_parts import (
    inlined,
    kernel,
    one_sided_tempered,
    solve_cubic,
    solve_quintic,
    solve_sine,
    stable,
)
from bench.workloads import KAPPA, RHO, STABLE_ALPHA, THETA, WELL_JUMP, XI


def _loop(step, dim, constants):
    """Return the `Loop` of ``step(rng, state, i, constants(work))``, which gives the next state.

    One path follows another, with its state in registers. Interleaving them was no faster.
    """
    step = inlined(step)

    @kernel
    def advance(rng, states, n_steps, given):
        for path in range(len(states)):
            x = to_fixed_tuple(states[path], dim)
            for i in range(n_steps):
                x = step(rng, x, i, given)
            for k in range(dim):
                states[path, k] = x[k]

    def run(work, rng):
        states = np.full((work.n_paths, dim), work.x0)
        advance(rng, states, work.n_steps, constants(work))
        return states.reshape(work.n_paths, *np.shape(work.x0))

    return run


def _brownian(work):
    return work.dt, math.sqrt(work.dt)


def _with_jumps(size):
    return lambda work: (work.dt, size * formulae.stable_scale(work.dt))


def _example1_constants(work):
    return work.dt, *formulae.tempered_scale_and_cut(work.dt), *formulae.example1_coefficients(work)


def _well(rng, state, _, given):
    (x,), (dt, scale) = state, given
    return (x + scale * rng.standard_normal() + dt * (x - x * x * x),)


def _well_implicit(rng, state, _, given):
    dt, scale = given
    return (solve_cubic(state[0] + scale * rng.standard_normal(), dt, 0.0),)


def _well_stable(rng, state, _, given):
    dt, scale = given
    return (solve_cubic(state[0] + scale * stable(rng, STABLE_ALPHA, 0.0), dt, 0.0),)


def _sine(rng, state, _, given):
    dt, scale = given
    return (solve_sine(state[0] + scale * stable(rng, STABLE_ALPHA, 0.0), dt, 0.0),)


def _lorenz(rng, state, _, given):
    (x, y, z), (dt, scale) = state, given
    return (
        x + dt * 10 * (y - x) + scale * rng.standard_normal(),
        y + dt * (x * (28 - z) - y) + scale * rng.standard_normal(),
        z + dt * (x * y - 8 / 3 * z) + scale * rng.standard_normal(),
    )


def _heston(rng, state, _, given):
    (price, variance), (dt, scale) = state, given
    a, b = rng.standard_normal(), rng.standard_normal()
    positive = max(variance, 0.0)
    root = scale * math.sqrt(positive)
    mixed = XI * RHO * a + XI * math.sqrt(1 - RHO**2) * b
    return price + root * price * a, variance + dt * KAPPA * (THETA - positive) + root * mixed


def _morris_lecar(rng, state, _, given):
    (v, w), (dt, scale) = state, given
    calcium = 0.5 * (1 + math.tanh((v + 1.2) / 18))
    potassium = 0.5 * (1 + math.tanh((v - 2) / 30))
    current = 90 - 4.4 * calcium * (v - 120) - 8 * w * (v + 84) - 2 * (v + 60)
    return (
        v + dt / 20 * current + scale * rng.standard_normal(),
        w + dt * 0.04 * math.cosh((v - 2) / 60) * (potassium - w),
    )


def _duffing(rng, state, _, given):
    # Eliminating the momentum leaves a scalar cubic equation for the position.
    (q, p), (dt, scale) = state, given
    shrink = 1 / (1 + 0.5 * dt)
    p += scale * stable(rng, STABLE_ALPHA, 0.0)
    q = solve_cubic(q + dt * shrink * p, dt * dt * shrink, 0.0)
    return q, shrink * (p + dt * (q - q * q * q))


def _example3(rng, state, _, given):
    dt, scale = given
    return ((state[0] + scale * stable(rng, STABLE_ALPHA, 0.0)) / (1 + 2 * dt),)


def _example1(rng, state, i, given):
    (x,), (dt, scale, cut, quadratic, volatility) = state, given
    jump = one_sided_tempered(rng, scale, cut) - one_sided_tempered(rng, scale, cut)
    return (solve_quintic(x + volatility[i] * x * rng.standard_normal() + jump, dt, quadratic[i]),)


LOOPS = {
    "well": _loop(_well, 1, _brownian),
    "well-implicit": _loop(_well_implicit, 1, _brownian),
    "well-stable": _loop(_well_stable, 1, _with_jumps(WELL_JUMP)),
    "lorenz": _loop(_lorenz, 3, _brownian),
    "heston": _loop(_heston, 2, _brownian),
    "morris-lecar": _loop(_morris_lecar, 2, _brownian),
    "sine": _loop(_sine, 1, _with_jumps(1)),
    "duffing": _loop(_duffing, 2, _with_jumps(1)),
    "example3": _loop(_example3, 1, _with_jumps(2)),
    "example1": _loop(_example1, 1, _example1_constants),
}


# The draws of the loops with jumps, in the same order, for levysde to replay.


@kernel
def _stable_draws(rng, n_steps):
    return np.array([stable(rng, STABLE_ALPHA, 0.0) for _ in range(n_steps)])


@kernel
def _example1_draws(rng, n_steps, scale, cut):
    normals, jumps = np.empty((1, n_steps)), np.empty((1, n_steps))
    for i in range(n_steps):
        jumps[0, i] = one_sided_tempered(rng, scale, cut) - one_sided_tempered(rng, scale, cut)
        normals[0, i] = rng.standard_normal()
    return normals, jumps


def _stable_increments(work, rng):
    return {"dL": formulae.stable_scale(work.dt) * _stable_draws(rng, work.n_steps)[None]}


def _example1_increments(work, rng):
    normals, jumps = _example1_draws(rng, work.n_steps, *formulae.tempered_scale_and_cut(work.dt))
    return {"dB": math.sqrt(work.dt) * normals, "dL": jumps}


LOOPS["well-stable"].increments = _stable_increments
LOOPS["example1"].increments = _example1_increments

"""The density of a step with jumps as an integral over its midpoint, which checks the whole step.

A large jump falls in one half or the other, so the nodes lie about the point that the start leads
to and about the one that leads to the end. The same rule, on a noise with frozen coefficients and
no drift, has a known answer, and the ratio of the two takes out most of the rule's error.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import qmc

from levysde._checks import FloatArray
from levysde.inference.fitting import steps
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.noise import noise_distribution
from levysde.inference.fitting.transitions import Transitions

_POINTS_AT_ONCE = 1 << 14  # so that the arrays stay in a cache
_SCALAR_NODES, _SYSTEM_NODES = 16, 128  # about each of the two points
_NEWTON_STEPS = 5


@functools.cache
def _nodes(dim: int) -> tuple[FloatArray, Any]:
    """Return Cauchy's quantiles, and which of them lie about the second point: (d, nodes)."""
    if dim == 1:
        u, second = (np.arange(_SCALAR_NODES)[None] + 0.5) / _SCALAR_NODES, np.zeros((1, 1), bool)
    else:
        points = qmc.Sobol(2 * dim, seed=0).random(_SYSTEM_NODES).T
        u, second = points[:dim], points[dim:] < 0.5
    z, second = np.broadcast_arrays(np.tan(np.pi * (u - 0.5)), second)
    return np.hstack([z, z]), np.hstack([second, ~second])


def logpdf(of: Coefficients, data: Transitions, pieces: float) -> FloatArray:
    size = _POINTS_AT_ONCE // _nodes(len(data.start))[0].shape[1]
    times = np.unique(np.geomspace(data.dt.min(), data.dt.max(), 3) / 2)
    quartiles = {
        k: (times, np.array([law.ppf([0.25, 0.5, 0.75], t) for t in times]).T)
        for k, law in of.laws.items()
    }
    return np.concatenate([_logpdf(of, part, pieces, quartiles) for part in data.chunks(size)])


def _logpdf(of: Coefficients, data: Transitions, pieces: float, quartiles: Any) -> FloatArray:
    (dim, n), half = data.start.shape, data.dt / 2
    whole = steps.linearized(of, data, pieces)
    centre, width = np.zeros((2, dim, n))
    for (i, _), g in whole.diffusion.items():
        width[i] = np.hypot(width[i], g * np.sqrt(half))
    for (i, k), c in whole.jump.items():
        times, (low, middle, high) = quartiles[k]
        spread = np.exp(np.interp(np.log(half), np.log(times), np.log(high - low + 1e-300)))
        width[i] = np.hypot(width[i], 0.75 * c * spread)
        centre[i] += c * half * np.interp(half, times, middle / times)

    first = steps.follow(of, data.t, half, data.start, pieces)[:dim]
    second = _origin(of, data, pieces, width)
    z, mirrored = _nodes(dim)
    reach, apart = (centre[..., None] + width[..., None] * z[:, None]), (second - first)[..., None]
    u = np.where(mirrored[:, None], apart - reach, reach)  # the first half's move, (d, n, nodes)
    near = (1 / (1 + ((v - centre[..., None]) / width[..., None]) ** 2) for v in (u, apart - u))
    log_weights = -np.log(sum(near)).sum(axis=0)

    def density(innovations: steps.Innovations, dt: FloatArray) -> FloatArray:
        return np.asarray(noise_distribution("logpdf", innovations, of.laws, dt)[0].reshape(n, -1))

    many = data.subset(np.arange(n).repeat(z.shape[1]))
    y, dt = (first[..., None] + u).reshape(dim, -1), many.dt / 2
    true = density(steps.linearized(of, replace(many, dt=dt, end=y), pieces), dt)
    true += density(steps.linearized(of, replace(many, t=many.t + dt, dt=dt, start=y), pieces), dt)
    frozen = [{key: c.repeat(z.shape[1]) for key, c in matrix.items()} for matrix in whole[2:]]
    plain = sum(
        density(steps.Innovations(v.reshape(dim, -1), 0.0, *frozen), dt) for v in (u, apart - u)
    )
    known = density(whole._replace(residual=apart[..., 0], log_jacobian=0.0), data.dt)[:, 0]
    true, plain = (logsumexp(np.fmax(v + log_weights, -np.inf), axis=1) for v in (true, plain))
    return np.asarray(known + true - plain)


def _origin(of: Coefficients, data: Transitions, pieces: float, width: FloatArray) -> FloatArray:
    """Return the midpoint from which the drift leads to the end, or the nearest one found."""
    dim, half, end = len(width), data.dt / 2, data.end
    best, least, point = end, np.full(len(data), np.inf), end
    for _ in range(_NEWTON_STEPS):
        miss = end - steps.follow(of, data.t + half, half, point, pieces)[:dim]
        size = np.abs(miss / width).sum(axis=0)
        best, least = np.where(size < least, point, best), np.fmin(size, least)
        change = of.drift(data.t + half, best + miss) - of.drift(data.t + half, best)
        point = best + miss - half * change
    return best

"""The density of a diffusion's step as an integral over paths through shorter, normal steps.

The paths are drawn from the bridge of the equation linearized about its likeliest path, and
weighted by how the true steps differ (after Durham and Gallant 2002). The draws are fixed, so the
result is smooth in the parameters. They come in opposite pairs with exactly the right covariance,
so only the cubic part of the weights is left to chance.
"""

import functools
import math
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.fitting import gaussian
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.transitions import Transitions

_STEPS_AT_ONCE = 1 << 15
_NODES = 4  # of Gauss's rule over a short step
_RIVALS = 63  # simulated ends, among which the observed one is ranked


def cost(segments: int, dim: int) -> int:
    """Return the number of short steps in a transition."""
    return 2 * segments**2 * max(dim, 2)


@functools.lru_cache(maxsize=8)
def _draws(size: int, pairs: int) -> FloatArray:
    count = int(np.clip((1 << 20) // pairs**2, 7, 2039)) | 1
    q, r = np.linalg.qr(np.random.default_rng(size).normal(size=(count, pairs, size)))
    half = math.sqrt(pairs) * (q * np.sign(np.einsum("nii->ni", r))[:, None]).swapaxes(1, 2)
    return np.concatenate([half, -half], axis=2)


def _shares(segments: int) -> FloatArray:
    """Unequal, so that no periodic forcing is in step with them."""
    even = np.linspace(0, 1, segments + 1)
    return even + 0.11 * even * (1 - even)


def _rows(array: Any, shape: tuple[int, ...]) -> FloatArray:
    """Return (rows, ...) broadcast to (rows, *shape), with the points in one line."""
    return np.broadcast_to(array, (len(array), *shape)).reshape(len(array), -1)


def logpdf(of: Coefficients, data: Transitions, segments: int) -> FloatArray:
    size = max(_STEPS_AT_ONCE // cost(segments, len(data.start)), 16)
    return np.concatenate([_logpdf(of, part, segments) for part in data.chunks(size)])


def _logpdf(of: Coefficients, data: Transitions, m: int) -> FloatArray:
    (dim, n), shares = data.start.shape, _shares(m)[:, None]
    times = np.array(
        np.broadcast_arrays(data.t + shares[:-1] * data.dt, np.diff(shares, axis=0) * data.dt)
    )
    anchors = gaussian.anchor_of(data)[:, None]
    path = data.start[:, None] + shares * (data.end - data.start)[:, None]  # (d, m + 1, n)
    anchor, (t, dt) = _rows(anchors, (m, n)), _rows(times, (m, n))
    draws = _draws(m * dim, cost(m, dim) // (2 * m))
    draws = draws[data.rows % len(draws)]

    for z in [np.zeros((n, m * dim, 1))] * (1 if m == 2 else 2) + [
        draws
    ]:  # Gauss-Newton, then paths
        law = gaussian.step(of, t, dt, _rows(path[:, :-1], (m, n)), anchor, 1, with_slope=True)
        found = gaussian.whitened(of, law, _rows(path[:, 1:], (m, n)), anchor, _NODES, "factor")
        change, log_weights = _linear_bridge(law.slope, found[:dim], found[dim:], z, m)
        inner = (m - 1, n, z.shape[2])
        paths = np.repeat(path[..., None], inner[2], axis=3)
        paths[:, 1:-1] = gaussian.moved(
            of, _rows(paths[:, 1:-1], inner), _rows(change, inner), _rows(anchors[..., None], inner)
        ).reshape(dim, *inner)
        path = np.where(np.isfinite(paths[..., 0]), paths[..., 0], path)

    shape = (m, n, draws.shape[2])
    anchor, (t, dt) = _rows(anchors[..., None], shape), _rows(times[..., None], shape)
    law = gaussian.step(of, t, dt, _rows(paths[:, :-1], shape), anchor, 1)
    found = gaussian.whitened(of, law, _rows(paths[:, 1:], shape), anchor, _NODES, "density")
    densities, stretches = found.reshape(2, *shape)
    log_weights += densities.sum(axis=0)
    log_weights[np.isnan(log_weights)] = -np.inf  # a path that has left the domain
    top = log_weights.max(axis=1)
    total = np.log(np.exp(log_weights - top[:, None]).mean(axis=1))
    return np.asarray(top + total - stretches[-1, :, 0])


def _linear_bridge(slope: Any, residual: Any, factor: Any, z: FloatArray, m: int) -> Any:
    """Condition u' = slope u - residual + factor z on ending at 0.

    Return the inner u, as (d, m - 1, n, paths), and the negated log density of each such path.
    """
    n, dim = len(z), len(residual)
    slope, factor = (a.T.reshape(m, n, dim, dim) for a in (slope, factor))
    residual = residual.T.reshape(m, n, dim, 1)
    carried = np.broadcast_to(np.eye(dim), slope.shape).copy()  # from each step's end to the last
    for j in range(m - 1, 0, -1):
        carried[j - 1] = carried[j] @ slope[j]
    effect = np.concatenate(list(carried @ factor), axis=2)
    wanted, spread = (carried @ residual).sum(axis=0), effect @ effect.swapaxes(1, 2)
    volume = np.log(spread[:, 0, 0]) if dim == 1 else np.linalg.slogdet(spread)[1]
    spread[~np.isfinite(volume)] = np.eye(dim)  # the volume leaves those with no density
    inverse = 1 / spread if dim == 1 else np.linalg.inv(spread)
    z = z + effect.swapaxes(1, 2) @ inverse @ (wanted - effect @ z)
    u = [np.zeros((n, dim, 1))]
    for j in range(m - 1):
        u.append(slope[j] @ u[-1] - residual[j] + factor[j] @ z[:, j * dim : (j + 1) * dim])
    ends = (wanted * (inverse @ wanted)).sum(axis=(1, 2)) + volume
    steps = np.log(np.einsum("mnii->mni", factor)).sum(axis=(0, 2))
    constant = steps + ((m - 1) * dim * math.log(2 * math.pi) - ends) / 2
    return np.array(u[1:]).transpose(2, 0, 1, 3), np.einsum("nkp,nkp->np", z, z) / 2 + constant[
        :, None
    ]


def ranks(of: Coefficients, data: Transitions, segments: int) -> FloatArray:
    """Return the place of each observed end among simulated ones, all whitened alike: (d, n)."""
    rng, shares, found = np.random.default_rng(0), _shares(segments), []
    for part in data.chunks(_STEPS_AT_ONCE // _RIVALS):
        dim, shape = len(part.start), (len(part), _RIVALS)
        x, anchor = (_rows(a[..., None], shape) for a in (part.start, gaussian.anchor_of(part)))
        t, dt = _rows(np.array(np.broadcast_arrays(part.t, part.dt))[..., None], shape)
        for share, length in zip(shares, np.diff(shares), strict=False):
            law = gaussian.step(of, t + share * dt, length * dt, x, anchor, 1)
            factor = gaussian.whitened(of, law, law.mean, anchor, _NODES, "factor")[dim:]
            change = (factor.reshape(dim, dim, -1) * rng.normal(size=x.shape)).sum(axis=1)
            new = gaussian.moved(of, law.mean, change, anchor)
            x = np.where(
                np.isfinite(new).all(axis=0), new, x
            )  # a step out of the domain is not taken
        ends = np.concatenate([part.end[..., None], x.reshape(dim, *shape)], axis=2)
        ends -= ends.mean(axis=2, keepdims=True)
        for i in range(dim):
            for earlier in ends[:i]:
                ends[i] -= earlier * ((earlier * ends[i]).sum(1) / (earlier**2).sum(1))[:, None]
        below = (ends[..., 1:] < ends[..., :1]).sum(axis=2)
        found.append((below + rng.random(below.shape)) / (_RIVALS + 1))
    return np.concatenate(found, axis=1)

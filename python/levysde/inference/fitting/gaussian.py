"""A normal law for a step of a diffusion: the mean and covariance, carried along the flow.

It is taken in Lamperti's coordinates, dy_i = dx_i / s_i(x_i), where s_i is the size of component
i's noise with the time and the other components held at an anchor. That is exact for a linear
drift and for geometric motions, and has a density where noise acts on some components only.
"""

import functools
import itertools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from levysde._checks import FloatArray
from levysde.inference.fitting.coefficients import Coefficients, Formulae, Matrix, rate_of
from levysde.inference.fitting.transitions import Transitions

_LEAST_PIVOT = 1e-11  # of a variance: what is left of one below it is rounding
_LOG_TAU = math.log(2 * math.pi)
_gauss_rule = functools.cache(np.polynomial.legendre.leggauss)


class Normal(NamedTuple):
    """`mean` is a state. The covariance, by its lower triangle, and the slope are those of y."""

    mean: FloatArray
    covariance: FloatArray
    slope: FloatArray


def _pairs(dim: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(dim) for j in range(i + 1)]


def covariance_of(g: Matrix, i: int, j: int) -> Any:
    return sum((g[i, k] * g[j, k] for row, k in g if row == i and (j, k) in g), 0.0)


def _scales(formulae: Formulae, anchor: list[Any]) -> list[Any]:
    """Return s_i(x_i), or 1 where a component's noise does not depend on that component."""
    scales, x = [], formulae.x
    for i in range(formulae.dim):
        own = [g for (row, _), g in formulae.diffusion.items() if row == i]
        if not any(j == i for _, j in formulae.derivatives(own)):
            scales.append(1.0)
            continue
        size = abs(own[0]) if len(own) == 1 else np.sqrt(covariance_of(formulae.diffusion, i, i))
        held = [*anchor[:i], x[i], *anchor[i + 1 :]]
        scales += formulae.substituted([size], [*x, formulae.t], held)
    return scales


def _moments(formulae: Formulae, with_slope: bool) -> tuple[list[Any], Any]:
    dim, pairs, axes = formulae.dim, _pairs(formulae.dim), range(formulae.dim)
    leaves = formulae.extra(len(pairs) + with_slope * dim**2 + dim + 1)
    s = _scales(formulae, leaves[-dim - 1 :])

    def by_y(values: list[Any]) -> dict[tuple[int, int], Any]:
        return {(k, j): a * s[j] for (k, j), a in formulae.derivatives(values).items()}

    noise = {(i, j): covariance_of(formulae.diffusion, i, j) / (s[i] * s[j]) for i, j in pairs}
    bends = formulae.derivatives(s)
    drift = [formulae.drift[i] / s[i] - 0.5 * noise[i, i] * bends.get((i, i), 0.0) for i in axes]
    slopes, p = by_y(drift), dict(zip(pairs, leaves, strict=False))
    p.update({(j, i): value for (i, j), value in p.items()})
    entries = list(slopes)
    for (entry, k), second in by_y(list(slopes.values())).items():
        i, j = entries[entry]
        drift[i] = drift[i] + 0.5 * second * p[j, k]

    def pushed(matrix: Any, i: int, j: int) -> Any:
        return sum((slopes[i, k] * matrix[k, j] for k in axes if (i, k) in slopes), 0.0)

    velocity = [s[i] * drift[i] for i in axes]
    velocity += [pushed(p, i, j) + pushed(p, j, i) + noise[i, j] for i, j in pairs]
    if with_slope:
        slope = dict(zip(itertools.product(axes, axes), leaves[len(pairs) :], strict=False))
        velocity += [pushed(slope, i, j) for i, j in slope]
    bending = sum(abs(drift[i] * bends.get((i, i), 0.0)) for i in axes)
    return velocity, rate_of(slopes) + bending


def step(
    of: Coefficients, t: Any, dt: Any, x: Any, anchor: Any, pieces: float, with_slope: bool = False
) -> Normal:
    """Return the law of a step from x. `anchor` has rows for a state and a time."""
    dim = len(x)
    size = dim + len(_pairs(dim))
    start = [*x, *[0.0] * (size - dim), *(np.eye(dim).ravel() if with_slope else ())]
    values = of.integrate(_moments, (with_slope,), t, dt, start, anchor, pieces)
    return Normal(values[:dim], values[dim:size], values[size:])


def whiten(covariance: Matrix, residual: Any) -> tuple[Matrix, list[Any], Any]:
    """Return Cholesky's factor, independent normals and the log density, of rows or of symbols."""
    axes, root, z = range(len(residual)), Matrix(), list[Any]()
    for i, j in _pairs(len(residual)):
        rest = covariance[i, j] - sum(root[i, k] * root[j, k] for k in range(j))
        if i == j:
            rest = np.where(rest > _LEAST_PIVOT * covariance[i, i], rest, math.nan)
        root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    for i in axes:
        z.append((residual[i] - sum(root[i, k] * z[k] for k in range(i))) / root[i, i])
    return root, z, sum(-0.5 * (z[i] * z[i] + _LOG_TAU) - np.log(root[i, i]) for i in axes)


def _whitened(formulae: Formulae, nodes: int, wanted: str) -> list[Any]:
    """With the mean for the state, and then the end, the covariance and the anchor."""
    dim, pairs = formulae.dim, _pairs(formulae.dim)
    *leaves, share = formulae.extra(2 * dim + len(pairs) + 2)
    scales, p = _scales(formulae, leaves[-dim - 1 :]), dict(zip(pairs, leaves[dim:], strict=False))
    points, weights = _gauss_rule(nodes)
    residual, stretch = [], 0.0
    for a, b, s in zip(formulae.x, leaves, scales, strict=False):
        if isinstance(s, float):
            residual.append(b - a)
            continue
        at_zero, at_end = (formulae.substituted([s], [a], [place])[0] for place in (0.0, b))
        # A noise that vanishes at 0 is much like a power, and smooth in the logarithm.
        geometric, span = (a * b > 0) & ~(at_zero > 1e-3 * at_end), np.log(b / a)
        x = np.where(geometric, a * np.exp(share * span), a + share * (b - a))
        slope = np.where(geometric, x * span, b - a) / formulae.substituted([s], [a], [x])[0]
        at_nodes = (formulae.substituted([slope], [share], [u])[0] for u in (points + 1) / 2)
        residual.append(sum(map(operator.mul, (weights / 2).tolist(), at_nodes)))
        stretch = stretch + np.log(at_end)
    root, z, log_density = whiten(p, residual)
    factor = [root.get((i, j), 0.0) for i in range(dim) for j in range(dim)]
    return {"density": [log_density, stretch], "z": z, "factor": [*residual, *factor]}[wanted]


def whitened(of: Coefficients, law: Normal, end: Any, anchor: Any, nodes: int, wanted: str) -> Any:
    """Compare a law with the ends of its steps. Gauss's rule for y has this many `nodes`.

    The rows for "density" are the log density of y and log dx/dy. Those for "z" are independent
    normals. Those for "factor" are the residual in y, and then Cholesky's factor.
    """
    return of.at(_whitened, (nodes, wanted), 0.0, *law.mean, *end, *law.covariance, *anchor)


def _moved(formulae: Formulae) -> list[Any]:
    leaves = formulae.extra(2 * formulae.dim + 1)
    scales = _scales(formulae, leaves[formulae.dim :])
    velocity = [s * u for s, u in zip(scales, leaves, strict=False)]
    return formulae.flow_step(formulae.x, velocity, 1.0)


def moved(of: Coefficients, x: Any, change: Any, anchor: Any) -> FloatArray:
    """Return the states whose y is greater by `change`."""
    return of.at(_moved, (), 0.0, *x, *change, *anchor)


def anchor_of(data: Transitions) -> FloatArray:
    return np.vstack([data.start, data.t + data.dt / 2])


def distribution(kind: str, of: Coefficients, data: Transitions, pieces: float) -> FloatArray:
    """Return a row of log densities, or a row of uniforms for each component."""
    anchor, nodes = anchor_of(data), 6 if pieces < 2 else 16
    law = step(of, data.t, data.dt, data.start, anchor, pieces)
    if kind == "cdf":
        return np.asarray(ndtr(whitened(of, law, data.end, anchor, nodes, "z")))
    density, stretch = whitened(of, law, data.end, anchor, nodes, "density")
    return np.asarray((density - stretch)[None])

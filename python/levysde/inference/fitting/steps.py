"""What is left of each transition once the drift is taken out, by Euler's step or by the flow."""

from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.graph.symbols import symbolic
from levysde.inference.fitting.coefficients import Coefficients, Formulae, Matrix, rate_of
from levysde.inference.fitting.transitions import Transitions
from levysde.laws.base import Law
from levysde.laws.stable import Stable

_SMALL = 4  # components, up to which a determinant is a formula
_LEAST_JACOBIAN = 0.05  # of the trapezoid, below which the plain flow stands in for it


class Innovations(NamedTuple):
    """The residual (d, n) has the law of ``diffusion dB + jump dL``. A constant has one value."""

    residual: FloatArray
    log_jacobian: Any
    diffusion: Matrix
    jump: Matrix


def euler(of: Coefficients, data: Transitions) -> Innovations:
    """r = x1 - x0 - dt f(x0), with the noise's coefficients taken at the start."""
    residual = of.at(_euler, (), data.t, *data.start, *data.end, data.dt)
    return Innovations(residual, 0.0, *of.matrices(of.noise(data.t, data.start)))


def _euler(formulae: Formulae) -> list[Any]:
    *end, dt = formulae.extra(formulae.dim + 1)
    return [b - a - dt * f for a, b, f in zip(formulae.x, end, formulae.drift, strict=True)]


def follow(of: Coefficients, t: Any, dt: Any, x: FloatArray, pieces: float = 0) -> FloatArray:
    """Return where the drift alone takes each state, and then the integral of the state."""
    return of.integrate(_with_area, (), t, dt, [*x, *[0.0] * len(x)], (), pieces)


def _with_area(formulae: Formulae) -> tuple[list[Any], Any]:
    return [*formulae.drift, *formulae.x], rate_of(formulae.slopes)


def flow(of: Coefficients, data: Transitions) -> Innovations:
    """r = x1 - m - (dt / 2) (f(x1) - f(m)), with the noise's coefficients taken midway."""
    values, half = follow(of, data.t, data.dt, data.start), data.dt / 2
    moved, area = values[: len(data.start)], values[len(data.start) :]
    residual, jacobian, _ = _trapezoid(of, data.t + data.dt, half, moved, data.end)
    if of.strict:
        data.require(
            ~np.isinf(area[0]),
            "the drift blows up, or is far too stiff for so long a step. If the step spans a break "
            "in the data, pass the parts as separate records.",
        )
        data.require(
            ~(jacobian <= 0),
            "the Jacobian det(I - Df dt / 2) is not positive: the drift repels too fast for this "
            'spacing. Use method="auto" or "generator".',
        )
    varies = of.formulae.varies(of.formulae.noise, in_time=True)
    noise = of.noise(data.t + half, area / data.dt) if varies else of.noise(0.0, moved)
    return Innovations(residual, np.log(jacobian), *of.matrices(noise))


def _trapezoid(of: Coefficients, t: Any, half: Any, moved: FloatArray, end: FloatArray) -> Any:
    """Return the residual, its Jacobian, and the Jacobian's diagonal at the end of the flow."""
    dim = len(end)
    values = of.at(_trapezoid_rows, (), t, *end, *moved, half)
    jacobian = (
        values[-1] if dim <= _SMALL else np.linalg.det(values[2 * dim :].T.reshape(-1, dim, dim))
    )
    return values[:dim], jacobian, values[dim : 2 * dim]


def _trapezoid_rows(formulae: Formulae) -> list[Any]:
    *moved, half = formulae.extra(formulae.dim + 1)
    x, drift, axes = formulae.x, formulae.drift, range(formulae.dim)
    there = formulae.substituted(drift, x, moved)
    matrix = [float(i == j) - half * formulae.slopes.get((i, j), 0.0) for i in axes for j in axes]
    residual = [x[i] - moved[i] - half * (drift[i] - there[i]) for i in axes]
    diagonal = formulae.substituted(matrix[:: len(x) + 1], x, moved)
    if len(x) <= _SMALL:
        matrix = [np.linalg.det(symbolic(matrix).reshape(len(x), -1))]
    return [*residual, *diagonal, *matrix]


def stable_part(law: Law) -> tuple[float, float] | None:
    """Return the index and the drift of a law that is the same at every scale of time, or None."""
    shift, parts = law._parts()
    factor, leaf = parts[0] if len(parts) == 1 else (0, None)
    if not isinstance(leaf, Stable) or (leaf.alpha == 1 and leaf.beta):
        return None
    return leaf.alpha, shift + factor * leaf._location(in_s0=False)


def linearized(of: Coefficients, data: Transitions, pieces: float) -> Innovations:
    """The flow's residual, with each coefficient carried along the flow by the drift's slope.

    A noise of index alpha gets the alpha-norm of what it adds, which is exact for a stable law or
    a Brownian motion if each component's drift is linear in that component alone.
    """
    formulae, dim, dt = of.formulae, len(data.start), data.dt
    parts = [None] * len(formulae.diffusion) + [stable_part(of.laws[k]) for _, k in formulae.jump]
    powers = [part[0] if part else 2.0 for part in parts]
    start = [*data.start, *[0.0] * (2 * len(parts))]
    values = of.integrate(_with_noise, (), data.t, dt, start, powers, pieces)
    moved, later, half = values[:dim], data.t + dt * (1 - 1e-6), dt / 2
    residual, jacobian, factors = _trapezoid(of, later, half, moved, data.end)
    if (repels := np.minimum(jacobian, factors.min(axis=0)) < _LEAST_JACOBIAN).any():
        half = np.where(repels, 0, half)
        residual, jacobian, factors = _trapezoid(of, later, half, moved, data.end)
    entries = []
    for e, (i, _) in enumerate([*formulae.diffusion, *formulae.jump]):
        total, norm = values[dim + 2 * e], values[dim + 2 * e + 1]
        entries.append(np.copysign((norm / dt) ** (1 / powers[e]), total) * factors[i])
        if part := parts[e]:
            residual[i] -= part[1] * (total * factors[i] - entries[-1] * dt)
    return Innovations(residual, np.log(jacobian), *of.matrices(entries))


def _with_noise(formulae: Formulae) -> tuple[list[Any], Any]:
    count, velocity = len(formulae.noise), list(formulae.drift)
    sums, powers = formulae.extra(2 * count), formulae.extra(count, 2 * count)
    for e, ((i, _), c) in enumerate([*formulae.diffusion.items(), *formulae.jump.items()]):
        slope = formulae.slopes.get((i, i), 0.0)
        norm = powers[e] * slope * sums[2 * e + 1] + abs(c) ** powers[e]
        velocity += [slope * sums[2 * e] + c, norm]
    return velocity, rate_of(formulae.slopes)

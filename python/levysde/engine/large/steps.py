"""The schemes, written on whole arrays. Each gives the state after a step, before the walls."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import schemes
from levysde._checks import FloatArray, positive
from levysde.arrays import routines
from levysde.arrays.field import Field, assign
from levysde.arrays.leaks import constant_slopes
from levysde.engine.large.implicit import ImplicitStep
from levysde.model.linear_part import Sparse

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.engine.large.stepper import Stepper

_MOST_ATTEMPTS, _MOST_SUBSTEPS = 64, 16  # in half a step of splitting


def formula_of(scheme: schemes.Scheme, model: LargeModel) -> Callable[[Stepper, Field], Any]:
    """Return the scheme's step, or refuse it."""
    if isinstance(scheme, schemes.Exponential):
        return functools.partial(_exponential, scheme)
    if isinstance(scheme, schemes.Truncated):
        return functools.partial(_truncated, scheme)
    name = "theta" if isinstance(scheme, schemes.Theta) else scheme._facts.name
    if name == "milstein":
        model.g.require_own_slopes("scheme='milstein'")
    formulae: dict[str, Callable[[Stepper, Field], Any]] = {
        "theta": functools.partial(_theta, getattr(scheme, "theta", 0.0)),
        "explicit": functools.partial(_theta, 0.0),
        "semi-implicit": functools.partial(_theta, 1.0),
        "tamed": _tamed,
        "milstein": _milstein,
        "splitting": _splitting,
    }
    if name not in formulae:
        model.refuse(f"scheme={name!r}", "Use 'semi-implicit', or schemes.Exponential.")
    return formulae[name]


def _plus(x: Any, terms: list[Any]) -> Any:
    return functools.reduce(np.add, [term for term in terms if term is not None], x)


def _solved(s: Stepper, r: Any, weight: float) -> Field:
    if weight == 0 or s.model.sde.drift is None:
        return r  # type: ignore[no-any-return]
    if not callable(f := s.model.f):
        return r + weight * s.drift(s.field(s.end), r, held=False)  # type: ignore[no-any-return]
    slopes = None if s.model.walls.act else constant_slopes(f, s.model.dim)
    if slopes is not None and (weight * slopes < 1).all():
        level = s.drift(s.field(s.end), s.field(np.broadcast_to(0.0, r.shape)), held=False)
        return (r + weight * level) * (1 / (1 - weight * slopes))  # type: ignore[no-any-return]
    solver = ImplicitStep(s)
    assign(solver.r, s.unless_held(r, s.field(s.x)))
    s.program.add(functools.partial(solver.solve, s.end, weight), [solver.r])
    return s.field(solver.y)


def _theta(theta: float, s: Stepper, x: Field) -> Any:
    t = s.field(s.start)
    explicit = (1 - theta) * s.dt * s.drift(t, x, held=False) if theta < 1 else None
    return _solved(s, _plus(x, [*s.noise(t, x), explicit]), theta * s.dt)


def _tamed(s: Stepper, x: Field) -> Any:
    f = s.drift(t := s.field(s.start), x)
    f.values()
    return _plus(x, s.noise(t, x)) + s.dt / (1 + s.dt * np.sqrt(np.sum(f * f))) * f


def _truncated(scheme: schemes.Truncated, s: Stepper, x: Field) -> Any:
    radius, t = positive(f"radius({s.dt:g})", scheme.radius(s.dt)), s.field(s.start)
    nearest = np.minimum(radius / np.sqrt(np.sum(x * x)), 1.0) * x
    return _plus(x + s.dt * s.drift(t, nearest), s.noise(t, nearest))


def _milstein(s: Stepper, x: Field) -> Any:
    terms = s.noise(t := s.field(s.start), x)
    if s.model.g.varies:
        terms.append(s.model.g.half_slope(t, x, s.dt) * (s.field(s.draws["dB"]) ** 2 - s.dt))
    return _solved(s, _plus(x, terms), s.dt)


def _exponential(scheme: schemes.Exponential, s: Stepper, x: Field) -> Any:
    part, g, t = scheme._part, s.model.g, s.field(s.start)
    (brownian, jump), f = s.noise(t, x, corrected=False), s.drift(t, x)
    s.program.read_once = f.array
    if g.varies and s.model.sde.stratonovich:
        f = f + g.half_slope(t, x, s.dt)
    whole = part.whole_noise(s.dt, g.value) if isinstance(g.value, np.ndarray) else None
    if whole is not None:
        x, brownian = x + whole @ s.field(s.draws["dB"]), None
    combine = functools.partial(part.combine, part.factors(s.dt))
    terms = [f, brownian, jump]
    return x + (
        routines.call(s.program, combine, terms) if isinstance(part, Sparse) else combine(terms)
    )


def _splitting(s: Stepper, x: Field) -> Any:
    solver, halfway = ImplicitStep(s), np.zeros(s.model.dim)
    s.program.add(lambda: _flow(solver, s.start, s.x, halfway, s.dt), [])
    middle, end = s.field(halfway), np.zeros(s.model.dim)
    kicked = _plus(middle, s.noise(s.field(s.start) + s.dt / 2, middle))
    moved = s.unless_held(kicked, x).values()
    s.program.add(lambda: _flow(solver, s.end, moved, end, s.dt), [moved])
    return s.field(end)


def _flow(solver: ImplicitStep, t: FloatArray, x: FloatArray, out: FloatArray, dt: float) -> None:
    """Runge-Kutta substeps with h |f'| <= 1, and an implicit one where the drift stays stiff."""
    left = h = dt / 2
    f, last_scale, solver.t[...] = solver.drift, math.inf, t
    for _ in range(_MOST_ATTEMPTS):
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        k4 = f(x + h * k3)
        strain = np.maximum(4 * abs(k3 - k2).max(), abs(k4).max() / 4)
        room = abs(k1).max() + 2.0**-40 / dt * abs(x).max() + 1e-300
        scale, easing = h * np.sqrt(room / strain), 1.0
        if strain < room:
            x, left = x + h / 6 * (k1 + 2 * (k2 + k3) + k4), left - h
            if not left or (scale < 1.1 * last_scale < math.inf and _MOST_SUBSTEPS * scale < left):
                break
            easing, last_scale = min(max(scale / last_scale, 1.0), 1.5), scale
        h = min(min(0.9 * easing * scale, 4 * h) if h < 9 * scale else 0.1 * h, left)
    if left:
        solver.r[:] = x
        solver.solve(t, left)
    out[:] = solver.y if left else x

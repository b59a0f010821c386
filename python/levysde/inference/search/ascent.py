"""Climbs by Newton's method, and by rounds of SciPy's SLSQP in coordinates that make it round."""

import contextlib

import numpy as np
from scipy.optimize import LinearConstraint, minimize

from levysde._checks import FloatArray
from levysde.inference.search.objective import Derivatives, Mask, Objective

COLLINEAR = 1e-10  # an eigenvalue of the scores' correlations that differences can't tell from 0
_MOST_ROUNDS = 25
_MOST_NEWTON_STEPS, _HALVINGS = 30, 6
_RIDGE = 1e-7  # an eigenvalue along which Newton's step would go astray
_LEAST_RISE = 0.1  # of what the slope promises
_ITERATIONS = 8  # in a round, after which the coordinates may no longer suit
_LONGEST_LOG_MOVE = 1.5  # in a round, since laws with extreme parameters are slow to invert


class _NoLikelihood(Exception):
    pass


def ascend(
    objective: Objective, point: FloatArray, tolerance: float, held: int | None = None
) -> tuple[FloatArray, Derivatives]:
    """Return a point from which less than `tolerance` can be gained, if one is found."""
    moving = np.arange(len(point)) != held
    point, derivatives, arrived = _newton(objective, point, tolerance, moving)
    llf = objective.llf(point)
    for _ in range(0 if arrived else _MOST_ROUNDS):
        before = llf
        point, llf, derivatives = _round(objective, point, llf, derivatives, tolerance, moving)
        if llf - before < tolerance:
            # Derivatives mislead at a cusp, as at alpha = 2 if the data have a jump.
            rise, probe = derivatives.best
            if rise < 10 * tolerance or held is not None:
                break
            point, llf, derivatives = probe, llf + rise, objective.derivatives(probe)
    return point, derivatives


def _newton(
    objective: Objective, point: FloatArray, tolerance: float, moving: Mask
) -> tuple[FloatArray, Derivatives, bool]:
    """Climb while there is a Hessian, and no ridge or edge. Say whether the top was reached."""
    derivatives = objective.derivatives(point)
    for _ in range(_MOST_NEWTON_STEPS):
        if derivatives.hessian is None or derivatives.axes(moving)[0][0] < _RIDGE:
            break
        units = np.eye(len(point))[:, moving] / derivatives.scale[moving]
        curvatures, turn = np.linalg.eigh(-units.T @ derivatives.hessian @ units)
        basis = units @ turn / np.sqrt(np.abs(curvatures).clip(_RIDGE))
        move = basis @ (basis.T @ derivatives.gradient)
        slope, llf = derivatives.gradient @ move, objective.llf(point)
        if slope / 2 <= tolerance:
            return point, derivatives, bool(curvatures[0] > 0)
        share = min(1, _LONGEST_LOG_MOVE / np.abs(move[objective.logarithmic]).max(initial=1e-300))
        for _ in range(_HALVINGS):
            rise = objective.llf(trial := point + share * move) - llf
            if rise == -np.inf or rise > _LEAST_RISE * share * slope:
                break
            share /= 2
        if not rise > _LEAST_RISE * share * slope:
            break
        point, derivatives = trial, objective.derivatives(trial)
    return point, derivatives, False


def _whitening(derivatives: Derivatives, free: Mask) -> FloatArray:
    """Return columns that are each about one standard error long, and uncorrelated."""
    sizes, directions = derivatives.axes(free)
    basis = np.zeros((len(free), len(sizes)))
    basis[free] = directions / np.sqrt(np.where(sizes > COLLINEAR, sizes, 1))
    basis[free] /= derivatives.scale[free, None]
    return basis


def _round(
    objective: Objective,
    origin: FloatArray,
    llf: float,
    derivatives: Derivatives,
    tolerance: float,
    moving: Mask,
) -> tuple[FloatArray, float, Derivatives]:
    free = moving & (derivatives.scale > 0)
    basis = _whitening(derivatives, free)
    newton = basis @ (basis.T @ derivatives.gradient)
    if not tolerance < derivatives.gradient @ newton / 2 < np.inf:
        return origin, llf, derivatives
    reach = 10 * (np.abs(origin) + np.abs(newton) + np.linalg.norm(basis, axis=1))
    reach[objective.logarithmic] = _LONGEST_LOG_MOVE
    low, high = (
        np.array([objective.edge(origin, i, sign * move) for i, move in enumerate(reach)])
        for sign in (-1, 1)
    )
    low = np.where(objective.logarithmic, np.maximum(low, origin - reach), low)
    high = np.where(objective.logarithmic, np.minimum(high, origin + reach), high)
    free &= np.where(derivatives.gradient > 0, origin < high, origin > low)
    basis = _whitening(derivatives, free)
    gain = float(np.sum((basis.T @ derivatives.gradient) ** 2))
    if gain / 2 <= tolerance:
        return origin, llf, derivatives
    basis *= np.sqrt(gain)  # so that the first step, and what it gains, are near 1
    best, known = (llf, origin), {origin.tobytes(): derivatives}

    def point_at(z: FloatArray) -> FloatArray:
        point = np.clip(origin + basis @ z, low, high)
        near = 1e-9 * np.abs(point - origin)  # what SLSQP leaves between a point and an edge
        return np.select([point - low < near, high - point < near], [low, high], point)

    def loss(z: FloatArray) -> float:
        nonlocal best
        point = point_at(z)
        if (here := objective.llf(point)) > best[0]:
            best = here, point
        return min((llf - here) / gain, 1e10)

    def derivatives_at(point: FloatArray) -> Derivatives:
        if (key := point.tobytes()) not in known:
            if objective.terms(point) is None:
                raise _NoLikelihood
            found = objective.derivatives(point)
            known.clear()
            known[key] = found
        return known[key]

    def gradient(z: FloatArray) -> FloatArray:
        return -basis.T @ derivatives_at(point_at(z)).gradient / gain

    rows, room = np.vstack([basis, -basis]), np.concatenate([origin - low, high - origin])
    lengths = np.linalg.norm(rows, axis=1)
    kept = np.isfinite(room) & (lengths > 0)
    rows, room = rows[kept] / lengths[kept, None], room[kept] / lengths[kept]
    walls = [LinearConstraint(rows, -room)] if kept.any() else []
    with contextlib.suppress(_NoLikelihood):
        minimize(
            loss,
            np.zeros(basis.shape[1]),
            jac=gradient,
            method="SLSQP",
            constraints=walls,
            options={"maxiter": _ITERATIONS, "ftol": max(min(tolerance / gain, 1e-3), 1e-12)},
        )
    return best[1], best[0], derivatives_at(best[1])

"""What the search has found: whether it is a maximum, and how well it fixes each parameter."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.search.ascent import COLLINEAR
from levysde.inference.search.objective import Derivatives, Mask, Objective

_SAME = 1e-3  # a difference in log-likelihood that means nothing
_NEAR_MAXIMUM = 5e-3  # what a last Newton step may gain: a tenth of a standard error
_RISE = 0.1  # along a ridge, that shows it is none
_WIDEST_LOG_ERROR = 5  # beyond it, not even the order of magnitude is known
_STEP = 0.04  # of a standard error, for second differences
_SMOOTH_STEP, _SMOOTH = 0.3, 0.1  # over that step, a smooth curvature changes by less than this
_WIDE_STEP = 2.0
_POLE = 1.5  # in the log-likelihood, above the bowl


class Maximum(NamedTuple):
    """`covariance` is NaN for parameters on a bound or undetermined, and unless `converged`."""

    values: FloatArray
    llf: float
    covariance: FloatArray
    converged: bool
    on_bound: list[str]
    undetermined: list[str]
    rough: bool = False  # so that the covariance is from wide differences

    @property
    def is_clear(self) -> bool:
        return self.converged and not (self.on_bound or self.undetermined)

    @property
    def caveats(self) -> list[str]:
        notes = []
        if not self.converged:
            notes.append(
                "The search did not converge, so the estimates are not a maximum of the "
                "likelihood, and have no standard errors. Try another start, bounds, or fewer "
                "parameters."
            )
        if names := ", ".join(self.on_bound):
            notes.append(
                f"On a bound, and so without a standard error: {names}. The other standard errors "
                "take that value as known."
            )
        if names := ", ".join(self.undetermined):
            notes.append(
                f"The data can't determine or tell apart: {names}. The likelihood is flat or "
                "not smooth in them, so they have no standard error. Fix or remove one."
            )
        return notes


def examine(objective: Objective, point: FloatArray, derivatives: Derivatives) -> Maximum:
    """Finish the climb by Newton's method, and invert the observed information."""
    settled, on_bound, flat = _settle(objective, point, derivatives)
    if not np.array_equal(settled, point):
        point, derivatives = settled, objective.derivatives(settled)
    flat |= (derivatives.scale == 0) & ~on_bound
    free = ~(on_bound | flat)
    sizes, directions = derivatives.axes(free)
    units = np.zeros((len(point), len(sizes)))
    units[free] = np.diag(1 / derivatives.scale[free])
    basis = units @ directions[:, sizes > COLLINEAR] / np.sqrt(sizes[sizes > COLLINEAR])
    ridges = units @ directions[:, sizes <= COLLINEAR]

    if top := _exact_maximum(objective, point, derivatives, basis):
        (point, axes), doubtful, converged, rough = top, basis[:, :0], True, False
    else:
        point, axes, doubtful, converged, rough = _measured_maximum(objective, point, basis)
    basis, ridges, llf = axes, np.hstack([ridges, doubtful]), objective.llf(point)

    unchecked = np.hstack([ridges, np.diag(objective.steps)[:, flat | on_bound]])
    terms = objective.terms(point)
    exact = terms is not None and objective.likelihood.fits_rounding(terms)
    converged = converged and not (exact or _rises(objective, point, unchecked))

    shares = np.abs(ridges * derivatives.scale[:, None])
    flat |= (shares > 0.01 * np.linalg.norm(shares, axis=0)).any(axis=1)
    values = objective.values(point)
    basis = basis * np.where(objective.logarithmic, values, 1)[:, None]
    covariance = basis @ basis.T
    unknown = on_bound | flat | (not converged)
    covariance[unknown] = covariance[:, unknown] = np.nan
    bound, lost = (list(itertools.compress(objective.names, chosen)) for chosen in (on_bound, flat))
    return Maximum(values, llf, covariance, bool(converged), bound, lost, rough and converged)


def _exact_maximum(
    objective: Objective, point: FloatArray, derivatives: Derivatives, basis: FloatArray
) -> tuple[FloatArray, FloatArray] | None:
    """Return the top and its axes by the Hessian, if the likelihood itself falls as that says."""
    if derivatives.hessian is None or not derivatives.exact or basis.shape[1] < len(point):
        return None
    curvatures, turn = np.linalg.eigh(-basis.T @ derivatives.hessian @ basis)
    axes = basis @ turn / np.sqrt(curvatures)
    step, llf = axes.T @ derivatives.gradient, objective.llf(point)
    known = (np.abs(axes[objective.logarithmic]) <= _WIDEST_LOG_ERROR).all()
    if not (known and step @ step / 2 < _NEAR_MAXIMUM):
        return None
    point = top if objective.llf(top := point + axes @ step) > llf else point
    is_bowl = (np.abs(_falls(objective, point, axes, _SMOOTH_STEP) - 1) < _SMOOTH).all()
    return (point, axes) if is_bowl else None


def _measured_maximum(
    objective: Objective, point: FloatArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, bool, bool]:
    """Return the top, its axes, those that have no length, and whether it is one and is rough."""
    for _ in range(2):  # once more if Newton's method has moved the point far
        axes, doubtful, is_maximum = _principal_axes(objective, point, basis)
        point, gains = _polish(objective, point, axes)
        converged = is_maximum and gains[-1] < _NEAR_MAXIMUM
        if gains[0] < _NEAR_MAXIMUM:
            break
    smooth = converged and not doubtful.size and _is_smooth(objective, point, axes)
    if not smooth and (wide := _wide_maximum(objective, point, basis)):
        return wide[0], wide[1], doubtful[:, :0], True, wide[2]
    return point, axes, doubtful, converged, False


def _falls(objective: Objective, point: FloatArray, axes: FloatArray, step: float) -> FloatArray:
    """Return the curvature along each axis, over this many of its lengths."""
    llf = objective.llf(point)
    sides = [objective.llf(point + step * a) + objective.llf(point - step * a) for a in axes.T]
    return np.asarray((2 * llf - np.array(sides)) / step**2)


def _is_smooth(objective: Objective, point: FloatArray, axes: FloatArray) -> bool:
    """Whether the curvature along each axis is 1, or tends to it as a smooth function's does."""
    far = np.abs(_falls(objective, point, axes, _SMOOTH_STEP) - 1)
    bent = np.isfinite(far) & (far > _SMOOTH)
    near = np.abs(_falls(objective, point, axes[:, bent], _SMOOTH_STEP / 3) - 1)
    return bool((near < far[bent] / 5).all())


def _wide_maximum(
    objective: Objective, point: FloatArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray, bool] | None:
    """Return a point, axes from differences that span an interval, and whether it is rough there.

    A density with a cusp leaves one in the likelihood at every observation, and any of those is a
    local maximum whose curvature means nothing.
    """
    centre = point
    for _ in range(8 if basis.size else 0):
        if not np.isfinite(information := _information(objective, centre, basis, _WIDE_STEP)).all():
            return None
        curvatures, turn = np.linalg.eigh(information)
        basis = basis @ turn / np.sqrt(np.abs(curvatures).clip(1 / 16))
        rises = np.array([objective.llf(centre + a) - objective.llf(centre - a) for a in basis.T])
        endless = (np.abs(basis[objective.logarithmic]) > _WIDEST_LOG_ERROR).any()
        if endless or not np.isfinite(distance := np.linalg.norm(rises) / 2):
            return None
        centre = centre + basis @ rises / 2 / max(1, distance / _WIDE_STEP)
        if distance < 0.5 and (np.abs(np.log(curvatures)) < 0.7).all():
            near = [centre + s * a for a in basis.T for s in (-0.3, -0.15, 0.15, 0.3)]
            best = max([point, centre, *near], key=objective.llf)
            # A pole towers over the bowl, and has no interval.
            if objective.llf(best) - objective.llf(centre) > _POLE:
                return None
            rough = not _is_smooth(objective, best, basis)
            return best, _widened(objective, centre, basis) if rough else basis, rough
    return None


def _widened(objective: Objective, point: FloatArray, basis: FloatArray) -> FloatArray:
    """Cusps may gather by chance and make a bowl too steep, which the terms' own spread shows."""
    sides = [
        [objective.terms(point + step * a) for a in basis.T] for step in (_WIDE_STEP, -_WIDE_STEP)
    ]
    if any(terms is None for side in sides for terms in side):
        return basis
    scores = (np.array(sides[0]) - np.array(sides[1])) / (2 * _WIDE_STEP)
    sizes, turn = np.linalg.eigh(scores @ scores.T)
    return np.asarray(basis @ turn / np.sqrt(sizes.clip(1 / 9, 1)))


def _rises(objective: Objective, point: FloatArray, directions: FloatArray) -> bool:
    """Whether what passed for a ridge is a slope on which the search has stalled."""
    llf = objective.llf(point)
    moves = itertools.product(directions.T, (-1, 1), (0.01, 1, 100))
    return any(objective.llf(point + sign * size * a) > llf + _RISE for a, sign, size in moves)


def _settle(
    objective: Objective, point: FloatArray, derivatives: Derivatives
) -> tuple[FloatArray, Mask, Mask]:
    """Return the point, and which parameters lie on a bound, or could be of any size."""
    on_bound, flat = np.zeros((2, len(point)), bool)
    llf = objective.llf(point)

    def moved(i: int, coordinate: float) -> FloatArray:
        return np.where(np.arange(len(point)) == i, coordinate, point)

    def no_lower(i: int, coordinate: float) -> FloatArray | None:
        other = moved(i, coordinate)
        return other if objective.llf(other) > llf - _SAME else None

    for i, error in enumerate(1 / derivatives.scale):
        # The sign of a noise's coefficient often makes no difference, and the start has set it.
        if not objective.logarithmic[i] and point[i] * objective.start[i] < 0:
            point = point if (flipped := no_lower(i, -point[i])) is None else flipped
        if math.isinf(error):
            continue
        if abs(point[i]) < error and not objective.logarithmic[i]:
            # Where the sign makes no difference, 0 is a bound.
            left, right = (objective.llf(moved(i, side * error)) for side in (-1, 1))
            if abs(left - right) < 1e-9 and (zero := no_lower(i, 0)) is not None:
                point, on_bound[i] = zero, True
        for move in (
            (-min(error, 50), min(error, 50)) if objective.logarithmic[i] else (-error, error)
        ):
            edge = objective.edge(point, i, move)
            if math.isfinite(edge) and (there := no_lower(i, edge)) is not None:
                point, on_bound[i] = there, True
                break
        if objective.logarithmic[i] and error > 1 and not on_bound[i]:
            on_bound[i] = no_lower(i, point[i] - 5) is not None  # as good as 0
            flat[i] = no_lower(i, point[i] + 5) is not None
    return point, on_bound & ~flat, flat


def _principal_axes(
    objective: Objective, point: FloatArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray, bool]:
    """Return axes one standard error long, those that have none, and whether no axis bends up."""
    ridges = basis[:, :0]
    for _ in range(3):
        endless = (np.abs(basis[objective.logarithmic]) > _WIDEST_LOG_ERROR).any(axis=0)
        ridges, basis = np.hstack([ridges, basis[:, endless]]), basis[:, ~endless]
        if not np.isfinite(information := _information(objective, point, basis)).all():
            return basis[:, :0], np.hstack([ridges, basis]), False
        curvatures, turn = np.linalg.eigh(information)
        basis = basis @ turn / np.sqrt(np.abs(curvatures).clip(1e-4))
        # At a true maximum the curvature is the same at any step. Along a ridge it is not.
        if (steady := (np.abs(curvatures) > 0.25) & (np.abs(curvatures) < 4)).all():
            break
    top = steady & (curvatures > 0)
    return basis[:, top], np.hstack([ridges, basis[:, ~top]]), bool(top[steady].all())


def _information(
    objective: Objective, point: FloatArray, basis: FloatArray, longest: float = _STEP
) -> FloatArray:
    """Return the negated Hessian along the columns."""
    used = basis.any(axis=1)
    if objective.likelihood.sparse and np.count_nonzero(basis) > used.sum() and longest == _STEP:
        lengths = 1 / np.linalg.norm(np.linalg.pinv(basis[used]), axis=0)
        single, weights = np.eye(len(point))[:, used] * lengths, basis[used] / lengths[:, None]
        return np.asarray(weights.T @ _information(objective, point, single) @ weights)
    size, llf = basis.shape[1], objective.llf(point)
    bends = np.zeros((size, size))
    for step in longest / 4.0 ** np.arange(3):  # shorter beside an edge
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            move = step * (basis[:, i] + basis[:, j]) / 2
            both = objective.llf(point + move) + objective.llf(point - move)
            bends[i, j] = bends[j, i] = (2 * llf - both) / step**2
        if np.isfinite(bends).all():
            break
    return 2 * bends - np.add.outer(np.diag(bends), np.diag(bends)) / 2


def _polish(
    objective: Objective, point: FloatArray, axes: FloatArray
) -> tuple[FloatArray, list[float]]:
    """Take Newton's steps. Return the point, and what each step was expected to gain."""
    llf, gains, h = objective.llf(point), [], _STEP / 8
    for _ in range(4):
        rises = [objective.llf(point + h * a) - objective.llf(point - h * a) for a in axes.T]
        gradient = np.array(rises) / (2 * h)
        gains.append(float(gradient @ gradient) / 2)
        if not (higher := objective.llf(point + axes @ gradient)) > llf:
            break
        point, llf = point + axes @ gradient, higher
        if gains[-1] < 1e-4:
            break
    return point, gains

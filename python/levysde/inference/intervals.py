"""Intervals that trust the model less than Wald's: the sandwich, and the profile likelihood."""

import math

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.search.ascent import ascend
from levysde.inference.search.objective import Objective

_STEP = 0.05  # of a standard error
_PROFILE_GAIN, _PROFILE_MISS = 1e-3, 5e-3  # in the log-likelihood, and in the root of the deviance
_FARTHEST = 1e4  # standard errors, beyond which an interval has no end


def _axes(objective: Objective, covariance: FloatArray) -> FloatArray:
    """Return uncorrelated columns one standard error long, in the objective's coordinates."""
    known = np.isfinite(errors := np.sqrt(np.diag(covariance)))
    sizes, turn = np.linalg.eigh((covariance / np.outer(errors, errors))[np.ix_(known, known)])
    axes = np.zeros((len(known), known.sum()))
    axes[known] = errors[known, None] * turn * np.sqrt(sizes.clip(0))
    return np.asarray(axes / np.where(objective.logarithmic, objective.start, 1)[:, None])


def sandwich(objective: Objective, covariance: FloatArray, rough: bool) -> FloatArray:
    """Return the covariance from the scores' own spread, by Newey and West's weights.

    Their number follows Andrews' rule for the scores' correlation at lag 1.
    """
    point, axes, h = objective.point(objective.start), _axes(objective, covariance), _STEP
    h, rows = 20 * h if rough else h, []
    for axis in axes.T:
        moved = [objective.terms(point + sign * h * axis) for sign in (1, -1)]
        ahead, behind = (objective.terms(point) if terms is None else terms for terms in moved)
        assert ahead is not None
        assert behind is not None
        rows.append((ahead - behind) / (h * max(sum(terms is not None for terms in moved), 1)))
    scores = np.reshape(rows, (len(rows), len(objective.likelihood)))
    middle, n = scores @ scores.T, scores.shape[1]
    lagged = np.einsum("ij,ij->i", scores[:, 1:], scores[:, :-1]) / np.diag(middle)
    rho = min(np.abs(lagged).max(initial=0), 0.97)
    width = max(1.1447 * (4 * n * (rho / (1 - rho**2)) ** 2) ** (1 / 3), 4 * (n / 100) ** (2 / 9))
    for lag in range(1, min(math.ceil(width), n)):
        product = scores[:, lag:] @ scores[:, :-lag].T
        middle += (1 - lag / width) * (product + product.T)
    axes *= np.where(objective.logarithmic, objective.start, 1)[:, None]
    return np.where(np.isnan(covariance), np.nan, axes @ middle @ axes.T)


def profile(objective: Objective, covariance: FloatArray, i: int, z: float) -> float:
    """Return the value of parameter i, on the side of z, at which the deviance is z squared."""
    top = objective.point(objective.start)
    llf, axes = objective.llf(top), _axes(objective, covariance)
    if length := float(np.linalg.norm(axes[i])):
        direction = axes @ axes[i] / length  # the others follow, as they would if it were normal
    else:
        error = 1 / objective.derivatives(top).scale[i]
        direction = np.eye(len(top))[i] * min(error, 1 if objective.logarithmic[i] else 1e300)
    direction *= math.copysign(1, z) * (
        np.sign(objective.start[i]) if objective.logarithmic[i] else 1
    )
    inner, outer, s = (0.0, 0.0, top), (math.inf, math.inf), abs(z)
    for _ in range(40):
        edge = objective.edge(top, i, s * direction[i])
        if at_edge := math.isfinite(edge):
            s = (edge - top[i]) / direction[i]
        alone = inner[2].copy()
        followed = alone + (s - inner[0]) * direction
        alone[i] = followed[i] = edge if at_edge else top[i] + s * direction[i]
        point = max(followed, alone, key=objective.llf)
        if objective.terms(point) is not None and len(top) > 1:
            point, _ = ascend(objective, point, _PROFILE_GAIN, held=i)
        root = math.sqrt(max(2 * (llf - objective.llf(point)), 0))
        settled = abs(root - abs(z)) < _PROFILE_MISS or outer[0] - inner[0] < 1e-3 * s
        if settled or (at_edge and root < abs(z)):
            break
        if root < abs(z):
            inner = s, root, point
        else:
            outer = s, root
        if math.isinf(outer[0]):
            s *= min(abs(z) / (root + 1e-9) * 1.02, 4)
        else:
            share = (abs(z) - inner[1]) / (outer[1] - inner[1]) if outer[1] < math.inf else 0.5
            s = inner[0] + (outer[0] - inner[0]) * min(max(share, 0.02), 0.98)
        if s > _FARTHEST or (objective.logarithmic[i] and abs(s * direction[i]) > 30):
            point[i] = math.copysign(math.inf, direction[i])
            break
    return float(objective.values(point)[i])

"""What the search has found: whether it is a top, and how well it fixes each parameter."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.fitting.search import COLLINEAR
from levysde.inference.fitting.surface import Mask, Slopes, Surface

_SAME = 1e-3  # a difference in log-likelihood that means nothing
_NEAR_TOP = 5e-3  # what a last Newton step may gain: a tenth of a standard error
_RISE = 0.1  # along a ridge, that shows it is none
_WIDEST_LOG_ERROR = 5  # beyond it, not even the order of magnitude is known
_MASS_ON_ONE_FLOAT = 1e-3
_STEP = 0.04  # of a standard error, for second differences


class Summit(NamedTuple):
    """`covariance` is NaN for the parameters that are on a bound or undetermined, or off a top."""

    values: FloatArray
    height: float
    covariance: FloatArray
    converged: bool
    on_bound: list[str]
    undetermined: list[str]

    @property
    def is_clear(self) -> bool:
        return self.converged and not (self.on_bound or self.undetermined)


def survey(surface: Surface, point: FloatArray, slopes: Slopes) -> Summit:
    """Finish the climb by Newton's method, and invert the observed information."""
    settled, on_bound, flat = _settle(surface, point, slopes)
    if not np.array_equal(settled, point):
        point, slopes = settled, surface.slopes(settled)
    flat |= (slopes.scale == 0) & ~on_bound
    free = ~(on_bound | flat)
    sizes, directions = slopes.axes(free)
    units = np.zeros((len(point), len(sizes)))
    units[free] = np.diag(1 / slopes.scale[free])
    basis = units @ directions[:, sizes > COLLINEAR] / np.sqrt(sizes[sizes > COLLINEAR])
    ridges = units @ directions[:, sizes <= COLLINEAR]

    converged = False
    for _ in range(2):  # once more if Newton's method has moved the point far
        axes, doubtful, is_top = _principal_axes(surface, point, basis)
        point, gains = _polish(surface, point, axes)
        converged = is_top and gains[-1] < _NEAR_TOP
        if gains[0] < _NEAR_TOP:
            break
    basis, ridges, height = axes, np.hstack([ridges, doubtful]), surface.height(point)

    unchecked = np.hstack([ridges, np.diag(surface.steps)[:, flat | on_bound]])
    converged = converged and not (
        _fits_rounding(surface, point) or _rises(surface, point, unchecked)
    )

    shares = np.abs(ridges * slopes.scale[:, None])
    flat |= (shares > 0.01 * np.linalg.norm(shares, axis=0)).any(axis=1)
    values = surface.values(point)
    basis = basis * np.where(surface.logarithmic, values, 1)[:, None]
    covariance = basis @ basis.T
    unknown = on_bound | flat | (not converged)
    covariance[unknown] = covariance[:, unknown] = np.nan
    named = (list(itertools.compress(surface.names, chosen)) for chosen in (on_bound, flat))
    return Summit(values, height, covariance, bool(converged), *named)


def _fits_rounding(surface: Surface, point: FloatArray) -> bool:
    """Whether the noise is as small as the floats' spacing, as where the data fit exactly."""
    if (terms := surface.terms(point)) is None:
        return False
    cells = np.log(np.spacing(np.abs(surface.likelihood.data.end))).sum(axis=0)
    return bool(np.count_nonzero(terms + cells > math.log(_MASS_ON_ONE_FLOAT)) > 1)


def _rises(surface: Surface, point: FloatArray, directions: FloatArray) -> bool:
    """Whether what passed for a ridge is a slope on which the search has stalled."""
    height = surface.height(point)
    moves = itertools.product(directions.T, (-1, 1), (0.01, 1, 100))
    return any(surface.height(point + sign * size * a) > height + _RISE for a, sign, size in moves)


def _settle(surface: Surface, point: FloatArray, slopes: Slopes) -> tuple[FloatArray, Mask, Mask]:
    """Return the point, and which parameters lie on a bound, or could be of any size."""
    on_bound, flat = np.zeros((2, len(point)), bool)
    height = surface.height(point)

    def moved(i: int, coordinate: float) -> FloatArray:
        return np.where(np.arange(len(point)) == i, coordinate, point)

    def no_lower(i: int, coordinate: float) -> FloatArray | None:
        other = moved(i, coordinate)
        return other if surface.height(other) > height - _SAME else None

    for i, error in enumerate(1 / slopes.scale):
        # The sign of a noise's coefficient often makes no difference, and the start has set it.
        if not surface.logarithmic[i] and point[i] * surface.start[i] < 0:
            point = point if (flipped := no_lower(i, -point[i])) is None else flipped
        if math.isinf(error):
            continue
        if abs(point[i]) < error and not surface.logarithmic[i]:
            # Where the sign makes no difference, 0 is a bound.
            left, right = (surface.height(moved(i, side * error)) for side in (-1, 1))
            if abs(left - right) < 1e-9 and (zero := no_lower(i, 0)) is not None:
                point, on_bound[i] = zero, True
        for move in (
            (-min(error, 50), min(error, 50)) if surface.logarithmic[i] else (-error, error)
        ):
            edge = surface.edge(point, i, move)
            if math.isfinite(edge) and (there := no_lower(i, edge)) is not None:
                point, on_bound[i] = there, True
                break
        if surface.logarithmic[i] and error > 1 and not on_bound[i]:
            on_bound[i] = no_lower(i, point[i] - 5) is not None  # as good as 0
            flat[i] = no_lower(i, point[i] + 5) is not None
    return point, on_bound & ~flat, flat


def _principal_axes(
    surface: Surface, point: FloatArray, basis: FloatArray
) -> tuple[FloatArray, FloatArray, bool]:
    """Return axes one standard error long, those that have none, and whether no axis bends up."""
    ridges = basis[:, :0]
    for _ in range(3):
        endless = (np.abs(basis[surface.logarithmic]) > _WIDEST_LOG_ERROR).any(axis=0)
        ridges, basis = np.hstack([ridges, basis[:, endless]]), basis[:, ~endless]
        if not np.isfinite(information := _information(surface, point, basis)).all():
            return basis[:, :0], np.hstack([ridges, basis]), False
        curvatures, turn = np.linalg.eigh(information)
        basis = basis @ turn / np.sqrt(np.abs(curvatures).clip(1e-4))
        # At a true top the curvature is the same at any step. Along a ridge it is not.
        if (steady := (np.abs(curvatures) > 0.25) & (np.abs(curvatures) < 4)).all():
            break
    top = steady & (curvatures > 0)
    return basis[:, top], np.hstack([ridges, basis[:, ~top]]), bool(top[steady].all())


def _information(surface: Surface, point: FloatArray, basis: FloatArray) -> FloatArray:
    """Return the negated Hessian along the columns."""
    size, height = basis.shape[1], surface.height(point)
    bends = np.zeros((size, size))
    for step in _STEP / 4.0 ** np.arange(3):  # shorter beside an edge
        for i, j in itertools.combinations_with_replacement(range(size), 2):
            move = step * (basis[:, i] + basis[:, j]) / 2
            both = surface.height(point + move) + surface.height(point - move)
            bends[i, j] = bends[j, i] = (2 * height - both) / step**2
        if np.isfinite(bends).all():
            break
    return 2 * bends - np.add.outer(np.diag(bends), np.diag(bends)) / 2


def _polish(
    surface: Surface, point: FloatArray, axes: FloatArray
) -> tuple[FloatArray, list[float]]:
    """Take Newton's steps. Return the point, and what each step was expected to gain."""
    height, gains, h = surface.height(point), [], _STEP / 8
    for _ in range(4):
        rises = [surface.height(point + h * a) - surface.height(point - h * a) for a in axes.T]
        gradient = np.array(rises) / (2 * h)
        gains.append(float(gradient @ gradient) / 2)
        if not (higher := surface.height(point + axes @ gradient)) > height:
            break
        point, height = point + axes @ gradient, higher
        if gains[-1] < 1e-5:
            break
    return point, gains

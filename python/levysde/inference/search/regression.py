"""Maximises a log-likelihood that is known only with noise, by quadratics regressed on it.

The products of the terms' slopes give a curvature from far fewer points than the bend of their sum
does. So they lead the search once it is near, and the bend gives the standard errors.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from levysde._checks import FloatArray
from levysde.inference.search.maximum import Maximum
from levysde.inference.search.objective import Objective

# Gives a row for each point: the variance of the sum, and the terms, which are -inf if none exist.
Evaluate = Callable[[Sequence[dict[str, float]]], FloatArray]

_FIRST_SIZE = 0.15  # of the region, relative to the start
_LEAST_DROP, _DROP_IN_NOISES = 1.5, 3  # from the region's centre to its rim
_SHRINK, _GROW = 0.4, 2.0  # at most, in a round
_WIDEST_LOG, _WIDEST = 1.5, 30  # the second in sizes of the start
_LONGEST_STEP = 3  # in radii, as are the next two
_KEPT_WITHIN, _ARRIVED = 1.4, 0.7
_STRETCHES = np.array([0.3, 1, 2, 4, 8])  # of a long step, that are tried
_INNER = 0.45  # the radius of the points inside
_NEXT_TO = 1e-6  # radii from an edge
_MOSTLY = 0.7  # of the points, that must have a likelihood
_FLAT = 0.1  # a curvature across the widest region
_SKEW = 0.25  # the usual size of a cubic term on the rim
_LEAST_BEND = 0.4  # of the slopes' curvature, that a step counts on
_FAR = 25  # a score statistic, beyond which the slopes overstate the curvature
_CLIFF = 100  # times the usual fall within the region
_PRECISION = 0.18  # of the estimate in standard errors, and of the curvature
_OUTLIER = 2  # in robust standard deviations, beyond which a residual counts for less
_MOST_ROUNDS, _MOST_FINAL_ROUNDS = 40, 8


class Quadratic(NamedTuple):
    """height + gradient z - z curvature z / 2, with the errors of the last two."""

    height: float
    gradient: FloatArray
    curvature: FloatArray
    gradient_covariance: FloatArray
    curvature_error: float


def _regress(z: FloatArray, heights: FloatArray, noise: float, skewed: bool) -> Quadratic:
    """Least squares with Huber's weights, since a filter that misses a jump is far too low."""
    size = z.shape[1]
    i, j = np.triu_indices(size)
    design = np.column_stack([np.ones(len(z)), z, -z[:, i] * z[:, j] / (1 + (i == j))])
    # A skewed likelihood would shift the top. Cubic terms are many, and so are shrunk towards 0.
    triples = list(itertools.combinations_with_replacement(range(size), 3)) * skewed
    prior = np.diag([0] * design.shape[1] + [(noise / _SKEW) ** 2 + 1e-3] * len(triples))
    design = np.column_stack([design, *(z[:, three].prod(axis=1) for three in triples)])
    squares, weights = slice(size + 1, size + 1 + len(i)), np.ones(len(z))
    for _ in range(4):
        inverse = np.linalg.pinv((design.T * weights) @ design + prior, hermitian=True)
        freedom = max(len(z) - np.sum(design @ inverse * design * weights[:, None]), 1)
        found = inverse @ ((design.T * weights) @ heights)
        misses = heights - design @ found
        limit = _OUTLIER * max(1.48 * np.median(np.abs(misses)) * (len(z) / freedom) ** 0.5, noise)
        weights = np.minimum(1, (limit + 1e-12) / (np.abs(misses) + 1e-12))
    variance = np.sum((weights * misses) ** 2) / freedom / np.mean(weights == 1)
    covariance = inverse * max(variance, noise**2)
    curvature = np.zeros((size, size))
    curvature[i, j] = curvature[j, i] = found[squares]
    slopes = slice(1, size + 1)
    error = math.sqrt(np.diag(covariance)[squares][i == j].mean())
    return Quadratic(found[0], found[slopes], curvature, covariance[slopes, slopes], error)


def _by_slopes(z: FloatArray, terms: FloatArray, noise: float) -> Quadratic:
    """The outer product of the scores, from two sets of points, so that noise adds nothing."""
    design, known = np.column_stack([np.ones(len(z)), z]), np.isfinite(terms).all(axis=1)
    halves = [known & (np.arange(len(z)) // (2 * z.shape[1]) % 2 == k) for k in (0, 1)]
    a, b = ((np.linalg.pinv(design[half]) @ terms[half])[1:] for half in halves)
    error = math.sqrt(np.sum(((a - b) * (a + b)) ** 2) / len(a) / 4)
    covariance = noise**2 * np.linalg.pinv(design[known].T @ design[known])[1:, 1:]
    gradient = (a + b).sum(axis=1) / 2
    return Quadratic(terms[-1].sum(), gradient, (a @ b.T + b @ a.T) / 2, covariance, error)


class TrustRegion:
    """An ellipsoid about `centre`, across whose `basis` the likelihood drops by a few units.

    Both have the coordinates of the parameters that are not held on a bound.
    """

    def __init__(self, objective: Objective, rng: Any) -> None:
        self.objective, self._rng = objective, rng
        self.centre = self._held = objective.point(objective.start)
        self._free = np.arange(len(self.centre))
        self._units = np.where(self._in_logs | (self.centre == 0), 1, np.abs(self.centre))
        self.basis, self.noise = np.diag(_FIRST_SIZE * self._units), 0.0

    @property
    def _in_logs(self) -> Any:
        return self.objective.logarithmic[self._free]

    def _whole(self, point: FloatArray) -> FloatArray:
        whole = self._held.copy()
        whole[self._free] = point
        return whole

    def values(self, point: FloatArray | None = None) -> dict[str, float]:
        whole = self._whole(self.centre if point is None else point)
        return self.objective.named(self.objective.values(whole))

    def _terms(self, evaluate: Evaluate, points: FloatArray) -> FloatArray:
        found = evaluate(list(map(self.values, points)))
        variances, terms = found[:, 0], found[:, 1:]
        if (finite := np.isfinite(terms).all(axis=1)).any():
            self.noise = math.sqrt(np.median(variances[finite]))
        bias = np.minimum(variances, 1) / 2  # of the logarithm
        return np.asarray(terms + bias[:, None] / terms.shape[1])

    def _edges(self) -> FloatArray:
        reach = np.linalg.norm(self.basis, axis=1) * _LONGEST_STEP * _STRETCHES[-1]
        reach[self._in_logs] = 2 * _WIDEST_LOG
        whole, moves = self._whole(self.centre), list(zip(self._free.tolist(), reach, strict=True))
        found = [[self.objective.edge(whole, i, side * h) for i, h in moves] for side in (-1, 1)]
        return np.asarray(np.clip(found, self.centre - reach, self.centre + reach))

    def _hold(self, chosen: Any) -> None:
        precision = np.linalg.inv(self.basis)[:, ~chosen]
        self._held, self._free = self._whole(self.centre), self._free[~chosen]
        self.centre, self._units = self.centre[~chosen], self._units[~chosen]
        self.basis = np.linalg.inv(np.linalg.qr(precision)[1])

    def _design(self, edges: FloatArray, whole: bool) -> FloatArray:
        """Opposite pairs, so that odd terms can't bend the curvature. The slopes alone need few."""
        size = len(self.centre)
        radii = [1.0] * (size // 2 + 1) + [_INNER] if whole else [1.0, 1.0]
        turns = [r * np.linalg.qr(self._rng.normal(size=(size, size)))[0] for r in radii]
        z = np.vstack([*(np.vstack([turn, -turn]) for turn in turns), np.zeros((1 + whole, size))])
        points = self.centre + z @ self.basis.T
        for edge, beyond in zip(edges, (np.less, np.greater), strict=True):
            inward = self._rng.uniform(0.3, 1, points.shape) * (edge - points)
            points = np.where(beyond(points, edge), edge + inward, points)
        return np.asarray(points.clip(*edges))

    def search(self, evaluate: Evaluate, final: bool) -> Maximum:
        """Move and reshape the region until it holds the maximum, or until that is precise."""
        size, arrivals, was_at_edge, far = len(self.centre), 0, False, False
        points, heights = np.empty((0, size)), np.empty(0)
        for _ in range(_MOST_ROUNDS):
            new = self._design(edges := self._edges(), whole := final or far)
            tried = (terms := self._terms(evaluate, new)).sum(axis=1)
            # Where a model turns unstable, the likelihood falls off a cliff.
            terms[~(tried.max() - tried < _CLIFF * (tried.max() - np.median(tried) + 1))] = -np.inf
            if np.isfinite(tried := terms.sum(axis=1)).mean() < _MOSTLY:
                self.basis = self.basis * _SHRINK
                continue
            points, heights = np.vstack([points, new]), np.append(heights, tried)
            z: Any = np.linalg.solve(self.basis, (points - self.centre).T).T
            near = np.linalg.norm(z, axis=1) < _KEPT_WITHIN
            near[-len(new) :] = True
            near &= np.isfinite(heights)
            guide = _by_slopes(z[-len(new) :], terms, self.noise)
            far = bool(
                guide.gradient @ np.linalg.pinv(guide.curvature) @ guide.gradient > _FAR + size
            )
            pooled = final and int(near.sum()) > len(new)
            bent = pooled or (far and whole)
            fitted = _regress(z[near], heights[near], self.noise, pooled) if bent else guide
            drop = max(_LEAST_DROP, _DROP_IN_NOISES * self.noise)
            bends, axes = np.linalg.eigh(fitted.curvature)
            if not far:
                bends = np.maximum(bends, _LEAST_BEND * np.diag(axes.T @ guide.curvature @ axes))
            goal, at_edge = self._goal(fitted, bends, axes, edges, drop)
            at_edge &= np.abs(goal - self.centre) < np.linalg.norm(self.basis, axis=1)
            step = np.linalg.solve(self.basis, goal - self.centre)
            if (length := np.linalg.norm(step)) > 1 and fitted.gradient @ step > 2 * drop:
                trials = (self.centre + np.outer(_STRETCHES, goal - self.centre)).clip(*edges)
                if (tried := self._terms(evaluate, trials).sum(axis=1)).max() > fitted.height:
                    goal = trials[tried.argmax()]
                else:
                    goal, bends = self.centre, np.full(size, np.inf)
            self.centre = goal
            found, precise = self._maximum(fitted)
            if final and (stays := at_edge & was_at_edge).any():
                self._hold(stays)
                return self.search(evaluate, final) if self._free.size else self._result(True)
            was_at_edge = at_edge
            # What noise leaves open of the curvature is no reason for another shape.
            doubt = fitted.curvature_error * (arrivals > 0)
            bends = np.clip(2 * drop, np.abs(bends) - doubt, np.abs(bends) + doubt).clip(1e-9)
            changed = self._reshape(axes * np.sqrt(2 * drop / bends).clip(_SHRINK, _GROW))
            if changed or length > _ARRIVED:
                continue
            arrivals += 1
            if not final or arrivals == _MOST_FINAL_ROUNDS or (pooled and precise):
                return found
        return self._result(False)

    def _goal(
        self, fitted: Quadratic, bends: FloatArray, axes: FloatArray, edges: FloatArray, drop: float
    ) -> tuple[FloatArray, Any]:
        """Return the quadratic's top within the edges, and the parameters that it puts on one."""
        slopes = axes.T @ fitted.gradient
        level = slopes**2 < 9 * np.diag(axes.T @ fitted.gradient_covariance @ axes)
        slopes[level & (bends < 3 * fitted.curvature_error)] = 0  # or it would wander on a ridge
        roots = np.sqrt(np.maximum(np.maximum(bends, 0.1 * drop), np.abs(slopes) / _LONGEST_STEP))
        sizes = np.linalg.norm(self.basis, axis=1)
        matrix = (axes * roots).T @ np.linalg.inv(self.basis / sizes[:, None])
        found = lsq_linear(matrix, slopes / roots, (edges - self.centre) / sizes, method="bvls")
        sides = [found.active_mask < 0, found.active_mask > 0]
        goal = np.select(sides, list(edges), self.centre + found.x * sizes)
        return goal, (np.abs(goal - edges) < _NEXT_TO * sizes).any(axis=0)

    def _reshape(self, change: FloatArray) -> bool:
        """Take new axes, no longer than makes sense, and say whether they differ much."""
        sizes = np.maximum(_WIDEST * self._units, np.abs(self.centre))
        most = np.where(self._in_logs, _WIDEST_LOG, sizes)[:, None]
        basis = self.basis @ change
        basis /= np.maximum(np.abs(basis / most).max(axis=0), 1)
        factors = np.linalg.svd(np.linalg.solve(self.basis, basis), compute_uv=False)
        self.basis = basis
        return bool(factors.max() > 0.85 * _GROW or factors.min() < 1.4 * _SHRINK)

    def _maximum(self, fitted: Quadratic) -> tuple[Maximum, bool]:
        """The covariance is the inverse curvature, plus what noise does to the estimate.

        Also say whether both are precise.
        """
        bends, axes = np.linalg.eigh(fitted.curvature)
        clear = bends > max(3 * fitted.curvature_error, _FLAT)
        ridges = np.abs(self.basis @ axes[:, ~clear])
        flat = (ridges > 0.5 * np.linalg.norm(self.basis, axis=1)[:, None]).any(axis=1)
        errors = axes[:, clear] / np.sqrt(bends[clear])
        noise = errors.T @ fitted.gradient_covariance @ errors
        shake = math.sqrt(np.linalg.eigvalsh(noise).max(initial=0))
        unsure = fitted.curvature_error / bends[clear]
        found = self._result(shake < 1, flat)
        errors = self.basis @ errors * np.where(self._in_logs, found.values[self._free], 1)[:, None]
        known, errors = self._free[~flat], errors[~flat]
        if found.converged:
            spread = np.diag(1 + unsure**2) + noise
            found.covariance[np.ix_(known, known)] = errors @ spread @ errors.T
        return found, bool(clear.all() and max(shake, *unsure, 0) < _PRECISION)

    def _result(self, converged: bool, flat: Any = slice(0)) -> Maximum:
        """Without a likelihood, which needs a run of its own, and as yet without a covariance."""
        names, values = self.objective.names, np.array(list(self.values().values()))
        held = [name for i, name in enumerate(names) if i not in self._free]
        unknown = np.full((len(names), len(names)), np.nan)
        return Maximum(
            values, math.nan, unknown, converged, held, [names[i] for i in self._free[flat]]
        )

    def find_scales(self, evaluate: Evaluate) -> None:
        """Where the sign makes no difference, take the start's, and logarithms: they skew less."""
        for i in np.flatnonzero(~self._in_logs & (self.objective.start != 0)):
            if (size := abs(self.centre[i])) < _ARRIVED * np.linalg.norm(self.basis[i]):
                continue
            signs = np.where(np.arange(len(self.centre)) == i, -1, 1)
            here, there = self._terms(evaluate, np.array([self.centre, signs * self.centre])).sum(
                axis=1
            )
            if there > here - 1 - 4 * self.noise:
                self.basis[i] /= self.centre[i]
                self.centre[i], self._units[i], self.objective.logarithmic[i] = (
                    np.log(size),
                    1,
                    True,
                )

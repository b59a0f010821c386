"""The log-likelihood as the search sees it: its coordinates, its edges and its derivatives."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray, choice, real, show
from levysde.inference.likelihood import Likelihood

Mask = NDArray[np.bool_]
Bounds = Mapping[str, tuple[float, float]]

# How a model refuses a value. A TypeError comes from the complex power of a negative number.
REFUSALS = (ValueError, ArithmeticError, TypeError, AssertionError)
_CHANGE = 0.02  # of the terms, in norm, over a difference: about that share of a standard error
_LEAST_CHANGE = 1e-6  # of the terms themselves: far from the maximum their rounding is large
_LEAST_SCORE = 1e-6
_LONGEST_LOG_STEP = 0.02


def read_bounds(bounds: Any, start: dict[str, float]) -> Bounds:
    """Return the argument `bounds` of `fit`, with both ends of each."""
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict of (low, high) by name, got {show(bounds)}.")
    limits = {}
    for key, pair in (bounds or {}).items():
        name = f"bounds[{key!r}]"
        choice("A name in bounds", key, start)
        if np.shape(pair) != (2,):
            raise TypeError(f"{name} must be a pair (low, high), got {show(pair)}.")
        low, high = (
            default if end is None else real(name, end)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not low < high:
            raise ValueError(
                f"{name} must have low < high, got {show(pair)}. To fix a parameter, leave it out "
                "of start and give it a value in model."
            )
        if not low <= start[key] <= high:
            raise ValueError(f"start[{key!r}] must lie in {name} = {show(pair)}, got {start[key]}.")
        limits[key] = low, high
    return limits


class Derivatives(NamedTuple):
    """`scale` is about the square root of the curvature along each axis, or 0 where it is flat."""

    gradient: FloatArray
    scale: FloatArray
    products: FloatArray  # the sum of each term's scores times their transpose
    best: tuple[float, FloatArray]  # the largest rise that the differences met, and where
    hessian: FloatArray | None = None  # if the likelihood has an expansion
    exact: bool = False  # whether that is the true Hessian, or one to search with

    def axes(self, free: Mask) -> tuple[FloatArray, FloatArray]:
        """Return the eigenvalues and eigenvectors of the correlations of the scores."""
        products = self.products[free][:, free]
        lengths = np.sqrt(np.diag(products))
        lengths[lengths == 0] = 1
        sizes, directions = np.linalg.eigh(products / np.outer(lengths, lengths))
        return sizes, directions


class Objective:
    """A point has the logarithm of each parameter that can't be 0, and the value of the others."""

    def __init__(
        self,
        likelihood: Likelihood,
        start: Mapping[str, float],
        bounds: Bounds,
        count: Callable[[int], None],
    ) -> None:
        self.likelihood, self.names, self._count = likelihood, list(start), count
        self.start = np.array(list(start.values()))
        self._bounds = np.array([bounds.get(name, (-np.inf, np.inf)) for name in start]).T
        self.logarithmic = np.array([self._excludes_zero(i) for i in range(len(start))])
        self.steps = np.where(self.logarithmic | (self.start == 0), 1, np.abs(self.start)) * 1e-3
        self._edges: dict[tuple[int, float], float] = {}
        self.switch(likelihood)

    def _excludes_zero(self, i: int) -> bool:
        values = self.start.copy()
        values[i] = 0
        return bool(self.start[i]) and self._terms_at(values) is None

    def point(self, values: FloatArray) -> FloatArray:
        return np.where(self.logarithmic, np.log(np.abs(values)), values)

    def values(self, point: FloatArray) -> FloatArray:
        values = np.where(self.logarithmic, np.copysign(np.exp(point), self.start), point)
        for (i, edge), value in self._edges.items():  # exp(log(x)) may round past an edge
            if point[i] == edge:
                values[i] = value
        return values

    def named(self, values: FloatArray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def switch(self, likelihood: Likelihood) -> None:
        """Take another likelihood, in the same coordinates."""
        self.likelihood = likelihood
        self._last: tuple[bytes, FloatArray | None] = b"", None

    def _within_bounds(self, values: FloatArray) -> bool:
        return bool(np.all((self._bounds[0] <= values) & (values <= self._bounds[1])))

    def allows(self, point: FloatArray) -> bool:
        return self._within_bounds(self.values(point))

    def _terms_at(self, values: FloatArray) -> FloatArray | None:
        if not (self._within_bounds(values) and np.isfinite(values).all()):
            return None
        self._count(len(self.likelihood))
        try:
            return self.likelihood.terms(self.named(values))
        except REFUSALS:
            return None

    def terms(self, point: FloatArray) -> FloatArray | None:
        """Return the log density of each transition, or None where there is none."""
        if point.tobytes() != self._last[0]:
            self._last = point.tobytes(), self._terms_at(self.values(point))
        return self._last[1]

    def llf(self, point: FloatArray) -> float:
        terms = self.terms(point)
        return -math.inf if terms is None else float(terms.sum())

    def edge(self, point: FloatArray, i: int, move: float) -> float:
        """Return where a bound or the model's refusal ends a move along one axis, or else inf."""
        values, moved = self.values(point), point.copy()
        moved[i] += move
        inside, outside = values[i], self.values(moved)[i]

        def allowed(value: float) -> bool:
            values[i] = value
            try:
                return self._within_bounds(values) and bool(
                    self.likelihood.model(**self.named(values))
                )
            except REFUSALS:
                return False

        if not math.isfinite(outside) or allowed(outside):
            return math.copysign(math.inf, move)
        for _ in range(40):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if allowed(middle) else (inside, middle)
        # An edge is mostly a bound, or a round number such as 2.
        exact = [0.0, *self._bounds[:, i], float(f"{inside:.7g}")]
        low, high = sorted([inside, outside])
        values[i] = next((x for x in exact if low <= x <= high and allowed(x)), inside)
        edge = float(self.point(values)[i])
        self._edges[i, edge] = values[i]
        return edge

    def derivatives(self, point: FloatArray) -> Derivatives:
        """Return the derivatives at a point that has a likelihood."""
        if found := self.expanded(point):
            return found
        centre = self.terms(point)
        assert centre is not None
        probes = [(0.0, point)]
        along = [self._along(point, centre, i, probes) for i in range(len(point))]
        first, second = zip(*along, strict=True)
        self._last = point.tobytes(), centre
        scores, curvature = np.array(first), -np.array(second)
        best = max(probes, key=lambda probe: probe[0])
        products = scores @ scores.T
        return Derivatives(scores.sum(axis=1), _scale(curvature, products), products, best)

    def neighbours(self, point: FloatArray) -> list[dict[str, float]]:
        """Return the values at the point, and then those a small step away in each parameter."""
        steps = np.diag(self.steps)
        moves = [point, *(point + h if self.allows(point + h) else point - h for h in steps)]
        return [self.named(self.values(moved)) for moved in moves]

    def expanded(self, point: FloatArray) -> Derivatives | None:
        """Return the derivatives, if the likelihood has them without differences."""
        if not (self.allows(point) and np.isfinite(values := self.values(point)).all()):
            return None
        try:
            found = self.likelihood.expansion(
                self.named(values), lambda: self.neighbours(point)[1:]
            )
        except REFUSALS:
            return None
        if found is None:
            return None
        self._count(len(self.likelihood))
        self._last = point.tobytes(), found.terms
        stretch = np.where(self.logarithmic, values, 1)
        gradient, both = found.scores.sum(axis=1) * stretch, np.outer(stretch, stretch)
        products = found.scores @ found.scores.T * both
        sizes = np.sqrt(np.diag(products))
        if not sizes.min() > _LEAST_SCORE:  # flat to first order: only a step can tell more
            return None
        longest = np.where(self.logarithmic, _LONGEST_LOG_STEP, np.inf)
        self.steps = np.minimum(_wanted_change(found.terms) / sizes, longest)
        hessian = found.hessian * both + np.diag(gradient * self.logarithmic)
        scale = _scale(-np.diag(hessian), products)
        return Derivatives(gradient, scale, products, (0.0, point), hessian, found.exact)

    def _along(
        self, point: FloatArray, centre: FloatArray, i: int, probes: list[tuple[float, FloatArray]]
    ) -> tuple[FloatArray, float]:
        """Return the scores and the second derivative, by a step that suits this parameter."""

        def change(step: float) -> FloatArray | None:
            moved = point.copy()
            moved[i] += step
            if (terms := self.terms(moved)) is None:
                return None
            probes.append((float(np.sum(terms := terms - centre)), moved))
            return terms

        h, longest = self.steps[i], _LONGEST_LOG_STEP if self.logarithmic[i] else math.inf
        target = _wanted_change(centre)
        for attempts_left in reversed(range(10)):
            if (near := change(h)) is None:
                near = change(h := -h)
            size = math.inf if near is None else float(np.linalg.norm(near))
            wanted = min(abs(h) * np.clip(target / np.float64(size), 1e-3, 1e3), longest)
            if near is not None and (0.1 < wanted / abs(h) < 10 or not attempts_left):
                if size < 1e-9:
                    break
                self.steps[i] = wanted
                if (back := change(-h)) is not None:
                    return (near - back) / (2 * h), float(np.sum(near + back)) / h**2
                if (half := change(h / 2)) is not None:
                    return (4 * half - near) / h, 4 * float(np.sum(near - 2 * half)) / h**2
            if near is None:
                longest = abs(h) / 20
            h = max(wanted, abs(h) / 30) if near is None else wanted
        return np.zeros_like(centre), 0.0


def _wanted_change(terms: FloatArray) -> float:
    return max(_CHANGE, _LEAST_CHANGE * float(np.linalg.norm(terms)))


def _scale(curvature: FloatArray, products: FloatArray) -> FloatArray:
    """Far from the maximum, or in a wrong model, the scores' spread is not the curvature."""
    return np.sqrt(np.where(curvature > 0, curvature, np.diag(products)))

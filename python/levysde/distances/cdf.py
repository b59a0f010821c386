"""Distances from a sample to a law that is known through its distribution function alone.

Such a function may be slow, so it is called on few points, many at a time.
"""

import math
from typing import Protocol, runtime_checkable

import numpy as np

from levysde._checks import FloatArray, finite_array, real, real_array, show

_THIN_TAIL = 1e-8  # below this, 1 - cdf(x) has too few digits to follow
_LOGIT_STEP = 0.02


@runtime_checkable
class HasCdf(Protocol):
    def cdf(self, x: FloatArray, /) -> object: ...


def check_power(k: object) -> float:
    """Return the power of a Wasserstein distance."""
    power = real("k", k)
    if not 0 < power <= 1:
        raise ValueError(f"k must be in (0, 1], got {power}.")
    return power


def check_sample(name: str, value: object) -> FloatArray:
    """Return a sample with shape (n, d)."""
    if callable(value):
        raise TypeError(
            f"{name} must be a sample or have a cdf method, got {show(value)}. If this function is "
            "a cdf, pass types.SimpleNamespace(cdf=function)."
        )
    sample = finite_array(name, value)
    if sample.ndim not in (1, 2) or sample.size == 0:
        raise ValueError(
            f"{name} must be a sample of shape (n,) or (n, d), got shape {sample.shape}."
        )
    return sample.reshape(len(sample), -1)


def probabilities(law: HasCdf, x: FloatArray) -> FloatArray:
    """Return ``law.cdf(x)``, checked."""
    values = real_array("cdf(x)", law.cdf(x))
    if values.shape != x.shape:
        raise ValueError(
            f"The cdf of {show(law)} must give one value per point, got shape {values.shape} for "
            f"{len(x)} points. Wrap it in np.vectorize, or pass samples."
        )
    if (bad := ~((values > -1e-6) & (values < 1 + 1e-6))).any():
        raise ValueError(
            f"The cdf of {show(law)} must give probabilities, got {values[bad][0]} at {x[bad][0]}."
        )
    return values


def largest_gap(sample: FloatArray, law: HasCdf) -> float:
    """Return sup |F_n - F| exactly, by bisecting only the stretches that could hold it."""
    values, counts = np.unique(sample, return_counts=True)
    # The law may have atoms, so each value is approached from below as well.
    points = np.column_stack([np.nextafter(values, -math.inf), values]).ravel()
    reached = np.cumsum(counts)
    empirical = np.column_stack([reached - counts, reached]).ravel() / len(sample)
    known = np.full(len(points), np.nan)
    wanted = np.unique(np.linspace(0, len(points) - 1, 65).astype(int))
    gap = 0.0
    while wanted.size:
        known[wanted] = probabilities(law, points[wanted])
        gap = max(gap, float(np.abs(known[wanted] - empirical[wanted]).max()))
        seen = np.flatnonzero(~np.isnan(known))
        left, right = seen[:-1], seen[1:]
        most = np.maximum(empirical[right] - known[left], known[right] - empirical[left])
        wanted = ((left + right) // 2)[(most > gap) & (right - left > 1)]
    return gap


class CdfTable:
    """A piecewise linear copy of a distribution function, with power laws beyond its ends."""

    def __init__(self, law: HasCdf, near: FloatArray) -> None:
        low, centre, high = np.quantile(near, [0.25, 0.5, 0.75], method="nearest").tolist()
        unit = (high - low) or abs(centre) or 1.0
        left, right = _ladder(law, centre, -unit), _ladder(law, centre, unit)
        x = np.concatenate([left[::-1], [centre], right])
        p = probabilities(law, x)
        for _ in range(200):
            p = np.maximum.accumulate(p)
            held = np.clip(p, _THIN_TAIL, 1 - _THIN_TAIL)
            middle = x[:-1] / 2 + x[1:] / 2
            coarse = np.diff(np.log(held / (1 - held))) > _LOGIT_STEP
            at = np.flatnonzero(coarse & (x[:-1] < middle) & (middle < x[1:]))
            if at.size == 0:
                break
            x = np.insert(x, at + 1, middle[at])
            p = np.insert(p, at + 1, np.minimum(probabilities(law, middle[at]), p[at + 1]))
        self._x, self._p = x, np.maximum.accumulate(p)
        median = np.interp(0.5, self._p, x)
        self._beyond = _remainder(median - x, self._p)
        self._beyond += _remainder(x[::-1] - median, 1 - self._p[::-1])

    def quantiles(self, count: int) -> FloatArray:
        """Return the medians of `count` slices of equal probability."""
        return np.asarray(np.interp((np.arange(count) + 0.5) / count, self._p, self._x))

    def area_to(self, sample: FloatArray) -> float:
        """Return the integral of |F_n - F|."""
        x = np.union1d(self._x, sample)
        smooth = np.interp(x, self._x, self._p, left=0, right=1)
        steps = np.searchsorted(np.sort(sample), x[:-1], side="right") / len(sample)
        start, end = smooth[:-1] - steps, smooth[1:] - steps
        height = np.abs(start + end) / 2
        crosses = start * end < 0
        height[crosses] = (start**2 + end**2)[crosses] / (2 * (end - start)[crosses])
        return float(np.sum(height * np.diff(x))) + self._beyond

    def usual_area(self, n: float) -> float:
        """Return the mean of `area_to` for n points drawn from this law."""
        return usual_area(self._x, (self._p[:-1] + self._p[1:]) / 2, n) + 2 * self._beyond


def usual_area(x: FloatArray, p: FloatArray, n: float) -> float:
    """Return about E of the integral of |F_n - F|, for an F that is p between neighbouring x."""
    variance = np.maximum(p * (1 - p), 0)
    # A count is Gaussian in the bulk, and far out it is nearly always 0.
    deviation = np.minimum(np.sqrt(2 * variance / (math.pi * n)), 2 * variance)
    return float(np.sum(deviation * np.diff(x)))


def _ladder(law: HasCdf, centre: float, unit: float) -> FloatArray:
    """Return points ever farther to one side, up to where the tail is thin."""
    points = []
    while abs(unit) < 1e300:
        points.append(centre + unit)
        below = probabilities(law, np.array(points[-1:]))[0]
        if (below if unit < 0 else 1 - below) <= _THIN_TAIL:
            return np.array(points)
        unit *= 4
    raise ValueError(
        f"The cdf of {show(law)} does not tend to {int(unit > 0)}. Pass a distribution function, "
        "or samples."
    )


def _remainder(distance: FloatArray, tail: FloatArray) -> float:
    """Return the integral of a tail beyond its first point: inf if it falls no faster than 1/x."""
    inner, outer = np.searchsorted(tail, [1000 * _THIN_TAIL, 10 * _THIN_TAIL])
    if tail[0] <= 0 or not 0 < distance[inner] < distance[outer]:
        return 0.0
    index = math.log(tail[inner] / tail[outer]) / math.log(distance[outer] / distance[inner])
    return float(distance[0] * tail[0] / (index - 1)) if index > 1.001 else math.inf

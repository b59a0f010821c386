"""Whether sampled values have a mean or a variance, judged from the most extreme of them.

Far out, the excess over a threshold has a generalised Pareto law (Pickands, 1975). Moments exist
below the order 1 / shape, which is called the tail index.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray

KEPT = 1024  # from each end; they give the shape to about 0.05
_LONG = 16  # times what is kept; from there on it pays to sift before partitioning
_FEWEST = 20
_FEW_EVENTS = 100


class Tails(NamedTuple):
    """The largest values of a sample and of its negative, along the last axis in any order.

    Leading axes are separate samples. A value that is not finite is held as -inf.
    """

    extremes: FloatArray  # (2, ..., at most KEPT + 1)
    size: int

    @classmethod
    def of(cls, values: FloatArray) -> Tails:
        """Keep the ends of the samples that lie along the last axis."""
        if values.shape[-1] >= _LONG * (KEPT + 1):
            rows = values.reshape(-1, values.shape[-1])
            ends = np.stack([_ends_of_long(row) for row in rows], axis=1)
            return cls(ends.reshape(2, *values.shape[:-1], -1), values.shape[-1])
        both = np.stack([values, -values])
        both[:, ~np.isfinite(values)] = -np.inf
        return cls(_largest(both), values.shape[-1])

    def merged(self, other: Tails) -> Tails:
        """Return the ends of both samples together. No split or order of the work shows."""
        joined = np.concatenate([self.extremes, other.extremes], axis=-1)
        return Tails(_largest(joined), self.size + other.size)

    def constant(self) -> NDArray[np.bool_]:
        """Return whether each sample holds one value only."""
        largest, least_negated = self.extremes.max(axis=-1)
        return np.asarray(largest == -least_negated)

    def span(self) -> FloatArray:
        """Return each sample's largest value less its least."""
        return np.asarray(self.extremes.max(axis=-1).sum(axis=0))

    def tied(self) -> NDArray[np.bool_]:
        """Return whether each sample takes its largest or its least value more than once."""
        ends = np.sort(self.extremes, axis=-1)
        return np.asarray((ends[..., -1] == ends[..., -min(2, self.size)]).any(axis=0))

    def sparse(self) -> NDArray[np.bool_]:
        """Return whether each sample is one value but for a few events, too few for a variance."""
        high, low_negated = np.sort(self.extremes, axis=-1)[..., -min(_FEW_EVENTS, self.size)]
        return np.asarray(high == -low_negated)

    def index_below(self, order: float) -> float | None:
        """Return the lowest tail index among the samples, if it seems to be below `order`."""
        depth = int(min(self.size / 5, 3 * math.sqrt(self.size), KEPT))
        rows = np.sort(self.extremes, axis=-1).reshape(-1, self.extremes.shape[-1])
        shapes = [_shape_above(row[np.isfinite(row)], depth, 1 / order) for row in rows]
        return 1 / max(shapes) if any(shapes) else None


def tail_index_below(values: FloatArray, order: float) -> float | None:
    """Return the tail index of a 1-D sample if its moment of this order seems not to exist.

    None means no evidence against the moment, which is all that under 100 values can give.
    """
    return Tails.of(values).index_below(order) if values.size else None


def describe_heavy_tail(name: str, index: float) -> str:
    """Say what a tail index below 2 means for an average."""
    lacking = "neither a mean nor a variance" if index < 1.1 else "no variance"
    return (
        f"The {name} have a heavy tail, of index about {index:.2g}: they may have {lacking}, and "
        "then the standard error means nothing."
    )


def _largest(values: FloatArray) -> FloatArray:
    spare = values.shape[-1] - KEPT - 1
    if spare <= 0:
        return values
    values.partition(spare, axis=-1)
    return values[..., spare:].copy()


def _ends_of_long(values: FloatArray) -> FloatArray:
    """Each of KEPT + 1 groups has a value at or above the least of their maxima."""
    ends, finite = [], np.isfinite(values)
    for signed in values, -values:
        usable = signed if finite.all() else np.where(finite, signed, -np.inf)
        groups = usable[: len(usable) - len(usable) % (KEPT + 1)].reshape(-1, KEPT + 1)
        floor = groups.max(axis=0).min()
        above = usable.compress(usable > floor)
        ends.append(_largest(np.append(above, np.full(max(KEPT + 1 - len(above), 0), floor))))
    return np.array(ends)


def _shape_above(ascending: FloatArray, depth: int, limit: float) -> float:
    """Return the shape if it is above the limit, and otherwise 0."""
    shape, count = _fit(ascending, depth)
    # An exponential tail has shape 0, with a standard error of 1 / sqrt(count).
    if count == 0 or shape <= max(limit, 3.5 / math.sqrt(count)):
        return 0.0
    # Rare jumps, and tempered ones, look heavy beside the bulk but not among themselves.
    while (depth := depth // 2) >= _FEWEST:
        further, count = _fit(ascending, depth)
        if count and further + 2.5 * (1 + limit) / math.sqrt(count) < limit:
            return 0.0
    return shape


def _fit(ascending: FloatArray, depth: int) -> tuple[float, int]:
    """Return the shape of the top values, and how many gave it (Zhang and Stephens, 2009).

    The estimate averages the profile likelihood over shape / scale, so it needs no iteration.
    """
    top = ascending[-depth - 1 :] / 2  # so that differences can't overflow
    excess = top[top > top[:1]] - top[:1]
    count = len(excess)
    if len(np.unique(excess)) < _FEWEST:
        return 0.0, 0
    with np.errstate(over="ignore"):
        excess = np.minimum(excess / excess[count // 4], 1e300)
    nodes = 20 + math.isqrt(count)
    ratios = (np.sqrt(nodes / (np.arange(nodes) + 0.5)) - 1) / 3 - 1 / excess[-1]
    ratios = ratios[ratios != 0]
    shapes = np.log1p(np.outer(ratios, excess)).mean(axis=1)
    likelihood = count * (np.log(ratios / shapes) - shapes)
    ratio = np.average(ratios, weights=np.exp(likelihood - likelihood.max()))
    return float(np.log1p(ratio * excess).mean()), count

"""Merges moments in one binary tree over the path index, so that no split of the work shows.

The last axis holds count, mean and sum of squared deviations.
"""

from collections.abc import Iterable

import numpy as np

from levysde._checks import FloatArray


def merge(a: FloatArray, b: FloatArray) -> FloatArray:
    """Return the moments of two samples together (Chan, Golub and LeVeque, 1979)."""
    merged = np.empty(np.broadcast(a, b).shape)
    count = np.add(a[..., 0], b[..., 0], out=merged[..., 0])
    share = b[..., 0] / np.maximum(count, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        gap = b[..., 1] - a[..., 1]
        shift = gap * share
        merged[..., 1] = a[..., 1] + shift
        merged[..., 2] = a[..., 2] + b[..., 2] + shift * (gap * a[..., 0])
    return merged


def merge_tree(groups: FloatArray) -> FloatArray:
    """Merge neighbours along the first axis until one is left."""
    while len(groups) > 1:
        paired = len(groups) // 2 * 2
        groups = np.concatenate([merge(groups[:paired:2], groups[1:paired:2]), groups[paired:]])
    return np.array(groups[0])


class MomentSum:
    """Continues `merge_tree` over one run's batches, whose size is a power of two."""

    def __init__(self) -> None:
        self._subtrees: list[FloatArray] = []
        self._added = 0

    def add(self, moments: FloatArray) -> None:
        self._added += 1
        carries = (self._added & -self._added).bit_length() - 1
        for _ in range(carries):
            moments = merge(self._subtrees.pop(), moments)
        self._subtrees.append(moments)

    def total(self) -> FloatArray:
        total = self._subtrees[-1]
        for earlier in reversed(self._subtrees[:-1]):
            total = merge(earlier, total)
        return total


def total_moments(batches: Iterable[FloatArray]) -> FloatArray:
    """Merge the moments of one run's batches."""
    total = MomentSum()
    for moments in batches:
        total.add(moments)
    return total.total()


def moments_of(values: FloatArray) -> FloatArray:
    """Return the moments along the first axis, leaving out NaN."""
    counted = ~np.isnan(values)
    count = counted.sum(axis=0)
    mean = np.where(counted, values, 0).sum(axis=0) / np.maximum(count, 1)
    return np.stack([count, mean, (np.where(counted, values - mean, 0) ** 2).sum(axis=0)], axis=-1)

"""The one reduction over paths, and the means and sampling intervals that it gives."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.job import Batch
from levysde.engine.moments import MomentSum, merge, merge_tree, moments_of
from levysde.estimates.tails import Tails

NORMAL_975 = 1.959963984540054


class Average(NamedTuple):
    """The moments of some values over paths, as (..., 3), and the ends of their samples."""

    moments: FloatArray
    tails: Tails

    @classmethod
    def of(cls, values: FloatArray) -> Average:
        """Reduce (path, value). A NaN spreads to its mean."""
        columns = np.ascontiguousarray(values.T)
        moments = moments_of(columns.T)
        moments[moments[:, 0] < len(values)] = len(values), np.nan, np.nan
        return cls(moments, Tails.of(columns))

    @classmethod
    def of_batch(cls, batch: Batch) -> Average:
        """Take a `Moments` observer, and a `Record` observer whose tails are to be tested."""
        moments, values = batch.results
        return cls(moments, Tails.of(np.moveaxis(values, 0, -1)))

    @classmethod
    def total(cls, batches: Iterable[Average]) -> Average:
        """Merge the batches of one run."""
        moments, tails = MomentSum(), None
        for batch in batches:
            moments.add(batch.moments)
            tails = batch.tails if tails is None else tails.merged(batch.tails)
        assert tails is not None
        return cls(moments.total(), tails)

    def merged(self, later: Average) -> Average:
        return Average(merge(self.moments, later.moments), self.tails.merged(later.tails))

    @property
    def n_alive(self) -> FloatArray:
        return self.moments[..., 0]

    @property
    def mean(self) -> FloatArray:
        return np.where(self.n_alive > 0, self.moments[..., 1], np.nan)

    @property
    def variance(self) -> FloatArray:
        return self.moments[..., 2] / np.where(self.n_alive > 1, self.n_alive - 1, np.nan)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.moments).all())


def in_groups(moments: FloatArray, size: int) -> FloatArray:
    """Merge each `size` neighbours along the first axis, as a bootstrap wants them."""
    padded = np.pad(moments, [(0, -len(moments) % size), *[(0, 0)] * (moments.ndim - 1)])
    return merge_tree(padded.reshape(-1, size, *moments.shape[1:]).swapaxes(0, 1))


def path_moments(values: FloatArray, alive: Any) -> FloatArray:
    """Return the moments of each row of (path, value) by itself."""
    moments = np.zeros((*values.shape, 3))
    moments[..., 0], moments[..., 1] = alive[:, None], np.where(alive[:, None], values, 0)
    return moments


class Sampled(NamedTuple):
    """Means over a study's own paths, all in one shape.

    `below` and `above` reach to the ends of the 95% interval for sampling alone. `event` is how far
    one path's value may jump when the path moves a little, or 0 if it can't.
    """

    value: FloatArray
    stderr: FloatArray
    spread: FloatArray
    below: FloatArray
    above: FloatArray
    event: FloatArray

    @classmethod
    def of(cls, moments: FloatArray, *, void: bool = False) -> Sampled:
        """Return the means with Student's intervals, or NaN if they are `void`."""
        count, mean, squares = np.moveaxis(moments, -1, 0)
        variance = squares / np.where((count > 1) & (not void), count - 1, np.nan)
        stderr = np.sqrt(variance / count)
        with np.errstate(invalid="ignore"):
            reach = student_975(count) * stderr
        value = np.where((count > 0) & (not void), mean, np.nan)
        return cls(value, stderr, np.sqrt(variance), reach, reach, np.zeros_like(value))

    @property
    def rounding(self) -> FloatArray:
        return 1e-11 * (abs(self.value) + self.spread)

    @property
    def scale(self) -> FloatArray:
        """The size of change that may saturate: the spread, or a rare event's whole mean."""
        return self.spread * (self.spread / np.maximum(self.spread + 1e-300, self.event))


def student_975(count: FloatArray) -> FloatArray:
    """Return the 97.5% point of Student's law for a mean of so many values."""
    if count.min() > 1000:  # one term of the expansion gives six digits, and spares an import
        return NORMAL_975 + (NORMAL_975**3 + NORMAL_975) / (4 * (count - 1))
    from scipy.special import stdtrit

    return np.asarray(stdtrit(count - 1, 0.975))

"""The law that the ensembles are measured against, and how near sampling lets them come to it."""

import math
from typing import Any

import numpy as np

from levysde._checks import FloatArray, show
from levysde.distances import kolmogorov, wasserstein
from levysde.distances.cdf import CdfTable, HasCdf, check_sample, probabilities, usual_area
from levysde.studies.invariant.mixing import sampling_noise

_MATCHED = 400  # points of each side, where the distance needs an optimal matching
_DRAWS = 100_000
_SPLITS = 4


def check_reference(reference: Any, dim: int, key: int) -> FloatArray | HasCdf:
    """Return samples of shape (n, d), or a scalar law."""
    reference = getattr(reference, "samples", reference)
    if isinstance(reference, HasCdf):
        if dim == 1:
            probabilities(reference, np.array([-0.618, 1.618]))  # a bad one fails before the run
            return reference
        # A joint cdf gives no transport, so a law of vectors is drawn from.
        if hasattr(reference, "rvs"):
            reference = reference.rvs(size=_DRAWS, random_state=np.random.default_rng(key))
        elif hasattr(reference, "sample"):
            reference = reference.sample(_DRAWS, seed=key)
        else:
            raise TypeError(
                f"reference for a system must be samples of shape (n, {dim}), or a law that can "
                f"draw them, got {show(reference)}."
            )
    sample = check_sample("reference", reference)
    if sample.shape[1] != dim:
        raise ValueError(
            f"reference must have {dim} components, as the state does, got {sample.shape[1]}. "
            f"Pass samples of shape (n, {dim})."
        )
    return sample


class Reference:
    def __init__(self, law: FloatArray | HasCdf, k: float, near: FloatArray) -> None:
        self._law, self._k = law, k
        self._matched = k < 1 or near.shape[1] > 1
        self._size = math.inf if isinstance(law, HasCdf) else len(law)
        self._target = CdfTable(law, near[:, 0]) if isinstance(law, HasCdf) else law

    def distances(self, sample: FloatArray) -> tuple[float, float]:
        """Return the Kolmogorov and Wasserstein distances from a sample."""
        return kolmogorov(sample, self._law), self._wasserstein(sample, self._target)

    def floors(self, n: int, settled: FloatArray) -> tuple[float, float]:
        """Return the 95% level of the first distance and the usual size of the second.

        They hold for n points of the reference law. Where a matching is needed, parts of `settled`
        stand in for such samples.
        """
        level = sampling_noise(n, self._size, 0.05 / settled.shape[1])
        if self._matched:
            size = int(min(len(settled) // _SPLITS, n, self._size))
            if size == 0:
                return level, math.nan
            parts = [settled[i * size : (i + 1) * size] for i in range(_SPLITS)]
            each = [self._wasserstein(parts[i - 1], parts[i]) for i in range(_SPLITS)]
            return level, float(np.mean(each))
        if isinstance(self._target, CdfTable):
            return level, self._target.usual_area(n)
        x = np.sort(self._target[:, 0])
        return level, usual_area(x, np.arange(1, len(x)) / len(x), 1 / (1 / n + 1 / len(x)))

    def _wasserstein(self, sample: FloatArray, other: FloatArray | CdfTable) -> float:
        if self._matched:
            size = min(len(sample), _MATCHED)
            if isinstance(other, CdfTable):
                other = other.quantiles(size)
            size = min(size, len(other))
            # Given samples may be in order, so a subsample must spread over them.
            return wasserstein(_thinned(sample, size), _thinned(other, size), self._k)
        if isinstance(other, CdfTable):
            return other.area_to(sample[:, 0])
        return wasserstein(sample, other)


def _thinned(sample: FloatArray, size: int) -> FloatArray:
    return sample[np.random.default_rng(0).permutation(len(sample))[:size]]

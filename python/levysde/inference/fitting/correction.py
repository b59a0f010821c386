"""Lets a cheap likelihood stand in for a dear one, by their difference to first order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from levysde._checks import FloatArray
from levysde.inference.likelihood import Values

_ALIKE = 0.08  # the largest relative difference of the two in information, along any axis
_DISTINCT = 1e-4  # the least eigenvalue of the scores' correlations, as a ridge is not linear
_CLOSE = 0.03  # in the log-likelihood


class Correction(NamedTuple):
    """What to add to the terms of `level`, near the values `origin`."""

    level: int
    origin: FloatArray
    offset: FloatArray
    slopes: FloatArray

    def at(self, values: Values) -> FloatArray:
        move = np.array(list(values.values())) - self.origin
        return np.asarray(self.offset + move @ self.slopes)


def agree(terms: FloatArray, truth: FloatArray) -> bool:
    return bool(max(abs(np.sum(terms - truth)), np.linalg.norm(terms - truth)) < _CLOSE)


def correction(
    dear: Callable[[Values], FloatArray],
    cheap: Callable[[int, Values], FloatArray],
    levels: Sequence[int],
    values: Values,
    axes: Sequence[Values],
) -> Correction | None:
    """Return the correction of the first level whose curvature is that of the dear likelihood."""
    origin = np.array(list(values.values()))
    steps = np.array([sum(np.array(list(axis.values())) - origin) for axis in axes])[:, None]
    try:
        truth = np.array([dear(point) for point in (values, *axes)])
        for level in levels:
            terms = np.array([cheap(level, point) for point in (values, *axes)])
            wanted, found = truth[1:] - truth[0], terms[1:] - terms[0]
            sizes = np.linalg.norm(wanted, axis=1, keepdims=True)
            first, second = (np.inner(a / sizes, a / sizes) for a in (found, wanted))
            if not np.isfinite([first, second]).all() or np.linalg.eigvalsh(second)[0] < _DISTINCT:
                continue
            if np.abs(eigh(first, second, eigvals_only=True) - 1).max() < _ALIKE:
                return Correction(level, origin, truth[0] - terms[0], (wanted - found) / steps)
    except (ValueError, ArithmeticError):  # the estimate is on a bound
        pass
    return None

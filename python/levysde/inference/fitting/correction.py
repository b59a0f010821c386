"""Lets a cheap likelihood stand in for a dear one, by their difference to first order."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from levysde._checks import FloatArray
from levysde.inference.likelihood import Values

Slopes = tuple[FloatArray, FloatArray]  # the terms, and their scores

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
    slopes: Callable[[int | None, Values, Sequence[Values]], Slopes],
    levels: Sequence[int],
    values: Values,
    axes: Sequence[Values],
) -> Correction | None:
    """Return the correction of the first level whose curvature is that of the dear likelihood."""
    origin = np.array(list(values.values()))
    try:
        truth, wanted = slopes(None, values, axes)
        for level in levels:
            terms, found = slopes(level, values, axes)
            first, second = products = np.array([found @ found.T, wanted @ wanted.T])
            products /= np.sqrt(np.outer(*[np.diag(second)] * 2))
            if not np.isfinite(products).all() or np.linalg.eigvalsh(second)[0] < _DISTINCT:
                continue
            if np.abs(eigh(first, second, eigvals_only=True) - 1).max() < _ALIKE:
                return Correction(level, origin, truth - terms, wanted - found)
    except (ValueError, ArithmeticError):  # the estimate is on a bound
        pass
    return None

"""Measures a likelihood's error against a finer one, in `llf` and in the estimates."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.fitting.transitions import scattered

_SAMPLE, _EXTREMES = 400, 24  # transitions in a first look, and of each kind that it must include
_SAFETY = 1.5  # the finer likelihood has a quarter to a half of the error itself
_LOST = 1.0  # the error that a transition counts for, if the finer likelihood gives it no value
_COLLINEAR = 1e-7


class Subsample(NamedTuple):
    """Transitions, and how many each stands for."""

    chosen: Any
    weights: FloatArray

    @staticmethod
    def of(among: Any, terms: FloatArray, dt: FloatArray, size: int = _SAMPLE) -> "Subsample":
        """Errors gather in rare moves, beside walls and in long steps, so all of those are in."""
        if len(among) <= 1.5 * size:
            return Subsample(among, np.ones(len(among)))
        keys = [terms[among], -terms[among], *([-dt[among]] if dt.size > 1 else [])]
        count = _EXTREMES * size // _SAMPLE
        sure = np.unique([np.argpartition(key, count)[:count] for key in keys])
        rest = np.setdiff1d(scattered(len(among), size), sure)
        weights = np.append(
            np.ones(len(sure)), np.full(len(rest), (len(among) - len(sure)) / len(rest))
        )
        return Subsample(among[np.append(sure, rest)], weights)

    def llf_error(self, changes: FloatArray) -> float:
        """Of the transitions left out, the changes add up by chance, plus half their squares."""
        changes, seen = finite(changes), self.weights == 1
        unseen = float(self.weights[~seen] @ changes[~seen] ** 2)
        known = max(abs(changes[seen].sum()), np.linalg.norm(changes[seen]) / 2)
        return _SAFETY * float(np.hypot(known, np.sqrt(unseen) / _SAFETY) + unseen / 2 / _SAFETY)

    def blur(self, changes: FloatArray) -> float:
        """Return a bound on what the errors can add to Kolmogorov's statistic, times n."""
        return float(self.weights @ np.minimum(np.abs(finite(changes)), 1)) / 2


def finite(changes: FloatArray) -> FloatArray:
    return np.where(np.isfinite(changes), changes, _LOST)


def shift(
    sample: Subsample,
    changes: FloatArray,
    terms: FloatArray,
    along: Callable[[Any], tuple[FloatArray, FloatArray]],
    axes: Sequence[Any],
) -> float:
    """Return the most standard errors by which the finer likelihood would move an estimate.

    `along` gives the terms and the sample's changes at each of `axes`, a small step away.
    """
    scores, slopes = [], []
    for axis in axes:
        try:
            moved_terms, moved_changes = along(axis)
        except (ValueError, ArithmeticError):  # the estimate is on a bound
            continue
        if size := np.linalg.norm(score := moved_terms - terms):
            scores.append(score / size)
            slopes.append(
                sample.weights @ np.nan_to_num(moved_changes - changes, False, 0, 0, 0) / size
            )
    if not scores:
        return 0.0
    covariance = np.linalg.pinv(np.inner(scores, scores), _COLLINEAR, hermitian=True)
    return _SAFETY * float(np.max(np.abs(covariance @ slopes) / np.sqrt(np.diag(covariance))))

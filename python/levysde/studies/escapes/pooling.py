"""What independent repeats say together."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from levysde._checks import FloatArray
from levysde.studies.escapes.repeats import N_WINDOWS, Repeat

# Of means over repeats: the escaped and the lived weight by window, and the remaining weight.
Formula: TypeAlias = Callable[[FloatArray, FloatArray, FloatArray], FloatArray]

_SETTLED = slice(N_WINDOWS // 4, None)
_SECOND, _EARLY = slice(1, 2), slice(N_WINDOWS // 4, N_WINDOWS // 2)
_LATE = slice(N_WINDOWS // 2, None)
_EARLY_FACTOR = 2  # by which the second window's rate may differ; what is left of it soon fades
_NOTICEABLE, _SIGNIFICANT = 0.1, 3
_BEGUN = 0.01  # of the late rate
_NEGLIGIBLE_REST = 0.02  # of the mean time


def probability(escaped: FloatArray, lived: FloatArray, remaining: FloatArray) -> FloatArray:
    return np.asarray(escaped.sum(axis=0))


def rate(
    escaped: FloatArray, lived: FloatArray, remaining: FloatArray, *, windows: slice = _SETTLED
) -> FloatArray:
    return np.asarray(escaped[windows].sum(axis=0) / lived[windows].sum(axis=0))


def time_left(escaped: FloatArray, lived: FloatArray, remaining: FloatArray) -> FloatArray:
    """What remains at the end leaves at the rate that has settled by then."""
    settled = rate(escaped, lived, remaining)
    overall = rate(escaped, lived, remaining, windows=slice(None))  # if all has left before that
    return np.where(remaining > 0, remaining / np.where(np.isnan(settled), overall, settled), 0)


def mean_time(escaped: FloatArray, lived: FloatArray, remaining: FloatArray) -> FloatArray:
    return np.asarray(lived.sum(axis=0) + time_left(escaped, lived, remaining))


def pooled(formula: Formula, repeats: Sequence[Repeat]) -> tuple[float, float]:
    """Return the formula's value, and the jackknife's standard error of its logarithm."""
    if not (count := len(repeats)):
        return math.nan, math.inf
    columns = [np.array([repeat[k] for repeat in repeats]).T for k in range(3)]
    with np.errstate(all="ignore"):
        value = float(formula(*(column.mean(axis=-1) for column in columns)))
        others = (1 - np.eye(count)) / (count - 1)
        without_each = formula(*(column @ others for column in columns))
        if count > 1 and np.ptp(without_each) == 0 and value < math.inf:
            return value, 0.0 if repeats[0].remaining == 0 or value > 0 else math.inf
        error = math.sqrt((count - 1) * np.var(np.log(without_each)))
    return value, math.inf if math.isnan(error) else error


def needs_the_rate(repeats: Sequence[Repeat]) -> bool:
    """Whether a mean time rests on what is extrapolated from the end of the repeats."""
    rest, whole = pooled(time_left, repeats)[0], pooled(mean_time, repeats)[0]
    return not rest <= _NEGLIGIBLE_REST * whole < math.inf


def _to_late(windows: slice, repeats: Sequence[Repeat]) -> tuple[float, float]:
    return pooled(lambda *m: rate(*m, windows=windows) / rate(*m, windows=_LATE), repeats)


def is_merely_noisy(repeats: Sequence[Repeat], wild: float) -> bool:
    """Whether the repeats spread so wildly, long after escapes began, that no trend would show."""
    has_begun = _to_late(slice(N_WINDOWS // 4), repeats)[0] > _BEGUN
    return has_begun and pooled(rate, repeats)[1] * math.sqrt(len(repeats)) > wild


def has_settled(repeats: Sequence[Repeat]) -> bool:
    """Whether the rate of escape has stopped changing, with room to spare."""
    (second, _), (early, error) = _to_late(_SECOND, repeats), _to_late(_EARLY, repeats)
    if not (1 / _EARLY_FACTOR < second < _EARLY_FACTOR and early > 0):
        return False
    return abs(math.log(early)) < max(_NOTICEABLE, _SIGNIFICANT * error)

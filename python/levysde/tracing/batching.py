"""Decides whether a function treats the states of a batch one by one."""

from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.errors import RULED_OUT
from levysde.tracing.callbacks import LARGEST_SQUARE, Vectorized
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.points import Points
from levysde.tracing.probing import Sample, agrees, rounding_floor, sample

NO_ARRAYS = "It does not take a batch of states either"
MIXES = "On a batch it mixes the states, as a sum over the wrong axis does"
TRUNCATES = "On a batch np.vectorize, without otypes=[float], may cut its values to integers"


def why_not_batches(
    callback: Vectorized, points: Points, extremes: FloatArray | None = None
) -> str | None:
    """Return a sentence if batches give other values than single states, at any of the times.

    `extremes` are further states, which are only put beside the others to see if they leak.
    """
    if (callback.user.name, "vectorized") in RULED_OUT.get():
        return MIXES
    tested = False
    for index, t in enumerate(points.times):
        truth = sample(
            callback.user, Points([t] * len(points.states), points.states), callback.shape
        )
        lanes = np.flatnonzero(truth.defined)
        if len(lanes) < 2:
            continue
        tested = True
        dim = points.states.shape[1]
        # A batch of one, or as long as the state, lets a wrong broadcast pass without an error.
        sizes = [len(lanes), *([len(lanes) + 1, min(dim, LARGEST_SQUARE), 1] if index < 2 else [])]
        lanes = np.roll(lanes, -index)  # np.vectorize takes its type from the first state
        try:
            if not all(_matches(callback, truth, np.resize(lanes, size)) for size in sizes):
                return MIXES
            if hazard := _hazard(callback, t, points.states[lanes].T):
                return hazard
        except Exception as error:
            pass_on_interruption(error)
            return NO_ARRAYS
        if extremes is not None and _leaks(callback, truth, lanes, extremes):
            return MIXES
    return None if tested else NO_ARRAYS


def _matches(callback: Vectorized, truth: Sample, lanes: Any, *beside: FloatArray) -> bool:
    states = np.vstack([truth.points.states[lanes], *beside]).T.copy()
    values = callback.batch(truth.points.times[0], states)[:, : len(lanes)]
    expected = truth.values[:, lanes]
    largest = np.max(np.abs(expected), axis=0, where=np.isfinite(expected), initial=0.0)
    return agrees(values, expected, rounding_floor(truth.values) + 1e-14 * largest)


def _leaks(callback: Vectorized, truth: Sample, lanes: Any, extremes: FloatArray) -> bool:
    """Find a reduction that matters only beyond a threshold, such as max(norm(x) - 1e6, 0)."""
    try:
        return not _matches(callback, truth, lanes, extremes)
    except Exception as error:  # The function may refuse such states.
        pass_on_interruption(error)
        return False


def _hazard(callback: Vectorized, t: float, states: FloatArray) -> str | None:
    """Find a branch on the whole batch, or a guessed type, even if no probe's value suffers."""
    found = []

    class Watched(np.ndarray[Any, Any]):
        def __bool__(self) -> bool:
            found.append(NO_ARRAYS)
            return super().__bool__()

        def __float__(self) -> float:
            found.append(NO_ARRAYS)
            return super().__float__()

        def __array_finalize__(self, source: Any) -> None:
            if self.dtype.kind in "iu" and getattr(source, "dtype", None) == np.dtype(object):
                found.append(TRUNCATES)

    callback.batch(t, states.copy().view(Watched))
    return found[0] if found else None

"""What the engine calls in place of a function that is not compiled."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.tracing.calling import NoValue, UserFunction, require_shape
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import lock_for
from levysde.tracing.points import Points
from levysde.tracing.probing import Sample, agrees, differs, mismatch, rounding_floor, sample
from levysde.tracing.purity import require_as_before
from levysde.tracing.references import numbers_in_reach

_FLOAT = np.dtype(np.float64)
LARGEST_SQUARE = 256  # a larger batch is never as long as the state, which is slow to probe
_GROWTH = 4  # of the calls, from one audit to the next
_CALLS_PER_AUDIT = 128
_MOST_MOMENTS = 16


class Pointwise:
    """The engine's callback for a function that takes one state at a time.

    Some calls are audited: ever fewer, but anew after each time that the function names, since
    another branch may begin there.
    """

    def __init__(self, user: UserFunction, probed: Sample) -> None:
        self.user = user
        self.probed = probed
        self.shape = probed.shape
        self._last_audited = probed
        start, end = min(probed.points.times), max(probed.points.times)
        named = sorted(t for t in numbers_in_reach(user.function) if start < t < end)
        self._moments = named[:: 1 + len(named) // _MOST_MOMENTS]
        self._calls = [0] * (2 * len(self._moments) + 1)  # before, at and after each
        self._due = [1] * len(self._calls)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Refuse to be another function on a worker: one from a module is sent by name alone."""
        vars(self).update(state)
        sent = self.probed.values
        with np.errstate(all="ignore"), lock_for(self.user.function):
            here = sample(self.user, self.probed.points, self.shape)
            values = np.where(here.defined, here.values, sent)  # an error will speak for itself
            if not agrees(values, sent, 1e-9 * np.abs(sent) + rounding_floor(sent)):
                raise ValueError(
                    f"{self.user.name} gives other values on a worker than in the caller: a module "
                    "that it uses, or a global of one, differs there. Pass parameters in a closure "
                    "or with functools.partial, and restart the workers after editing a module."
                )

    def __call__(self, t: float, states: FloatArray) -> FloatArray:
        """Map states of shape (n_arguments, n) to values of shape (n_results, n)."""
        with lock_for(self.user.function):
            values = self.unaudited(t, states)
            k = bisect.bisect_left(self._moments, t) + bisect.bisect_right(self._moments, t)
            self._calls[k] = calls = self._calls[k] + 1
            # Without a time, one call serves many steps.
            if calls >= self._due[k] or math.isnan(t):
                self._due[k] = min(_GROWTH * calls, calls + _CALLS_PER_AUDIT)
                with np.errstate(all="ignore"):
                    self._audit(t, states, values, calls)
            return values

    def _audit(self, t: float, states: FloatArray, values: FloatArray, calls: int) -> None:
        """Ask again at the points of the last audit, and at a probe, to find hidden state."""
        require_as_before(self.user, self._last_audited, self.probed)
        require_as_before(self.user, self.probed, self.probed, [calls % len(self.probed.defined)])
        lanes = self._lanes_to_audit(t, states, values, calls)
        truth = sample(self.user, Points([t] * len(lanes), states.T[lanes]), self.shape)
        self._last_audited, given = truth, values[:, lanes]
        slack = 1e-6 * np.abs(given) + 1e6 * rounding_floor(self.probed.values)
        wrong = differs(given, truth.values, slack)
        if error := mismatch(self.user, truth, given, wrong, "vectorized"):
            require_as_before(self.user, truth, self.probed)
            if isinstance(self, Vectorized):
                raise error
            require_as_before(self.user, truth._replace(values=given), self.probed)

    def _lanes_to_audit(
        self, t: float, states: FloatArray, values: FloatArray, calls: int
    ) -> list[int]:
        return [calls % states.shape[1]]

    def unaudited(self, t: float, states: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            if self.user.sizes == (None,) and not self.shape:
                return np.array([self._floats(t, states)])
            values = np.empty((states.shape[1], *self.shape))
            for lane, state in enumerate(states.T.copy()):
                values[lane] = self._checked(t, state)
        return np.ascontiguousarray(values.reshape(len(values), -1).T)

    def _floats(self, t: float, states: FloatArray) -> list[float]:
        """Take the shortest way for plain numbers, and repeat any other call with care."""
        function, values = self.user.function, []
        for x in states[0]:
            try:
                value = function(t, x)
            except (ArithmeticError, ValueError, TypeError) as error:
                pass_on_interruption(error)
                value = None
            if not isinstance(value, float):
                value = float(value) if type(value) is int and abs(value) < 1e308 else None
            values.append(self._checked(t, np.array([x])) if value is None else value)
        return values

    def _checked(self, t: float, state: FloatArray) -> Any:
        value = self.user.at(t, state)
        if isinstance(value, NoValue):
            return math.nan
        require_shape(self.user, t, state, value, self.shape)
        return value


class Vectorized(Pointwise):
    """The engine's callback for a function that takes a batch along the last axis."""

    _needs_copy = False

    def unaudited(self, t: float, states: FloatArray) -> FloatArray:
        values = self._try_batch(t, states)
        # A branch that no probe took may not take arrays. A real error comes again pointwise.
        return super().unaudited(t, states) if values is None else values

    def _try_batch(self, t: float, states: FloatArray) -> FloatArray | None:
        if not self._needs_copy:
            states.setflags(write=False)  # cheaper than a copy, and as good for a second try
            try:
                return self.batch(t, states)
            except Exception as error:
                pass_on_interruption(error)
                self._needs_copy = True
        try:
            return self.batch(t, states.copy())
        except Exception as error:
            pass_on_interruption(error)
        return None

    def _lanes_to_audit(
        self, t: float, states: FloatArray, values: FloatArray, calls: int
    ) -> list[int]:
        """Add the extreme states, and the one whose value changes most in a batch of half."""
        row, n = states[calls % len(states)], states.shape[1]
        lanes = {calls % n, int(row.argmin()), int(row.argmax())}
        for first in (0, 1) if n > 1 else ():
            if (half := self._try_batch(t, states[:, first::2].copy())) is not None:
                changes = np.fmax(np.abs(half - values[:, first::2]), 0.0).max(axis=0)
                lanes.update([first + 2 * int(changes.argmax())] * int(changes.any()))
        return [*lanes]

    def batch(self, t: float, states: FloatArray) -> FloatArray:
        """Make the one call, which may overwrite the states and may raise."""
        user, n = self.user, states.shape[1]
        if n == len(states) > LARGEST_SQUARE:
            return self.batch(t, np.hstack([states, states[:, :1]]))[:, :n].copy()
        arguments = (states[0],) if user.sizes == (None,) else user.arguments(states)
        with np.errstate(all="ignore"):
            result = user.function(t, *arguments)
        if (
            type(result) is np.ndarray
            and result.dtype is _FLOAT
            and result.shape == (*self.shape, n)
        ):
            return result.reshape(-1, n).copy()  # the function may reuse its buffer
        values = np.empty((*self.shape, n))
        _fill(values, result)
        return values.reshape(-1, n)


def _fill(values: FloatArray, result: Any) -> None:
    """Copy a result whose entries are each a number, or one number per lane."""
    if values.ndim > 1 and isinstance(result, Sequence):
        for row, entry in zip(values, result, strict=True):
            _fill(row, entry)
        return
    array = np.asarray(result)
    # The rank tells whether the lanes are there, even if the batch is as long as the state.
    if array.shape == values.shape[:-1]:
        array = array[..., np.newaxis]
    elif array.shape != values.shape:
        raise ValueError(f"the result has shape {array.shape} for {values.shape[-1]} states")
    np.copyto(values, array, casting="same_kind")

"""What the engine calls in place of a function that is not compiled."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.tracing.calling import NoValue, UserFunction, require_shape
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import lock_for
from levysde.tracing.probing import Sample, agrees, rounding_floor, sample

_FLOAT = np.dtype(np.float64)
LARGEST_SQUARE = 256  # a larger batch is never as long as the state, which is slow to probe
_FIRST_AUDIT = 64  # states, which is more than the probes take
_CALLS_PER_AUDIT = 128


class Pointwise:
    """The engine's callback for a function that takes one state at a time."""

    def __init__(self, user: UserFunction, probed: Sample) -> None:
        self.user = user
        self.probed = probed
        self.shape = probed.shape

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
            return self._values(t, states)

    def _values(self, t: float, states: FloatArray) -> FloatArray:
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
    _states_seen = 0
    _next_audit = _FIRST_AUDIT

    def _values(self, t: float, states: FloatArray) -> FloatArray:
        values = self._try_batch(t, states)
        if values is None:
            # A branch that no probe took may not take arrays. A real error comes again pointwise.
            return super()._values(t, states)
        n = states.shape[1]
        self._states_seen = seen = self._states_seen + n
        if seen >= self._next_audit and n > 1:
            self._next_audit = seen + min(seen, _CALLS_PER_AUDIT * n)
            self._audit(t, states, values)
        return values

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

    def _audit(self, t: float, states: FloatArray, values: FloatArray) -> None:
        """Find mixing where no probe went: each half must not notice if the other is replaced.

        The kept states stay in their lanes of a batch as wide, so that they round as they did.
        """
        lanes = np.arange(states.shape[1])
        half = len(lanes) // 2
        for chosen, kept in (
            (np.minimum(lanes, half - 1), slice(half)),
            (np.maximum(lanes, half), slice(half, None)),
            (lanes & ~1, slice(None, None, 2)),
        ):
            repeated = self._try_batch(t, states.take(chosen, axis=1))
            if repeated is None:
                continue
            now, before = repeated[:, kept], values[:, kept]
            with np.errstate(all="ignore"):
                if np.array_equal(now, before) or agrees(
                    now, before, 1e-6 * np.abs(before) + 1e6 * rounding_floor(values)
                ):
                    continue
            raise ValueError(
                f"{self.user.name} mixes the entries of a batch: its value for one depends on the "
                "others. In a system, pass axis=0 to np.sum, np.roll and the like; or apply "
                "float() to an argument, so that it is called on one entry at a time."
            )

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

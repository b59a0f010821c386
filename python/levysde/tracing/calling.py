"""Calls a user's function at one point, and reads what it returns."""

import numbers
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray, show
from levysde.tracing.interruptions import pass_on_interruption

Shape = tuple[int, ...]
# The math module's wording, before and from Python 3.14.
_DOMAIN_ERROR = re.compile(
    "math domain error|expected (a (nonnegative|positive|finite) input|a noninteger or positive"
    "|a number (between|in range from) -1|argument value)"
)


class UserFunction(NamedTuple):
    """A function of t and of one argument per entry of `sizes`: a float (None) or a vector.

    Elsewhere those arguments are laid end to end and called the state.
    """

    name: str
    function: Callable[..., Any]
    sizes: tuple[int | None, ...]

    def arguments(self, state: Any) -> list[Any]:
        """Cut a state, or the rows of a batch, into the function's arguments."""
        arguments, start = [], 0
        for size in self.sizes:
            arguments.append(state[start] if size is None else state[start : start + size])
            start += 1 if size is None else size
        return arguments

    def call_text(self, t: float, state: FloatArray) -> str:
        """Return the call as the user would type it."""
        given = [t, *self.arguments(state)][
            t != t :
        ]  # a function of time alone has it as its state
        return f"{self.name}({', '.join(map(show, given))})"

    def at(self, t: float, state: FloatArray) -> Any:
        """Return a float, an array of floats, or a `NoValue`. The state may be overwritten."""
        try:
            if self.sizes == (None,):
                result = _call_on_float(self.function, t, state[0])
            else:
                result = self.function(t, *self.arguments(state))
        except (OverflowError, ZeroDivisionError, ValueError) as error:
            pass_on_interruption(error)
            if isinstance(error, ValueError) and not _DOMAIN_ERROR.match(str(error)):
                raise
            return NoValue(error)
        return result if isinstance(result, float) else self._read(result, t, state)

    def _read(self, result: Any, t: float, state: FloatArray) -> Any:
        if hasattr(type(result), "tocsr"):
            result = result.toarray()
        elif hasattr(type(result), "matvec"):
            result = np.column_stack([result @ unit for unit in np.eye(result.shape[1])])
        try:
            array = np.array(result)  # a copy: the function may reuse its buffer
        except ValueError:
            raise ValueError(
                f"{self.call_text(t, state)} must return numbers in rows of equal length, "
                f"got {show(result)}."
            ) from None
        if array.dtype.kind == "c":
            return NoValue(None)
        if array.dtype.kind not in "fiub" and not all(
            isinstance(entry, numbers.Real) for entry in array.flat
        ):
            hint = " Is a return statement missing?" if result is None else ""
            raise TypeError(
                f"{self.call_text(t, state)} must return real numbers, got {show(result)}.{hint}"
            )
        return array.astype(np.float64, copy=False) if array.ndim else float(array)


class NoValue(NamedTuple):
    """The function has no real value at a point: it raised `error`, or else it is complex."""

    error: Exception | None


def _call_on_float(function: Callable[..., Any], t: float, x: np.float64) -> Any:
    try:
        return function(t, x)
    except TypeError as error:
        if "numpy boolean" not in str(error):
            raise
    return function(t, float(x))  # (x > 0) - (x < 0) works on floats, but not on NumPy's


def require_shape(
    user: UserFunction, t: float, state: FloatArray, value: Any, shape: Shape
) -> None:
    """Refuse a function whose result changes shape from point to point."""
    found = getattr(value, "shape", ())
    if found != shape:
        raise ValueError(
            f"{user.call_text(t, state)} has shape {found}, but elsewhere {user.name} has shape "
            f"{shape}. Return the same shape from every branch."
        )

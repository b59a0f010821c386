"""`per_path`: a number with one value for each path.

Inside a user's function such a number is bound to a further argument of that function: a symbol, a
float or a row of a batch. So every backend serves it as it serves the state.
"""

from __future__ import annotations

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, finite_array, show
from levysde.tracing.source_text import show_function

# Python code can reach a number through any global, so only the call can say what it stands for.
_CALL: contextvars.ContextVar[Callable[[PerPath], Any] | None]
_CALL = contextvars.ContextVar("call", default=None)


def per_path(values: ArrayLike) -> Any:
    """Return a number that has one value for each path, to sweep a parameter in one run.

    Use it inside a coefficient, an event or a function to average, as a constant coefficient, or
    in `x0`. Path i is path i of the run with the plain number ``values[i]``, and `n_paths` defaults
    to the number of values. Arithmetic and NumPy's functions give such numbers again. The
    parameters of a law, and a domain, can't vary by path.

    Parameters
    ----------
    values : array_like, (n_paths,)

    Examples
    --------
    >>> import levysde as ls
    >>> speed = ls.per_path([1.0, 2.0, 3.0])
    >>> ls.simulate(ls.SDE(lambda t, x: speed**2), 0.0, (0, 1), 0.5).final
    array([1., 4., 9.])
    """
    if isinstance(values, PerPath):
        return values
    array = finite_array("values", values)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(
            f"values must hold one number for each path, got shape {array.shape}. Flatten a grid "
            "with np.ravel, and make one per_path for each parameter."
        )
    return PerPath(array)


class PerPath(NDArrayOperatorsMixin):
    """What `per_path` returns."""

    shape, ndim, size = (), 0, 1
    _advice = (
        " A per_path number can be used in coefficients and events, but not in a law or a domain; "
        "to scale the noise, pass it as jump=."
    )

    def __init__(self, values: ArrayLike) -> None:
        self.values: FloatArray = np.array(values, dtype=np.float64)
        self.values.flags.writeable = False

    def _is(self, other: PerPath) -> bool:
        """A worker may have its own copy of a number, from a module's global."""
        if type(other) is not PerPath:
            return False
        if self.values is not other.values and np.array_equal(self.values, other.values):
            self.values = other.values  # so that they are compared only once
        return self.values is other.values

    def _bound(self) -> Any:
        """Return the value in the call that is under way."""
        if (call := _CALL.get()) is None:
            raise TypeError(
                f"{self!r} is not one number outside a run. Use NumPy's functions on it, such as "
                f"np.sqrt for math.sqrt, or its .values.{self._advice}"
            )
        return call(self)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(out, PerPath) for out in options.get("out", ())):
            del options["out"]  # a *= 2 makes a new number, as it does for a float
        return _apply(getattr(ufunc, method), inputs, options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in (np.shape, np.ndim, np.size):
            return function(0.0)
        if _in_call() or function in (np.where, np.clip, np.round, np.interp):
            return _apply(function, args, options)
        return np.empty(0).__array_function__(function, (np.ndarray,), args, options)

    def __getattr__(self, name: str) -> Any:
        # On an array of objects, np.sin calls each entry's method sin.
        if isinstance(ufunc := vars(np).get(name), np.ufunc):
            return functools.partial(ufunc, self)
        raise AttributeError(f"A per_path number has no attribute {name!r}.")

    def __float__(self) -> float:
        return float(self._bound())

    def __int__(self) -> int:
        return int(self._bound())

    def __bool__(self) -> bool:
        if _in_call():
            return bool(self._bound())
        if self.values.any() != self.values.all():
            raise ValueError(
                "A condition on a per_path number is true for some paths and false for others. "
                "Use np.where, or move the if into the coefficient."
            )
        return bool(self.values[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return PerPath, (self.values,)

    def __repr__(self) -> str:
        return f"per_path(<{len(self.values):,} values>)"


class Parameter(PerPath):
    """A number that all paths share, and that the graph reads from its leaf `index`."""

    def __init__(self, value: float, index: int) -> None:
        super().__init__([value])
        self.index = index

    def _is(self, other: PerPath) -> bool:
        return isinstance(other, Parameter) and other.index == self.index

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameter, (self.values[0], self.index)


def place_of(number: PerPath, numbers: Sequence[PerPath]) -> int:
    """Return where the number is among these, or else how many they are."""
    places = [k for k, known in enumerate(numbers) if known.values is number.values]
    places = places or [k for k, known in enumerate(numbers) if number._is(known)]
    return places[0] if places else len(numbers)


def _in_call() -> bool:
    return _CALL.get() is not None


def _apply(function: Callable[..., Any], inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    if _in_call():
        return function(*map(_resolved, inputs), **options)
    if function is not np.interp and any(np.ndim(item) for item in inputs):
        entries = [np.asarray(item, dtype=object) for item in inputs]
        return np.frompyfunc(function, len(inputs), 1)(*entries)
    if len(lengths := {len(x.values) for x in inputs if isinstance(x, PerPath)}) > 1:
        raise ValueError(f"per_path numbers must have one length, got {sorted(lengths)}.")
    arrays = [x.values if isinstance(x, PerPath) else np.asarray(x) for x in inputs]
    if other := [x for x, a in zip(inputs, arrays, strict=True) if a.dtype.kind not in "biuf"]:
        raise TypeError(f"A per_path number can't be combined with {other[0]!r}.{PerPath._advice}")
    if function in (np.invert.__call__, np.bitwise_and.__call__, np.bitwise_or.__call__):
        arrays = [array != 0 for array in arrays]
    return PerPath(function(*arrays, **options))


def _resolved(value: Any) -> Any:
    """Replace per-path numbers by their values in this call, in lists and arrays too."""
    if isinstance(value, PerPath):
        return value._bound()
    if type(value) is np.ndarray and value.dtype == object:
        return _resolved(value.tolist()) if numbers_in(value) else value
    return list(map(_resolved, value)) if type(value) in (list, tuple) else value


def numbers_in(value: Any) -> list[PerPath]:
    """Return the per-path numbers in a number, or in lists and arrays of numbers."""
    if isinstance(value, PerPath):
        return [value]
    if isinstance(value, np.ndarray):
        value = value.ravel().tolist() if value.dtype == object else ()
    if type(value) not in (list, tuple) or set(map(type, value)) <= {float, int, np.float64}:
        return []
    return [number for item in value for number in numbers_in(item)]


def by_path(name: str, state: Any) -> Any:
    """Return a state that holds per-path numbers as a row for each path, and others as they are."""
    if not (numbers := numbers_in(state)):
        return state
    entries, lengths = np.array(state, dtype=object, ndmin=1), {len(n.values) for n in numbers}
    if entries.ndim > 1 or len(lengths) > 1:
        raise ValueError(
            f"{name} must be one state whose per_path numbers have one length, got {show(state)}."
        )
    columns = (entry.values if isinstance(entry, PerPath) else entry for entry in entries)
    return np.column_stack(np.broadcast_arrays(*columns))


def constant(name: str, value: Any) -> Any:
    """Return a constant as a float, a per-path number, or a read-only array of either."""
    if isinstance(value, PerPath):
        finite_array(name, value.values)
        return value
    if numbers_in(value):
        array = np.array(value, dtype=object)
        array.flat[:] = [constant(name, entry) for entry in array.flat]
    else:
        array = finite_array(name, value).copy()
    array.flags.writeable = False
    return array if array.ndim else array.item()


class Met(BaseException):
    """A function that was taken for one without per-path numbers has used one."""


def without_numbers(call: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call, and raise `Met` with the first per-path number that it uses."""

    def stop(number: PerPath) -> Any:
        raise Met(number)

    token = _CALL.set(stop)
    try:
        return call(*arguments)
    finally:
        _CALL.reset(token)


class WithNumbers:
    """A function that takes its `keywords` by position, and after them the values of `numbers`.

    While `met` is a dict, other numbers are noted in it, and stand for their first value.
    """

    def __init__(
        self, function: Callable[..., Any], numbers: Sequence[PerPath], keywords: Sequence[str] = ()
    ) -> None:
        self.__wrapped__ = function
        self.keywords, self.numbers = keywords, list(numbers)
        self.met: dict[int, PerPath] | None = {}

    def __call__(self, *arguments: Any) -> Any:
        own = len(arguments) - len(self.numbers)
        token = _CALL.set(functools.partial(self._of, arguments[own:]))
        try:
            first = own - len(self.keywords)
            named = dict(zip(self.keywords, arguments[first:own], strict=True))
            return _resolved(self.__wrapped__(*arguments[:first], **named))
        finally:
            _CALL.reset(token)

    def _of(self, values: Sequence[Any], number: PerPath) -> Any:
        if (place := place_of(number, self.numbers)) < len(values):
            return values[place]
        if self.met is None:
            raise ValueError(
                f"{show_function(self.__wrapped__)} uses {number!r} only in a branch that no trial "
                "call took. Use it on the function's first line, as in b = 1 * a."
            )
        self.met[place_of(number, list(self.met.values()))] = number
        return number.values[0]


def show_argument(value: object) -> str:
    """Return an argument of an equation or an event, as its repr shows it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show_argument, value))}{',' * (len(value) == 1)})"
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 16 else f"<array of shape {value.shape}>"
    if family := getattr(getattr(value, "dist", None), "name", None):
        given: Any = value
        arguments = [*map(show, given.args), *(f"{k}={show(v)}" for k, v in given.kwds.items())]
        return f"{family}({', '.join(arguments)})"
    return show_function(value) if callable(value) else repr(value)

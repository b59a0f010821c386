"""Numbers and a graph that note all that is asked of them, so that a trace can be repeated."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde import _core

_MOST_ENTRIES = 20_000
_PLAIN = (float, int, complex, np.number, np.bool_)


def fingerprint(value: Any) -> object:
    """Return what is equal only for numbers or arrays of one type and with the same bits."""
    if type(value) is int:
        return value
    if isinstance(value, (np.ndarray, np.generic)):
        return type(value), value.dtype, value.shape, value.tobytes()
    return repr(value)


def _kind(value: Any) -> object:
    return type(value), getattr(value, "dtype", None), getattr(value, "shape", None)


class Entry(NamedTuple):
    """A call of a function, or of a method of the graph, and what it has to give again."""

    function: Callable[..., Any] | str
    arguments: Sequence[Any]
    watched: list[tuple[int, int]]  # which arguments are which numbers
    is_number: bool  # whether it gives a further number, of which only the kind is expected
    expected: object


class Journal:
    """Stands for a graph. If every entry gives the same again, a new trace would make these calls.

    It is `spoiled` by whatever can't be repeated, even if the function catches the exception.
    """

    def __init__(self, graph: _core.Graph) -> None:
        self._graph, self._count = graph, 0
        self.entries: list[Entry] = []
        self.spoiled = False

    def watch(self, value: Any) -> Watched:
        """Return the stand-in for the next number."""
        self._count += 1
        return (WatchedArray if np.ndim(value) else WatchedNumber)(self, self._count - 1, value)

    def note(self, function: Any, *arguments: Any, reveals: bool = False) -> Any:
        """Make a call. A real result is watched in its turn, unless the call `reveals` it."""
        was_spoiled, self.spoiled = self.spoiled, True
        if len(self.entries) >= _MOST_ENTRIES:
            raise TypeError("the trace is too long to keep")
        if function == "evaluate" or (
            function == "call" and not isinstance(arguments[0], _core.External)
        ):
            raise TypeError("a part of the function is left to Python")
        values = [a.value if isinstance(a, Watched) else a for a in arguments]
        result = (getattr(self._graph, function) if type(function) is str else function)(*values)
        is_real = isinstance(result, (*_PLAIN, np.ndarray)) and np.array(result).dtype.kind in "fi"
        is_number = is_real and not reveals
        self.entries.append(
            Entry(
                function,
                [a.copy() if isinstance(a, np.ndarray | list | dict) else a for a in values],
                [(k, a.index) for k, a in enumerate(arguments) if isinstance(a, Watched)],
                is_number,
                _kind(result) if is_number else fingerprint(result),
            )
        )
        self.spoiled = was_spoiled
        return self.watch(result) if is_number else result

    def __getattr__(self, method: str) -> Any:
        return lambda *arguments: self.note(method, *arguments, reveals=True)


def repeat(entries: Sequence[Entry], graph: _core.Graph, values: list[Any]) -> bool:
    """Make the calls with other numbers, and say whether all gave what they gave before.

    If not, the graph has gained just the nodes that a trace would have begun with.
    """
    for function, arguments, watched, is_number, expected in entries:
        if watched:
            arguments = list(arguments)
            for place, index in watched:
                arguments[place] = values[index]
        try:
            result = (getattr(graph, function) if isinstance(function, str) else function)(
                *arguments
            )
        except (ArithmeticError, ValueError, TypeError, LookupError):
            return False
        if (_kind(result) if is_number else fingerprint(result)) != expected:
            return False
        if is_number:
            values.append(result)
    return True


def _as_object(value: Any, place: int) -> Any:
    return np.asarray(value, dtype=object).flat[place]


def _is_known(value: Any) -> bool:
    if type(value) is np.ndarray:
        return not value.dtype.hasobject
    return isinstance(value, (Watched, *_PLAIN))


def _binary(function: Any, *, reflected: bool = False) -> Any:
    def method(self: Watched, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        return self.journal.note(function, *operands) if _is_known(other) else NotImplemented

    return method


def _unary(function: Any, *, reveals: bool = False) -> Any:
    return lambda self, *rest: self.journal.note(function, self, *rest, reveals=reveals)


class Watched:
    """Arithmetic on it is Python's own. No code learns its value without an entry that says so."""

    __lt__, __le__, __eq__ = map(_binary, (operator.lt, operator.le, operator.eq))
    __gt__, __ge__, __ne__ = map(_binary, (operator.gt, operator.ge, operator.ne))
    __neg__, __pos__, __abs__ = map(_unary, (operator.neg, operator.pos, abs))
    __float__, __int__, __bool__, __index__, __hash__, __format__, __str__, __repr__, revealed = (
        _unary(function, reveals=True)
        for function in (float, int, bool, operator.index, hash, format, str, repr, lambda x: x)
    )

    def __init__(self, journal: Journal, index: int, value: Any) -> None:
        self.journal, self.index, self.value = journal, index, value

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or not hasattr(self.value, name):
            raise AttributeError(name)
        is_kind = name in ("dtype", "shape", "ndim", "size")
        return getattr(self.value if is_kind else self.revealed(), name)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if dtype != np.dtype(object):
            return np.array(self.revealed(), dtype)
        array = np.empty(np.shape(self.value), object)
        for k in range(array.size):
            array.flat[k] = self.journal.note(_as_object, self, k)
        return array

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if not all(map(_is_known, inputs)):
            return NotImplemented
        if options or ufunc is np.power:  # which may stand for a ** b, whose last bit can differ
            self.journal.spoiled = True
            return NotImplemented
        return self.journal.note(getattr(ufunc, method), *inputs)


for _name in "add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul":
    setattr(Watched, f"__{_name}__", _binary(getattr(operator, _name)))
    setattr(Watched, f"__r{_name}__", _binary(getattr(operator, _name), reflected=True))


@numbers.Real.register
class WatchedNumber(Watched):
    """A float or an integer."""

    shape, ndim, size = (), 0, 1


class WatchedArray(Watched):
    """An array of them."""

    __len__ = _unary(len, reveals=True)

    def __getitem__(self, index: Any) -> Any:
        parts = (index.start, index.stop, index.step) if type(index) is slice else (index,)
        if {*map(type, parts)} <= {int, type(None)}:
            return self.journal.note(operator.getitem, self, index)
        return self.revealed()[index]

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self.value)))


def noted(function: Any, arguments: Sequence[Any]) -> Any:
    """Return a form of the function that watches its result, if an argument is watched."""
    first = next((a for a in arguments if isinstance(a, Watched)), None)
    if first is None or not all(map(_is_known, arguments)):
        return None
    return lambda *arguments: first.journal.note(function, *arguments)

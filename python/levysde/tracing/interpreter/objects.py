"""Attributes, items and operators, with every write going to the machine's memory."""

from __future__ import annotations

import functools
import operator
import types
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.graph.symbols import (
    SCALARS,
    Number,
    Symbol,
    SymbolArray,
    counted,
    has_complex,
    is_boolean,
    is_lazy,
    is_mask,
    symbolic,
    trace_of,
)
from levysde.graph.trace import Obstacle, Raised
from levysde.tracing.forms import indexing
from levysde.tracing.interpreter import calls, iteration, time_calls
from levysde.tracing.interpreter.memory import ABSENT, CONTAINERS, UNBOUND, Deferred
from levysde.tracing.origins import is_users

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine

_SIGNS = "+ - * / // % ** @ & | ^ << >> < <= == != >= >"
_NAMES = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift lt le eq ne ge gt"
OPERATORS = {
    sign: getattr(operator, f"__{name}__")
    for sign, name in zip(_SIGNS.split(), _NAMES.split(), strict=True)
}
_PLAIN = frozenset({Symbol, float, int, np.float64})
_ONLY_WRITE = ("append", "appendleft", "extend", "insert", "add", "update", "__setitem__")


def _property(holder: Any, name: str) -> property | None:
    for kind in type(holder).__mro__:
        if name in vars(kind):
            found = vars(kind)[name]
            if isinstance(found, functools.cached_property) and name not in vars(holder):
                found = property(found.func)
            return found if isinstance(found, property) and is_users(found.fget) else None
    return None


def _scope(holder: Any) -> Any:
    return vars(holder) if type(holder) is types.ModuleType else holder


def _has_two_views(machine: Machine, holder: Any, name: str) -> bool:
    """Attributes that were set and entries of ``__dict__`` are kept apart."""
    heap = machine.memory.heap
    if name == "__dict__":
        return any(type(key) is tuple and key[0] == id(holder) for key in heap)
    entries: Any = getattr(holder, "__dict__", None)
    return id(entries) in heap and machine.memory.read(entries).get(name) is not entries.get(name)


def get_attribute(machine: Machine, holder: Any, name: str, *default: Any) -> Any:
    """Stand in for getattr()."""
    memory = machine.memory
    holder = memory.pick(holder)
    if isinstance(holder, np.ndarray | Number):
        holder = memory.read(holder)
        if name == "dtype" and isinstance(holder, SymbolArray | Number):
            return np.dtype(complex if has_complex(holder) else bool if is_mask(holder) else float)
        return getattr(holder, name, *default)
    if type(holder) is Deferred:
        found = time_calls.make(machine, getattr, (holder, name, *default), {})
        if found is NotImplemented:
            raise TypeError(f"a {holder.__name__} that changes with t has no {name}")
        return found
    if memory.heap and _has_two_views(machine, holder, name):
        raise TypeError("an object is written to as a dictionary and read by attribute, or back")
    if (stored := memory.load(_scope(holder), name, ABSENT)) is not ABSENT:
        try:
            return memory.pick(stored) if default else stored
        except Raised:  # only another branch has set it
            return default[0]
    if found := _property(holder, name):
        return calls.call(machine, found.fget, (holder,), {})
    try:
        return getattr(holder, name, *default)
    except AttributeError as error:
        raise Raised(error) from None


def set_attribute(machine: Machine, holder: Any, name: str, value: Any) -> None:
    """Stand in for setattr()."""
    holder = machine.memory.pick(holder)
    if isinstance(holder, np.ndarray | Deferred):
        raise TypeError(f"the attribute {name} of an array or a library's result is set")
    if method := calls.own_method(holder, "__setattr__"):
        calls.call(machine, method, (holder, name, value), {})
    else:
        store_attribute(machine, holder, name, value)


def store_attribute(machine: Machine, holder: Any, name: str, value: Any) -> None:
    """Stand in for object.__setattr__()."""
    if (found := _property(holder, name)) and found.fset:
        calls.call(machine, found.fset, (holder, value), {})
    else:
        machine.memory.store(_scope(holder), name, value, getattr(holder, name, UNBOUND))


def lazy(machine: Machine, array: Any) -> Any:
    """Return an array that is not written out, to be changed. It has no versions."""
    if machine.trace.facts:
        raise TypeError("a branch writes to an array over all pairs")
    return array


def get_item(machine: Machine, holder: Any, index: Any) -> Any:
    """Return ``holder[index]``."""
    content = machine.memory.read(holder)
    if type(index) in (int, str) and type(content) in (SymbolArray, np.ndarray, list, tuple, dict):
        try:
            return content[index]
        except LookupError as error:
            raise Raised(error) from None
    if isinstance(content, Number):  # as in x[..., None]
        content = symbolic(content)
    if method := calls.own_method(content, "__getitem__"):
        return calls.call(machine, method, (machine.memory.pick(holder), index), {})
    if calls.holds_deferred(machine, (content, index)):
        return calls.call(machine, operator.getitem, (content, index), {})
    index = machine.memory.read_all(index)
    if calls.symbols_in(machine, index, first=True):
        return calls.call(machine, operator.getitem, (content, index), {})
    return calls.guarded(
        machine, operator.getitem, (content, indexing.plain(index)), {}, is_lazy(content)
    )


def set_item(machine: Machine, holder: Any, index: Any, value: Any) -> None:
    """Do ``holder[index] = value``."""
    memory = machine.memory
    holder = memory.pick(holder)
    if method := calls.own_method(holder, "__setitem__"):
        calls.call(machine, method, (holder, index, value), {})
    elif isinstance(holder, np.ndarray):
        index, value = memory.read_all(index), memory.read_all(value)
        if is_mask(memory.read(holder)) and holder.size and not is_lazy(value):
            value = value if is_mask(value) else np.not_equal(value, 0)
        else:
            value = counted(symbolic(value) if isinstance(value, list | tuple) else value)
        if not calls.symbols_in(machine, (value, index), first=True):
            args = memory.writable(holder), indexing.plain(index), value
            calls.guarded(machine, operator.setitem, args, {}, False)
            return
        if holder.dtype.kind in "iu":
            cure = "Make the array with dtype=float"
            machine.trace.give_up(Obstacle("writes to an array of integers", cure))
        indexing.assign(memory.writable(holder, symbolic=True), index, value)
    elif is_lazy(holder):
        lazy(machine, holder)[memory.read_all(index)] = memory.read_all(value)
    elif hasattr(type(holder), "tocsr") and not (
        machine.trace.facts or calls.symbols_in(machine, (value, index), first=True)
    ):  # Every call does this, so no branch needs a version of its own.
        calls.guarded(machine, operator.setitem, memory.read_all((holder, index, value)), {}, False)
    else:
        change(machine, holder, "__setitem__", index, value)


def change(machine: Machine, holder: Any, method: str, *args: Any, **options: Any) -> Any:
    """Call a method that changes a list, dict, set or deque."""
    memory = machine.memory
    holder = memory.pick(holder)
    if not isinstance(holder, CONTAINERS):
        machine.trace.give_up(Obstacle(f"writes to a {type(holder).__name__}"))
    if memory.is_growing(holder) and method in _ONLY_WRITE:
        return None
    if method == "sort":
        ordered = calls.call(machine, sorted, (holder,), options)
        method, args, options = "__setitem__", (slice(None), ordered), {}
    elif method == "extend" or (method == "__setitem__" and type(args[0]) is slice):
        args = *memory.read_all(args[:-1]), iteration.entries(machine, args[-1])
    elif method != "append" and args:
        args = memory.read(args[0]), *args[1:]
    content = memory.writable(holder, at_end=method in ("append", "extend"))
    traced = method != "append" and bool(calls.symbols_in(machine, args[:1], first=True))
    return calls.guarded(machine, getattr(content, method), args, options, traced)


def _is_whole(*values: Any) -> bool:
    """Whether one of them is an integer. Other numbers have no bits, so they must be truths."""
    return any(
        type(x) is int or (type(x) is Symbol and x.node in x.trace.truncated) for x in values
    )


def _bitwise(function: Any, a: Any, b: Any) -> Any:
    """A symbol would take these operators for logical ones."""
    if trace_of(a) or trace_of(b):
        raise TypeError("the bits of a number are read")
    return function(a, b)


def operate(machine: Machine, sign: str, a: Any, b: Any) -> Any:
    """Apply a binary operator, which may be one that works in place."""
    in_place = sign not in OPERATORS
    function = OPERATORS[sign[:-1] if in_place else sign]
    memory = machine.memory
    a, b = memory.pick(a), memory.pick(b)
    if sign[0] in "&|^" and _is_whole(a, b) and not (is_boolean(a) or is_boolean(b)):
        return calls.call(machine, _bitwise, (function, a, b), {})
    scalars = isinstance(a, SCALARS) and isinstance(b, SCALARS)
    if scalars and machine.trace.catching and sign[0] in "/%" and b == 0:
        if isinstance(a, Number) or isinstance(b, Number):
            raise Raised(ZeroDivisionError("float division by zero"))
    elif type(a) in _PLAIN and type(b) in _PLAIN and Symbol in (type(a), type(b)):
        return function(a, b)
    name = function.__name__.strip("_")
    for prefix, self, other in (
        () if scalars else [("i", a, b), ("", a, b), ("r", b, a)][not in_place :]
    ):
        if method := calls.own_method(self, f"__{prefix}{name}__"):
            result = calls.call(machine, method, (self, other), {})
            if result is not NotImplemented:
                return result
    if isinstance(a, str) and name == "mod" and calls.symbols_in(machine, b, first=True):
        return a  # a message, which is never shown
    if in_place and isinstance(a, list) and name == "add":
        change(machine, a, "extend", b)
        return a
    if isinstance(a, list | tuple) and isinstance(b, list | tuple | int) and name in ("add", "mul"):
        return function(memory.read(a), memory.read(b))  # the entries stay the same objects
    result = calls.call(machine, function, (a, b), {})
    if in_place and isinstance(a, np.ndarray | list):
        set_item(machine, a, ... if isinstance(a, np.ndarray) else slice(None), result)
        return a
    return result

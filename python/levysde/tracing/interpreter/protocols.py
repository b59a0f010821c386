"""A library would call the special methods of a user's object itself, and miss what was written."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from levysde.tracing.interpreter import calls, iteration
from levysde.tracing.interpreter.memory import origin_of
from levysde.tracing.origins import package_of

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine

_BLIND = (isinstance, type, id, callable, super)  # these look at no attribute


def truth(machine: Machine, value: Any) -> bool:
    """Stand in for the test of an ``if``."""
    value = machine.memory.read(value)
    method = calls.own_method(value, "__bool__") or calls.own_method(value, "__len__")
    return bool(calls.call(machine, method, (value,), {}) if method else value)


def method_for(function: Any, args: tuple[Any, ...]) -> Any:
    """Return the user's ``__abs__`` for ``abs(x)``, and so on."""
    is_builtin = args and package_of(function) in ("builtins", "operator", "math")
    return is_builtin and calls.own_method(args[0], f"__{getattr(function, '__name__', '')}__")


def unpacked(machine: Machine, function: Any, value: Any) -> Any:
    """Return an argument as a library is to see it: a user's sequence becomes a plain one."""
    is_plain = type(value).__module__.startswith(("builtins", "numpy", "levysde"))
    if is_plain or any(function is blind for blind in _BLIND):
        return value
    memory = machine.memory
    package = package_of(function)
    if package in ("numpy", "scipy") and (method := calls.own_method(value, "__array__")):
        return memory.read_all(calls.call(machine, method, (value,), {}))
    iterates = package in ("builtins", "math", "itertools", "functools")
    if iterates and calls.own_method(value, "__iter__"):
        return memory.read_all(iteration.entries(machine, value))
    if memory.heap and not isinstance(value, type) and _was_written(machine, value):
        raise TypeError(f"a {type(value).__name__} is written to and then given to a library")
    return value


def _was_written(machine: Machine, value: Any) -> bool:
    heap = machine.memory.heap
    names = [*getattr(type(value), "__slots__", ()), *getattr(value, "__dict__", ())]
    return any(type(key) is tuple and key[0] == id(value) for key in heap) or any(
        id(origin_of(getattr(value, name, None))) in heap for name in names
    )

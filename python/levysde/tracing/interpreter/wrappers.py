"""Finds the user's Python code inside a class, a cache, np.vectorize or numba's decorators."""

from __future__ import annotations

import copy
import functools
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.graph.symbols import symbolic
from levysde.tracing import helpers
from levysde.tracing.interpreter import calls, objects
from levysde.tracing.origins import is_users

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine


def find(function: Any, traced: bool) -> Any:
    """Return what to call in place of a wrapper, with the machine first, or None."""
    if isinstance(function, type):
        new: object = function.__new__
        is_plain = type(function).__call__ is type.__call__ and new is object.__new__
        return functools.partial(_construct, function) if is_plain else None
    if not traced and not hasattr(function, "py_func"):
        return None
    kind = type(function)
    if kind.__module__.startswith("numba"):
        if builder := getattr(function, "gufunc_builder", None):
            return functools.partial(_generalized, builder.py_func, builder.signature)
        if kind.__name__ == "DUFunc":
            return functools.partial(_entry_by_entry, function._dispatcher.py_func)
        inner = getattr(function, "py_func", None) or getattr(function, "_pyfunc", None)
        return inner and (lambda machine, *args, **kw: calls.interpret(machine, inner, args, kw))
    if kind is np.vectorize:
        if function.signature or function.excluded or {*(function.otypes or "")} - {*"dfDFO"}:
            return None
        return functools.partial(_entry_by_entry, function.pyfunc)
    if kind.__module__.startswith("levysde"):
        wraps = hasattr(function, "__wrapped__") and kind is not helpers.OfTime
        return functools.partial(_inside, function) if wraps else None
    inner = getattr(function, "__wrapped__", None)  # a cache, or a method of a jitclass
    if is_users(inner) and not calls.own_method(function, "__call__"):
        owner = [function.__self__] if hasattr(function, "__self__") else []
        return lambda machine, *args, **kw: calls.call(machine, inner, (*owner, *args), kw)
    return None


def _construct(kind: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    if not is_users(kind.__init__):
        return calls.native(machine, kind, args, options)
    instance = machine.memory.made(object.__new__(kind))
    calls.call(machine, kind.__init__, (instance, *args), options)
    return instance


def _inside(wrapper: Any, machine: Machine, *args: Any) -> Any:
    """Let one of the package's own wrappers run as it is, around the interpreted function."""
    inner, twin = wrapper.__wrapped__, copy.copy(wrapper)
    twin.__wrapped__ = functools.partial(machine.evaluate, inner)
    return twin(*machine.memory.read_all(args))


def _entry_by_entry(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    arrays = [np.asarray(symbolic(value)) for value in machine.memory.read_all(args)]
    entries = np.broadcast(*arrays)
    values = [calls.call(machine, function, entry, options) for entry in entries]
    values = machine.memory.read_all(values)
    if isinstance(values[0], tuple):
        return tuple(
            symbolic(part).reshape(entries.shape)[()] for part in zip(*values, strict=True)
        )
    return symbolic(values).reshape(entries.shape)[()]


def _generalized(function: Any, signature: str, machine: Machine, *args: Any) -> Any:
    """Serve guvectorize with one output, on arguments that have only their core dimensions."""
    *inputs, output = (re.findall(r"\w+", part) for part in re.findall(r"\((.*?)\)", signature))
    sizes: dict[str, int] = {}
    for names, value in zip(inputs, machine.memory.read_all(args), strict=False):
        sizes.update(zip(names, np.shape(value), strict=True))
    out = args[-1] if len(args) > len(inputs) else np.zeros([sizes[n] for n in output] or 1)
    calls.call(machine, function, (*args[: len(inputs)], out), {})
    return out if output else objects.get_item(machine, out, 0)

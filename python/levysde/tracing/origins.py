"""Finds the Python code behind a callable."""

import functools
import os
import threading
import types
from typing import Any

_MAX_WRAPPERS = 16
_locks: dict[tuple[str, str], Any] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def unwrap(function: Any) -> tuple[types.FunctionType | None, int]:
    """Return the innermost Python function, and how many of its first arguments are bound."""
    bound = 0
    for _ in range(_MAX_WRAPPERS):
        attributes = getattr(function, "__dict__", {})
        if isinstance(function, types.MethodType):
            function, bound = function.__func__, bound + 1
        elif isinstance(function, functools.partial):
            function, bound = function.func, bound + len(function.args)
        elif "__wrapped__" in attributes or "pyfunc" in attributes:
            function = attributes.get("__wrapped__", attributes.get("pyfunc"))
        elif type(function) is types.FunctionType:
            return function, bound
        elif type(type(function).__call__) is types.FunctionType:
            function, bound = type(function).__call__, bound + 1
        else:
            break
    return None, 0


def python_code(function: Any) -> types.CodeType | None:
    """Return the code of the innermost Python function."""
    inner, _ = unwrap(function)
    return inner and inner.__code__


def place_of(function: Any) -> str:
    """Return the file and line where a function starts, or nothing."""
    code = python_code(function)
    return f"{code.co_filename}:{code.co_firstlineno}" if code else ""


def lock_for(function: Any) -> Any:
    """Return the lock to hold while a function is called, since it may refill one buffer.

    Functions of one module, class or enclosing function have the same, as they may share it.
    """
    inner, _ = unwrap(function)
    key = (inner.__code__.co_filename, inner.__qualname__.rpartition(".")[0]) if inner else ("", "")
    return _locks.get(key) or _locks.setdefault(key, threading.RLock())

"""Finds the Python code behind a callable."""

import functools
import os
import sys
import threading
import types
from typing import Any

import numpy as np

LIBRARIES = sys.stdlib_module_names - {"__main__"} | {"numpy", "scipy", "pandas", "xarray", "numba"}
_MAX_WRAPPERS = 16
_locks: dict[tuple[str, str], Any] = {}
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_locks.clear)


def package_of(function: Any) -> str:
    """Return the name of the package that a callable comes from."""
    if type(function) is np.ufunc:
        return "numpy"
    if type(function) is types.FunctionType:
        module = function.__globals__.get("__name__")
    elif type(function) is types.MethodType:
        return package_of(function.__func__)
    else:
        module = getattr(function, "__module__", None)
        module = module or type(getattr(function, "__self__", function)).__module__
    name = str(module).partition(".")[0]
    return name if name.endswith("__") else name.lstrip("_")


def is_users(function: Any) -> bool:
    """Whether a callable is Python code to interpret. Our own closures wrap the user's."""
    if type(function) is not types.FunctionType:
        return False
    package = package_of(function)
    if package == "levysde":
        scope = function.__globals__
        return "<locals>" in function.__qualname__ and not ("Symbol" in scope or "Watched" in scope)
    if package in LIBRARIES:  # unless it is a user's module of the same name
        return package not in sys.modules or not _is_installed(function.__code__.co_filename)
    return not package.startswith("namedtuple_")


@functools.lru_cache(maxsize=256)
def _is_installed(file: str) -> bool:
    return file.startswith("<") or "-packages" in file or file.startswith(functools.__file__[:-12])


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

"""Checks that a function takes (t, x), in that order."""

import functools
import inspect
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.tracing.source_text import show_function

# odeint and sdeint put the state first. A scalar function in that order would run without an error.
_STATE_NAMES = frozenset({"x", "y", "z", "u", "X", "Y", "Z", "state"})


def require_t_and_x(name: str, function: Callable[..., Any]) -> None:
    """Refuse a function that can't be called as ``function(t, x)``, or is written for (x, t)."""
    names = _argument_names(function)
    if names[1:2] == ("t",) and names[0] in _STATE_NAMES:
        raise TypeError(
            f"{name} must take (t, x), with the time first, got a function of ({names[0]}, t). "
            "Swap its arguments."
        )
    if not _takes_two(function):
        raise TypeError(
            f"{name} must take the two arguments (t, x), got {show_function(function)}. "
            "Write it as lambda t, x: ..., even if it uses only one of them."
        )


def _argument_names(function: object) -> tuple[str, ...]:
    if type(function) is types.FunctionType:
        return function.__code__.co_varnames[: function.__code__.co_argcount]
    if isinstance(function, types.MethodType):
        return _argument_names(function.__func__)[1:]
    if isinstance(function, functools.partial):
        return _argument_names(function.func)[len(function.args) :]
    return ()


def _takes_two(function: Callable[..., Any]) -> bool:
    code = function.__code__ if type(function) is types.FunctionType else None
    if code and (code.co_argcount, code.co_kwonlyargcount) == (2, 0):
        return True  # reading a signature would cost a tenth of a small run
    if isinstance(function, np.ufunc):
        return function.nin == 2
    try:
        inspect.signature(function, follow_wrapped=False).bind(0.0, 0.0)
    except TypeError:
        return False
    except ValueError:  # An extension's function may have no signature to read.
        pass
    return True

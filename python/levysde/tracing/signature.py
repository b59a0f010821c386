"""Checks that a function takes (t, x), in that order."""

import functools
import inspect
import re
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.errors import warn
from levysde.tracing.origins import place_of, unwrap
from levysde.tracing.source_text import show_function

# odeint and sdeint put the state first. A scalar function in that order would run without an error.
_STATE_NAMES = frozenset({"x", "y", "z", "u", "X", "Y", "Z", "state"})
_TIME_NAME = re.compile(r"_?(t+|time\w*|t_?(\d|i|k|n|ms|now|cur\w*|span|val\w*)|\w+_time)_?")


def require_t_and_x(name: str, function: Callable[..., Any], *, checked: bool = False) -> None:
    """Refuse a function that can't be called as ``function(t, x)``, or is written for (x, t).

    Where a swap is only likely, warn, unless the function was `checked` before.
    """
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
    if not checked and names[:1] != ("t",):
        _warn_if_swapped(name, function)


def _warn_if_swapped(name: str, function: Callable[..., Any]) -> None:
    """Warn if the names of the arguments make it likely that the time comes second."""
    inner, bound = unwrap(function)
    names = inner.__code__.co_varnames[bound : inner.__code__.co_argcount] if inner else ()
    if len(names) < 2 or _TIME_NAME.fullmatch(names[0]) or names[0] == "T":
        return
    unused_time = names[1] == "_" and names[0] in _STATE_NAMES
    if unused_time or _TIME_NAME.fullmatch(names[1]):
        warn(
            f"{name} is called as {name}(t, x), with the time first, but its arguments are "
            f"({names[0]}, {names[1]}) ({place_of(function)}). Swap them, or if the order is "
            "meant, name the first t.",
            UserWarning,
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

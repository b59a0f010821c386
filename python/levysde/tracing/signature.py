"""Checks that a function takes (t, x), in that order."""

import functools
import inspect
import re
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde.errors import warn
from levysde.tracing.origins import place_of, unwrap
from levysde.tracing.source_text import show_function

# odeint and sdeint put the state first. A scalar function in that order would run without an error.
_STATE_NAMES = frozenset({"x", "y", "z", "u", "X", "Y", "Z", "state"})
_TIME_NAME = re.compile(r"_?(t+|time\w*|t_?(\d|i|k|n|ms|now|cur\w*|span|val\w*)|\w+_time)_?")


def requests_of(function: Callable[..., Any], n_arguments: int = 2) -> tuple[str, ...]:
    """Return which of past and mean it names, without a default, after its first arguments."""
    if _has_just(function, n_arguments):
        return ()
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):  # An extension's function may have no signature to read.
        return ()
    later = [p for k, p in enumerate(parameters) if k >= n_arguments or p.kind is p.KEYWORD_ONLY]
    return tuple(p.name for p in later if p.name in ("past", "mean") and p.default is p.empty)


def require_t_and_x(
    name: str, function: Callable[..., Any], *, checked: bool = False, asking: bool = False
) -> None:
    """Refuse a function that can't be called as ``function(t, x)``, or is written for (x, t).

    Where a swap is only likely, warn, unless the function was `checked` before. One that is
    `asking` may also take past and mean.
    """
    names = _argument_names(function)
    if names[1:2] == ("t",) and names[0] in _STATE_NAMES:
        raise TypeError(
            f"{name} must take (t, x), with the time first, got a function of ({names[0]}, t). "
            "Swap its arguments."
        )
    if not asking and (asked := requests_of(function)) and not takes(function, 2):
        raise TypeError(
            f"{name} takes {asked[0]}, which only the equation's coefficients and events can. Let "
            "the equation keep that value in a further component, or compute it from the results."
        )
    if not takes(function, 2, requests_of(function) if asking else ()):
        raise TypeError(
            f"{name} must take the two arguments (t, x), got {show_function(function)}. "
            "Write it as lambda t, x: ..., even if it uses only one of them."
            + " Further parameters need defaults, unless they are named past or mean."
            * asking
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


def _has_just(function: object, count: int) -> bool:
    """Spare reading a signature, which would cost a tenth of a small run."""
    code = function.__code__ if type(function) is types.FunctionType else None
    return code is not None and (code.co_argcount, code.co_kwonlyargcount) == (count, 0)


def takes(function: Callable[..., Any], count: int, keywords: Sequence[str] = ()) -> bool:
    """Whether it can be called with so many arguments, and these keywords."""
    if not keywords and _has_just(function, count):
        return True
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        signature.bind(*[0.0] * count, **dict.fromkeys(keywords))
    except TypeError:
        return False
    except ValueError:  # An extension's function may have no signature to read.
        pass
    return True

"""The package's warnings and errors."""

import contextvars
import functools
import os
import sys
import warnings
from collections.abc import Callable
from types import FrameType, FunctionType
from typing import Any, TypeVar, cast

import numpy as np

from levysde._alarm import outside_imports

Public = TypeVar("Public", bound=Callable[..., Any])

_PASSED_OVER = os.path.dirname(__file__) + os.sep, functools.__file__  # for cached_property
_USUAL_MODES = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}
_SPECIAL_METHODS = ("__init__", "__call__", "__repr__", "__str__")


class SlowModelWarning(UserWarning):
    """A coefficient could not be compiled, so Python is called at every step."""


class StepSizeWarning(UserWarning):
    """The step is too large: it damps or amplifies an oscillation, or may have several roots."""


class PathFailureWarning(UserWarning):
    """Some paths overflowed, left the domain or had no root. They are NaN from then on."""


class PathFailureError(RuntimeError):
    """A path failed, and ``on_failure="raise"`` was asked for."""


class EstimateWarning(UserWarning):
    """A study's estimate, or its standard error, can't be trusted for the reason given."""


class MismatchError(RuntimeError):
    """A fast form of a function is wrong. The public call catches this, and starts again.

    `changed` says that the function itself no longer gives what it gave before the run.
    """

    def __init__(self, message: str, name: str, backend: str, changed: bool = False) -> None:
        super().__init__(message, name, backend, changed)
        self.message, self.name, self.backend, self.changed = message, name, backend, changed

    def __str__(self) -> str:
        return self.message


# The (function, backend) pairs that the call under way has found wrong.
RULED_OUT = contextvars.ContextVar("ruled out", default=frozenset[tuple[str, str]]())


def redone(call: Callable[[], Any], mismatch: MismatchError) -> Any:
    """Warn, and make the call again, without each backend that proves wrong for a function."""
    before = RULED_OUT.get()
    try:
        while (pair := (mismatch.name, mismatch.backend)) not in RULED_OUT.get():
            if mismatch.changed:
                raise ValueError(mismatch.message)
            warn(f"{mismatch} The run is redone on a slower backend.", SlowModelWarning)
            RULED_OUT.set(RULED_OUT.get() | {pair})
            try:
                return call()
            except MismatchError as another:
                mismatch = another
        raise mismatch  # the model is not this call's own
    finally:
        RULED_OUT.set(before)


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the line that called into the package, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PASSED_OVER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def usual_errstate(public: Public) -> Public:
    """Shield a public function, or a class's public methods and properties, from ``np.seterr``.

    The package's arithmetic underflows on purpose, which ``np.seterr(all="raise")`` would turn
    into errors. It runs with NumPy's defaults instead, except that what was ignored stays ignored.
    A call that meets a `MismatchError` is also redone here.
    """
    if isinstance(public, type):
        for name, member in list(vars(public).items()):
            if name.startswith("_") and name not in _SPECIAL_METHODS:
                continue
            if isinstance(member, FunctionType):
                setattr(public, name, usual_errstate(member))
            elif isinstance(member, property) and member.fget:
                setattr(public, name, member.getter(usual_errstate(member.fget)))
            elif isinstance(member, functools.cached_property):
                member.func = usual_errstate(member.func)
        return cast(Public, public)

    def shielded(*args: Any, **kwargs: Any) -> Any:
        if (theirs := np.geterr()) == _USUAL_MODES:
            return public(*args, **kwargs)
        ours: dict[str, Any] = {k: v for k, v in _USUAL_MODES.items() if theirs.get(k) != "ignore"}
        with np.errstate(**ours):
            return public(*args, **kwargs)

    @functools.wraps(public)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            return outside_imports(shielded, *args, **kwargs)
        except MismatchError as error:
            mismatch = error.with_traceback(None)  # which would keep the first run's arrays
        return redone(functools.partial(shielded, *args, **kwargs), mismatch)

    return cast(Public, checked)

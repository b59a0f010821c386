"""Tells a function's own exception from one that broke into it."""

import traceback
from types import FrameType

from levysde.errors import MismatchError

_NOT_ITS_OWN = (TimeoutError, MemoryError, MismatchError)


def pass_on_interruption(error: BaseException) -> None:
    """Raise the error again if a signal handler or a timer raised it, or if memory ran out.

    Call it wherever a failure of the user's function is only a reason to try another way.
    """
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    if isinstance(error, _NOT_ITS_OWN) or any(map(_handles_signal, frames)):
        raise error


def _handles_signal(frame: FrameType) -> bool:
    """A handler is given the frame that it interrupts, by name or among its ``*args``."""
    if frame.f_back is None:
        return False
    code, values = frame.f_code, frame.f_locals
    for name in code.co_varnames[: code.co_argcount + 1]:
        value = values.get(name)
        if (value[-1] if type(value) is tuple and value else value) is frame.f_back:
            return True
    return False

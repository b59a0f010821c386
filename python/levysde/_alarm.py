"""Holds a timer's signal back while a module is imported on first use.

Python's importer takes a handler's TimeoutError for a missing file, and extension modules drop it
or stay half made.
"""

import _signal  # type: ignore[import-not-found]  # `signal` takes microseconds to make enums
import _thread
import sys
import threading
import time
from collections.abc import Callable
from types import FrameType
from typing import Any

_ALARM = getattr(_signal, "SIGALRM", None)
_RETRY_SECONDS, _LONGEST_WAIT = 0.01, 10


def outside_imports(call: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    """Make the call. A handler of SIGALRM runs as usual, except that it waits for an import."""
    handler = _ALARM and _signal.getsignal(_ALARM)
    if not callable(handler) or isinstance(handler, _Patient):
        return call(*args, **kwargs)
    if threading.current_thread() is not threading.main_thread():
        return call(*args, **kwargs)
    patient = _Patient(handler, sys._getframe())
    try:
        _signal.signal(_ALARM, patient)
        return call(*args, **kwargs)
    finally:
        patient.close()


class _Patient:
    def __init__(self, handler: Callable[..., Any], entry: FrameType) -> None:
        self._handler = handler
        self._timer: threading.Timer | None = None
        self._entry: FrameType | None = entry
        self._deadline: float | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self._deadline = self._deadline or time.monotonic() + _LONGEST_WAIT
        if self._is_importing(frame) and time.monotonic() < self._deadline:
            self._timer = threading.Timer(_RETRY_SECONDS, _thread.interrupt_main, [number])
            self._timer.start()
        else:
            self._deadline = None
            self._handler(number, frame)

    def _is_importing(self, frame: FrameType | None) -> bool:
        while self._entry and frame and frame is not self._entry:
            if frame.f_code.co_filename.startswith("<frozen importlib"):
                return True
            frame = frame.f_back
        return False

    def close(self) -> None:
        """Put the handler back. A signal that was held back reaches it before this returns."""
        self._entry = None
        try:
            if self._timer:
                self._timer.join()
        finally:
            if _signal.getsignal(_ALARM) is self:
                _signal.signal(_ALARM, self._handler)

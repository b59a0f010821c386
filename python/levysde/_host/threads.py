"""Runs a library's call where Ctrl-C and other signals can't break into it."""

import threading
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")

_POLL_SECONDS = 0.05


def in_thread(call: Callable[[], Result], *, daemon: bool) -> Result:
    """Wait for the call, and answer signals meanwhile: their handlers run in the main thread.

    One that is interrupted runs to its end unheeded. Unless it is a `daemon`, the process waits
    for it before it exits.
    """
    results, errors, done = list[Result](), list[BaseException](), threading.Event()

    def run() -> None:
        try:
            results.append(call())
        except BaseException as error:
            errors.append(error)
        done.set()

    thread = threading.Thread(target=run, daemon=daemon)
    thread.start()
    while not done.wait(_POLL_SECONDS):
        pass
    thread.join()
    if errors:
        raise errors[0]
    return results[0]

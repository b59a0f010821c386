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
    from concurrent.futures import Future, wait

    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, daemon=daemon)
    thread.start()
    while wait([future], timeout=_POLL_SECONDS).not_done:
        pass
    thread.join()
    return future.result()

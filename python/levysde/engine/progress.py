"""The progress bar, which counts path-steps."""

import sys
import threading
import time
from typing import Any


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Shown at once, never, or (for None) after a second in a terminal or notebook."""

    def __init__(self, shown: bool | None) -> None:
        self._wanted = _someone_is_watching() if shown is None else shown
        self._due = time.monotonic() + (1.0 if shown is None else 0.0)
        self._bar: Any = None
        self._total = 0
        self._done = 0

    def expect(self, path_steps: int) -> None:
        self._total += path_steps

    def show(self, under_way: int = 0) -> None:
        """Show the finished batches' work plus that of the one under way."""
        if not self._wanted or time.monotonic() < self._due:
            return
        done = self._done + under_way
        if self._bar is None:
            from tqdm.auto import tqdm

            # tqdm's monitor is a thread that would outlive the call.
            unmonitored: Any = type("tqdm", (tqdm,), {"monitor_interval": 0})
            # Its own lock comes from multiprocessing, and making it would fix the start method.
            unmonitored.set_lock(threading.RLock())
            self._bar = unmonitored(total=self._total, initial=done, unit="step", unit_scale=True)
        self._bar.total = self._total
        self._bar.update(done - self._bar.n)

    def complete(self, path_steps: int) -> None:
        self._done += path_steps
        self.show()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

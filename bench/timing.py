"""How things are timed: in turns, keeping the best, since a busy machine only ever adds time."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

FEW_REPEATS = 3  # for long runs, which average out the noise themselves
LONG_RUN = 0.5  # seconds
AGREEMENT = 0.05  # a best time counts once another comes this close to it

Key = TypeVar("Key")


def _spread(times: Sequence[float]) -> float:
    best, second = sorted(times)[:2]
    return second / best - 1 if best else 0.0


@dataclass(frozen=True)
class Settings:
    quick: bool = False
    cpu_time: bool = False
    threads: int = 1
    repeats: int = 5
    patience: float = 4.0  # seconds that one comparison may spend on timing disturbed calls again
    peers: bool = True  # whether to run the slow rivals too
    rows: Sequence[str] = ()  # of a comparison; empty for all
    native: Path | None = None
    unsettled: list[float] = field(default_factory=list)  # the spreads that patience did not cure

    @property
    def share(self) -> float:
        """The part of each benchmark's full size that is run."""
        return 0.125 if self.quick else 1.0

    def now(self) -> float:
        return time.process_time() if self.cpu_time else time.perf_counter()

    def seconds(self, call: Callable[[], object]) -> float:
        start = self.now()
        call()
        return self.now() - start

    def rounds(self, calls: Mapping[Key, Callable[[], object]]) -> dict[Key, list[float]]:
        """Return all the times of each call. The first is cold.

        Taking turns spreads a call's runs out, so that a busy spell does not catch them all. One
        whose best time stands alone was disturbed in the others, and is timed again.
        """
        times: dict[Key, list[float]] = {key: [] for key in calls}
        for turn in range(max(self.repeats, FEW_REPEATS)):
            for key, call in calls.items():
                if turn < FEW_REPEATS or min(times[key]) < LONG_RUN:
                    times[key].append(self.seconds(call))
        deadline = time.perf_counter() + (0 if self.quick else self.patience)
        while disturbed := [key for key in calls if _spread(times[key]) > AGREEMENT]:
            if time.perf_counter() >= deadline:
                self.unsettled.extend(_spread(times[key]) for key in disturbed)
                break
            for key in disturbed:
                times[key].append(self.seconds(calls[key]))
        return times

    def best(self, calls: Mapping[Key, Callable[[], object]]) -> dict[Key, float]:
        """Return each call's shortest time, in seconds."""
        return {key: min(times) for key, times in self.rounds(calls).items()}

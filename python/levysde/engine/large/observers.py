"""The watches of a job, as a large system's time loop serves them: for one path after another."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.engine import watches
from levysde.engine.moments import merge_tree

if TYPE_CHECKING:
    from levysde.engine.large.stepper import Stepper

_NEVER = 2**62
_GROUP = 128  # as in the core's moments


class Observer:
    """`wanted` is the next grid point that it must see."""

    def __init__(self, watch: Any, paths: range, levels: Sequence[Stepper]) -> None:
        self.watch, self.paths, self._levels = watch, paths, levels
        self._steps = watch.steps if isinstance(watch.steps, range) else watch.steps.tolist()
        self._slot, self.wanted = 0, _NEVER
        self._formula = levels[0].model.formula(watch.nodes)
        self.out = self.open(len(paths), len(self._steps), len(watch.nodes))

    def values(self) -> FloatArray:
        return self._formula(self._levels[0].end, self._read)

    def _read(self, name: str, level: int) -> FloatArray:
        return self._levels[level].read(name)

    def seek(self, step: int) -> int:
        self._slot = bisect.bisect_left(self._steps, step)
        self.wanted = self._steps[self._slot] if self._slot < len(self._steps) else _NEVER
        return self.wanted

    def observe(self, row: int, step: int) -> bool:
        """Return whether the path goes on."""
        steps, goes_on = self._steps, True
        while self.wanted == step:
            goes_on = self.take(row, self._slot, step) is not False
            self._slot += 1
            self.wanted = steps[self._slot] if self._slot < len(steps) else _NEVER
        return goes_on

    def open(self, n_paths: int, n_steps: int, n_values: int) -> Any:
        raise NotImplementedError

    def take(self, row: int, slot: int, step: int) -> bool | None:
        raise NotImplementedError

    def finish(self, row: int, step: int, load: Callable[[int], None]) -> None:
        """The path has failed to reach this grid point."""

    def result(self) -> FloatArray:
        return self.out  # type: ignore[no-any-return]


class Recorder(Observer):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        if self.watch.into is None:
            return np.full((n_paths, n_steps, n_values), np.nan)
        return self.watch.into[self.paths.start : self.paths.stop]  # type: ignore[no-any-return]

    def take(self, row: int, slot: int, step: int) -> None:
        self.out[row, slot] = self.values()

    def finish(self, row: int, step: int, load: Callable[[int], None]) -> None:
        self.out[row, self._slot :] = np.nan
        while getattr(self.watch.nodes, "name", "") in ("dB", "dL") and self.wanted < _NEVER:
            load(self.wanted - 1)  # its noise goes on
            self.observe(row, self.wanted)


class Accumulator(Observer):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        return np.full((n_paths, n_values), -np.inf if self.watch.maximum else 0.0)

    def take(self, row: int, slot: int, step: int) -> None:
        (np.maximum if self.watch.maximum else np.add)(self.out[row], self.values(), self.out[row])


class Stopper(Observer):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        self._signal = self._levels[0].model.formula(self.watch.nodes[:1])
        return np.full((n_paths, n_values), np.nan)

    def take(self, row: int, slot: int, step: int) -> bool:
        if stops := self._signal(self._levels[0].end, self._read)[0] != 0:
            self.out[row], self.out[row, 0] = self.values(), step
        return not stops


class Averager(Observer):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        return np.zeros((-(-n_paths // _GROUP), n_steps, n_values, 3))

    def take(self, row: int, slot: int, step: int) -> None:
        values, (count, mean, squares) = self.values(), self.out[row // _GROUP, slot].T
        count += 1
        gap = values - mean
        mean += gap / count
        squares += gap * (values - mean)

    def result(self) -> FloatArray:
        return merge_tree(self.out)


class Logger(Observer):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> list[tuple[int, int, Any]]:
        self._log: list[Any] = []
        self._levels[0].events[self.watch.event].log, self._count = self._log, 0
        return []

    def take(self, row: int, slot: int, step: int) -> None:
        for units in self._log:
            self.out.append((self.paths[row], step, units))
            self._count += len(units)
        self._log.clear()
        if self._count > self.watch.most:
            raise MemoryError

    def finish(self, row: int, step: int, load: Callable[[int], None]) -> None:
        self._log.clear()

    def result(self) -> FloatArray:
        if not self.out:
            return np.empty((0, 4))
        paths, steps, units = zip(*self.out, strict=True)
        places = np.repeat([paths, steps], list(map(len, units)), axis=1)
        return np.column_stack([*places, np.ones(self._count), np.concatenate(units)])


_KINDS = {
    watches.Record: Recorder,
    watches.Accumulate: Accumulator,
    watches.Stop: Stopper,
    watches.Moments: Averager,
    watches.Log: Logger,
}


def observer_of(watch: Any, paths: range, levels: Sequence[Stepper]) -> Observer:
    if type(watch) not in _KINDS:
        levels[0].model.refuse("This study", "Use simulate with save=, or expectation.")
    return _KINDS[type(watch)](watch, paths, levels)

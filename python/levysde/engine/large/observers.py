"""The observers of a job, as a large system's time loop serves them: for one path after another."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.engine import observers
from levysde.engine.moments import merge_tree

if TYPE_CHECKING:
    from levysde.engine.large.stepper import Stepper

_NEVER = 2**62
_GROUP = 128  # as in the core's moments


class PathObserver:
    """`wanted` is the next grid point that it must see."""

    def __init__(self, request: Any, paths: range, levels: Sequence[Stepper]) -> None:
        self.request, self.paths, self._levels = request, paths, levels
        self._steps = request.steps if isinstance(request.steps, range) else request.steps.tolist()
        self._slot, self.wanted = 0, _NEVER
        self._formula = levels[0].model.formula(request.nodes)
        self.out = self.open(len(paths), len(self._steps), len(request.nodes))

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


class Recorder(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        if self.request.into is None:
            return np.full((n_paths, n_steps, n_values), np.nan)
        return self.request.into[self.paths.start : self.paths.stop]  # type: ignore[no-any-return]

    def take(self, row: int, slot: int, step: int) -> None:
        self.out[row, slot] = self.values()

    def finish(self, row: int, step: int, load: Callable[[int], None]) -> None:
        self.out[row, self._slot :] = np.nan
        while getattr(self.request.nodes, "name", "") in ("dB", "dL") and self.wanted < _NEVER:
            load(self.wanted - 1)  # its noise goes on
            self.observe(row, self.wanted)


class Accumulator(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        return np.full((n_paths, n_values), -np.inf if self.request.maximum else 0.0)

    def take(self, row: int, slot: int, step: int) -> None:
        (np.maximum if self.request.maximum else np.add)(
            self.out[row], self.values(), self.out[row]
        )


class Stopper(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        self._signal = self._levels[0].model.formula(self.request.nodes[:1])
        return np.full((n_paths, n_values), np.nan)

    def take(self, row: int, slot: int, step: int) -> bool:
        if stops := self._signal(self._levels[0].end, self._read)[0] != 0:
            self.out[row], self.out[row, 0] = self.values(), step
        return not stops


class Averager(PathObserver):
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


class Logger(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> list[tuple[int, int, Any]]:
        self._log: list[Any] = []
        self._levels[0].events[self.request.event].log, self._count = self._log, 0
        return []

    def take(self, row: int, slot: int, step: int) -> None:
        for units in self._log:
            self.out.append((self.paths[row], step, units))
            self._count += len(units)
        self._log.clear()
        if self._count > self.request.most:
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
    observers.Record: Recorder,
    observers.Accumulate: Accumulator,
    observers.Stop: Stopper,
    observers.Moments: Averager,
    observers.Log: Logger,
}


def observer_of(request: Any, paths: range, levels: Sequence[Stepper]) -> PathObserver:
    if type(request) not in _KINDS:
        levels[0].model.refuse("This study", "Use simulate with save=, or expectation.")
    return _KINDS[type(request)](request, paths, levels)

"""The observers of a job, as a large system's time loop serves them: for one path after another."""

from __future__ import annotations

import bisect
import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.engine import observers
from levysde.engine.moments import merge_tree

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.engine.large.stepper import Stepper

_NEVER = 2**62
_GROUP = 128  # as in the core's moments


class PathObserver:
    """Each thread has a copy, for its own `levels`, and all share `out`.

    Attributes
    ----------
    wanted : int
        The next grid point that it must see.
    is_passive : bool
        Whether it has nothing to see in a step without an alarm.
    held : list
        What the current path gave, if that must be merged in the order of the paths.
    """

    is_passive = False
    held: list[Any]
    _levels: Sequence[Stepper]
    _formula: Callable[..., FloatArray]

    def __init__(self, request: Any, paths: range) -> None:
        self.request, self.paths = request, paths
        self._steps = request.steps if isinstance(request.steps, range) else request.steps.tolist()
        self._slot, self.wanted = 0, _NEVER
        self.out = self.open(len(paths), len(self._steps), len(request.nodes))

    def on(self, levels: Sequence[Stepper]) -> PathObserver:
        own = copy.copy(self)
        own._levels, own._formula = levels, levels[0].model.formula(self.request.nodes)
        own.held = []
        own.attach(levels[0])
        return own

    def attach(self, finest: Stepper) -> None:
        """Finish a thread's copy."""

    def merge(self, row: int, held: list[Any]) -> None:
        """Take in what a copy held."""

    def values(self) -> FloatArray:
        return self._formula(self._time, self._read)

    def _read(self, name: str, level: int) -> FloatArray:
        return self._levels[level].read(name)

    def seek(self, step: int) -> int:
        self._slot = bisect.bisect_left(self._steps, step)
        self.wanted = self._steps[self._slot] if self._slot < len(self._steps) else _NEVER
        return self.wanted

    def observe(self, row: int, step: int, time: float) -> bool:
        """Return whether the path goes on."""
        steps, goes_on, self._time = self._steps, True, time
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
            self.observe(row, self.wanted, np.nan)


class Accumulator(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        return np.full((n_paths, n_values), -np.inf if self.request.maximum else 0.0)

    def take(self, row: int, slot: int, step: int) -> None:
        (np.maximum if self.request.maximum else np.add)(
            self.out[row], self.values(), self.out[row]
        )


class Stopper(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        return np.full((n_paths, n_values), np.nan)

    def attach(self, finest: Stepper) -> None:
        self._signal = finest.model.formula(self.request.nodes[:1])
        self.is_passive = finest.exit is not None

    def take(self, row: int, slot: int, step: int) -> bool:
        if stops := self._signal(self._time, self._read)[0] != 0:
            self.out[row], self.out[row, 0] = self.values(), step
        return not stops


class Averager(PathObserver):
    def open(self, n_paths: int, n_steps: int, n_values: int) -> FloatArray:
        return np.zeros((-(-n_paths // _GROUP), n_steps, n_values, 3))

    def take(self, row: int, slot: int, step: int) -> None:
        self.held.append((slot, self.values().copy()))

    def merge(self, row: int, held: list[Any]) -> None:
        for slot, values in held:
            count, mean, squares = self.out[row // _GROUP, slot].T
            count += 1
            gap = values - mean
            mean += gap / count
            squares += gap * (values - mean)

    def result(self) -> FloatArray:
        return merge_tree(self.out)


class Logger(PathObserver):
    is_passive = True

    def open(self, n_paths: int, n_steps: int, n_values: int) -> list[tuple[int, int, Any]]:
        self._count = 0
        return []

    def attach(self, finest: Stepper) -> None:
        self._log: list[Any] = []
        finest.events[self.request.event].log = self._log

    def take(self, row: int, slot: int, step: int) -> None:
        self.held += [(self.paths[row], step, units) for units in self._log]
        self._add(self._log)
        self._log.clear()

    def merge(self, row: int, held: list[Any]) -> None:
        self.out += held
        self._add([units for _, _, units in held])

    def _add(self, firings: list[Any]) -> None:
        self._count += sum(map(len, firings))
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


def observer_of(request: Any, paths: range, model: LargeModel) -> PathObserver:
    if type(request) not in _KINDS:
        model.refuse("This study", "Use simulate with save=, or expectation.")
    return _KINDS[type(request)](request, paths)

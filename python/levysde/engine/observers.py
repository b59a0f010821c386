"""What to keep from a run. Each observer is opened in the time loop, batch by batch.

One reads `nodes` of the model's graph at the grid points `steps`. The nodes may use the time,
the rows of all levels (see `Model.on_level`), and the finest level's other inputs.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.engine.moments import merge_tree

Steps: TypeAlias = "range | NDArray[np.int64]"
Opened: TypeAlias = tuple[_core.Observer, Callable[[], FloatArray]]


def path_array(n_paths: int, n_times: int, n_values: int) -> FloatArray:
    """Return an empty (path, time, value) array in which neighbouring paths are adjacent.

    The engine produces a time's values for many paths at once, and this order lets it copy them.
    """
    return np.empty((n_times, n_values, n_paths)).transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class Observer:
    nodes: Sequence[int]
    steps: Steps

    def schedule(self) -> _core.Schedule:
        if isinstance(self.steps, range):
            return _core.Schedule(self.steps.start, self.steps.step, len(self.steps))
        return _core.Schedule(self.steps.tolist())

    def values_per_path(self) -> float:
        """Return how much memory a batch needs for this, in float64 values."""
        return len(self.nodes)

    def open(self, paths: range) -> Opened:
        """Return the core's observer for these paths, and a function that gives its result."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Record(Observer):
    """Gives (path, step, node), NaN once a path has failed unless `raw`.

    A local run writes straight into the rows of `into`, if that is given.
    """

    raw: bool = False
    into: FloatArray | None = None

    def values_per_path(self) -> float:
        return len(self.nodes) * len(self.steps) if self.into is None else 0

    def open(self, paths: range) -> Opened:
        if self.into is None:
            out = path_array(len(paths), len(self.steps), len(self.nodes))
        else:
            out = self.into[paths.start : paths.stop]
        return _core.recorder(self.nodes, self.schedule(), out, self.raw), lambda: out


@dataclass(frozen=True, eq=False)
class Accumulate(Observer):
    """Gives (path, node): the sum over the steps, or the maximum. Failed paths hold no meaning."""

    maximum: bool = False

    def open(self, paths: range) -> Opened:
        out = path_array(len(paths), 1, len(self.nodes))
        out[:] = -np.inf if self.maximum else 0
        return _core.accumulator(self.nodes, self.schedule(), out, self.maximum), lambda: out[:, 0]


@dataclass(frozen=True, eq=False)
class Stop(Observer):
    """Stops a path where the first node is not 0.

    Gives (path, node): the step in place of the first node, and the others' values at that step;
    NaN for a path that never stopped. If this is the only observer, stopped paths cost nothing.
    In a mean field a path is only noted, since the others still need it.
    """

    retires: bool = True

    def open(self, paths: range) -> Opened:
        out = np.full((len(paths), 1, len(self.nodes)), np.nan)
        return _core.stopper(self.nodes, self.schedule(), out, self.retires), lambda: out[:, 0]


@dataclass(frozen=True, eq=False)
class Log(Observer):
    """Gives rows of (path, step, the later nodes) wherever the first node is not 0, in order.

    A batch that would give more than `most` raises MemoryError. A large system needs no nodes: it
    gives (path, step, 1, unit) for each firing of the `event`.
    """

    most: int = sys.maxsize
    event: int = 0

    def open(self, paths: range) -> Opened:
        observer = _core.Log(self.nodes, self.schedule(), self.most)

        def in_order() -> FloatArray:
            entries = observer.entries()
            return entries[np.argsort(entries[:, 0], kind="stable")]

        return observer, in_order


@dataclass(frozen=True, eq=False)
class Moments(Observer):
    """Gives (step, node, 3): count, mean and sum of squared deviations over the live paths.

    Add the batches' results to a `MomentSum`, in order.
    """

    def values_per_path(self) -> float:
        return len(self.nodes) * len(self.steps) / 8

    def open(self, paths: range) -> Opened:
        observer = _core.Moments(self.nodes, self.schedule())
        return observer, lambda: merge_tree(observer.values())

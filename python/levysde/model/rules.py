"""What a path carries beside its state, and the updates that change both at each step.

Walls, events, statistics and exits are all written with these, as formulae in the model's graph.
"""

from __future__ import annotations

import enum
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray, counted
from levysde._core import Input
from levysde.graph.expressions import Expressions
from levysde.graph.symbols import Symbol, SymbolArray


class Access(enum.IntEnum):
    """Unless it is direct, a value is the index of the history row that a target is copied with."""

    DIRECT, RECALL, REMEMBER = range(3)


@dataclass(frozen=True, eq=False)
class Update:
    """Assigns to state and carried inputs, all at once. t is the time at the end of the step.

    Attributes
    ----------
    values : sequence of (target, value)
    fail : sequence of (condition, PathStatus)
        Tested before each assignment.
    repeat_while : Symbol, optional
        Each path then assigns for as long as this is positive, which costs only the test if none
        does. A path that wants more than `max_rounds` fails with the status `runaway`.
    """

    values: Iterable[tuple[Symbol, Any]] = ()
    fail: Sequence[tuple[Any, int]] = ()
    repeat_while: Any = None
    max_rounds: int = 1
    runaway: int = 0
    access: Access = Access.DIRECT


class Rules(NamedTuple):
    """The updates of one level, each list in order.

    Attributes
    ----------
    start
        Before the first step, unless the run is resumed.
    gather
        On a coarse level, at each of the finest steps and with that step's noise.
    after
        After each of the level's own steps, before the observers look.
    selected, assigned
        When the paths of an ensemble have been replaced by copies, or given new states. A copy
        inherits every carried row that `selected` does not draw anew.
    averaged
        Before each of the level's steps. The targets get the values' means over all live paths.
    within
        After each substep and jump of the adaptive scheme. Under any other, just before `after`.
    """

    start: Sequence[Update] = ()
    gather: Sequence[Update] = ()
    after: Sequence[Update] = ()
    selected: Sequence[Update] = ()
    assigned: Sequence[Update] = ()
    averaged: Sequence[Update] = ()
    within: Sequence[Update] = ()


# From a level's dt and stride.
RulesOfLevel: TypeAlias = Callable[[float, int], Rules]
# The core's form: targets, values, the condition or None, the most rounds, and the access.
Assignment: TypeAlias = tuple[list[int], list[int], int | None, int, int]
LevelAssignments: TypeAlias = tuple[list[Assignment], ...]


class Carrier(Expressions):
    """Expressions for paths that carry named rows, which survive a resume."""

    def __init__(self, graph: _core.Graph, dim: int) -> None:
        super().__init__(graph)
        self.dim = dim
        self.carried: dict[str, float | FloatArray] = {}
        self._typical: dict[str, float] = {}
        self.rules: list[RulesOfLevel] = []
        self.takes_substeps = False  # whether it is meant for the adaptive scheme
        self.sequences: dict[str, tuple[_core.Draw, Callable[[], _core.Source] | None]] = {}

    def carry(self, name: str, initial: float | FloatArray = 0.0) -> Symbol:
        """Return the row of this name, which is made at first use. `initial` may be per path."""
        self.carried.setdefault(name, initial)
        return self.input(Input.carried, list(self.carried).index(name))

    def stand_in(self, name: str, typical: float) -> Symbol:
        """Return a row that stands for part of a coefficient, and is `typical` outside a run."""
        self._typical[name] = float(typical)
        return self.carry(name, float(typical))

    def reads_rows(self, nodes: Iterable[int], rows: Iterable[Symbol]) -> bool:
        """Whether one of the nodes depends on one of the rows."""
        given, zeros = list(nodes), dict.fromkeys(self.nodes(rows), self.node(0.0))
        return self.graph.substitute(given, zeros) != given

    def initial_rows(self, paths: range | NDArray[np.int64]) -> FloatArray:
        """Return the carried rows at the start, as (path, row)."""
        rows = np.empty((len(paths), len(self.carried)), order="F")
        chosen = slice(paths.start, paths.stop) if isinstance(paths, range) else paths
        for j, value in enumerate(self.carried.values()):
            rows[:, j] = value[chosen] if isinstance(value, np.ndarray) else value
        return rows

    @property
    def n_paths(self) -> int | None:
        """The length of the per-path numbers, if there are any."""
        return next((len(v) for v in self.carried.values() if isinstance(v, np.ndarray)), None)

    def count_paths(self, n_paths: int) -> None:
        """Refuse a number of paths that is not that of the per-path numbers."""
        if self.n_paths not in (None, n_paths):
            raise ValueError(
                f"The run has {counted(n_paths, 'path')}, but per_path has {self.n_paths:,} "
                f"values. Pass n_paths={self.n_paths}, or np.repeat the values to share each."
            )

    def refuse_per_path(self, caller: str) -> None:
        """Raise for a model with per-path numbers, which is not one equation."""
        if self.n_paths is not None:
            raise ValueError(
                f"{caller} needs one equation, but this one has per_path numbers. Call it for each "
                "value, or use simulate."
            )

    def on_path(self, nodes: Sequence[int], path: int) -> list[int]:
        """Return the nodes with one path's numbers put in, and 0 for the other carried rows."""
        values = [
            value[path] if isinstance(value, np.ndarray) else self._typical.get(name, 0.0)
            for name, value in self.carried.items()
        ]
        moves = {self.graph.input(Input.carried, j): self.node(v) for j, v in enumerate(values)}
        return self.graph.substitute(nodes, moves) if moves else list(nodes)

    def draw(self, name: str, index: Any, law: Callable[[], _core.Source] | None = None) -> Symbol:
        """Return entry `index` of each path's own random sequence of this name.

        It is uniform, unless `law` makes a source. It depends on the seed, the path, the order in
        which names first came, and the index, so levels that count alike meet the same numbers.
        """
        draw, _ = self.sequences.setdefault(name, (_core.Draw(len(self.sequences)), law))
        return self.expr(
            self.graph.call(draw, self.nodes([self.input(Input.path, 0), index]), 1)[0]
        )

    def on_level(self, values: Iterable[Any], level: int) -> SymbolArray:
        """Return the finest level's expressions as an observer reads them on another level."""
        node = self.graph.input
        moves = {
            node(Input.state, i): node(Input.state, level * self.dim + i) for i in range(self.dim)
        }
        for j in range(len(self.carried)):
            moves[node(Input.carried, j)] = node(Input.carried, level * _core.MAX_CARRIED + j)
        return self.exprs(self.graph.substitute(self.nodes(values), moves))

    def assignments(
        self, extra: Sequence[RulesOfLevel], dt: float, stride: int
    ) -> LevelAssignments:
        """Return the core's form of the model's rules and then the extra ones, for one level."""
        lists: LevelAssignments = tuple([] for _ in Rules._fields)
        for make in (*self.rules, *extra):
            for lowered, updates in zip(lists, make(dt, stride), strict=True):
                for update in updates:
                    lowered.extend(self._lower(update))
        return lists

    def _lower(self, update: Update) -> list[Assignment]:
        fault, rounds = self.inputs(Input.work, 2)
        pairs, failures, before = list(update.values), list(update.fail), []
        going = update.repeat_while
        if going is not None and update.runaway:
            before.append(([rounds.node], [self.node(0.0)], None, 0, Access.DIRECT))
            pairs.append((rounds, rounds + 1))
            failures.append((rounds >= update.max_rounds, update.runaway))
        if failures:
            status: Any = 0.0
            for condition, code in reversed(failures):
                status = np.where(condition, float(code), status)
            pairs.append((fault, np.where(fault > 0, fault, status)))  # the first cause stays
            going = None if going is None else np.where(fault > 0, 0.0, going)
        if not pairs:
            return []
        targets, values = (self.nodes(side) for side in zip(*pairs, strict=True))
        condition = None if going is None else self.node(going)
        most = update.max_rounds + bool(update.runaway)
        return [*before, (targets, values, condition, most, update.access)]

"""Assignments in a row, merged into as few of the engine's updates as can be."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

from levysde.model.motion import replaced
from levysde.model.rules import Update

if TYPE_CHECKING:
    from levysde.graph.symbols import SymbolArray
    from levysde.model.compiled import Model

Pairs: TypeAlias = list[tuple[Any, Any]]


class Chain:
    """An update reads what the ones before it assigned. Only a loop needs them carried out.

    `level` gives the stand-ins their values.
    """

    def __init__(self, model: Model, level: Pairs) -> None:
        self._model, self._level = model, level
        self._updates: list[Update] = []
        self._pending: dict[int, Any] = {}
        self._fail: Pairs = []

    def now(self, values: Iterable[Any]) -> SymbolArray:
        """Return the values as they are after the assignments so far."""
        changes = zip(self._model.exprs(self._pending), self._pending.values(), strict=True)
        return replaced(self._model, values, changes)

    def assign(self, pairs: Pairs, fail: Pairs | None = None) -> None:
        """Add assignments, and reasons to fail that are tested before them."""
        if fail:
            self._fail += zip(self.now(c for c, _ in fail), (code for _, code in fail), strict=True)
        values = self.now(value for _, value in pairs)
        self._pending.update(zip((target.node for target, _ in pairs), values, strict=True))

    def repeat(self, update: Update) -> None:
        """Add a loop."""
        self.finish()
        self._add(update)

    def finish(self) -> list[Update]:
        """Return the updates."""
        changed = [(self._model.expr(n), v) for n, v in self._pending.items() if v.node != n]
        if changed or self._fail:
            self._add(Update(changed, self._fail))
        self._pending, self._fail = {}, []
        return self._updates

    def _add(self, update: Update) -> None:
        def settled(values: Iterable[Any]) -> Any:
            return replaced(self._model, values, self._level)

        pairs, going = list(update.values), update.repeat_while
        conditions = settled(condition for condition, _ in update.fail)
        self._updates.append(
            dataclasses.replace(
                update,
                values=list(zip((t for t, _ in pairs), settled(v for _, v in pairs), strict=True)),
                fail=list(zip(conditions, (code for _, code in update.fail), strict=True)),
                repeat_while=None if going is None else settled([going])[0],
            )
        )

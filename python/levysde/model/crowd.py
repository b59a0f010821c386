"""`mean`: rows that hold averages over all living paths, which the engine renews at each step."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from levysde.model.rules import Rules, Update

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol
    from levysde.model.compiled import Model


class Mean(NamedTuple):
    """`depth` counts the averages that must be taken before this one, as for a variance."""

    name: str
    value: Symbol
    row: Symbol
    depth: int


class Crowd:
    """The averaged terms of a model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.means: dict[int, Mean] = {}

    def mean(self, name: str, value: Symbol) -> Symbol:
        """Return the average of a function of (t, x), as it is at the start of the step."""
        model = self._model
        if not model.graph.depends_on_input(value.node):
            return value
        if value.node not in self.means:
            inner = [
                m.depth + 1 for m in self.means.values() if model.reads_rows([value.node], [m.row])
            ]
            times, states = model.points.as_lanes
            start = model.graph.evaluate(model.on_path([value.node], 0), times, states)[0, 0]
            row = model.stand_in(f"mean {len(self.means)}", start)
            if not self.means:
                model.rules.append(self._rules)
            self.means[value.node] = Mean(name, value, row, max(inner, default=0))
        return self.means[value.node].row

    def is_read_by(self, value: Any) -> bool:
        """Whether an expression depends on an average."""
        return self._model.reads_rows([value.node], (mean.row for mean in self.means.values()))

    def _rules(self, dt: float, stride: int) -> Rules:
        means = self.means.values()
        depths = range(1 + max(mean.depth for mean in means))
        return Rules(
            averaged=[Update([(m.row, m.value) for m in means if m.depth == k]) for k in depths]
        )

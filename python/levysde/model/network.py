"""An event for each of a few units, in the graph: a threshold for each, and one action for all."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.model.arguments import Extra
from levysde.model.firing import Threshold, TracedEvent, Upcrossing, source_of_marks
from levysde.model.motion import choose, either
from levysde.model.rules import Update
from levysde.model.units import held_by_units, require_units_action, rests_of_units, takes_fired

if TYPE_CHECKING:
    from levysde.model.chain import Chain
    from levysde.model.compiled import Model
    from levysde.model.event import Event
    from levysde.model.step import StepRules

_SAMPLES = 12


class _Unit(Threshold):
    """Finds out whether it is due, and leaves the acting to its network."""

    def __init__(self, model: Model, name: str, event: Event, condition: Any, held: Any) -> None:
        self._given = condition
        super().__init__(model, name, dataclasses.replace(event, then=None, marks=None, hold=held))

    def _trace(self) -> Any:
        return self._given

    def _fire(self, chain: Chain, step: StepRules) -> None:
        pass


class _CrossingUnit(_Unit, Upcrossing):
    pass


class Network(TracedEvent):
    """Its `units` come just before it among a step's firings."""

    def __init__(self, model: Model, name: str, event: Event) -> None:
        kind = "when" if event.crossing is None else "crossing"
        nodes, shape, _ = model.trace(f"{name}.{kind}", getattr(event, kind))
        values = model.graph.evaluate(model.on_path(nodes, 0), *model.points.as_lanes)
        if kind == "when" and (odd := values[(values != 0) & (abs(values - 1) > 0)]).size:
            raise TypeError(f"{name}.when must return True or False, got {odd[0]:g}.")
        require_units_action(name, event, n := len(nodes), model.dim)
        held = held_by_units(name, event, n, model.dim)
        conditions = [x if kind == "when" else x >= 0 for x in model.exprs(nodes)]
        make = _Unit if kind == "when" else _CrossingUnit
        rests: Any = event.refractory
        rests = rests_of_units(name, event, n).tolist() if type(rests) is tuple else [rests] * n
        self.units: list[_Unit] = [
            make(
                model,
                f"{name}[{i}]",
                dataclasses.replace(event, refractory=rests[i]),
                condition,
                () if held is None else held[i],
            )
            for i, condition in enumerate(conditions)
        ]
        flags = np.random.default_rng(0).integers(2, size=(n, _SAMPLES)).astype(float)
        extras = [Extra(unit._due, row) for unit, row in zip(self.units, flags, strict=True)]
        if event.marks is not None:
            source = functools.partial(source_of_marks, event.marks)
            samples = source().sample(0, flags.size).reshape(flags.shape)
            marks = [model.draw(f"{unit.name}.marks", unit.count, source) for unit in self.units]
            extras = [*map(Extra, marks, samples), *extras]
        super().__init__(
            model, name, dataclasses.replace(event, then=None, marks=None, refractory=0)
        )
        if takes_fired(event):
            then = _on_entries(event.then, n, shape)
            found, size, _ = model.trace(f"{name}.then", then, extras=extras)
            if len(found) != model.dim or len(size) > 1:
                raise ValueError(
                    f"{name}.then must return the whole new state, of shape {(model.dim,)}, got "
                    f"shape {size}."
                )
            self._new = model.exprs(found)
        elif event.then is not None:
            resets = np.broadcast_to(model.constants(event.then).nodes, n).tolist()
            triples = zip(self.units, model.exprs(resets), model.reported, strict=True)
            self._new = model.exprs(model.node(choose(unit._due, *both)) for unit, *both in triples)

    def add_to(self, chain: Chain, step: StepRules) -> None:
        after, _, fail = self.act(step, 1.0, list(step.state))
        values = [*zip(step.state, after, strict=True)]
        for unit in self.units:
            values += [*unit.act(step, unit._due, list(step.state))[1], (unit._due, -unit._due)]
        values.append((self.count, self.count + sum(unit._due for unit in self.units)))
        chain.repeat(Update(values, fail, repeat_while=either(unit._due for unit in self.units)))


def _on_entries(then: Any, n: int, shape: tuple[int, ...]) -> Any:
    """Return the action as a function of each mark and each flag by itself."""

    def spread(t: Any, x: Any, *entries: Any) -> Any:
        whole = shape + np.shape(entries[0])
        fired = np.array(entries[-n:]).reshape(whole) > 0
        if len(entries) == n:
            return then(t, x, fired)
        return then(t, x, np.array(entries[:n]).reshape(whole), fired)

    return spread

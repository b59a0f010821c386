"""All that follows a step of the scheme, in order: the walls, observers, events, and observers."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

from levysde.model import walls
from levysde.model.bridge import Bridge
from levysde.model.chain import Chain, Pairs
from levysde.model.firing import Appointment, Threshold, TracedEvent, Upcrossing
from levysde.model.motion import Motion, choose, dot, either
from levysde.model.network import Network
from levysde.model.passage import Passage
from levysde.model.rates import Random, add_race
from levysde.model.rules import Rules, Update
from levysde.model.units import is_for_units

if TYPE_CHECKING:
    from levysde.model.compiled import Entries, Model
    from levysde.model.event import Event


class StepRules:
    """A model's rules. The expressions here serve every level, and belong in `observe`.

    Attributes
    ----------
    dt : Symbol
    start, end, landed : sequence of Symbol
        The state before the step, after its continuous part, and after the jump and the walls.
    unwrapped : sequence of Symbol
        As `landed`, but on the same turn of each circle as `start` and `end`.
    absorbed, was_absorbed : Symbol or 0.0
        Whether the current state has met an absorbing wall, and whether it had before the step.
    followed, located, due, halts : list of Symbol
        For the adaptive scheme: the functions of (t, x) that substeps must resolve; the conditions
        whose change they must find; whether an event with a rate fires in the substep to come; and
        the conditions under which the rest of the grid step may be skipped.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.events = [_firing(model, f"events[{k}]", e) for k, e in enumerate(model.sde.events)]
        self.firings = [each for e in self.events for each in (*getattr(e, "units", ()), e)]
        absorbs = model.walls.has("absorb")
        self.was_absorbed = model.carry("absorbed") if absorbs else 0.0
        self._holds = [(e, model.carry(f"{e.name}.holding")) for e in self.firings if e.held]
        # A state that is held whole is simply put back, which keeps the step itself fast.
        self._stopped = self._frozen(
            [(e, row) for e, row in self._holds if len(e.held) < model.dim]
        )

        self.motion = motion = Motion(model, self._frozen(self._holds))
        # Between substeps a jump takes no time, except in the eyes of a bridge.
        self.dt = choose(motion.clock.divided * motion.clock.levy_rate, 0.0, motion.dt)
        self.state, self.start, self.end = motion.state, motion.start, motion.end
        self.absorbed = walls.is_absorbed(model.walls, self.state)
        self.bridge = Bridge(motion)
        self.unwrapped = walls.landing(self.bridge)
        self.landed = model.walls.wrapped(self.unwrapped)
        self._starting: Pairs = []
        self._clocks: Pairs = []
        self._observed: Pairs = []
        self._derived: Pairs = [(self.was_absorbed, self.absorbed)] if absorbs else []
        self._settled: Pairs = list(self._derived)
        # The end of a rest is rounded to the grid, or else found by the substeps.
        soon = model.time() + (1 - motion.clock.divided) * self.dt / 2
        self._settled += [(row, e.resting(soon)) for e, row in self._holds]
        self.followed: list[Any] = []
        self.located = [e.resting(model.time()) for e in self.firings if e.ready is not None]
        self.due: list[Any] = []
        self.halts: list[Any] = []
        self._passages: dict[int, Passage] = {}
        for firing in self.firings:
            if isinstance(firing, Threshold):
                firing.detect(self)
            elif isinstance(firing, Random):
                self._clocks.append((firing.clock, firing.wound(firing.count)))
                self.followed.append(firing.rate)
                self.due.append((firing.clock < firing.rate * self.dt) * firing.allowed(self))
        self.at_start(self._clocks)
        model.rules.append(self._rules)

    def _frozen(self, holds: list[tuple[TracedEvent, Any]]) -> list[Any]:
        return [
            either([self.was_absorbed, *(row for event, row in holds if i in event.held)])
            for i in range(self.model.dim)
        ]

    def at_start(self, values: Pairs) -> None:
        """Assign to carried rows once, from the initial state, before any event at that time."""
        self._starting += values

    def derive(self, values: Pairs) -> None:
        """Assign to carried rows from the initial state, and whenever paths are given states."""
        self._starting += values
        self._derived += values

    def observe(self, values: Pairs) -> None:
        """Assign to carried rows after each step, before the events act."""
        self._observed += values

    def settle(self, values: Pairs) -> None:
        """Assign to carried rows at each grid point, the first too, from the saved state."""
        self._settled += values

    def variance(self, h: Any) -> Any:
        """Return the variance per unit time that the Gaussian noise gives a function of (t, x)."""
        loading = self.bridge.loading(self.bridge.gradient(h))
        return dot(loading, loading)

    def passage(self, condition: Any) -> Passage:
        """Return whether and where a condition on (t, x) held in the step's continuous part."""
        if (node := self.model.node(condition)) not in self._passages:
            self._passages[node] = Passage(self.bridge, condition)
            self.located.append(condition > 0)
        return self._passages[node]

    def restricted(
        self, drift: list[int], diffusion: Entries, jump: Entries
    ) -> tuple[list[int], Entries, Entries]:
        """Return the coefficients as the scheme is to take them: 0 for what is held or absorbed."""

        def unless_stopped(i: int, node: int) -> int:
            return self.model.node(choose(self._stopped[i], 0.0, self.model.expr(node)))

        g, c = ([(i, j, unless_stopped(i, node)) for i, j, node in m] for m in (diffusion, jump))
        return list(itertools.starmap(unless_stopped, enumerate(drift))), g, c

    def _rules(self, dt: float, stride: int) -> Rules:
        uniforms, gathered, cleared = self.bridge.on_level(dt, stride)
        start, gather, after = (Chain(self.model, uniforms) for _ in range(3))

        start.assign(self._starting)
        gather.assign(gathered)
        for passage in self._passages.values():
            if passage.row is not None:
                after.repeat(passage.search())
                cleared.append((passage.row, 0.0))
        after.assign([*zip(self.state, self.landed, strict=True), *self._observed, *cleared])
        for racing, group in itertools.groupby(self.firings, lambda e: isinstance(e, Random)):
            events: list[Any] = list(group)
            if racing:
                add_race(after, self, events)
            for event in () if racing else events:
                event.add_to(after, self)
                if isinstance(event, Appointment):
                    event.add_to(start, self)
        start.assign(self._settled)
        after.assign(self._settled)
        # An exponential clock has no memory, so a copy of a path may wind its own anew.
        selected = [Update(self._clocks)]
        assigned = [Update(self._derived)]
        return Rules(start.finish(), gather.finish(), (), selected, assigned, within=after.finish())


def _firing(model: Model, name: str, event: Event) -> TracedEvent:
    if not model.is_complex and is_for_units(
        event, model.sde, model.t_span[0], model.points.states[0]
    ):
        return Network(model, name, event)
    if event.crossing is not None:
        return Upcrossing(model, name, event)
    kind = Threshold if event.when is not None else Random if event.at is None else Appointment
    return kind(model, name, event)

"""What an event does when it fires, and the triggers `when`, `crossing` and `at`."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from levysde import _core
from levysde.model import walls
from levysde.model.arguments import Extra
from levysde.model.boundary import HOLDING
from levysde.model.conditions import trace_condition, trace_level
from levysde.model.motion import choose, either, replaced
from levysde.model.rules import Update
from levysde.model.status import PathStatus
from levysde.model.timetable import SLACK, times_come
from levysde.model.units import rests_of_units, takes_fired

if TYPE_CHECKING:
    from levysde.model.chain import Chain, Pairs
    from levysde.model.compiled import Model
    from levysde.model.event import Event
    from levysde.model.step import StepRules


class TracedEvent:
    """One event in the graph.

    Attributes
    ----------
    count : Symbol
        The row that counts its firings. It also indexes the draws, which keeps levels coupled.
    ready : Symbol or None
        The row with the end of the refractory time, if there is one.
    held : set of int
    mark : Symbol or None
        That of the next firing.
    """

    def __init__(self, model: Model, name: str, event: Event) -> None:
        self.model, self.event, self.name = model, event, name
        if isinstance(event.refractory, tuple):
            rests_of_units(name, event, 1)
        if event.rate is not None and takes_fired(event):
            raise TypeError(
                f"{name}.then takes fired, but its rate is not an array with an entry for each "
                "unit of a real system, or this call does not cover such rates."
            )
        self.count = model.carry(f"{self.name}.count")
        self.ready = model.carry(f"{self.name}.ready", -math.inf) if event._rests else None
        self.refractory = model.expr(model.constant(event.refractory))
        held = range(0 if event.then is None else model.dim) if event.hold is None else event.hold
        self.held = {i % model.dim for i in held} if event._rests else set()
        self.mark: Any = None

        if event.then is None:
            self._new = model.reported
            return
        marks, then = [], event.then
        if event.marks is not None:
            source = functools.partial(source_of_marks, event.marks)
            self.mark = model.draw(f"{self.name}.marks", self.count, source)
            marks.append(Extra(self.mark, source().sample(0, 8).ravel()))
        nodes, shape, _ = (
            model.trace(f"{self.name}.then", then, extras=marks)
            if callable(then)
            else model.constants(then)
        )
        dim, shape = model.given.dim, shape[model.is_complex :]
        is_whole = shape == (dim or 1,) or (not shape and ((dim or 1) == 1 or not callable(then)))
        if not is_whole:
            raise ValueError(
                f"{self.name}.then must return the whole new state, of shape "
                f"{() if dim is None else (dim,)}, got shape {shape}."
            )
        self._new = model.exprs(nodes * (model.dim // len(nodes)))

    def in_step(self, step: StepRules) -> Any:
        """Return a row with the number of firings at the current grid point."""
        before, row = (self.model.carry(f"{self.name}.{name}") for name in ("before", "in_step"))
        earlier = choose(step.motion.clock.resumed, row, 0.0)
        step.settle([(row, earlier + (self.count - before)), (before, self.count)])
        return row

    def resting(self, t: Any) -> Any:
        """Return 1 if the refractory time lasts beyond t."""
        return 0.0 if self.ready is None else self.ready > t

    def asked(self, mark: Any = None) -> Any:
        """Return the state that `then` asks for, with another mark if one is given."""
        return self._new if mark is None else replaced(self.model, self._new, [(self.mark, mark)])

    def act(
        self, step: StepRules, fires: Any, state: Sequence[Any], mark: Any = None
    ) -> tuple[list[Any], Pairs, Pairs]:
        """Return the new state, or `state` if it does not fire; the rows' values; and failures."""
        model, t = self.model, self.model.time()
        others = [other for other in step.firings if other is not self and other.held]
        new = walls.confined(model.walls, self.asked(mark))
        hidden = {wall.component for wall in model.walls.each("truncate")}
        after = list(state)
        for i, (asked, value, seen) in enumerate(zip(self._new, new, model.reported, strict=True)):
            if asked.node == seen.node:
                continue
            rests = [other.resting(t - step.dt / 2) for other in others if i in other.held]
            held = either([*rests, walls.is_absorbed(model.walls, state)])
            if i in hidden:  # the hidden state stays, unless it is changed
                held = either([held, value == seen])
            after[i] = choose(fires * (1 - held), value, state[i])
        rows = [(self.count, self.count + fires)]
        if self.ready is not None:
            rows.append(
                (self.ready, choose(fires * (self.refractory > 0), t + self.refractory, self.ready))
            )
        fail = []
        if model.walls.has("fail"):
            fail.append((walls.has_left(model.walls, after), PathStatus.LEFT_DOMAIN))
        return after, rows, fail

    def _update(self, step: StepRules, fires: Any) -> tuple[Pairs, Pairs]:
        after, rows, fail = self.act(step, fires, list(step.state))
        return [*zip(step.state, after, strict=True), *rows], fail

    def allowed(self, step: StepRules) -> Any:
        """Return 1 if it may fire now."""
        return (1 - self.resting(self.model.time() + SLACK * step.dt)) * (1 - self._stopped(step))

    def _stopped(self, step: StepRules) -> Any:
        return step.absorbed


class Threshold(TracedEvent):
    """An event with `when`."""

    def __init__(self, model: Model, name: str, event: Event) -> None:
        super().__init__(model, name, event)
        self._condition = self._trace()
        self._due = model.carry(f"{self.name}.due")

    def _trace(self) -> Any:
        assert self.event.when is not None
        return trace_condition(self.model, f"{self.name}.when", self.event.when)

    def _stopped(self, step: StepRules) -> Any:
        # The step that ends on an absorbing wall may have passed the threshold, or be its arrival.
        return step.was_absorbed

    def detect(self, step: StepRules) -> None:
        """Note, before any event acts, whether the condition held in the step."""
        model, holds = self.model, self._condition > 0
        passage = step.passage(self._condition)
        times = [passage.happened]
        if not passage.covers_ends:
            # A later event may have made it true. If it is merely still true, it has been served.
            times.append(choose(self._due, 0.0, step.motion.at_start([holds])[0]))
        if step.firings[0] is not self:
            times.append(model.at_state([holds], step.landed)[0])
        step.observe([(self._due, either(times) * (1 - self.resting(model.time() - step.dt / 2)))])
        needs_look = bool(model.jump) or not passage.covers_ends or step.firings[0] is not self
        self._holds_now = holds if needs_look else 0.0

    def add_to(self, chain: Chain, step: StepRules) -> None:
        chain.assign([(self._due, either([self._due, self._holds_now]) * self.allowed(step))])
        self._fire(chain, step)

    def _fire(self, chain: Chain, step: StepRules) -> None:
        # A loop costs nothing in the steps without a firing. The row goes from 1 to -1 in it.
        values, fail = self._update(step, 1.0)
        chain.repeat(Update([*values, (self._due, -1.0)], fail, repeat_while=self._due))


class Upcrossing(Threshold):
    """An event with `crossing`: a threshold that is armed only while h is below 0."""

    def _trace(self) -> Any:
        assert self.event.crossing is not None
        return trace_level(self.model, f"{self.name}.crossing", self.event.crossing) >= 0

    def detect(self, step: StepRules) -> None:
        model, motion, above = self.model, step.motion, self._condition
        # Wrapping is no passage, so each end of the step is followed on its own turn of a circle.
        lifted = model.walls.nearest(step.state, *HOLDING)
        above = replaced(model, [above], zip(model.reported, lifted, strict=True))[0]
        was_below = 1 - motion.at_start([above])[0]
        self._below = None
        if step.firings[-1] is not self:  # a later event may carry it across
            self._below = model.carry(f"{self.name}.below")
            step.derive([(self._below, 1 - above)])
            was_below = either([was_below, self._below])
        at_start = motion.at_start([above])[0]
        unwrapped, landed = (model.at_state([above], x)[0] for x in (step.unwrapped, step.landed))
        times = [was_below * either([at_start, step.passage(above).happened, unwrapped])]
        if model.walls.has("periodic"):
            turned = zip(motion.start, step.landed, step.unwrapped, strict=True)
            changes = [(x, x + (wrapped - end)) for x, wrapped, end in turned]
            times.append((1 - replaced(model, [at_start], changes)[0]) * landed)
        step.observe([(self._due, either(times) * (1 - self.resting(model.time() - step.dt / 2)))])
        self._holds_now = 0.0
        if step.firings[0] is not self:  # and so may an earlier one
            landed_below = model.carry(f"{self.name}.landed below")
            step.observe([(landed_below, 1 - landed)])
            self._holds_now = landed_below * self._condition

    def add_to(self, chain: Chain, step: StepRules) -> None:
        super().add_to(chain, step)
        if self._below is not None:
            chain.assign([(self._below, 1 - self._condition)])


class Appointment(TracedEvent):
    """An event with `at`."""

    def add_to(self, chain: Chain, step: StepRules) -> None:
        assert self.event.at is not None
        served = self.model.carry(f"{self.name}.served")
        values, fail = self._update(step, self.allowed(step))
        waiting = times_come(self.model, self.event.at) - served
        chain.repeat(Update([*values, (served, served + 1)], fail, waiting, len(self.event.at) + 1))


def source_of_marks(marks: Any) -> _core.Source:
    from levysde.laws.jumps import as_jumps

    return _core.jump_source(as_jumps(marks, "marks").single())

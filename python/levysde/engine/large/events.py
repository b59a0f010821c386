"""The events of a large system. A plan belongs to the model, and an `Actor` to one step size."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.program import zeros
from levysde.engine.large.crossings import CrossingLevel, levels_of
from levysde.engine.large.implicit import PathFailedError
from levysde.model.firing import source_of_marks
from levysde.model.status import MOST_FIRINGS, PathStatus
from levysde.model.timetable import SLACK, times_in_span
from levysde.model.units import held_by_units, require_units_action, rests_of_units, takes_fired

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.engine.large.stepper import Stepper
    from levysde.model.event import Event

_ONE_UNIT = np.zeros(1, np.intp)


def count_come(at: FloatArray, span: tuple[float, float], t: float, dt: float) -> int:
    """Return the number of the times from the start of the run to a grid point."""
    return int(np.searchsorted(times_in_span(at, span), t + SLACK * dt, "right"))


@dataclasses.dataclass
class EventPlan:
    """`shape` is that of the trigger, and `held` has a row of components for each unit.

    A threshold is sought between grid points through its `levels`, or else `at_extremes`.
    """

    name: str
    number: int
    event: Event
    trigger: Any
    shape: tuple[int, ...]
    then: Any
    held: Any
    levels: Sequence[CrossingLevel] = ()
    at_extremes: bool = False

    @property
    def is_bridged(self) -> bool:
        """Whether its bridge needs no sampling."""
        return self.at_extremes or (bool(self.levels) and all(x.is_single for x in self.levels))


def plan_event(
    model: LargeModel, name: str, number: int, event: Event, bridge: bool = True
) -> EventPlan:
    dim = model.dim
    kind = next(k for k in ("when", "crossing", "rate", "at") if getattr(event, k) is not None)
    trigger = model.coefficient(f"{name}.{kind}", getattr(event, kind))
    model.coefficient(f"{name}.refractory", event.refractory)
    shape = () if kind == "at" else np.shape(trigger)
    n_units = math.prod(shape)
    rests_of_units(name, event, n_units)
    if kind == "when" and not np.isin(values := trigger(*model.probes[1]), (0, 1)).all():
        raise TypeError(
            f"{name}.when must return True or False, got {values.flat[0]:g}. Write a comparison."
        )
    extras = (
        []
        if event.marks is None
        else [source_of_marks(event.marks).sample(0, n_units).reshape(shape)]
    )
    if takes_fired(event):
        extras.append((np.arange(n_units) % 3 == 0).reshape(shape))
    require_units_action(name, event, n_units, dim)
    then = model.coefficient(f"{name}.then", event.then, *extras)
    if (found := np.shape(then)) != (dim,) and not (
        found == () and (dim == 1 or not callable(then))
    ):
        raise ValueError(
            f"{name}.then must return the whole new state, of shape {(dim,)}, got shape {found}."
        )

    levels, at_extremes = [], False
    if bridge and kind in ("when", "crossing"):
        if (found_levels := levels_of(model, trigger, kind == "crossing")) is not None:
            levels = found_levels
        elif kind == "when" and 1 < n_units <= dim and model.g.turns_singly(trigger):
            at_extremes = model.has_bridges = True
        else:
            remedy = "Write it with comparisons, &, |, ~, np.any and np.all, and without branches"
            model.note_grid_only(trigger.name.replace("region.when", "region"), remedy)
    held = held_by_units(name, event, n_units, dim)
    clocks = n_units if kind == "rate" else 1
    sizes = {"count": 1, "rounds": 1, "clock": clocks, "below": n_units * (kind == "crossing")}
    model.layout |= {f"{name}.{part}": (size, 0.0) for part, size in sizes.items()}
    model.layout[f"{name}.ready"] = n_units * event._rests, -math.inf
    if held is not None and not np.array_equal(held.T, [np.arange(dim)]):
        model.layout[f"{name}.until"] = dim, -math.inf
    return EventPlan(name, number, event, trigger, shape, then, held, levels, at_extremes)


class Actor:
    """What an event does when it fires.

    Attributes
    ----------
    due : ndarray of bool
        The units that fire.
    until : ndarray or None
        For each component, the end of the time for which this event holds it.
    log : list or None
        If a list, it gets the units of each firing.
    """

    def __init__(self, plan: EventPlan, stepper: Stepper) -> None:
        self.plan, self.s, self.event = plan, stepper, plan.event
        row = lambda part: stepper.rows[f"{plan.name}.{part}"]  # noqa: E731
        self.count, self.rounds, self.clock, self.below, self.ready = map(
            row, ("count", "rounds", "clock", "below", "ready")
        )
        self.due = np.ones(plan.shape, bool)
        self.log: list[Any] | None = None
        rests = rests_of_units(plan.name, plan.event, self.due.size)
        self._rests = np.where(rests > 0, rests, -np.inf)
        self.until = (
            None if plan.held is None else stepper.rows.get(f"{plan.name}.until", self.ready)
        )
        self.moving = (
            self.due.reshape(-1) if self.until is self.ready else np.zeros(len(stepper.x), bool)
        )
        self._marks = np.zeros(plan.shape)
        if self.event.marks is not None:
            source = source_of_marks(self.event.marks)
            self._draw = stepper.source.sequence(2 * plan.number, source, self.due.size)

    @functools.cached_property
    def _change(self) -> Any:
        then, arguments = self.plan.then, [self._marks] * (self.event.marks is not None)
        if not callable(then):
            mask = self.due.reshape(-1) if self.due.size > 1 else self.due.reshape(())
            return self.s.action(lambda t, x, fired: np.where(fired, then, x), [mask], self)
        return self.s.action(then, arguments + [self.due] * takes_fired(self.event), self)

    def detect(self, x: Field, moved: Field, new: Field) -> None:
        """Add to the step's program who is due. Unless it has an alarm, it acts at every step."""

    def begin(self) -> None:
        """Act at the start of a run."""

    def act(self, changed: bool) -> bool:
        """Act after a step, in which earlier events may have `changed` the state. Say if it did."""
        raise NotImplementedError

    def fire(self, units: Any) -> bool:
        s, held = self.s, self.plan.held
        if self.event.marks is not None:
            self._marks.flat[:] = self._draw(s.path, self.rounds[0])
        own = held[units] if self.until is not None and self.until is not self.ready else None
        if own is not None:
            self.moving[:], self.moving[own] = False, True
        if self.plan.then is not None:
            self._change()
        if self.ready.size:
            self.ready[units] = end = float(s.end) + self._rests[units]
            if own is not None:
                self.until[own] = end[:, None]  # type: ignore[index]
        self.count[0] += len(units)
        self.rounds[0] += 1
        if self.log is not None:
            self.log.append(units)
        return self.plan.then is not None

    def is_ready(self) -> Any:
        return self.ready <= float(self.s.end) + SLACK * self.s.dt if self.ready.size else True


class AppointmentActor(Actor):
    """An event with `at`. Its clock counts the times that have come."""

    def begin(self) -> None:
        self.act(False)

    def act(self, changed: bool) -> bool:
        s, fired = self.s, False
        while self.clock[0] < count_come(self.plan.trigger, s.model.t_span, float(s.end), s.dt):
            self.clock[0] += 1
            fired |= bool(self.is_ready()) and self.fire(_ONE_UNIT)
        return fired


class RandomActor(Actor):
    """An event with `rate`. Its clock starts at a unit exponential and runs down at the rate."""

    @functools.cached_property
    def _uniform(self) -> Any:
        return self.s.source.sequence(2 * self.plan.number + 1, None, self.clock.size)

    def wind(self) -> None:
        self.clock[0] = -math.log(self._uniform(self.s.path, self.count[0])[0])

    def rate(self) -> float:
        s, given = self.s, self.plan.trigger
        rate = given(s.end - s.dt / 2, s.model.seen(s.x)).item() if callable(given) else given
        if not 0 <= rate < math.inf:
            raise PathFailedError(PathStatus.BAD_RATE)
        return float(rate)


class UnitRatesActor(RandomActor):
    """An event with a rate for each unit. A clock is below 0 once it has run out."""

    def wind(self) -> None:
        self.clock[:] = -np.log(self._uniform(self.s.path, self.rounds[0]))

    def detect(self, x: Field, moved: Field, new: Field) -> None:
        """Add to the step's program the running down of the clocks."""
        s, given, self.rates = self.s, self.plan.trigger, zeros(self.clock.shape)
        end, clock = s.field(s.end), s.field(self.clock)
        rates: Any = (
            given(end - s.dt / 2, s.model.seen(new)) if callable(given) else given + 0 * end
        )
        assign(self.rates, np.ravel(1.0 * rates))  # type: ignore[arg-type]
        rates = s.field(self.rates)
        awake = np.clip(end - s.field(self.ready), 0.0, s.dt) if self.ready.size else s.dt
        left = np.where((rates >= 0) & (rates < np.inf), clock - rates * awake, np.nan)
        assign(self.clock, left)  # type: ignore[arg-type]
        assign(self.due.reshape(-1), ~(s.field(self.clock) >= 0))
        s.alarms.append(self.due)

    def time_left(self, units: Any) -> Any:
        """Return how long before the end of the step their clocks ran out."""
        return -self.clock[units] / (self.rates[units] + 1e-300)

    def _awake(self, units: Any, left: Any) -> Any:
        """Return for how much of the time `left` in the step they don't rest."""
        return np.clip(float(self.s.end) - self.ready[units], 0, left) if self.ready.size else left

    def rewind(self, units: Any, left: Any) -> None:
        """Put their clocks back to where they stood with so much of the step to go."""
        back = self.rates[units] * self._awake(units, left)
        self.clock[units] = np.maximum(self.clock[units] + back, 0.0)

    def run_down(self, units: Any, left: Any) -> None:
        """Take their rates anew, for the rest of the step."""
        s, given = self.s, self.plan.trigger
        now = given(s.end - s.dt / 2, s.model.seen(s.x)) if callable(given) else given
        self.rates[units] = rates = np.ravel(now)[units]
        clocks = self.clock[units] - rates * self._awake(units, left)
        clocks[(rates < 0) | (rates == np.inf)] = np.nan
        self.clock[units], self.due.reshape(-1)[units] = clocks, ~(clocks >= 0)

    def fire(self, units: Any) -> bool:
        self.due[...], self.due.reshape(-1)[units] = False, True
        changed = super().fire(units)
        self.clock[units] = -np.log(self._uniform(self.s.path, self.rounds[0])[units])
        return changed


class UnitRace:
    """Neighbouring rates race within each unit. In a round, every unit fires its earliest."""

    def __init__(self, events: Sequence[Any]) -> None:
        self.events: Sequence[UnitRatesActor] = events

    def act(self, changed: bool) -> bool:
        events, fired = self.events, False
        for event in events if changed else ():
            if callable(event.plan.trigger):
                event.rewind(slice(None), event.s.dt)
                event.run_down(slice(None), event.s.dt)
        for _ in range(MOST_FIRINGS):
            due = functools.reduce(np.logical_or, [event.due.reshape(-1) for event in events])
            if not len(units := due.nonzero()[0]):
                return fired
            lefts = [event.time_left(units) for event in events]
            if math.isnan((left := functools.reduce(np.maximum, lefts)).sum()):
                raise PathFailedError(PathStatus.BAD_RATE)
            winners = np.argmax(lefts, 0) if len(events) > 1 else None
            for k, event in enumerate(events):
                if winners is not None:
                    event.rewind(units, left)
                if len(own := units if winners is None else units[winners == k]):
                    fired |= event.fire(own)
            for event in events:
                event.run_down(units, left)
        raise PathFailedError(PathStatus.RUNAWAY)


class Race:
    """Neighbouring rates fire one by one, always the earliest, until the step's time is used up."""

    def __init__(self, events: Sequence[Any]) -> None:
        self.events: Sequence[RandomActor] = events

    def act(self, changed: bool) -> bool:
        s = self.events[0].s
        left, fired = s.dt, False
        for _ in range(MOST_FIRINGS):
            rates = np.array([event.rate() for event in self.events])
            delays = np.array([(e.ready - s.end + left).max(initial=0.0) for e in self.events])
            waits = delays + np.array([event.clock[0] for event in self.events]) / rates
            wait = min(np.fmin.reduce(waits, initial=math.inf), left)
            for event, rate, delay in zip(self.events, rates, delays, strict=True):
                event.clock[0] = max(event.clock[0] - rate * max(wait - delay, 0.0), 1e-300)
            if wait == left:
                return fired
            winner, left = self.events[int(waits.argmin())], left - wait
            fired |= winner.fire(_ONE_UNIT)
            winner.wind()
        raise PathFailedError(PathStatus.RUNAWAY)


def in_races(events: Sequence[Actor]) -> list[Actor | Race | UnitRace]:
    """Return the events in their order, with neighbouring rates of one shape joined."""
    found: list[Actor | Race | UnitRace] = []
    for (kind, shape), group in itertools.groupby(events, lambda e: (type(e), e.plan.shape)):
        race, alike = UnitRace if shape else Race, list(group)
        found += [race(alike)] if issubclass(kind, RandomActor) else alike
    return found

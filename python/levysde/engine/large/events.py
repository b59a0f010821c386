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
from levysde.arrays.function import ArrayFunction
from levysde.engine.large.implicit import PathFailedError
from levysde.model.firing import source_of_marks
from levysde.model.status import MOST_FIRINGS, PathStatus
from levysde.model.timetable import SLACK, times_in_span
from levysde.model.units import held_by_units, require_units_action, takes_fired

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.engine.large.stepper import Stepper
    from levysde.model.event import Event

_FAR = 2.0**40  # deviations, beside which a threshold's own size is lost
_NEAR = 2.0**-10


def count_come(at: FloatArray, span: tuple[float, float], t: float, dt: float) -> int:
    """Return the number of the times from the start of the run to a grid point."""
    return int(np.searchsorted(times_in_span(at, span), t + SLACK * dt, "right"))


@dataclasses.dataclass
class EventPlan:
    """`shape` is that of the trigger, and `held` has a row of components for each unit."""

    number: int
    event: Event
    trigger: Any
    shape: tuple[int, ...]
    then: Any
    held: Any
    margin: ArrayFunction | None
    is_bridged: bool

    @property
    def name(self) -> str:
        return f"events[{self.number}]"

    def start(self, stepper: Stepper) -> Actor:
        kind = AppointmentActor if self.event.at is not None else RandomActor
        return (ThresholdActor if self.event.rate is None and self.event.at is None else kind)(
            self, stepper
        )


def plan_event(model: LargeModel, number: int, event: Event) -> EventPlan:
    name, dim = f"events[{number}]", model.dim
    kind = next(k for k in ("when", "crossing", "rate", "at") if getattr(event, k) is not None)
    trigger = model.coefficient(f"{name}.{kind}", getattr(event, kind))
    model.coefficient(f"{name}.refractory", event.refractory)
    shape = () if kind == "at" else np.shape(trigger)
    n_units = math.prod(shape)
    if kind == "rate" and n_units > 1:
        raise ValueError(
            f"{name}.rate must return one number, got shape {shape}. Make an Event for each rate."
        )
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

    margin = trigger if kind == "crossing" else None
    if kind == "when" and trigger.recorded:
        margin = trigger.margin(model.probes)
    bridged = margin is not None and n_units <= dim and model.g.moves_singly(margin)
    has_slopes = bridged and not _is_flat(margin, *model.probes[1])
    if kind == "when" and not has_slopes and 1 < n_units <= dim and model.g.turns_singly(trigger):
        margin, bridged = None, True
    held = held_by_units(name, event, n_units, dim)
    sizes = {"rounds": 1, "clock": 1, "below": n_units * (kind == "crossing")}
    model.layout |= {f"{name}.{part}": (size, 0.0) for part, size in sizes.items()}
    model.layout[f"{name}.ready"] = n_units * event._rests, -math.inf
    if held is not None and not np.array_equal(held.T, [np.arange(dim)]):
        model.layout[f"{name}.until"] = dim, -math.inf
    return EventPlan(number, event, trigger, shape, then, held, margin, bridged)


def _is_flat(margin: Any, t: float, x: FloatArray) -> bool:
    with np.errstate(all="ignore"):
        return np.array_equal(margin(t, x), margin(t, x * (1 + 1e-9)))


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
            self.ready[units] = end = float(s.end) + self.event.refractory
            if own is not None:
                self.until[own] = end  # type: ignore[index]
        self.count[0] += len(units)
        self.rounds[0] += 1
        if self.log is not None:
            self.log.append(units)
        return self.plan.then is not None

    def is_ready(self) -> Any:
        return self.ready <= float(self.s.end) + SLACK * self.s.dt if self.ready.size else True


class ThresholdActor(Actor):
    """An event with `when` or `crossing`."""

    def detect(self, x: Field, moved: Field, new: Field) -> None:
        """Add to the step's program whether each unit's condition held at some time in the step."""
        s, plan, model = self.s, self.plan, self.s.model
        due: Any
        start, end, seen = s.field(s.start), s.field(s.end), model.seen
        if self.event.crossing is None:
            ends = plan.trigger(start, seen(x)), plan.trigger(end, seen(new))
            due = np.logical_or(*ends)
        else:  # wrapping is no passage
            below = s.field(self.below.reshape(plan.shape))
            first, last = (plan.trigger(t, model.within(y)) for t, y in ((start, x), (end, moved)))
            due = (first >= 0) | (last >= 0)
        if plan.is_bridged and (bridge := s.bridge(x, moved)):
            (deviations, continuous), h = bridge, plan.margin
            if h is None:  # ask it where each component was highest, and where lowest
                for sign in 1.0, -1.0:
                    extreme = x + sign * s.reach(sign * (continuous - x), sign * deviations)
                    extreme = np.where(deviations == 0, continuous, extreme)
                    due = np.logical_or(due, plan.trigger(end, seen(extreme)))
            else:
                before, after = h(start, x), h(end, continuous)
                spread = s.spread(self._deviation(h, x, deviations) / 2, before.shape)
                due = due | (before * after < spread)
        if self.event.crossing is not None:
            due = due & ((below > 0) | (first < 0))
        if self.ready.size:
            due = due & (s.field(self.ready.reshape(plan.shape)) <= end - s.dt / 2)
        assign(self.due, due)
        if self.event.crossing is not None:
            assign(self.below.reshape(plan.shape), 1.0 * (plan.trigger(end, seen(new)) < 0))

    def _deviation(self, h: ArrayFunction, x: Field, deviations: Any) -> Any:
        """Return that of the margin over a step: as a constant if it is one."""
        t: Any = self.s.field(self.s.start)
        if not h.is_linear or isinstance(deviations, Field):
            slope = (h(t, x + _NEAR * deviations) - h(t, x)) / _NEAR
            return np.where(np.isfinite(slope), slope, 0.0)
        t, far = self.s.model.t_span[0], _FAR * deviations + np.zeros(x.shape)
        found = (h(t, far) - h(t, -far)) / (2 * _FAR)
        return found.flat[0] if np.ptp(found) <= 1e-12 * abs(found.flat[0]) else found

    def act(self, changed: bool) -> bool:
        due, s = self.due.reshape(-1), self.s
        if changed:
            value = s.read(self.plan.trigger.name)
            holds = value != 0 if self.event.crossing is None else (value >= 0) & (self.below > 0)
            due |= holds & self.is_ready()
        units = due.nonzero()[0]
        if self.below.size:
            self.below[units] = 0
        return bool(len(units)) and self.fire(units)


_ONE_UNIT = np.zeros(1, np.intp)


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
        return self.s.source.sequence(2 * self.plan.number + 1, None, 1)

    def wind(self) -> None:
        self.clock[0] = -math.log(self._uniform(self.s.path, self.count[0])[0])

    def rate(self) -> float:
        s, given = self.s, self.plan.trigger
        rate = given(s.end - s.dt / 2, s.model.seen(s.x)).item() if callable(given) else given
        if not 0 <= rate < math.inf:
            raise PathFailedError(PathStatus.BAD_RATE)
        return float(rate)


class Race:
    """Neighbouring rates fire one by one, always the earliest, until the step's time is used up."""

    def __init__(self, events: Sequence[Any]) -> None:
        self.events: Sequence[RandomActor] = events

    @classmethod
    def grouped(cls, events: Sequence[Actor]) -> list[Actor | Race]:
        groups = itertools.groupby(events, lambda event: isinstance(event, RandomActor))
        return [
            each for racing, group in groups for each in ([cls(list(group))] if racing else group)
        ]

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

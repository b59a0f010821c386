"""Events with a `rate`, by the random time change.

Each has a clock, which starts at a unit exponential and runs down at the rate. The k-th start is
the same on every level and for nearby parameters, so their paths stay close.

The rates are taken where the step ends. The effect of a firing on later rates then has no bias of
its own: it gains half a step by starting early, and loses that by decaying a step before it counts.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from levysde.model.firing import TracedEvent
from levysde.model.motion import choose, either, replaced
from levysde.model.rules import Update
from levysde.model.status import MOST_FIRINGS, PathStatus

if TYPE_CHECKING:
    from levysde.model.chain import Chain, Pairs
    from levysde.model.compiled import Model
    from levysde.model.event import Event
    from levysde.model.step import StepRules

_SUSPECT = 1000  # firings in a step, after which the rate is taken to stay as high as it is


class Forcing(Protocol):
    """Makes an event fire more often than it should, and makes up for that in a row `weight`."""

    weight: Any

    def added(self, rate: Any) -> Any:
        """Return what is added to the rate."""

    def firing(self, rate: Any) -> tuple[Any, Any]:
        """Return the next firing's factor for the weight, and its mark or None."""


class Random(TracedEvent):
    """An event with `rate`."""

    def __init__(self, model: Model, name: str, event: Event) -> None:
        super().__init__(model, name, event)
        name = f"{self.name}.rate"
        nodes, shape, _ = (
            model.trace(name, event.rate) if callable(event.rate) else model.constants(event.rate)
        )
        if len(nodes) != 1:
            raise ValueError(
                f"{name} must return one number, got shape {shape}. Make an Event for each rate."
            )
        self.rate = model.expr(nodes[0])
        self.clock = model.carry(f"{self.name}.clock")
        self.forcing: Forcing | None = None

    def wound(self, count: Any) -> Any:
        """Return the clock's start after so many firings."""
        return -np.log(self.model.draw(f"{self.name}.clock", count))


def add_race(chain: Chain, step: StepRules, events: Sequence[Random]) -> None:
    """Let the events fire one by one, always the earliest, until the step's time is used up."""
    model, dt = step.model, step.dt
    used, rounds = model.carry("time used"), model.carry("firings in the step")
    left, midway = dt - used, [(model.time(), step.motion.start_time + dt / 2)]
    true_rates = [
        choose(step.absorbed, 0.0, r) for r in replaced(model, [e.rate for e in events], midway)
    ]
    rates = [
        r + e.forcing.added(r) if e.forcing else r for e, r in zip(events, true_rates, strict=True)
    ]
    delays = [
        0.0 if e.ready is None else np.maximum(e.ready - model.time() + left, 0.0) for e in events
    ]
    entries = list(zip(events, rates, delays, strict=True))

    def awake(event: Random, delay: Any, time: Any) -> Any:
        return time if event.ready is None else np.maximum(time - delay, 0.0)

    def run_down(event: Random, rate: Any, delay: Any, time: Any) -> Any:
        return event.clock - rate * awake(event, delay, time)

    def weighted(time: Any, factor: Any) -> Pairs:
        """Make up for the forced firings that did not come in this time."""
        for (event, _, delay), rate in zip(entries, true_rates, strict=True):
            if (forcing := event.forcing) is None:
                return []
            factor = factor * np.exp(forcing.added(rate) * awake(event, delay, time))
            weight = forcing.weight
        return [(weight, weight * factor)]

    due = [run_down(*entry, left) < 0 for entry in entries]
    waits = [
        choose(d, delay + e.clock / rate, math.inf)
        for d, (e, rate, delay) in zip(due, entries, strict=True)
    ]
    wait = np.minimum(functools.reduce(np.minimum, waits), left)
    unfit = [(either(1 - (r >= 0) * (r < math.inf) for r in rates), PathStatus.BAD_RATE)]
    runaway = (rounds >= _SUSPECT) * (rounds + sum(rates) * left > MOST_FIRINGS)
    state, taken, factor = list(step.state), 0.0, 1.0
    values, fail = (
        [(used, used + wait), (rounds, rounds + 1)],
        [*unfit, (runaway, PathStatus.RUNAWAY)],
    )
    for (event, rate, delay), own, true_rate in zip(entries, waits, true_rates, strict=True):
        wins = (
            1.0 if len(events) == 1 else (own == functools.reduce(np.minimum, waits)) * (1 - taken)
        )
        taken = taken + wins
        own_factor, mark = event.forcing.firing(true_rate) if event.forcing else (1.0, None)
        factor = choose(wins, own_factor, factor)
        state, rows, left_domain = event.act(step, wins, state, mark)
        waiting = np.maximum(run_down(event, rate, delay, wait), 0.0)
        values += [*rows, (event.clock, choose(wins, event.wound(event.count + 1), waiting))]
    values += [*zip(step.state, state, strict=True), *weighted(wait, factor)]
    chain.repeat(Update(values, [*fail, *left_domain], either(due), MOST_FIRINGS + 1))
    clocks = [(entry[0].clock, run_down(*entry, left)) for entry in entries]
    chain.assign([*clocks, *weighted(left, 1.0), (used, 0.0), (rounds, 0.0)], unfit)

"""The events with `when` or `crossing` on whole arrays, and the exit from a region."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.program import zeros
from levysde.engine.large import crossings
from levysde.engine.large.crossings import FEW_DRAWS, MANY_DRAWS, Responses, SampledBridge
from levysde.engine.large.events import Actor


class ThresholdActor(Actor):
    """Each unit is due if its condition held at some time in the step."""

    def detect(self, x: Field, moved: Field, new: Field) -> None:
        s, plan, model = self.s, self.plan, self.s.model
        due: Any
        start, end, seen = s.field(s.start), s.field(s.end), model.seen
        allowed: Any = True
        if self.event.crossing is None:
            due = np.logical_or(plan.trigger(start, seen(x)), plan.trigger(end, seen(new)))
        else:  # wrapping is no passage
            first, last = (plan.trigger(t, model.within(y)) for t, y in ((start, x), (end, moved)))
            due = (first >= 0) | (last >= 0)
            allowed = (s.field(self.below.reshape(plan.shape)) > 0) | (first < 0)
        if self.ready.size:
            allowed = (s.field(self.ready.reshape(plan.shape)) <= end - s.dt / 2) & allowed
        self._continuous = continuous = s.continuous(x, moved) if model.has_bridges else moved
        for sign in (1.0, -1.0) * plan.at_extremes:  # where each component was highest, and lowest
            deviations = s.deviations(x)
            extreme = x + sign * s.reach(sign * (continuous - x), sign * deviations)
            extreme = np.where(deviations == 0, continuous, extreme)
            due = np.logical_or(due, plan.trigger(end, seen(extreme)))
        rough: Any = due
        sampled = []
        for level in plan.levels:
            before, after = level.h(start, x), level.h(end, continuous)
            if level.is_single:
                deviation = crossings.deviation_of(s, level.h, x, s.deviations(x)) / 2
                crossed = before * after < s.spread(deviation, before.shape)
                # Since -log U < 1 / U, few entries need the logarithm.
                product = np.minimum(before, 0.0) * after * s.uniform(before.shape, deviation)
                near = product <= 2 * deviation**2
                if level.h.is_lone and level.h.is_linear and continuous is moved:
                    rough = rough if model.walls.act else False  # it covers both ends
            else:
                near = crossed = after >= 0
                sampled.append((level, (before, after)))
            if before.shape and not plan.shape:
                near = crossed = crossings.refine(zeros(before.shape, bool), near, crossed).any()
            rough, due = near if rough is False else rough | near, due | crossed
        due = crossings.refine(self.due, rough, due & allowed)
        s.alarms.append(self.due)
        for level, ends in sampled:
            wanted = ~due & allowed
            wanted = wanted.any() if plan.shape and not ends[0].shape else wanted
            count = FEW_DRAWS if ends[0].shape else MANY_DRAWS
            use = functools.partial(self._add_due, (~due & allowed).values())
            SampledBridge(s, level, ends, wanted, count, use)
        if self.event.crossing is not None:
            assign(self.below.reshape(plan.shape), 1.0 * (plan.trigger(end, seen(new)) < 0))

    def _add_due(self, allowed: Any, top: FloatArray) -> None:
        self.due |= allowed & ((top if self.plan.shape else top.max()) > 0)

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


class ExitActor(ThresholdActor):
    """Its `count` says that the path has left, and its `clock` when. It then stays where it is."""

    def detect(self, x: Field, moved: Field, new: Field) -> None:
        super().detect(x, moved, new)
        self._end, self._new = self._continuous.values(), new.values()
        self.s.closer_looks.append(self._meet_edge)

    @functools.cached_property
    def _responses(self) -> list[Responses]:
        return [Responses(self.s, level.h) for level in self.plan.levels]

    def _meet_edge(self) -> None:
        """Move an exit of the continuous part to the nearest level, the likeliest way."""
        s, levels = self.s, self.plan.levels
        if not (self.due and levels):
            return
        depths = [np.ravel(level.h(s.end, self._end)) for level in levels]
        k = int(np.argmax([depth.max() for depth in depths]))
        entry = depths[k].argmax()
        if depths[k][entry] < 0 and self.plan.trigger(s.end, s.model.seen(self._new)):
            return  # by a jump
        way, variance = np.zeros(len(s.x)), 0.0
        for kick, response in self._responses[k].each(FEW_DRAWS):
            way += response.flat[entry] * kick
            variance += response.flat[entry] ** 2
        if np.isfinite(move := -depths[k][entry] / variance):
            self._new[:] = s.confined(self._end + move * way)

    def begin(self) -> None:
        self.due[...] = False
        self.act(True)

    def act(self, changed: bool) -> bool:
        super().act(changed)
        self.clock[0] = self.s.end
        return False

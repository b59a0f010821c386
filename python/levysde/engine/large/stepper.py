"""`Stepper`: one step size of a large system. It holds one path at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.arrays.field import Field, assign
from levysde.arrays.program import Array, Program, as_function, zeros
from levysde.arrays.routines import sums
from levysde.engine.large import events
from levysde.engine.large.crossings import FEW_DRAWS, SampledBridge, deviation_of
from levysde.engine.large.events import Actor, RandomActor, count_come
from levysde.engine.large.implicit import PathFailedError
from levysde.engine.large.steps import formula_of
from levysde.engine.large.terms import Draws
from levysde.engine.large.thresholds import ExitActor, ThresholdActor
from levysde.model.boundary import compact
from levysde.model.status import PathStatus

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.schemes import Scheme

_MODERATE = 1e30  # a NaN from a larger state is put down to overflow


def _actor(plan: events.EventPlan, stepper: Stepper) -> Actor:
    if plan.event.at is not None:
        return events.AppointmentActor(plan, stepper)
    if plan.event.rate is None:
        return ThresholdActor(plan, stepper)
    return (events.UnitRatesActor if plan.shape else RandomActor)(plan, stepper)


class Stepper:
    """A step is one program: the scheme, the walls, a test of the state, and who is due to fire.

    Attributes
    ----------
    memory : ndarray
        All that the path keeps. `rows` are its parts by name, and `x` the first of them.
    start, end : ndarray, ()
        The times of the step.
    saw_fold : bool
        Whether an implicit step of this path may have had several roots.
    draws : dict of ndarray
        The step's noise. A coarse level has its own, for sums.
    parts : list of list
        The program's steps: those of the scheme and the walls, of finding who is due, and of
        keeping the result.
    alarms : list of ndarray
        Masks. In a step where none has a true entry, only the parts need to run, if `is_quiet`.
    closer_looks : list of callable
        What Python does before the result is kept.
    """

    def __init__(
        self,
        model: LargeModel,
        scheme: Scheme,
        dt: float,
        source: Draws,
        team: _core.Team,
        coarse: bool,
    ) -> None:
        self.model, self.dt, self.source, self.path = model, dt, source, 0
        sizes, firsts = zip(*model.layout.values(), strict=True)
        self.fresh = np.repeat(firsts[1:], sizes[1:])
        self.memory = zeros(sum(sizes))
        self.rows = dict(zip(model.layout, np.split(self.memory, np.cumsum(sizes)), strict=False))
        self.x, self.times = self.rows["x"], np.zeros(2)
        self.start, self.end = self.times[0, ...], self.times[1, ...]
        self.draws = {k: np.zeros_like(v) for k, v in source.now.items()} if coarse else source.now
        self.program: Program = Program(team)
        self.events: list[Actor] = [_actor(plan, self) for plan in model.events]
        self.exit = model.exit and ExitActor(model.exit, self)
        self._actions = events.in_races(self.events)
        self._terms: list[Any] = [None, None]
        self.alarms: list[Array] = []
        self.closer_looks: list[Callable[[], None]] = []
        self._timed = {k: each for k, each in model.statistics.items() if each[0].at is not None}
        self.is_quiet = not self._timed and all(
            isinstance(e, ThresholdActor | events.UnitRatesActor) for e in self.events
        )
        self.saw_fold = False

        x = self.field(self.x)
        moved = self.unless_held(formula_of(scheme._on_level(dt), model)(self, x), x)
        new = self.field(self._landing(x, moved).values())
        self._test, failed = self._test_of(new)
        self.alarms.append(failed)
        self.parts = [self.program.cut()]
        for event in [*self.events, self.exit] if self.exit else self.events:
            event.detect(x, moved, new)
        for name, (statistic, function) in model.statistics.items():
            if statistic.at is None:
                self._follow(name, statistic.kind, function, (x, moved, new))
        self.parts.append(self.program.cut())
        self.program.fields.clear()  # or else each formula of the old state would be stored
        self.program.copy(self.x, new.values())
        self.parts.append(self.program.cut())
        self._move, self._detect, self.keep = map(as_function, self.parts)

    @functools.cached_property
    def fresh_noise(self) -> Any:
        """A function of a path and an index that gives further increments dB."""
        gaussian = _core.gaussian_source(math.sqrt(self.dt))
        return self.source.sequence(-2, gaussian, self.model.n_brownian)

    def field(self, array: Array) -> Field:
        return Field(self.program, array)

    def unless_held(self, value: Field, otherwise: Any) -> Field:
        """Return the value, but not in the components that are resting through this step."""
        program = value.program
        for event in self.events:
            if event.until is not None:
                resting = Field(program, event.until) > Field(program, self.start) + self.dt / 2
                value = np.where(resting, otherwise, value)  # type: ignore[assignment]
        return value

    def drift(self, t: Field, x: Field, *, held: bool = True) -> Field:
        model = self.model
        f = model.f(t, model.seen(x)) if callable(model.f) else model.f
        if np.shape(f) != x.shape or not isinstance(f, Field) or f.dtype != np.float64:
            f = Field(t.program, np.zeros(x.shape)) + (f if np.ndim(f) < 2 else np.ravel(f))
        return self.unless_held(f, 0.0) if held else f

    def noise(self, t: Field, x: Field, *, corrected: bool = True) -> list[Any]:
        """Return the Brownian term and the jump, or None for one that is absent."""
        g, c = self.model.g, self.model.c
        self._terms = [
            term.times(t, x, self.field(self.draws[term.name])) if term.acts else None
            for term in (g, c)
        ]
        brownian, jump = self._terms
        if corrected and g.varies and self.model.sde.stratonovich:
            brownian = brownian + self.dt * g.half_slope(t, x, self.dt)
        return [brownian, jump]

    def deviations(self, x: Field) -> Any:
        """Return each component's over the step, or None if they are out of reach."""
        found = self.model.g.deviations(self.field(self.start), x)
        return None if found is None else found * math.sqrt(self.dt)

    def continuous(self, x: Field, moved: Field) -> Any:
        """Return the step's end without the jump. After a large one, the drift belongs to it."""
        brownian, jump = self._terms
        if jump is None:
            return moved
        sizes = brownian if (deviations := self.deviations(x)) is None else deviations
        return np.where(abs(jump) <= abs(sizes), moved - jump, x + brownian)

    def uniform(self, shape: tuple[int, ...], deviation: Any = 1.0) -> Any:
        """Return the bridge's U. The way down takes 1 - U, so two sides don't go together."""
        u = self.field(self.draws["uniform"][: math.prod(shape)].reshape(shape))
        is_mixed = isinstance(deviation, Field) or np.min(deviation) < 0
        return np.where(deviation > 0, u, 1 - u) if is_mixed else u

    def spread(self, deviation: Any, shape: tuple[int, ...]) -> Any:
        """Return -2 variance log U."""
        return -2 * deviation * deviation * np.log(self.uniform(shape, deviation))

    def reach(self, move: Field, deviation: Any) -> Any:
        """Return the maximum of a Brownian bridge from 0 to `move`."""
        return 0.5 * (move + np.sqrt(move * move + self.spread(deviation, move.shape)))

    def _landing(self, x: Field, moved: Field) -> Field:
        """Skorokhod's map pushes a path back by as much as it would have gone beyond the wall."""
        walls, state = self.model.walls, moved
        if walls.has("reflect") and (deviations := self.deviations(x)) is not None:
            end = self.continuous(x, moved)
            for side, outward in zip(walls.box("reflect"), (-1.0, 1.0), strict=True):
                if np.isfinite(side).any():
                    reach = self.reach(outward * (end - x), outward * deviations)
                    beyond = reach - outward * (compact(side) - x)
                    state = state - outward * np.maximum(beyond, 0.0)
            state = self.unless_held(state, x)
        return self.confined(state)  # type: ignore[no-any-return]

    def confined(self, x: Any) -> Any:
        """Return the state inside the walls, but for those that only hide it."""
        if not (walls := self.model.walls).has("reflect", "periodic"):
            return x
        low, high = (compact(side) for side in walls.box("truncate"))
        seen = self.model.seen(x)
        return np.where((x < low) | (x > high), x, seen) if walls.has("truncate") else seen

    def _test_of(self, x: Field) -> tuple[Callable[[], None], Array]:
        """Return what raises if the state is not finite or past a wall, and an alarm for that."""
        new, terms = x.values(), x
        if is_bounded := self.model.walls.has("fail"):
            low, high = (compact(side) for side in self.model.walls.box("fail"))
            terms = np.where((x < low) | (x > high), np.inf, x)  # type: ignore[assignment]
        failed = np.logical_not(np.isfinite(sums(terms)[0])).values()  # type: ignore[attr-defined]

        def test() -> None:
            if not failed:
                return
            if not np.isfinite(new).all():
                is_wild = np.isinf(new).any() or abs(self.x).max() > _MODERATE
                raise PathFailedError(PathStatus.OVERFLOW if is_wild else PathStatus.UNDEFINED)
            if is_bounded and ((new < low) | (new > high)).any():
                raise PathFailedError(PathStatus.LEFT_DOMAIN)

        return test, failed

    def action(self, then: Any, arguments: list[Array], guard: Any) -> Any:
        """Return the function that puts the result of `then` in the state."""
        program = Program(self.program.team)
        t, x, *rest = (Field(program, each) for each in (self.end, self.x, *arguments))
        seen = self.model.seen(x)
        asked = then(t, seen, *rest)
        new = self.confined(np.where(asked == seen, x, asked) if self.model.walls.act else asked)
        new = new + np.zeros(x.shape) if new.shape != x.shape else new.astype(float)
        fired = guard.due.reshape(-1)
        # An action that leaves the other units alone need not visit them.
        idle = {program.leaf(fired)[0].node: program.node(0.0)}
        unmoved = program.graph.substitute(program.nodes([new.formula()[0]]), idle)
        is_local = fired.shape == x.shape and unmoved == program.nodes([x.formula()[0]])
        for event in self.events:
            if event.until is not None:
                held = np.where(Field(program, event.until) > t - self.dt / 2, x, new)
                new = np.where(Field(program, guard.moving), new, held) if event is guard else held
        program.fields.clear()  # or else each formula of the old state would be stored
        assign(self.x, new, fired if is_local else None)
        program.add(self._test_of(x)[0], [])
        return program.finish()

    def _follow(self, name: str, kind: str, h: Any, states: tuple[Field, Field, Field]) -> None:
        """Add to a statistic what the step brings, before any event."""
        model, start, end = self.model, self.field(self.start), self.field(self.end)
        row, last = (self.rows[each].reshape(()) for each in (name, f"{name}.last"))
        (x, moved, new), so_far = states, self.field(row)
        value = 1.0 * h(end, model.seen(new)).reshape(())
        if kind == "integral":
            assign(row, so_far + self.dt / 2 * (self.field(last) + value))
            return assign(last, value)
        sign = 1.0 if kind == "maximum" else -1.0
        top = np.maximum(sign * so_far, sign * value)
        sampled = []
        for level in model.extremes[name]:
            before, after = level.h(start, x), level.h(end, self.continuous(x, moved))
            if level.is_single:
                deviation = deviation_of(self, level.h, x, self.deviations(x))
                peaks = before + self.reach(after - before, deviation)
                top = np.fmax(top, np.max(peaks) if peaks.shape else peaks)
            else:
                sampled.append((level, before, after))
        assign(row, sign * top)

        def lift(excess: FloatArray) -> None:
            row[...] += sign * max(excess.max(), 0.0)

        for level, *ends in sampled:
            before, after = (each - sign * so_far for each in ends)
            SampledBridge(self, level, (before, after), True, FEW_DRAWS, lift)
        return None

    def begin(self, t: float) -> None:
        """Start the path in `x`."""
        self.memory[len(self.x) :], self.start[...], self.end[...] = self.fresh, t, t
        self.wind_clocks()
        if self.exit:
            self.exit.begin()
        for event in self.events:
            event.begin()
        if self.exit and not self.has_left:
            self.exit.begin()
        self._track(self.model.statistics)

    def wind_clocks(self) -> None:
        for event in self.events:
            if isinstance(event, RandomActor):
                event.wind()

    @property
    def has_left(self) -> bool:
        return bool(self.exit and self.exit.count[0])

    def step(self, start: float, end: float) -> None:
        if not self.has_left:
            self.times[:] = start, end
            self._move()
            self.detect()
            self.conclude()

    def detect(self) -> None:
        self._test()  # first, since the user's functions need not bear a failed state
        self._detect()

    def conclude(self) -> None:
        """End a step whose first two parts have run."""
        self._test()
        for look in self.closer_looks:
            look()
        self.keep()
        changed = False
        if self.exit:  # it is seen before an event can undo it
            self.exit.act(False)
        for action in () if self.has_left else self._actions:
            changed |= action.act(changed)
        if self.exit and changed:
            self.exit.act(True)
        if statistics := self.model.statistics if changed else self._timed:
            self._track(statistics)

    def _track(self, statistics: Any) -> None:
        """Read the statistics at a grid point, after the events."""
        for name, (statistic, function) in statistics.items():
            row, last, kind = self.rows[name], self.rows[f"{name}.last"], statistic.kind
            value = functools.partial(self.read, function.name)
            if statistic.at is not None:
                come = count_come(statistic.at, self.model.t_span, float(self.end), self.dt)
                if new := come - last[0]:
                    row[:] = row + new * value() if kind == "sum" else _EXTREMES[kind](row, value())
                    last[:] = come
            elif kind == "integral":
                last[:] = value()
            else:
                row[:] = _EXTREMES[kind](row, value())

    def read(self, name: str) -> FloatArray:
        """Return the values of a `Readout`."""
        if name in self.rows or name in self.draws:
            return self.rows[name] if name in self.rows else self.draws[name]
        seen: FloatArray = self.model.seen(self.x)
        if name == "seen":
            return seen
        function, keywords = self.model.functions[name]
        tracked = (self.rows[f"track[{keyword!r}]"][0] for keyword in keywords)
        return np.ravel(function(self.end, seen, *tracked))


_EXTREMES = {"maximum": np.maximum, "minimum": np.minimum}

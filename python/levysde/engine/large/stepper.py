"""`Stepper`: one step size of a large system. It holds one path at a time."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.arrays.field import Field
from levysde.arrays.program import Array, Program, zeros
from levysde.arrays.routines import sums
from levysde.engine.large.events import Actor, Race, RandomActor, ThresholdActor, count_come
from levysde.engine.large.implicit import PathFailedError
from levysde.engine.large.steps import formula_of
from levysde.engine.large.terms import Draws
from levysde.model.boundary import compact
from levysde.model.status import PathStatus

if TYPE_CHECKING:
    from levysde.engine.large.model import LargeModel
    from levysde.schemes import Scheme

_MODERATE = 1e30  # a NaN from a larger state is put down to overflow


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
        self.x, self.start, self.end = self.rows["x"], np.zeros(()), np.zeros(())
        self.draws = {k: np.zeros_like(v) for k, v in source.now.items()} if coarse else source.now
        self.program: Program = Program(team)
        self.events: list[Actor] = [event.start(self) for event in model.events]
        self._actions = Race.grouped(self.events)
        self._terms: list[Any] = [None, None]
        self._peaks: dict[str, Array] = {}
        self.saw_fold = False

        x = self.field(self.x)
        moved = self.unless_held(formula_of(scheme, model)(self, x), x)
        self._new = (new := self._landing(x, moved)).values()
        self.program.add(self._test_of(new), [])
        for event in self.events:
            if isinstance(event, ThresholdActor):
                event.detect(x, moved, new)
        for name, (statistic, function) in model.statistics.items():
            if statistic.at is None:
                self._peaks[name] = self._peak(statistic.kind, function, x, moved, new).values()
        self.program.copy(self.x, self._new)
        self._run = self.program.finish()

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

    def drift(self, t: Field, x: Field) -> Field:
        model = self.model
        f = model.f(t, model.seen(x)) if callable(model.f) else model.f
        if np.shape(f) != x.shape or not isinstance(f, Field) or f.dtype != np.float64:
            f = Field(t.program, np.zeros(x.shape)) + (f if np.ndim(f) < 2 else np.ravel(f))
        return self.unless_held(f, 0.0)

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

    def bridge(self, x: Field, moved: Field) -> tuple[Any, Any] | None:
        """Return each component's deviation over the step, and where its continuous part ends."""
        if (deviations := self.model.g.deviations(self.field(self.start), x)) is None:
            return None
        deviations = deviations * math.sqrt(self.dt)
        brownian, jump = self._terms
        if jump is not None:  # after a large jump the drift belongs to where it landed
            moved = np.where(abs(jump) <= abs(deviations), moved - jump, x + brownian)
        return deviations, moved

    def spread(self, deviation: Any, shape: tuple[int, ...]) -> Any:
        """Return -2 variance log U. The way down takes 1 - U, so two sides don't go together."""
        u: Any = self.field(self.draws["uniform"][: math.prod(shape)].reshape(shape))
        if isinstance(deviation, Field) or np.min(deviation) < 0:
            u = np.where(deviation > 0, u, 1 - u)
        return -2 * deviation * deviation * np.log(u)

    def reach(self, move: Field, deviation: Any) -> Any:
        """Return the maximum of a Brownian bridge from 0 to `move`."""
        return 0.5 * (move + np.sqrt(move * move + self.spread(deviation, move.shape)))

    def _landing(self, x: Field, moved: Field) -> Field:
        """Skorokhod's map pushes a path back by as much as it would have gone beyond the wall."""
        walls, state = self.model.walls, moved
        if walls.has("reflect") and (bridge := self.bridge(x, moved)):
            deviations, end = bridge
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

    def _test_of(self, x: Field) -> Callable[[], None]:
        """Return what raises if the state is not finite, or has passed a wall that fails it."""
        new, terms = x.values(), x
        if is_bounded := self.model.walls.has("fail"):
            low, high = (compact(side) for side in self.model.walls.box("fail"))
            terms = np.where((x < low) | (x > high), np.inf, x)  # type: ignore[assignment]
        total = sums(terms)[0].values()

        def test() -> None:
            if math.isfinite(total):
                return
            if not np.isfinite(new).all():
                is_wild = np.isinf(new).any() or abs(self.x).max() > _MODERATE
                raise PathFailedError(PathStatus.OVERFLOW if is_wild else PathStatus.UNDEFINED)
            if is_bounded and ((new < low) | (new > high)).any():
                raise PathFailedError(PathStatus.LEFT_DOMAIN)

        return test

    def action(self, then: Any, arguments: list[Array], guard: Any) -> Any:
        """Return the function that puts the result of `then` in the state."""
        program = Program(self.program.team)
        program.spikes = True
        t, x, *rest = (Field(program, each) for each in (self.end, self.x, *arguments))
        seen = self.model.seen(x)
        asked = then(t, seen, *rest)
        new = self.confined(np.where(asked == seen, x, asked) if self.model.walls.act else asked)
        for event in self.events:
            if event.until is not None:
                resting = Field(program, event.until) > t - self.dt / 2
                new = (
                    np.where(resting, x, new)
                    if event is not guard
                    else np.where(resting & ~Field(program, guard.moving), x, new)
                )
        new = (new + np.zeros(x.shape) if new.shape != x.shape else new.astype(float)).values()
        program.add(self._test_of(Field(program, new)), [])
        program.copy(self.x, new)
        return program.finish()

    def _peak(self, kind: str, h: Any, x: Field, moved: Field, new: Field) -> Field:
        """Return a statistic's function where the step lands, or its extreme within the step."""
        model, start, end = self.model, self.field(self.start), self.field(self.end)
        value = 1.0 * h(end, model.seen(new)).reshape(())
        if (
            kind == "integral"
            or not model.g.moves_singly(h)
            or not (bridge := self.bridge(x, moved))
        ):
            return value  # type: ignore[no-any-return]
        (deviations, last), sign = bridge, 1.0 if kind == "maximum" else -1.0
        first = 1.0 * h(start, model.seen(x)).reshape(())
        deviation = (h(start, x + deviations) - h(start, x - deviations)).reshape(()) / 2
        w = sign * (h(end, last).reshape(()) - first)
        top = sign * first + self.reach(w, sign * deviation)
        if model.walls.act:  # which would hold the bridge too
            return value  # type: ignore[no-any-return]
        return sign * np.fmax(sign * value, top)  # type: ignore[no-any-return]

    def begin(self, t: float) -> None:
        """Start the path in `x`."""
        self.memory[len(self.x) :], self.start[...], self.end[...] = self.fresh, t, t
        self.wind_clocks()
        for event in self.events:
            event.begin()
        self._track(self.model.statistics)

    def wind_clocks(self) -> None:
        for event in self.events:
            if isinstance(event, RandomActor):
                event.wind()

    def step(self, start: float, end: float) -> None:
        self.start[()], self.end[()] = start, end
        self._run()
        changed = False
        for name, peak in self._peaks.items():
            row, kind = self.rows[name], self.model.statistics[name][0].kind
            if kind == "integral":
                row += self.dt / 2 * (self.rows[f"{name}.last"] + peak)
            else:
                row[:] = _EXTREMES[kind](row, peak)
        for action in self._actions:
            changed |= action.act(changed)
        if self.model.statistics:
            self._track(self.model.statistics, changed or None)

    def _track(self, statistics: Any, changed: bool | None = True) -> None:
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
                last[:] = value() if changed else self._peaks[name]
            elif changed:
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

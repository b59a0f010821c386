"""`LargeModel`: an equation whose functions stay functions of whole arrays."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, show
from levysde.arrays.function import ArrayFunction
from levysde.engine.large.crossings import CrossingLevel, levels_of
from levysde.engine.large.events import EventPlan, plan_event
from levysde.engine.large.terms import NoiseTerm
from levysde.errors import StepSizeWarning, warn
from levysde.model import per_path, shapes
from levysde.model.arguments import Extra
from levysde.model.boundary import HOLDING, compact
from levysde.model.compiled import Model
from levysde.model.equation import SDE
from levysde.model.event import Event
from levysde.tracing.backends import Traced
from levysde.tracing.points import Points, inside
from levysde.tracing.signature import requests_of, require_t_and_x

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol, SymbolArray
    from levysde.model.statistics import Statistic

Reader = Callable[[str, int], FloatArray]

_WORTH_COMPILING = 2**16  # values, in all the states at which a function is asked
_KINDS = {_core.Input.state: "x", _core.Input.dB: "dB", _core.Input.dL: "dL"}


class Readout(Sequence[int]):
    """An array that a run can show. Its entries become nodes only if they are asked for."""

    def __init__(self, model: LargeModel, name: str, size: int, level: int = 0) -> None:
        self.model, self.name, self.size, self.level = model, name, size, level

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        return self._nodes()[index]

    def __iter__(self) -> Iterator[int]:
        return iter(self._nodes())

    def _nodes(self) -> list[int]:
        known, graph = self.model.readouts, self.model.graph
        if (key := (self.name, self.level)) not in known:
            first = sum(map(len, known.values()))
            known[key] = [graph.input(_core.Input.carried, first + i) for i in range(self.size)]
        return known[key]


class LargeModel(Model):
    """The graph holds only what studies make of its `readouts`.

    Attributes
    ----------
    layout : dict
        The size and the first value of each array that a path keeps: the state, the counts of the
        events, and then whatever else.
    functions : dict of ArrayFunction
        By name, with the keywords that each takes.
    extremes : dict
        The levels by which each running maximum or minimum is followed between grid points.
    exit : EventPlan or None
        The leaving of a region, after which a path stands still.
    """

    is_large = True

    def __init__(
        self, sde: SDE, t_span: tuple[float, float], x0: FloatArray, given_levy: bool
    ) -> None:
        super().__init__(SDE(), t_span, np.zeros((1, 1)), False)
        self.sde, self.dim, self.scalar, self.walls = sde, sde.dim or 1, sde.dim is None, sde._walls
        self.given = sde
        if sde._original or sde.dtype is complex:
            self.refuse("dtype=complex", "Lay the real and imaginary parts end to end.")
        self.low, self.high = self.walls.low, self.walls.high
        self.readouts: dict[tuple[str, int], list[int]] = {}
        self.functions: dict[str, tuple[ArrayFunction, list[str]]] = {}
        self.statistics: dict[str, tuple[Statistic, ArrayFunction]] = {}
        self.probes = _probes(self, x0[0])
        self.extremes: dict[str, Sequence[CrossingLevel]] = {}
        self.exit: EventPlan | None = None
        self.has_bridges, self.grid_only = False, list[str]()
        holding = self.walls.box(*HOLDING) if self.walls.act else [[-np.inf], [np.inf]]
        self._box = [compact(np.asarray(side)) for side in holding]
        if self.walls.has("absorb"):
            self.refuse("boundary='absorb'", "Use an Event, or 'reflect'.")

        self.f = self.coefficient("drift", 0.0 if sde.drift is None else sde.drift)
        shapes.require_drift(np.shape(self.f), sde.dim, constant=not callable(sde.drift))
        self.g = NoiseTerm(self, "diffusion", sde.diffusion)
        self.c = NoiseTerm(self, "jump", sde.jump if sde.levy is not None or given_levy else None)
        self.n_brownian, self.n_levy = self.g.columns, self.c.columns
        self.laws = shapes.laws_by_column(sde.levy, self.n_levy, sde.dim)
        if sde.marcus and self.c.varies:
            self.refuse("marcus=True", "Change variables so that the jumps add.")
        if sde.stratonovich:
            self.g.require_own_slopes("stratonovich=True")
        self.carried = {f"events[{k}].count": 0.0 for k in range(len(sde.events))}
        self.layout: dict[str, tuple[int, float]] = {"x": (self.dim, 0.0)}
        self.layout |= dict.fromkeys(self.carried, (1, 0.0))
        for name in self.carried:  # these come first, where the small engine has them
            self.carry(name)
        # Those who judge a step see the drift, and one entry of each noise for each law.
        self.drift = Readout(self, "drift", self.dim)  # type: ignore[assignment]
        self.diffusion, self.jump = (
            self.g.sample_entries([0]),
            self.c.sample_entries(self._firsts()),
        )
        del self.points
        self.events = [plan_event(self, f"events[{k}]", k, e) for k, e in enumerate(sde.events)]
        if self.walls.has("reflect"):
            self.note_gaussian_jumps("a reflecting wall")
        if self.g.acts and self.walls.has("reflect") and self.g.deviations(*self.probes[0]) is None:
            self.note_grid_only("A reflecting wall", "Give diffusion as a matrix, dense or sparse")

    def __getstate__(self) -> Any:
        """Its parts refer back to it, so it is left to the pickler of the task that holds it."""
        return {k: v for k, v in vars(self).items() if k not in ("history", "crowd", "points")}

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state)
        for name, (function, _) in self.functions.items():
            if not function.is_unchanged():  # one from a module is sent by name alone
                raise ValueError(
                    f"{name} gives other values on a worker than in the caller. Pass parameters in "
                    "a closure, and restart the workers after editing a module."
                )

    def refuse(self, what: str, remedy: str) -> NoReturn:
        raise ValueError(
            f"{what} is not available for a system that runs on whole arrays, as this one of "
            f"{self.dim:,} components does. {remedy}"
        )

    def note_grid_only(self, what: str, remedy: str) -> None:
        self.grid_only.append(
            f"{what} is seen at grid points only in this system of {self.dim:,} components, which "
            f"misses what the noise does between them: an error of order sqrt(dt). {remedy}, or "
            "compare with a smaller dt."
        )

    def note_gaussian_jumps(self, what: str) -> None:
        laws = self.laws if isinstance(self.sde.levy, tuple) else self.laws[:1]
        if self.c.acts and any(law._gaussian_variance for law in laws):
            self.note_grid_only(f"For {what}, the Brownian part of levy", "Move it to diffusion")

    def warn_if_slow(self) -> None:
        while self.grid_only:
            warn(self.grid_only.pop(0), StepSizeWarning)

    def n_units(self, event: int) -> int:
        return int(np.prod(self.events[event].shape))

    def refuse_large(self, caller: str) -> None:
        self.refuse(caller, "Use simulate with save=, expectation or multilevel.")

    def _firsts(self) -> list[int]:
        """Return the first column of each different law."""
        laws = self.laws if isinstance(self.sde.levy, tuple) else self.laws[:1]
        starts = itertools.accumulate((law.dim or 1 for law in laws), initial=0)
        return sorted(dict(zip(map(id, laws), starts, strict=False)).values())

    @functools.cached_property
    def points(self) -> Points:  # type: ignore[override]
        times, states = zip(*[self.probes[0]] + [self.probes[1]] * 6, strict=True)
        return Points(list(times), np.array(states))

    def carry(self, name: str, initial: Any = 0.0) -> Symbol:
        if name not in self.layout:
            self.refuse_large("This study")
        return self.expr(Readout(self, name, 1)[0])

    def formula(self, nodes: Sequence[int]) -> Callable[[Any, Reader], FloatArray]:
        """Return the nodes' values as a function of t and of what reads a name on a level."""
        if isinstance(readout := nodes, Readout):
            return lambda t, read: read(readout.name, readout.level)
        graph, nodes = self.graph, list(nodes)
        used = {
            key: leaves
            for key, leaves in self.readouts.items()
            if graph.substitute(nodes, dict.fromkeys(leaves, graph.time())) != nodes
        }
        leaves = list(itertools.chain([graph.time()], *used.values()))
        places = {leaf: k for k, leaf in enumerate(leaves)}

        def inputs(t: Any, read: Reader) -> FloatArray:
            return np.concatenate([[t], *itertools.starmap(read, used)])

        if all(node in places for node in nodes):
            chosen = np.array([places[node] for node in nodes], np.intp)
            return lambda t, read: inputs(t, read)[chosen]
        evaluator = _core.Evaluator(graph, nodes, leaves)
        return lambda t, read: evaluator(list(inputs(t, read)[:, None]))[:, 0]

    def values_at(self, nodes: Sequence[int], times: FloatArray, states: FloatArray) -> FloatArray:
        """Return (state, node). What a path carries is taken as 0."""
        formula = self.formula(nodes)

        @functools.cache
        def quickest(function: ArrayFunction) -> Callable[..., Any]:
            is_worth = function.recorded and states.size >= _WORTH_COMPILING
            return function.compiled() if is_worth else function

        def read(t: float, x: FloatArray, name: str, level: int) -> Any:
            if name in self.functions:
                function, keywords = self.functions[name]
                value = np.ravel(quickest(function)(t, self.seen(x), *[0.0] * len(keywords)))
                return np.broadcast_to(value, x.shape) if name == "drift" else value
            return x if name == "seen" else self.f + 0 * x if name == "drift" else np.zeros(1)

        with np.errstate(all="ignore"):
            values = np.empty((len(times), len(nodes)))
            for out, t, x in zip(values, times, states, strict=True):
                out[:] = formula(t, functools.partial(read, t, x))
        return values

    def kicks(self, times: FloatArray, states: FloatArray, *sizes: float) -> FloatArray:
        """Return how increments of these sizes, with scattered signs, would move each state."""
        moves, rng = np.zeros_like(states), np.random.default_rng(0)
        for term, size in zip((self.g, self.c), sizes, strict=True):
            for move, t, x in zip(moves, times, states, strict=True) if term.acts else ():
                move += term.kicks(t, x, rng.choice([-size, size], term.columns))
        return moves

    def coefficient(self, name: str, value: Any, *extras: Any, keywords: Sequence[str] = ()) -> Any:
        """Return a constant as it is, or a function as it is run. `extras` are trial arguments."""
        if not callable(value):
            if per_path.numbers_in(value):
                self.refuse("per_path", "Make a run for each value.")
            return value
        if asked := requests_of(value, 2 + len(extras)):
            self.refuse(
                f"The parameter {asked[0]} of {name}", "For a mean over units use x.mean()."
            )
        if self.scalar:
            value = functools.partial(_on_a_number, value)
        bound = per_path.WithNumbers(value, [], keywords)
        function = ArrayFunction(name, bound, [(*probe, *extras) for probe in self.probes])
        if bound.met:
            self.refuse("per_path", "Make a run for each value.")
        function.function = bound if keywords else value
        self.functions[name] = function, list(keywords)
        if not function.recorded and name.startswith(("drift", "diffusion", "jump", "events")):
            self.backend = "vectorized"
        return function

    def within(self, x: Any) -> Any:
        """Return a state held inside the walls that hold it."""
        low, high = self._box
        x = np.where(x < low, low, x) if np.isfinite(low).any() else x
        return np.where(x > high, high, x) if np.isfinite(high).any() else x

    def seen(self, x: Any) -> Any:
        """Return the state as functions see it."""
        return self.within(self.walls.wrap(x)) if self.walls.act else x

    def leaves(self, kind: _core.Input, count: int) -> Sequence[int]:
        return Readout(self, _KINDS[kind], count)

    @functools.cached_property
    def reported(self) -> Any:
        return self.exprs(Readout(self, "seen", self.dim))

    @functools.cached_property
    def step(self) -> NoReturn:
        self.refuse("This study", "Use simulate with save=, expectation or multilevel.")

    def trace(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: Sequence[tuple[_core.Input, int | None]] | None = None,
        extras: Sequence[Extra] = (),
        splits: bool = False,
    ) -> Traced:
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {show(function)}.")
        if arguments is not None:
            self.refuse(f"{name}=", "Leave it out.")
        if not extras:
            require_t_and_x(name, function)
        name += " " * len(self.functions) * (name in self.functions)
        keywords = [str(extra.keyword) for extra in extras]
        made = self.coefficient(name, function, *(e.samples[0] for e in extras), keywords=keywords)
        nodes: Any = Readout(self, name, int(np.prod(made.shape)))
        return Traced(nodes, made.shape, "compiled")

    def add_exit(self, inside: Callable[..., Any], answers: str, bridge: bool) -> tuple[Any, Any]:
        """Return whether a path has left the region, and the time of that or else the present."""
        nodes, shape, _ = self.trace("region", inside)
        function = self.functions["region"][0]
        if len(nodes) != 1 or (value := function(*self.probes[1])) not in (0, 1):
            found = f"shape {shape}" if len(nodes) != 1 else show(value)
            raise ValueError(f"region must return one value, {answers}, got {found}.")
        leaving = Event(when=functools.partial(_is_outside, function))
        self.exit = plan_event(self, "region", len(self.events), leaving, bridge)
        left = self.carry("region.count")
        return left, np.where(left, self.carry("region.clock"), self.time())

    def add_statistic(self, name: str, statistic: Statistic) -> Extra:
        label = f"track[{name!r}]"
        function = self.coefficient(f"the function of {label}", statistic.fn)
        if np.prod(function.shape) != 1:
            raise ValueError(
                f"The function of {label} must return one number, got shape {function.shape}. "
                "Track each under a name of its own."
            )
        self.statistics[label] = statistic, function
        if statistic.at is None and statistic.kind != "integral":
            sign = 1.0 if statistic.kind == "maximum" else -1.0
            is_walled = self.walls.act and self.g.acts  # which would hold the bridge too
            if (levels := None if is_walled else levels_of(self, function, sign)) is None:
                self.note_grid_only(label, "Give it the times to look at, as at=")
            self.extremes[label] = levels or ()
        self.layout[label] = 1, {"maximum": -np.inf, "minimum": np.inf}.get(statistic.kind, 0.0)
        self.layout[f"{label}.last"] = 1, 0.0
        return Extra(self.carry(label), np.ones(1), name)

    def on_level(self, values: Iterable[Any], level: int) -> SymbolArray:
        moves: dict[int, int] = {}
        for (name, own), nodes in list(self.readouts.items()):
            if own == 0:
                moves.update(zip(nodes, Readout(self, name, len(nodes), level), strict=True))
        return self.exprs(self.graph.substitute(self.nodes(values), moves))

    def explain(self, t: float, x: Any, path: int = 0, *, nearby: bool = False) -> str | None:
        parts = [f for f in (self.f, self.g.value, self.c.value) if callable(f)]
        with np.errstate(all="ignore"):
            values = [(f.name, f(t, self.seen(x))) for f in parts if not f.gives_operator]
        sentences = [
            f"There {name} is {value.flat[k]} at index {k}."
            for name, value in values
            for k in itertools.islice(np.flatnonzero(~np.isfinite(value)), 1)
        ]
        return " ".join(sentences) or None


def _is_outside(inside: ArrayFunction, t: Any, x: Any) -> Any:
    value = inside(t, x)
    return np.logical_not(value.reshape(()) if value.shape else value)


def _on_a_number(function: Callable[..., Any], t: Any, x: Any, *more: Any, **named: Any) -> Any:
    return function(t, x[0], *more, **named)


def _probes(model: LargeModel, x0: FloatArray) -> list[tuple[float, FloatArray]]:
    """The start, and a state near it in which no two components are alike."""
    start, end = model.t_span
    other, sizes = np.random.default_rng(0).uniform(-0.4, 0.4, model.dim), abs(x0)
    sizes += sizes.mean() or 1.0
    other *= sizes
    other += x0
    if model.sde.domain is not None:
        other = inside(other, model.low, model.high)
    return [(start, x0), (start + 0.513 * (end - start), other)]

"""A condition on (t, x), and the places at which its answer can change."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde._checks import show
from levysde._core import Input, Op
from levysde.errors import warn
from levysde.model.boundary import HOLDING
from levysde.model.motion import replaced

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol
    from levysde.model.compiled import Model

_ORDERS = (Op.less, Op.less_equal)
_EQUALITIES = (Op.equal, Op.not_equal)
_CONNECTIVES = (Op.where, Op.multiply, Op.add, Op.minimum, Op.maximum, *_EQUALITIES)
_STAIRS = (Op.floor, Op.ceil, Op.rint, Op.fmod)


def trace_condition(
    model: Model, name: str, function: Callable[..., Any], answers: str = "True or False"
) -> Symbol:
    """Trace a function of (t, x) that must return one True or False."""
    nodes, shape, _ = model.trace(name, function)
    if len(nodes) != 1:
        raise ValueError(
            f"{name} must return one True or False, got shape {shape}. "
            "Combine the conditions, as in np.all(abs(x) < 1) or np.any(x > 1)."
        )
    values = model.graph.evaluate(model.on_path(nodes, 0), *model.points.as_lanes)[0]
    if (odd := np.flatnonzero(~np.isnan(values) & (values != 0) & (values != 1))).size:
        t, x = model.points.times[odd[0]], model.points.states[odd[0]]
        raise TypeError(
            f"{name} must return {answers}, but {name}({t:g}, "
            f"{show(model.shown(x))}) is {values[odd[0]]:g}. Write a comparison."
        )
    outline = Outline(model, nodes[0])
    _warn_if_beyond_a_circle(model, name, outline)
    equalities = filter(None, outline.equalities)
    if any(all(_moves_past(model, part) for part in parts) for parts in equalities):
        warn(
            f"{name} tests with == or != a quantity that moves continuously, and a path all but "
            "never lands on one exact value. Use >= or <=, or Event(crossing=).",
            UserWarning,
        )
    return model.expr(nodes[0])


def trace_level(model: Model, name: str, function: Callable[..., Any]) -> Symbol:
    """Trace a function of (t, x) that must return one number, whose sign matters."""
    nodes, shape, _ = model.trace(name, function)
    if len(nodes) != 1:
        raise ValueError(
            f"{name} must return one number, got shape {shape}. Combine them into one, or for a "
            "crossing make an Event for each."
        )
    if model.graph.describe(nodes[0])[0] in (*_ORDERS, *_EQUALITIES):
        raise TypeError(
            f"{name} must return a number that passes through 0, got True or False. "
            "For x > 1, write x - 1."
        )
    return model.expr(nodes[0])


class Comparison(NamedTuple):
    """``small < large``, or with ``<=``, between two smooth functions of (t, x)."""

    small: Symbol
    large: Symbol
    strict: bool

    def holds(self) -> Any:
        """Return its answer."""
        return self.small < self.large if self.strict else self.small <= self.large


class Outline:
    """Where a condition's answer can change. How the parts are joined is never read.

    Attributes
    ----------
    comparisons : list of Comparison
    equalities : list of list of Comparison
        The smooth parts of each == or != that decides the answer.
    stairs : list of Symbol
        Quantities that are rounded, so that the answer can change at many of their values.
    opaque : bool
        Whether the state passes through a table or a Python function.
    walled : set of int
        The components that it reads through a wall.
    """

    def __init__(self, model: Model, condition: int) -> None:
        self._model, graph = model, model.graph
        self._components = {node: i for i, node in enumerate(model.nodes(model.reported))}
        self._found: dict[tuple[int, int, bool], Comparison] = {}
        self.equalities: list[list[Comparison]] = []
        self.stairs: list[Symbol] = []
        self.opaque, self.walled = False, set[int]()
        state = model.nodes(model.inputs(Input.state, model.dim))
        waiting, seen, ordered = [(condition, True)], set(), list[list[int]]()
        while waiting:
            node, decides = entry = waiting.pop()
            if entry in seen or not (graph.depends_on_state(node) or graph.depends_on_time(node)):
                continue
            seen.add(entry)
            op, operands = graph.describe(node)
            if node in self._components:
                self.walled |= set() if op is None else {self._components[node]}
                continue
            if op in _ORDERS:
                ordered += [model.nodes(p[:2]) for p in self._add(*operands, strict=op is Op.less)]
            elif op in _EQUALITIES and decides and self._has_slope(operands):
                self.equalities.append(self._add(*operands, strict=False))
            elif op in (
                Op.sign,
                Op.copysign,
                Op.divide,
            ):  # each can jump from one sign to the other
                if graph.depends_on_state(operands[-1]):
                    self._add(operands[-1], model.node(0.0), strict=True)
            elif op in (Op.maximum, Op.minimum) and not all(map(graph.depends_on_state, operands)):
                self._add(*operands, strict=True)  # on its flat side it has no slope to follow
            elif op in _STAIRS:
                self.stairs.append(model.expr(operands[0]))
            elif op is None and graph.depends_on_state(node):
                self.opaque = self.opaque or node not in state
            waiting += [(each, decides and op in _CONNECTIVES) for each in reversed(operands)]
        self.comparisons = list(self._found.values())
        # Beside an inequality of the same two sides, as in np.isclose, equality is a mere detail.
        pairs, sides = set(map(frozenset, ordered)), set[int]().union(*ordered)
        self.equalities = [
            parts
            for parts in self.equalities
            if not any(frozenset(model.nodes(p[:2])) in pairs or _is_gap(p, sides) for p in parts)
        ]
        if len(self.comparisons) > 1:  # bridges take their random numbers in this order
            gaps = model.nodes(each.small - each.large for each in self.comparisons)
            first = dict.fromkeys(range(len(gaps)), model.dim)
            for k, i, _ in graph.derivatives(gaps, state):
                first[k] = min(first[k], i)
            self.comparisons = [self.comparisons[k] for k in sorted(first, key=first.__getitem__)]

    def _has_slope(self, sides: list[int]) -> bool:
        tests = (*_ORDERS, *_EQUALITIES)
        graph = self._model.graph
        if sides[0] == sides[1] or any(graph.describe(side)[0] in tests for side in sides):
            return False
        return any(_read_smoothly(self._model, self._model.expr(side)) for side in sides)

    def _add(self, *sides: int, strict: bool) -> list[Comparison]:
        pairs = itertools.product(*map(self._smooth_parts, sides))
        parts = [Comparison(small, large, strict) for small, large in pairs]
        self._found.update(((part.small.node, part.large.node, strict), part) for part in parts)
        return parts

    def _smooth_parts(self, side: int) -> list[Symbol]:
        """|u| is u or -u, and max(u, v) is u or v."""
        model, parts, waiting = self._model, dict[int, Any](), [side]
        seen = set(waiting)
        while waiting:
            op, operands = model.graph.describe(node := waiting.pop())
            if op is Op.absolute:
                signed = (s * u for u in self._smooth_parts(operands[0]) for s in (1, -1))
                parts.update((model.node(u), u) for u in signed)
            elif op in (Op.maximum, Op.minimum, Op.where) and node not in self._components:
                waiting += [each for each in operands[:-3:-1] if each not in seen]
                seen.update(operands[-2:])
            elif math.isfinite(model.graph.constant_value(node) or 0.0):
                parts[node] = model.expr(node)
        return list(parts.values())


def _warn_if_beyond_a_circle(model: Model, name: str, outline: Outline) -> None:
    """``x >= 2 * np.pi`` seems to tell of a full turn, but x is wrapped before it is asked."""
    if outline.opaque or outline.stairs:
        return
    for i in model.walls.periods:
        x, free = model.reported[i], model.input(Input.state, i)
        gaps = [replaced(model, [p.small - p.large], [(x, free)])[0] for p in outline.comparisons]
        gaps = [gap for gap in gaps if i in _read_smoothly(model, gap)]
        low, high = float(model.low[i]), float(model.high[i])
        if gaps and all(_keeps_its_sign(model, gap, free, low, high) for gap in gaps):
            warn(
                f"{name} compares {'x' if model.scalar else f'x[{i}]'} only with the ends of its "
                f"periodic domain or beyond, but it is wrapped into [{low:g}, {high:g}) and never "
                "passes them. To count turns use Event(crossing=), and to stop at the first give "
                "the region as a box (low, high).",
                UserWarning,
            )


def _keeps_its_sign(model: Model, h: Symbol, x: Symbol, low: float, high: float) -> bool:
    """Tell whether h is a straight line in x alone, with no zero between low and high."""
    slopes = [slope for _, _, slope in model.graph.derivatives([h.node], [x.node])]
    ends = [replaced(model, [h], [(x, end)])[0].node for end in (low, high)]
    values = [model.graph.constant_value(node) for node in (*ends, *slopes)]
    return None not in values and math.prod(value or 0.0 for value in values[:2]) >= 0


def _is_gap(part: Comparison, nodes: set[int]) -> bool:
    gap = part.small - part.large
    return gap.node in nodes and (-gap).node in nodes


def _read_smoothly(model: Model, h: Symbol) -> set[int]:
    """Return the components in which a function has a slope."""
    state = model.nodes(model.inputs(Input.state, model.dim))
    return {i for _, i, _ in model.graph.derivatives([h.node], state)}


def _moves_past(model: Model, part: Comparison) -> bool:
    """Tell whether two sides move continuously, with no wall to stop them where they are equal."""
    read = _read_smoothly(model, part.small - part.large)
    levels = {model.graph.constant_value(side.node) for side in (part.small, part.large)}
    if any(i in read and place in levels for i, place, _ in model.walls.each(*HOLDING)):
        return False
    shaken = {i for i, _, _ in model.diffusion}
    return any(i in shaken or model.graph.constant_value(model.drift[i]) != 0 for i in read)

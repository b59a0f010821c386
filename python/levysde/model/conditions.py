"""Whether a condition held at any time in the continuous part of a step."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import show
from levysde._core import Op
from levysde.model.bridge import Bridge, Crossing
from levysde.model.motion import either, replaced

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol
    from levysde.model.compiled import Model

_ORDERS = (Op.less, Op.less_equal)
_TESTS = (*_ORDERS, Op.equal, Op.not_equal)
_JOINS = {Op.multiply: True, Op.minimum: True, Op.maximum: False, Op.add: False}  # whether "and"
_MOST_PROBED = 16  # components, for a condition whose comparisons can't be read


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
            f"{show(x[0] if model.scalar else x)}) is {values[odd[0]]:g}. Write a comparison."
        )
    return model.expr(nodes[0])


class Passage:
    """Takes a condition apart into comparisons, and gives each a bridge.

    Attributes
    ----------
    happened : Symbol
        1 if the condition held. A comparison that no noise moves is asked at the end.
    possible : Symbol or None
        1 if it may have held, which is found without a logarithm; None if that saves nothing.
    crossings : list of Crossing
    covers_ends : bool
        Whether `happened` is sure to be 1 if the condition held at the start or at the end.
    """

    def __init__(self, bridge: Bridge, condition: Any) -> None:
        self._bridge, self._motion, self._model = bridge, bridge.motion, bridge.model
        self._graph = bridge.model.graph
        self._known: dict[tuple[int, bool], Any] = {}
        self._logical: dict[int, bool] = {}
        self.crossings: list[Crossing] = []
        self.covers_ends = True
        self._drawn: list[tuple[Any, Any, Any]] = []  # a placeholder, its value, and a bound on it
        self._all_bounded = True
        outline = [self._ever(self._model.node(condition), True)]
        self.happened, possible = (
            replaced(self._model, outline, [(entry[0], entry[k]) for entry in self._drawn])[0]
            for k in (1, 2)
        )
        self.possible = possible if self._drawn and self._all_bounded else None

    def _ever(self, node: int, wanted: bool) -> Any:
        """Return 1 if the node was ever true (not 0), or else if it was ever false."""
        if (node, wanted) not in self._known:
            self._known[node, wanted] = self._take_apart(node, wanted)
        return self._known[node, wanted]

    def _take_apart(self, node: int, wanted: bool) -> Any:
        graph = self._graph
        if (value := graph.constant_value(node)) is not None:
            return float(bool(value) == wanted)
        op, operands = graph.describe(node)
        if op in _ORDERS:
            small, large = self._model.exprs(operands if wanted else operands[::-1])
            return self._ever_less(small, large, strictly=(op is Op.less) == wanted)
        if op in _TESTS:
            for tested, other in operands, operands[::-1]:
                if (value := graph.constant_value(other)) in (0, 1) and self._is_logical(tested):
                    return self._ever(tested, ((op is Op.equal) == bool(value)) == wanted)
        elif op is Op.where:
            yes, no = (self._ever(branch, wanted) for branch in operands[1:])
            # A branch that is always as wanted makes an "or", whose other side needs no guard.
            return either(
                then if _always(other) else _both([then, self._ever(operands[0], taken)])
                for taken, then, other in ((True, yes, no), (False, no, yes))
                if not (isinstance(then, float) and not then)
            )
        elif op in _JOINS and all(map(self._is_logical, operands)):
            parts = [self._ever(operand, wanted) for operand in operands]
            return _both(parts) if _JOINS[op] == wanted else either(parts)
        return self._probed(self._model.expr(node), wanted, look_between=op not in _TESTS)

    def _is_logical(self, node: int) -> bool:
        if node not in self._logical:
            op, operands = self._graph.describe(node)
            if op is Op.where or (op in _JOINS and op is not Op.add):
                self._logical[node] = all(map(self._is_logical, operands[-2:]))
            elif op is None and self._graph.depends_on_state(node):  # a callback's answer
                self._logical[node] = node not in self._model.nodes(self._motion.state)
            else:
                self._logical[node] = op in _TESTS or self._graph.constant_value(node) in (0, 1)
        return self._logical[node]

    def _ever_less(self, small: Symbol, large: Symbol, strictly: bool) -> Any:
        # |u| < 1 has two faces, and max(u, v) < 1 is u < 1 and v < 1.
        for side, on_left in (small, True), (large, False):
            op, operands = self._graph.describe(side.node)
            if op in (Op.absolute, Op.maximum, Op.minimum) and self._is_noisy(side):
                u = self._model.exprs(operands)
                parts = [
                    self._ever_less(
                        part if on_left else small, large if on_left else part, strictly
                    )
                    for part in ([u[0], -u[0]] if op is Op.absolute else u)
                ]
                return _both(parts) if (op is not Op.minimum) == on_left else either(parts)

        bridge, motion, model, h = self._bridge, self._motion, self._model, large - small
        holds = small < large if strictly else small <= large
        before, after = (
            motion.at_start([small - large])[0],
            model.at_state([small - large], motion.end)[0],
        )
        at_end, gradient = model.at_state([holds], motion.end)[0], bridge.gradient(h)
        face = bridge.face(gradient, before)
        steady = False
        if not face.loading:
            crossed = stand_in = at_end
        elif any(map(self._graph.depends_on_input, model.nodes(gradient.values()))):
            summit = model.at_state([holds], bridge.summit(h, face))[0]
            crossed = stand_in = either([summit, at_end])
            self._all_bounded = False
        else:
            # It crossed if U < exp(-q), with q = 2 a b / (v dt), and so only if U < (1 + q / 3)^-3.
            depths, stand_in = np.maximum(before, 0.0) * after, motion.placeholder()
            root = 1 + depths * (2 / 3 / (face.variance * motion.dt))
            crossed, bound = 4 * depths < face.spread, (face.uniform * root) * (root * root) < 1
            if not (steady := bool(self._graph.constant_value(model.node(face.variance)))):
                crossed, bound = either([crossed, at_end]), either([bound, at_end])  # v may be 0
            self._drawn.append((stand_in, crossed, bound))
        self.covers_ends &= steady
        self.crossings.append(Crossing(face, before, after, crossed))
        return stand_in

    def _is_noisy(self, h: Symbol) -> bool:
        return bool(self._bridge.loading(self._bridge.gradient(h)))

    def _probed(self, condition: Symbol, wanted: bool, look_between: bool) -> Any:
        """Ask at the end, and where each component was largest and least."""
        self.covers_ends = self._all_bounded = False
        bridge, motion, model = self._bridge, self._motion, self._model
        holds, states = condition != 0 if wanted else condition == 0, [motion.end]
        noisy = [i for i, row in enumerate(motion.noise) if row]
        if look_between and self._graph.depends_on_state(condition.node):
            for i in noisy if len(noisy) <= _MOST_PROBED else ():
                for sign in 1.0, -1.0:
                    states.append(
                        bridge.summit(sign * motion.state[i], bridge.face({i: sign}, 0.0))
                    )
        return either(model.at_state([holds], state)[0] for state in states)


def _always(value: Any) -> bool:
    return isinstance(value, float) and value == 1


def _both(parts: list[Any]) -> Any:
    return functools.reduce(lambda a, b: a * b, parts)

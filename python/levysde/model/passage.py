"""Whether a condition held at any time in the continuous part of a step.

Its answer can only change where one of its comparisons does. The bridge says which of those the
path crossed, and the whole condition is then asked just beyond each crossing, nearest first. So the
result depends on the set that the condition describes, and not on how it is written.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde._core import Input
from levysde.model.bridge import Bridge, Face, crossing_share
from levysde.model.conditions import Comparison, Outline
from levysde.model.motion import choose, either, replaced
from levysde.model.rules import Update

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol

_MOST_PROBED = 16  # components, for a condition whose comparisons can't be read
_BEYOND = 1e-5  # of a step's size: far above rounding, and far below the step's own error
_DIFFERENCE = 1e-3  # of a step's size, for the slope and curvature of a curved edge
_REFINEMENTS = 2
_TIE = 2.0**-44
# The row of a search is 0 before it, minus the last rank asked during it, and then one of these.
_MISSED, _FOUND = 1.0, 2.0


class Edge(NamedTuple):
    """A comparison, seen from the side on which the step began.

    Attributes
    ----------
    h, sign
        ``sign * h`` is the depth: a function of (t, x) that is positive on that side.
    before, after
        The depth at both ends of the continuous part.
    advance
        How far the end lies along the face.
    crossed, possible
        Whether the path reached the other side, and a cheaper bound on that.
    """

    h: Any
    sign: Any
    face: Face
    before: Any
    after: Any
    advance: Any
    crossed: Any
    possible: Any
    curved: bool


class Passage:
    """A condition in one step. Its expressions hold once the `search` has run.

    Attributes
    ----------
    happened : Symbol
        1 if the condition held. At the start alone it counts only if the noise keeps it true.
    covers_ends : bool
        Whether `happened` is sure to be 1 if the condition held at the start or at the end.
    row : Symbol or None
        The state of the search, to be cleared after each step.
    """

    def __init__(self, bridge: Bridge, condition: Symbol) -> None:
        self._bridge, self._motion, self._model = bridge, bridge.motion, bridge.model
        model, motion, graph = bridge.model, bridge.motion, bridge.model.graph
        self._holds, self._place = condition > 0, list[Any]()
        self._searches: dict[bool, Update] = {}
        outline = Outline(model, condition.node)
        seams = [wall for wall in model.walls.each("periodic") if wall.component in outline.walled]
        parts = outline.comparisons + [
            Comparison(wall.depth(motion.state), model.expr(model.node(0.0)), True)
            for wall in seams
        ]
        probed = list(outline.stairs)
        noisy = [x for x, row in zip(motion.state, motion.noise, strict=True) if row]
        probed += noisy if outline.opaque and len(noisy) <= _MOST_PROBED else []
        # A lone comparison is the whole condition, so its crossing needs no second look.
        is_lone = len(parts) == 1 and not (probed or outline.walled or outline.opaque)
        side = self._side_of(parts[0]) if is_lone else None
        self._edges = list(self._find_edges(parts, side))
        self._is_plain = side is not None and any(not edge.curved for edge in self._edges)
        variances = (graph.constant_value(model.node(e.face.variance)) for e in self._edges)
        self.covers_ends = self._is_plain and all(variances)

        self.row = model.carry(f"passage {condition.node}") if self._edges else None
        times = []
        if not self.covers_ends:
            times.append(model.at_state([self._holds], motion.end)[0])
        if not self._is_plain:
            ends = zip(motion.start, motion.end, motion.noise, strict=True)
            unshaken = model.at_state([self._holds], [a if row else b for a, b, row in ends])[0]
            times.append(motion.at_start([self._holds])[0] * unshaken)
        for h, sign in ((h, sign) for h in probed for sign in (1.0, -1.0)):
            if (face := bridge.face(bridge.gradient(sign * h), 0.0)).loading:
                times.append(model.at_state([self._holds], bridge.peak(sign * h, face))[0])
        self._seen = either(times)
        self.happened = either([0.0 if self.row is None else self.row > _MISSED, self._seen])

    def meeting(self) -> list[Any]:
        """Return the state at which the condition came true, given that it `happened`."""
        model, ends = self._model, self._motion.end
        if self.row is None:
            return list(ends)
        self._place = [model.carry(f"passage {self.row.node} at {i}") for i in range(model.dim)]
        return [choose(self.row > _MISSED, *both) for both in zip(self._place, ends, strict=True)]

    def search(self) -> Update:
        """Return the loop over the crossings, which most steps are too far away to enter."""
        if (key := bool(self._place)) not in self._searches:  # each level of each job asks
            self._searches[key] = self._search()
        return self._searches[key]

    def _search(self) -> Update:
        row, edges = self.row, self._edges
        assert row is not None
        going = either(edge.possible for edge in edges) * (row <= 0)
        if self._is_plain:
            place = (
                self._crossing(edges, lambda values: next(iter(values)))[0] if self._place else []
            )
            values = [(row, _MISSED + edges[0].crossed), *zip(self._place, place, strict=True)]
            return Update(values, repeat_while=going)

        going, ranks = going if self._place else going * (1 - self._seen), []
        for k, edge in enumerate(edges):
            size = np.sqrt(edge.face.variance * self._motion.dt) if edge.face.loading else None
            distance = edge.before / (edge.advance if size is None else size)
            rank = (1 + distance) * (1 + k * _TIE)
            ranks.append(choose(edge.crossed * (rank > -row), rank, math.inf))
        least = functools.reduce(np.minimum, ranks)
        index: Any = 0.0
        for k, rank in enumerate(ranks[1:], 1):
            index = choose(rank == least, float(k), index)

        def chosen(values: Iterable[Any]) -> Any:
            picked, *others = values
            for k, value in enumerate(others, 1):
                picked = choose(index == k, value, picked)
            return picked

        place, found = self._crossing(edges, chosen, index)
        more = sum(rank < math.inf for rank in ranks) > 1
        outcome = choose(found * (least < math.inf), _FOUND, choose(more, -least, _MISSED))
        values = [(row, outcome), *zip(self._place, place, strict=False)]
        return Update(values, repeat_while=going, max_rounds=len(edges))

    def _side_of(self, part: Comparison) -> float | None:
        """Return 1 if the condition is this comparison, and -1 if it is its negation."""
        model = self._model
        yes, no = (
            model.graph.constant_value(replaced(model, [self._holds], [(part.holds(), v)])[0].node)
            for v in (1.0, 0.0)
        )
        return None if yes is None or no is None or yes == no else yes - no

    def _find_edges(self, parts: list[Comparison], side: float | None) -> Iterator[Edge]:
        bridge, motion, model = self._bridge, self._motion, self._model
        given = [value for part in parts for value in (part.small - part.large, part.holds())]
        # A flat edge runs on through the walls, which only the whole condition needs to know.
        free = replaced(model, given, zip(model.reported, motion.state, strict=True))
        is_curved = [
            any(
                model.graph.reads(slope.node, kind)
                for slope in gradient.values()
                for kind in (Input.previous, Input.clock)
            )
            for gradient in bridge.gradients(list(free[::2]))
        ]
        values = [given[k] if is_curved[k // 2] else free[k] for k in range(len(given))]
        firsts, lasts = motion.at_start(values), model.at_state(values, motion.end)
        gradients = bridge.gradients([-h for h in values[::2]])
        for k, (gradient, curved) in enumerate(zip(gradients, is_curved, strict=True)):
            pair = slice(2 * k, 2 * k + 2)
            (h, holds), (first, held), (last, at_end) = values[pair], firsts[pair], lasts[pair]
            sign = choose(held, -1.0, 1.0) if side is None else side
            before, after, flipped = sign * first, sign * last, held != at_end
            face = bridge.face(gradient, before, sign)
            advance = bridge.advance(-h, face, sign) if curved and face.loading else before - after
            if not face.loading:
                if len(parts) == 1 or not (gradient or model.graph.depends_on_time(h.node)):
                    continue
                crossed = flipped * (crossing_share(before, after) + _BEYOND < 1)
                possible = flipped
            elif curved:
                at_peak = model.at_state([holds], bridge.peak(-h, face, sign))[0]
                crossed = possible = either([flipped, held != at_peak, face.rise(advance) > before])
            else:
                # It crossed if U < exp(-q), with q = 2 a b / (v dt), so only if U < (1 + q / 3)^-3.
                depths = first * last if side is None else np.maximum(before, 0.0) * after
                root = 1 + depths * (2 / 3 / (face.variance * motion.dt))
                crossed, possible = (
                    4 * depths < face.spread,
                    (face.uniform * root) * (root * root) < 1,
                )
            yield Edge(
                h,
                sign,
                face,
                before,
                after,
                advance,
                crossed,
                possible,
                curved and bool(face.loading),
            )

    def _crossing(
        self, edges: list[Edge], chosen: Callable[[Iterable[Any]], Any], index: Any = 0.0
    ) -> tuple[list[Any], Any]:
        """Return the state on the chosen edge, and whether the condition holds just beyond it."""
        motion, model = self._motion, self._model
        shares = [crossing_share(edge.before, edge.after) for edge in edges]
        share = chosen(
            s if e.face.loading else s + _BEYOND for s, e in zip(shares, edges, strict=True)
        )
        time = (model.time(), motion.start_time + share * motion.dt)
        chord = [a + share * (b - a) for a, b in zip(motion.start, motion.end, strict=True)]
        way = self._bridge.push([(e.face, 1.0 * (index == k)) for k, e in enumerate(edges)])

        def point(amount: Any) -> list[Any]:
            return [x + amount * way[i] if i in way else x for i, x in enumerate(chord)]

        def at(values: list[Any], amount: Any) -> Any:
            state = model.walls.nearest(point(amount), "fail")
            return replaced(model, values, [time, *zip(motion.state, state, strict=True)])

        def depth(amount: Any) -> Any:
            values = at([edge.h for edge in edges], amount)
            return chosen(edge.sign * h for edge, h in zip(edges, values, strict=True))

        size = chosen(abs(e.advance) + np.sqrt(e.face.variance * motion.dt) for e in edges)
        if not any(edge.curved for edge in edges):
            amount = depth(0.0)
            return point(amount), at([self._holds], amount + _BEYOND * size)[0]
        reach = chosen(e.face.rise(e.advance) - share * e.advance for e in edges)
        amount = _root(depth, size, reach)
        near, far = (at([self._holds], a)[0] for a in (amount + _BEYOND * size, reach))
        return point(amount), either([near, far])


def _root(depth: Callable[[Any], Any], size: Any, reach: Any) -> Any:
    """Follow parabolas to the first zero. That finds a ball which the path goes right through."""
    amount: Any = 0.0
    nudge = _DIFFERENCE * size
    for _ in range(_REFINEMENTS):
        low, here, high = (depth(amount + k * nudge) for k in (-1, 0, 1))
        fall, bend = (low - high) / 2, low - 2 * here + high
        move = 2 * here * nudge / (fall + np.sqrt(np.maximum(fall * fall - 2 * here * bend, 0.0)))
        amount = amount + np.where(abs(move) < math.inf, move, 0.0)
        amount = np.minimum(np.maximum(amount, -size), reach)
    return amount

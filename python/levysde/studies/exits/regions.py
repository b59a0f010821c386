"""When a path has left a region, and where, as expressions for a `Stop` watch."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, show
from levysde._core import Input, Op
from levysde.equation import bounds

if TYPE_CHECKING:
    from levysde.tracing.model import Entries, Model

_NEGLIGIBLE = -50.0  # 1 - exp(-50) is 1, and the exponential stays clear of subnormal numbers


class ExitRule(NamedTuple):
    """`nodes` are whether to stop and the state, and with a bridge also the number of `faces` from
    the one that was crossed to the last, and the end of the step's continuous part.

    A face is a component and its bound.
    """

    nodes: list[int]
    faces: tuple[tuple[int, float], ...] = ()
    box: FloatArray | None = None

    def states(self, stopped: FloatArray) -> FloatArray:
        """Return the exit states, from the watch's result."""
        if self.box is None:
            return stopped[:, 1:]
        dim = self.box.shape[1]
        states, remaining, ends = np.split(stopped[:, 1:], [dim, dim + 1], axis=1)
        crossed = np.flatnonzero(remaining > 0)
        components, levels = np.array(self.faces)[-remaining[crossed, 0].astype(int)].T
        states[crossed] = np.clip(ends[crossed], *self.box)
        states[crossed, components.astype(int)] = levels
        return states


def exit_rule(model: Model, region: Any, dt: float, bridge: bool) -> ExitRule:
    """Return the rule for a pair (low, high), or for a function that is true inside."""
    make = _Maker(model.graph)
    state = make.inputs(Input.state, model.dim)
    if callable(region):
        return ExitRule([make(Op.not_equal, _trace_region(model, region), 1.0), *state])
    box = np.empty((2, model.dim))
    box[0], box[1] = bounds("region", region, model.sde.dim)
    faces = [(i, float(box[side, i]), side) for i in range(model.dim) for side in (0, 1)]
    faces = [face for face in faces if math.isfinite(face[1])]
    outside = make.sum(make(Op.less_equal, make.depth(state, face), 0.0) for face in faces)
    noisy = {row for row, _, _ in model.diffusion}
    faces = [face for face in faces if face[0] in noisy]
    if not (bridge and faces):
        return ExitRule([outside, *state])
    remaining, ends = _bridge(make, model, faces, dt)
    nodes = [make(Op.add, outside, remaining), *state, remaining, *ends]
    return ExitRule(nodes, tuple(face[:2] for face in faces), box)


def _trace_region(model: Model, region: Any) -> int:
    nodes, shape, _ = model.trace("region", region)
    if len(nodes) != 1:
        raise ValueError(
            f"region must return one True or False, got shape {shape}. "
            "Combine the conditions, as in np.all(abs(x) < 1)."
        )
    values = model.graph.evaluate(nodes, *model.points.as_lanes)[0]
    if (odd := np.flatnonzero(~np.isnan(values) & (values != 0) & (values != 1))).size:
        t, x = model.points.times[odd[0]], model.points.states[odd[0]]
        raise TypeError(
            f"region must return True inside and False outside, but region({t:g}, "
            f"{show(x[0] if model.scalar else x)}) is {values[odd[0]]:g}. Write a comparison."
        )
    return nodes[0]


def _bridge(
    make: _Maker, model: Model, faces: list[tuple[int, float, int]], dt: float
) -> tuple[int, list[int]]:
    """Draw which face, if any, the continuous part of the last step crossed.

    A Brownian bridge of variance v, between points at depths a and b, crosses with probability
    exp(-2 a b / v).
    """
    start = make.inputs(Input.previous, model.dim)
    diffusion = make.rows_at(model.diffusion, start)
    variances = [make.sum(make(Op.multiply, g, g) for _, g in row) for row in diffusion]
    ends = make.inputs(Input.state, model.dim)
    for i, row in enumerate(make.rows_at(model.jump, start)):
        if not row:
            continue
        # The jump comes last. After a large one the implicit drift belongs to where it landed,
        # so the continuous part is rebuilt from the start instead.
        jump = make.product(row, Input.dL)
        small = make(Op.less, make(Op.multiply, jump, jump), make(Op.multiply, variances[i], dt))
        diffused = make(Op.add, start[i], make.product(diffusion[i], Input.dB))
        ends[i] = make(Op.where, small, make(Op.subtract, ends[i], jump), diffused)

    has_stepped = make(Op.less, model.t_span[0], model.graph.time())
    uniform = make(Op.multiply, has_stepped, model.graph.input(Input.uniform, 0))
    survival, crossed = model.graph.constant(1.0), []
    for face in faces:
        depths = make(Op.multiply, make.depth(start, face), make.depth(ends, face))
        exponent = make(Op.multiply, depths, make(Op.divide, -2 / dt, variances[face[0]]))
        chance = make(Op.exp, make(Op.minimum, make(Op.maximum, exponent, _NEGLIGIBLE), 0.0))
        # 0 / 0, where a path without noise ends on the face, must not hide the other faces.
        chance = make(Op.where, make(Op.equal, chance, chance), chance, 0.0)
        survival = make(Op.multiply, survival, make(Op.subtract, 1.0, chance))
        crossed.append(make(Op.less, survival, uniform))
    return make.sum(crossed), ends


class _Maker:
    """Adds nodes to a graph. An int is a node and a float is a constant."""

    def __init__(self, graph: _core.Graph) -> None:
        self._graph = graph

    def __call__(self, op: Op, *operands: float) -> int:
        nodes = [x if isinstance(x, int) else self._graph.constant(x) for x in operands]
        return self._graph.apply(op, *nodes)

    def inputs(self, kind: Input, count: int) -> list[int]:
        return [self._graph.input(kind, i) for i in range(count)]

    def sum(self, terms: Iterable[int]) -> int:
        return functools.reduce(functools.partial(self, Op.add), terms, self._graph.constant(0.0))

    def depth(self, state: list[int], face: tuple[int, float, int]) -> int:
        """The distance to a face, positive inside."""
        i, bound, upper = face
        return self(Op.subtract, bound, state[i]) if upper else self(Op.subtract, state[i], bound)

    def rows_at(self, entries: Entries, state: list[int]) -> list[list[tuple[int, int]]]:
        """A coefficient at another state, as (column, node) for each row."""
        rows: list[list[tuple[int, int]]] = [[] for _ in state]
        nodes = self._graph.substitute_state([node for _, _, node in entries], state)
        for (row, column, _), node in zip(entries, nodes, strict=True):
            rows[row].append((column, node))
        return rows

    def product(self, row: list[tuple[int, int]], noise: Input) -> int:
        return self.sum(self(Op.multiply, node, self._graph.input(noise, j)) for j, node in row)

"""The Brownian bridge: how far a function of the state went between two grid points.

Along the noise, frozen at the start, a function moves by w with variance v. Its largest value lies
(w + sqrt(w^2 - 2 v log U)) / 2 above the first, for a uniform U.

Noises that meet in some component share one U, so a barrier and a running maximum agree about what
happened; the opposite direction takes 1 - U. A coarse level gathers the maximum M and the sum w of
the fine bridges, towards whichever face is nearest, and takes -log U = 2 M (M - w) / dt. That is
again uniform, so a level has the same law whether it is the finest of a run or not.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde._core import Input
from levysde.model.boundary import HOLDING
from levysde.model.motion import Motion, Sparse, choose, dot, is_zero, replaced

_EDGE = 2.0**-53


class Face(NamedTuple):
    """A direction in which a path may reach something.

    Attributes
    ----------
    gradient, loading : dict
        Its factors on the components, and on the Brownian motions.
    variance : Symbol
        Per unit time.
    uniform, spread : Symbol
        U, and -2 variance dt log U.
    """

    gradient: Sparse
    loading: Sparse
    variance: Any
    uniform: Any
    spread: Any

    def rise(self, w: Any) -> Any:
        """Return how far the maximum lies above the start, if the end lies w above it."""
        return _rise(w, self.spread)


class _Group(NamedTuple):
    """The faces that share a uniform, each with its distance, and a coarse level's two rows."""

    uniform: Any
    rows: tuple[Any, Any]
    faces: list[tuple[Face, Any]]


class Bridge:
    """The faces of one model, and their random numbers."""

    def __init__(self, motion: Motion) -> None:
        self.motion, self.model = motion, motion.model
        self._groups: dict[int, _Group] = {}
        self._leaders: dict[int, int] = {}
        self._moved_by: dict[int, Sparse] = {}
        for i, row in enumerate(motion.noise):
            for column, factor in row.items():
                self._leaders[self._leader(column)] = self._leader(min(row))
                self._moved_by.setdefault(column, {})[i] = factor

    def _leader(self, column: int) -> int:
        while (above := self._leaders.setdefault(column, column)) != column:
            column = above
        return column

    def gradient(self, h: Any) -> Sparse:
        """Return the slopes of a function of (t, x) at the start."""
        return self.gradients([h])[0]

    def gradients(self, functions: Sequence[Any]) -> list[Sparse]:
        """As `gradient`, for many at the price of one."""
        model, found = self.model, [dict[int, Any]() for _ in functions]
        slopes = model.graph.derivatives(model.nodes(functions), model.nodes(self.motion.state))
        values = self.motion.at_start(model.exprs(node for _, _, node in slopes))
        for (k, i, _), value in zip(slopes, values, strict=True):
            found[k][i] = value
        return found

    def loading(self, gradient: Sparse) -> Sparse:
        """Return the factors on the Brownian motions, in their order and without zeros."""
        sums: Sparse = {}
        for i, slope in gradient.items():
            for column, factor in self.motion.noise[i].items():
                sums[column] = sums.get(column, 0.0) + slope * factor
        return {j: sums[j] for j in sorted(sums) if not is_zero(self.model, sums[j])}

    def face(self, gradient: Sparse, distance: Any, sign: Any = 1.0) -> Face:
        """Add the direction `sign * gradient`, which begins to matter at this distance."""
        if not (loading := self.loading(gradient)):
            return Face(gradient, loading, 0.0, 0.5, 0.0)
        if (leader := self._leader(min(loading))) not in self._groups:
            rows = (self.model.carry(f"bridge {leader} {name}") for name in ("top", "sum"))
            stand_in = self.model.input(Input.stand_in, len(self._groups))
            self._groups[leader] = _Group(stand_in, (next(rows), next(rows)), [])
        group, variance = self._groups[leader], dot(loading, loading)
        gradient, loading = ({k: sign * v for k, v in d.items()} for d in (gradient, loading))
        uniform = _turned(group.uniform, loading[min(loading)])
        spread = (-2 * self.motion.dt * variance) * np.log(uniform)
        face = Face(gradient, loading, variance, uniform, spread)
        group.faces.append((face, distance))
        return face

    def push(self, amounts: Iterable[tuple[Face, Any]]) -> Sparse:
        """Return the likeliest move by which the noise adds each amount along its face."""
        noises: Sparse = {}
        for face, amount in amounts:
            scale = choose(face.variance > 0, amount / face.variance, 0.0) if face.loading else 0.0
            for column, load in face.loading.items():
                noises[column] = noises.get(column, 0.0) + scale * load
        moves: Sparse = {}
        for column, noise in noises.items():
            for i, factor in self._moved_by[column].items():
                moves[i] = moves.get(i, 0.0) + factor * noise
        return moves

    def advance(self, h: Any, face: Face, sign: Any = 1.0) -> Any:
        """Return the change of `sign * h` over the continuous part, as its face measures it."""
        motion = self.motion
        w = sum((s * (motion.end[i] - motion.start[i]) for i, s in face.gradient.items()), 0.0)
        return w + sign * (self.model.at_state([h], motion.start)[0] - motion.at_start([h])[0])

    def peak(self, h: Any, face: Face, sign: Any = 1.0) -> list[Any]:
        """Return the state at which `sign * h` was largest in the continuous part."""
        # Measured along the gradient, the maximum is exact for any monotone function of one sum.
        motion, w = self.motion, self.advance(h, face, sign)
        moves = self.push([(face, face.rise(w) - w)])
        state = [x + moves[i] if i in moves else x for i, x in enumerate(motion.end)]
        return self.model.walls.nearest(state, "fail", *HOLDING)

    def meeting(self, crossings: Sequence[Crossing]) -> tuple[list[Any], list[Any]]:
        """Return the state at which the first of the crossed faces was met, and which that was."""
        shares = [choose(c.crossed, crossing_share(c.before, c.after), math.inf) for c in crossings]
        first: Any = 1.0
        for share in shares:
            first = np.minimum(first, share)
        state = [
            a + first * (b - a) for a, b in zip(self.motion.start, self.motion.end, strict=True)
        ]
        met = [share == first for share in shares]
        short = (c.before + first * (c.after - c.before) for c in crossings)
        amounts = (choose(*each, 0.0) for each in zip(met, short, strict=True))
        for i, move in self.push(zip((c.face for c in crossings), amounts, strict=True)).items():
            state[i] = state[i] + move
        return state, met

    def on_level(self, dt: float, stride: int) -> tuple[list[tuple[Any, Any]], ...]:
        """Return the stand-ins' values, what to gather at fine steps, and what to clear."""
        uniforms: list[tuple[Any, Any]] = []
        gathered: list[tuple[Any, Any]] = []
        for k, group in enumerate(self._groups.values()):
            uniform = self.model.input(Input.uniform, k + 1)  # these come free with dB
            if stride > 1:
                coupled, values = self._coupled(group, uniform, dt, stride)
                uniform = choose(self.motion.clock.divided, uniform, coupled)
                gathered += zip(group.rows, values, strict=True)
            uniforms.append((group.uniform, uniform))
        # A level's state is still that of its start while it gathers.
        unmoved = zip(self.motion.start, self.motion.state, strict=True)
        values = replaced(self.model, [value for _, value in gathered], unmoved)
        rows = [row for row, _ in gathered]
        return uniforms, list(zip(rows, values, strict=True)), [(row, 0.0) for row in rows]

    def _coupled(self, group: _Group, fine: Any, dt: float, stride: int) -> tuple[Any, Any]:
        top, total = group.rows
        if any(self.motion.mixed & face.loading.keys() for face, _ in group.faces):
            # Without the Gaussian increments there is no fine path to follow.
            return _inside(top**stride), (np.maximum(top, fine), total)
        # Any direction will do if no face has noise just now.
        least: Any = math.inf
        sign: Any = 1.0
        w = self.motion.increments[min(group.faces[0][0].loading)]
        for face, distance in group.faces:
            deviation = np.sqrt(face.variance)
            nearer = (abs(distance) / deviation < least) & (deviation < math.inf)
            least = choose(nearer, abs(distance) / deviation, least)
            sign = choose(nearer, face.loading[min(face.loading)], sign)
            w = choose(nearer, dot(face.loading, self.motion.increments) / deviation, w)
        rise = _rise(w, -2 * dt / stride * np.log(_turned(fine, sign)))
        uniform = _turned(_inside(np.exp(-2 / dt * top * (top - total))), sign)
        return uniform, (np.maximum(top, total + rise), total + w)


class Crossing(NamedTuple):
    """Whether a face was crossed, and its distance from both ends of the continuous part."""

    face: Face
    before: Any
    after: Any
    crossed: Any


def _rise(w: Any, spread: Any) -> Any:
    return 0.5 * (w + np.sqrt(w * w + spread))


def _turned(uniform: Any, sign: Any) -> Any:
    return choose(sign > 0, uniform, 1 - uniform)


def _inside(uniform: Any) -> Any:
    return np.minimum(np.maximum(uniform, _EDGE), 1 - _EDGE)


def crossing_share(before: Any, after: Any) -> Any:
    """Return the share of a step after which the line to the end, or its mirror image, crosses."""
    return np.where(before > 0, before / (before + abs(after)), 0.0)

"""The generator A on a grid of one or two lines.

A u = f u' + g^2 u'' / 2 + the integral of u(x + c z) - u(x) - c z u' 1{|z| < 1} against the measure.
A node's row gives A u there, so the transpose moves masses.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics
from levysde.densities.jumps import DenseJumps
from levysde.densities.line import Line, lagrange, mesh
from levysde.densities.maps import MappedJumps
from levysde.studies.coefficients import depends_on_state

# "reflect": what would pass the end stays there and moves on. "stop": it stays for good.
# "lose": the path is lost if it jumps past the end, which it can't reach otherwise.
End = Literal["reflect", "stop", "lose"]


class Matrix(NamedTuple):
    """A at one time. Vectors are flat, with the last component running fastest.

    `blocks` has, by axis, the dense jumps along each line, or along all of them if they are alike.
    The rows that are not `moving` are 0, and each of the others adds up to minus its `loss`.
    """

    shape: tuple[int, ...]
    local: Any
    blocks: dict[int, FloatArray]
    loss: FloatArray
    moving: FloatArray

    def dense(self) -> FloatArray:
        """Return the whole matrix, for one component."""
        jumps = self.blocks[0][0] if self.blocks else 0
        return np.asarray((self.local.toarray() + jumps) * self.moving[:, None])

    def times(self, vector: FloatArray, *, transposed: bool = False) -> FloatArray:
        if transposed:
            vector = vector * self.moving
        total = (self.local.T if transposed else self.local) @ vector
        for axis, blocks in self.blocks.items():
            lines = np.moveaxis(vector.reshape(self.shape), axis, -1)
            matrices = blocks if transposed else blocks.transpose(0, 2, 1)
            moved = lines @ matrices[0] if len(blocks) == 1 else (lines[:, None] @ matrices)[:, 0]
            total += np.moveaxis(moved, -1, axis).ravel()
        return np.asarray(total if transposed else total * self.moving)


class Generator:
    """Makes the `Matrix` at any time. `ends` has a pair for each line."""

    def __init__(
        self,
        dynamics: Dynamics,
        lines: Sequence[Line],
        ends: Sequence[Sequence[End]] = (("reflect", "reflect"),) * 2,
    ) -> None:
        self.dynamics, self.lines, self.ends = dynamics, tuple(lines), ends[: len(lines)]
        self.shape = tuple(line.size for line in lines)
        self.points = mesh([line.nodes for line in lines])
        self.moving = np.ones(self.shape)
        for axis, pair in enumerate(self.ends):
            for side, end in enumerate(pair):
                np.moveaxis(self.moving, axis, 0)[-side] *= end != "stop"
        self._jumps: dict[int, list[list[DenseJumps | MappedJumps]]] = {}
        self._built: tuple[dict[int, FloatArray], FloatArray, FloatArray] | None = None

    @functools.cached_property
    def _timed_jumps(self) -> bool:
        return self.dynamics.changes_in_time(jumps_only=True)

    def at(self, t: float) -> Matrix:
        if self._built is None or self._timed_jumps:
            self._built = self._build_jumps(t)
        blocks, velocity, loss = self._built
        drift, covariance = self.dynamics.local(t, self.points)
        for values in drift, covariance:
            self.dynamics.require_finite(values, t, self.points)
        local = self._local(drift + velocity, covariance)
        return Matrix(self.shape, local, blocks, (loss * self.moving).ravel(), self.moving.ravel())

    def beyond(self, axis: int, level: float, direction: int) -> FloatArray:
        """Return, at each node, the rate of jumps past a level that is at or beyond an end."""
        total = np.zeros(self.shape)
        if axis in self._jumps:
            np.moveaxis(total, axis, -1)[...] += self._each(
                axis, lambda j: j.beyond(level, direction)
            )
        return total

    def _each(self, axis: int, function: Callable[[Any], FloatArray]) -> FloatArray:
        each = np.array([sum(map(function, kinds)) for kinds in self._jumps[axis]])
        return each[0] if len(self.shape) == 1 else each

    def _build_jumps(self, t: float) -> tuple[dict[int, FloatArray], FloatArray, FloatArray]:
        dynamics = self.dynamics
        blocks, velocity, loss = {}, np.zeros(self.points.shape), np.zeros(self.shape)
        for axis, line in enumerate(self.lines):
            nodes = [channel.node for channel in dynamics.channels if channel.axis == axis]
            if not nodes and not dynamics.events:
                continue
            others = self.lines[axis - 1].nodes
            alike = dynamics.dim == 1 or not depends_on_state(dynamics.model, nodes)
            if not alike:
                c = np.moveaxis(dynamics.values(nodes, t, self.points), axis, 1)
                alike = bool(np.all(c == c[:1]))
            self._jumps[axis] = [
                dynamics.jumps(line, t, axis, y) for y in others[: 1 if alike else None]
            ]
            rates = np.zeros((len(self._jumps[axis]), line.size, line.size))
            speeds, lost = np.zeros((2, *rates.shape[:2]))
            for k, kinds in enumerate(self._jumps[axis]):
                for kind in kinds:
                    within, speed = kind.build()
                    rates[k] += within
                    speeds[k] += speed
                    for side, end in enumerate(self.ends[axis]):
                        past = kind.beyond((line.low, line.high)[side], 2 * side - 1)
                        (lost[k] if end == "lose" else rates[k, :, -side])[...] += past
            diagonal = np.einsum("kii->ki", rates)
            diagonal[...] = 0
            diagonal -= rates.sum(axis=2) + lost
            blocks[axis] = rates
            for total, part in (velocity[..., axis], speeds), (loss, lost):
                np.moveaxis(total, axis, -1)[...] += part[0] if dynamics.dim == 1 else part
        return blocks, velocity, loss

    @functools.cached_property
    def _differences(self) -> list[list[Any]]:
        """For each axis, the first, second and highest difference by the index."""
        found = []
        for axis, line in enumerate(self.lines):
            basis = lagrange(-line.half, line.half)
            # With this multiple of the highest difference, the first becomes an upwind one.
            damping = basis[-1] * abs(basis[1, -1] / basis[-1, -1]) * (-1) ** (line.half + 1)
            before, after = (
                math.prod(part) for part in (self.shape[:axis], self.shape[axis + 1 :])
            )
            found.append(
                [
                    sparse.kron(
                        sparse.kron(sparse.eye(before), line.banded(row)), sparse.eye(after)
                    ).tocsr()
                    for row in (basis[1], 2 * basis[2], damping)
                ]
            )
        return found

    def _damping(self, speed: FloatArray, noise: FloatArray, axis: int) -> FloatArray:
        """About |speed| where Brownian noise is too weak to damp the shortest waves.

        It is smoothed, as the transpose would print any kink on the density. A low power of it is
        averaged, so that a steep drift does not swamp its surroundings.
        """
        size = np.hypot(speed, np.gradient(speed, 2 * self.lines[axis].step, axis=axis))
        size *= (size / np.hypot(size, noise + 1e-300)) ** 2
        deviations = [max(0.3 / line.step, 1.5) for line in self.lines]
        return np.asarray(gaussian_filter(size**0.25, deviations, mode="nearest", truncate=6) ** 4)

    def _local(self, drift: FloatArray, covariance: FloatArray) -> Any:
        terms = []
        widths = mesh([line.widths for line in self.lines])
        bends = mesh([line.bends for line in self.lines])
        for axis, line in enumerate(self.lines):
            half_variance = covariance[..., axis, axis] / 2
            speed = drift[..., axis] / widths[..., axis] + half_variance * bends[..., axis]
            spread = half_variance / widths[..., axis] ** 2
            damping = self._damping(speed, 2 * spread, axis)
            terms += zip((speed, spread, damping), self._differences[axis], strict=True)
        if len(self.lines) == 2 and covariance[..., 0, 1].any():
            mixed = self._differences[0][0] @ self._differences[1][0]
            terms.append((covariance[..., 0, 1] / widths.prod(axis=-1), mixed))
        return sum(sparse.diags(factor.ravel()) @ matrix for factor, matrix in terms).tocsr()

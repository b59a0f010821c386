"""The generator A on a grid of one or two lines.

    A u = f u' + g^2 u'' / 2 + integral of [u(x + c z) - u(x) - c z u' 1{|z| < 1}] nu(dz)

A node's row gives A u there, so the transpose moves masses.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics, JumpPart, passes_truncation
from levysde.densities.line import TINY, BoolArray, Line, banded, lagrange, mesh, with_entries
from levysde.model.coefficients import depends_on_state

# "reflect": what would pass the end stays there and moves on. "stop": it stays for good.
# "lose": the path is lost if it jumps past the end, which it can't reach otherwise.
End = Literal["reflect", "stop", "lose"]
Flags = BoolArray  # one for each axis and side
JumpRates = tuple[dict[int, FloatArray], FloatArray, FloatArray]  # blocks, velocity and loss
# At 1 the first difference becomes upwind, and at 2.2 ripples die out fastest. With two components
# the cells are too dear for that, as damping also blurs.
_DAMPING = {1: 2.2, 2: 1}
_SMOOTHING, _LEAST_SMOOTHING = 0.3, 1.5  # of the damping: in s, and in cells
_KERNEL_REACH = 6  # standard deviations of that smoothing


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
    circles: tuple[int, ...] = ()  # the periodic axes

    def dense(self) -> FloatArray:
        """Return the whole matrix, for one component."""
        jumps = self.blocks[0][0] if self.blocks else 0
        return np.asarray((self.local.toarray() + jumps) * self.moving[:, None])

    def minus(self, other: "Matrix") -> "Matrix":
        blocks = {
            k: b - other.blocks[k] for k, b in self.blocks.items() if b is not other.blocks[k]
        }
        a, b = self.local, other.local
        alike = np.array_equal(a.indices, b.indices) and np.array_equal(a.indptr, b.indptr)
        local = with_entries(a, a.data - b.data) if alike else a - b
        return self._replace(local=local, blocks=blocks)

    def transposed(self) -> Callable[[FloatArray], FloatArray]:
        """Return the product with the transpose, for repeated use."""
        blocks = {axis: block.transpose(0, 2, 1) for axis, block in self.blocks.items()}
        flipped = self._replace(local=self.local.T, blocks=blocks)
        return lambda vector: flipped._product(vector * self.moving)

    def times(self, vector: FloatArray, *, transposed: bool = False) -> FloatArray:
        return self.transposed()(vector) if transposed else self._product(vector) * self.moving

    def _product(self, vector: FloatArray) -> FloatArray:
        total = self.local @ vector
        for axis, blocks in self.blocks.items():
            lines = vector.reshape(self.shape).swapaxes(axis, -1)
            matrices = blocks.transpose(0, 2, 1)
            moved = lines @ matrices[0] if len(blocks) == 1 else (lines[:, None] @ matrices)[:, 0]
            total += moved.swapaxes(axis, -1).ravel()
        return np.asarray(total)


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
        self._widths = mesh([line.widths for line in lines])
        self._bends = mesh([line.bends for line in lines])
        self.stops = np.array(self.ends) == "stop"
        self.moving = 1 - self.stopped(self.stops)
        self._jumps: dict[int, list[list[JumpPart]]] = {}
        self._built: JumpRates | None = None
        self._patterns = [
            banded(self.shape, axis, np.zeros(2 * line.half + 1), line.mode)
            for axis, line in enumerate(lines)
        ]

    def stopped(self, ends: Flags) -> FloatArray:
        """Return 1 at the nodes on those of the ends that stop paths. Two ends share a corner."""
        chosen, every = np.zeros((2, *self.shape))
        for axis, side in np.argwhere(self.stops):
            np.moveaxis(chosen, axis, 0)[-side] += ends[axis, side]
            np.moveaxis(every, axis, 0)[-side] += 1
        return np.asarray(chosen / np.maximum(every, 1))

    def face(self, axis: int, side: int) -> FloatArray:
        """As `stopped`, for one end."""
        return self.stopped(np.arange(self.stops.size).reshape(-1, 2) == 2 * axis + side)

    @functools.cached_property
    def _timed_jumps(self) -> bool:
        return self.dynamics.changes_in_time(jumps_only=True)

    def _jumps_at(self, t: float) -> JumpRates:
        if self._built is None or self._timed_jumps:
            self._built = self._build_jumps(t)
        return self._built

    def at(self, t: float) -> Matrix:
        return self.at_each(np.array([t]))[0]

    def at_each(self, times: FloatArray) -> list[Matrix]:
        """On one line, a few times together cost hardly more than one."""
        blocks, velocity, loss = zip(*map(self._jumps_at, times.tolist()), strict=True)
        t = times.reshape(-1, *[1] * len(self.shape))
        drift, covariance = self.dynamics.local(t, self.points)
        values = drift[..., None] + covariance
        worst = np.isfinite(values).reshape(len(times), -1).all(axis=1).argmin()
        self.dynamics.require_finite(values[worst], times[worst].item(), self.points)
        circles = tuple(axis for axis, line in enumerate(self.lines) if line.wraps)
        parts = zip(self._local(drift + velocity, covariance), blocks, loss, strict=True)
        return [
            Matrix(self.shape, a, b, (lost * self.moving).ravel(), self.moving.ravel(), circles)
            for a, b, lost in parts
        ]

    def beyond(self, axis: int, level: float, direction: int) -> FloatArray:
        """Return, at each node, the rate of jumps past a level that is at or beyond an end."""
        total = np.zeros(self.shape)
        if axis in self._jumps:
            rates = [sum(j.beyond(level, direction) for j in kinds) for kinds in self._jumps[axis]]
            total.swapaxes(axis, -1)[...] += rates[0] if len(self.shape) == 1 else rates
        return total

    def outflow(self, matrix: Matrix, masses: FloatArray, ends: Flags) -> FloatArray:
        """Return (axis, side): the rate at which the masses stop or are lost at those ends."""
        rates, change = np.zeros(ends.shape), matrix.times(masses, transposed=True)
        for axis, side in np.argwhere(ends):
            rates[axis, side] = change @ self.face(axis, side).ravel()
            if self.ends[axis][side] == "lose":
                alone = np.count_nonzero(np.array(self.ends) == "lose") == 1
                lost = self.beyond(axis, self.lines[axis].ends[side], 2 * side - 1) * self.moving
                rates[axis, side] = masses @ (matrix.loss if alone else lost.ravel())
        return rates

    def _build_jumps(self, t: float) -> JumpRates:
        dynamics, hiding = self.dynamics, self.dynamics.sde._walls.where("truncate")
        blocks, velocity, loss = {}, np.zeros(self.points.shape), np.zeros(self.shape)
        for axis, line in enumerate(self.lines):
            nodes = [channel.node for channel in dynamics.channels if channel.axis == axis]
            if not nodes and not dynamics.events:
                continue
            others = self.lines[axis - 1].nodes
            if dynamics.dim == 1 or not depends_on_state(dynamics.model, nodes):
                others = others[:1]  # all the lines are alike
            else:
                c = np.moveaxis(dynamics.values(nodes, t, self.points), axis, 1)
                others = others[:1] if np.all(c == c[:1]) else others
            self._jumps[axis] = [dynamics.jumps(line, t, axis, y) for y in others]
            rates = np.zeros((len(self._jumps[axis]), line.size, line.size))
            speeds, lost = np.zeros((2, *rates.shape[:2]))
            for k, kinds in enumerate(self._jumps[axis]):
                for kind in kinds:
                    within, speed = kind.build()
                    rates[k] += within
                    speeds[k] += speed
                    for side, end in enumerate(self.ends[axis]):
                        past = kind.beyond(line.ends[side], 2 * side - 1)
                        if end == "lose" and hiding[axis, side] and past.max() > 0:
                            raise passes_truncation(line.ends[side])
                        (lost[k] if end == "lose" else rates[k, :, -side])[...] += past
            diagonal = np.einsum("kii->ki", rates)
            diagonal[...] = 0
            diagonal -= rates.sum(axis=2) + lost
            blocks[axis] = rates
            for total, part in (velocity[..., axis], speeds), (loss, lost):
                np.moveaxis(total, axis, -1)[...] += part[0] if dynamics.dim == 1 else part
        return blocks, velocity, loss

    def _local(self, drift: FloatArray, covariance: FloatArray) -> list[Any]:
        """The sparse part at each time: centred differences, and damping by the highest one."""
        widths, bends = self._widths, self._bends
        terms, strength = [], _DAMPING[len(self.lines)] * (-1) ** (self.lines[0].half + 1)
        for axis, line in enumerate(self.lines):
            half_variance = covariance[..., axis, axis] / 2
            speed = drift[..., axis] / widths[..., axis] + half_variance * bends[..., axis]
            spread = half_variance / widths[..., axis] ** 2
            basis = lagrange(-line.half, line.half)
            highest = basis[-1] * abs(basis[1, -1] / basis[-1, -1]) * strength
            factors = np.stack([speed, 2 * spread, self._damping(speed, 2 * spread, axis)], axis=-1)
            weights = factors @ [basis[1], basis[2], highest]
            # At the ends the rates are a Markov chain's, so an atom on a wall sends no ripples.
            rim = (slice(None),) * (1 + axis) + ([] if line.wraps else [0, 1, -2, -1],)
            down, up = (spread[rim] + np.maximum(sign * speed[rim], 0) for sign in (-1, 1))
            moves = np.eye(2 * line.half + 1)[line.half - 1 : line.half + 2]
            weights[rim] = np.stack([down, -down - up, up], axis=-1) @ moves
            terms.append([with_entries(self._patterns[axis], each) for each in weights])
        if len(terms) == 2 and covariance[..., 0, 1].any():
            factors = (covariance[..., 0, 1] / widths.prod(axis=-1))[..., None] * basis[1]
            second = banded(self.shape, 1, basis[1], self.lines[1].mode)
            terms.append([banded(self.shape, 0, f, self.lines[0].mode) @ second for f in factors])
        return [sum(others, first) for first, *others in zip(*terms, strict=True)]

    def _damping(self, speed: FloatArray, noise: FloatArray, axis: int) -> FloatArray:
        """About |speed| where Brownian noise is too weak to damp the shortest waves.

        It is smoothed, as the transpose would print any kink on the density. A low power of it is
        averaged, so that a steep drift does not swamp its surroundings.
        """
        line = self.lines[axis]
        change = correlate1d(speed, [-1, 0, 1], 1 + axis, mode=line.filter_mode) / (4 * line.step)
        size = np.hypot(speed, change)
        size *= (size / np.hypot(size, noise + TINY)) ** 2
        root = np.sqrt(np.sqrt(size))
        for k, line in enumerate(self.lines, 1):
            root = correlate1d(root, _smoothing_kernel(line.step), k, mode=line.filter_mode)
        return np.asarray(np.square(root * root))


@functools.lru_cache(4)
def _smoothing_kernel(step: float) -> FloatArray:
    deviation = max(_SMOOTHING / step, _LEAST_SMOOTHING)
    reach = round(_KERNEL_REACH * deviation)
    heights = np.exp(-((np.arange(-reach, reach + 1) / deviation) ** 2) / 2)
    return np.asarray(heights / heights.sum())

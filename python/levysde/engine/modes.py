"""The drift's linear modes at states that paths have visited, and the noise that drives them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from levysde._core import Input
from levysde.model.coefficients import acting_laws, nodes_of

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde._checks import FloatArray
    from levysde.laws.base import Law
    from levysde.model.compiled import Entries, Model

FULL_SPECTRUM = 24  # components; beyond, a Jacobian would cost as much as a short run
NUDGE = 1e-7
_KRYLOV_STEPS = 8
_HUGE = 10_000  # components, from which on half as many are taken
_FREQUENCIES = np.exp2(np.arange(-40, 41, 2, dtype=np.float64))


class Visits(NamedTuple):
    """Some times, with a path's state and carried rows at each, as (visit, ...)."""

    model: Model
    t: FloatArray
    x: FloatArray
    carried: FloatArray

    def pick(self, which: Any) -> Visits:
        return Visits(self.model, self.t[which], self.x[which], self.carried[which])

    def evaluate(self, nodes: Sequence[int], moves: Any = 0.0) -> FloatArray:
        """Return (..., visit, node) at the states plus `moves`. What is undefined is NaN."""
        model, graph, x = self.model, self.model.graph, self.x + moves if np.ndim(moves) else self.x
        rows, copies = x.reshape(-1, model.dim).T, x.size // self.x.size
        if model.is_large:
            found = cast(Any, model).values_at(nodes, np.tile(self.t, copies), rows.T)
            return np.asarray(found.reshape(*x.shape[:-1], len(nodes)))
        if n_carried := self.carried.shape[1]:  # they pose as further components
            places = {
                graph.input(Input.carried, j): graph.input(Input.state, model.dim + j)
                for j in range(n_carried)
            }
            nodes = graph.substitute(nodes, places)
            rows = np.vstack([rows, np.tile(self.carried.T, copies)])
        times = self.t[None].repeat(copies, axis=0).ravel()
        try:
            values = graph.evaluate(model.on_path(nodes, 0), times, np.ascontiguousarray(rows))
        except (ValueError, ArithmeticError):  # of a Python function, where no path went
            values = np.full((len(nodes), len(times)), np.nan)
        return values.T.reshape(*x.shape[:-1], len(nodes))

    def diffusion(self, dt: float) -> FloatArray:
        """Return (visit, d): how dB may move each state in a step."""
        if self.model.is_large:
            return np.asarray(cast(Any, self.model).kicks(self.t, self.x, math.sqrt(dt), 0.0))
        return self._moves(self.model.diffusion, np.full(self.model.n_brownian, math.sqrt(dt)))

    def jumps(self, dt: float) -> FloatArray:
        """Return the same for dL."""
        laws, steps = acting_laws(self.model), np.zeros(self.model.n_levy)
        sizes = {law: typical_increment(law, dt) for law in set(laws.values())}
        if self.model.is_large:
            size = max(sizes.values(), default=0.0)
            return np.asarray(cast(Any, self.model).kicks(self.t, self.x, 0.0, size))
        steps[list(laws)] = [sizes[law] for law in laws.values()]
        return self._moves(self.model.jump, steps)

    def _moves(self, matrix: Entries, steps: FloatArray) -> FloatArray:
        moves = np.zeros_like(self.x)
        if matrix:
            rows, columns, _ = np.array(matrix).T
            draws = (steps * _signs(len(moves), len(steps)))[:, columns]
            np.add.at(moves.T, rows, (self.evaluate(nodes_of(matrix)) * draws).T)
        return moves


class Modes(NamedTuple):
    """The `eigenvalues` of the Jacobian, as (visit, mode), within the rows of a `basis`.

    The eigenvectors are in that basis, which has the components in `units`.
    """

    eigenvalues: NDArray[np.complex128]
    vectors: NDArray[np.complex128]
    basis: FloatArray
    units: FloatArray

    def stationary(self, noise: FloatArray, dt: float, chosen: NDArray[np.bool_]) -> FloatArray:
        """Return the displacements at which the chosen modes balance a step's `noise`."""
        inside = self.basis @ (noise / self.units)[..., None]
        weights = chosen / np.sqrt(2 * dt * abs(self.eigenvalues) + 1e-300)
        parts = self.vectors @ (weights[..., None] * (np.linalg.pinv(self.vectors) @ inside))
        return np.asarray((parts.real.swapaxes(1, 2) @ self.basis)[:, 0] * self.units)


def find_modes(visits: Visits, dt: float, slowest: float) -> Modes | None:
    """Return the modes, or None if none is faster than `slowest`.

    A large system gives only those that `_KRYLOV_STEPS` products with the Jacobian find: the
    fastest, and averages of the rest over the noise.
    """
    dim = visits.model.dim
    if dim <= FULL_SPECTRUM:
        slopes, units = jacobians(visits)
        if not (abs(slopes).sum(axis=2) > slowest).any():
            return None
        matrix, basis = slopes * (units[:, None] / units[..., None]), np.eye(dim)
    else:
        units = np.full((1, 1), abs(visits.x).max() or 1.0)
        if (projected := _arnoldi(visits, NUDGE * units.item(), dt, slowest)) is None:
            return None
        matrix, basis = projected
    eigenvalues, vectors = np.linalg.eig(np.nan_to_num(matrix, posinf=0, neginf=0))
    return Modes(eigenvalues.astype(complex), vectors.astype(complex), basis, units)


def jacobians(visits: Visits) -> tuple[FloatArray, FloatArray]:
    """Return the drift's Jacobian at each visit, by differences, and each component's size."""
    sizes, dim = abs(visits.x), visits.model.dim
    largest = sizes.max(axis=0)
    sizes += 1e-3 * (largest + (largest == 0))
    nudges = NUDGE * sizes
    values = visits.evaluate(visits.model.drift, np.eye(dim + 1, dim, -1)[:, None] * nudges)
    return (values[1:] - values[0]).transpose(1, 2, 0) / nudges[:, None], sizes


def _arnoldi(
    visits: Visits, nudge: float, dt: float, slowest: float
) -> tuple[FloatArray, FloatArray] | None:
    drift, direction = visits.model.drift, _signs(*visits.x.shape)
    here, (count, dim) = visits.evaluate(drift), direction.shape
    if not (abs(visits.evaluate(drift, nudge * direction) - here) > nudge * slowest / 2).any():
        return None
    n_steps, reach = _KRYLOV_STEPS // (1 + (dim >= _HUGE)), nudge * math.sqrt(dim)
    direction *= 1e-4 / math.sqrt(dim)  # to find quiet modes too
    direction += _unit(visits.diffusion(dt) + visits.jumps(dt))
    basis, matrix = np.zeros((count, n_steps, dim)), np.zeros((count, n_steps, n_steps))
    for k in range(n_steps):
        basis[:, k] = direction
        for _ in range(2):  # once is not enough where little is new
            basis[:, k] -= (basis[:, k, None] @ basis[:, :k].swapaxes(1, 2) @ basis[:, :k])[:, 0]
            basis[:, k] = _unit(basis[:, k])
        if k:  # the last image lies in the basis so far, and need not be kept
            matrix[:, k, k - 1] = np.einsum("vi,vi->v", basis[:, k], direction)
        direction = visits.evaluate(drift, np.multiply(basis[:, k], reach, out=direction))
        direction -= here
        direction /= reach
        matrix[:, :, k] = (basis @ direction[..., None])[..., 0]
    basis[np.isnan(basis)] = 0
    return matrix, basis


def _unit(rows: FloatArray) -> FloatArray:
    return np.asarray(rows / (np.linalg.norm(rows, axis=-1, keepdims=True) + 1e-300))


def _signs(*shape: int) -> FloatArray:
    return np.random.default_rng(0).integers(2, size=shape) * 2.0 - 1


def forgetting_rate(law: Law, u: FloatArray) -> FloatArray:
    """Return -Re psi: how fast the law, or its first component, smooths a wave of frequency u."""
    points = u if law.dim is None else u[..., None] * np.eye(law.dim)[0]
    return np.asarray(-law.exponent(points).real)


def typical_increment(law: Law, dt: float) -> float:
    """Return the standard deviation of an increment, or its like where the tails are heavy."""
    decays = forgetting_rate(law, _FREQUENCIES) * dt
    k = np.argmax(decays >= min(decays.max(), 1) / 2)
    return float(np.sqrt(2 * max(decays[k], 0)) / _FREQUENCIES[k])

"""Linear equations with Brownian noise, and their exact transitions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from levysde import _core
from levysde._checks import FloatArray
from levysde._core import Input, Op
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model

_SUMS = (Op.add, Op.subtract, Op.negative, Op.copy)
_PRODUCTS = (Op.multiply, Op.madd, Op.msub, Op.nmadd)
_TERMS, _SMALL = 9, 1 / 16  # a Taylor series that is exact to rounding below that norm
_TOLERANCE = 1e-8  # of a transition, where the coefficients change in time
_MOST_VALUES = 1 << 21
_MOST_HALVINGS = 34
_INSIDE = 1e-9  # a forcing that switches at a sample time belongs to the step that follows it


def varies(graph: _core.Graph, node: int) -> bool:
    """Whether a node reads the state, or the previous state."""
    return graph.depends_on_state(node) or graph.reads(node, Input.previous)


def slopes(model: Model, nodes: Sequence[int], leaves: Sequence[int]) -> list[int] | None:
    """Return the rows of [A b] if the nodes are A leaves + b. A derivative would miss a step."""
    graph, seen, queue = model.graph, set(), list(nodes)
    while queue:
        if (node := queue.pop()) in seen or not varies(graph, node):
            continue
        seen.add(node)
        op, operands = graph.describe(node)
        moving = [varies(graph, each) for each in operands]
        if not (
            op in _SUMS
            or (op in _PRODUCTS and not all(moving[:2]))
            or (op is Op.divide and not moving[1])
            or (op is Op.where and not moving[0])
            or op is None  # a leaf, or a call, which is tried below
        ):
            return None
        queue += operands
    zero, width = graph.constant(0), len(leaves) + 1
    matrix = [zero] * (len(nodes) * width)
    for i, j, slope in graph.derivatives(nodes, leaves):
        if varies(graph, slope):
            return None
        matrix[i * width + j] = slope
    matrix[width - 1 :: width] = graph.substitute(nodes, dict.fromkeys(leaves, zero))
    for call in (node for node in seen if node not in leaves and not graph.describe(node)[1]):
        # A product with a matrix has slopes. A table of steps has none.
        if not any(graph.constant_value(s) for *_, s in graph.derivatives([call], leaves)):
            return None
    return matrix


def square_root(covariance: FloatArray) -> FloatArray:
    """Return S with S S' = covariance, which may be singular or badly scaled."""
    sizes = np.sqrt(np.abs(np.einsum("...ii->...i", covariance)))[..., None]
    units = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(covariance / units / transposed(units))
    return np.asarray(sizes * vectors * np.sqrt(values.clip(0))[..., None, :])


def transposed(matrices: FloatArray) -> FloatArray:
    return np.swapaxes(matrices, -1, -2)


class AffineSteps(NamedTuple):
    """Stacks of (x, 1) -> F (x, 1) + N(0, Q)."""

    F: FloatArray
    Q: FloatArray

    def then(self, later: AffineSteps) -> AffineSteps:
        return AffineSteps(later.F @ self.F, later.F @ self.Q @ transposed(later.F) + later.Q)

    def part(self, chosen: Any) -> AffineSteps:
        return AffineSteps(self.F[chosen], self.Q[chosen])


def _flow(drift: FloatArray, noise: FloatArray) -> AffineSteps:
    """Over unit time. Doubling a short step can't overflow where the drift is stiff."""
    size = np.abs(drift[:, :-1, :-1]).sum(axis=-1).max(initial=0)
    if not np.isfinite(size + drift.sum() + noise.sum()):
        raise ValueError("The equation's coefficients are not finite at some time of the record.")
    doublings = int(np.ceil(np.log2(max(size / _SMALL, 1))))
    drift, noise = drift / 2.0**doublings, noise / 2.0**doublings
    one = np.broadcast_to(np.eye(drift.shape[-1]), drift.shape)
    F, Q = one, noise
    for k in range(_TERMS, 0, -1):
        moved = drift @ Q / (k + 1)
        F, Q = one + drift @ F / k, noise + moved + transposed(moved)
    found = AffineSteps(F, Q)
    for _ in range(doublings):
        found = found.then(found)
    return found


class LinearDynamics:
    """dX = (A(t) X + b(t)) dt + G(t) dB. `error` is the most by which a transition is unsettled."""

    def __init__(self, model: Model, drift: list[int]) -> None:
        self._model, self._nodes, self.error = model, drift + nodes_of(model.diffusion), 0.0
        self._timed = any(map(model.graph.depends_on_time, self._nodes))

    @staticmethod
    def of(model: Model) -> LinearDynamics | None:
        sde, graph = model.sde, model.graph
        if model.jump or sde.events or sde._walls.kinds or model.carried or model.has_delays:
            return None
        if any(varies(graph, node) for node in nodes_of(model.diffusion)):
            return None
        drift = slopes(model, model.drift, model.nodes(model.inputs(Input.state, model.dim)))
        return None if drift is None else LinearDynamics(model, drift)

    def _at(self, t: FloatArray) -> FloatArray:
        """Return the drift's matrix and the noise's covariance, for the state (x, 1)."""
        model, d = self._model, self._model.dim
        values = evaluate(model, self._nodes, t, np.zeros(d))
        drift, g = np.zeros((len(t), d + 1, d + 1)), np.zeros((len(t), d + 1, model.n_brownian))
        drift[:, :d] = values[:, : d * (d + 1)].reshape(len(t), d, d + 1)
        for (i, j, _), column in zip(model.diffusion, values.T[d * (d + 1) :], strict=True):
            g[:, i, j] = column
        return np.array([drift, g @ transposed(g)])

    def stationary(self) -> tuple[FloatArray, FloatArray]:
        drift, noise = self._at(np.array(self._model.t_span[:1]))[:, 0, :-1]
        if not (rate := np.linalg.eigvals(drift[:, :-1]).real.max()) < 0:
            raise ValueError(
                f'x0="stationary" needs a stationary law, but the drift has a mode of rate {rate:g}'
                ", which does not decay. Give x0 as a law, such as a wide normal one."
            )
        covariance = linalg.solve_continuous_lyapunov(drift[:, :-1], -noise[:, :-1])
        return -np.linalg.solve(drift[:, :-1], drift[:, -1]), (covariance + covariance.T) / 2

    def transitions(self, times: FloatArray, knots: FloatArray) -> tuple[Any, AffineSteps]:
        """Return which transition leads from each time to the next, and the transitions."""
        if self._timed:
            a, b = knots[:-1], knots[1:]
            pieces = self._refined(a, b, self._magnus(a, b))
            ends = np.searchsorted(knots[1:], times[1:]) + 1
            firsts = np.append(0, ends[:-1])
            whole = pieces.part(firsts)
            for k in range(1, (ends - firsts).max()):
                more = firsts + k < ends
                whole.F[more], whole.Q[more] = whole.part(more).then(pieces.part(firsts[more] + k))
            return np.arange(len(firsts)), whole
        spacings, kinds = np.unique(np.diff(times), return_inverse=True)
        return kinds, _flow(*(self._at(times[:1]) * spacings[:, None, None]))

    def _magnus(self, a: FloatArray, b: FloatArray) -> AffineSteps:
        """The commutator-free method of order 4, on Simpson's points."""
        shares = _INSIDE, 0.5, 1 - _INSIDE
        first, middle, last = (self._at(a + s * (b - a)) * (b - a)[:, None, None] for s in shares)
        early = _flow(*((3 * first + 4 * middle - last) / 12))
        return early.then(_flow(*((3 * last + 4 * middle - first) / 12)))

    def _refined(
        self, a: FloatArray, b: FloatArray, whole: AffineSteps, units: Any = None, depth: int = 0
    ) -> AffineSteps:
        # Not at the middle, so that a periodic coefficient can't look the same at all the points.
        cut = a + 0.47 * (b - a)
        left, right = self._magnus(a, cut), self._magnus(cut, b)
        found = left.then(right)
        if units is None:
            units = [np.abs(each).mean(axis=0) + 1e-300 for each in found]
        gaps = [np.abs(x - y) / unit for x, y, unit in zip(found, whole, units, strict=True)]
        errors = np.max(gaps, axis=(0, 2, 3))
        if not (bad := errors > _TOLERANCE).any():
            return found
        if depth == _MOST_HALVINGS or bad.sum() * found.F[0].size > _MOST_VALUES:
            self.error = max(self.error, float(errors.max()))
            return found
        halves = AffineSteps(
            *map(np.concatenate, zip(left.part(bad), right.part(bad), strict=True))
        )
        starts, ends = np.append(a[bad], cut[bad]), np.append(cut[bad], b[bad])
        halves, count = self._refined(starts, ends, halves, units, depth + 1), bad.sum()
        found.F[bad], found.Q[bad] = halves.part(slice(count)).then(halves.part(slice(count, None)))
        return found

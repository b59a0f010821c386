"""Objectives that measure a coefficient's Jacobian, less what rounding may have added to it."""

from collections.abc import Callable, Sequence

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.model.coefficients import evaluate
from levysde.model.compiled import Model
from levysde.studies.assumptions.search import Objective, SearchSpace, in_parts
from levysde.tracing.differences import differences

_ROUNDING = 2e-15
_STEP = 1e-5


def _is_diagonal(matrices: FloatArray) -> bool:
    square = matrices.shape[1] == matrices.shape[2]
    return square and not matrices[:, ~np.eye(matrices.shape[1], dtype=bool)].any()


def rate(jacobians: FloatArray) -> FloatArray:
    """The largest v.Jv over unit vectors."""
    if _is_diagonal(jacobians):
        return np.asarray(jacobians.diagonal(0, 1, 2).max(axis=1))
    return np.linalg.eigvalsh(jacobians + jacobians.transpose(0, 2, 1))[:, -1] / 2


def stretch(jacobians: FloatArray) -> FloatArray:
    """The largest |Jv| over unit vectors."""
    if _is_diagonal(jacobians):
        return rate(np.abs(jacobians))
    return np.sqrt(rate(jacobians.transpose(0, 2, 1) @ jacobians))


def of_jacobian(
    model: Model,
    nodes: Sequence[int],
    space: SearchSpace,
    measure: Callable[[FloatArray], FloatArray] | None = None,
) -> Objective:
    """Return the objective that measures the nodes' Jacobian: by default, by its largest entry."""
    shape = len(nodes), model.dim
    exact = model.backend == "compiled"
    state = model.nodes(model.inputs(_core.Input.state, model.dim))
    slopes = model.graph.derivatives(nodes, state) if exact else []
    places = np.array([i * model.dim + j for i, j, _ in slopes], int) if exact else slice(None)
    fixed = np.array([model.graph.constant_value(node) for _, _, node in slopes], float)
    varying = np.flatnonzero(np.isnan(fixed))
    wanted = [*nodes, *(slopes[k][2] for k in varying)]

    def derivatives(t: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        entries = np.tile(fixed, (len(x), 1))
        values, entries[:, varying] = np.hsplit(evaluate(model, wanted, t, x), [len(nodes)])
        return entries, np.where(np.isnan(values).any(axis=1), np.nan, 0)

    def quotients(t: FloatArray, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        # The engine's own differences serve Newton's method, which forgives their noise near 0.
        step = _STEP * (np.abs(x) + min(space.radius, 1))
        found, rounding = differences(
            lambda ends: evaluate(model, nodes, t[:, None], ends), x, [-step, step], space.clip
        )
        return found.reshape(len(x), -1), rounding[0].max(axis=(1, 2)) * model.dim

    def objective(t: FloatArray, x: FloatArray) -> FloatArray:
        entries, noise = (derivatives if exact else quotients)(t, x)
        size: FloatArray = np.abs(entries).max(axis=1, initial=0)
        if measure is None:
            return size - noise
        jacobians = np.zeros((len(x), *shape))
        jacobians.reshape(len(x), -1)[:, places] = entries
        if shape == (1, 1):
            return measure(jacobians) - noise
        # An eigenvalue is blurred by the largest entry, and the solver needs finite squares.
        jacobians[~(size < 1e150)] = 0
        blur = size * model.dim * (_ROUNDING if exact else _STEP**2)
        return np.where(size < 1e150, measure(jacobians) - noise - blur, np.nan)

    return lambda t, x: np.concatenate(
        [objective(t[part], x[part]) for part in in_parts(len(t), len(nodes) * model.dim)]
    )

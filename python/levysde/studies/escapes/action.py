"""The action of a path of straight pieces, as a sum of squares, and its minimisation."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from levysde._checks import FloatArray
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model

Residuals = Callable[[FloatArray], FloatArray]
_MOST_ITERATIONS = 400
_STALLED = 1e-8  # of the sum of squares
_NUDGE = 1e-7  # of a component's range
_MOST_DAMPING = 1e8
_EVEN = 1.0  # the weight of unequal lengths, beside the action


class Action:
    """Half the integral of |g^-1 (x' - f)|^2, by the midpoint rule.

    Without a duration each piece takes the time that suits it best, so the action depends on the
    curve alone (Heymann and Vanden-Eijnden), and further residuals keep the pieces equally long.
    """

    def __init__(self, model: Model, duration: float | None) -> None:
        self._model, self._duration = model, duration
        self._rows, self._columns, _ = np.transpose(model.diffusion)
        is_square = len(self._rows) == model.dim
        self._is_diagonal = is_square and np.array_equal(self._rows, self._columns)

    def whitened(self, t: FloatArray, x: FloatArray, moves: FloatArray) -> FloatArray:
        """Return g^-1 of the moves and of the drift, or NaN where g has no inverse."""
        model, dim = self._model, self._model.dim
        values = evaluate(model, [*model.drift, *nodes_of(model.diffusion)], t, x)
        drift, entries = values[:, :dim], values[:, dim:]
        both = np.stack([moves, drift])
        inside = np.all((model.low <= x) & (x <= model.high), axis=1, keepdims=True)
        if self._is_diagonal:
            return np.where(inside, both / entries, np.nan)
        g = np.zeros((len(x), dim, model.n_brownian))
        g[:, self._rows, self._columns] = entries
        try:
            root = np.linalg.cholesky(g @ g.transpose(0, 2, 1))
        except np.linalg.LinAlgError:
            return np.full_like(both, np.nan)
        return np.where(inside, np.linalg.solve(root, both[..., None])[..., 0], np.nan)

    def _pieces(self, path: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each piece's residuals and its length, in the noise's own metric."""
        count = len(path) - 1
        step = (self._duration or 0.0) / count
        times = self._model.t_span[0] + (np.arange(count) + 0.5) * step
        moves, drift = self.whitened(times, (path[1:] + path[:-1]) / 2, np.diff(path, axis=0))
        lengths = np.linalg.norm(moves, axis=1, keepdims=True)
        if self._duration is not None:
            return moves / math.sqrt(step) - drift * math.sqrt(step), lengths[:, 0]
        root = np.sqrt(lengths / (np.linalg.norm(drift, axis=1, keepdims=True) + 1e-300))
        return moves / root - drift * root, lengths[:, 0]

    def __call__(self, path: FloatArray) -> float:
        return float(np.sum(self._pieces(path)[0] ** 2) / 2)

    def minimised(self, path: FloatArray, scale: FloatArray) -> tuple[FloatArray, bool]:
        """Return the nearest minimum with the same ends, and whether it was reached."""
        residuals, lengths = self._pieces(path)
        weight = _EVEN * (self._duration is None) * math.sqrt(np.sum(residuals**2)) / lengths.mean()

        def all_residuals(trial: FloatArray) -> FloatArray:
            residuals, lengths = self._pieces(trial)
            return np.column_stack([residuals, weight * np.diff(lengths, append=lengths[-1])])

        return _least_squares(all_residuals, path, scale)


def _least_squares(
    function: Residuals, path: FloatArray, scale: FloatArray
) -> tuple[FloatArray, bool]:
    """By Levenberg and Marquardt's method. Row k of the function reads the points k to k + 2."""
    now, damping = function(path), 1e-3
    for _ in range(_MOST_ITERATIONS):
        slopes = _jacobian(function, path, now, scale)
        normal, gradient = (slopes.T @ slopes).tocsc(), slopes.T @ now.ravel()
        if not (np.isfinite(gradient).all() and (size := normal.diagonal().mean()) > 0):
            return path, not now.any()
        identity = sparse.identity(len(gradient), format="csc")
        while damping < _MOST_DAMPING:
            step = spsolve(normal + damping * size * identity, gradient)
            trial = path.copy()
            trial[1:-1] -= step.reshape(-1, len(scale)) * scale
            if (gain := np.sum(now**2) - np.sum((then := function(trial)) ** 2)) > 0:
                break
            damping *= 4
        else:
            return path, True
        path, now, damping = trial, then, max(damping / 5, 1e-12)
        if gain < _STALLED * np.sum(now**2) or np.sum(now**2) < 1e-20:
            return path, True
    return path, False


def _jacobian(
    function: Residuals, path: FloatArray, now: FloatArray, scale: FloatArray
) -> sparse.csr_matrix:
    """Differences in every third inner point at once, with each component in its own scale."""
    (count, width), dim, entries = now.shape, len(scale), []
    pieces = np.arange(count)
    for colour in range(3):
        points = pieces + (colour - pieces) % 3
        inner = (points > 0) & (points < count)
        for i in range(dim):
            moved = path.copy()
            moved[np.unique(points[inner]), i] += _NUDGE * scale[i]
            slopes = (function(moved) - now) / _NUDGE * inner[:, None]
            piece, row = np.nonzero(slopes)
            entries.append((slopes[piece, row], piece * width + row, (points[piece] - 1) * dim + i))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), shape=(now.size, (count - 1) * dim))

"""Checks a Jacobian that the user wrote against differences of the drift."""

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.tracing.calling import NoValue, UserFunction
from levysde.tracing.differences import differences
from levysde.tracing.points import Points
from levysde.tracing.probing import try_at

_MAX_COLUMNS = 16


def require_derivative(
    graph: _core.Graph,
    nodes: list[int],
    drift: UserFunction,
    points: Points,
    domain: tuple[FloatArray, FloatArray],
) -> None:
    """Refuse a Jacobian that is plainly wrong: Newton's method would crawl or fail with it."""
    dim = points.states.shape[1]
    columns = np.unique(np.linspace(0, dim - 1, min(dim, _MAX_COLUMNS)).astype(int))
    with np.errstate(all="ignore"):
        for t, state in zip(points.times, points.states, strict=True):
            if isinstance(try_at(drift, t, state.copy()), NoValue):
                continue
            given = graph.evaluate(nodes, np.array([t]), state[:, None].copy()).reshape(dim, dim)
            for j in columns:
                slope, doubt = _slope(drift, t, state, j, domain)
                wrong = np.abs(given[:, j] - slope) > doubt
                if wrong.any():
                    i = wrong.argmax()
                    entry = "" if drift.sizes == (None,) else f" in row {i}, column {j}"
                    call = drift._replace(name="jacobian").call_text(t, state)
                    raise ValueError(
                        f"{call} is {given[i, j]:.6g}{entry}, but the drift's derivative there is "
                        f"{slope[i]:.6g}. Correct jacobian, or leave it out: it is never required."
                    )


def _slope(
    drift: UserFunction, t: float, state: FloatArray, j: int, domain: tuple[FloatArray, FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Return a difference quotient and a bound on its error, which is large at a kink or NaN."""

    def values(points: FloatArray) -> FloatArray:
        found = np.full(points.shape, np.nan)
        for row, point in zip(found, points, strict=True):
            value = try_at(drift, t, point.flatten())
            row[:] = np.nan if isinstance(value, NoValue) else np.ravel(value)
        return found

    offsets = 1e-6 * (abs(state[j]) or 1.0) * np.reshape([-7.3, -1.0, 0.0, 1.0, 7.3], (-1, 1, 1))
    found = differences(values, state[None], offsets, lambda x: np.clip(x, *domain), [j])
    slopes, rounding = (part[:, 0, :, 0] for part in found)
    slope = slopes[1:3].mean(axis=0)
    return slope, 1e-3 * np.abs(slope) + 10 * np.ptp(slopes, axis=0) + 50 * rounding.max(axis=0)

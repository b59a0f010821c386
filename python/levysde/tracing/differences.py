"""Difference quotients, for a function that has no exact derivative."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray

_ROUNDING = 2e-15


def differences(
    function: Callable[[FloatArray], FloatArray],
    x: FloatArray,
    offsets: ArrayLike,
    clip: Callable[[FloatArray], FloatArray],
    columns: Sequence[int] | None = None,
) -> tuple[FloatArray, FloatArray]:
    """Return the slopes between neighbouring points on each axis, and their rounding errors.

    `x` is (n, d). `offsets` broadcasts to (k, n, d): the k moves of each component, in rising
    order, so ``[-h, h]`` gives central differences. `clip` keeps the points in their domain, and
    `function` maps them, as (k, n, columns, d), to (k, n, columns, m). Both results are
    (k - 1, n, m, columns), and NaN where two points coincide.
    """
    chosen = np.arange(x.shape[1]) if columns is None else np.asarray(columns)
    axes = np.arange(len(chosen))
    moves = np.asarray(offsets, dtype=np.float64) + np.zeros_like(x)
    points = np.tile(x[:, None], (len(moves), 1, len(chosen), 1))
    points[..., axes, chosen] += moves[..., chosen]
    points = clip(points)
    values = function(points)
    with np.errstate(all="ignore"):
        widths = np.diff(points[..., axes, chosen], axis=0)[..., None]
        slopes = np.diff(values, axis=0) / widths
        rounding = _ROUNDING * np.maximum(np.abs(values[1:]), np.abs(values[:-1])) / widths
    return slopes.swapaxes(-1, -2), rounding.swapaxes(-1, -2)

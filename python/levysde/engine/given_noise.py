"""Checks that given Brownian increments vary as the step's correction assumes."""

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.errors import EstimateWarning, warn
from levysde.model.compiled import Model

_FALSE_ALARMS = 1e-4
_HARMLESS = 0.02  # a relative error of the correction
_MOST_PAIRS = 100
_FEWEST_STEPS = 8  # fewer are a look at the formula, not a sample of noise


def warn_unless_brownian(model: Model, dB: FloatArray, dt: float) -> None:
    """Stratonovich's correction takes dB_i dB_j for dt if i = j, and otherwise for 0."""
    if dB[..., 0].size < _FEWEST_STEPS:
        return
    from scipy.special import chdtri

    state = model.nodes(model.inputs(_core.Input.state, model.dim))
    slopes = model.graph.derivatives([node for _, _, node in model.diffusion], state)
    moving: dict[int, list[int]] = {}
    for row, column, _ in model.diffusion:
        moving.setdefault(row, []).append(column)
    pairs = {(model.diffusion[k][1], j) for k, row, _ in slopes for j in moving.get(row, ())}
    count, level = dB[..., 0].size, _FALSE_ALARMS / 2 / max(len(pairs), 1)
    low, high = chdtri(count, [1 - level, level]) / count - 1
    for i, j in sorted(pairs, key=lambda pair: pair[0] != pair[1])[:_MOST_PAIRS]:
        share = np.einsum("pk,pk", dB[..., i], dB[..., j]) / (count * dt)
        error = share - 1 if i == j else abs(share)
        if not min(low, -_HARMLESS) <= error <= max(high, _HARMLESS):
            sums = "squares of dB" if i == j else f"products of dB's columns {i} and {j}"
            warn(
                f"The {sums} sum to {share:.3g} times the span, where Brownian increments give "
                f"{int(i == j)}, so the correction of stratonovich=True is wrong for them. Smooth "
                "noise, or fractional with H > 1/2, needs none: leave it out. Put a scale or a "
                "correlation in diffusion, not in dB.",
                EstimateWarning,
            )
            return

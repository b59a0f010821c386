"""Where to start the ensembles that must come to agree with the one from x0.

Too near, and they would share its well. Too far, and a weak drift would never bring them back.
"""

import numpy as np

from levysde._checks import FloatArray
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model

_SCAN = 2.0 ** np.arange(-6, 30, 1 / 16)  # multiples of the plain reach


def far_starts(model: Model, x0: FloatArray, sample: FloatArray, count: int) -> list[FloatArray]:
    """Return (count, d) starts on each side of the sample, beyond x0 and the drift's last zero."""
    low, centre, high = np.quantile(sample, [0.05, 0.5, 0.95], axis=0, method="nearest")
    reach = np.maximum(4 * (high - low), np.median(np.abs(x0 - centre), axis=0))
    unit = np.where(centre == 0, 1, np.abs(centre))
    reach = np.where(reach > 1e-9 * np.abs(centre), reach, unit)
    # Wells may lie across the main diagonal, so a system also starts in a few other corners.
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (min(2 ** (model.dim - 1), 8), model.dim))
    signs[:, 0] = signs[0] = 1
    signs[1:2, 1:2] = -1
    starts = [
        np.resize([_far_point(model, centre, side * s * reach) for s in signs], (count, model.dim))
        for side in (-1, 1)
    ]
    for i, period in model.walls.periods.items():  # both ends of a circle are one point
        for side, start in zip((-1, 1), starts, strict=True):
            start[:, i] = centre[i] + side * period * np.linspace(0.1, 0.5, count)
    return [model.walls.wrap(start) for start in starts]


def _far_point(model: Model, centre: FloatArray, reach: FloatArray) -> FloatArray:
    ray = centre + _SCAN[:, None] * reach
    # The drift may be singular on the edge of the domain, so stop just short of it.
    with np.errstate(invalid="ignore"):
        low, high = (
            np.where(np.isfinite(edge), edge + (centre - edge) / 1000, edge)
            for edge in (model.low, model.high)
        )
    ray = np.clip(ray, low, high)
    values = evaluate(model, [*model.drift, *nodes_of(model.diffusion + model.jump)], 0.0, ray)
    undefined = np.flatnonzero(~np.isfinite(values).all(axis=1))
    end = max(undefined[0], 1) if undefined.size else len(ray)
    pull = np.sign(values[:end, : model.dim])
    # A zero is skipped over: it may be a hit, or a drift that has faded away for good.
    last_seen = np.maximum.accumulate(np.where(pull != 0, np.arange(end)[:, None], 0))
    pull = np.take_along_axis(pull, last_seen, axis=0)
    turns = np.flatnonzero((pull[1:] * pull[:-1] < 0).any(axis=1))
    wanted = max(1, 1.5 * _SCAN[turns[-1] + 1]) if turns.size else 1
    return np.asarray(ray[min(int(np.searchsorted(_SCAN, wanted)), end - 1)])

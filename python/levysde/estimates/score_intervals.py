"""Intervals for a mean that a few paths may carry, such as a small probability.

Where f takes one value on many paths, the rest are events, and a sample that happens to hold too
few of them also understates its own spread. Student's interval then ends short, or is a point.
"""

from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.estimates.averages import NORMAL_975, Sampled
from levysde.estimates.results import Estimate
from levysde.estimates.tails import Tails
from levysde.model.coefficients import evaluate
from levysde.model.compiled import Model
from levysde.tracing.points import inside

_DISTANCES = 2.0 ** np.arange(-12, 24)  # from x0, in units of its size
_DIRECTIONS = 4


class EventRange(NamedTuple):
    """For each value of f that has events, the least and the most it can be; else NaN."""

    low: FloatArray
    high: FloatArray
    bounds: tuple[Estimate, Estimate]  # of its mean, which may be a probability


def event_range(model: Model, nodes: list[int], t: float, tails: Tails) -> EventRange:
    """Judge by the sampled extremes, with axes (time, value), and by f itself if they are equal."""
    high, low = tails.extremes[0].max(axis=-1), -tails.extremes[1].max(axis=-1)
    tied = tails.tied() & (low < high)
    constant = (low == high)[-1] & ~tied.any(axis=0)
    level = high[-1]
    low = np.fmin.reduce(np.where(tied, low, np.nan))
    high = np.fmax.reduce(np.where(tied, high, np.nan))
    is_probability = np.zeros(len(nodes), bool)
    for k in np.flatnonzero(constant | ((low == 0) & (high == 1))):
        values = _around_start(model, nodes[k], t)
        is_probability[k] = np.isin(values, (0, 1)).all() and level[k] in (0, 1)
        if constant[k] and model.graph.depends_on_input(nodes[k]) and is_random(model):
            low[k], high[k] = (0, 1) if is_probability[k] else _nearest_change(values, level[k])
    bounds = np.where(is_probability, 0, -np.inf), np.where(is_probability, 1, np.inf)
    return EventRange(low, high, bounds)


def with_events(
    sampled: Sampled, low: Estimate, high: Estimate, count: Estimate, moved: Estimate = True
) -> Sampled:
    """Widen the intervals, where paths have `moved`, to a Poisson count's.

    Values lie between `low` and `high`, and NaN leaves that side as it is. That is the score
    interval, which tends to Student's as the events grow many.
    """

    def reach(student: FloatArray, size: FloatArray) -> FloatArray:
        shift = NORMAL_975**2 / 2 * np.fmax(size, 0) * moved / count
        return np.asarray(shift + np.hypot(student, shift))

    return sampled._replace(
        below=reach(sampled.below, sampled.value - low),
        above=reach(sampled.above, high - sampled.value),
        event=np.fmax(np.subtract(high, low), sampled.event),
    )


def is_random(model: Model) -> bool:
    return bool(model.n_brownian or model.n_levy or model.sde.events)


def _around_start(model: Model, node: int, t: float) -> FloatArray:
    """Return the node's values on rays from x0, as (distance, ray)."""
    if model.is_large:
        return evaluate(model, [node], t, model.points.states[:2, None])[..., 0]
    x0 = model.points.states[0]
    angles = np.outer(np.arange(min(model.dim, _DIRECTIONS)), 2.4 * np.arange(model.dim))
    signs = np.sign(np.cos(angles))
    rays = np.concatenate([signs, -signs]) * np.where(x0 == 0, 1, x0)
    distances = _DISTANCES if model.backend == "compiled" else _DISTANCES[_DISTANCES < 1000]
    states = inside(x0 + distances[:, None, None] * rays, model.low, model.high)
    return evaluate(model, [node], t, states)[..., 0]


def _nearest_change(values: FloatArray, level: float) -> tuple[float, float]:
    """Return the range of f a little beyond the plateau on which all paths ended, if it is one."""
    flat = values == level
    edges = np.flatnonzero(flat[1:] != flat[:-1])
    if np.count_nonzero(flat) < 2 or not edges.size:
        return np.nan, np.nan
    near = values[: edges[0] // values.shape[1] + 3]
    near = np.append(near[np.isfinite(near)], level)
    return near.min(), near.max()

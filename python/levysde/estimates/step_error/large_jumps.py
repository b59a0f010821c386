"""What a step misses of the large jumps from which a super-linear drift returns within it.

Under a drift of degree q those exceed J = dt^(-1 / (q - 1)), and come at the rate J^-alpha. Each
adds about J^m to the maximum of a function of degree m, and J^m dt to its integral.
"""

import math
from typing import NamedTuple

import numpy as np

from levysde.engine.modes import Visits, forgetting_rate
from levysde.engine.stiffness import Rate
from levysde.model.coefficients import acting_laws
from levysde.model.compiled import Model

_RADII = 2.0 ** np.arange(-20, 40)  # in units of the jump's coefficient
_HEAVY = 1.9  # the index of jumps, below which their tail counts
_SUPER_LINEAR = 1.2
_MOST_COMPONENTS, _MOST_NODES = 128, 16


class JumpEffect(NamedTuple):
    """The order that they leave, and the rate of return from a threshold that they pass."""

    order: float = math.inf
    rate: Rate = Rate()


def judge_large_jumps(model: Model, dt: float, timed: list[int], passed: list[int]) -> JumpEffect:
    """Look along the first jump. `timed` nodes count by their duration, `passed` at any visit."""
    if not model.jump or model.is_large or model.dim > _MOST_COMPONENTS:
        return JumpEffect()
    (row, column, node), (times, states) = model.jump[0], model.points.as_lanes
    probes = Visits(model, times, states.T, np.empty((len(times), 0)))
    start, size = probes._replace(x=states.T[[0] * len(times)]), abs(probes.evaluate([node]))
    radii, timed = np.median(size) * _RADII, timed[:_MOST_NODES]
    moves = np.multiply.outer([radii, -radii], np.eye(1, model.dim, row))
    nodes = [model.drift[row], *timed, *passed[:_MOST_NODES]]
    with np.errstate(all="ignore"):
        moves = np.clip(start.x + moves, model.low, model.high) - start.x
        sides = np.fmax.reduce(abs(start.evaluate(nodes, moves) - start.evaluate(nodes)), axis=2)
        rises = np.fmax(*sides)
        degrees = np.nan_to_num(np.log2(rises[2:] / rises[:-2]) / 2, posinf=0, neginf=0)
        rates = np.where(degrees[:, 0] > _SUPER_LINEAR, (rises[:, 0] / radii)[:-2], 0)
        if not (rates * dt > 1).any():
            return JumpEffect()
        tail = forgetting_rate(acting_laws(model)[column], 1 / _RADII)
        indices = np.log2(tail[:-2] / tail[2:]) / 2
    k, is_heavy = int((rates * dt > 1).argmax()), indices < _HEAVY
    orders = (indices[k] - degrees[k, 1:]) / (degrees[k, 0] - 1)
    orders[: len(timed)] += 1
    thresholds = (sides[:, :-2, 1 + len(timed) :] > 0).argmax(axis=1)
    rate = (rates * is_heavy)[thresholds].max(initial=0)
    if rate * dt < 1:  # a step can't bring a path back across thresholds that are so near
        orders = orders[: len(timed)]
    return JumpEffect(
        float(orders.min(initial=math.inf)) if is_heavy[k] else math.inf,
        Rate(float(rate), "a return from large jumps"),
    )

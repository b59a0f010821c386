"""The points at which a function is tried out before any faster form of it is trusted."""

import functools
from typing import Any

import numpy as np

from levysde._checks import FloatArray

# (fraction of the span, multiple of x0, plain state). Apart from the start and the end they are
# unround, so that they sit on no threshold or symmetry of the user's. States stop at a thousand
# times x0 because a function may loop in proportion to its argument.
_LAYOUT = np.array(
    [
        (0.0, 1.0, 0.0),
        (1.0, 0.937, 0.0),
        (0.513, 1.291, 0.0),
        (0.047, -0.713, 0.0),
        (0.761, 0.0831, 0.0),
        (0.289, 871.3, 0.0),
        (0.917, 0.0, 0.379),
        (0.163, 0.0, -1.873),
        (0.641, 0.0, 6.121),
        (0.397, 0.0, -0.0013),
        (0.839, 0.0, -143.7),
    ]
)
_FRACTIONS = _LAYOUT[:, 0].tolist()
_AROUND_X0 = 3


class Points:
    """Times, and a state for each as the rows of an array. The first is the start of the run."""

    def __init__(self, times: list[float], states: FloatArray) -> None:
        self.times = times
        self.states = states
        self.first_components = list(states[:, 0])
        self.as_lanes = np.array(times), states.T.copy()


@functools.lru_cache(maxsize=16)
def _pattern(dim: int) -> tuple[FloatArray, FloatArray]:
    """Give each component its own size and sign, so that none can pass for another."""
    angle = np.outer(np.arange(len(_LAYOUT)), np.arange(dim)) * 2.399963
    jitter = 1 + 0.3 * np.sin(angle)
    jitter[_AROUND_X0:] *= np.sign(np.cos(1.7 * angle[_AROUND_X0:]) + 0.3)
    return _LAYOUT[:, 1:2] * jitter, _LAYOUT[:, 2:] * jitter


def probe_points(
    t_span: tuple[float, float], x0: FloatArray, domain: tuple[FloatArray, FloatArray] | None
) -> Points:
    """Return points of several sizes and both signs, inside the span and the domain."""
    rows = (0,) if len(x0) == 1 else (0, -1, len(x0) // 2)
    starts = tuple([tuple(x0[row].tolist()) for row in rows])
    return _points(*t_span, starts, domain and (tuple(domain[0]), tuple(domain[1])))


@functools.lru_cache(maxsize=8)  # a parameter sweep asks for the same ones again and again
def _points(start: float, end: float, starts: Any, domain: Any) -> Points:
    times = [min(start + fraction * (end - start), end) for fraction in _FRACTIONS]
    times[1] = end
    multiples, plain = _pattern(len(starts[0]))
    states = multiples * [min(max(x, -1e300), 1e300) or 1.0 for x in starts[0]] + plain
    states[: len(starts)] = starts
    if domain is not None:
        states = inside(states, *np.array(domain))
    states.flags.writeable = False
    return Points(times, states)


def inside(states: FloatArray, low: FloatArray, high: FloatArray) -> FloatArray:
    """Reflect the states that lie outside the domain into it."""
    with np.errstate(all="ignore"):
        excess = np.maximum(low - states, states - high)
        # What would come out on the far side is scattered over the width instead.
        depth = np.where(excess < high - low, excess, (high - low) * (np.log(excess) % 1))
        moved = np.clip(np.where(states < low, low + depth, high - depth), low, high)
    return np.where(excess > 0, moved, states)

"""Finds points, among and beside those that a run visited, that take each of a function's branches.

A point is a column: the time, and then the arguments. A *margin* is the difference of the two sides
of a comparison, so the signs of all margins tell which branches a point takes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from levysde._checks import FloatArray

_MOST_ROUNDS = 4  # each gets one comparison deeper into nested conditions
_DIRECTIONS = 12  # a larger state moves in groups of components
_TRIED_VALUES = 1 << 10  # for each pattern that a round may add
_NUDGES = np.array([1e-6, 0.25])  # of the box, for the slope of a curve and of a staircase
# Just across a boundary, for a narrow window, and further, for a term that starts from 0 there.
_OVERSHOOTS = np.array([1.0002, 1.02, 1.4])


def points_on_each_branch(
    margins: Callable[[FloatArray], FloatArray], points: FloatArray, box: FloatArray, most: int
) -> FloatArray:
    """Return two points for each pattern of signs found, the rarest first, between box[0] and [1].

    From each new pattern, and from where each margin is least, a step of Newton's method along each
    axis crosses each boundary. So a branch is found even if the run took it between two looks.
    A round follows at `most` so many patterns, and a small number also means fewer rounds.
    """
    values = margins(points)
    share = (_sides(values).sum(axis=1) + 0.5) / (values.shape[1] + 1)
    # The sum of these over the sides taken names a pattern, and is large for a rare one.
    weights = np.log(1 / share - 1) + 1e-3 * np.sqrt(np.arange(len(share)) + np.pi)
    seen: set[float] = set()
    found = []
    for remaining in range(min((most + 1) // 3, _MOST_ROUNDS), -1, -1):
        patterns = (weights @ _sides(values)).round(9).tolist()
        last = dict(zip(patterns, range(len(patterns)), strict=True))
        new = sorted(last.keys() - seen, reverse=True)[:most]
        seen.update(new)
        chosen = [last[pattern] for pattern in new]
        found.append(points[:, [*{*chosen, *map(patterns.index, new)}]])
        if not (new and remaining) or (len(values) == 1 and 0 < (values > 0).mean() < 1):
            break
        chosen += set(np.fmin(abs(values), np.inf).argmin(axis=1).tolist())
        points = _across(margins, points[:, chosen], values[:, chosen], box, most * _TRIED_VALUES)
        if not points.size:
            break
        values = margins(points)
    return np.concatenate(found, axis=1)


def _sides(values: FloatArray) -> Any:
    return np.concatenate([values > 0, values == 0])


def _across(
    margins: Callable[[FloatArray], FloatArray],
    starts: FloatArray,
    values: FloatArray,
    box: FloatArray,
    room: int,
) -> FloatArray:
    low, high = box[:, :, None]
    axes = np.arange(len(starts))
    groups = np.minimum(axes, 1 + (axes - 1) % _DIRECTIONS)
    inward = np.where(starts - low < high - starts, high - low, low - high)
    ways = (groups[:, None] == axes[: _DIRECTIONS + 1])[:, :, None] * _NUDGES
    moves = inward[:, None] * ways.reshape(len(starts), -1, 1)
    moved = margins((starts[:, None] + moves).reshape(len(starts), -1))
    counts = values[:, None] / (values[:, None] - moved.reshape(len(values), *moves.shape[1:]))
    margin, direction, start = np.nonzero(abs(counts) * ways.max(axis=0).reshape(-1, 1) < 1)
    some = slice(None, None, 1 + len(start) * starts.shape[0] * len(_OVERSHOOTS) // room)
    margin, direction, start = margin[some], direction[some], start[some]
    steps = moves[:, direction, start] * counts[margin, direction, start]
    ends = starts[:, None, start] + steps[:, None] * _OVERSHOOTS[:, None]
    inside: FloatArray = np.minimum(np.maximum(ends.reshape(len(starts), -1), low), high)
    return inside

"""Covers uneven spacings with few different step sizes, since each has a cost to set up."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray

_FEW = 12  # different step sizes
_SAME = 1e-7  # a relative difference of two spacings that is rounding error
_MOST_PARTS = 16  # into which the shortest spacing is cut, to find one that divides all


class Legs(NamedTuple):
    """Leg i leads towards row `rows[i]`, by `counts[i]` steps of size ``sizes[kinds[i]]``."""

    sizes: FloatArray
    rows: NDArray[np.intp]
    kinds: NDArray[np.intp]
    counts: NDArray[np.int64]
    starts: FloatArray


def legs_between(times: FloatArray, step: float, precision: float, surplus: float = 2) -> Legs:
    """Go from each time to the next by steps of at most `step`.

    One size serves if it divides all the spacings, at `surplus` times the least number of steps.
    Or each of a few spacings has its own. Or else each is written in binary digits, down to
    `precision` of it.
    """
    rows = np.flatnonzero(np.diff(times) > 0)
    spacings, starts = np.diff(times)[rows], times[rows]
    if not rows.size:
        return Legs(np.ones(1), rows, rows, rows, starts)
    slack = _SAME + 4 * np.spacing(np.abs(times).max()) / spacings.min()
    step = min(step, spacings.max())
    counts = np.ceil(spacings / step * (1 - slack)).astype(np.int64)
    fewest = int(np.ceil(spacings.min() / step * (1 - slack)))
    for parts in range(fewest, fewest + _MOST_PARTS):
        ratios = spacings / (spacings.min() / parts)
        if ratios.sum() > surplus * counts.sum() * (1 + slack):
            break
        if np.all(np.abs(ratios - np.rint(ratios)) <= slack * ratios):
            whole = np.rint(ratios).astype(np.int64)
            return Legs(np.array([spacings.sum() / whole.sum()]), rows, 0 * rows, whole, starts)
    sizes = spacings / counts
    classes = np.rint(np.log(sizes / sizes[0]) / (10 * slack))
    _, firsts, kinds = np.unique(classes, return_index=True, return_inverse=True)
    if len(firsts) <= _FEW:
        return Legs(sizes[firsts], rows, kinds, counts, starts)

    sizes = step / 2.0 ** np.arange(np.ceil(np.log2(step / spacings.min() / precision)) + 1)
    table, left = np.zeros((len(rows), len(sizes)), np.int64), spacings.copy()
    for j, size in enumerate(sizes):
        table[:, j] = left / size * (1 + slack) * (left > precision * spacings)
        left -= table[:, j] * size
    table = table[:, used := table.any(axis=0)]
    done = np.cumsum(lengths := table * sizes[used], axis=1) - lengths
    i, kinds = np.nonzero(table)
    return Legs(sizes[used], rows[i], kinds, table[i, kinds], starts[i] + done[i, kinds])

"""`Bands`: which components of a large drift move which, as a few columns of its Jacobian show."""

from __future__ import annotations

import collections
import itertools
import statistics
from collections.abc import Callable

import numpy as np

from levysde._checks import FloatArray
from levysde.tracing.interruptions import pass_on_interruption

_MOST_BANDS, _FEW_BANDS = 64, 8
_NUDGE = 0.01
_STRONG, _MOSTLY = 20.0, 0.9  # an entry beside a dense background, and the share that such hold


class Bands:
    """The columns are taken at one fixed state, so that no path depends on another.

    They only guide the search for a root: a band that is missed costs time.

    Attributes
    ----------
    offsets : list of int
        The distances from a column to the rows that it moves, or to the strongest of them.
    is_complete : bool
        Whether the columns showed nothing else, such as a mean field or a network.
    stiffness, strongest : float
        The largest sum of the sizes in a column, and the largest entry off the diagonal.
    links : list of (row, column)
        The strong entries, if they make up most of the coupling.
    """

    def __init__(self, evaluate: Callable[[], None], y: FloatArray, f: FloatArray) -> None:
        """`evaluate` puts the drift at `y` in `f`."""
        self._entries: dict[tuple[int, int], float] = {}
        self._sums: list[float] = []
        try:
            self._sample(evaluate, y, f)
        except Exception as error:  # the drift need not be defined there
            pass_on_interruption(error)
        sizes: dict[int, float] = collections.defaultdict(float, {0: np.inf})
        for (i, j), size in self._entries.items():
            sizes[i - j] += size
        largest = sorted(sizes, key=lambda offset: -sizes[offset])
        self.is_complete = len(largest) <= _MOST_BANDS
        self.offsets = sorted(largest if self.is_complete else largest[: _FEW_BANDS + 1])
        self.stiffness = max(self._sums, default=0.0)
        self.strongest = max((v for (i, j), v in self._entries.items() if i != j), default=0.0)
        weak = 0 if self.is_complete else _STRONG * statistics.median(self._entries.values())
        strong = {link: size for link, size in self._entries.items() if size > weak}
        self.links = list(strong) if sum(strong.values()) > _MOSTLY * sum(self._sums) else []

    def _sample(self, evaluate: Callable[[], None], y: FloatArray, f: FloatArray) -> None:
        evaluate()
        dim, unmoved = len(y), f.copy()
        inner = (np.arange(1, 13) * 0.6180339887 % 1 * dim).astype(int).tolist()
        # Where several fields lie end to end, each has corners of its own.
        seams = [dim // n * k for n in (2, 3, 4) if dim % n == 0 for k in range(1, n)]
        for j in {j % dim for j in (0, 1, 2, -3, -2, -1, *inner, *seams, *(j - 1 for j in seams))}:
            kept, y[j] = y[j], y[j] + _NUDGE
            evaluate()
            y[j], rows = kept, np.flatnonzero(f != unmoved)
            sizes = abs(f[rows] - unmoved[rows]) / _NUDGE
            sizes[~np.isfinite(sizes)] = 0
            self._sums.append(float(sizes.sum()))
            most = min(len(rows), 2 * _MOST_BANDS)
            top = np.argpartition(sizes, -most)[-most:] if most else rows
            top = top[sizes[top] > 1e-12 * self._sums[-1]]
            pairs = zip(rows[top].tolist(), itertools.repeat(j))
            self._entries.update(zip(pairs, sizes[top].tolist(), strict=True))

    def period(self, *, for_all: bool) -> int:
        """Return how far apart columns can be moved together, to find all bands or the diagonal."""
        for period in itertools.count(1 if self.is_complete else _FEW_BANDS):
            left = [offset % period for offset in self.offsets]
            if len(set(left)) == len(left) if for_all else left.count(0) == 1:
                break
        return period

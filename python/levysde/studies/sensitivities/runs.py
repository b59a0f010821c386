"""Runs of one quantity at several values of the parameters, path by path on the same noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde.engine.job import Batch, Job, Share
from levysde.engine.moments import merge
from levysde.engine.runner import Runner
from levysde.estimates.tails import Tails

_VALUES_AT_ONCE = 1 << 18


class Run(NamedTuple):
    """A job that records f at its end."""

    runner: Runner
    job: Job
    share: Share

    def values(self, paths: range, job: Job | None = None) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Return f as (path, entry), and which paths reached the end."""
        share = self.share.part(paths.start, len(paths))
        parts = self.runner.map(job or self.job, share, _recorded, count_failures=job is None)
        values, alive = map(np.concatenate, zip(*parts, strict=True))
        return values, alive

    def pilot(self, paths: range) -> tuple[FloatArray, NDArray[np.bool_]]:
        """Return the same for independent paths, whose failures don't count."""
        return self.values(paths, Job(self.job.model, self.job.grid, self.job.watches, ensemble=1))


def _recorded(batch: Batch) -> tuple[FloatArray, NDArray[np.bool_]]:
    return batch.results[0][:, 0], batch.status == 0


class Summary(NamedTuple):
    """The moments and the tails of some columns."""

    moments: FloatArray
    tails: Tails

    @classmethod
    def of(cls, table: FloatArray) -> Summary:
        columns = np.ascontiguousarray(table.T)
        mean = columns.sum(axis=1) / max(len(table), 1)
        squares = ((columns - mean[:, None]) ** 2).sum(axis=1)
        return cls(np.stack([np.full_like(mean, len(table)), mean, squares], -1), Tails.of(columns))

    @property
    def size(self) -> int:
        return int(self.moments[0, 0])

    @property
    def mean(self) -> FloatArray:
        return self.moments[:, 1] + (0.0 if self.size else np.nan)

    @property
    def deviation(self) -> FloatArray:
        return np.asarray(
            np.sqrt(self.moments[:, 2] / (self.size - 1 if self.size > 1 else np.nan))
        )


def summarise(
    runs: Sequence[Run], n_paths: int, combine: Callable[[FloatArray], FloatArray]
) -> Summary:
    """Summarise ``combine(values)`` over the paths that last in all the runs, a part at a time."""
    size = max(_VALUES_AT_ONCE // len(runs[0].job.watches[0].nodes), 1024)
    total = None
    for first in range(0, n_paths, size):
        paths = range(first, min(first + size, n_paths))
        values, alive = map(np.array, zip(*(run.values(paths) for run in runs), strict=True))
        part = Summary.of(combine(values[:, alive.all(axis=0)]))
        total = (
            part
            if total is None
            else Summary(merge(total.moments, part.moments), total.tails.merged(part.tails))
        )
    assert total is not None
    return total

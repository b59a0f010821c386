"""Runs of one quantity at several values of the parameters, path by path on the same noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde.engine.job import Batch, Job, Share
from levysde.engine.observers import Record
from levysde.engine.runner import Runner
from levysde.estimates.averages import Average
from levysde.estimates.step_error.changes import changes_between, on_levels
from levysde.model.compiled import Model

_VALUES_AT_ONCE = 1 << 18


class Variant(NamedTuple):
    """The equation at one value of the parameters, with its starts and the values of f."""

    model: Model
    x0: FloatArray
    values: Any


def final_values(
    runner: Runner, job: Job, share: Share, variants: Sequence[Variant]
) -> tuple[FloatArray, NDArray[np.bool_]]:
    """Return f as (variant, path, level and entry), and which paths reached the end in each.

    The variants take the place of the job's model and the share's starts. Only the failures of
    ensemble 0 count, since the others are not the caller's paths.
    """
    found, end = [], range(job.grid.n_steps, job.grid.n_steps + 1)
    rows = share.paths if share.origins is None else share.origins
    for model, x0, values in variants:
        own = replace(job, model=model)
        own = replace(own, observers=[Record(model.nodes(np.hstack(on_levels(own, values))), end)])
        paths = replace(share, x0=x0 if len(x0) == 1 else x0[rows])
        parts = runner.map(own, paths, _recorded, count_failures=job.ensemble == 0)
        found.append(map(np.concatenate, zip(*parts, strict=True)))
    values, alive = map(np.array, zip(*found, strict=True))
    return values, alive


def _recorded(batch: Batch) -> tuple[FloatArray, NDArray[np.bool_]]:
    return batch.results[0][:, 0], batch.status == 0


class Combination(NamedTuple):
    """A function of each path's values of f in some variants, given as (variant, path, entry)."""

    variants: Sequence[Variant]
    combine: Callable[[FloatArray], FloatArray]

    def average(self, runner: Runner, job: Job, share: Share) -> Average:
        """Average it over the paths that last in all the variants, a part at a time."""
        size = max(_VALUES_AT_ONCE // len(self.variants[0].values), 1024)
        size = len(share.paths) if job.model.is_mean_field else size
        parts = (share.part(first, size) for first in range(0, len(share.paths), size))
        runs = (final_values(runner, job, part, self.variants) for part in parts)
        return Average.total(Average.of(self.combine(f[:, ok.all(axis=0)])) for f, ok in runs)

    def changes(self, runner: Runner, job: Job, share: Share) -> FloatArray:
        """Measure it for the step check."""

        def between_levels(values: FloatArray) -> FloatArray:
            levels = np.split(values, len(job.strides), axis=-1)
            return np.hstack(changes_between([self.combine(level) for level in levels]))

        moments = self._replace(combine=between_levels).average(runner, job, share).moments
        return moments.reshape(len(job.strides) - 1, -1, 3)

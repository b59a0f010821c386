"""The error of the step in a mean: that of the scheme, and that of reading it at a grid point."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde.engine.moments import total_moments
from levysde.engine.watches import Moments
from levysde.estimates.readout import on_level
from levysde.estimates.step_error.check import changes_between
from levysde.estimates.step_error.resolution import is_between_grid_points

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.engine.job import Batch, Job, Share
    from levysde.engine.runner import Runner
    from levysde.estimates.step_error.verdict import StepError
    from levysde.graph.symbols import SymbolArray

_BEND = 0.25  # how far the mean may be from a straight line: from a start, it moves like sqrt(t)


class Lags(NamedTuple):
    """For each time its grid point, how many steps it lies after that, and a grid point beside it.

    The study's own paths give the mean at both points, and so its slope in time.
    """

    steps: NDArray[np.int64]
    sizes: FloatArray
    neighbours: NDArray[np.int64]

    @classmethod
    def of(cls, grid: Grid, times: FloatArray, steps: NDArray[np.int64]) -> Lags:
        places = (times - grid.start) / grid.dt
        between = is_between_grid_points(places)
        # The last time looks back, since one more step might fail a path.
        side = np.where(steps < max(steps[-1], 1), 1, -1)
        return cls(steps, (places - steps) * between, steps + side * between)

    @property
    def watched(self) -> NDArray[np.int64]:
        return np.union1d(self.steps, self.neighbours)

    def added_to(self, step: StepError, means: FloatArray) -> StepError:
        """Add the lags' error, from the (step, value) means at `watched`."""
        here, there = (
            means[np.searchsorted(self.watched, k)] for k in (self.steps, self.neighbours)
        )
        slopes = (there - here) * (self.neighbours - self.steps)[:, None]
        sizes = self.sizes[:, None]
        return step.plus(-sizes * slopes, _BEND * np.sqrt(abs(sizes)) * abs(slopes))


def measure_changes(
    runner: Runner, values: SymbolArray, own: Grid, steps: NDArray[np.int64], job: Job, share: Share
) -> FloatArray:
    """Return the moments of the changes at the study's `steps`, or the nearest on every level."""
    model, coarsest = job.model, job.strides[-1]
    nearest = np.rint(steps * (job.grid.n_steps / coarsest / own.n_steps))
    steps = np.maximum(nearest, steps > 0).astype(np.int64) * coarsest
    levels = [on_level(model, values, level) for level in range(len(job.strides))]
    watches = [Moments(model.nodes(change), steps) for change in changes_between(levels)]
    job = replace(job, watches=watches, last_step=int(steps[-1]))
    return total_moments(runner.map(job, share, _stacked, count_failures=False))


def _stacked(batch: Batch) -> FloatArray:
    return np.stack(batch.results)

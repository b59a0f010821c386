"""The error of reading a mean at the grid point before its time."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.estimates.step_error.resolution import is_between_grid_points
from levysde.estimates.step_error.verdict import StepError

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
        here, there = means[np.searchsorted(self.watched, [self.steps, self.neighbours])]
        slopes = (there - here) * (self.neighbours - self.steps)[:, None]
        sizes = self.sizes[:, None]
        return step.plus(-sizes * slopes, _BEND * np.sqrt(abs(sizes)) * abs(slopes))

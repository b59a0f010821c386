"""Adds repeats, paths and time until an escape's estimate is precise, or too dear."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from levysde._checks import show
from levysde.engine.grid import Grid
from levysde.studies.escapes import pooling
from levysde.studies.escapes.wells import find_other_well

if TYPE_CHECKING:
    from levysde.studies.escapes.repeats import Repeat, Repeater

FEWEST_REPEATS = 16
_FIRST_REPEATS, _MOST_REPEATS = 4, 256
N_PATHS, _FEWEST_PATHS, _MOST_PATHS = 512, 32, 1 << 17
_WILD = 1.0  # the relative spread of single repeats, beyond which they miss their own tail
_SHARE_OF_FLUX = 1e-3  # jumps that are rarer than this can't matter
_FOR_THE_STEP = 0.25  # of the cost so far, which must be left for the check of the step
_LOSS_IGNORED = 1e-2  # of the escaped weight
_RAISE = "Raise max_cost"
_GUIDE = "Give a score that grows along the way out, or raise max_cost"


class EscapeSearch:
    """`obstacle` says why there is no interval, and `shortfall` why it is wider than was asked.

    For a mean time the grid grows, until the rate of escape has settled.
    """

    def __init__(self, repeater: Repeater, grid: Grid, rtol: float, *, of_time: bool) -> None:
        self.repeater, self.grid, self.rtol, self.of_time = repeater, grid, rtol, of_time
        self.formula = pooling.mean_time if of_time else pooling.probability
        fitting = repeater.max_cost / (_FIRST_REPEATS * grid.n_steps)
        self.n_paths = int(min(max(fitting, _FEWEST_PATHS), N_PATHS))
        self.repeats: list[Repeat] = []
        self.obstacle: str | None = f"max_cost doesn't pay for a first estimate. {_RAISE}."
        self.shortfall: str | None = None
        self._other_well: str | None = None

    def run(self) -> None:
        self._grow()
        if self.obstacle is not None:  # it says more than that a longer run was too dear
            self.obstacle = self._other_well or self.obstacle

    def _grow(self) -> None:
        grid, n_paths = self.grid, self.n_paths
        while self.repeater.affords(grid, n_paths) >= 2:
            self.grid, self.n_paths, self.repeats = grid, n_paths, []
            if (more := self._add_repeats()) is None:
                return
            if more == "time" and 2 * grid.dt * grid.n_steps <= np.ptp(
                self.repeater.escape.model.t_span
            ):
                grid = Grid(grid.start, 2 * grid.end - grid.start, 2 * grid.n_steps)
            elif more == "paths" and n_paths < _MOST_PATHS:
                n_paths *= 4
            else:
                return
            if self.repeater.affords(grid, n_paths) < len(self.repeats):
                return

    def _add_repeats(self) -> str | None:
        """Return what is lacking, if more repeats won't do."""
        repeater, repeats, wanted = self.repeater, self.repeats, _FIRST_REPEATS
        has_looked = False
        while count := min(wanted - len(repeats), self._affordable()):
            repeats += repeater.run(
                self.grid, self.n_paths, count, keep_paths=len(repeats) < FEWEST_REPEATS
            )
            self.shortfall = None
            (value, error), enough = (
                pooling.pooled(self.formula, repeats),
                len(repeats) >= FEWEST_REPEATS,
            )
            escaped = pooling.pooled(pooling.probability, repeats)[0]
            if self.has_lost(repeats) and repeater.study.on_failure != "ignore" and escaped > 0:
                return None
            if escaped > 0:
                flux = escaped * len(repeats) * self.n_paths / max(sum(r.cost for r in repeats), 1)
                repeater.rarest = min(max(_SHARE_OF_FLUX * flux, 1e-30), 1e-9)
            extrapolates = self.of_time and pooling.needs_the_rate(repeats)
            if escaped == 0 and (extrapolates or any(repeat.remaining for repeat in repeats)):
                self.obstacle = f"No path has escaped. Check that the noise can lead out. {_GUIDE}."
                return "time" if self.of_time else "paths"
            if extrapolates and not pooling.has_settled(repeats):
                self.obstacle = (
                    f"The rate of escape is still changing at t = {self.grid.end:g}. There may be "
                    f"a well on the way out, or no mean time at all. {_RAISE} or dt."
                )
                return "paths" if pooling.is_merely_noisy(repeats, _WILD) else "time"
            if enough and error * math.sqrt(len(repeats)) > _WILD and value > 0:
                self.obstacle = f"The repeats disagree wildly, so the score is poor. {_GUIDE}."
                return "paths"
            if not enough:
                self.obstacle = f"max_cost pays for only {len(repeats)} repeats. {_RAISE}."
                wanted = FEWEST_REPEATS
                continue
            if extrapolates and not has_looked and self._has_other_well():
                return "time"
            self.obstacle, has_looked = None, True
            if error <= self.rtol or value == 0:
                return None
            self.shortfall = (
                f"The relative error is {error:.2g}, above rtol = {self.rtol:g}. {_RAISE}."
            )
            needed = len(repeats) * (error / self.rtol) ** 2
            if (
                needed > 4 * _MOST_REPEATS
                and repeater.affords(self.grid, 4 * self.n_paths) > 2 * len(repeats)
                and self.n_paths < _MOST_PATHS
            ):
                return "paths"
            wanted = math.ceil(min(1.2 * needed + 2, 4 * len(repeats)))
        return None

    @staticmethod
    def has_lost(repeats: list[Repeat]) -> bool:
        """Whether failed paths had weight enough to matter."""
        return bool(sum(r.lost - _LOSS_IGNORED * r.escaped.sum() for r in repeats) > 0)

    def _affordable(self) -> int:
        repeater, repeats = self.repeater, self.repeats
        count = repeater.affords(self.grid, self.n_paths)
        if len(repeats) < FEWEST_REPEATS:
            return count
        return max(int((count - _FOR_THE_STEP * len(repeats)) / (1 + _FOR_THE_STEP)), 0)

    def _has_other_well(self) -> bool:
        other = find_other_well(self.repeater, self.grid, self.n_paths, self.repeats)
        if other is None:
            self._other_well = None
        elif np.isnan(other).any():
            self.obstacle = f"max_cost doesn't pay for the search for other wells. {_RAISE}."
        else:
            self.obstacle = self._other_well = (
                f"Paths from x = {show(other.squeeze())} escape at another rate than those from "
                f"x0, still at t = {self.grid.end:g}. The region may hold a second well or an "
                "absorbing wall, where most of the mean time can lie, or a slow component may get "
                "there. Take one well at a time; if no path can get there, leave it out of the "
                "region; or use escape_probability."
            )
        return other is not None

"""Adds repeats, paths and time until an escape's estimate is precise, or too dear."""

import enum
import math

import numpy as np

from levysde._checks import positive, show
from levysde.engine.grid import Grid
from levysde.estimates.score_intervals import is_random
from levysde.studies.escapes import pooling
from levysde.studies.escapes.repeats import Repeat, Repeater
from levysde.studies.escapes.wells import find_other_well

FEWEST_REPEATS = 16
_FIRST_REPEATS, _MOST_REPEATS = 4, 256
N_PATHS, _FEWEST_PATHS, _MOST_PATHS = 512, 32, 1 << 17
_WILD = 1.0  # the relative spread of single repeats, beyond which they miss their own tail
_SHARE_OF_FLUX = 1e-3  # jumps that are rarer than this can't matter
_RAREST = 1e-30, 1e-9  # the least and the most chance in a step of the rarest jump that is forced
_FOR_THE_STEP = 0.25  # of the cost so far, which must be left for the check of the step
_LOSS_IGNORED = 1e-2  # of the escaped weight
_RAISE = "Raise max_cost"
_GUIDE = "Give a score that grows along the way out, or raise max_cost"


class Lack(enum.Enum):
    """What each repeat needs more of, where more repeats won't do."""

    TIME = enum.auto()
    PATHS = enum.auto()


class EscapeSearch:
    """`obstacle` says why there is no interval, and `shortfall` why it is wider than was asked.

    For a mean time the grid grows, until the rate of escape has settled.
    """

    def __init__(self, repeater: Repeater, grid: Grid, rtol: float, *, of_time: bool) -> None:
        self.repeater, self.grid, self.of_time = repeater, grid, of_time
        self.rtol = positive("rtol", rtol)
        self.formula = pooling.mean_time if of_time else pooling.probability
        fitting = repeater.max_cost / (_FIRST_REPEATS * grid.n_steps)
        self.n_paths = int(min(max(fitting, _FEWEST_PATHS), N_PATHS))
        self.repeats: list[Repeat] = []
        self.obstacle: str | None = f"max_cost doesn't pay for a first estimate. {_RAISE}."
        self.shortfall: str | None = None
        self._other_well: str | None = None
        self._grow()
        if self.obstacle is not None:  # it says more than that a longer run was too dear
            self.obstacle = self._other_well or self.obstacle

    def _grow(self) -> None:
        """Start again with what the repeats lack, as long as as many of them can be paid for."""
        grid, n_paths = self.grid, self.n_paths
        longest = np.ptp(self.repeater.escape.model.t_span)
        while self.repeater.affords(grid, n_paths) >= max(len(self.repeats), 2):
            self.grid, self.n_paths, self.repeats = grid, n_paths, []
            lack = self._add_repeats()
            if lack is Lack.TIME and 2 * grid.dt * grid.n_steps <= longest:
                grid = Grid(grid.start, 2 * grid.end - grid.start, 2 * grid.n_steps)
            elif lack is Lack.PATHS and n_paths < _MOST_PATHS:
                n_paths *= 4
            else:
                return

    def _add_repeats(self) -> Lack | None:
        """Add them until the estimate is precise, or void, or too dear, or they lack something."""
        repeats, wanted, has_looked = self.repeats, _FIRST_REPEATS, False
        while count := min(wanted - len(repeats), self._affordable()):
            is_early = len(repeats) < FEWEST_REPEATS
            repeats += self.repeater.run(self.grid, self.n_paths, count, keep_paths=is_early)
            self.shortfall = None
            if (escaped := pooling.pooled(pooling.probability, repeats)[0]) > 0:
                if self.has_lost(repeats) and self.repeater.study.on_failure != "ignore":
                    return None
                self._force_jumps_for(escaped)
            extrapolates = self.of_time and pooling.needs_the_rate(repeats)
            if lack := self._judge(escaped, extrapolates):
                return lack
            if len(repeats) < FEWEST_REPEATS:
                self.obstacle = f"max_cost pays for only {len(repeats)} repeats. {_RAISE}."
                wanted = FEWEST_REPEATS
                continue
            if extrapolates and not has_looked and self._has_other_well():
                return Lack.TIME
            self.obstacle, has_looked = None, True
            if not (needed := self._needed()):
                return None
            if needed > 4 * _MOST_REPEATS and self._affords_more_paths():
                return Lack.PATHS
            wanted = math.ceil(min(1.2 * needed + 2, 4 * len(repeats)))
        return None

    def _force_jumps_for(self, escaped: float) -> None:
        """Tell apart the sizes of jumps only as far as they matter beside the flux of escapes."""
        cost = max(sum(repeat.cost for repeat in self.repeats), 1)
        flux = escaped * len(self.repeats) * self.n_paths / cost
        self.repeater.rarest = float(np.clip(_SHARE_OF_FLUX * flux, *_RAREST))

    def _judge(self, escaped: float, extrapolates: bool) -> Lack | None:
        """Note the obstacle that no number of such repeats would remove, if there is one."""
        repeats = self.repeats
        value, error = pooling.pooled(self.formula, repeats)
        if escaped == 0 and (extrapolates or self._might_have_escaped()):
            self.obstacle = f"No path has escaped. Check that the noise can lead out. {_GUIDE}."
            return Lack.TIME if self.of_time else Lack.PATHS
        if extrapolates and not pooling.has_settled(repeats):
            self.obstacle = (
                f"The rate of escape is still changing at t = {self.grid.end:g}. There may be "
                f"a well on the way out, or no mean time at all. {_RAISE} or dt."
            )
            return Lack.PATHS if pooling.is_merely_noisy(repeats, _WILD) else Lack.TIME
        if len(repeats) >= FEWEST_REPEATS and error * math.sqrt(len(repeats)) > _WILD and value > 0:
            self.obstacle = f"The repeats disagree wildly, so the score is poor. {_GUIDE}."
            return Lack.PATHS
        return None

    def _might_have_escaped(self) -> bool:
        """Even if `unless` has ended every path, one that took a random step had its chance."""
        is_open = is_random(self.repeater.escape.model)
        return any(r.remaining or (is_open and r.lived.any()) for r in self.repeats)

    def _needed(self) -> float:
        """Return how many repeats would reach `rtol`, and note the shortfall; 0 if these do."""
        value, error = pooling.pooled(self.formula, self.repeats)
        if error <= self.rtol or value == 0:
            return 0
        self.shortfall = f"The relative error is {error:.2g}, above rtol = {self.rtol:g}. {_RAISE}."
        return len(self.repeats) * (error / self.rtol) ** 2

    def _affords_more_paths(self) -> bool:
        count = self.repeater.affords(self.grid, 4 * self.n_paths)
        return count > 2 * len(self.repeats) and self.n_paths < _MOST_PATHS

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

"""Spends a share of a study's work on measuring the error of its step.

Rung k is the change in a mean from the step 4 dt / 4^k to a quarter of that, on one noise path. A
few paths go down several rungs, which shows gross errors. The rest of the work goes to rung 1 if
an error shows, and otherwise to rung 0, which is cheap and magnifies a small one. A study
of too few paths to pay for rung 1 starts on rung 0, and goes on only if the error there matters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from levysde import _core
from levysde.engine.grid import MAX_STEPS
from levysde.engine.job import Job, Share
from levysde.engine.moments import merge
from levysde.estimates.step_error.extrapolation import Change, Extrapolation, extrapolate
from levysde.estimates.step_error.resolution import GOLDEN, Outlook
from levysde.estimates.step_error.verdict import StepError

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.engine.runner import Runner
    from levysde.estimates.averages import Sampled
    from levysde.estimates.results import Estimate
    from levysde.estimates.step_error.changes import Measure
    from levysde.model.compiled import Model

RATIO = 4
_SHARE = 0.3  # of the study's own path-steps
_COST_OF_RULES = 2.2  # a coarse level follows the bridge through each of the finest steps
_FEWEST_PATHS = 24
_DEEPEST = 4  # rungs, unless the equation is known to need more
# For each backend: the paths that a step's fixed cost is worth, and path-steps too few to notice.
_OVERHEADS = {"compiled": (16, 2e5), "vectorized": (500, 1e4), "pointwise": (0, 0)}


@dataclass(eq=False)
class StepCheck:
    """The check of one study.

    Attributes
    ----------
    share : Share
        The study's own paths.
    bounds : (least, most)
        What the equation's value is known to lie between.
    work : float
        How many times the study's work exceeds that of one run of `share`.
    reach : float
        The part of `grid` that a path lives through, on average.
    """

    runner: Runner
    model: Model
    grid: Grid
    share: Share
    outlook: Outlook
    sampled: Sampled
    measure: Measure
    bounds: tuple[Estimate, Estimate] = -math.inf, math.inf
    work: float = 1.0
    reach: float = 1.0

    def run(self) -> StepError:
        """Return the step's error, which is NaN if no other step could be run."""
        self._rungs: dict[int, FloatArray] = {}
        self._n_runs, self._lost = 0, 0.0
        self._overhead, unnoticed = _OVERHEADS[self.model.backend]
        self._overhead *= round(min(1 / self.reach, 3))  # the last paths of a block run alone
        least = unnoticed / (self.grid.n_steps * self.reach * self.model.dim)
        work = self.work / (_COST_OF_RULES if self.model.rules else 1)
        budget = max(_SHARE * work * (len(self.share.paths) + self._overhead), least)
        if not (self._suffices_above(budget) or self._descend(budget)):
            return StepError.unknown(self.sampled)._replace(bounds=self.bounds)
        found = self._found()
        # Paths that fail at one of the steps are left out at all, which hides their share.
        found = found._replace(stderr=np.hypot(found.stderr, self._lost * self.sampled.spread))
        return StepError(
            self.sampled, found, self._evidence(), self._lost, self.outlook, self.bounds
        )

    def _suffices_above(self, budget: float) -> bool:
        """Try rung 0 alone if no other is affordable, and return whether it settles the matter."""
        if self.outlook.halvings or (_FEWEST_PATHS + self._overhead) * _cost(1, 1) <= budget:
            return False
        if not self._sample(0, 0, budget):
            return False
        return bool(np.all(abs(self._found().error) <= self.sampled.stderr + self.sampled.rounding))

    def _descend(self, budget: float) -> bool:
        """Spend the budget on the rungs that tell most, and return whether rung 1 could be run."""
        depth = self._affordable(budget / 3)
        if for_lags := self.outlook.halvings_for_lags:
            depth = min((for_lags + 1) // 2, self._affordable(budget))
            self._rungs.clear()  # rung 0 may have a grid of its own, with other lags
        depth = max(depth, self.outlook.halvings // 2 + 1)
        # Where the budget allows one rung only, it goes to one run, since each has an overhead.
        survey = budget * (1 / 3 if depth > 1 else 3 / 4)
        while depth > 0 and not self._sample(1, depth, survey):
            depth -= 1
        if depth == 0:
            return False
        rest = budget - survey
        if not for_lags and self._is_vague(0.3) and not self._is_clear(5):
            rest -= budget / 4 * self._sample(0, 0, budget / 4)
        if self._is_vague(0.5) and rest > self._overhead * _cost(1, 1):
            if self._is_clear(4) and np.any(abs(self._found().error) > self.sampled.scale / 4):
                self._sample(1, min(self._affordable(rest), depth + 1), rest)
            elif 0 in self._rungs and not self._shows_a_change():
                self._sample(0, 0, rest)
            else:
                self._sample(1, min(depth, self._affordable(rest)) if for_lags else 1, rest)
        return True

    def _shows_a_change(self) -> bool:
        return any(np.any(mean**2 > 4 * noise) for mean, noise in self._changes())

    def _affordable(self, budget: float) -> int:
        paths = _FEWEST_PATHS + self._overhead
        return max([1, *(k for k in range(_DEEPEST + 1) if paths * _cost(1, k) <= budget)])

    def _is_vague(self, share: float) -> bool:
        """Whether more work would narrow some interval noticeably."""
        found = self._found()
        enough = np.maximum(share * self.sampled.stderr, 0.05 * abs(found.error))
        return bool(np.any(found.stderr > enough + self.sampled.rounding))

    def _is_clear(self, margin: float) -> bool:
        """Whether some error is this many standard errors from 0."""
        least = [abs(mean) - margin * np.sqrt(noise) for mean, noise in self._evidence()]
        return bool(np.any(least > self.sampled.rounding))

    def _sample(self, top: int, bottom: int, budget: float) -> bool:
        """Add paths to the rungs from `top` to `bottom`, and return whether that could be done."""
        n_steps = self.grid.n_steps * RATIO**bottom
        if top == 0:
            n_steps += -n_steps % RATIO
            if n_steps > 1.25 * self.grid.n_steps:
                return False
        grid = self.grid._replace(n_steps=n_steps)
        if n_steps > MAX_STEPS or grid.dt < 2 * math.ulp(max(map(abs, grid.span))):
            return False
        count = max(int(budget / _cost(top, bottom)) - self._overhead, _FEWEST_PATHS)
        # Paths with their own starts or numbers may be sorted, so the pick is spread over them.
        paths, x0 = self.share.paths, self.share.x0
        rows = (np.arange(1, count + 1) * GOLDEN % 1 * len(paths)).astype(np.int64)
        share = Share(range(count), x0 if len(x0) == 1 else x0[rows], origins=rows)
        strides = [RATIO**k for k in range(bottom - top + 2)]
        self._n_runs += 1
        job = Job(self.model, grid, strides=strides, ensemble=_core.MAX_ENSEMBLES - self._n_runs)
        moments = self.measure(self.runner, job, share)
        lost = 1 - moments[..., 0].min() / count
        # A coarser step may be unstable where the study's own is not.
        if lost > (0 if top == 0 else 0.9) or (top == 0 and not np.isfinite(moments).all()):
            return False
        self._lost = max(self._lost, lost)
        for k, added in enumerate(moments, top):
            self._rungs[k] = merge(self._rungs[k], added) if k in self._rungs else added
        return True

    def _changes(self) -> list[Change]:
        changes, sampled, floor = [], self.sampled, np.zeros(())
        for k in sorted(self._rungs):
            count, mean, squares = np.moveaxis(self._rungs[k], -1, 0)
            with np.errstate(all="ignore"):
                # A few paths may all miss the rare ones that change much. One is allowed for, and
                # the variance is not believed to fall faster than a strong order can explain.
                largest = np.maximum(sampled.event, sampled.spread / 2) ** 2
                square = np.where(squares > 0, np.minimum(largest, 10 * squares), sampled.event**2)
                unseen = np.minimum(square / count, sampled.spread**2 / 2**k)
                variance = np.maximum(squares / (count - 1), floor)
                floor = variance / np.where(sampled.event > 0, RATIO, RATIO**2) * (k > 0)
                changes.append(Change(mean, (variance + unseen) / count))
        return changes

    def _found(self) -> Extrapolation:
        first = int(0 in self._rungs)
        shrink, is_erratic = RATIO**-self.outlook.order, self.outlook.halvings_for_lags > 0
        return extrapolate(
            self._changes(), first, shrink, self.sampled.scale, is_erratic=is_erratic
        )

    def _evidence(self) -> list[Change]:
        """Return estimates that err on the small side. Saturation could only add to them."""
        changes, first, shrink = self._changes(), int(0 in self._rungs), RATIO**-self.outlook.order
        if len(changes) == first:
            return []
        found = extrapolate(changes[: first + 1], first, shrink, np.inf)
        return [
            changes[first],
            Change(*np.sum(changes[first:], axis=0)),
            Change(found.error, found.stderr**2),
        ]


def _cost(top: int, bottom: int) -> float:
    """Return the steps that one path takes on these rungs, as a multiple of the study's own."""
    return sum(float(RATIO) ** k for k in range(top - 1, bottom + 1))

"""Spends a share of a study's work on measuring the error of its step.

Rung k is the change in a mean from the step 4 dt / 4^k to a quarter of that, on one noise path. A
few paths go down several rungs, which shows gross errors. The rest of the work goes to rung 1 if
an error shows, and otherwise to rung 0, which is cheap and magnifies a small one. A study
of too few paths to pay for rung 1 starts on rung 0, and goes on only if the error there matters.

None of that holds while dt is too long for the equation's fastest rate. Then one change leads from
dt to a step that resolves the rate, and only the next one is extrapolated.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.engine.grid import MAX_STEPS, Grid
from levysde.engine.job import Job, Share
from levysde.engine.moments import merge
from levysde.engine.runner import Runner
from levysde.engine.stiffness import TOO_LONG, TRANSITION
from levysde.estimates.averages import Sampled
from levysde.estimates.crowds import over_crowds
from levysde.estimates.results import Estimate
from levysde.estimates.step_error.changes import Measure
from levysde.estimates.step_error.extrapolation import Change, Extrapolation, extrapolate
from levysde.estimates.step_error.fastest_rate import NOTICEABLE, at_step, spread_over, with_scheme
from levysde.estimates.step_error.resolution import RATIO, Resolution
from levysde.estimates.step_error.verdict import StepError
from levysde.model.compiled import Model
from levysde.schemes import Adaptive, Scheme

_SHARE = 0.3  # of the study's own path-steps
_COST_OF_RULES = 2.2  # a coarse level follows the bridge through each of the finest steps
_SUBSTEPS_WHEN_RESOLVED = 4  # in a step of a quarter of a noisy mode's time
_FEWEST_PATHS = 24
_CROWDS, _SMALLEST_CROWD = 8, 32  # in a mean field
_DEEPEST = 4  # rungs
# To resolve a fast rate: the paths, and the work in units of what goes unnoticed.
_FEWEST_TO_RESOLVE, _ENOUGH_TO_RESOLVE = 32, 512
_USUAL_TO_RESOLVE, _MOST_TO_RESOLVE = 100, 1500
# For each backend: the paths that a step's fixed cost is worth, and path-steps too few to notice.
_OVERHEADS = {"compiled": (16, 2e5), "vectorized": (500, 1e4), "pointwise": (0, 100)}


@dataclass(frozen=True)
class _TwoSchemes(Scheme):
    """A study's own scheme at its own step, and another at finer steps."""

    own: Scheme
    dt: float
    finer: Scheme

    def _on_level(self, dt: float) -> Scheme:
        return self.own if dt > 0.75 * self.dt else self.finer

    def _formula(self, dt: float) -> _core.Scheme:
        return self._on_level(dt)._formula(dt)

    def _for_model(self, model: Model) -> Scheme:
        return _TwoSchemes(self.own._for_model(model), self.dt, self.finer._for_model(model))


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
    resolution: Resolution
    sampled: Sampled
    measure: Measure
    bounds: tuple[Estimate, Estimate] = -math.inf, math.inf
    work: float = 1.0
    reach: float = 1.0

    def run(self) -> StepError:
        """Return the step's error, which is NaN if the steps that it needs could not be run."""
        self._rungs: dict[int, FloatArray] = {}
        self._n_runs, self._lost = 0, 0.0
        self._shrink = RATIO**-self.resolution.order  # of a change, from one rung to the next
        self._overhead, unnoticed = _OVERHEADS[self.model.backend]
        self._overhead += _CROWDS * _SMALLEST_CROWD * self.model.is_mean_field
        self._overhead *= round(min(1 / self.reach, 3))  # the last paths of a block run alone
        least = unnoticed / (self.grid.n_steps * self.reach * self.model.dim)
        own, finer = self.resolution.substeps
        least /= own
        work = self.work / (_COST_OF_RULES if self.model.rules else 1)
        budget = max(_SHARE * work * (len(self.share.paths) + self._overhead), least)
        self._most = max(_MOST_TO_RESOLVE * least, RATIO * budget / _SHARE)
        self._stiffness = self.resolution.rate.value * self.grid.dt
        if self._stiffness > TOO_LONG:
            return self._resolve(budget, least)
        dearer = max(finer / own, 1)  # where a tighter tolerance takes in a faint noisy mode
        if dearer * (_FEWEST_PATHS + self._overhead) * _cost(1, 1) > self._most and dearer > RATIO:
            is_measured = self._sample(0, 0, budget)
        else:
            is_measured = self._suffices_above(budget) or self._descend(budget / dearer)
        if not is_measured:
            return StepError.unknown(self.sampled)._replace(bounds=self.bounds)
        return self._verdict(self._found(), self._evidence())

    def _verdict(self, found: Extrapolation, evidence: list[Change]) -> StepError:
        # Paths that fail at one of the steps are left out at all, which hides their share.
        found = found._replace(stderr=np.hypot(found.stderr, self._lost * self.sampled.spread))
        return StepError(self.sampled, found, evidence, self._lost, self.resolution, self.bounds)

    def _resolve(self, budget: float, unnoticed: float) -> StepError:
        """Run at a step that resolves the fastest rate, or leave the interval unbounded."""
        lags = 2**self.resolution.halvings_for_lags / RATIO
        stride, scheme = RATIO * math.ceil(max(self._stiffness, lags)), self.runner.scheme
        cost, (own, finer) = 1.25 * stride, self.resolution.substeps
        if self.model.takes_substeps:
            cost *= max(_SUBSTEPS_WHEN_RESOLVED / own, 1)
        elif self.resolution.rate.source == TRANSITION and finer * RATIO**2 < stride and lags <= 1:
            # It needs short steps for a short while only, so substeps are cheaper.
            stride, cost, scheme = RATIO**2, 1.25 * RATIO**2 * finer, Adaptive()
        finest = at_step(scheme, self.grid.dt / stride)
        runner = with_scheme(self.runner, _TwoSchemes(self.runner.scheme, self.grid.dt, finest))
        wanted = max(budget / _cost(1, 1), min(len(self.share.paths) / 2, _ENOUGH_TO_RESOLVE))
        count = min(wanted, max(budget, _USUAL_TO_RESOLVE * unnoticed) / cost)
        moments = None
        if (_FEWEST_TO_RESOLVE + self._overhead) * cost <= self._most:
            count = max(int(count), _FEWEST_TO_RESOLVE)
            moments = self._measure(self.grid.n_steps * stride, [1, RATIO, stride], count, runner)
        if moments is None:
            return self._verdict(StepError.unknown(self.sampled).found, [])
        # The study's own spread is no guide here, since the step may have removed it.
        leap, last = (_change(each, self.sampled.event**2) for each in moments)
        rest = extrapolate([last], 0, self._shrink, self.sampled.scale, is_erratic=lags > 1)
        evidence = [last, Change(rest.error, rest.stderr**2)]
        return self._verdict(rest, evidence).plus(leap.mean, np.sqrt(leap.noise))

    def _suffices_above(self, budget: float) -> bool:
        """Try rung 0 alone if no other is affordable, and return whether it settles the matter."""
        if (_FEWEST_PATHS + self._overhead) * _cost(1, 1) <= budget:
            return False
        if not self._sample(0, 0, budget):
            return False
        return bool(np.all(abs(self._found().error) <= self.sampled.stderr + self.sampled.rounding))

    def _descend(self, budget: float) -> bool:
        """Spend the budget on the rungs that tell most, and return whether rung 1 could be run."""
        depth = self._affordable(budget / 3)
        if for_lags := self.resolution.halvings_for_lags:
            depth = min((for_lags + 1) // 2, self._affordable(budget))
            self._rungs.clear()  # rung 0 may have a grid of its own, with other lags
        # Where the budget allows one rung only, it goes to one run, since each has an overhead.
        first = budget * (1 / 3 if depth > 1 else 3 / 4)
        while depth > 0 and not self._sample(1, depth, first):
            depth -= 1
        if depth == 0:
            return False
        rest = budget - first
        magnifies = self._is_vague(0.3) and not self._is_clear(5)
        if not for_lags and (magnifies or not self.resolution.is_order_known):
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
        # With substeps, the pilot knows no deeper rung's cost.
        deepest = 1 if self.model.takes_substeps else _DEEPEST
        return max([1, *(k for k in range(deepest + 1) if paths * _cost(1, k) <= budget)])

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
            if n_steps > 1.25 * self.grid.n_steps or self._stiffness > NOTICEABLE:
                return False
        count = max(int(budget / _cost(top, bottom)) - self._overhead, _FEWEST_PATHS)
        strides = [RATIO**k for k in range(bottom - top + 2)]
        # A coarser step may be unstable where the study's own is not.
        moments = self._measure(n_steps, strides, count, self.runner, is_coarser=top == 0)
        if moments is None:
            return False
        for k, added in enumerate(moments, top):
            self._rungs[k] = merge(self._rungs[k], added) if k in self._rungs else added
        return True

    def _measure(
        self, n_steps: int, strides: list[int], count: int, runner: Runner, is_coarser: bool = False
    ) -> FloatArray | None:
        """Return the moments of the changes on new paths, unless too many of them fail."""
        grid = self.grid._replace(n_steps=n_steps)
        if n_steps > MAX_STEPS or grid.dt < 2 * math.ulp(max(map(abs, grid.span))):
            return None
        self._n_runs += 1
        job = Job(self.model, grid, strides=strides, ensemble=_core.MAX_ENSEMBLES - self._n_runs)
        measure = functools.partial(self.measure, runner)
        try:
            if self.model.is_mean_field:
                size = max(count // _CROWDS, _SMALLEST_CROWD)
                count = _CROWDS * size
                moments = over_crowds(measure, job, self.share, _CROWDS, size)
            else:
                moments = measure(job, spread_over(self.share, count))
        except MemoryError:  # for the history of a delay
            return None
        lost = 1 - moments[..., 0].min() / count
        if lost > 0.9 or (is_coarser and (lost > 0 or not np.isfinite(moments).all())):
            return None
        self._lost = max(self._lost, lost)
        return moments

    def _changes(self) -> list[Change]:
        changes, sampled, floor = [], self.sampled, np.zeros(())
        least = sampled.spread**2 * self.resolution.has_rare_changes
        for k in sorted(self._rungs):
            count, mean, squares = np.moveaxis(self._rungs[k], -1, 0)
            with np.errstate(all="ignore"):
                # A few paths may all miss the rare ones that change much. One is allowed for, and
                # the variance is not believed to fall faster than a strong order can explain.
                largest = np.maximum(sampled.event, sampled.spread / 2) ** 2
                square = np.where(squares > 0, np.minimum(largest, 10 * squares), sampled.event**2)
                unseen = np.minimum(square / count, sampled.spread**2 / 2**k)
                variance = np.maximum(squares / (count - 1), np.maximum(floor, least))
                floor = variance / np.where(sampled.event > 0, RATIO, RATIO**2) * (k > 0)
                changes.append(Change(mean, (variance + unseen) / count))
        return changes

    def _found(self) -> Extrapolation:
        changes, first = self._changes(), int(0 in self._rungs)
        is_erratic = self.resolution.halvings_for_lags > 0
        return extrapolate(changes, first, self._shrink, self.sampled.scale, is_erratic=is_erratic)

    def _evidence(self) -> list[Change]:
        """Return estimates that err on the small side. Saturation could only add to them."""
        changes, first = self._changes(), int(0 in self._rungs)
        if len(changes) == first:
            return []
        found = extrapolate(changes[: first + 1], first, self._shrink, np.inf)
        total = Change(*np.sum(changes[first:], axis=0))
        return [changes[first], total, Change(found.error, found.stderr**2)]


def _change(moments: FloatArray, unseen: FloatArray) -> Change:
    """Return the mean change, allowing for one more path that changes by the root of `unseen`."""
    count, mean, squares = np.moveaxis(moments, -1, 0)
    return Change(mean, (squares + unseen) / (count - 1) / count)


def _cost(top: int, bottom: int) -> float:
    """Return the steps that one path takes on these rungs, as a multiple of the study's own."""
    return sum(float(RATIO) ** k for k in range(top - 1, bottom + 1))

"""From a poor start to the maximum: cheap likelihoods first, and other ways if that fails."""

from collections.abc import Mapping

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.progress import Progress
from levysde.inference.likelihood import Likelihood
from levysde.inference.search.ascent import ascend
from levysde.inference.search.maximum import Maximum, examine
from levysde.inference.search.objective import Bounds, Objective

_ROUGH_GAIN, _FINE_GAIN = 0.05, 1e-3  # in log-likelihood, below which a climb ends


class Meter(Progress):
    """Counts transitions evaluated. Their number is not known ahead, so the total grows."""

    _left = 0

    def count(self, transitions: int) -> None:
        if self._left < transitions:
            self._left += 100 * transitions
            self.expect(100 * transitions)
        self._left -= transitions
        self.complete(transitions)

    def close(self) -> None:
        self.expect(-self._left)
        self.show()
        super().close()


def _refusal(likelihood: Likelihood, values: Mapping[str, float]) -> ValueError | None:
    try:
        likelihood.terms(values)
    except ValueError as error:
        return error
    return None


def maximize(target: Likelihood, start: dict[str, float], bounds: Bounds, meter: Meter) -> Maximum:
    """Cheap likelihoods lead the way, as they exist far from the maximum too."""
    leaders = target.leaders()
    if not leaders or _refusal(leaders[0], start):
        if error := _refusal(target, start):
            raise ValueError(f"The model can't be fitted from start = {start}. {error}") from None
        leaders = []
    objective = Objective([*leaders, target][0], start, bounds, meter.count)
    first = objective.point(objective.start)

    def lead(held: int | None = None) -> FloatArray:
        point = first
        for leader in leaders or [target] * (held is not None):
            objective.switch(leader)
            if objective.terms(point) is not None:
                if held is not None:
                    point, _ = ascend(objective, point, _ROUGH_GAIN, held)
                point, _ = ascend(objective, point, _ROUGH_GAIN)
        objective.switch(target)
        return point

    near = lead()
    if not (best := _maximum_from(objective, near) or _maximum_from(objective, first)):
        values = objective.named(objective.values(near))
        raise ValueError(f"The model can't be fitted near {values}. {_refusal(target, values)}")
    if best.is_clear or not (leaders or best.undetermined):
        return best
    # One parameter may have switched off another, as k = 0 does m in k (m - x). So hold it a while.
    suspects = [*best.on_bound, *best.undetermined] if best.converged else objective.names
    for name in suspects:
        if objective.llf(point := lead(objective.names.index(name))) > best.llf - 1:
            best = _higher(best, _maximum_from(objective, point))
        if best.is_clear:
            return best
    # Or the part of the data has misled, as it lacks a rare jump.
    if len(leaders) == 1 and len(leaders[0]) < len(target) and objective.llf(first) > -np.inf:
        point, _ = ascend(objective, first, _ROUGH_GAIN)
        if objective.llf(point) > best.llf or not best.converged:
            best = _higher(best, _maximum_from(objective, point))
    return best


def _higher(best: Maximum, other: Maximum | None) -> Maximum:
    if other is None:
        return best
    return max(best, other, key=lambda maximum: maximum.llf + 0.01 * maximum.converged)


def _maximum_from(objective: Objective, point: FloatArray) -> Maximum | None:
    if objective.terms(point) is None:
        return None

    def refined(point: FloatArray) -> bool:
        values, *axes = objective.neighbours(point)
        changed = False
        while objective.likelihood.refine(values, axes):
            objective.switch(objective.likelihood)
            changed = True
        return changed

    point, derivatives = ascend(objective, point, _FINE_GAIN)
    while refined(point):
        point, derivatives = ascend(objective, point, _FINE_GAIN)
    return examine(objective, point, derivatives)

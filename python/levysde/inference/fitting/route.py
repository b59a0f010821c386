"""The way from a poor start to the top: cheap likelihoods first, and other ways if that fails."""

from collections.abc import Mapping

from levysde._checks import FloatArray
from levysde.engine.progress import Progress
from levysde.inference.fitting.likelihood import Likelihood
from levysde.inference.fitting.search import climb
from levysde.inference.fitting.summit import Summit, survey
from levysde.inference.fitting.surface import Bounds, Surface

_ROUGH_TRANSITIONS = 3000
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


def maximize(target: Likelihood, start: dict[str, float], bounds: Bounds, meter: Meter) -> Summit:
    """Euler's likelihood on a part of the data leads the way, as it exists far from the top too."""
    few = target.data.thinned(_ROUGH_TRANSITIONS)
    methods = ("rough", "flow") if target.method == "generator" else ("rough",)
    leaders = [Likelihood(target.model, few, method) for method in methods]
    if _refusal(leaders[0], start):
        if error := _refusal(target, start):
            raise ValueError(f"The model can't be fitted from start = {start}. {error}") from None
        leaders = []
    surface = Surface([*leaders, target][0], start, bounds, meter.count)
    first = surface.point(surface.start)

    def lead(held: int | None = None) -> FloatArray:
        point = first
        for leader in leaders:
            surface.switch(leader)
            if surface.terms(point) is not None:
                if held is not None:
                    point, _ = climb(surface, point, _ROUGH_GAIN, held)
                point, _ = climb(surface, point, _ROUGH_GAIN)
        surface.switch(target)
        return point

    near = lead()
    if not (best := _summit_from(surface, near) or _summit_from(surface, first)):
        values = surface.named(surface.values(near))
        raise ValueError(f"The model can't be fitted near {values}. {_refusal(target, values)}")
    if best.is_clear or not leaders:
        return best
    # One parameter may have switched off another, as k = 0 does m in k (m - x). So hold it a while.
    suspects = [*best.on_bound, *best.undetermined] if best.converged else surface.names
    for name in suspects:
        if surface.height(point := lead(surface.names.index(name))) > best.height - 1:
            best = _higher(best, _summit_from(surface, point))
        if best.is_clear:
            return best
    # Or the part of the data has misled, as it lacks a rare jump.
    if few is not target.data and target.method != "generator":
        best = _higher(best, _summit_from(surface, first))
    return best


def _higher(best: Summit, other: Summit | None) -> Summit:
    if other is None:
        return best
    return max(best, other, key=lambda summit: summit.height + 0.01 * summit.converged)


def _summit_from(surface: Surface, point: FloatArray) -> Summit | None:
    if surface.terms(point) is None:
        return None

    def refined(point: FloatArray) -> bool:
        changed = False
        while surface.likelihood.refine(surface.named(surface.values(point))):
            surface.switch(surface.likelihood)
            changed = True
        return changed

    point, slopes = climb(surface, point, _FINE_GAIN)
    while refined(point):
        point, slopes = climb(surface, point, _FINE_GAIN)
    return survey(surface, point, slopes)

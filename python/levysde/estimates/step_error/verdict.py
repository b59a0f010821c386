"""What a measured error of the step means for an estimate: its interval, and a warning."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.stiffness import TOO_LONG
from levysde.estimates.averages import NORMAL_975, Sampled
from levysde.estimates.results import Estimate
from levysde.estimates.step_error.extrapolation import SLOWEST, Change, Extrapolation
from levysde.estimates.step_error.resolution import Resolution
from levysde.estimates.study import Study

_REACH = 2.4  # standard errors: those of the step rest on few paths, with skewed changes
SHORT = 0.2  # rate times step, in a step that is advised
_MUCH_WIDER = 5.0
_NEGLIGIBLE = 0.02  # of the spread between paths


class StepError(NamedTuple):
    """`evidence` has estimates that err on the small side, and `lost` is the share of failed paths.

    The equation's value is known to lie between the `bounds`.
    """

    sampled: Sampled
    found: Extrapolation
    evidence: list[Change]
    lost: float = 0.0
    resolution: Resolution | None = None
    bounds: tuple[Estimate, Estimate] = -math.inf, math.inf

    @classmethod
    def unknown(cls, sampled: Sampled) -> StepError:
        nan = np.full(sampled.value.shape, np.nan)
        return cls(sampled, Extrapolation(nan, nan, nan), [])

    @property
    def error(self) -> FloatArray:
        value, (least, most) = self.sampled.value, self.bounds
        return np.asarray(np.clip(self.found.error, value - most, value - least))

    @property
    def is_unbounded(self) -> bool:
        """Whether the step is known to be too long, and no run could show by how much."""
        is_unknown = not self.evidence and bool(np.isnan(self.error).all())
        return self.resolution is not None and is_unknown

    def plus(self, error: FloatArray, stderr: FloatArray) -> StepError:
        """Return the sum with an error from another cause."""
        before, noise, shrink = self.found
        found = Extrapolation(before + error, np.hypot(noise, stderr), shrink)
        evidence = [Change(mean + error, noise + stderr**2) for mean, noise in self.evidence]
        return self._replace(found=found, evidence=evidence)

    def interval(self) -> tuple[FloatArray, FloatArray]:
        """Return the least interval that holds those of the estimate and of its extrapolation."""
        value, _, _, below, above, _ = self.sampled
        with np.errstate(invalid="ignore", over="ignore"):
            reach = _REACH * self.found.stderr
            low = np.fmin(value - below, value - self.error - np.hypot(below, reach))
            high = np.fmax(value + above, value - self.error + np.hypot(above, reach))
        if self.is_unbounded:
            low, high = np.full_like(low, -np.inf), np.full_like(high, np.inf)
        return np.clip(low, *self.bounds), np.clip(high, *self.bounds)

    def report(self, study: Study, dt: float, subject: Callable[[int], str]) -> None:
        """Warn if the error matters, naming the worst entry by `subject`."""
        sampled, found, resolution = self.sampled, self.found, self.resolution
        if resolution is None:
            study.notes.append("No other step could be run, so the interval is for sampling alone.")
            return
        rate, is_too_long = resolution.rate, resolution.rate.value * dt > TOO_LONG
        longest = min(dt / 2, SHORT / rate.value) if is_too_long else dt / 2
        if self.is_unbounded:
            study.caution(
                f"{rate.describe(dt)}, and steps that resolve it would cost too much or fail. So "
                "the step's error is unknown, and the interval is unbounded. "
                f"Use {resolution.cure}dt = {_rounded_down(longest):g} or less."
            )
            return
        # The more entries there are, the further one of them strays by chance.
        margin = math.sqrt(6 + 2 * math.log(self.error.size))
        with np.errstate(all="ignore"):
            sizes = np.abs([self.error, *(each.mean for each in self.evidence)])
            noises = np.array([found.stderr, *(np.sqrt(each.noise) for each in self.evidence)])
            least = np.where(sizes > margin * noises, sizes - margin / 2 * noises, 0).max(axis=0)
            # Where all paths agree, the value's own size stands in for their spread.
            size = abs(sampled.value).max() + abs(self.error)
            spread = np.where(sampled.spread > sampled.rounding, sampled.spread, size)
            allowed = np.maximum(np.maximum(sampled.below, sampled.above), _NEGLIGIBLE * spread)
            least = np.minimum(least, abs(self.error))
            if is_too_long:  # then a wide interval needs explaining, even if the error is unclear
                least = np.fmax(least, (abs(self.error) + _REACH * found.stderr) / _MUCH_WIDER)
            excess = np.nan_to_num(least / allowed).ravel()
        if self.lost:
            study.notes.append(f"{self.lost:.2%} of the paths that checked the step failed.")
        if excess[worst := int(excess.argmax())] > 1:
            error, limit = abs(self.error.flat[worst]), allowed.flat[worst]
            settled = found.shrink.flat[worst] < SLOWEST
            better = dt * (limit / max(error, limit)) ** (1 / resolution.order)
            cause = f"{rate.describe(dt)}. " if is_too_long else ""
            study.caution(
                f"At dt = {dt:g} the step's error in {subject(worst)} is about "
                f"{self.error.flat[worst]:.2g}{'' if settled else ' or more'}, where sampling "
                f"explains {NORMAL_975 * sampled.stderr.flat[worst]:.2g}. "
                f"{cause}Use {resolution.cure}dt = {_rounded_down(min(better, longest)):g} or less."
            )


def _rounded_down(value: float) -> float:
    """Return the nearest 1, 2 or 5 times a power of ten that is not above the value."""
    power = 10.0 ** math.floor(math.log10(max(value, 1e-300)))
    return power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= value)

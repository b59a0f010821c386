"""The derivative along one parameter, by differences on common noise.

Differences of second order are taken at the widths h and 2 h. A third of their gap estimates the
bias of the first, and is taken off it. The width is kept as large as that bias allows, since where
paths or f jump, the variance grows like 1 / h.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde.engine.job import Job, Share
from levysde.engine.runner import Runner
from levysde.estimates.averages import Average
from levysde.studies.sensitivities.runs import Combination, Variant, final_values

Shifted: TypeAlias = Callable[[float], Variant]
Pilot: TypeAlias = Callable[[list[Variant]], tuple[FloatArray, NDArray[np.bool_]]]

_MOST_ROUNDS = 12
_MOST_RERUNS = 4
_TOLERATED = 0.75  # standard errors of bias, before it is taken off
_AIMED_AT = 0.3
_NARROWEST = 1e-7  # of the first width; below it rounding takes over


class DifferenceRule(NamedTuple):
    """Shifts in units of h, and their weights in the differences at h and at 2 h."""

    shifts: tuple[float, ...]
    narrow: tuple[float, ...]
    wide: tuple[float, ...]


_CENTRAL = DifferenceRule((-1, 1, -2, 2), (-0.5, 0.5, 0, 0), (0, 0, -0.25, 0.25))
_ONE_SIDED = DifferenceRule((0, 1, 2, 4), (-1.5, 2, -0.5, 0), (-0.75, 0, 1, -0.25))


class Difference(NamedTuple):
    """A stencil at one width, which is negative if it looks backwards, and each shift's model."""

    stencil: DifferenceRule
    width: float
    variants: list[Variant]

    def of(self, values: FloatArray) -> FloatArray:
        """From f as (shift, path, entry), return the derivatives, their bias and f in a row."""
        changes = (values - values[0]) / self.width
        narrow, wide = (
            sum(weight * change for weight, change in zip(weights, changes, strict=True))
            for weights in (self.stencil.narrow, self.stencil.wide)
        )
        bias = (wide - narrow) / 3
        return np.hstack([narrow - bias, bias, values[0]])

    def slopes(self) -> Combination:
        """Return the derivatives alone."""
        return Combination(self.variants, lambda values: self.of(values)[:, : values.shape[-1]])

    def excess(self, average: Average, n_paths: int) -> float:
        """Return the largest bias in units of the standard error that `n_paths` paths give."""
        slope, bias, size = np.split(average.mean, 3)
        spread, noise, _ = np.split(np.sqrt(average.variance), 3)
        rounding = 1e-7 * abs(slope) + 1e-13 * abs(size / self.width) + 1e-300
        if average.tails.size < n_paths:  # a pilot's evidence must stand out from its own noise
            bias = np.maximum(abs(bias) - 2 * noise / average.tails.size**0.5, 0)
        return float(np.nan_to_num(abs(bias) / (spread / n_paths**0.5 + rounding)).max())


class Derivative(NamedTuple):
    """`average` has the columns of `Difference.of`."""

    average: Average
    difference: Difference
    settled: bool


def differentiate(
    runner: Runner, job: Job, share: Share, name: str, shifted: Shifted, size: float
) -> Derivative:
    """Choose a width on paths of their own, and then make it narrower if the run shows a bias."""
    n_paths = len(share.paths)
    few = share.part(0, max(2000, min(n_paths // 16, 50_000)))
    pilot = functools.partial(final_values, runner, replace(job, ensemble=1), few)
    (centre,), (alive,) = pilot([shifted(0.0)])
    variance = centre[alive].var(axis=0) if alive.any() else np.zeros(centre.shape[1])
    # Shifts of about n^(-1/5) of f's own spread balance bias and variance for a step in f.
    goal, first = 2 * n_paths**-0.2, (size or 1.0) / 8

    def tried(width: float) -> tuple[Difference, FloatArray]:
        return _feasible(name, shifted, width, pilot, int(alive.sum()))

    width, may_grow = first, True
    for _ in range(_MOST_ROUNDS):
        difference, values = tried(width)
        may_grow &= difference.stencil is _CENTRAL and difference.width == width < 1 / 8
        width, change = abs(difference.width), values[1] - values[0]
        if change.size == 0 or width <= _NARROWEST * first:
            break
        noisy = variance > 1e-20 * np.mean(values[0] ** 2, axis=0)
        moved = np.max(np.mean(change**2, axis=0)[noisy] / (2 * variance[noisy]), initial=0.0)
        excess = difference.excess(Average.of(difference.of(values)), n_paths)
        few_change = np.mean((abs(change) > 1e-9 * abs(values[0])).any(axis=1)) < 0.5
        if moved > 1.5 * goal or excess > _TOLERATED:
            factor = min(goal / max(moved, goal), _narrowing(excess))
            width, may_grow = width * max(factor, 1 / 16), False
        elif may_grow and few_change and moved < goal / 3:
            width = min(width * min(goal / (moved + 1e-300), 1e3) ** 0.75, 1 / 8)
        else:
            break

    for reruns in range(_MOST_RERUNS + 1):
        average = Combination(difference.variants, difference.of).average(runner, job, share)
        excess, width = difference.excess(average, average.tails.size or 1), abs(difference.width)
        if excess <= _TOLERATED or reruns == _MOST_RERUNS:
            break
        difference, _ = tried(width * _narrowing(excess))
    return Derivative(average, difference, excess <= _TOLERATED)


def _narrowing(excess: float) -> float:
    return 1.0 if excess <= _TOLERATED else max(min((_AIMED_AT / excess) ** 0.5, 0.5), 1 / 16)


def _feasible(
    name: str, shifted: Shifted, width: float, pilot: Pilot, n_alive: int
) -> tuple[Difference, FloatArray]:
    """Return the widest difference that the model accepts, and its values on the pilot's paths."""
    choices = [(_CENTRAL, width / 2**k) for k in range(4)]
    choices += [(_ONE_SIDED, side * width / 2 / 8**k) for k in range(4) for side in (1, -1)]
    fallback, refusal = None, None
    for stencil, h in choices:
        try:
            variants = [shifted(shift * h) for shift in stencil.shifts]
            values, alive = pilot(variants)
        except (ValueError, TypeError, ArithmeticError) as error:  # a root may have turned complex
            refusal = error
            continue
        found = Difference(stencil, h, variants), values[:, alive.all(axis=0)]
        # Beyond a bound that the model does not check, its paths fail instead.
        if alive.sum(axis=1).min() >= n_alive - 4 * (alive.shape[1] - n_alive) ** 0.5:
            return found
        fallback = fallback or found
    if fallback is None:
        raise ValueError(
            f"The model refuses every shift of {name}: {refusal} Leave it out of wrt."
        ) from refusal
    return fallback

"""From the changes in a mean as the step shrinks, to what is left at step 0.

At weak order p, each change is about ratio^-p times the one before. That is only a forecast: a
Kalman filter weighs it against each measured change, so precise changes are taken as they are,
and noisy ones count little unless they are far from it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray

_FORECAST_ERROR = 0.12  # as a share of the change before
_FIRST_FORECAST_ERROR = 0.3  # from a step above the one in question, where the order holds least
_SURPRISE = 3.0  # standard errors, beyond which the forecast is given up
SLOWEST = 0.75  # changes that shrink less than this from rung to rung have not settled


class Change(NamedTuple):
    """A mean at one step less that at the next finer one, and the variance of this estimate."""

    mean: FloatArray
    noise: FloatArray


class Extrapolation(NamedTuple):
    """The sum of some changes and of all that would follow, its standard error, and the factor by
    which the last change shrank."""

    error: FloatArray
    stderr: FloatArray
    shrink: FloatArray


def extrapolate(
    changes: Sequence[Change],
    first: int,
    shrink: float,
    scale: FloatArray | float,
    *,
    is_erratic: bool = False,
) -> Extrapolation:
    """Return the error at the coarser step of ``changes[first]``, or after the last change.

    `shrink` is the factor that the order predicts. A change near `scale` in size, such as the
    spread between paths, may be far from the range in which that holds. Erratic changes follow it
    on average only.
    """
    with np.errstate(all="ignore"):
        # In these units nothing overflows when it is squared.
        unit = np.max([abs(c.mean) for c in changes], axis=0) + np.nan_to_num(scale, posinf=0)
        unit = np.where(unit > 0, unit, 1.0)
        scaled = [Change(c.mean / unit, c.noise / unit / unit) for c in changes]
        error, variance, fitted = _filtered(scaled, first, shrink, scale / unit, is_erratic)
        return Extrapolation(error * unit, np.sqrt(np.maximum(variance, 0)) * unit, fitted)


def _filtered(
    changes: Sequence[Change], first: int, shrink: float, scale: FloatArray, is_erratic: bool
) -> tuple[FloatArray, FloatArray, FloatArray]:
    def forecast_variance(
        change: FloatArray, variance: FloatArray, error: float, most: float = 1.0
    ) -> FloatArray:
        square = change**2 + variance
        return np.asarray(square * (error + np.fmin(np.sqrt(square) / (scale + 1e-300), most)) ** 2)

    change, variance = changes[0]
    total = total_variance = covariance = np.zeros_like(change)
    fitted = np.full_like(change, shrink)
    for k, measured in enumerate(changes):
        if k > 0:
            before, noise_before = change, variance
            gap = measured.mean - shrink * change
            error = _FIRST_FORECAST_ERROR if k <= first else _FORECAST_ERROR
            expected = shrink**2 * variance + forecast_variance(change, variance, error)
            surprising = gap**2 > _SURPRISE**2 * (expected + measured.noise)
            expected = np.where(surprising, gap**2, expected)
            if is_erratic:
                expected = np.max([expected, gap**2, measured.noise], axis=0)
            weight = 1 / (expected + measured.noise + 1e-300)
            covariance = shrink * covariance
            total = total + covariance * weight * gap
            total_variance = total_variance - covariance**2 * weight
            covariance = covariance * measured.noise * weight
            change = shrink * change + expected * weight * gap
            variance = expected * measured.noise * weight
            blur = _SURPRISE**2 * (noise_before + variance) + 1e-300
            fitted = np.clip((change * before + shrink * blur) / (before**2 + blur), 0, SLOWEST)
        if k >= first:
            total = total + change
            total_variance = total_variance + variance + 2 * covariance
            covariance = covariance + variance
    rest = fitted / (1 - fitted)
    slack = forecast_variance(change, variance, _FORECAST_ERROR, most=0.5)
    slack = slack + (change * (fitted - shrink) / 2) ** 2
    if is_erratic:  # the last change may be small by chance
        recalled = [(each.mean * shrink**k) ** 2 for k, each in enumerate(changes[::-1], 1)]
        slack = slack + np.max(recalled, axis=0)
    total_variance = total_variance + 2 * rest * covariance + rest**2 * variance
    return total + rest * change, total_variance + slack / (1 - fitted) ** 4, fitted

"""From the moments of errors to an order, its interval, and the reasons to doubt it."""

import math
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.moments import merge_tree

_RESAMPLES = 999
_BEND = 0.15  # a local slope may differ from the order by this, beyond its own noise
_FEW_PATHS = 50


class OrderFit(NamedTuple):
    errors: FloatArray
    stderr: FloatArray
    effective_paths: FloatArray
    order: float = math.nan
    interval: tuple[float, float] = (math.nan, math.nan)
    caveats: tuple[str, ...] = ()


def fit_order(dts: FloatArray, groups: FloatArray, p: float, rounding: float, key: int) -> OrderFit:
    """Fit log error to log dt. Errors up to `rounding` are too small to mean anything."""
    counts, mean, squares = merge_tree(groups).T
    n = counts[0]
    with np.errstate(all="ignore"):
        errors = mean ** (1 / p)
        second = squares / n + mean**2
        effective = np.where(second < np.inf, n * mean**2 / second, np.nan)
        spread = np.sqrt(squares / n / (n - 1)) / mean
        fit = OrderFit(errors, np.where(errors == 0, 0, errors * spread / p), effective)
    if not np.isfinite(errors).all():
        caveat = (
            f"The error at dt = {dts[~np.isfinite(errors)][0]:g} is not finite: its power p = "
            f"{p:g} overflowed, or the exact solution is undefined on some path."
        )
        return fit._replace(caveats=(caveat,))
    if (lost := errors <= rounding).any():
        caveat = (
            f"The error at dt = {dts[lost][0]:g} is {errors[lost][0]:.2g}, at rounding level, so "
            "no order can be read. The scheme may be exact for this equation; if not, use larger "
            "steps."
        )
        return fit._replace(caveats=(caveat,))

    caveats = []
    if not np.isfinite(effective).all():
        caveats.append(
            f"The errors' power 2 p = {2 * p:g} is beyond the range of floats, so their standard "
            "errors are unknown. Use a smaller p, or measure x in other units."
        )
    elif effective.min() < min(_FEW_PATHS, n / 10):
        caveats.append(
            f"A few paths carry the error: at dt = {dts[effective.argmin()]:g} the {n:,.0f} paths "
            f"count as {effective.min():.0f}. The errors probably read low, and the interval may "
            f"miss the order. Use more paths{' or p=1' if p > 1 else ''}."
        )
    shares = (groups[..., 0] * groups[..., 1] / (n * mean)).T
    fit = fit_line(fit._replace(caveats=tuple(caveats)), dts, errors, shares, p, key)
    return fit if n > 1 else fit._replace(interval=(math.nan, math.nan))


def fit_line(
    fit: OrderFit, dts: FloatArray, errors: FloatArray, shares: FloatArray, p: float, key: int
) -> OrderFit:
    """Add the order of these errors. `shares` is each group of paths' part in errors^p."""
    centred = np.log(dts) - np.log(dts).mean()
    weights = centred / np.sum(centred**2)
    order = float(np.sum(weights * np.log(errors)))
    margin = _bootstrap_margin(shares, weights, key) / p
    caveats = list(fit.caveats)
    if (slopes := _bent_slopes(dts, errors, shares / p, weights)) is not None:
        caveats.append(
            "The points are not on a line: the slopes between neighbours are "
            f"{', '.join(f'{slope:.2f}' for slope in slopes)}. No one order describes them; use "
            "smaller steps, and stay well above any reference step."
        )
    interval = order - margin, order + margin
    return fit._replace(order=order, interval=interval, caveats=tuple(caveats))


def _bootstrap_margin(shares: FloatArray, weights: FloatArray, key: int) -> float:
    """Return the 95% half-width of ``weights @ log(totals)``, by the symmetric bootstrap-t.

    Groups of paths are resampled whole, which keeps the correlation between step sizes. The weights
    sum to 0, so a group's influence is ``weights @ shares`` whatever its count.
    """
    n_groups = shares.shape[1]
    error = math.sqrt(np.sum((weights @ shares) ** 2))
    if error < 1e-12:  # an equation without noise
        return 0.0
    picks = np.random.default_rng(key).integers(n_groups, size=(_RESAMPLES, n_groups))
    picks += n_groups * np.arange(_RESAMPLES)[:, None]
    counts = np.bincount(picks.ravel(), minlength=picks.size).reshape(picks.shape).astype(float)
    with np.errstate(all="ignore"):
        totals = np.einsum("rg,lg->rl", counts, shares)
        influence = np.einsum("rl,lg->rg", weights / totals, shares)
        errors = np.sqrt(np.einsum("rg,rg,rg->r", counts, influence, influence))
        t = np.abs(np.sum(weights * np.log(totals), axis=1)) / errors
    return error * float(np.sort(np.where(np.isnan(t), np.inf, t))[int(0.95 * _RESAMPLES)])


def _bent_slopes(
    dts: FloatArray, errors: FloatArray, shares: FloatArray, weights: FloatArray
) -> FloatArray | None:
    """Return the slopes between neighbours, if one clearly differs from the fitted slope."""
    local = np.diff(np.eye(len(dts)), axis=0) / np.diff(np.log(dts))[:, None]
    noise = np.sqrt(np.sum(((local - weights) @ shares) ** 2, axis=1))
    bent = np.abs((local - weights) @ np.log(errors)) > _BEND + 3 * noise
    return local @ np.log(errors) if bent.any() else None

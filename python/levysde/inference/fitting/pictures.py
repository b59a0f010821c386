"""The record, the fitted drift over binned increments, and the residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from levysde._checks import FloatArray
from levysde._host.extras import require_extra
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.steps import follow
from levysde.inference.fitting.transitions import Transitions
from levysde.plotting import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 30
_LEAST_IN_BIN = 8


def draw(
    coefficients: Coefficients, data: Transitions, uniforms: FloatArray, ax: Axes | None, i: int
) -> Axes:
    """Draw the three panels for component i, and return the record's."""
    name = "x" if coefficients.model.scalar else f"x[{i}]"
    top, left, right = panels(ax)
    record(top, data, i, name)
    with np.errstate(all="ignore"):
        drift(left, coefficients, data, i, name)
    residuals(right, uniforms[i])
    return top


def panels(ax: Axes | None) -> list[Axes]:
    """Return a wide panel over two small ones, in a new figure or in the place of `ax`."""
    if ax is None:
        figure = require_extra("matplotlib.pyplot", "plot").figure(
            None, (9, 6), layout="constrained"
        )
        return list(figure.subplot_mosaic("aa;bc").values())
    if (place := axes_or_new(ax).get_subplotspec()) is None:
        raise TypeError("ax must be a subplot, so that it can be divided into three panels.")
    grid = place.subgridspec(2, 2, hspace=0.35, wspace=0.3)
    ax.set_subplotspec(grid[0, :])
    return [ax, *(ax.figure.add_subplot(grid[1, k]) for k in range(2))]


def record(ax: Axes, data: Transitions, i: int, name: str) -> None:
    for one in data.records:
        ax.plot(one.t, one.x[:, i], linewidth=0.6)
    ax.set(xlabel="t", ylabel=name)


def drift(ax: Axes, coefficients: Coefficients, data: Transitions, i: int, name: str) -> None:
    """Draw medians, since increments with heavy tails may have no mean."""
    x = data.start[i]
    low, high = np.quantile(x, [0.002, 0.998])
    edges = np.linspace(low, high, min(_BINS, len(x) // 30 + 2) + 1)
    bins = np.digitize(x, edges)
    groups = [bins == k for k in range(1, len(edges))]
    groups = [group for group in groups if group.sum() >= _LEAST_IN_BIN] or [bins >= 0]

    def binned(values: FloatArray, level: float = 0.5) -> FloatArray:
        return np.array([np.quantile(values[group], level) for group in groups])

    slopes, places = (data.end[i] - x) / data.dt, binned(x)
    errors = (binned(slopes, 0.75) - binned(slopes, 0.25)) * 0.93 / np.sqrt(np.sum(groups, axis=1))
    ax.axhline(0, color="0.8", linewidth=0.8)
    label = "median increment / dt"
    ax.errorbar(places, binned(slopes), 2 * errors, fmt="o", color="0.3", ms=3, lw=0.8, label=label)
    fitted = coefficients.drift(data.t, data.start)[i]
    ax.plot(places, binned(fitted), color="C1", label="fitted drift")
    moved = _typical_move(coefficients, data, i) / data.dt
    ax.plot(places, binned(moved), "--", color="C0", label="model's typical step / dt")
    ax.set(xlabel=name, ylabel="drift")
    ax.legend(fontsize="small")


def _typical_move(coefficients: Coefficients, data: Transitions, i: int) -> FloatArray:
    """The drift's flow, and the median of the noise, which a skewed law shifts."""
    laws, dt = coefficients.laws, float(np.median(data.dt))
    move = follow(coefficients, data.t, data.dt, data.start, 1)[i] - data.start[i]
    for (row, k), c in coefficients.matrices(coefficients.noise(data.t, data.start))[1].items():
        if row == i:
            move += c * laws[k].ppf(0.5, dt) * data.dt / dt
    return np.asarray(move)


def residuals(ax: Axes, values: FloatArray) -> None:
    bins = int(np.clip(len(values) // 50, 5, 40))
    margin = 1.96 * np.sqrt((bins - 1) / len(values))
    ax.stairs(*np.histogram(values, bins, (0, 1), density=True), fill=True, alpha=0.6)
    ax.axhspan(1 - margin, 1 + margin, color="0.3", alpha=0.25, lw=0, label="95% band if uniform")
    ax.set(xlabel="residual", ylabel="density", xlim=(0, 1), ylim=(0, None))
    ax.legend(loc="lower center", fontsize="small")

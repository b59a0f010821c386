"""Pictures of a hidden state and of its observations."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from levysde._checks import FloatArray
from levysde.plotting import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from levysde.inference.filtering.problem import Problem

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)


def bands(ax: Axes | None, problem: Problem, levels: FloatArray, i: int, label: str) -> Axes:
    """Draw the quantiles (row, level) of component i, with each column that is centred on it."""
    ax, model, t = axes_or_new(ax), problem.model, problem.record.t
    for low, opacity, name in (0, 0.2, "95%"), (1, 0.35, "50%"):
        ax.fill_between(t, *levels.T[[low, -1 - low]], color="C0", alpha=opacity, lw=0, label=name)
    ax.plot(t, levels[:, 2], color="C0", linewidth=1.2, label=f"{label} median")
    for y, nodes in zip(problem.record.x.T, problem.observation.parameters, strict=True):
        if model.node(model.reported[i]) in nodes:
            ax.plot(
                t, y, ".", color="0.25", ms=4 if len(t) < 500 else 1.5, zorder=0.5, label="data"
            )
    ax.set(xlabel="t", ylabel="x" if model.scalar else f"x[{i}]")
    ax.legend(fontsize="small")
    return ax


def record(ax: Axes | None, t: FloatArray, states: FloatArray, seen: FloatArray) -> Axes:
    ax = axes_or_new(ax)
    for values, style, name in (seen, ".", "y"), (states, "-", "x"):
        for i, column in enumerate(np.reshape(values, (len(t), -1)).T):
            ax.plot(t, column, style, ms=3, label=name + f"[{i}]" * (values.ndim > 1))
    ax.set(xlabel="t")
    ax.legend(fontsize="small")
    return ax

"""Densities and distances over time."""

import math

import numpy as np

from levysde._checks import FloatArray
from levysde.plotting import Axes, axes_or_new, bulk_range
from levysde.studies.invariant.density import atoms, density


def densities(ax: Axes | None, by_time: dict[float, FloatArray], name: str) -> Axes:
    """Draw a density for each time. The last is bold, and is never dwarfed. Atoms are dashed."""
    ax = axes_or_new(ax)
    ax.set(xlabel=name, ylabel="density")
    alive = {t: states[np.isfinite(states)] for t, states in by_time.items()}
    views = {t: view for t, states in alive.items() if (view := _view(states))}
    if not views:
        return ax
    last = max(views)
    low, high = views[last]
    margin = 3 * (high - low) or math.inf
    near = [view for view in views.values() if low - margin < view[0] and view[1] < high + margin]
    low, high = min(view[0] for view in near), max(view[1] for view in near)
    peaks = []
    for k, (t, view) in enumerate(views.items()):
        if view not in near:
            continue
        colour, width = ("black", 2.0) if t == last else (f"C{k}", 1.0)
        x = np.union1d(np.linspace(low, high, 400), np.linspace(*view, 400))
        y = np.nan_to_num(density(alive[t], x), posinf=np.nan)
        ax.plot(x, y, color=colour, linewidth=width, label=f"t = {t:g}")
        peaks.append(np.nan_to_num(y).max())
        for atom in atoms(alive[t]):
            ax.axvline(atom, color=colour, linewidth=width, linestyle="--")
    if low < high:
        ax.set_xlim(low, high)
    if peaks[-1] > 0:
        ax.set_ylim(0, 1.05 * max(1.3 * peaks[-1], *(p for p in peaks if p <= 4 * peaks[-1])))
    ax.legend()
    return ax


def _view(states: FloatArray) -> tuple[float, float] | None:
    """Narrow the bulk to what the quartiles suggest: with heavy tails the peak is far thinner."""
    if (bulk := bulk_range(states)) is None:
        return None
    low, high = np.quantile(states, [0.25, 0.75], method="nearest").tolist()
    reach = 3 * (high - low) or math.inf
    return max(bulk[0], low - reach), min(bulk[1], high + reach)


def distances(
    ax: Axes | None, times: FloatArray, curves: dict[str, tuple[FloatArray, float]], burn_in: float
) -> Axes:
    """Draw each curve and its floor, leaving out what a logarithmic axis can't show."""
    ax = axes_or_new(ax)
    for name, (values, floor) in curves.items():
        if (shown := np.isfinite(values) & (values > 0)).any():
            (line,) = ax.plot(times[shown], values[shown], marker=".", label=name)
            ax.axhline(floor, color=line.get_color(), linestyle=":", label="its noise floor")
            ax.set_yscale("log")
    if math.isfinite(burn_in):
        ax.axvline(burn_in, color="0.6", linewidth=1, label="burn-in")
    ax.set(xlabel="t", ylabel="distance to the reference")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax

"""Pictures of paths, scaled by quantiles so that heavy tails leave them readable."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks
from levysde._checks import FloatArray
from levysde._host.extras import require_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # Matplotlib is optional, and slow to import

_ENOUGH_FOR_BANDS = 20
_BAND_TIMES = 600
_RASTER_PATHS = 10
_LEGEND_ROW = 0.06  # of the picture's height
_DEFAULT_COMPONENTS = 4
_TOLERABLE_SQUEEZE = 10


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the axes, or those of a new figure."""
    if ax is None:
        _, ax = require_extra("matplotlib.pyplot", "plot").subplots(layout="constrained")
    elif not hasattr(ax, "plot"):
        raise TypeError(f"ax must be one Matplotlib Axes, got {_checks.show(ax)}.")
    return ax


def part_names(names: Sequence[str]) -> list[str]:
    """Name the real and the imaginary part of each."""
    return [f"{part} {name}" for name in names for part in ("Re", "Im")]


def real_series(series: Iterable[tuple[str, Any]]) -> list[tuple[str, Any]]:
    """Return named values, with each that is complex as its two parts."""
    found: list[tuple[str, Any]] = []
    for name, z in series:
        parts = zip(part_names([name]), (np.real(z), np.imag(z)), strict=True)
        found += parts if np.iscomplexobj(z) else [(name, z)]
    return found


def bulk_range(values: FloatArray) -> tuple[float, float] | None:
    """Return the range of the finite values, less outliers that would dwarf the rest."""
    finite = values[np.isfinite(values)]
    if finite.size == 0:
        return None
    least, low, high, most = np.quantile(finite, [0, 0.1, 0.9, 1], method="nearest").tolist()
    reach = 2 * (high - low)
    return (max(least, low - reach), min(most, high + reach)) if reach > 0 else (least, most)


def plot_paths(
    t: FloatArray,
    x: FloatArray,
    ax: Axes | None,
    components: int | Sequence[int] | None,
    statistics: Mapping[str, FloatArray] | None = None,
    events: Sequence[tuple[Any, FloatArray]] = (),
    periods: Mapping[int, float] | None = None,
    label: str = "x",
) -> Axes:
    """Draw `x`, with axes (path, time) or (path, time, component), and what else was saved."""
    system = x.ndim == 3
    x = x if system else x[..., None]
    chosen = range(min(x.shape[2], _DEFAULT_COMPONENTS)) if components is None else components
    indices = [_checks.integer("components", i, 0, x.shape[2] - 1) for i in np.ravel(chosen)]
    ax = axes_or_new(ax)
    named = system or statistics or np.iscomplexobj(x)
    given = [(f"{label}[{i}]" if system else label if named else "", x[:, :, i]) for i in indices]
    for name, values in (statistics or {}).items():
        given.append((name, np.where(np.isinf(values), np.nan, values)))  # an extreme of no times
    series = real_series(given)
    views = []
    for k, (name, paths) in enumerate(series):
        colour, period = f"C{k}", (periods or {}).get(indices[k]) if k < len(indices) else None
        if len(t) == 1:
            _histogram(ax, paths[:, 0], name, colour)
        elif len(x) < _ENOUGH_FOR_BANDS:
            lines = ax.plot(*_curves(t, paths, period), color=colour if name else None, lw=0.9)
            lines[0].set_label(name or None)
            views += [_path_range(paths), bulk_range(paths[:, 0])]
        else:
            views.append(_bands(ax, t, paths, name, colour, 2 if name else 3, period))
    ax.set_xlabel("t" if len(t) > 1 else f"{label} at t = {t[0]:g}")
    ax.set_ylabel(label if len(t) > 1 else "density")
    if ends := [end for view in views if view for end in view]:
        low, high = min(ends), max(ends)
        if 0 < (margin := 0.1 * (high - low)) < np.inf:
            ax.set_ylim(low - margin, high + margin)
    if has_raster := bool(events) and len(t) > 1:
        _raster(ax, events, min(len(x), _RASTER_PATHS), len(series) if len(x) > 1 else 1)
    _legend(ax, below=has_raster)
    return ax


def _curves(
    t: FloatArray, paths: FloatArray, period: float | None
) -> tuple[FloatArray, FloatArray]:
    """Return the points of the paths, with a gap at each wrap, which would look like a jump."""
    if period is None:
        return t, paths.T
    points = np.repeat(paths.T, 2, axis=0)[:-1]
    points[1::2][np.abs(np.diff(paths.T, axis=0)) > period / 2] = np.nan
    return np.repeat(t, 2)[:-1], points


def _legend(ax: Axes, below: bool) -> None:
    """Give the legend a strip of its own, since bands and paths can fill every corner."""
    if n_rows := (len(ax.get_legend_handles_labels()[0]) + 1) // 2:
        low, high = ax.get_ylim()
        room = _LEGEND_ROW * n_rows * (high - low)
        if np.isfinite(high - low + room):
            ax.set_ylim((low - room, high) if below else (low, high + room))
        ax.legend(loc="lower right" if below else "upper right", ncols=2, fontsize="small")


def _raster(
    ax: Axes, events: Sequence[tuple[Any, FloatArray]], n_rows: int, first_colour: int
) -> None:
    """Mark the firings of the first paths, in a strip above the rest of the picture."""
    strip, (low, high) = min(0.06 * n_rows, 0.25), ax.get_ylim()
    ax.set_ylim(low, low + (high - low) / (1 - strip))
    for k, (paths, times) in enumerate(events):
        shown = paths < n_rows
        ax.plot(
            times[shown],
            1 - strip * (paths[shown] + 0.7) / n_rows,
            "|",
            color=f"C{first_colour + k}",
            markersize=min(8, 50 / n_rows),
            transform=ax.get_xaxis_transform(),
            label=f"event {k}" if k < _DEFAULT_COMPONENTS else None,
        )


def _path_range(paths: FloatArray) -> tuple[float, float] | None:
    """Keep a brief excursion, such as a late switch of wells, unless it would flatten the rest."""
    if (bulk := bulk_range(paths)) is None:
        return None
    least, most = float(np.nanmin(paths)), float(np.nanmax(paths))
    return (least, most) if most - least <= _TOLERABLE_SQUEEZE * (bulk[1] - bulk[0]) else bulk


def _bands(
    ax: Axes,
    t: FloatArray,
    paths: FloatArray,
    name: str,
    colour: str,
    n_shown: int,
    period: float | None,
) -> tuple[float, float] | None:
    shown = np.unique(np.linspace(0, len(t) - 1, _BAND_TIMES).astype(int))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # at times that no path reached
        levels = np.nanquantile(paths[:, shown], [0.05, 0.25, 0.5, 0.75, 0.95], axis=0)
    for low, high, opacity, band in (0, 4, 0.18, "5% to 95%"), (1, 3, 0.3, "25% to 75%"):
        label = None if name else band
        edges = levels[low], levels[high]
        ax.fill_between(t[shown], *edges, color=colour, alpha=opacity, linewidth=0, label=label)
    curves = _curves(t, paths[:n_shown], period)
    lines = ax.plot(*curves, color=colour if name else "0.25", linewidth=0.5, alpha=0.6)
    lines[0].set_label(None if name else f"{n_shown} of {len(paths):,} paths")
    ax.plot(t[shown], levels[2], color=colour, linewidth=2, label=f"{name} median".strip())
    finite = levels[np.isfinite(levels)]
    return (finite.min(), finite.max()) if finite.size else None


def _histogram(ax: Axes, values: FloatArray, name: str, colour: str) -> None:
    if (view := bulk_range(values)) is None:
        return
    (low, high), n_bins = view, int(np.clip(np.sqrt(len(values)), 5, 120))
    size = max(abs(low), abs(high))
    if high - low < 1e-12 * size:  # the bins would coincide
        low, high = low - 0.01 * size, high + 0.01 * size
    counts, edges = np.histogram(values, n_bins, (low, high))
    n_finite = np.isfinite(values).sum()
    beyond = 1 - counts.sum() / n_finite
    label = f"{name or 'x'} ({beyond:.1%} lie beyond)" if beyond else name or None
    heights = counts / n_finite / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color=colour, alpha=0.6, label=label)


def view(
    t: FloatArray, x: FloatArray, components: int | tuple[int, int]
) -> tuple[tuple[FloatArray, FloatArray], tuple[str, str]]:
    """Return the points and labels of one component against time, or two against each other."""
    if np.iscomplexobj(x):
        z = x.reshape(len(x), -1)[:, np.ravel(components)[0]]
        return (z.real, z.imag), ("Re x", "Im x")
    if x.ndim == 1 or x.shape[1] == 1:
        return (t, x.ravel()), ("t", "x")
    chosen = [_checks.integer("components", i, 0, x.shape[1] - 1) for i in np.ravel(components)]
    if len(chosen) not in (1, 2):
        raise ValueError(f"components must be one index or two, got {_checks.show(components)}.")
    (across, first), (up, second) = [(t, "t"), *((x[:, i], f"x[{i}]") for i in chosen)][-2:]
    return (across, up), (first, second)

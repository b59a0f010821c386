"""Pictures of densities and exit problems."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.line import mesh
from levysde.densities.masses import Masses
from levysde.plotting import Axes, axes_or_new

_FAINT = 0.01  # of the highest density: such times have no say in the colours
_HEADROOM, _MARGIN = 1.3, 0.08  # of the colours over the usual peak, and of a view's width
_POINTS, _STARTS = 600, 400  # along the axis, for one component
_BELOW_POLE, _ABOVE_USUAL = {1: 0.99, 2: 0.999}, 1.5  # a quantile of heights, and the top over it
_LEVELS = np.array([0, 0.001, 0.2, 0.8, 0.999, 1])  # of the support, the widest view and the bulk
_VISIBLE_ATOM, _BESIDE_ATOM = 1e-3, 0.05  # its mass, and the share of the widest view about it
_CLEAR_OF_EDGE = {1: 1e-3, 2: 0.02}  # of a region's width, by the number of components


def _view(laws: Sequence[Any]) -> list[FloatArray]:
    """Points along each component that cover the bulk. Heavy tails would dwarf the peak."""
    least, far_low, low, high, far_high, most = np.stack([law.ppf(_LEVELS) for law in laws], 1)
    reach = 2 * (high - low) + _BESIDE_ATOM * (far_high - far_low) * (high == low)
    low, high = np.fmax(far_low, low - reach), np.fmin(far_high, high + reach)
    low, high = np.nanmin(low, axis=0), np.nanmax(high, axis=0)
    margin = _MARGIN * (high - low)
    low, high = np.fmax(low - margin, least.min(axis=0)), np.fmin(high + margin, most.max(axis=0))
    return list(np.linspace(low, high, _POINTS // len(low)).T)


def _map(
    ax: Axes, axes: Sequence[FloatArray], values: FloatArray, label: str, top: float | None = None
) -> None:
    image = ax.pcolormesh(
        *axes, values.T, cmap="Blues", vmin=0, vmax=top, shading="nearest", rasterized=True
    )
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel="x[0]", ylabel="x[1]")


def density(ax: Axes | None, law: Masses, also: Sequence[Any] = ()) -> Axes:
    ax, axes = axes_or_new(ax), _view([*also, law])
    points = mesh(axes)
    values = law.pdf(points.reshape(-1, law.dim)).reshape(points.shape[:-1])
    top = min(values.max(), _ABOVE_USUAL * np.quantile(values, _BELOW_POLE[law.dim]))
    if law.dim == 2:
        _map(ax, axes, values, "density", top)
        return ax
    ax.plot(axes[0], values)
    ax.set(xlabel="x", ylabel="density", ylim=(0, 1.05 * top))
    marginal = law.marginals[0]
    below = marginal.below([marginal.first, marginal.last])
    atoms = below[0], law.total - below[1]
    for wall, x, atom in zip(marginal.walls, marginal.line.ends, atoms, strict=True):
        if wall and atom > _VISIBLE_ATOM:
            ax.axvline(x, linestyle="--", color="C1", label=f"probability {atom:.3g} at {x:g}")
            ax.legend()
    return ax


def evolution(ax: Axes | None, t: FloatArray, laws: Sequence[Any], path: FloatArray) -> Axes:
    if laws[-1].dim == 2 or len(t) == 1:
        ax = density(ax, laws[-1], laws)
        ax.set_title(f"t = {t[-1]:g}")
        if laws[-1].dim == 1:
            return ax
        ax.plot(*path.T, ".-", color="C3", label="most probable state")
    else:
        ax, (x,) = axes_or_new(ax), _view(laws)
        values = np.nan_to_num([law.pdf(x[:, None]) for law in laws], posinf=0)
        peaks = values.max(axis=1)
        usual = float(np.median(peaks[peaks >= _FAINT * peaks.max()]))
        _map(ax, [t, x], values, "density", _HEADROOM * usual)
        ax.plot(t, path, ".", color="C3", label="most probable state")
        ax.set(xlabel="t", ylabel="x")
    ax.legend()
    return ax


def exits(
    ax: Axes | None, overview: Callable[[FloatArray], dict[str, Any]], view: FloatArray
) -> Axes:
    ax = axes_or_new(ax)
    count, margin = _STARTS // len(view) ** 2, _CLEAR_OF_EDGE[len(view)]
    axes = [low + (high - low) * np.linspace(margin, 1 - margin, count) for low, high in view]
    (_, (times, _)), *sides = overview(mesh(axes).reshape(-1, len(view))).items()
    if len(view) == 2:
        _map(ax, axes, times.reshape(count, count), "mean exit time")
        return ax
    lines = ax.plot(axes[0], times, linewidth=2, label="mean exit time")
    ax.set(xlabel="start x", ylabel="mean exit time", ylim=(0, None))
    right: Any = ax.twinx()
    for k, (name, (chances, _)) in enumerate(sides):
        lines += right.plot(axes[0], chances, "--", color=f"C{k + 1}", label=name)
    right.set(ylabel="probability", ylim=(0, 1.05))
    right.legend(handles=lines, loc="lower center", ncols=3, bbox_to_anchor=(0.5, 1), frameon=False)
    return ax

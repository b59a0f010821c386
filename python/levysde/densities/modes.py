"""The local maxima of a density on the grid."""

import numpy as np
from scipy.ndimage import maximum_filter

from levysde._checks import FloatArray
from levysde.densities.indicators import NEARBY
from levysde.densities.line import mesh
from levysde.densities.masses import Masses

_NOISE, _LEAST_NOISE, _MOST_ERROR = 3, 1e-9, 0.03  # a dip must be so many errors deep
_RIPPLE = 10  # times the noise, of the largest mass
_CLIMB_POINTS, _CLIMB_DIGITS = 21, 6


def modes_of(law: Masses, error: float) -> FloatArray:
    """Return the maxima (n, d) that stand out from the error."""
    masses = law.masses[law.core]
    nodes = mesh([line.nodes for line in law.lines])[law.core]
    densities, noise = masses / law.areas[law.core], _NOISE * min(error, _MOST_ERROR) + _LEAST_NOISE
    if law.dim == 2:
        highest = maximum_filter(densities, NEARBY, mode=[line.filter_mode for line in law.lines])
        peaks = nodes[(densities == highest) & (densities > 3 * noise * densities.max())]
        return np.reshape([_climb(law, x) for x in peaks], (-1, 2))
    # Ripples beside a step of the density are high, but hold no mass.
    kept = np.flatnonzero(masses > _RIPPLE * noise * masses.max())
    modes, circle = [], law.lines[0].wraps
    if circle:  # It is cut at its lowest point, and a flat law has no mode.
        kept = np.roll(kept, -np.searchsorted(kept, densities.argmin()))
        kept = kept[: len(kept) * bool(np.ptp(densities) > noise * densities.max())]
    for k in _peaks(densities[kept], noise, law.typical):
        side = {0: 0, len(kept) - 1: 1}.get(k)
        if side is not None and not circle and law.marginals[0].walls[side]:
            modes.append([law.lines[0].ends[side]])
        else:
            modes.append(list(_climb(law, nodes[kept[k]])))
    return np.reshape(sorted(modes), (-1, 1))


def _peaks(heights: FloatArray, noise: float, typical: float) -> list[int]:
    """The highest point of each stretch between two dips that are deeper than the noise."""
    peaks, best, lowest = [], None, 0.0
    for k, height in enumerate([*heights.tolist(), 0.0]):
        if best is None:
            lowest = min(lowest, height)
            best = k if height - lowest > noise * max(height, typical) else None
        elif height > heights[best]:
            best = k
        elif heights[best] - height > noise * max(heights[best], typical):
            peaks.append(best)
            best, lowest = None, height
    return peaks


def _climb(law: Masses, x: FloatArray) -> FloatArray:
    offsets = mesh([np.linspace(-1, 1, _CLIMB_POINTS)] * law.dim).reshape(-1, law.dim)
    offsets = offsets * [line.width(at) for line, at in zip(law.lines, x, strict=True)]
    for shrink in 0.1 ** np.arange(_CLIMB_DIGITS):
        points = x + shrink * offsets
        for k, line in enumerate(law.lines):
            if line.wraps:
                points[:, k] = line.low + (points[:, k] - line.low) % line.period
        x = points[law.pdf(points).argmax()]
    return x

"""The sum of very many bounded jumps, whose exponent is the Taylor series of their moments."""

import math
from collections.abc import Callable

import numpy as np

from levysde import _core
from levysde.laws._arguments import ComplexArray
from levysde.laws._marginals import Increment, exponent_of
from levysde.laws.jumps.base import MOST_DRAWS
from levysde.laws.jumps.panels import Panels

_RADIUS = 8  # the series is used while |u| times the largest jump stays below this
_TERMS = 50


def sum_of_small_jumps(
    whole: Panels, between: Callable[[float, float], Panels], mean_count: float
) -> tuple[float, Increment]:
    """Return a size, and the law of the sum of the jumps that are no larger.

    The size is the largest that is small against the spread of that sum. Then the characteristic
    function has died out well inside the reach of the series.
    """
    sizes, masses = np.abs(whole.points).ravel(), whole.masses.ravel()
    order = np.argsort(sizes)
    sizes, counts = sizes[order], mean_count * masses[order]
    variance, larger = np.cumsum(counts * sizes**2), np.cumsum(counts[::-1])[::-1]
    for ratio in (50, 500):
        fitting = np.flatnonzero((variance >= ratio * sizes**2) & (larger > 1e-20))
        if not fitting.size or larger[fitting[-1]] > MOST_DRAWS:
            break
        reach = float(sizes[fitting[-1]]) * 1.01
        body = between(-reach, reach)
        if mean_count * _least_damping(body, reach) > 35:
            return reach, _series(body, reach, mean_count)
    raise _core.Refusal("the jumps are too uneven in size, or too nearly constant")


def _least_damping(body: Panels, reach: float) -> float:
    """A lower bound on 1 - Re E exp(iuJ) at every u beyond the radius of the series.

    Where the density is at least f on an interval of length d, that interval alone gives
    f d (1 - |sinc(ud / 2)|). This rules out the revivals that nearly constant jumps would cause.
    """
    low, high = body.edges[:-1], body.edges[1:]
    density = body.least_densities
    best = 0.0
    for level in np.unique(2 ** np.floor(np.log2(density[density > 0]))):
        edges = np.diff(np.concatenate([[0], density >= level, [0]]))
        lengths = high[np.flatnonzero(edges < 0) - 1] - low[np.flatnonzero(edges > 0)]
        damping = 1 - np.sinc(np.minimum(_RADIUS / reach * lengths / 2, 2.5) / np.pi)
        best = max(best, level * float(lengths @ damping))
    return best


def _series(body: Panels, reach: float, mean_count: float) -> Increment:
    points, counts = body.points.ravel() / reach, mean_count * body.masses.ravel()
    terms = [np.sum(counts * points**n) / math.factorial(n) for n in range(_TERMS, 0, -1)]

    def centred(u: ComplexArray) -> ComplexArray:
        w = 1j * reach * u
        values = np.full_like(w, np.nan)
        known = np.abs(w) < _RADIUS
        values[known] = w[known] ** 2 * np.polyval(terms[:-1], w[known])
        return values

    outer = np.linspace(2 / reach, 0.999 * _RADIUS / reach, 200).astype(complex)
    if not (centred(outer).real < -35).all():
        raise _core.Refusal("the jumps are too nearly constant")
    edge = _RADIUS / 2 / reach
    return Increment(exponent_of(centred, (edge, edge)), reach * terms[-1])

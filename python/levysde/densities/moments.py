"""Expectations under a law on the grid, with the tails beyond it."""

import math

import numpy as np
from scipy.ndimage import maximum_filter1d

from levysde._checks import FloatArray
from levysde.densities.cells import Function
from levysde.densities.line import TINY, IntArray, by_node, gauss, mesh
from levysde.densities.masses import ComponentMasses, Masses

_WINDOW = 3  # cells over which a tail's decay is measured
_GAUSS, _HALVINGS, _MOST_ROUGH, _ACCURACY = 6, 39, 5000, 1e-10  # of the adaptive rule
_LOBATTO = np.array([9, 49, 64, 49, 9]) / 180
_INSIDE = 1 - 1e-12  # Lobatto's ends, which stop short of a pole on an edge
_EARLY, _POLE = 9, 0.45  # a term that keeps this share of its size at that depth diverges
_ATOM, _LEAST_ATOM = 0.02, 1e-3  # mass beside a wall that its tail lacks: of the tail, and of `tol`
# By the number of components: the least decay in s that converges, and a power law's wobble.
_CONVERGES, _POWER_LAW = {1: 0.005, 2: 0.03}, {1: 0.05, 2: 0.1}
_MATTERS, _NEGLIGIBLE = 100, 1e-9  # times the allowed error, for a tail's last term


def adaptive_rule(
    function: Function, edges: FloatArray, *, may_diverge: bool = False
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return intervals, points and terms (point, k), which sum to the integrals of a function.

    An interval is halved about any step or kink. If the integral `may_diverge`, the terms are
    infinite at a pole whose share does not fall as it is halved.
    """
    owners, low, width = np.arange(len(edges) - 1), edges[:-1], np.diff(edges)
    points, weights = gauss(_GAUSS)
    # Lobatto's rule sees a step that lies outside Gauss's points.
    ends = (1 + np.array([-_INSIDE, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, _INSIDE])) / 2
    done, allowed = [], None
    for depth in range(_HALVINGS + 1):
        x = low[:, None] + width[:, None] * np.append(points, ends)
        values = function(x.ravel()).reshape(*x.shape, -1) * width[:, None, None]
        terms = values[:, :_GAUSS] * weights[:, None]
        change = np.abs(terms.sum(axis=1) - _LOBATTO @ values[:, _GAUSS:])
        allowed = _ACCURACY * np.abs(values).max(axis=1) if allowed is None else allowed
        rough = (change > allowed[owners]).any(axis=1)
        least = np.abs(values).min(axis=1) * rough[:, None]
        if depth == _EARLY:
            earlier = least.max(axis=0)
        elif depth == _HALVINGS and may_diverge:
            terms = terms * np.where(least > _POLE * earlier + TINY, np.inf, 1)[:, None]
        rough &= depth < _HALVINGS and np.count_nonzero(rough) < _MOST_ROUGH
        kept = terms[~rough].reshape(-1, terms.shape[2])
        done.append((np.repeat(owners[~rough], _GAUSS), x[~rough, :_GAUSS].ravel(), kept))
        if not rough.any():
            break
        owners, width = np.tile(owners[rough], 2), np.tile(width[rough] / 2, 2)
        low = np.append(low[rough], low[rough] + width[: len(width) // 2])
    found = [np.concatenate(parts) for parts in zip(*done, strict=True)]
    return found[0], found[1], found[2]


def expectation(law: Masses, function: Function, tol: float) -> tuple[FloatArray, FloatArray]:
    """Return E f and E |f| for a function from points (n, d) to values (n, k).

    What diverges is infinite, and what may come from a tail that the grid has lost is NaN.
    """
    ranges = [_usable(marginal) for marginal in law.marginals]
    cells = np.moveaxis(_cell_integrals(law, function, ranges), -1, 0)
    results = []
    for k, terms in enumerate(cells):
        bounds = [
            _truncated(m, r, _along(np.abs(terms), axis), tol)
            for axis, (m, r) in enumerate(zip(law.marginals, ranges, strict=True))
        ]
        kept = np.subtract(bounds, np.array(ranges)[:, :1]).astype(int)
        terms = terms[tuple(slice(*ends) for ends in kept)]
        total, size = terms.sum(), np.abs(terms).sum()
        for axis, (marginal, (first, last)) in enumerate(zip(law.marginals, bounds, strict=True)):
            if marginal.line.wraps:
                continue
            below, along = marginal.below(np.arange(first, last + 1)), _along(terms, axis)
            for side, rest in enumerate([below[0], marginal.total - below[-1]]):
                inward = along[:: 1 - 2 * side]
                masses = marginal.by_index(np.arange(first, last) + 0.5)[:: 1 - 2 * side]
                tail, tail_mass = _tail(inward, masses, marginal.line.step, tol * size, law.dim)
                atom = rest - tail_mass
                if marginal.walls[side] and abs(atom) > _ATOM * tail_mass + _LEAST_ATOM * tol:
                    wall = np.array([[marginal.line.ends[side]]])
                    value = function(wall)[0, k] if law.dim == 1 else math.nan
                    tail += atom * (value if math.isfinite(value) else inward[0] / masses[0])
                total += tail
        results.append((total, size))
    values, sizes = np.transpose(results)
    return values, sizes


def _along(terms: FloatArray, axis: int) -> FloatArray:
    return np.asarray(by_node(terms, axis).sum(axis=1))


def _usable(marginal: ComponentMasses) -> tuple[int, int]:
    """The nodes that are clear of the ends."""
    low, high = (0 if wall else marginal.line.half for wall in marginal.walls)
    return marginal.first + low, marginal.last - high


def _truncated(
    marginal: ComponentMasses, usable: tuple[int, int], sizes: FloatArray, tol: float
) -> list[int]:
    """Where a thin tail turns into ripples, stop at the least term: the function may grow."""
    if all(marginal.walls):
        return list(usable)
    bounds, masses = list(usable), marginal.masses[usable[0] : usable[1]]
    sizes = maximum_filter1d(np.nan_to_num(sizes, nan=np.inf), 3)
    for side, sign in enumerate((1, -1)):
        ripples = (masses[::sign] <= 0) & (np.cumsum(np.abs(masses[::sign])) < tol * marginal.total)
        if not marginal.walls[side] and ripples.any():
            bounds[side] += sign * int(sizes[::sign][: 1 + np.flatnonzero(ripples)[-1]].argmin())
    return bounds if bounds[1] - bounds[0] > 2 * _WINDOW else list(usable)


def _cell_integrals(law: Masses, function: Function, ranges: list[tuple[int, int]]) -> FloatArray:
    if law.dim == 1:
        line, (first, last) = law.lines[0], ranges[0]

        def integrand(x: FloatArray) -> FloatArray:
            density = law.marginals[0].by_index(line.index(x)) / line.width(x)
            return function(x[:, None]) * density[:, None]

        edges = line.point(np.arange(first, last + 1))
        owners, _, terms = adaptive_rule(integrand, edges, may_diverge=True)
        return np.column_stack([np.bincount(owners, column) for column in terms.T])
    points, weights = gauss(4)
    indices = [(np.arange(*bounds)[:, None] + points).ravel() for bounds in ranges]
    x = mesh([line.point(index) for line, index in zip(law.lines, indices, strict=True)])
    terms = function(x.reshape(-1, 2)) * law.at_indices(indices).reshape(-1, 1)
    terms = terms.reshape(len(x) // 4, 4, -1, 4, terms.shape[1])
    return np.asarray(np.einsum("iajbk,a,b->ijk", terms, weights, weights))


def _tail(
    terms: FloatArray, masses: FloatArray, step: float, small: float, dim: int
) -> tuple[float, float]:
    """Continue the terms and masses, which run inwards, as geometric series. Return their sums."""
    slopes = np.diff(np.log(masses[: 2 * _WINDOW + 1]))
    growth = np.log(np.abs(terms[_WINDOW] / terms[0])) / _WINDOW
    diverges = growth < _CONVERGES[dim] * step
    if not np.ptp(slopes) < _POWER_LAW[dim] * slopes.min():
        return math.nan if diverges and abs(terms[0]) > _MATTERS * small else 0, 0
    tail = terms[0] * math.inf if diverges else terms[0] / np.expm1(growth)
    tail_mass = masses[0] / np.expm1(slopes[:_WINDOW].mean())
    return tail if abs(terms[0]) > _NEGLIGIBLE * small else 0, tail_mass

"""The transition density from exp(dt A), on a grid that resolves one step."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics
from levysde.densities.generator import Generator
from levysde.densities.line import Line, Zoom, interpolate, local_length, stretch
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.family import natural_walls
from levysde.inference.fitting.interpolation import stencil_of
from levysde.inference.fitting.transitions import NoDensity, Transitions
from levysde.laws.compound import CompoundPoisson
from levysde.model.template import with_numbers

_MOST_NODES = 700
_CELL = 0.35  # of the interquartile range of one step
_FINER = 1.5
_SHORT = (
    1 / 8
)  # of the median spacing. Shorter steps are too narrow for the grid, and easy without.
_LEAST_MASS = 1e-13  # in a cell. Less is rounding error, and may be negative.
_AGREEMENT = 0.1  # of two grids' log densities, in norm: about that share of a standard error


class GridLikelihood:
    """For a scalar equation that does not depend on time. It serves the transitions `members`.

    Those are all of them if it is `alone`, as no other likelihood covers the equation.
    """

    def __init__(self, of: Coefficients, data: Transitions, most_nodes: float, alone: bool) -> None:
        if of.model.dim > 1 or _dynamics(of).changes_in_time():
            raise ValueError(
                'method="generator" needs a scalar equation that does not depend on t. Use '
                'method="auto".'
            )
        self._data, self._alone, self.error = data, alone, 0.0
        self._lengths = np.broadcast_to(data.dt / np.median(data.dt), len(data))
        self._admit((self._lengths > _SHORT) | alone)
        self.n_short = len(data) - len(self._pairs)
        self._line = _first_line(data, *natural_walls(of, data), min(most_nodes, _MOST_NODES))
        self._spreads = _spreads(data)
        self.distribution("logpdf", of)  # which refuses what the generator can't take

    def _admit(self, members: NDArray[np.bool_]) -> None:
        self.members, data = members, self._data.subset(members)
        self._spacings = stencil_of(data.dt, fixed=True)
        self._pairs = np.vstack([data.start, data.end]).T

    def distribution(self, kind: str, of: Coefficients) -> FloatArray:
        """Return the members' log densities, or their distribution functions."""
        line, dynamics = self._line, _dynamics(of)
        parts = [part for law in of.laws.values() for _, part in law._parts()[1]]
        if not dynamics.noises and all(isinstance(part, CompoundPoisson) for part in parts):
            raise NoDensity("A step without a jump has no noise, so no density. Add a diffusion.")
        generator = Generator(dynamics, [line]).at(of.model.t_span[0]).dense()
        nodes, first, weights = self._spacings
        size = len(self._pairs)
        values, self._unresolved = np.zeros(size), np.zeros(size, bool)
        weights = np.broadcast_to(weights, (len(weights), size))
        for k, masses in enumerate(_exponentials(generator, nodes[nodes > 0])):
            row = np.broadcast_to(k - first, size)
            chosen = np.flatnonzero((row >= 0) & (row < len(weights)))
            if kind == "cdf":  # the trapezoid rule, with its first correction
                masses = np.cumsum(masses, axis=1) - masses / 2 - np.gradient(masses, axis=1) / 12
            found = interpolate([line, line], masses, self._pairs[chosen])
            if kind == "logpdf":
                self._unresolved[chosen] |= found < _LEAST_MASS
                found = np.log(np.maximum(found, _LEAST_MASS))
            values[chosen] += weights[row[chosen], chosen] * found
        return values - np.log(line.width(self._pairs[:, 1])) if kind == "logpdf" else values

    def refine(self, of: Coefficients, errors_without: Callable[[Any], FloatArray]) -> bool:
        """Compare with a finer grid. Take that one, or give up transitions that it can't serve."""
        line, coarse = self._line, self.distribution("logpdf", of)
        unresolved = self._unresolved
        self._line = finer = Line(line.zooms, line.low, line.high, line.step / _FINER)
        change = self.distribution("logpdf", of) - coarse
        self._line, lost = line, unresolved & self._unresolved
        self.error = max(float(np.linalg.norm(change)), abs(change.sum())) + unresolved.sum()
        if self.error < _AGREEMENT:
            return False
        # After a huge jump, the path returns through cells that are far wider than its steps.
        end, places = self._pairs[:, 1], np.flatnonzero(self.members)
        spread = np.interp(end, *self._spreads) * np.minimum(self._lengths[places], 1) ** 0.75
        wide = (line.width(end) > 2 * _CELL * spread) | (finer.size > _MOST_NODES)
        if (doubtful := wide & ((np.abs(change) > _AGREEMENT / 10) | unresolved)).any():
            better = np.abs(errors_without(places[doubtful])) < np.abs(change[doubtful])
            lost[doubtful] |= better | unresolved[doubtful]
        if lost.any() and not (lost.all() or self._alone):
            members = self.members.copy()
            members[places[lost]] = False
            self.n_short += int(np.count_nonzero(self._lengths[places[lost]] < 1 / 2))
            self._admit(members)
        elif finer.size <= _MOST_NODES:
            self._line = finer
        else:
            return False
        return True


def _dynamics(of: Coefficients) -> Dynamics:
    return Dynamics(with_numbers(of.model, of.numbers, of.sde))


def _squared(masses: FloatArray) -> FloatArray:
    """Products that underflow are many times slower than others."""
    masses = np.where(np.abs(masses) < 1e-100, 0, masses)
    return np.asarray(masses @ masses)


def _exponentials(generator: FloatArray, spacings: FloatArray) -> Iterator[FloatArray]:
    """Yield exp(dt A) for rising spacings, by a square where one is twice an earlier one."""
    recent: deque[tuple[float, FloatArray]] = deque(maxlen=2)
    for dt in spacings:
        half = next((masses for t, masses in recent if math.isclose(2 * t, dt)), None)
        if half is None:
            squarings = max(math.ceil(math.log2(dt * np.abs(generator).sum(axis=1).max())), 1)
            half = expm(dt / 2**squarings * generator)
            for _ in range(squarings - 1):
                half = _squared(half)
        recent.append((dt, _squared(half)))
        yield recent[-1][1]


def _spreads(data: Transitions) -> tuple[FloatArray, FloatArray]:
    """Return rising places, and the interquartile range of a step that ends near each."""
    found = []
    for part in np.array_split(np.argsort(data.start[0]), np.clip(len(data) // 50, 1, 30)):
        x, y = data.start[0, part], data.end[0, part]
        trend = np.polynomial.Polynomial.fit(x, y, 1)(x) if np.ptp(x) else 0
        ranges = (np.ptp(np.quantile(r, [0.25, 0.75])) or np.std(r) for r in (y, y - trend, y - x))
        found.append((np.median(y), min(ranges)))
    places, spreads = np.transpose(sorted(found))
    return places, spreads


def _first_line(data: Transitions, low: float, high: float, most_nodes: float) -> Line:
    """Return the grid with the fewest nodes whose cells are narrower than the data's steps."""
    places, spreads = _spreads(data)
    states = np.append(data.start, data.end)
    least, most = float(states.min()), float(states.max())
    ends = max(low, least - 2 * (most - least)), min(high, most + 2 * (most - least))
    centres = [np.median(places), least, most, *([0.0] if ends[0] <= 0 <= ends[1] else [])]
    sizes = np.geomspace(min(spreads) or 1e-6 * (most - least), most - least, 20)

    def step(zoom: Zoom) -> float:
        return min(0.15, _CELL * float(np.min(spreads / local_length([zoom], places))))

    def nodes(zoom: Zoom) -> float:
        return float(np.ptp(stretch([zoom], ends)) / np.float64(step(zoom)))

    best = min(itertools.starmap(Zoom, itertools.product(centres, sizes)), key=nodes)
    if nodes(best) > most_nodes:
        raise ValueError(
            f'method="generator" would need {nodes(best):,.0f} nodes to resolve one step, and '
            f'takes {_MOST_NODES}. Steps so small against the range of the data suit method="auto".'
        )
    zooms = [best]
    for wall in {low, high} & set(ends):  # the grid's closure is crude, so keep it off the data
        inner = 0.01 * float(np.abs(states[states != wall] - wall).min())
        if inner < (outer := float(local_length([best], wall))):
            zooms.append(Zoom(wall, inner, outer, step(best) / 0.2))
    return Line(zooms, *ends, step(best))

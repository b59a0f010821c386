"""The transition density from exp(dt A), on a grid that resolves one step."""

import contextlib
import itertools
import math
from collections import deque
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from levysde._checks import FloatArray, counted
from levysde.densities.dynamics import Dynamics
from levysde.densities.generator import Generator
from levysde.densities.line import Line, Zoom, interpolate, local_length, stretch
from levysde.inference.fitting.interpolation import stencil_of
from levysde.inference.fitting.likelihood import TransitionLikelihood
from levysde.inference.fitting.transitions import NoDensity, Transitions
from levysde.laws.compound import CompoundPoisson
from levysde.model.coefficients import acting_laws
from levysde.model.compiled import Model
from levysde.model.parameters import ModelFunction

_MOST_NODES = 700
_CELL = 0.35  # of the interquartile range of one step
_FINER = 1.5
_MOST_FAR = 0.05  # the share of the transitions that may be left to the flow
_LEAST_MASS = 1e-13  # in a cell. Less is rounding error, and may be negative.
_AGREEMENT = 0.1  # of two grids' log densities, in norm: about that share of a standard error


class GridLikelihood(TransitionLikelihood):
    """For a scalar equation that does not depend on time."""

    def __init__(self, model: ModelFunction, data: Transitions, start: Mapping[str, float]) -> None:
        super().__init__(model, data, "generator")
        traced = self.traced(start)
        if traced.dim > 1 or Dynamics(traced).changes_in_time():
            raise ValueError(
                'method="generator" needs a scalar equation that does not depend on t. Use '
                'method="flow".'
            )
        self._spacings = stencil_of(data.dt, fixed=True)
        self._line = _first_line(data, traced.low[0], traced.high[0])
        self._spreads, self._far = _spreads(data), np.zeros(len(data), bool)
        self._pairs = np.vstack([data.start, data.end]).T

    def _distribution(self, kind: str, model: Model) -> FloatArray:
        line, dynamics = self._line, Dynamics(model)
        parts = [part for law in acting_laws(model).values() for _, part in law._parts()[1]]
        if not dynamics.noises and all(isinstance(part, CompoundPoisson) for part in parts):
            raise NoDensity("A step without a jump has no noise, so no density. Add a diffusion.")
        generator = Generator(dynamics, [line]).at(model.t_span[0]).dense()
        nodes, first, weights = self._spacings
        size = len(self._pairs)
        values, unresolved = np.zeros(size), np.zeros(size, bool)
        weights = np.broadcast_to(weights, (len(weights), size))
        for k, masses in enumerate(_exponentials(generator, nodes[nodes > 0])):
            row = np.broadcast_to(k - first, size)
            chosen = np.flatnonzero((row >= 0) & (row < len(weights)))
            if kind == "cdf":  # the trapezoid rule, with its first correction
                masses = np.cumsum(masses, axis=1) - masses / 2 - np.gradient(masses, axis=1) / 12
            found = interpolate([line, line], masses, self._pairs[chosen])
            if kind == "logpdf":
                unresolved[chosen] |= found < _LEAST_MASS
                found = np.log(np.maximum(found, _LEAST_MASS))
            values[chosen] += weights[row[chosen], chosen] * found
        if kind == "logpdf":
            values -= np.log(line.width(self.data.end[0]))
        if (far := np.flatnonzero(self._far)).size:
            flow = TransitionLikelihood(self.model, self.data.subset(far), "flow")
            values[far] = flow._distribution(kind, model)[0]
        if kind == "logpdf":
            self._unresolved = unresolved & ~self._far
        return values[None]

    def refine(self, values: Mapping[str, float], axes: object = ()) -> bool:
        line, coarse = self._line, self.terms(values)
        self._line = finer = Line(line.zooms, line.low, line.high, line.step / _FINER)
        change = self.terms(values) - coarse
        self._line, self.caveats = line, []
        difference = max(np.linalg.norm(change), abs(change.sum()))
        if difference < _AGREEMENT and not self._unresolved.any():
            return False
        if self._leave_to_flow(values, (np.abs(change) > _AGREEMENT / 10) | self._unresolved):
            return True
        if finer.size <= _MOST_NODES:
            self._line = finer
            return True
        lost = int(self._unresolved.sum())
        self.caveats = [
            f"The grid has not converged: {line.size} and {finer.size} nodes differ by "
            f"{difference:.2g} in log-likelihood"
            + f", and it can't resolve {counted(lost, 'transition')}" * bool(lost)
            + '. Compare with method="flow".'
        ]
        return False

    def _leave_to_flow(self, values: Mapping[str, float], doubtful: NDArray[np.bool_]) -> bool:
        """After a huge jump, the path returns through cells that are far wider than its steps."""
        before, end = self._far, self.data.end[0]
        wide = self._line.width(end) > 2 * _CELL * np.interp(end, *self._spreads)
        self._far = before | (doubtful & wide)
        if before.sum() < self._far.sum() <= _MOST_FAR * len(end):
            with contextlib.suppress(NoDensity):
                self.terms(values)
                self.remarks = [
                    f"Far out, where the grid is coarse, the flow's likelihood stands in for "
                    f"{counted(int(self._far.sum()), 'transition')}."
                ]
                return True
        self._far = before
        return False


def _exponentials(generator: FloatArray, spacings: FloatArray) -> Iterator[FloatArray]:
    """Yield exp(dt A) for rising spacings, by a square where one is twice an earlier one."""
    recent: deque[tuple[float, FloatArray]] = deque(maxlen=2)
    for dt in spacings:
        half = next((masses for t, masses in recent if math.isclose(2 * t, dt)), None)
        recent.append((dt, expm(dt * generator) if half is None else half @ half))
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


def _first_line(data: Transitions, low: float, high: float) -> Line:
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
    if nodes(best) > _MOST_NODES:
        raise ValueError(
            f'method="generator" would need {nodes(best):,.0f} nodes to resolve one step, and '
            f'takes {_MOST_NODES}. Steps so small against the range of the data suit method="flow".'
        )
    zooms = [best]
    for wall in {low, high} & set(ends):  # the grid's closure is crude, so keep it off the data
        inner = 0.01 * float(np.abs(states[states != wall] - wall).min())
        if inner < (outer := float(local_length([best], wall))):
            zooms.append(Zoom(wall, inner, outer, step(best) / 0.2))
    return Line(zooms, *ends, step(best))

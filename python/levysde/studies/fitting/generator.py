"""The transition density from exp(dt A), on a grid that resolves one step."""

import itertools
from collections.abc import Mapping

import numpy as np
from scipy.linalg import expm

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics
from levysde.densities.generator import Generator
from levysde.densities.line import Line, Zoom, interpolate, local_length, stretch
from levysde.laws.compound import CompoundPoisson
from levysde.studies.coefficients import acting_laws
from levysde.studies.fitting.likelihood import Likelihood
from levysde.studies.fitting.transitions import NoDensity, Transitions
from levysde.studies.parameters import ModelFunction
from levysde.tracing.model import Model

_MOST_NODES = 700
_MOST_SPACINGS = 8
_CELL = 0.35  # of the interquartile range of one step
_FINER = 1.5
_LEAST_MASS = 1e-13  # in a cell. Less is rounding error, and may be negative.
_AGREEMENT = 0.1  # of two grids' log densities, in norm: about that share of a standard error


class GridLikelihood(Likelihood):
    """For a scalar equation that does not depend on time."""

    def __init__(self, model: ModelFunction, data: Transitions, start: Mapping[str, float]) -> None:
        super().__init__(model, data, "generator")
        traced = self.traced(start)
        if traced.dim > 1 or Dynamics(traced).changes_in_time():
            raise ValueError(
                'method="generator" needs a scalar equation that does not depend on t. Use '
                'method="flow".'
            )
        _, where, self._spacing = np.unique(
            np.log(data.dt).round(8), return_index=True, return_inverse=True
        )
        self._spacings = data.dt[where]
        if where.size > _MOST_SPACINGS:
            raise ValueError(
                f'method="generator" takes at most {_MOST_SPACINGS} different spacings, and t has '
                f'{where.size:,}. Use method="flow".'
            )
        self._line = _first_line(data, traced.low[0], traced.high[0])
        self._pairs = np.vstack([data.start, data.end]).T

    def _distribution(self, kind: str, model: Model) -> FloatArray:
        line, dynamics = self._line, Dynamics(model)
        parts = [part for law in acting_laws(model).values() for _, part in law._parts()[1]]
        if not dynamics.noises and all(isinstance(part, CompoundPoisson) for part in parts):
            raise NoDensity("A step without a jump has no noise, so no density. Add a diffusion.")
        generator = Generator(dynamics, [line]).at(model.t_span[0]).dense()
        values = np.empty(len(self._pairs))
        for k, dt in enumerate(self._spacings):
            masses = expm(dt * generator)
            if kind == "cdf":  # the trapezoid rule, with its first correction
                masses = np.cumsum(masses, axis=1) - masses / 2 - np.gradient(masses, axis=1) / 12
            chosen = np.broadcast_to(self._spacing == k, values.shape)
            values[chosen] = interpolate([line, line], masses, self._pairs[chosen])
        if kind == "cdf":
            return values[None]
        self._unresolved = int(np.count_nonzero(values < _LEAST_MASS))
        return np.log(np.maximum(values, _LEAST_MASS) / line.width(self.data.end))

    def refine(self, values: Mapping[str, float]) -> bool:
        line, coarse = self._line, self.terms(values)
        self._line = finer = Line(line.zooms, line.low, line.high, line.step / _FINER)
        change = self.terms(values) - coarse
        if max(np.linalg.norm(change), abs(change.sum())) < _AGREEMENT and not self._unresolved:
            self._line = line
            return False
        if finer.size <= _MOST_NODES:
            return True
        self._line = line
        self.caveats.append(
            f"The grid has not converged: {line.size} and {finer.size} nodes differ by "
            f"{abs(change.sum()):.2g} in log-likelihood, and {self._unresolved} transitions are "
            'too unlikely for it to resolve. Compare with method="flow".'
        )
        return False


def _first_line(data: Transitions, low: float, high: float) -> Line:
    """Return the grid with the fewest nodes whose cells are narrower than the data's steps."""
    order = np.argsort(data.start[0])
    places, spreads = [], []
    for part in np.array_split(order, np.clip(len(data) // 100, 1, 30)):
        x, y = data.start[0, part], data.end[0, part]
        trend = np.polyval(np.polyfit(x, y, 1), x) if np.ptp(x) else 0
        places.append(np.median(y))
        spreads.append(
            min(np.ptp(np.quantile(r, [0.25, 0.75])) or np.std(r) for r in (y, y - trend, y - x))
        )
    least, most = (float(end([data.start, data.end])) for end in (np.min, np.max))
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
    return Line([best], *ends, step(best))

"""The laws at given times on one grid, and a first plan of that grid."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
from scipy.special import exprel

from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.densities.dynamics import SAMPLING, Dynamics
from levysde.densities.evolution import changing, steady
from levysde.densities.generator import Flags, Generator
from levysde.densities.indicators import Indicators
from levysde.densities.initial import InitialLaw
from levysde.densities.line import IntArray, Line
from levysde.densities.masses import LEAST_SURVIVAL, Masses
from levysde.densities.plan import LinePlan
from levysde.densities.preparation import first_plans
from levysde.densities.refinement import GridSettings
from levysde.densities.results import PointMass
from levysde.densities.scan import Scan

_WATCHED, _COMPARED = 12, 40  # times at which the grid is judged, and compared with another
_KRYLOV_SHARE = 0.02  # of the allowed error
_SOON = 1e-9  # of the span
# For each node and time, on the three grids that are alive at once, by the number of components.
_VALUES_HELD = {1: 60, 2: 8}
_PATH_POINTS, _MOST_ZOOMS = 90, 20  # along the way that the drift leads a peak
_INSTANT, _NUDGE, _FARTHEST = 1e-30, 1e-4, 1e12  # a time, and two distances over the scale


def require_room(n_times: int, lines: Sequence[Line]) -> None:
    each = math.prod(line.size for line in lines) * _VALUES_HELD[len(lines)]
    require_memory(n_times * each, f"Saving {n_times:,} densities", "Pass fewer times in save_at.")


def watched(count: int) -> IntArray:
    """Return which of so many times the grid is judged at."""
    spread = np.geomspace(1, count, _WATCHED).round() if count > _WATCHED else np.arange(count) + 1
    return np.unique(spread).astype(np.intp) - 1


class ForwardSolution:
    """Carries the masses from the first of the `times` to the others.

    `stops` are the times at which the generator changes suddenly, or None if it never changes.
    Paths end at the ends that are `leaving`.

    Attributes
    ----------
    laws : list of Masses
        At all the times.
    fluxes : ndarray
        (time, axis, side): the rate at which paths leave.
    """

    doubt: str | None = None

    def __init__(
        self,
        generator: Generator,
        walls: Sequence[Sequence[bool]],
        start: InitialLaw,
        times: FloatArray,
        stops: FloatArray | None,
        leaving: Flags,
        error: float,
    ) -> None:
        self.lines, masses = generator.lines, start.masses(generator.lines)
        self._walls, self._start, self._times = walls, start, times
        self._frame = generator.dynamics.frame
        require_room(len(times), self.lines)
        matrix, self._noise = None, 0 if stops is None else LEAST_SURVIVAL * error
        if stops is None:
            matrix = generator.at(times[0])
            states = steady(matrix, masses, times[1:] - times[0], _KRYLOV_SHARE * error)
        else:
            states = changing(generator, masses, times[0], times[1:], stops, error)
        kept, self.laws = 1 - generator.stopped(leaving).ravel(), []
        self.fluxes, self.loses = np.zeros((len(times), *leaving.shape)), bool(leaving.any())
        for t, flux, w in zip(times, self.fluxes, chain([masses], states), strict=False):
            self.laws.append(Masses(self.lines, w * kept, walls))
            if self.loses:  # A coefficient may be singular at the start, where no step takes it.
                at = max(t, times[0] + _SOON * (times[-1] - times[0]))
                flux[:] = generator.outflow(matrix or generator.at(at), w, leaving)
        self._judged = self.laws[len(times) > 1 :]
        self._watched = watched(len(self._judged))

    def saved(self, t: FloatArray) -> tuple[list[Masses | PointMass], FloatArray]:
        """Return the laws of x and the fluxes at these times. Past our last, no path is left."""
        laws: list[Masses | PointMass] = []
        gone = Masses(self.lines, 0 * self.laws[0].masses, self._walls)
        for time, law in zip(self._times, self.laws, strict=True):
            shift, scale = self._frame(time)
            if law.total < self._noise:  # Its shape would be that of the steps' error.
                law = gone
            elif (shift, scale) != (0, 1):
                law = Masses([self.lines[0].moved(shift, scale)], law.masses, self._walls)
            laws.append(law)
        laws[0] = PointMass(self._start.quantiles[0]) if self._start.is_point else laws[0]
        first, late = int(t[0] > self._times[0]), int(np.sum(t > self._times[-1]))
        laws += [gone] * late
        return laws[first:], np.pad(self.fluxes, [(0, late), (0, 0), (0, 0)])[first:]

    def indicators(self, axis: int, tol: float) -> Indicators:
        needs = [self._judged[k].indicators(axis, tol) for k in self._watched]
        excess, jagged = np.array([n.excess for n in needs]), np.array([n.jagged for n in needs])
        worst = excess.argmax(axis=0), np.arange(excess.shape[1])
        ends = [
            max((n.ends[side] for n in needs), key=lambda end: end.size / end.target)
            for side in (0, 1)
        ]
        return Indicators(excess[worst], jagged[worst], ends, needs[-1].bulk)

    def distance(self, coarser: "ForwardSolution") -> float:
        even = np.linspace(0, len(self._judged) - 1, _COMPARED).astype(int)
        chosen = np.union1d(self._watched, even)
        return float(np.max([self._judged[k].distance(coarser._judged[k]) for k in chosen]))


def forward_plans(
    dynamics: Dynamics,
    scans: list[Scan],
    start: InitialLaw,
    settings: GridSettings,
    elapsed: FloatArray,
) -> list[LinePlan]:
    first, last = (elapsed[0], elapsed[-1]) if elapsed.size else (_INSTANT, _INSTANT)
    only_drifts = not dynamics.noises and all(c.measure.compound for c in dynamics.channels)
    if start.is_point and only_drifts:
        raise ValueError(
            "From one state the law has an atom, and so no density: until its first jump a path "
            f"only drifts. Give x0 a pdf, or the equation a diffusion. {SAMPLING}"
        )
    plans = first_plans(scans, settings.depth, start.quantiles[2], last)
    for plan, scan, quantiles in zip(plans, scans, start.quantiles.T, strict=True):
        width = quantiles[3] - quantiles[1]
        if width > plan.scale or (width and not scan.balance(plan.centre, last)):
            plan.move(plan.centre, width)
        for point in np.clip(quantiles[[0, -1]], plan.limits[0], plan.limits[1]):
            plan.include(point)
        if dynamics.dim == 1:
            plan.include(plan.centre, width or np.inf)
            for t, x in _drift_path(dynamics, plan, first, last) if start.is_point else ():
                spread = scan.balance(x, t) if len(plan.zooms) < _MOST_ZOOMS else None
                plan.include(x, spread[0] / 2 if spread else np.inf)
    return plans


def _drift_path(
    dynamics: Dynamics, plan: LinePlan, first: float, last: float
) -> Iterator[tuple[float, float]]:
    """Yield times since the start, and roughly where the drift alone has led the peak."""
    x, before = plan.centre, 0.0
    for k, t in enumerate(np.geomspace(first / 4, last, _PATH_POINTS)):
        nudge = _NUDGE * plan.scale
        states = np.array([[x], [x + nudge]])
        here, beside = dynamics.local(dynamics.model.t_span[0] + (before + t) / 2, states)[0][:, 0]
        x, before = x + (t - before) * here * exprel((t - before) * (beside - here) / nudge), t
        is_near = abs(x - plan.centre) < _FARTHEST * plan.scale
        if not (is_near and plan.limits[0] <= x <= plan.limits[1]):
            return
        if k % 3 == 2:
            yield t, float(x)

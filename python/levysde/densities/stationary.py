"""The stationary law: the masses that the generator leaves as they are."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math

import numpy as np

from levysde._checks import FloatArray, integer
from levysde._host.memory import require_memory
from levysde.densities import pictures, preparation
from levysde.densities.generator import Generator
from levysde.densities.indicators import Indicators
from levysde.densities.line import Line
from levysde.densities.masses import Masses
from levysde.densities.plan import LinePlan
from levysde.densities.refinement import Refined, refine, settings_for
from levysde.densities.resolvent import STALLED, resolvent
from levysde.densities.results import GridDensity
from levysde.densities.scan import Scan
from levysde.densities.wells import wells_of
from levysde.engine.start import check_sde
from levysde.errors import usual_errstate
from levysde.estimates.tables import table
from levysde.laws.seeds import SeedLike, resolve_seed
from levysde.model.equation import SDE
from levysde.plotting import Axes

_VALUES_PER_DRAW = 20
_NONE = "The equation has no stationary law"
_BARRIER = "a barrier between wells is too high to resolve, so their shares are unknown"
_INSTEAD = "Use transient_density for the law at given times."
_BARRIER_TOL, _BEYOND_WELLS = 0.01, 0.2  # to resolve a barrier, and the view's share past the wells
_STAYS = 0.1  # the share of the mass in the outer half of an end that it follows


class _Equilibrium:
    """The masses that are in balance on one grid, and the rate at which walls take from them."""

    def __init__(
        self, generator: Generator, walls: list[list[bool]], pin: FloatArray, wells: FloatArray
    ):
        self.lines, self._wells = generator.lines, wells if len(wells) > 1 else wells[:0]
        matrix = generator.at(0.0)
        # Paths that reach one node are removed and put back there, which makes A invertible.
        source = np.zeros(generator.shape)
        at = [
            np.clip(round(float(k.index(x))), k.half, k.size - 1 - k.half)
            for k, x in zip(self.lines, pin, strict=True)
        ]
        source[tuple(at)] = 1
        rate = np.abs(matrix.times(source.ravel(), transposed=True)).max() or 1.0
        solver = resolvent(matrix, rate * (source.ravel() + 1 - matrix.moving))
        masses = solver.solve(rate * source.ravel(), transposed=True)
        masses /= masses @ matrix.moving
        self.leak = float(masses @ (matrix.loss + rate * (1 - matrix.moving)))
        self.law = Masses(self.lines, masses * matrix.moving, walls)
        self.doubt = None if solver.converged else STALLED
        if self._wells.size and self.law.dim == 1:
            low, high = self._between_wells(0)
            barrier = (low < self.lines[0].nodes) & (self.lines[0].nodes < high)
            if not self.indicators(0, _BARRIER_TOL).excess[barrier].max(initial=0) <= 1:
                self.doubt = _BARRIER

    def _between_wells(self, axis: int) -> tuple[float, float]:
        line, wells = self.lines[axis], self._wells[:, axis]
        return line.ends if line.wraps else (wells.min(), wells.max())

    def indicators(self, axis: int, tol: float) -> Indicators:
        if not self._wells.size:
            return self.law.indicators(axis, tol)
        low, high = self._between_wells(axis)
        if self.law.dim == 1:
            return self.law.indicators(axis, tol, (low, high))
        # A well that looks empty on this grid stays in view.
        need = self.law.indicators(axis, tol)
        centre, scale = need.bulk or (low, 0)
        low, high = min(low, centre - scale / 2), max(high, centre + scale / 2)
        margin = _BEYOND_WELLS * (high - low)
        extent = np.r_[need.extent or (), low - margin, high + margin]
        bulk = (low + high) / 2, high - low
        return need._replace(bulk=bulk, extent=(extent.min(), extent.max()))

    def distance(self, coarser: _Equilibrium) -> float:
        if self.law.dim == 2:
            heights = self.law.pdf(self._wells)
            if not np.all(np.abs(heights - coarser.law.pdf(self._wells)) < 0.5 * heights):
                self.doubt = _BARRIER
        return self.law.distance(coarser.law)


@usual_errstate
class StationaryDensity(GridDensity):
    """The result of `stationary_density`.

    Attributes
    ----------
    error : float
        The largest change between the last two grids: in the cdf, or in the pdf as a share of its
        usual height.
    converged : bool
        Whether that is below `tol`. If not, `notes` says why.
    nodes : tuple of int
        The size of the last grid.
    """

    _laws: list[Masses]

    def __init__(self, sde: SDE, refined: Refined[_Equilibrium]) -> None:
        super().__init__(sde, refined)
        self._laws, self._coarser = [refined.fine.law], [refined.coarse.law]

    @functools.cached_property
    def modes(self) -> FloatArray:
        """The states at which the density has a local maximum, in increasing order."""
        return self._modes()[0]

    def sample(self, size: int, seed: SeedLike = None) -> FloatArray:
        """Return `size` independent draws from the law."""
        generator = np.random.default_rng(resolve_seed(seed).key)
        size = integer("size", size)
        require_memory(_VALUES_PER_DRAW * size, f"A sample of size {size:,}", "Draw it in parts.")
        return self._laws[0].sample(size, generator).reshape(-1, *self._state)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the density: a curve, or for two components a map."""
        return pictures.density(ax, self._laws[0])

    def __repr__(self) -> str:
        levels = self._rounded(self._laws[0].ppf(np.array([0.05, 0.25, 0.5, 0.75, 0.95])))
        header = ["", "5%", "25%", "median", "75%", "95%"]
        rows = zip(self._names, *levels, strict=True)
        return table("Stationary density", header, rows, self._footer())


@usual_errstate
def stationary_density(sde: SDE, *, tol: float | None = None) -> StationaryDensity:
    """Solve the stationary Fokker-Planck equation A* p = 0, for one or two components.

    The grid is found from the equation, and refined until two grids agree.

    Parameters
    ----------
    sde : SDE
        It must not depend on time.
    tol : float, optional
        The `error` to reach: by default 1e-6 for one component and 1e-3 for two.

    Returns
    -------
    StationaryDensity
        With ``pdf``, ``cdf``, ``ppf``, ``expect``, ``sample``, ``modes`` and ``plot``.

    Raises
    ------
    ValueError
        If the equation has no stationary law, or several.

    Examples
    --------
    >>> import levysde as ls
    >>> law = ls.stationary_density(ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1)))
    >>> print(f"{law.pdf(0):.5f}", law.modes.round(4))  # 1 / (pi (1 - x^2 + x^4))
    0.31831 [-0.7071  0.7071]
    """
    box = preparation.box_of(sde, check_sde(sde).domain)
    dynamics = preparation.dynamics_of(sde, start := preparation.point_in(box))
    settings = settings_for(dynamics.dim, tol)
    with np.errstate(all="ignore"):
        scans = preparation.scans_of(dynamics, 0.0, start, box)
        ends = preparation.ends_of(dynamics, scans, 0.0)
        if dynamics.dim == 1:
            for side, bound in enumerate(support := _support(scans[0])):
                if bound != scans[0].limits[side]:
                    box[0, side], ends[0][side] = bound, "reflect"
            if support != scans[0].limits:
                scans = [Scan(dynamics, 0.0, 0, preparation.point_in(box), box[0], math.inf)]
        for k, scan in enumerate(scans) if dynamics.dim == 2 else ():
            _refuse_rests(f"x[{k}]", scan.rests(scans[k - 1]))
        plans = preparation.first_plans(scans, settings.depth)
        zeros, attracts = scans[0].equilibria
        wells = zeros[attracts, None] if dynamics.dim == 1 else wells_of(dynamics, plans)
        pin, walls = np.array([plan.centre for plan in plans]), [plan.walls for plan in plans]

        def solve(lines: tuple[Line, ...], _: float) -> _Equilibrium:
            answer = _Equilibrium(Generator(dynamics, lines, ends), walls, pin, wells)
            if np.isfinite(answer.law.masses).all():
                peak = np.unravel_index(answer.law.masses.argmax(), answer.law.masses.shape)
                pin[:] = [line.nodes[k] for line, k in zip(lines, peak, strict=True)]
            return answer

        refined = refine(plans, settings, solve)
        rates = [scan.balance(plan.centre) for scan, plan in zip(scans, plans, strict=True)]
    if refined.fine.leak > settings.tol * min((rate[1] for rate in rates if rate), default=0):
        where = scans[0].cause() or f"the edge of the domain, where boundary={sde.boundary!r}"
        raise ValueError(
            f"{_NONE}: paths end at {where}, at the rate {refined.fine.leak:.3g}. Give it a domain "
            'with boundary="reflect", or use exit_problem or transient_density.'
        )
    return StationaryDensity(sde, _judge_ends(refined, plans))


def _judge_ends(refined: Refined[_Equilibrium], plans: list[LinePlan]) -> Refined[_Equilibrium]:
    """Refuse a law that follows an end however far it is taken, and doubt one that fades slowly."""
    for plan, marginal in zip(plans, refined.fine.law.marginals, strict=True):
        for side, edge in enumerate((marginal.first, marginal.last)):
            depth = math.ceil(plan.spans[side] / 2 / marginal.line.step)
            share = float(np.abs(marginal.masses[:: 1 - 2 * side][:depth]).sum())
            stays = plan.endless[side] and not share < _STAYS
            if stays and not plan.walls[side]:
                raise ValueError(f"{_NONE}: its paths spread without bound. {_INSTEAD}")
            if stays or abs(marginal.below(edge) + side - 1) < refined.tol:
                raise ValueError(
                    "The equation has no stationary density: its paths tend to "
                    f"{plan.limits[side]:g}. {_INSTEAD}"
                )
            if plan.endless[side]:
                end = marginal.line.ends[side]
                note = f"Not converged: the law fades too slowly towards {end:.3g} for any grid."
                error = max(refined.error, 2 * share)
                refined = dataclasses.replace(refined, error=error, notes=(note,))
    return refined


def _refuse_rests(name: str, rests: list[float]) -> None:
    if rests:
        raise ValueError(
            f"The equation has no single stationary density: paths that start at {name} = "
            f"{rests[0]:g} stay there. For a law on one side of it, give a domain that ends there."
        )


def _support(scan: Scan) -> list[float]:
    """Return the one interval that paths enter and never leave, or refuse the equation."""
    floors, ceilings = scan.barriers()
    _refuse_rests("x", sorted(set(floors) & set(ceilings)))
    if scan.period < math.inf and min(len(floors), len(ceilings)) < 2:
        return scan.limits  # a circle needs two of each for two laws
    low, high = scan.limits
    marks = sorted([(x, 0) for x in [low, *floors]] + [(x, 1) for x in [*ceilings, high]])
    closed = [[a, b] for (a, kind), (b, next_kind) in itertools.pairwise(marks) if kind < next_kind]
    if len(closed) > 1:
        raise ValueError(
            "The equation has several stationary laws, or none: paths stay for ever in each of "
            f"{' and '.join(f'({a:g}, {b:g})' for a, b in closed)}. Give one of them as the domain."
        )
    for sign, end in zip((-1, 1), closed[0], strict=True):
        if not scan.is_wall(end) and scan.escapes(sign):
            raise ValueError(
                f"{_NONE}: its drift carries paths off to {sign * math.inf}. {_INSTEAD}"
            )
    return closed[0]

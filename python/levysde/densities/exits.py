"""When and where paths leave a region, from every start at once."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, real_array, show
from levysde.densities import pictures
from levysde.densities.backward import BackwardSolution, is_endless
from levysde.densities.generator import Flags, Generator
from levysde.densities.line import interpolate
from levysde.densities.preparation import (
    box_of,
    dynamics_of,
    ends_of,
    first_plans,
    point_in,
    region_in,
    scans_of,
)
from levysde.densities.refinement import Refined, refine, report, settings_for
from levysde.densities.results import GridResult
from levysde.engine.start import check_sde
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.model.boundary import HOLDING
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@usual_errstate
class ExitProblem(GridResult):
    """The result of `exit_problem`.

    Each answer is found on the last two grids, and gives an `EstimateWarning` if they disagree.

    Attributes
    ----------
    error : float
        The largest change between the last two grids: in the chance to leave by a given side, or
        in the mean time as a share of its usual size.
    converged : bool
        Whether that is below `tol`. If not, `notes` says why.
    nodes : tuple of int
        The size of the last grid.
    """

    def __init__(
        self,
        sde: SDE,
        refined: Refined[BackwardSolution],
        box: FloatArray,
        exits: Flags,
        endless: bool,
    ):
        super().__init__(sde, refined)
        self._sde, self._grids = sde, (refined.fine, refined.coarse)
        self._box, self._exits, self._endless = box, exits, endless
        self._domain, self._clamps = box_of(sde, sde.domain), sde._walls.where(*HOLDING, "periodic")

    def __reduce__(self) -> tuple[Any, ...]:
        # Traced coefficients can't be pickled, and solving again is quick.
        region = np.where(self._exits, self._box, [-math.inf, math.inf]).T.reshape(2, *self._state)
        return functools.partial(exit_problem, tol=self._tol), (self._sde, tuple(region))

    def _at(
        self, name: str, points: FloatArray, fields: list[FloatArray], size: float
    ) -> FloatArray:
        """Interpolate, for the starts in the region. Those outside it get 0."""
        lines = self._grids[0].lines
        outside = np.any((points < self._domain[:, 0]) | (points > self._domain[:, 1]), axis=1)
        if outside.any():
            raise ValueError(f"x must lie in the domain, got {show(points[outside][0].squeeze())}.")
        values, inside = np.where(np.isnan(points).any(axis=1), np.nan, 0), self._inside(points)
        x = np.clip(points[inside], *np.transpose([[line.low, line.high] for line in lines]))
        fine, coarse = (
            interpolate(grid.lines, f, x) for grid, f in zip(self._grids, fields, strict=True)
        )
        values[inside] = fine = np.where(np.all(x == points[inside], axis=1), fine, np.nan)
        change = np.abs(fine - coarse) / np.maximum(np.abs(fine), size)
        if (doubtful := ~(change <= 10 * max(self._tol, self.error))).any():
            warn(
                f"{name} is not resolved at x = {show(x[doubtful][0].squeeze() + 0)}, where the "
                f"last two grids differ by {change[doubtful][0]:.2g}. It is NaN for a start beyond "
                "the grid.",
                EstimateWarning,
            )
        return np.maximum(values, 0)

    def _starts(self, x: ArrayLike) -> tuple[FloatArray, tuple[int, ...]]:
        points, shape = self._points(x)
        return self._sde._walls.wrap(points), shape

    def _inside(self, points: FloatArray) -> Any:
        low, high = np.where(self._exits, self._box, [-math.inf, math.inf]).T
        return np.all((low < points) & (points < high), axis=1)

    def mean_time(self, x: ArrayLike) -> Any:
        """Return the mean time to leave from the starts x. It is inf if a path may never leave."""
        points, shape = self._starts(x)
        if self._endless:
            return np.where(self._inside(points), math.inf, 0).reshape(shape)[()]
        times = self._at("mean_time", points, [g.time for g in self._grids], self._grids[0].typical)
        stuck = self._at("mean_time", points, [g.stuck for g in self._grids], 1) > self._tol
        return np.where(stuck, math.inf, times).reshape(shape)[()]

    def probability(self, x: ArrayLike, into: tuple[ArrayLike, ArrayLike]) -> Any:
        """Return the chance that the first state outside the region is in the closed box `into`."""
        points, shape = self._starts(x)
        box = self._closed_box(into)
        with np.errstate(all="ignore"):
            fields = [grid.landing(box, self._domain, self._clamps) for grid in self._grids]
        chances = np.minimum(self._at("probability", points, fields, 1), 1)
        there = np.all((box[:, 0] <= points) & (points <= box[:, 1]), axis=1)
        return np.where(there & ~self._inside(points), 1, chances).reshape(shape)[()]

    def _closed_box(self, into: Any) -> FloatArray:
        box = np.empty_like(self._box)
        try:
            box[:, 0], box[:, 1] = (real_array("into", side) for side in into)
        except (TypeError, ValueError):
            box[:] = np.nan
        if not np.all(box[:, 0] <= box[:, 1]):
            raise ValueError(
                "into must be (low, high) with low <= high, each a number or one for each "
                f"component, got {show(into)}. Use np.inf for no bound."
            )
        return box

    @functools.cached_property
    def rate(self) -> float:
        """The rate at which the chance to be still inside decays in the long run."""
        fine, coarse = self._grids
        if self._endless or fine.stuck.max() > self._tol:
            return 0.0
        if not abs(fine.rate - coarse.rate) <= 10 * max(self._tol, self.error) * fine.rate:
            warn(
                f"rate has not converged: the last two grids give {coarse.rate:.7g} and "
                f"{fine.rate:.7g}. Survival may decay more slowly than any exponential, or faster.",
                EstimateWarning,
            )
        return fine.rate

    def _sides(self) -> dict[str, FloatArray]:
        """The half-spaces beyond the region's faces, by name."""
        sides = {}
        for axis, side in np.argwhere(self._exits):
            box = np.tile([-math.inf, math.inf], (len(self._box), 1))
            box[axis, 1 - side] = level = self._box[axis, side]
            name = "x" if self._dim is None else f"x[{axis}]"
            sides[f"P({name} {'>=' if side else '<='} {level:g})"] = box.T
        return sides

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the mean time against the start, and for one component the chance of each side."""
        return pictures.exits(ax, self, self._grids[0].view(), self._sides())

    def __repr__(self) -> str:
        low, high = self._grids[0].view().T
        x = low + (high - low) * np.array([[0.1], [0.25], [0.5], [0.75], [0.9]])
        sides = self._sides()
        columns = [
            self.mean_time(x).ravel(),
            *(self.probability(x, (a, b)).ravel() for a, b in sides.values()),
        ]
        names = ["x"] if self._dim is None else [f"x[{k}]" for k in range(self._dim)]
        rows = np.column_stack([x, *columns]).tolist()
        return table("Exit problem", [*names, "mean time", *sides], rows, self._footer())


@usual_errstate
def exit_problem(
    sde: SDE, region: tuple[ArrayLike, ArrayLike], *, tol: float | None = None
) -> ExitProblem:
    """Solve A u = -1 in a region, with u = 0 outside it, for one or two components.

    A rare exit costs no more than a frequent one.

    Parameters
    ----------
    sde : SDE
        It must not depend on time.
    region : (low, high)
        An open box, whose sides may be infinite. Reaching a side counts as leaving, even if it is
        also a wall of the domain.
    tol : float, optional
        The `error` to reach: by default 1e-6 for one component and 1e-3 for two.

    Returns
    -------
    ExitProblem
        With ``mean_time(x)``, ``probability(x, into)``, ``rate`` and ``plot``.

    Examples
    --------
    >>> import levysde as ls
    >>> exits = ls.exit_problem(ls.SDE(levy=ls.Stable(1)), (-1, 1))
    >>> print(f"{exits.mean_time(0.6):.5f} {exits.rate:.5f}")  # sqrt(1 - x^2)
    0.80000 1.15777
    """
    box, exits = region_in(check_sde(sde), region)
    if not exits.any():
        raise ValueError(f"region must have a finite side within the domain, got {show(region)}.")
    dynamics = dynamics_of(sde, start := point_in(box))
    settings = settings_for(dynamics.dim, tol)
    with np.errstate(all="ignore"):
        scans = scans_of(dynamics, 0.0, start, box, exits)
        floors, ceilings = scans[0].barriers() if dynamics.dim == 1 else ([], [])
        if (floor := min(floors, default=math.inf)) <= max(ceilings, default=-math.inf):
            raise ValueError(
                f"Paths that start at x = {floor:g} never leave region = {show(region)}, as the "
                "noise can't carry them out. Give a region on one side of that point."
            )
        ends = ends_of(dynamics, scans, 0.0, exits, far="stop")
        plans = first_plans(scans, settings.depth)
        for plan in plans:
            plan.reach_out(14 if dynamics.dim == 1 else 5)

        def solve(lines: Any, _: float) -> BackwardSolution:
            return BackwardSolution(Generator(dynamics, lines, ends), plans, exits)

        refined = refine(plans, settings, solve, past_endless=True)
    report(refined)
    return ExitProblem(sde, refined, box, exits, is_endless(plans))

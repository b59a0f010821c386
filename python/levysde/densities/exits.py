"""When and where paths leave a region, from every start at once."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, real_array, show
from levysde.densities import pictures, preparation
from levysde.densities.backward import BackwardSolution, is_endless
from levysde.densities.generator import Generator
from levysde.densities.goal import Goal, GoalSolution
from levysde.densities.line import BoolArray, Line, interpolate, mesh
from levysde.densities.plan import LinePlan
from levysde.densities.refinement import AGREEMENT, refine, settings_for
from levysde.densities.results import GridResult
from levysde.densities.wells import wells_of
from levysde.engine.start import check_sde
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.model.boundary import HOLDING
from levysde.model.equation import SDE
from levysde.plotting import Axes

# By the number of components, the factors of e to a far end: from the walls, and from a goal.
_FAR_SPAN, _GOAL_SPAN = {1: 14, 2: 5}, {1: 10, 2: 2}
_MOST_EXCUSED = 0.005  # the error of an unconverged result that its values may share in silence
_SURELY_POSITIVE = 0.02  # a chance on which two grids agree to this share is no ripple
_TRAPPED = 0.5  # the chance never to leave, at some start, which shows that paths reach a trap
_SHOWN = np.array([[0.1], [0.25], [0.5], [0.75], [0.9]])  # the printed starts, across the region
_SAMPLERS = {"mean_time": "escape_time", "probability": "escape_probability"}


@usual_errstate
class ExitProblem(GridResult):
    """The result of `exit_problem`.

    Each answer is right relative to its own size, however small. Where the last two grids disagree
    on it, new ones are refined for it alone. If those disagree too, it gives an `EstimateWarning`.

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

    def __init__(self, sde: SDE, region: Any, tol: float | None) -> None:
        self._sde, (self._box, self._exits) = sde, preparation.region_in(sde, region)
        if not self._exits.any():
            raise ValueError(
                f"region must have a finite side within the domain, got {show(region)}."
            )
        self._domain = preparation.box_of(sde, sde.domain)
        start = preparation.point_in(self._box)
        self._dynamics = dynamics = preparation.dynamics_of(sde, start)
        self._settings = settings = settings_for(dynamics.dim, tol)
        with np.errstate(all="ignore"):
            scans = preparation.scans_of(dynamics, 0.0, start, self._box, self._exits)
            floors, ceilings = scans[0].barriers() if dynamics.dim == 1 else ([], [])
            if (floor := min(floors, default=math.inf)) <= max(ceilings, default=-math.inf):
                raise ValueError(
                    f"Paths that start at x = {floor:g} never leave region = {show(region)}, as "
                    "the noise can't carry them out. Give a region on one side of that point."
                )
            self._ends = preparation.ends_of(dynamics, scans, 0.0, self._exits, far="stop")
            self._plans = preparation.first_plans(scans, settings.depth)
            self._wells = wells_of(dynamics, self._plans) if len(scans) > 1 else np.empty((0, 1))
            plans = copy.deepcopy(self._plans)
            for plan in plans:
                plan.reach_out(_FAR_SPAN[dynamics.dim])
            refined = refine(
                plans, settings, lambda lines, _: self._solve(lines, plans), past_endless=True
            )
        super().__init__(sde, refined)
        self._grids = self._latest = refined.fine, refined.coarse
        self._endless = is_endless(plans)
        if dynamics.dim == 1:  # with two components, nodes are too dear to keep for other starts
            self._plans = plans

    def _solve(self, lines: Sequence[Line], plans: Sequence[LinePlan]) -> BackwardSolution:
        ends = copy.deepcopy(self._ends)
        # With two components, ripples reach a far end sooner than paths leave a deep well.
        for axis, side in np.argwhere([np.logical_not(p.walls) & (len(lines) > 1) for p in plans]):
            face = mesh([line.nodes for line in lines]).take(-side, axis)
            if np.all((2 * side - 1) * self._dynamics.local(0.0, face)[0][:, axis] < 0):
                ends[axis][side] = "reflect"
        generator = Generator(self._dynamics, lines, ends)
        return BackwardSolution(generator, plans, self._exits, self._wells)

    def __getstate__(self) -> dict[str, Any]:
        # Traced coefficients can't be pickled, and solving again is quick.
        region = np.where(self._exits, self._box, [-math.inf, math.inf]).T.reshape(2, *self._state)
        return {"_unsolved": (self._sde, tuple(region), self._tol)}

    def __getattr__(self, name: str) -> Any:
        # A copy is solved at its first use: while it loads, its functions' owner may be half made.
        if name.startswith("__") or "_unsolved" not in vars(self):
            raise AttributeError(f"'ExitProblem' object has no attribute {name!r}")
        vars(self).update(vars(ExitProblem(*self._unsolved)))
        del self._unsolved
        return getattr(self, name)

    def _starts(self, x: ArrayLike) -> tuple[FloatArray, BoolArray, tuple[int, ...]]:
        """Return the starts as (n, d), which of them are in the region, and their shape."""
        points, shape = self._points(x)
        points = self._sde._walls.wrap(points)
        outside = np.any((points < self._domain[:, 0]) | (points > self._domain[:, 1]), axis=1)
        if outside.any():
            raise ValueError(f"x must lie in the domain, got {show(points[outside][0].squeeze())}.")
        low, high = np.where(self._exits, self._box, [-math.inf, math.inf]).T
        return points, np.all((low < points) & (points < high), axis=1), shape

    def _compare(self, goal: Goal, grids: Sequence[BackwardSolution]) -> tuple[Any, Any, BoolArray]:
        """Return the goal's values on two grids, and where they are too far apart."""
        with np.errstate(all="ignore"):
            fine, coarse = (GoalSolution(grid, goal) for grid in grids)
            allowed = AGREEMENT * max(self._tol, min(self.error, _MOST_EXCUSED))
            return fine.values, coarse.values, fine.changes(coarse) > allowed

    def _resolved(self, name: str | None, goal: Goal) -> FloatArray:
        """Return the values from the first grids that agree. Nameless, the others are 0."""
        values, left = np.empty(len(goal.starts)), np.ones(len(goal.starts), bool)
        for attempt in range(3):
            part = goal._replace(starts=goal.starts[left])
            if attempt == 2:
                self._latest = self._grids_for(part)
            fine, coarse, doubtful = self._compare(part, self._latest if attempt else self._grids)
            values[left], left[left] = fine, doubtful
            if not left.any():
                return np.maximum(values, 0)
        if name is None:
            return np.maximum(values, 0) * ~left
        warn(
            f"{name} is not resolved relative to its size at x = "
            f"{show(goal.starts[left][0].squeeze() + 0)}, where the last two grids give "
            f"{coarse[doubtful][0]:.7g} and {fine[doubtful][0]:.7g}. It may be 0, and is NaN for a "
            f"start beyond them. For a rare exit, {_SAMPLERS[name]} can check it.",
            EstimateWarning,
        )
        return np.maximum(values, 0)

    def _grids_for(self, goal: Goal) -> tuple[BackwardSolution, BackwardSolution]:
        plans = copy.deepcopy(self._plans)
        settings = self._settings._replace(tol=AGREEMENT / 2 * self._tol)

        def solve(lines: Sequence[Line], _: float) -> GoalSolution:
            return GoalSolution(self._solve(lines, plans), goal)

        with np.errstate(all="ignore"):
            for plan, x in zip(plans, goal.starts.T, strict=True):
                plan.cover(x, self._settings.depth, _GOAL_SPAN[len(plans)])
            refined = refine(plans, settings, solve, past_endless=True)
        return refined.fine.solution, refined.coarse.solution

    def _never_leaves(self, starts: FloatArray) -> BoolArray:
        fine, coarse = (interpolate(grid.lines, grid.stuck, starts) for grid in self._grids)
        certain = np.abs(fine - coarse) < _SURELY_POSITIVE * fine
        return np.asarray(self._endless | (fine > self._tol) | certain)

    def mean_time(self, x: ArrayLike) -> Any:
        """Return the mean time to leave from the starts x. It is inf if a path may never leave."""
        points, inside, shape = self._starts(x)
        times = np.where(np.isnan(points).any(axis=1), np.nan, np.where(inside, math.inf, 0))
        inside[inside] = ~self._never_leaves(points[inside])
        if self._grids[0].stuck[self._grids[0].interior].max() > _TRAPPED:
            never = self._resolved(None, Goal(lambda grid: grid.stuck, points[inside]))
            inside[inside] = never == 0
        times[inside] = self._resolved("mean_time", Goal(_time, points[inside]))
        return times.reshape(shape)[()]

    def probability(self, x: ArrayLike, into: tuple[ArrayLike, ArrayLike]) -> Any:
        """Return the chance that the first state outside the region is in the closed box `into`."""
        (points, inside, shape), box = self._starts(x), self._closed_box(into)
        there = np.all((box[:, 0] <= points) & (points <= box[:, 1]), axis=1)
        chances = np.where(np.isnan(points).any(axis=1), np.nan, there)
        chances[inside] = self._resolved("probability", Goal(self._landing(box), points[inside]))
        return np.minimum(chances, 1).reshape(shape)[()]

    def _landing(self, box: FloatArray) -> Callable[[BackwardSolution], FloatArray]:
        clamps = self._sde._walls.where(*HOLDING, "periodic")
        return lambda grid: grid.landing(box, self._domain, clamps)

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
        if not abs(fine.rate - coarse.rate) <= self._allowed * fine.rate:
            warn(
                f"rate has not converged: the last two grids give {coarse.rate:.7g} and "
                f"{fine.rate:.7g}. Survival may decay more slowly than any exponential, or faster.",
                EstimateWarning,
            )
        return fine.rate

    def _overview(self, starts: FloatArray) -> dict[str, tuple[FloatArray, BoolArray]]:
        """The mean time and the chance of each side on the first grids, and where those differ."""
        times, _, doubtful = self._compare(Goal(_time, starts), self._grids)
        never = self._never_leaves(starts)
        found = {"mean time": (np.where(never, math.inf, times), doubtful & ~never)}
        for axis, side in np.argwhere(self._exits):
            box = np.tile([-math.inf, math.inf], (len(self._box), 1))
            box[axis, 1 - side] = level = self._box[axis, side]
            chances, _, doubtful = self._compare(Goal(self._landing(box), starts), self._grids)
            found[f"P({self._names[axis]} {'>=' if side else '<='} {level:g})"] = chances, doubtful
        return found

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the mean time against the start, and for one component the chance of each side."""
        return pictures.exits(ax, self._overview, self._grids[0].view())

    def __repr__(self) -> str:
        low, high = self._grids[0].view().T
        x = low + (high - low) * _SHOWN
        found = self._overview(x)
        columns = [np.where(doubt, "?", values.astype(object)) for values, doubt in found.values()]
        rows, footer = np.column_stack([x, *columns]).tolist(), self._footer()
        if any("?" in row for row in rows):
            footer.append("A ? needs grids of its own, which mean_time and probability make.")
        return table("Exit problem", [*self._names, *found], rows, footer)


def _time(grid: BackwardSolution) -> FloatArray:
    return grid.time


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
    return ExitProblem(check_sde(sde), region, tol)

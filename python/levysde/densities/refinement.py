"""Adapts the grid to a problem, and refines it until two grids agree."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from levysde._checks import real
from levysde.densities.dynamics import SAMPLING
from levysde.densities.indicators import SLOWEST, Indicators
from levysde.densities.line import Line
from levysde.densities.plan import LinePlan

AGREEMENT = 10  # times the error, by which two grids may differ in one derived value
_ADAPTATIONS = 20
_LEAST_TOL, _MOST_TOL = 1e-9, 0.1
_WALL_MARGIN = {1: 1e4, 2: 10}  # cells first shrink towards a wall by this over the tolerance
_ROOM, _OVERRUN = 0.85, 1.1  # shares of the most nodes, as planned and as allowed at last
_MOVES = 14  # the adaptations in which a line's centre and scale may change
_COARSER, _SLIGHTLY_COARSER, _COARSEST = 1.2, 1.05, 1.3  # factors of the step, to save nodes
_WALL_FURTHER, _FAR_FURTHER = 0.5, {1: 0.5, 2: 0.1}  # factors of e, from one grid to the next
_SETTLED = 20  # the excess below which a grid's ripples no longer reach its ends
_BLAMED = 0.1  # of the error: an end that holds this much is named as its cause


class GridSettings(NamedTuple):
    tol: float
    half: int
    step: float
    ratio: float  # between the steps of the two grids that are compared
    most_nodes: int
    depth: float = 0  # by how many factors of e the cells first shrink towards a wall


_SETTINGS = {
    1: GridSettings(tol=1e-6, half=5, step=0.2, ratio=1.5, most_nodes=2400),
    2: GridSettings(tol=1e-3, half=4, step=0.2, ratio=1.35, most_nodes=40_000),
}


def settings_for(dim: int, tol: object) -> GridSettings:
    value = _SETTINGS[dim].tol if tol is None else real("tol", tol)
    if not _LEAST_TOL <= value <= _MOST_TOL:
        raise ValueError(f"tol must be between 1e-9 and 0.1, got {value}.")
    return _SETTINGS[dim]._replace(tol=value, depth=math.log(_WALL_MARGIN[dim] / value))


class GridSolution(Protocol):
    """A solution on one grid. `doubt` says why it may be wrong even if another grid agrees."""

    lines: tuple[Line, ...]

    @property
    def doubt(self) -> str | None: ...

    def indicators(self, axis: int, tol: float) -> Indicators: ...

    def distance(self, coarser: Any) -> float: ...


Solved = TypeVar("Solved", bound=GridSolution)


@dataclasses.dataclass(frozen=True)
class Refined(Generic[Solved]):
    fine: Solved
    coarse: Solved
    error: float
    tol: float
    notes: tuple[str, ...]


def refine(
    plans: Sequence[LinePlan],
    settings: GridSettings,
    solve: Callable[[tuple[Line, ...], float], Solved],
    *,
    past_endless: bool = False,
    draft: Callable[[tuple[Line, ...], float], Solved] | None = None,
) -> Refined[Solved]:
    """Solve on ever better grids. `solve` is also told what error it may add of its own.

    It gives up at an end that is `LinePlan.endless`, unless that still leaves something to find. A
    `draft` is a cheaper solution, which shows as well where nodes are needed.
    """
    tol, step = settings.tol, settings.step

    def lines_at(step: float) -> tuple[Line, ...]:
        return tuple(plan.line(step, settings.half) for plan in plans)

    def fits(lines: Sequence[Line], share: float = 1) -> bool:
        return math.prod(line.size for line in lines) <= share * settings.most_nodes

    def endless() -> bool:
        return any(any(plan.endless) for plan in plans)

    room = _ROOM * settings.ratio ** -len(plans)  # for the finer grid
    while not fits(lines := lines_at(step), room):
        step *= _COARSER
    for attempt in range(_ADAPTATIONS):
        coarse = (draft or solve)(lines, tol)
        if not _adapt(plans, coarse, tol, may_move=len(plans) > 1 and attempt < _MOVES):
            break
        if len(plans) > 1 and step < _COARSEST * settings.step:
            # Nodes are dear: those that a zoom asks for are taken from everywhere else.
            while not fits(lines_at(step), room):
                step *= _SLIGHTLY_COARSER
        if not fits(lines := lines_at(step), room) or (endless() and not past_endless):
            break
    coarse = solve(coarse.lines, tol) if draft else coarse
    while True:
        for plan in plans:  # so that the two grids differ in every way that could matter
            further = np.where(plan.walls, _WALL_FURTHER, _FAR_FURTHER[len(plans)])
            plan.spans = list(plan.spans + further)
        step /= settings.ratio
        if not fits(lines := lines_at(step), _OVERRUN):
            lines = tuple(Line(k.zooms, k.low, k.high, step, k.half) for k in coarse.lines)
        fine = solve(lines, tol * (step / settings.step) ** 4)
        error = _error(plans, fine, coarse, tol)
        if (error <= tol and not fine.doubt) or (endless() and not past_endless):
            break
        _adapt(plans, fine, tol, may_move=False)
        if not fits(lines_at(step / settings.ratio)):
            break
        coarse = fine
    error = max(error, 1.0) if fine.doubt else error
    return Refined(fine, coarse, error, tol, _notes(fine, error, tol))


def _error(
    plans: Sequence[LinePlan], fine: GridSolution, coarse: GridSolution, tol: float
) -> float:
    """The change between two grids, or what lies at an end, on which both may well agree."""
    errors = [fine.distance(coarse)]
    for k, plan in enumerate(plans):
        for side, (remainder, decay, _) in enumerate(fine.indicators(k, tol).ends):
            if plan.singular[side]:  # the series' sum beyond the finest cells
                errors.append(remainder * math.exp(-4 * abs(decay)) / max(decay, SLOWEST))
            elif not (plan.walls[side] or plan.endless[side]):
                errors.append(remainder)
    return math.inf if np.isnan(errors).any() else max(errors)


def _adapt(plans: Sequence[LinePlan], answer: GridSolution, tol: float, may_move: bool) -> bool:
    needs = [answer.indicators(k, tol) for k in range(len(plans))]
    changed = moved = False
    settled = max(need.excess.max() for need in needs) < _SETTLED or not may_move
    for plan, need in zip(plans, needs, strict=True):
        if may_move and need.bulk and plan.is_off(*need.bulk):
            plan.move(*need.bulk)
            moved = True
    for plan, line, need in zip(plans, answer.lines, needs, strict=True) if not moved else ():
        # With two components nodes are dear, so a coarse grid's ripples must not ask for any.
        for side, end in enumerate(need.ends if len(plans) == 1 or settled else ()):
            changed |= plan.extend(side, line, *end)
        if not any(plan.endless) or not need.bulk:
            changed |= plan.zoom(line, need.excess, need.jagged & (len(plans) == 1))
        if may_move and need.extent:
            plan.trim(line, need.extent)
    return changed or moved


def _notes(answer: GridSolution, error: float, tol: float) -> tuple[str, ...]:
    if answer.doubt:
        return (f"Not converged: {answer.doubt}.",)
    if error <= tol:
        return ()
    needs = [answer.indicators(k, tol) for k in range(len(answer.lines))]
    axis = int(np.argmax([need.excess.max() for need in needs]))
    name = f"x[{axis}]" if len(needs) > 1 else "x"
    roughest = answer.lines[axis].nodes[needs[axis].excess.argmax()]
    cause = f"The solution is roughest near {name} = {roughest:.4g}"
    for line, need in zip(answer.lines, needs, strict=True):
        for end, (remainder, _, _) in zip(line.ends, need.ends, strict=True):
            if remainder > max(_BLAMED * error, tol):
                cause = f"Too much lies at the end of the grid, at {end:.4g}"
    size = " x ".join(f"{line.size:,}" for line in answer.lines)
    return (
        f"Not converged: the last two grids, of up to {size} nodes, differ by {error:.2g}, and tol "
        f"is {tol:g}. {cause}. Pass a larger tol. {SAMPLING}",
    )

"""From the user's equation to its dynamics, the kinds of its ends, and a first plan of the grid."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from levysde._checks import FloatArray, show
from levysde.densities.dynamics import SAMPLING, Dynamics, passes_truncation
from levysde.densities.generator import End, Flags
from levysde.densities.line import UNEVEN
from levysde.densities.plan import LinePlan
from levysde.densities.scan import NOTHING, Scan
from levysde.engine.start import check_sde
from levysde.model.compiled import compile_model
from levysde.model.equation import SDE, bounds

_NO_WALL = 1e30
_VANISHED = 1e-12  # of a coefficient's size inside, on a wall
_TIMES = (np.arange(200) + UNEVEN) / 200  # at which a wall is tried, as shares of the span
_OTHERS = np.arange(-3, 4)  # and where the other component is then, in its scales


def box_of(sde: SDE, pair: Sequence[float | FloatArray] | None) -> FloatArray:
    """Return (axis, side) for a checked pair (low, high), or for the whole space."""
    box = np.empty((check_sde(sde).dim or 1, 2))
    box[:, 0], box[:, 1] = pair or (-math.inf, math.inf)
    return np.where(np.abs(box) < _NO_WALL, box, [-math.inf, math.inf])


def region_in(sde: SDE, region: Any) -> tuple[FloatArray, Flags]:
    """Return the part of the domain within the region, and which of its ends are the region's."""
    if callable(region):
        raise TypeError(
            "region must be a box (low, high), got a function. Only transient_density takes one, "
            f"for one component. {SAMPLING}"
        )
    domain = box_of(sde, sde.domain)
    own = box_of(sde, None if region is None else bounds("region", region, sde.dim))
    box = np.column_stack([np.maximum(own, domain)[:, 0], np.minimum(own, domain)[:, 1]])
    if not np.all(box[:, 0] < box[:, 1]):
        raise ValueError(f"region must overlap the domain {show(sde.domain)}, got {show(region)}.")
    return box, np.isfinite(own) & (own == box)


def point_in(box: FloatArray) -> FloatArray:
    """Return a plain point of the box."""
    low, high = box.T
    with np.errstate(invalid="ignore"):
        above, below = low + np.maximum(abs(low), 1), high - np.maximum(abs(high), 1)
        beside = np.where(np.isfinite(low), above, below)
        point = np.where(np.isfinite(high - low), (low + high) / 2, beside)
    return np.where(np.isfinite(box).any(axis=1), point, 0.0)


def dynamics_of(sde: SDE, start: FloatArray, t_span: tuple[float, float] | None = None) -> Dynamics:
    """Trace the equation. Without a span it must not depend on time."""
    # Walls and events are the generator's. Slow functions are called too seldom to warn of.
    plain = dataclasses.replace(sde, boundary="fail", events=())
    dynamics = Dynamics(compile_model(plain, t_span or (0.0, 1.0), start[None], warn=False), sde)
    for model in dynamics.model, *(event.model for event in dynamics.events):
        model.refuse_per_path("A grid")
    if t_span is None and dynamics.changes_in_time(ever=True):
        raise ValueError(
            "The coefficients must not depend on time for a stationary law or an exit problem. "
            "Use transient_density, whose region gives the survival, or fix t in them."
        )
    return dynamics


def scans_of(
    dynamics: Dynamics, t: float, start: FloatArray, box: FloatArray, exits: Flags | None = None
) -> list[Scan]:
    """Scan each component. A region cuts a circle to an arc, which is solved as a line."""
    periods = dynamics.sde._walls.periods
    for axis in list(periods):
        if exits is None or not exits[axis].any():
            continue
        if dynamics.events:  # a new state is wrapped before the region sees it
            raise ValueError(
                f"On the grid, a region can't cut a circle that has events. {SAMPLING}"
            )
        jumps = any(channel.axis == axis for channel in dynamics.channels)
        if (np.ptp(box[axis]) < periods.pop(axis) and jumps) or not exits[axis].all():
            raise ValueError(
                "On the grid, a region must bound a periodic component on both sides, within its "
                f"domain, and if the component jumps only at the domain's ends. {SAMPLING}"
            )
    return [Scan(dynamics, t, k, start, box[k], periods.get(k, math.inf)) for k in range(len(box))]


def ends_of(
    dynamics: Dynamics,
    scans: Sequence[Scan],
    t: float,
    exits: Flags | None = None,
    far: End = "reflect",
) -> list[list[End]]:
    """What becomes of paths at each end: one of the `exits`, a wall, or the grid's `far` end."""
    walls = dynamics.sde._walls

    def end(axis: int, side: int) -> End:
        scan = scans[axis]
        if not scan.undefined[side]:
            if exits is not None and exits[axis, side]:
                return "stop"
            if not scan.walls[side] or walls.where("reflect", "periodic")[axis, side]:
                return "reflect" if scan.walls[side] else far
        reached = _is_reached(dynamics, scans, t, axis, side)
        if reached and scan.walls[side] and walls.where("truncate")[axis, side]:
            raise passes_truncation(scan.limits[side])
        absorbs = walls.where("absorb")[axis, side] and not scan.undefined[side]
        return "stop" if reached or absorbs else "lose"

    return [[end(axis, side) for side in (0, 1)] for axis in range(dynamics.dim)]


def _is_reached(dynamics: Dynamics, scans: Sequence[Scan], t: float, axis: int, side: int) -> bool:
    """Whether noise or drift leads onto a wall, at some time or for some of the other component."""
    scan, other, others = scans[axis], scans[axis - 1], np.zeros(1)
    if dynamics.dim == 2:
        scale = (other.balance(other.start) or [abs(other.start) or 1.0])[0]
        others = np.clip(other.start + scale * _OTHERS, other.limits[0], other.limits[1])
    places = np.array([scan.limits[side], scan.start])[:, None, None]
    states = dynamics.states(places, axis, others[:, None])
    start, end = dynamics.model.t_span
    times = np.append(t, start + (end - start) * _TIMES)
    drift, covariance = dynamics.local(times[:, None], states)
    (push, usual), (noise, inside) = drift[..., axis], covariance[..., axis, axis]
    is_pushed = (2 * side - 1) * push > _VANISHED * abs(usual) + NOTHING
    return bool(np.any(is_pushed | (noise > _VANISHED * inside)))


def first_plans(
    scans: Sequence[Scan],
    depth: float,
    centres: FloatArray | None = None,
    duration: float = math.inf,
) -> list[LinePlan]:
    """Plan the lines about the centres, or else about the drift's wells."""
    places = [_well(scan) for scan in scans] if centres is None else list(map(float, centres))
    balances = [scan.balance(x, duration) for scan, x in zip(scans, places, strict=True)]
    # A component without noise of its own starts from the scale of the other.
    known = [balance[0] for balance in balances if balance]
    plans = []
    for scan, centre, balance in zip(scans, places, balances, strict=True):
        scale = balance[0] if balance else known[0] if known else abs(centre) or 1.0
        if all(scan.walls) and not balance:
            scale = (scan.limits[1] - scan.limits[0]) / 2
        even = scan.period < math.inf and scan.has_jumps
        plan = LinePlan(centre, scale, scan.limits, scan.walls, depth, scan.period, even)
        plans.append(plan)
        if len(scans) > 1:
            continue
        plan.singular = [scan.is_singular(side) for side in (0, 1)]
        for point, width in scan.features(plan.centre, plan.scale):
            plan.include(point, width)
        for point in scan.resets():
            plan.include(point)
        for point in scan.equilibria[0] if centres is None else ():
            plan.include(float(point), (scan.balance(float(point)) or [math.inf])[0])
    return plans


def _well(scan: Scan) -> float:
    """The well nearest to the start, or a wall that the drift leads to."""
    zeros, attracts = scan.equilibria
    if attracts.any():
        return float(zeros[attracts][np.abs(zeros[attracts] - scan.start).argmin()])
    walls = list(filter(scan.is_wall, scan.limits))
    ahead = scan.limits[int(scan.drift(np.array(scan.start)) > 0)]
    if len(walls) == 1 and (ahead in walls or not scan.drift(np.array(scan.start))):
        return walls[0]
    return scan.start if walls or not scan.resets() else scan.resets()[0]

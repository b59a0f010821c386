"""What the equation itself says about the step: its order, and what a grid is too coarse to see.

Runs at several steps agree when all of them miss the same thing, so this is asked beforehand.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.engine.job import Share
from levysde.engine.oscillation import distortion
from levysde.engine.runner import Runner
from levysde.engine.stiffness import NOISY_MODE, TOO_LONG, TRANSITION, Rate
from levysde.estimates.step_error.fastest_rate import GOLDEN, OSCILLATION, Pilot
from levysde.estimates.step_error.large_jumps import judge_large_jumps
from levysde.model.boundary import HOLDING
from levysde.model.coefficients import acting_laws, depends_on_state, evaluate, nodes_of, parts_of
from levysde.model.compiled import Model
from levysde.model.statistics import Track
from levysde.model.timetable import SLACK
from levysde.schemes import Adaptive

RATIO = 4  # between the steps that are compared
_MOST_HALVINGS = 10
_MOST_HALVINGS_FOR_TIME = 32
_MISSED = 0.3  # of a coefficient's variation in time
_LAG_LEFT = 0.1  # of the distance from given times to their grid points
_LOOKS = 2048
_MOST_NODES = 16
_LOWEST_ORDER = 0.25


class Resolution(NamedTuple):
    """What to expect of a mean as the step shrinks.

    Attributes
    ----------
    order : float
    rate : Rate
        Paths resemble the equation's only at steps below one over this.
    halvings_for_lags : int
        How often the step must be halved to come much nearer to times in `at` that lie between grid
        points. Their error falls in fits and starts.
    cure : str
        The words that offer a better scheme, if one would help.
    is_order_known : bool
        False where heavy tails may lower it further, so that it must be measured.
    has_rare_changes : bool
        Whether a few large jumps may carry both the paths' variance and the step's error.
    substeps : (float, float)
        How many the scheme takes in a step, and how many the adaptive one takes in a finer step.
    """

    order: float
    rate: Rate
    halvings_for_lags: int
    cure: str
    is_order_known: bool
    has_rare_changes: bool
    substeps: tuple[float, float]


def find_resolution(
    runner: Runner,
    model: Model,
    grid: Grid,
    share: Share,
    read: Sequence[int] = (),
    track: Track | None = None,
    *,
    stops: bool = False,
) -> Resolution:
    """Judge the means of the nodes `read` at fixed times, or the time at which a path `stops`."""
    scheme, dt = runner.scheme, grid.dt
    sde, statistics = model.sde, dict(track or {})
    timetables = [event.at for event in sde.events] + [each.at for each in statistics.values()]
    given = np.concatenate([[], *(t for t in timetables if t is not None)])
    for_lags = _halvings_for_lags(grid, given)
    parts = parts_of(model)
    nodes = [node for part in parts.values() for node in part]
    followed, extremes = [], {}
    for name, statistic in statistics.items():
        if statistic.at is None:
            followed += model.trace_value("track", statistic.fn)[0].nodes
            if statistic.kind != "integral":
                extremes[model.carry(f"track[{name!r}]").node] = followed[-1]

    pilot = Pilot(runner, model, [*read, *followed, *nodes[model.dim :]], stops or bool(followed))
    passed = model.graph.substitute(read, extremes) if stops or extremes else []
    passed += [node for name, part in parts.items() if name.endswith(".when") for node in part]
    levels = [node for name, part in parts.items() if name.endswith(".crossing") for node in part]
    passed += [model.node(model.expr(node) >= 0) for node in levels]
    jumps = judge_large_jumps(model, dt, [*read, *followed], passed)
    rate = max(pilot.fastest_rate(grid, share), Rate() if model.takes_substeps else jumps.rate)
    if halvings := _halvings_for_time(model, grid, nodes + followed):
        rate = max(rate, Rate(2**halvings / dt, "a change in time"))

    order, cure = float(scheme._facts.weak_order), ""
    laws, noises = acting_laws(model).values(), nodes_of(model.diffusion + model.jump)
    if stops or extremes or model.walls.has(*HOLDING) or sde.events:
        # Small jumps of index alpha carry a path dt^(1 / alpha) beyond what the grid sees.
        order = 1 / max([1.0, *(law.activity_index for law in laws if law.activity_index < 2)])
    elif for_lags or model.is_mean_field or depends_on_state(model, noises):
        order = min(order, 1.0)
    elif order < 2 and jumps.order >= 1:
        cure = "scheme='splitting', or "
    if model.takes_substeps:  # errors fall like the root of rtol at worst, and that like dt
        order, cure = min(order, 1.0), "a smaller rtol, or "
    if pilot.stiff_noise and not model.takes_substeps:  # of whose variance splitting leaves least
        cure = Rate(0, pilot.stiff_noise).better_scheme(model, scheme)
    elif rate.value * dt > TOO_LONG and not (model.takes_substeps and rate.source == NOISY_MODE):
        cure = rate.better_scheme(model, scheme)
    mode = distortion(model, scheme, grid, share.x0[:1]) if model.dim > 1 else None
    if mode and mode.size() > 1:
        rate = max(rate, Rate(mode.size() / dt, OSCILLATION))

    finer_substeps = 1.0
    if model.takes_substeps:
        finer_substeps = pilot.substeps_of(scheme, grid.start, dt / RATIO)
    elif rate.source == TRANSITION and "adaptive" in cure:
        finer_substeps = pilot.substeps_of(Adaptive(), grid.start, dt / RATIO**2)

    is_heavy = any(law.moment_index < math.inf for law in laws)
    return Resolution(
        max(min(order, jumps.order), _LOWEST_ORDER),
        rate,
        for_lags,
        cure,
        is_order_known=not (is_heavy and depends_on_state(model, model.drift)),
        has_rare_changes=jumps.order < 1 and not followed,
        substeps=(pilot.substeps, finer_substeps),
    )


def is_between_grid_points(places: FloatArray) -> NDArray[np.bool_]:
    """Return whether times, in steps from the start, are beyond single precision's rounding."""
    rounding = np.minimum(SLACK * (1 + abs(places)), 0.01)
    return np.asarray(abs(places - np.rint(places)) > rounding)


def _halvings_for_lags(grid: Grid, times: FloatArray) -> int:
    """Halve until the times are much nearer to the next grid points, which stand in for them."""
    places = (times[(grid.start <= times) & (times <= grid.end)] - grid.start) / grid.dt
    places = places[is_between_grid_points(places)]
    if not places.size:
        return 0
    lags = [((SLACK - places * 2**k) % 1).sum() / 2**k for k in range(_MOST_HALVINGS)]
    return next((k for k, lag in enumerate(lags) if lag <= _LAG_LEFT * lags[0]), _MOST_HALVINGS)


def _halvings_for_time(model: Model, grid: Grid, nodes: list[int]) -> int:
    """Halve until the nodes, held from each grid point on, follow their course in time."""
    timed = [k for k in dict.fromkeys(nodes) if model.is_large or model.graph.depends_on_time(k)]
    if not timed:
        return 0
    timed = timed[:: -(-len(timed) // _MOST_NODES)]
    count = max(_LOOKS // (model.dim if model.backend == "compiled" else 16 * model.dim), 32)
    golden = np.arange(1, count + 1) * GOLDEN % 1

    def course(fractions: NDArray[np.floating]) -> FloatArray:
        times = grid.start + (grid.end - grid.start) * fractions
        return evaluate(model, timed, times[:, None], model.points.states[[0, 6]])

    with np.errstate(all="ignore"):
        values = course(golden)
        allowed = _MISSED * abs(values - values.mean(axis=0)).mean(axis=0)
        varies = allowed > 1e-9 * abs(values).mean(axis=0)
        for halvings in range(_MOST_HALVINGS_FOR_TIME if varies.any() else 0):
            n_steps = float(grid.n_steps << halvings)
            # A point inside the step keeps clear of the rounding at a coefficient's own steps.
            held = course((np.floor(golden * n_steps) + GOLDEN) / n_steps)
            if not (varies & (abs(values - held).mean(axis=0) > allowed)).any():
                return halvings
    return 0  # constant, or rough at every scale, which the runs themselves show

"""What the equation itself says about the step: its order, and what a grid is too coarse to see.

Runs at several steps agree when all of them miss the same thing, so this is asked beforehand.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde.engine.oscillation import distortion
from levysde.model.boundary import HOLDING
from levysde.model.coefficients import acting_laws, depends_on_state, evaluate, nodes_of, parts_of
from levysde.model.timetable import SLACK

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.model.compiled import Model
    from levysde.model.statistics import Track
    from levysde.schemes import Scheme

GOLDEN = 0.6180339887498949  # its multiples spread evenly, in step with no period
_MOST_HALVINGS = 10
_MISSED = 0.3  # of a coefficient's variation in time
_LAG_LEFT = 0.1  # of the distance from given times to their grid points
_LOOKS = 2048
_MOST_NODES = 16


class Outlook(NamedTuple):
    """What to expect of a mean as the step shrinks.

    Attributes
    ----------
    order : float
    halvings : int
        How often the step must be halved for the paths to resemble the equation's.
    halvings_for_lags : int
        The same for times in `at` that lie between grid points, to come much nearer to them. Their
        error falls in fits and starts.
    cure : str
        The words that offer a scheme of higher order, if one would help.
    """

    order: float
    halvings: int
    halvings_for_lags: int
    cure: str


def foresee(
    model: Model,
    scheme: Scheme,
    grid: Grid,
    x0: FloatArray,
    *,
    track: Track | None = None,
    stops: bool = False,
) -> Outlook:
    """Return the outlook for a mean at fixed times, or for the time at which a path `stops`."""
    sde, statistics = model.sde, list((track or {}).values())
    timetables = [event.at for event in sde.events] + [each.at for each in statistics]
    given = [at for at in timetables if at is not None]
    for_lags = _halvings_for_lags(grid, np.concatenate([[], *given]))
    mode = distortion(model, scheme, grid, x0[:1]) if model.dim > 1 else None
    for_mode = math.ceil(math.log2(min(max(mode.size(), 1), 2**_MOST_HALVINGS))) if mode else 0
    nodes = [node for part in parts_of(model).values() for node in part]
    followed = [each.fn for each in statistics if each.at is None]
    nodes += [model.trace("track", function)[0][0] for function in followed]
    halvings = max(for_mode, _halvings_for_time(model, grid, nodes))

    has_extremes = any(each.kind != "integral" and each.at is None for each in statistics)
    order, cure = float(scheme._facts.weak_order), ""
    if stops or has_extremes or model.walls.has(*HOLDING) or sde.events:
        # Small jumps of index alpha carry a path dt^(1 / alpha) beyond what the grid sees.
        indices = [law.activity_index for law in acting_laws(model).values()]
        order = 1 / max([1.0, *(index for index in indices if index < 2)])
    elif for_lags or depends_on_state(model, nodes_of(model.diffusion + model.jump)):
        order = min(order, 1.0)
    elif order < 2:
        cure = "scheme='splitting', or "
    return Outlook(order, halvings, for_lags, cure)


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
    timed = [node for node in dict.fromkeys(nodes) if model.graph.depends_on_time(node)]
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
        for halvings in range(_MOST_HALVINGS + 1 if varies.any() else 0):
            n_steps = float(grid.n_steps << halvings)
            # A point inside the step keeps clear of the rounding at a coefficient's own steps.
            held = course((np.floor(golden * n_steps) + GOLDEN) / n_steps)
            if not (varies & (abs(values - held).mean(axis=0) > allowed)).any():
                return halvings
    return 0  # constant, or rough at every scale, which the runs themselves show

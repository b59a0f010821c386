"""What the equation itself says about the step: its order, and what a grid is too coarse to see.

Runs at several steps agree when all of them miss the same thing, so this is asked beforehand.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from levysde.engine.oscillation import distortion
from levysde.studies.coefficients import acting_laws, depends_on_state, evaluate, nodes_of

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.paths.statistics import Track
    from levysde.schemes import Scheme
    from levysde.tracing.model import Model

GOLDEN = 0.6180339887498949  # its multiples spread evenly, in step with no period
_MOST_HALVINGS = 10
_MISSED = 0.3  # of a coefficient's variation in time
_LOOKS = 2048
_MOST_NODES = 16


def weak_order(model: Model, scheme: Scheme, *, watches_path: bool = False) -> float:
    """Return the order to expect, of a mean at a fixed time or of one that `watches_path`.

    Small jumps of index alpha carry a path dt^(1 / alpha) beyond what the grid sees.
    """
    if watches_path or _has_rules(model):
        indices = [law.activity_index for law in acting_laws(model).values()]
        return 1 / max([1.0, *(index for index in indices if index < 2)])
    return (
        float(scheme._facts.weak_order)
        if scheme._facts.weak_order <= 1 or _has_additive_noise(model)
        else 1.0
    )


def has_extremes(track: Track | None) -> bool:
    """Whether a statistic is a maximum or a minimum over continuous time."""
    return any(each.kind != "integral" and each.at is None for each in (track or {}).values())


def _has_rules(model: Model) -> bool:
    return model.sde.boundary != "fail" or bool(model.sde.events)


def _has_additive_noise(model: Model) -> bool:
    return not depends_on_state(model, nodes_of(model.diffusion + model.jump))


def better_scheme(model: Model, scheme: Scheme) -> str:
    """Return the words that offer a scheme of higher order, if there is one."""
    gains = scheme._facts.weak_order < 2 and _has_additive_noise(model) and not _has_rules(model)
    return "scheme='splitting', or " if gains else ""


def halvings_needed(model: Model, scheme: Scheme, grid: Grid, x0: FloatArray) -> int:
    """Return how often the step must be halved for the paths to resemble the equation's."""
    mode = distortion(model, scheme, grid, x0[:1]) if model.dim > 1 else None
    for_mode = math.ceil(math.log2(min(max(mode.size(), 1), 2**_MOST_HALVINGS))) if mode else 0
    return max(for_mode, _halvings_for_time(model, grid))


def _halvings_for_time(model: Model, grid: Grid) -> int:
    """Halve until the coefficients, held from each grid point on, follow their course in time."""
    nodes = [*model.drift, *nodes_of(model.diffusion + model.jump)]
    timed = [node for node in dict.fromkeys(nodes) if model.graph.depends_on_time(node)]
    if not timed:
        return 0
    timed = timed[:: -(-len(timed) // _MOST_NODES)]
    count = max(_LOOKS // (model.dim if model.backend == "compiled" else 16 * model.dim), 32)
    golden = np.arange(1, count + 1) * GOLDEN % 1

    def course(fractions: FloatArray) -> FloatArray:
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

"""Which engine takes an equation. The number of paths has no say, so a path keeps its bits."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from levysde import _core, schemes
from levysde.model.operators import Operator
from levysde.model.shapes import largest_size
from levysde.model.units import has_unit_rates, takes_fired
from levysde.tracing.interruptions import pass_on_interruption

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.engine.large.model import LargeModel
    from levysde.model.equation import SDE

_FEWEST = 64  # components: with fewer, Python's own cost for each step would show
_LONG_FFT = 256  # with fewer, the graph is as quick for one path, and quicker for many
_MANY = 1000  # from here on, writing out the graph takes as long as many steps
_LONG_CHAIN = 1500  # with fewer, the graph's implicit step is up to twice as quick for many paths


def large_model(
    sde: SDE,
    span: tuple[float, float],
    x0: FloatArray,
    scheme: schemes.Scheme,
    given_levy: bool,
    *,
    by_choice: bool,
    few_paths: bool,
    track: object = None,
) -> LargeModel | None:
    """Return the model on whole arrays, or None if the graph of single numbers serves it better.

    Size alone is a reason only in a call that mostly has `few_paths`, since the graph puts many
    side by side.
    """
    dim, needed = sde.dim or 1, largest_size(sde) > _core.MAX_DIM
    needed = needed or any(has_unit_rates(e, sde, span[0], x0[0]) for e in sde.events)
    may_choose = by_choice or any(map(takes_fired, sde.events))
    if not (needed or (may_choose and dim >= _FEWEST)):
        return None
    from levysde.engine.large.model import LargeModel
    from levysde.engine.large.steps import formula_of

    try:
        model = LargeModel(sde, span, x0, given_levy)
        formula_of(scheme, model)
        differs = not needed and _differs_from_graph(model, track)
    except Exception as error:  # the other engine takes it, or has more to say of the fault
        pass_on_interruption(error)
        if needed:
            raise
        return None
    functions = [function for function, _ in model.functions.values()]
    notes = set().union(*(function.notes for function in functions))
    recorded = all(function.recorded for function in functions)
    if needed or any(math.prod(event.shape) >= _FEWEST // 2 for event in model.events):
        return model
    if ("elements" in notes and not recorded) or not by_choice:
        return None
    noises = model.g.value, model.c.value
    if isinstance(scheme, schemes.Exponential) or any(
        isinstance(g, Operator) and hasattr(type(g.matrix), "matvec") for g in noises
    ):
        return model
    if differs:
        return None
    if any(isinstance(g, Operator) or getattr(g, "gives_operator", False) for g in noises):
        return model
    if "fft" in notes and dim >= _LONG_FFT:
        return model
    is_implicit = abs(scheme._amplification(-1e6)) <= 1e3
    is_eliminated = is_implicit and recorded and not notes & {"grid", "dense"}
    return model if few_paths and dim >= (_LONG_CHAIN if is_eliminated else _MANY) else None


def _differs_from_graph(model: LargeModel, track: object) -> bool:
    """Tell whether whole arrays would miss what happens within a step, or draw other firings."""
    from levysde.arrays.function import ArrayFunction

    for plan in model.events:
        if plan.event.rate is not None or plan.event.marks is not None:
            return True
        if plan.event.at is None and model.g.acts and not plan.is_bridged:
            return True
    return bool(model.grid_only) or (
        model.g.acts
        and any(
            model.walls.act or not model.g.moves_singly(ArrayFunction(name, each.fn, model.probes))
            for name, each in (track.items() if isinstance(track, Mapping) else ())
            if each.at is None and each.kind != "integral"
        )
    )

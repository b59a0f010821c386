"""Given times, and how many of them have come at a grid point."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, finite_array, show
from levysde.model.clock import Clock

if TYPE_CHECKING:
    from levysde.model.compiled import Model

SLACK = 1e-6  # of a step: a time this near to a grid point is that point


def check_times(at: object) -> FloatArray:
    """Return times in order as a vector. Single precision stays, so that its rounding is known."""
    times = np.array(finite_array("at", at), ndmin=1)
    if times.ndim != 1:
        raise ValueError(f"at must be a time or a list of times, got {show(at)}.")
    if (unsorted := times[1:] < times[:-1]).any():
        k = unsorted.argmax()
        raise ValueError(f"at must be increasing, got {times[k + 1]} after {times[k]}. Sort it.")
    given = np.asarray(at).dtype
    times = times.astype(np.float32 if given.kind == "f" and given.itemsize <= 4 else np.float64)
    times.flags.writeable = False
    return times


def times_in_span(at: FloatArray, span: tuple[float, float]) -> FloatArray:
    """Return the times from the start of the run on, each made earlier by its rounding."""
    times = at.astype(np.float64)
    rounding = 4 * np.finfo(at.dtype).eps * np.abs(times)
    return np.asarray((times - rounding)[times + rounding >= span[0] - 1e-12 * (span[1] - span[0])])


def times_come(model: Model, at: FloatArray) -> Any:
    """Return the number of the times from the start of the run to the last grid point."""
    if not (times := times_in_span(at, model.t_span)).size:
        return model.expr(model.node(0.0))
    search = _core.Search(times, right=True)
    clock = Clock.of(model)
    now = model.node(clock.grid_point + SLACK * clock.spacing)
    return model.expr(model.graph.call(search, [now], 1)[0])

"""What a study reads from a path: the state as users see it, and their functions of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from levysde.estimates.results import ComplexShape
from levysde.graph.symbols import SymbolArray
from levysde.model.compiled import Model
from levysde.model.statistics import Track, add_statistics, require_keywords


class Quantity(NamedTuple):
    """A user's function on the finest level: its values in a row, and the shape it gave them."""

    values: SymbolArray
    shape: tuple[int, ...]


def reported_state(model: Model) -> SymbolArray:
    """Return the finest level's state, as results show it."""
    state: SymbolArray = model.reported
    return state


def trace_quantity(
    model: Model, f: Callable[..., Any], track: Track | None = None, name: str = "f"
) -> Quantity:
    """Trace a function of the time, the reported state and, by keyword, the tracked statistics."""
    if (statistics := add_statistics(model, track)) and callable(f):
        require_keywords(name, f, list(track or ()))
    (nodes, shape, _), is_split = model.trace_value(name, f, statistics)
    if is_split:
        nodes, shape = np.reshape(nodes, (2, -1)).T.ravel().tolist(), ComplexShape(shape[1:])
    return Quantity(model.exprs(nodes), shape)

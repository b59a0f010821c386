"""What a study reads from a path: the user's function of its state and its statistics."""

from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.estimates.results import ComplexShape
from levysde.graph.symbols import SymbolArray
from levysde.model.compiled import Model
from levysde.model.statistics import Track, add_statistics, require_keywords


def trace_quantity(
    model: Model, f: Callable[..., Any], track: Track | None = None
) -> tuple[SymbolArray, tuple[int, ...]]:
    """Trace a function of the time, the reported state and, by keyword, the tracked statistics.

    Return its values on the finest level, in a row, and the shape that it gave them.
    """
    if (statistics := add_statistics(model, track)) and callable(f):
        require_keywords("f", f, list(track or ()))
    (nodes, shape, _), is_split = model.trace_value("f", f, statistics)
    if is_split:
        nodes, shape = np.reshape(nodes, (2, -1)).T.ravel().tolist(), ComplexShape(shape[1:])
    return model.exprs(nodes), shape

"""What a study reads from a path: the state as users see it, and their functions of it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from levysde._core import Input
from levysde.tracing.model import Model
from levysde.tracing.symbols import SymbolArray


class Quantity(NamedTuple):
    """A user's function on the finest level: its values in a row, and the shape it gave them."""

    values: SymbolArray
    shape: tuple[int, ...]


def reported_state(model: Model) -> SymbolArray:
    """Return the finest level's state, as results show it."""
    return model.inputs(Input.state, model.dim)


def trace_quantity(model: Model, f: Callable[..., Any], name: str = "f") -> Quantity:
    """Trace a function of ``(t, x)``, where x is the reported state."""
    nodes, shape, _ = model.trace(name, f)
    return Quantity(model.at_state(model.exprs(nodes), reported_state(model)), shape)


def on_level(model: Model, values: Iterable[Any], level: int) -> SymbolArray:
    """Return the finest level's expressions as a watch reads them on another level."""
    return model.on_level(values, level)

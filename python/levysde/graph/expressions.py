"""Formulae over the nodes of a graph, written with operators and NumPy's functions."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from levysde import _core
from levysde.graph.symbols import Symbol, SymbolArray, node_of, symbolic
from levysde.graph.trace import Trace


class Expressions:
    """Makes a `Symbol` for any node of `graph`, and turns symbols and numbers back into nodes.

    Write ``np.where(a < b, a, 0.0)``, ``np.sqrt(a)``, ``(a > 0) & ~b`` or ``norm(vector)``. A
    comparison is 1.0 or 0.0. An int is a number here, and a node only as an argument of `expr`.
    """

    def __init__(self, graph: _core.Graph) -> None:
        self.graph = graph
        self._own = Trace(graph, (), room=math.inf)

    def expr(self, node: int) -> Symbol:
        """Return the symbol of a node."""
        return Symbol(self._own, node)

    def exprs(self, nodes: Iterable[int]) -> SymbolArray:
        """Return the symbols of the nodes, as a vector."""
        # np.array would ask each symbol whether it is an array, which takes most of the time.
        return np.fromiter((Symbol(self._own, node) for node in nodes), object).view(SymbolArray)

    def time(self) -> Symbol:
        """Return the symbol of t."""
        return self.expr(self.graph.time())

    def input(self, kind: _core.Input, index: int) -> Symbol:
        """Return the symbol of one input."""
        return self.expr(self.graph.input(kind, index))

    def inputs(self, kind: _core.Input, count: int, start: int = 0) -> SymbolArray:
        """Return the symbols of `count` inputs in a row."""
        return self.exprs(self.graph.input(kind, start + i) for i in range(count))

    def node(self, value: Any) -> int:
        """Return the node of a symbol or a number."""
        return node_of(self._own, value)

    def nodes(self, values: Iterable[Any]) -> list[int]:
        """Return the nodes of symbols and numbers."""
        return [node_of(self._own, value) for value in values]

    def at_state(self, values: Iterable[Any], state: Iterable[Any]) -> SymbolArray:
        """Return the values with other expressions in the place of the state's components."""
        return self.exprs(self.graph.substitute_state(self.nodes(values), self.nodes(state)))


def norm(vector: Any, power: float = 1.0) -> Any:
    """Return the Euclidean length of a vector of symbols, to a power."""
    if len(vector) == 1:
        return abs(vector[0]) ** power
    square = np.sum(symbolic(vector) ** 2)
    return np.where(square > 0, square ** (power / 2), square)  # the slope at 0 is 0, not 0 / 0

"""The formula for one pair (i, j), in leaves that stand for x[i], x[j] or A[i, j]."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._core import Role
from levysde.graph import symbols
from levysde.graph.pair_layout import Layout, trace_in, without_repeats
from levysde.graph.products import Nodes, multiply, sum_by_row
from levysde.graph.trace import Trace

_MOST_EDGES = 40_000  # of a sparse network whose terms stay in the graph
_OPPOSITE = {Role.row: Role.column, Role.column: Role.row}
_leaf_numbers = itertools.count()


class PairTerms(NamedTuple):
    """An array of symbols whose long axes have length 1, and what its leaves stand for."""

    layout: Layout
    formula: Any
    leaves: dict[int, tuple[Role, Any]]  # nodes, or a table of numbers

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array in full."""
        shape = list(self.formula.shape)
        shape[self.layout.axes[0]], shape[self.layout.axes[1]] = self.layout.lengths
        return tuple(shape)

    @staticmethod
    def combine(
        function: Callable[..., Any], operands: Sequence[Any], layout: Layout
    ) -> PairTerms | None:
        """Apply an entrywise function to the formulae, unless some operand has none."""
        parts = [_terms_of(operand, layout) for operand in operands]
        known = [part for part in parts if part is not None]
        if len(known) < len(parts):
            return None
        n_powers = len(layout.trace.powers)
        formula = function(*(part.formula for part in known))
        del layout.trace.powers[n_powers:]  # no state gives them a value
        return PairTerms(layout, formula, {k: v for part in known for k, v in part.leaves.items()})

    def rearranged(self, function: Callable[[Any], Any]) -> PairTerms | None:
        """Apply a function that makes a view, unless it cuts into a long axis."""
        # The strides of an array of zeros show where the long axes have gone.
        marks, (n_rows, n_columns) = (8, 8 * 1009), self.layout.lengths
        strides = [0] * self.formula.ndim
        strides[self.layout.axes[0]], strides[self.layout.axes[1]] = marks
        zeros = np.empty(n_rows + 1009 * n_columns)
        view = function(np.lib.stride_tricks.as_strided(zeros, self.shape, strides))
        found = list(zip(view.strides, view.shape, strict=True))
        wanted = list(zip(marks, self.layout.lengths, strict=True))
        if not all(axis in found for axis in wanted):
            return None
        i, j = (found.index(axis) - view.ndim for axis in wanted)
        moved = PairTerms(self.layout._replace(axes=(i, j)), function(self.formula), self.leaves)
        return moved if i < j else moved.exchanged()

    def exchanged(self) -> PairTerms:
        """Return the same array, with the names of rows and columns exchanged."""
        (trace, axes, lengths), leaves, renamed = self.layout, {}, {}
        for leaf, (role, values) in self.leaves.items():
            renamed[leaf] = _new_leaf(trace)
            leaves[renamed[leaf]] = _OPPOSITE.get(role, role), values.T

        def renew(part: PairTerms) -> Any:
            nodes = trace.graph.substitute(part._nodes(), renamed)
            return symbols.array_of(trace, np.reshape(nodes, self.formula.shape))

        return PairTerms(Layout(trace, axes[::-1], lengths[::-1]), self._by_parts(renew), leaves)

    def sum(self, axis: int) -> Any:
        """Return the symbols of the sum along a long axis, which keeps the length 1."""
        terms = self.exchanged() if axis == self.layout.axes[0] else self
        return terms._by_parts(PairTerms._row_sums)

    def written_out(self) -> Any:
        """Return the symbols of all the pairs."""
        pairs, lengths = np.indices(self.layout.lengths).reshape(2, -1), self.layout.lengths
        return self._by_parts(lambda part: part._spread(part._at(*pairs).reshape(*lengths, -1)))

    def _by_parts(self, function: Callable[[PairTerms], Any]) -> Any:
        """Apply a linear function that knows only real formulae."""
        if not symbols.has_complex(self.formula):
            return function(self)
        real, imag = (self._replace(formula=x) for x in (self.formula.real, self.formula.imag))
        return _complex(function(real), function(imag))

    def _row_sums(self) -> Any:
        graph, n_rows = self.layout.trace.graph, self.layout.lengths[0]
        factors = [self._factors(node) for node in self._nodes()]
        if all(factors):
            sums = np.column_stack([self._sum_of_product(own) for own in factors])
        elif edges := self._edges():
            sums = sum_by_row(graph, self._at(*edges), edges[0], n_rows)
        else:
            self.layout.trace.spend(size := n_rows * self.formula.size)
            sums = np.reshape(graph.call(*self._function(), size), (-1, n_rows)).T
        return self._spread(sums[:, None])

    def _nodes(self) -> list[int]:
        return list(symbols.nodes_in(self.layout.trace, self.formula).ravel().tolist())

    def _function(self) -> tuple[_core.PairSum, list[int]]:
        roles = [role for role, _ in self.leaves.values()]
        tables = [values for role, values in self.leaves.values() if role is Role.table]
        nodes = [values for role, values in self.leaves.values() if role is not Role.table]
        trace, _, lengths = self.layout
        function = _core.PairSum(lengths, trace.graph, self._nodes(), [*self.leaves], roles, tables)
        return function, np.concatenate(nodes).tolist()

    def _factors(self, node: int, depth: int = 6) -> list[int]:
        """Return the leaves and constants whose product this is, or none if it is anything else."""
        graph = self.layout.trace.graph
        op, operands = graph.describe(node)
        if op is not _core.Op.multiply or depth == 0:
            return [node] if node in self.leaves or graph.constant_value(node) is not None else []
        first, second = (self._factors(operand, depth - 1) for operand in operands)
        return first + second if first and second else []

    def _sum_of_product(self, factors: list[int]) -> Nodes:
        """Sum along the rows, with whatever is the same along a row taken outside."""
        trace, _, (n_rows, n_columns) = self.layout
        trace.spend(len(factors) * max(n_rows, n_columns))
        times = functools.partial(trace.graph.apply_each, _core.Op.multiply)
        table = np.ones((1, n_columns))
        outside, inside = (trace.graph.constants(np.ones(n)) for n in (n_rows, n_columns))
        for factor in factors:
            role, values = self.leaves.get(factor, (Role.shared, [factor]))
            if role is Role.table:
                table = table * values
            elif role is Role.column:
                inside = times(inside, values)
            else:
                outside = times(outside, values)
        return times(outside, multiply(trace, table, inside[:, None])[:, 0])

    def _edges(self) -> tuple[Any, ...] | None:
        """Return the pairs that count, if a sparse table makes the formula zero for the rest."""
        graph = self.layout.trace.graph
        most = min(_MOST_EDGES // self.formula.size, np.prod(self.layout.lengths) // 8)
        for leaf, (role, values) in self.leaves.items():
            if role is Role.table and np.count_nonzero(values) <= most:
                without = graph.substitute(self._nodes(), {leaf: graph.constant(0)})
                if all(graph.constant_value(node) == 0 for node in without):
                    return np.nonzero(values)
        return None

    def _at(self, rows: Any, columns: Any) -> Nodes:
        self.layout.trace.spend(len(rows) * self.formula.size * len(self.leaves))
        function, arguments = self._function()
        nodes = function.expand(self.layout.trace.graph, arguments, rows, columns)
        return nodes.astype(np.int64).reshape(len(rows), self.formula.size)

    def _spread(self, nodes: Nodes) -> Any:
        """Turn (row, column, entry of the formula) into symbols with the axes in their places."""
        short = np.squeeze(np.empty(self.formula.shape), self.layout.axes).shape
        nodes = np.moveaxis(nodes.reshape(nodes.shape[:2] + short), (0, 1), self.layout.axes)
        return symbols.array_of(self.layout.trace, nodes)


def _complex(real: Any, imag: Any) -> Any:
    return symbols.wrap(np.frompyfunc(symbols.Complex, 2, 1)(*map(symbols.plain, (real, imag))))


def _new_leaf(trace: Trace) -> int:
    return trace.graph.input(_core.Input.work, (1 << 30) + next(_leaf_numbers) % (1 << 30))


def _terms_of(operand: Any, layout: Layout) -> PairTerms | None:
    """Return an operand as a formula, unless it has a symbol of its own for each pair."""
    if isinstance(operand, PairTerms):
        return operand if operand.layout == layout else None
    if operand is None or (np.ndim(operand) == 0 and not trace_in(np.asarray(operand))):
        return PairTerms(layout, operand, {})
    array = np.asarray(operand)
    array = array.reshape((1,) * (-layout.axes[0] - array.ndim) + array.shape)
    slices = np.moveaxis(array, layout.axes, (-2, -1))
    fits = all(n in (1, whole) for n, whole in zip(slices.shape[-2:], layout.lengths, strict=True))
    slices = without_repeats(slices, (-2, -1))
    rows, columns = (n > 1 for n in slices.shape[-2:])
    if not fits or (rows and columns and array.dtype == object):
        return None
    if array.dtype.kind == "c" or (array.dtype == object and symbols.has_complex(slices)):
        array = symbols.wrap(np.moveaxis(slices, (-2, -1), layout.axes))
        return PairTerms.combine(_complex, [array.real, array.imag], layout)
    nodes, leaves = np.empty((*slices.shape[:-2], 1, 1), np.int64), {}
    for index in np.ndindex(slices.shape[:-2]):
        nodes[index] = leaf = _new_leaf(layout.trace)
        if rows and columns:
            leaves[leaf] = Role.table, slices[index].astype(np.float64)
        else:
            role = Role.row if rows else Role.column if columns else Role.shared
            leaves[leaf] = role, symbols.nodes_in(layout.trace, slices[index].ravel())
    formula = symbols.array_of(layout.trace, np.moveaxis(nodes, (-2, -1), layout.axes))
    return PairTerms(layout, formula, leaves)

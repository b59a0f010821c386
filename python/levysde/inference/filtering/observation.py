"""The law of an observation given the state, as nodes of the model's graph."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from levysde import _core
from levysde._checks import FloatArray, counted, show
from levysde._core import Input, Op
from levysde.inference.filtering.families import ScipyFamily, family_of
from levysde.model.arguments import Extra
from levysde.model.compiled import Model
from levysde.tracing.points import Points

Inputs = Mapping[str, FloatArray]
_PROBES = 3
_ONE_FAMILY = "observe must return the same families of distributions at every time and state."


def named_parameters(observe: Any) -> dict[str, bool]:
    """Return the names that follow (t, x), and whether each must be given."""
    try:
        signature = inspect.signature(observe)
        given = signature.bind_partial(0.0, 0.0).arguments
    except (TypeError, ValueError):
        raise TypeError(
            "observe must be a function of (t, x) that returns a distribution, such as "
            f"lambda t, x: stats.norm(x, 0.1), got {show(observe)}."
        ) from None
    if list(given)[1:] == ["t"] or "previous" in given:
        raise TypeError(f"observe must take (t, x) first, in that order, got {signature}.")
    return {
        name: each.default is each.empty
        for name, each in signature.parameters.items()
        if name not in given and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    }


class Observation:
    """The formulae read the state, the previous state, and the values of one row of a record.

    Attributes
    ----------
    families : list of Family
        One for each column.
    parameters : list of list of int
        The nodes of each column's parameters.
    """

    def __init__(
        self, model: Model, observe: Callable[..., Any], inputs: Inputs, example: Any
    ) -> None:
        """`example` is `observe` with floats for any parameters of a template."""
        self.model, self._names = model, list(inputs)
        graph, dim, state = model.graph, model.dim, model.inputs(Input.state, model.dim)
        self.leaves = model.nodes([*state, *model.inputs(Input.previous, dim)])
        self._row = [graph.time()]
        extras: list[Extra] = []
        places: dict[str, int | slice] = {}

        def add(name: str, symbols: Sequence[Any], samples: FloatArray, scalar: bool) -> None:
            first = len(extras)
            places[name] = first if scalar else slice(first, first + len(symbols))
            extras.extend(map(Extra, symbols, samples.T))

        if "previous" in named_parameters(observe):
            before = model.at_state(model.reported, model.inputs(Input.previous, dim))
            samples = model.points.states[[0, *range(_PROBES - 1)]]
            add("previous", list(before), samples, model.scalar)
        for name, values in inputs.items():
            table = values.reshape(len(values), -1)
            known = table[np.isfinite(table).all(axis=1)] if np.isfinite(table).any() else table
            rows = np.linspace(0, len(known) - 1, _PROBES).astype(int)
            add(name, [self._new_leaf() for _ in table.T], known[rows], values.ndim == 1)

        def laws(t: Any, x: Any, rest: Any, function: Any = observe) -> Any:
            named = {
                name: rest[place] if isinstance(place, int) else np.array(rest[place])
                for name, place in places.items()
            }
            found = function(t, x, **named)
            found = found if isinstance(found, (list, tuple)) else [found]
            return [_classic(law) for law in found]

        start = model.points.states[0].copy()
        with np.errstate(all="ignore"):
            first = laws(
                model.t_span[0],
                start[0] if model.scalar else start,
                [e.samples[0] for e in extras],
                example,
            )
        self.families, read = _reader(first)

        def parameters(t: Any, x: Any, *rest: Any) -> Any:
            return read(laws(t, x, rest))

        vars(parameters)["__wrapped__"] = observe
        # SciPy takes a millisecond to make a distribution, and the filter's states are audited.
        points = model.points
        model.points = Points(points.times[:_PROBES], points.states[:_PROBES])
        try:
            nodes = iter(model.trace("observe", parameters, extras=extras).nodes)
        finally:
            model.points = points
        self.parameters = [[next(nodes) for _ in family.keys] for family in self.families]
        self._n_given = len(self._row)
        self._write_density()

    def with_constants(self, model: Model, leaves: dict[int, int]) -> Observation:
        """Return it for one equation of a template."""
        twin = copy.copy(self)
        twin.model, twin._row = model, self._row[: self._n_given]
        twin.parameters = [model.graph.substitute(nodes, leaves) for nodes in self.parameters]
        twin._write_density()
        return twin

    def _write_density(self) -> None:
        model, graph = self.model, self.model.graph
        self.reads_previous = any(
            graph.reads(node, Input.previous) for nodes in self.parameters for node in nodes
        )
        total = model.node(sum(map(self._term, self.families, self.parameters)))
        self._per_row = _shared_parts(graph, total)
        moves = {node: self._new_leaf().node for node in self._per_row}
        self._density = graph.substitute([total], moves)[0]

    def _new_leaf(self) -> Any:
        self._row.append(self.model.graph.input(Input.work, len(self._row) - 1))
        return self.model.expr(self._row[-1])

    def _term(self, family: ScipyFamily, nodes: list[int]) -> Any:
        model, y, seen = self.model, self._new_leaf(), self._new_leaf()
        if family.compiles:
            term = family.log_density(y, list(model.exprs(nodes)), _exponent(model, nodes[-1]))
        else:
            model._advice.append(
                f"observe returns the distribution {family.name}, which has no compiled form, so "
                "SciPy is called once per batch of states."
            )
            density = functools.partial(_by_scipy, family)
            term = model.expr(model.graph.call(density, [y.node, *nodes], 1)[0])
        return np.where(seen > 0, term, 0.0)

    def values(self, t: FloatArray, inputs: Inputs, y: FloatArray) -> FloatArray:
        """Return a row for each observation: its time, inputs, and what follows from it alone."""
        pairs = np.stack([np.nan_to_num(y), ~np.isnan(y)], axis=-1).reshape(len(t), -1)
        given = np.column_stack([t, *(inputs[name] for name in self._names), pairs])
        formulae = _core.Evaluator(self.model.graph, self._per_row, self._row[: given.shape[1]])
        return np.ascontiguousarray(np.vstack([given.T, formulae(list(given.T))]).T)

    def evaluator(self, nodes: Sequence[int]) -> _core.Evaluator:
        """Return a function of the state's components, the previous ones, and a row of `values`."""
        return _core.Evaluator(self.model.graph, nodes, [*self.leaves, *self._row])

    def log_density(self, *others: int) -> _core.Evaluator:
        """Return the evaluator of the log density of a whole row, and of other nodes."""
        return self.evaluator([self._density, *others])

    def laws(self) -> Callable[[Sequence[Any]], list[tuple[ScipyFamily, list[FloatArray]]]]:
        """Return a function of the same leaves, which gives each column's family and parameters."""
        formulae = self.evaluator([node for nodes in self.parameters for node in nodes])

        def at(leaves: Sequence[Any]) -> list[tuple[ScipyFamily, list[FloatArray]]]:
            found = iter(formulae(leaves))
            return [(family, [next(found) for _ in family.keys]) for family in self.families]

        return at

    def require_columns(self, name: str, count: int) -> None:
        if count != len(self.families):
            raise ValueError(
                f"{name} has {counted(count, 'column')}, but observe returns "
                f"{counted(len(self.families), 'distribution')}. Return a list with one for each "
                "column, and pass several records as a list."
            )


def residuals_of(
    laws: Sequence[tuple[ScipyFamily, list[FloatArray]]],
    y: FloatArray,
    weights: FloatArray,
    rng: Any,
) -> FloatArray:
    """Return the distribution function of each column of a row, given the columns before it.

    The laws are those at weighted states. A count gets a uniform share of its own probability.
    """
    found, seen = np.full(len(y), np.nan), np.flatnonzero(~np.isnan(y)).tolist()
    for j in seen:
        family, parameters = laws[j]
        below = family.call("cdf", y[j], parameters)
        weights = np.where(np.isnan(below), 0.0, weights)
        if family.discrete or j < seen[-1]:
            logs = np.nan_to_num(family.call("logpdf", y[j], parameters), nan=-np.inf)
            below = below - family.discrete * rng.random() * np.exp(np.minimum(logs, 0))
        found[j] = weights @ np.nan_to_num(below) / weights.sum()
        if j < seen[-1]:
            weights = weights * np.exp(logs - logs.max())
    return found.clip(0, 1)


def _exponent(model: Model, node: int) -> Any:
    """Return u if the node is exp(u), or a positive multiple or the square root of that."""
    op, operands = model.graph.describe(node)
    if op is Op.exp:
        op, parts = model.graph.describe(operands[0])
        divisor = op is Op.divide and model.graph.constant_value(parts[1])
        return model.expr(parts[0]) * (1 / divisor) if divisor else model.expr(operands[0])
    if op is Op.sqrt and (inner := _exponent(model, operands[0])) is not None:
        return inner * 0.5
    for a, b in (operands, operands[::-1]) if op is Op.multiply else ():
        factor = model.graph.constant_value(a) or 0
        if factor > 0 and (inner := _exponent(model, b)) is not None:
            return inner + np.log(factor)
    return None


def _by_scipy(family: ScipyFamily, _: float, rows: FloatArray) -> FloatArray:
    return np.asarray(family.call("logpdf", rows[0], list(rows[1:])), np.float64)


def _classic(law: Any) -> Any:
    """``stats.Normal`` is taken as ``stats.norm``, as it is in a trace."""
    return stats.norm(law.mu, law.sigma) if type(law).__name__ == "Normal" else law


def _reader(examples: Sequence[Any]) -> tuple[list[ScipyFamily], Callable[[Any], list[Any]]]:
    """Return each column's family, and a function that lists the parameters of such laws."""

    def given(law: Any, keys: Any, classic: bool) -> list[Any]:
        if not classic:
            return [getattr(law, key) for key in keys]
        named = {"loc": 0.0, "scale": 1.0, **dict(zip(keys, law.args, strict=False)), **law.kwds}
        return [named[key] for key in keys]

    if not examples:
        raise ValueError("observe must return at least one distribution, got an empty list.")
    families, plan = [], []
    for law in examples:
        family = family_of(law)
        shapes = [np.shape(value) for value in given(law, family.keys, family.classic)]
        if len(shape := np.broadcast_shapes(*shapes)) > 1:
            raise ValueError(f"observe must return laws of numbers or vectors, got shape {shape}.")
        # A law with vectors for parameters stands for several columns.
        picks = [[j % s[0] if s else None for s in shapes] for j in range(shape[0] if shape else 1)]
        plan.append((type(family.maker), family.keys, family.classic, picks))
        families += [family] * len(picks)

    def read(laws: Any) -> list[Any]:
        found = []
        for law, (kind, keys, classic, picks) in zip(laws, plan, strict=True):
            if classic and type(law.dist) is not kind:
                raise ValueError(_ONE_FAMILY)
            values = given(law, keys, classic)
            for pick in picks:
                found += [v if j is None else v[j] for v, j in zip(values, pick, strict=True)]
        return found

    return families, read


def _shared_parts(graph: _core.Graph, root: int) -> list[int]:
    """Return the largest parts of a formula that are the same for all states."""
    found, seen, queue = [], set(), [root]
    while queue:
        if (node := queue.pop()) in seen or graph.constant_value(node) is not None:
            continue
        seen.add(node)
        if graph.depends_on_state(node) or graph.reads(node, Input.previous):
            queue += graph.describe(node)[1]
        else:
            found.append(node)
    return found

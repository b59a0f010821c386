"""Traces a family of equations once, with a leaf for each number in which they differ.

A model's parameters reach its coefficients as constants, or as floats that a function holds: in
its closure, its defaults or its object. The model itself is always called on floats, so whatever
it computes or refuses outside the coefficients is plain Python.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.model import shapes
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model
from levysde.model.equation import SDE
from levysde.model.per_path import Parameter
from levysde.tracing.reach import Reach

_COEFFICIENTS = ("drift", "diffusion", "jump", "jacobian")


def _parts(sde: SDE, *functions: Any) -> tuple[list[Any], list[Any]]:
    """Return the coefficients and the functions, and all else of an equation but its laws."""
    given = {**vars(sde), "levy": len(sde.levy) if type(sde.levy) is tuple else sde.levy is None}
    coefficients = [given.pop(name) for name in _COEFFICIENTS]
    return [*coefficients, *functions], [value for name, value in given.items() if name[0] != "_"]


def _flat(reach: Reach) -> list[Any]:
    rows = (x.ravel().tolist() if type(x) is np.ndarray else (x,) for x in reach.numbers)
    return [x for row in rows for x in row]


def all_nodes(model: Model) -> list[int]:
    return [*model.drift, *nodes_of(model.diffusion), *nodes_of(model.jump)]


def constants_for(graph: _core.Graph, numbers: list[float]) -> dict[int, int]:
    return {graph.input(_core.Input.parameter, k): graph.constant(x) for k, x in enumerate(numbers)}


def with_numbers(model: Model, numbers: list[float], sde: SDE) -> Model:
    """Return one equation of a template as a model of its own, on the same graph."""
    graph, twin = model.graph, object.__new__(Model)
    leaves = constants_for(graph, numbers)
    vars(twin).update(vars(model), sde=sde, numbers=[], drift=graph.substitute(model.drift, leaves))
    for name in "diffusion", "jump":
        entries = getattr(model, name)
        nodes = zip(entries, graph.substitute(nodes_of(entries), leaves), strict=True)
        kept = [(i, k, node) for (i, k, _), node in nodes if graph.constant_value(node) != 0]
        setattr(twin, name, kept)
    twin.translations = [
        one._replace(arguments=graph.substitute(one.arguments, leaves)) if one.arguments else one
        for one in model.translations
    ]
    twin.laws = shapes.laws_by_column(sde.levy, model.n_levy, sde.dim)
    return twin


class Lifting:
    """Compares an equation, and any functions that go with it, with another such.

    `twin` is a copy of what `make` gives, with a `Parameter` for each number in which they differ.
    """

    def __init__(self, make: Callable[[], Sequence[Any]], other: Sequence[Any]) -> None:
        others = _parts(*other)
        held = (before := Reach(others[0])).marks()
        parts, after = _parts(*(one := make())), Reach(others[0])
        if (after.key, after.marks()) != (before.key, held):
            raise ValueError("making one equation changes the other, as through a global")
        first, second = (Reach(each, shared=()).seen for each in (parts, others))
        self._shared = {key: value for key, value in first.items() if key in second}
        self._reach, moved = (Reach(each, shared=self._shared) for each in (parts, others))
        if self._reach.key != moved.key:
            raise ValueError("the equations differ in more than numbers")
        self._numbers = _flat(self._reach)
        pairs = enumerate(zip(self._numbers, _flat(moved), strict=True))
        self._places = [k for k, (a, b) in pairs if isinstance(a, float) and a != b]
        leaves = {k: Parameter(self._numbers[k], i) for i, k in enumerate(self._places)}
        stand_ins, start = {}, 0
        for i, number in enumerate(self._reach.numbers):
            places = range(start, start := start + np.size(number))
            if leaves.keys() & places:
                entries = np.array([leaves.get(k, self._numbers[k]) for k in places], dtype=object)
                stand_ins[i] = entries.reshape(np.shape(number))[()]
        lifted, rest = Reach(parts, stand_ins, self._shared).twin
        if rest is not parts[1]:
            raise ValueError("the equations differ outside their coefficients")
        changes = dict(zip(_COEFFICIENTS, lifted, strict=False))
        self.twin = dataclasses.replace(one[0], **changes), *lifted[len(changes) :]

    def numbers(self, sde: SDE, *functions: Any) -> list[float] | None:
        """Return the values of the leaves, or None if these differ in some other way."""
        if (reach := Reach(_parts(sde, *functions), {}, self._shared)).key != self._reach.key:
            return None
        numbers, leaves = _flat(reach), []
        for k in self._places:
            leaves.append(numbers[k])
            numbers[k] = self._numbers[k]
        return leaves if numbers == self._numbers else None


class Template:
    """The equations that `first` and `second` make, and any other that differs only as they do.

    A number passed in a way that `Reach` can't see, as through a large array, would be stale in the
    graph. So the second equation is also traced as it is, and both must agree at the times `t` and
    states `x`. If they don't, every equation is traced.
    """

    def __init__(
        self,
        trace: Callable[[SDE], Model],
        first: Callable[[], SDE],
        second: Callable[[], SDE],
        t: FloatArray,
        x: FloatArray,
    ) -> None:
        self._trace = trace
        self._model: Model | None = None
        try:
            other = second()
            self._lifting = Lifting(lambda: [first()], [other])
            self._model = trace(*self._lifting.twin)
            lifted = with_numbers(*self.bind(other := second()), other)
            plain = trace(other)
            found, truth = (evaluate(model, all_nodes(model), t, x) for model in (lifted, plain))
            if lifted.backend != plain.backend or not np.allclose(found, truth, 1e-9, 0, True):
                self._model = None
        except (ValueError, TypeError, ArithmeticError):
            self._model = None

    def bind(self, sde: SDE) -> tuple[Model, list[float]]:
        """Return the traced equation, whose laws may be stale, and the values of its leaves."""
        if self._model and (numbers := self._lifting.numbers(sde)) is not None:
            return self._model, numbers
        return self._trace(sde), []

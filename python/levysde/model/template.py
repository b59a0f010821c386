"""Traces a family of equations once, with a leaf for each number in which they differ.

A model's parameters reach its coefficients as constants, or as floats that a function holds: in
its closure, its defaults or its object. The model itself is always called on floats, so whatever
it computes or refuses outside the coefficients is plain Python.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.model import shapes
from levysde.model.coefficients import evaluate, nodes_of
from levysde.model.compiled import Model
from levysde.model.equation import SDE
from levysde.model.per_path import Parameter

_Path = tuple[Any, ...]
_COEFFICIENTS = ("drift", "diffusion", "jump", "jacobian")
_LIBRARIES = ("builtins", "levysde", "numpy", "scipy", "pandas", "numba")
_DEEPEST, _LARGEST_ARRAY = 12, 256


class _Unlike(Exception):
    """Two equations differ in more than numbers."""


def _parts(value: Any) -> tuple[Any, dict[Any, Any]]:
    """Return what must be equal in two values, and the parts that may differ."""
    if isinstance(value, types.FunctionType):
        held = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = held, value.__defaults__, value.__kwdefaults__
        return (value.__code__, id(value.__globals__)), dict(enumerate(parts))
    if isinstance(value, types.MethodType):
        return value.__func__, {0: value.__self__}
    if isinstance(value, functools.partial):
        return None, {0: value.func, 1: value.args, 2: value.keywords}
    if isinstance(value, list | tuple | dict):
        return None, dict(value if isinstance(value, dict) else enumerate(value))
    if type(value) is np.ndarray and value.dtype == float and value.size <= _LARGEST_ARRAY:
        return value.shape, dict(enumerate(value.ravel().tolist()))
    if type(value) is np.ndarray and value.dtype != object:
        return (value.shape, value.dtype, value.tobytes()), {}
    if isinstance(value, int | str | complex | np.integer):
        return value, {}
    if hasattr(value, "__dict__") and not type(value).__module__.startswith(_LIBRARIES):
        return None, vars(value)
    raise _Unlike


def _changes(old: Any, new: Any, path: _Path = ()) -> Iterator[tuple[_Path, float]]:
    """Yield the floats of `new` that differ, and where they are."""
    if old is new:
        return
    if isinstance(old, float) and isinstance(new, float):
        yield from [(path, new)] * bool(old != new)
        return
    if type(old) is not type(new) or len(path) > _DEEPEST:
        raise _Unlike
    (kind, before), (other, after) = _parts(old), _parts(new)
    if kind != other or before.keys() != after.keys():
        raise _Unlike
    for key, part in before.items():
        yield from _changes(part, after[key], (*path, key))


def _replaced(value: Any, places: dict[_Path, int], numbers: dict[int, float]) -> Any:
    """Return a copy with a `Parameter` in each place, and note the floats that were there."""
    if not places:
        return value
    if () in places:
        numbers[places[()]] = value
        return Parameter(value, places[()])
    parts = {
        key: _replaced(part, {p[1:]: k for p, k in places.items() if p[0] == key}, numbers)
        for key, part in _parts(value)[1].items()
    }
    new = list(parts.values())
    if isinstance(value, types.FunctionType):
        cells = tuple(map(types.CellType, new[0]))
        function = types.FunctionType(value.__code__, value.__globals__, None, new[1], cells)
        function.__kwdefaults__ = new[2]
        return function
    if isinstance(value, types.MethodType):
        return types.MethodType(value.__func__, new[0])
    if isinstance(value, functools.partial):
        return functools.partial(new[0], *new[1], **new[2])
    if isinstance(value, np.ndarray):
        return np.array(new, dtype=object).reshape(value.shape)
    if isinstance(value, list | tuple | dict):
        return parts if isinstance(value, dict) else getattr(value, "_make", type(value))(new)
    twin = copy.copy(value)
    vars(twin).update(parts)
    return twin


def _coefficients(sde: SDE) -> list[Any]:
    return [getattr(sde, name) for name in _COEFFICIENTS]


def _frame(sde: SDE) -> Any:
    """All of an equation but its coefficients and its laws."""
    rest = {k: v for k, v in vars(sde).items() if k not in _COEFFICIENTS and k[0] != "_"}
    return {**rest, "levy": len(sde.levy) if isinstance(sde.levy, tuple) else sde.levy is None}


def all_nodes(model: Model) -> list[int]:
    return [*model.drift, *nodes_of(model.diffusion), *nodes_of(model.jump)]


def with_numbers(model: Model, numbers: list[float], sde: SDE) -> Model:
    """Return one equation of a template as a model of its own, on the same graph."""
    graph, twin = model.graph, object.__new__(Model)
    leaves = {
        graph.input(_core.Input.parameter, k): graph.constant(x) for k, x in enumerate(numbers)
    }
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


class Template:
    """The equations that `first` and `second` make, and any other that differs only as they do.

    Code that passes a number in some other way, as through a global, would leave a stale one in the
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
        self._trace, self._places = trace, dict[_Path, int]()
        self._model: Model | None = None
        try:
            other = second()
            self._sde, self._frame = first(), _frame(other)
            self._lift(other)
            lifted = with_numbers(*self.bind(other := second()), other)
            plain = trace(other)
            found, truth = (evaluate(model, all_nodes(model), t, x) for model in (lifted, plain))
            if lifted.backend != plain.backend or not np.allclose(found, truth, 1e-9, 0, True):
                self._model = None
        except (_Unlike, ValueError, TypeError, ArithmeticError):
            self._model = None

    def _lift(self, other: SDE) -> None:
        for path, _ in _changes(_coefficients(self._sde), _coefficients(other)):
            self._places.setdefault(path, len(self._places))
        numbers: dict[int, float] = {}
        lifted = _replaced(_coefficients(self._sde), self._places, numbers)
        self._numbers = [numbers[k] for k in range(len(numbers))]
        changes = dict(zip(_COEFFICIENTS, lifted, strict=True))
        self._model = self._trace(dataclasses.replace(self._sde, **changes))

    def bind(self, sde: SDE) -> tuple[Model, list[float]]:
        """Return the traced equation, whose laws may be stale, and the values of its leaves."""
        if self._model is not None:
            try:
                numbers = self._numbers[:]
                if not any(_changes(self._frame, _frame(sde))):
                    for path, value in _changes(_coefficients(self._sde), _coefficients(sde)):
                        numbers[self._places[path]] = value
                    return self._model, numbers
            except (_Unlike, KeyError, ValueError):  # an empty cell raises the last
                pass
        return self._trace(sde), []

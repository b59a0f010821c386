"""A call that outlives the trace: it has no symbols, and is made again for each value of t."""

from __future__ import annotations

import contextlib
import types
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde.graph.symbols import Symbol
from levysde.tracing.interpreter import calls
from levysde.tracing.interpreter.frames import Closure
from levysde.tracing.interpreter.memory import UNBOUND, Deferred, like
from levysde.tracing.interruptions import pass_on_interruption

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine


class _Slot(NamedTuple):
    """Stands for a symbol."""

    node: int


class _Fixed(NamedTuple):
    """An argument that is the same at all times."""

    value: Any


class _Closure(NamedTuple):
    """Stands for a closure: a function with no variables yet, and their values."""

    bare: types.FunctionType
    cells: list[Any]
    defaults: tuple[Any, ...]


class _Result(NamedTuple):
    """Stands for what an earlier call gives."""

    call: Any


def template_of(machine: Machine, value: Any) -> Any:
    """Return a value with stand-ins for all that belongs to the trace."""

    def part(entry: Any) -> Any:
        return template_of(machine, entry)

    value = None if value is UNBOUND else machine.memory.read(value)
    if type(value) is Symbol:
        return _Slot(value.node)
    if type(value) is Deferred:
        return _Result(value.template)
    if type(value) is Closure:
        empty = tuple(types.CellType(None) for _ in value.__closure__)
        bare = types.FunctionType(value.__code__, value.__globals__, None, None, empty)
        bare.__kwdefaults__ = value.__kwdefaults__
        cells = [machine.memory.cell_content(cell) for cell in value.__closure__]
        return _Closure(bare, part(cells), part(value.__defaults__))
    if isinstance(value, np.ndarray):
        return np.frompyfunc(part, 1, 1)(np.asarray(value)) if value.dtype == object else value
    if not isinstance(value, tuple | list | dict | slice) or (
        type(value) is not tuple and not calls.symbols_in(machine, value)
    ):
        return _Fixed(machine.memory.read_all(value))
    if type(value) is slice:
        return slice(*part((value.start, value.stop, value.step)))
    return like(value, list(map(part, value.values() if isinstance(value, dict) else value)))


def fill(template: Any, number: Callable[[int], Any]) -> Any:
    """Return the value, given the number that each node has."""
    kind = type(template)
    if kind is _Fixed:
        return template.value
    if kind is _Slot:
        return number(template.node)
    if kind is _Result:
        function, args, options = fill(template.call, number)
        return function(*args, **options)
    if kind is _Closure:
        cells = tuple(map(types.CellType, fill(template.cells, number)))
        bare, defaults = template.bare, fill(template.defaults, number)
        function = types.FunctionType(bare.__code__, bare.__globals__, None, defaults, cells)
        function.__kwdefaults__ = bare.__kwdefaults__
        return function
    if isinstance(template, np.ndarray):
        if template.dtype != object:
            return template
        return np.array([fill(entry, number) for entry in template.flat]).reshape(template.shape)
    if kind is slice:
        return slice(*fill((template.start, template.stop, template.step), number))
    entries = template.values() if isinstance(template, dict) else template
    return like(template, [fill(entry, number) for entry in entries])


def key_of(template: Any) -> Hashable:
    """Return what is equal for two templates of the same call, as long as both are alive."""
    kind: Any = type(template)
    if kind is _Closure:
        return kind, template.bare.__code__, id(template.bare.__globals__), key_of(template[1:])
    if kind is np.ndarray:
        entries = key_of(list(template.flat)) if template.dtype == object else template.tobytes()
        return template.shape, template.dtype, entries
    if kind is slice or kind is dict:
        parts = (
            [*template.items()] if kind is dict else [template.start, template.stop, template.step]
        )
        return kind, key_of(parts)
    if isinstance(template, tuple) or kind is list:
        return kind, *map(key_of, template)
    with contextlib.suppress(TypeError):
        hash(template)
        return kind, template
    return id(template)


class Call:
    """A call as a function of the values of `nodes`. Where it raises it has no value."""

    def __init__(self, template: Any, nodes: list[int], samples: Any) -> None:
        self._template, self._nodes = _Result(template), nodes
        # Symbols don't know their type, and an index must be an int.
        self._whole: list[bool] = np.all(samples == np.rint(samples), axis=0).tolist()

    def __call__(self, _: float, *values: float) -> Any:
        numbers = {
            node: int(value) if whole and value.is_integer() else float(value)
            for node, value, whole in zip(self._nodes, values, self._whole, strict=True)
        }
        try:
            return fill(self._template, numbers.__getitem__)
        except Exception as error:  # The branch with this call may not be taken at this time.
            pass_on_interruption(error)
            raise OverflowError from error

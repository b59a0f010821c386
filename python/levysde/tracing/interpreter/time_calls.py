"""A call that can't be traced, but needs no state, is left to Python and tabulated over time."""

from __future__ import annotations

import dis
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde.tracing import helpers
from levysde.tracing.interpreter import calls, objects, stand_ins
from levysde.tracing.interpreter.frames import Closure
from levysde.tracing.interpreter.memory import UNBOUND, like
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.symbols import Symbol

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine


class _Slot(NamedTuple):
    """Stands for a symbol, among arguments that outlive the trace."""

    place: int


class _Function(NamedTuple):
    """Stands for a closure: a function with no variables yet, and their values."""

    bare: types.FunctionType
    cells: list[Any]
    defaults: tuple[Any, ...]


def make(machine: Machine, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return the call's result, or NotImplemented if it depends on more than the time."""
    memory, graph = machine.memory, machine.trace.graph
    args = _without_unused(function, args)
    symbols = calls.symbols_in(machine, (function, args, options))
    nodes = list(dict.fromkeys(symbol.node for symbol in symbols))
    owner = getattr(function, "__self__", None)
    is_library = calls.package_of(function) in calls.LIBRARIES and not hasattr(function, "py_func")
    # Python would not see what the interpreter has written.
    unseen = memory.wrote_outside or any(type(key) is tuple for key in memory.heap)
    if any(map(graph.depends_on_input, nodes)) or (unseen and not is_library):
        return NotImplemented
    if isinstance(owner, np.ndarray | list | dict):
        if calls.symbols_in(machine, owner) or function.__name__ in stand_ins.CHANGES:
            return NotImplemented
        function = getattr(memory.read(owner), function.__name__)
    try:
        template = _template(machine, nodes, (function, args, options))
        if nodes:
            return helpers.call_of_time(machine.trace, _Call(template, nodes, machine), nodes)
        if not is_library and type(function) is not Closure:
            memory.share()
            return calls.shared(
                machine, function(*memory.read_all(args), **memory.read_all(options))
            )
    except Exception as error:
        pass_on_interruption(error)
    return NotImplemented


def of_time(machine: Machine, fn: Any) -> Any:
    """Stand in for `of_time`, whose function outlives the trace."""
    if calls.symbols_in(machine, fn):
        return fn
    return helpers.of_time(_fill(_template(machine, [], fn), float))


def _without_unused(function: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    """Drop the x of a coefficient that reads only t."""
    if type(function) is not types.FunctionType:
        return args
    code = function.__code__
    used = {*code.co_cellvars}
    for instruction in dis.get_instructions(code):
        if "FAST" in instruction.opname:
            used.update(np.atleast_1d(instruction.argval).tolist())
    names = code.co_varnames[: code.co_argcount]
    if {"locals", "vars", "eval", "super"} & {*code.co_names}:
        return args
    kept = [value if name in used else None for name, value in zip(names, args, strict=False)]
    return (*kept, *args[len(kept) :])


def _template(machine: Machine, nodes: list[int], value: Any) -> Any:
    def part(entry: Any) -> Any:
        return _template(machine, nodes, entry)

    value = None if value is UNBOUND else machine.memory.read(value)
    if type(value) is Symbol:
        return _Slot(nodes.index(value.node))
    if type(value) is Closure:
        empty = tuple(types.CellType(None) for _ in value.__closure__)
        bare = types.FunctionType(value.__code__, value.__globals__, None, None, empty)
        bare.__kwdefaults__ = value.__kwdefaults__
        cells = [objects.cell_content(machine, cell) for cell in value.__closure__]
        return _Function(bare, part(cells), part(value.__defaults__))
    if isinstance(value, np.ndarray):
        return np.frompyfunc(part, 1, 1)(np.asarray(value)) if value.dtype == object else value
    if not isinstance(value, tuple | list | dict | slice) or (
        type(value) is not tuple and not calls.symbols_in(machine, value)
    ):
        return _Fixed(machine.memory.read_all(value))
    if type(value) is slice:
        return slice(*part((value.start, value.stop, value.step)))
    return like(value, list(map(part, value.values() if isinstance(value, dict) else value)))


class _Fixed(NamedTuple):
    """An argument that is the same at all times."""

    value: Any


class _Call:
    """The call, as a function of its symbols' values. Where it raises it has no value."""

    def __init__(self, template: Any, nodes: list[int], machine: Machine) -> None:
        self._template = template
        trace = machine.trace
        found = trace.graph.evaluate(nodes, np.array(trace.times), np.zeros((1, len(trace.times))))
        # Symbols don't know their type, and an index must be an int.
        self._whole: list[bool] = np.all(found == np.rint(found), axis=1).tolist()

    def __call__(self, _: float, *values: float) -> Any:
        numbers = [
            int(value) if whole and value.is_integer() else float(value)
            for value, whole in zip(values, self._whole, strict=True)
        ]
        function, args, options = _fill(self._template, numbers.__getitem__)
        try:
            return function(*args, **options)
        except Exception as error:  # The branch with this call may not be taken at this time.
            pass_on_interruption(error)
            raise OverflowError from error


def _fill(value: Any, number: Callable[[int], Any]) -> Any:
    kind = type(value)
    if kind is _Fixed:
        return value.value
    if kind is _Slot:
        return number(value.place)
    if kind is _Function:
        cells = tuple(map(types.CellType, _fill(value.cells, number)))
        bare, defaults = value.bare, _fill(value.defaults, number)
        function = types.FunctionType(bare.__code__, bare.__globals__, None, defaults, cells)
        function.__kwdefaults__ = bare.__kwdefaults__
        return function
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return value
        return np.array([_fill(entry, number) for entry in value.flat]).reshape(value.shape)
    if kind is slice:
        return slice(*_fill((value.start, value.stop, value.step), number))
    return like(
        value, [_fill(x, number) for x in (value.values() if isinstance(value, dict) else value)]
    )

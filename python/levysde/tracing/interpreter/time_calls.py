"""A call that can't be traced, but needs no state, is left to Python and tabulated over time."""

from __future__ import annotations

import contextlib
import dis
import functools
import numbers
import types
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.graph.symbols import Symbol, symbolic
from levysde.graph.trace import ACTIVE, Trace
from levysde.tracing import helpers
from levysde.tracing.interpreter import calls, stand_ins, templates
from levysde.tracing.interpreter.frames import Closure
from levysde.tracing.interpreter.memory import CELL, Deferred
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import LIBRARIES, package_of

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine


def make(machine: Machine, function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Any:
    """Return the call's result, or NotImplemented if it depends on more than the time."""
    memory, trace = machine.memory, machine.trace
    args = _without_unused(function, args)
    symbols = calls.symbols_in(machine, (function, args, options))
    nodes = list(dict.fromkeys(symbol.node for symbol in symbols))
    owner = getattr(function, "__self__", None)
    is_library = type(function) is Deferred or (
        package_of(function) in LIBRARIES and not hasattr(function, "py_func")
    )
    # Python would not see what the interpreter has written.
    stored = {key[1] for key in memory.heap if type(key) is tuple}
    unseen = memory.wrote_outside or stored - {CELL}
    if any(map(trace.graph.depends_on_input, nodes)) or (unseen and not is_library):
        return NotImplemented
    if stand_ins.writes(function):
        return NotImplemented
    if isinstance(owner, np.ndarray | list | dict):
        if calls.symbols_in(machine, owner):
            return NotImplemented
        function = getattr(memory.read(owner), function.__name__)
    memory.share()  # later writes must leave the arguments alone
    try:
        if nodes:
            template = templates.template_of(machine, (function, args, options))
            # An instruction that branches on the result is repeated, and must meet the same one.
            if (key := (make, templates.key_of(template))) not in trace.tables:
                trace.tables[key] = _result(trace, template, nodes), template
            result = trace.tables[key][0]
            memory.defers |= type(result) is Deferred
            return symbolic(result) if isinstance(result, np.ndarray) else result
        if not is_library and type(function) is not Closure:
            result = function(*memory.read_all(args), **memory.read_all(options))
            return calls.shared(machine, result)
    except Exception as error:
        pass_on_interruption(error)
    return NotImplemented


def _result(trace: Trace, template: Any, nodes: list[int]) -> Any:
    """Return symbols if the call gives numbers in a fixed shape, and else put it off."""
    times = np.array(trace.times)
    samples = trace.graph.evaluate(nodes, times, np.zeros((1, len(times)))).T
    call, results = templates.Call(template, nodes, samples), []
    token = ACTIVE.set(None)  # as it will be in the run
    for values in samples:
        with contextlib.suppress(OverflowError):
            results.append(call(np.nan, *values))
    ACTIVE.reset(token)
    if not results or any(result is None for result in results):
        return NotImplemented

    @functools.cache
    def as_numbers() -> Any:
        try:
            symbols = helpers.call_of_time(trace, call, nodes, samples)
        except (TypeError, ValueError):
            trace.refuse(f"needs a {type(results[0]).__name__} that changes with {{}}", "", nodes)
        if all(np.asarray(result).dtype == bool for result in results):
            trace.booleans.update(symbol.node for symbol in symbolic(symbols).flat)
        return symbols

    if len(shapes := set(map(_shape, results))) == 1 and None not in shapes:
        return as_numbers()
    symbols = [Symbol(trace, node) for node in nodes]
    return Deferred(type(results[0]).__name__, template, symbols, as_numbers)


def _shape(result: Any) -> tuple[int, ...] | None:
    """Return None for what is not a real number, or an array or a list of them."""
    if isinstance(result, list | tuple) and not hasattr(result, "_fields"):
        shapes = set(map(_shape, result))
        inner = shapes.pop() if len(shapes) == 1 else None
        return None if inner is None else (len(result), *inner)
    if isinstance(result, np.ndarray | np.generic):
        return result.shape if result.dtype.kind in "fiub" else None
    return () if isinstance(result, numbers.Real) else None


def of_time(machine: Machine, fn: Any) -> Any:
    """Stand in for `of_time`, whose function outlives the trace."""
    if calls.symbols_in(machine, fn):
        return fn
    return helpers.of_time(templates.fill(templates.template_of(machine, fn), float))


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

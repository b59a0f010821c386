"""What each instruction does to a frame. A handler returns the place to jump to, or None.

A handler may be left at any condition and repeated, so it writes to memory last.
"""

import contextlib
import dataclasses
import importlib
import operator
import sys
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde.graph.symbols import Symbol, SymbolArray, is_boolean, node_of, trace_of
from levysde.graph.trace import Obstacle, Raised
from levysde.tracing.interpreter import calls, iteration, objects, scopes
from levysde.tracing.interpreter.frames import RETURNED, YIELDED, Closure, Frame
from levysde.tracing.interpreter.memory import ABSENT, UNBOUND, origin_of
from levysde.tracing.interpreter.protocols import truth
from levysde.tracing.origins import LIBRARIES, package_of

Handler = Callable[[Frame, Any], int | None]
HANDLERS: dict[str, Handler] = {}
NULL = object()  # fills the place of self in a call
ITERATOR_SLOTS = 2 if sys.version_info >= (3, 15) else 1  # the second is for an index
_FUNCTION_PARTS = {1: "__defaults__", 2: "__kwdefaults__", 8: "__closure__"}
_AVERAGES = (
    *("mean", "average", "median", "std", "var", "quantile", "percentile"),
    *("nanmean", "nanmedian", "nanstd", "nanvar"),
)
_IDLE_CONTEXTS = {"errstate", "catch_warnings", "nullcontext", "lock", "RLock"}


def _handles(name: str) -> Callable[[Handler], Handler]:
    return lambda handler: HANDLERS.setdefault(name, handler)


def _pushes(name: str, count: int | None, make: Callable[..., Any]) -> None:
    """Push ``make(frame, argument, *popped)``. A count of None is the argument."""
    HANDLERS[name] = lambda f, a: f.stack.append(make(f, a, *f.take(a if count is None else count)))


def _does(name: str, count: int, act: Callable[..., Any]) -> None:
    """Call ``act(frame, argument, *popped)``, and push nothing."""

    def handler(frame: Frame, argument: Any) -> None:
        act(frame, argument, *frame.take(count))

    HANDLERS[name] = handler


def _make_cell(frame: Frame, name: str) -> None:
    cell = types.CellType(frame.variables.get(name, UNBOUND))
    frame.variables[name] = frame.machine.memory.made(cell)


def _import(frame: Frame, name: str, level: int, names: Any) -> Any:
    return __import__(name, frame.function.__globals__, None, names, level)


def _import_from(frame: Frame, name: str) -> Any:
    module = frame.stack[-1]
    return getattr(module, name, None) or importlib.import_module(f"{module.__name__}.{name}")


_pushes("LOAD_CONST", 0, lambda f, value: value)
_pushes("LOAD_FAST", 0, lambda f, name: f.variables.get(name, UNBOUND))
_pushes("LOAD_FAST_AND_CLEAR", 0, lambda f, name: f.variables.pop(name, UNBOUND))
_does("STORE_FAST", 1, lambda f, name, value: f.variables.__setitem__(name, value))
_does("DELETE_FAST", 0, lambda f, name: f.variables.pop(name, None))
_pushes("LOAD_GLOBAL", 0, scopes.load_global)
_does("STORE_GLOBAL", 1, scopes.store_global)
_does("MAKE_CELL", 0, _make_cell)
_pushes("LOAD_DEREF", 0, lambda f, name: f.machine.memory.cell_content(f.variables[name]))
_does("STORE_DEREF", 1, lambda f, name, v: f.machine.memory.fill_cell(f.variables[name], v))
_pushes("IMPORT_NAME", 2, _import)
_pushes("IMPORT_FROM", 0, _import_from)

_does("POP_TOP", 1, lambda f, _, value: None)
_pushes("COPY", 0, lambda f, i: f.stack[-i])
_does("ROT_N", 1, lambda f, n, top: f.stack.insert(len(f.stack) - n + 1, top))
_pushes("APPLY", 1, lambda f, function, value: function(value))


@_handles("SWAP")
def _swap(frame: Frame, i: int) -> None:
    frame.stack[-1], frame.stack[-i] = frame.stack[-i], frame.stack[-1]


def _unary(function: Callable[[Any], Any]) -> Callable[..., Any]:
    return lambda f, _, value: calls.call(f.machine, function, (value,), {})


def _is(frame: Frame, negated: bool, a: Any, b: Any) -> bool:
    a, b = frame.machine.memory.pick(a), frame.machine.memory.pick(b)
    if type(b) is bool and is_boolean(a) and not isinstance(a, np.bool_):
        a = bool(a)
    return (a is b) != negated


def _contains(frame: Frame, negated: bool, item: Any, container: Any) -> bool:
    return bool(calls.call(frame.machine, operator.contains, (container, item), {})) != negated


def _store_item(frame: Frame, _: None, value: Any, holder: Any, index: Any) -> None:
    machine, trace = frame.machine, frame.machine.trace
    objects.set_item(machine, holder, index, value)
    if not trace.resets and origin_of(machine.memory.pick(holder)) is machine.state:
        conditions = [*(trace.facts or ()), *(s.node for s in calls.symbols_in(machine, index))]
        trace.resets = frame.where() if conditions else ""


def _is_sequence(frame: Frame, _: None) -> bool:
    value = frame.machine.memory.pick(frame.stack[-1])
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


_pushes("MATCH_SEQUENCE", 0, _is_sequence)
_pushes("GET_LEN", 0, lambda f, _: calls.call(f.machine, len, (f.stack[-1],), {}))
_pushes("OPERATE", 2, lambda f, sign, a, b: objects.operate(f.machine, sign, a, b))
_pushes("UNARY_NEGATIVE", 1, _unary(operator.neg))
_pushes("UNARY_POSITIVE", 1, _unary(operator.pos))
_pushes("UNARY_INVERT", 1, _unary(operator.invert))
_pushes("UNARY_NOT", 1, lambda f, _, value: not truth(f.machine, value))
_pushes("IS_OP", 2, _is)
_pushes("CONTAINS_OP", 2, _contains)
_pushes("LOAD_ATTR", 1, lambda f, name, holder: objects.get_attribute(f.machine, holder, name))
_pushes("LOAD_SUPER_ATTR", 3, lambda f, name, _, kind, self: getattr(super(kind, self), name))
_does("STORE_ATTR", 2, lambda f, name, v, holder: objects.set_attribute(f.machine, holder, name, v))
_pushes("BINARY_SUBSCR", 2, lambda f, _, holder, i: objects.get_item(f.machine, holder, i))
_does("STORE_SUBSCR", 3, _store_item)
_does("DELETE_SUBSCR", 2, lambda f, _, a, i: objects.change(f.machine, a, "__delitem__", i))


def _dict(frame: Frame, keys: Any, values: Any) -> Any:
    memory = frame.machine.memory
    return memory.made(dict(zip(map(memory.read_all, keys), values, strict=True)))


def _format(frame: Frame, has_spec: bool) -> str:
    return format(*map(frame.machine.memory.read_all, frame.take(1 + has_spec)))


def _adds(name: str, method: str, count: int = 1) -> None:
    _does(
        name, count, lambda f, i, *values: objects.change(f.machine, f.stack[-i], method, *values)
    )


_pushes("BUILD_TUPLE", None, lambda f, _, *values: values)
_pushes("BUILD_LIST", None, lambda f, _, *values: f.machine.memory.made(list(values)))
_pushes("BUILD_SET", None, lambda f, _, *values: set(f.machine.memory.read_all(values)))
_pushes("BUILD_SLICE", None, lambda f, _, *values: slice(*values))
_pushes("BUILD_STRING", None, lambda f, _, *parts: "".join(f.machine.memory.read_all(parts)))
_pushes("BUILD_MAP", 0, lambda f, n: _dict(f, (pairs := f.take(2 * n))[::2], pairs[1::2]))
_pushes("BUILD_CONST_KEY_MAP", 1, lambda f, n, keys: _dict(f, keys, f.take(n)))
_pushes("LIST_TO_TUPLE", 1, lambda f, _, values: tuple(f.machine.memory.read(values)))
_pushes("FORMAT", 0, _format)
_adds("LIST_APPEND", "append")
_adds("LIST_EXTEND", "extend")
_adds("SET_ADD", "add")
_adds("SET_UPDATE", "update")
_adds("MAP_ADD", "__setitem__", 2)
_adds("DICT_UPDATE", "update")
_adds("DICT_MERGE", "update")


@_handles("UNPACK_SEQUENCE")
def _unpack(frame: Frame, count: int) -> None:
    values = iteration.entries(frame.machine, frame.stack.pop())
    if len(values) != count:
        raise Raised(ValueError(f"{len(values)} values are unpacked into {count}"))
    frame.stack += reversed(values)


@_handles("UNPACK_EX")
def _unpack_starred(frame: Frame, counts: int) -> None:
    values = iteration.entries(frame.machine, frame.stack.pop())
    start, end = counts & 255, len(values) - (counts >> 8)
    if end < start:
        raise Raised(ValueError("there are not enough values to unpack"))
    frame.stack += reversed([*values[:start], values[start:end], *values[end:]])


HANDLERS["JUMP"] = lambda f, to: int(to)
HANDLERS["POP_JUMP_IF_TRUE"] = lambda f, to: to if truth(f.machine, f.stack.pop()) else None
HANDLERS["POP_JUMP_IF_FALSE"] = lambda f, to: None if truth(f.machine, f.stack.pop()) else to
_pushes("GET_ITER", 1, lambda f, _, values: iteration.start(f.machine, values))


@_handles("FOR_ITER")
def _next(frame: Frame, end: int) -> int | None:
    found = iteration.advance(frame.machine, frame.stack[-ITERATOR_SLOTS])
    if found is None:  # From Python 3.12, the code after the loop pops the iterator and an entry.
        left = ITERATOR_SLOTS + 1 if sys.version_info >= (3, 12) else 0
        frame.stack[-ITERATOR_SLOTS:] = [None] * left
        return end
    frame.stack[-ITERATOR_SLOTS], entry = found
    if entry is ABSENT:
        return frame.place
    frame.stack.append(entry)
    return None


@_handles("RETURN_VALUE")
def _return(frame: Frame, _: None) -> int:
    frame.stack, frame.variables = [frame.variables.get(YIELDED, frame.stack[-1])], {}
    return RETURNED


def _call(frame: Frame, _: int, *values: Any) -> Any:
    function, *args = (value for value in values if value is not NULL)
    split = len(args) - len(frame.keywords)
    options = dict(zip(frame.keywords, args[split:], strict=True))
    if not options and (found := scopes.call(frame, function, args)) is not NotImplemented:
        return found
    if getattr(function, "__name__", "") in _AVERAGES:
        if isinstance(owner := getattr(function, "__self__", None), np.ndarray):
            _note_average(frame, owner)
        elif args and package_of(function) in LIBRARIES:
            _note_average(frame, args[0])
    result = calls.call(frame.machine, function, tuple(args[:split]), options)
    frame.keywords = ()
    return result


def _note_average(frame: Frame, value: Any) -> None:
    trace = frame.machine.trace
    is_single = isinstance(value, Symbol | SymbolArray) and not value.ndim
    if is_single and trace_of(value) and trace.graph.depends_on_state(node_of(trace, value)):
        trace.averages = trace.averages or frame.where()


def _call_with_stars(frame: Frame, _: int, *values: Any) -> Any:
    function, args = (value for value in values[:-1] if value is not NULL)
    options = {} if values[-1] is NULL else dict(frame.machine.memory.read(values[-1]))
    return calls.call(frame.machine, function, (*iteration.entries(frame.machine, args),), options)


def _set_part(frame: Frame, flag: int, part: Any, function: Closure) -> Closure:
    changes = {_FUNCTION_PARTS[flag]: part} if flag in _FUNCTION_PARTS else {}
    return dataclasses.replace(function, **changes)


def _yields(method: str) -> Callable[..., Any]:
    return lambda f, _, value: objects.change(f.machine, f.variables[YIELDED], method, value)


_pushes("CALL", None, _call)
_pushes("CALL_FUNCTION_EX", None, _call_with_stars)
_does("KW_NAMES", 1, lambda f, _, names: setattr(f, "keywords", names))
_pushes("MAKE_FUNCTION", 1, lambda f, _, code: Closure(f.machine, code, f.function.__globals__))
_pushes("SET_FUNCTION_ATTRIBUTE", 2, _set_part)
_pushes("YIELD_VALUE", 1, _yields("append"))
_pushes("GET_YIELD_FROM_ITER", 1, _yields("extend"))


@_handles("RAISE_VARARGS")
def _raise(frame: Frame, count: int) -> None:
    error = frame.machine.memory.pick(frame.stack[-count] if count else frame.variables[".error"])
    raise Raised(error() if isinstance(error, type) else error)


def _enter(frame: Frame, _: None, context: Any) -> Any:
    """Skip a context that can't change a value. No other can be left once on each branch."""
    name = type(context).__name__
    if name not in _IDLE_CONTEXTS:
        cure = "Write it as try and except" if isinstance(context, contextlib.suppress) else ""
        frame.machine.trace.give_up(Obstacle(f"enters a with block of {name}", cure))
    return calls.do_nothing


def _open_block(frame: Frame, clause: int | None) -> None:
    frame.blocks += (None if clause is None else (clause, len(frame.stack)),)


def _matches(frame: Frame, _: None, kinds: Any) -> bool:
    return isinstance(frame.machine.memory.pick(frame.stack[-1]), kinds)


_pushes("ENTER", 1, _enter)
_does("SETUP_FINALLY", 0, _open_block)
_does("POP_BLOCK", 0, lambda f, _: setattr(f, "blocks", f.blocks[:-1]))
_does("PUSH_EXC_INFO", 0, lambda f, _: f.stack.insert(-1, None))
_pushes("CHECK_EXC_MATCH", 1, _matches)

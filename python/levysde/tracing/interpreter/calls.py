"""Every call that traced code makes: it is interpreted, given a traceable form, or just made."""

from __future__ import annotations

import functools
import operator
import types
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from levysde._core import Input
from levysde.graph.symbols import OPS, Complex, Symbol, SymbolArray, is_lazy, wrap
from levysde.graph.trace import (
    NEWER_PYTHON,
    TABULATE,
    TOO_LARGE,
    USE_OF_TIME,
    Obstacle,
    Raised,
    Undecided,
)
from levysde.graph.watched import noted
from levysde.tracing import forms
from levysde.tracing.interpreter import frames, iteration, protocols, stand_ins, time_calls
from levysde.tracing.interpreter.frames import Closure, Yielded
from levysde.tracing.interpreter.memory import CONTAINERS, Choice, Deferred
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import LIBRARIES, is_users, package_of
from levysde.tracing.references import can_keep

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine

Arguments = tuple[Any, ...]
Options = dict[str, Any]

# These keep no argument, so a symbol that is passed to them can't stay behind.
_TAKE_SYMBOLS = frozenset(
    """builtins numpy scipy levysde operator math cmath functools itertools collections copy types
    dataclasses bisect""".split()  # noqa: SIM905
)
_OTHER_ARITHMETIC = frozenset({"matrix", "MaskedArray"})
_VAGUE = (TABULATE, USE_OF_TIME, "")
_ENDLESS_ITERATORS = ("count", "cycle", "repeat")
_IDLE_STEPS = 30_000  # after which a call that has met no symbol is left to Python


def do_nothing(*args: Any, **options: Any) -> None:
    """Stand in for a call that has no bearing on the result."""


def own_method(value: Any, name: str) -> Any:
    """Return the method of this name, if the user wrote it."""
    method = getattr(type(value), name, None)
    return method if is_users(method) else None


def symbols_in(machine: Machine, value: Any, *, first: bool = False) -> list[Symbol]:
    """Return the symbols in arguments, in their containers and closures. `first` ends early."""
    found: list[Symbol] = []
    queue, seen = [value], set()
    while queue and not (first and found):
        value = queue.pop()
        if type(value) is Symbol:
            found.append(value)
        elif isinstance(value, _NESTED) and id(value) not in seen:
            seen.add(id(value))
            queue += _parts(machine, value, first)
        elif hasattr(type(value), "_bound"):
            queue.append(value._bound())
        elif is_lazy(value):
            found.append(Symbol(machine.trace, machine.trace.graph.input(Input.state, 0)))
    return found


_NESTED = (np.ndarray, tuple, slice, Complex, Closure, Deferred, *CONTAINERS)


def _parts(machine: Machine, value: Any, first: bool) -> Any:
    if type(value) is Choice:
        return Symbol(machine.trace, value.condition), value.yes, value.no
    if type(value) is Closure:
        cells = [machine.memory.cell_content(cell) for cell in value.__closure__]
        return *cells, *value.__defaults__
    if type(value) is Deferred:
        return value.symbols
    if type(value) is Complex:
        return value.real, value.imag
    if type(value) is slice:
        return value.start, value.stop, value.step
    if machine.memory.is_growing(value):
        return (machine.memory.unknown,)
    value = machine.memory.content(value)
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return ()
        return (
            [value.flat[0]]
            if first and value.size and type(value.flat[0]) is Symbol
            else value.flat
        )
    entries = value.values() if isinstance(value, dict) else value
    return () if set(map(type, entries)) <= {float, int, str} else entries


def call(machine: Machine, function: Any, args: Arguments, options: Options) -> Any:
    """Return the result of a call on the branch that is being followed."""
    function, trace = machine.memory.pick(function), machine.trace
    if type(function) is np.ufunc and len(args) == 1 and type(args[0]) is Symbol and not options:
        if function.__name__ in OPS:
            return function(args[0])
    elif type(function) is types.MethodType and is_users(function.__func__):
        function, args = function.__func__, (function.__self__, *args)
    if type(function) is functools.partial:
        return call(machine, function.func, (*function.args, *args), function.keywords | options)
    room, n_failures, budget = trace.room, len(machine.failures), machine.branches
    try:
        return _dispatch(machine, function, args, options)
    except Exception as error:
        pass_on_interruption(error)
        obstacle, trace.obstacle = trace.obstacle, None
        trace.room, machine.branches, spent = room, budget, trace.room
        result = time_calls.make(machine, function, args, options)
        if result is NotImplemented:
            trace.obstacle, trace.room = obstacle, spent
            raise
        del machine.failures[n_failures:]
        return result


def _dispatch(machine: Machine, function: Any, args: Arguments, options: Options) -> Any:
    if type(function) is Closure or is_users(function):
        return interpret(machine, function, args, options)
    traced = bool(symbols_in(machine, (options, args), first=True))
    stand_in = stand_ins.find(function, args, options, traced)
    if stand_in is not do_nothing and _is_for_python(machine, function, args, options, traced):
        result = time_calls.make(machine, function, args, options)
        if result is not NotImplemented:
            return result
    if stand_in:
        return stand_in(machine, *args, **options)
    if method := own_method(function, "__call__"):
        return call(machine, method, (function, *args), options)
    return native(machine, function, args, options, traced)


def holds_deferred(machine: Machine, values: Any) -> bool:
    """Whether a value, or an entry of a tuple, is an object that Python makes from t."""
    if not machine.memory.defers:
        return False
    values = machine.memory.pick(values)
    if type(values) is tuple:
        return any(holds_deferred(machine, value) for value in values)
    return type(values) is Deferred


def _is_for_python(
    machine: Machine, function: Any, args: Arguments, options: Options, traced: bool
) -> bool:
    """Whether a call is better not traced, if it needs no state. pandas would branch per row."""
    if traced and any(type(value).__module__.startswith(("pandas", "xarray")) for value in args):
        return package_of(function) == "operator"
    return holds_deferred(machine, (function, *args, *options.values()))


def interpret(machine: Machine, function: Any, args: Arguments, options: Options) -> Any:
    """Follow a call of Python code."""
    memory, trace = machine.memory, machine.trace
    symbols = symbols_in(machine, (options, args), first=True)
    traced, of_state = bool(symbols), symbols and trace.graph.depends_on_input(symbols[0].node)
    if machine.decode(function.__code__) is NEWER_PYTHON and not can_keep(function, args, options):
        return _run_unread(machine, function, args, options)
    if of_state and not trace.catching:
        return frames.run(machine, function, args, options)
    # The call may be repeated for another branch, or be made in another way.
    heap, wrote, idle = memory.share(), memory.wrote_outside, machine.idle
    if not traced and type(function) is not Closure and (idle is None or idle[0] != trace.room):
        machine.idle = trace.room, machine.steps + _IDLE_STEPS
    try:
        return frames.run(machine, function, args, options)
    except (Exception, Undecided):
        memory.share()
        memory.heap, memory.wrote_outside = heap, wrote
        raise
    finally:
        machine.idle = idle


def _run_unread(machine: Machine, function: Any, args: Arguments, options: Options) -> Any:
    """On a Python whose bytecode is not known, let straight NumPy code run on the symbols."""
    trace = machine.trace
    facts, trace.facts = trace.facts, None
    try:
        return function(*machine.memory.read_all(args), **machine.memory.read_all(options))
    except Exception as error:
        pass_on_interruption(error)
        trace.give_up(NEWER_PYTHON)
    finally:
        trace.facts = facts


def native(
    machine: Machine, function: Any, args: Arguments, options: Options, traced: bool = False
) -> Any:
    """Call a library, or the traceable form of its function."""
    memory = machine.memory
    args, options = memory.read_all(args), memory.read_all(options) if options else options
    if method := protocols.method_for(function, args):
        return call(machine, method, args, options)
    given, args = args, tuple(protocols.unpacked(machine, function, value) for value in args)
    if any(map(operator.is_not, given, args)):
        traced = bool(symbols_in(machine, (options, args), first=True))
    package = package_of(function)
    target = forms.find(function, package) if traced else None
    if not (traced or options) and (package == "math" or function is float):
        target = noted(function, args)
    if package == "scipy" and not traced:  # it would refuse an array of objects, all numbers now
        args = forms.indexing.plain(args)
    if stand_ins.writes(function):
        machine.trace.give_up(Obstacle(f"changes an object with {function.__name__}()"))
    if traced and (odd := {type(value).__name__ for value in args} & _OTHER_ARITHMETIC):
        machine.trace.give_up(Obstacle(f"computes with a {odd.pop()}", "Use a plain array"))
    takes_symbols = package in _TAKE_SYMBOLS or isinstance(function, type)
    if type(function) is Deferred or (traced and not (target or takes_symbols)):
        _refuse(machine, function, (args, options))
    result = guarded(machine, target or function, args, options, traced, function)
    return shared(machine, result, args)


def shared(machine: Machine, result: Any, args: Arguments = ()) -> Any:
    """Return a library's result in a form that branches can share."""
    kind = type(result)
    is_iterator = kind.__module__ in ("builtins", "itertools") and isinstance(result, Iterator)
    if is_iterator and kind.__name__ not in _ENDLESS_ITERATORS:
        result = Yielded(iteration.entries(machine, result))
        result.note_sources(machine.memory, args)
    if is_iterator:
        return machine.memory.made(result)
    return result if kind is SymbolArray else wrap(result)


def guarded(
    machine: Machine,
    function: Callable[..., Any],
    args: Arguments,
    options: Options,
    traced: bool,
    named: Any = None,
) -> Any:
    """Make a call. Its exception is the user's own unless symbols may have caused it."""
    trace = machine.trace
    try:
        result = function(*args, **options)
        if trace.obstacle is not None:
            trace.give_up(trace.obstacle)
    except Exception as error:
        pass_on_interruption(error)
        obstacle = trace.obstacle
        if obstacle is None and (not traced or _is_misuse(named, args)):
            raise Raised(error) from None
        # The user knows the function that they called, and not what it called in turn.
        if obstacle and (obstacle.place or obstacle is TOO_LARGE or obstacle.cure not in _VAGUE):
            raise
        named = named or function
        owner = getattr(named, "__self__", None)
        if package_of(named) == "operator" or isinstance(owner, CONTAINERS):
            raise
        trace.obstacle = None
        _refuse(machine, named, (args, options))
    return result


def _refuse(machine: Machine, function: Any, args: Any) -> NoReturn:
    """A table can stand for a mathematical function of one or two numbers."""
    nodes = [symbol.node for symbol in symbols_in(machine, args)]
    package = package_of(function)
    is_formula = package in ("scipy", "math") or package not in {*LIBRARIES, "levysde"}
    fits = type(function) is np.ufunc or (is_formula and len(set(nodes)) <= 2)
    machine.trace.refuse_call(function, TABULATE * fits, nodes)


def _is_misuse(function: Any, args: Arguments) -> bool:
    """Arithmetic on None, which a function returns if none of its branches applies."""
    return getattr(operator, getattr(function, "__name__", ""), 0) is function and any(
        argument is None for argument in args
    )

"""Calls that need the machine: they write to an argument, call one, or wrap a user's function."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
import math
import types
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.graph.symbols import SymbolArray, is_lazy, symbolic
from levysde.graph.trace import Obstacle
from levysde.tracing import helpers
from levysde.tracing.forms import arrays
from levysde.tracing.forms.selections import Selection
from levysde.tracing.interpreter import calls, iteration, objects, time_calls, wrappers
from levysde.tracing.interpreter.frames import Yielded
from levysde.tracing.interpreter.memory import CONTAINERS
from levysde.tracing.origins import package_of

if TYPE_CHECKING:
    from levysde.tracing.interpreter.machine import Machine

StandIn = Callable[..., Any]
CHANGES = frozenset(
    """append appendleft extend extendleft insert pop popleft popitem remove clear sort reverse
    rotate update setdefault add discard fill put __setitem__ __delitem__""".split()  # noqa: SIM905
)
_PLACE_OF_OUT = {
    **dict.fromkeys(("dot", "outer", "round", "max", "min", "concatenate", "stack"), 3),
    **dict.fromkeys(("clip", "take", "sum", "prod", "mean", "cumsum", "cumprod"), 4),
}


def find(function: Any, args: tuple[Any, ...], options: dict[str, Any], traced: bool) -> Any:
    """Return what to call in place of a function, with the machine first, or None."""
    if options.get("out") is not None or _ends_with_out(function, args):
        return functools.partial(_with_out, function)
    if known := _table().get(id(function)):
        return known
    owner, name = getattr(function, "__self__", None), getattr(function, "__name__", "")
    if name == "__setattr__":
        bound: Any = () if owner is None else (owner,)
        return lambda machine, *args: objects.store_attribute(machine, *bound, *args)
    if type(function) in (types.BuiltinMethodType, types.MethodWrapperType):
        if isinstance(owner, np.ndarray):
            return functools.partial(_array_method, owner, name)
        if isinstance(owner, CONTAINERS):
            return functools.partial(_container_method, owner, name)
        if isinstance(owner, np.ufunc) and name == "at":
            return functools.partial(_at, owner)
    package = package_of(function)
    if package == "logging" and name not in ("getLogger", "isEnabledFor"):
        return calls.do_nothing
    if package in ("random", "numpy", "scipy") and (name == "rvs" or _is_generator(owner)):
        return functools.partial(_draw, function)
    return wrappers.find(function, traced)


def _ends_with_out(function: Any, args: tuple[Any, ...]) -> bool:
    if type(function) is np.ufunc:
        return len(args) > function.nin
    is_out = len(args) == _PLACE_OF_OUT.get(getattr(function, "__name__", ""))
    return is_out and isinstance(args[-1], np.ndarray) and package_of(function) == "numpy"


def writes(function: Any) -> bool:
    """Whether a library's function changes its owner or its first argument."""
    name, package = getattr(function, "__name__", ""), package_of(function)
    if package == "operator":
        return name in ("setitem", "delitem", "iadd", "isub", "imul", "iconcat")
    if name in ("partition", "resize"):
        return isinstance(getattr(function, "__self__", None), np.ndarray)
    if package == "numpy" and name in ("place", "put_along_axis"):
        return True
    if name in CHANGES:
        return package in ("builtins", "collections") or isinstance(
            getattr(function, "__self__", None), np.ndarray
        )
    return package in ("bisect", "heapq") and name.startswith(("insort", "heap"))


def _is_generator(owner: Any) -> bool:
    return type(owner).__name__ in ("Generator", "RandomState", "Random")


def _draw(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    if machine.trace.facts:  # No probe need take this branch, and find that the draws differ.
        machine.trace.give_up(Obstacle("draws random numbers", "Put noise in diffusion or levy"))
    return calls.native(machine, function, args, options)


def _container_method(owner: Any, name: str, machine: Machine, *args: Any, **options: Any) -> Any:
    if name in CHANGES:
        return objects.change(machine, owner, name, *args, **options)
    return _on_entries(getattr(machine.memory.read(owner), name), machine, *args, **options)


def _array_method(owner: Any, name: str, machine: Machine, *args: Any, **options: Any) -> Any:
    if name == "__setitem__":
        return objects.set_item(machine, owner, *args)
    if name == "fill":
        return objects.set_item(machine, owner, ..., *args)
    if name == "sort":
        ordered = calls.call(machine, np.sort, (owner, *args), options)
        return objects.set_item(machine, owner, ..., ordered)
    if name == "view" and isinstance(content := machine.memory.read(owner), SymbolArray):
        return arrays.view(content, *args, **options)
    if name in ("dot", "put", "argmax", "argmin", "argsort", "searchsorted", "take"):
        return calls.call(machine, getattr(np, name), (owner, *args), options)
    traced = bool(calls.symbols_in(machine, (owner, args, options), first=True))
    result = calls.native(machine, getattr(machine.memory.read(owner), name), args, options, traced)
    return machine.memory.made(result) if name == "copy" else result


def _with_out(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    if "out" not in options:
        args, options["out"] = args[:-1], args[-1]
    out = options.pop("out")
    mask = options.pop("where", True) if type(function) is np.ufunc else True  # or else of a sum
    out = out[0] if type(out) is tuple else out
    result = calls.call(machine, function, args, options)
    if mask is not True:
        result = calls.call(machine, np.where, (mask, result, out), {})
    objects.set_item(machine, out, ..., result)
    return out


def _at(ufunc: np.ufunc, machine: Machine, array: Any, index: Any, *values: Any) -> None:
    def scatter(target: Any, index: Any, *values: Any) -> None:
        ufunc.at(target.view(np.ndarray), index, *map(np.asarray, values))

    _writes_first(scatter, machine, array, index, *values)


def _writes_first(function: Any, machine: Machine, array: Any, *args: Any, **options: Any) -> None:
    memory = machine.memory
    args, options = memory.read_all(args), memory.read_all(options)
    traced = bool(calls.symbols_in(machine, (array, args, options), first=True))
    target = (
        objects.lazy(machine, array) if is_lazy(array) else memory.writable(array, symbolic=traced)
    )
    calls.guarded(machine, function, (target, *args), options, traced)


def _copy_to(
    machine: Machine, target: Any, values: Any, casting: str = "", where: Any = True
) -> None:
    _with_out(np.positive, machine, values, out=target, where=where)


def _allocate(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    def plain(value: Any) -> Any:
        return str(value) if type(value).__module__.startswith("numba.core.types") else value

    args, options = tuple(map(plain, args)), {key: plain(value) for key, value in options.items()}
    traced = bool(calls.symbols_in(machine, (args, options), first=True))
    return machine.memory.made(calls.native(machine, function, args, options, traced))


def _on_entries(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    """Call a function that only moves the entries of its arguments, which stay the same objects."""
    args = tuple(
        iteration.entries(machine, value) if calls.own_method(value, "__iter__") else value
        for value in map(machine.memory.read, args)
    )
    traced = bool(calls.symbols_in(machine, args, first=True))
    return calls.shared(machine, calls.guarded(machine, function, args, options, traced), args)


def _iterate(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    made = _on_entries(function, machine, *args, **options)
    if type(made) is Yielded:
        iteration.keep_live(machine, made, function, args, options.get("start", 0))
    return made


def _iterator(machine: Machine, values: Any) -> Any:
    made = machine.memory.made(Yielded(iteration.entries(machine, values)))
    iteration.keep_live(machine, made, iter, (values,))
    return made


def _calls_back(function: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    def interpreted(value: Any) -> Any:
        value = machine.memory.pick(value)
        if not callable(value) or (isinstance(value, type) and function in (np.sum, np.mean)):
            return value
        return lambda *args: machine.memory.read_all(calls.call(machine, value, args, {}))

    args, options = tuple(map(interpreted, args)), {k: interpreted(v) for k, v in options.items()}
    traced = bool(calls.symbols_in(machine, (args, options), first=True))
    return calls.native(machine, function, args, options, traced)


def _reduction(function: Any, neutral: Any, machine: Machine, *args: Any, **options: Any) -> Any:
    if len(args) == 1 and "key" not in options and "default" not in options:
        args = (iteration.padded(machine, args[0], neutral) or args[0],)
    return _calls_back(function, machine, *args, **options)


def _mean(machine: Machine, *args: Any, **options: Any) -> Any:
    terms = len(args) == 1 and not options and iteration.padded(machine, args[0], 0)
    if terms:
        return np.sum(symbolic(terms)) / _length(machine, args[0])
    return _calls_back(np.mean, machine, *args, **options)


def _length(machine: Machine, values: Any) -> Any:
    if machine.memory.is_growing(values):
        return machine.memory.unknown
    if counts := iteration.padded(machine, values, 0, present=1):
        return sum(counts)
    values = machine.memory.read(values)
    if method := calls.own_method(values, "__len__"):
        return calls.call(machine, method, (values,), {})
    return values.shape[0] if isinstance(values, Selection) else len(values)


def _has_attribute(machine: Machine, holder: Any, name: str) -> bool:
    return objects.get_attribute(machine, holder, name, _table) is not _table


def _piecewise(machine: Machine, x: Any, conditions: Any, pieces: Any, *args: Any) -> Any:
    x, conditions = symbolic(machine.memory.read_all(x)), machine.memory.read_all(conditions)
    conditions = symbolic(conditions).reshape(-1, x.size)
    pieces = [*iteration.entries(machine, pieces), 0.0][: len(conditions) + 1]

    def entry(i: int, _: None) -> Any:
        k = next((k for k in reversed(range(len(conditions))) if conditions[k, i]), -1)
        if not callable(pieces[k]):
            return pieces[k]
        value = calls.call(machine, pieces[k], (x.ravel()[i : i + 1], *args), {})
        return symbolic(machine.memory.read_all(value)).item()

    entries = [machine.in_turn(functools.partial(entry, i)) for i in range(x.size)]
    return symbolic(entries).reshape(x.shape)


def _copy(machine: Machine, value: Any) -> Any:
    if any(type(key) is tuple and key[0] == id(value) for key in machine.memory.heap):
        raise TypeError("an object is copied after it was written to")
    return copy.copy(machine.memory.read(value))


def _replace(machine: Machine, record: Any, /, **changes: Any) -> Any:
    record = machine.memory.pick(record)
    names = [field.name for field in dataclasses.fields(record) if field.init]
    kept = {name: objects.get_attribute(machine, record, name) for name in names}
    return calls.call(machine, type(record), (), kept | changes)


@functools.cache
def _table() -> dict[int, StandIn]:
    groups: dict[Any, tuple[Any, ...]] = {
        _allocate: (np.zeros, np.ones, np.empty, np.full, np.eye, types.SimpleNamespace),
        _iterate: (zip, enumerate, reversed),
        _on_entries: (list, tuple, dict, itertools.product),
        _calls_back: (
            map,
            filter,
            sorted,
            functools.reduce,
            itertools.starmap,
            np.apply_along_axis,
        ),
        _writes_first: (np.fill_diagonal, np.put),
    }
    neutrals = {sum: 0, np.sum: 0, math.fsum: 0, math.prod: 1, max: -math.inf, min: math.inf}
    table: dict[Any, Any] = {
        **{f: functools.partial(kind, f) for kind, group in groups.items() for f in group},
        **{
            function: functools.partial(_reduction, function, neutral)
            for function, neutral in {**neutrals, any: False, all: True}.items()
        },
        **dict.fromkeys(
            (print, warnings.warn, warnings.simplefilter, warnings.filterwarnings, np.seterr),
            calls.do_nothing,
        ),
        getattr: objects.get_attribute,
        setattr: objects.set_attribute,
        hasattr: _has_attribute,
        len: _length,
        np.mean: _mean,
        next: iteration.take_next,
        iter: _iterator,
        helpers.of_time: time_calls.of_time,
        copy.copy: _copy,
        dataclasses.replace: _replace,
        vars: lambda machine, holder: objects.get_attribute(machine, holder, "__dict__"),
        np.copyto: _copy_to,
        np.putmask: lambda machine, array, mask, values: _copy_to(machine, array, values, "", mask),
        np.piecewise: _piecewise,
    }
    return {id(function): stand_in for function, stand_in in table.items()}

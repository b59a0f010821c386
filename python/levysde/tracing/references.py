"""Finds what a function refers to: numbers, random generators, and what it could write to."""

import contextlib
import dis
import functools
import itertools
import pickle
import sys
import types
from typing import Any

import numpy as np

_MAX_OBJECTS = 200
_INERT = {float, int, type, np.float64, np.ndarray, np.ufunc}
_LIBRARIES = ("numpy", "scipy", "levysde")


def names_used(code: types.CodeType) -> tuple[str, ...]:
    """Return the globals and attributes that the code, or code nested in it, names."""
    names = code.co_names
    for constant in code.co_consts:
        if type(constant) is types.CodeType:
            names += names_used(constant)
    return names


def _referents(value: Any, names: set[str]) -> list[Any]:
    if type(value) is types.FunctionType:
        if str(value.__module__).startswith(_LIBRARIES):
            return []
        used, scope = names_used(value.__code__), value.__globals__
        names.update(used)
        found = [scope[name] for name in used if name in scope]
        for cell in value.__closure__ or ():
            try:  # noqa: SIM105 (suppress is slow, and this is on the path of every run)
                found.append(cell.cell_contents)
            except ValueError:  # the cell is empty
                pass
        return [*found, *(value.__defaults__ or ())]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if callable(value) and hasattr(value, "__self__"):
        return [getattr(value, "__func__", None), value.__self__]
    call = type(value).__call__
    found = _referents(call, names) if type(call) is types.FunctionType else []
    attributes = getattr(value, "__dict__", {})
    return found + [attributes[name] for name in names if name in attributes]


def can_keep(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """Whether a call might leave an argument behind, since it reaches more than constants."""
    queue, seen = [function, *args, *options.values()], set[int]()
    for value in queue:
        kind = type(value)
        if id(value) in seen or isinstance(value, int | float | complex | str | np.number | None):
            continue
        seen.add(id(value))
        home = value.__name__ if kind is types.ModuleType else getattr(value, "__module__", None)
        if kind is tuple:
            queue += value
        elif kind is np.ndarray or kind is np.ufunc:
            if getattr(value, "dtype", None) == np.dtype(object):
                return True
        elif not str(home).startswith(_LIBRARIES):
            if kind is not types.FunctionType or _stores(value.__code__):
                return True
            queue += _referents(value, set())
    return False


def _stores(code: types.CodeType) -> bool:
    names = {instruction.opname for instruction in dis.get_instructions(code)}
    return bool(
        names & {"STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "IMPORT_NAME"}
        or {"setattr", "globals", "vars", "exec", "eval", "__dict__"} & {*code.co_names}
        or any(_stores(inner) for inner in code.co_consts if type(inner) is types.CodeType)
    )


@functools.lru_cache(maxsize=256)
def _small_integers(code: types.CodeType) -> tuple[int, ...]:
    """From Python 3.14 these are in the instructions, and not among the constants."""
    if "LOAD_SMALL_INT" not in dis.opmap:
        return ()
    return tuple(i.argval for i in dis.get_instructions(code) if i.opname == "LOAD_SMALL_INT")


def numbers_in_reach(function: object) -> set[float]:
    """Return the numbers that the function's code, its variables and its short lists hold."""
    names, found, seen = {"__wrapped__"}, set[float](), set[int]()
    for value in (queue := [function]):
        if isinstance(value, float) or (type(value) is int and abs(value) < 1e300):
            found.add(float(value))
        elif id(value) not in seen and len(seen) < _MAX_OBJECTS:
            seen.add(id(value))
            if isinstance(value, tuple | list | dict):
                entries = value.values() if isinstance(value, dict) else value
                queue += itertools.islice(entries, _MAX_OBJECTS)
            elif type(value) is types.CodeType:
                queue += value.co_consts + _small_integers(value)
            elif type(value) not in _INERT and type(value) is not types.ModuleType:
                queue += _referents(value, names)
                queue += [value.__code__] if type(value) is types.FunctionType else []
    return found


def generators_in_reach(function: object) -> list[Any]:
    """Return the generators of NumPy and of `random` that the function may draw from."""
    names = {"__wrapped__"}
    queue = _referents(function, names)
    if not queue:
        return []
    kinds: tuple[type, ...] = ()
    if numpy_random := sys.modules.get("numpy.random"):
        kinds += (numpy_random.Generator, numpy_random.RandomState)
    if random := sys.modules.get("random"):
        kinds += (random.Random,)
    found, seen = [], set[int]()
    for value in queue:
        if type(value) not in _INERT and id(value) not in seen and len(seen) < _MAX_OBJECTS:
            seen.add(id(value))
            if isinstance(value, kinds):
                found.append(value)
            else:
                queue += _referents(value, names)
    if numpy_random and "rvs" in names:  # SciPy's distributions draw from NumPy's global generator
        found.append(numpy_random.random.__self__)
    return found


def generator_states(generators: list[Any]) -> list[bytes]:
    """Return something that changes whenever one of the generators is drawn from."""
    states = []
    for generator in generators:
        with contextlib.suppress(NotImplementedError):  # SystemRandom has no state
            states.append(pickle.dumps(generator))
    return states

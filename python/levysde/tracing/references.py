"""Finds what a function refers to: numbers, random generators, and what it could write to."""

import contextlib
import dis
import functools
import pickle
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from levysde.tracing.origins import is_users
from levysde.tracing.reach import Reach, is_pure

_LIBRARIES = ("numpy", "scipy", "levysde")
_STORES = ("STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF", "IMPORT_NAME")


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        yield from _instructions(inner) if type(inner) is types.CodeType else ()


def can_keep(function: Any, args: tuple[Any, ...], options: dict[str, Any]) -> bool:
    """Whether a call might leave an argument behind, since it reaches more than constants."""

    def keeps(value: Any) -> bool:
        kind = type(value)
        if is_users(value):
            steps = _instructions(value.__code__)
            return any(step.opname in _STORES or step.argval == "__dict__" for step in steps)
        if kind is np.ndarray:
            return bool(value.dtype.hasobject)
        home = value.__name__ if kind is types.ModuleType else getattr(value, "__module__", None)
        is_inert = kind in (tuple, types.CellType, complex) or str(home).startswith(_LIBRARIES)
        return not (is_inert or is_pure(value))

    return any(map(keeps, Reach((function, *args, *options.values())).seen.values()))


@functools.lru_cache(maxsize=256)
def _constants(code: types.CodeType) -> list[Any]:
    loads = [s.argval for s in _instructions(code) if "CONST" in s.opname or "INT" in s.opname]
    return [x for value in loads for x in (value if type(value) is tuple else [value])]


def numbers_in_reach(function: object) -> set[float]:
    """Return the numbers that the function's code, its variables and its short lists hold."""
    reach = Reach(function)
    written = [x for f in reach.seen.values() if is_users(f) for x in _constants(f.__code__)]
    held = [*reach.numbers, *reach.fixed, *written]
    return {float(x) for x in held if isinstance(x, float) or (type(x) is int and abs(x) < 1e300)}


def generators_in_reach(function: object) -> list[Any]:
    """Return the generators of NumPy and of `random` that the function may draw from."""
    reach, kinds = Reach(function), list[type]()
    if numpy_random := sys.modules.get("numpy.random"):
        kinds += (numpy_random.Generator, numpy_random.RandomState)
    if random := sys.modules.get("random"):
        kinds.append(random.Random)
    found = [value for value in reach.seen.values() if issubclass(type(value), tuple(kinds))]
    if numpy_random and "rvs" in reach.attributes:  # SciPy draws from NumPy's global generator
        found.append(numpy_random.random.__self__)
    return found


def generator_states(generators: list[Any]) -> list[bytes]:
    """Return something that changes whenever one of the generators is drawn from."""
    states = []
    for generator in generators:
        with contextlib.suppress(NotImplementedError):  # SystemRandom has no state
            states.append(pickle.dumps(generator))
    return states

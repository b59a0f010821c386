"""A copy of a user's function in which calls that would ask for plain numbers take fields too.

``np.zeros``, ``np.asarray``, ``math.sin``, ``A.dot`` and SciPy's transforms don't hand over to
their arguments, as ``np.sin`` does. So the copy finds stand-ins under their names.
"""

from __future__ import annotations

import copy
import functools
import math
import types
from typing import Any

import numpy as np

from levysde.arrays import routines
from levysde.arrays.field import Field
from levysde.arrays.program import Program
from levysde.tracing.reach import names_used

_LIBRARIES = ("numpy", "scipy", "math", "levysde")
_ALLOCATING: dict[Any, Any] = {np.zeros: 0.0, np.ones: 1.0, np.empty: math.nan, np.full: None}
_CONVERTING = (np.asarray, np.asanyarray, np.ascontiguousarray, np.array)
_TRANSFORMS = ("scipy.fft", "scipy.fftpack")
_INVERSES = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2")} | {"pow": "power"}
_DEEPEST = 8  # references, from the function to a name


class _Matrix(np.ndarray[Any, Any]):
    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(np.asarray(self), other)


class _Module:
    def __init__(self, module: types.ModuleType, program: Program) -> None:
        self._module, self._program = module, program

    def __getattr__(self, name: str) -> Any:
        return adapted(getattr(self._module, name), self._program)


def adapted(value: Any, program: Program, names: Any = (), depth: int = _DEEPEST) -> Any:
    """Return what stands for a value in code that uses these `names`. The value is not changed."""
    kind = type(value)
    home = str(value.__name__ if kind is types.ModuleType else getattr(value, "__module__", ""))

    def inner(part: Any, more: Any = ()) -> Any:
        return adapted(part, program, {*names, *more}, depth - 1)

    if kind is np.ndarray:
        return value.view(_Matrix) if "dot" in names and value.ndim in (1, 2) else value
    if kind is types.ModuleType:
        return _Module(value, program) if home.partition(".")[0] in _LIBRARIES else value
    if home.startswith("levysde") and "__wrapped__" in getattr(value, "__dict__", ()) and depth:
        if kind is not types.FunctionType:  # the wrapper that binds per-path numbers
            value = copy.copy(value)
            value.__wrapped__ = adapted(value.__wrapped__, program)
        return value
    if home.partition(".")[0] in _LIBRARIES or not depth:
        return _stand_in(value, home, program)
    if kind is functools.partial:
        named = {key: inner(part, ["dot"]) for key, part in value.keywords.items()}
        return kind(inner(value.func), *(inner(part, ["dot"]) for part in value.args), **named)
    if kind is types.MethodType and type(value.__func__) is types.FunctionType:
        return kind(inner(value.__func__), inner(value.__self__, names_used(value.__code__)))
    if kind is types.FunctionType:
        used, scope = names_used(value.__code__), value.__globals__
        scope = scope | {name: inner(scope[name], used) for name in used if name in scope}
        cells = [types.CellType(inner(c.cell_contents, used)) for c in value.__closure__ or ()]
        defaults = tuple(inner(part, used) for part in value.__defaults__ or ())
        made = kind(value.__code__, scope, value.__name__, defaults, tuple(cells))
        made.__kwdefaults__ = value.__kwdefaults__
        return made
    if kind is dict:
        return {
            key: inner(part) if type(part) is np.ndarray else part for key, part in value.items()
        }
    if isinstance(value, type) or not (held := vars(value) if hasattr(value, "__dict__") else {}):
        return value
    if depth == _DEEPEST and type(kind.__call__) is types.FunctionType:
        return inner(value.__call__)
    made = copy.copy(value)
    if made is not value and vars(made) is not held:
        vars(made).update({name: inner(held[name]) for name in names if name in held})
    return made


def _stand_in(function: Any, home: str, program: Program) -> Any:
    if isinstance(function, type) or not callable(function):
        return function
    name = getattr(function, "__name__", "")
    if any(function is each for each in _ALLOCATING):
        return functools.partial(_allocate, program, function)
    if any(function is each for each in _CONVERTING):
        on_fields: Any = functools.partial(_convert, program, function)
    elif home == "math" and isinstance(getattr(np, _INVERSES.get(name, name), None), np.ufunc):
        on_fields = getattr(np, _INVERSES.get(name, name))
    elif home.startswith(_TRANSFORMS):
        on_fields = functools.partial(_transform, program, function)
    else:
        return function
    return lambda *args, **named: (on_fields if _has_field(args) else function)(*args, **named)


def _has_field(value: Any) -> bool:
    return any(map(_has_field, value)) if type(value) in (list, tuple) else type(value) is Field


def _allocate(program: Program, function: Any, *args: Any, **options: Any) -> Any:
    start = function(*args, **options)
    if start.dtype not in (np.float64, np.complex128) or not start.size:
        return start
    fill = _ALLOCATING[function]
    return np.full_like(Field(program, start), start if fill is None else fill)


def _convert(program: Program, function: Any, value: Any, dtype: Any = None) -> Any:
    if not isinstance(value, Field):
        value = np.stack(value) if np.ndim(value[0]) else routines.call(program, np.array, value)
    elif function is np.array:
        value = value.copy()
    return value if dtype is None or dtype == value.dtype else value.astype(dtype)


def _transform(program: Program, function: Any, *args: Any, **options: Any) -> Any:
    program.notes.add("fft")
    options.pop("overwrite_x", None)
    is_plain = function.__module__.startswith("scipy.fft.") and len(args) == 1 and not options
    if is_plain and function.__name__ in ("fft", "ifft", "rfft", "irfft"):  # with less overhead
        return getattr(np.fft, function.__name__)(*args)
    return routines.call(program, function, *args, **options)

"""Python's built-in functions, and those of math and cmath."""

import cmath
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.graph.symbols import Complex, Number, Symbol, SymbolArray, apply, counted, is_boolean
from levysde.graph.trace import Raised, active

_RENAMED = {"atan2": "arctan2", "lgamma": "gammaln", "pow": "power"}
_INVERSES = {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_SAME = """sqrt cbrt exp exp2 expm1 log2 log10 log1p sin cos tan sinh cosh tanh erf erfc gamma fabs
    floor ceil trunc fmod copysign degrees radians isnan isinf isfinite""".split()  # noqa: SIM905
_OVERFLOW = ("exp", "exp2", "expm1", "sinh", "cosh", "power", "gamma")


def number(value: Any) -> Any:
    """Return a number, or the only entry of an array."""
    return value.item() if isinstance(value, np.ndarray) else value


def _math(name: str, *args: Any) -> Any:
    """Apply a ufunc. It raises as math's function does only where that can be caught."""
    result, trace = apply(name, *map(number, args)), active()
    if trace is not None and trace.catching and not is_boolean(result):
        finite = _all([np.isfinite(number(value)) for value in args])
        if finite & ~np.isfinite(result):
            overflow = name in _OVERFLOW and result == result
            raise Raised(OverflowError() if overflow else ValueError("math domain error"))
    return result


def _log(x: Any, base: Any = None) -> Any:
    return _math("log", x) if base is None else _math("log", x) / _math("log", base)


def _complex(real: Any = 0.0, imag: Any = 0.0) -> Any:
    real, imag = number(real), number(imag)
    return Complex(real.real - imag.imag, real.imag + imag.real)


def _extreme(builtin: Any, *args: Any, **options: Any) -> Any:
    """As the builtin does, keep the first of two that are equal or can't be compared."""
    values = list(args[0] if len(args) == 1 else args)
    if "key" in options or not values or any(np.size(value) != 1 for value in values):
        return builtin(values, **options)
    best = values[0]
    for value in values[1:]:
        better = number(value > best if builtin is max else value < best)
        if type(better) is Symbol:
            best = np.where(better, value, best)
        elif better:
            best = value
    return best


def _all(values: Any) -> Any:
    return functools.reduce(functools.partial(apply, "logical_and"), map(number, values), True)


def _any(values: Any) -> Any:
    return functools.reduce(functools.partial(apply, "logical_or"), map(number, values), False)


def _sorted(values: Any, *, key: Any = None, reverse: bool = False) -> Any:
    if key is not None or not all(isinstance(value, Symbol | float | int) for value in values):
        return sorted(values, key=key, reverse=reverse)
    return np.sort(np.array(values, dtype=object).view(SymbolArray)).tolist()[
        :: -1 if reverse else 1
    ]


def _type(value: Any) -> type:
    """Return the type that a function would see in a symbol's place."""
    if type(value) is Symbol:
        return np.float64 if value.trace.graph.depends_on_input(value.node) else float
    return {Complex: np.complex128, SymbolArray: np.ndarray}.get(type(value), type(value))


def _isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    slack = np.maximum(rel_tol * np.maximum(abs(a), abs(b)), abs_tol)
    return (a == b) | ((abs(a - b) <= slack) & np.isfinite(a - b))


def _hypot(*parts: Any) -> Any:
    return abs(functools.reduce(np.hypot, parts))


FORMS: dict[Any, Callable[..., Any]] = {
    **{
        getattr(math, name): functools.partial(_math, ufunc)
        for name, ufunc in ({name: name for name in _SAME} | _RENAMED | _INVERSES).items()
        if hasattr(math, name)
    },
    **{
        getattr(cmath, name): functools.partial(lambda f, z: f(_complex(z)), getattr(np, name))
        for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    math.log: _log,
    math.hypot: _hypot,
    math.dist: lambda p, q: _hypot(*(a - b for a, b in zip(p, q, strict=True))),
    math.fsum: lambda values: sum(values, 0.0),
    math.isclose: _isclose,
    math.remainder: lambda a, b: a - b * np.rint(a / b),
    math.modf: lambda x: (x - np.trunc(x), np.trunc(x)),
    math.ldexp: lambda x, i: x * 2.0**i,
    cmath.phase: np.angle,
    cmath.polar: lambda z: (abs(z), np.angle(z)),
    cmath.rect: lambda r, angle: Complex(r * np.cos(angle), r * np.sin(angle)),
    **dict.fromkeys(
        (float, np.float64, np.float32), lambda x: counted(x if np.size(x) > 1 else number(x))
    ),
    **dict.fromkeys((int, np.int64, np.int32), lambda x: np.trunc(number(x))),
    **dict.fromkeys((bool, np.bool_), lambda x: number(x) != 0 if np.size(x) == 1 else bool(x)),
    **dict.fromkeys((complex, np.complex128), _complex),
    max: functools.partial(_extreme, max),
    min: functools.partial(_extreme, min),
    all: _all,
    any: _any,
    sorted: _sorted,
    isinstance: lambda value, kinds: issubclass(_type(value), kinds),
    type: _type,
    np.isscalar: lambda value: isinstance(value, Number),
}

"""NumPy's functions on fields. Most are simply called again at each run of the program."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.arrays import field, margins
from levysde.arrays.program import Array, Program, zeros

# Their results have shapes that don't depend on the values.
_REPEATABLE = frozenset(
    """all amax amin angle any append argmax argmin argsort array_split atleast_1d atleast_2d
    average block broadcast_to column_stack concatenate convolve correlate cross cumprod cumsum diag
    diagonal diff dot einsum expand_dims flip gradient hstack inner insert interp kron max mean
    median meshgrid min moveaxis norm pad polyval prod reshape roll round sinc sort split
    squeeze stack std sum swapaxes take tensordot tile trace transpose trapezoid var vdot
    vstack""".split()  # noqa: SIM905
)
_SHORTEST_SUM = 32


def constant(program: Program, value: Any) -> Array:
    """Return an operand that is no field as an array of numbers."""
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or isinstance(value, np.matrix | np.ma.MaskedArray):
        program.refuse(type(value).__name__)
    return array


def _stored(program: Program, value: Any, found: list[Array]) -> Any:
    """Return an argument with each field in it replaced by its array."""
    if isinstance(value, field.Field):
        if value.program is not program:
            program.refuse("a value from an earlier call")
        found.append(value.values())
        return found[-1]
    if isinstance(value, dict):
        return {key: _stored(program, item, found) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_stored(program, item, found) for item in value)
    return value


def call(program: Program, function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Record a function that changes nothing. A view of an argument costs no step."""
    reads: list[Array] = []
    args, options = _stored(program, (args, options), reads)
    again = functools.partial(function, *args, **options)
    result = again()
    several = isinstance(result, list | tuple)
    results = [constant(program, each) for each in (result if several else [result])]
    if not all(any(np.may_share_memory(each, a) for a in reads) for each in results):
        results = [np.array(each) for each in results]
        if several:
            program.add(lambda: list(map(np.copyto, results, again())), reads)
        else:
            program.add(lambda put=results[0].__setitem__: put(Ellipsis, again()), reads)  # type: ignore[misc]
    fields = [field.Field(program, each) for each in results]
    return tuple(fields) if several else fields[0]


def change(program: Program, function: Callable[..., Any], *args: Any, **options: Any) -> None:
    """Record a function that changes its first argument."""
    if not isinstance(args[0], field.Field):
        program.refuse("writing to another array")
    reads: list[Array] = []
    args, options = _stored(program, (args, options), reads)
    function(*args, **options)
    program.protect(args[0])
    program.add(functools.partial(function, *args, **options), reads)


def dispatch(program: Program, function: Any, args: Any, options: Any) -> Any:
    """Serve ``__array_function__``."""
    name, result = function.__name__, NotImplemented
    if options.get("out") is not None:
        program.refuse("writing to another array")
    if name in ("shape", "ndim", "size", "iscomplexobj", "isrealobj"):
        return function(np.broadcast_to(args[0].dtype.type(), args[0].shape), *args[1:], **options)
    if name in ("fill_diagonal", "copyto", "put"):
        return change(program, function, *args, **options)
    if name in _RULES:
        result = _RULES[name](program, *args, **options)
    elif function.__module__.startswith("numpy.fft"):
        program.notes.add("fft")
        return _fourier(program, function, *args, **options)
    if result is not NotImplemented:
        return result
    by_fixed_index = name in ("bincount", "repeat") and not isinstance(
        args[name == "repeat"], field.Field
    )
    if name not in _REPEATABLE and not by_fixed_index:
        program.refuse(name)
    return call(program, function, *args, **options)


def matmul(program: Program, a: Any, b: Any) -> Any:
    """Return ``a @ b``, where the one that is no field may be a sparse matrix."""
    matrix: Any
    matrix, x = (a, b) if isinstance(b, field.Field) else (getattr(b, "T", None), a)
    if isinstance(matrix, np.ndarray) and type(matrix).__module__.startswith("levysde"):
        matrix = np.asarray(matrix)
    is_matrix = type(matrix) is np.ndarray or hasattr(type(matrix), "tocsr")
    if is_matrix and x.ndim == 1 and matrix.ndim == 2 and matrix.shape[1] == len(x):
        if x.dtype.kind == "c" and matrix.dtype.kind != "c":
            return matmul(program, matrix, x.real) + 1j * matmul(program, matrix, x.imag)
        if matrix.dtype.kind in "iuf" and x.dtype.kind in "bf":
            plain = x.dtype in (np.float64, np.bool_) and x.values().flags.c_contiguous
            vector = (x if plain else x.astype(float)).values()
            return field.Field(program, program.multiply(matrix, vector))
    return call(program, lambda a, b: a @ b, a, b)


def sums(*terms: field.Field, axes: int | None = None) -> list[field.Field]:
    """Add up fields of one shape over their last axes, or all, in one pass that stores no terms."""
    program, shape = terms[0].program, terms[0].shape
    axes = len(shape) if axes is None else axes
    out = [np.zeros(shape[:-axes], np.result_type(x.dtype, np.float64)) for x in terms]
    formulae, reads = zip(*(x.formula() for x in terms), strict=True)
    program.store(formulae, dict(itertools.chain(*(each.items() for each in reads))), out, axes)
    return [field.Field(program, each) for each in out]


def _sum(program: Program, a: Any, axis: Any = None, *, mean: bool = False, **options: Any) -> Any:
    if options or not a.shape or axis not in (None, -1, a.ndim - 1):
        return NotImplemented
    count = a.size if axis is None else a.shape[-1]
    if count < _SHORTEST_SUM:
        return NotImplemented
    (total,) = sums(a, axes=None if axis is None else 1)
    return total / count if mean else total


def _any(program: Program, a: Any, *args: Any, sign: int = 1, **options: Any) -> Any:
    """With the `sign` -1 this is `all`."""
    if args or options or a.dtype != bool or not a.shape:
        return NotImplemented
    (count,) = sums(a)
    result = count > 0 if sign > 0 else count == a.size
    result.margin = margins.of_any(a, sign)
    return result


def _max(program: Program, a: Any, *args: Any, sign: int = 1, **options: Any) -> Any:
    """With the `sign` -1 this is `min`."""
    result = call(program, np.max if sign > 0 else np.min, a, *args, **options)
    if not (args or options):
        result.extreme_of = sign, a
    return result


def _roll(program: Program, a: Any, shift: Any, axis: Any = None) -> Any:
    if not isinstance(shift, int | np.integer) or np.ndim(axis) or a.dtype != np.float64:
        return NotImplemented
    a = a if a.values().flags.c_contiguous else a.copy()
    length = a.size if axis is None else a.shape[axis]
    inner = 1 if axis is None else math.prod(a.shape[axis % a.ndim + 1 :])
    return a.rolled(length * inner, int(-shift % length) * inner)


def _concatenate(program: Program, parts: Any, axis: Any = 0, **options: Any) -> Any:
    """Each formula is stored straight in its place."""
    if options or axis is None or isinstance(parts, field.Field):
        return NotImplemented
    parts = [_as_operand(program, x) for x in parts]
    out = np.concatenate([np.broadcast_to(x.dtype.type(), x.shape) for x in parts], axis)
    places = np.split(out, np.cumsum([x.shape[axis] for x in parts[:-1]], dtype=int), axis)
    for place, x in zip(places, parts, strict=True):
        if not isinstance(x, field.Field):
            program.copy(place, x.copy())
        elif x.array is None and x.dtype == out.dtype:
            formula, reads = x.formula()
            program.store([formula], reads, [place])
        else:
            program.copy(place, x.values())
    return field.Field(program, out)


def _as_operand(program: Program, value: Any) -> Any:
    if type(value) in (list, tuple) and any(isinstance(x, field.Field) for x in value):
        return call(program, np.array, value)
    return value if isinstance(value, field.Field) else constant(program, value)


def _filled(fill: float | None) -> Callable[..., Any]:
    def rule(program: Program, a: Any, *args: Any, **options: Any) -> Any:
        like: Any = np.broadcast_to(a.dtype.type(), a.shape)
        given: Any = (fill, *args) if fill is not None else args
        start = np.array(np.full_like(like, *given, **options), order="C")
        out = zeros(start.shape, start.dtype)
        program.copy(out, start if start.any() else np.zeros((), start.dtype))
        return field.Field(program, out)

    return rule


def _clip(program: Program, a: Any, low: Any = None, high: Any = None, **named: Any) -> Any:
    low, high = (
        named.get("a_min", named.get("min", low)),
        named.get("a_max", named.get("max", high)),
    )
    a = a.copy() if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _dot(program: Program, a: Any, b: Any) -> Any:
    return matmul(program, a, b) if {np.ndim(a), np.ndim(b)} <= {1, 2} else NotImplemented


class _Spy(np.ndarray[Any, Any]):
    """As the `out` of a function, notes the ufuncs that are asked to fill it."""

    calls: list[tuple[Any, ...]]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        self.calls.append((getattr(ufunc, method), inputs, options))
        return self


def _fourier(program: Program, function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """Record a transform, unless it only undoes the last step."""
    name, source = function.__name__, a.values()
    is_plain = name in ("rfft", "rfftn") and not (args or options)
    if is_plain and (spectrum := program.take_back_inverse(source)) is not None:
        return field.Field(program, spectrum)
    result = _transform(program, function, a, *args, **options)
    is_whole = (name, a.ndim) in (("irfft", 1), ("irfft2", 2)) and options.keys() <= {"n", "s"}
    if is_whole and len(args) < 2 and a.shape == (*result.shape[:-1], result.shape[-1] // 2 + 1):
        program.note_inverse(source, result.values())
    return result


def _transform(program: Program, function: Any, a: Any, *args: Any, **options: Any) -> Any:
    """For a short FFT, NumPy's checks cost more than the ufunc behind them, so keep only that."""
    if function.__name__ in ("fft", "ifft", "rfft", "irfft") and np.__version__ >= "2":
        source = a.values()
        out = np.zeros_like(function(source, *args, **options))
        spy = out.view(_Spy)
        spy.calls = []
        function(source, *args, **{**options, "out": spy})
        if len(spy.calls) == 1 and spy.calls[0][1][0] is source:
            ufunc, inputs, named = spy.calls[0]
            if source.ndim == 1:
                named.pop("axes", None)
            step = functools.partial(ufunc, *map(np.asarray, inputs), **{**named, "out": out})
            program.add(step, [source])
            return field.Field(program, out)
    return call(program, function, a, *args, **options)


_RULES: dict[str, Callable[..., Any]] = {
    "where": lambda program, *three: (
        field.elementwise(program, "where", np.where, *three) if len(three) == 3 else NotImplemented
    ),
    "real": lambda program, a: a.real,
    "imag": lambda program, a: a.imag,
    "ravel": lambda program, a, order="C": a.ravel(order),
    "copy": lambda program, a: a.copy(),
    "outer": lambda program, a, b: np.multiply.outer(np.ravel(a), np.ravel(b)),
    "sum": _sum,
    "mean": functools.partial(_sum, mean=True),
    "any": _any,
    "all": functools.partial(_any, sign=-1),
    **dict.fromkeys(("max", "amax"), _max),
    **dict.fromkeys(("min", "amin"), functools.partial(_max, sign=-1)),
    "roll": _roll,
    "concatenate": _concatenate,
    "clip": _clip,
    "dot": _dot,
    "zeros_like": _filled(0.0),
    "empty_like": _filled(math.nan),
    "ones_like": _filled(1.0),
    "full_like": _filled(None),
}

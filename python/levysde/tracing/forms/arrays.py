"""The functions that make arrays, which NumPy does not hand over to a symbol."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.graph.dispatch import filled_like, matmul
from levysde.graph.symbols import (
    Number,
    SymbolArray,
    counted,
    elementwise,
    has_complex,
    is_lazy,
    is_mask,
    symbolic,
    wrap,
)

TAKE_LISTS = (np.block, np.select, np.einsum)  # the nesting or the length has a meaning of its own
_LARGEST_DENSE = 1 << 20


def _as_array(value: Any) -> Any:
    """Return a nested list with symbols as an array, and anything else as it is."""
    if type(value) is np.ndarray:
        return wrap(value)
    if not isinstance(value, list | tuple) or any(map(is_lazy, value)):
        return value
    try:
        array = symbolic(value)
    except ValueError:
        return value
    kinds = set(map(type, array.flat))
    is_ragged = any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds)
    return array if not is_ragged and any(issubclass(kind, Number) for kind in kinds) else value


def on_arrays(function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """Call NumPy so that it sees the symbols in lists, and does not turn them into floats."""
    if options.get("dtype") is not None and np.dtype(options["dtype"]).kind in "fc":
        del options["dtype"]
        args = tuple(counted(value) for value in map(_as_array, args))
    return function(*map(_as_array, args), **options)


def _array(
    value: Any, dtype: Any = None, order: Any = None, *, copy: Any = True, ndmin: int = 0
) -> Any:
    if not (is_lazy(value) or (isinstance(value, SymbolArray) and not copy)):
        value = symbolic(value)
    elif copy:
        value = value.copy()
    is_float = dtype is None or np.dtype(dtype).kind in "fcO"
    if not is_float or (dtype is not None and not is_lazy(value) and is_mask(value)):
        value = value.astype(dtype) if value.ndim else symbolic(value[None].astype(dtype)[0])
    return value[(None,) * (ndmin - value.ndim)] if ndmin > value.ndim else value


def view(array: SymbolArray, dtype: Any = None) -> Any:
    """Read pairs of floats as complex numbers, or the reverse. That makes a copy."""
    if dtype in (complex, np.complex128) and not has_complex(array):
        return array[..., ::2] + 1j * array[..., 1::2]
    if dtype in (float, np.float64) and has_complex(array):
        return np.stack([array.real, array.imag], axis=-1).reshape(*array.shape[:-1], -1)
    if dtype not in (None, float, np.float64, complex, np.complex128, np.ndarray):
        raise TypeError("the bytes of a number are read")
    return array


def _linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + (stop - start) * np.linspace(0, 1, num, endpoint)


def _is_sparse(value: Any) -> bool:
    return hasattr(type(value), "tocsr")


def _operate(function: Callable[[Any, Any], Any], a: Any, b: Any) -> Any:
    sparse = next(filter(_is_sparse, (a, b)), None)
    if sparse is None:
        return function(a, b)
    is_matrix = any(kind.__name__ == "spmatrix" for kind in type(sparse).__mro__)
    if function is operator.matmul or (
        function is operator.mul and is_matrix and np.ndim(a) and np.ndim(b)
    ):
        return matmul(a, b)
    if sparse.shape[0] * sparse.shape[1] > _LARGEST_DENSE:
        raise ValueError("a large sparse matrix gets entries that vary")
    return function(*(value.toarray() if value is sparse else value for value in (a, b)))


FORMS: dict[Any, Callable[..., Any]] = {
    np.array: _array,
    **dict.fromkeys(
        (np.asarray, np.asanyarray, np.ascontiguousarray), functools.partial(_array, copy=False)
    ),
    np.fromiter: lambda values, dtype, count=-1: _array(
        [*values][: None if count < 0 else count], dtype
    ),
    np.full: lambda shape, fill_value, dtype=None: filled_like(
        symbolic(fill_value), fill_value, dtype, shape=shape
    ),
    np.full_like: filled_like,
    np.i0: functools.partial(elementwise, "i0"),
    np.linspace: _linspace,
    **{
        function: functools.partial(_operate, function)
        for function in (operator.matmul, operator.mul, operator.add, operator.sub)
    },
}

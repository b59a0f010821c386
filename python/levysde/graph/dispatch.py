"""Answers NumPy when one of its functions is given symbols."""

import functools
from collections.abc import Iterable
from typing import Any, NoReturn

import numpy as np

from levysde.graph import array_rules, contractions, products, symbols

_LONGEST_CHAIN = 32
_NEUTRAL = {
    (name, "reduce"): neutral
    for name, neutral in {
        "add": 0.0,
        "multiply": 1.0,
        "maximum": -np.inf,
        "minimum": np.inf,
    }.items()
} | {("logical_or", "reduce"): False, ("logical_and", "reduce"): True}
_PRODUCTS: dict[str, Any] = {
    "matmul": lambda a, b: matmul(a, b),
    "vecdot": array_rules.FUNCTIONS["vecdot"],
    "matvec": lambda a, b: matmul(a, b) if b.ndim == 1 else matmul(a, b[..., None])[..., 0],
    "vecmat": lambda a, b: _PRODUCTS["matvec"](np.swapaxes(b, -1, -2), np.conjugate(a)),
}


def ufunc(function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
    """Serve ``__array_ufunc__``."""
    name = function.__name__
    if any(map(_comes_first, (*inputs, *options.values()))):
        return NotImplemented
    if method == "outer":
        first = np.asanyarray(inputs[0])[(..., *[None] * np.ndim(inputs[1]))]
        method, inputs = "__call__", (first, inputs[1])
    if method == "__call__" and not options and not function.signature:
        return symbols.elementwise(name, *inputs)
    out, mask = options.pop("out", (None,))[0], options.pop("where", True)
    kind = np.dtype(options.pop("dtype", None)).kind
    if (name, method) in _NEUTRAL and mask is not True:
        inputs, mask = (
            (symbols.elementwise("where", mask, inputs[0], _NEUTRAL[name, method]),),
            True,
        )
    is_logical = name.startswith("logical")
    keeps = kind in "fcO" or is_logical or (kind == "i" and all(map(symbols.is_mask, inputs)))
    if method == "at" or not keeps or (mask is not True and (out is None or method != "__call__")):
        refuse(getattr(function, method), inputs)
    if function.signature:
        if name not in _PRODUCTS or options.keys() - ({"axis"} if name == "vecdot" else set()):
            refuse(function, inputs)
        result = _PRODUCTS[name](*map(np.asanyarray, inputs), **options)
        result = result != 0 if all(map(symbols.is_mask, inputs)) else result
    else:
        if method != "__call__" and is_logical and not symbols.is_mask(inputs[0]):
            inputs = (inputs[0] != 0, *inputs[1:])  # a single entry would come back as it is
        elif method != "__call__" and name in ("maximum", "minimum") and symbols.is_mask(inputs[0]):
            name = "logical_or" if name == "maximum" else "logical_and"
        elif name in ("add", "multiply") and np.size(inputs[0]) == 1:
            inputs = (symbols.counted(inputs[0]), *inputs[1:])
        if (name, method) == ("add", "reduce"):
            inputs = (_halved(symbols.plain(inputs[0]), options.get("axis", 0)),)
        each = functools.partial(symbols.apply, name)
        lifted = np.frompyfunc(each, function.nin, 1, identity=function.identity)
        result = symbols.wrap(getattr(lifted, method)(*map(symbols.plain, inputs), **options))
    if out is None:
        return result
    out[...] = result if mask is True else symbols.elementwise("where", mask, result, out)
    return out


def _comes_first(operand: Any) -> bool:
    return symbols.is_lazy(operand) or hasattr(type(operand), "_bound")


def _halved(terms: Any, axis: Any) -> Any:
    """Add a long axis up by halves, since each addition in a chain must wait for the last."""
    for k in range(terms.ndim) if axis is None else np.ravel(axis):
        terms = terms.swapaxes(0, k)
        while len(terms) >= _LONGEST_CHAIN:
            half = len(terms) // 2
            terms = np.concatenate([terms[:half] + terms[half : 2 * half], terms[2 * half :]])
        terms = terms.swapaxes(0, k)
    return terms


def function(self: Any, called: Any, types: Any, args: Any, options: Any) -> Any:
    """Serve ``__array_function__``."""
    name = called.__name__
    result = NotImplemented
    if not all(issubclass(kind, np.ndarray | symbols.Number) for kind in types):
        return result
    if name == "outer" and not options:
        result = np.multiply.outer(*map(np.ravel, args))
    elif name == "where" and len(args) == 3:
        result = symbols.elementwise(name, *args)
    elif name in ("zeros_like", "empty_like", "ones_like", "full_like"):
        fill = () if name == "full_like" else (int(name == "ones_like"),)
        return filled_like(*args[:1], *fill, *args[1:], **options)
    elif name == "einsum" and (found := contractions.einsum(*args, **options)) is not result:
        return found
    elif name in array_rules.STRUCTURAL:
        result = np.empty(0).__array_function__(called, (np.ndarray,), args, options)
    elif args and args[0] is self and isinstance(self, np.ndarray) and not _numbers_in(args):
        plain = [np.array(a.tolist()) if type(a) is symbols.SymbolArray else a for a in args]
        return called(*plain, **options)
    elif name in array_rules.FUNCTIONS:
        result = array_rules.FUNCTIONS[name](*args, **options)
    return refuse(called, (self, *args)) if result is NotImplemented else symbols.wrap(result)


def filled_like(
    a: Any, fill_value: Any, dtype: Any = None, order: str = "K", *, shape: Any = None
) -> Any:
    """Stand in for np.full_like."""
    if dtype is None:
        typed = isinstance(a, np.ndarray) and a.dtype != object
        dtype = a.dtype if typed else bool if symbols.is_mask(a) and np.size(a) else complex
    made = np.broadcast_to(symbols.symbolic(fill_value), np.shape(a) if shape is None else shape)
    made = symbols.symbolic(made)
    if np.dtype(dtype).kind in "fc" and not symbols.trace_of(made):
        return symbols.symbolic(np.zeros(made.shape) + made.tolist())
    return made.astype(dtype) if made.ndim else symbols.symbolic(made[None].astype(dtype)[0])


def matmul(a: Any, b: Any) -> Any:
    """Return ``a @ b``. Either may be a sparse matrix."""
    a, b = (m if hasattr(type(m), "tocsr") else np.asarray(m) for m in (a, b))
    if a.dtype == object and a.ndim <= 2 and b.dtype != object and b.ndim == 2:
        return matmul(b.T, a.T).T
    if a.ndim == b.ndim == 1 and a.shape == b.shape and not hasattr(a, "tocsr"):
        return np.sum(symbols.symbolic(a) * b)
    if a.dtype != object and a.ndim == 2 and 0 < b.ndim <= 2 and len(b) == a.shape[1]:
        if a.dtype.kind == "c":
            return matmul(a.real, b) + 1j * matmul(a.imag, b)
        if symbols.has_complex(b):
            return matmul(a, symbols.wrap(b).real) + 1j * matmul(a, symbols.wrap(b).imag)
        if not (trace := symbols.trace_of(b)):
            return symbols.symbolic(a @ b.astype(np.float64))
        nodes = products.multiply(trace, a, symbols.nodes_in(trace, b).reshape(len(b), -1))
        return symbols.array_of(trace, nodes.reshape(a.shape[:1] + b.shape[1:]))
    a, b = (m.toarray() if hasattr(m, "tocsr") else m for m in (a, b))
    if a.ndim == b.ndim == 2 and len(b) == a.shape[1] < min(len(a), b.shape[1]) // 4:
        # Inner products of all pairs of short vectors.
        return np.sum(symbols.symbolic(a)[:, None] * symbols.symbolic(b.T), axis=2)
    return symbols.wrap(np.matmul(symbols.plain(a), symbols.plain(b)))


def _numbers_in(operands: Iterable[Any]) -> list[Any]:
    traced = [x for x in operands if isinstance(x, symbols.Number | symbols.SymbolArray)]
    return [x for item in traced for x in symbols.plain(item).flat if isinstance(x, symbols.Number)]


def refuse(function: Any, operands: Iterable[Any]) -> NoReturn:
    """End the trace at a function that has no rule."""
    found = [x for x in _numbers_in(operands) if type(x) is symbols.Symbol]
    if not found:
        raise TypeError(f"{function.__name__} can't be traced")
    found[0].trace.refuse_call(function, "", [symbol.node for symbol in found])

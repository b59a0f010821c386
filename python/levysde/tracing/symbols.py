"""Stand-ins for a float and for an array, which record what is done to them."""

import functools
import numbers
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import numpy as np

from levysde._core import Op
from levysde.tracing import pairs, products, rules
from levysde.tracing.trace import USE_NUMPY, Trace

_OPS = dict(Op.__members__)


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    op = _OPS.get(name)

    def method(self: "Symbol", other: Any) -> Any:
        trace, kind = self.trace, type(other)
        # Nearly all of a trace passes through here, so the usual operands take a short cut.
        if op is not None and kind is Symbol and other.trace is trace:
            node = other.node
        elif op is not None and (kind is float or kind is int):
            node = trace.graph.constant(other)
        else:
            return elementwise(name, other, self) if reflected else elementwise(name, self, other)
        if reflected:
            return Symbol(trace, trace.apply(op, node, self.node))
        return Symbol(trace, trace.apply(op, self.node, node))

    return method


def _unary(name: str) -> Callable[..., Any]:
    return lambda self: apply(name, self)


class Symbol:
    """A node of the graph that behaves as a NumPy float does, short of revealing a value."""

    __slots__ = ("node", "trace")
    shape, ndim, size = (), 0, 1

    def __init__(self, trace: Trace, node: int) -> None:
        self.trace = trace
        self.node = node

    __add__, __radd__ = _operator("add"), _operator("add", reflected=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", reflected=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", reflected=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", reflected=True)
    __pow__, __rpow__ = _operator("power"), _operator("power", reflected=True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", reflected=True)
    __floordiv__ = _operator("floor_divide")
    __rfloordiv__ = _operator("floor_divide", reflected=True)
    __lt__, __gt__ = _operator("less"), _operator("less", reflected=True)
    __le__, __ge__ = _operator("less_equal"), _operator("less_equal", reflected=True)
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __and__ = __rand__ = _operator("logical_and")
    __or__ = __ror__ = _operator("logical_or")
    __xor__ = __rxor__ = _operator("logical_xor")
    __neg__, __abs__ = _unary("negative"), _unary("absolute")
    __pos__ = __copy__ = _unary("positive")
    __invert__ = _unary("logical_not")

    def _value(self, cause: str, cure: str) -> float:
        value = self.trace.graph.constant_value(self.node)
        return self.trace.refuse(cause, cure, [self.node]) if value is None else value

    def __bool__(self) -> bool:
        cure = "Use np.where, np.maximum, np.minimum, & and | in place of if, max, min, and, or"
        return bool(self._value("branches on {}", cure))

    def __float__(self) -> float:
        cause = "needs {} as a plain number (for the math module, float() or a library)"
        return self._value(cause, "Use NumPy's functions, such as np.exp for math.exp")

    def __int__(self) -> int:
        return int(self._value("turns {} into an integer", "Use np.floor or np.rint"))

    def __round__(self, ndigits: int | None = None) -> float:
        return round(self._value("rounds {} with round()", "Use np.round"), ndigits)

    def __hash__(self) -> int:
        return hash(self._value("looks {} up in a dictionary or cache", USE_NUMPY))

    def __deepcopy__(self, memo: object) -> "Symbol":
        return self

    def __repr__(self) -> str:
        return "<levysde symbol>"

    def __reduce__(self) -> tuple[Any, ...]:
        return Symbol, (self.trace, self.node)

    def __getattr__(self, name: str) -> Any:
        if name in ("real", "T"):
            return self
        if name in ("all", "any", "astype", "clip", "copy", "max", "mean", "min", "round", "sum"):
            return getattr(symbolic(self), name)
        # On a plain array of objects, np.sin calls each entry's method sin.
        if name in _OPS or name in rules.UFUNCS:
            return functools.partial(elementwise, name, self)
        raise AttributeError(f"A traced number has no attribute {name!r}.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if any(type(operand) is pairs.Pairs for operand in (*inputs, *options.values())):
            return NotImplemented
        if method == "outer":
            method, inputs = "__call__", (_with_axes(inputs[0], np.ndim(inputs[1])), inputs[1])
        if method == "__call__" and not options and name != "matmul":
            return elementwise(name, *inputs)
        out, mask = options.pop("out", (None,))[0], options.pop("where", True)
        options.pop("dtype", None)
        if method == "at" or (mask is not True and (out is None or method != "__call__")):
            _refuse(f"{name}.{method}", inputs)
        if name == "matmul":
            result = _matmul(*inputs)
        else:
            each = functools.partial(apply, name)
            lifted = np.frompyfunc(each, ufunc.nin, 1, identity=ufunc.identity)
            result = _wrap(getattr(lifted, method)(*map(_plain, inputs), **options))
        if out is None:
            return result
        out[...] = result if mask is True else elementwise("where", mask, result, out)
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        result = NotImplemented
        if pairs.Pairs in types:
            return result
        if name == "outer" and not options:
            result = np.multiply.outer(*map(np.ravel, args))
        elif name == "where" and len(args) == 3:
            result = elementwise(name, *args)
        elif name in ("zeros_like", "empty_like", "ones_like", "full_like"):
            shape = options.get("shape", np.shape(self))
            fill = options.get("fill_value", args[-1]) if name == "full_like" else name[0] == "o"
            return symbolic(np.zeros(shape) + fill)
        elif name in rules.FUNCTIONS:
            result = rules.FUNCTIONS[name](*args, **options)
        elif name in rules.STRUCTURAL:
            result = np.empty(0).__array_function__(function, (np.ndarray,), args, options)
        elif args and args[0] is self and not _symbols_in(args):
            return function(*(a.tolist() if type(a) is SymbolArray else a for a in args), **options)
        return _refuse(name, (self, *args)) if result is NotImplemented else _wrap(result)


class SymbolArray(np.ndarray[Any, Any]):
    """An array of symbols and floats. NumPy itself does the indexing and broadcasting."""

    __array_priority__ = 1.0
    __array_ufunc__: Any = Symbol.__array_ufunc__
    __array_function__: Any = Symbol.__array_function__
    dot: Any = rules.FUNCTIONS["dot"]
    round: Any = rules.FUNCTIONS["round"]

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if np.dtype(dtype) == np.float64:
            return _wrap(self.copy())
        if np.dtype(dtype).kind in "ib" and _symbols_in([self]):
            return elementwise("trunc", self) if np.dtype(dtype).kind == "i" else self != 0
        return self.view(np.ndarray).astype(dtype, *args, **options)

    def __setitem__(self, index: Any, value: Any) -> None:
        if isinstance(index, SymbolArray) and index.shape == self.shape and np.ndim(value) == 0:
            index, value = ..., elementwise("where", index, value, self)
        super().__setitem__(index, value)


def symbolic(value: Any) -> SymbolArray:
    """Return numbers or symbols, nested in any way, as a new array."""
    return np.array(value, dtype=object).view(SymbolArray)


def node_of(trace: Trace, value: Any) -> int:
    """Return the node of a symbol or a number."""
    if type(value) is Symbol:
        if value.trace is not trace:
            trace.refuse("keeps {} from an earlier call", "Make it pure", [])
        return value.node
    if isinstance(value, (float, int, np.bool_, numbers.Real)):
        return trace.graph.constant(float(value))
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return node_of(trace, value[()])
    if hasattr(value, "_bound"):  # a per-path number
        return node_of(trace, value._bound())
    raise TypeError(f"only real numbers can be traced, not {type(value).__name__}")


def apply(name: str, *operands: Any) -> Any:
    """Apply the ufunc of this name to single numbers or symbols."""
    for operand in operands:
        if type(operand) is Symbol:
            trace = operand.trace
            break
    else:
        return _on_numbers(name, operands)
    nodes = [node_of(trace, operand) for operand in operands]
    if name in _OPS:
        return Symbol(trace, trace.apply(_OPS[name], *nodes))
    if name not in rules.UFUNCS:
        _refuse(name, operands)
    return rules.UFUNCS[name](*(Symbol(trace, node) for node in nodes))


def _on_numbers(name: str, operands: tuple[Any, ...]) -> Any:
    if any(isinstance(operand, np.ndarray) for operand in operands):
        return elementwise(name, *operands)
    if name == "signed_power":
        return np.sign(operands[0]) * np.abs(operands[0]) ** operands[1]
    if hasattr(np, name):
        return np.asarray(getattr(np, name)(*operands)).item()
    import scipy.special

    return getattr(scipy.special, name)(*operands)


def elementwise(name: str, *operands: Any) -> Any:
    """Apply the ufunc of this name to operands of any shape."""
    if all(isinstance(operand, (Symbol, float, int)) for operand in operands):
        return apply(name, *operands)
    if (lazy := pairs.broadcast(functools.partial(elementwise, name), operands)) is not None:
        return lazy
    lifted = np.frompyfunc(functools.partial(apply, name), len(operands), 1)
    return _wrap(lifted(*map(_plain, operands)))


def trace_of(value: Any) -> Trace | None:
    """Return the trace of a symbol, or of the first in an array."""
    is_traced = isinstance(value, Symbol) or getattr(value, "dtype", None) == np.dtype(object)
    entries = _plain(value).flat if is_traced else ()
    return next((entry.trace for entry in entries if type(entry) is Symbol), None)


def nodes_in(trace: Trace, array: Any) -> products.Nodes:
    """Return the nodes of an array of symbols and numbers, in its shape."""
    nodes = [node_of(trace, entry) for entry in _plain(array).flat]
    return np.array(nodes, dtype=np.int64).reshape(np.shape(array))


def array_of(trace: Trace, nodes: products.Nodes) -> Any:
    """Return the symbols of an array of nodes, in its shape."""
    return _wrap(np.frompyfunc(functools.partial(Symbol, trace), 1, 1)(nodes))


def _matmul(a: Any, b: Any) -> Any:
    a, b = (m if hasattr(m, "tocsr") else np.asarray(m) for m in (a, b))
    if a.dtype == object and a.ndim <= 2 and b.dtype != object and b.ndim == 2:
        return _matmul(b.T, a.T).T
    trace = trace_of(b)
    if trace and a.dtype.kind in "biuf" and a.ndim == 2 and b.ndim <= 2 and len(b) == a.shape[1]:
        nodes = products.multiply(trace, a, nodes_in(trace, b).reshape(len(b), -1))
        return array_of(trace, nodes.reshape(a.shape[:1] + b.shape[1:]))
    a, b = (m.toarray() if hasattr(m, "tocsr") else m for m in (a, b))
    return _wrap(np.matmul(_plain(a), _plain(b)))


def _with_axes(value: Any, count: int) -> Any:
    return np.asanyarray(value)[(..., *[None] * count)]


def _plain(value: Any) -> Any:
    return np.asarray(value, dtype=object)


def _wrap(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(SymbolArray) if result.ndim else result[()]
    return result


def _symbols_in(operands: Iterable[Any]) -> list[Symbol]:
    traced = [_plain(item) for item in operands if isinstance(item, (Symbol, SymbolArray))]
    return [entry for item in traced for entry in item.flat if type(entry) is Symbol]


def _refuse(name: str, operands: Iterable[Any]) -> NoReturn:
    symbols = _symbols_in(operands)
    if not symbols:
        raise TypeError(f"{name} can't be traced")
    cause = f"calls {name}() on {{}}, which has no compiled form"
    symbols[0].trace.refuse(cause, USE_NUMPY, [symbol.node for symbol in symbols])

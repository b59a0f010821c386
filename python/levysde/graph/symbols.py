"""Stand-ins for a float, a complex number and an array, which record what is done to them."""

import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from levysde._core import Op
from levysde.graph import array_rules, complex_rules, dispatch, pairs, products, rules
from levysde.graph.trace import TABULATE, Trace
from levysde.graph.watched import WatchedNumber

OPS = dict(Op.__members__)
_LOGICAL = frozenset({"less", "less_equal", "equal", "not_equal", *rules.LOGICAL})
_COMPARING = frozenset({"less", "less_equal", "equal", "not_equal", "minimum", "maximum"})
_ON_MASKS = {
    **dict.fromkeys(("add", "maximum", "fmax"), "logical_or"),
    **dict.fromkeys(("multiply", "minimum", "fmin"), "logical_and"),
    "subtract": "logical_xor",  # which NumPy refuses, but uses for np.diff
}
_ARRAY_METHODS = frozenset(
    """all any astype clip copy flatten item max mean min prod ravel reshape round squeeze std
    sum tolist var""".split()  # noqa: SIM905
)


def _operator(name: str, *, reflected: bool = False) -> Callable[..., Any]:
    op = None if name in _LOGICAL else OPS.get(name)

    def method(self: Any, other: Any) -> Any:
        kind = type(other)
        # Nearly all of a trace passes through here, so the usual operands take a short cut.
        if op is not None and type(self) is Symbol:
            trace, node = self.trace, None
            if kind is Symbol and other.trace is trace:
                node = other.node
            elif kind is float or kind is int:
                node = trace.graph.constant(other)
            if node is not None:
                nodes = (node, self.node) if reflected else (self.node, node)
                return Symbol(trace, trace.apply(op, *nodes), True)
        if not isinstance(other, (*SCALARS, np.ndarray, list, tuple, numbers.Real)):
            return NotImplemented
        return elementwise(name, other, self) if reflected else elementwise(name, self, other)

    return method


def _unary(name: str) -> Callable[..., Any]:
    return lambda self: apply(name, self)


class Number:
    """What a traced real number and a traced complex one have in common."""

    __slots__ = ()
    shape, ndim, size = (), 0, 1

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
    __invert__, conj = _unary("logical_not"), _unary("conjugate")

    def __array_ufunc__(self, *args: Any, **options: Any) -> Any:
        return dispatch.ufunc(*args, **options)

    def __array_function__(self, *args: Any) -> Any:
        return dispatch.function(self, *args)

    def __deepcopy__(self, memo: object) -> "Number":
        return self

    def __format__(self, specification: str = "") -> str:
        return "<levysde symbol>"

    __repr__ = __format__

    def __getattr__(self, name: str) -> Any:
        if name == "T":
            return self
        if name in _ARRAY_METHODS:
            return getattr(symbolic(self), name)
        # On a plain array of objects, np.sin calls each entry's method sin.
        if name in OPS or name in rules.UFUNCS:
            return functools.partial(elementwise, name, self)
        raise AttributeError(f"A traced number has no attribute {name!r}.")


class Symbol(Number):
    """A node of the graph that behaves as a NumPy float does, short of revealing a value.

    One that `counts` is a number even if its node is a comparison, as in ``1.0 * (x > 0)``.
    """

    __slots__ = ("counts", "node", "trace")
    real, imag = property(lambda self: self), 0.0

    def __init__(self, trace: Trace, node: int, counts: bool = False) -> None:
        self.trace = trace
        self.counts = counts
        self.node = node

    def _value(self, cause: str, cure: str = TABULATE) -> Any:
        """Return the value where it is one of a few, by branching."""
        trace, node = self.trace, self.node
        if (value := trace.graph.constant_value(node)) is not None:
            return value
        if node in trace.integers:
            condition, yes, no = trace.integers[node]
            return float(yes if trace.decide(condition) else no)
        return trace.decide(node) if node in trace.booleans else trace.refuse(cause, cure, [node])

    def __bool__(self) -> bool:
        value = self.trace.graph.constant_value(self.node)
        return self.trace.decide(self.node) if value is None else bool(value)

    def __float__(self) -> float:
        return float(self._value("needs {} as a plain number"))

    def __index__(self) -> int:
        return int(self._value("takes a count or a slice from {}", ""))

    def __hash__(self) -> int:
        return hash(self._value("looks {} up in a dictionary", "Index an array instead"))

    def __round__(self, ndigits: int | None = None) -> Any:
        return array_rules.FUNCTIONS["round"](self, ndigits or 0)

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return self // other, self % other

    def __reduce__(self) -> tuple[Any, ...]:
        return Symbol, (self.trace, self.node)


class Complex(Number):
    """A complex number whose parts are symbols or floats."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag

    def __bool__(self) -> bool:
        return bool(self != 0)


class SymbolArray(np.ndarray[Any, Any]):
    """An array of symbols and floats. NumPy itself does the indexing and broadcasting."""

    __array_priority__ = 1.0
    __array_ufunc__: Any = Number.__array_ufunc__
    __array_function__: Any = Number.__array_function__
    dot: Any = array_rules.FUNCTIONS["dot"]
    round: Any = array_rules.FUNCTIONS["round"]
    __round__: Any = Symbol.__round__
    real: Any = property(lambda self: elementwise("real", self))
    imag: Any = property(lambda self: elementwise("imag", self))

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if (kind := np.dtype(dtype).kind) in "fc":
            return counted(self.real if kind == "f" and has_complex(self) else self)
        if kind in "ib" and trace_of(self):
            return elementwise("trunc", self) if kind == "i" else self != 0
        return self.view(np.ndarray).astype(dtype, *args, **options)


SCALARS = (Number, float, int, complex, np.number, np.bool_, WatchedNumber)
_COMPLEX = (Complex, complex, np.complexfloating)


def is_boolean(value: Any) -> bool:
    """Whether a number is the result of a comparison, or is True or False."""
    if type(value) is Symbol:
        return not value.counts and value.node in value.trace.booleans
    return isinstance(value, bool | np.bool_)


def is_mask(value: Any) -> bool:
    """Whether NumPy would take a number, or an array of them, for one of booleans."""
    if isinstance(value, np.ndarray) and value.dtype != object:
        return bool(value.dtype == bool)
    if isinstance(value, SCALARS) or is_lazy(value):
        return is_boolean(value)
    return all(map(is_boolean, plain(value).flat))


def counted(value: Any) -> Any:
    """Return a number, or a new array, with its booleans as floats."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return wrap(np.frompyfunc(counted, 1, 1)(plain(value)))
    if isinstance(value, np.ndarray) and value.dtype == bool:
        return value.astype(float)
    if type(value) is Symbol:
        return value if value.counts else Symbol(value.trace, value.node, True)
    return float(value) if isinstance(value, bool | np.bool_) else value


def is_lazy(value: Any) -> bool:
    """Whether a value is one of the package's arrays that are not written out."""
    kind = type(value)
    is_ours = kind.__module__.startswith(("levysde.graph", "levysde.tracing"))
    return is_ours and issubclass(kind, NDArrayOperatorsMixin)


def has_complex(value: Any) -> bool:
    """Whether a number, or an entry of an array, is complex."""
    return any(isinstance(entry, _COMPLEX) for entry in plain(value).flat)


def symbolic(value: Any) -> SymbolArray:
    """Return numbers or symbols, nested in any way, as a new array."""
    array = np.array(value, dtype=object)
    if isinstance(value, list | tuple):  # NumPy leaves an array without axes as it is
        for i, entry in enumerate(array.flat):
            if isinstance(entry, np.ndarray) and not entry.ndim:
                array.flat[i] = entry[()]
    return array.view(SymbolArray)


def plain(value: Any) -> Any:
    """Return an array of objects on which NumPy works in its own way."""
    return np.asarray(value, dtype=object)


def wrap(result: Any) -> Any:
    """Return an array of objects as an array of symbols, or as its entry if it has no axes."""
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(SymbolArray) if result.ndim else result[()]
    return result


def node_of(trace: Trace, value: Any) -> int:
    """Return the node of a symbol or a number."""
    if type(value) is Symbol:
        if value.trace is not trace:
            trace.refuse("keeps {} from an earlier call", "Make it pure", [])
        return value.node
    if isinstance(value, (float, int, np.bool_, numbers.Real)):
        return trace.graph.constant(value)  # type: ignore[arg-type]
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return node_of(trace, value[()])
    if hasattr(type(value), "_bound"):  # a per-path number
        return node_of(trace, value._bound())
    raise TypeError(f"only real numbers can be traced, not {type(value).__name__}")


def trace_of(value: Any) -> Trace | None:
    """Return the trace of a symbol, or of the first in an array."""
    is_traced = isinstance(value, Symbol) or getattr(value, "dtype", None) == np.dtype(object)
    entries = plain(value).flat if is_traced else ()
    return next((entry.trace for entry in entries if type(entry) is Symbol), None)


def nodes_in(trace: Trace, array: Any) -> products.Nodes:
    """Return the nodes of an array of symbols and numbers, in its shape."""
    nodes = [node_of(trace, entry) for entry in plain(array).flat]
    return np.array(nodes, dtype=np.int64).reshape(np.shape(array))


def array_of(trace: Trace, nodes: products.Nodes) -> Any:
    """Return the symbols of an array of nodes, in its shape."""
    return wrap(np.frompyfunc(functools.partial(Symbol, trace), 1, 1)(nodes))


def apply(name: str, *operands: Any) -> Any:
    """Apply the ufunc of this name to single numbers or symbols."""
    trace = None
    for operand in operands:
        if type(operand) is Symbol:
            trace = operand.trace
        elif isinstance(operand, _COMPLEX) and any(isinstance(x, Number) for x in operands):
            return _on_complex(name, operands)
    if trace is None:
        return _on_numbers(name, operands)
    nodes = [node_of(trace, operand) for operand in operands]
    if name in OPS:
        result = Symbol(trace, trace.apply(OPS[name], *nodes))
        if name in _COMPARING and trace.graph.constant_value(result.node) is None:
            trace.comparisons[nodes[0], nodes[1]] = name
    elif name in rules.UFUNCS:
        result = rules.UFUNCS[name](*(Symbol(trace, node) for node in nodes))
    else:
        result = NotImplemented
    if result is NotImplemented:
        trace.refuse(f"calls {name}() on {{}}, which has no compiled form", TABULATE, nodes)
    if name in _LOGICAL or (name == "where" and all(map(is_boolean, operands[1:]))):
        trace.booleans.add(result.node)
        result.counts = False
    else:
        result.counts = True
        if name in ("trunc", "floor", "ceil", "rint"):
            trace.truncated.add(result.node)
    return result


def _on_complex(name: str, operands: tuple[Any, ...]) -> Any:
    if name not in complex_rules.UFUNCS:
        raise TypeError(f"{name} of a complex number has no compiled form")
    parts = [part for z in operands for part in (z.real, z.imag)]
    result = complex_rules.UFUNCS[name](*(x if type(x) is Symbol else np.float64(x) for x in parts))
    return Complex(*result) if type(result) is tuple else result


def _on_numbers(name: str, operands: tuple[Any, ...]) -> Any:
    if any(isinstance(operand, np.ndarray) for operand in operands):
        return elementwise(name, *operands)
    if name == "signed_power":
        return np.sign(operands[0]) * np.abs(operands[0]) ** operands[1]
    if name in ("add", "subtract"):  # as symbols do: whole masks have had their own rule
        operands = tuple(map(counted, operands))
    if hasattr(np, name):
        return np.asarray(getattr(np, name)(*operands)).item()
    import scipy.special

    return getattr(scipy.special, name)(*operands)


def elementwise(name: str, *operands: Any) -> Any:
    """Apply the ufunc of this name to operands of any shape."""
    if all(isinstance(operand, SCALARS) for operand in operands):
        return apply(name, *operands)
    if name in _ON_MASKS and all(map(is_mask, operands)):
        name = _ON_MASKS[name]
    if (lazy := pairs.broadcast(functools.partial(elementwise, name), operands)) is not None:
        return lazy
    lifted = np.frompyfunc(functools.partial(apply, name), len(operands), 1)
    return wrap(lifted(*map(plain, operands)))

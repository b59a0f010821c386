"""`Field`: a stand-in for a whole array, which records what NumPy is asked to do with it."""

from __future__ import annotations

import functools
import math
import operator
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from levysde.arrays import margins, routines
from levysde.arrays.program import Array, Program, Reads, same_array, zeros
from levysde.graph import complex_rules, rules, symbols

_MOST_ROWS = 64  # a longer loop over an array is written by components
_STORED = {"b": np.bool_, "c": np.complex128}  # whole numbers are held as floats
_ON_MASKS = {
    **dict.fromkeys(("add", "logical_or", "bitwise_or"), "maximum"),
    **dict.fromkeys(("logical_and", "bitwise_and"), "multiply"),
}
_METHODS = "all any clip cumsum diagonal dot max mean min prod repeat round std sum take var"


class Field(NDArrayOperatorsMixin):
    """Either a formula that has not been stored, or a view that NumPy's own rules apply to.

    A condition made of comparisons has a `margin`. A maximum or a minimum remembers its sign and
    its array, in `extreme_of`.
    """

    __hash__ = None  # type: ignore[assignment]
    margin: margins.Margin | None = None
    extreme_of: tuple[int, Field] | None = None
    _is_twin = False  # NumPy would have two views of one array, where we have two formulae

    def __init__(
        self, program: Program, like: Array, formula: Any = None, reads: Reads | None = None
    ) -> None:
        self.program, self.shape, self.dtype = program, like.shape, like.dtype
        self.array = like if reads is None else None
        self.reads: Reads = reads or {}
        self._formula = formula
        program.fields[id(self)] = self
        program.admit(self.shape)

    ndim = property(lambda self: len(self.shape))
    size = property(lambda self: math.prod(self.shape))
    T = property(lambda self: self.transpose())
    real = property(lambda self: self._part("real"))
    imag = property(lambda self: self._part("imag"))

    def values(self) -> Array:
        """Return the array that holds the values from this point of the program on."""
        if self.array is None:
            self.array = zeros(self.shape, self.dtype)
            self.array.flags.writeable = not self._is_twin
            reads, self.reads = self.reads, {}
            self.program.store([self._formula], reads, [self.array])
        return self.array

    def formula(self) -> tuple[Any, Reads]:
        if self.array is None:
            return self._formula, self.reads
        if self.dtype not in (np.float64, np.bool_, np.complex128):
            stored = _STORED.get(self.dtype.kind, np.float64)
            return routines.call(self.program, np.asarray, self, stored).formula()  # type: ignore[no-any-return]
        return self.program.leaf(self.array)

    def _part(self, name: str) -> Any:
        if self.array is None:
            return elementwise(self.program, name, getattr(np, name), self)
        return Field(self.program, getattr(self.array, name))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        program, name, (out,) = self.program, ufunc.__name__, options.pop("out", (None,))
        if method == "at":
            return routines.change(program, ufunc.at, *inputs)
        if method == "outer" and not options:
            first = inputs[0] if isinstance(inputs[0], Field) else np.asarray(inputs[0])
            result = ufunc(first[(..., *[None] * np.ndim(inputs[1]))], inputs[1])
        elif method != "__call__" or options or ufunc.nout > 1:
            if out is not None and "where" in options:
                program.refuse("a ufunc with where")
            result = routines.call(program, getattr(ufunc, method), *inputs, **options)
        elif name == "matmul":
            result = routines.matmul(program, *inputs)
        else:
            result = elementwise(program, name, ufunc, *inputs)
        if out is None or (isinstance(out, Field) and not out.shape):  # a number is not changed
            return result
        if not isinstance(out, Field):
            program.refuse("writing to another array")
        fits = (result.shape, result.dtype) == (out.shape, out.dtype)
        if out.array is None and fits and not out._is_twin:
            (out._formula, out.reads), out.margin = result.formula(), None
        else:
            out[...] = result
        return out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        return routines.dispatch(self.program, function, args, options)

    def __getitem__(self, key: Any) -> Any:
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Field) for part in parts):
            self.program.refuse("an index that depends on the state")
        if len(parts) == self.ndim and all(isinstance(i, int | np.integer) for i in parts):
            self.program.count_element()
            return Field(self.program, self.values()[(*parts, ...)]).copy()
        return routines.call(self.program, operator.getitem, self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        self.margin = None
        if isinstance(key, Field) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., np.where(key, value, self)
        parts = key if isinstance(key, tuple) else (key,)
        if any(isinstance(part, Field) for part in parts):
            self.program.refuse("an index that depends on the state")
        is_basic = all(i is ... or isinstance(i, int | np.integer | slice) for i in parts)
        if not (is_basic and isinstance(value, Field) and self.values().flags.writeable):
            return routines.change(self.program, operator.setitem, self, key, value)
        return assign(self.values()[parts if ... in parts else (*parts, ...)], value)

    def __len__(self) -> int:
        return len(np.broadcast_to(0, self.shape))

    def __iter__(self) -> Iterator[Any]:
        if len(self) > _MOST_ROWS:
            self.program.notes |= {"elements", "loop"}
            self.program.refuse("a loop over the components")
        return (self[i] for i in range(len(self)))

    def __array__(self, *args: Any, **options: Any) -> Array:
        # A sparse matrix hands its product over to an operand that is no array.
        if not sys._getframe(1).f_globals.get("__name__", "").startswith("scipy.sparse._"):
            self.program.refuse("a plain array")
        return np.array(None)

    def __bool__(self) -> bool:
        self.program.refuse("a plain number")

    __float__ = __int__ = __index__ = __complex__ = __bool__

    def __rmul__(self, other: Any) -> Any:
        is_matrix = type(other).__name__.endswith("_matrix")  # for which * is the product
        return np.matmul(other, self) if is_matrix else np.multiply(other, self)

    def copy(self, order: str = "C") -> Field:
        return Field(self.program, _like(self.shape, self.dtype), *self.formula())

    def rolled(self, block: int, shift: int) -> Field:
        """Return the formula that reads each block of this contiguous array from `shift` on."""
        leaf = self.program.leaf(self.values(), (block, shift))
        return Field(self.program, _like(self.shape, self.dtype), *leaf)

    def fill(self, value: Any) -> None:
        self[...] = value

    def conj(self) -> Any:
        return np.conjugate(self)

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if np.dtype(dtype) in (np.float64, np.complex128) and self.dtype.kind != "c":
            return Field(self.program, _like(self.shape, dtype), *self.formula())
        return routines.call(self.program, np.ndarray.astype, self, dtype)

    def ravel(self, order: str = "C") -> Any:
        """A formula stays one if its arrays allow, which spares a pass at the end of a stencil."""
        arrays = [array for array in self.reads.values() if array.ndim]
        if (
            order != "C"
            or not arrays
            or self.dtype.kind == "c"
            or not all(array.shape == self.shape and array.flags.c_contiguous for array in arrays)
        ):
            return routines.call(self.program, np.ravel, self, order)
        program, moves, reads = self.program, {}, Reads()
        for node, array in self.reads.items():
            leaf, own = program.leaf(
                array.ravel() if array.ndim else array, getattr(array, "roll", None)
            )
            moves[node] = leaf.node
            reads |= own
        (node,) = program.graph.substitute([program.node(self._formula)], moves)
        flat = Field(program, _like((self.size,), self.dtype), program.expr(node), reads)
        self._is_twin = flat._is_twin = True
        return flat

    def __getattr__(self, name: str) -> Any:
        if name in ("reshape", "flatten", "transpose", "swapaxes", "squeeze", "view"):
            return functools.partial(routines.call, self.program, getattr(np.ndarray, name), self)
        if name in _METHODS.split():
            return functools.partial(getattr(np, name), self)
        raise AttributeError(name)


def _like(shape: tuple[int, ...], dtype: Any) -> Array:
    return np.broadcast_to(np.zeros((), dtype), shape)


def assign(target: Array, value: Field, where: Array | None = None) -> None:
    """Append the step that puts a field's values in an array, which may be one that it reads.

    The caller may know that it already has them, except `where` a mask says.
    """
    program = value.program
    if value.array is None and (target.dtype, target.shape) == (value.dtype, value.shape):
        formula, reads = value.formula()
        shifted = [a for a in reads.values() if not same_array(a, target) or hasattr(a, "roll")]
        if not any(np.may_share_memory(target, array) for array in shifted):
            value.reads = {}  # it need not be stored for its own sake
            program.protect(target)
            program.store([formula], reads, [target], where=where)
            value._formula, value.reads = program.leaf(target)
            return
    source = value.values()
    program.protect(target)
    program.copy(target, source)


def elementwise(program: Program, name: str, function: Any, *operands: Any) -> Any:
    """Apply a ufunc, or `where`: as a formula if the graph has one, and else through NumPy."""
    given = [x if isinstance(x, Field) else routines.constant(program, x) for x in operands]
    if any(isinstance(x, Field) and x.program is not program for x in given):
        program.refuse("a value from an earlier call")
    dtype = function(*(np.ones(1, x.dtype) for x in given)).dtype
    is_complex = any(x.dtype.kind == "c" for x in given)
    known = complex_rules.UFUNCS if is_complex else symbols.OPS.keys() | rules.UFUNCS.keys()
    on_bits = name.startswith(("bitwise", "invert")) and dtype.kind != "b"
    if name not in known or on_bits or name in ("jv", "iv", "ive"):
        return routines.call(program, function, *given)
    shape = np.broadcast_shapes(*(x.shape for x in given))
    formulae, reads = [], Reads()
    for x in given:
        if isinstance(x, Field):
            if x.shape and x.size < math.prod(shape):
                x.values()  # or else it would be worked out for each entry
            formula, own = x.formula()
        elif x.ndim == 0:
            formula, own = complex(x) if x.dtype.kind == "c" else float(x), {}
        else:
            formula, own = program.leaf(np.asarray(x, _STORED.get(x.dtype.kind, np.float64)))
        formulae.append(formula)
        reads |= own
    on_masks = all(x.dtype.kind == "b" for x in given) and dtype.kind == "b"
    formula = symbols.apply(_ON_MASKS.get(name, name) if on_masks else name, *formulae)
    result = Field(program, _like(shape, _STORED.get(dtype.kind, np.float64)), formula, reads)
    result.margin = margins.of_operation(name, given)
    return result

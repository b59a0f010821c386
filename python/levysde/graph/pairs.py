"""Arrays over all pairs, such as ``x[None, :] - x[:, None]``, kept as one formula until summed."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde.graph import contractions
from levysde.graph.pair_layout import Layout, large_layout
from levysde.graph.pair_terms import PairTerms

_ENTRYWISE = {
    "where",
    "clip",
    "round",
    "around",
    "sinc",
    "nan_to_num",
    "copy",
    "real",
    "imag",
    "angle",
}
_REDUCTIONS = {"sum", "mean", "norm", "max", "min", "amax", "amin", "prod", "any", "all"}
_PROPERTIES: dict[str, Any] = {"T": np.transpose, "real": np.real, "imag": np.imag}
_REARRANGEMENTS = {"transpose", "swapaxes", "moveaxis", "expand_dims"}


def _method(function: Any) -> Callable[..., Any]:
    return lambda self, *args, **options: function(self, *args, **options)


class Pairs(np.lib.mixins.NDArrayOperatorsMixin):
    """Stands for an array of symbols with two long axes.

    What it can't do with its formula it does with the array written out, entry by entry.
    """

    __array_priority__ = 2.0
    dtype = np.dtype(object)
    sum, mean, max, min = map(_method, (np.sum, np.mean, np.max, np.min))
    clip, round, copy, dot, conj = map(_method, (np.clip, np.round, np.copy, np.dot, np.conj))

    def __init__(self, terms: PairTerms) -> None:
        self.terms: PairTerms | None = terms  # None once the written-out array may have changed
        self.shape = terms.shape
        self.ndim, self.size = len(self.shape), math.prod(self.shape)
        self._whole: Any = None

    def written_out(self) -> Any:
        """Return the ordinary array of symbols."""
        if self.terms is not None:
            self._whole, self.terms = self.terms.written_out(), None
        return self._whole

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array(self.written_out(), dtype=dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _PROPERTIES[name](self) if name in _PROPERTIES else getattr(self.written_out(), name)

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        return bool(self.written_out())

    def astype(self, dtype: Any, **options: Any) -> Any:
        """Return the entries as floats, integers or booleans."""
        return _entrywise(lambda array: array.astype(dtype, **options), [self])

    def __getitem__(self, index: Any) -> Any:
        parts = index if isinstance(index, tuple) else (index,)
        if all(part is None or part is ... or type(part) in (int, slice) for part in parts):
            return self._rearranged(lambda array: array[index])
        return self.written_out()[_written_out(index)]

    def __setitem__(self, index: Any, value: Any) -> None:
        if self.terms is None or np.ndim(value) > 0:
            self.written_out()[_written_out(index)] = _written_out(value)
            return
        mask = index
        if not isinstance(index, Pairs):
            mask = np.zeros(self.shape, bool)
            mask[index] = True
        self._become(np.where(mask, value, self))

    def _become(self, other: Any) -> None:
        if self.terms is not None and isinstance(other, Pairs) and other.shape == self.shape:
            self.terms, self._whole = other.terms, other._whole
        else:
            self.written_out()[...] = _written_out(other)

    def _rearranged(self, function: Callable[[Any], Any]) -> Any:
        terms = self.terms and self.terms.rearranged(function)
        return Pairs(terms) if terms else function(self.written_out())

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", (None,))[0]
        if ufunc is np.matmul and not options:
            result = _matmul(*inputs)
        elif method == "__call__" and not options:
            result = _entrywise(ufunc, inputs)
        elif method == "__call__" and out is not None and set(options) == {"where"}:
            result = np.where(options["where"], ufunc(*inputs), out)
        elif method == "reduce" and ufunc is np.add:
            result = np.sum(self, **{"axis": 0, **options})
        else:
            result = getattr(ufunc, method)(*_written_out(inputs), **options)
        if isinstance(out, Pairs):
            out._become(result)
        elif out is not None:
            out[...] = _written_out(result)
        return result if out is None else out

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name, first = function.__name__, bool(args) and args[0] is self
        if name in ("shape", "ndim", "size"):
            return function(np.broadcast_to(0.0, self.shape), *args[1:], **options)
        if name in _ENTRYWISE and "out" not in options and (name != "where" or len(args) == 3):
            return _entrywise(functools.partial(function, **options), args)
        if name in ("zeros_like", "ones_like") and first:
            return _entrywise(lambda array: 0 * array + float(name == "ones_like"), [self])
        if name in _REARRANGEMENTS and first:
            return self._rearranged(lambda array: function(array, *args[1:], **options))
        if name == "fill_diagonal" and first and self.ndim == len(args) == 2:
            return self.__setitem__(np.eye(*self.shape, dtype=bool), args[1])
        if name == "dot" and not options and np.ndim(args[0]) * np.ndim(args[1]) in (2, 4):
            return _matmul(*args)
        result = contractions.einsum(*args, **options) if name == "einsum" else NotImplemented
        if result is not NotImplemented:
            return result
        if name in _REDUCTIONS and first and len(args) <= (1 if name == "norm" else 2):
            given = {**dict(zip(["axis"], args[1:], strict=False)), **options}
            if self.terms and set(given) <= {"axis", "keepdims", "ord"}:
                result = self._reduced(function, self.terms, **given)
                if result is not None:
                    return result
        return function(*_written_out(args), **{k: _written_out(v) for k, v in options.items()})

    def _reduced(
        self, function: Any, terms: PairTerms, axis: Any = None, keepdims: bool = False, **rest: Any
    ) -> Any:
        axes = tuple(np.arange(self.ndim)[slice(None) if axis is None else np.ravel(axis)].tolist())
        long = [k for k in axes if k - self.ndim in terms.layout.axes]
        if not long:
            formula = function(terms.formula, axis=axis, keepdims=True, **rest)
            result: Any = Pairs(terms._replace(formula=formula))
        elif function in (np.sum, np.mean):
            result = np.sum(terms.sum(long[-1] - self.ndim), axis=axes, keepdims=True)
            if function is np.mean:
                result = result / math.prod(self.shape[k] for k in axes)
        else:
            return None
        kept = tuple(0 if k in axes else slice(None) for k in range(self.ndim))
        return result if keepdims else result[kept]


def broadcast(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    """Apply an entrywise function if that makes or takes an array over pairs; else return None."""
    if any(isinstance(operand, Pairs) for operand in operands):
        return _entrywise(function, operands)
    layout = large_layout(operands)
    return layout and _lazily(function, operands, layout)


def _lazily(function: Callable[..., Any], operands: Sequence[Any], layout: Layout) -> Pairs | None:
    parts = [operand.terms if isinstance(operand, Pairs) else operand for operand in operands]
    terms = PairTerms.combine(function, parts, layout)
    return terms and Pairs(terms)


def _entrywise(function: Callable[..., Any], operands: Sequence[Any]) -> Any:
    terms = [operand.terms for operand in operands if isinstance(operand, Pairs)]
    result = _lazily(function, operands, terms[0].layout) if terms[0] and all(terms) else None
    return function(*_written_out(tuple(operands))) if result is None else result


def _written_out(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_written_out, value))
    return value.written_out() if isinstance(value, Pairs) else value


def _matmul(a: Any, b: Any) -> Any:
    left, right = {1: "j", 2: "ij"}.get(np.ndim(a)), {1: "j", 2: "jk"}.get(np.ndim(b))
    if left and right and not (isinstance(a, Pairs) and isinstance(b, Pairs)):
        kept = left[:-1] + right[1:]
        return contractions.sum_of_product([left, right], (a, b), kept + "j", len(kept))
    return np.matmul(_written_out(a), _written_out(b))

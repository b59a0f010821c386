"""What a mask that depends on the state or the time selects from an array."""

import functools
import math
from typing import Any

import numpy as np

from levysde.graph.symbols import elementwise, is_lazy, symbolic
from levysde.graph.trace import Raised

_NEUTRAL = {"sum": 0.0, "prod": 1.0, "max": -math.inf, "min": math.inf, "any": False, "all": True}


class Selection(np.lib.mixins.NDArrayOperatorsMixin):
    """``values[mask]``, whose length is not known. All the rows are kept, with the mask."""

    def __init__(self, values: Any, mask: Any) -> None:
        self.values = symbolic(values).reshape(mask.size, *np.shape(values)[mask.ndim :])
        self.mask = symbolic(mask).reshape(-1)
        self.ndim = self.values.ndim

    @property
    def shape(self) -> tuple[Any, ...]:
        """Its first entry is a symbol."""
        return np.sum(self.mask), *self.values.shape[1:]

    @property
    def size(self) -> Any:
        """How many entries there are."""
        return math.prod(self.shape)

    def over(self, others: Any) -> Any:
        """Return all the rows, with `others` in place of those that are not selected."""
        mask = self.mask.reshape(-1, *[1] * (self.ndim - 1))
        return elementwise("where", mask, self.values, others)

    def _reduce(self, name: str, axis: int | None = None, **options: Any) -> Any:
        if options.keys() - {"initial"}:
            raise TypeError(f"the {name} of the entries that a mask selects is given {[*options]}")
        if axis is not None and axis % self.ndim:
            return Selection(getattr(np, name)(self.values, axis, **options), self.mask)
        if name == "mean":
            count = self.size if axis is None else self.shape[0]
            return self._reduce("sum", axis, **options) / count
        if name in ("max", "min") and "initial" not in options and not np.any(self.mask):
            raise Raised(ValueError(f"the {name} of no entries is taken"))
        return getattr(np, name)(self.over(_NEUTRAL[name]), axis, **options)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_NEUTRAL, "mean"):
            raise AttributeError(f"{name} is asked of the entries that a mask selects")
        return functools.partial(self._reduce, name)

    def __getitem__(self, index: Any) -> Any:
        if type(index) is tuple and type(index[0]) is slice and index[0] == slice(None):
            return Selection(self.values[index], self.mask)
        if type(index) is not int:
            return self.__array__()
        order, rank = (1, index + 1) if index >= 0 else (-1, -index)
        if self.shape[0] < rank:
            raise Raised(IndexError(f"a mask selects fewer than {rank} entries"))
        counts = np.cumsum(self.mask[::order])[::order]
        return Selection(self.values, self.mask & (counts == rank)).sum(0)

    def unmasked(self, operand: Any) -> Any:
        """Return the values of a selection by the same mask, or what is the same for each row."""
        if isinstance(operand, Selection):
            if nodes_of(operand.mask) == nodes_of(self.mask) and operand.ndim == self.ndim:
                return operand.values
        elif not is_lazy(operand) and np.ndim(operand) < self.ndim:
            return operand
        raise TypeError("entries that a mask selects meet an array of another length")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc is np.matmul:
            return NotImplemented
        return Selection(ufunc(*map(self.unmasked, inputs)), self.mask)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = {"amax": "max", "amin": "min"}.get(function.__name__, function.__name__)
        if name in (*_NEUTRAL, "mean") and args[0] is self:
            return self._reduce(name, *args[1:], **options)
        by_row = name == "norm" and self.ndim > 1 and options.get("axis") in (1, -1)
        if by_row or (name in ("where", "clip", "sinc") and not options):
            return Selection(function(*map(self.unmasked, args), **options), self.mask)
        return NotImplemented

    def __array__(self, *args: Any, **options: Any) -> Any:
        raise TypeError("the number of entries that a mask selects is not known")

    __bool__ = __iter__ = __array__


def nodes_of(array: Any) -> list[Any]:
    """Return what is equal for two arrays of the same symbols and numbers."""
    return [getattr(entry, "node", entry) for entry in array.flat]

"""`Program`: steps that work on arrays which stay in place, so that running it allocates little."""

from __future__ import annotations

import functools
import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._host.memory import require_memory
from levysde.graph.expressions import Expressions
from levysde.graph.symbols import Complex

if TYPE_CHECKING:
    from levysde.arrays.field import Field

Array: TypeAlias = NDArray[Any]
Step: TypeAlias = "_core.Pass | Callable[[], object]"
Reads: TypeAlias = dict[int, Array]  # the array behind each leaf of a formula

_MOST_STEPS = 2000
_MOST_ELEMENTS = 128  # a function that reads more is written by components
_SHORT_AXIS = 16
_LINE = 64  # bytes


class Rolled(np.ndarray[Any, Any]):
    """A contiguous array that a pass reads with each block of entries shifted round."""

    roll: tuple[int, int]  # the length of a block, and where its reading starts


def zeros(shape: Any, dtype: Any = np.float64) -> Array:
    """Return an array that starts on a cache line, so that no packet straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    room = np.zeros(size + _LINE, np.uint8)
    first = -room.__array_interface__["data"][0] % _LINE
    aligned: Array = room[first : first + size].view(dtype).reshape(shape)
    return aligned


def as_function(steps: Sequence[Step]) -> Callable[[], None]:
    """Return what takes the steps in turn."""
    calls: list[Any] = [step.run if isinstance(step, _core.Pass) else step for step in steps]

    def run() -> None:
        for call in calls:
            call()

    return calls[0] if len(calls) == 1 else run


def as_pass(steps: Sequence[Any]) -> _core.Pass | None:
    """Return the steps as one pass, unless some of them need Python."""
    is_native = all(isinstance(step, _core.Pass) for step in steps)
    return _core.joined_passes(steps) if is_native else None


class Program(Expressions):
    """Elementwise arithmetic is one formula, until something needs its values: then it is a pass.

    Attributes
    ----------
    refused : bool
        Whether something could not be recorded, even if the exception was swallowed.
    is_on_trial : bool
        Whether it holds one call of a function, which may yet be left to NumPy.
    notes : set of str
        What the code was seen to use: "fft", "grid", "dense", "elements", or a "loop" over many.
    read_once : ndarray or None
        An array that only one step is yet to read. If that is its transform, and the last step
        made it by the inverse transform, neither is taken.
    """

    def __init__(self, team: _core.Team | None = None) -> None:
        super().__init__(_core.Graph())
        self.team = team or _core.Team(1)
        self.fields: weakref.WeakValueDictionary[int, Field] = weakref.WeakValueDictionary()
        self.refused = self.is_on_trial = False
        self.notes: set[str] = set()
        self.read_once: Array | None = None
        self._inverse: tuple[Step, Array, Array] | None = None
        self._largest = self._n_elements = 0
        self._steps: list[Step] = []
        self._leaves: dict[object, tuple[Any, Array]] = {}
        self._waiting: tuple[Array, Array, Array] | None = None  # a matrix, a vector, the product

    @property
    def is_empty(self) -> bool:
        return not (self._steps or self._waiting)

    def refuse(self, what: str) -> NoReturn:
        self.refused = True
        raise TypeError(f"{what} can't be recorded")

    def count_element(self) -> None:
        self.notes.add("elements")
        self._n_elements += 1
        if self.is_on_trial and self._n_elements > _MOST_ELEMENTS:
            self.notes.add("loop")
            self.refuse("a loop over the components")

    def admit(self, shape: tuple[int, ...]) -> None:
        """Refuse an array that NumPy could not hold either, before it tries."""
        if sum(length >= _SHORT_AXIS for length in shape) > 1:
            self.notes.add("grid")
        if (size := math.prod(shape)) > self._largest:
            self._largest = size
            remedy = "Write the coupling with a sparse matrix, a mean or an FFT."
            require_memory(3 * size, f"Arithmetic on arrays of shape {shape}", remedy)

    def leaf(self, array: Array, roll: tuple[int, int] | None = None) -> tuple[Any, Reads]:
        """Return the formula that reads an array of floats, complex numbers or booleans."""
        if array.dtype.kind == "c":
            (real, first), (imaginary, second) = self.leaf(array.real), self.leaf(array.imag)
            return Complex(real, imaginary), first | second
        key = array.__array_interface__["data"][0], array.shape, array.strides, array.dtype, roll
        if roll:
            array = rolled = array.view(Rolled)
            rolled.roll = roll
        new = self.input(_core.Input.state, len(self._leaves))
        symbol, _ = self._leaves.setdefault(key, (new, array))
        return symbol, {symbol.node: array}

    def add(self, step: Step, reads: Sequence[Array] | None = None) -> None:
        """Append a step. Unless `reads` are given it may read, or change, any array."""
        if reads is None:
            for field in list(self.fields.values()):
                field.values()
        if self._waiting and (
            reads is None or any(np.may_share_memory(a, self._waiting[2]) for a in reads)
        ):
            (matrix, vector, out), self._waiting = self._waiting, None
            self._steps.append(_core.dense_pass(matrix, [vector], [out], self.team))
        if len(self._steps) > _MOST_STEPS:
            self.refuse("so long a function")
        self._steps.append(step)

    def note_inverse(self, spectrum: Array, values: Array) -> None:
        """The last step was an inverse real transform over all axes."""
        self._inverse = self._steps[-1], spectrum, values

    def take_back_inverse(self, values: Array) -> Array | None:
        """Return the spectrum from which the values were just made, if they are needed no more."""
        if self._inverse is None or self.read_once is None:
            return None
        step, spectrum, made = self._inverse
        is_spent = np.may_share_memory(self.read_once, made) and same_array(values, made)
        if not (is_spent and self._steps[-1:] == [step]):
            return None
        self._steps.pop()
        return spectrum

    def protect(self, target: Array) -> None:
        """Settle all that still has to read an array, which is about to change."""
        for field in list(self.fields.values()):
            if any(np.may_share_memory(target, array) for array in field.reads.values()):
                field.values()
        if self._waiting:
            self.add(_core.joined_passes([]), self._waiting[2:])

    def store(
        self,
        formulae: Sequence[Any],
        reads: Reads,
        out: Sequence[Array],
        summed: int = 0,
        where: Array | None = None,
    ) -> None:
        """Append a pass that puts each formula in its array, added up over the last axes.

        With a mask `where` it visits only those entries, one by one.
        """
        parts: list[tuple[Any, Array]] = []
        for formula, array in zip(formulae, out, strict=True):
            is_complex = array.dtype.kind == "c"
            parts += [(formula.real, array.real), (formula.imag, array.imag)] * is_complex
            parts += [(formula, array)] * (not is_complex)
        moves = {leaf: self.graph.input(_core.Input.state, k) for k, leaf in enumerate(reads)}
        nodes = self.graph.substitute(self.nodes(formula for formula, _ in parts), moves)
        views = [*reads.values(), *(array[(..., *[None] * summed)] for _, array in parts)]
        shape = np.broadcast_shapes(*(view.shape for view in views))
        rolls = [getattr(view, "roll", (0, 0)) for view in views]
        views = [view if view.shape == shape else np.broadcast_to(view, shape) for view in views]
        is_ordered = summed or max(rolls)[0] or where is not None
        if len(shape) > 1 and shape[-1] < _SHORT_AXIS and not is_ordered:
            views = [view.swapaxes(-1, int(np.argmax(shape))) for view in views]
        made = _core.map_pass(self.graph, nodes, views, rolls, summed > 0, self.team, where)
        self.add(made, views)

    def copy(self, target: Array, source: Array) -> None:
        is_plain = target.dtype == source.dtype == np.float64 and source.ndim <= target.ndim
        if is_plain and target.size and not np.may_share_memory(target, source):
            formula, reads = self.leaf(source)
            self.store([formula], reads, [target])
        else:
            self.add(functools.partial(target.__setitem__, Ellipsis, source), [source])

    def multiply(self, matrix: Any, vector: Array) -> Array:
        """Return the array that holds a constant real matrix times a contiguous vector or mask."""
        out, is_mask = zeros(matrix.shape[0]), vector.dtype == bool
        if isinstance(matrix, np.ndarray) and not is_mask:
            self._multiply_dense(matrix, vector, out)
        elif getattr(matrix, "format", "") == "dia" and not is_mask:
            self.add(lambda: out.__setitem__(Ellipsis, matrix @ vector), [vector])
        else:
            from scipy.sparse import csc_array, csr_array

            lines = (csc_array if is_mask else csr_array)(matrix, dtype=np.float64)
            places = np.asarray(lines.indptr, np.int64), np.asarray(lines.indices, np.int32)
            self.add(_core.sparse_pass(*places, lines.data, vector, out, self.team), [vector])
        return out

    def _multiply_dense(self, matrix: Array, vector: Array, out: Array) -> None:
        """A product waits until it is read, since a second can share its pass over the matrix."""
        self.notes.add("dense")
        matrix, first = np.ascontiguousarray(matrix, np.float64), self._waiting
        if first and same_array(first[0], matrix) and not np.may_share_memory(vector, first[2]):
            self._waiting = None
            both = _core.dense_pass(matrix, [first[1], vector], [first[2], out], self.team)
            self.add(both, [vector])
        else:
            self.protect(out)
            self._waiting = matrix, vector, out

    def cut(self) -> list[Step]:
        """Hand over the steps so far, with neighbouring passes joined."""
        self.protect(np.empty(0))
        steps, self._steps = self._steps, []
        joined: list[Step] = []
        for _, group in itertools.groupby(steps, type):
            alike = list(group)
            joined += [whole] if (whole := as_pass(alike)) else alike
        return joined

    def finish(self) -> Callable[[], None]:
        """Return the function that runs the steps."""
        return as_function(self.cut())


def same_array(a: Array, b: Array) -> bool:
    first, second = ((x.ctypes.data, x.shape, x.strides, x.dtype) for x in (a, b))
    return first == second

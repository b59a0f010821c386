"""A user's function of a whole state: recorded if that gives its values, and else simply called."""

from __future__ import annotations

import copy
import functools
import gc
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import show
from levysde.arrays import routines
from levysde.arrays.field import Field
from levysde.arrays.program import Array, Program, zeros
from levysde.arrays.spellings import adapted
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import lock_for
from levysde.tracing.references import generator_states, generators_in_reach

Probe = tuple[Any, ...]  # the time, the state, and any further arguments

_SAMPLE = 4096  # entries of its first value, by which a function is known again
_PURE = "It must depend on its arguments alone. Put noise in diffusion or levy."


def is_operator(value: Any) -> bool:
    """Tell whether a value is a sparse matrix or a LinearOperator."""
    return hasattr(type(value), "tocsr") or hasattr(type(value), "matvec")


class ArrayFunction:
    """Call it on arrays for its value, or on fields to put it in their program.

    Attributes
    ----------
    shape : tuple of int
    recorded : bool
        Whether its arithmetic becomes passes. If not, a program calls the function itself.
    gives_operator : bool
        Whether it returns a sparse matrix or a LinearOperator.
    notes
        As on a `Program`.
    """

    # Known only of a face. A lone one is the only comparison of its condition.
    is_linear = is_lone = False

    def __init__(self, name: str, function: Callable[..., Any], probes: Sequence[Probe]) -> None:
        self.name, self.function = name, function
        self.notes: set[str] = set()
        self.recorded = self._copies = self._is_adapted = self.gives_operator = False
        self.shape: tuple[int, ...] | None = None
        with np.errstate(all="ignore"):
            # First on fields, since NumPy would set about an array that memory can't hold.
            trial = self._try_recording(probes[0])
            generators = generators_in_reach(function)
            before = generator_states(generators)
            truths = [self._first_call(probes[0]), *(self(*probe) for probe in probes[1:])]
            if generator_states(generators) != before:
                raise ValueError(f"{name} draws random numbers. {_PURE}")
            self._first = probes[0], _summary(truths[0])
            self.recorded = trial is not None and all(
                _agree(trial(*probe), truth) for probe, truth in zip(probes, truths, strict=True)
            )
            if not self.recorded:
                self.require_pure()

    def is_unchanged(self) -> bool:
        """Tell whether it still gives its first value."""
        probe, first = self._first
        with np.errstate(all="ignore"):
            return self.gives_operator or _agree(_summary(self(*probe)), first)

    def require_pure(self) -> None:
        if not self.is_unchanged():
            probe = self._first[0]
            raise ValueError(
                f"{self.name} is random or keeps state: it gave two values at t = {probe[0]:g} "
                f"and x = {show(probe[1])}. {_PURE}"
            )

    def faces(self, as_condition: Callable[[Any], Any], *, masked: bool) -> list[ArrayFunction]:
        """Return what passes 0 as a condition on its value comes true, if that can be read."""
        program, faces = Program(), list[ArrayFunction]()
        fields = [Field(program, np.asarray(x)) for x in self._first[0]]
        condition: Any = as_condition(self._record(program, *fields)) if self.recorded else None
        margin = condition.margin if condition is not None else None
        for k, face in enumerate(margin(1, masked) if margin else ()):
            made = copy.copy(self)
            made.function = functools.partial(_face_of, self, as_condition, masked, k)
            made.shape, made._copies, made._is_adapted = face.shape, False, False
            formula, reads = face.formula()
            slopes = program.graph.derivatives([program.node(formula)], list(reads))
            made.is_linear = program.is_empty and all(
                program.graph.constant_value(node) is not None for _, _, node in slopes
            )
            last, _ = program.graph.describe(program.node(condition.formula()[0]))
            made.is_lone = last in (_core.Op.less, _core.Op.less_equal)
            faces.append(made)
        return faces

    def compiled(self) -> Callable[..., Array]:
        """Return the recorded function for many calls. Each overwrites the last one's result."""
        program, buffers = (
            Program(),
            [zeros(np.shape(x), np.result_type(x)) for x in self._first[0]],
        )
        out = self._record(program, *(Field(program, b) for b in buffers)).values()
        return functools.partial(_replay, program.finish(), buffers, out)

    def __call__(self, t: Any, *arguments: Any) -> Any:
        if not isinstance(t, Field):
            return self._value(t, *arguments)
        program = t.program
        if self.recorded:
            return self._record(program, t, *arguments)
        assert self.shape is not None
        out, arrays = np.zeros(self.shape), [each.values() for each in (t, *arguments)]
        program.add(lambda: out.__setitem__(Ellipsis, self._value(*arrays, keep=False)), arrays)
        return Field(program, out)

    def _first_call(self, probe: Probe) -> Any:
        try:
            value = self(*probe)
        except Exception as error:  # it may write to its argument
            pass_on_interruption(error)
            self._copies = True
            value = self(*probe)
        self.shape, self.gives_operator = value.shape, is_operator(value)
        return value

    def _value(self, t: Any, *arrays: Array, keep: bool = True) -> Any:
        given = [_lent(a, self._copies) if a.ndim else a[()] for a in map(np.asarray, arrays)]
        with lock_for(self.function):
            try:
                result = self.function(float(t), *given)
            except ValueError as error:
                if self._copies or "read-only" not in str(error):
                    raise
                result = self.function(float(t), *(np.array(a) for a in arrays))
            if is_operator(result):
                return result
            value = np.array(result) if keep else np.asarray(result)  # it may reuse its buffer
        if value.dtype.kind not in "biuf":
            hint = " Is a return statement missing?" if result is None else ""
            hint += " After an FFT, take .real." * (value.dtype.kind == "c")
            raise TypeError(f"{self.name} must return real numbers, got {show(result)}.{hint}")
        if self.shape not in (None, value.shape):
            raise ValueError(
                f"{self.name} has shape {value.shape} at t = {float(t):g}, but elsewhere "
                f"{self.shape}. Return the same shape from every branch."
            )
        return value

    def _record(self, program: Program, *arguments: Field) -> Field:
        given = [
            x.copy() if self._copies or x.array is None else Field(program, _lent(x.array, False))
            for x in arguments
        ]
        with lock_for(self.function), np.errstate(all="ignore"):
            result = (adapted(self.function, program) if self._is_adapted else self.function)(
                *given
            )
        if isinstance(result, list | tuple):
            result = routines.call(program, np.array, result)
        if not isinstance(result, Field):
            result = Field(program, np.array(routines.constant(program, result), np.float64))
        return result

    def _try_recording(self, probe: Probe) -> Callable[..., Array] | None:
        """Return the recorded function, if there is one."""
        for self._is_adapted, self._copies in itertools.product((False, True), repeat=2):
            program, buffers = Program(), [np.array(each) for each in probe]
            program.is_on_trial = True
            try:
                out = self._record(program, *(Field(program, b) for b in buffers)).values()
            except Exception as error:
                if isinstance(error, MemoryError) and hasattr(error, "shape"):  # NumPy's own
                    remedy = "Use a sparse matrix, a vector for a diagonal, a mean or an FFT."
                    raise MemoryError(f"{self.name}: {error}. {remedy}") from None
                pass_on_interruption(error)
                if "loop" in program.notes:
                    break
                continue
            finally:
                self.notes |= program.notes
            if len(program.fields):
                gc.collect()
            if program.refused or len(program.fields):  # or it keeps one for a later call
                break
            return functools.partial(_replay, program.finish(), buffers, out)
        self._copies = self._is_adapted = False
        return None


def _replay(run: Callable[[], None], buffers: list[Array], out: Array, *values: Any) -> Array:
    for buffer, value in zip(buffers, values, strict=True):
        buffer[...] = value
    run()
    return out


def _face_of(
    function: ArrayFunction, as_condition: Any, masked: bool, k: int, t: Any, x: Any
) -> Any:
    if isinstance(t, Field):
        return as_condition(function(t, x)).margin(1, masked)[k]
    program = Program()
    fields = Field(program, np.array(t)), Field(program, x)
    out = _face_of(function, as_condition, masked, k, *fields).values()
    program.finish()()
    return out


def _summary(value: Any) -> Any:
    if is_operator(value):
        return None
    size = np.log(abs(1.0 * value).sum() + 1e-300)
    return np.append(value.flat[:: 1 + value.size // _SAMPLE], size)


def _lent(array: Array, copy: bool) -> Array:
    lent = array.copy() if copy else array.view()
    lent.flags.writeable = copy
    return lent


def _agree(values: Any, truth: Any) -> bool:
    """Allow for another order of summation, which matters beside the larger entries."""
    if values.shape != truth.shape or is_operator(truth):
        return False
    if (values == truth).all():
        return True
    gaps, sizes = np.array(values, np.float64, ndmin=1), np.abs(truth, dtype=np.float64)
    np.abs(np.subtract(gaps, truth, out=gaps), out=gaps)
    if math.isfinite(usual := sizes.mean()):
        gaps *= 1e9
        gaps -= usual
        return bool((gaps <= sizes).all())
    sizes = sizes[np.isfinite(sizes)]
    slack = 1e-9 * sizes.mean() if sizes.size else 0.0
    return bool(np.allclose(values, truth, rtol=1e-9, atol=slack, equal_nan=True))

"""A user's function of a whole state: recorded if that gives its values, and else simply called."""

from __future__ import annotations

import copy
import functools
import gc
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from levysde._checks import show
from levysde.arrays import routines
from levysde.arrays.field import Field
from levysde.arrays.program import Array, Program
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import lock_for
from levysde.tracing.references import generator_states, generators_in_reach

Probe = tuple[Any, ...]  # the time, the state, and any further arguments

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

    is_linear = False  # known only of a margin

    def __init__(self, name: str, function: Callable[..., Any], probes: Sequence[Probe]) -> None:
        self.name, self.function = name, function
        self.notes: set[str] = set()
        self.recorded = self._copies = self.gives_operator = False
        self.shape: tuple[int, ...] | None = None
        with np.errstate(all="ignore"):
            # First on fields, since NumPy would set about an array that memory can't hold.
            trial = self._try_recording(probes[0])
            generators = generators_in_reach(function)
            before = generator_states(generators)
            truths = [self._first_call(probes[0]), *(self(*probe) for probe in probes[1:])]
            if generator_states(generators) != before:
                raise ValueError(f"{name} draws random numbers. {_PURE}")
            self._first = probes[0], truths[0]
            self.require_pure()
            self.recorded = trial is not None and all(
                _agree(trial(probe), truth) for probe, truth in zip(probes, truths, strict=True)
            )

    def is_unchanged(self) -> bool:
        """Tell whether it still gives its first value."""
        probe, first = self._first
        with np.errstate(all="ignore"):
            return self.gives_operator or _agree(self(*probe), first)

    def require_pure(self) -> None:
        if not self.is_unchanged():
            probe = self._first[0]
            raise ValueError(
                f"{self.name} is random or keeps state: it gave two values at t = {probe[0]:g} "
                f"and x = {show(probe[1])}. {_PURE}"
            )

    def margin(self, probes: Sequence[Probe]) -> ArrayFunction | None:
        """For a condition made of comparisons, return what passes 0 as it comes true."""
        program = Program()
        fields = [Field(program, np.array(x)) for x in probes[0]]
        if self._record(program, *fields).margin is None:
            return None
        made = copy.copy(self)
        made.function = functools.partial(_margin_of, self.function)
        formula, reads = made._record(program, *fields).formula()
        slopes = program.graph.derivatives([program.node(formula)], list(reads))
        made.is_linear = program.is_empty and all(
            program.graph.constant_value(node) is not None for _, _, node in slopes
        )
        return made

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
            result = self.function(*given)
        if isinstance(result, list | tuple):
            result = routines.call(program, np.array, result)
        if not isinstance(result, Field):
            result = Field(program, np.array(routines.constant(program, result), np.float64))
        return result

    def _try_recording(self, probe: Probe) -> Callable[[Probe], Array] | None:
        """Return the recorded function, if there is one."""
        for self._copies in (False, True):
            program, buffers = Program(), [np.array(each) for each in probe]
            try:
                out = self._record(program, *(Field(program, b) for b in buffers)).values()
            except Exception as error:
                pass_on_interruption(error)
                if program.refused:
                    break
                continue
            finally:
                self.notes = program.notes
            if len(program.fields):
                gc.collect()
            if program.refused or len(program.fields):  # or it keeps one for a later call
                break
            program.finish()

            def trial(probe: Probe) -> Array:
                for buffer, value in zip(buffers, probe, strict=True):  # noqa: B023
                    buffer[...] = value
                program.run()  # noqa: B023
                return out  # noqa: B023

            return trial
        self._copies = False
        return None


def _margin_of(condition: Callable[..., Any], t: Any, x: Any) -> Any:
    if isinstance(t, Field):
        return condition(t, x).margin()
    program = Program()
    out = _margin_of(condition, Field(program, np.array(t)), Field(program, x)).values()
    program.finish()()
    return out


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
    gaps, sizes = abs(1.0 * values - truth), abs(1.0 * truth)
    if math.isfinite(usual := sizes.mean()):
        return bool((gaps <= 1e-9 * (sizes + usual)).all())
    sizes = sizes[np.isfinite(sizes)]
    slack = 1e-9 * sizes.mean() if sizes.size else 0.0
    return bool(np.allclose(values, truth, rtol=1e-9, atol=slack, equal_nan=True))

"""Complex states, packed as real ones: all the real parts, and then all the imaginary parts.

A function of the packed state gives a complex result as its two parts, along a new first axis.
"""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from levysde._checks import FloatArray
from levysde.model.per_path import constant
from levysde.tracing.source_text import show_function

if TYPE_CHECKING:
    from levysde.model.equation import SDE
    from levysde.model.event import Event

Frozen = TypeVar("Frozen", "SDE", "Event")
IMAGINARY = " (imaginary part)"  # ends the keyword of a complex statistic's second row


def split(value: Any) -> Any:
    """Return the parts of numbers, which may be per-path numbers, along a new first axis."""
    array = np.asarray(value)
    if array.dtype != object:
        return np.stack([array.real, array.imag])
    entries = [(z.real, z.imag) if isinstance(z, complex) else (z, 0.0) for z in array.flat]
    return np.array(entries, dtype=object).T.reshape(2, *array.shape)


def side_by_side(states: Any) -> FloatArray:
    """Return a row of complex states for each path as the engine has it."""
    return np.column_stack(tuple(split(states)))


def joined(real: FloatArray, imag: FloatArray) -> Any:
    """Return ``real + 1j * imag``, in which an infinite part does not spoil the other."""
    values = np.empty_like(real, dtype=complex)
    values.real, values.imag = real, imag
    return values


def complex_constant(name: str, value: Any) -> Any:
    """Return a constant as `constant` does, but let it be complex."""
    try:
        array = np.array(value)
    except ValueError:  # `constant` says what is wrong
        return constant(name, value)
    if array.dtype.kind != "c" and not any(isinstance(z, complex) for z in _objects(array)):
        return constant(name, value)
    constant(name, split(array))
    array = array if array.dtype == object else array.astype(complex)
    array.flags.writeable = False
    return array if array.ndim else array.item()


def _objects(array: Any) -> Any:
    return array.flat if array.dtype == object else ()


def refuse_complex(name: str, value: Any) -> None:
    """Tell of `dtype` where a real equation is given a complex number."""
    for z in value if isinstance(value, (list, tuple)) else [value]:
        if isinstance(z, complex) or getattr(z, "dtype", None) == complex:  # noqa: E721
            raise TypeError(f"{name} must hold real numbers, unless SDE is given dtype=complex.")


def real_form(sde: SDE) -> SDE:
    """Return the real system of twice the size that the engine runs. It knows its `_original`."""
    dim, size = sde.dim, sde.dim or 1

    def both_parts(value: Any, is_state: bool = False) -> Any:
        if value is None or callable(value):
            return None if value is None else on_packed(value, dim, splits=True)
        whole = is_state and not np.ndim(value)
        return split(np.full(size, value, dtype=np.asarray(value).dtype) if whole else value)

    def packed_event(event: Event) -> Event:
        triggers = {key: getattr(event, key) for key in ("when", "crossing", "rate")}
        return _changed(
            event,
            **{key: on_packed(value, dim) for key, value in triggers.items() if callable(value)},
            then=both_parts(event.then, is_state=True),
            hold=event.hold and tuple(i % size + k for k in (0, size) for i in event.hold),
        )

    return _changed(
        sde,
        drift=both_parts(0.0 if sde.drift is None else sde.drift, is_state=True),
        diffusion=both_parts(sde.diffusion),
        jump=both_parts(sde.jump),
        events=tuple(map(packed_event, sde.events)),
        history=None if sde.history is None else in_parts(sde.history),
        dim=2 * size,
        dtype=float,
        _original=sde,
    )


def _changed(frozen: Frozen, **fields: Any) -> Frozen:
    twin = object.__new__(type(frozen))
    vars(twin).update(vars(frozen), **fields)
    return twin


def on_packed(function: Callable[..., Any], dim: int | None, splits: bool = False) -> Any:
    """Return a function of the packed state, which `splits` the result or leaves it real."""

    def unpacked(x: Any) -> Any:
        return x[0] + 1j * x[1] if dim is None else x[:dim] + 1j * x[dim:]

    def packed(*arguments: Any, **named: Any) -> Any:
        given = {key: value for key, value in named.items() if not key.endswith(IMAGINARY)}
        for key in given:
            if key + IMAGINARY in named:
                given[key] = given[key] + 1j * named[key + IMAGINARY]
        if callable(past := given.get("past")):
            given["past"] = lambda s: unpacked(past(s).T).T if np.ndim(s) else unpacked(past(s))
        value = function(arguments[0], unpacked(arguments[1]), *arguments[2:], **given)
        if splits:
            return _parts(value)
        if isinstance(value, complex):
            raise TypeError(
                f"{show_function(function)} must be real, got {value:.4g}. Use abs, .real or .imag."
            )
        return value

    return _standing_for(function, packed)


def in_parts(function: Callable[..., Any]) -> Any:
    """Return a function that splits the result of another."""
    return _standing_for(function, lambda *arguments: _parts(function(*arguments)))


def _parts(value: Any) -> Any:
    if isinstance(value, list | tuple):
        pairs = [_parts(entry) for entry in value]
        return [[pair[0] for pair in pairs], [pair[1] for pair in pairs]]
    if value is None:
        return None
    value = value + 0j
    return [value.real, value.imag]


def _standing_for(function: Callable[..., Any], wrapper: Any) -> Any:
    wrapper.__wrapped__ = function
    with contextlib.suppress(TypeError, ValueError):  # an extension's function may have none
        wrapper.__signature__ = inspect.signature(function, follow_wrapped=False)
    return wrapper

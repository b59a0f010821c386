"""Checks of the arguments that several laws share."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from levysde import _core
from levysde._checks import finite_array, integer, real, show

ComplexArray: TypeAlias = NDArray[np.complex128]
Pair: TypeAlias = tuple[float, float]


def stability_index(value: object, law: str, *, gaussian: bool = False) -> float:
    alpha = real("alpha", value)
    if not (0 < alpha < 2 or (gaussian and alpha == 2)):
        allowed = "(0, 2]" if gaussian else "(0, 2)"
        raise ValueError(f"alpha must be in {allowed} for {law}, got {alpha}.")
    return alpha


def dimension(value: object) -> int:
    return integer("dim", value, high=_core.MAX_LAW_DIM)


def pair(name: str, value: ArrayLike, valid: Callable[[float], bool], rule: str) -> Pair:
    """Return (left, right) from a number or a pair."""
    if isinstance(value, float | int) and abs(value) < 1e300 and valid(value):
        return float(value), float(value)  # a sweep makes many laws, and arrays are slow to check
    values = finite_array(name, value)
    if values.shape not in ((), (2,)):
        raise ValueError(f"{name} must be a number or a (left, right) pair, got {show(value)}.")
    left, right = np.broadcast_to(values, 2).tolist()
    if not (valid(left) and valid(right)):
        raise ValueError(f"{name} must be {rule}, got {show(value)}.")
    return left, right


def intensities(value: ArrayLike) -> Pair:
    sides = pair("intensity", value, lambda c: c >= 0, "0 or more")
    if not any(sides):
        raise ValueError(f"intensity must be positive on at least one side, got {show(value)}.")
    return sides


def diverged(n: int, indices: Pair) -> float:
    """Return the nth moment of a law whose tails have these indices, one of them at most n."""
    left, right = (math.inf if n >= index else 0 for index in indices)
    return right - left if n % 2 else math.inf


def complex_array(name: str, value: object) -> ComplexArray:
    try:
        is_complex = np.iscomplexobj(np.asarray(value))
    except ValueError:  # ragged, which the next check explains
        is_complex = False
    if not is_complex:
        return finite_array(name, value).astype(np.complex128)
    array = np.asarray(value, dtype=np.complex128)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {show(value)}.")
    return array


def sample_shape(size: object) -> tuple[int, ...]:
    sizes = size if isinstance(size, tuple | list) or np.ndim(np.asarray(size)) == 1 else [size]
    return tuple(integer("size", n, low=0) for n in sizes)  # type: ignore[attr-defined]

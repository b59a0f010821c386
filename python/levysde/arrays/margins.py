"""The faces of a condition: arrays of which some entry passes 0 as the condition comes true.

A condition on each unit has faces in its own shape. A single condition may have faces of any
shape, as ``np.any(x > 1)`` has ``x - 1``.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

# Gives the faces of the condition for the sign 1, and of its opposite for -1. If asked, it puts a
# face at -inf wherever crossing it would not be enough.
Margin: TypeAlias = Callable[[int, bool], list[Any]]

_RISING = {"greater": 1, "greater_equal": 1, "less": -1, "less_equal": -1}
_JOINS = {"bitwise_or": 1, "logical_or": 1, "bitwise_and": -1, "logical_and": -1}


def of_operation(name: str, operands: list[Any]) -> Margin | None:
    """Return the margin of a ufunc's result, if it is made of comparisons."""
    if name in _RISING:
        return lambda sign, masked: [_excess(*operands[:: sign * _RISING[name]])]
    fields = [x for x in operands if not isinstance(x, np.ndarray)]
    if not all(x.margin for x in [x for x in fields if x.shape] or fields):
        return None
    if name in ("invert", "logical_not"):
        return lambda sign, masked: fields[0].margin(-sign, masked)
    return functools.partial(_joined, operands, _JOINS[name]) if name in _JOINS else None


def of_any(entries: Any, kind: int) -> Margin | None:
    """Return the margin of `any`, or with the `kind` -1 of `all`."""

    def margin(sign: int, masked: bool) -> list[Any]:
        faces: list[Any] = entries.margin(kind, masked)
        return faces if sign == kind else [-functools.reduce(np.maximum, map(np.max, faces))]

    return entries.margin and margin


def _excess(above: Any, below: Any) -> Any:
    """A maximum passes a number as soon as one of its entries does."""
    for sign, own, other in (1, above, below), (-1, below, above):
        if not other.shape and (found := getattr(own, "extreme_of", None)) and found[0] == sign:
            return sign * (1.0 * found[1] - other)
    return 1.0 * above - below


def _joined(operands: list[Any], kind: int, sign: int, masked: bool) -> list[Any]:
    faces = []
    for own, other in operands, operands[::-1]:
        for face in own.margin(sign, masked) if getattr(own, "margin", None) else ():
            whole = np.max(face) if other.shape and face.shape and not own.shape else face
            if masked and sign != kind:  # both must hold, or both fail
                whole = np.where(other if sign > 0 else np.logical_not(other), whole, -np.inf)
            faces.append(whole)
    return faces

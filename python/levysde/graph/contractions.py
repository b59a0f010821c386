"""Sums of products, such as ``np.einsum``, as products with a matrix or as sums over pairs."""

import math
from typing import Any

import numpy as np


def einsum(subscripts: Any, *operands: Any, optimize: Any = False, **options: Any) -> Any:
    """Return the contraction, or NotImplemented for diagonals, ellipses and further options."""
    if not isinstance(subscripts, str) or "." in subscripts or options:
        return NotImplemented
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    names = given.split(",")
    if not arrow:
        wanted = "".join(sorted(c for c in given if c != "," and given.count(c) == 1))
    if any(len(set(own)) < len(own) for own in names):
        return NotImplemented
    letters = list(dict.fromkeys(wanted + "".join(names)))
    if len(names) == 2 and all(isinstance(operand, np.ndarray) for operand in operands):
        shared = [c for c in names[0] if c in names[1]]
        kept = [c for c in "".join(names) if c not in shared]
        axes = [[own.index(c) for c in shared] for own in names]
        first, second = ([x.shape[k] for k in own] for x, own in zip(operands, axes, strict=True))
        if shared and first == second and sorted(kept) == sorted(wanted):
            product = tensordot(operands[0], operands[1], axes)
            return np.transpose(product, [kept.index(c) for c in wanted]) if kept else product
    return sum_of_product(names, operands, letters, len(wanted))


def sum_of_product(names: list[str], operands: Any, letters: Any, n_kept: int) -> Any:
    """Broadcast the operands, whose axes have those names, and sum over the later letters."""
    product: Any = 1.0
    for own, operand in zip(names, operands, strict=True):
        if own:
            turned = np.transpose(operand, [own.index(c) for c in letters if c in own])
            operand = turned[tuple(slice(None) if c in own else None for c in letters)]
        product = product * operand
    return np.sum(product, axis=tuple(range(n_kept, len(letters))))


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    """Return ``np.tensordot`` as one product of matrices."""
    if isinstance(axes, int | np.integer):
        axes = range(-axes, 0), range(axes)
    of_a, of_b = (np.ravel(own).astype(int).tolist() for own in axes)
    count = len(of_a)
    a, b = np.moveaxis(a, of_a, range(-count, 0)), np.moveaxis(b, of_b, range(count))
    if a.shape[a.ndim - count :] != b.shape[:count]:
        raise ValueError("the axes of a sum of products differ in length")
    length = math.prod(b.shape[:count])
    product = a.reshape(-1, length) @ b.reshape(length, -1)
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])[()]


def inner(a: Any, b: Any) -> Any:
    """Return ``np.inner``."""
    return tensordot(a, b, (-1, -1)) if np.ndim(a) and np.ndim(b) else np.multiply(a, b)

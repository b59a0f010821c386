"""NumPy's functions that are not ufuncs, written in terms of those that are.

A rule returns NotImplemented for arguments that it does not cover.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.graph import contractions

_LARGEST_MATRIX = 24  # of symbols, whose elimination is written out
_LONGEST_SORT = 128


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    along = {"axis": axis, "keepdims": keepdims}
    if ord not in (None, "fro") and np.ndim(x) > 1 and not isinstance(axis, int):
        return NotImplemented
    if ord in (None, 2, "fro"):
        square = np.sum(np.real(x * np.conjugate(x)), **along)
        return np.where(square > 0, np.sqrt(square), square)
    if math.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(x), **along)
    return np.sum(x != 0, **along) if ord == 0 else np.sum(abs(x) ** ord, **along) ** (1 / ord)


def _vector_norm(x: Any, *, axis: Any = None, keepdims: bool = False, ord: Any = 2) -> Any:
    if axis is None:
        norm = _norm(np.ravel(x), ord, keepdims=keepdims)
        return norm.reshape([1] * np.ndim(x)) if keepdims else norm
    return _norm(x, ord, axis, keepdims) if isinstance(axis, int) else NotImplemented


def _vecdot(a: Any, b: Any, axis: int = -1) -> Any:
    return np.sum(np.conjugate(np.moveaxis(a, axis, -1)) * np.moveaxis(b, axis, -1), axis=-1)


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return np.multiply(a, b)
    return np.matmul(a, b) if np.ndim(b) <= 2 else NotImplemented


def _on_small_matrix(rule: Callable[..., Any]) -> Callable[..., Any]:
    def checked(a: Any, *args: Any) -> Any:
        fits = np.ndim(a) == 2 and len(a) == len(a[0]) <= _LARGEST_MATRIX
        return rule(a, *args) if fits else NotImplemented

    return checked


def _triangular(rows: list[Any]) -> Any:
    """Eliminate with partial pivoting. A swap changes a row's sign, and so no determinant."""
    for k in range(len(rows)):
        for i in range(k + 1, len(rows)):
            swap = abs(rows[i][k]) > abs(rows[k][k])
            rows[k], rows[i] = np.where(swap, rows[i], rows[k]), np.where(swap, -rows[k], rows[i])
        for i in range(k + 1, len(rows)):
            rows[i] = rows[i] - rows[k] * np.where(rows[k][k] == 0, 0.0, rows[i][k] / rows[k][k])
    return rows


@_on_small_matrix
def _eliminate(a: Any, b: Any) -> Any:
    n = len(a)
    rows = _triangular(list(np.column_stack([a, b])))
    for k in reversed(range(n)):
        known = sum(rows[k][j] * rows[j][n:] for j in range(k + 1, n))
        rows[k][n:] = (rows[k][n:] - known) / rows[k][k]
    return np.stack([row[n:] for row in rows]).reshape(np.shape(b))


def _solve(a: Any, b: Any) -> Any:
    return _eliminate(a, b) if np.asarray(a).dtype == object else np.linalg.inv(a) @ b


@_on_small_matrix
def _cholesky(a: Any) -> Any:
    lower = np.zeros_like(a)
    for j in range(len(a)):
        column = a[j:, j] - np.sum(lower[j:, :j] * lower[j, :j], axis=1)
        lower[j:, j] = column / np.sqrt(column[0])
    return lower


def _sort(a: Any, axis: int = -1) -> Any:
    """Odd-even transposition, whose comparisons don't depend on the values."""
    rows = np.moveaxis(a, axis, 0).copy()
    if len(rows) > _LONGEST_SORT:
        return NotImplemented
    for k in range(len(rows)):
        low, high = rows[k % 2 : -1 : 2], rows[k % 2 + 1 :: 2]
        low[...], high[...] = np.minimum(low, high), np.maximum(low, high)
    return np.moveaxis(rows, 0, axis)


def _quantile(a: Any, q: Any) -> Any:
    ordered, place = np.sort(np.ravel(a)), np.asarray(q, float) * (np.size(a) - 1)
    low, high = (ordered[whole(place).astype(int)] for whole in (np.floor, np.ceil))
    return low + place % 1 * (high - low)


def _argmax(a: Any, axis: int | None = None) -> Any:
    entries = np.ravel(a) if axis is None else np.moveaxis(a, axis, 0)
    best, place = entries[0], np.array(0)
    for k, entry in enumerate(entries[1:], 1):
        best, place = np.maximum(best, entry), np.where(entry > best, k, place)
    return place


def _argsort(a: Any, kind: str | None = None) -> Any:
    """An entry's rank is the number of those that come before it."""
    if np.ndim(a) != 1 or len(a) > _LONGEST_SORT:
        return NotImplemented
    ranks = [sum(a[:i] <= a[i]) + sum(a[i + 1 :] < a[i]) for i in range(len(a))]
    places = [sum(i * (rank == k) for i, rank in enumerate(ranks)) for k in range(len(a))]
    return np.array(places, dtype=object)


def _bincount(x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if np.asarray(x).dtype == object:
        return NotImplemented
    sums = np.zeros_like(weights, shape=len(np.bincount(x, minlength=minlength)))
    for place, weight in zip(x, weights, strict=True):
        sums[place] += weight
    return sums


def _nan_to_num(
    x: Any, copy: bool = True, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if not copy:
        return NotImplemented
    largest = np.finfo(float).max
    x = np.where(x == math.inf, largest if posinf is None else posinf, x)
    x = np.where(x == -math.inf, -largest if neginf is None else neginf, x)
    return np.where(x != x, nan, x)


def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    return (abs(a - b) <= atol + rtol * abs(b)) | (a == b)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "norm": _norm,
    "vector_norm": _vector_norm,
    "matrix_norm": lambda x, *, keepdims=False, ord="fro": _norm(x, ord, (-2, -1), keepdims),
    "vecdot": _vecdot,
    "matmul": np.matmul,
    "astype": lambda x, dtype, *, copy=True: x.astype(dtype),
    "select": _select,
    "dot": _dot,
    "tensordot": contractions.tensordot,
    "inner": contractions.inner,
    "bincount": _bincount,
    "vdot": lambda a, b: np.sum(np.conjugate(np.ravel(a)) * np.ravel(b)),
    "solve": _solve,
    "inv": lambda a: _eliminate(a, np.eye(len(a))),
    "det": _on_small_matrix(
        lambda a: math.prod(row[k] for k, row in enumerate(_triangular(list(a))))
    ),
    "cholesky": _cholesky,
    "sort": _sort,
    "argsort": _argsort,
    "quantile": _quantile,
    "percentile": lambda a, q: _quantile(a, np.divide(q, 100)),
    "median": lambda a: _quantile(a, 0.5),
    "nansum": lambda a, axis=None: np.sum(np.where(a == a, a, 0.0), axis),
    "nanmean": lambda a, axis=None: np.nansum(a, axis) / np.sum(a == a, axis),
    "argmax": _argmax,
    "argmin": lambda a, axis=None: _argmax(-a, axis),
    "count_nonzero": lambda a, axis=None: np.sum(a != 0, axis),
    "nan_to_num": _nan_to_num,
    "isclose": _isclose,
    "allclose": lambda *args, **options: np.all(_isclose(*args, **options)),
    "sinc": lambda x: np.where(x == 0, 1.0, np.sin(math.pi * x) / (math.pi * x)),
    "round": lambda a, decimals=0: np.rint(a * 10.0**decimals) / 10.0**decimals,
    "fix": np.trunc,
    # NumPy's own would put a mask in an array of booleans, and so branch at every entry.
    "roll": lambda a, shift, axis=None: np.roll(np.asarray(a, dtype=object), shift, axis),
    "real": lambda val: val.real,
    "imag": lambda val: val.imag,
    "angle": lambda z, deg=False: np.arctan2(z.imag, z.real) * (180 / math.pi if deg else 1),
}
FUNCTIONS["around"] = FUNCTIONS["round"]

# NumPy's own code for these only moves entries about and calls ufuncs, so it runs on symbols.
# The rest are refused: some silently do nothing to an array of objects.
STRUCTURAL = frozenset(
    """all amax amin any append apply_along_axis array_split atleast_1d atleast_2d average block
    broadcast_arrays broadcast_to clip column_stack concatenate convolve copy correlate cross
    cumprod cumsum cumulative_prod cumulative_sum delete diag diagflat diagonal diff dstack ediff1d
    einsum expand_dims fftshift fill_diagonal flip fliplr flipud hsplit hstack ifftshift insert kron
    matrix_transpose max mean meshgrid min moveaxis ndim outer pad polyval prod ptp put ravel repeat
    reshape rot90 shape size split squeeze stack std sum swapaxes take tile trace transpose
    trapezoid trapz tril triu unstack var vsplit vstack""".split()  # noqa: SIM905
)

"""Library functions that are linear in an array, such as filters and transforms, as matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.graph.dispatch import matmul
from levysde.graph.symbols import SymbolArray, has_complex, symbolic

NAMES = frozenset(
    """fft ifft rfft irfft fft2 ifft2 rfft2 irfft2 fftn ifftn dct idct dst idst gradient laplace
    convolve convolve1d convolve2d correlate correlate1d fftconvolve gaussian_filter
    gaussian_filter1d uniform_filter uniform_filter1d solve cho_solve lu_solve solve_banded
    solve_triangular spsolve cumulative_trapezoid simpson""".split()  # noqa: SIM905
)
_LONGEST = 2048
_ROUNDING = 1e-12
_MOST_TERMS = 1 << 17  # beyond which the library's own algorithm is faster


def apply(function: Callable[..., Any], otherwise: Any, *args: Any, **options: Any) -> Any:
    """Read the matrix off the function's values on unit vectors, if one argument has symbols."""
    places = [k for k, value in enumerate(args) if isinstance(value, SymbolArray)]
    is_matrix = "solve" in function.__name__ and places != [len(args) - 1]
    if len(places) != 1 or is_matrix or args[places[0]].size > _LONGEST:
        return otherwise(*args, **options)
    k, x = places[0], args[places[0]]

    def at(entries: Any) -> Any:
        return np.array(function(*args[:k], entries.reshape(x.shape), *args[k + 1 :], **options))

    parts = [(1, x)] if not has_complex(x) else [(1 + 0j, x.real), (1j, x.imag)]
    result = offset = at(np.zeros(x.size) * parts[0][0])
    for unit, part in parts:
        columns = [(at(unit * np.eye(1, x.size, j)) - offset).ravel() for j in range(x.size)]
        if np.count_nonzero(matrix := np.transpose(columns)) > _MOST_TERMS:
            return otherwise(*args, **options)
        trial = np.cos(np.arange(1.0, x.size + 1))  # it is not linear in a spacing, or in a width
        error = (at(unit * trial) - offset).ravel() - matrix @ trial
        if not (abs(error) <= _ROUNDING * (abs(matrix).sum() + abs(offset).max())).all():
            return otherwise(*args, **options)
        result = result + symbolic(matmul(matrix, part.ravel())).reshape(offset.shape)
    return result

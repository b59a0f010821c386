"""The linear systems of Newton's method, (1 - h Df) step = residual, for a large drift."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde._checks import FloatArray

_NUDGE = 1e-6  # larger than usual, since the stiff part is linear as a rule
_MOST_BANDS, _FEW_BANDS, _NARROW = 64, 9, 4
_ACCURACY = 1e-4
_MOST_KRYLOV = 2000
_VERY_STIFF = 2000.0  # beyond, a sparse LU is quicker than an iteration, if it fits
_OSCILLATING = 5.0  # all the bands together, in multiples of the diagonal
_MOST_FILL = 1e8  # the rows times their bandwidth
_LARGEST_DENSE = 2048

Solver = Callable[[FloatArray], "FloatArray | None"]


class NewtonSystem:
    """A lattice's Jacobian lies on a few bands, and so takes a few evaluations to find.

    For any other coupling the bands only precondition, and products are differences of the drift.
    """

    def __init__(self, drift: Callable[[FloatArray], FloatArray], dim: int) -> None:
        from scipy import sparse
        from scipy.sparse import linalg

        self._drift, self._dim, self._linalg = drift, dim, linalg
        self._tolerance = "rtol" if "rtol" in inspect.signature(linalg.cg).parameters else "tol"
        self._probes = np.random.default_rng(0).uniform(-1, 1, (2, dim))
        self._offsets = offsets = self._find_offsets()
        self._period = next(
            m
            for m in range(len(offsets), 2 * dim + 1)
            if len({o % m for o in offsets}) == len(offsets)
        )
        self._matrix = sparse.dia_array(
            (np.zeros((len(offsets), dim)), np.negative(offsets)), shape=(dim, dim)
        )
        self._diagonal = self._matrix.data[offsets.index(0)]
        wide = [o for o in offsets if abs(o) > _NARROW]
        self._is_chain = dim > 2 * _NARROW and all(abs(o) >= dim - _NARROW for o in wide)
        self._is_closed = bool(wide)

    def _find_offsets(self) -> list[int]:
        """Return the distances from a column to the rows that it moves, as some columns show."""
        dim, y = self._dim, 0.5 + 0.2 * self._probes[0]
        f, sizes = self._drift(y), {0: math.inf}
        inner = (np.arange(1, 13) * 0.6180339887 % 1 * dim).astype(int).tolist()
        # Where several fields lie end to end, each has corners of its own.
        seams = [dim // n * k for n in (2, 3, 4) if dim % n == 0 for k in range(1, n)]
        for j in {j % dim for j in (0, 1, 2, -3, -2, -1, *inner, *seams, *(j - 1 for j in seams))}:
            moved = y.copy()
            moved[j] += 0.01
            change = np.nan_to_num(abs(self._drift(moved) - f))
            rows = np.flatnonzero(change > 1e-9 * change.max())
            for i in rows[np.argsort(-change[rows], kind="stable")[: 2 * _MOST_BANDS]].tolist():
                sizes[i - j] = sizes.get(i - j, 0.0) + change[i]
        largest = sorted(sizes, key=lambda offset: -sizes[offset])
        return sorted(largest if len(largest) <= _MOST_BANDS else largest[:_FEW_BANDS])

    def _product(self, v: FloatArray) -> FloatArray:
        """Return (1 - h Df) v, by a difference."""
        if not (reach := abs(v / self._nudges).max()):
            return v
        return v - self._h * reach * (self._drift(self._y + v / reach) - self._f)  # type: ignore[no-any-return]

    def renew(
        self, y: FloatArray, f: FloatArray, h: float, nudges: FloatArray | None
    ) -> FloatArray:
        """Linearise at y. Return the size of h |Df| |y|, which bounds the residual's rounding."""
        dim, period, data, sizes = self._dim, self._period, self._matrix.data, abs(y)
        share = 0.999 if nudges is None else 0.9  # of rows: short nudges leave some to rounding
        if nudges is None:
            usual = np.sort(sizes[:: dim // 32 | 1])
            nudges = _NUDGE * (sizes + (usual[len(usual) // 2] or sizes.mean() or 1.0))
        self._y, self._f, self._h, self._nudges = y, f, h, nudges
        for colour in range(min(period, dim)):
            moved = y.copy()
            moved[colour::period] += nudges[colour::period]
            change = self._drift(moved) - f
            for band, offset in zip(data, self._offsets, strict=True):
                first = colour + max(-((colour + offset) // period), 0) * period
                columns = band[first : dim - max(offset, 0) : period]
                columns[:] = change[first + offset :: period][: len(columns)]
        data *= -h / nudges
        self._diagonal += 1

        v = nudges * (0.5 + self._probes[0]) / _NUDGE
        truth, banded = self._product(v), self._matrix @ v
        self._exact = bool(
            (abs(truth - banded) <= _ACCURACY * (abs(truth) + abs(v))).mean() > share
        )
        u = self._probes[1]
        other = self._matrix @ u if self._exact else self._product(u)
        asymmetry = abs(np.einsum("i,i", u, truth) - np.einsum("i,i", v, other))
        self._symmetric = asymmetry < _ACCURACY * math.sqrt(np.einsum("i,i,i", u, u, truth**2))
        self._solvers = self._choose()
        self._solver: Solver | None = None
        if self._exact:
            return np.asarray(_sizes_of(self._matrix, sizes))
        return np.maximum(*(abs(self._product(sizes * probe)) for probe in self._probes))

    def is_on_the_branch(self) -> bool:
        """At the root of a blow-up, which is no solution, some component runs the wrong way."""
        j = int(self._diagonal.argmin())
        return bool(self._diagonal[j] > 0 or self._product(np.eye(1, self._dim, j)[0])[j] > 0)

    def solve(self, residual: FloatArray) -> FloatArray | None:
        """Return the step, by the first method that finds one."""
        while self._solver or self._solvers:
            self._solver = self._solver or self._solvers.pop(0)()
            step = self._solver(residual) if self._solver else None
            if step is not None and math.isfinite(step.sum()):
                return step
            self._solver = None
        return None

    def _choose(self) -> list[Callable[[], Solver | None]]:
        krylov = [lambda: self._krylov("cg")] * bool(self._symmetric)
        krylov.append(lambda: self._krylov("bicgstab"))
        robust = self._dense if self._dim <= _LARGEST_DENSE else lambda: self._krylov("lgmres")
        # BiCGSTAB stalls on the imaginary eigenvalues of a wave equation.
        weights = abs(self._matrix.data[:, :: self._dim // 32 | 1]).sum(axis=1)
        oscillates = weights.sum() > _OSCILLATING * weights[self._offsets.index(0)]
        oscillates &= not self._symmetric
        if not self._exact:
            return [lambda: self._krylov("lgmres")] * int(oscillates) + [*krylov, robust]
        if self._is_chain and not self._is_closed:
            return [self._banded]
        if oscillates:
            return [functools.partial(self._sparse_lu, "COLAMD"), robust, *krylov]
        if not self._is_chain and np.median(self._diagonal[:: self._dim // 32 | 1]) > _VERY_STIFF:
            return [self._sparse_lu, *krylov]
        return [*krylov, self._sparse_lu]

    def _krylov(self, name: str) -> Solver:
        linalg, shape = self._linalg, (self._dim, self._dim)
        product = self._matrix.__matmul__ if self._exact else self._product
        inverse = 1 / np.maximum(self._diagonal, 1.0)
        near = (self._exact and self._is_chain and self._banded()) or (lambda v: inverse * v)
        matrix, approximate = (
            linalg.LinearOperator(shape, each, dtype=np.float64) for each in (product, near)
        )
        most = _MOST_KRYLOV // 30 if name == "lgmres" else _MOST_KRYLOV
        options = {self._tolerance: _ACCURACY, "atol": 0.0, "maxiter": most, "M": approximate}

        def solve(residual: FloatArray) -> FloatArray | None:
            scale = abs(residual).max()  # SciPy's tests for a breakdown are absolute
            step, unfinished = getattr(linalg, name)(matrix, residual / scale, **options)
            return None if unfinished else scale * step

        return solve

    def _banded(self) -> Solver | None:
        """LAPACK's LU of the bands near the diagonal, which leaves out the corners of a ring."""
        from scipy.linalg import lapack

        near = {
            o: b for o, b in zip(self._offsets, self._matrix.data, strict=True) if abs(o) <= _NARROW
        }
        if list(near) == [-1, 0, 1]:
            *factors, singular = lapack.dgttrf(near[1][:-1], near[0], near[-1][1:])
            return None if singular else lambda b: lapack.dgttrs(*factors, b)[0]
        above, below = -min(near), max(near)
        packed = np.zeros((2 * below + above + 1, self._dim), order="F")
        for offset, band in near.items():
            packed[below + above + offset] = band
        lu, pivots, singular = lapack.dgbtrf(packed, below, above, overwrite_ab=True)
        return None if singular else lambda b: lapack.dgbtrs(lu, below, above, b, pivots)[0]

    def _sparse_lu(self, order: Any = "MMD_AT_PLUS_A") -> Solver | None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        matrix = self._matrix.tocsc()
        places, entries = np.argsort(reverse_cuthill_mckee(matrix)), matrix.tocoo()
        if self._dim * float(abs(places[entries.row] - places[entries.col]).max()) > _MOST_FILL:
            return None
        try:
            solve: Solver = self._linalg.splu(matrix, order, diag_pivot_thresh=0.01).solve
        except RuntimeError:  # singular
            return None
        return solve

    def _dense(self) -> Solver | None:
        from scipy.linalg import lapack

        lu, pivots, singular = lapack.dgetrf(
            np.array(list(map(self._product, np.eye(self._dim)))).T
        )
        return None if singular else lambda b: lapack.dgetrs(lu, pivots, b)[0]


def _sizes_of(matrix: Any, sizes: FloatArray) -> FloatArray:
    total, dim = np.zeros(len(sizes)), len(sizes)
    for band, offset in zip(matrix.data, (-matrix.offsets).tolist(), strict=True):
        columns = slice(max(-offset, 0), dim - max(offset, 0))
        total[columns.start + offset : columns.stop + offset] += abs(band[columns]) * sizes[columns]
    return total

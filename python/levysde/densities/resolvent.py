"""Solves (shift - A) u = b, and its transpose."""

import inspect
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, gmres

from levysde._checks import FloatArray
from levysde.densities.generator import Matrix
from levysde.densities.line import TINY, IntArray

STALLED = "the linear solver stalled"
_LEAF = 24
_NEAR = 3  # cells, within which jumps along the slow axis enter the band
_GMRES_ERROR, _GMRES = 1e-8, {"restart": 150, "maxiter": 2}


class DenseElimination:
    """Elimination in the manner of Grassmann, Taksar and Heyman, for one component.

    A pivot is taken from its row's known sum, not by subtraction. Rounding then loses no mass,
    which in a narrow cell or a deep well would outweigh the true rate of leaving.
    """

    converged = True

    def __init__(self, matrix: Matrix, shift: FloatArray | float) -> None:
        factors = -matrix.dense()
        _eliminate(factors, shift + matrix.loss)
        n, width = len(factors), max(linalg.bandwidth(factors))
        unpivoted = np.arange(n, dtype=np.int32)
        if 3 * width >= n:
            self._solve = partial(linalg.lapack.dgetrs, np.asfortranarray(factors), unpivoted)
        else:  # as without jumps
            band = np.zeros((3 * width + 1, n), order="F")
            for k in range(-width, width + 1):
                band[2 * width - k, max(k, 0) : n + min(k, 0)] = factors.diagonal(k)
            self._solve = partial(linalg.lapack.dgbtrs, band, width, width, ipiv=unpivoted)

    def solve(self, b: FloatArray, *, transposed: bool = False) -> FloatArray:
        return np.asarray(self._solve(b, trans=int(transposed))[0])


def _eliminate(a: FloatArray, sums: FloatArray) -> None:
    """Overwrite a with its LU factors. Its diagonal is implied by the sums of its rows."""
    if len(a) <= _LEAF:
        work = np.column_stack([a, -sums])
        for k in range(len(a)):
            row, column = work[k, k + 1 :], work[k + 1 :, k]
            work[k, k] = pivot = -row.sum() or TINY
            column /= pivot
            work[k + 1 :, k + 1 :] -= column[:, None] * row
        a[...] = work[:, :-1]
        return
    h = len(a) // 2
    _eliminate(a[:h, :h], sums[:h] - a[:h, h:].sum(axis=1))
    first, right = np.asfortranarray(a[:h, :h]), np.column_stack([a[:h, h:], sums[:h]])
    right = linalg.blas.dtrsm(1.0, first, right, lower=1, diag=1)
    a[:h, h:], a[h:, :h] = right[:, :-1], linalg.blas.dtrsm(1.0, first, a[h:, :h], side=1)
    update = a[h:, :h] @ right
    a[h:, h:] -= update[:, :-1]
    _eliminate(a[h:, h:], sums[h:] - update[:, -1])


class Banded:
    """For two components: LU of the band, and GMRES for the long jumps that lie outside it."""

    def __init__(self, matrix: Matrix, shift: FloatArray | float) -> None:
        self._matrix, self._shift, self.converged = matrix, shift, True
        shape, size = matrix.shape, len(matrix.loss)
        # The band holds every jump along the axis that runs fastest.
        bands = [n * (2 if 1 - axis in matrix.circles else 1) for axis, n in enumerate(shape)]
        fast = next(iter(matrix.blocks)) if len(matrix.blocks) == 1 else int(np.argmin(bands))
        self._whole = set(matrix.blocks) <= {fast}
        numbers = np.arange(size).reshape(shape)
        slow = np.arange(shape[1 - fast])
        if 1 - fast in matrix.circles:  # folded in two, so that its ends are neighbours
            slow = np.argsort(np.minimum(slow, len(slow) - 0.5 - slow))
        self._order = np.moveaxis(numbers, fast, -1)[slow].ravel()
        near = matrix.local
        for axis, blocks in matrix.blocks.items():
            along = np.arange(shape[axis])
            apart = np.abs(along[:, None] - along)
            apart = np.minimum(apart, len(along) - apart) if axis in matrix.circles else apart
            i, j = np.nonzero((apart <= _NEAR) | (axis == fast))
            lines = np.moveaxis(numbers, axis, -1)
            values = np.broadcast_to(blocks[:, i, j], (len(lines), len(i))).ravel()
            near = near + sparse.csr_matrix((values, (lines[:, i].ravel(), lines[:, j].ravel())))
        near = sparse.diags(shift * np.ones(size)) - sparse.diags(matrix.moving) @ near
        self._scales = 1 / abs(near).max(axis=1).toarray().ravel()
        near = (sparse.diags(self._scales) @ near).tocsr()[self._order][:, self._order].tocoo()
        self._width = width = int(np.abs(near.row - near.col).max())
        band = np.zeros((3 * width + 1, size), order="F")
        band[2 * width + near.row - near.col, near.col] = near.data
        self._band, self._pivots, _ = linalg.lapack.dgbtrf(band, width, width, overwrite_ab=True)

    def _near(self, b: FloatArray, transposed: bool) -> FloatArray:
        right = (b if transposed else b * self._scales)[self._order]
        x = np.empty_like(b)
        x[self._order] = linalg.lapack.dgbtrs(
            self._band, self._width, self._width, right, self._pivots, trans=int(transposed)
        )[0]
        return x * self._scales if transposed else x

    def solve(self, b: FloatArray, *, transposed: bool = False) -> FloatArray:
        start = self._near(b, transposed)
        if self._whole or not b.any():
            return start

        def apply(x: FloatArray) -> FloatArray:
            moved = self._matrix.times(x, transposed=transposed)
            return self._near(self._shift * x - moved, transposed)

        operator = LinearOperator((len(b), len(b)), apply, dtype=float)
        tolerance = _GMRES_ERROR * np.linalg.norm(start)  # SciPy has renamed its relative one
        relative: Any = {"rtol" if "rtol" in inspect.signature(gmres).parameters else "tol": 0}
        x, failed = gmres(operator, start, start, atol=tolerance, **(relative | _GMRES))
        self.converged &= not failed
        return np.asarray(x)


class Regenerating:
    """For two components, where rounding would outweigh the rate of leaving a deep well.

    Paths are removed at a node in each well, which makes the band well conditioned. The chain
    between those nodes puts them back, and is eliminated as in `DenseElimination`.
    """

    def __init__(self, matrix: Matrix, shift: FloatArray, nodes: IntArray) -> None:
        units = np.equal.outer(nodes, np.arange(len(shift))).astype(float)
        rates = np.array([np.abs(matrix.times(unit)).max() for unit in units])
        self._solver, self._nodes = Banded(matrix, shift + rates @ units), nodes
        self._removed = np.array([self._solver.solve(b) for b in rates[:, None] * units])
        self._returned = np.array([self._solver.solve(b, transposed=True) for b in units])
        factors = -self._removed[:, nodes].T
        self.leaving = self._solver.solve(shift + matrix.loss)  # the chance to leave before that
        _eliminate(factors, self.leaving[nodes])
        self._factors = factors, np.arange(len(nodes), dtype=np.int32)

    @property
    def converged(self) -> bool:
        return self._solver.converged

    def solve(self, b: FloatArray, *, transposed: bool = False) -> FloatArray:
        x = self._solver.solve(b, transposed=transposed)
        right = self._removed @ b if transposed else x[self._nodes]
        weights = linalg.lapack.dgetrs(*self._factors, right, int(transposed))[0]
        return np.asarray(x + weights @ (self._returned if transposed else self._removed))


Resolvent = DenseElimination | Banded


def resolvent(matrix: Matrix, shift: FloatArray | float) -> Resolvent:
    return (DenseElimination if len(matrix.shape) == 1 else Banded)(matrix, shift)

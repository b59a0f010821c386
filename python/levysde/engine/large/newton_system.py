"""The linear systems of Newton's method, (1 - h Df) step = residual, for a large drift."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray
from levysde.arrays.program import zeros
from levysde.engine.large.krylov import ACCURACY, ConjugateResiduals

if TYPE_CHECKING:
    from levysde.engine.large.implicit import ImplicitStep

_FEW_ITERATIONS = 300  # about the cost of a sparse LU
_MOST_ITERATIONS, _INNER_ITERATIONS = 6000, 30
_TINY = 1e-12
_MOST_FILL = 1e8  # the rows times their bandwidth
_LARGEST_DENSE = 2048

Inverse = Callable[[FloatArray], object]  # works in place
Method = Callable[[float], bool]


class NewtonSystem:
    """Products with the Jacobian at `base` are differences of the drift, so no matrix is kept.

    The quickest method that works is used: an iteration with the diagonal or a chain's own
    factors, then with a sparse LU if that fits, and last SciPy's slower iterations.

    Attributes
    ----------
    folds : bool
        Whether y - h f(y) has been seen to decrease in some direction, since the last `renew`.
    is_lopsided : bool
        Set it if one component's rounding would swamp an iteration. Factors then serve alone.
    """

    base: FloatArray
    base_f: FloatArray
    nudges: FloatArray
    weights: FloatArray
    residual: FloatArray
    direction: FloatArray
    image: FloatArray
    step: FloatArray

    def __init__(self, owner: ImplicitStep) -> None:
        self.owner, self.h, self.folds, self.is_lopsided = owner, 0.0, False, False
        self._dim = dim = len(owner.y)
        self.base, self.base_f, self.nudges, self.weights = (zeros(dim) for _ in range(4))
        self.residual, self.direction, self.image = (zeros(dim) for _ in range(3))
        self.step = owner.step
        self._probe = np.random.default_rng(0).integers(-127, 128, dim, dtype=np.int8)
        self._period = owner.bands.period(for_all=False)

    def _changes(self, period: int) -> Iterator[tuple[int, FloatArray]]:
        """Nudge the columns that lie `period` apart, from each start in turn."""
        y, base = self.owner.y, self.base
        y[:] = base
        for first in range(min(period, self._dim)):
            y[first::period] += self.nudges[first::period]
            self.owner.evaluate()
            y[first::period] = base[first::period]
            yield first, self.owner.f

    def renew(self, h: float, slack: FloatArray) -> None:
        """Linearise at `base`. `slack` gets at most h |Df| |y|, the scale of rounding errors."""
        owner, diagonal, period = self.owner, self.weights, self._period
        for first, f in self._changes(period):
            np.subtract(f[first::period], self.base_f[first::period], out=diagonal[first::period])
        diagonal /= self.nudges
        diagonal *= -h
        diagonal += 1
        self.h, weakest = h, int(diagonal.argmin())
        least = diagonal[weakest]
        np.reciprocal(np.maximum(diagonal, 1.0, out=diagonal), out=self.weights)
        self.folds = least <= 0 and self._product(np.eye(1, self._dim, weakest)[0])[weakest] <= 0

        # Moves as small as the tolerance, since over longer ones the drift may steepen.
        sizes, slack[:] = np.multiply(self.base, _TINY / 128, out=self.direction), 0
        for probe in (each[::way] for each in (self._probe, abs(self._probe)) for way in (1, -1)):
            np.add(np.multiply(sizes, probe, out=owner.y), self.base, out=owner.y)
            owner.evaluate()
            np.fmax(slack, np.abs(np.subtract(owner.f, self.base_f, out=owner.f), owner.f), slack)
        slack *= h / _TINY

        owner.y[:], owner.f[:] = self.base, self.base_f
        if owner.chain and owner.chain.factorise(owner.evaluate, h, self.nudges):
            owner.chain.solve(v := self._probe.astype(float))  # it counts only if it is exact
            self.folds |= bool(abs(self._product(v) - self._probe).max() < 1 + 1e-3 * abs(v).max())
        owner.y[:] = self.base
        self._methods = self._in_turn()
        self._method: Method | None = None if math.isnan(least) else next(self._methods)

    def solve(self, find_residual: Callable[[], None], scale: float) -> bool:
        """Put the solution in `step`. The function puts the right side, over `scale`, in place."""
        while self._method and not self.folds:
            find_residual()
            if self._method(scale) and math.isfinite(self.step.sum()):
                self.step *= scale
                return True
            self._method = next(self._methods, None)
        return False

    def _in_turn(self) -> Iterator[Method]:
        chain, is_banded = self.owner.chain, self.owner.bands.is_complete
        if chain:
            yield functools.partial(self._iterate_with, chain.solve)
        if is_banded:
            yield functools.partial(self._iterate, 0 if self.is_lopsided else _FEW_ITERATIONS)
            if not self.folds and (inverse := self._sparse_lu()):
                yield functools.partial(self._iterate_with, inverse)
        yield functools.partial(self._iterate, _MOST_ITERATIONS)
        if self._dim <= _LARGEST_DENSE and (inverse := self._dense_lu()):
            yield functools.partial(self._iterate_with, inverse)
        # BiCGSTAB stalls on the imaginary eigenvalues of a wave equation.
        yield functools.partial(self._by_scipy, "bicgstab", _FEW_ITERATIONS)
        yield functools.partial(self._by_scipy, "lgmres", _MOST_ITERATIONS // _INNER_ITERATIONS)

    @functools.cached_property
    def _plain(self) -> ConjugateResiduals:
        return ConjugateResiduals(self, None)

    @functools.cached_property
    def _guided(self) -> ConjugateResiduals:
        return ConjugateResiduals(self, zeros(self._dim))

    def _iterate(self, most: int, scale: float) -> bool:
        is_solved = self._plain.solve(scale, most)
        if self._plain.is_blocked:
            self._look_along(self.residual * self.weights)
        return is_solved

    def _iterate_with(self, inverse: Inverse, scale: float) -> bool:
        if self.is_lopsided:
            self.step[:] = self.residual
            inverse(self.step)
            return True
        guess: Any = self._guided.guess

        def precondition() -> None:
            guess[:] = self.residual
            inverse(guess)

        is_solved = self._guided.solve(scale, _INNER_ITERATIONS, precondition)
        self._look_along(self.step)
        return is_solved

    def _look_along(self, u: FloatArray) -> None:
        """Look for a fold. Only a symmetric matrix can show one so: a wave has none."""
        if not self.folds and np.einsum("i,i", u, image := self._product(u)) < 0:
            v: FloatArray = self._probe.astype(float)
            forth, back = v * image, u * self._product(v)
            self.folds = bool(abs(forth.sum() - back.sum()) < ACCURACY * np.linalg.norm(forth))

    def _product(self, v: FloatArray) -> FloatArray:
        """Return (1 - h Df) v."""
        if not (reach := abs(v / self.nudges).max()):
            return v
        np.add(self.base, v / reach, out=self.owner.y)
        self.owner.evaluate()
        return v - self.h * reach * (self.owner.f - self.base_f)  # type: ignore[no-any-return]

    def _by_scipy(self, name: str, most: int, scale: float) -> bool:
        from scipy.sparse import linalg

        method, shape = getattr(linalg, name), (self._dim, self._dim)
        matrix, inverse = (
            linalg.LinearOperator(shape, each, dtype=np.float64)
            for each in (self._product, self.weights.__mul__)
        )
        tolerance = {"rtol" if "rtol" in inspect.signature(method).parameters else "tol": ACCURACY}
        self.step[:], unfinished = method(
            matrix, self.residual, atol=0.0, maxiter=most, M=inverse, **tolerance
        )
        return not unfinished

    def _sparse_lu(self) -> Inverse | None:
        from scipy import sparse
        from scipy.sparse import csgraph, linalg

        dim, offsets = self._dim, self.owner.bands.offsets
        period, data = self.owner.bands.period(for_all=True), np.zeros((len(offsets), dim))
        for colour, f in self._changes(period):
            change = f - self.base_f
            for band, offset in zip(data, offsets, strict=True):
                first = colour + max(-((colour + offset) // period), 0) * period
                columns = band[first : dim - max(offset, 0) : period]
                columns[:] = change[first + offset :: period][: len(columns)]
        data *= -self.h / self.nudges
        data[offsets.index(0)] += 1
        # Unless the diagonal dominates, rows will be exchanged, which spoils a symmetric order.
        is_dominant = abs(data).sum() < 5 * abs(data[offsets.index(0)]).sum()
        matrix = sparse.dia_array((data, np.negative(offsets)), shape=(dim, dim)).tocsc()
        places, entries = np.argsort(csgraph.reverse_cuthill_mckee(matrix)), matrix.tocoo()
        if dim * float(abs(places[entries.row] - places[entries.col]).max()) > _MOST_FILL:
            return None
        try:
            lu = linalg.splu(matrix, "MMD_AT_PLUS_A" if is_dominant else "COLAMD", 0.01)
        except RuntimeError:  # singular
            return None
        return lambda v: np.copyto(v, lu.solve(v))

    def _dense_lu(self) -> Inverse | None:
        from scipy.linalg import lapack

        columns = np.array(list(map(self._product, np.eye(self._dim))))
        lu, pivots, singular = lapack.dgetrf(columns.T, overwrite_a=True)
        return None if singular else lambda v: np.copyto(v, lapack.dgetrs(lu, pivots, v)[0])

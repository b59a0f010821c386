"""Carries masses through time: w' = A^T w."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import expm

from levysde._checks import FloatArray
from levysde.densities.generator import Generator, Matrix
from levysde.densities.line import TINY
from levysde.densities.masses import LEAST_SURVIVAL
from levysde.densities.resolvent import Resolvent, resolvent

_BASIS = 60
_MOST_RESTARTS = 150
_MOST_STEPS = 3000
_ITERATION_SHARE = 0.03  # of the tolerance, for the solution of a stage

# Hairer and Wanner's L-stable method of order 4, whose diagonal is 1/4 throughout.
_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_ROWS = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_ERROR = np.array([25 / 24 - 59 / 48, 17 / 96 - 49 / 48, 125 / 16 - 225 / 32, 0, 1 / 4])
_SPACE_RANGE, _TIMES_PER_SPACE = 10, 30  # one Krylov space serves times within this ratio
_SHIFT_TIME, _KRYLOV_SHIFTS = 10, (0.4, 2.5)  # shift times time; the ratios that keep its factors
_SHORTER, _LONGER = 3, 1.5  # by which a space's span changes after a failure, and after a success
_INVARIANT = 1e-14  # the norm of a new direction
_EMPTY, _LEAST_SCALE = 1e-150, 1e-4  # norms of the masses
_FIRST_STEP, _FEWEST_STEPS = 1e-4, 20  # over the first time, and in the whole span
_SAFETY, _STRETCH, _LEAST_FACTOR, _MOST_FACTOR = 0.9, 0.95, 0.2, 4  # of a step's length
_STAGE_SHIFTS, _ITERATIONS = (0.7, 1.4), 10  # the ratios for which a stage iterates on old factors


class Stalled(Exception):
    """The time steps have become too many."""


def steady(
    matrix: Matrix, masses: FloatArray, times: FloatArray, tol: float
) -> Iterator[FloatArray]:
    """Yield exp(t A^T) w at positive times, from Krylov spaces of one resolvent each."""
    t, longest, pending, shift = 0.0, math.inf, list(times), math.nan
    for _ in range(_MOST_RESTARTS + len(times)):
        span = min(longest, _SPACE_RANGE * (pending[0] - t), pending[-1] - t)
        targets = [time for time in pending[:_TIMES_PER_SPACE] if time - t <= span] or [t + span]
        wanted = _SHIFT_TIME / math.sqrt((targets[0] - t) * (targets[-1] - t))
        if not _KRYLOV_SHIFTS[0] < shift / wanted < _KRYLOV_SHIFTS[1]:
            shift, solver = wanted, resolvent(matrix, wanted)
        results = _krylov(solver, shift, masses, np.array(targets) - t, tol)
        longest = (targets[-1] - t) / _SHORTER if results is None else _LONGER * longest
        if results is None:
            continue
        t, masses = targets[-1], results[-1]
        if t >= pending[0]:
            yield from results
            if not (pending := pending[len(targets) :]):
                return
    raise Stalled


def _krylov(
    solver: Resolvent, shift: float, masses: FloatArray, times: FloatArray, tol: float
) -> FloatArray | None:
    # The space starts from a smoothed vector, which keeps the narrowest cells' rates out of it.
    for _ in range(2):
        masses = shift * solver.solve(masses, transposed=True)
    norm = float(np.linalg.norm(masses))
    if norm < _EMPTY:
        return np.zeros((len(times), len(masses)))
    basis, hessenberg = np.zeros((_BASIS + 1, len(masses))), np.zeros((_BASIS + 1, _BASIS))
    basis[0], before = masses / norm, np.full((1, 1), np.inf)
    for m in range(1, _BASIS + 1):
        vector = shift * solver.solve(basis[m - 1], transposed=True)
        for _ in range(2):
            hessenberg[:m, m - 1] += (overlaps := basis[:m] @ vector)
            vector -= overlaps @ basis[:m]
        hessenberg[m, m - 1] = rest = np.linalg.norm(vector)
        basis[m] = vector / rest
        if m % 4 and rest > _INVARIANT:
            continue
        inverse = np.linalg.inv(hessenberg[:m, :m])
        small, first = shift * (np.eye(m) - inverse), norm * inverse @ inverse[:, 0]
        results = np.array([expm(t * small) @ first for t in times]) @ basis[:m]
        allowed = tol * np.clip(np.abs(results).sum(axis=1), _LEAST_SCALE * norm, 2)
        if rest <= _INVARIANT or np.all(np.abs(results - before).sum(axis=1) <= allowed):
            return np.asarray(results)
        before = results
    return None


def changing(
    generator: Generator,
    masses: FloatArray,
    start: float,
    times: FloatArray,
    stops: FloatArray,
    tol: float,
) -> Iterator[FloatArray]:
    """Yield the masses at the times, by adaptive Runge-Kutta steps that also end at the stops."""
    t, h, steps = start, _FIRST_STEP * (times[0] - start), 0
    stages, moving = _Stages(), generator.moving.ravel()
    for time in np.union1d(times, stops[stops < times[-1]]):
        while t < time:
            if (steps := steps + 1) > _MOST_STEPS + len(times) + len(stops):
                raise Stalled
            # Where paths end, the error is relative to those that are left.
            share = min(max(float(np.abs(masses) @ moving), LEAST_SURVIVAL), 1)
            stages.tol = _ITERATION_SHARE * share * tol
            count = math.ceil((time - t) / h * _STRETCH)
            step, slopes = (time - t) / count, np.zeros((len(_NODES), len(masses)))
            for k, matrix in enumerate(generator.at_each(t + _NODES * step)):
                known = masses + np.array(_ROWS[k]) @ slopes[:k]
                state = stages.solve(matrix, 4 / step, known, known + slopes[k - 1] / 4)
                slopes[k] = 4 * (state - known)
            # While the law is narrow its errors are too, and they even out as it spreads.
            allowed = share * tol * ((times[0] - start) / min(t + step - start, times[0] - start))
            error = np.abs(stages.filter(_ERROR @ slopes)).sum() / allowed
            if error <= 1:
                t, masses = (time if count == 1 else t + step), state
            factor = min(np.fmax(_SAFETY * (error + TINY) ** -0.25, _LEAST_FACTOR), _MOST_FACTOR)
            h = min(max(h * (factor > 1), step * factor), (times[-1] - start) / _FEWEST_STEPS)
        if time in times:
            yield masses


class _Stages:
    """Solves (shift - A(t))^T y = shift b by iterating on factors from another time and shift."""

    tol, _shift = 0.0, math.nan

    def solve(self, matrix: Matrix, shift: float, b: FloatArray, y: FloatArray) -> FloatArray:
        if _STAGE_SHIFTS[0] < shift / self._shift < _STAGE_SHIFTS[1]:
            change, last = matrix.minus(self._matrix).transposed(), math.inf
            for _ in range(_ITERATIONS):
                right = shift * b + (self._shift - shift) * y + change(y)
                y, previous = self._solver.solve(right, transposed=True), y
                if (size := np.abs(y - previous).sum()) < self.tol:
                    return y
                if not size < 0.5 * last:
                    break
                last = size
        self._matrix: Matrix = matrix
        self._solver: Resolvent = resolvent(matrix, shift)
        self._shift = shift
        return self._solver.solve(shift * b, transposed=True)

    def filter(self, error: FloatArray) -> FloatArray:
        """Remove the stiff part of an error estimate, which the method itself damps."""
        return self._solver.solve(self._shift * error, transposed=True)

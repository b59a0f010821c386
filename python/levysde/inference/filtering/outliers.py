"""Outlying observations: where to aim large jumps, and when the particles have lost the state."""

import math
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.filtering.problem import Marginals, Problem

_RAREST, _LONGEST = 1e-12, 1e3  # of an aimed jump: its chance in a step, and its size in usual ones
# Shares of the particles. So many scouts jump that they are resampled at each row, and so each jump
# starts from a likely state.
_SCOUTING, _AIMED = 0.6, 0.4
_SURPRISE = 30  # the factor by which a jump must suit an observation better than the particles do
_UNREACHED = 0.1  # a variance gamma law, the worst that was tried, loses up to this share
_UNUSUAL, _OUTLYING = 0.1, 1e-3  # a tail's probability that counts, and the most that it does
_CONVINCING = 12  # the logarithm of the odds against a false alarm, roughly


def tails_for(problem: Problem, dt: float) -> list[Any]:
    from levysde.densities.jump_tails import jump_tails  # the grid is slow to import

    tails = jump_tails(problem.model, dt, _RAREST, whole=True)
    return [tail.up_to(_LONGEST) for tail in tails]


def blind_aims(problem: Problem) -> FloatArray:
    """Return, for each row, the share of the particles that jump, a column of dL, and a size."""
    return np.tile([_SCOUTING, math.nan, math.nan], (len(problem), 1))


def aims_from(problem: Problem, terms: FloatArray, best: FloatArray) -> FloatArray:
    """Aim at the jumps that served scouts best. After missing rows, any of them may have had it."""
    n, seen = len(problem), np.flatnonzero(~np.isnan(problem.record.x).all(axis=1))
    gaps, aims = np.diff(seen, prepend=-1), np.zeros((n, 3))
    shares = _AIMED / gaps * (best[seen, 0] - terms[seen] > math.log(_SURPRISE))
    aims[: seen[-1] + 1] = np.column_stack([shares, best[seen, 1:]]).repeat(gaps, axis=0)
    return aims


def allowance(surprises: FloatArray, size: int) -> float:
    """Return a share of how far runs of surprising rows lie beyond the reach of plain particles."""
    great = surprises > math.log(_SURPRISE)
    totals = np.bincount(np.cumsum(~great), np.where(great, surprises, 0))
    return _UNREACHED * float(np.linalg.norm((totals - math.log(size)).clip(0)))


def residuals_at_mean(problem: Problem, filtered: Marginals) -> FloatArray:
    """A cheap stand-in for the residuals, as (row, column)."""
    mean, found = filtered.mean, []
    laws = problem.observation.laws()(
        [*mean.T, *np.vstack([mean[0], mean[:-1]]).T, *problem.values.T]
    )
    for (family, given), y in zip(laws, problem.record.x.T, strict=True):
        found.append(np.mean([family.call("cdf", y - k, given) for k in {0, family.discrete}], 0))
    return np.transpose(found)


def astray(residuals: FloatArray) -> slice:
    """Return the rows, if any, in which the observations stay far to one side. This is CUSUM."""
    chances = np.hstack([residuals, 1 - residuals]).clip(_OUTLYING)
    sums = np.cumsum(np.nan_to_num(np.log(_UNUSUAL / chances)), axis=0)
    rises = sums - np.minimum.accumulate(sums.clip(None, 0), axis=0)
    last, column = np.unravel_index(rises.argmax(), rises.shape)
    if rises[last, column] < _CONVINCING + math.log(residuals.size):
        return slice(0, 0)
    return slice(int(np.flatnonzero(rises[:last, column] == 0).max(initial=-1)) + 1, int(last) + 1)

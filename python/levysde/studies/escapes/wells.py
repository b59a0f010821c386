"""Looks for starts in the region that the paths don't forget, such as a second well.

A rate of escape from the well of x0 gives the mean time only if all starts have that rate.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from levysde.engine.grid import Grid
from levysde.engine.job import Batch, Share
from levysde.studies.escapes.pooling import pooled, rate
from levysde.tracing.points import inside

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.studies.escapes.repeats import Repeat, Repeater

_SCATTERED = 128
_RADII = 2.0 ** np.arange(-1.5, 3, 0.5)  # times the size of an escape
_MOST_STRAYS, _REPEATS = 3, 3
_NOTICEABLE, _SIGNIFICANT = math.log(1.5), 4


def find_other_well(
    repeater: Repeater, grid: Grid, n_paths: int, repeats: Sequence[Repeat]
) -> FloatArray | None:
    """Return a state from which the rate of escape is another. NaN if that is too dear to tell."""
    if repeater.affords(grid, _SCATTERED) < 1:
        return np.full(repeater.escape.model.dim, np.nan)
    usual, error = pooled(rate, repeats)
    noise = error * math.sqrt(1 + len(repeats) / _REPEATS)
    for stray in _strays(repeater, grid, repeats):
        if repeater.affords(grid, n_paths) < _REPEATS:
            return np.full_like(stray, np.nan)
        theirs, _ = pooled(
            rate, repeater.run(grid, n_paths, _REPEATS, keep_paths=False, x0=stray[None])
        )
        if not (
            theirs > 0 and abs(math.log(theirs / usual)) < max(_NOTICEABLE, _SIGNIFICANT * noise)
        ):
            return np.asarray(stray)
    return None


def _strays(repeater: Repeater, grid: Grid, repeats: Sequence[Repeat]) -> list[FloatArray]:
    """Return where paths from scattered starts still are, apart from those from x0."""
    escape, model = repeater.escape, repeater.escape.model
    settling = Grid(grid.start, float(grid.times(grid.n_steps // 4)), grid.n_steps // 4)
    job = escape.job(settling, large_jumps=False)

    def survivors(starts: FloatArray) -> FloatArray:
        batches = list(
            repeater.study.map(job, Share(range(len(starts)), starts), _whole, count_failures=False)
        )
        repeater.cost += sum(batch.path_steps for batch in batches)
        rows = np.vstack([np.hstack([batch.final, batch.carried]) for batch in batches])
        states = rows[(rows[:, escape.rows[0]] > 0) & ~np.isnan(rows[:, 0]), : model.dim]
        return model.walls.reveal(states)

    def distances(states: FloatArray, centre: FloatArray) -> FloatArray:
        return np.abs(model.walls.difference(states.reshape(-1, model.dim).T, centre)).T

    bulk = survivors(np.resize(escape.x0, (_SCATTERED, model.dim)))
    paths = [x for repeat in repeats for _, x in repeat.paths]
    if not len(bulk) or not paths:
        return []
    centre = bulk[np.abs(bulk - np.median(bulk, axis=0)).sum(axis=1).argmin()]
    size = np.median([distances(x, centre).max(axis=0) for x in paths], axis=0)
    random = np.random.default_rng(0)
    moves = random.standard_normal((2 * _SCATTERED, model.dim))
    moves[::2] *= random.integers(model.dim, size=(_SCATTERED, 1)) == np.arange(model.dim)
    moves *= random.choice(_RADII, (len(moves), 1)) / np.abs(moves).max(axis=1, keepdims=True)
    starts = inside(model.walls.wrap(centre + size * moves), model.low, model.high)
    others = survivors(starts)

    unit = 1.5 * np.quantile(distances(bulk, centre), 0.95, axis=0) + 0.1 * size + 1e-300
    apart, found = (distances(others, centre) / unit).max(axis=1), list["FloatArray"]()
    while len(found) < _MOST_STRAYS and apart.max(initial=0) > 2:
        found.append(others[apart.argmax()])
        apart = np.minimum(apart, (distances(others, found[-1]) / unit).max(axis=1))
    return found


def _whole(batch: Batch) -> Batch:
    return batch

"""Looks for starts in the region that the paths don't forget, such as a second well.

A rate of escape from the well of x0 gives the mean time only if all starts have that rate.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import stats

from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.engine.job import Batch, Share
from levysde.studies.escapes.pooling import mean_time, pooled, rate
from levysde.studies.escapes.repeats import Repeat, Repeater
from levysde.tracing.points import inside

_SCATTERED = 128
_RADII = 2.0 ** np.arange(-1.5, 3, 0.5)  # times the size of an escape
_MOST_STRAYS, _REPEATS = 3, 3
_NOTICEABLE, _SIGNIFICANT = math.log(1.5), 4
_PASSING = 4  # lifetimes in a run: a state that is left so soon holds no time unseen
_MOST_REGIMES = 8
_SPREADING = 1.45  # in a fourfold time: a random walk's moves double, and a settled one's stay
_TRIMMED = 0.05  # of the moves, at each end


def find_other_well(
    repeater: Repeater, grid: Grid, n_paths: int, repeats: Sequence[Repeat]
) -> FloatArray | None:
    """Return a state from which the rate of escape is another. NaN if that is too dear to tell."""
    if repeater.affords(grid, 4 * _SCATTERED) < 1:
        return np.full(repeater.escape.model.dim, np.nan)
    usual, error = pooled(rate, repeats)
    allowed = max(_NOTICEABLE, _SIGNIFICANT * error * math.sqrt(1 + len(repeats) / _REPEATS))
    reached, strays = _strays(repeater, grid, repeats)
    for k, stray in enumerate(reached + strays):
        if repeater.affords(grid, n_paths) < _REPEATS:
            return np.full_like(stray, np.nan)
        others = repeater.run(grid, n_paths, _REPEATS, keep_paths=False, x0=stray[None])
        theirs, _ = pooled(rate, others)
        if k >= len(reached) and theirs * (grid.end - grid.start) > _PASSING:
            continue
        if not (theirs > 0 and abs(math.log(theirs / usual)) < allowed):
            return np.asarray(stray)
    return None


def _strays(
    repeater: Repeater, grid: Grid, repeats: Sequence[Repeat]
) -> tuple[list[FloatArray], list[FloatArray]]:
    """Return where paths from x0 will be in the long run, and where scattered ones still are."""
    escape, model = repeater.escape, repeater.escape.model

    def survivors(starts: FloatArray) -> FloatArray:
        states = _ends(repeater, grid, grid.n_steps // 4, starts)
        return np.asarray(states[~np.isnan(states[:, 0])])

    def distances(states: FloatArray, centre: FloatArray) -> FloatArray:
        return np.abs(model.walls.difference(states.reshape(-1, model.dim).T, centre)).T

    bulk = survivors(np.resize(escape.x0, (_SCATTERED, model.dim)))
    paths = [x for repeat in repeats for _, x in repeat.paths]
    if not len(bulk) or not paths:
        return [], []
    centre = bulk[np.abs(bulk - np.median(bulk, axis=0)).sum(axis=1).argmin()]
    size = np.median([distances(x, centre).max(axis=0) for x in paths], axis=0)
    random = np.random.default_rng(0)
    moves = random.standard_normal((2 * _SCATTERED, model.dim))
    moves[::2] *= random.integers(model.dim, size=(_SCATTERED, 1)) == np.arange(model.dim)
    moves *= random.choice(_RADII, (len(moves), 1)) / np.abs(moves).max(axis=1, keepdims=True)
    starts = inside(model.walls.wrap(centre + size * moves), model.low, model.high)
    fired = [x for x in escape.firings.outcomes(centre) if np.isfinite(x).all()]
    seen = np.vstack([bulk, *fired, *(x[:-1] for x in paths)])
    for i, values in enumerate(map(np.unique, seen.T)):
        if len(values) <= _MOST_REGIMES:  # it has no values in between
            starts[:, i] = random.choice(values, len(starts))
    fired = [inside(model.walls.wrap(x), model.low, model.high) for x in fired]
    others = survivors(np.vstack([starts, *fired]))
    on_walls = [
        np.where(np.arange(model.dim) == i, at, centre) for i, at, _ in model.walls.each("absorb")
    ]
    if on_walls and len(trapped := survivors(np.array(on_walls))):
        return [], [trapped[0]]

    unit = 1.5 * np.quantile(distances(bulk, centre), 0.95, axis=0) + 0.1 * size + 1e-300
    apart, found = (distances(others, centre) / unit).max(axis=1), list[FloatArray]()
    while len(found) < _MOST_STRAYS and apart.max(initial=0) > 2:
        found.append(others[apart.argmax()])
        apart = np.minimum(apart, (distances(others, found[-1]) / unit).max(axis=1))
    return _slowly_reached(repeater, grid, bulk, pooled(mean_time, repeats)[0]), found


def _slowly_reached(
    repeater: Repeater, grid: Grid, bulk: FloatArray, time: float
) -> list[FloatArray]:
    """Return where the components that still drift or spread will be, if they go on so long."""
    model = repeater.escape.model
    starts = np.resize(bulk, (2 * _SCATTERED, model.dim))
    ends = [
        _ends(repeater, grid, grid.n_steps // part, starts, first=part * len(starts))
        for part in (4, 1)
    ]
    moves = [np.transpose(model.walls.difference(x.T, starts.T))[~np.isnan(x[:, 0])] for x in ends]
    if not all(map(len, moves)):
        return []
    short, long = (stats.trim_mean(np.abs(each), _TRIMMED) for each in moves)
    growth = long / np.where(short > 0, short, np.inf)
    times = time / (grid.end - grid.start)
    if times < 1 or not (is_slow := growth > _SPREADING).any():
        return []
    stretch = is_slow * times ** (np.log(np.clip(growth, 1, 4)) / math.log(4))
    far = bulk[0] + stretch * np.quantile(moves[1], [0.2, 0.8], axis=0)
    return list(inside(model.walls.wrap(far), model.low, model.high))


def _ends(
    repeater: Repeater, grid: Grid, n_steps: int, starts: FloatArray, first: int = 0
) -> FloatArray:
    """Return where plain paths are after so many steps, or NaN for those that left or failed."""
    escape, model = repeater.escape, repeater.escape.model
    job = escape.job(Grid(grid.start, float(grid.times(n_steps)), n_steps), large_jumps=False)
    share = Share(range(first, first + len(starts)), starts)
    batches = list(repeater.study.map(job, share, _whole, count_failures=False))
    repeater.cost += sum(batch.path_steps for batch in batches)
    rows = np.vstack([np.hstack([batch.final, batch.carried]) for batch in batches])
    return model.walls.reveal(np.where(rows[:, [escape.rows[0]]] > 0, rows[:, : model.dim], np.nan))


def _whole(batch: Batch) -> Batch:
    return batch

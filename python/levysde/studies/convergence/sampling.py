"""Runs all step sizes on one noise path, and sums the errors over fixed groups of paths."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.engine.job import Batch, Job, Share
from levysde.engine.moments import total_moments
from levysde.engine.runner import PATH_GROUP, Runner
from levysde.engine.watches import Accumulate, Moments, Watch
from levysde.estimates.readout import on_level, reported_state
from levysde.graph.expressions import norm
from levysde.graph.symbols import SymbolArray
from levysde.model.compiled import Model
from levysde.studies.convergence.levels import Levels, Pair

ErrorKind = Literal["final", "max", "sup", "time-average"]

_GROUPS = 1024  # enough for a bootstrap, whose cost then does not grow with the paths


class Measure(NamedTuple):
    error: ErrorKind
    p: float


class Sums(NamedTuple):
    """Sums of v = |error|^p over the surviving paths of each group, with the groups last.

    `counts` is (group,); `first` and `second`, the sums of v and v^2, are (step size, group);
    `states` holds the sums of |final state|^p.
    """

    counts: FloatArray
    first: FloatArray
    second: FloatArray
    states: FloatArray


def sample_errors(
    runner: Runner,
    model: Model,
    levels: Levels,
    share: Share,
    measures: Sequence[Measure],
    exact: Sequence[int] | None,
) -> list[Sums]:
    """Return the sums for each measure, all from the same paths."""
    job = Job(model, levels.grid, strides=levels.strides)
    n_steps = levels.grid.n_steps
    watches: list[Watch] = []
    weights = []
    for error, p in measures:
        nodes = [_distance(model, levels, pair, exact, p) for pair in levels.pairs]
        at = _worst_steps(runner, job, share, nodes, levels) if error == "max" else None
        for i, (node, pair) in enumerate(zip(nodes, levels.pairs, strict=True)):
            if error == "time-average":
                steps = range(0, n_steps, pair.fine)
            elif error == "sup":
                steps = range(pair.coarse, n_steps + 1, pair.coarse)
            else:
                step = n_steps if at is None else at[i]
                steps = range(step, step + 1)
            watches.append(Accumulate([node], steps, maximum=error == "sup"))
            weights.append(1 if error == "sup" else 1 / len(steps))
        size_node = model.node(norm(reported_state(model), p))
        watches.append(Accumulate([size_node], range(n_steps, n_steps + 1)))
        weights.append(1)

    size = group_size(len(share.paths), len(watches))
    summarise = functools.partial(_weighted_sums, np.array(weights), size)
    table = joined_groups(runner.map(replace(job, watches=watches), share, summarise))
    first, second = table[1:].reshape(2, len(measures), len(levels.pairs) + 1, -1)
    return [Sums(table[0], v[:-1], w[:-1], v[-1]) for v, w in zip(first, second, strict=True)]


def _distance(
    model: Model, levels: Levels, pair: Pair, exact: Sequence[int] | None, p: float
) -> int:
    def state(stride: int) -> SymbolArray:
        return on_level(model, reported_state(model), levels.strides.index(stride))

    other = state(pair.fine) if exact is None else model.exprs(exact)
    return model.node(norm(state(pair.coarse) - other, p))


def _worst_steps(
    runner: Runner, job: Job, share: Share, nodes: list[int], levels: Levels
) -> list[int]:
    """Find each step size's worst grid point, in a pass of its own."""
    watches = [
        Moments([node], range(pair.coarse, job.grid.n_steps + 1, pair.coarse))
        for node, pair in zip(nodes, levels.pairs, strict=True)
    ]
    n_times = sum(len(watch.steps) for watch in watches)
    require_memory(
        64 * n_times, f"error='max' at {n_times:,} grid times", "Use larger steps, or error='sup'."
    )
    job = replace(job, watches=watches)
    total = total_moments(runner.map(job, share, _joined, count_failures=False))
    means = np.split(total[:, 0, 1], np.cumsum([len(w.steps) for w in watches[:-1]]))
    return [int(w.steps[int(np.argmax(m))]) for w, m in zip(watches, means, strict=True)]


def _joined(batch: Batch) -> FloatArray:
    return np.concatenate(batch.results)


def _weighted_sums(weights: FloatArray, size: int, batch: Batch) -> FloatArray:
    with np.errstate(over="ignore", invalid="ignore"):
        return group_sums(np.hstack(batch.results).T * weights[:, None], batch.status == 0, size)


def group_size(n_paths: int, n_values: int) -> int:
    """Return how many paths `group_sums` should add up, if there is room for the sums."""
    size = min(1 << ((n_paths - 1) // _GROUPS).bit_length(), PATH_GROUP)
    require_memory(
        n_paths // size * 4 * n_values, f"A study of {n_paths:,} paths", "Lower n_paths."
    )
    return size


def group_sums(values: FloatArray, alive: NDArray[np.bool_], size: int) -> FloatArray:
    """From (value, path), return each group's survivors, their sums and their sums of squares."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = np.where(alive, values, 0)
        return _grouped(np.vstack([alive, values, values**2]), size)


def joined_groups(batches: Iterable[FloatArray]) -> FloatArray:
    """Join the batches' `group_sums`, in groups that are few enough to resample."""
    table = np.concatenate(list(batches), 1)
    with np.errstate(over="ignore", invalid="ignore"):
        return _grouped(table, -(-table.shape[1] // _GROUPS))


def _grouped(table: FloatArray, size: int) -> FloatArray:
    """Add up each `size` neighbouring columns, in an order that does not depend on the rest."""
    padded = np.pad(table, [(0, 0), (0, -table.shape[1] % size)])
    return functools.reduce(np.add, (padded[:, i::size] for i in range(size)))

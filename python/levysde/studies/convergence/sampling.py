"""Runs all step sizes on one noise path, and averages the errors over fixed groups of paths."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.engine.job import Batch, Job, Share
from levysde.engine.moments import merge_tree, total_moments
from levysde.engine.observers import Accumulate, Moments, Observer
from levysde.engine.runner import PATH_GROUP, Runner
from levysde.estimates.averages import in_groups, path_moments
from levysde.graph.expressions import norm
from levysde.graph.symbols import SymbolArray
from levysde.model.compiled import Model
from levysde.studies.convergence.levels import Levels, Pair

ErrorKind = Literal["final", "max", "sup", "time-average"]

_CROWDS = 32
_GROUPS = 1024  # enough for a bootstrap, whose cost then does not grow with the paths


class ErrorMeasure(NamedTuple):
    error: ErrorKind
    p: float


def sample_errors(
    runner: Runner,
    model: Model,
    levels: Levels,
    share: Share,
    measures: Sequence[ErrorMeasure],
    exact: Sequence[int] | None,
) -> list[FloatArray]:
    """Return, for each measure, the moments of |error|^p as (group of paths, step size, 3).

    After the step sizes comes |final state|^p. All are from the same paths.
    """
    job = Job(model, levels.grid, strides=levels.strides, crowd=crowd_size(share))
    n_steps = levels.grid.n_steps
    observers: list[Observer] = []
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
            observers.append(Accumulate([node], steps, maximum=error == "sup"))
            weights.append(1 if error == "sup" else 1 / len(steps))
        size_node = model.node(norm(model.reported, p))
        observers.append(Accumulate([size_node], range(n_steps, n_steps + 1)))
        weights.append(1)

    summarise = functools.partial(_weighted, np.array(weights), group_size(share, len(observers)))
    groups = joined_groups(model, runner.map(replace(job, observers=observers), share, summarise))
    return np.split(groups, len(measures), axis=1)


def _distance(
    model: Model, levels: Levels, pair: Pair, exact: Sequence[int] | None, p: float
) -> int:
    def state(stride: int) -> SymbolArray:
        return model.on_level(model.reported, levels.strides.index(stride))

    other = state(pair.fine) if exact is None else model.exprs(exact)
    return model.node(norm(model.walls.difference(state(pair.coarse), other), p))


def _worst_steps(
    runner: Runner, job: Job, share: Share, nodes: list[int], levels: Levels
) -> list[int]:
    """Find each step size's worst grid point, in a pass of its own."""
    observers = [
        Moments([node], range(pair.coarse, job.grid.n_steps + 1, pair.coarse))
        for node, pair in zip(nodes, levels.pairs, strict=True)
    ]
    n_times = sum(len(observer.steps) for observer in observers)
    require_memory(
        64 * n_times, f"error='max' at {n_times:,} grid times", "Use larger steps, or error='sup'."
    )
    job = replace(job, observers=observers)
    total = total_moments(runner.map(job, share, _joined, count_failures=False))
    means = np.split(total[:, 0, 1], np.cumsum([len(w.steps) for w in observers[:-1]]))
    return [int(w.steps[int(np.argmax(m))]) for w, m in zip(observers, means, strict=True)]


def _joined(batch: Batch) -> FloatArray:
    return np.concatenate(batch.results)


def _weighted(weights: FloatArray, size: int, batch: Batch) -> FloatArray:
    return in_groups(path_moments(np.hstack(batch.results) * weights, batch.status == 0), size)


def group_size(share: Share, n_values: int) -> int:
    """Return how many paths a batch should put in each group, if there is room for the groups."""
    n_paths = len(share.paths)
    size = min(1 << ((n_paths - 1) // _GROUPS).bit_length(), PATH_GROUP)
    require_memory(
        n_paths // size * 6 * n_values, f"A study of {n_paths:,} paths", "Lower n_paths."
    )
    return size


def crowd_size(share: Share) -> int:
    """Return how many of the paths form each independent crowd, in a mean field."""
    return max(len(share.paths) // _CROWDS, 1)


def joined_groups(model: Model, batches: Iterable[FloatArray]) -> FloatArray:
    """Join the batches' groups, into few enough to resample. A crowd counts as one path."""
    if model.is_mean_field:
        crowds = np.stack([merge_tree(batch) for batch in batches])
        return path_moments(crowds[..., 1], crowds[:, 0, 0] > 0)
    groups = np.concatenate(list(batches))
    return in_groups(groups, -(-len(groups) // _GROUPS))

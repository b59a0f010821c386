"""Gathers what `simulate` saves from the batches of a run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from levysde._checks import FloatArray, counted
from levysde._host.memory import require_memory, room_for
from levysde.engine.executors import count_workers
from levysde.engine.job import Batch, Job, Share
from levysde.engine.observers import Log, Observer, Record, Steps, path_array
from levysde.engine.runner import PATH_GROUP
from levysde.model.clock import Clock
from levysde.model.rules import Rules, RulesOfLevel, Update

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde.engine.grid import Grid
    from levysde.engine.runner import Runner
    from levysde.model.compiled import Model

Wanted: TypeAlias = "dict[str, tuple[Steps, Sequence[int]]]"
Firings: TypeAlias = "tuple[NDArray[np.int64], FloatArray]"

_VALUES_PER_FIRING = 16  # at the peak, while the logs are sorted and joined


class Collected(NamedTuple):
    """`saved` has (path, step, node) for each name that was wanted."""

    saved: dict[str, FloatArray]
    final: FloatArray
    status: NDArray[np.uint8]
    failed_step: NDArray[np.int64]
    event_counts: NDArray[np.int64]
    events: tuple[Firings, ...] | None
    event_units: tuple[NDArray[np.int64], ...] | None
    substeps: NDArray[np.int64] | None


def collect(
    runner: Runner, model: Model, grid: Grid, share: Share, wanted: Wanted, save_events: bool
) -> Collected:
    """Run the paths, and keep the wanted nodes at their steps."""
    n_paths, local = len(share.paths), runner.executor is None
    firings = range(len(model.sde.events))
    _require_room(n_paths, model.dim, wanted, len(firings))
    # Whole arrays write one path at a time.
    empty = (lambda *shape: np.empty(shape)) if model.is_large else path_array
    saved = {name: empty(n_paths, len(at), len(nodes)) for name, (at, nodes) in wanted.items()}
    # A failed path's state is NaN already, and its noise goes on.
    observers: list[Observer] = [
        Record(nodes, at, raw=name in ("x", "dB", "dL"), into=saved[name] if local else None)
        for name, (at, nodes) in wanted.items()
    ]
    most = room_for(_VALUES_PER_FIRING)
    at_once = 1 if local else min(count_workers(runner.executor), -(-n_paths // PATH_GROUP))
    for k in firings if save_events else ():
        fired = [] if model.is_large else _fired_nodes(model, k)
        observers.append(Log(fired, range(grid.n_steps + 1), most // (at_once * len(firings)), k))
    count_rows = [list(model.carried).index(f"events[{k}].count") for k in firings]

    final, counts = np.empty((n_paths, model.dim)), np.empty((n_paths, len(firings)), np.int64)
    status, failed_step = np.empty(n_paths, np.uint8), np.empty(n_paths, np.int64)
    logs = []
    substeps = np.empty(n_paths, np.int64) if model.takes_substeps else None
    if substeps is not None:
        model.rules.append(counting_substeps(model))
    batches = runner.map(Job(model, grid, observers), share, _whole)
    for batch in _while_firings_fit(batches, len(saved), most) if save_events else batches:
        rows = slice(batch.paths.start, batch.paths.stop)
        final[rows], status[rows], failed_step[rows] = batch.final, batch.status, batch.failed_step
        if substeps is not None:
            substeps[rows] = batch.carried[:, list(model.carried).index("substeps")]
        if firings:
            counts[rows] = batch.carried[:, count_rows]
            logs.append(batch.results[len(saved) :])
        if not local:
            for array, result in zip(saved.values(), batch.results, strict=False):
                array[rows] = result
    found = (
        [_firings(grid, parts, model.is_large) for parts in zip(*logs, strict=True)]
        if save_events
        else []
    )
    events, units = tuple(each[:2] for each in found), tuple(each[2] for each in found)
    listed, named = (events, units) if save_events else (None, None)
    return Collected(saved, final, status, failed_step, counts, listed, named, substeps)


def counting_substeps(model: Model) -> RulesOfLevel:
    """Return the rules that keep their number in the carried row "substeps"."""
    taken = model.carry("substeps")
    # The jump is no substep, and is the only one with a rate.
    counting = Update([(taken, taken + (Clock.of(model).levy_rate == 0))])
    return lambda dt, stride: Rules(within=[counting])


def _require_room(n_paths: int, dim: int, wanted: Wanted, n_events: int) -> None:
    steps, _ = next(iter(wanted.values()))
    per_path = dim + 4 + n_events + sum(len(at) * len(nodes) for at, nodes in wanted.values())
    noise = " with their noise" if wanted.keys() & {"dB", "dL"} else ""
    require_memory(
        n_paths * per_path + len(steps),
        f"Saving {counted(n_paths, 'path')} at {counted(len(steps), 'time')}{noise}",
        "Pass fewer times in save_at, keep less with save=, or use expectation().",
    )


def _while_firings_fit(batches: Iterator[Batch], first_log: int, most: int) -> Iterator[Batch]:
    count = 0.0
    try:
        for batch in batches:
            count += sum(log[:, 2].sum() for log in batch.results[first_log:])
            if count > most:
                raise MemoryError
            yield batch
    except MemoryError as error:
        raise MemoryError(
            f"The firings don't fit in memory, which holds about {most:,} of them. Leave "
            "save_events out: event_counts has their numbers."
        ) from error


def _fired_nodes(model: Model, k: int) -> list[int]:
    """Return the number of an event's firings in a step, twice, and then that of each unit."""
    event = model.step.events[k]
    return [e.in_step(model.step).node for e in (event, event, *getattr(event, "units", ()))]


def _firings(grid: Grid, logs: tuple[FloatArray, ...], named: bool) -> tuple[Any, Any, Any]:
    """Return each firing's path, time and unit. The logs end in a unit `named`, or in counts."""
    entries = np.concatenate(logs).astype(np.int64)
    if not named:
        counts = entries[:, min(3, entries.shape[1] - 1) :]
        rows, units = (each.repeat(counts[counts > 0]) for each in counts.nonzero())
        entries = np.column_stack([entries[rows, :2], units])
    return entries[:, 0].copy(), grid.times(entries[:, 1]), entries[:, -1].copy()


def _whole(batch: Batch) -> Batch:
    return batch

"""Times levysde and its rivals on the same work, after checking that it is the same."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from bench import agreement
from bench.rivals import RIVALS, Loop, generator, installed_loops
from bench.sections import Skipped
from bench.tables import table
from bench.timing import Settings
from bench.workloads import Work, Workload

OURS, BASELINE = "levysde", "numba"
SAMPLE_PATHS = 2000  # that stand in for the one path of a rival whose draws can't be replayed
PEER_SHARE = 1 / 8  # of the steps, for the rivals other than numba, which would take minutes

Program = Callable[[Work, int], np.ndarray]


def _on_threads(loop: Loop, threads: int, work: Work, seed: int) -> np.ndarray:
    threads = min(threads, work.n_paths)
    generators = generator(seed).spawn(threads)
    if threads == 1:
        return loop(work, generators[0])
    parts = [replace(work, n_paths=(work.n_paths + k) // threads) for k in range(threads)]
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate(list(pool.map(loop, parts, generators)))


class Row:
    """One workload, the programs that can do it, and the final states of their timed runs."""

    def __init__(
        self, workload: Workload, rivals: Mapping[str, Mapping[str, Loop]], settings: Settings
    ) -> None:
        self.workload, self.work = workload, workload.work.scaled(settings.share)
        self.loops: dict[str, Loop] = {}
        self.programs: dict[str, Program] = {OURS: partial(workload.run, threads=settings.threads)}
        for name, loops in rivals.items():
            rival, loop = RIVALS.get(name), loops.get(workload.name)
            if loop and (self.work.n_paths > 1 or rival is None or rival.compiled):
                threads = settings.threads if rival and rival.split_between_threads else 1
                self.loops[name], self.programs[name] = loop, partial(_on_threads, loop, threads)
        self._finals: dict[str, list[np.ndarray]] = {name: [] for name in self.programs}
        self._seeds = itertools.count(100)

    def work_of(self, name: str) -> Work:
        share = PEER_SHARE if name in RIVALS and name != BASELINE else 1
        return replace(self.work, n_steps=math.ceil(share * self.work.n_steps))

    def run(self, name: str) -> None:
        self._finals[name].append(self.programs[name](self.work_of(name), next(self._seeds)))

    def check(self) -> None:
        for name, loop in self.loops.items():
            work, runs = self.work_of(name), self._finals[name]
            if work.n_paths == 1 and (name not in RIVALS or RIVALS[name].replayable):
                agreement.require_same_path(self.workload, work, name, loop)
                continue
            if work.n_paths == 1:
                work = replace(work, n_steps=agreement.REPLAYED_STEPS, n_paths=SAMPLE_PATHS)
                runs = [self.programs[name](work, next(self._seeds))]
            own = self._finals[OURS]
            if work != self.work:
                own = [self.programs[OURS](work, next(self._seeds)) for _ in runs]
            finals = np.concatenate(own), np.concatenate(runs)
            agreement.require_same_law(self.workload, name, loop, *finals)


def compare_table(
    workloads: Sequence[Workload],
    settings: Settings,
    rivals: Mapping[str, Mapping[str, Loop]] | None = None,
) -> str:
    """Return a table of the times. `rivals` maps a program's name to its loop for each workload.

    By default they are those in `bench.rivals`. Every workload needs a loop of "numba".
    """
    chosen = [w for w in workloads if not settings.rows or w.name in settings.rows]
    if not chosen:
        raise Skipped(f"its rows are {', '.join(w.name for w in workloads)}.")
    rivals = rivals or installed_loops(RIVALS if settings.peers else [BASELINE])
    if BASELINE not in rivals:
        raise Skipped("it needs numba. Run pip install '.[bench]'.")
    rows = [Row(workload, rivals, settings) for workload in chosen]
    calls = {(row, name): partial(row.run, name) for row in rows for name in row.programs}
    times = replace(settings, patience=settings.patience * len(rows)).rounds(calls)
    for row in rows:
        row.check()

    peers = [name for name in rivals if name != BASELINE and any(name in r.loops for r in rows)]

    def cells(row: Row) -> list[object]:
        ns = {n: 1e9 * min(times[row, n]) / row.work_of(n).path_steps for n in row.programs}
        first = " / ".join(f"{times[row, name][0]:.2f}" for name in (OURS, BASELINE))
        ratio = ns[BASELINE] / ns[OURS]
        return [row.workload.label, ns[OURS], ns[BASELINE], ratio, *map(ns.get, peers), first]

    header = ["ns per path-step", OURS, BASELINE, "times as fast as numba", *peers]
    return table([*header, "first call in s, levysde / numba"], map(cells, rows))

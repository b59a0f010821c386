"""What it costs to pause an Ensemble, against an unbroken run."""

from functools import partial

import numpy as np

import levysde as ls
from bench.tables import table
from bench.timing import Settings

DT, N_PATHS, N_STEPS, EVERY = 0.01, 1000, 20_000, 5
SDE = ls.models.double_well(sigma=0.5)


def _run(n_steps: int, every: int, threads: int, doing: str) -> None:
    paths = ls.Ensemble(SDE, 1.0, (0, n_steps * DT), DT, n_paths=N_PATHS, seed=1, threads=threads)
    chosen = np.arange(N_PATHS)
    for step in range(every, n_steps + 1, every):
        paths.advance(step * DT)
        if doing == "read x":
            paths.x  # noqa: B018
        elif doing == "select":
            paths.select(chosen)


def measure(settings: Settings) -> str:
    n_steps, rows = int(N_STEPS * settings.share), []
    for threads in 1, 2:
        calls = {
            doing: partial(_run, n_steps, EVERY, threads, doing)
            for doing in ("pause", "read x", "select")
        }
        best = settings.best({"whole": partial(_run, n_steps, n_steps, threads, ""), **calls})
        rows.append((threads, *(best[doing] / best["whole"] for doing in calls)))
    title = f"{N_PATHS:,} paths that stop every {EVERY} steps, in times an unbroken run:"
    return f"{title}\n\n{table(('threads', 'pause', 'and read `x`', 'and `select`'), rows)}"

"""Delays and mean fields, against numba loops."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import levysde as ls
from bench.rivals import generator
from bench.sections import Disagreement, Skipped
from bench.tables import table
from bench.timing import Settings

DT, LAG, NOISE = 0.01, 17, 0.01


def mackey_glass(t: Any, x: Any, past: Any) -> Any:
    return 0.2 * past(t - LAG) / (1 + past(t - LAG) ** 10) - 0.1 * x


def coupled(t: Any, x: Any, mean: Any) -> Any:
    return mean(x) - x**3


def _final(sde: ls.SDE, x0: float, n_paths: int, n_steps: int) -> np.ndarray:
    end = n_steps * DT
    return ls.simulate(sde, x0, (0, end), DT, n_paths=n_paths, save_at=end, seed=1, threads=1).final


def measure(settings: Settings) -> str:
    try:
        from bench.rivals import numba_memory as loops
    except ImportError:
        raise Skipped("it needs numba. Run pip install '.[bench]'.") from None
    n_lag, rows = round(LAG / DT), []
    quiet = loops.mackey_glass(generator(1), 1, 10_000, n_lag, DT, 0.0)
    if not np.allclose(_final(ls.SDE(mackey_glass), 1.2, 1, 10_000), quiet, rtol=1e-8):
        raise Disagreement("The noiseless paths of Mackey-Glass differ.")

    def add(name: str, sde: ls.SDE, x0: float, size: tuple[int, int], loop: Callable) -> None:
        n_paths, n_steps = size[0], int(size[1] * settings.share)
        ours, theirs = partial(_final, sde, x0, n_paths, n_steps), partial(loop, n_paths, n_steps)
        if n_paths > 1 and stats.ks_2samp(ours()[:5000], theirs()[:5000]).pvalue < 1e-4:
            raise Disagreement(f"The laws of {name} differ.")
        best = settings.best({"levysde": ours, "numba": theirs})
        ns = [1e9 * seconds / (n_paths * n_steps) for seconds in best.values()]
        rows.append((name, n_paths, n_steps, *ns, ns[1] / ns[0]))

    def delayed(*size: int) -> np.ndarray:
        return loops.mackey_glass(generator(1), *size, n_lag, DT, NOISE)

    def crowd(alpha: float) -> Callable:
        return lambda *size: loops.mean_field(generator(1), *size, DT, 0.5, alpha)

    for size in (1, 20_000_000), (2000, 20_000):
        add(
            f"Mackey-Glass, a lag of {n_lag:,} steps",
            ls.SDE(mackey_glass, NOISE),
            1.2,
            size,
            delayed,
        )
    for size in (1000, 20_000), (10**6, 48):
        add("mean field, Brownian", ls.SDE(coupled, 0.5), 1.0, size, crowd(2.0))
    heavy = ls.SDE(coupled, levy=ls.Stable(1.5), jump=0.5)
    add("mean field, stable", heavy, 1.0, (10**6, 48), crowd(1.5))
    return table(("model", "paths", "steps", "ns a path-step", "numba", "times as fast"), rows)

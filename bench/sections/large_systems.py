"""Large systems, against hand-written loops in numba, SciPy and NumPy."""

from dataclasses import replace
from functools import partial

import numpy as np

import levysde as ls
from bench import agreement
from bench.rivals import generator
from bench.sections import Skipped
from bench.tables import table
from bench.timing import Settings
from bench.workloads import Work, Workload

DT, COUPLING = 0.01, 100.0
FEWEST_DRAWS = 50_000  # that the comparison of the noise needs


def chain(t, x):
    held = np.concatenate([[0.0], x, [0.0]])
    return COUPLING * (held[:-2] + held[2:] - 2 * x) + x - x**3


def lattice(t, x):
    u = x.reshape(2 * [round(len(x) ** 0.5)])
    around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
    return (COUPLING * (around - 4 * u) + u - u**3).ravel()


def _rows():
    """Yield each workload, its rival's name, and the rival with its parameter."""
    from bench.rivals import large_loops as loops

    def row(name, label, drift, dim, n_steps, scheme="semi-implicit", n_paths=1):
        work = Work(tuple(generator(dim).normal(size=dim)), DT, n_steps, n_paths)
        equation = partial(ls.SDE, drift, diffusion=loops.SIGMA, dim=dim)
        return Workload(name, label, equation, work, scheme)

    weights = 1.5 * generator(0).normal(size=(200, 200)) / 200**0.5
    links = 2 * generator(1).random((1000, 1000)) / 1000

    def network(t, x):
        return weights @ np.tanh(x) - x

    def oscillators(t, x):
        return np.sum(links * np.sin(x[None, :] - x[:, None]), axis=1)

    def expanded(t, x):
        return np.cos(x) * (links @ np.sin(x)) - np.sin(x) * (links @ np.cos(x))

    thomas = "numba, Thomas", loops.allen_cahn_chain, COUPLING
    superlu = "SciPy, SuperLU", loops.allen_cahn_lattice, COUPLING
    yield row("chain", "Allen-Cahn, 256 sites", chain, 256, 60_000), *thomas
    yield row("chains", "the same, 128 paths", chain, 256, 500, n_paths=128), *thomas
    yield row("long-chain", "Allen-Cahn, 4,000 sites", chain, 4000, 5000), *thomas
    yield row("lattice", "Allen-Cahn, 32 x 32", lattice, 32**2, 300), *superlu
    yield row("wide-lattice", "Allen-Cahn, 64 x 64", lattice, 64**2, 50), *superlu
    explicit = row("network", "dense network of 200, explicit", network, 200, 60_000, "explicit")
    yield explicit, "numba, BLAS", loops.network_explicit, weights
    implicit = row("implicit-network", "the same, semi-implicit", network, 200, 10_000)
    yield implicit, "numba, fixed point", loops.network_implicit, weights
    pairs = row("oscillators", "1,000 oscillators, explicit", oscillators, 1000, 100, "explicit")
    yield pairs, "NumPy", loops.euler, oscillators
    products = row("expanded", "the same, as two products", expanded, 1000, 1000, "explicit")
    yield products, "NumPy, BLAS", loops.euler, expanded


def _run(loop, parameter, work: Work, rng) -> np.ndarray:
    paths = range(work.n_paths)
    return np.array([loop(np.array(work.x0), parameter, work.dt, work.n_steps, rng) for _ in paths])


def _cells(workload: Workload, rival: str, loop, parameter, settings: Settings) -> list[object]:
    work, theirs = workload.work, partial(_run, loop, parameter)
    fewest = -(-FEWEST_DRAWS // len(work.x0))
    agreement.require_same_path(workload, replace(work, n_steps=fewest, n_paths=1), rival, theirs)
    work = work.scaled(settings.share)
    seconds = settings.best(
        {
            "ours": partial(workload.run, work, 1, 1),
            "theirs": lambda: theirs(work, generator(1)),
            "set-up": partial(workload.run, replace(work, n_steps=1, n_paths=1), 1, 1),
        }
    )
    per_step = [1e6 * seconds[name] / work.path_steps for name in ("ours", "theirs")]
    ratio = seconds["theirs"] / seconds["ours"]
    return [workload.label, work.n_steps, 1e3 * seconds["set-up"], *per_step, rival, ratio]


def measure(settings: Settings) -> str:
    try:
        rows = list(_rows())
    except ImportError:
        raise Skipped("it needs numba. Run pip install '.[bench]'.") from None
    chosen = [row for row in rows if not settings.rows or row[0].name in settings.rows]
    if not chosen:
        raise Skipped(f"its rows are {', '.join(row[0].name for row in rows)}.")
    header = ["", "steps", "set-up, ms", "µs per path-step, with set-up", "by hand", "written in"]
    briefly = replace(settings, repeats=min(settings.repeats, 3), patience=settings.patience / 4)
    return table([*header, "times as fast"], [_cells(*row, briefly) for row in chosen])

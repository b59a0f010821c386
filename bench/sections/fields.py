"""Fields and networks that fire, against hand-written loops in NumPy and numba."""

import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator

import levysde as ls
from bench import agreement
from bench.rivals import generator
from bench.sections import Disagreement, Skipped
from bench.tables import table
from bench.timing import Settings
from bench.workloads import Work, Workload, simulate
from levysde._host.cores import usable_cores

COUPLING, NEURONS, FEWEST_DRAWS = 20.0, 10_000, 50_000


def lattice(t, x):
    u = x.reshape(2 * [round(len(x) ** 0.5)])
    around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
    return (COUPLING * (around - 4 * u) + u - u**3).ravel()


def filtered(t, x):
    u = x.reshape(256, 256)
    return (COUPLING * ndimage.laplace(u, mode="wrap") + u - u * u * u).ravel()


def _workload(name, label, equation, dim, dt, n_steps, scheme="explicit"):
    work = Work(generator(dim).uniform(0, 0.9, dim), dt, n_steps, 1)
    return Workload(name, label, partial(equation, dim=dim), work, scheme)


def _fields(loops, euler):
    """Yield each workload, and its loop in NumPy with that loop's parameter."""
    additive = partial(ls.SDE, diffusion=loops.SIGMA)
    label, equation = "Allen-Cahn, 512 x 512", partial(additive, lattice)
    yield (
        _workload("allen-cahn", label, equation, 512**2, 0.01, 200),
        loops.allen_cahn_explicit,
        COUPLING,
    )
    label, equation = "256 x 256 by `ndimage`, not compiled", partial(additive, filtered)
    yield _workload("ndimage", label, equation, 256**2, 0.01, 200), euler, filtered

    n = 2048
    apart = np.minimum(np.arange(n), n - np.arange(n)) / 50
    kernel = np.fft.rfft((1 - apart) * np.exp(-apart)) / 50
    first = np.exp(-(apart**2)) / 99
    matrix, spectrum = first[np.arange(n)[:, None] - np.arange(n)], np.fft.rfft(first)

    def neural(t, u):
        return np.fft.irfft(kernel * np.fft.rfft(1 / (1 + np.exp(-8 * (u - 0.2))))) - u

    def smooth(v):
        return np.fft.irfft(spectrum * np.fft.rfft(v))

    for name, label, noise, colour in (
        ("neural", "neural field, 2,048 points, dense noise", matrix, matrix.dot),
        ("operator", "the same, noise by FFT", LinearOperator((n, n), smooth, dtype=float), smooth),
    ):
        workload = _workload(name, label, partial(ls.SDE, neural, noise), n, 0.05, 400)
        yield workload, loops.coloured_euler, (neural, colour)

    k = abs(np.fft.fftfreq(256, 16 / 256))
    half, rates = k[:129], (k**2 - k**4)[:129]

    def flame(t, u):
        return np.fft.irfft(rates * np.fft.rfft(u) - 0.5j * half * np.fft.rfft(u * u))

    label, scheme = "Kuramoto-Sivashinsky, 256 points", ls.schemes.Exponential(symbol=k**2 - k**4)
    workload = _workload("flame", label, partial(additive, flame), 256, 0.05, 10_000, scheme)
    yield workload, loops.kuramoto_sivashinsky, half


def _networks(loops):
    rng, n = generator(2), NEURONS
    entries = rng.normal(0, 0.01, 100 * n), rng.integers(n, size=(2, 100 * n))
    links, none = sparse.csc_array(entries, shape=(n, n)), sparse.csc_array((n, n))

    def network(drift, then):
        spike = ls.Event(when=lambda t, v: v >= 1, then=then, refractory=loops.REST)
        return partial(ls.SDE, drift, loops.SIGMA, events=spike)

    by_mean = network(
        lambda t, v: loops.DRIVE + 0.3 * v.mean() - v, lambda t, v, fired: np.where(fired, 0, v)
    )
    by_links = network(
        lambda t, v: loops.DRIVE - v, lambda t, v, fired: np.where(fired, 0, v + links @ fired)
    )
    for name, label, equation, gain, m in (
        ("mean", "10,000 neurons, coupled by their mean", by_mean, 0.3, none),
        ("sparse", "the same, with 100 synapses each", by_links, 0.0, links),
    ):
        yield _workload(name, label, equation, n, 0.005, 4000), (gain, m.indptr, m.indices, m.data)


def _timed(workload: Workload, rival: str, theirs, settings: Settings) -> list[object]:
    work = workload.work.scaled(settings.share)
    seconds = settings.best(
        {
            "ours": partial(workload.run, work, 1, 1),
            "theirs": lambda: theirs(work, generator(1)),
            "set-up": partial(workload.run, replace(work, n_steps=1), 1, 1),
        }
    )
    per_step = [1e6 * seconds[name] / work.n_steps for name in ("ours", "theirs")]
    ratio = seconds["theirs"] / seconds["ours"]
    return [workload.label, work.n_steps, 1e3 * seconds["set-up"], *per_step, rival, ratio]


def _field_row(workload: Workload, loop, parameter, settings: Settings) -> list[object]:
    def theirs(work, rng):
        return loop(work.x0.copy(), parameter, work.dt, work.n_steps, rng)

    short = replace(workload.work, n_steps=1 + FEWEST_DRAWS // len(workload.work.x0))
    agreement.require_same_path(workload, short, "NumPy", theirs)
    return _timed(workload, "NumPy", theirs, settings)


def _network_row(workload: Workload, loop, parameters, settings: Settings) -> list[object]:
    def theirs(work, rng):
        return loop(work.x0.copy(), *parameters, work.dt, work.n_steps, rng)

    short = replace(workload.work, n_steps=1000)
    ours = simulate(workload.equation(), short, 0, scheme="explicit").event_counts.sum()
    if abs(ours / (other := theirs(short, generator(0))) - 1) > 0.01:
        raise Disagreement(f"{workload.label}: {ours} spikes, and {other} in numba.")
    return _timed(workload, "numba", theirs, settings)


def _growth(side: int, settings: Settings) -> list[object]:
    """The lattice with stable jumps too: time for each component, and the peak of memory."""
    sde = ls.SDE(lattice, 0.3, ls.Stable(1.5), 0.001, dim=side**2)
    x0, cells = generator(0).uniform(-1, 1, side**2), [side**2]
    # The implicit runs have equally many steps, so that set-up has the same weight in each.
    for scheme, dt, steps in ("explicit", 0.001, 5e7 / side**2), ("semi-implicit", 0.05, 10):
        work = Work(x0, dt, max(round(steps * settings.share), 1), 1)
        run = partial(simulate, sde, seed=1, scheme=scheme)
        seconds = min(settings.seconds(partial(run, work)) for _ in range(2))
        tracemalloc.start()
        run(replace(work, n_steps=1))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        cells += [1e9 * seconds / (work.n_steps * side**2), round(peak / x0.nbytes)]
    return cells


def _threads(settings: Settings) -> str:
    """One large path shared by the threads, and many paths spread over them."""
    cores, rows = usable_cores(), []
    for label, side, n_steps, n_paths in (
        ("one path, 512 x 512", 512, 400, 1),
        ("64 paths, 32 x 32", 32, 1000, 64),
    ):
        equation = partial(ls.SDE, lattice, 0.3)
        workload = _workload("threads", label, equation, side**2, 0.01, n_steps)
        work = replace(workload.work, n_steps=round(n_steps * settings.share), n_paths=n_paths)
        seconds = settings.best({k: partial(workload.run, work, 1, k) for k in {1, cores}})
        each = [1e6 * seconds[k] / (work.n_steps * n_paths) for k in (1, cores)]
        rows.append([label, *each, each[0] / each[1]])
    return table(["Allen-Cahn", "µs per path-step", f"on {cores} threads", "times as fast"], rows)


def measure(settings: Settings) -> str:
    try:
        from bench.rivals import field_loops as loops
        from bench.rivals.large_loops import euler
    except ImportError:
        raise Skipped("it needs numba. Run pip install '.[bench]'.") from None
    briefly = replace(settings, repeats=min(settings.repeats, 3), patience=settings.patience / 4)

    def is_wanted(name: str) -> bool:
        return not settings.rows or name in settings.rows

    rows = [_field_row(*row, briefly) for row in _fields(loops, euler) if is_wanted(row[0].name)]
    rows += [
        _network_row(workload, loops.neurons, parameters, briefly)
        for workload, parameters in _networks(loops)
        if is_wanted(workload.name)
    ]
    header = ["", "steps", "set-up, ms", "µs per step, with set-up", "by hand", "written in"]
    tables = [table([*header, "times as fast"], rows)] if rows else []
    if is_wanted("growth"):
        header = [
            "components",
            "explicit, ns each",
            "states held",
            "implicit, ns each",
            "states held",
        ]
        tables.append(table(header, [_growth(side, settings) for side in (100, 316, 1000)]))
    if is_wanted("threads"):
        tables.append(_threads(briefly))
    if not tables:
        raise Skipped("it has no such rows.")
    return "\n\n".join(tables)

"""Events, running statistics and per-path numbers, against numba loops and against plain runs."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

import levysde as ls
from bench.child import in_new_process
from bench.rivals import generator
from bench.sections import Skipped
from bench.tables import table
from bench.timing import Settings

DT, LEVEL, SIGMA = 0.01, 0.8, 0.5
ALPHA, BETA, DELTA, BARRIER, DATES = 15.0, -5.0, 0.5, math.log(0.8), 12
DRIFT = 0.03 - DELTA * (math.sqrt(ALPHA**2 - BETA**2) - math.sqrt(ALPHA**2 - (BETA + 1) ** 2))

Estimate = tuple[float, float]


def _spikes(n_paths: int, n_steps: int) -> np.ndarray:
    spike = ls.Event(when=lambda t, x: x > 1, then=lambda t, x: 0.0)
    sde, end = ls.SDE(lambda t, x: LEVEL - x, SIGMA, events=[spike]), n_steps * DT
    sol = ls.simulate(sde, 0.0, (0, end), DT, n_paths=n_paths, save_at=end, seed=1, threads=1)
    return sol.event_counts[:, 0]


def _total(count: Callable[[], np.ndarray]) -> Estimate:
    """A Poisson count's error is an upper bound: these spikes come more evenly."""
    total = float(count().sum())
    return total, math.sqrt(total)


def _put(n_paths: int) -> Estimate:
    found = ls.expectation(
        ls.SDE(DRIFT, levy=ls.NormalInverseGaussian(ALPHA, BETA, DELTA)),
        lambda t, x, low: np.maximum(1 - np.exp(x), 0) * (low > BARRIER),
        0.0,
        (0, 1),
        1 / DATES,
        n_paths=n_paths,
        track={"low": ls.running.minimum(lambda t, x: x, at=np.arange(1, DATES + 1) / DATES)},
        check_step=False,
        seed=1,
        threads=1,
    )
    return found.value, found.stderr


def _against_numba(settings: Settings) -> str:
    try:
        from bench.rivals import numba_paths as loops
    except ImportError:
        raise Skipped("it needs numba. Run pip install '.[bench]'.") from None

    def neuron(label: str, n_paths: int, n_steps: int) -> tuple:
        arguments = generator(1), n_paths, n_steps, DT, LEVEL, SIGMA
        counts = [partial(_spikes, n_paths, n_steps)]
        counts += [
            partial(loop, *arguments) for loop in (loops.neuron, loops.neuron_without_bridge)
        ]
        return label, n_paths * n_steps, [partial(_total, count) for count in counts]

    n_puts = int(2**21 * settings.share)
    put = partial(
        loops.barrier_put, generator(1), n_puts, DATES, DRIFT, ALPHA, BETA, DELTA, BARRIER
    )
    rows = []
    for label, steps, calls in (
        neuron("a neuron with reset, many paths", int(2**14 * settings.share), 2000),
        neuron("a neuron with reset, one path", 1, int(2e7 * settings.share)),
        ("a monthly barrier under NIG noise", n_puts * DATES, [partial(_put, n_puts), put]),
    ):
        (ours, error), (theirs, their_error) = calls[0](), calls[1]()
        if not abs(ours - theirs) < 5 * math.hypot(error, their_error):
            raise AssertionError(f"For {label}, levysde gives {ours} and numba {theirs}.")
        ns = [1e9 * seconds / steps for seconds in settings.best(dict(enumerate(calls))).values()]
        rows.append([label, ns[0], ns[1], ns[1] / ns[0], ns[2] if len(ns) > 2 else None])
    header = ["ns per path-step", "levysde", "numba", "times as fast as numba"]
    return table([*header, "numba without the bridge"], rows)


def _double_well(n_steps: int, a: object = 1.0, track: object = None, **options: object) -> None:
    sde, end = ls.SDE(lambda t, x: a * x - x**3, 1.0, **options), n_steps * DT
    ls.simulate(sde, 0.5, (0, end), DT, n_paths=1000, save_at=end, track=track, seed=1, threads=1)


def _statistics() -> dict[str, object]:
    return {"top": ls.running.maximum(lambda t, x: x), "area": ls.running.integral(lambda t, x: x)}


def _against_plain(settings: Settings) -> str:
    n_steps = int(20_000 * settings.share)
    run = partial(_double_well, n_steps)
    seconds = settings.best(
        {
            "nothing more": run,
            "1,000 values of a, through `per_path`": partial(
                run, ls.per_path(np.linspace(0, 2, 1000))
            ),
            "a reflecting wall": partial(run, domain=(0, np.inf), boundary="reflect"),
            "an absorbing wall": partial(run, domain=(-2.5, np.inf), boundary="absorb"),
            "a reset at rate 1": partial(run, events=[ls.Event(rate=1.0, then=0.0)]),
            "a running maximum and an integral": partial(run, track=_statistics()),
        }
    )
    return table(
        ["1,000 paths of (a x - x³) dt + dB, with", "ns per path-step", "relative"],
        [[label, 1e6 * s / n_steps, s / seconds["nothing more"]] for label, s in seconds.items()],
    )


def _peak_megabytes(n_steps: int) -> float:
    import resource
    import sys

    from bench.sections import paths

    paths._double_well(n_steps, track=paths._statistics())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(settings: Settings) -> str:
    lengths = [int(n * settings.share) for n in (50_000, 500_000)]
    peaks = [[f"{n:,} steps", in_new_process(_peak_megabytes, n)] for n in lengths]
    memory = table(["a process that keeps those two statistics for", "peak MB"], peaks)
    return "\n\n".join([_against_numba(settings), _against_plain(settings), memory])

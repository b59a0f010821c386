"""What a call costs beside its steps: a new process, a tiny run and a sweep."""

from bench.child import in_new_process
from bench.tables import table
from bench.timing import FEW_REPEATS, Settings
from bench.workloads import Work, example4, simulate

SWEPT_VALUES = 100


def _first_result(cpu_time: bool, n_paths: int) -> tuple[float, bool]:
    """Return the seconds from NumPy's import to a result, and whether LLVM was loaded."""
    import sys
    import time

    import numpy  # noqa: F401

    now = time.process_time if cpu_time else time.perf_counter
    start = now()
    import levysde as ls

    law = ls.TemperedStable(1.3)
    sde = ls.SDE(lambda t, x: -(x**3) - 5 * x + 5, lambda t, x: 3 - x, law, 2.0)
    ls.simulate(sde, 10.0, (0, 10), 0.01, n_paths=n_paths, seed=1)
    return now() - start, "llvmlite.binding" in sys.modules


def _sweep(cpu_time: bool, n_values: int) -> tuple[float, float, float]:
    """Return the seconds for the first value, for each further one, and for a repeated one."""
    import time

    import levysde as ls

    now = time.process_time if cpu_time else time.perf_counter

    def seconds(a: float) -> float:
        start = now()
        sde = ls.SDE(lambda t, x: a * x - x**3, diffusion=1.0)
        ls.simulate(sde, 0.5, (0, 1000), 0.01, save_at=1000, scheme="explicit", seed=1)
        return now() - start

    first = seconds(0.5)
    turns = [(seconds(0.5 + k / n_values), seconds(0.5)) for k in range(1, n_values)]
    further, repeated = (sum(times) / len(times) for times in zip(*turns, strict=True))
    return first, further, repeated


def measure(settings: Settings) -> str:
    rows: list[list[object]] = []
    for n_paths in 100, 10_000:
        seconds, llvm = min(
            in_new_process(_first_result, settings.cpu_time, n_paths)
            for _ in range(settings.repeats)
        )
        label = f"importing levysde, and {n_paths:,} paths of 1,000 steps of example 4"
        rows.append([f"{label} (LLVM is {'' if llvm else 'not '}loaded)", 1e3 * seconds])

    tiny, calls = Work(10.0, 0.01, 10, 10), 200

    def repeat() -> None:
        for seed in range(calls):
            simulate(example4(), tiny, seed, threads=None)

    label = "a repeated call for 10 paths of 10 steps, with a new `SDE` each time"
    rows.append([label, 1e3 * settings.best({calls: repeat})[calls] / calls])

    count = round(SWEPT_VALUES * settings.share)
    sweeps = [
        in_new_process(_sweep, settings.cpu_time, count, LEVYSDE_JIT="on")
        for _ in range(min(settings.repeats, FEW_REPEATS))
    ]
    labels = (
        f"a sweep of {count} values of a parameter, 100,000 steps each, in machine code: the first",
        "each further value",
        "for comparison, one value again",
    )
    for label, times in zip(labels, zip(*sweeps, strict=True), strict=True):
        rows.append([label, 1e3 * min(times)])
    return table(["work", "ms"], rows)

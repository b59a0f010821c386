"""How the cost grows with the threads, the size, the noise, the backend and what is saved."""

import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

import levysde as ls
from bench.child import in_new_process
from bench.tables import figure, table
from bench.timing import Settings
from bench.workloads import (
    EXAMPLE1_WORK,
    ONE_PATH,
    TEMPERED_ALPHA,
    Work,
    double_well,
    example1,
    simulate,
)

Call = Callable[[], object]


def _call(sde: ls.SDE, work: Work, **options) -> Call:
    return partial(simulate, sde, work, 1, **options)


def _ring(dim: int, share: float) -> Call:
    def drift(t, x):
        return x - x**3 + np.roll(x, 1) - 2 * x + np.roll(x, -1)

    sde = ls.SDE(drift=drift, diffusion=0.5, levy=ls.TemperedStable(TEMPERED_ALPHA), dim=dim)
    return _call(sde, Work(tuple(np.linspace(-1, 1, dim)), 0.01, 200, 512).scaled(share))


def _uncompiled(work: Work) -> Call:
    def drift(t, x):
        x = np.nextafter(x, x)  # changes nothing, and can't be traced
        return x - x * x * x

    def call() -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ls.SlowModelWarning)
            backend = simulate(ls.SDE(drift, diffusion=1.0), work, 1).backend
        if backend == "compiled":
            raise RuntimeError("The drift that stands for one which can't be traced was traced.")

    return call


def _interpreted(call: Call) -> Call:
    def without_machine_code() -> None:
        with mock.patch.dict(os.environ, LEVYSDE_JIT="off"):
            call()

    return without_machine_code


def _pairs(settings: Settings) -> Iterator[tuple[str, Call, Call]]:
    """Yield what changes, the call with that change, and the call without."""
    share = settings.share
    work = EXAMPLE1_WORK.scaled(share)
    usual = _call(example1(), work)
    if ls.info()["threads"] > 1 and not settings.cpu_time:
        one, two = (_call(example1(), work.scaled(4), threads=count) for count in (1, 2))
        yield "example 1: two threads for one", two, one
    yield "example 1: ten times the paths", _call(example1(), work.scaled(10)), usual
    finer = replace(work, dt=work.dt / 10, n_steps=10 * work.n_steps)
    yield "example 1: ten times the steps", _call(example1(), finer), usual
    yield "a ring of cubic sites: 100 for 10", _ring(100, share), _ring(10, share)
    cauchy, tempered = (
        _call(ls.SDE(lambda t, x: -(x**3), levy=law), Work(0.0, 0.01, 1000, 10_000).scaled(share))
        for law in (ls.Stable(1), ls.TemperedStable(TEMPERED_ALPHA))
    )
    yield "a cubic drift: Cauchy noise for tempered", cauchy, tempered
    for paths, sizes in ("many paths", (500, 8192)), ("one path", (2**14, 1)):
        well = Work(0.5, 0.01, *sizes).scaled(share)
        label = f"a drift that can't be compiled: double well, {paths}"
        yield label, _uncompiled(well), _call(double_well(), well)
        compiled = _call(double_well(), well.scaled(8))
        yield f"no machine code: double well, {paths}", _interpreted(compiled), compiled
    every = _call(example1(), work, save_at=None)
    yield "saving every step for the last: example 1, many paths", every, usual
    for w in ONE_PATH[:3]:
        last = _call(w.equation(), w.work.scaled(share), scheme=w.scheme)
        yield f"the same for one path: {w.label}", partial(last, save_at=None), last


def _peak_megabytes(n_steps: int, n_paths: int) -> float:
    """Of a process that averages so many paths of so many steps."""
    import os
    import warnings
    from pathlib import Path

    import levysde as ls

    os.environ["LEVYSDE_JIT"] = "off"  # or the longer run alone would count LLVM's 70 MB
    warnings.simplefilter("ignore", ls.EstimateWarning)  # 8 steps are too few for the mean
    sde = ls.SDE(drift=lambda t, x: -x, diffusion=1.0)
    options = {"n_paths": n_paths, "seed": 1, "threads": 1, "progress": False}
    ls.expectation(sde, lambda t, x: x * x, 1.0, (0, 1), 1 / n_steps, **options)
    status = Path("/proc/self/status")  # on Linux, getrusage's peak starts from the parent's
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # bytes on macOS


def measure(settings: Settings) -> str:
    pairs = list(_pairs(settings))
    seconds = settings.best({call: call for _, *calls in pairs for call in calls})
    rows = [
        [
            label,
            seconds[a] / seconds[b],
            f"{figure(1e3 * seconds[a])} / {figure(1e3 * seconds[b])} ms",
        ]
        for label, a, b in pairs
    ]
    large = 10**6 if settings.quick else 10**7
    for what, sizes in ("steps", lambda n: (n, 8)), ("paths", lambda n: (8, n)):
        more, fewer = (in_new_process(_peak_megabytes, *sizes(n)) for n in (large, large // 10))
        label = f"peak memory of `expectation`: {large:,} {what} for {large // 10:,}"
        rows.append([label, more / fewer, f"{figure(more)} / {figure(fewer)} MB"])
    return table(["change", "cost, as a multiple", "from"], rows)

"""The same work on each build of the core that this CPU runs."""

from importlib.util import find_spec

import levysde as ls
from bench.child import in_new_process
from bench.sections import Skipped
from bench.tables import table
from bench.timing import FEW_REPEATS, Settings

WIDEST_FIRST = ("avx512", "avx2", "baseline")


def _seconds(quick: bool, cpu_time: bool, repeats: int) -> dict[str, float]:
    from functools import partial

    from bench.timing import Settings
    from bench.workloads import MANY_PATHS, ONE_PATH

    settings = Settings(quick, cpu_time, repeats=repeats)
    return settings.best(
        {
            f"{paths}: {w.label}": partial(w.run, w.work.scaled(settings.share), 1, 1)
            for paths, workloads in (("one path", ONE_PATH), ("many paths", MANY_PATHS))
            for w in workloads
            if w.name in ("well", "lorenz", "morris-lecar", "example1")
        }
    )


def measure(settings: Settings) -> str:
    usable = WIDEST_FIRST[WIDEST_FIRST.index(str(ls.info()["instruction_set"])) :]
    widest, *narrower = built = [name for name in usable if find_spec(f"levysde._core._{name}")]
    if not narrower:
        raise Skipped(f"no instruction set below {widest} was built.")
    options = settings.quick, settings.cpu_time, min(settings.repeats, FEW_REPEATS)
    times = {name: in_new_process(_seconds, *options, LEVYSDE_SIMD=name) for name in built}
    return table(
        [f"time, as a multiple of that with {widest}", *narrower],
        (
            [label, *(times[name][label] / seconds for name in narrower)]
            for label, seconds in times[widest].items()
        ),
    )

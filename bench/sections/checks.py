"""What it costs to compare compiled functions with the user's own where a run has been."""

from unittest import mock

import levysde as ls
from bench.tables import table
from bench.timing import Settings
from levysde.model.audit import Audit

TINY_CALLS = 40


def _branching(t: float, x: float) -> float:
    if 0.55 < t < 0.6 and x > 1:
        return 1 - x
    return x - x**3 if x > 0 else -x


def measure(settings: Settings) -> str:
    def ratio(sde: ls.SDE, n_paths: int, n_steps: int, calls: int) -> float:
        def checked() -> None:
            for seed in range(calls):
                options = {"n_paths": n_paths, "save_at": 1, "seed": seed, "threads": 1}
                ls.simulate(sde, 1.0, (0, 1), 1 / n_steps, **options)

        def unchecked() -> None:
            with mock.patch.object(Audit, "finish", lambda _: None):
                checked()

        times = settings.best({"checked": checked, "unchecked": unchecked})
        return times["checked"] / times["unchecked"]

    many = round(40_000 * settings.share)
    sizes = (1, 100, TINY_CALLS), (many, 1000, 1), (1, 100 * many, 1)
    drifts = {"a cubic": lambda t, x: x - x**3, "four comparisons": _branching}
    rows = [
        [name, *(ratio(ls.SDE(drift, 0.5), *size) for size in sizes)]
        for name, drift in drifts.items()
    ]
    heads = [f"{n_paths:,} of {n_steps:,} steps" for n_paths, n_steps, _ in sizes]
    return table(["time with the comparison, as a multiple", *heads], rows)

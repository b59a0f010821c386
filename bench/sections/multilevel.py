"""Multilevel against plain Monte Carlo, at the same root-mean-square error."""

import math
import time

import levysde as ls
from bench.tables import table
from bench.timing import Settings

# A double well under tempered stable jumps; the second moment at t = 1, from x = 1.
SDE = ls.models.double_well(sigma=0.5, levy=ls.TemperedStable(1.3), jump=0.5)
TOLERANCES = (4e-3, 2e-3, 1e-3)
HEADER = (
    "rmse",
    "levels",
    "multilevel",
    "plain",
    "multilevel path-steps",
    "plain path-steps",
    "saving in path-steps",
    "saving in CPU time",
)


def square(t, x):
    return x * x


def rows(tolerances):
    """Plain Monte Carlo gets the finest level's step, and the paths for the same standard error.

    It is not charged for finding either of them.
    """
    problem = SDE, square, 1.0, (0, 1)
    ls.multilevel(*problem, 0.25, rmse=min(tolerances), seed=1, threads=1)  # builds the tables
    for rmse in tolerances:
        start = time.process_time()
        many = ls.multilevel(*problem, 0.25, rmse=rmse, seed=1, threads=1)
        many_time = time.process_time() - start

        dt = many.levels[-1].dt
        pilot = ls.expectation(*problem, dt, n_paths=20_000, seed=2, check_step=False)
        n_paths = math.ceil(pilot.n_paths * (pilot.stderr / many.stderr) ** 2)
        start = time.process_time()
        plain = ls.expectation(*problem, dt, n_paths=n_paths, seed=3, threads=1, check_step=False)
        plain_time = time.process_time() - start

        cost = round(n_paths / dt)
        yield (
            f"{rmse:g}",
            len(many.levels),
            f"{many.value:.4f}",
            f"{plain.value:.4f}",
            f"{many.cost:.2g}",
            f"{cost:.2g}",
            cost / many.cost,
            plain_time / many_time,
        )


def measure(settings: Settings) -> str:
    return table(HEADER, rows(TOLERANCES[:1] if settings.quick else TOLERANCES))

"""What `check_step` adds to a study's time."""

import warnings
from functools import partial

import numpy as np

import levysde as ls
from bench.calibrations import interval_problems as known
from bench.tables import table
from bench.timing import Settings

WELL = ls.models.double_well(sigma=0.5, levy=ls.TemperedStable(1.3), jump=0.5)
FLIGHT = ls.SDE(levy=ls.Stable(1.5))
WALLED = ls.SDE(lambda t, x: -x, 1.0, domain=(0, np.inf), boundary="reflect")
RING = ls.SDE(lambda t, x: np.roll(x, 1) + np.roll(x, -1) - x - x**3, 1.0, dim=32)
TOP = {"top": ls.running.maximum(known.state)}


def mean(sde, f, x0, end, dt, **options):
    return partial(ls.expectation, sde, f, x0, (0, end), dt, **options)


def exits(sde, x0, region, dt):
    return partial(ls.first_exit, sde, x0, region, dt, t_max=10_000)


CALLS = {
    "mean, one step": (mean(known.OU, known.state, 3, 1, 1), 4_000_000),
    "mean, 7 steps": (mean(known.STABLE_OU, known.cosine, 1, 1, 1 / 7), 2_000_000),
    "mean, double well, 100 steps": (mean(WELL, known.cosine, 1, 1, 0.01), 100_000),
    "mean, 100 paths of 100,000 steps": (mean(WELL, known.cosine, 1, 100, 0.001), 100),
    "probability, Cauchy cubic": (mean(known.CUBIC, known.below_half, 0, 8, 0.05), 50_000),
    "mean, oscillator": (
        mean(known.oscillator(0.02), known.first_square, [0, 0], 50, 0.1),
        40_000,
    ),
    "mean, ring of 32": (mean(RING, known.first_square, np.zeros(32), 1, 0.01), 2000),
    "running maximum, with a wall": (
        mean(WALLED, lambda t, x, top: top, 0, 1, 0.01, track=TOP),
        100_000,
    ),
    "exit, alpha 1.5": (exits(FLIGHT, 0, (-1, 1), 0.001), 30_000),
    "exit, Brownian from a disc": (
        exits(known.PLANAR, [0, 0], lambda t, x: x @ x < 1, 0.01),
        10**5,
    ),
    "exit, from a well": (exits(WELL, -1, (-np.inf, 0), 0.02), 40_000),
    "invariant measure": (partial(ls.invariant_measure, known.CUBIC, 0, 0.02), 10_000),
    "mean, a small call": (mean(known.OU, known.state, 3, 1, 0.01), 10_000),
}


def rows(settings):
    for name, (call, n_paths) in CALLS.items():
        run = partial(call, n_paths=round(n_paths * settings.share), seed=1, threads=1)
        best = settings.best({check: partial(run, check_step=check) for check in (False, True)})
        yield name, 1000 * best[False], 1000 * best[True], best[True] / best[False]


def measure(settings: Settings) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.EstimateWarning)
        return table(("call", "unchecked, ms", "checked, ms", "ratio"), rows(settings))

"""Do two programs do the same work? Each check has a control: a wrong program, which must fail."""

import math
from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.stats import ks_2samp

from bench.rivals import Loop, generator
from bench.sections import Disagreement
from bench.workloads import Work, Workload, simulate

# A full run makes about a hundred tests, so one run in a thousand would fail by chance.
SIGNIFICANCE = 1e-5
SHORT_STEPS, SHORT_PATHS = 8, 100_000
WIDER = 1.1  # the spread of the control
REPLAYED_STEPS = 500  # few enough that chaos does not blow rounding up to the tolerance
TOLERANCE = 1e-7
LONGER = 1.001  # the step of the control


def p_value(a: np.ndarray, b: np.ndarray) -> float:
    """Kolmogorov-Smirnov on each component, with Bonferroni's correction. 0 if a path failed."""
    if not (np.isfinite(a).all() and np.isfinite(b).all()):
        return 0.0
    columns = zip(a.reshape(len(a), -1).T, b.reshape(len(b), -1).T, strict=True)
    values = [ks_2samp(u, v, method="asymp").pvalue for u, v in columns]
    return min(1.0, len(values) * float(min(values)))


def _fail(workload: Workload, rival: str, reason: str) -> NoReturn:
    raise Disagreement(f"{workload.label}, against {rival}: {reason}.")


def _require_law(workload: Workload, rival: str, what: str, ours, theirs, *, control: bool) -> None:
    if (p := p_value(ours, theirs)) < SIGNIFICANCE:
        _fail(workload, rival, f"the laws of {what} differ, with p = {p:.2g}")
    median = np.median(theirs, axis=0)
    if control and p_value(ours, median + WIDER * (theirs - median)) >= SIGNIFICANCE:
        _fail(workload, rival, f"the test of {what} would miss a spread {WIDER} times as wide")


def require_same_law(
    workload: Workload, rival: str, loop: Loop, ours: np.ndarray, theirs: np.ndarray
) -> None:
    """Compare the ends of long runs, for an error that builds up, and then many short paths."""
    _require_law(workload, rival, "long runs", ours, theirs, control=False)
    short = replace(workload.work, n_steps=SHORT_STEPS, n_paths=SHORT_PATHS)
    samples = workload.run(short, 0, 1), loop(short, generator(0))
    _require_law(workload, rival, "short runs", *samples, control=True)


def require_same_path(workload: Workload, work: Work, rival: str, loop: Loop) -> None:
    """One path is no sample. So replay the rival's increments, and compare those with our own.

    A loop draws one normal for each step and column, in that order, unless it has a function
    ``increments(work, rng)`` that repeats its draws as ``dB`` and ``dL``.
    """
    sde, scheme = workload.equation(), workload.scheme
    own = simulate(sde, work, 0, scheme=scheme, save_noise=True)
    if hasattr(loop, "increments"):
        drawn = loop.increments(work, generator(0))
    else:
        drawn = {"dB": math.sqrt(work.dt) * generator(0).standard_normal(own.dB.shape)}
    for name, theirs in drawn.items():
        samples = (noise.ravel()[:SHORT_PATHS] for noise in (getattr(own, name), theirs))
        _require_law(workload, rival, name, *samples, control=True)

    start = replace(work, n_steps=min(work.n_steps, REPLAYED_STEPS))
    replayed = simulate(sde, work, 0, scheme=scheme, save_at=start.t_span[1], **drawn).x.ravel()

    def gap(run: Work) -> float:
        return abs(loop(run, generator(0)).ravel() - replayed).max() / abs(replayed).max()

    if not (found := gap(start)) <= TOLERANCE:
        _fail(workload, rival, f"on the same increments the paths differ by {found:.2g}")
    if gap(replace(start, dt=LONGER * start.dt)) <= TOLERANCE:
        _fail(workload, rival, f"the replay would miss a step {LONGER} times as long")

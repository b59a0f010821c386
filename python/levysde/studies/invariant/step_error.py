"""The error of the step in a sampled law: that of each marginal's cdf, at some of its quantiles."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde.engine.moments import moments_of
from levysde.engine.oscillation import describe, distortion
from levysde.engine.watches import Record
from levysde.errors import EstimateWarning, warn
from levysde.estimates.readout import on_level, reported_state
from levysde.estimates.step_error.check import StepCheck, changes_between
from levysde.estimates.step_error.resolution import foresee
from levysde.estimates.step_error.verdict import Sampled
from levysde.studies.invariant.mixing import is_spread, sampling_noise

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.engine.job import Batch, Job, Share
    from levysde.engine.runner import Runner
    from levysde.model.compiled import Model

_LEVELS = np.array([0.01, *np.linspace(0.05, 0.95, 19), 0.99])
_STATES = 32
_GAP_PER_LOG_VARIANCE = 0.12  # the Kolmogorov distance between centred normal laws
_WORK = 2  # the test of mixing takes at least as many steps again as the samples do


class CdfError(NamedTuple):
    """Each is (point, component): the sampled cdf, its error, and how far its interval reaches."""

    cdf: FloatArray
    error: FloatArray
    below: FloatArray
    above: FloatArray


def check_law(
    runner: Runner, model: Model, grid: Grid, paths: Share, samples: FloatArray
) -> tuple[CdfError, list[str]]:
    """Check the (path, component) samples that were taken at the end of `grid`."""
    count = len(samples)
    points = np.quantile(samples, _LEVELS, axis=0, method="nearest")
    # A law that closes in on one point has no cdf to compare: any two steps would be 1 apart.
    spread = is_spread(samples, paths.x0)

    def below(states: FloatArray) -> FloatArray:
        counts = np.where(np.isnan(states[:, None]), np.nan, (states[:, None] <= points) & spread)
        # Neighbouring points have separate noise, which would inflate the largest gap.
        counts[:, 1:-1] = (counts[:, :-2] + 2 * counts[:, 1:-1] + counts[:, 2:]) / 4
        return counts

    def measure(job: Job, share: Share) -> FloatArray:
        state, end = reported_state(model), job.grid.n_steps
        nodes = [model.nodes(on_level(model, state, k)) for k in range(len(job.strides))]
        job = replace(job, watches=[Record(level, range(end, end + 1)) for level in nodes])
        ends = np.concatenate(list(runner.map(job, share, _ends, count_failures=False)), axis=1)
        return np.stack([moments_of(each) for each in changes_between(list(map(below, ends)))])

    # A Kolmogorov distance has the noise of the median, wherever the largest gap lies.
    share = np.array([(samples <= row).mean(axis=0) for row in points])
    half, noise = (
        np.full_like(share, 0.5),
        np.full_like(share, sampling_noise(count, math.inf, 0.05)),
    )
    sampled = Sampled(share, half / math.sqrt(count), half, noise, noise, half * spread)
    outlook = foresee(model, runner.scheme, grid, paths.x0)
    step = StepCheck(model, grid, paths, outlook, sampled, measure, _WORK).run()
    step = step.within(0, 1)

    def subject(k: int) -> str:
        name = "X" if model.scalar else f"X[{k % model.dim}]"
        return f"P({name} <= {points.flat[k]:.3g})"

    notes = step.notes(grid.dt, outlook, subject)
    # The few paths of the check may leave in doubt what the equation itself makes plain.
    if not notes and model.dim > 1:
        mode = distortion(model, runner.scheme, grid, samples[:_STATES])
        if mode and _GAP_PER_LOG_VARIANCE * math.log1p(mode.size()) > 1.5 * max(noise.max(), 0.01):
            notes.append(describe(mode, runner.scheme, grid.dt))
            warn(notes[-1], EstimateWarning)
    low, high = step.interval()
    return CdfError(share, step.error, share - low, high - share), notes


def _ends(batch: Batch) -> FloatArray:
    return np.stack(batch.results)[:, :, 0]

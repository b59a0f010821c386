"""The error of the step in a sampled law: that of each marginal's cdf, at some of its quantiles."""

import math
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.engine.job import Job, Share
from levysde.engine.moments import moments_of
from levysde.engine.oscillation import describe, distortion
from levysde.engine.runner import Runner
from levysde.estimates.averages import Sampled
from levysde.estimates.crowds import among_crowds
from levysde.estimates.step_error.changes import in_means
from levysde.estimates.step_error.check import StepCheck
from levysde.estimates.step_error.resolution import find_resolution
from levysde.estimates.study import Study
from levysde.model.compiled import Model
from levysde.studies.invariant.mixing import is_spread, sampling_noise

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
    study: Study, model: Model, grid: Grid, paths: Share, samples: FloatArray
) -> CdfError:
    """Check the (path, component) samples that were taken at the end of `grid`."""
    count = len(samples)
    points = np.quantile(samples, _LEVELS, axis=0, method="nearest")
    # A law that closes in on one point has no cdf to compare: any two steps would be 1 apart.
    spread = is_spread(samples, paths.x0)

    is_below = (model.reported <= points) * spread.astype(float)
    # Neighbouring points have separate noise, which would inflate the largest gap.
    is_below[1:-1] = (is_below[:-2] + 2 * is_below[1:-1] + is_below[2:]) / 4
    means = in_means(is_below.ravel(), np.ones(1))

    def measure(runner: Runner, job: Job, share: Share) -> FloatArray:
        return means(runner, job, share).reshape(-1, *points.shape, 3)

    # A Kolmogorov distance has the noise of the median, wherever the largest gap lies.
    share = np.array([(samples <= row).mean(axis=0) for row in points])
    half = np.full_like(share, 0.5)
    noise = np.full_like(share, sampling_noise(count, math.inf, 0.05))
    sampled = Sampled(share, half / math.sqrt(count), half, noise, noise, half * spread)
    if model.is_mean_field:

        def moments(job: Job, crowd: Share) -> FloatArray:
            ends = study.advance(job, crowd, count_failures=False).x0
            return moments_of((model.walls.reveal(ends)[:, None] <= points).astype(float))

        crowd = among_crowds(study, Job(model, grid), paths, sampled, moments)
        # The band is for all the points at once.
        below, above = np.hypot(noise, [crowd.below, crowd.above])
        sampled = sampled._replace(below=below, above=above)
    resolution = find_resolution(study, model, grid, paths)
    step = StepCheck(study, model, grid, paths, resolution, sampled, measure, (0, 1), _WORK).run()

    def subject(k: int) -> str:
        name = "X" if model.scalar else f"X[{k % model.dim}]"
        return f"P({name} <= {points.flat[k]:.3g})"

    step.report(study, grid.dt, subject)
    # The few paths of the check may leave in doubt what the equation itself makes plain.
    if not study.notes and model.dim > 1:
        mode = distortion(model, study.scheme, grid, samples[:_STATES])
        if mode and _GAP_PER_LOG_VARIANCE * math.log1p(mode.size()) > 1.5 * max(noise.max(), 0.01):
            study.caution(describe(mode, study.scheme, grid.dt))
    low, high = (share - 1, share + 1) if step.is_unbounded else step.interval()
    return CdfError(share, step.error, share - low, high - share)

"""Intervals in a mean field, whose paths depend on each other, so that only crowds are independent.

The mean over a crowd of n paths has a variance and a bias that both fall like 1 / n.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.job import Job, Share
from levysde.engine.moments import merge_tree, moments_of
from levysde.errors import EstimateWarning, warn
from levysde.estimates.averages import Sampled, student_975
from levysde.estimates.step_error.fastest_rate import spread_over
from levysde.estimates.tails import tail_index_below
from levysde.model.coefficients import acting_laws, evaluate

if TYPE_CHECKING:
    from levysde.estimates.study import Study
    from levysde.model.compiled import Model

# Runs a job on a share, and returns the moments of a study's values over its paths.
Reduction: TypeAlias = Callable[[Job, Share], FloatArray]

_CROWDS, _SMALLEST = 16, 128
_ENSEMBLE = 8  # none that a study uses
_CLEARLY = 5.0  # standard errors
_TAIL_SAMPLE, _MOST_TESTED = 4096, 1 << 16
_NEAR_ONE = 1.3  # a sampled tail index that can't be told from 1


def over_crowds(reduce: Reduction, job: Job, share: Share, count: int, size: int) -> FloatArray:
    """Return moments over new crowds, with the standard error that their means' spread gives."""
    paths = spread_over(share, count * size)
    each = np.stack([reduce(job, paths.part(k * size, size)) for k in range(count)])
    means = Sampled.of(moments_of(np.where(each[..., 0] > 0, each[..., 1], np.nan)))
    total = merge_tree(each)
    total[..., 2] = means.stderr**2 * total[..., 0] * (total[..., 0] - 1)
    return total


def among_crowds(
    study: Study, job: Job, share: Share, sampled: Sampled, reduce: Reduction
) -> Sampled:
    """Return a crowd's means with the errors that crowds of another size show.

    The interval holds those of both sizes, and that of their extrapolation to an infinite crowd.
    Paths that are independent keep theirs.
    """
    if not job.model.is_mean_field or np.isnan(sampled.value).all():
        return sampled
    n, model, value = len(share.paths), job.model, sampled.value
    m = max(n // _CROWDS, _SMALLEST)
    m = max(4 * n, m) if n < 4 * m else m  # sizes that are alike would extrapolate badly
    job = Job(model, job.grid, job.observers, ensemble=_ENSEMBLE, last_step=job.last_step)
    few = spread_over(share, min(n, _TAIL_SAMPLE))
    final = study.advance(job, few, count_failures=False).x0
    if doubt := _lacking_mean(model, job.grid.times(job.steps.stop).item(), final):
        study.caution(doubt)

    others = Sampled.of(over_crowds(reduce, job, share, _CROWDS, m))
    stderr = others.stderr * np.sqrt(_CROWDS * m / n)
    centres = np.array([value, others.value, (m * others.value - n * value) / (m - n)])
    errors = np.array([stderr, others.stderr, np.hypot(m * others.stderr, n * stderr) / abs(m - n)])
    reach = student_975(np.array(_CROWDS)) * errors
    gap = abs(others.value - value)
    if (gap > _CLEARLY * np.hypot(stderr, others.stderr) + sampled.rounding).any():
        study.caution(
            f"The mean field depends on the size of its crowd: {n:,} paths and {m:,} differ by "
            f"{gap.max():.2g}, which widens the interval. Use more paths, and a start that does "
            "not lie between two phases."
        )
    low, high = (centres - reach).min(axis=0), (centres + reach).max(axis=0)
    return sampled._replace(stderr=stderr, below=value - low, above=high - value)


def _lacking_mean(model: Model, t: float, final: FloatArray) -> str | None:
    """Say which of a crowd's averages seems to have no mean, judging by its final states."""
    means = list(model.crowd.means.values())
    is_heavy = any(law.moment_index <= 1 for law in acting_laws(model).values())
    values = evaluate(model, [mean.value.node for mean in means], t, final[:_MOST_TESTED])
    for mean, sample in zip(means, values.T, strict=True):
        if (index := tail_index_below(sample, _NEAR_ONE if is_heavy else 1)) is not None:
            return (
                f"{mean.name} calls mean on values with a tail of index about {index:.2g}, so they "
                "may have no mean: one path then moves the whole crowd, however large. Average "
                "something bounded, such as np.tanh(x), or use a law with lighter tails."
            )
    return None


def warn_of_means(model: Model, t: float, final: FloatArray) -> None:
    """Warn if an average has no mean over these states of a crowd."""
    if doubt := _lacking_mean(model, t, final):
        warn(doubt, EstimateWarning)

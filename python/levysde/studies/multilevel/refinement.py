"""Adds paths and levels until the error is small enough, or something stands in the way."""

import math

import numpy as np

from levysde import _core
from levysde.engine.grid import MAX_STEPS
from levysde.studies.multilevel.ladder import BIAS_SHARE
from levysde.studies.multilevel.sampler import LevelSampler, cost_per_path

FIRST_PATHS = (4096, 1024, 1024)
_NEW_LEVEL_PATHS = 256
_GROWTH = 8  # a round; the variances are estimated anew before much is spent on their word
_NEARLY = 1.5  # times the bias allowed: from here on it may be noise, and is measured better
_SURE_OF_TAIL = 1 << 18  # paths


def refine(sampler: LevelSampler, rmse: float, max_levels: int, max_cost: float) -> str | None:
    """Add paths and levels until `rmse` is met, or return what stands in the way."""
    counts = list(FIRST_PATHS)
    resolution, needed = sampler.resolution, sampler.first_resolved + len(FIRST_PATHS)
    least_cost = _NEW_LEVEL_PATHS * cost_per_path(sampler.grid, needed - 1)
    while True:
        for level, count in enumerate(counts):
            sampler.extend(level, count)
        ladder = sampler.ladder()
        if sampler.study.estimates_void or not ladder.is_finite():
            return "some level has no finite mean or variance."
        if needed > max_levels or least_cost > max_cost:
            return (
                f"its steps can't resolve the equation within {max_levels} levels and max_cost, so "
                f"the interval is unbounded. {resolution.rate.describe(sampler.grid.dt)}. "
                f"Use {resolution.cure}dt = {1 / resolution.rate.value:.1g} or less."
            )
        wanted = np.maximum(ladder.paths_for(rmse), ladder.counts)
        bias = math.inf  # in units of what is allowed
        is_deep = len(counts) > resolution.halvings_for_lags
        if (wanted == ladder.counts).all() and is_deep and not ladder.is_growing():
            bias = sampler.bias().max() / (math.sqrt(BIAS_SHARE) * rmse)
        if bias < _NEARLY:
            wanted = np.maximum(ladder.paths_to_resolve(rmse), wanted)
        cost = float(wanted @ ladder.costs)
        if (wanted > ladder.counts).any():
            if cost <= max_cost and wanted.max() > _core.MAX_PATHS:
                return f"it would take more than the limit of {_core.MAX_PATHS:.2g} paths."
            if ladder.counts.sum() > _SURE_OF_TAIL and sampler.tails().index_below(2):
                return "more paths would not help, since f seems to have no variance."
            # More than is wanted, so that a larger variance or one more level costs no new round.
            more = np.minimum(np.ceil(1.2 * wanted), _GROWTH * ladder.counts)
            counts = [int(n) for n in np.where(wanted > ladder.counts, more, ladder.counts)]
        elif bias <= 1:
            return None
        elif len(counts) == max_levels or sampler.grid.n_steps << len(counts) > MAX_STEPS:
            return (
                f"the corrections are not small and shrinking after {len(counts)} levels. "
                "Raise max_levels, or start from a smaller dt."
            )
        else:
            counts.append(_NEW_LEVEL_PATHS)
            cost += _NEW_LEVEL_PATHS * 2 * ladder.costs[-1]
        if cost > max_cost:
            return (
                f"it would take at least {cost:.2g} path-steps, and max_cost is {max_cost:.2g}. "
                "Raise max_cost, or ask for less accuracy."
            )

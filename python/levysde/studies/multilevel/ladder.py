"""How many levels a multilevel estimate needs, and how many paths on each (Giles, 2015)."""

from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.estimates.step_error.extrapolation import Change, extrapolate

BIAS_SHARE = 0.25  # of the mean square error
_FITTED_LEVELS = 5
_RECALLED_LEVELS = 3
_RESOLUTION = 0.2  # of the rmse


class Ladder(NamedTuple):
    """What the levels have shown: level 0 of f, and each later one of its change with the step.

    `costs` are per path. The last three have a row per level and a column per value of f. `unseen`
    is the size of a rare event of which the level has seen too few, or 0.
    """

    counts: FloatArray
    costs: FloatArray
    means: FloatArray
    variances: FloatArray
    unseen: FloatArray

    def is_finite(self) -> bool:
        return bool(np.isfinite([self.means, self.variances]).all())

    def paths_for(self, rmse: float) -> FloatArray:
        """Return the counts that reach the variance's share of the error at the least cost."""
        variances = self._guarded(self.variances.max(axis=1))
        with np.errstate(over="ignore", invalid="ignore"):
            spreads = np.sqrt(variances) / rmse
            total = np.sum(spreads * np.sqrt(self.costs)) / (1 - BIAS_SHARE)
            best = np.where(spreads > 0, spreads / np.sqrt(self.costs) * total, 0)
            # After n paths without an event, its chance may still be 3 / n.
            return np.asarray(np.ceil(np.maximum(best, 3 * self.unseen.max(axis=1) / rmse)))

    def paths_to_resolve(self, rmse: float) -> FloatArray:
        """Return the counts at which the last corrections are sharp enough to judge the bias by.

        At the cheapest counts, their noise is as large as the bias that they should rule out.
        """
        spreads = np.sqrt(self._guarded(self.variances.max(axis=1)))
        spreads[:-2] = 0
        with np.errstate(over="ignore"):
            return np.asarray(np.ceil((spreads / (_RESOLUTION * rmse)) ** 2))

    def bias(self, order: float, first: int) -> FloatArray:
        """Return the likely bound on the corrections still to come, from the levels after `first`.

        One that is lost in its noise is not taken for 0: the coarser ones forecast it.
        """
        noise = self._guarded(self.variances) / self.counts[:, None]
        changes = [Change(*both) for both in zip(self.means[1:], noise[1:], strict=True)][first:]
        spread = np.sqrt(self.variances.sum(axis=0))
        rest = extrapolate(changes, len(changes), 2**-order, spread)
        # The last corrections may be small by chance, as beside a coefficient's step in time.
        shrink = np.maximum(rest.shrink, 2**-order)
        last = abs(self.means)[:first:-1][:_RECALLED_LEVELS]
        recalled = np.max([size * shrink**k for k, size in enumerate(last, 1)], axis=0)
        return np.asarray(np.maximum(abs(rest.error) + rest.stderr, recalled / (1 - shrink)))

    def is_growing(self) -> bool:
        """Whether the last correction is clearly above the one before, however small both are.

        So it is while the step is too coarse to see the equation's own time scale. Where such steps
        damp the mean away, as they do an oscillator's, only the variances show it.
        """
        sizes, noise = abs(self.means), 2 * np.hypot(*self._stderrs()[-2:])
        rounding = 1e-10 * (sizes[0] + np.sqrt(self.variances[0]))
        spreads = np.sqrt(self.variances)
        # A small variance is too rough an estimate, from a new level's few paths, to be compared.
        uncoupled = spreads[-1] > np.maximum(spreads[-2], spreads[0] / 3) + rounding
        return bool((uncoupled | (sizes[-1] > sizes[-2] + noise + rounding)).any())

    def _stderrs(self) -> FloatArray:
        return np.sqrt(self.variances / self.counts[:, None])

    def _guarded(self, variances: FloatArray) -> FloatArray:
        """A level that has seen none of its rare events yet must not look settled."""
        guarded, decay = variances.copy(), _decay(self.variances.max(axis=1))
        for level in range(2, len(guarded)):
            guarded[level] = np.maximum(guarded[level], guarded[level - 1] / decay / 2)
        return guarded


def _decay(variances: FloatArray) -> float:
    """Return the factor by which the variances shrink a level, at an order from 1/2 to 2."""
    levels = np.flatnonzero(variances[1:] > 0)[-_FITTED_LEVELS:] + 1
    if len(levels) < 2:
        return float(np.sqrt(2))
    slope, _ = np.polyfit(levels, np.log2(variances[levels]), 1)
    return float(2 ** np.clip(-slope, 0.5, 2))

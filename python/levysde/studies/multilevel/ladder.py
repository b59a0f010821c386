"""How many levels a multilevel estimate needs, and how many paths on each (Giles, 2015)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray

BIAS_SHARE = 0.25  # of the mean square error
_FITTED_LEVELS = 5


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
        variances = self.variances.max(axis=1)
        decay = _decay(variances, np.ones_like(variances), fastest=2)
        # A level that has seen none of its rare events yet must not look settled.
        for level in range(2, len(variances)):
            variances[level] = max(variances[level], variances[level - 1] / decay / 2)
        with np.errstate(over="ignore", invalid="ignore"):
            spreads = np.sqrt(variances) / rmse
            total = np.sum(spreads * np.sqrt(self.costs)) / (1 - BIAS_SHARE)
            best = np.where(spreads > 0, spreads / np.sqrt(self.costs) * total, 0)
            # After n paths without an event, its chance may still be 3 / n.
            return np.asarray(np.ceil(np.maximum(best, 3 * self.unseen.max(axis=1) / rmse)))

    def bias(self) -> FloatArray:
        """Return the sum of the corrections still to come, if they go on shrinking as they have.

        The last but one is consulted too, since the last may be small by chance.
        """
        sizes, noise = abs(self.means), self._stderrs()
        clarity = sizes / (noise + 0.1 * sizes + 1e-300)
        decays = np.array([_decay(*both, 1) for both in zip(sizes.T, clarity.T, strict=True)])
        # Noise adds its variance to a mean's square, and chasing that would only add levels.
        earlier, last = (np.sqrt(np.maximum(sizes - noise, 0)) * np.sqrt(sizes + noise))[-2:]
        return np.asarray(np.maximum(last, earlier / decays) / (decays - 1))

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


def _decay(values: FloatArray, weights: FloatArray, fastest: float) -> float:
    """Return the factor by which corrections shrink a level, at an order from 1/2 to `fastest`."""
    levels = np.flatnonzero((values > 0)[1:] & (weights > 1e-3)[1:])[-_FITTED_LEVELS:] + 1
    if len(levels) < 2:
        return float(np.sqrt(2))
    slope, _ = np.polyfit(levels, np.log2(values[levels]), 1, w=weights[levels])
    return float(2 ** np.clip(-slope, 0.5, fastest))

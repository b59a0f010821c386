"""Components that have a Brownian noise of full rank, and share jumps besides."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import special, stats

from levysde._checks import FloatArray
from levysde.inference.fitting import scalar_noise
from levysde.inference.fitting.transitions import NoDensity
from levysde.laws.base import Law
from levysde.laws.compound import CompoundPoisson
from levysde.laws.jumps.closed_form import ConstantJumps, NormalJumps

_LEAST_CHANCE = 1e-13  # of a combination of counts
_MOST_COMBINATIONS = 20_000


def distribution(
    kind: str, r: FloatArray, g: Any, c: Any, laws: list[Law], dt: FloatArray, rows: list[int]
) -> FloatArray:
    """Return a row for each component. `g` and `c` have shape (n or 1, components, columns)."""
    covariance = g @ g.swapaxes(1, 2)
    parts = [law._parts() for law in laws]
    counted = all(len(leaves) == 1 and _is_merton(leaves[0][1]) for _, leaves in parts)
    if g.shape[2] < len(r) or not (counted or len(laws) == 1):
        raise NoDensity(
            f"Components {', '.join(map(str, rows))} share {g.shape[2] + len(laws)} noises, some "
            "of them with jumps. fit then needs a diffusion of full rank, and either one law or "
            "compound Poisson laws with normal or constant jumps."
        )
    if not (np.linalg.slogdet(covariance)[0] > 0).all():
        raise NoDensity("The diffusion is singular, so a step without a jump has no density.")
    if counted:
        return np.asarray(_over_counts(kind, r, covariance, c, parts, dt))
    # Whiten the diffusion, and turn the axes so that the jumps lie along the first.
    root = np.linalg.cholesky(covariance)
    inverse = np.linalg.inv(root)
    turn, lengths = np.linalg.qr(inverse @ c, mode="complete")
    z, one = np.einsum("...ij,j...->i...", turn.swapaxes(1, 2) @ inverse, r), np.ones(1)
    terms = [[(lengths[:, 0, 0], laws[0])], *[[]] * (len(r) - 1)]
    values = np.array(
        [scalar_noise.distribution(kind, a, one, b, dt) for a, b in zip(z, terms, strict=True)]
    )
    return values if kind == "cdf" else values - np.log(np.einsum("nii->in", root))


def _is_merton(law: Any) -> bool:
    return isinstance(law, CompoundPoisson) and isinstance(law._jumps, NormalJumps | ConstantJumps)


def _over_counts(kind: str, r: FloatArray, covariance: Any, c: Any, parts: Any, dt: Any) -> Any:
    """Given each law's number of jumps the step is normal, and so is each component in turn."""
    shifts = np.array([shift for shift, _ in parts])
    factors, laws = zip(*(leaves[0] for _, leaves in parts), strict=True)
    means = np.array(factors) * [law._jumps.moment(1) for law in laws]
    squares = np.square(factors) * [getattr(law._jumps, "_deviation", 0) ** 2 for law in laws]
    expected = np.outer([law.rate for law in laws], dt)
    most = stats.poisson.isf(_LEAST_CHANCE, expected.max(axis=1) + 1e-300).astype(int) + 1
    if math.prod(most.tolist()) > _MOST_COMBINATIONS:
        raise NoDensity("The laws jump too often in a step for a sum over their counts.")
    r = r.T - (c @ shifts) * dt[:, None]
    total, below = np.full((r.shape[1] + 1, len(r)), -np.inf), np.full(r.T.shape, -np.inf)
    for counts in map(np.array, itertools.product(*map(range, most))):
        k = counts[:, None]
        chance = (special.xlogy(k, expected) - expected - special.gammaln(k + 1)).sum(axis=0)
        if chance.max() < math.log(_LEAST_CHANCE) and counts.sum() > 2:
            continue
        root = np.linalg.cholesky(
            covariance * dt[:, None, None] + (c * counts * squares) @ c.swapaxes(1, 2)
        )
        z = np.einsum("...ij,...j->i...", np.linalg.inv(root), r - c @ (counts * means))
        terms = -(z * z + math.log(2 * math.pi)) / 2 - np.log(np.einsum("nii->in", root))
        # The density of the first i components, for each i.
        joint = chance + np.vstack([np.zeros(len(r)), terms.cumsum(axis=0)])
        if kind == "cdf":
            total[:-1] = np.logaddexp(total[:-1], joint[:-1])
            below = np.logaddexp(below, joint[:-1] + special.log_ndtr(z))
        else:
            total[-1] = np.logaddexp(total[-1], joint[-1])
    return (
        np.exp(below - total[:-1])
        if kind == "cdf"
        else np.tile(total[-1] / len(below), (len(below), 1))
    )

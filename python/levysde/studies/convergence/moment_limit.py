"""Which moments heavy-tailed jumps leave to the paths.

An implicit step with a restoring drift of degree q turns a jump J into about J^(1/q), so the scheme
has moments below q times the noise's index. The equation comes back from J within a time J^(1-q),
and has them below the index + q - 1. An explicit step shows the whole jump.
"""

import math

import numpy as np

from levysde.model.coefficients import acting_laws, depends_on_state, evaluate, nodes_of
from levysde.model.compiled import Model
from levysde.schemes import Scheme

_RADII = 1e4, 1e6


def missing_moments(model: Model, scheme: Scheme, p: float, *, of_equation: bool) -> str | None:
    """Say why an L^p error, or its standard error, may not exist."""
    limit = index = min((law.moment_index for law in acting_laws(model).values()), default=math.inf)
    is_additive = not depends_on_state(model, nodes_of(model.jump))
    if 2 * p >= index and scheme._facts.returns_after_jumps and is_additive:
        degree = _restoring_degree(model)
        limit = min(degree * index, index + degree - 1) if of_equation else degree * index
    if 2 * p < limit:
        return None
    what = f"The L^{p:g} error" if p >= limit else f"The standard error of an L^{p:g} error"
    return (
        f"{what} may not exist: it needs moments of order {p if p >= limit else 2 * p:g}, and with "
        f"this noise the paths have them only below {limit:.3g}. Use p < {limit / 2:.3g}."
    )


def _restoring_degree(model: Model) -> float:
    """Return the least power at which the drift pulls back from far away, and at least 1."""
    diagonal = np.ones((1, model.dim))
    directions = np.vstack([np.eye(model.dim)[:16], diagonal])
    directions = np.vstack([directions, -directions])
    reached = _RADII[1] * directions
    directions = directions[((model.low <= reached) & (reached <= model.high)).all(axis=1)]
    if len(directions) == 0:
        return 1.0
    with np.errstate(all="ignore"):
        near, far = (
            -np.sum(directions * evaluate(model, model.drift, model.t_span[1], r * directions), 1)
            for r in _RADII
        )
        powers = np.log(far / near) / math.log(_RADII[1] / _RADII[0])
    powers = np.where(far == math.inf, math.inf, np.where((near > 0) & (far > 0), powers, 1))
    return max(round(float(powers.min()), 2), 1.0)

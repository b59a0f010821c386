"""Ever finer densities of a transition.

Level 0 is the flow. Level 1 carries the noise along the flow. Beyond it, a diffusion that is not
linear takes bridges of 2, 4, 8 and 16 steps, and any other equation takes shorter substeps.
"""

from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.fitting import bridge, gaussian, halves, steps
from levysde.inference.fitting.coefficients import Coefficients
from levysde.inference.fitting.noise import noise_distribution
from levysde.inference.fitting.transitions import Transitions

EULER, FLOW, LINEARIZED = -1, 0, 1
_FINER = 2.618  # the ratio of two levels' substeps, in step with no period
_TOP_BRIDGE, _TOP_SUBSTEPS = 5, 8
_AT_ONCE = 1 << 15  # transitions, so that the arrays stay in a cache


def bridges(of: Coefficients) -> bool:
    return not of.laws and not of.formulae.is_linear


def top_level(of: Coefficients) -> int:
    return _TOP_BRIDGE if bridges(of) else _TOP_SUBSTEPS


def slowness(of: Coefficients, level: int) -> float:
    """Return the factor by which the next level's change understates the error.

    Steps that need long bridges, as over a barrier, have paths that no one normal law covers.
    """
    return 2.5 if level >= _TOP_BRIDGE - 1 and bridges(of) else 1.0


def cost(of: Coefficients, level: Any) -> Any:
    """Return about how many steps of the flow a transition costs."""
    if bridges(of):
        return np.where(level > LINEARIZED, bridge.cost(2.0 ** (level - 1), of.model.dim), 1)
    return _FINER ** (level - 1.0)


def is_exact(of: Coefficients) -> bool:
    """Whether substeps alone lead to the true density."""
    formulae = of.formulae
    if not (formulae.is_linear and of.laws):
        return formulae.is_linear
    if all(map(steps.stable_part, of.laws.values())) and all(i == j for i, j in formulae.slopes):
        columns = [k for _, k in formulae.jump], [k for _, k in formulae.diffusion]
        if all(len(set(some)) == len(some) for some in columns):  # no noise is shared
            return True
    return not formulae.slopes and not formulae.varies(formulae.noise, in_time=True)


def distribution(kind: str, of: Coefficients, data: Transitions, level: int) -> FloatArray:
    """Return a row of log densities, or a row of uniforms for each component."""
    if len(data) > _AT_ONCE:
        return np.hstack([distribution(kind, of, part, level) for part in data.chunks(_AT_ONCE)])
    if level > LINEARIZED and bridges(of):
        segments = 2 ** (level - 1)
        return (
            bridge.ranks(of, data, segments)
            if kind == "cdf"
            else bridge.logpdf(of, data, segments)[None]
        )
    if level >= LINEARIZED and not of.laws:
        return gaussian.distribution(kind, of, data, _FINER ** (level - 1))
    if level >= LINEARIZED:
        innovations = steps.linearized(of, data, _FINER ** (level - 1))
    else:
        innovations = (steps.flow if level == FLOW else steps.euler)(of, data)
    if of.strict:
        for name, values in [
            ("drift", [innovations.residual.sum(axis=0) + innovations.log_jacobian]),
            ("diffusion", innovations.diffusion.values()),
            ("jump coefficient", innovations.jump.values()),
        ]:
            for value in values:
                data.require(np.isfinite(value), f"the {name} is not finite.")
    return noise_distribution(kind, innovations, of.laws, data.dt)


def finer(of: Coefficients, data: Transitions, level: int) -> FloatArray:
    """Return the log densities that a level is measured against."""
    level = max(level, LINEARIZED)
    if of.laws and not is_exact(of):
        return halves.logpdf(of, data, _FINER ** (level - 1))
    return np.asarray(distribution("logpdf", of, data, level + 1)[0])

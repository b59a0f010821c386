"""Chooses among the three filters."""

from collections.abc import Sequence

import numpy as np

from levysde.inference.filtering import kalman
from levysde.inference.filtering.problem import Outcome, Problem
from levysde.inference.filtering.sampling import ParticleOptions
from levysde.model.audit import compare

_AUDITED = 4  # points, at each of which SciPy takes a millisecond to make the law
METHODS = ("auto", "kalman", "grid", "particles")


def best_method(problem: Problem, sampler: ParticleOptions) -> str:
    """The most accurate that can serve. A number of particles asks for them, short of exactness."""
    if not kalman.obstacle(problem):
        return "kalman"
    if problem.model.dim > 1 or sampler.size is not None:
        return "particles"
    from levysde.inference.filtering import chain  # the grid is slow to import

    timed = not chain.obstacle(problem) and chain.dynamics_for(problem.traced).changes_in_time()
    return "particles" if timed or chain.obstacle(problem) else "grid"


def run_filter(
    problems: Sequence[Problem], method: str, sampler: ParticleOptions, smoothing: bool = False
) -> Outcome:
    for problem in problems:
        problem.model.warn_if_slow()
    return audited(_outcome(problems, method, sampler, smoothing))


def audited(outcome: Outcome) -> Outcome:
    """Compare the compiled functions with the user's own, where the state has been."""
    for model in {run.problem.model for run in outcome.passes}:
        places = [
            np.column_stack([run.problem.record.t, mean + side * np.sqrt(np.abs(variance))])
            for run in outcome.passes
            for mean, variance, *_ in [run.filtered] * (run.problem.model is model)
            for side in (-2, 2)
        ]
        found = np.vstack(places)
        found[:, 1:] = found[:, 1:].clip(model.low, model.high)
        compare(model, found, _AUDITED, far=bool(model.jump or model.sde.events))
    return outcome


def _outcome(
    problems: Sequence[Problem], method: str, sampler: ParticleOptions, smoothing: bool
) -> Outcome:
    chosen = best_method(problems[0], sampler) if method == "auto" else method
    if chosen == "kalman":
        return kalman.by_kalman(problems)
    if chosen == "particles":
        return sampler.outcome(problems, smoothing)
    from levysde.inference.filtering import refinement

    try:
        found = refinement.report(
            refinement.refine(problems, refinement.TOLERANCE, sampler.progress)
        )
    except ValueError:
        if method == "grid":
            raise
        return sampler.outcome(problems, smoothing)
    if method == "grid" or found.accuracy().error <= refinement.DOUBTFUL:
        return found
    return min(sampler.outcome(problems, smoothing), found, key=lambda each: each.accuracy().error)

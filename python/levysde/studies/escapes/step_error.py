"""The error of the step in an escape's estimate.

Split paths can't share their noise with those of another step, so independent repeats run there.
The error lies in the exponent of a rare event, so it is the logarithm that is extrapolated.
"""

import functools
import math

import numpy as np

from levysde.engine.grid import Grid
from levysde.engine.job import Share
from levysde.engine.stiffness import TOO_LONG
from levysde.estimates.averages import student_975
from levysde.estimates.step_error.fastest_rate import NOTICEABLE, Pilot
from levysde.estimates.step_error.resolution import RATIO, find_resolution
from levysde.estimates.step_error.verdict import SHORT
from levysde.estimates.study import Study
from levysde.studies.escapes.pooling import pooled
from levysde.studies.escapes.repeats import Repeat
from levysde.studies.escapes.search import FEWEST_REPEATS, EscapeSearch

_FEWEST_STEPS = 8  # of the coarser grid
_SMALL_CHANGE = 0.7  # of the logarithm: after a larger one the coarser step says little
_ASYMPTOTIC = (0.2, 0.5)  # rate times step, for a scheme of the first and of the second order
_BEND = 0.25  # of an extrapolation, since the error is not quite a power of the step
_PILOT_STEPS = 2048
_UNBOUNDED = (0.0, math.inf), math.nan


def interval_of(search: EscapeSearch, *, check_step: bool) -> tuple[tuple[float, float], float]:
    """Return the interval, for sampling and the step together, and the step's error."""
    grid, escape, study = search.grid, search.repeater.escape, search.repeater.study
    value, error = pooled(search.formula, search.repeats)
    if value == 0:
        return (0.0, 0.0), 0.0
    reach = float(student_975(np.array(len(search.repeats))))
    if not check_step:
        return (value * math.exp(-reach * error), value * math.exp(reach * error)), math.nan
    n_steps = min(grid.n_steps, _PILOT_STEPS)
    pilot = Grid(grid.start, float(grid.times(n_steps)), n_steps)
    share = Share(range(len(escape.x0)), escape.x0)
    read = escape.model.nodes([escape.region.outside])
    resolution = find_resolution(study, escape.model, pilot, share, read, stops=True)
    if (fastest := resolution.rate).value * grid.dt > TOO_LONG:
        study.caution(
            f"{fastest.describe(grid.dt)}. So the step's error is unknown, and the interval is "
            f"unbounded. Use {resolution.cure}a dt below {SHORT / fastest.value:.1g}."
        )
        return _UNBOUNDED
    found = _extrapolate(search, _first_ratio(study, search), min(resolution.order, 1.0))
    if found is None:
        study.caution(
            "The step's error is unknown, since the steps that would show it cost too much or "
            f"fail. Raise max_cost, or use {_second_order(study)}a smaller dt."
        )
        return _UNBOUNDED
    bias, noise = found
    ends = [-reach * error, reach * error, -bias - reach * noise, -bias + reach * noise]
    if abs(bias) > max(reach * error, reach * noise, search.rtol):
        study.caution(
            f"At dt = {grid.dt:g} the step makes the estimate about {math.exp(bias):.2g} times the "
            f"equation's own. Use {resolution.cure or _second_order(study)}a smaller dt."
        )
    low, high = (value * math.exp(min(end, 700)) for end in (min(ends), max(ends)))
    return (low, high), -value * math.expm1(min(-bias, 700))


def _second_order(study: Study) -> str:
    return "scheme='splitting', or " * (study.scheme._facts.weak_order < 2)


def _first_ratio(study: Study, search: EscapeSearch) -> float:
    """Return the longest step, as a multiple of the study's, whose error goes by a power of it.

    Beyond that the error may level off or turn, so that two steps agree on a wrong value.
    """
    grid, model = search.grid, search.repeater.escape.model
    ratio = float(RATIO if grid.n_steps >= RATIO * _FEWEST_STEPS else 1)
    if paths := [path for repeat in search.repeats for path in repeat.paths]:
        t, x = (np.concatenate([path[k][:-1] for path in paths]) for k in (0, 1))
        limit = _ASYMPTOTIC[study.scheme._facts.weak_order >= 2]
        pilot = Pilot(study, model, [], is_watched=True)
        rate = pilot.rate_among(t, x, grid.dt * ratio * NOTICEABLE / limit).value
        while rate * grid.dt * ratio > limit:
            ratio /= 2
    return ratio


def _extrapolate(search: EscapeSearch, ratio: float, order: float) -> tuple[float, float] | None:
    """Return the logarithm's error at the study's step, and the noise of the value without it."""
    own = _logarithm(search, search.repeats)
    assert own is not None

    @functools.cache
    def at(ratio: float) -> tuple[float, float] | None:
        grid, count = search.grid, len(search.repeats)
        if ratio == 1:
            return own
        grid = Grid(grid.start, grid.end, round(grid.n_steps / ratio))
        count = count if ratio >= 0.5 else max(count // 2, FEWEST_REPEATS)
        count = min(count, search.repeater.affords(grid, search.n_paths))
        if count < FEWEST_REPEATS // 2:
            return None
        repeats = search.repeater.run(grid, search.n_paths, count, keep_paths=False)
        return None if search.has_lost(repeats) else _logarithm(search, repeats)

    found, weight = None, 1 / (RATIO**order - 1)
    while (fine := at(ratio / RATIO)) is not None:
        if (coarse := at(ratio)) is not None:
            change = coarse[0] - fine[0]
            noise = math.hypot((1 + weight) * fine[1], weight * coarse[1], weight * change * _BEND)
            bias = own[0] - fine[0] + weight * change
            if abs(change) <= _SMALL_CHANGE:
                return bias, noise
            # Unless a finer step bears it out, a large error may be larger still.
            found = bias, math.hypot(noise, weight * change / 2)
        ratio /= RATIO
    return found


def _logarithm(search: EscapeSearch, repeats: list[Repeat]) -> tuple[float, float] | None:
    value, error = pooled(search.formula, repeats)
    return (math.log(value), error) if value > 0 and error < math.inf else None

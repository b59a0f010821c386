"""Paths that no observation weighs: simulated records, and forecasts."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde import _checks
from levysde._checks import FloatArray
from levysde.engine.progress import Progress
from levysde.inference.filtering.particles import ParticlePass
from levysde.inference.filtering.problem import FilterPass, Problem, generator
from levysde.inference.filtering.sampling import ParticleOptions, fastest_rates
from levysde.inference.forecast import resolving_pulses
from levysde.model.equation import SDE
from levysde.model.timetable import SLACK
from levysde.simulation import simulate
from levysde.solution import Solution

_PILOT = 200  # paths, that show how fast the equation is
_FEWEST_STEPS, _MOST_STEPS = 10, 1000  # in a spacing
_RESOLVED = 0.1  # the step times the fastest rate
_FORCED = 4  # times the steps that just see a forcing
_MOST_SAVED = 1000  # times of a forecast


def step_for(run: FilterPass) -> float:
    parts = float(np.median(fastest_rates(run))) * run.problem.spacing / _RESOLVED
    parts = max(min(parts, _MOST_STEPS), _FEWEST_STEPS, _FORCED * run.problem.fewest_steps)
    return run.problem.spacing / math.ceil(parts)


def sample_records(
    problem: Problem, sampler: ParticleOptions, size: int, poll: Callable[[int], object]
) -> tuple[FloatArray, FloatArray, str | None]:
    """Return states and observations as (path, row, column), and any failure, of a blank record."""
    if (step := sampler.step) is None:
        pilot = ParticlePass(problem, sampler.swarm(_PILOT, problem.spacing / _FEWEST_STEPS), [0])
        pilot.accept(pilot.run(int))
        step = step_for(pilot)
    run = ParticlePass(problem, sampler.swarm(size, step), [sampler.seed.key, *b"states"])
    rng = generator(sampler.seed, b"observations")
    states = np.empty((len(problem), problem.model.dim, size))
    seen = np.empty((len(problem), problem.record.x.shape[1], size))
    with contextlib.closing(Progress(sampler.progress)) as bar:
        bar.expect(len(problem))
        for k, (cloud, _, laws) in enumerate(run.predictions()):
            states[k], seen[k] = cloud.states, [family.draw(given, rng) for family, given in laws]
            if (lawless := np.isnan(seen[k]).any(axis=0) & ~np.isnan(states[k, 0])).any():
                raise ValueError(
                    f"observe has no law at t = {problem.record.t[k]:g} and x = "
                    f"{_checks.show(states[k, :, lawless.argmax()].squeeze())}: SciPy refuses its "
                    "parameters. Keep them in range, as with np.maximum or np.exp."
                )
            bar.complete(1)
            poll(0)
    return states.transpose(2, 0, 1), seen.transpose(2, 0, 1), run.failure


def continued(sde: SDE, run: FilterPass) -> SDE:
    """Return the equation for paths that start anew at the last row."""
    if run.problem.model.has_delays or any(event.refractory for event in sde.events):
        raise ValueError(
            "forecast needs an equation without delays or refractory times. Add rows of NaN to the "
            "data instead: the filter's law at them is the forecast."
        )
    served = run.problem.times[-1] + SLACK * run.problem.spacing
    events = [
        event if event.at is None else dataclasses.replace(event, at=event.at[event.at > served])
        for event in sde.events
    ]
    return dataclasses.replace(sde, events=tuple(events))


def forecast_from(
    run: FilterPass,
    sampler: ParticleOptions,
    states: FloatArray,
    horizon: Any,
    rng: Any,
    options: dict[str, Any],
) -> Solution:
    problem = run.problem
    sde, now = continued(problem.model.sde, run), problem.times[-1]
    length = problem.record.clock.length("horizon", horizon)
    if "dt" not in options:
        saved = min(max(round(length / problem.spacing), 1), _MOST_SAVED)
        span, state = (now, now + length), np.atleast_1d(states[0])
        step = sampler.step or resolving_pulses(sde, state, span, step_for(run))
        parts = math.ceil(length / saved / step - SLACK)
        times = np.linspace(now, now + length, saved + 1)
        options = {"dt": length / saved / parts, "save_at": times, **options}
    options = {"scheme": sampler.scheme, "threads": sampler.threads, **options}
    return simulate(sde, states, (now, now + length), n_paths=len(states), seed=rng, **options)

"""`fit` for a model that returns a `StateSpace`."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from levysde import _checks
from levysde._checks import FloatArray, show
from levysde.engine import executors
from levysde.errors import usual_errstate
from levysde.inference.data.records import TimeSeries
from levysde.inference.filtering import kalman
from levysde.inference.filtering.problem import (
    Accuracy,
    FilterPass,
    Outcome,
    Problem,
    TracedSpace,
    generator,
    problems_of,
    read_inputs,
)
from levysde.inference.filtering.result import Filtered, Smoothed
from levysde.inference.filtering.routes import METHODS, audited, best_method, run_filter
from levysde.inference.filtering.sampling import (
    MOST_PARTICLES,
    OPTIONS,
    ParticleOptions,
    first_step,
)
from levysde.inference.filtering.state_space import StateSpace
from levysde.inference.filtering.synthetic import continued, step_for
from levysde.inference.filtering.template import SpaceTemplate
from levysde.inference.fitting.family import nudged
from levysde.inference.likelihood import Future, Likelihood, Values
from levysde.inference.result import Fit
from levysde.inference.search.maximum import Maximum
from levysde.inference.search.objective import REFUSALS, Bounds, Objective
from levysde.inference.search.regression import TrustRegion
from levysde.inference.search.starts import Meter, maximize
from levysde.inference.separate import Separate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from levysde.model.equation import SDE

_GRID_TOLERANCE = 0.03  # in log-likelihood
_STEP_TOLERANCE = 1.0  # between two steps. The shorter one is taken, which errs by a third of that.
_MOST_GRIDS = 4
_HOPELESS = 1.0  # a grid's error, at which particles are tried instead
_ROUGH_PARTICLES = 1000  # that lead the search
_FIRST_STREAM = 100  # of random numbers: those below serve the choice of the step
_WANTED_NOISE, _LEAST_NOISE = 0.35, 0.15  # of the log-likelihood near the maximum
_LOST_VARIANCE, _CLEAR_GAIN, _MOST_DOUBLINGS = 0.01, 0.2, 30  # the first two for each observation
_CHEAP_WORK = 2e6  # particle-steps, which take about as long as setting up a filter


class HiddenLikelihood(Likelihood):
    """By one of the filters, at settings that stay fixed until `refine` finds them wanting."""

    noun = "observation"

    def __init__(
        self,
        model: Any,
        records: list[TimeSeries],
        inputs: Any,
        method: str,
        sampler: ParticleOptions,
    ) -> None:
        self.model, self.records, self.method, self.options = model, records, method, sampler
        self.rows = np.flatnonzero(~np.isnan(np.vstack([r.x for r in records])).all(axis=1))
        self.inputs, self.swarm = inputs, sampler.swarm(_ROUGH_PARTICLES, math.inf)
        self._layout: Any = None
        self._trace: Any = TracedSpace
        self._grids = 0

    def space(self, values: Values) -> StateSpace:
        if not isinstance(space := self.model(**values), StateSpace):
            raise TypeError(f"model must always return a StateSpace, got {show(space)}.")
        return space

    def equation(self, values: Values) -> SDE:
        return self.space(values).sde

    def problems(self, values: Values, trace: Any = TracedSpace) -> list[Problem]:
        return problems_of(self.space(values), self.records, self.inputs, trace=trace)

    def trace_once(self, start: Values, bounds: Bounds) -> None:
        """From here on, searches put their values into one graph. Results are traced anew."""
        other = nudged(self.model, start, bounds)
        with contextlib.suppress(*REFUSALS):
            first, second = (functools.partial(self.space, values) for values in (start, other))
            self._trace = SpaceTemplate(first, second, self.problems(other)[0])

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_trace": TracedSpace}  # a template knows objects by their addresses

    def passes(self, values: Values) -> Sequence[FilterPass]:
        problems = self.problems(values, self._trace)
        if self.method == "kalman":
            return kalman.by_kalman(problems).passes
        if self.method == "particles":
            return self.options.estimate(problems, self.swarm).passes
        from levysde.inference.filtering import refinement

        self._layout = self._layout or refinement.refine(problems, math.inf, False).coarse
        return refinement.passes_on(problems, self._layout)

    def terms(self, values: Values) -> FloatArray:
        terms: FloatArray = np.concatenate([run.terms for run in self.passes(values)])[self.rows]
        if not np.isfinite(terms).all():
            raise ValueError("The filter has overflowed.")
        return terms

    def residuals(self, values: Values) -> FloatArray:
        rng = generator(self.options.seed, b"residuals")
        return np.vstack([run.residuals(rng) for run in self.passes(values)]).take(self.rows, 0).T

    def on(self, records: list[TimeSeries], values: Values) -> HiddenLikelihood:
        own = [k for r in records for k, mine in enumerate(self.records) if mine is r]
        if self.inputs[0] and len(own) < len(records):
            raise ValueError("Other data need their own inputs. Use state_space.filter(...).llf.")
        inputs = [self.inputs[k] for k in own] if self.inputs[0] else [{}] * len(records)
        other = HiddenLikelihood(self.model, records, inputs, self.method, self.options)
        other.swarm, other._trace = self.swarm, self._trace
        return other

    def refine(self, values: Values, axes: Sequence[Values] = ()) -> bool:
        if self.method != "grid":
            self.note(self.outcome(values))
            return False
        from levysde.inference.filtering import refinement

        before = self.terms(values)
        found = refinement.refine(self.problems(values), _GRID_TOLERANCE, False)
        change = np.concatenate([run.terms for run in found.passes])[self.rows] - before
        gap, self._grids = max(abs(change.sum()), float(np.linalg.norm(change))), self._grids + 1
        self.note(audited(refinement.report(found)))
        if gap > max(2 * _GRID_TOLERANCE, 1.5 * found.error) and self._grids <= _MOST_GRIDS:
            self._layout = found.coarse
            return True
        self.error = max(self.error, gap)
        self.converged = self.error < _HOPELESS
        return False

    def outcome(self, values: Values, smoothing: bool = False) -> Outcome:
        return run_filter(self.problems(values), self.method, self.options, smoothing)

    def note(self, outcome: Outcome) -> None:
        accuracy = outcome.accuracy()
        self.error, self.caveats = accuracy.error, [*outcome.caveats, *accuracy.caveats]
        self.remarks = [f"The filter took {outcome.setting}."] * (self.method != "kalman")

    def future(self, values: Values, record: TimeSeries) -> Future:
        """Each draw of the parameters is filtered."""
        alone = self.on([record], values)
        (run,) = alone.passes(values)
        return Future(
            lambda drawn: continued(self.equation(drawn), run),
            record._replace(x=run.filtered.mean),
            step_for(run),
            lambda drawn, count, rng: alone.passes(drawn)[0].last_states(count, rng),
            self.options.scheme,
        )

    def noisy(
        self, task: tuple[Values, int, Any], poll: Callable[[int], object]
    ) -> tuple[FloatArray, Any]:
        """Return the variance and the terms from a stream of their own, and the jumps' aims."""
        values, stream, aims = task
        try:
            with np.errstate(all="ignore"):
                problems = self.problems(values, self._trace)
                found = self.options.estimate(problems, self.swarm, stream, poll, aims)
        except REFUSALS:
            return np.append(0, np.full(sum(len(r.t) for r in self.records), -np.inf)), ()
        terms = np.concatenate([run.terms for run in found.passes])
        terms += (found.llf - terms.sum()) / len(terms)  # what further repeats have changed
        return np.append(found.variance, terms), [run.aims for run in found.passes]


def _within_reach(
    target: HiddenLikelihood, start: dict[str, float], bounds: Bounds, meter: Meter
) -> dict[str, float]:
    """Double or halve one parameter at a time, if particles lose the data, while that helps much.

    From such a start, their noise is far more than they can tell, and a grid is far too fine.
    """
    scouts, given = copy.copy(target), target.options
    scouts.options = ParticleOptions(False, seed=0, scheme=given.scheme, threads=given.threads)
    scouts.swarm = scouts.options.swarm(_ROUGH_PARTICLES, first_step(target.problems(start)) / 2)

    def tried(values: dict[str, float]) -> tuple[float, float, dict[str, float]]:
        meter.count(len(target))
        found = scouts.noisy((values, 0, ()), int)[0]
        return found[1:].sum(), found[0], values

    llf, variance, start = tried(start)
    for _ in range(_MOST_DOUBLINGS if variance > _LOST_VARIANCE * len(target) else 0):
        trials = [
            tried({**start, name: value * factor})
            for (name, value), factor in itertools.product(start.items(), (0.5, 2))
            for low, high in [bounds.get(name, (-math.inf, math.inf))]
            if low <= value * factor <= high
        ]
        best = max(trials, key=lambda trial: trial[0], default=(llf, variance, start))
        if not best[0] > llf + _CLEAR_GAIN * len(target):
            break
        llf, _, start = best
    return start


def _by_particles(
    likelihood: HiddenLikelihood,
    start: dict[str, float],
    bounds: Bounds,
    meter: Meter,
    executor: Any,
) -> Maximum:
    """Few particles lead the way. Near the maximum, their step and their number are settled."""
    likelihood.method, likelihood.converged = "particles", True
    sampler, streams = likelihood.options, itertools.count(_FIRST_STREAM)

    def evaluate(values: Sequence[dict[str, float]]) -> FloatArray:
        # The last point, which is the centre of a design, scouts for all.
        last, aims = likelihood.noisy((values[-1], next(streams), ()), int)
        tasks, found = ((each, next(streams), aims) for each in values[:-1]), []
        own = likelihood if executor is None else copy.copy(likelihood)  # without the template
        results = executors.map_in_order(executor, own.noisy, tasks)
        with contextlib.closing(results):
            for result, _ in results:
                found.append(result)
                meter.count(len(likelihood))
        return np.array([*found, last])

    def settle(values: Values) -> None:
        problems = likelihood.problems(values)
        for _ in range(2):
            size = sampler.size or likelihood.swarm.size
            if sampler.step is None:
                found = sampler.choose_step(problems, size, _STEP_TOLERANCE)[0]
            else:
                found = sampler.estimate(problems, sampler.swarm(size, sampler.step))
            wanted = size * max(found.variance / _WANTED_NOISE**2, 4 * bool(found.collapses), 1)
            cheap = min(found.variance / _LEAST_NOISE**2, _CHEAP_WORK / found.work)
            wanted = max(wanted, size * cheap)
            size = sampler.size or int(min(float(f"{wanted:.2g}"), MOST_PARTICLES / 2))
            likelihood.swarm = found.swarm._replace(size=size)
            if size < 2 * found.swarm.size:
                break

    rough = min(sampler.size or _ROUGH_PARTICLES, _ROUGH_PARTICLES)
    likelihood.swarm = sampler.swarm(
        rough, sampler.step or first_step(likelihood.problems(start)) / 2
    )
    try:
        likelihood.terms(start)
    except ValueError as error:
        raise ValueError(f"The model can't be fitted from start = {start}. {error}") from None
    region = TrustRegion(
        Objective(likelihood, start, bounds, meter.count), generator(sampler.seed, b"design")
    )
    region.search(evaluate, final=False)
    region.find_scales(evaluate)
    settle(region.values())
    found = region.search(evaluate, final=True)
    sampler.size, sampler.step = likelihood.swarm[:2]
    likelihood.note(outcome := likelihood.outcome(region.values()))
    return found._replace(llf=outcome.llf)


def _separately(
    whole: HiddenLikelihood, names: list[str], start: dict[str, float], bounds: Bounds, meter: Meter
) -> StateSpaceFit:
    if whole.method == "particles":
        raise ValueError('separate needs method="kalman" or "grid". Fit each record by itself.')
    each = Separate([whole.on([record], start) for record in whole.records], names, list(start))
    start, bounds = each.spread(start), each.spread(bounds)
    with contextlib.closing(meter), np.errstate(all="ignore"):
        return StateSpaceFit._of(each, start, maximize(each, start, bounds, meter), bounds)


def fit_hidden(
    model: Any,
    records: list[TimeSeries],
    start: dict[str, float],
    bounds: Bounds,
    method: str,
    separate: list[str],
    progress: bool | None,
    inputs: Any = None,
    **options: Any,
) -> StateSpaceFit:
    """Return the fit, by the first route that serves unless one is named."""
    for name in options.keys() - set(OPTIONS):
        raise TypeError(
            f"fit takes no argument {name!r}. A filter's are inputs, {', '.join(OPTIONS)}."
        )
    sampler, meter = ParticleOptions(progress, **options), Meter(progress)
    inputs = read_inputs(model(**start).observe, inputs, records)
    likelihood = HiddenLikelihood(
        model, records, inputs, _checks.choice("method", method, METHODS), sampler.quiet()
    )
    if len(likelihood) <= len(start):
        raise ValueError(
            f"data must have more observations than the {len(start)} parameters, got "
            f"{len(likelihood)}."
        )
    (first := likelihood.problems(start)[0]).model.warn_if_slow()
    if method == "auto":
        likelihood.method = best_method(first, sampler)
        # A parameter that starts at 0 may hide what it multiplies.
        with contextlib.suppress(*REFUSALS):
            if 0 in start.values():
                moved = {name: value or 1e-3 for name, value in start.items()}
                likelihood.method = best_method(likelihood.problems(moved)[0], sampler)
    likelihood.trace_once(start, bounds)
    if separate:
        return _separately(likelihood, separate, start, bounds, meter)
    found, flexible = None, method == "auto" and likelihood.method == "grid"
    with contextlib.closing(meter), np.errstate(all="ignore"):
        if likelihood.method != "kalman":
            start = _within_reach(likelihood, start, bounds, meter)
        if likelihood.method != "particles":
            with contextlib.suppress(*[ValueError] * flexible):
                found = maximize(likelihood, start, bounds, meter)
        if found is None or (flexible and not likelihood.converged):
            near = start if found is None else dict(zip(start, found.values.tolist(), strict=True))
            found = _by_particles(
                likelihood, {k: near[k] or start[k] for k in start}, bounds, meter, sampler.executor
            )
    return StateSpaceFit._of(likelihood, start, found, bounds)


@usual_errstate
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class StateSpaceFit(Fit):
    """What `fit` returns for a `StateSpace`: a `Fit`, whose `llf` is that of all the observations.

    From particles, the standard errors include what their noise does to the estimates.
    """

    def _parts(self) -> list[tuple[Any, Values]]:
        """Return the likelihood and its values: one pair, or one for each record if separate."""
        count = len(self._likelihood.records) if isinstance(self._likelihood, Separate) else 1
        return [(part, own(self._values)) for part, own in map(self._likelihood.part, range(count))]

    @property
    def state_space(self) -> StateSpace:
        """The fitted model. With `separate`, that of the first record."""
        part, values = self._parts()[0]
        return cast(StateSpace, part.space(values))

    def _outcome(self, smoothing: bool) -> tuple[Outcome, ParticleOptions]:
        found = [part.outcome(values, smoothing) for part, values in self._parts()]
        whole = found[0]._replace(
            passes=[run for each in found for run in each.passes],
            llf=sum(each.llf for each in found),
            accuracy=functools.partial(Accuracy, self.llf_error),
            caveats=[caveat for each in found for caveat in each.caveats][:2],
        )
        return whole, self._parts()[0][0].options

    def filter(self) -> Filtered:
        """Return the law of the state given the data so far, at the estimates."""
        return Filtered(*self._outcome(False))

    def smooth(self) -> Smoothed:
        """Return the law of the state given all the data, at the estimates."""
        return Smoothed(*self._outcome(True))

    def _intervals(self, z: float, method: str) -> dict[str, tuple[float, ...]]:
        if self.method == "particles" and method != "wald":
            raise ValueError(
                f"method={method!r} needs a likelihood without noise, and this fit is by particles."
                ' Use method="wald", or sample the posterior from llf.'
            )
        return super()._intervals(z, method)

    def plot(self, ax: Axes | None = None, *, component: int = 0) -> Axes:
        """Draw the smoothed state."""
        return self.smooth().plot(ax, component=component)

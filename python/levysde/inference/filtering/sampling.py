"""The route by particles: their step, their error, and what to say when they fail."""

import contextlib
import copy
import functools
import inspect
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from levysde import _checks
from levysde._checks import counted
from levysde._host.memory import require_memory
from levysde.engine import executors
from levysde.engine.progress import Progress
from levysde.engine.runner import OnFailure, Runner
from levysde.errors import PathFailureError, PathFailureWarning, warn
from levysde.inference.filtering.particles import Findings, ParticlePass, Swarm
from levysde.inference.filtering.problem import Accuracy, FilterPass, Outcome, Problem
from levysde.laws.seeds import SeedLike
from levysde.model.coefficients import evaluate, nodes_of
from levysde.schemes import Scheme

PARTICLES = 10_000
MOST_PARTICLES = 100_000  # that are taken unasked
MOST_WORK = 4e9  # particle-steps, beyond which no run is made larger unasked
_COLLAPSED = 5  # an effective size
_NOISY = 2  # a standard error of the log-likelihood, beyond which its estimate is unreliable
_SIGNIFICANT = 3
_NEGLIGIBLE = 0.05  # in log-likelihood
_RESOLVED, _EXACT = 0.5, 0.03  # the step times the fastest rate
_MOST_FIRST_STEPS, _MOST_HALVINGS = 64, 8
_MOST_STORED = 50_000_000  # values, that smoothing keeps unasked
_RATE_ROWS = 200
_COPIES_HELD = 4  # of each row of the particles, in a run and in the filter


class Estimate(NamedTuple):
    """One pass for each record, and the log of the mean likelihood of all their repeats."""

    swarm: Swarm
    passes: list[ParticlePass]
    llf: float
    variance: float

    @property
    def work(self) -> float:
        return sum(each.work for each in self.passes)

    @property
    def collapses(self) -> list[tuple[ParticlePass, int]]:
        least = min(_COLLAPSED, 1.5 + self.swarm.size / 100)
        return [(p, int(k)) for p in self.passes for k in np.flatnonzero(p.effective < least)]

    def gap(self, other: "Estimate") -> float:
        """Return how far the log-likelihoods differ beyond noise, in sum or row by row."""
        pairs = list(zip(self.passes, other.passes, strict=True))
        noise = sum(a.findings.variance + b.findings.variance for a, b in pairs)
        squares = sum(float(np.sum((a.terms - b.terms) ** 2)) for a, b in pairs)
        gap = abs(self.llf - other.llf)
        gap *= gap > _SIGNIFICANT * math.sqrt(self.variance + other.variance)
        return max(gap, math.sqrt(max(squares - _SIGNIFICANT * noise, 0)))


class ParticleOptions:
    """The arguments of a call that concern particles."""

    def __init__(
        self,
        progress: bool | None,
        *,
        n_particles: int | None = None,
        step: float | None = None,
        repeats: int = 1,
        seed: SeedLike = None,
        scheme: str | Scheme | None = None,
        threads: int | None = None,
        executor: object = None,
        on_failure: OnFailure = "warn",
    ) -> None:
        named = "splitting" if scheme is None else scheme
        runner = Runner(seed, named, threads, executor, progress, on_failure)
        self.size = None if n_particles is None else _checks.integer("n_particles", n_particles, 2)
        self.step = None if step is None else _checks.positive("step", step)
        self.repeats = _checks.integer("repeats", repeats)
        # A step of our own choice is about as long as it can be, where splitting does better.
        self.heun = scheme is None and step is not None
        self.scheme, self.threads, self.seed = runner.scheme, runner.threads, runner.seed
        self.executor, self.on_failure, self.progress = runner.executor, runner.on_failure, progress

    def quiet(self) -> "ParticleOptions":
        """Return one that runs here, and shows no progress."""
        other = copy.copy(self)
        other.executor, other.progress = None, False
        return other

    def swarm(self, size: int, step: float) -> Swarm:
        return Swarm(size, step, self.scheme, self.threads, self.heun)

    def estimate(
        self,
        problems: Sequence[Problem],
        swarm: Swarm,
        stream: int = 0,
        poll: Any = None,
        aims: Sequence[Any] = (),
    ) -> Estimate:
        """Filter each record. Streams are independent. Scouts find the `aims` if none are given."""
        passes = [
            ParticlePass(problem, swarm, [self.seed.key, stream, k, repeat])
            for repeat in range(self.repeats)
            for k, problem in enumerate(problems)
        ]
        for each, known in zip(passes, list(aims) * self.repeats, strict=False):
            each.aims = known
        values = _COPIES_HELD * max(each.values_per_particle for each in passes) * swarm.size
        require_memory(values, f"A filter with {swarm.size:,} particles", "Use fewer of them.")
        with contextlib.closing(Progress(self.progress)) as bar:
            bar.expect(sum(each.work for each in passes))
            task = functools.partial(_run, passes)
            found = executors.map_in_order(
                self.executor, task, range(len(passes)), poll or bar.show
            )
            with contextlib.closing(found):
                for each, findings in zip(passes, found, strict=True):
                    each.accept(findings)
                    bar.complete(each.work)
        table = np.array([(each.terms.sum(), each.findings.variance) for each in passes])
        llfs, variances = table.reshape(self.repeats, -1, 2).T
        llf = np.sum(logsumexp(llfs, axis=1) - math.log(self.repeats))
        spread = np.maximum(variances.mean(axis=1), llfs.var(axis=1))
        variance = np.logaddexp(spread, math.log(self.repeats - 1 or 1e-300)) - np.log(self.repeats)
        return Estimate(swarm, passes[: len(problems)], float(llf), float(variance.sum()))

    def choose_step(
        self, problems: Sequence[Problem], size: int, negligible: float = _NEGLIGIBLE
    ) -> tuple[Estimate, float]:
        """Halve the step until the likelihood stays. Return the last run, and its step's error."""
        step = first_step(problems)
        fine = self.estimate(problems, self.swarm(size, step))
        rates = fastest_rates(fine.passes[0])
        if _is_exact(fine, rates):
            return fine, 0.0
        if (parts := min(step * float(np.median(rates)) / _RESOLVED, _MOST_FIRST_STEPS)) > 1:
            fine = self.estimate(problems, self.swarm(size, step / math.ceil(parts)))
        for stream in range(1, _MOST_HALVINGS + 1):
            coarse = fine
            fine = self.estimate(problems, self.swarm(size, coarse.swarm.step / 2), stream)
            lost = bool(coarse.collapses and fine.collapses)  # and then they can't be compared
            if fine.gap(coarse) < negligible or lost or 2 * fine.work > MOST_WORK:
                break
        # A gap that noise could explain may still be real, and then a third is left at order 2.
        return fine, fine.gap(coarse) or abs(fine.llf - coarse.llf) / 3

    def outcome(self, problems: Sequence[Problem], smoothing: bool = False) -> Outcome:
        """Filter with the user's settings. By default, particles that collapse are made more."""
        most = MOST_PARTICLES
        if smoothing:
            room = _MOST_STORED // max(len(p) * (p.model.dim + 2) for p in problems)
            most = min(most, max(room, PARTICLES // 10))
        size = min(PARTICLES, most)
        step_error: float | None = None
        if self.step is None:
            found, step_error = self.choose_step(problems, self.size or size)
        else:
            found = self.estimate(problems, self.swarm(self.size or size, self.step))
        more = min(most, int(size * MOST_WORK / found.work))
        if self.size is None and (found.collapses or found.variance > 1) and more > 2 * size:
            found = self.estimate(problems, found.swarm._replace(size=more))
        return self.report(problems, found, step_error)

    def report(
        self, problems: Sequence[Problem], found: Estimate, step_error: float | None
    ) -> Outcome:
        """Warn of failed particles, and describe a run. Its step is checked when that is asked."""
        caveats = _caveats(found)
        failure = next(filter(None, (each.findings.failure for each in found.passes)), None)
        self.tell(failure and f"{failure} A failed particle gets no weight.")
        if not failure:
            caveats += [note for p in found.passes for note in p.problem.lost_note(p.lost)][:1]
        size, step = found.swarm[:2]
        setting = f"{size:,} particles, step {step:.4g}" + f", {self.repeats} repeats" * (
            self.repeats > 1
        )
        accuracy = functools.partial(self.quiet()._accuracy, problems, found, step_error)
        return Outcome("particles", setting, found.passes, found.llf, accuracy, caveats)

    def tell(self, failure: str | None) -> None:
        if failure and self.on_failure == "raise":
            raise PathFailureError(failure)
        if failure and self.on_failure == "warn":
            warn(failure, PathFailureWarning)

    def _accuracy(
        self, problems: Sequence[Problem], found: Estimate, step_error: float | None
    ) -> Accuracy:
        if found.collapses or any(run.astray is not None for run in found.passes):
            return Accuracy(math.inf)
        step = min(found.swarm.step, max(np.diff(p.times).max() for p in problems))
        if step_error is None:
            step_error = 0.0
            if step and not _is_exact(found, fastest_rates(found.passes[0])):
                shorter = min(step / 4, first_step(problems))
                finer = self.estimate(problems, found.swarm._replace(step=shorter), 1)
                step_error = 4 / 3 * found.gap(finer)
        note = (
            f"The step {step:.4g} changes the log-likelihood by about {step_error:.2g}. Pass a "
            "smaller step."
        )
        # The likelihood is unbiased, so its logarithm is low by half its variance.
        unreached = sum(run.unreached for run in found.passes)
        error = math.hypot(math.sqrt(found.variance), found.variance / 2, step_error, unreached)
        return Accuracy(error, [note] * (step_error > max(1, math.sqrt(found.variance))))


OPTIONS = tuple(inspect.signature(ParticleOptions).parameters)[1:]


def first_step(problems: Sequence[Problem]) -> float:
    """Return the usual spacing, or a part of it that is short enough to see the forcings."""
    usual = float(np.median([problem.spacing for problem in problems]))
    return min([usual, *(p.spacing / p.fewest_steps for p in problems if p.fewest_steps > 1)])


def _run(passes: list[ParticlePass], k: int, report: Any) -> Findings:
    return passes[k].run(report)


def _caveats(found: Estimate) -> list[str]:
    worst = min(found.passes, key=lambda each: each.effective.min())
    place = worst.problem.record.row(int(worst.effective.argmin()))
    left = f"{worst.effective.min():.2g} of {found.swarm.size:,} are in effect"
    remedy = (
        "Check that observation, or pass a larger n_particles. An outlier wants a law with heavier "
        "tails, such as stats.t, and precise observations a narrower x0."
    )
    if collapses := found.collapses:
        first = collapses[0][0].problem.record.row(collapses[0][1])
        extent = f", and at {counted(len(collapses) - 1, 'later row')}" * (len(collapses) > 1)
        return [
            f"The particles collapsed at {first}{extent}: at {place} {left}. The log-likelihood "
            f"may be far too low, so llf_error is infinite. {remedy}"
        ]
    for run in found.passes:
        if run.astray is not None:
            return [
                f"From {run.problem.record.row(run.astray)} on, the observations stay far to one "
                "side of the particles. Either the model is wrong there, the step is too long, or "
                "the state has made a move too rare for them, so llf_error is infinite. Give the "
                'equation more noise or jumps, pass a smaller step, or compare with method="grid".'
            ]
    noisy = (
        f"The particles are too few: the log-likelihood has a standard error of at least "
        f"{math.sqrt(found.variance):.2g}, and is too low. At {place} {left}. {remedy}"
    )
    return [noisy] * (found.variance > _NOISY**2)


def fastest_rates(run: FilterPass) -> Any:
    """Return how fast the coefficients change across the filtered law, at some of the rows."""
    model, d, stride = run.problem.model, run.problem.model.dim, len(run.terms) // _RATE_ROWS + 1
    mean, std = run.filtered.mean[::stride], np.sqrt(run.filtered.variance[::stride])
    std = np.maximum(std, np.median(std, axis=0))
    states = mean[:, None] + np.multiply.outer([1, -1], std[:, None] * np.eye(d))
    entries = [*model.diffusion, *model.jump]
    nodes, rows = model.drift + nodes_of(entries), [*range(d), *(i for i, _, _ in entries)]
    times = run.problem.record.t[::stride, None]
    up, down = evaluate(model, nodes, times, np.clip(states, model.low, model.high))
    with np.errstate(all="ignore"):
        rates = np.nan_to_num(np.abs(up - down).sum(axis=1) / (2 * std[:, rows]), posinf=0)
    rates[:, d:] **= 2
    return rates.max(axis=1)


def _is_exact(found: Estimate, rates: Any) -> bool:
    """Whether the steps need no check: the noise is additive, and the drift hardly changes."""
    problem = found.passes[0].problem
    model, graph = problem.model, problem.model.graph
    noises = nodes_of([*model.diffusion, *model.jump])
    if model.carried or model.has_delays or model.walls.kinds or model.sde.events:
        return False
    if any(run.aims_single_jumps for run in found.passes):
        return False
    if any(map(graph.depends_on_time, model.drift + noises)):
        return False
    if any(map(graph.depends_on_state, noises)):
        return False
    # Jumps, or other records, may lead to where the drift is steeper than the particles show.
    if problem.traced.dynamics is None and any(map(graph.depends_on_state, model.drift)):
        return False
    order, longest = found.swarm.scheme._facts.weak_order, np.diff(problem.times).max()
    return bool((rates.max() * min(found.swarm.step, longest)) ** order < _EXACT**2)

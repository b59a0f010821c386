"""One run of the particle filter, which can be repeated to the bit in place of being stored."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.engine import failures, machine_code
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, LiveRun, Share
from levysde.inference.filtering import backward
from levysde.inference.filtering.backward import Cloud, weighted_quantiles
from levysde.inference.filtering.legs import legs_between
from levysde.inference.filtering.observation import residuals_of
from levysde.inference.filtering.problem import FilterPass, Marginals, Problem, Unexplained
from levysde.schemes import Scheme

_TIME_PRECISION = 1e-3  # of a spacing, among many different ones
_SURPLUS = 2  # times the steps needed, that one size may take for the sake of being one
_MOMENTS = 3  # the column of the core's summaries in which they start


class Swarm(NamedTuple):
    """How the particles move."""

    size: int
    step: float
    scheme: Scheme
    threads: int


class Findings(NamedTuple):
    """What a run sends back from where it ran."""

    summaries: FloatArray
    variance: float
    failure: str | None


def _stops(problem: Problem) -> FloatArray:
    """A step reads the coefficients at its ends, so only a very short one may touch a switch."""
    knots = problem.knots
    k = np.flatnonzero(~np.isin(knots, problem.times))
    margins = _TIME_PRECISION * np.minimum(knots[k] - knots[k - 1], knots[k + 1] - knots[k])
    return np.sort(np.concatenate([problem.times, knots[k] - margins, knots[k] + margins]))


class ParticlePass(FilterPass):
    """It is made where the model was traced, may `run` anywhere, and then gets its `findings`."""

    findings: Findings
    failure: str | None = None

    def __init__(self, problem: Problem, swarm: Swarm, entropy: list[int]) -> None:
        self.problem, self.swarm, self._entropy = problem, swarm, entropy
        model, start = problem.model, problem.times[0]
        swarm.scheme._check(model)
        if model.has_delays:
            legs = legs_between(problem.times, swarm.step, _TIME_PRECISION, math.inf)
        else:
            legs = legs_between(stops := _stops(problem), swarm.step, _TIME_PRECISION, _SURPLUS)
            legs = legs._replace(rows=np.searchsorted(problem.times[1:], stops[legs.rows + 1]))
        self._legs = legs
        if model.has_delays and len(legs.sizes) > 1:
            raise ValueError(
                "An equation with delays needs one step size, so the times of the data must lie on "
                f"one grid, and those of {problem.record.name} don't. Round them."
            )
        totals = np.bincount(legs.kinds, legs.counts, len(legs.sizes)).clip(1)
        self._jobs = [
            Job(model, make_grid((start, start + total * size), size, "step"))
            for size, total in zip(legs.sizes, totals, strict=True)
        ]
        self.work = int(swarm.size * totals.sum())
        self.values_per_particle = sum(job.n_rows + 2 for job in self._jobs)
        self._reported = model.nodes(model.reported)

    def _start(self) -> tuple[_core.ParticleFilter, FloatArray, list[_core.Run]]:
        problem, legs, (size, _, scheme, threads) = self.problem, self._legs, self.swarm
        rng, model = np.random.default_rng(self._entropy), problem.model
        scheme = scheme._for_model(model)
        states, runs = problem.draw_start(size, rng), []
        for k, job in enumerate(self._jobs):
            # The first run applies the starting rules, and the others only ever take over.
            carried = np.zeros((size, len(model.carried))) if k else None
            share, key = Share(range(size), states, carried=carried), int(rng.integers(2**63))
            runs.append(LiveRun(job, share, scheme, key, threads).core)
            machine_code.offer(runs[-1], job.grid.n_steps)
        summaries = np.zeros((len(problem), _MOMENTS + 2 * model.dim))
        core = _core.ParticleFilter(
            tuple(runs),
            np.column_stack([legs.rows, legs.kinds, legs.counts]),
            legs.starts,
            problem.observation.log_density(*self._reported),
            problem.values,
            rng.random(len(problem)) if problem.is_seen else np.full(len(problem), np.nan),
            summaries,
            threads,
        )
        return core, summaries, runs

    def _cloud(self, core: _core.ParticleFilter) -> Cloud:
        rows, logs, parents = core.particles()
        weights, states = np.exp(logs - logs.max()), rows[: self.problem.model.dim]
        self.problem.model.walls.reveal(states.T)
        return Cloud(states.copy(), weights / weights.sum(), parents)

    def _rows(self, each: bool, report: Callable[[int], object]) -> Iterator[Any]:
        """Yield the core and its summaries after each row, or after the last and a few others."""
        (core, summaries, runs), problem, row = self._start(), self.problem, 0
        try:
            while row < (n := len(problem)):
                row = core.advance(row + 1 if each else n, lambda k: report(self.work * k // n))
                term, _, lost = summaries[row - 1, :_MOMENTS]
                news = lost and (not self.failure or lost > 0.5)
                failed = self._failure(runs, row - 1) if news else None
                self.failure = self.failure or failed
                if failed and not np.isfinite(term):
                    raise Unexplained(f"No path is left. {failed}")
                if not np.isfinite(term):
                    where = f"all the {self.swarm.size:,} particles"
                    raise problem.zero_density(row - 1, where, lost > 0.5, term > 0)
                yield core, summaries
        finally:
            for run in runs:
                run.release_threads()

    def run(self, report: Callable[[int], object]) -> Findings:
        """Filter the whole record. `report` gets the particle-steps done."""
        *_, (core, summaries) = self._rows(False, report)
        return Findings(summaries, core.variance(), self.failure)

    def _failure(self, runs: list[_core.Run], row: int) -> str | None:
        for run, job in zip(runs, self._jobs, strict=True):
            if (tally := failures.tally(run, 0, job.grid, (1,))).first is not None:
                before, time = self.problem.times[row : row + 2].tolist()
                first = tally.first._replace(last_time=before, time=time)
                cause = failures.describe_failures(tally, first, self.problem.model, 0)
                return f"On the way to {self.problem.record.row(row)}, {cause}"
        return None

    def accept(self, findings: Findings) -> None:
        self.findings, table = findings, findings.summaries
        self.terms, self.effective, self.lost = table.T[:_MOMENTS]
        mean, variance = np.split(table[:, _MOMENTS:], 2, axis=1)
        self.filtered = Marginals(mean, variance, self._quantiles)

    def _clouds(self) -> Iterator[Cloud]:
        """Run again, and yield the particles at each row."""
        return (self._cloud(core) for core, _ in self._rows(True, int))

    def _quantiles(self) -> FloatArray:
        return np.array([weighted_quantiles(c.states, c.weights) for c in self._clouds()])

    def predictions(self) -> Iterator[tuple[Cloud, FloatArray, Any]]:
        """Yield each row's particles, their weights before it, and the laws of its columns."""
        problem, size = self.problem, self.swarm.size
        laws, even = problem.observation.laws(), np.full(size, 1 / size)
        before = Cloud(problem.draw_start(size, np.random.default_rng(self._entropy)).T, even, None)
        for values, cloud in zip(problem.values, self._clouds(), strict=True):
            weights = before.weights if cloud.parents is None else even
            previous = before.states if cloud.parents is None else before.states[:, cloud.parents]
            yield cloud, weights, laws([*cloud.states, *previous, *values])
            before = cloud

    def residuals(self, rng: Any) -> FloatArray:
        rows = zip(self.predictions(), self.problem.record.x, strict=True)
        return np.array([residuals_of(laws, y, weights, rng) for (_, weights, laws), y in rows])

    def _history(self) -> tuple[list[Cloud], bool]:
        """Return all the clouds, and whether the state alone ties the future to the past."""
        model, n, size = self.problem.model, len(self.problem), self.swarm.size
        task = f"Smoothing {n:,} rows with {size:,} particles"
        require_memory(n * size * (model.dim + 2), task, "Pass a smaller n_particles.")
        remembers = model.has_delays or any(event.refractory for event in model.sde.events)
        return list(self._clouds()), not remembers

    def smoothed(self) -> Marginals:
        return backward.marginals(*self._history(), self.problem.record)

    def paths(self, size: int, rng: Any) -> FloatArray:
        return backward.paths(*self._history(), size, rng)

    def last_states(self, size: int, rng: Any) -> FloatArray:
        *_, (core, _) = self._rows(False, int)
        states, weights, _ = self._cloud(core)
        return np.asarray(states.T[rng.choice(len(weights), size, p=weights)])

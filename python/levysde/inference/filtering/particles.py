"""One run of the particle filter, which can be repeated to the bit in place of being stored."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from levysde import _core
from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.engine import failures, machine_code
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, LiveRun, Share
from levysde.inference.filtering import backward, outliers
from levysde.inference.filtering.backward import Cloud, weighted_quantiles
from levysde.inference.filtering.legs import legs_between
from levysde.inference.filtering.observation import residuals_of
from levysde.inference.filtering.problem import FilterPass, Marginals, Problem, Unexplained
from levysde.schemes import Scheme, resolve_scheme

_TIME_PRECISION = 1e-3  # of a spacing, among many different ones
_SURPLUS = 2  # times the steps needed, that one size may take for the sake of being one
_BEST, _MOMENTS = 3, 6  # columns of the core's summaries, in which these start
_FEWEST_SCOUTS, _FOR_EACH_SCOUT = 300, 25  # particles
_SCOUTS_STEPS = 2  # in a spacing, at least
_WORTH_A_THREAD = 30_000  # steps of a component in a row; fewer don't repay moving between caches
_UNLIKELY = 0.01  # particles' worth of weight
_SHORT_LEG = 0.02  # of a row, in which no jumps are aimed


class GuardedHeun(Scheme):
    """Splitting's order at a third of its cost, where the step is short beside the drift's time."""

    _facts = _core.guarded_heun_scheme()


class Swarm(NamedTuple):
    """How the particles move."""

    size: int
    step: float
    scheme: Scheme
    threads: int
    heun: bool = False  # in the scheme's stead, where it serves


class Findings(NamedTuple):
    """What a run sends back from where it ran."""

    summaries: FloatArray
    variance: float
    failure: str | None
    aims: FloatArray | None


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
    aims: FloatArray | None = None  # see `outliers`; by default, scouts find them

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
        problem, legs, (size, _, scheme, threads, heun) = self.problem, self._legs, self.swarm
        rng, model = np.random.default_rng(self._entropy), problem.model
        threads = min(threads, 1 + self.work * model.dim // len(problem) // _WORTH_A_THREAD)
        # Rules may read the spare bits of the usual normal draws.
        quick = problem.is_seen and not (model.rules or model.has_delays)
        # Splitting is of order 4 in a component without noise.
        noisy = len({i for i, _, _ in [*model.diffusion, *model.jump]}) == model.dim
        if heun and quick and noisy and model.sde.domain is None and not model.sde.marcus:
            scheme = GuardedHeun()
        scheme = scheme._for_model(model)
        normal = _core.quick_normal_source if quick else _core.gaussian_source
        aims = np.zeros((len(legs.rows), 3))
        if self.aims is not None:
            parts = legs.counts * legs.sizes[legs.kinds] / np.diff(problem.times)[legs.rows]
            aims = self.aims[legs.rows]
            aims[:, 0] *= parts * (parts > _SHORT_LEG)
        states, runs, sources = problem.draw_start(size, rng), [], []
        for k, job in enumerate(self._jobs):
            # The first run applies the starting rules, and the others only ever take over.
            carried = np.zeros((size, len(model.carried))) if k else None
            share, key = Share(range(size), states, carried=carried), int(rng.integers(2**63))
            levy, dt = None, job.grid.dt
            if aims[:, 0].any():
                tails = outliers.tails_for(problem, dt) if aims[legs.kinds == k, 0].any() else []
                plain = [law._source(dt) for law in model.laws]
                sources.append(
                    levy := _core.AimedJumps(plain, [_core.JumpTail(*one) for one in tails], size)
                )
            runs.append(LiveRun(job, share, scheme, key, threads, levy=levy, normal=normal).core)
            machine_code.offer(runs[-1], job.grid.n_steps)
        summaries = np.zeros((len(problem), _MOMENTS + 2 * model.dim))
        core = _core.ParticleFilter(
            tuple(runs),
            tuple(sources),
            np.column_stack([legs.rows, legs.kinds, legs.counts, legs.starts, aims]),
            problem.observation.log_density(*self._reported),
            problem.values,
            summaries,
            int(rng.integers(2**63)) if problem.is_seen else None,
            threads,
        )
        return core, summaries, runs

    def _scout(self, report: Callable[[int], object]) -> FloatArray:
        """Return where to aim jumps. Other particles find it, so the likelihood is unbiased."""
        size = max(self.swarm.size // _FOR_EACH_SCOUT, _FEWEST_SCOUTS)
        step, problem = self.swarm.step, self.problem
        step *= 1 if problem.model.has_delays else max(problem.spacing / step // _SCOUTS_STEPS, 1)
        swarm = Swarm(size, step, resolve_scheme("splitting"), self.swarm.threads)
        scouts = ParticlePass(problem, swarm, [*self._entropy, *b"scouts"])
        scouts.aims = outliers.blind_aims(self.problem)
        try:
            table = scouts.run(lambda _: report(0)).summaries
        except Unexplained:
            return scouts.aims
        return outliers.aims_from(self.problem, table[:, 0], table[:, _BEST:_MOMENTS])

    @property
    def unreached(self) -> float:
        """A rough allowance, in log-likelihood, for moves that several large jumps make together.

        Only one in a row is aimed. Under power tails one does it all, but not under lighter ones.
        """
        if self.aims is None or all(law.moment_index < math.inf for law in self.problem.model.laws):
            return 0.0
        return outliers.allowance(self.findings.summaries[:, _BEST] - self.terms, self.swarm.size)

    @property
    def aims_single_jumps(self) -> bool:
        """Whether aimed jumps stand for large increments, which errs with the step."""
        aimed = self.aims is not None and self.aims[:, 0].any()
        return bool(
            aimed
            and not all(t.whole for t in outliers.tails_for(self.problem, self._jobs[0].grid.dt))
        )

    def _cloud(self, core: _core.ParticleFilter) -> Cloud:
        rows, logs, _, parents = core.particles()
        states = rows[: self.problem.model.dim]
        self.problem.model.walls.reveal(states.T)
        return Cloud(states.copy(), softmax(logs), parents)

    def _rows(self, each: bool, report: Callable[[int], object]) -> Iterator[Any]:
        """Yield the core and its summaries after each row, or after the last and a few others."""
        (core, summaries, runs), problem, row = self._start(), self.problem, 0
        try:
            while row < (n := len(problem)):
                row = core.advance(row + 1 if each else n, lambda k: report(self.work * k // n))
                term, _, lost = summaries[row - 1, :_BEST]
                # An aimed jump may go where no path would have gone.
                lost *= self.aims is None or lost * self.swarm.size > _UNLIKELY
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
        if self.aims is None and self.problem.model.jump and self.problem.is_seen:
            self.aims = self._scout(report)
        *_, (core, summaries) = self._rows(False, report)
        return Findings(summaries, core.variance(), self.failure, self.aims)

    def _failure(self, runs: list[_core.Run], row: int) -> str | None:
        for run, job in zip(runs, self._jobs, strict=True):
            if (tally := failures.tally(run, 0, job.grid, (1,))).first is not None:
                before, time = self.problem.times[row : row + 2].tolist()
                first = tally.first._replace(last_time=before, time=time)
                cause = failures.describe_failures(tally, first, self.problem.model, 0)
                return f"On the way to {self.problem.record.row(row)}, {cause}"
        return None

    def accept(self, findings: Findings) -> None:
        self.findings, table, self.aims = findings, findings.summaries, findings.aims
        self.terms, self.effective, self.lost = table.T[:_BEST]
        mean, variance = np.split(table[:, _MOMENTS:], 2, axis=1)
        self.filtered = Marginals(mean, variance, self._quantiles)

    def _clouds(self) -> Iterator[Cloud]:
        """Run again, and yield the particles at each row."""
        return (self._cloud(core) for core, _ in self._rows(True, int))

    def _quantiles(self) -> FloatArray:
        return np.array([weighted_quantiles(c.states, c.weights) for c in self._clouds()])

    def predictions(self) -> Iterator[tuple[Cloud, FloatArray, Any]]:
        """Yield each row's particles, their weights before it, and the laws of its columns."""
        problem, laws = self.problem, self.problem.observation.laws()
        before = problem.draw_start(self.swarm.size, np.random.default_rng(self._entropy)).T
        for values, (core, _) in zip(problem.values, self._rows(True, int), strict=True):
            cloud = self._cloud(core)
            previous = before if cloud.parents is None else before[:, cloud.parents]
            yield cloud, softmax(core.particles()[2]), laws([*cloud.states, *previous, *values])
            before = cloud.states

    def residuals(self, rng: Any, rows: slice = slice(None)) -> FloatArray:
        every = zip(self.predictions(), self.problem.record.x, strict=True)
        some = itertools.islice(every, rows.start, rows.stop)
        return np.array([residuals_of(laws, y, weights, rng) for (_, weights, laws), y in some])

    @functools.cached_property
    def astray(self) -> int | None:
        """The row, if any, from which the observations stay far to one side of the particles."""
        rows = outliers.astray(outliers.residuals_at_mean(self.problem, self.filtered))
        if (
            rows.stop
            and (sure := outliers.astray(self.residuals(np.random.default_rng(0), rows))).stop
        ):
            return int(rows.start + sure.start)
        return None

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

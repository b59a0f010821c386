"""What filtering, smoothing and simulating a `StateSpace` return."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from levysde import _checks
from levysde._checks import FloatArray, counted, show
from levysde._host.memory import require_memory
from levysde._host.pickling import HoldsFunctions
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.inference import diagnostics
from levysde.inference.data.records import labelled
from levysde.inference.filtering import pictures
from levysde.inference.filtering.problem import (
    SCORES,
    Accuracy,
    FilterPass,
    Marginals,
    Outcome,
    generator,
)
from levysde.inference.filtering.sampling import ParticleOptions
from levysde.inference.filtering.synthetic import forecast_from
from levysde.laws.seeds import resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from levysde.laws.seeds import SeedLike
    from levysde.solution import Solution

_PRINTED_COMPONENTS = 4


@usual_errstate
class Filtered(HoldsFunctions):
    """The law of the state at each row of the data, given the rows up to it.

    The rows of several records follow one another.

    Attributes
    ----------
    t : ndarray, (n,)
    mean, std : ndarray, (n,) or (n, d)
    record : ndarray of int, (n,)
        The number of each row's record.
    llf : float
        The log density of all the observations. From particles, its exponential is unbiased.
    llf_terms : ndarray, (n,)
        That of each row, given the earlier ones.
    method : {"kalman", "grid", "particles"}
    seed : int or SeedSequence
        Repeats the call.
    """

    _title = "Filtered"

    def __init__(self, outcome: Outcome, sampler: ParticleOptions) -> None:
        self._outcome, self._sampler, passes = outcome, sampler.quiet(), outcome.passes
        self.method, self.llf, self.seed = outcome.method, outcome.llf, sampler.seed.value
        self._records = [run.problem.record for run in passes]
        self._scalar = passes[0].problem.model.scalar
        self.t = np.concatenate([record.t for record in self._records])
        self.record = np.repeat(np.arange(len(passes)), [len(run.terms) for run in passes])
        self.llf_terms = np.concatenate([run.terms for run in passes])
        self._laws = list(map(self._marginals, passes))
        self.mean = self._shaped(np.concatenate([law.mean for law in self._laws]))
        self.std = np.sqrt(
            self._shaped(np.concatenate([law.variance for law in self._laws])).clip(0)
        )
        self._notes = [*outcome.caveats, *[note for law in self._laws for note in law.notes][:2]]
        for message in self._notes:
            warn(message, EstimateWarning)

    def _marginals(self, run: FilterPass) -> Marginals:
        return run.filtered

    def _shaped(self, values: FloatArray) -> FloatArray:
        return values[..., 0] if self._scalar else values

    @functools.cached_property
    def _accuracy(self) -> Accuracy:
        for message in (found := self._outcome.accuracy()).caveats:
            warn(message, EstimateWarning)
        return found

    @property
    def llf_error(self) -> float:
        """The error of `llf`, from the particles and their step or from the grid.

        It is infinite if the particles collapsed. A given `step` is checked when this is first
        read, by a run with a shorter one.
        """
        return self._accuracy.error

    @functools.cached_property
    def _table(self) -> FloatArray:
        return np.concatenate([law.quantiles() for law in self._laws if law.quantiles])

    def quantile(self, q: ArrayLike) -> FloatArray:
        """Return the state's quantiles, with the axes (row, those of `q`, component)."""
        levels = _checks.real_array("q", q)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"q must hold probabilities between 0 and 1, got {show(q)}.")
        scores, n = ndtri(levels.ravel()), len(self.t)
        if self.method == "kalman":
            found = self.mean.reshape(n, -1, 1) + self.std.reshape(n, -1, 1) * scores
        elif np.abs(scores).max(initial=0) > SCORES[-1]:
            raise ValueError(
                f"q must be at least 3e-7 from 0 and 1 for this method, got {show(q)}."
            )
        else:
            share, left = np.modf(np.interp(scores, SCORES, np.arange(len(SCORES))))
            low, high = (self._table.take(left.astype(int) + k, 2, mode="clip") for k in (0, 1))
            found = low + share * (high - low)
        return self._shaped(found.transpose(0, 2, 1).reshape(n, *levels.shape, -1))

    @functools.cached_property
    def _uniforms(self) -> FloatArray:
        rng = generator(self._sampler.seed, b"residuals")
        with np.errstate(all="ignore"):
            return np.concatenate([run.residuals(rng) for run in self._outcome.passes])

    @property
    def residuals(self) -> Any:
        """The distribution function of each value given the earlier ones, shaped like the data.

        They are independent and uniform on (0, 1) if the model is right, and NaN where data are.
        """
        u = self._uniforms
        return labelled(self._records, np.arange(len(u)), u[:, 0] if u.shape[1] == 1 else u)

    @property
    def notes(self) -> tuple[str, ...]:
        """What speaks against the result, in sentences."""
        return (*self._notes, *self._accuracy.caveats, *diagnostics.skipped_dates(self._records))

    def summary(self) -> str:
        """Return the table, and tests of the residuals."""
        tests = diagnostics.residual_tests(self._uniforms)
        header, rows = ("test", "statistic", "p-value"), [test[:3] for test in tests]
        checks = table("Residuals", header, rows, diagnostics.verdicts(tests), most_rows=len(rows))
        return f"{self!r}\n{checks}"

    def forecast(
        self, horizon: float, *, n_paths: int = 1000, seed: SeedLike = None, **options: Any
    ) -> Solution:
        """Return paths of the state for `horizon` beyond the last row, from its law there.

        `options` go to `simulate`, and may include ``dt``. Of several records, it is the last.
        """
        rng = generator(resolve_seed(seed), b"forecast")
        run = self._outcome.passes[-1]
        states = run.last_states(_checks.integer("n_paths", n_paths), rng)
        return forecast_from(run, self._sampler, states, horizon, rng, options)

    def plot(self, ax: Axes | None = None, *, component: int = 0, record: int = 0) -> Axes:
        """Draw the median and bands of the state, and the data if they measure it."""
        rows = self.record == _checks.integer("record", record, 0, len(self._records) - 1)
        levels = self.quantile(pictures.LEVELS)[rows].reshape(rows.sum(), len(pictures.LEVELS), -1)
        i = _checks.integer("component", component, 0, levels.shape[2] - 1)
        problem = self._outcome.passes[record].problem
        return pictures.bands(ax, problem, levels[..., i], i, self._title.lower())

    def __repr__(self) -> str:
        mean, std = (each.reshape(len(self.t), -1).T for each in (self.mean, self.std))
        names = [""] if self._scalar else [f" x[{i}]" for i in range(len(mean))]
        header = ["t", *(kind + n for n in names[:_PRINTED_COMPONENTS] for kind in ("mean", "std"))]
        columns = [self.t, *(each for pair in zip(mean, std, strict=True) for each in pair)]
        how = f"{self.method}: {self._outcome.setting}"
        return table(
            f"{self._title} state at {counted(len(self.t), 'time')} ({how})",
            header,
            np.transpose(columns[: len(header)]).tolist(),
            [f"Log-likelihood {self.llf:.3f}, error {self.llf_error:.2g}", *self.notes],
            most_rows=6,
        )


@usual_errstate
class Smoothed(Filtered):
    """The law of the state at each row, given the whole record. The rest is as in `Filtered`."""

    _title = "Smoothed"

    def _marginals(self, run: FilterPass) -> Marginals:
        return run.smoothed()

    def sample(self, n: int, *, seed: SeedLike = None) -> FloatArray:
        """Return `n` whole paths given the data, as (n, rows) or (n, rows, d)."""
        size, rng = _checks.integer("n", n), generator(resolve_seed(seed), b"paths")
        require_memory(4 * size * self.mean.size, f"Sampling {size:,} paths", "Take fewer at once.")
        return self._shaped(np.hstack([run.paths(size, rng) for run in self._outcome.passes]))


@usual_errstate
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulated:
    """What `StateSpace.simulate` returns.

    Attributes
    ----------
    t : ndarray, (n,)
    states : ndarray, (n_paths, n) or (n_paths, n, d)
    observations : ndarray, (n_paths, n) or (n_paths, n, columns)
    seed : int or SeedSequence
    """

    t: FloatArray
    states: FloatArray
    observations: FloatArray
    seed: int | np.random.SeedSequence

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the first path and its observations."""
        return pictures.record(ax, self.t, self.states[0], self.observations[0])

    def __repr__(self) -> str:
        x, y = (each[0].reshape(len(self.t), -1)[:, 0] for each in (self.states, self.observations))
        title = f"The first of {counted(len(self.states), 'simulated record')}"
        rows = np.transpose([self.t, x, y]).tolist()
        return table(title, ["t", "state", "observation"], rows, most_rows=6)

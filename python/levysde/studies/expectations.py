"""`expectation`: plain Monte Carlo, in memory that does not grow with the number of paths."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks, _core, plotting
from levysde._host.memory import require_memory
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import initial_states
from levysde.engine.watches import Moments, Record
from levysde.studies import averages
from levysde.studies.averages import Average, Estimate
from levysde.studies.readout import trace_quantity
from levysde.studies.tables import table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from levysde._checks import FloatArray
    from levysde.equation import SDE
    from levysde.laws.seeds import SeedLike
    from levysde.schemes import Scheme

_TESTED_TIMES = 8
_VALUES_PER_ESTIMATE = 150  # three moments, for each group of a batch and each subtree of the sum
_MOST_CURVES = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Expectation:
    """The result of `expectation`.

    Attributes
    ----------
    value, stderr : float or ndarray
        With the shape of f's result, after an axis of times if `save_at` was given.
    interval : (low, high)
        Student's 95% interval. It is for the scheme at `dt`: the step's bias is not in it.
    t : float or ndarray
    n_paths, n_failed : int
    dt : float
    seed : int or SeedSequence
    backend : str
    notes : tuple of str
        What limits the estimate.
    """

    value: Estimate
    stderr: Estimate
    interval: tuple[Estimate, Estimate]
    t: Estimate
    n_paths: int
    n_failed: int
    dt: float
    seed: int | np.random.SeedSequence
    backend: str
    notes: tuple[str, ...]

    def _labels(self) -> list[str]:
        return averages.labels(np.shape(self.value)[np.ndim(self.t) :])

    def __repr__(self) -> str:
        keys = itertools.product(np.ravel(self.t), self._labels())
        cells = averages.estimate_cells(self.value, self.stderr, *self.interval)
        return table(
            f"Expectation over {_checks.counted(self.n_paths, 'path')}, dt = {self.dt:g}",
            ("t", "of", "value", "stderr", "95% interval"),
            [(*key, *row) for key, row in zip(keys, cells, strict=True)],
            self.notes,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the estimates with their intervals: against time, if there are several times."""
        ax = plotting.axes_or_new(ax)
        times, names = np.ravel(self.t), self._labels()
        value, low, high = (np.reshape(a, (len(times), -1)) for a in (self.value, *self.interval))
        if len(times) == 1:
            bars = value[0] - low[0], high[0] - value[0]
            places = names if len(names) <= _MOST_CURVES else np.arange(len(names))
            ax.errorbar(places, value[0], bars, fmt="o", capsize=4)
            ax.set_xlabel(f"at t = {times[0]:g}")
        else:
            for k, name in enumerate(names[:_MOST_CURVES]):
                ax.plot(times, value[:, k], color=f"C{k}", label=name)
                ax.fill_between(times, low[:, k], high[:, k], color=f"C{k}", alpha=0.25, lw=0)
            ax.set_xlabel("t")
            if len(names) > 1:
                ax.legend(title=None if len(names) <= _MOST_CURVES else f"of {len(names)}")
        ax.set_ylabel("E f(t, X), with 95% interval")
        return ax


def expectation(
    sde: SDE,
    f: Callable[[Any, Any], Any],
    x0: ArrayLike,
    t_span: ArrayLike,
    dt: float,
    *,
    n_paths: int,
    save_at: ArrayLike | None = None,
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> Expectation:
    """Estimate E f(t, X_t) by the mean over the paths that `simulate` would give.

    No path is kept. The tails of f's values are tested, at up to eight of the times, and an
    `EstimateWarning` says when they seem to have no variance.

    Parameters
    ----------
    sde : SDE
    f : callable
        Of ``(t, x)``, traced like a coefficient. It may return several values, and True counts 1.
    x0, t_span, dt
        As for `simulate`.
    n_paths : int
    save_at : float or increasing floats, optional
        By default only the end. A time between grid points gets f at the earlier one.
    seed, scheme, threads, executor, progress
        As for `simulate`. The result does not depend on `threads` or `executor`.
    on_failure : {"warn", "raise", "ignore"}
        After a failed path the estimates are NaN. "ignore" gives the mean over the paths that are
        alive at each time.

    Returns
    -------
    Expectation

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(diffusion=1.0)
    >>> square = ls.expectation(sde, lambda t, x: x**2, 0.0, (0, 2), 0.5, n_paths=10**6, seed=1)
    >>> round(square.value, 1), round(square.stderr, 3)
    (2.0, 0.003)
    """
    grid = make_grid(t_span, dt)
    states, n_paths = initial_states(
        sde, x0, _checks.integer("n_paths", n_paths, high=_core.MAX_PATHS)
    )
    times, steps = grid.locate("save_at", grid.end if save_at is None else save_at)
    with Runner(seed, scheme, threads, executor, progress, on_failure) as runner:
        model = runner.compile(sde, grid, states)
        values, shape = trace_quantity(model, f)
        nodes = model.nodes(values)
        require_memory(
            _VALUES_PER_ESTIMATE * len(steps) * len(nodes),
            f"Averaging {len(nodes):,} values at {len(steps):,} times",
            "Pass fewer times in save_at.",
        )
        tested = steps[:: -len(steps) // _TESTED_TIMES][::-1]
        watches = Moments(nodes, steps), Record(nodes, tested)
        job = Job(model, grid, watches, last_step=int(steps[-1]))
        average = Average.total(runner.map(job, Share(range(n_paths), states), Average.of_batch))

    notes = averages.failure_notes(runner)
    value, stderr = average.mean, np.sqrt(average.variance / average.n_alive)
    if runner.estimates_void:
        value[:] = stderr[:] = np.nan
    else:
        notes += averages.warn_of_values(average.finite, average.tails)
    if (model.n_brownian or model.n_levy) and average.tails.constant()[-1].any():
        notes.append(
            f"Every path gave the same value. An event rarer than {min(3 / n_paths, 1):.1g} "
            "may have been missed."
        )
    with np.errstate(invalid="ignore"):
        reach = _student(average.n_alive) * stderr
        low, high = value - reach, value + reach
    shape = shape if save_at is None else (len(steps), *shape)
    return Expectation(
        value=averages.as_estimate(value, shape),
        stderr=averages.as_estimate(stderr, shape),
        interval=(averages.as_estimate(low, shape), averages.as_estimate(high, shape)),
        t=grid.end if save_at is None else times,
        n_paths=n_paths,
        n_failed=runner.n_failed,
        dt=grid.dt,
        seed=runner.seed.value,
        backend=model.backend,
        notes=tuple(notes),
    )


def _student(count: FloatArray) -> FloatArray:
    """Return the 97.5% point of Student's law for a mean of so many values."""
    if count.min() > 1000:  # one term of the expansion gives six digits, and spares an import
        z = averages.NORMAL_975
        return z + (z**3 + z) / (4 * (count - 1))
    from scipy.special import stdtrit

    return np.asarray(stdtrit(count - 1, 0.975))

"""`StateSpace`: an equation whose state is seen with noise, or in part."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from levysde import _checks
from levysde._host.memory import require_memory
from levysde._host.pickling import HoldsFunctions
from levysde.engine import executors
from levysde.engine.runner import OnFailure
from levysde.engine.start import check_sde
from levysde.errors import usual_errstate
from levysde.inference.data.records import ANY_WIDTH, read_records
from levysde.inference.filtering.initial import Initial, is_history
from levysde.inference.filtering.observation import named_parameters
from levysde.inference.filtering.problem import Outcome, problems_of, read_inputs
from levysde.inference.filtering.result import Filtered, Simulated, Smoothed
from levysde.inference.filtering.routes import METHODS, run_filter
from levysde.inference.filtering.sampling import OPTIONS, ParticleOptions
from levysde.inference.filtering.synthetic import sample_records
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from levysde.laws.seeds import SeedLike
    from levysde.schemes import Scheme

Method: TypeAlias = Literal["auto", "kalman", "grid", "particles"]


@usual_errstate
class StateSpace(HoldsFunctions):
    """A hidden state X that follows `sde`, and observations Y_k ~ observe(t_k, X(t_k)).

    Parameters
    ----------
    sde : SDE
    observe : callable
        ``observe(t, x)`` returns a SciPy distribution, or a list with one for each column of the
        data. A parameter ``previous`` gets the state at the row before (or at `t0`), and any other
        gets this row's entry of ``inputs[name]``.
    x0 : state, distribution, list, or "stationary"
        The state at `t0`. A list has a number or a distribution for each component.
    t0 : float, optional
        By default the time of each record's first row.

    Examples
    --------
    >>> import levysde as ls
    >>> from scipy import stats
    >>> walk = ls.StateSpace(ls.SDE(diffusion=1), lambda t, x: stats.norm(x, 1), stats.norm(0, 1))
    >>> found = walk.filter([2.0, float("nan"), 1.0], dt=1)
    >>> found.method, found.mean, found.std**2
    ('kalman', array([1., 1., 1.]), array([0.5       , 1.5       , 0.71428571]))
    """

    def __init__(
        self, sde: SDE, observe: Callable[..., Any], x0: Any, *, t0: float | None = None
    ) -> None:
        self.sde, self.observe, self.x0 = check_sde(sde), observe, x0
        self.t0 = None if t0 is None else _checks.finite("t0", t0)
        named_parameters(observe)
        if not is_history(x0):
            Initial(sde, x0)

    def filter(
        self,
        data: Any,
        dt: float | None = None,
        *,
        t: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
        method: Method = "auto",
        n_particles: int | None = None,
        step: float | None = None,
        repeats: int = 1,
        time_unit: Any = None,
        seed: SeedLike = None,
        scheme: str | Scheme | None = None,
        threads: int | None = None,
        executor: object = None,
        progress: bool | None = None,
        on_failure: OnFailure = "warn",
    ) -> Filtered:
        """Return the law of the state at each row given the data so far, and the log-likelihood.

        Parameters
        ----------
        data, dt, t, time_unit
            As for `fit`. NaN is a missing value, column by column.
        inputs : dict, optional
            For each further parameter of `observe`, a number or an entry for each row. For several
            records, a list of those, or one for all.
        method : {"auto", "kalman", "grid", "particles"}
            ``"kalman"`` is exact, for a linear and Gaussian model. ``"grid"`` takes one component,
            and ``"particles"`` anything. ``"auto"`` takes the first that serves, but not the grid
            if `n_particles` is given.
        n_particles : int, optional
            By default 10,000, and up to 100,000 if those are too few.
        step : float, optional
            The particles' longest step. By default it is halved until the likelihood stays.
        repeats : int
            Independent particle filters, whose likelihoods are averaged.
        scheme : str or Scheme, optional
            By default ``"splitting"``. A given `step` is taken by Heun's method instead, which has
            the same order, wherever it is under a fifth of the drift's own time.
        seed, threads, executor, progress, on_failure
            As for `simulate`. An executor takes records and repeats.

        Raises
        ------
        ValueError
            If no state can explain some row.

        Warns
        -----
        EstimateWarning
            If the particles collapse, or the grid does not converge.
        """
        return Filtered(*self._run(False, locals()))

    def smooth(
        self,
        data: Any,
        dt: float | None = None,
        *,
        t: ArrayLike | None = None,
        inputs: Mapping[str, Any] | None = None,
        method: Method = "auto",
        n_particles: int | None = None,
        step: float | None = None,
        repeats: int = 1,
        time_unit: Any = None,
        seed: SeedLike = None,
        scheme: str | Scheme | None = None,
        threads: int | None = None,
        executor: object = None,
        progress: bool | None = None,
        on_failure: OnFailure = "warn",
    ) -> Smoothed:
        """Return the law of the state at each row given all the data. See `filter`."""
        return Smoothed(*self._run(True, locals()))

    def _run(self, smoothing: bool, given: dict[str, Any]) -> tuple[Outcome, ParticleOptions]:
        options = ParticleOptions(given["progress"], **{name: given[name] for name in OPTIONS})
        records = read_records(
            given["data"], given["dt"], given["t"], ANY_WIDTH, given["time_unit"]
        )
        problems = problems_of(self, records, read_inputs(self.observe, given["inputs"], records))
        method = _checks.choice("method", given["method"], METHODS)
        return run_filter(problems, method, options, smoothing), options

    def simulate(
        self,
        t: ArrayLike,
        *,
        n_paths: int = 1,
        step: float | None = None,
        inputs: Mapping[str, Any] | None = None,
        seed: SeedLike = None,
        scheme: str | Scheme = "splitting",
        threads: int | None = None,
        executor: object = None,
        progress: bool | None = None,
        on_failure: OnFailure = "warn",
    ) -> Simulated:
        """Return `states` and `observations` at the times `t`, each with paths on its first axis.

        By default `step` is a tenth of the usual spacing, or less where the equation is fast.
        """
        options = ParticleOptions(
            progress,
            step=step,
            seed=seed,
            scheme=scheme,
            threads=threads,
            executor=executor,
            on_failure=on_failure,
        )
        size, times = _checks.integer("n_paths", n_paths), np.ravel(_checks.finite_array("t", t))
        records = read_records(np.full(len(times), math.nan), None, times, ANY_WIDTH)
        problem = problems_of(
            self, records, read_inputs(self.observe, inputs, records), blank=True
        )[0]
        problem.model.warn_if_slow()
        values = size * len(times) * (problem.model.dim + problem.record.x.shape[1])
        require_memory(2 * values, f"Saving {size:,} paths", "Use fewer paths or times.")
        here = options if executor is None else options.quiet()
        task = functools.partial(sample_records, problem, here)
        ((states, seen, failure),) = executors.map_in_order(options.executor, task, [size])
        options.tell(failure)
        states = states[..., 0] if problem.model.scalar else states
        return Simulated(
            times, states, seen[..., 0] if seen.shape[2] == 1 else seen, options.seed.value
        )

    def __repr__(self) -> str:
        from levysde.model.per_path import show_argument

        start = "" if self.t0 is None else f", t0={self.t0:g}"
        return (
            f"StateSpace({self.sde!r}, {show_argument(self.observe)}, x0={_shown(self.x0)}{start})"
        )


def _shown(x0: Any) -> str:
    if isinstance(x0, list | tuple):
        return f"[{', '.join(map(_shown, x0))}]"
    if not hasattr(x0, "dist"):
        return _checks.show(x0)
    given = [*map(str, x0.args), *(f"{name}={value}" for name, value in x0.kwds.items())]
    return f"{x0.dist.name}({', '.join(given)})"

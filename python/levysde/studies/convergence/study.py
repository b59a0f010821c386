"""`strong_convergence`: how fast the paths converge as the step shrinks."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Sequence
from typing import Any, cast, get_args

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._core import Input
from levysde.engine.grid import check_span
from levysde.engine.moments import merge_tree
from levysde.engine.runner import OnFailure, Runner
from levysde.engine.start import Start
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.study import study_share, study_start
from levysde.laws.seeds import SeedLike
from levysde.model.compiled import Model
from levysde.model.equation import SDE
from levysde.model.packing import in_parts
from levysde.model.rules import Rules, Update
from levysde.schemes import Scheme
from levysde.studies.convergence.fit import OrderFit, fit_order
from levysde.studies.convergence.levels import plan_levels
from levysde.studies.convergence.moment_limit import missing_moments
from levysde.studies.convergence.result import StrongConvergence, shared_fields
from levysde.studies.convergence.sampling import ErrorKind, ErrorMeasure, sample_errors

_N_PATHS = 1000
_ROUNDING = 64 * float(np.finfo(np.float64).eps)  # relative; it adds up like a random walk


@usual_errstate
def strong_convergence(
    sde: SDE,
    x0: Start,
    t_span: ArrayLike,
    dts: ArrayLike,
    *,
    n_paths: int | None = None,
    reference_dt: float | None = None,
    exact: Callable[[Any, Any, Any], Any] | None = None,
    p: float = 2,
    error: ErrorKind = "final",
    seed: SeedLike = None,
    scheme: str | Scheme = "semi-implicit",
    threads: int | None = None,
    executor: object = None,
    progress: bool | None = None,
    on_failure: OnFailure = "warn",
) -> StrongConvergence:
    """Measure (E|Y_dt - Z|^p)^(1/p) at several step sizes on one noise path, and fit its order.

    Z is the run at dt/2, unless `reference_dt` or `exact` is given. An `EstimateWarning` says when
    the errors are at rounding level, are not on a line or are carried by a few paths, and when the
    moments that they need may not exist.

    Parameters
    ----------
    sde, x0, t_span
        As for `simulate`.
    dts : array_like
        Two or more steps, each a whole multiple of the smallest.
    n_paths : int, optional
        By default 1,000, or as many as the model has `per_path` numbers.
    reference_dt : float, optional
        Compare with the run at this step. One near `dts` inflates the order, so there is a warning
        unless it is at least 8 times below them.
    exact : callable, optional
        Compare with ``exact(t, B, L)``, where B and L are the noises' changes since the start:
        numbers, or arrays in a system. L is before `jump`, and a noise that is absent is 0.
    p : float
    error : {"final", "max", "sup", "time-average"}
        At the end; at the worst of dt's grid points; with the supremum over them inside the
        expectation; or with the mean over the finer run's grid inside it, Y being a step function.
    seed, scheme, threads, executor, progress
        As for `simulate`.
    on_failure : {"warn", "raise", "ignore"}
        After a failed path the estimates are NaN; "ignore" gives the survivors' values.

    Returns
    -------
    StrongConvergence

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: x - x**3, diffusion=1.0)
    >>> study = ls.strong_convergence(sde, 1.0, (0, 1), [2**-6, 2**-7, 2**-8, 2**-9], seed=1)
    >>> round(study.order, 1), study.against
    (1.0, 'halving')
    """
    kind = cast(ErrorKind, _checks.choice("error", error, get_args(ErrorKind)))
    measure = ErrorMeasure(kind, _checks.positive("p", p))
    with Runner(seed, scheme, threads, executor, progress, on_failure) as runner:
        (result,) = study_measures(
            runner, sde, x0, t_span, dts, [measure], n_paths, reference_dt, exact
        )
    for note in result.notes:
        warn(note, EstimateWarning)
    return result


def study_measures(
    runner: Runner,
    sde: SDE,
    x0: Start,
    t_span: ArrayLike,
    dts: ArrayLike,
    measures: Sequence[ErrorMeasure],
    n_paths: int | None,
    reference_dt: float | None = None,
    exact: Callable[..., Any] | None = None,
) -> list[StrongConvergence]:
    """Return a result for each measure, at the price of one run."""
    sde, states = study_start(sde, x0, check_span(t_span)[0], n_paths, _N_PATHS)
    averages = any(measure.error == "time-average" for measure in measures)
    levels = plan_levels(t_span, dts, reference_dt, exact=exact is not None, between_steps=averages)
    runner.scheme = runner.scheme._at_step(float(levels.dts.max()))
    model = runner.compile(sde, levels.grid, states, crowds=exact is None)
    solution = None if exact is None else _trace_exact(model, exact)
    share = study_share(model, states, n_paths, _N_PATHS)
    all_groups = sample_errors(runner, model, levels, share, measures, solution)

    results = []
    for (error, p), groups in zip(measures, all_groups, strict=True):
        if runner.estimates_void or runner.n_failed == len(share.paths):
            fit = OrderFit(*np.full((3, len(levels.pairs)), np.nan))
        else:
            size = merge_tree(groups)[-1, 1] ** (1 / p)
            if error != "final":
                size = max(size, np.median(np.abs(states).max(axis=1)))
            rounding = _ROUNDING * math.sqrt(levels.grid.n_steps) * size
            fit = fit_order(levels.dts, groups[:, :-1], p, rounding, runner.seed.key)
        caveat = missing_moments(model, runner.scheme, p, of_equation=exact is not None)
        fields = shared_fields(runner, model, levels, share, fit)
        fields["notes"] = tuple(filter(None, [caveat, levels.caveat, *fit.caveats]))
        found = StrongConvergence(**fields, effective_paths=fit.effective_paths, p=p, error=error)
        results.append(found)
    return results


def _trace_exact(model: Model, exact: Callable[..., Any]) -> list[int]:
    try:
        inspect.signature(exact).bind(0.0, 0.0, 0.0)
    except TypeError:
        raise TypeError(
            f"exact must be a function of (t, B, L), got {_checks.show(exact)}. Write it as "
            "lambda t, B, L: ..., even if it does not use them all."
        ) from None
    except ValueError:  # An extension's function may have no signature to read.
        pass

    dim = model.given.dim

    def argument(kind: Input, columns: int) -> tuple[Input, int | None]:
        # The state holds the place of an absent noise, and is then set to 0.
        size = None if dim is None and columns <= 1 else columns or dim
        return kind if columns else Input.state, size

    arguments = [argument(Input.dB, model.n_brownian), argument(Input.dL, model.n_levy)]
    function = in_parts(exact) if model.is_complex else exact
    nodes, shape, _ = model.trace("exact", function, arguments)
    if len(nodes) != model.dim:
        raise ValueError(
            f"exact must return a state, of shape {() if dim is None else (dim,)}, got "
            f"shape {shape[model.is_complex :]}."
        )
    sums = [
        (model.carry(f"sum of {kind.name}[{i}]"), model.input(kind, i))
        for kind, columns in ((Input.dB, model.n_brownian), (Input.dL, model.n_levy))
        for i in range(columns)
    ]
    adding = Rules(after=[Update([(total, total + increment) for total, increment in sums])])
    model.rules.append(lambda dt, stride: adding if stride == 1 else Rules())
    nodes = model.graph.substitute(nodes, {increment.node: total.node for total, increment in sums})
    return model.graph.substitute_state(nodes, [model.graph.constant(0)] * model.dim)

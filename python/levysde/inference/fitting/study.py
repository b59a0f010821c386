"""`fit`: from data and a start to estimates."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde.errors import usual_errstate
from levysde.inference.data.records import ANY_WIDTH, read_records
from levysde.inference.fitting.family import covered
from levysde.inference.fitting.refinement import MeasuredLikelihood
from levysde.inference.fitting.transitions import transitions_of
from levysde.inference.likelihood import Likelihood
from levysde.inference.result import Fit
from levysde.inference.search.objective import read_bounds
from levysde.inference.search.starts import Meter, maximize
from levysde.inference.separate import Separate, read_names
from levysde.model.parameters import ModelFunction, equation_at, parameter_values


@usual_errstate
def fit(
    model: ModelFunction,
    data: Any,
    dt: float | None = None,
    *,
    t: ArrayLike | None = None,
    start: Mapping[str, float],
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    method: str = "auto",
    separate: Sequence[str] | None = None,
    time_unit: Any = None,
    progress: bool | None = None,
    **filtering: Any,
) -> Fit:
    """Estimate a model's parameters from records of its state, by maximum likelihood.

    The default method compares its likelihood with a finer one at the estimates, and refines it
    until `llf` is right to 1 and the estimates to a fifth of a standard error. It starts from the
    flow: from x0 to x1 over dt, a residual r has the law of ``diffusion dB + jump dL``::

        "flow"       r = x1 - m - (dt / 2) (f(x1) - f(m)),  m the drift's flow from x0
        "euler"      r = x1 - x0 - dt f(x0)

    ``"generator"`` takes the transition density from exp(dt A), on a grid.

    Parameters
    ----------
    model : callable
        Takes the parameters by keyword, and returns an `SDE`.
    data : array_like, or a pandas, polars or xarray object
        A record of shape ``(n,)`` or ``(n, d)``. Several come as a list, a dict, a groupby, a 3-D
        array or under a MultiIndex (record, time). NaN is a gap, and no transition crosses it.
    dt : float, optional
        The spacing, with the first row at t = 0. Give this or `t`, unless the index has the times.
    t : array_like or str, optional
        The time of each row, or the column that holds it. For several records, a list of arrays,
        or one for all.
    start : dict
        The free parameters, with a first guess of each.
    bounds : dict, optional
        ``(low, high)`` by name, with None for no bound. A value that `model` refuses is out of
        bounds without being listed.
    method : {"auto", "flow", "euler", "generator"}
        ``"euler"`` is for comparison with published fits. ``"generator"`` needs a scalar equation
        that does not depend on t.
    separate : list of str, optional
        The parameters that get a value for each record.
    time_unit : str or timedelta, optional
        The unit in which dates are counted from the earliest, such as ``"365.25D"``.
    progress : bool, optional
        Show a progress bar. By default it appears after a second, in a terminal or notebook.
    **filtering
        Where `model` returns a `StateSpace`, the result is a `StateSpaceFit`. Then `method`,
        `inputs`, `n_particles`, `step`, `seed`, `scheme`, `threads`, `executor` and `on_failure`
        are as for `StateSpace.filter`.

    Returns
    -------
    Fit

    Warns
    -----
    EstimateWarning
        If the search did not converge, a parameter is on a bound or undetermined, or the
        likelihood is not accurate. `Fit.summary` also tests the model itself.

    Examples
    --------
    >>> import levysde as ls
    >>> def model(k, sigma, alpha):
    ...     return ls.SDE(lambda t, x: -k * x, levy=ls.Stable(alpha), jump=sigma)
    >>> record = ls.simulate(model(1, 0.5, 1.5), 0.0, (0, 200), 0.01, seed=1).x[0, ::10]
    >>> found = ls.fit(model, record, 0.1, start={"k": 3, "sigma": 2, "alpha": 1.9})
    >>> print(f"{found.params['alpha']:.1f}")
    1.5
    """
    guess = parameter_values(model, "start", start)
    if not guess:
        raise ValueError("start must name at least one parameter, got an empty dict.")
    limits, names = read_bounds(bounds, guess), read_names(separate, guess)
    if hasattr(model(**guess), "observe"):
        from levysde.inference.filtering.estimation import fit_hidden

        records = read_records(data, dt, t, ANY_WIDTH, time_unit)
        return fit_hidden(model, records, guess, limits, method, names, progress, **filtering)
    for name in filtering.keys() - {"seed"}:
        raise TypeError(f"fit takes no argument {name!r} for a model that returns an SDE.")
    _checks.choice("method", method, ("auto", "flow", "euler", "generator"))
    meter = Meter(None if progress is None else _checks.flag("progress", progress))
    records = read_records(data, dt, t, covered(equation_at(model, guess)).dim, time_unit)
    groups = [[record] for record in records] if names else [records]
    data = [transitions_of(group, len(names or guess)) for group in groups]

    with contextlib.closing(meter), np.errstate(all="ignore"):
        parts = [MeasuredLikelihood(model, one, method, guess, limits) for one in data]
        parts[0].coefficients(guess).model.warn_if_slow()
        likelihood: Likelihood = parts[0]
        if names:
            likelihood = each = Separate([*parts], names, list(guess))
            guess, limits = each.spread(guess), each.spread(limits)
        maximum = maximize(likelihood, guess, limits, meter)
        values = dict(zip(guess, maximum.values.tolist(), strict=True))
        for k, part in enumerate(parts):
            part.finish(likelihood.part(k)[1](values))
    return Fit._of(likelihood, guess, maximum, limits)

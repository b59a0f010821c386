"""`fit`: from data and a start to estimates."""

import contextlib
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde.errors import usual_errstate
from levysde.inference.data.records import read_records
from levysde.inference.fitting.likelihood import TransitionLikelihood
from levysde.inference.fitting.transitions import transitions_of
from levysde.inference.result import Fit
from levysde.inference.search.objective import read_bounds
from levysde.inference.search.starts import Meter, maximize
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
    method: Literal["auto", "euler", "flow", "generator"] = "auto",
    time_unit: Any = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters from records of its state, by maximum likelihood.

    From x0 to x1 over dt, a residual r has the law of ``diffusion dB + jump dL``::

        "euler"      r = x1 - x0 - dt f(x0)
        "flow"       r = x1 - m - (dt / 2) (f(x1) - f(m)),  m the drift's flow from x0

    ``"generator"`` takes the transition density from exp(dt A), on a grid.

    Parameters
    ----------
    model : callable
        Takes the parameters by keyword, and returns an `SDE`.
    data : array_like, pandas or xarray object, or a list of them
        A record of shape ``(n,)`` or ``(n, d)``, or several. NaN is a gap, and no transition is
        taken across it.
    dt : float, optional
        The spacing, with the first row at t = 0. Give this or `t`.
    t : array_like, optional
        The time of each row, as numbers. For several records, a list of arrays, or one for all.
    start : dict
        The free parameters, with a first guess of each.
    bounds : dict, optional
        ``(low, high)`` by name, with None for no bound. A value that `model` refuses is out of
        bounds without being listed.
    method : {"flow", "euler", "generator"}
        ``"euler"`` is for comparison with published fits. ``"generator"`` is right at any spacing,
        and needs a scalar equation that does not depend on t.
    progress : bool, optional
        Show a progress bar. By default it appears after a second, in a terminal or notebook.

    Returns
    -------
    Fit

    Warns
    -----
    EstimateWarning
        If the search did not converge, a parameter is on a bound or undetermined, or the spacing
        is too coarse for the method. `Fit.summary` also tests the model itself.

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
    limits = read_bounds(bounds, guess)
    _checks.choice("method", method, ("auto", "flow", "euler", "generator"))
    meter = Meter(None if progress is None else _checks.flag("progress", progress))
    records = read_records(data, dt, t, equation_at(model, guess).dim, time_unit)
    transitions = transitions_of(records, len(guess))

    with contextlib.closing(meter), np.errstate(all="ignore"):
        likelihood = TransitionLikelihood(model, transitions, method, guess, limits)
        likelihood.coefficients(guess).model.warn_if_slow()
        maximum = maximize(likelihood, guess, limits, meter)
    return Fit._of(likelihood, guess, maximum, limits)

"""`fit`: from data and a start to estimates."""

import contextlib
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._checks import show
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.inference.fitting import diagnostics
from levysde.inference.fitting.likelihood import Likelihood
from levysde.inference.fitting.records import read_records
from levysde.inference.fitting.result import Fit
from levysde.inference.fitting.route import Meter, maximize
from levysde.inference.fitting.steps import Coefficients
from levysde.inference.fitting.summit import Summit
from levysde.inference.fitting.surface import Bounds
from levysde.inference.fitting.transitions import transitions_of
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
    method: Literal["euler", "flow", "generator"] = "flow",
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
    limits = _bounds(bounds, guess)
    _checks.choice("method", method, ("flow", "euler", "generator"))
    meter = Meter(None if progress is None else _checks.flag("progress", progress))
    records = read_records(data, dt, t, equation_at(model, guess).dim)
    transitions = transitions_of(records, len(guess))

    with contextlib.closing(meter), np.errstate(all="ignore"):
        likelihood = Likelihood(model, transitions, method)
        likelihood.traced(guess).warn_if_slow()
        if method == "generator":
            from levysde.inference.fitting.generator import GridLikelihood

            likelihood = GridLikelihood(model, transitions, guess)
        summit = maximize(likelihood, guess, limits, meter)
        params = dict(zip(guess, summit.values.tolist(), strict=True))
        residuals = likelihood.residuals(params)
        coefficients = Coefficients(likelihood.traced(params))
        unsuited = diagnostics.coarseness(coefficients, transitions, method)
        if method == "flow":
            unsuited += diagnostics.discontinuity(coefficients, transitions)

    sde = equation_at(model, params)
    warnings = (*_caveats(summit), *likelihood.caveats, *unsuited)
    for message in warnings:
        warn(message, EstimateWarning)
    return Fit(
        params=params,
        llf=summit.height,
        converged=summit.converged and not likelihood.caveats,
        sde=sde,
        residuals=residuals[0] if sde.dim is None else residuals.T,
        on_bound=tuple(summit.on_bound),
        undetermined=tuple(summit.undetermined),
        method=method,
        _covariance=summit.covariance,
        _data=transitions,
        _notes=(*warnings, *likelihood.remarks),
    )


def _bounds(bounds: Any, start: dict[str, float]) -> Bounds:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise TypeError(f"bounds must be a dict of (low, high) by name, got {show(bounds)}.")
    limits = {}
    for key, pair in (bounds or {}).items():
        name = f"bounds[{key!r}]"
        _checks.choice("A name in bounds", key, start)
        if np.shape(pair) != (2,):
            raise TypeError(f"{name} must be a pair (low, high), got {show(pair)}.")
        low, high = (
            default if end is None else _checks.real(name, end)
            for end, default in zip(pair, (-np.inf, np.inf), strict=True)
        )
        if not low < high:
            raise ValueError(
                f"{name} must have low < high, got {show(pair)}. To fix a parameter, leave it out "
                "of start and give it a value in model."
            )
        if not low <= start[key] <= high:
            raise ValueError(f"start[{key!r}] must lie in {name} = {show(pair)}, got {start[key]}.")
        limits[key] = low, high
    return limits


def _caveats(summit: Summit) -> list[str]:
    notes = []
    if not summit.converged:
        notes.append(
            "The search did not converge, so the estimates are not a maximum of the likelihood, "
            "and have no standard errors. Try another start, bounds, or fewer parameters."
        )
    if names := ", ".join(summit.on_bound):
        notes.append(
            f"On a bound, and so without a standard error: {names}. The other standard errors take "
            "that value as known."
        )
    if names := ", ".join(summit.undetermined):
        notes.append(
            f"The data can't determine or tell apart: {names}. The likelihood is flat or not "
            "smooth in them, so they have no standard error. Fix or remove one."
        )
    return notes

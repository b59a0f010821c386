"""A fitted model, under the names that statsmodels uses."""

from __future__ import annotations

import dataclasses
import functools
import math
import pickle
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy.special import ndtri

from levysde._checks import FloatArray, choice, counted, integer, positive, real
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.inference import diagnostics, intervals
from levysde.inference.data.records import labelled, read_records
from levysde.inference.forecast import forecast, record_index
from levysde.inference.likelihood import Likelihood
from levysde.inference.search.maximum import Maximum
from levysde.inference.search.objective import Bounds, Objective
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from levysde.laws.seeds import SeedLike
    from levysde.solution import Solution

_Result = TypeVar("_Result", bound="Fit")
_ROUGH = (
    "The likelihood is not smooth, as where a density has a cusp. The standard errors are from its "
    "fall over two of them."
)


class _Text(str):
    """Shows as itself in a notebook, without a call to print."""

    def __repr__(self) -> str:
        return str(self)


@usual_errstate
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit:
    """What `fit` returns.

    Attributes
    ----------
    params, bse : dict
        The estimates and their standard errors, from the observed information. A standard error
        is NaN for a parameter in `on_bound` or `undetermined`, and unless the search converged.
        A parameter that is `separate` has an array of each, with an entry for each record.
    llf, aic, bic : float
        The log-likelihood given the first point after each gap, ``2 k - 2 llf`` for k parameters,
        and ``k log(nobs) - 2 llf``.
    llf_error : float
        An estimate of the error of `llf`, from a finer likelihood at the estimates.
    nobs : int
        The number of transitions.
    converged : bool
        Whether the estimates are within a tenth of a standard error of a local maximum, and
        "auto" or "generator" has made the likelihood accurate.
    sde : SDE
        The fitted equation; with `separate`, that of the first record.
    residuals : ndarray, or a pandas object under the index of the data
        Of shape ``(nobs,)`` or ``(nobs, d)``: the model's distribution function of each transition,
        at its end. They are independent and uniform on (0, 1) if the model is right.
    on_bound, undetermined : tuple of str
        The parameters that ended on a bound, and those that the data can't fix or tell apart.
    method : str
        The likelihood that was used. For "auto" it is the finest that any transition needed:
        "flow", "linearized", "bridge" or "generator".
    """

    params: dict[str, Any]
    llf: float
    llf_error: float
    converged: bool
    sde: SDE
    on_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    method: str
    _values: dict[str, float]
    _covariance: FloatArray
    _likelihood: Likelihood
    _bounds: Bounds
    _notes: tuple[str, ...]
    _rough: bool

    @classmethod
    def _of(
        cls: type[_Result], likelihood: Likelihood, names: Any, found: Maximum, bounds: Bounds
    ) -> _Result:
        """Return the result of a search, and warn of what speaks against it."""
        values = dict(zip(names, found.values.tolist(), strict=True))
        warnings = (*found.caveats, *likelihood.caveats)
        for message in warnings:
            warn(message, EstimateWarning)
        return cls(
            params=likelihood.gathered(values),
            llf=found.llf,
            llf_error=float(likelihood.error),
            converged=bool(found.converged and likelihood.converged),
            sde=likelihood.equation(values),
            on_bound=tuple(found.on_bound),
            undetermined=tuple(found.undetermined),
            method=likelihood.method,
            _values=values,
            _covariance=found.covariance,
            _likelihood=likelihood,
            _bounds=bounds,
            _notes=(*warnings, *likelihood.remarks, *[_ROUGH] * found.rough),
            _rough=found.rough,
        )

    def __getstate__(self) -> bytes:
        import cloudpickle  # the standard pickle refuses lambdas and closures

        return bytes(cloudpickle.dumps(vars(self)))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    @functools.cached_property
    def _uniforms(self) -> FloatArray:
        with np.errstate(all="ignore"):
            return self._likelihood.residuals(self._values)

    @functools.cached_property
    def residuals(self) -> Any:
        u, of = self._uniforms, self._likelihood
        return labelled(of.records, of.rows, u[0] if len(u) == 1 and self.sde.dim != 1 else u.T)

    @property
    def bse(self) -> dict[str, Any]:
        errors = np.sqrt(np.diag(self._covariance)).tolist()
        return self._likelihood.gathered(dict(zip(self._values, errors, strict=True)))

    @property
    def nobs(self) -> int:
        return len(self._likelihood)

    @property
    def aic(self) -> float:
        return 2 * len(self._values) - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * len(self._values) - 2 * self.llf

    def cov_params(self) -> FloatArray:
        """Return the covariance matrix of the estimates, in the order of `params`."""
        return self._covariance.copy()

    def _objective(self) -> Objective:
        return Objective(self._likelihood, self._values, self._bounds, lambda _: None)

    def conf_int(self, alpha: float = 0.05, method: str = "wald") -> dict[str, Any]:
        """Return an interval ``(low, high)`` of level ``1 - alpha`` for each parameter.

        Parameters
        ----------
        alpha : float
        method : {"wald", "robust", "profile"}
            ``"wald"`` takes `bse`. ``"robust"`` takes the sandwich H^-1 V H^-1, where V is the
            long-run variance of the scores, and so allows for a wrong law and autocorrelation.
            ``"profile"`` holds the values that a likelihood-ratio test accepts. It suits short
            records and estimates on a bound, and costs several fits.

        Returns
        -------
        dict
            A parameter that is `separate` has a row ``(low, high)`` for each record.
        """
        if not 0 < real("alpha", alpha) < 1:
            raise ValueError(f"alpha must be in (0, 1), such as 0.05 for 95%, got {alpha}.")
        choice("method", method, ("wald", "robust", "profile"))
        with np.errstate(all="ignore"):
            return self._likelihood.gathered(self._intervals(-float(ndtri(alpha / 2)), method))

    def _intervals(self, z: float, method: str) -> dict[str, tuple[float, ...]]:
        covariance, found = self._covariance, {}
        objective = None if method == "wald" else self._objective()
        if objective and method == "robust":
            covariance = intervals.sandwich(objective, covariance, self._rough)
        for i, (name, x) in enumerate(self._values.items()):
            error = math.sqrt(covariance[i, i])
            found[name] = x - z * error, x + z * error
            if objective and method == "profile" and (error > 0 or name in self.on_bound):
                low, high = (intervals.profile(objective, covariance, i, end) for end in (-z, z))
                found[name] = low, high
        return dict(found)

    def loglike(self, data: Any, dt: float | None = None, *, t: Any = None) -> float:
        """Return the fitted model's log-likelihood of other data, which are taken as by `fit`.

        Dates keep the fit's unit and origin.
        """
        like = self._likelihood.records[0]
        records = read_records(data, dt, t, like.x.shape[1], like=like)
        with np.errstate(all="ignore"):
            other = self._likelihood.on(records, self._values)
            while other.refine(self._values):
                pass
            for message in other.caveats:
                warn(message, EstimateWarning)
            return float(other.terms(self._values).sum())

    def forecast(
        self,
        horizon: Any,
        *,
        n_paths: int = 2000,
        seed: SeedLike = None,
        record: Any = -1,
        dt: float | None = None,
        **options: Any,
    ) -> Solution:
        """Return paths from the last observation, with the estimates' uncertainty in them.

        The paths share 100 draws of the parameters from the normal law of the estimates. The
        result's ``plot()`` is a fan chart after the end of the record.

        Parameters
        ----------
        horizon : float
            The time ahead. With `time_unit` it may be a duration, such as ``"90D"``.
        n_paths, seed
        record : int or key, optional
            The record to continue, by default the last.
        dt : float, optional
            The longest step. By default it follows the spacing of the data and the drift's rate.
        **options
            ``scheme``, ``threads``, ``executor``, ``progress`` and ``on_failure``, for `simulate`.

        Examples
        --------
        >>> import levysde as ls
        >>> def model(k, sigma):
        ...     return ls.SDE(lambda t, x: -k * x, sigma)
        >>> record = ls.simulate(model(1, 0.5), 0.0, (0, 50), 0.01, seed=1).x[0, ::10]
        >>> found = ls.fit(model, record, 0.1, start={"k": 2, "sigma": 1})
        >>> found.forecast(3, n_paths=500, seed=1).x.shape
        (500, 31)
        """
        records = self._likelihood.records
        keys = [one.key for one in records]
        k = record_index(record, keys)
        for name in options:
            choice(
                "An option of forecast",
                name,
                ("scheme", "threads", "executor", "progress", "on_failure"),
            )
        if np.isnan(self._covariance).all():
            warn(
                "The estimates have no errors, so the forecast takes them as known.",
                EstimateWarning,
            )
        with np.errstate(all="ignore"):
            part, own = self._likelihood.part(k % len(keys))
            future, objective = part.future(own(self._values), records[k]), self._objective()
        return forecast(
            objective,
            self._covariance,
            future,
            own,
            records[k].clock.length("horizon", horizon),
            None if dt is None else positive("dt", dt),
            integer("n_paths", n_paths),
            seed,
            options,
        )

    @functools.cached_property
    def _tests(self) -> list[diagnostics.Test]:
        return diagnostics.residual_tests(self._uniforms.T)

    @property
    def notes(self) -> tuple[str, ...]:
        """What speaks against the estimates or the model, in sentences."""
        of_data = diagnostics.skipped_dates(records := self._likelihood.records)
        if self._likelihood.noun == "transition":  # observations of a hidden state may be counts
            of_data = diagnostics.ties(records) + of_data
        verdicts = diagnostics.verdicts(self._tests)
        if verdicts and self._likelihood.blurred:
            verdicts = [
                "The tests of the residuals can't judge the model by so rough a likelihood."
            ]
        return (*self._notes, *verdicts, *of_data)

    def summary(self) -> str:
        """Return the estimates, tests of the residuals, and the notes."""
        rows = [test[:3] for test in self._tests]
        header = ("test", "statistic", "p-value")
        checks = table("Residuals", header, rows, self.notes, most_rows=len(rows))
        return _Text(f"{self._table(())}\n{checks}")

    def __repr__(self) -> str:
        return self._table(self.notes)

    def _table(self, notes: tuple[str, ...]) -> str:
        ends, errors = self._intervals(-float(ndtri(0.025)), "wald"), np.diag(self._covariance)
        rows = [
            (name, x, math.sqrt(variance), *ends[name])
            for (name, x), variance in zip(self._values.items(), errors, strict=True)
        ]
        error = f" ± {self.llf_error:.2f}" * (self.llf_error >= 0.005)
        return table(
            f"Fit to {counted(self.nobs, self._likelihood.noun)} by the {self.method} likelihood",
            ("parameter", "estimate", "stderr", "2.5%", "97.5%"),
            rows,
            [
                f"Log-likelihood {self.llf:.2f}{error}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
                *diagnostics.gaps(self._likelihood.records),
                *notes,
            ],
            most_rows=len(rows),
        )

    def plot(self, ax: Axes | None = None, *, component: int = 0) -> Axes:
        """Draw the record, the fitted drift over binned increments, and the residuals.

        The three panels share the room of `ax`, which keeps the record and is returned.
        """
        i = integer("component", component, 0, len(self._uniforms) - 1)
        return self._likelihood.plot(self._values, self._uniforms, ax, i)

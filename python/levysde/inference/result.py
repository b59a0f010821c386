"""A fitted model, under the names that statsmodels uses."""

from __future__ import annotations

import dataclasses
import functools
import math
import pickle
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from scipy.special import ndtri

from levysde._checks import FloatArray, counted, integer, real
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.inference import diagnostics
from levysde.inference.data.records import labelled
from levysde.inference.likelihood import Likelihood
from levysde.inference.search.maximum import Maximum
from levysde.inference.search.objective import Bounds
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_Result = TypeVar("_Result", bound="Fit")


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
        is NaN for a parameter in `on_bound` or `undetermined`, and unless `converged`.
    llf, aic, bic : float
        The log-likelihood given the first point after each gap, ``2 k - 2 llf`` for k parameters,
        and ``k log(nobs) - 2 llf``.
    nobs : int
        The number of transitions.
    converged : bool
        Whether the estimates are within a tenth of a standard error of a local maximum.
    sde : SDE
        The fitted equation.
    residuals : ndarray
        Of shape ``(nobs,)`` or ``(nobs, d)``: the model's distribution function of each transition,
        at its end. They are independent and uniform on (0, 1) if the model is right.
    on_bound, undetermined : tuple of str
        The parameters that ended on a bound, and those that the data can't fix or tell apart.
    method : str
        The likelihood.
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
            params=dict(values),
            llf=found.llf,
            llf_error=likelihood.error,
            converged=found.converged and likelihood.converged,
            sde=likelihood.equation(values),
            on_bound=tuple(found.on_bound),
            undetermined=tuple(found.undetermined),
            method=likelihood.method,
            _values=values,
            _covariance=found.covariance,
            _likelihood=likelihood,
            _bounds=bounds,
            _notes=(*warnings, *likelihood.remarks),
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
    def bse(self) -> dict[str, float]:
        return dict(zip(self.params, np.sqrt(np.diag(self._covariance)).tolist(), strict=True))

    @property
    def nobs(self) -> int:
        return len(self._likelihood)

    @property
    def aic(self) -> float:
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        return math.log(self.nobs) * len(self.params) - 2 * self.llf

    def cov_params(self) -> FloatArray:
        """Return the covariance matrix of the estimates, in the order of `params`."""
        return self._covariance.copy()

    def conf_int(self, alpha: float = 0.05) -> dict[str, tuple[float, float]]:
        """Return Wald's interval of level ``1 - alpha`` for each parameter."""
        if not 0 < real("alpha", alpha) < 1:
            raise ValueError(f"alpha must be in (0, 1), such as 0.05 for 95%, got {alpha}.")
        z, errors = -float(ndtri(alpha / 2)), self.bse
        return {
            name: (x - z * errors[name], x + z * errors[name]) for name, x in self.params.items()
        }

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
        errors, intervals = self.bse, self.conf_int()
        rows = [(name, x, errors[name], *intervals[name]) for name, x in self.params.items()]
        return table(
            f"Fit to {counted(self.nobs, self._likelihood.noun)} by the {self.method} likelihood",
            ("parameter", "estimate", "stderr", "2.5%", "97.5%"),
            rows,
            [
                f"Log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}",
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

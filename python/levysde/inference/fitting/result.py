"""A fitted model, under the names that statsmodels uses."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from levysde._checks import FloatArray, counted, integer, real
from levysde.errors import usual_errstate
from levysde.estimates.tables import table
from levysde.inference.fitting import diagnostics, pictures
from levysde.inference.fitting.steps import Coefficients
from levysde.inference.fitting.transitions import Transitions
from levysde.model.compiled import compile_model
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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

    params: dict[str, float]
    llf: float
    converged: bool
    sde: SDE
    residuals: FloatArray
    on_bound: tuple[str, ...]
    undetermined: tuple[str, ...]
    method: str
    _covariance: FloatArray
    _data: Transitions
    _notes: tuple[str, ...]

    @property
    def bse(self) -> dict[str, float]:
        return dict(zip(self.params, np.sqrt(np.diag(self._covariance)).tolist(), strict=True))

    @property
    def nobs(self) -> int:
        return len(self._data)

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
        return diagnostics.residual_tests(self.residuals.reshape(self.nobs, -1))

    @property
    def notes(self) -> tuple[str, ...]:
        """What speaks against the estimates or the model, in sentences."""
        of_data = diagnostics.ties(self._data) + diagnostics.skipped_dates(self._data)
        return (*self._notes, *diagnostics.verdicts(self._tests), *of_data)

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
            f"Fit to {counted(self.nobs, 'transition')} by the {self.method} likelihood",
            ("parameter", "estimate", "stderr", "2.5%", "97.5%"),
            rows,
            [f"Log-likelihood {self.llf:.2f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}", *notes],
            most_rows=len(rows),
        )

    def plot(self, ax: Axes | None = None, *, component: int = 0) -> Axes:
        """Draw the record, the fitted drift over binned increments, and the residuals.

        The three panels share the room of `ax`, which keeps the record and is returned.
        """
        data, i = self._data, integer("component", component, 0, len(self._data.start) - 1)
        name = "x" if self.sde.dim is None else f"x[{i}]"
        model = compile_model(self.sde, data.span, data.start[:, :1].T, warn=False)
        top, left, right = pictures.panels(ax)
        pictures.record(top, data, i, name)
        with np.errstate(all="ignore"):
            pictures.drift(left, Coefficients(model), data, i, name)
        pictures.residuals(right, self.residuals.reshape(self.nobs, -1)[:, i])
        return top

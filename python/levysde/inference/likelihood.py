"""What the search and the result need of any likelihood."""

from __future__ import annotations

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from levysde._checks import FloatArray
from levysde.inference.data.records import TimeSeries
from levysde.model.equation import SDE
from levysde.model.parameters import equation_at

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import NDArray

Values = Mapping[str, float]
Neighbours = Callable[[], Sequence[Values]]  # gives values a small step away, in each parameter


class Expansion(NamedTuple):
    """The terms, their derivatives in each value as (p, n), and the Hessian of their sum.

    Unless it is `exact`, the Hessian leaves out how the model's numbers bend with the values.
    """

    terms: FloatArray
    scores: FloatArray
    hessian: FloatArray
    exact: bool


class Future(NamedTuple):
    """Paths start from the record's last complete row, or from `states` if that is hidden."""

    equation: Callable[[Values], SDE]
    record: TimeSeries
    step: float
    states: Callable[[Values, int, Any], FloatArray] | None = None
    scheme: Any = None


class Likelihood(abc.ABC):
    """A sum of terms, each the log density of one row of the records given the earlier ones.

    Attributes
    ----------
    rows : ndarray of int
        The row of each term, counted through all the records.
    error : float
        An estimate of the error of the sum, at the values last given to `refine`.
    caveats, remarks : sequence of str
        Why the result is not accurate, which is warned of; and what else the summary should say.
    """

    model: Callable[..., Any]
    records: list[TimeSeries]
    rows: NDArray[Any]
    method: str
    error = 0.0
    caveats: Sequence[str] = ()
    remarks: Sequence[str] = ()
    noun = "transition"  # what a term stands for
    converged = True  # as far as it is up to the likelihood
    blurred = False  # whether its own error could fail the tests of the residuals
    tolerance = 1.0  # its share of the error that a fit allows
    sparse = False  # whether it is cheaper to change few parameters than all

    def __len__(self) -> int:
        return len(self.rows)

    @abc.abstractmethod
    def terms(self, values: Values) -> FloatArray:
        """Return the terms, or raise a ValueError that says why there are none."""

    @abc.abstractmethod
    def residuals(self, values: Values) -> FloatArray:
        """Return (columns, terms): independent and uniform on (0, 1) if the model is right."""

    @abc.abstractmethod
    def on(self, records: list[TimeSeries], values: Values) -> Likelihood:
        """Return the likelihood of other records, for the same model and method, near `values`."""

    def expansion(self, values: Values, axes: Neighbours) -> Expansion | None:
        """Return the derivatives, if they are known without differences."""
        return None

    def refine(self, values: Values, axes: Sequence[Values] = ()) -> bool:
        """Measure the error at these values, reduce it if it matters, and say whether that was so.

        `axes` are other values, each a small step away in one parameter.
        """
        return False

    def leaders(self) -> list[Likelihood]:
        """Return cheap approximations that lead the search from a poor start, in order."""
        return []

    def fits_rounding(self, terms: FloatArray) -> bool:
        """Whether the noise is as small as the floats' spacing, as where the data fit exactly."""
        return False

    def equation(self, values: Values) -> SDE:
        return equation_at(self.model, values)

    def gathered(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return something known of each value, by the names of the model's parameters."""
        return dict(values)

    def part(self, k: int) -> tuple[Likelihood, Callable[[Values], Values]]:
        """Return the likelihood that holds record k, and what picks its values from all."""
        return self, dict

    def sampler(self, values: Values) -> tuple[Callable[[Values], SDE], float]:
        """Return the equation to simulate at any values, and a step that is accurate near these."""
        raise TypeError(f"A fit by the {self.method} likelihood has no paths to simulate.")

    def future(self, values: Values, record: TimeSeries) -> Future:
        """Return what continues one of the records."""
        equation, step = self.sampler(values)
        return Future(equation, record, step)

    def plot(self, values: Values, residuals: FloatArray, ax: Axes | None, component: int) -> Axes:
        """Draw the fit. A result that has a `plot` of its own needs none."""
        raise TypeError(f"A fit by the {self.method} likelihood has no plot.")

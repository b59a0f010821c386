"""The log-likelihood of each transition, as a function of the parameters."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.data.records import TimeSeries
from levysde.inference.fitting import pictures
from levysde.inference.fitting.noise import noise_distribution
from levysde.inference.fitting.steps import Coefficients
from levysde.inference.fitting.transitions import (
    NoDensity,
    Transitions,
    require_inside,
    transitions_of,
)
from levysde.inference.likelihood import Likelihood
from levysde.model.coefficients import acting_laws, depends_on_state, nodes_of
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE
from levysde.model.parameters import ModelFunction, equation_at


class TransitionLikelihood(Likelihood):
    """`method` is "euler", "flow", or "rough": Euler's, good only for finding where to start."""

    def __init__(self, model: ModelFunction, data: Transitions, method: str) -> None:
        self.model, self.data, self.method = model, data, method
        self.records, self.rows = data.records, data.rows
        self._span = data.span

    def traced(self, values: Mapping[str, float]) -> Model:
        """Return the equation at these values, traced, if it is one that `fit` covers."""
        sde = equation_at(self.model, values)
        _require_plain(sde)
        start = self.data.start[:, :1].T
        if sde._walls.has("truncate"):  # the same equation, for data inside the domain
            sde = dataclasses.replace(sde, boundary="fail")
        if sde.domain is not None:
            require_inside(self.data.records, *map(np.asarray, sde.domain))
        model = compile_model(sde, self._span, start, warn=False)
        model.refuse_per_path("fit")
        return model

    def terms(self, values: Mapping[str, float]) -> FloatArray:
        """Return the log density of each transition, or raise a ValueError that says why not."""
        terms = self._distribution("logpdf", self.traced(values)).sum(axis=0)
        self.data.require(
            terms != -np.inf,
            "the density is 0: the model's noise can't make that move. Try another start.",
        )
        self.data.require(np.isfinite(terms), "the noise vanishes, so there is no density.")
        return np.asarray(terms)

    def residuals(self, values: Mapping[str, float]) -> FloatArray:
        """Return the distribution function of each transition at its end, with shape (d, n)."""
        return np.clip(self._distribution("cdf", self.traced(values)), 0, 1)  # against rounding

    def on(self, records: list[TimeSeries]) -> Likelihood:
        return TransitionLikelihood(self.model, transitions_of(records, 0), self.method)

    def leaders(self) -> list[Likelihood]:
        methods = ("rough", "flow") if self.method == "generator" else ("rough",)
        return [TransitionLikelihood(self.model, self.data.thinned(3000), m) for m in methods]

    def fits_rounding(self, terms: FloatArray) -> bool:
        cells = np.log(np.spacing(np.abs(self.data.end))).sum(axis=0)
        return bool(np.count_nonzero(terms + cells > np.log(1e-3)) > 1)

    def plot(
        self, values: Mapping[str, float], residuals: FloatArray, ax: Any, component: int
    ) -> Any:
        return pictures.draw(Coefficients(self.traced(values)), self.data, residuals, ax, component)

    def _distribution(self, kind: str, model: Model) -> FloatArray:
        laws = acting_laws(model)
        if vector := [law for law in laws.values() if (law.dim or 1) > 1]:
            raise NoDensity(
                f"fit does not cover {vector[0]!r}, whose components jump together. Give each "
                "column of jump a scalar law."
            )
        if (
            self.method != "rough"
            and model.sde.marcus
            and depends_on_state(model, nodes_of(model.jump))
        ):
            raise NoDensity(
                f"method={self.method!r} does not cover Marcus noise that depends on the state. "
                'Use method="generator", or fit the variable in which the noise is additive.'
            )
        coefficients = Coefficients(model)
        step = (coefficients.flow if self.method == "flow" else coefficients.euler)(self.data)
        values = noise_distribution(kind, step, laws, self.data.dt)
        if kind == "logpdf":
            values[0] += step.log_jacobian
        return values


def _require_plain(sde: SDE) -> None:
    if sde.events:
        raise NoDensity("fit does not cover an equation with events: their jumps have no density.")
    if sde._walls.has("periodic"):
        raise NoDensity(
            "fit does not cover boundary='periodic'. Undo the wrapping with np.unwrap, and fit the "
            "equation without a domain."
        )
    if sde._walls.has("reflect", "absorb"):
        raise NoDensity(
            f"fit does not cover boundary={sde.boundary!r}: paths that end on the wall have no "
            "density. If the data stay clear of it, fit the equation without the wall."
        )

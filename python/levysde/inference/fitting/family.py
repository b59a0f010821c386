"""A model function as `fit` calls it: traced once, and checked for what a likelihood needs."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from levysde.inference.fitting.coefficients import Coefficients, Formulae
from levysde.inference.fitting.transitions import NoDensity, Transitions, require_inside
from levysde.inference.search.objective import REFUSALS, Bounds
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE
from levysde.model.parameters import ModelFunction, equation_at
from levysde.model.template import Template

_CHECKED = 200  # transitions, at which the template must agree with the model
_NUDGE = 0.03


class Family:
    """Gives the coefficients at any values of the parameters."""

    def __init__(
        self, model: ModelFunction, data: Transitions, start: Mapping[str, float], bounds: Bounds
    ) -> None:
        self.model, self._span, self._x0 = model, data.span, data.start[:, :1].T
        self._made: Formulae | None = None
        other, few = _nudged(model, start, bounds), data.thinned(_CHECKED)
        self._template = Template(
            self._trace,
            lambda: self.equation(start),
            lambda: self.equation(other),
            few.t,
            few.start.T,
        )

    def equation(self, values: Mapping[str, float]) -> SDE:
        sde = equation_at(self.model, values)
        if sde.events:
            raise NoDensity(
                "fit does not cover an equation with events: their jumps have no density."
            )
        if getattr(sde, "dtype", float) is complex:
            raise NoDensity(
                "fit does not cover a complex state. Fit its real and imaginary parts as a system."
            )
        for kind in sde._walls.kinds - {"fail", "truncate"}:
            raise NoDensity(
                f"fit does not cover boundary={kind!r}: it has no density for steps that meet such "
                "a wall. If the data stay clear of it, fit the equation without the wall."
            )
        # Truncation leaves the same equation, for data inside the domain.
        return dataclasses.replace(sde, boundary="fail") if sde._walls.act else sde

    def _trace(self, sde: SDE) -> Model:
        model = compile_model(sde, self._span, self._x0, warn=False)
        model.refuse_per_path("fit")
        return model

    def at(self, values: Mapping[str, float]) -> Coefficients:
        sde = self.equation(values)
        model, numbers = self._template.bind(sde)
        if self._made is None or self._made.model is not model:
            self._made = Formulae(model)
        of = Coefficients(self._made, numbers, sde)
        for law in of.laws.values():
            if (law.dim or 1) > 1:
                raise NoDensity(
                    f"fit does not cover {law!r}, whose components jump together. Give each column "
                    "of jump a scalar law; a column may move several components."
                )
        return of


def require_domain(of: Coefficients, data: Transitions) -> None:
    if of.sde.domain is not None:
        low, high = of.model.low, of.model.high
        if (data.range[0] < low).any() or (data.range[1] > high).any():
            require_inside(data.records, *map(np.asarray, of.sde.domain))


def _nudged(model: ModelFunction, start: Mapping[str, float], bounds: Bounds) -> dict[str, float]:
    """Return values that all differ from the start, as far as the model and the bounds allow."""
    values = dict(start)
    for name, value in start.items():
        low, high = bounds.get(name, (-np.inf, np.inf))
        for move in -_NUDGE, _NUDGE, -_NUDGE / 100, _NUDGE / 100:
            trial = {**values, name: value + move * (abs(value) or _NUDGE)}
            try:
                if low <= trial[name] <= high and model(**trial):
                    values = trial
                    break
            except REFUSALS:
                continue
    return values

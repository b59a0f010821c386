"""A model function as `fit` calls it: traced once, and checked for what a likelihood needs."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from levysde.inference.fitting.coefficients import Coefficients, Formulae
from levysde.inference.fitting.transitions import NoDensity, Transitions, require_inside
from levysde.inference.search.objective import REFUSALS, Bounds
from levysde.model.coefficients import changes_in_time
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE
from levysde.model.parameters import ModelFunction, equation_at
from levysde.model.template import Template, all_nodes, with_numbers

_CHECKED = 200  # transitions, at which the template must agree with the model
_NUDGE = 0.03


class Family:
    """Gives the coefficients at any values of the parameters."""

    def __init__(
        self, model: ModelFunction, data: Transitions, start: Mapping[str, float], bounds: Bounds
    ) -> None:
        self.model, self._span, self._x0 = model, data.span, data.start[:, :1].T
        self._made: Formulae | None = None
        self._count = len(data)
        other, few = nudged(model, start, bounds), data.thinned(_CHECKED)
        self._template = Template(
            self._trace,
            lambda: self.equation(start),
            lambda: self.equation(other),
            few.t,
            few.start.T,
        )
        # Python's functions are called once for each time, so they are spared one they don't read.
        self._timed = True
        if self.at(start).model.backend != "compiled":
            models = (
                with_numbers(*self._template.bind(sde), sde)
                for sde in map(self.equation, (start, other))
            )
            self._timed = any(changes_in_time(one, all_nodes(one)) for one in models)
            self._made = None

    def equation(self, values: Mapping[str, float]) -> SDE:
        return covered(equation_at(self.model, values))

    def _trace(self, sde: SDE) -> Model:
        model = compile_model(sde, self._span, self._x0, warn=False)
        model.refuse_per_path("fit")
        return model

    def at(self, values: Mapping[str, float]) -> Coefficients:
        sde = self.equation(values)
        model, numbers = self._template.bind(sde)
        if self._made is None or self._made.model is not model:
            self._made = Formulae(model, self._timed, self._count)
        of = Coefficients(self._made, numbers, sde)
        for law in of.laws.values():
            if (law.dim or 1) > 1:
                raise NoDensity(
                    f"fit does not cover {law!r}, whose components jump together. Give each column "
                    "of jump a scalar law; a column may move several components."
                )
        return of


def covered(sde: SDE) -> SDE:
    """Return the equation as the likelihood takes it, or refuse it."""
    if sde.events:
        raise NoDensity("fit does not cover an equation with events: their jumps have no density.")
    if sde.dtype is complex:
        raise NoDensity(
            "fit does not cover a complex state. Fit its real and imaginary parts as a system."
        )
    if sde.domain is None:
        return sde
    for kind in sde._walls.kinds - {"fail", "truncate"}:
        raise NoDensity(
            f"fit does not cover boundary={kind!r}: it has no density for steps that meet such "
            "a wall. If the data stay clear of it, fit the equation without the wall."
        )
    # Truncation leaves the same equation, for data inside the domain.
    return dataclasses.replace(sde, boundary="fail") if sde._walls.act else sde


def require_domain(of: Coefficients, data: Transitions) -> None:
    if of.sde.domain is not None:
        low, high = of.model.low, of.model.high
        if (data.range[0] < low).any() or (data.range[1] > high).any():
            require_inside(data.records, *map(np.asarray, of.sde.domain))


def natural_walls(of: Coefficients, data: Transitions) -> tuple[float, float]:
    """Return the domain, narrowed to 0 or to 1 in size if the noise ends there, beyond the data."""
    low, high = float(of.model.low[0]), float(of.model.high[0])
    least, most = data.range[:, 0]
    for wall in -1.0, 0.0, 1.0:
        beyond = wall + 1e-9 * (wall - (least + most) / 2)
        noise = of.noise(data.t[0], np.array([[wall, beyond]]))
        if not noise[:, 0].any() or not np.isfinite(noise[:, -1]).all():
            low = max(low, wall) if wall <= least else low
            high = min(high, wall) if wall >= most else high
    return low, high


def nudged(
    model: Callable[..., object], start: Mapping[str, float], bounds: Bounds
) -> dict[str, float]:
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

"""Formulae in a model's coefficients, written to tapes once and run at many points."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde._core import Input
from levysde.laws.base import Law
from levysde.model import shapes
from levysde.model.coefficients import ito_drift
from levysde.model.compiled import Model
from levysde.model.equation import SDE
from levysde.model.switches import forcings, switch_times

Matrix = dict[tuple[int, int], Any]  # by row and column

_SUBSTEP = 0.3  # times the drift's rate, which leaves RK4 a relative error of 2e-5
_MOST_SUBSTEPS = 500
_INSIDE = 1e-6  # of a step. A forcing that switches at a sample time belongs to the next step.


class Formulae:
    """The symbols of a traced equation, and the tapes that have been written from them."""

    def __init__(self, model: Model, timed: bool, n_transitions: int) -> None:
        self.model, self.dim, self.t = model, model.dim, model.time()
        self.x = list(model.inputs(Input.state, model.dim))
        clock = [self.t], [self.t if timed else model.t_span[0]]
        drift = ito_drift(model, model.drift, model.diffusion if model.sde.stratonovich else [])
        self.drift = self.substituted(drift, *clock)
        self.diffusion, self.jump = (
            {(i, k): self.substituted([model.expr(node)], *clock)[0] for i, k, node in entries}
            for entries in (model.diffusion, model.jump)
        )
        self.slopes = self.derivatives(self.drift)
        self.tapes: dict[Hashable, _core.Evaluator] = {}
        self.densities: dict[int, Any] = {}  # by level
        self.forcings = forcings(model.graph, model.nodes([*self.drift, *self.noise]))
        self.n_transitions = n_transitions
        self.fixed_switches: FloatArray | None = None if self.forcings else np.empty(0)

    def extra(self, count: int, start: int = 0) -> list[Any]:
        """Return leaves for the rows that follow the state in a call."""
        return list(self.model.inputs(Input.work, count, start))

    def leaves(self, n_rows: int) -> list[Any]:
        """Return the time, the state and the extra leaves of a call with so many rows."""
        return [self.t, *self.x, *self.extra(n_rows - self.dim)]

    def derivatives(self, values: Sequence[Any]) -> Matrix:
        model = self.model
        entries = model.graph.derivatives(model.nodes(values), model.nodes(self.x))
        return {(i, j): model.expr(node) for i, j, node in entries}

    def substituted(self, values: Sequence[Any], leaves: Sequence[Any], new: Any) -> list[Any]:
        model = self.model
        changes = dict(zip(model.nodes(leaves), model.nodes(new), strict=True))
        return list(map(model.expr, model.graph.substitute(model.nodes(values), changes)))

    def varies(self, values: Any, *, in_time: bool = False) -> bool:
        """Whether some value depends on the state, or also on the time."""
        graph, nodes = self.model.graph, self.model.nodes(values)
        return any(
            graph.depends_on_state(n) or (in_time and graph.depends_on_time(n)) for n in nodes
        )

    def flow_step(self, leaves: Sequence[Any], velocity: Sequence[Any], h: Any) -> list[Any]:
        model = self.model
        nodes = model.graph.flow_step(model.nodes(leaves), model.nodes(velocity), model.node(h))
        return list(map(model.expr, nodes))

    @functools.cached_property
    def noise(self) -> list[Any]:
        return [*self.diffusion.values(), *self.jump.values()]

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the drift is linear in the state, and the noise is additive."""
        return not self.varies([*self.slopes.values(), *self.noise])


def rate_of(slopes: Matrix) -> Any:
    """Return the size of a drift's slope, in a form that the components' units do not change."""
    if len(slopes) == 1 and (0, 0) in slopes:
        return abs(slopes[0, 0])
    return sum(abs(a * slopes.get((j, i), 0.0)) for (i, j), a in slopes.items()) ** 0.5


class Coefficients:
    """One equation of the family that `formulae` describe, with `numbers` for its leaves.

    Unless it is `strict`, what has no value is NaN, and raises no error.
    """

    def __init__(self, formulae: Formulae, numbers: list[float], sde: SDE) -> None:
        self.formulae, self.numbers, self.sde = formulae, numbers, sde
        self.model, self.strict = formulae.model, False
        laws = shapes.laws_by_column(sde.levy, self.model.n_levy, sde.dim)
        by_column = [law for law in laws for _ in range(law.dim or 1)]
        self.laws: dict[int, Law] = {k: by_column[k] for _, k in formulae.jump}

    def at(self, write: Callable[..., Any], options: Any, t: Any, *rows: Any) -> FloatArray:
        """Return a row for each formula in ``write(formulae, *options)``.

        `rows` are the state, and then the extra leaves. One with a single entry serves all points.
        """
        formulae, model = self.formulae, self.model
        if (tape := formulae.tapes.get((write, options))) is None:
            leaves = [
                *formulae.leaves(len(rows)),
                *model.inputs(Input.parameter, len(self.numbers)),
            ]
            nodes = model.nodes(write(formulae, *options))
            tape = _core.Evaluator(model.graph, nodes, model.nodes(leaves))
            formulae.tapes[write, options] = tape
        return tape([t, *rows, *self.numbers])

    def drift(self, t: Any, x: FloatArray) -> FloatArray:
        return self.at(_drift, (), t, *x)

    def rate(self, t: Any, x: FloatArray) -> FloatArray:
        return np.asarray(self.at(_rate, (), t, *x)[0])

    def noise(self, t: Any, x: FloatArray) -> FloatArray:
        """Return the entries of the diffusion and the jump coefficient: one point if constant."""
        if not self.formulae.varies(self.formulae.noise, in_time=True):
            t, x = 0.0, x[:, :1]
        return self.at(_noise, (), t, *x)

    def matrices(self, entries: Any) -> tuple[Matrix, Matrix]:
        """Return the diffusion and the jump coefficient that have these entries."""
        first, second = self.formulae.diffusion, self.formulae.jump
        diffusion = dict(zip(first, entries, strict=False))
        return diffusion, dict(zip(second, entries[len(first) :], strict=True))

    @functools.cached_property
    def switches(self) -> FloatArray:
        """The times at which a coefficient jumps or has a corner."""
        formulae, model = self.formulae, self.model
        if formulae.fixed_switches is not None:
            return formulae.fixed_switches
        values = functools.partial(self.at, _forcings, ())
        found = switch_times(
            lambda t: values(t, *[0.0] * model.dim), model.t_span, formulae.n_transitions
        )
        if not any(map(model.graph.depends_on_input, formulae.forcings)):
            formulae.fixed_switches = found
        return found

    def integrate(
        self, system: Any, options: Any, t: Any, dt: Any, start: Any, fixed: Any, pieces: float
    ) -> FloatArray:
        """Follow ``system(formulae, *options)``, which gives velocities and a rate, over dt.

        The velocities are those of the state and of the first extra leaves, which begin at `start`.
        The `fixed` rows follow them. With `pieces`, substeps are that much shorter and end at
        switches, and time stays inside them; 0 takes the plain substeps. What blows up or is too
        stiff is infinite.
        """
        if not pieces or not self.switches.size:
            return self._integrate(system, options, t, dt, start, fixed, pieces)
        t, dt, *rows = np.broadcast_arrays(t, dt, *start, *fixed)
        values, now, active = np.array(rows), t.copy(), np.arange(len(t))
        switches, count = np.append(self.switches, np.inf), len(start)
        while active.size:
            first, end, margin = now[active], t[active] + dt[active], _INSIDE * dt[active]
            switch = switches[np.searchsorted(switches, first + margin, "right")]
            now[active] = last = np.where(switch < end - margin, switch, end)
            moving, held = np.split(values[:, active], [count])
            values[:count, active] = self._integrate(
                system, options, first, last - first, moving, held, pieces
            )
            active = active[last < end]
        return values[:count]

    def _substep(
        self, system: Any, options: Any, t: Any, dt: Any, start: Any, fixed: Any, pieces: float
    ) -> tuple[Callable[..., Any], Any, list[Any]]:
        """Return what takes a substep, the time of the first, and the last three of its rows."""
        inset, finer = _INSIDE * bool(pieces), max(pieces, 1)
        take = functools.partial(self.at, _substep, (system, options, len(start), len(fixed)))
        return take, t + inset * dt if inset else t, [dt / finer, _SUBSTEP / finer, 1 - 2 * inset]

    def _integrate(
        self, system: Any, options: Any, t: Any, dt: Any, start: Any, fixed: Any, pieces: float
    ) -> FloatArray:
        substep, first, settings = self._substep(system, options, t, dt, start, fixed, pieces)
        values: FloatArray = substep(first, *start, *fixed, dt, *settings)
        active = np.flatnonzero(values[-1] > 0)
        for _ in range(round(_MOST_SUBSTEPS * max(pieces, 1))):
            if not active.size:
                break
            *moving, now, left = values[:, active]
            rows: list[Any] = [
                row[active] if np.size(row) > 1 else row for row in (*fixed, *settings)
            ]
            values[:, active] = moved = substep(now, *moving, *rows[:-3], left, *rows[-3:])
            active = active[moved[-1] > 0]
        values[:, active] = np.inf
        return values[:-2]


def _drift(formulae: Formulae) -> list[Any]:
    return formulae.drift


def _forcings(formulae: Formulae) -> list[Any]:
    return list(map(formulae.model.expr, formulae.forcings))


def _rate(formulae: Formulae) -> list[Any]:
    return [rate_of(formulae.slopes)]


def _noise(formulae: Formulae) -> list[Any]:
    return formulae.noise


def _substep(formulae: Formulae, system: Any, options: Any, moving: int, fixed: int) -> list[Any]:
    """One substep: the new values, the new time, and the time that is still left."""
    velocity, rate = system(formulae, *options)
    leaves = [*formulae.x, *formulae.extra(moving - formulae.dim), formulae.t]
    left, longest, reach, speed = formulae.extra(4, moving + fixed - formulae.dim)
    # The length is continuous in the parameters. A cusp of the drift is stepped off.
    h = np.minimum(np.minimum(left, longest), reach / (rate + 1e-300))
    h = np.where(left * rate < np.inf, h, left / 16)
    rest = np.where(left - h < 1e-12 * longest, 0.0, left - h)
    return [*formulae.flow_step(leaves, [*velocity, speed], h), rest]

"""What is left of each transition once the drift is taken out, by Euler's step or by the flow."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.inference.fitting.transitions import Transitions
from levysde.model.coefficients import changes_in_time, nodes_of
from levysde.model.compiled import Entries, Model

Matrix = dict[tuple[int, int], FloatArray]  # by row and column. A constant has one value.

_SUBSTEP = 0.3  # times the drift's rate, which leaves RK4 a relative error of 2e-5
_MOST_SUBSTEPS = 500


class Innovations(NamedTuple):
    """The residual (d, n) has the law of ``diffusion dB + jump dL``."""

    residual: FloatArray
    log_jacobian: FloatArray | float
    diffusion: Matrix
    jump: Matrix


class Coefficients:
    """A model's coefficients, at many points that each have their own time."""

    def __init__(self, model: Model) -> None:
        self.model, self._graph = model, model.graph
        self._state = [model.input(_core.Input.state, i) for i in range(model.dim)]
        nodes = model.drift + nodes_of(model.diffusion) + nodes_of(model.jump)
        self.timed = changes_in_time(model, nodes)
        # Points that share a time are evaluated together, so t is read as one more component.
        self._time = model.input(_core.Input.state, model.dim) if self.timed else model.time()
        self.drift = self._timeless(model.drift)
        if model.sde.stratonovich:
            self._add_ito_correction()
        self._slopes = self._derivatives(self.drift)

    def _substituted(self, nodes: list[int], changes: dict[int, int]) -> list[Any]:
        return list(map(self.model.expr, self._graph.substitute(nodes, changes)))

    def _timeless(self, nodes: list[int]) -> list[Any]:
        return self._substituted(nodes, {self._graph.time(): self._time.node})

    def _derivatives(self, values: Any) -> dict[tuple[int, int], Any]:
        model = self.model
        entries = self._graph.derivatives(model.nodes(values), model.nodes(self._state))
        return {(i, j): model.expr(node) for i, j, node in entries}

    def _add_ito_correction(self) -> None:
        entries = self.model.diffusion
        values = self._timeless(nodes_of(entries))
        diffusion = {(i, k): value for (i, k, _), value in zip(entries, values, strict=True)}
        for (entry, j), slope in self._derivatives(values).items():
            i, k, _ = entries[entry]
            self.drift[i] += 0.5 * slope * diffusion.get((j, k), 0.0)

    @property
    def rate(self) -> Any:
        """The size of the drift's slope, in a form that the components' units do not change."""
        slopes = self._slopes
        if self.model.dim == 1:
            return abs(slopes.get((0, 0), 0.0))
        return sum(abs(a * slopes.get((j, i), 0.0)) for (i, j), a in slopes.items()) ** 0.5

    def at(self, values: Iterable[Any], t: FloatArray, x: FloatArray, *more: Any) -> FloatArray:
        """Return a row for each value. Inputs after the time are in `more`."""
        rows = np.vstack([x, t, *more]) if self.timed or more else x
        start = np.full(len(t), self.model.t_span[0])
        return self._graph.evaluate(self.model.nodes(values), start, rows)

    def matrix(self, entries: Entries, t: FloatArray, x: FloatArray) -> Matrix:
        """Return the entries of the diffusion or the jump coefficient."""
        constants = [self._graph.constant_value(node) for node in nodes_of(entries)]
        if None in constants:
            values = self.at(self._timeless(nodes_of(entries)), t, x)
        else:
            values = np.array(constants, float).reshape(-1, 1)
        return {(i, k): value for (i, k, _), value in zip(entries, values, strict=True)}

    def euler(self, data: Transitions) -> Innovations:
        """r = x1 - x0 - dt f(x0), with the noise's coefficients taken at the start."""
        residual = data.end - data.start - data.dt * self.at(self.drift, data.t, data.start)
        return self._step(data, residual, 0.0, data.t, data.start)

    def flow(self, data: Transitions) -> Innovations:
        """r = x1 - m - (dt / 2) (f(x1) - f(m)), with the noise's coefficients taken midway."""
        dim, half, later = self.model.dim, data.dt / 2, data.t + data.dt
        moved, midway = self.integrate(data)
        values = self.at([*self.drift, *self._slopes.values()], later, data.end)
        residual = data.end - moved - half * (values[:dim] - self.at(self.drift, later, moved))
        matrix = np.zeros((dim, dim, len(data)))
        matrix[range(dim), range(dim)] = 1
        for index, slope in zip(self._slopes, values[dim:], strict=True):
            matrix[index] -= half * slope
        jacobian = matrix[0, 0] if dim == 1 else np.linalg.det(matrix.T)
        data.require(
            ~(jacobian <= 0),
            "the Jacobian det(I - Df dt / 2) is not positive: the drift repels too fast for this "
            'spacing. Use method="generator".',
        )
        return self._step(data, residual, np.log(jacobian), data.t + half, midway)

    def _step(
        self, data: Transitions, residual: FloatArray, log_jacobian: Any, t: Any, x: FloatArray
    ) -> Innovations:
        diffusion, jump = (self.matrix(m, t, x) for m in (self.model.diffusion, self.model.jump))
        for name, values in [
            ("drift", [residual.sum(axis=0) + log_jacobian]),
            ("diffusion", diffusion.values()),
            ("jump coefficient", jump.values()),
        ]:
            for value in values:
                data.require(np.isfinite(value), f"the {name} is not finite.")
        return Innovations(residual, log_jacobian, diffusion, jump)

    def integrate(self, data: Transitions) -> tuple[FloatArray, FloatArray]:
        """Return where the drift alone takes each start, and the mean state on the way."""
        dim, substep = self.model.dim, self._runge_kutta()
        values = self.at(substep, data.t, data.start, np.broadcast_to(data.dt, len(data)))
        moved, area, left = values[:dim], values[dim:-1], values[-1]
        end, active = data.t + data.dt, np.flatnonzero(left > 0)
        for _ in range(_MOST_SUBSTEPS):
            if not active.size:
                break
            values = self.at(substep, end[active] - left[active], moved[:, active], left[active])
            moved[:, active], left[active] = values[:dim], values[-1]
            area[:, active] += values[dim:-1]
            active = active[values[-1] > 0]
        data.require(
            ~(left > 0),
            "the drift blows up, or is far too stiff for so long a step. If the step spans a break "
            "in the data, pass the parts as separate records.",
        )
        return moved, area / data.dt

    def _runge_kutta(self) -> list[Any]:
        """One substep: the new state, its integral, and the time that is still left."""
        model, x = self.model, self._state
        left, rate = model.input(_core.Input.state, model.dim + 1), self.rate
        # The length is continuous in the parameters. A cusp of the drift is stepped off.
        h = np.where(left * rate < np.inf, np.minimum(left, _SUBSTEP / (rate + 1e-300)), left / 16)

        def drift(slopes: list[Any], elapsed: Any) -> list[Any]:
            changes = {a.node: model.node(a + elapsed * k) for a, k in zip(x, slopes, strict=True)}
            if self.timed:
                changes[self._time.node] = model.node(self._time + elapsed)
            return self._substituted(model.nodes(self.drift), changes)

        second = drift(self.drift, h / 2)
        third = drift(second, h / 2)
        stages = list(zip(x, self.drift, second, third, drift(third, h), strict=True))
        moved = [a + h / 6 * (k1 + 2 * (k2 + k3) + k4) for a, k1, k2, k3, k4 in stages]
        areas = [h * (a + h / 6 * (k1 + k2 + k3)) for a, k1, k2, k3, _ in stages]
        return [*moved, *areas, left - h]

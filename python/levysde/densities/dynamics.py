"""An equation as its generator sees it: a drift, a covariance, and jumps along the axes."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from levysde._checks import FloatArray, show
from levysde.densities.cells import Function, landing
from levysde.densities.circle import WrappedJumps
from levysde.densities.indicators import NEARBY
from levysde.densities.jumps import DenseJumps
from levysde.densities.line import TINY, Line
from levysde.densities.maps import MappedJumps
from levysde.densities.measure import JumpMeasure, Levelled, few_atoms, measure_of
from levysde.laws.jumps import as_jumps
from levysde.laws.jumps.base import Jumps
from levysde.laws.process import Process
from levysde.model.audit import Audit
from levysde.model.coefficients import acting_laws, changes_in_time, evaluate, ito_drift
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE

SAMPLING = (
    "Use invariant_measure, first_exit or simulate, which sample paths, or for a rare exit "
    "escape_time or escape_probability."
)
Times = float | FloatArray  # which broadcast against the states
JumpPart = DenseJumps | MappedJumps | WrappedJumps
_SCANNED_TIMES, _NEARER_TIMES, _ZOOMS, _MOST_SUDDEN = 20_001, 64, 4, 2000
_SUDDEN, _LEAST_RANGE = 1e-4, 1e-6  # a second difference over the range, and that over the size


def passes_truncation(place: float) -> ValueError:
    """Return the error for a hidden state beyond the wall, where the grid has no nodes."""
    return ValueError(
        f"On the grid, boundary='truncate' needs a wall that paths can't pass, but they pass the "
        f"one at {place:g}. Give it 'reflect' or 'absorb'. {SAMPLING}"
    )


class Channel(NamedTuple):
    """Jumps of one law, times the coefficient `node`, in one component."""

    axis: int
    node: int
    measure: JumpMeasure
    law: Process


class RateEvent(NamedTuple):
    """An event. `rate` and `landing` are nodes of a model whose state is (x, mark)."""

    model: Model
    rate: int
    landing: int
    marks: FloatArray | Jumps

    def at(self, t: float, node: int, x: FloatArray, z: Any = 0.0) -> FloatArray:
        return evaluate(self.model, [node], t, np.stack(np.broadcast_arrays(x, z), axis=-1))[..., 0]


class Dynamics:
    """The coefficients of a traced equation, with the laws' drifts and Brownian parts moved in.

    Attributes
    ----------
    drift : list of int
        A node per component, in Itô's form.
    noises : list of list of int
        For each independent Brownian motion, a node per component.
    """

    def __init__(self, model: Model, sde: SDE | None = None) -> None:
        """`sde` has the walls and events, if the model was traced without them."""
        sde = sde or model.sde
        self.model, self.dim, self.sde = model, model.dim, sde
        self._audit = Audit(model)
        if self.dim > 2:
            raise ValueError(
                f"A grid is practical for one or two components, got dim={self.dim}. {SAMPLING}"
            )
        drift = list(model.exprs(model.drift))
        self.noises: list[list[int]] = []
        self.channels: list[Channel] = []

        def column(entries: Sequence[tuple[int, int, int]], j: int) -> list[Any]:
            nodes = {row: model.expr(node) for row, k, node in entries if k == j}
            return [nodes.get(i, 0.0) for i in range(self.dim)]

        def add_noise(g: list[Any], stratonovich: bool) -> None:
            self.noises.append(model.nodes(g))
            entries = [(i, 0, node) for i, node in enumerate(self.noises[-1]) if stratonovich]
            drift[:] = ito_drift(model, model.nodes(drift), entries)

        for j in sorted({j for _, j, _ in model.diffusion}):
            add_noise(column(model.diffusion, j), sde.stratonovich)
        for j, law in acting_laws(model).items():
            c, axes = column(model.jump, j), [row for row, k, _ in model.jump if k == j]
            if variance := law._gaussian_variance:
                add_noise([variance**0.5 * entry for entry in c], sde.marcus)
            speed, parts = law._parts()
            for factor, part in parts:
                if part._gaussian_variance and part.dim is not None:
                    continue
                if (part.dim or 1) > 1:
                    raise ValueError(f"The components of {law!r} are not independent. {SAMPLING}")
                measure = measure_of(part)
                speed += factor * measure.drift
                if measure.sides or measure.atoms.size:
                    if len(axes) > 1:
                        raise ValueError(
                            f"Column {j} of jump moves both components at once, and the grid takes "
                            f"only jumps along an axis. {SAMPLING}"
                        )
                    node = model.node(factor * c[axes[0]])
                    self.channels.append(Channel(axes[0], node, measure, part))
            for i in axes if speed else ():
                drift[i] = drift[i] + speed * c[i]
        self.drift = model.nodes(drift)
        self.events = [_rate_event(model, event) for event in sde.events if event.then is not None]

    @property
    def nodes(self) -> list[int]:
        noises = [node for noise in self.noises for node in noise]
        return [*self.drift, *noises, *(channel.node for channel in self.channels)]

    def changes_in_time(self, *, jumps_only: bool = False, ever: bool = False) -> bool:
        nodes = [channel.node for channel in self.channels] if jumps_only else self.nodes
        parts = [(self.model, nodes), *((e.model, [e.rate, e.landing]) for e in self.events)]
        return any(changes_in_time(model, some, beyond_span=ever) for model, some in parts)

    def frame(self, t: Times) -> tuple[Any, Any]:
        """Return the shift and the scale that take the grid's coordinate to the state."""
        return 0, 1

    def sudden_times(self, states: FloatArray) -> FloatArray:
        """Return the times at which a coefficient steps or pulses. A long step could miss them."""

        def bends(t: FloatArray) -> FloatArray:
            parts = [evaluate(self.model, self.nodes, t[:, None], states)]
            pairs = np.column_stack([states, np.ones(len(states))])
            parts += [
                evaluate(e.model, [e.rate, e.landing], t[:, None], pairs) for e in self.events
            ]
            values = np.nan_to_num(np.concatenate(parts, axis=-1).reshape(len(t), -1))
            sizes = np.ptp(values, axis=0) + _LEAST_RANGE * np.abs(values).max(axis=0) + TINY
            return np.asarray((np.abs(np.diff(values, 2, axis=0)) / sizes).max(axis=1))

        sizes = bends(times := np.linspace(*self.model.t_span, _SCANNED_TIMES))
        found, is_sudden = [], (sizes > _SUDDEN) & (sizes == maximum_filter1d(sizes, NEARBY))
        for k in np.flatnonzero(is_sudden)[:_MOST_SUDDEN]:
            t = times
            for _ in range(_ZOOMS):
                k = bends(t := np.linspace(t[k], t[k + 2], _NEARER_TIMES)).argmax()
            found.append(t[k])
        return np.array(found)

    def values(self, nodes: Sequence[int], t: Times, x: FloatArray) -> FloatArray:
        """Return (..., node) at the states (..., d)."""
        return evaluate(self.model, nodes, t, x) if nodes else np.empty((*x.shape[:-1], 0))

    def local(self, t: Times, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the drift (..., d) and the covariance (..., d, d)."""
        values = self.values(self.nodes[: self.dim * (1 + len(self.noises))], t, x)
        g = values[..., self.dim :].reshape(*values.shape[:-1], len(self.noises), self.dim)
        return values[..., : self.dim], np.einsum("...ki,...kj->...ij", g, g)

    def along(self, node: int, t: float, axis: int, other: float) -> Function:
        """Return a node as a function of one component, with the other held fixed."""
        return lambda x: self.values([node], t, self.states(x, axis, other))[..., 0]

    def states(self, x: FloatArray, axis: int, other: float | FloatArray) -> FloatArray:
        return np.where(np.arange(self.dim) == axis, x[..., None], other)

    def require_finite(self, values: FloatArray, t: float, x: FloatArray) -> None:
        """Refuse values (..., node) that are not finite at one of the states (..., d)."""
        self._audit.add_states(t, x)
        bad = ~np.isfinite(values).reshape(*x.shape[:-1], -1).all(axis=-1)
        if bad.any():
            state = x[bad][np.abs(x[bad]).sum(axis=-1).argmin()]
            cause = self.model.explain(t, state) or f"A coefficient is not finite at {show(state)}."
            raise ValueError(f"{cause} Give the equation a domain in which it is finite.")

    def jumps(self, line: Line, t: float, axis: int, other: float) -> list[JumpPart]:
        """Return every kind of jump along one line."""
        found: list[JumpPart] = []
        marcus = self.model.sde.marcus
        for _, node, measure, law in (c for c in self.channels if c.axis == axis):
            c = self.along(node, t, axis, other)
            states = self.states(line.nodes, axis, other)
            self.require_finite(c(line.nodes), t, states)
            if line.wraps:
                if marcus and np.ptp(c(line.nodes)):
                    raise ValueError(
                        "On the grid, a periodic component takes a jump that varies along it only "
                        f"without marcus=True. {SAMPLING}"
                    )
                found.append(WrappedJumps(line, law, measure.drift, c))
            elif measure.sides:
                found.append(DenseJumps(line, measure, c, marcus))
            else:
                found.append(MappedJumps(line, landing(c, marcus), np.ones_like, measure.atoms))
        return found + [self.event_jumps(event, line, t) for event in self.events]

    def event_jumps(self, event: RateEvent, line: Line, t: float) -> MappedJumps:
        def checked(name: str, node: int, least: float) -> Callable[..., FloatArray]:
            def function(x: FloatArray, z: Any = 0.0) -> FloatArray:
                values = event.at(t, node, x, z)
                if (bad := ~(values >= least)).any():
                    raise ValueError(
                        f"An event's {name} is {values[bad][0]:g} at x = {x[bad][0]:g}. Give the "
                        "equation a domain in which the event makes sense."
                    )
                return values

            return function

        then, rate = checked("then", event.landing, -np.inf), checked("rate", event.rate, 0)
        return MappedJumps(line, then, rate, event.marks)


def _rate_event(model: Model, event: Any) -> RateEvent:
    if event.rate is None or event.refractory or model.dim > 1:
        raise ValueError(
            "The grid takes only events that have a rate and no refractory time, in an equation "
            f"with one component, got {event!r}. {SAMPLING}"
        )
    marks: FloatArray | Jumps = np.array([[0.0, 1.0]])
    if event.marks is not None:
        marks = as_jumps(event.marks)
        marks = few_atoms(marks) if marks.discrete else Levelled(marks)
    state = 0 if model.scalar else slice(1)
    mark = [] if event.marks is None else [1]
    low, high = [model.low[0], -np.inf], [model.high[0], np.inf]
    start = np.array([[model.points.states[0, 0], 1.0]])
    pair = compile_model(SDE(dim=2, domain=(low, high)), model.t_span, start)
    rate = event.rate if callable(event.rate) else lambda t, x: event.rate
    then = event.then if callable(event.then) else lambda t, x: event.then
    return RateEvent(
        pair,
        pair.trace("rate", lambda t, v: rate(t, v[state])).nodes[0],
        pair.trace("then", lambda t, v: then(t, v[state], *(v[i] for i in mark))).nodes[0],
        marks,
    )

"""`past`: a ring of each path's latest states, and the rows that a step reads from it.

Before each step, every delayed term is looked up for the step's start and for its end. The scheme
takes both as known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import show
from levysde._core import Input, Op
from levysde.model.arguments import add_with_extras
from levysde.model.motion import choose, either, replaced
from levysde.model.rules import Access, Rules, Update
from levysde.model.status import PathStatus
from levysde.tracing.calling import UserFunction
from levysde.tracing.points import probe_points

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol
    from levysde.model.compiled import Model

_ON_THE_GRID = 1e-6  # of a step
_ROUNDING = 1e-12  # of the largest time
_SPARE_SLOTS = 3  # both ends of the longest lag, and one for a step that is taken again
_LATE = 0.75  # of a step: from here on its end counts. Noise is taken before, so it can't see ahead
_GOLDEN = (math.sqrt(5) - 1) / 2
_FIRST_WORK_ROW = 2
_TIMES_TRIED = 4097
_ARITHMETIC = (Op.add, Op.subtract, Op.multiply, Op.divide, Op.negative)


@dataclass
class Lag:
    """One argument of `past`. `rows` has each component's value for a step's start and end."""

    length: Any  # a float, or an expression
    most: float
    rows: dict[int, tuple[Symbol, Symbol]] = field(default_factory=dict)


class History:
    """The delayed terms of a model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.lags: dict[float | tuple[int], Lag] = {}
        self._components: list[int] = []
        self._before_start: dict[int, Any] = {}
        self._rounding = _ROUNDING * max(map(abs, model.t_span))
        self.longest = 0.0

    def at(self, name: str, time: Symbol, is_asked: Any, i: int, bound: float | None = None) -> Any:
        """Return component i at an earlier time, which need be valid only where it `is_asked`.

        `bound` stands in for a missing ``max_delay``.
        """
        model = self._model
        most = model.sde.max_delay or bound
        length = self._checked(name, model.time() - time, is_asked, most)
        is_constant = isinstance(length, float)
        if is_constant and length == 0:
            return model.reported[i]
        lag = Lag(length, length if is_constant else most or 0.0)
        lag = self.lags.setdefault(length if is_constant else (length.node,), lag)
        self.longest = max(self.longest, lag.most)
        if i not in lag.rows:
            label, start = f"past {len(model.carried)}", model.points.states[0, i]
            lag.rows[i] = model.stand_in(label, start), model.stand_in(f"{label} later", start)
        if i not in self._components:
            self._components.append(i)
        early, late = lag.rows[i]
        return np.where(model.time() < model.carry("late in the step", math.inf), early, late)

    def _checked(self, name: str, length: Symbol, is_asked: Any, most: float | None) -> Any:
        """Return a constant lag as a float. Refuse one that is already seen to be out of range."""
        model = self._model
        graph, (t0, t1) = model.graph, model.t_span
        of_time = not graph.depends_on_input(length.node)
        times = np.linspace(t0, t1, _TIMES_TRIED if of_time else 1)
        states = np.broadcast_to(model.points.states[0, :, None], (model.dim, len(times)))
        nodes = model.on_path(model.nodes([length, is_asked]), 0)
        lengths, asked = graph.evaluate(nodes, times, np.ascontiguousarray(states))
        slack = self._rounding + _ROUNDING * abs(lengths[0])
        is_constant = of_time and np.ptp(lengths) <= slack and self._is_rational(length.node)
        if not is_constant and most is None:
            raise ValueError(
                f"{name} calls past with a lag that depends on t, x or the path, so the equation "
                "needs a bound on it. Pass max_delay= to SDE. Mind that the argument of past is a "
                "time and not a lag: one unit ago is past(t - 1)."
            )
        if model.crowd.is_read_by(length):
            raise ValueError(f"{name} calls past with a lag that depends on mean, which it can't.")
        fits = (lengths >= -slack) & (lengths <= (most or math.inf) + slack)
        if (wrong := np.flatnonzero(~fits & ((asked != 0) | is_constant))).size:
            t, found = times[wrong[0]], lengths[wrong[0]]
            fault = (
                f"is further back than max_delay = {most:g}. Raise max_delay"
                if found > 0
                else "is not in the past. Its argument is a time, as in past(t - lag)"
            )
            raise ValueError(f"{name} calls past({t - found:.6g}) at t = {t:.6g}, which {fault}.")
        if not is_constant:
            return choose(is_asked, length, 0.0)
        # At t = 0 the difference has no rounding.
        exact = graph.constant_value(replaced(model, [length], [(model.time(), 0.0)])[0].node)
        return max(exact if exact is not None and math.isfinite(exact) else float(lengths[0]), 0.0)

    def _is_rational(self, node: int) -> bool:
        """Such a function of t can't differ from a constant in a short window only."""
        graph = self._model.graph
        if node == graph.time() or not graph.depends_on_time(node):
            return True
        op, operands = graph.describe(node)
        return op in _ARITHMETIC and all(map(self._is_rational, operands))

    def is_read_by(self, nodes: Iterable[int]) -> bool:
        """Whether one of the nodes depends on a delayed term."""
        rows = [early for lag in self.lags.values() for early, _ in lag.rows.values()]
        return self._model.reads_rows(nodes, rows)

    def close(self) -> str | None:
        """Add the history before the start, now that all lags are known. Say why it is slow."""
        model, advice = self._model, None
        state = model.inputs(Input.state, model.dim)
        origins = []
        if model.sde.history is None:
            origins = [(model.carry(f"x0 {i}"), state[i]) for i in self._components]
            self._before_start = dict(zip(self._components, (r for r, _ in origins), strict=True))
        else:
            t0, dim = model.t_span[0], model.dim
            user = UserFunction("the history", _of_time(model.sde.history), (model.sde.dim,))
            points = probe_points((t0 - self.longest, t0), model.points.states[:1], None)
            checked = model.translations[:]  # the run never goes to its times, so can't check it
            (nodes, shape, _), advice = add_with_extras(model, user, points, None, None, ())
            model.translations[:] = checked
            if len(nodes) != dim:
                raise ValueError(
                    f"The history must return a state, of shape {() if model.scalar else (dim,)}, "
                    f"got shape {shape} from {show(model.sde.history)}."
                )
            self._before_start = dict(enumerate(model.at_state(model.exprs(nodes), [0.0] * dim)))
        # An event at the start may read the past already.
        model.rules.insert(0, lambda dt, _: Rules([Update(origins), *self._refresh(dt)]))
        return advice

    def rules(self, dt: float, stride: int) -> Rules:
        """Return the rules that follow the model's others."""
        refresh = self._refresh(dt)
        return Rules(start=refresh, after=self._refresh(dt, follows=True), assigned=refresh)

    def n_rows(self, dt: float) -> int:
        """Return the rows of history that a path has at this step."""
        return len(self._components) * self._n_slots(dt)

    def _n_slots(self, dt: float) -> int:
        t0, t1 = self._model.t_span
        return math.ceil(min(self.longest, t1 - t0) / dt) + _SPARE_SLOTS

    def _place(self, i: int, back: Any, dt: float) -> Any:
        """Return where in the ring component i of so many steps ago is. The engine turns it."""
        size = self._n_slots(dt)
        # A failed path must still name a row, and so must a lag that reaches before the start.
        return (self._components.index(i) + 1) * size - 1 - choose(back < size, back, 0.0)

    def _refresh(self, dt: float, *, follows: bool = False) -> list[Update]:
        """If it `follows` a step, a fixed lag's value at that step's end is known already."""
        model, t = self._model, self._model.time()
        step = np.rint((t - model.t_span[0]) * (1 / dt))
        kept = [(model.input(Input.state, i), self._place(i, 0.0, dt)) for i in self._components]
        updates = [
            Update([(model.carry("late in the step"), t + _LATE * dt)]),
            Update(kept, access=Access.REMEMBER),
        ]
        # A lag may be made of earlier delayed terms.
        fixed = [lag for lag in self.lags.values() if isinstance(lag.length, float)]
        varying = [[lag] for lag in self.lags.values() if not isinstance(lag.length, float)]
        for lags in fixed, *varying:
            recalled: dict[int, Symbol] = {}
            values = [
                (rows[0], rows[1])
                if follows and not ahead and lags is fixed and lag.length >= dt
                else (rows[ahead], self._look_up(lag, i, step, ahead, dt, recalled))
                for lag in lags
                for i, rows in lag.rows.items()
                for ahead in (0, 1)
            ]
            pairs = [(row, model.expr(index)) for index, row in recalled.items()]
            faults = [] if lags is fixed else [(self._is_wrong(lags[0]), PathStatus.BAD_LAG)]
            updates += [Update(pairs, access=Access.RECALL), Update(values, faults)]
        return updates

    def _is_wrong(self, lag: Lag) -> Any:
        slack = self._rounding + _ROUNDING * lag.most
        return either([lag.length < -slack, 1 - (lag.length <= lag.most + slack)])

    def _look_up(
        self, lag: Lag, i: int, step: Any, ahead: int, dt: float, recalled: dict[int, Symbol]
    ) -> Any:
        """Return component i a lag before the grid point `step + ahead`, but not after `step`."""
        model, (t0, t1) = self._model, self._model.t_span
        length = lag.length
        if ahead and not isinstance(length, float):
            later = np.minimum(model.time() + dt, t1)
            length = replaced(model, [length], [(model.time(), later)])[0]
        back = np.minimum(np.maximum(length / dt, ahead), max(self.longest / dt, ahead))
        back = choose(abs(back - np.rint(back)) < _ON_THE_GRID, np.rint(back), back) - ahead
        whole = np.floor(back)
        share = back - whole  # of the grid point before

        def recall(steps_back: Any) -> Any:
            index = model.node(self._place(i, steps_back, dt))
            return recalled.setdefault(
                index, model.input(Input.work, _FIRST_WORK_ROW + len(recalled))
            )

        if model.graph.constant_value(model.node(share)) == 0:
            value = recall(whole)
        elif model.jump or model.sde.events or model.walls.has("periodic"):
            # A value between those on either side of a jump was never taken. So take the one or
            # the other, each in its share of the steps: rounding would bias the lag.
            turn = (step + ahead) * _GOLDEN
            value = recall(whole + (turn - np.floor(turn) < share))
        else:
            newer = recall(whole)
            value = newer + share * (recall(np.ceil(back)) - newer)
        value = replaced(model, [model.reported[i]], [(model.input(Input.state, i), value)])[0]
        time = np.minimum(np.maximum(t0 + (step - back) * dt, t0 - self.longest), t0)
        given = replaced(model, [self._before_start[i]], [(model.time(), time)])[0]
        return np.where(step < back, given, value)


def _of_time(history: Callable[[Any], Any]) -> Callable[[Any, Any], Any]:
    def of_time(t: Any, _: Any) -> Any:
        return history(t)

    vars(of_time)["__wrapped__"] = history
    return of_time

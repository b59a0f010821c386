"""An equation as the engine takes it: nodes of one expression graph."""

from __future__ import annotations

import contextlib
import functools
import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, show
from levysde.errors import SlowModelWarning, warn
from levysde.laws.base import Law
from levysde.model import packing, per_path, shapes
from levysde.model.arguments import Extra, add_with_extras, on_path
from levysde.model.boundary import HOLDING
from levysde.model.crowd import Crowd
from levysde.model.delays import History
from levysde.model.equation import SDE
from levysde.model.operators import Operator
from levysde.model.requests import trace_requests
from levysde.model.rules import Carrier
from levysde.model.units import takes_fired
from levysde.model.walls import warn_if_all_absorbed
from levysde.tracing.backends import FASTEST_FIRST, Backend, Traced
from levysde.tracing.calling import UserFunction
from levysde.tracing.comparison import Translation
from levysde.tracing.diagnosis import describe, raise_own_error
from levysde.tracing.jacobian import require_derivative
from levysde.tracing.points import probe_points
from levysde.tracing.signature import requests_of, require_t_and_x

if TYPE_CHECKING:
    from levysde.model.step import StepRules

Entries = list[tuple[int, int, int]]
_CHECKED_BY_THE_EQUATION = ("drift", "diffusion", "jump", "jacobian", "events")
_NOT_OFFERED = {
    "past": "but this call needs an equation without delays. Use one that samples paths.",
    "mean": "but this call can't take a mean field, whose paths depend on each other. Use simulate "
    "or expectation, or put the average in as a known function of t.",
}


class Model(Carrier):
    """An equation traced for one run.

    Attributes
    ----------
    drift : list of int
        A node per component.
    diffusion, jump : list of (row, column, node)
        Matrices on `n_brownian` and `n_levy` noises, without their zeros.
    laws : tuple of Law
        In column order. A law with ``dim=m`` covers m columns.
    given : SDE
        The equation as the user wrote it. If it `is_complex`, `sde` is its real form.
    walls : Walls
    low, high : ndarray
        The closed domain, infinite where there is no bound.
    backend : str
        The slowest among the coefficients and the functions given to `trace`.
    numbers : list
        The per-path numbers and the parameters that it has met.
    translations : list of Translation
        The compiled functions, for the audit. They stay in the calling process.
    history, crowd
        The terms that it reads through `past` and `mean`.
    """

    is_large = False  # whether it runs on whole arrays, in the other engine

    def __init__(
        self,
        sde: SDE,
        t_span: tuple[float, float],
        x0: FloatArray,
        given_levy: bool,
        offers: Sequence[str] = (),
    ) -> None:
        super().__init__(_core.Graph(), sde.dim or 1)
        require_real(sde)
        self.sde, self.given = sde, sde._original or sde
        self.is_complex = self.given is not sde
        self.t_span = t_span
        self.scalar = sde.dim is None
        self.backend: Backend = "compiled"
        self.walls = walls = sde._walls
        self.low, self.high = walls.low, walls.high
        self._domain = None if sde.domain is None else (self.low, self.high)
        self.points = probe_points(t_span, x0, self._domain)
        self._advice: list[str] = []
        self.translations: list[Translation] = []
        self.numbers: list[per_path.PerPath] = []
        self._offers, self.history, self.crowd = offers, History(self), Crowd(self)

        drift = self._coefficient("drift", 0.0 if sde.drift is None else sde.drift)
        shape = drift.shape[self.is_complex :]
        shapes.require_drift(shape, self.given.dim, constant=not callable(sde.drift))
        self.drift = drift.nodes * (self.dim // len(drift.nodes))
        # A given Jacobian knows nothing of walls, holds, per-path numbers and delays.
        ruled = bool(sde.events) or walls.act
        unused = drift.backend == "compiled" or ruled or self.carried
        self._jacobian = [] if unused else self._given_jacobian()
        self.diffusion, self.n_brownian = self._noise("diffusion", sde.diffusion)
        has_levy = sde.levy is not None or given_levy
        self.jump, self.n_levy = self._noise("jump", sde.jump if has_levy else None)
        self.laws: tuple[Law, ...] = shapes.laws_by_column(sde.levy, self.n_levy, self.given.dim)
        if walls.has("absorb"):
            warn_if_all_absorbed(walls, x0)
        if ruled:
            self.drift_and_noise = self.step.restricted(self.drift, self.diffusion, self.jump)
        else:
            self.drift_and_noise = self.drift, self.diffusion, self.jump
        self.has_delays, self.is_mean_field = bool(self.history.lags), bool(self.crowd.means)
        if self.has_delays and (advice := self.history.close()):
            self._advice.append(advice)

    @functools.cached_property
    def step(self) -> StepRules:
        """The walls and the events, and the place for whatever else looks between grid points."""
        from levysde.model.step import StepRules

        return StepRules(self)

    @functools.cached_property
    def reported(self) -> Any:
        """The state as functions and results see it: within the walls that act."""
        state, walls = self.inputs(_core.Input.state, self.dim), self.walls
        if not walls.act:
            return state
        return self.exprs(self.nodes(walls.wrapped(walls.nearest(state, *HOLDING))))

    def leaves(self, kind: _core.Input, count: int) -> Sequence[int]:
        """Return the nodes of the state, of dB or of dL."""
        return [self.graph.input(kind, i) for i in range(count)]

    def n_units(self, event: int) -> int:
        """Return how many units fire by themselves in an event."""
        return len(getattr(self.step.events[event], "units", [None]))

    def refuse_large(self, caller: str) -> None:
        """Raise if the model runs on whole arrays, which this caller does not cover."""

    def constant(self, value: Any) -> int:
        """Return the node of a number, which may be one for each path."""
        if not isinstance(value, per_path.PerPath):
            return self.graph.constant(value)
        if (place := per_path.place_of(value, self.numbers)) == len(self.numbers):
            self.numbers.append(value)
        if isinstance(value, per_path.Parameter):
            return self.graph.input(_core.Input.parameter, value.index)
        if self.n_paths not in (None, len(value.values)):
            raise ValueError(
                f"per_path numbers must have one length, got {self.n_paths:,} values and "
                f"{len(value.values):,}. For a grid, flatten the results of np.meshgrid."
            )
        return self.carry(f"per_path {place}", value.values).node

    def constants(self, value: Any) -> Traced:
        """Return the nodes of a number or an array of numbers."""
        if isinstance(value, np.ndarray):
            if value.dtype != object:
                return Traced(self.graph.constants(value).ravel().tolist(), value.shape, "compiled")
            return Traced(list(map(self.constant, value.flat)), value.shape, "compiled")
        return Traced([self.constant(value)], (), "compiled")

    def _coefficient(self, name: str, value: Any) -> Traced:
        return self.trace(name, value) if callable(value) else self.constants(value)

    def _noise(self, name: str, value: Any) -> tuple[Entries, int]:
        if value is None:
            return [], 0
        value = value.dense(name) if isinstance(value, Operator) else value
        nodes, shape, _ = self._coefficient(name, value)
        shape = shape[self.is_complex :]
        columns = shapes.noise_columns(name, shape, self.given.dim)
        if len(shape) == 2:
            zero = self.graph.constant(0)
            entries = [(*divmod(k, columns), node) for k, node in enumerate(nodes) if node != zero]
        else:
            entries = [
                (i, i % columns, nodes[i if shape else i // columns]) for i in range(self.dim)
            ]
        return [entry for entry in entries if self.graph.constant_value(entry[2]) != 0], columns

    def _given_jacobian(self) -> list[int]:
        if self.sde.jacobian is None or isinstance(self.sde.jacobian, Operator):
            return []
        nodes, shape, _ = self._coefficient("jacobian", self.sde.jacobian)
        shapes.require_jacobian(shape, self.sde.dim)
        drift = self._user("drift", self.sde.drift)
        require_derivative(self.graph, nodes, drift, self.points, (self.low, self.high))
        return nodes

    def _user(self, name: str, function: Any) -> UserFunction:
        return UserFunction(name, function, (self.sde.dim,))

    def trace(
        self,
        name: str,
        function: Callable[..., Any],
        arguments: Sequence[tuple[_core.Input, int | None]] | None = None,
        extras: Sequence[Extra] = (),
        splits: bool = False,
    ) -> Traced:
        """Add a function to the graph. Call `warn_if_slow` after the last.

        It is a function of ``(t, x)``, or else of t and one argument for each ``(input, size)``
        in `arguments`, where a size of None is a float. A boolean result becomes 1.0 or 0.0.
        `extras` follow those arguments. Of a complex state it must be real, unless it `splits`.
        """
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {show(function)}.")
        if name.startswith(_CHECKED_BY_THE_EQUATION) and (
            asked := requests_of(function, 2 + len(extras))
        ):
            for request in set(asked) - set(self._offers):
                raise ValueError(f"{name} takes {request}, {_NOT_OFFERED[request]}")
            return trace_requests(self, name, function, asked, extras)
        if self.is_complex and arguments is None and not name.startswith(_CHECKED_BY_THE_EQUATION):
            if not extras:
                require_t_and_x(name, function)
            function = packing.on_packed(function, self.given.dim, splits)
        inputs, points, domain = None, self.points, self._domain
        if arguments is None:
            if not extras:
                require_t_and_x(name, function, checked=name.startswith(_CHECKED_BY_THE_EQUATION))
            user = self._user(name, function)
            if self.walls.act:
                inputs = self.nodes(self.reported)
        else:
            user = UserFunction(name, function, tuple(size for _, size in arguments))
            inputs = [
                self.graph.input(kind, i)
                for kind, size in arguments
                for i in range(1 if size is None else size)
            ]
            points, domain = probe_points(self.t_span, np.zeros((1, len(inputs))), None), None
        traced, advice = add_with_extras(self, user, points, domain, inputs, extras)
        if advice is not None:
            self._advice.append(advice)
            self.backend = max(self.backend, traced.backend, key=FASTEST_FIRST.index)
        return traced

    def trace_value(
        self, name: str, function: Callable[..., Any], extras: Sequence[Extra] = ()
    ) -> tuple[Traced, bool]:
        """Add a function that may be complex if the state is, and say whether it was split."""
        if not self.is_complex:
            return self.trace(name, function, extras=extras), False
        advised = len(self._advice)
        traced = self.trace(name, function, extras=extras, splits=True)
        real, imag = (part.tolist() for part in np.reshape(traced.nodes, (2, -1)))
        if set(imag) <= {self.node(0.0), self.node(-0.0)}:
            return traced._replace(nodes=real, shape=traced.shape[1:]), False
        if traced.backend != "compiled":
            # A Python function that seems real is taken so. If it is not, the run says so.
            probed = self.graph.evaluate(self.on_path(imag, 0), *self.points.as_lanes)
            with contextlib.suppress(TypeError, ValueError):
                if not probed.any():
                    plain = self.trace(name, function, extras=extras)
                    del self._advice[advised:-1]
                    return plain, False
        return traced, True

    def shown(self, states: FloatArray) -> Any:
        """Return the engine's states (..., dim) in the type and shape that the user has them."""
        if self.is_complex:
            states = packing.joined(*np.split(states, 2, axis=-1))
        return states[..., 0] if self.given.dim is None else states

    def warn_if_slow(self) -> None:
        """Give one warning for all the slow functions that have not been reported yet."""
        advice, self._advice = [*filter(None, self._advice)], []
        if advice:
            lead = f"The model runs on the slow {self.backend!r} backend:"
            lead = "A part of the model is slow:" if self.backend == "compiled" else lead
            warn(" ".join([lead, *advice]), SlowModelWarning)

    @contextlib.contextmanager
    def without_advice(self) -> Iterator[None]:
        """Trace parts of a function that is already known to be slow."""
        kept = self._advice[:]
        yield
        self._advice = kept

    def forget_advice(self) -> None:
        """Don't warn of the slow functions so far, since a model like this one has."""
        self._advice = []

    def equation(self, n_unread: int = 0) -> _core.Equation:
        """Return the engine's form of the equation, with so many more columns of dL."""
        drift, diffusion, jump = self.drift_and_noise
        # Other walls act after the step.
        low, high = self.walls.box("fail") if self.walls.act else (self.low, self.high)
        return _core.Equation(
            self.graph,
            drift=drift,
            diffusion=diffusion,
            n_brownian=self.n_brownian,
            jump=jump,
            n_levy=self.n_levy + n_unread,
            jacobian=self._jacobian,
            low=low.tolist(),
            high=high.tolist(),
            marcus=self.sde.marcus,
            stratonovich=self.sde.stratonovich,
        )

    def explain(self, t: float, x: Any, path: int = 0, *, nearby: bool = False) -> str | None:
        """Say which functions are NaN, infinite or complex at a point, if any is.

        Where one has compiled an exception into a NaN, raise it: at the point, or also `nearby`.
        """
        state = np.array(x, dtype=np.float64).reshape(self.dim)
        if not np.isfinite(state).all():
            return None
        names = ("drift", "diffusion", "jump") if self.n_levy else ("drift", "diffusion")
        functions = {name: getattr(self.sde, name) for name in names}
        for k, event in enumerate(self.sde.events):
            functions[f"events[{k}].rate"] = event.rate
            if event.marks is None and not takes_fired(event):
                functions[f"events[{k}].then"] = event.then
        numbers, state = self.numbers, np.clip(state, self.low, self.high)
        sentences = []
        for name, function in functions.items():
            if callable(function) and not requests_of(function):
                user = self._user(name, on_path(function, numbers, path))
                raise_own_error(user, float(t), state, (self.low, self.high) if nearby else None)
                sentences.append(describe(user, float(t), state))
        return " ".join(filter(None, sentences)) or None

    def __getstate__(self) -> bytes:
        import cloudpickle  # callbacks hold the user's lambdas

        # The rules and their step refer back to the model, and a job carries what they gave.
        state = {k: v for k, v in vars(self).items() if k not in ("step", "history", "crowd")}
        return bytes(cloudpickle.dumps({**state, "rules": [], "translations": []}))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


def require_real(sde: SDE) -> None:
    """Refuse a complex equation. The calls that cover one have put it into its real form."""
    if sde.dtype is complex:
        raise ValueError(
            "This call does not cover an equation with dtype=complex. Write it as a system of the "
            "real and imaginary parts, or use simulate or a study of its paths."
        )


def compile_model(
    sde: SDE,
    t_span: tuple[float, float],
    x0: FloatArray,
    *,
    warn: bool = True,
    given_levy: bool = False,
    offers: Sequence[str] = (),
) -> Model:
    """Trace and probe an equation for a run over `t_span` from the rows of `x0`.

    `given_levy` keeps the jump term of an equation without a law, for increments that the user
    supplies. A study with functions of its own passes ``warn=False``, gives them to
    `Model.trace`, and then calls `Model.warn_if_slow`. Functions may ask only for what the caller
    `offers`, of past and mean.
    """
    if (size := shapes.largest_size(sde)) > _core.MAX_DIM:
        raise ValueError(
            f"sde has {size:,} components or noises, but fit, the filters and the densities take "
            f"at most {_core.MAX_DIM:,}. Use simulate or expectation."
        )
    model = Model(sde, t_span, x0, given_levy, offers)
    if warn:
        model.warn_if_slow()
    return model

"""One record with the traced model, and what every route makes of it."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from levysde._checks import FloatArray, show
from levysde.engine.start import with_history
from levysde.inference.data.containers import parts_of
from levysde.inference.data.numbers import floats
from levysde.inference.data.records import TimeSeries
from levysde.inference.filtering.initial import Initial, is_history
from levysde.inference.filtering.linear import LinearDynamics
from levysde.inference.filtering.observation import Inputs, Observation, named_parameters
from levysde.laws.seeds import Seed
from levysde.model.compiled import compile_model
from levysde.model.switches import pace_of, switches_of, with_switches
from levysde.model.template import constants_for, with_numbers

if TYPE_CHECKING:
    from levysde.inference.filtering.state_space import StateSpace

SCORES = np.linspace(-5, 5, 201)  # a table of quantiles has those of these normal scores
LEVELS = ndtr(SCORES)
_WIDEST_TURN, _MOST_FORCED_STEPS = 2.0, 2000  # radians in a step; steps in a spacing
MOST_LOST = 1e-3  # of the weight, to states at which observe has no law, before that is warned of


def generator(seed: Seed, purpose: bytes) -> np.random.Generator:
    """Each purpose has its own numbers, as one seed often makes the data and then filters them."""
    return np.random.default_rng([seed.key, *purpose])


class Unexplained(ValueError):
    """A row has no likelihood."""


class TracedSpace:
    """The equation, the observation's law and the start, in one graph."""

    def __init__(
        self, space: StateSpace, span: tuple[float, float], inputs: Inputs, example: Any = None
    ) -> None:
        sde, x0, self.inputs = space.sde, space.x0, inputs
        sde, x0 = with_history(sde, x0, span[0]) if is_history(x0) else (sde, x0)
        self.initial = Initial(sde, x0)
        start = self.initial.centre[None]
        self.model = model = compile_model(sde, span, start, warn=False, offers=("past",))
        if example is None:
            self.initial.require_autonomous(model)
        self.observation = Observation(model, space.observe, inputs, example or space.observe)
        model.refuse_per_path("StateSpace")

    def with_numbers(self, numbers: list[float], space: StateSpace) -> TracedSpace:
        """Return one space of a template as one of its own, on the same graph."""
        twin = object.__new__(TracedSpace)
        twin.initial, twin.model = (
            Initial(space.sde, space.x0),
            with_numbers(self.model, numbers, space.sde),
        )
        model = twin.model
        # The results of a search are traced anew, and audited then.
        model.drift_and_noise, model.translations = (model.drift, model.diffusion, model.jump), []
        leaves = constants_for(self.model.graph, numbers)
        twin.observation = self.observation.with_constants(twin.model, leaves)
        return twin

    @functools.cached_property
    def dynamics(self) -> LinearDynamics | None:
        return LinearDynamics.of(self.model)


class Problem:
    """`times` has the start and then the record's; `values` is from `Observation.values`."""

    def __init__(self, traced: TracedSpace, record: TimeSeries, inputs: Inputs, t0: float) -> None:
        self.traced, self.model, self.observation = traced, traced.model, traced.observation
        self.observation.require_columns(record.name, record.x.shape[1])
        self.record, self.inputs, self.times = record, inputs, np.append(t0, record.t)
        self.values = self.observation.values(record.t, inputs, record.x)
        self.is_seen = not np.isnan(record.x).all()
        spacings = np.diff(self.times)
        self.spacing = float(np.median(spacings[spacings > 0])) if spacings.any() else 1.0

    def __len__(self) -> int:
        return len(self.record.t)

    @functools.cached_property
    def knots(self) -> FloatArray:
        """`times`, and between them those at which a coefficient switches."""
        span = self.times[0], self.times[-1]
        return with_switches(self.times, switches_of(self.model, span, len(self)))

    @functools.cached_property
    def fewest_steps(self) -> int:
        """In a spacing. Two coarser sets of steps could agree, and both miss a fast forcing."""
        turns = pace_of(self.model, self.knots, self.spacing) * self.spacing / _WIDEST_TURN
        return int(np.clip(np.ceil(turns), 1, _MOST_FORCED_STEPS))

    def draw_start(self, size: int, rng: Any) -> FloatArray:
        return self.traced.initial.draw(size, rng, self.traced.dynamics, self.spacing)

    def unexplained(self, k: int, cause: str) -> Unexplained:
        y = self.record.x[k].squeeze()
        return Unexplained(
            f"No state can explain {self.record.row(k)}, which is {show(y)}: {cause}"
        )

    def zero_density(self, k: int, states: str, undefined: bool, infinite: bool) -> Unexplained:
        if k == 0 and self.observation.reads_previous and self.times[0] == self.times[1]:
            return self.unexplained(
                k,
                f"it is at the start, t = {self.times[0]:g}, where previous is the state itself. "
                "Give StateSpace an earlier t0: with dt, the first row is at t = 0, so t0=-dt.",
            )
        if infinite:
            return self.unexplained(k, "its density is infinite. Use a law without a pole there.")
        if undefined:
            return self.unexplained(
                k,
                f"the distribution that observe returns has parameters that SciPy refuses at "
                f"{states}, such as a scale that is not positive or an input that is NaN.",
            )
        return self.unexplained(
            k,
            f"its density is 0 at {states}. Check that value, mark it as NaN, or use a law with a "
            "wider support.",
        )

    def lost_note(self, lost: FloatArray) -> list[str]:
        if not lost.sum() > MOST_LOST:
            return []
        return [
            f"observe has no law at some states, as where a scale or a rate is negative. They hold "
            f"{lost.max():.2g} of the weight at {self.record.row(int(lost.argmax()))}, and count "
            "as impossible. Keep the parameters in range, as with np.maximum or np.exp."
        ]


def problems_of(
    space: StateSpace,
    records: Sequence[TimeSeries],
    inputs: Sequence[Inputs],
    blank: bool = False,
    trace: Callable[..., TracedSpace] = TracedSpace,
) -> list[Problem]:
    """Trace the model once, or for each start if events come at given times.

    `blank` records get as many columns of NaN as the model observes.
    """
    starts = [float(r.t[0]) if space.t0 is None else space.t0 for r in records]
    for record, start in zip(records, starts, strict=True):
        if start > record.t[0]:
            raise ValueError(
                f"t0 must not be after the first observation, got {start:g} and {record.t[0]:g} "
                f"for {record.name}. With dt the first row is at t = 0: pass the times as t."
            )
    end = max(float(record.t[-1]) for record in records)
    every = {name: np.concatenate([some[name] for some in inputs]) for name in inputs[0]}
    timetable = any(event.at is not None for event in space.sde.events)
    own = timetable or is_history(space.x0) or space.sde.history is not None
    origins = starts if own else [min(starts)] * len(starts)
    traced = {
        start: trace(space, (start, end if end > start else start + 1), every)
        for start in dict.fromkeys(origins)
    }
    if blank:
        width = len(traced[origins[0]].observation.families)
        records = [r._replace(x=np.full((len(r.t), width), np.nan)) for r in records]
    return list(map(Problem, map(traced.__getitem__, origins), records, inputs, starts))


def read_inputs(observe: Any, inputs: Any, records: Sequence[TimeSeries]) -> list[Inputs]:
    """Return each record's inputs, with an entry or a row for each observation."""
    for record in records:
        if not len(record.t):
            raise ValueError(f"{record.name} must have at least one row, got none.")
    if inputs is not None and not hasattr(inputs, "keys"):
        raise TypeError(f"inputs must be a dict of arrays by name, got {show(inputs)}.")
    wanted = named_parameters(observe)
    wanted.pop("previous", None)
    names = [] if inputs is None else list(inputs.keys())
    if isinstance(inputs, Mapping) and (extra := [n for n in names if n not in wanted]):
        raise ValueError(f"inputs has {extra[0]!r}, but observe has no parameter of that name.")
    if missing := [name for name, needed in wanted.items() if needed and name not in names]:
        raise ValueError(
            f"observe has the parameter {missing[0]!r}, so inputs must have an entry for it: pass "
            f"inputs={{{missing[0]!r}: values}}, with a value for each row."
        )
    columns = {name: _by_record(name, inputs[name], records) for name in names if name in wanted}
    return [{name: each[k] for name, each in columns.items()} for k in range(len(records))]


def _by_record(name: str, given: Any, records: Sequence[TimeSeries]) -> list[FloatArray]:
    label, lengths = f"inputs[{name!r}]", [len(record.t) for record in records]
    if type(given).__name__.endswith("GroupBy"):
        given = {part.key: part.data for part in parts_of(given, 1) or ()}
    parts = [given] * len(records)
    if isinstance(given, Mapping):
        parts = [given.get(record.key, ()) for record in records]
    elif records[0].key is not None and hasattr(given, "__len__"):
        if len(given) == len(records) and np.ndim(np.asarray(next(iter(given)))):
            parts = list(given)
        elif len(given) == sum(lengths):
            parts = np.split(whole := floats(label, given), np.cumsum(lengths)[:-1])
            if records[0].rows is not None:  # the records of one table may be interleaved
                parts = [getattr(given, "iloc", whole)[record.rows] for record in records]
    found = []
    for record, part, length in zip(records, parts, lengths, strict=True):
        part = _aligned(part, record.source)
        values = floats(label, part if np.ndim(part) else [part] * length)
        if values.ndim > 2 or len(values) != length:
            raise ValueError(
                f"{label} must have an entry for each of the {length:,} rows of {record.name}, got "
                f"shape {values.shape}."
            )
        found.append(values)
    return found


def _aligned(given: Any, source: Any) -> Any:
    """Put a pandas object in the order of the data, if it has the same labels in another."""
    if source is None or not hasattr(given, "iloc") or len(given) != len(source):
        return given
    if not (given.index.is_unique and given.index.nlevels == source.index.nlevels):
        return given
    places = given.index.get_indexer(source.index)
    return given.iloc[places] if places.min() >= 0 and source.index.is_unique else given


class Marginals(NamedTuple):
    """The state's law at each row. `quantiles` gives (row, d, score), and is None if normal."""

    mean: FloatArray
    variance: FloatArray
    quantiles: Callable[[], FloatArray] | None = None
    notes: Sequence[str] = ()


class FilterPass(abc.ABC):
    """One filter through one record. What takes more time or memory is made when asked for."""

    problem: Problem
    terms: FloatArray  # the log density of each row, given the earlier ones
    filtered: Marginals

    @abc.abstractmethod
    def residuals(self, rng: Any) -> FloatArray:
        """Return (row, column)."""

    @abc.abstractmethod
    def smoothed(self) -> Marginals:
        """Return the laws given the whole record."""

    @abc.abstractmethod
    def paths(self, size: int, rng: Any) -> FloatArray:
        """Return (path, row, d), given the whole record."""

    @abc.abstractmethod
    def last_states(self, size: int, rng: Any) -> FloatArray:
        """Return (path, d) at the last row."""


class Accuracy(NamedTuple):
    """The error of the log-likelihood, and what must be warned of."""

    error: float
    caveats: Sequence[str] = ()


class Outcome(NamedTuple):
    """A pass for each record. `accuracy` may cost further passes; `caveats` are known at once."""

    method: str
    setting: str
    passes: Sequence[FilterPass]
    llf: float
    accuracy: Callable[[], Accuracy]
    caveats: Sequence[str] = ()

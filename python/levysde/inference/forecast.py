"""Paths from the last observation, under parameters drawn from the estimates' own law."""

from __future__ import annotations

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from levysde._checks import FloatArray, integer
from levysde.errors import StepSizeWarning, warn
from levysde.inference.data.records import TimeSeries
from levysde.inference.likelihood import Future, Values
from levysde.inference.search.objective import REFUSALS, Objective
from levysde.laws.seeds import SeedLike, resolve_seed
from levysde.model.compiled import compile_model
from levysde.model.equation import SDE
from levysde.model.switches import switches_of
from levysde.simulation import simulate
from levysde.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 100  # of the parameters. Each needs its own tables of the law.
_MOST_SAVED, _LEAST_SAVED = 500, 20  # times
_STEPS_IN_A_SPACING, _STEPS_IN_A_PULSE, _FEWEST_IN_A_PULSE = 10, 100, 10
_MOST_STEPS = 100_000  # that are taken for the sake of pulses
_HISTORY = 3  # horizons of the record, in the picture


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Solution):
    """A `Solution` whose fan is drawn after the end of the record."""

    _record: TimeSeries

    def plot(self, ax: Axes | None = None, *, components: Any = None, tracked: Any = None) -> Axes:
        ax, record = super().plot(ax, components=components, tracked=tracked), self._record
        recent = record.t >= self.t[0] - _HISTORY * np.ptp(self.t)
        chosen = range(min(record.x.shape[1], 4)) if components is None else np.ravel(components)
        history, (low, high) = record.x[recent][:, list(chosen)], ax.get_ylim()
        ax.plot(record.t[recent], history, color="0.25", linewidth=0.8)
        margin = 0.05 * (high - low)
        ax.set_ylim(min(low, np.nanmin(history) - margin), max(high, np.nanmax(history) + margin))
        if ax.get_legend():
            ax.legend(loc="best", fontsize="small")  # the usual corner is where the fan opens
        return ax


def _draws(objective: Objective, covariance: FloatArray, count: int, rng: Any) -> FloatArray:
    """Return stratified normal draws, in logarithms for what can't be 0, that the model allows."""
    top, scale = (
        objective.point(objective.start),
        np.where(objective.logarithmic, objective.start, 1),
    )
    known = np.nan_to_num(covariance) / np.outer(scale, scale)
    errors = np.sqrt(np.diag(known)) + 1e-300
    sizes, turn = np.linalg.eigh(known / errors / errors[:, None])
    root, found = errors[:, None] * turn * np.sqrt(sizes.clip(0)), []
    strata = rng.permuted(np.tile(np.arange(count), (len(top), 1)), axis=1).T
    fresh = rng.normal(size=(100 * count, len(top)))
    for z in itertools.chain(ndtri((strata + rng.random(strata.shape)) / count), fresh):
        values = np.where(np.diag(known) > 0, objective.values(top + root @ z), objective.start)
        try:
            if objective.allows(objective.point(values)) or np.array_equal(values, objective.start):
                objective.likelihood.model(**objective.named(values))
                found.append(values)
        except REFUSALS:
            continue
        if len(found) == count:
            return np.array(found)
    raise ValueError("The model refuses nearly all values about the estimates. Simulate its sde.")


def resolving_pulses(sde: SDE, state: FloatArray, span: tuple[float, float], step: float) -> float:
    """Return a step that is at most `step`, and short beside the time between two switches."""
    model, length = compile_model(sde, span, state[None], warn=False), span[1] - span[0]
    switches = switches_of(model, span, math.ceil(length / step / _STEPS_IN_A_SPACING))
    shortest = float(np.diff(switches).min(initial=math.inf))
    if shortest < _FEWEST_IN_A_PULSE * min(step, least := length / _MOST_STEPS):
        warn(
            f"A pulse that lasts {shortest:.2g} is too short for the steps of so long a forecast, "
            "and may be missed. Pass a dt that is far shorter.",
            StepSizeWarning,
        )
    return min(step, max(shortest / _STEPS_IN_A_PULSE, least))


def record_index(record: Any, keys: list[Any]) -> int:
    """Return the place of a record that is given by its key, or else by its place."""
    if record in keys:
        return keys.index(record)
    return integer("record", record, -len(keys), len(keys) - 1)


def forecast(
    objective: Objective,
    covariance: FloatArray,
    future: Future,
    own: Callable[[Values], Values],
    horizon: float,
    dt: float | None,
    n_paths: int,
    seed: SeedLike,
    options: dict[str, Any],
) -> Forecast:
    """Return paths that continue a record, whose parameters `own` picks from all.

    `dt` is the longest step. By default that is the future's, or less where there are pulses.
    """
    equation, record, step, states, scheme = future
    options = options if scheme is None else {"scheme": scheme, **options}
    last = np.flatnonzero(~np.isnan(record.x).any(axis=1))[-1]
    start, resolved = float(record.t[last]), resolve_seed(seed)
    rows = horizon / float(np.median(np.diff(record.t)))
    saved = min(max(round(rows), 1), _MOST_SAVED)
    saved *= math.ceil(_LEAST_SAVED / saved)
    if dt is None:
        sde = equation(own(objective.named(objective.start)))
        dt = resolving_pulses(sde, record.x[last], (start, start + horizon), step)
    dt = horizon / saved / math.ceil(horizon / saved / dt - 1e-9)
    times, rng = np.linspace(start, start + horizon, saved + 1), np.random.default_rng(resolved.key)
    with np.errstate(all="ignore"):
        draws = _draws(objective, covariance, min(n_paths, _DRAWS), rng)
    runs = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for k, values in enumerate(draws):
            named = own(objective.named(values))
            sde, count = equation(named), len(range(k, n_paths, len(draws)))
            x0 = record.x[last] if sde.dim else record.x[last, 0]
            x0 = x0 if states is None else states(named, count, rng)
            span, key = (start, start + horizon), int(rng.integers(2**63))
            runs.append(
                simulate(sde, x0, span, dt, n_paths=count, save_at=times, seed=key, **options)
            )
    for category, message in {one.category: one.message for one in caught}.items():
        warn(f"For some of the parameters drawn: {message}", category)
    # Neighbouring paths have different parameters, so that any first few are a fair sample.
    order = np.argsort(np.concatenate([np.arange(k, n_paths, len(runs)) for k in range(len(runs))]))
    fields = {field.name: getattr(runs[0], field.name) for field in dataclasses.fields(Solution)}
    for name, value in fields.items():
        if isinstance(value, np.ndarray) and name != "t" and len(value) == len(runs[0].x):
            fields[name] = np.concatenate([getattr(run, name) for run in runs])[order]
    return Forecast(**{**fields, "seed": resolved.value}, _record=record)

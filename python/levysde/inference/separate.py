"""Parameters that have a value for each record."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray, choice, show
from levysde.inference.data.records import TimeSeries
from levysde.inference.likelihood import Likelihood, Values
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REMEMBERED = 8  # evaluations of each record


def read_names(separate: Any, start: Values) -> list[str]:
    """Return the argument `separate` of `fit`."""
    names = [separate] if isinstance(separate, str) else [] if separate is None else separate
    if not isinstance(names, list | tuple | set):
        raise TypeError(f"separate must be a list of names in start, got {show(separate)}.")
    return [choice("A name in separate", name, start) for name in names]


class Separate(Likelihood):
    """The sum of a likelihood for each record. Record k reads ``m`` from ``m[k]``."""

    sparse = True

    def __init__(self, parts: list[Likelihood], names: Sequence[str], every: Sequence[str]) -> None:
        if len(parts) < 2:
            raise ValueError("separate needs several records, got one. Pass a list or a groupby.")
        self.parts, self._names, self._every = parts, names, list(every)
        self.model, self.noun = self._models, parts[0].noun
        self.records = [record for part in parts for record in part.records]
        firsts = np.cumsum([0, *(len(record.x) for record in self.records)])
        self.rows = np.concatenate([part.rows + k for part, k in zip(parts, firsts, strict=False)])
        self._known: list[dict[Any, FloatArray]] = [{} for _ in parts]
        for part in parts:
            part.tolerance = 1 / math.sqrt(len(parts))

    def spread(self, by_name: Any) -> dict[str, Any]:
        """Return a start or bounds, with an entry for each record where a name is separate."""
        count = range(len(self.parts))
        return {
            self._key(name, k): by_name[name]
            for name in self._every
            if name in by_name
            for k in count
        }

    def gathered(self, values: Any) -> dict[str, Any]:
        each = [self.values_of(values, k) for k in range(len(self.parts))]
        return {
            name: np.array([one[name] for one in each]) if name in self._names else each[0][name]
            for name in self._every
        }

    def _key(self, name: str, k: int) -> str:
        return f"{name}[{self.records[k].key}]" if name in self._names else name

    def values_of(self, values: Values, k: int) -> dict[str, float]:
        return {name: values[self._key(name, k)] for name in self._every}

    def _each(self, call: Callable[..., Any], values: Values) -> list[Any]:
        return [call(part, self.values_of(values, k)) for k, part in enumerate(self.parts)]

    def _models(self, **values: float) -> list[Any]:
        return self._each(lambda part, own: part.model(**own), values)

    def terms(self, values: Values) -> FloatArray:
        found = []
        for k, (part, known) in enumerate(zip(self.parts, self._known, strict=True)):
            key = tuple((own := self.values_of(values, k)).values())
            known[key] = known.pop(key) if key in known else part.terms(own)
            found.append(known[key])
            if len(known) > _REMEMBERED:
                del known[next(iter(known))]
        return np.concatenate(found)

    def residuals(self, values: Values) -> FloatArray:
        return np.hstack(self._each(lambda part, own: part.residuals(own), values))

    def on(self, records: list[TimeSeries], values: Values) -> Likelihood:
        keys, by_key = [record.key for record in self.records], {one.key: one for one in records}
        if set(by_key) != set(keys):
            raise ValueError(
                f"data must hold the records {show(keys)}, since each has its own "
                f"{', '.join(self._names)}, got {show([record.key for record in records])}."
            )
        parts = [
            p.on([by_key[keys[k]]], self.values_of(values, k)) for k, p in enumerate(self.parts)
        ]
        return Separate(parts, self._names, self._every)

    def refine(self, values: Values, axes: Sequence[Values] = ()) -> bool:
        changed = False
        for k, part in enumerate(self.parts):
            own, moved = self.values_of(values, k), (self.values_of(axis, k) for axis in axes)
            step = functools.partial(part.refine, own, [axis for axis in moved if axis != own])
            while step():
                changed, self._known[k] = True, {}
        self.error = math.hypot(*(part.error for part in self.parts))
        self.method = ", ".join(dict.fromkeys(part.method for part in self.parts))
        self.caveats = [caveat for part in self.parts for caveat in part.caveats][:1]
        self.remarks = list(dict.fromkeys(text for part in self.parts for text in part.remarks))
        self.converged = all(part.converged for part in self.parts)
        self.blurred = any(part.blurred for part in self.parts)
        return changed

    def leaders(self) -> list[Likelihood]:
        stages = zip(*(part.leaders() for part in self.parts), strict=False)
        return [Separate(list(parts), self._names, self._every) for parts in stages]

    def equation(self, values: Values) -> SDE:
        return self.parts[0].equation(self.values_of(values, 0))

    def part(self, k: int) -> tuple[Likelihood, Callable[[Values], Values]]:
        return self.parts[k], functools.partial(self.values_of, k=k)

    def plot(self, values: Values, residuals: FloatArray, ax: Axes | None, component: int) -> Axes:
        top = self.parts[0].plot(self.values_of(values, 0), residuals, ax, component)
        for record in self.records[1:]:
            top.plot(record.t, record.x[:, component], linewidth=0.6)
        return top

"""Running statistics, as rows that a path carries."""

from __future__ import annotations

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from levysde._checks import FloatArray, show
from levysde._host.pickling import HoldsFunctions
from levysde.model.arguments import Extra
from levysde.model.packing import IMAGINARY
from levysde.model.per_path import show_argument
from levysde.model.timetable import check_times, times_come
from levysde.tracing.signature import require_t_and_x

if TYPE_CHECKING:
    from levysde.graph.symbols import Symbol
    from levysde.model.compiled import Model

Track = Mapping[str, "Statistic"]


@dataclass(frozen=True, eq=False, repr=False)
class Statistic(HoldsFunctions):
    """What the functions of `levysde.running` return."""

    kind: str
    fn: Callable[[Any, Any], Any]
    at: FloatArray | None

    @classmethod
    def checked(cls, kind: str, fn: Any, at: object) -> Statistic:
        if not callable(fn):
            raise TypeError(f"fn must be a function such as lambda t, x: x, got {show(fn)}.")
        require_t_and_x("fn", fn)
        return cls(kind, fn, None if at is None else check_times(at))

    def __repr__(self) -> str:
        at = "" if self.at is None else f", at={show_argument(self.at)}"
        return f"running.{self.kind}({show_argument(self.fn)}{at})"


def add_statistics(model: Model, track: Any) -> list[Extra]:
    """Return each statistic's row, as a keyword argument."""
    if track is None:
        return []
    if not isinstance(track, Mapping) or not all(
        isinstance(name, str) and isinstance(value, Statistic) for name, value in track.items()
    ):
        raise TypeError(
            "track must be a dict of statistics by name, such as "
            f"{{'top': levysde.running.maximum(lambda t, x: x)}}, got {show(track)}."
        )
    if model.is_large:
        return list(itertools.starmap(cast(Any, model).add_statistic, track.items()))
    extras = []
    for key, statistic in track.items():
        name = f"track[{key!r}]"
        (nodes, shape, _), is_split = model.trace_value(name, statistic.fn)
        if len(nodes) != 1 + is_split:
            raise ValueError(
                f"The function of {name} must return one number, got shape {shape[is_split:]}. "
                "Track each under a name of its own."
            )
        if is_split and statistic.kind in ("maximum", "minimum"):
            raise TypeError(
                f"The function of {name} is complex, so it has no {statistic.kind}. "
                "Use abs, .real or .imag."
            )
        for node, part in zip(nodes, ("", IMAGINARY), strict=False):
            extras.append(Extra(*_add(model, name + part, statistic, node), key + part))
    return extras


def _add(model: Model, name: str, statistic: Statistic, node: int) -> tuple[Symbol, FloatArray]:
    h, kind = model.expr(node), statistic.kind
    row = model.carry(name, {"maximum": -math.inf, "minimum": math.inf}.get(kind, 0.0))
    if statistic.at is None:
        model.step.followed.append(h)
    if statistic.at is not None:
        _sample(model, name, statistic, row, h)
    elif kind == "integral":
        _integrate(model, name, row, h)
    else:
        _follow_extreme(model, row, h, 1.0 if kind == "maximum" else -1.0)
    samples = model.graph.evaluate(model.on_path([node], 0), *model.points.as_lanes)[0]
    return row, np.where(np.isfinite(samples), samples, 1.0)


def _integrate(model: Model, name: str, row: Symbol, h: Symbol) -> None:
    step, last = model.step, model.carry(f"{name}.last")
    step.observe([(row, row + step.dt / 2 * (last + model.at_state([h], step.landed)[0]))])
    step.settle([(last, h)])


def _follow_extreme(model: Model, row: Symbol, h: Symbol, sign: float) -> None:
    step, best = model.step, np.maximum if sign > 0 else np.minimum
    record = best(row, model.at_state([h], step.landed)[0]) if model.sde.events else row
    face = step.bridge.face(step.bridge.gradient(sign * h), row - step.motion.at_start([h])[0])
    if face.loading:
        between = model.at_state([h], step.bridge.peak(sign * h, face))[0]
        record = np.where(sign * between > sign * record, between, record)  # h may be NaN there
    step.at_start([(row, h)])
    step.observe([(row, record)])
    step.settle([(row, best(row, h))])


def _sample(model: Model, name: str, statistic: Statistic, row: Symbol, h: Symbol) -> None:
    assert statistic.at is not None
    step, (start, end) = model.step, model.t_span
    slack = 1e-6 * (end - start)
    if not statistic.at.size or statistic.at[0] < start - slack or statistic.at[0] > end + slack:
        raise ValueError(
            f"The times of {name} must begin within t_span = {model.t_span}, got "
            f"{show(statistic.at)}. Leave out the earlier ones, or lengthen the span."
        )
    served, come = model.carry(f"{name}.served"), times_come(model, statistic.at)
    if statistic.kind == "sum":
        value = row + (come - served) * h
    else:
        value = np.maximum(row, h) if statistic.kind == "maximum" else np.minimum(row, h)
    step.settle([(row, np.where(come > served, value, row)), (served, come)])


def require_keywords(name: str, function: Callable[..., Any], names: list[str]) -> None:
    """Refuse a function that can't be called as ``function(t, x, **tracked)``."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(0.0, 0.0, **dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"{name} must take (t, x) and each name in track, as in lambda t, x, "
            f"{', '.join(names)}: ..., got {show_argument(function)}: {error}."
        ) from None
    except ValueError:  # An extension's function may have no signature to read.
        pass

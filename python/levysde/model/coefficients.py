"""Looks at the coefficients of a traced equation, without running it."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray
from levysde.laws.base import Law
from levysde.model.arguments import Extra
from levysde.model.compiled import Entries, Model
from levysde.model.units import takes_fired


def nodes_of(matrix: Entries) -> list[int]:
    return [node for _, _, node in matrix]


def ito_drift(model: Model, drift: Sequence[int], stratonovich: Entries) -> list[Any]:
    """Return the symbols of the drift in Itô's form, if these noises are Stratonovich's."""
    if not stratonovich:
        return list(model.exprs(drift))
    return list(
        model.exprs(drift) + model.exprs(model.graph.ito_correction(stratonovich, model.dim))
    )


def parts_of(model: Model) -> dict[str, list[int]]:
    """Return the nodes of each coefficient, and of each function in an event, by name."""
    parts = {
        "drift": list(model.drift),
        "diffusion": nodes_of(model.diffusion),
        "jump": nodes_of(model.jump),
    }
    for k, event in enumerate(() if model.is_large else model.sde.events):
        for key in "when", "crossing", "rate", "then":
            function = getattr(event, key)
            marks = [Extra(1.0, np.ones(1))] if key == "then" and event.marks is not None else []
            if key == "then" and takes_fired(event):
                parts[f"events[{k}].then"] = model.nodes(model.step.events[k]._new)
            elif callable(function):
                name = f"events[{k}].{key}"
                parts[name] = model.trace(name, function, extras=marks)[0]
    parts["mean"] = [mean.value.node for mean in model.crowd.means.values()]
    parts["lag"] = model.nodes(lag.length for lag in model.history.lags.values())
    return parts


def evaluate(model: Model, nodes: Sequence[int], t: ArrayLike, x: FloatArray) -> FloatArray:
    """Return (..., node) at the states (..., d) and the times that broadcast against them."""
    times, _ = np.broadcast_arrays(np.asarray(t, dtype=np.float64), x[..., 0])
    states = np.broadcast_to(x, (*times.shape, model.dim)).reshape(-1, model.dim)
    if model.is_large:
        found = cast(Any, model).values_at(nodes, times.ravel(), states)
        return np.asarray(found.reshape(*times.shape, len(nodes)))
    nodes = model.on_path(nodes, 0)
    with np.errstate(all="ignore"):
        values = model.graph.evaluate(nodes, times.ravel(), np.ascontiguousarray(states.T))
    return values.T.reshape(*times.shape, len(nodes))


def _varies(values: FloatArray) -> bool:
    """Whether the values change along the first axis by more than rounding."""
    return not np.allclose(values, values[:1], rtol=1e-12, atol=0, equal_nan=True)


def changes_in_time(model: Model, nodes: Sequence[int], *, beyond_span: bool = False) -> bool:
    """Whether some node does. A Python callback can only be tried, and `0 * t` does not count."""
    timed = [node for node in nodes if model.graph.depends_on_time(node)]
    if not timed:
        return False
    start, end = model.t_span
    count = 2000 if model.backend == "compiled" else 100
    golden = np.arange(count) * 0.6180339887498949 % 1  # in step with no period
    times = start + (end - start) * np.concatenate([[0, 1], golden, np.geomspace(1e-9, 1, count)])
    parts = np.array_split(times[1:], 1 + len(timed) * count // 100_000)
    if beyond_span and model.backend == "compiled":
        parts.append(end + (end - start) * np.geomspace(1e-2, 1e9, 100))
    return any(
        _varies(evaluate(model, timed, np.append(start, part)[:, None], model.points.states))
        for part in parts
    )


def require_autonomous(model: Model, subject: str, remedy: str) -> None:
    """Refuse an equation that depends on time."""
    timed = [f"events[{k}]" for k, event in enumerate(model.sde.events) if event.at is not None]
    for name, nodes in parts_of(model).items():
        timed += [name] * changes_in_time(model, nodes, beyond_span=True)
    if timed:
        raise ValueError(
            f"{subject} needs an autonomous equation, but the {timed[0]} of sde depends on time. "
            + remedy
        )


def depends_on_state(model: Model, nodes: Sequence[int]) -> bool:
    """Whether some node does. A Python callback can only be tried."""
    if model.is_large:  # it is asked only of the noise
        return bool(nodes) and (callable(model.sde.diffusion) or callable(model.sde.jump))
    nodes = [node for node in nodes if model.graph.depends_on_state(node)]
    if not nodes or model.backend == "compiled":
        return bool(nodes)
    return _varies(evaluate(model, nodes, model.points.times, model.points.states[:, None]))


def acting_laws(model: Model) -> dict[int, Law]:
    """Return the law of each column of `jump` that is not zero."""
    laws = model.laws[: 1 + max((column for _, column, _ in model.jump), default=0)]
    by_column = [law for law in laws for _ in range(law.dim or 1)]
    return {column: by_column[column] for _, column, _ in model.jump if by_column}

"""Traces functions that take more than (t, x): marks, tracked statistics, per-path numbers."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.model.per_path import Met, PerPath, WithNumbers, without_numbers
from levysde.tracing.backends import Traced, add_function
from levysde.tracing.calling import UserFunction
from levysde.tracing.comparison import Translation
from levysde.tracing.points import Points

if TYPE_CHECKING:
    from levysde.model.compiled import Model


class Extra(NamedTuple):
    """A further argument: its expression, values to try it at, and its keyword if it has one."""

    value: Any
    samples: FloatArray
    keyword: str | None = None


def add_with_extras(
    model: Model,
    user: UserFunction,
    points: Points,
    domain: tuple[FloatArray, FloatArray] | None,
    inputs: Sequence[int] | None,
    extras: Sequence[Extra],
) -> tuple[Traced, str | None]:
    """Add a function of `inputs` and `extras`, and of each per-path number that it is seen to use.

    All of them are laid end to end as the state, so that any backend serves them. Inputs of None
    are the state itself.
    """
    found: list[Translation] = []
    numbers: list[PerPath] = []
    if not extras:
        try:
            added = without_numbers(add_function, model.graph, user, points, domain, found)
            return _at(model, added, inputs, found)
        except Met as met:
            numbers, found = [met.args[0]], []
    inputs = model.nodes(model.reported) if inputs is None else inputs
    keywords = [extra.keyword for extra in extras if extra.keyword is not None]
    while True:
        every = [*extras, *(_as_extra(model, number, len(points.times)) for number in numbers)]
        function = WithNumbers(user.function, numbers, keywords)
        columns = [np.resize(extra.samples, len(points.times)) for extra in every]
        unbounded = np.full(len(every), np.inf)
        traced, advice = add_function(
            model.graph,
            UserFunction(user.name, function, user.sizes + (None,) * len(every)),
            Points(points.times, np.column_stack([points.states, *columns])),
            domain and (np.append(domain[0], -unbounded), np.append(domain[1], unbounded)),
            found,
        )
        if not function.met:
            break
        numbers += function.met.values()
        found.clear()
    function.met = None
    arguments = [*inputs, *model.nodes(extra.value for extra in every)]
    return _at(model, (traced, advice), arguments, found)


def _at(
    model: Model,
    added: tuple[Traced, str | None],
    state: Sequence[int] | None,
    found: list[Translation],
) -> tuple[Traced, str | None]:
    """Probes run on state inputs, so the arguments stand in that place until they pass."""
    traced, advice = added
    model.translations += [translation._replace(arguments=state) for translation in found]
    if state is None:
        return added
    return traced._replace(nodes=model.graph.substitute_state(traced.nodes, state)), advice


def _as_extra(model: Model, number: PerPath, n_samples: int) -> Extra:
    paths = np.linspace(0, len(number.values) - 1, n_samples).astype(int)
    return Extra(model.expr(model.constant(number)), number.values[paths])


def on_path(function: Callable[..., Any], numbers: Sequence[PerPath], path: int) -> Any:
    """Return a function of (t, x) as one path sees it."""
    bound, values = WithNumbers(function, numbers), [number.values[path] for number in numbers]
    return (lambda t, x: bound(t, x, *values)) if numbers else function

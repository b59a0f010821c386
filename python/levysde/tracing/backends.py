"""Gives one function the fastest backend that agrees with it."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.errors import RULED_OUT, warn
from levysde.graph.trace import MAX_OPERATIONS, Obstacle
from levysde.tracing.batching import why_not_batches
from levysde.tracing.callbacks import Pointwise, Vectorized
from levysde.tracing.calling import NoValue, Shape, UserFunction
from levysde.tracing.comparison import Translation
from levysde.tracing.origins import lock_for, place_of, python_code
from levysde.tracing.points import Points, inside
from levysde.tracing.probing import Sample, graph_mismatch, sample, try_at
from levysde.tracing.purity import require_pure
from levysde.tracing.sweeps import trace_or_repeat
from levysde.tracing.tracer import Attempt, never_returns, state_nodes

Backend = Literal["compiled", "vectorized", "pointwise"]
FASTEST_FIRST: tuple[Backend, ...] = ("compiled", "vectorized", "pointwise")

_COEFFICIENTS = ("drift", "diffusion", "jump")
_NO_RESET = (
    "That changes its own copy, and never the path. To reset the state use levysde.Event, and to "
    "keep it within bounds use domain= with boundary=. If only the formula is meant, start with "
    "x = x.copy()."
)
_ONE_PATH = (
    "x is the state of one path, not of all, so its mean is x and its spread is 0. For an average "
    "over the paths, take a parameter mean, as in lambda t, x, mean: mean(x) - x."
)
_DISAGREES = Obstacle("gives other values on floats than when it is traced")
_LOST_ERROR = Obstacle("is true or false, and so has no NaN for a branch that raises")


class Traced(NamedTuple):
    """A function in the graph: a node for each entry of its result, in row-major order."""

    nodes: list[int]
    shape: Shape
    backend: Backend


def add_function(
    graph: _core.Graph,
    user: UserFunction,
    points: Points,
    domain: tuple[FloatArray, FloatArray] | None,
    translations: list[Translation] | None = None,
) -> tuple[Traced, str | None]:
    """Add a function of the state to the graph. If it is slow, also say why and what to do.

    If it is compiled, it joins the `translations`, which the engine checks where a run goes.
    """
    dim = points.states.shape[1]
    with np.errstate(all="ignore"), lock_for(user.function):
        attempt = trace_or_repeat(graph, user, points.times, dim)
        if attempt.trace.room < 0 and never_returns(python_code(user.function)):
            raise ValueError(
                f"{user.name} is too large: it has no return statement, and is still running after "
                f"{MAX_OPERATIONS:,} operations."
            )
        passed = attempt.passed and not RULED_OUT.get() and attempt.passed.get(points)
        truth = passed or sample(user, points)
        if not all(truth.defined) and (extended := up_to_the_end(user, points)) is not user:
            return add_function(graph, extended, points, domain, translations)
        if truth.values.size == 0:
            raise ValueError(f"{user.name} must return at least one number, got an empty result.")
        obstacle = None if passed else _obstacle(attempt, user, truth)
        if obstacle or attempt.passed is None:
            require_pure(user, truth, attempt, thorough=obstacle is not None)
        else:
            attempt.passed.clear()
            attempt.passed[points] = truth
        if (place := attempt.trace.resets) and user.name in _COEFFICIENTS:
            warn(f"{user.name} assigns to x under a condition ({place}). {_NO_RESET}", UserWarning)
        if place := attempt.trace.averages:
            warn(f"{user.name} takes a statistic of one number ({place}). {_ONE_PATH}", UserWarning)
        if obstacle is None:
            if translations is not None:
                translations.append(Translation.of(user, attempt, truth, domain))
            return Traced(attempt.nodes, truth.shape, "compiled"), None

        extremes = np.outer([1e30, -1e30, 1e-30], np.ones(dim))
        vectorized = Vectorized(user, truth)
        why_not = why_not_batches(
            vectorized, points, extremes if domain is None else inside(extremes, *domain)
        )
    callback = Pointwise(user, truth) if why_not else vectorized
    nodes = graph.call(callback, state_nodes(graph, dim), math.prod(truth.shape))
    place = obstacle.place or place_of(user.function)
    cause = f"{user.name} {obstacle.cause}" + f" ({place})" * bool(place)
    if why_not:
        advice = f"{cause}. {why_not}, so Python is called once per path."
    else:
        advice = f"{cause}, so Python is called once per batch of paths."
    advice += f" {obstacle.cure}." * bool(obstacle.cure)
    told = any(name == user.name for name, _ in RULED_OUT.get())
    return Traced(nodes, truth.shape, "pointwise" if why_not else "vectorized"), advice * (not told)


def up_to_the_end(user: UserFunction, points: Points) -> UserFunction:
    """Give a table with a value for each step, such as ``u[int(t / dt)]``, its limit at the end."""
    start, end, state = min(points.times), max(points.times), points.states[0]
    before = min(end - 1e-9 * (end - start), math.nextafter(end, start))
    at_end, at_last = (try_at(user, t, state.copy()) for t in (end, before))
    runs_out = isinstance(at_end, NoValue) and isinstance(at_end.error, LookupError)
    if not runs_out or isinstance(at_last, NoValue):
        return user
    return user._replace(function=_until(before, user.function))


def _until(last: float, function: Callable[..., Any]) -> Callable[..., Any]:
    def limited(t: float, *arguments: Any) -> Any:
        return function(min(t, last), *arguments)

    vars(limited)["__wrapped__"] = function
    return limited


def _obstacle(attempt: Attempt, user: UserFunction, truth: Sample) -> Obstacle | None:
    if attempt.trace.obstacle is not None:
        return attempt.trace.obstacle
    if (user.name, "compiled") in RULED_OUT.get() or attempt.shape != truth.shape:
        return _DISAGREES
    if graph_mismatch(attempt.trace.graph, attempt.nodes, user, truth, truth):
        return _DISAGREES
    if attempt.errors and user.name not in (*_COEFFICIENTS, "the history"):
        return _LOST_ERROR if np.isin(truth.values[:, truth.defined], (0, 1)).all() else None
    return None

"""What a function gives on plain floats: the truth that every faster form must match."""

import math
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, show
from levysde.tracing.calling import NoValue, Shape, UserFunction, require_shape
from levysde.tracing.diagnosis import describe
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.points import Points
from levysde.tracing.references import generator_states, generators_in_reach

_FLOATS = {float, np.float64}
_PURE = (
    "It must be a pure function of its arguments: put noise in diffusion or levy, and memory in "
    "further components of the state."
)


class Sample(NamedTuple):
    """A function's values at the points, one column each, and NaN where it has none."""

    points: Points
    shape: Shape
    values: FloatArray
    defined: list[bool]


def try_at(user: UserFunction, t: float, state: FloatArray) -> Any:
    """Evaluate at a point that no path need ever reach, so that the function may refuse it."""
    try:
        return user.at(t, state)
    except Exception as error:
        pass_on_interruption(error)
        return NoValue(error)


def sample(user: UserFunction, points: Points, shape: Shape | None = None) -> Sample:
    """Evaluate at every point. Without `shape` the first point is the start, which must work."""
    times, states = points.times, points.states
    if not shape and (floats := _all_floats(user, times, points.first_components)):
        return Sample(points, (), np.array([floats]), [True] * len(times))
    results = [try_at(user, t, state) for t, state in zip(times, states.copy(), strict=True)]
    defined = [type(result) is not NoValue for result in results]
    if shape is None:
        if not all(defined):
            _refuse_undefined(user, points, results)
        shape = getattr(results[defined.index(True)], "shape", ())
    for i, result in enumerate(results):
        if defined[i]:
            require_shape(user, times[i], states[i], result, shape)
        else:
            results[i] = np.full(shape, math.nan)
    return Sample(points, shape, np.array(results).reshape(len(times), -1).T, defined)


def _all_floats(user: UserFunction, times: list[float], xs: list[Any]) -> list[float] | None:
    """Serve the usual scalar function quickly, since a parameter sweep pays this on every run."""
    if user.sizes != (None,):
        return None
    try:
        results = list(map(user.function, times, xs))
    except Exception as error:
        pass_on_interruption(error)
        return None
    return results if len(results) == len(times) and set(map(type, results)) <= _FLOATS else None


def _refuse_undefined(user: UserFunction, points: Points, results: list[Any]) -> None:
    times, states = points.times, points.states
    if isinstance(results[0], NoValue):
        user.at(times[0], states[0].copy())  # raises again, unless it is a matter of arithmetic
    for t, result in zip(times, results, strict=True):
        if _is_complex(result) and all(_is_complex(try_at(user, t, x)) for x in states.copy()):
            raise ValueError(describe(user, t, states[0]))
    if all(isinstance(result, NoValue) for result in results):
        raise ValueError(
            f"{user.name} has no value at any point tried: {describe(user, times[0], states[0])}"
        ) from results[0].error


def _is_complex(result: Any) -> bool:
    return isinstance(result, NoValue) and result.error is None


def require_pure(user: UserFunction, first: Sample, *, thorough: bool) -> None:
    """Refuse a function that answers differently the second time, or that draws random numbers.

    Watching the generators finds a draw that seldom alters the value, such as a rare event.
    """
    times, states = first.points.times, first.points.states
    generators = generators_in_reach(user.function)
    if not (thorough or generators or first.shape):
        repeated = _all_floats(user, times[:1], first.points.first_components)
        if repeated is not None and repeated[0] == first.values[0, 0]:
            return
    before = generator_states(generators)
    for i in range(len(times) - 1, -1, -1) if thorough else (2, 0):
        if first.defined[i]:
            second, earlier = try_at(user, times[i], states[i].copy()), first.values[:, i]
            second = second.error if isinstance(second, NoValue) else second
            if not _same(second, earlier):
                raise ValueError(
                    f"{user.name} is random or keeps state: {user.call_text(times[i], states[i])} "
                    f"gave {show(earlier.reshape(first.shape))} and then {show(second)}. {_PURE}"
                )
    if generator_states(generators) != before:
        raise ValueError(f"{user.name} draws random numbers. {_PURE}")


def _same(repeated: Any, earlier: FloatArray) -> bool:
    if not isinstance(repeated, float | np.ndarray) or np.size(repeated) != earlier.size:
        return False
    if (np.ravel(repeated) == earlier).all():
        return True
    # Not bit for bit: a BLAS may sum in an order that depends on the alignment of its arrays.
    slack = 1e-14 * np.max(np.abs(earlier), where=np.isfinite(earlier), initial=0.0)
    return np.allclose(np.ravel(repeated), earlier, rtol=0, atol=slack, equal_nan=True)


def agrees(values: FloatArray, truth: FloatArray, slack: FloatArray | float = 0.0) -> bool:
    """Compare wherever the truth is finite. Elsewhere a simplified formula may do better."""
    close = np.abs(values - truth) <= 1e-11 * np.abs(truth) + slack
    return bool(close.all() or (close | ~np.isfinite(truth)).all())


def rounding_floor(truth: FloatArray) -> FloatArray:
    """Return, per result, the size below which a difference may be cancellation at a zero."""
    sizes = np.sort(np.where(np.isfinite(truth), np.abs(truth), 0.0), axis=1)
    floor: FloatArray = 1e-13 * sizes[:, sizes.shape[1] // 2, np.newaxis]
    return floor


def graph_agrees(graph: _core.Graph, nodes: list[int], truth: Sample) -> bool:
    """Run the nodes on the engine's own tape, and compare them with the function."""
    times, states = truth.points.as_lanes
    values = graph.evaluate(nodes, times, states)
    if all(map(math.isclose, values.flat, truth.values.flat)) or agrees(values, truth.values):
        return True
    # An ill-conditioned formula, or a float32 parameter, rounds differently on the tape. Allow
    # what a change of the arguments in their seventh digit would do.
    slack = rounding_floor(truth.values) + 1e-6 * np.abs(truth.values)
    for phase in range(4):
        nudge = 1e-7 * np.cos(phase * 1.9 + 2.4 * np.arange(len(states) + 1))[:, np.newaxis]
        nudged_times = np.clip(times * (1 + nudge[0]), times.min(), times.max())
        change = np.abs(graph.evaluate(nodes, nudged_times, states * (1 + nudge[1:])) - values)
        slack += np.where(np.isfinite(change), change, 0.0)
    return agrees(values, truth.values, slack)

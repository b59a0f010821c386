"""What a function gives on plain floats: the truth that every faster form must match."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, show
from levysde.errors import MismatchError
from levysde.tracing.calling import NoValue, Shape, UserFunction, require_shape
from levysde.tracing.diagnosis import describe
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.points import Points

_FLOATS = {float, np.float64}
_TOLERANCE = 1e-11
_FEW = 64  # values, which Python compares sooner than NumPy
_is_close = functools.partial(math.isclose, rel_tol=_TOLERANCE)
_SMALLEST = 1e-290  # below which one order of operations underflows, and another does not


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


def differs(values: FloatArray, truth: FloatArray, slack: FloatArray | float = 0.0) -> Any:
    """Compare wherever the truth is finite. Elsewhere a simplified formula may do better."""
    return np.isfinite(truth) & ~(np.abs(values - truth) <= _TOLERANCE * np.abs(truth) + slack)


def agrees(values: FloatArray, truth: FloatArray, slack: FloatArray | float = 0.0) -> bool:
    """Whether nothing `differs`."""
    if values.size <= _FEW and all(map(_is_close, values.ravel().tolist(), truth.ravel().tolist())):
        return True
    return not differs(values, truth, slack).any()


def rounding_floor(truth: FloatArray) -> FloatArray:
    """Return, per result, the size below which a difference may be cancellation at a zero."""
    sizes = np.sort(np.where(np.isfinite(truth), np.abs(truth), 0.0), axis=1)
    floor: FloatArray = 1e-13 * sizes[:, sizes.shape[1] // 2, np.newaxis] + _SMALLEST
    return floor


def graph_mismatch(
    graph: _core.Graph, nodes: list[int], user: UserFunction, truth: Sample, probed: Sample
) -> MismatchError | None:
    """Run the nodes on the engine's own tape, and compare them with the function."""
    times, states = truth.points.as_lanes
    values = graph.evaluate(nodes, times, states)
    if agrees(values, truth.values):
        return None
    # An ill-conditioned formula, or a float32 parameter, rounds differently on the tape. Allow
    # what a change of the arguments in their seventh digit would do.
    slack = rounding_floor(probed.values) + 1e-6 * np.abs(truth.values)
    span = min(probed.points.times), max(probed.points.times)
    for phase in range(4):
        nudge = 1e-7 * np.cos(phase * 1.9 + 2.4 * np.arange(len(states) + 1))[:, np.newaxis]
        nudged = np.clip(times * (1 + nudge[0]), *span), states * (1 + nudge[1:])
        change = np.abs(graph.evaluate(nodes, *nudged) - values)
        slack += np.where(np.isfinite(change), change, 0.0)
    wrong = differs(values, truth.values, slack)
    if wrong.any() and user.sizes == (None,):
        # Accept a count such as (x > 0) + (x > 1), which NumPy's booleans would turn into an or.
        on_floats = user._replace(function=lambda t, x: user.function(t, float(x)))
        counted = sample(on_floats, truth.points, truth.shape).values
        wrong &= differs(values, counted, slack) | ~np.isfinite(counted)
    return mismatch(user, truth, values, wrong, "compiled")


def mismatch(
    user: UserFunction, truth: Sample, values: FloatArray, wrong: Any, backend: str
) -> MismatchError | None:
    """Describe the first entry that is wrong, if any is."""
    if not wrong.any():
        return None
    point, entry = np.argwhere(wrong.T)[0]
    call = user.call_text(truth.points.times[point], truth.points.states[point])
    index = "".join(f"[{i}]" for i in np.unravel_index(entry, truth.shape)) if truth.shape else ""
    how = "when compiled" if backend == "compiled" else "in a batch of states, which it mixes"
    expected, found = (show(float(each[entry, point])) for each in (truth.values, values))
    return MismatchError(f"{call}{index} is {expected}, but {found} {how}.", user.name, backend)

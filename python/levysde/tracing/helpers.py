"""Functions for use inside coefficients. They work on floats, on arrays and under tracing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde._checks import FloatArray, real_array, show
from levysde.graph.symbols import SCALARS, Symbol, apply, array_of, elementwise, symbolic
from levysde.graph.trace import ACTIVE, Trace
from levysde.tracing.batching import why_not_batches
from levysde.tracing.callbacks import Pointwise, Vectorized
from levysde.tracing.calling import UserFunction
from levysde.tracing.points import Points
from levysde.tracing.probing import sample


def signed_power(x: Any, p: Any) -> Any:
    """Return sign(x) |x|^p, the power that stays real for a negative base.

    Parameters
    ----------
    x, p : float or array_like
        The base and the exponent. They broadcast.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.signed_power(-4.0, 0.5)
    -2.0
    """
    if type(x) is float and type(p) is float and 0 < p <= 1:  # the usual call, on a function of t
        return math.copysign(abs(x) ** p, x)
    if type(x) is Symbol and isinstance(p, SCALARS):
        return apply("signed_power", x, p)
    if object in (np.asarray(x).dtype, np.asarray(p).dtype):
        return elementwise("signed_power", x, p)
    base = real_array("x", x)
    return np.sign(base) * np.abs(base) ** real_array("p", p)


def of_time(fn: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap any function of time alone, so that the model around it still runs compiled.

    The function is evaluated at the times of the grid, for many paths at once.

    Parameters
    ----------
    fn : callable
        A pure function of one float, such as a spline, a table or an ``if``. It returns a number,
        or an array of fixed shape.

    Returns
    -------
    callable
        The same function. Given an array of times, it returns a value for each.

    Examples
    --------
    >>> import levysde as ls
    >>> level = ls.of_time(lambda t: 1.0 if t < 1 else 3.0)
    >>> sde = ls.SDE(drift=lambda t, x: level(t) - x)
    >>> level([0.5, 1.5])
    array([1., 3.])
    """
    if not callable(fn):
        raise TypeError(f"of_time needs a function of t, got {show(fn)}.")
    return fn if isinstance(fn, OfTime) else OfTime(fn)


class OfTime:
    """What `of_time` returns."""

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self.__wrapped__ = fn  # the name that the search for random generators follows

    def __repr__(self) -> str:
        fn = self.__wrapped__
        return f"of_time({getattr(fn, '__name__', type(fn).__name__)})"

    def __call__(self, t: Any) -> Any:
        if type(t) is Symbol:
            return self._trace(t)
        if isinstance(t, float) or np.ndim(t) == 0:
            value = self.__wrapped__(float(t))
            return value if isinstance(value, float) else np.asarray(value)[()]
        times = np.asarray(t)
        values = np.array([self(time) for time in times.flat])
        values = values.reshape(times.shape + values.shape[1:])
        return symbolic(values) if values.dtype == object else values

    def _on_float(self, _: float, t: Any) -> Any:
        return self.__wrapped__(float(t)) if isinstance(t, float) else self.__wrapped__(t)

    def _on_rows(self, _: float, t: Any) -> Any:
        """Serve a function that puts the times on the first axis, as SciPy's splines do."""
        return (
            self._on_float(_, t)
            if isinstance(t, float)
            else np.moveaxis(self.__wrapped__(t), 0, -1)
        )

    def _trace(self, t: Symbol) -> Any:
        trace, graph = t.trace, t.trace.graph
        if graph.depends_on_input(t.node):
            trace.refuse(
                "passes {} to a function wrapped in of_time", "Call it unwrapped", [t.node]
            )
        times = np.array(trace.times)
        arguments = graph.evaluate([t.node], times, np.zeros((1, len(times))))
        callback = self._callback(arguments[np.isfinite(arguments)])
        return _results(trace, callback, [t.node])

    def _callback(self, times: FloatArray) -> Pointwise:
        """Return the engine's callback, in which the times play the part of states."""
        user = UserFunction(repr(self), self._on_float, (None,))
        column = times.reshape(-1, 1)
        probed = sample(user, Points([math.nan] * len(times), column))
        for function in (self._on_float, self._on_rows)[: 2 if probed.shape else 1]:
            callback = Vectorized(user._replace(function=function), probed)
            if not why_not_batches(callback, Points([math.nan], column)) and _any_window(
                callback, column.T
            ):
                return callback
        return Pointwise(user, probed)


def call_of_time(
    trace: Trace, function: Callable[..., Any], nodes: list[int], samples: FloatArray
) -> Any:
    """Return the symbols of ``function(nan, *values)``, for nodes that depend on t alone."""
    user = UserFunction("a function of t", function, (None,) * len(nodes))
    token = ACTIVE.set(None)  # as it will be in the run
    try:
        probed = sample(user, Points([math.nan] * len(samples), samples))
    finally:
        ACTIVE.reset(token)
    return _results(trace, Pointwise(user, probed), nodes)


def _results(trace: Trace, callback: Pointwise, arguments: list[int]) -> Any:
    nodes = trace.graph.call(callback, arguments, math.prod(callback.shape))
    return array_of(trace, np.reshape(nodes, callback.shape))


def _any_window(callback: Vectorized, times: FloatArray) -> bool:
    """Tell whether the bits are the same however the times are cut up, as a run's must be."""
    whole = callback.unaudited(math.nan, times.copy())
    cut = np.split(times.copy(), [1, 2, 5], axis=1)
    parts = [callback.unaudited(math.nan, part) for part in cut if part.size]
    return np.array_equal(whole, np.hstack(parts), equal_nan=True)

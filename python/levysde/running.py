"""Statistics of a path, for ``track=``. They are kept as the path runs, so no path is stored.

Each takes a function ``fn(t, x)`` that returns one number, and is traced like a coefficient.

Examples
--------
>>> import levysde as ls
>>> track = {"top": ls.running.maximum(lambda t, x: x)}
>>> sde = ls.SDE(diffusion=1.0)
>>> f = lambda t, x, top: top
>>> round(ls.expectation(sde, f, 0.0, (0, 1), 0.25, n_paths=10**5, track=track, seed=1).value, 1)
0.8
"""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from levysde.errors import usual_errstate
from levysde.model.statistics import Statistic

__all__ = ["integral", "maximum", "minimum", "sum"]


@usual_errstate
def integral(fn: Callable[[Any, Any], Any]) -> Statistic:
    """The integral of ``fn(s, X_s)`` from the start to t, by the trapezoidal rule on the grid.

    Examples
    --------
    >>> import levysde as ls
    >>> track = {"area": ls.running.integral(lambda t, x: x)}
    >>> ls.simulate(ls.SDE(drift=1.0), 0.0, (0, 2), 1.0, track=track).tracked["area"]
    array([[0. , 0.5, 2. ]])
    """
    return Statistic.checked("integral", fn, None)


@usual_errstate
def maximum(fn: Callable[[Any, Any], Any], at: ArrayLike | None = None) -> Statistic:
    """The largest ``fn(s, X_s)`` so far: over all times s, or over the times `at`.

    Between grid points the Brownian bridge gives the maximum. Each of the times `at` is read at
    the first grid point that is not before it, and until the first one the value is -inf.

    Examples
    --------
    >>> import levysde as ls
    >>> track = {"top": ls.running.maximum(lambda t, x: x, at=[1, 2])}
    >>> ls.simulate(ls.SDE(drift=1.0), 0.0, (0, 3), 1.0, track=track).tracked["top"]
    array([[-inf,   1.,   2.,   2.]])
    """
    return Statistic.checked("maximum", fn, at)


@usual_errstate
def minimum(fn: Callable[[Any, Any], Any], at: ArrayLike | None = None) -> Statistic:
    """The smallest ``fn(s, X_s)`` so far, as `maximum` gives the largest.

    Examples
    --------
    >>> import levysde as ls
    >>> track = {"low": ls.running.minimum(lambda t, x: abs(x))}
    >>> ls.simulate(ls.SDE(drift=1.0), -1.0, (0, 2), 1.0, track=track).tracked["low"]
    array([[1., 0., 0.]])
    """
    return Statistic.checked("minimum", fn, at)


@usual_errstate
def sum(fn: Callable[[Any, Any], Any], at: ArrayLike) -> Statistic:
    """The sum of ``fn(s, X_s)`` over the times s in `at` so far.

    Each time is read at the first grid point that is not before it.

    Examples
    --------
    >>> import levysde as ls
    >>> track = {"total": ls.running.sum(lambda t, x: x, at=[1, 3])}
    >>> ls.simulate(ls.SDE(drift=1.0), 0.0, (0, 3), 1.0, track=track).tracked["total"]
    array([[0., 1., 1., 4.]])
    """
    if at is None:
        raise TypeError("at must list the times to sum over. For all times, use running.integral.")
    return Statistic.checked("sum", fn, at)

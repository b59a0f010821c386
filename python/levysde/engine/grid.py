"""The uniform time grid, and times on it."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray, finite_array, positive, show

MAX_STEPS = 5 * 10**10
_EPSILON = float(np.finfo(np.float64).eps)


class Grid(NamedTuple):
    """`n_steps` equal steps. `precision` is that of the numbers the user gave for them."""

    start: float
    end: float
    n_steps: int
    precision: float = _EPSILON

    @property
    def span(self) -> tuple[float, float]:
        return self.start, self.end

    @property
    def dt(self) -> float:
        return (self.end - self.start) / self.n_steps

    def times(self, steps: Any) -> FloatArray:
        """Return the times of these grid points, to the bit as the engine has them."""
        return np.where(np.equal(steps, self.n_steps), self.end, self.start + steps * self.dt)

    def all_times(self) -> FloatArray:
        """Return `times` of every point, in place: for one path, copies cost as much as steps."""
        times = np.arange(0.0, (self.n_steps + 0.5) * self.dt, self.dt)  # k dt, in one pass
        if self.start:
            times += self.start
        times[-1] = self.end
        return times

    def refined(self, factor: int) -> "Grid":
        """Return the grid with each step cut into `factor`."""
        return _checked(self._replace(n_steps=self.n_steps * factor), "dt")

    def locate(self, name: str, times: object) -> tuple[FloatArray, NDArray[np.int64]]:
        """Check a time or increasing times; return them, and the grid point at or before each."""
        values = np.array(finite_array(name, times), ndmin=1)
        if values.ndim != 1 or values.size == 0:
            raise ValueError(f"{name} must be a time or a list of times, got {show(times)}.")
        if values.size > 1 and (unsorted := values[1:] <= values[:-1]).any():
            k = unsorted.argmax()
            raise ValueError(
                f"{name} must be increasing, got {values[k + 1]} after {values[k]}. "
                "Sort it and drop repeats, for instance with np.unique."
            )
        # Sums such as np.cumsum([0.1] * n) carry more than one rounding error.
        reach = max(abs(self.start), abs(self.end)) / self.dt
        rounding = 2 * max(self.precision, _precision(times)) * reach
        slack = min(max(rounding, min(1e-11 * reach, 1e-6)), 0.5)
        for time in values.item(0), values.item(-1):
            if not -slack <= (time - self.start) / self.dt <= self.n_steps + slack:
                raise ValueError(
                    f"{name} must lie within t_span = {self.span}, got {time}. "
                    "Leave that time out or lengthen the span."
                )
        steps = ((values - self.start) / self.dt + slack).astype(np.int64)
        return values, np.minimum(steps, self.n_steps)


def _precision(value: object) -> float:
    if isinstance(value, tuple | list):
        return max(map(_precision, [*value[:2], *value[-1:]]), default=_EPSILON)
    if isinstance(value, float | int):
        return _EPSILON
    # pandas' own dtypes, such as Float32, name the NumPy dtype that they stand for.
    own = getattr(getattr(value, "dtype", None), "numpy_dtype", None)
    dtype = np.asarray(value).dtype if own is None else own
    return max(float(np.finfo(dtype).eps), _EPSILON) if dtype.kind == "f" else _EPSILON


def check_span(t_span: object) -> tuple[float, float]:
    """Return ``(start, end)`` as floats, with start < end."""
    span = finite_array("t_span", t_span)
    if span.shape != (2,):
        raise ValueError(f"t_span must be a pair (start, end), such as (0, 1), got {show(t_span)}.")
    start, end = span.tolist()
    if not 0 < end - start < math.inf:
        raise ValueError(
            f"t_span must run forward over a finite length, got {(start, end)}. "
            "Pass (start, end) with start < end."
        )
    return start, end


def _too_many_steps(name: str, dt: float, n_steps: float) -> ValueError:
    return ValueError(
        f"{name} = {dt:g} would take {n_steps:.3g} steps, and the limit is {MAX_STEPS:.0e}. "
        "Use a larger step or a shorter span."
    )


def _checked(grid: Grid, name: str) -> Grid:
    if grid.n_steps > MAX_STEPS:
        raise _too_many_steps(name, grid.dt, grid.n_steps)
    if grid.dt < 2 * math.ulp(max(abs(grid.start), abs(grid.end))):
        raise ValueError(
            f"{name} = {grid.dt:g} is lost to rounding at the times in t_span = {grid.span}. "
            "Measure time from a nearer origin."
        )
    return grid


def make_grid(t_span: object, dt: object, name: str = "dt") -> Grid:
    """Return the grid with the largest step that divides the span and is not above `dt`."""
    start, end = check_span(t_span)
    if dt is None:
        raise TypeError(
            f"{name} must be a number, got None. If you don't know the step, pass the spacing of "
            "the output and scheme='adaptive'."
        )
    step = positive(name, dt)
    ratio = (end - start) / step
    if ratio > 2 * MAX_STEPS:
        raise _too_many_steps(name, step, ratio)
    n_steps = round(ratio) if abs(ratio - round(ratio)) <= 1e-6 * ratio else math.ceil(ratio)
    precision = max(_precision(t_span), _precision(dt))
    return _checked(Grid(start, end, max(n_steps, 1), precision), name)

"""What `escape_probability` and `escape_time` return."""

from __future__ import annotations

from dataclasses import dataclass

from levysde import plotting
from levysde._checks import FloatArray
from levysde.estimates.results import Result, estimate_table
from levysde.plotting import Axes

_DRAWN = 12


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EscapeEstimate(Result):
    """The chance of a rare escape, or its mean time.

    Attributes
    ----------
    value, stderr : float
        At the step `dt`.
    step_error : float
        The estimate of `value` less the equation's own; NaN with ``check_step=False``.
    interval : (float, float)
        At 95%, for sampling and the step together. Unbounded if the estimate can't be trusted.
    converged : bool
        Whether it can be trusted, and the relative standard error has come down to `rtol`.
    paths : list of (t, x)
        The last stretches of escaping paths, drawn by their probability, at every few steps. The
        last point is the exit.
    cost : int
        All the path-steps taken, with those of the checks.
    quantity : {"probability", "mean time"}
    n_repeats, dt, n_failed, seed, backend, notes
    """

    quantity: str
    value: float
    stderr: float
    step_error: float
    interval: tuple[float, float]
    converged: bool
    paths: list[tuple[FloatArray, FloatArray]]
    cost: int
    n_repeats: int
    dt: float

    @property
    def extrapolated(self) -> float:
        """`value` less `step_error`."""
        return self.value - self.step_error

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        title = f"Escape at dt = {self.dt:g}: {state} after {self.cost:.2g} path-steps"
        figures = self.value, self.stderr, self.interval, self.step_error
        return estimate_table(title, {"of": [self.quantity]}, *figures, self.notes)

    def plot(self, ax: Axes | None = None, *, components: int | tuple[int, int] = (0, 1)) -> Axes:
        """Draw some escaping paths: one component against time, or two against each other."""
        ax = plotting.axes_or_new(ax)
        for t, x in self.paths[:_DRAWN]:
            since = t - t[-1] if self.quantity == "mean time" else t
            points, labels = plotting.view(since, x, components)
            (line,) = ax.plot(*points, linewidth=0.9, alpha=0.8)
            ax.plot(*(axis[-1] for axis in points), "o", color=line.get_color(), markersize=4)
            shifted = labels[0] == "t" and self.quantity == "mean time"
            ax.set(xlabel="time from the escape" if shifted else labels[0], ylabel=labels[1])
        return ax

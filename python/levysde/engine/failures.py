"""Why paths fail, and what the user is told about it."""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levysde import _core
from levysde._checks import FloatArray, counted, show
from levysde.engine.grid import Grid
from levysde.tracing.model import Model

MOST_FIRINGS = 100_000  # of the events with a rate, in one step of one path


class PathStatus(enum.IntEnum):
    """The codes in `Solution.status`. Each has a `cause` and an `advice`.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: x**3)
    >>> sol = ls.simulate(sde, 5.0, (0, 1), 0.01, on_failure="ignore")
    >>> ls.PathStatus(sol.status[0]).name
    'NO_ROOT'
    """

    OK = 0
    OVERFLOW = 1
    UNDEFINED = 2
    LEFT_DOMAIN = 3
    NO_ROOT = 4
    NO_FLOW = 5
    BAD_RATE = 6
    RUNAWAY = 7

    @property
    def cause(self) -> str:
        """What happened to a path with this status."""
        return _TEXTS[self][0]

    @property
    def advice(self) -> str:
        """What to try."""
        return _TEXTS[self][1]


_TEXTS = {
    PathStatus.OK: ("it reached the end", "Nothing is needed."),
    PathStatus.OVERFLOW: (
        "it overflowed",
        "Try scheme='semi-implicit' if the scheme is explicit, a smaller dt, or lighter tails.",
    ),
    PathStatus.UNDEFINED: (
        "a coefficient was NaN",
        "If the path should not get there, as below 0 under a square root, give the equation a "
        "domain and boundary='truncate', 'reflect' or 'absorb'; or try a smaller dt.",
    ),
    PathStatus.LEFT_DOMAIN: (
        "it left the domain",
        "Say what it should do there with boundary='truncate', 'reflect' or 'absorb', or try a "
        "smaller dt. The semi-implicit scheme stays inside only if the drift repels it.",
    ),
    PathStatus.NO_ROOT: (
        "the implicit step had no root, so the path blew up or met a singularity of the drift",
        "Try a smaller dt, and check the sign of the drift. Near a pole, give a domain; with a "
        "domain, check that the drift points into it.",
    ),
    PathStatus.NO_FLOW: (
        "the Marcus flow of one jump blew up or could not be resolved",
        "Try a jump coefficient that grows more slowly, or a law with lighter tails.",
    ),
    PathStatus.BAD_RATE: (
        "the rate of an event was negative, infinite or NaN",
        "If the rate is meant to stop at 0, write it with np.maximum(..., 0).",
    ),
    PathStatus.RUNAWAY: (
        f"its events ran away, towards more than {MOST_FIRINGS:,} firings in one step",
        "If the process does not explode, use a smaller dt, or a diffusion for large counts.",
    ),
}


class Failure(NamedTuple):
    path: int
    status: PathStatus
    last_time: float
    time: float
    state: FloatArray


class Tally(NamedTuple):
    """The failures among some paths, and the first path, time and dt that showed several roots."""

    n_paths: int = 0
    n_failed: int = 0
    first: Failure | None = None
    several_roots: tuple[int, float, float] | None = None

    def then(self, later: "Tally") -> "Tally":
        return Tally(
            self.n_paths + later.n_paths,
            self.n_failed + later.n_failed,
            self.first or later.first,
            self.several_roots or later.several_roots,
        )


def tally(run: _core.Run, first_path: int, grid: Grid, strides: Sequence[int]) -> Tally:
    """Summarise a finished run."""
    status, root_steps = run.status(), run.several_roots_step()
    first = several_roots = None
    if n_failed := int(np.count_nonzero(status)):
        i = int(np.argmax(status > 0))
        before, after = grid.times(run.failed_step()[i] - np.array([1, 0])).tolist()
        first = Failure(
            first_path + i, PathStatus(status[i]), before, after, run.last_state()[i, : run.dim()]
        )
    if np.count_nonzero(root_steps):
        i = int(np.argmax(root_steps > 0))
        # Of the levels that stepped just then, the coarsest is at fault if any is.
        stride = max(k for k in strides if root_steps[i] % k == 0)
        several_roots = first_path + i, float(grid.times(root_steps[i])), grid.dt * stride
    return Tally(len(status), n_failed, first, several_roots)


def describe_failures(total: Tally, first: Failure, model: Model) -> str:
    """Give the count, the first path with its time and state, the cause and what to try."""
    state = show(first.state[0] if model.scalar else first.state)
    before, after = (
        model.explain(t, first.state, first.path, nearby=first.status is PathStatus.NO_ROOT)
        for t in (first.last_time, first.time)
    )
    sentences = [
        f"{total.n_failed:,} of {counted(total.n_paths, 'path')} failed; a failed path is NaN from",
        f"then on. The first is path {first.path}, at t = {first.time:.10g}, on its step from",
        f"x = {state}: {first.status.cause}.",
        before or after,
        first.status.advice,
    ]
    if first.status is PathStatus.NO_ROOT and model.sde.boundary == "fail":
        sentences.append(
            "If noise carries paths beyond an edge, as below 0 under a square root, give a domain "
            "and boundary='truncate', 'reflect' or 'absorb'."
        )
    if first.status is PathStatus.NO_ROOT and model.dim > 1:
        sentences.append(
            "In a system the drift must be continuous: write np.sign as a steep np.tanh."
        )
    return " ".join(filter(None, sentences))


def describe_several_roots(path: int, time: float, dt: float) -> str:
    return (
        f"The implicit step may have several roots: on path {path} at t = {time:.10g}, "
        f"y - dt drift(t, y) is not increasing (dt = {dt:g}). Use a smaller dt; "
        "check_assumptions(sde, t_span).max_dt gives the bound."
    )

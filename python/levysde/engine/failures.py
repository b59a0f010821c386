"""Counts the paths that failed, and tells the user."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray, counted, show
from levysde.engine.grid import Grid
from levysde.errors import PathFailureError, PathFailureWarning, StepSizeWarning, warn
from levysde.model.compiled import Model
from levysde.model.status import PathStatus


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


def tally(
    run: _core.Run, first_path: int, grid: Grid, strides: Sequence[int], since: int = 0
) -> Tally:
    """Summarise a run. The first failure is sought among those at grid points from `since` on."""
    status, root_steps = run.status(), run.several_roots_step()
    first = several_roots = None
    if n_failed := int(np.count_nonzero(status)):
        i = int(np.argmax((status > 0) & (run.failed_step() >= since)))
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


def report(
    total: Tally, model: Model, on_failure: str, origins: NDArray[np.int64] | None = None
) -> None:
    """Warn of several roots, and warn or raise if paths failed. See `Share` for `origins`."""
    if total.several_roots is not None:
        warn(describe_several_roots(*total.several_roots), StepSizeWarning)
    if total.first is not None and on_failure != "ignore":
        origin = total.first.path if origins is None else int(origins[total.first.path])
        message = describe_failures(total, total.first, model, origin)
        if on_failure == "raise":
            raise PathFailureError(message)
        warn(message, PathFailureWarning)


def describe_failures(total: Tally, first: Failure, model: Model, origin: int) -> str:
    """Give the count, the first path with its time and state, the cause and what to try."""
    state = show(model.shown(first.state))
    before, after = (
        model.explain(t, first.state, origin, nearby=first.status is PathStatus.NO_ROOT)
        for t in (first.last_time, first.time)
    )
    sentences = [
        f"{total.n_failed:,} of {counted(total.n_paths, 'path')} failed; a failed path is NaN from",
        f"then on. The first is path {first.path}, at t = {first.time:.10g}, on its step from",
        f"x = {state}: {first.status.cause}.",
        before or after,
        first.status.advice,
    ]
    if first.status is PathStatus.NO_ROOT and not model.walls.act:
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

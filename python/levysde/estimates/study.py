"""One call of a study: its set-up, its runs, and the notes on what limits its estimate."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from levysde._checks import FloatArray, counted
from levysde.engine.job import Share
from levysde.engine.runner import Runner
from levysde.engine.start import in_real_form, initial_states
from levysde.errors import EstimateWarning, warn
from levysde.estimates.results import ComplexShape, Result
from levysde.estimates.tails import Tails, describe_heavy_tail
from levysde.graph.symbols import SymbolArray
from levysde.model.compiled import Model
from levysde.model.equation import SDE
from levysde.model.per_path import numbers_in
from levysde.model.statistics import Track, add_statistics, require_keywords

AnyResult = TypeVar("AnyResult", bound=Result)


def study_start(
    sde: SDE, x0: Any, t0: float, n_paths: object, default: int | None = None
) -> tuple[SDE, FloatArray]:
    """Return the equation in real form, and x0. The paths are counted once all is traced."""
    sde, x0 = in_real_form(sde, x0, t0, n_paths)
    count = default if n_paths is None and not numbers_in(x0) else n_paths
    return sde, initial_states(sde, x0, count)[0]


def study_share(model: Model, x0: FloatArray, n_paths: object, default: int | None = None) -> Share:
    """Return as many paths as were asked for, or as there are `per_path` numbers, or `default`."""
    count = model.n_paths or (len(x0) if len(x0) > 1 else default) if n_paths is None else n_paths
    if count is None:
        raise TypeError("n_paths is needed, unless the model has per_path numbers. Pass n_paths=.")
    _, count = initial_states(model.sde, x0, count)
    model.count_paths(count)
    return Share(range(count), x0)


def trace_quantity(
    model: Model, f: Callable[..., Any], track: Track | None = None
) -> tuple[SymbolArray, tuple[int, ...]]:
    """Trace a function of the time, the reported state and, by keyword, the tracked statistics.

    Return its values on the finest level, in a row, and the shape that it gave them.
    """
    if (statistics := add_statistics(model, track)) and callable(f):
        require_keywords("f", f, list(track or ()))
    (nodes, shape, _), is_split = model.trace_value("f", f, statistics)
    if is_split:
        nodes, shape = np.reshape(nodes, (2, -1)).T.ravel().tolist(), ComplexShape(shape[1:])
    return model.exprs(nodes), shape


class Study(Runner):
    """A runner that collects the notes for a result."""

    def __enter__(self) -> "Study":
        super().__enter__()
        self.notes: list[str] = []
        return self

    def caution(self, note: str, warning: str | None = None) -> None:
        """Warn once, and keep the note."""
        if note not in self.notes:
            self.notes.append(note)
            warn(warning or note, EstimateWarning)

    def judge_values(self, finite: bool, tails: Tails) -> bool:
        """Return whether the values of f allow a standard error, and warn if they don't."""
        if self.estimates_void:
            return False
        if (index := tails.index_below(2)) is not None:
            self.caution(
                f"The tail index of f is about {index:.2g}, so stderr can't be trusted.",
                f"{describe_heavy_tail('values of f', index)} Average something bounded, such as "
                "an indicator, or use a law with lighter tails.",
            )
        elif not finite:
            self.caution(
                "f was NaN or overflowed on some paths.",
                "f was NaN, infinite or too large to square on some paths, so the estimate or its "
                "standard error is not finite. Define f wherever paths go, or rescale it.",
            )
        return finite and index is None

    def result(self, kind: type[AnyResult], model: Model, **fields: Any) -> AnyResult:
        """Return a result of this kind, with the attributes that all share."""
        outcome = "there is no estimate" if self.estimates_void else "the estimate is over the rest"
        failed = [f"{counted(self.n_failed, 'path')} failed, so {outcome}."] * bool(self.n_failed)
        notes, seed = (*failed, *self.notes), self.seed.value
        return kind(n_failed=self.n_failed, seed=seed, backend=model.backend, notes=notes, **fields)

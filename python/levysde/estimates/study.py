"""One call of a study: its runs, and the notes on what limits its estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from levysde._checks import counted
from levysde.engine.runner import Runner
from levysde.errors import EstimateWarning, warn
from levysde.estimates.results import Result
from levysde.estimates.tails import Tails, describe_heavy_tail

if TYPE_CHECKING:
    from levysde.model.compiled import Model

AnyResult = TypeVar("AnyResult", bound=Result)


class Study(Runner):
    """A runner that collects the notes for a result."""

    def __enter__(self) -> Study:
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
        return kind(
            n_failed=self.n_failed,
            seed=self.seed.value,
            backend=model.backend,
            notes=(*failed, *self.notes),
            **fields,
        )

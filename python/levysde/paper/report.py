"""What an experiment hands back, and the table that the command prints."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from levysde.estimates.tables import table
from levysde.plotting import Axes


class Settings(NamedTuple):
    seed: int
    order_paths: tuple[int, ...]
    ensemble_paths: int


class Row(NamedTuple):
    """One measured value, with its 95% interval, beside what the paper says."""

    experiment: str
    quantity: str
    paths: int | None
    paper: str
    measured: float
    interval: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()


class Experiment(NamedTuple):
    """Rows for the table, the numbers behind them, and a function to draw each panel."""

    rows: list[Row]
    data: dict[str, Any]
    panels: list[Callable[[Axes], object]]


def summary(rows: Sequence[Row]) -> str:
    """Return the table. A row that its study had doubts about is marked."""
    lines = []
    for i, row in enumerate(rows):
        interval = "" if row.interval is None else "({:.3f}, {:.3f})".format(*row.interval)
        name = "" if i and rows[i - 1].experiment == row.experiment else row.experiment
        measured = f"{row.measured:.3f}", interval + " *" * bool(row.notes)
        lines.append([name, row.quantity, row.paths or "", row.paper, *measured])
    doubts = dict.fromkeys(note.partition(":")[0] for row in rows for note in row.notes)
    return table(
        "The paper's claims and the measured values",
        ["experiment", "quantity", "paths", "paper", "measured", "95% interval"],
        lines,
        [f"* {'; '.join(doubts)}. The details are in results.json."] if doubts else [],
        most_rows=len(lines),
    )


def plain(value: Any) -> Any:
    """Return what strict JSON can hold: a number that is not finite becomes null."""
    if isinstance(value, Row):
        value = value._asdict()
    elif dataclasses.is_dataclass(value):
        value = vars(value)
    elif isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value

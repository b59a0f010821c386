"""What the results of the studies share, and the table that estimates print as."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from levysde._checks import FloatArray
from levysde.estimates.tables import table

Estimate: TypeAlias = Any  # a float for one number, else an array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The attributes that `Study.result` fills in."""

    n_failed: int
    seed: int | np.random.SeedSequence
    backend: str
    notes: tuple[str, ...]


def as_estimate(values: FloatArray, shape: tuple[int, ...]) -> Estimate:
    return values.reshape(shape) if shape else float(values.item())


def labels(shape: tuple[int, ...]) -> list[str]:
    """Name each of the values that f returns."""
    return [f"f{list(index)}" if index else "f" for index in np.ndindex(shape)]


def estimate_table(
    title: str,
    keys: dict[str, Sequence[object]],
    value: Estimate,
    stderr: Estimate,
    interval: tuple[Estimate, Estimate],
    step_error: Estimate = np.nan,
    notes: Iterable[str] = (),
) -> str:
    """Return the columns of `keys`, and then each entry to the digits that `stderr` resolves."""
    has_step = not np.isnan(step_error).all()
    columns = map(np.ravel, np.broadcast_arrays(value, stderr, step_error, *interval))
    rows = []
    for *key, mean, error, step, low, high in zip(*keys.values(), *columns, strict=True):
        with np.errstate(all="ignore"):
            resolved = np.log10(abs(mean) / error)
        digits = int(resolved + 3) if 1 < resolved < 13 else 4  # beyond 13, stderr is rounding
        errors = [float(f"{each:.2g}") for each in (error, step)[: 1 + has_step]]
        rows.append([*key, f"{mean:.{digits}g}", *errors, f"{low:.{digits}g} to {high:.{digits}g}"])
    header = [*keys, "value", "stderr", *["step error"] * has_step, "95% interval"]
    return table(title, header, rows, notes)

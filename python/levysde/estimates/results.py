"""What the results of the studies share, and the table that estimates print as."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from levysde._checks import FloatArray
from levysde.errors import usual_errstate
from levysde.estimates.tables import table
from levysde.model.packing import joined
from levysde.plotting import part_names

Estimate: TypeAlias = Any  # a float for one number, else an array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """The attributes that `Study.result` fills in."""

    n_failed: int
    seed: int | np.random.SeedSequence
    backend: str
    notes: tuple[str, ...]

    def __init_subclass__(cls) -> None:
        usual_errstate(cls)


class ComplexShape(tuple[int, ...]):
    """The shape of a complex quantity, whose values come with each entry's two parts in a row."""


def as_estimate(
    values: FloatArray, shape: tuple[int, ...], join: Callable[[Any, Any], Any] = joined
) -> Estimate:
    """Give the values their shape. A size, such as an error, names how to `join` its parts."""
    if isinstance(shape, ComplexShape):
        values = join(*values.reshape(-1, 2).T).reshape(shape)
        return values if shape else values.item()
    return values.reshape(shape) if shape else float(values.item())


def labels(shape: tuple[int, ...]) -> list[str]:
    """Name each of the values that f returns."""
    names = [f"f{list(index)}" if index else "f" for index in np.ndindex(shape)]
    return part_names(names) if isinstance(shape, ComplexShape) else names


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
    columns = map(np.ravel, np.broadcast_arrays(value, np.real(stderr), step_error, *interval))
    rows = []
    for *key, mean, error, step, low, high in zip(*keys.values(), *columns, strict=True):
        with np.errstate(all="ignore"):
            resolved = np.log10(abs(mean) / error)
        digits = int(resolved + 3) if 1 < resolved < 13 else 4  # beyond 13, stderr is rounding
        errors = [_rounded(each) for each in (error, step)[: 1 + has_step]]
        rows.append([*key, f"{mean:.{digits}g}", *errors, f"{low:.{digits}g} to {high:.{digits}g}"])
    header = [*keys, "value", "stderr", *["step error"] * has_step, "95% interval"]
    return table(title, header, rows, notes)


def _rounded(error: Any) -> float | str:
    return f"{error:.2g}" if np.iscomplexobj(error) else float(f"{error:.2g}")

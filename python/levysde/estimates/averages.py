"""Averages over paths that are reduced where they run, and what such an estimate prints as."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from levysde._checks import FloatArray, counted
from levysde.engine.job import Batch
from levysde.engine.moments import MomentSum, merge
from levysde.engine.runner import Runner
from levysde.errors import EstimateWarning, warn
from levysde.estimates.tails import Tails, describe_heavy_tail

Estimate: TypeAlias = Any  # a float for one number, else an array

NORMAL_975 = 1.959963984540054


class Average(NamedTuple):
    """The results of a `Moments` watch and of a `Record` watch whose tails are to be tested."""

    moments: FloatArray
    tails: Tails

    @classmethod
    def of_batch(cls, batch: Batch) -> Average:
        moments, values = batch.results
        return cls(moments, Tails.of(np.moveaxis(values, 0, -1)))

    @classmethod
    def total(cls, batches: Iterable[Average]) -> Average:
        """Merge the batches of one run."""
        moments, tails = MomentSum(), None
        for batch in batches:
            moments.add(batch.moments)
            tails = batch.tails if tails is None else tails.merged(batch.tails)
        assert tails is not None
        return cls(moments.total(), tails)

    def merged(self, later: Average) -> Average:
        return Average(merge(self.moments, later.moments), self.tails.merged(later.tails))

    @property
    def n_alive(self) -> FloatArray:
        return self.moments[..., 0]

    @property
    def mean(self) -> FloatArray:
        return np.where(self.n_alive > 0, self.moments[..., 1], np.nan)

    @property
    def variance(self) -> FloatArray:
        return self.moments[..., 2] / np.where(self.n_alive > 1, self.n_alive - 1, np.nan)

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.moments).all())


def as_estimate(values: FloatArray, shape: tuple[int, ...]) -> Estimate:
    return values.reshape(shape) if shape else float(values.item())


def warn_of_values(finite: bool, tails: Tails) -> list[str]:
    """Warn if the values of f allow no standard error, and return a note for the table."""
    if (index := tails.index_below(2)) is not None:
        remedy = "Average something bounded, such as an indicator, or use a law with lighter tails."
        warn(f"{describe_heavy_tail('values of f', index)} {remedy}", EstimateWarning)
        return [f"The tail index of f is about {index:.2g}, so stderr can't be trusted."]
    if not finite:
        warn(
            "f was NaN, infinite or too large to square on some paths, so the estimate or its "
            "standard error is not finite. Define f wherever paths go, or rescale it.",
            EstimateWarning,
        )
        return ["f was NaN or overflowed on some paths."]
    return []


def failure_notes(runner: Runner) -> list[str]:
    if not runner.n_failed:
        return []
    outcome = "there is no estimate" if runner.estimates_void else "the estimate is over the rest"
    return [f"{counted(runner.n_failed, 'path')} failed, so {outcome}."]


def labels(shape: tuple[int, ...]) -> list[str]:
    """Name each of the values that f returns."""
    return [f"f{list(index)}" if index else "f" for index in np.ndindex(shape)]


def estimate_cells(
    value: Estimate,
    stderr: Estimate,
    interval: tuple[Estimate, Estimate],
    step_error: Estimate = np.nan,
) -> tuple[list[str], list[list[float | str]]]:
    """Return the titles after the value's, and each entry to the digits that `stderr` resolves."""
    has_step = not np.isnan(step_error).all()
    columns = np.broadcast_arrays(value, stderr, step_error, *interval)
    rows: list[list[float | str]] = []
    for mean, error, step, low, high in zip(*map(np.ravel, columns), strict=True):
        with np.errstate(all="ignore"):
            resolved = np.log10(abs(mean) / error)
        digits = int(resolved + 3) if 1 < resolved < 13 else 4  # beyond 13, stderr is rounding
        errors = [float(f"{each:.2g}") for each in (error, step)[: 1 + has_step]]
        rows.append([f"{mean:.{digits}g}", *errors, f"{low:.{digits}g} to {high:.{digits}g}"])
    return ["stderr", *["step error"] * has_step, "95% interval"], rows


def student_975(count: FloatArray) -> FloatArray:
    """Return the 97.5% point of Student's law for a mean of so many values."""
    if count.min() > 1000:  # one term of the expansion gives six digits, and spares an import
        return NORMAL_975 + (NORMAL_975**3 + NORMAL_975) / (4 * (count - 1))
    from scipy.special import stdtrit

    return np.asarray(stdtrit(count - 1, 0.975))

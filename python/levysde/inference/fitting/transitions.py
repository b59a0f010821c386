"""The pairs of neighbouring rows, whose densities multiply to the likelihood."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray, show
from levysde.inference.data.records import TimeSeries

_SHORT = 10  # rows, over which one record of several may stand still by rounding


class NoDensity(ValueError):
    """The model gives the data no likelihood, at these values of its parameters."""


@dataclasses.dataclass(frozen=True)
class Transitions:
    """From `start` at the time `t` to `end` at ``t + dt``. States have shape (d, n).

    `dt` has one entry if the spacing is even. `rows` counts the ends through all the records.
    """

    records: list[TimeSeries]
    rows: NDArray[np.intp]
    t: FloatArray
    dt: FloatArray
    start: FloatArray
    end: FloatArray

    def __len__(self) -> int:
        return len(self.t)

    @property
    def span(self) -> tuple[float, float]:
        return float(self.t.min()), float((self.t + self.dt).max())

    @functools.cached_property
    def range(self) -> FloatArray:
        """The least and the greatest value of each component, in any row."""
        x = np.concatenate([record.x for record in self.records])
        return np.array([np.nanmin(x, axis=0), np.nanmax(x, axis=0)])

    def thinned(self, most: int) -> "Transitions":
        """Return at most this many, from all over the data."""
        return self if len(self) <= most else self.subset(scattered(len(self), most))

    def subset(self, kept: Any) -> "Transitions":
        dt = self.dt[kept] if self.dt.size > 1 else self.dt
        states = (np.ascontiguousarray(x[:, kept]) for x in (self.start, self.end))
        return Transitions(self.records, self.rows[kept], self.t[kept], dt, *states)

    def chunks(self, size: int) -> Iterator["Transitions"]:
        return (self.subset(slice(k, k + size)) for k in range(0, len(self), size))

    def row(self, k: int) -> str:
        """Name the row in which a transition ends."""
        row, records = int(self.rows[k]), iter(self.records)
        while row >= len((record := next(records)).x):
            row -= len(record.x)
        return record.row(row)

    def require(self, good: NDArray[np.bool_], fault: str) -> None:
        """Refuse the model at the first transition that is not `good`."""
        if good.all():
            return
        k = int(np.argmin(good))
        move = f"from {show(self.start[:, k].squeeze())} to {show(self.end[:, k].squeeze())}"
        raise NoDensity(f"In the step to {self.row(k)}, {move}, {fault}")


def scattered(total: int, count: int) -> NDArray[np.intp]:
    """Return about `count` places below `total`, in step with no period."""
    turns, chosen = np.arange(count) * 0.6180339887498949, np.zeros(total, bool)
    chosen[((turns - np.floor(turns)) * total).astype(np.intp)] = True
    return np.flatnonzero(chosen)


def transitions_of(records: list[TimeSeries], n_parameters: int) -> Transitions:
    """Return the transitions. None crosses a gap, or joins two records."""
    x = np.concatenate([record.x for record in records])
    t = np.concatenate([record.t for record in records])
    seen = ~np.isnan(x)
    follows = np.concatenate([np.arange(len(record.t)) > 0 for record in records])
    rows = np.flatnonzero(follows & seen.all(axis=1) & np.roll(seen.all(axis=1), 1))
    if x.shape[1] > 1 and seen.any() and not seen.any(axis=0).all():
        raise ValueError(
            f"Component {np.argmin(seen.any(axis=0))} of data is NaN in every row. fit needs every "
            "component to be observed."
        )
    if len(rows) <= n_parameters:
        raise ValueError(
            f"data has {len(rows)} pairs of neighbouring rows without a gap, and must have more "
            f"than the {n_parameters} parameters. If gaps part most rows, drop the gaps and pass "
            "the times as t."
        )
    start, end = (np.ascontiguousarray(x[k].T) for k in (rows - 1, rows))
    if n_parameters:
        _require_movement(records, (start == end).all(axis=1))
    dt = t[rows] - t[rows - 1]
    if np.ptp(dt) <= 1e-9 * dt[0] + 1e-15 * np.abs(t).max():
        dt = dt.mean(keepdims=True)
    return Transitions(records, rows, t[rows - 1], dt, start, end)


def _require_movement(records: list[TimeSeries], never_moves: NDArray[np.bool_]) -> None:
    for record in records:
        for i, column in enumerate(record.x.T):
            seen = np.flatnonzero(~np.isnan(column))
            if not seen.size:
                continue
            if never_moves[i] or (seen.size > _SHORT and not np.ptp(column[seen])):
                what = f"Component {i} of {record.name}" if len(never_moves) > 1 else record.name
                raise ValueError(
                    f"{what} is constant: it stays at {column[seen[0]]} from "
                    f"{record.row(int(seen[0]))} on, so it has no noise to fit."
                )


def require_inside(records: list[TimeSeries], low: FloatArray, high: FloatArray) -> None:
    """Refuse the first row outside the model's domain."""
    for record in records:
        if (outside := ((record.x < low) | (record.x > high)).any(axis=1)).any():
            k = int(np.argmax(outside))
            raise NoDensity(
                f"The value {show(record.x[k].squeeze())} in {record.row(k)} is outside the "
                f"model's domain ({show(low.squeeze())}, {show(high.squeeze())}). Widen the "
                "domain, or make that row a gap with NaN."
            )

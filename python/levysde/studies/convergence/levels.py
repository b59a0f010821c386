"""The step sizes of a convergence study, as levels of one coupled run."""

from typing import Literal, NamedTuple

import numpy as np

from levysde._checks import FloatArray, real_array, show
from levysde.engine.grid import Grid, make_grid

Against = Literal["halving", "reference", "exact"]

_MOST_STEP_SIZES = 64
_SAFE_RATIO = 8
# An exact solution has no grid, so a time average looks at it this often in each step.
_LOOKS_PER_STEP = 8


class Pair(NamedTuple):
    """A step size and the finer one that it is compared on, in steps of the finest grid."""

    coarse: int
    fine: int


class Levels(NamedTuple):
    grid: Grid
    pairs: list[Pair]
    against: Against

    @property
    def dts(self) -> FloatArray:
        length = self.grid.end - self.grid.start
        return np.array([length / (self.grid.n_steps // pair.coarse) for pair in self.pairs])

    @property
    def caveat(self) -> str | None:
        """Why the reference may bend the slope. The interval can't show that."""
        ratio = self.pairs[-1].coarse
        if self.against != "reference" or ratio >= _SAFE_RATIO:
            return None
        return (
            f"reference_dt = {self.grid.dt:g} is only {ratio} times below the smallest of dts, so "
            f"the order reads too high. Take one {_SAFE_RATIO} or more times smaller, or none."
        )

    @property
    def strides(self) -> list[int]:
        finer = [] if self.against == "exact" else [pair.fine for pair in self.pairs]
        return sorted({1, *finer, *(pair.coarse for pair in self.pairs)})


def plan_levels(
    t_span: object, dts: object, reference_dt: object, *, exact: bool, between_steps: bool
) -> Levels:
    """Check the step sizes. `between_steps` says that an error is wanted between grid points."""
    if exact and reference_dt is not None:
        raise ValueError(
            f"Both exact and reference_dt = {show(reference_dt)} were given. Pass one of them."
        )
    grids = _grids(t_span, dts)
    finest = grids[-1]
    if reference_dt is not None:
        reference = make_grid(t_span, reference_dt, "reference_dt")
        if reference.n_steps <= finest.n_steps:
            raise ValueError(
                f"reference_dt must be below the smallest of dts, {finest.dt:g}, got "
                f"{reference.dt:g}. Take one {_SAFE_RATIO} or more times smaller."
            )
        _require_nested(grids, reference, "reference_dt")
        pairs = [Pair(reference.n_steps // grid.n_steps, 1) for grid in grids]
        return Levels(reference, pairs, "reference")
    _require_nested(grids, finest, "the smallest of dts")
    parts = 2 if not exact else _LOOKS_PER_STEP if between_steps else 1
    ratios = [finest.n_steps // grid.n_steps for grid in grids]
    pairs = [Pair(parts * ratio, ratio) for ratio in ratios]
    return Levels(finest.refined(parts), pairs, "exact" if exact else "halving")


def _grids(t_span: object, dts: object) -> list[Grid]:
    steps = real_array("dts", dts)
    if steps.ndim != 1 or not 2 <= len(steps) <= _MOST_STEP_SIZES:
        raise ValueError(
            f"dts must be a list of 2 to {_MOST_STEP_SIZES} step sizes, such as "
            f"2.0 ** -np.arange(5, 10), got {show(dts)}."
        )
    grids = sorted((make_grid(t_span, dt, "dts") for dt in steps), key=lambda grid: grid.n_steps)
    if len({grid.n_steps for grid in grids}) < len(grids):
        raise ValueError(
            f"dts must cut t_span into different numbers of steps, but {show(steps)} give "
            f"{show([grid.n_steps for grid in grids])}. Drop the repeats."
        )
    return grids


def _require_nested(grids: list[Grid], finest: Grid, name: str) -> None:
    for grid in grids:
        if finest.n_steps % grid.n_steps:
            raise ValueError(
                f"The steps don't nest, so they can't share a noise path: dt = {grid.dt:g} in dts "
                f"cuts t_span into {grid.n_steps:,} steps, which does not divide the "
                f"{finest.n_steps:,} of {name}, {finest.dt:g}. Use steps such as "
                f"{grid.end - grid.start:.17g} / 2.0 ** np.arange(5, 10)."
            )

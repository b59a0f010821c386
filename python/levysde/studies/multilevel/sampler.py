"""Runs the levels of a multilevel estimate, and keeps their averages."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Moments, Record
from levysde.estimates.averages import Average
from levysde.estimates.step_error.resolution import Resolution
from levysde.estimates.study import Study
from levysde.estimates.tails import Tails
from levysde.graph.symbols import SymbolArray
from levysde.model.compiled import Model
from levysde.studies.multilevel.ladder import Ladder

_FEWEST_RESOLVED = 3  # levels, for two corrections between steps that see what the equation does


def cost_per_path(grid: Grid, level: int) -> int:
    return grid.n_steps * 3 << (level - 1) if level else grid.n_steps


@dataclass(eq=False)
class LevelSampler:
    """The levels' averages, each on its own ensemble of paths."""

    study: Study
    model: Model
    grid: Grid
    x0: FloatArray
    values: SymbolArray
    resolution: Resolution
    averages: dict[int, Average] = field(default_factory=dict)

    @property
    def first_resolved(self) -> int:
        """The first level whose step resolves the equation's fastest rate."""
        stiffness = self.resolution.rate.value * self.grid.dt
        return math.ceil(math.log2(stiffness) - 1e-3) if stiffness > 1 else 0

    def bias(self) -> FloatArray:
        """Return the likely bound on the corrections to come, which only resolved levels show."""
        ladder = self.ladder()
        if len(ladder.counts) < self.first_resolved + _FEWEST_RESOLVED:
            return np.full(ladder.means.shape[1], np.inf)
        return ladder.bias(self.resolution.order, self.first_resolved)

    def extend(self, level: int, n_paths: int) -> None:
        """Bring a level up to this many paths."""
        earlier = self.averages.get(level)
        paths = range(earlier.tails.size if earlier else 0, n_paths)
        if not paths:
            return
        grid = self.grid.refined(1 << level)
        end = range(grid.n_steps, grid.n_steps + 1)
        change = self.values - self.model.on_level(self.values, 1) if level else self.values
        nodes = self.model.nodes
        observers = Moments(nodes(change), end), Record(nodes(self.values), end)
        job = Job(self.model, grid, observers, strides=(1, 2) if level else (1,), ensemble=level)
        added = Average.total(self.study.map(job, Share(paths, self.x0), Average.of_batch))
        self.averages[level] = earlier.merged(added) if earlier else added

    def ladder(self) -> Ladder:
        parts = self.averages.values()
        with np.errstate(over="ignore"):
            span = np.max([part.tails.span() for part in parts], axis=0)
        return Ladder(
            counts=np.array([part.tails.size for part in parts], np.float64),
            costs=np.array([cost_per_path(self.grid, k) for k in self.averages], np.float64),
            means=np.concatenate([part.mean for part in parts]),
            variances=np.concatenate([part.variance for part in parts]),
            unseen=np.concatenate([np.where(part.tails.sparse(), span, 0) for part in parts]),
        )

    def tails(self) -> Tails:
        return functools.reduce(Tails.merged, (a.tails for a in self.averages.values()))

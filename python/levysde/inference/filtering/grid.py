"""The filter and the smoother for one component, as masses that the generator moves on a grid."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import ndtri

from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.errors import EstimateWarning, warn
from levysde.inference.filtering.chain import MarkovChain
from levysde.inference.filtering.observation import residuals_of
from levysde.inference.filtering.problem import SCORES, FilterPass, Marginals, Problem

_VALUES_AT_ONCE = 1 << 16
_UNDERFLOW = -300  # a log density, below its largest, that counts as none
_CANCELLED = 0.3  # a sum over the sum of its terms' sizes, below which negative masses rule it
_ROUNDING = 1e-100
_NEGATIVE_SHARE = 2e-3  # of a step's law, that sampled paths may leave out
_MOST_PATH_NODES = 1500


class GridPass(FilterPass):
    """Masses may be slightly negative, as the generator is of high order.

    Attributes
    ----------
    modes, peaks : ndarray
        For each row, the node with the largest mass, and that mass.
    lost, escaped : ndarray
        The mass at which `observe` has no law, and the mass that has left the domain.
    """

    def __init__(
        self, problem: Problem, chain: MarkovChain, report: Callable[[int], object]
    ) -> None:
        self.problem, self.chain, self._x = problem, chain, chain.line.nodes
        self._moves = chain.moves(problem)
        self.terms, self.lost, self.escaped = np.zeros((3, len(problem)))
        found, block = [], []
        for k, masses in enumerate(self._forward()):
            block.append(masses)
            if len(block) == 64 or k == len(problem) - 1:
                table, block = np.array(block), []
                found.append((*self._moments(table), table.argmax(axis=1), table.max(axis=1)))
                report(len(table))
        mean, variance, self.modes, self.peaks = map(np.concatenate, zip(*found, strict=True))
        self._last, self.is_fixed = masses, chain.is_point and problem.times[0] == problem.times[1]
        self.filtered = self._marginals(mean, variance, self._forward)

    def _moments(self, table: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = table @ self._x
        return mean, np.einsum("ki,ki->k", table, (self._x - mean[:, None]) ** 2)

    def _marginals(self, mean: FloatArray, variance: FloatArray, laws: Any) -> Marginals:
        if self.is_fixed:
            mean[0], variance[0] = self.problem.traced.initial.centre[0], 0
        quantiles = functools.partial(self._quantiles, laws, mean[0])
        return Marginals(mean[:, None], variance[:, None], quantiles)

    def _quantiles(self, laws: Callable[[], Any], first: float) -> FloatArray:
        line = self.chain.line
        edges, found = line.point(np.arange(line.size - 1) + 0.5), []
        for masses in laws():
            below = np.maximum.accumulate(np.cumsum(masses)[:-1] + np.diff(masses) / 24)
            found.append(np.interp(SCORES, ndtri(below.clip(1e-12, 1 - 1e-12)), edges))
        found[0] = np.where(self.is_fixed, first, found[0])
        return np.array(found)[:, None]

    def _leaves(self) -> list[FloatArray]:
        """The state and the previous one: all pairs of nodes, if the second is read."""
        x, pairs = self._x, self.problem.observation.reads_previous
        return [np.tile(x, len(x)), np.repeat(x, len(x))] if pairs else [x, x]

    def _densities(self, rows: range) -> Iterator[tuple[FloatArray, float, Any]]:
        """Yield each row's density over its largest, the log of that, and where it has none."""
        formula, leaves = self.problem.observation.log_density(), self._leaves()
        width = len(leaves[0])
        for first in range(0, len(rows), count := max(_VALUES_AT_ONCE // width, 1)):
            values = self.problem.values[rows[first : first + count]]
            shared = values.T if len(values) == 1 else np.repeat(values.T, width, axis=1)
            logs = formula([*np.tile(leaves, len(values)), *shared]).reshape(len(values), -1)
            logs = np.broadcast_to(logs, (len(values), width))
            undefined = np.isnan(logs)
            tops = np.fmax.reduce(logs, axis=1, initial=-np.inf)
            with np.errstate(invalid="ignore"):
                logs = logs - tops[:, None]
            densities = np.exp(np.where(logs > _UNDERFLOW, logs, -np.inf))
            masks = (
                [mask if mask.any() else None for mask in undefined] if undefined.any() else None
            )
            yield from zip(densities, tops.tolist(), masks or [None] * len(tops), strict=True)

    def _matrix(self, k: int) -> FloatArray:
        moves = self._moves(k)
        return (
            functools.reduce(np.matmul, map(np.asarray, moves)) if moves else np.eye(len(self._x))
        )

    def _predicted(self, k: int, masses: FloatArray) -> FloatArray:
        """Return the mass at each of the `_leaves`."""
        if self.problem.observation.reads_previous:
            return (masses[:, None] * self._matrix(k)).ravel()
        return functools.reduce(operator.matmul, self._moves(k), masses)

    def _forward(self) -> Iterator[FloatArray]:
        masses, size = self.chain.start, len(self._x)
        for k, (density, top, undefined) in enumerate(self._densities(range(len(self.problem)))):
            if not -np.inf < top < np.inf:
                lawless = undefined is not None and bool(undefined.all())
                raise self.problem.zero_density(k, "every state of the grid", lawless, top > 0)
            masses = self._predicted(k, masses)
            if undefined is not None:
                self.lost[k] = masses[undefined].sum()
            if self.chain.leaks:
                self.escaped[k] = 1 - masses.sum()
            if not (total := masses @ density) > _CANCELLED * (np.abs(masses) @ density):
                masses = np.abs(masses) + _ROUNDING  # unresolved, as a finer grid will show
                total = masses @ density
            self.terms[k] = top + np.log(total)
            masses = masses * density / total
            yield (
                masses := masses if len(masses) == size else masses.reshape(size, -1).sum(axis=0)
            )

    def residuals(self, rng: Any) -> FloatArray:
        problem, found, before = self.problem, [], self.chain.start
        laws, leaves = problem.observation.laws(), self._leaves()
        for k, masses in enumerate(self._forward()):
            weights = self._predicted(k, before)
            kept = np.abs(weights) > 1e-10
            at = laws([*(leaf[kept] for leaf in leaves), *problem.values[k]])
            found.append(residuals_of(at, problem.record.x[k], weights[kept], rng))
            before = masses
        return np.array(found)

    def _history(self) -> FloatArray:
        n, size = len(self.problem), len(self._x)
        require_memory(3 * n * size, f"Smoothing {n:,} rows on {size} nodes", "Split the record.")
        return np.array(list(self._forward()))

    def _backward(self) -> Iterator[tuple[int, FloatArray]]:
        rows = range(len(self.problem) - 1, 0, -1)
        return zip(rows, (density for density, _, _ in self._densities(rows)), strict=True)

    def smoothed(self) -> Marginals:
        table, future = self._history(), np.ones(len(self._x))
        for k, density in self._backward():
            if len(density) > len(future):
                future = (self._matrix(k) * density.reshape(len(future), -1)) @ future
            else:
                future = functools.reduce(
                    lambda v, P: P @ v, self._moves(k)[::-1], density * future
                )
            future = future / (table[k - 1] @ future)
            table[k - 1] *= future
        return self._marginals(*self._moments(table), functools.partial(iter, table))

    def _states(self, nodes: Any, rng: Any) -> FloatArray:
        line = self.chain.line
        places = nodes + rng.uniform(-0.5, 0.5, nodes.shape)
        return np.asarray(line.point(places).clip(line.low, line.high))

    def last_states(self, size: int, rng: Any) -> FloatArray:
        return self._states(_choose(self._last[None], np.zeros(size, int), rng), rng)[:, None]

    def paths(self, size: int, rng: Any) -> FloatArray:
        """A path needs a grid on which a single step has a law, without negative masses."""
        table, n_nodes = self._history(), len(self._x)
        nodes, negative = np.empty((len(table), size), int), np.zeros(len(table))
        nodes[-1] = _choose(table[-1:], np.zeros(size, int), rng)
        for k, density in self._backward():
            ends, which = np.unique(nodes[k], return_inverse=True)
            kernel = self._matrix(k)[:, ends] * table[k - 1][:, None]
            kernel *= density.reshape(n_nodes, -1)[:, ends] if len(density) > n_nodes else 1
            negative[k] = (kernel.clip(None, 0).sum(axis=0) / -np.abs(kernel).sum(axis=0))[
                which
            ].mean()
            nodes[k - 1] = _choose(kernel.T, which, rng)
        if negative.mean() > _NEGATIVE_SHARE:
            if (finer := self.chain.finer(2)).line.size <= _MOST_PATH_NODES:
                return GridPass(self.problem, finer, int).paths(size, rng)
            warn(
                f"A step is too narrow for a grid of {n_nodes} nodes, so the sampled paths are "
                'rougher than they should be. Use method="particles" for paths.',
                EstimateWarning,
            )
        states = self._states(nodes, rng)
        states[0] = np.where(self.is_fixed, self.filtered.mean[0], states[0])
        return states.T[..., None]


def _choose(laws: FloatArray, which: Any, rng: Any) -> Any:
    """Return a node from each of the rows `which`."""
    below = np.cumsum(laws.clip(_ROUNDING), axis=1)
    below = below / below[:, -1:] + np.arange(len(laws))[:, None]
    return np.searchsorted(below.ravel(), which + rng.random(len(which))) % laws.shape[1]

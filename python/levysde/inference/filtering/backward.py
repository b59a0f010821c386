"""Smooths a history of particles, with no need of a transition density.

Ancestors alone soon come down to one. So, on the way back, a particle hands its weight to its
nearest neighbours in proportion to theirs, and each of those to its own parent: given the state,
the past is independent of the future, and neighbours have nearly the same state.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.inference.data.records import TimeSeries
from levysde.inference.filtering.problem import LEVELS, Marginals

_NEIGHBOURS = 16  # at most
_THIN = 0.25  # of the filter's effective size, below which weight is shared, for one component
_FEW = 20  # effective particles, that can't show a law
_MANY_COMPONENTS = 4


class Cloud(NamedTuple):
    """States (d, particle), weights that add up to 1, and parents if they were resampled."""

    states: FloatArray
    weights: FloatArray
    parents: Any


def weighted_quantiles(states: FloatArray, weights: FloatArray) -> FloatArray:
    """Return (d, level)."""
    found, weights, states = [], weights[alive := weights > 0], states[:, alive]
    for x, order in zip(states, np.argsort(states), strict=True):
        below = np.cumsum(weights[order])
        found.append(x[order[np.searchsorted(below, LEVELS * below[-1])]])
    return np.array(found)


def _cells(cloud: Cloud) -> Any:
    """Return the number of each particle's cell. Cells are halved along their widest axis."""
    x, size = np.nan_to_num(cloud.states), len(cloud.weights)
    if len(x) == 1:
        cells = np.empty(size, np.intp)
        cells[np.argsort(x[0])] = np.arange(size) // _NEIGHBOURS
        return cells
    # Along the axes of the cloud, once neither units nor heavy tails matter.
    low, middle, high = np.quantile(x, [0.1, 0.5, 0.9], axis=1)[..., None]
    x = np.arcsinh((x - middle) / np.where(high > low, high - low, 1))
    sizes, axes = np.linalg.eigh(np.cov(x, aweights=cloud.weights, bias=True))
    x = axes.T @ x / np.sqrt(sizes.clip(0) + 1e-4)[:, None]
    depth = max(int(np.ceil(np.log2(size / _NEIGHBOURS))), 0)
    order = np.resize(np.arange(size), (1, -(-size // 2**depth) * 2**depth))
    for _ in range(depth):
        widest = x[:, order[:, :: max(order.shape[1] // 32, 1)]].var(axis=2).argmax(axis=0)
        ranks = np.argpartition(x[widest[:, None], order], order.shape[1] // 2, axis=1)
        order = np.take_along_axis(order, ranks, axis=1).reshape(2 * len(order), -1)
    cells = np.empty(size, np.intp)
    cells[order] = np.arange(len(order))[:, None]
    return cells


def _way_back(history: list[Cloud], forgets: bool) -> Iterator[tuple[Cloud, FloatArray, Any]]:
    """Yield each row from the last: its particles, their weights, and any cells they shared in."""
    weights = history[-1].weights
    for cloud in reversed(history):
        cells: Any = None
        own = cloud.weights
        # Sharing blurs, and more so with more components, so there it waits for longer.
        if forgets and _THIN / len(cloud.states) * (weights @ weights) > own @ own:
            cells = _cells(cloud)
            ratios = np.bincount(cells, weights) / np.maximum(np.bincount(cells, own), 1e-300)
            weights = own * ratios[cells]
        yield cloud, weights, cells
        if cloud.parents is not None:
            weights = np.asarray(np.bincount(cloud.parents, weights, len(weights)), float)


def marginals(history: list[Cloud], forgets: bool, record: TimeSeries) -> Marginals:
    found, shared = [], False
    for cloud, weights, cells in _way_back(history, forgets):
        x, shared = np.nan_to_num(cloud.states), shared or cells is not None
        mean = x @ weights
        spread = np.sum((x - mean[:, None]) * weights * (x - mean[:, None]), axis=1)
        found.append((mean, spread, weighted_quantiles(x, weights), 1 / (weights @ weights)))
    mean, variance, quantiles, effective = map(np.array, zip(*found[::-1], strict=True))
    notes = []
    if effective.min() < _FEW:
        notes.append(
            f"The smoothed law rests on {effective.min():.2g} effective particles at "
            f"{record.row(int(effective.argmin()))}, so its spread is too small there. Pass a "
            "larger n_particles."
        )
    if shared and mean.shape[1] > _MANY_COMPONENTS:
        notes.append(
            f"With {mean.shape[1]} components the particles are far apart, which blurs the "
            "smoothed law towards the filtered one. Compare with a larger n_particles."
        )
    return Marginals(mean, variance, lambda: quantiles, notes)


def paths(history: list[Cloud], forgets: bool, size: int, rng: Any) -> FloatArray:
    last, found = history[-1].weights, []
    chosen = rng.choice(len(last), size, p=last)
    for cloud, _, cells in _way_back(history, forgets):
        if cells is not None:
            order, totals = np.argsort(cells, kind="stable"), np.bincount(cells, cloud.weights)
            shares = cloud.weights / np.maximum(totals, 1e-300)[cells]
            below, passed = np.cumsum(shares[order]), np.cumsum(np.bincount(cells, shares))
            draws = passed[cells[chosen]] - rng.uniform(1e-9, 1 - 1e-9, size)
            chosen = order[np.searchsorted(below, draws)]
        found.append(cloud.states[:, chosen])
        chosen = chosen if cloud.parents is None else cloud.parents[chosen]
    return np.array(found[::-1]).transpose(2, 0, 1)

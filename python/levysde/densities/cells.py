"""The cells of a line measured in the size z of a jump, under Itô's rule or Marcus'."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval

from levysde._checks import FloatArray
from levysde.densities.line import TINY, IntArray, Line, gauss

Function = Callable[[FloatArray], FloatArray]
_DOUBLE_ZERO = 20  # the factor by which c varies within a cell that holds one
_FLOW: dict[str, Any] = {"rtol": 1e-11, "atol": TINY, "first_step": 1e-3}
_MOST_FLOW_STEPS, _GAUSS = 2000, 6
_TOWARDS_AN_END = 0.5 * 0.8 ** np.arange(160)  # shares of a way, whose end may be a pole


class Cells:
    """The stretches between each node and the next.

    Attributes
    ----------
    lengths : ndarray
        The integral of dx, or of dx / |c| for a flow. It is infinite across a zero of c.
    weights, fractions : ndarray
        At Gauss's points in each: their shares of that length, and the share that lies behind them.
    """

    def __init__(self, lengths: FloatArray, weights: FloatArray) -> None:
        self.lengths, self.weights = lengths, weights
        points, plain = gauss(4)
        powers = np.arange(1, 5)
        to_series = np.linalg.inv(points[:, None] ** (powers - 1))
        integrals = points[:, None] ** powers / powers @ to_series
        self.fractions = weights / plain @ integrals.T
        self._positions = np.r_[0, points, 1]
        self._shares = np.pad(self.fractions, [(0, 0), (1, 1)], constant_values=(0, 1))

    @functools.cached_property
    def _mirrored(self) -> "Cells":
        return Cells(self.lengths[::-1], self.weights[::-1, ::-1])

    def facing(self, direction: int) -> "Cells":
        return self if direction > 0 else self._mirrored

    def share(self, cells: IntArray, positions: FloatArray) -> FloatArray:
        """Return the share of each cell's length that lies behind a position in (0, 1)."""
        shares = self._shares[np.minimum(cells, len(self.lengths) - 1)]
        series = np.linalg.solve(np.vander(self._positions, increasing=True), shares.T)
        return np.where(positions > 0, polyval(positions, series, tensor=False), 0)

    @functools.cached_property
    def _inverse(self) -> FloatArray:
        powers = self._shares[..., None] ** np.arange(len(self._positions))
        return np.asarray(np.linalg.solve(powers, self._positions[None, :, None])[..., 0], float)

    def position(self, cells: IntArray, shares: FloatArray) -> FloatArray:
        """The inverse of `share`, for a row of shares in each cell."""
        return np.asarray(np.clip(polyval(shares.T, self._inverse[cells].T, tensor=False).T, 0, 1))


def jump_cells(line: Line, flow: Function | None) -> Cells:
    x, dx = line.inner_points
    blocked = np.zeros(len(x), bool)
    if flow:
        c, at_nodes = flow(x), flow(line.nodes)
        signs = np.sign(np.column_stack([at_nodes[:-1], c, at_nodes[1:]]))
        level = np.abs(c).max(axis=1) < _DOUBLE_ZERO * np.abs(c).min(axis=1)
        blocked = (np.abs(signs.sum(axis=1)) < signs.shape[1]) | ~level
        dx = dx / np.where(blocked[:, None], 1, np.abs(c))
    lengths = dx.sum(axis=1)
    return Cells(np.where(blocked, np.inf, lengths), dx / lengths[:, None])


def time_to_flow(c: Function, start: float, end: float) -> float:
    """Return the integral of dx / |c|."""
    if not math.isfinite(end):
        return math.inf
    halves = _TOWARDS_AN_END
    edges = start + (end - start) * np.concatenate([[0], halves[::-1], 1 - halves[1:], [1]])
    points, weights = gauss(_GAUSS)
    values = c(edges[:-1, None] + np.diff(edges)[:, None] * points)
    if not np.all(np.append(values, c(np.array([end]))) * np.sign(values[0, 0]) > 0):
        return math.inf
    return abs(float(np.diff(edges) @ (1 / values) @ weights))


def landing(c: Function, marcus: bool) -> Callable[[FloatArray, FloatArray], FloatArray]:
    """Return the function that gives the state after a jump z from x."""

    def flow(x: FloatArray, z: FloatArray) -> FloatArray:
        from scipy.integrate import DOP853

        solver = DOP853(lambda _, y: z * c(y), 0, x, 1, **_FLOW)
        for _ in range(_MOST_FLOW_STEPS):
            if solver.status == "finished":
                return np.asarray(solver.y)
            if solver.step():
                break
        raise ValueError(
            "The Marcus flow of jump blows up, or is too stiff, at some states of the grid. Give "
            "the equation a domain, or sample paths."
        )

    return flow if marcus else lambda x, z: x + c(x) * z

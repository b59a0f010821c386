"""The exact filter and smoother, for a model that is linear and Gaussian."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr

from levysde import _core
from levysde._checks import FloatArray
from levysde._host.memory import require_memory
from levysde.inference.filtering.linear import slopes, square_root, transposed, varies
from levysde.inference.filtering.problem import Accuracy, FilterPass, Marginals, Outcome, Problem

_RANK = 1e-13  # an eigenvalue of a correlation matrix that is rounding error


def obstacle(problem: Problem) -> str | None:
    """Say why the Kalman filter can't serve, if it can't."""
    traced, model, seen = problem.traced, problem.model, problem.observation
    if traced.dynamics is None:
        return (
            "a drift that is linear in the state, Brownian noise that does not depend on it, and "
            "no jumps, walls, events or delays"
        )
    for family, nodes in zip(seen.families, seen.parameters, strict=True):
        if not isinstance(family.maker, type(stats.norm)) or varies(model.graph, nodes[1]):
            return "observations that are stats.norm, with a scale that does not depend on x"
    if slopes(model, [nodes[0] for nodes in seen.parameters], seen.leaves) is None:
        return "observations whose mean is linear in the state"
    return None if traced.initial.normal(traced.dynamics) else "an x0 that is normal, or one state"


class KalmanPass(FilterPass):
    """If the observation reads the previous state, that is the second half of a longer state."""

    def __init__(self, problem: Problem) -> None:
        self.problem, seen, dynamics = problem, problem.observation, problem.traced.dynamics
        assert dynamics is not None
        n, d, m = len(problem), problem.model.dim, len(seen.families)
        self._dim, size = d, d * (1 + seen.reads_previous)
        task = f"The Kalman filter of {d} components at {n:,} times"
        require_memory(8 * n * size**2, task, 'Split the record, or use method="particles".')
        self._kinds, steps = dynamics.transitions(problem.times, problem.knots)
        self._F, self._Q = np.zeros((2, len(steps.F), size, size))
        self._c = np.zeros((len(steps.F), size))
        self._F[:, :d, :d], self._c[:, :d] = steps.F[:, :d, :d], steps.F[:, :d, d]
        self._F[:, d:, :d], self._Q[:, :d, :d] = np.eye(size - d, d), steps.Q[:, :d, :d]
        means, covariances = np.zeros((n + 1, size)), np.zeros((n + 1, size, size))
        means[0, :d], covariances[0, :d, :d] = problem.traced.initial.normal(dynamics) or (0, 0)

        locations, scales = map(list, zip(*seen.parameters, strict=True))
        nodes = [*(slopes(problem.model, locations, seen.leaves[:size]) or ()), *scales]
        found = seen.evaluator(nodes)([*np.zeros(2 * d), *problem.values.T]).T
        rows, scale = found[:, :-m].reshape(n, m, size + 1), found[:, -m:]
        y, given = problem.record.x - rows[..., -1], ~np.isnan(problem.record.x)
        self._errors, self._variances = _core.kalman_filter(
            self._kinds, self._F, self._c, self._Q, rows[..., :-1], scale**2, y, means, covariances
        )
        with np.errstate(all="ignore"):
            terms = -(self._errors**2 / self._variances + np.log(2 * np.pi * self._variances)) / 2
        undefined = given & ~((scale >= 0) & np.isfinite(scale + rows.sum(axis=-1)))
        if (bad := undefined | (given & ~np.isfinite(terms))).any():
            k = int(bad.any(axis=1).argmax())
            if not np.isfinite(covariances[k + 1]).all() and not undefined[k].any():
                raise problem.unexplained(k, "the state has overflowed on the way there.")
            raise problem.zero_density(k, "every state", undefined[k].any(), False)
        self.terms = np.where(given, terms, 0).sum(axis=1)
        self._means, self._covariances = means[1:], covariances[1:]
        self.filtered = self._marginals(self._means, self._covariances)

    def _marginals(self, means: FloatArray, covariances: FloatArray) -> Marginals:
        return Marginals(means[:, : self._dim], np.einsum("kii->ki", covariances)[:, : self._dim])

    def residuals(self, rng: Any) -> FloatArray:
        return np.asarray(ndtr(self._errors / np.sqrt(self._variances)))

    def _backward(self) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return G, g and C: given the next state x and the data so far, it is N(G x + g, C)."""
        F, c, Q = (each[self._kinds[1:]] for each in (self._F, self._c, self._Q))
        m, P = self._means[:-1, :, None], self._covariances[:-1]
        ahead = F @ P @ transposed(F) + Q
        sizes = np.sqrt(np.abs(np.einsum("kii->ki", ahead)))[..., None]
        units = np.where(sizes > 0, sizes, 1) * transposed(np.where(sizes > 0, sizes, 1))
        gain = P @ transposed(F) @ (np.linalg.pinv(ahead / units, _RANK, hermitian=True) / units)
        rest = np.eye(F.shape[-1]) - gain @ F
        spread = rest @ P @ transposed(rest) + gain @ Q @ transposed(gain)
        return gain, (rest @ m - gain @ c[..., None])[..., 0], spread

    def smoothed(self) -> Marginals:
        gain, shift, spread = self._backward()
        means, covariances = self._means.copy(), self._covariances.copy()
        for k in reversed(range(len(gain))):
            means[k] = gain[k] @ means[k + 1] + shift[k]
            covariances[k] = gain[k] @ covariances[k + 1] @ gain[k].T + spread[k]
        return self._marginals(means, covariances)

    def paths(self, size: int, rng: Any) -> FloatArray:
        gain, shift, spread = self._backward()
        roots = square_root(np.concatenate([spread, self._covariances[-1:]]))
        states = rng.standard_normal((len(roots), size, roots.shape[-1])) @ transposed(roots)
        states += np.vstack([shift, self._means[-1]])[:, None]
        for k in reversed(range(len(gain))):
            states[k] += states[k + 1] @ gain[k].T
        return np.asarray(states[..., : self._dim].transpose(1, 0, 2))

    def last_states(self, size: int, rng: Any) -> FloatArray:
        root = square_root(self._covariances[-1])
        states = self._means[-1] + rng.standard_normal((size, len(root))) @ root.T
        return np.asarray(states[:, : self._dim])


def by_kalman(problems: Sequence[Problem]) -> Outcome:
    if reason := obstacle(problems[0]):
        raise ValueError(f'method="kalman" needs {reason}. Use method="auto".')
    passes = list(map(KalmanPass, problems))
    unsettled = sum(len(p) * p.traced.dynamics.error for p in problems if p.traced.dynamics)
    caveats = ["The coefficients change too fast in time to follow."] * (unsettled > 0.1)
    llf = float(sum(each.terms.sum() for each in passes))
    return Outcome("kalman", "exact", passes, llf, partial(Accuracy, unsettled), caveats)

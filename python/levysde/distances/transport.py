"""The optimal transport between two samples, for a cost that sorting does not minimise."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from levysde._checks import FloatArray
from levysde._host.threads import in_thread

Result = TypeVar("Result")

_MOST_MATCHED = 2_000
_MOST_PAIRS = 40_000


def _patiently(solve: Callable[[], Result]) -> Result:
    return in_thread(solve, daemon=True)  # SciPy's solvers do not answer Ctrl-C


def transport(u: FloatArray, v: FloatArray, k: float) -> float:
    """Return the least mean of |u - v|^k over the couplings of the rows."""
    n, m = len(u), len(v)
    common = math.lcm(n, m)
    if common > _MOST_MATCHED and n * m > _MOST_PAIRS:
        raise ValueError(
            f"a and b have {n:,} and {m:,} points, too many for the optimal matching that k < 1 "
            f"and vectors need. Pass samples of one size, at most {_MOST_MATCHED:,}."
        )
    from scipy.optimize import linear_sum_assignment

    cost = np.zeros((n, m))
    for i in range(u.shape[1]):  # squares would overflow on heavy tails
        np.hypot(cost, np.subtract.outer(u[:, i], v[:, i]), out=cost)
    cost **= k
    if common > _MOST_MATCHED:
        return _patiently(lambda: _linear_programme(cost))
    if n != m:
        cost = cost.repeat(common // n, axis=0).repeat(common // m, axis=1)
    return float(cost[_patiently(lambda: linear_sum_assignment(cost))].mean())


def _linear_programme(cost: FloatArray) -> float:
    from scipy import sparse
    from scipy.optimize import linprog

    n, m = cost.shape
    leaving = sparse.kron(sparse.eye(n), np.ones((1, m)))
    arriving = sparse.kron(np.ones((1, n)), sparse.eye(m))
    # The solver's tolerances are absolute: give it whole masses, and costs near 1. Taking a
    # constant from a row or a column changes no plan, and disarms an outlier.
    reduced = cost - cost.min(axis=1, keepdims=True)
    reduced -= reduced.min(axis=0)
    unit = max(np.median(reduced), 1e-9 * reduced.max()) or 1.0
    balance: Any = sparse.vstack([leaving, arriving])  # SciPy's stubs omit sparse matrices
    plan = linprog(
        reduced.ravel() / unit,
        A_eq=balance,
        b_eq=np.repeat([m, n], [n, m]),
        method="highs-ipm",
    )
    if not plan.success or plan.x is None:
        raise ValueError(f"The transport problem was not solved: {plan.message} Use equal sizes.")
    return float(np.sum(np.rint(plan.x) * cost.ravel()) / (n * m))

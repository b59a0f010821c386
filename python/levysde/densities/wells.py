"""The wells of a drift with two components. Under small noise, a grid about one hides the rest."""

from collections.abc import Sequence

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics
from levysde.densities.line import mesh
from levysde.densities.plan import LinePlan

_STARTS = np.sinh(np.linspace(-7, 7.1, 24))  # in scales, on no point of symmetry
_ITERATIONS = 60
_NUDGE, _RELATIVE_NUDGE, _FOUND, _SAME = 1e-6, 1e-9, 1e-3, 0.1  # distances, in scales


def wells_of(dynamics: Dynamics, plans: Sequence[LinePlan]) -> FloatArray:
    """Return the stable zeros (n, 2) that Newton's method finds from a spread of starts."""
    scales, limits = np.array([a.scale for a in plans]), np.transpose([a.limits for a in plans])
    starts = [plan.centre + plan.scale * _STARTS for plan in plans]
    x = mesh(starts).reshape(-1, 2)
    for _ in range(_ITERATIONS):
        nudges = _NUDGE * scales + _RELATIVE_NUDGE * np.abs(x)
        states = x + np.array([[0, 0], [1, 0], [0, 1]])[:, None] * nudges
        drift, *beside = dynamics.values(dynamics.drift, 0.0, states)
        (a, c), (b, d) = ((beside[k] - drift).T / nudges[:, k] for k in (0, 1))
        determinant = a * d - b * c
        step = np.column_stack([d, a]) * drift - np.column_stack([b, c]) * drift[:, ::-1]
        x = x - (step := step / determinant[:, None])
    stable = (determinant > 0) & (a + d < 0)
    found = (np.abs(step) < _FOUND * scales) & (limits[0] < x) & (x < limits[1])
    x, wells = x[stable & found.all(axis=1)], []
    while len(x):
        wells.append(x[0])
        x = x[(np.abs(x - x[0]) > _SAME * scales).any(axis=1)]
    return np.reshape(wells, (-1, 2))

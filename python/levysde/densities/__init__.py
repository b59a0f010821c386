"""Densities and exit problems from the discrete generator, without sampling."""

from levysde.densities.exits import ExitProblem, exit_problem
from levysde.densities.stationary import StationaryDensity, stationary_density
from levysde.densities.transient import TransientDensity, transient_density

__all__ = [
    "ExitProblem",
    "StationaryDensity",
    "TransientDensity",
    "exit_problem",
    "stationary_density",
    "transient_density",
]

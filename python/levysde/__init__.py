"""Stiff stochastic differential equations with Lévy noise."""

import importlib as _importlib
import typing as _typing

from levysde import _alarm, _moved, distances, models, paper, running, schemes
from levysde._core import VERSION as __version__
from levysde._host.info import info
from levysde.engine.ensemble import Ensemble
from levysde.errors import (
    EstimateWarning,
    PathFailureError,
    PathFailureWarning,
    SlowModelWarning,
    StepSizeWarning,
)
from levysde.laws import (
    CGMY,
    CompoundPoisson,
    FromExponent,
    Gamma,
    IsotropicStable,
    LampertiStable,
    NormalInverseGaussian,
    RelativisticStable,
    Stable,
    TemperedStable,
    VarianceGamma,
)
from levysde.model.equation import SDE
from levysde.model.event import Event
from levysde.model.per_path import per_path
from levysde.model.status import PathStatus
from levysde.simulation import simulate
from levysde.solution import Solution
from levysde.tracing.helpers import of_time, signed_power

_moved.install()

# The studies load at first use, since they would take a third of the time to import the package.
_STUDIES = {
    "densities": (
        "ExitProblem",
        "StationaryDensity",
        "TransientDensity",
        "exit_problem",
        "stationary_density",
        "transient_density",
    ),
    "studies.assumptions": ("Assumptions", "check_assumptions"),
    "studies.convergence": (
        "StrongConvergence",
        "WeakConvergence",
        "strong_convergence",
        "weak_convergence",
    ),
    "studies.escapes": (
        "EscapeEstimate",
        "LikeliestPath",
        "escape_probability",
        "escape_time",
        "likeliest_path",
    ),
    "studies.exits": ("FirstExit", "first_exit"),
    "studies.expectation": ("Expectation", "expectation"),
    "inference.filtering": ("Filtered", "Simulated", "Smoothed", "StateSpace", "StateSpaceFit"),
    "inference.fitting": ("Fit", "fit"),
    "studies.invariant": ("InvariantMeasure", "invariant_measure"),
    "studies.multilevel": ("Multilevel", "multilevel"),
    "studies.sensitivities": ("Sensitivity", "sensitivity"),
}

if _typing.TYPE_CHECKING:
    from levysde.densities import (
        ExitProblem,
        StationaryDensity,
        TransientDensity,
        exit_problem,
        stationary_density,
        transient_density,
    )
    from levysde.inference.filtering import Filtered, Simulated, Smoothed, StateSpace, StateSpaceFit
    from levysde.inference.fitting import Fit, fit
    from levysde.studies.assumptions import Assumptions, check_assumptions
    from levysde.studies.convergence import (
        StrongConvergence,
        WeakConvergence,
        strong_convergence,
        weak_convergence,
    )
    from levysde.studies.escapes import (
        EscapeEstimate,
        LikeliestPath,
        escape_probability,
        escape_time,
        likeliest_path,
    )
    from levysde.studies.exits import FirstExit, first_exit
    from levysde.studies.expectation import Expectation, expectation
    from levysde.studies.invariant import InvariantMeasure, invariant_measure
    from levysde.studies.multilevel import Multilevel, multilevel
    from levysde.studies.sensitivities import Sensitivity, sensitivity
else:

    def __getattr__(name: str) -> object:
        for module, names in _STUDIES.items():
            if name in names:
                return getattr(
                    _alarm.outside_imports(_importlib.import_module, f"levysde.{module}"), name
                )
        raise AttributeError(f"module 'levysde' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "CGMY",
    "SDE",
    "Assumptions",
    "CompoundPoisson",
    "Ensemble",
    "EscapeEstimate",
    "EstimateWarning",
    "Event",
    "ExitProblem",
    "Expectation",
    "Filtered",
    "FirstExit",
    "Fit",
    "FromExponent",
    "Gamma",
    "InvariantMeasure",
    "IsotropicStable",
    "LampertiStable",
    "LikeliestPath",
    "Multilevel",
    "NormalInverseGaussian",
    "PathFailureError",
    "PathFailureWarning",
    "PathStatus",
    "RelativisticStable",
    "Sensitivity",
    "Simulated",
    "SlowModelWarning",
    "Smoothed",
    "Solution",
    "Stable",
    "StateSpace",
    "StateSpaceFit",
    "StationaryDensity",
    "StepSizeWarning",
    "StrongConvergence",
    "TemperedStable",
    "TransientDensity",
    "VarianceGamma",
    "WeakConvergence",
    "__version__",
    "check_assumptions",
    "distances",
    "escape_probability",
    "escape_time",
    "exit_problem",
    "expectation",
    "first_exit",
    "fit",
    "info",
    "invariant_measure",
    "likeliest_path",
    "models",
    "multilevel",
    "of_time",
    "paper",
    "per_path",
    "running",
    "schemes",
    "sensitivity",
    "signed_power",
    "simulate",
    "stationary_density",
    "strong_convergence",
    "transient_density",
    "weak_convergence",
]

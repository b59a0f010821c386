"""Each public name can still be imported from where a release had it."""

import importlib

import pytest

import levysde as ls

RELEASED = {
    "densities": "ExitProblem StationaryDensity TransientDensity exit_problem transient_density",
    "engine.failures": "PathStatus",
    "equation": "SDE",
    "errors": "EstimateWarning PathFailureError PathFailureWarning SlowModelWarning",
    "laws": "CGMY CompoundPoisson Stable",
    "paths.event": "Event",
    "paths.per_path": "per_path",
    "simulation": "simulate",
    "solution": "Solution",
    "studies.assumptions": "Assumptions check_assumptions",
    "studies.convergence": "StrongConvergence WeakConvergence strong_convergence weak_convergence",
    "studies.exits": "FirstExit first_exit",
    "studies.expectation": "Expectation expectation",
    "studies.expectations": "Expectation expectation",
    "studies.fitting": "Fit fit",
    "studies.fitting.result": "Fit",
    "studies.fitting.study": "fit",
    "studies.invariant": "InvariantMeasure invariant_measure",
    "studies.multilevel": "Multilevel multilevel",
    "studies.multilevel_result": "Multilevel",
    "studies.multilevels": "multilevel",
    "studies.sensitivities": "Sensitivity sensitivity",
    "tracing.helpers": "of_time signed_power",
}


@pytest.mark.parametrize("path", RELEASED)
def test_a_released_path_gives_the_public_objects(path):
    module = importlib.import_module(f"levysde.{path}")
    for name in RELEASED[path].split():
        assert getattr(module, name) is getattr(ls, name)


def test_other_paths_are_not_invented():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("levysde.paths.nothing")

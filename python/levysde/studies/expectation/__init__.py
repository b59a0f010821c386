"""The mean of a function of the state, by plain Monte Carlo."""

from levysde.studies.expectation.result import Expectation
from levysde.studies.expectation.study import expectation

__all__ = ["Expectation", "expectation"]

"""Hidden states: filters, smoothers and fits from noisy or partial observations."""

from levysde.inference.filtering.estimation import StateSpaceFit
from levysde.inference.filtering.result import Filtered, Simulated, Smoothed
from levysde.inference.filtering.state_space import StateSpace

__all__ = ["Filtered", "Simulated", "Smoothed", "StateSpace", "StateSpaceFit"]

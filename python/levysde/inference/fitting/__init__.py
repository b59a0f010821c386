"""Maximum likelihood estimates of a model's parameters, from records of its state."""

from levysde.inference.fitting.result import Fit
from levysde.inference.fitting.study import fit

__all__ = ["Fit", "fit"]

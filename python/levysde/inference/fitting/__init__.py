"""Maximum likelihood estimates of a model's parameters, from records of its state."""

from levysde.inference.fitting.study import fit
from levysde.inference.result import Fit

__all__ = ["Fit", "fit"]

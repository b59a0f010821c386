"""Maximum likelihood estimates of a model's parameters, from records of its state."""

from levysde.studies.fitting.result import Fit
from levysde.studies.fitting.study import fit

__all__ = ["Fit", "fit"]

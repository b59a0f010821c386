"""`sensitivity` and its result."""

from levysde.studies.sensitivities.result import Sensitivity
from levysde.studies.sensitivities.study import sensitivity

__all__ = ["Sensitivity", "sensitivity"]

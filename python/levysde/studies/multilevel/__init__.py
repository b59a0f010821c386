"""An expectation to a given accuracy."""

from levysde.studies.multilevel.result import Multilevel
from levysde.studies.multilevel.study import multilevel

__all__ = ["Multilevel", "multilevel"]

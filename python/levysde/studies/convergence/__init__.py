"""The strong and the weak order of a scheme on an equation."""

from levysde.studies.convergence.result import StrongConvergence, WeakConvergence
from levysde.studies.convergence.study import strong_convergence
from levysde.studies.convergence.weak import weak_convergence

__all__ = ["StrongConvergence", "WeakConvergence", "strong_convergence", "weak_convergence"]

"""When and where paths first leave a region."""

from levysde.studies.exits.result import FirstExit
from levysde.studies.exits.study import first_exit

__all__ = ["FirstExit", "first_exit"]

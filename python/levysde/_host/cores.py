"""How many threads are worth starting."""

import functools
import math
import os

from levysde._host import cgroups

_quota = functools.cache(cgroups.cpu_quota)


def usable_cores() -> int:
    """Return the number of cores that this process may run on, and has the CPU time for."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _quota()))

"""Refuses a result that can't fit, before the operating system kills the process for it."""

import contextlib
import functools
import os
import sys

from levysde._host import cgroups


@functools.cache
def _capacity() -> float:
    limits = [sys.maxsize, cgroups.memory_limit()]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)  # -1 is no limit


def room_for(values_each: int) -> int:
    """Return how many things of that many float64 values the machine holds."""
    return int(_capacity()) // (8 * values_each)


def require_memory(n_values: int, task: str, remedy: str) -> None:
    """Raise MemoryError if this many float64 values are more than the machine holds."""
    if 8 * n_values > _capacity():
        raise MemoryError(
            f"{task} needs {_gigabytes(8 * n_values)}, and this machine has "
            f"{_gigabytes(_capacity())} for this process. {remedy}"
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"

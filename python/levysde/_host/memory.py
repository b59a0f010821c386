"""Refuses a result that can't fit, before the operating system kills the process for it."""

import contextlib
import functools
import os
import sys

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def _capacity() -> int:
    limits = [sys.maxsize]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError), open(path) as file:
            limits.append(int(file.read()))
    return min(limits)


def require_memory(n_values: int, task: str, remedy: str) -> None:
    """Raise MemoryError if this many float64 values are more than the machine holds."""
    if 8 * n_values > _capacity():
        raise MemoryError(
            f"{task} needs {8 * n_values / 1e9:,.0f} GB, and this machine has "
            f"{_capacity() / 1e9:,.0f} GB. {remedy}"
        )

"""The limits that a container or a job scheduler sets through Linux's control groups."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def _words(path: Path) -> list[list[str]]:
    try:
        return [line.split() for line in path.read_text(errors="replace").splitlines()]
    except TimeoutError:  # from a signal's handler
        raise
    except OSError:
        return []


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of this process's group and of each above it, as any may set a limit."""
    paths: dict[str, PurePosixPath] = {}
    for line in _words(_PROCESS / "cgroup"):
        controllers, _, path = " ".join(line).partition(":")[2].partition(":")
        paths |= dict.fromkeys(controllers.split(","), PurePosixPath(path))  # "" in version 2
    for mount in _words(_PROCESS / "mountinfo"):
        kind = mount[mount.index("-") + 1] if "-" in mount[6:-1] else None
        if kind == "cgroup2" or (kind == "cgroup" and controller in mount[-1].split(",")):
            root, top = mount[3], Path(mount[4])
            own = paths.get("" if kind == "cgroup2" else controller, PurePosixPath(root))
            parts = own.relative_to(root).parts if own.is_relative_to(root) else ()
            yield from (top.joinpath(*parts[:depth]) for depth in range(len(parts) + 1))


def _numbers(group: Path, *names: str) -> list[int]:
    """Return the positive numbers in these files. No limit is written as "max" or as -1."""
    words = [word for name in names for line in _words(group / name) for word in line]
    with contextlib.suppress(ValueError):
        return [number for number in map(int, words) if number > 0]
    return []


def memory_limit() -> float:
    """Return the bytes that this process may use, or inf."""
    limits = (_numbers(group, "memory.max", "memory.limit_in_bytes") for group in _groups("memory"))
    return min((limit for found in limits for limit in found), default=math.inf)


def cpu_quota() -> float:
    """Return how many cores' worth of time this process may use, or inf."""
    names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
    limits = (_numbers(group, *names) for group in _groups("cpu"))
    return min((found[0] / found[1] for found in limits if len(found) == 2), default=math.inf)

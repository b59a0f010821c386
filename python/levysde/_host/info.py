"""`info`: what is installed, and how it will run."""

from levysde import _core
from levysde._host.cores import usable_cores


def info() -> dict[str, str | int]:
    """Return the version, the instruction set in use and the default number of threads.

    Set ``LEVYSDE_SIMD`` to baseline, avx2 or avx512 before the import to cap the instruction set.

    Examples
    --------
    >>> import levysde as ls
    >>> sorted(ls.info())
    ['instruction_set', 'threads', 'version']
    """
    return {
        "version": _core.VERSION,
        "instruction_set": _core.INSTRUCTION_SET,
        "threads": usable_cores(),
    }

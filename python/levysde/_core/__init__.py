"""The C++ core, with the widest kernels that this CPU runs and ``LEVYSDE_SIMD`` allows."""

import importlib
import importlib.util
import os
from types import ModuleType

_WIDEST_FIRST = ("avx512", "avx2", "baseline")


def _choose_kernels() -> ModuleType:
    cap = os.environ.get("LEVYSDE_SIMD", "").strip().lower() or _WIDEST_FIRST[0]
    if cap not in _WIDEST_FIRST:
        raise ValueError(
            f"LEVYSDE_SIMD must be baseline, avx2 or avx512, got {cap!r}. Correct it or unset it."
        )
    cpu = importlib.import_module("._cpu", __name__)
    for name in _WIDEST_FIRST[_WIDEST_FIRST.index(cap) :]:
        if cpu.supports(name) and importlib.util.find_spec(f"._{name}", __name__):
            return importlib.import_module(f"._{name}", __name__)
    raise ImportError(f"No build of levysde's kernels fits this CPU and {cap}. Reinstall levysde.")


_kernels = _choose_kernels()
globals().update(
    (name, value)
    for name, value in vars(importlib.import_module("._native", __name__)).items()
    if not name.startswith("_")
)

"""The versions of the programs that are timed."""

import contextlib
import platform
from importlib import metadata

import levysde as ls
from bench.timing import Settings


def measure(_: Settings) -> str:
    versions = [f"levysde {ls.__version__}", f"Python {platform.python_version()}"]
    for name in ("NumPy", "SciPy", "llvmlite", "numba", "diffrax", "JAX", "sdepy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{name} {metadata.version(name)}")
    return f"{', '.join(versions)}, on {platform.system()}."

"""Imports a package that one of the extras provides."""

import importlib
from typing import Any


def require_extra(module: str, extra: str) -> Any:
    """Return the module, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        package = module.partition(".")[0]
        if error.name != package:
            raise
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or install levysde's "
            f"[{extra}] extra."
        ) from error

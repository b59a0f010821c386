"""Traceable forms of library functions that would ask a symbol for its value."""

import functools
from collections.abc import Callable
from typing import Any

from levysde.tracing.forms import arrays, indexing, linear, scalars, scientific

_BY_IDENTITY = {
    id(function): form
    for forms in (scalars.FORMS, arrays.FORMS, indexing.FORMS)
    for function, form in forms.items()
}


def find(function: Any, package: str) -> Callable[..., Any] | None:
    """Return what to call in place of a function of this package, if an argument has symbols."""
    form = _BY_IDENTITY.get(id(function))
    if form is None and package == "scipy":
        form = scientific.find(function)
    if form is None and package in ("numpy", "scipy"):
        form = function if any(function is f for f in arrays.TAKE_LISTS) else None
        form = form or functools.partial(arrays.on_arrays, function)
    if (
        package in ("numpy", "scipy", "builtins")
        and getattr(function, "__name__", 0) in linear.NAMES
    ):
        return functools.partial(linear.apply, function, form or function)
    return form

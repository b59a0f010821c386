"""A model with parameters: a function that takes them by keyword and returns an equation."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from levysde._checks import finite, show
from levysde.model.equation import SDE

ModelFunction = Callable[..., SDE]


def parameter_values(model: object, name: str, values: Any) -> dict[str, float]:
    """Return the dict that is passed as `name`, once `model` is known to take its names."""
    if not callable(model):
        raise TypeError(
            "model must be a function that takes the parameters and returns an SDE, such as "
            f"lambda a: levysde.SDE(lambda t, x: -a * x, 1.0), got {show(model)}."
        )
    if not hasattr(values, "items") or not all(isinstance(key, str) for key, _ in values.items()):
        raise TypeError(f"{name} must be a dict of values by parameter name, got {show(values)}.")
    numbers = {key: finite(f"{name}[{key!r}]", value) for key, value in values.items()}
    try:
        signature = inspect.signature(model)
    except ValueError:  # An extension's function may have no signature to read.
        return numbers
    try:
        signature.bind_partial(**numbers)  # first, since a misspelt name also leaves one missing
        signature.bind(**numbers)
    except TypeError as error:
        raise TypeError(
            f"{name} must name the parameters of model{signature}, got {list(numbers)}: {error}."
        ) from None
    return numbers


def equation_at(model: ModelFunction, values: Mapping[str, float]) -> SDE:
    """Return the equation for these values."""
    sde: object = model(**values)
    if not isinstance(sde, SDE):
        raise TypeError(f"model must return an SDE, got {show(sde)}.")
    return sde

"""Events whose condition has an entry for each unit of a network."""

from __future__ import annotations

import contextlib
import inspect
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde._checks import FloatArray, counted, show
from levysde.model.per_path import WithNumbers
from levysde.tracing.signature import requests_of, takes

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde.model.equation import SDE
    from levysde.model.event import Event


def names_fired(then: Any, place: int) -> bool:
    """Tell whether an action has a parameter for the mask, after its first arguments."""
    if not callable(then):
        return False
    asked = requests_of(then, place)
    if not takes(then, place + 1, asked):
        return False
    with contextlib.suppress(TypeError, ValueError):
        return list(inspect.signature(then).parameters)[place : place + 1] == ["fired"]
    return False


def takes_fired(event: Event) -> bool:
    return names_fired(event.then, 2 if event.marks is None else 3)


def is_for_units(event: Event, sde: SDE, t: float, x: FloatArray) -> bool:
    """Tell whether the action takes a mask, or the trigger gives an array at this point."""
    trigger = event.when or event.crossing
    if trigger is None or takes_fired(event):
        return trigger is not None
    if sde.dim is None or requests_of(trigger):
        return False
    with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        return np.size(WithNumbers(trigger, [])(t, x.copy())) > 1
    return False


def require_units_action(name: str, event: Event, n_units: int, dim: int) -> None:
    """Refuse an action that can't tell which units fired."""
    is_blind = event.then is not None and not takes_fired(event)
    if n_units > 1 and is_blind and (callable(event.then) or n_units != dim):
        raise ValueError(
            f"{name} has a trigger for each of {n_units:,} units, so then must take "
            "(t, x, fired), as in lambda t, x, fired: np.where(fired, 0.0, x). For one "
            "condition on them all, use np.any."
        )


def rests_of_units(name: str, event: Event, n_units: int) -> FloatArray:
    """Return each unit's refractory time."""
    if isinstance(event.refractory, tuple) and len(event.refractory) != n_units:
        raise ValueError(
            f"{name}.refractory has {len(event.refractory):,} times, but its trigger has "
            f"{counted(n_units, 'unit')}. Give one time, or one for each unit."
        )
    return np.broadcast_to(np.array(event.refractory), n_units)


def has_unit_rates(event: Event, sde: SDE, t: float, x: FloatArray) -> bool:
    """Tell whether it has a rate for each unit, which only whole arrays serve."""
    if event.rate is None or sde.dtype is complex or sde._original or sde.dim is None:
        return False
    if not callable(event.rate):
        return isinstance(event.rate, np.ndarray)
    if not (takes_fired(event) or not callable(event.then)) or requests_of(event.rate):
        return False
    with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
        return np.size(WithNumbers(event.rate, [])(t, x.copy())) > 1
    return False


def held_by_units(name: str, event: Event, n_units: int, dim: int) -> NDArray[np.intp] | None:
    """Return the components that each unit holds while it rests, as (unit, component)."""
    by_unit = n_units > 1 or takes_fired(event)
    default = range(0 if event.then is None else n_units if by_unit else dim)
    held = np.array(default if event.hold is None else event.hold, np.intp)
    if not (event._rests and held.size):
        return None
    if held.size % n_units or held.max() >= dim:
        raise ValueError(
            f"{name}.hold must list a component for each of its {n_units:,} units, or several "
            f"such lists in a row, got {show(event.hold)}. To hold none, pass hold=[]."
        )
    return (held % dim).reshape(-1, n_units).T

"""`Event`: a change of the state at a threshold, at a rate or at given times."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks
from levysde._checks import FloatArray, show
from levysde._host.pickling import HoldsFunctions
from levysde.errors import usual_errstate
from levysde.model.packing import complex_constant
from levysde.model.per_path import PerPath, show_argument
from levysde.model.timetable import check_times
from levysde.model.units import names_fired
from levysde.tracing.signature import requests_of, require_t_and_x, takes

_LONGEST_SHOWN = 16


@usual_errstate
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Event(HoldsFunctions):
    """A change of the state, with exactly one trigger: `when`, `crossing`, `rate` or `at`.

    Events act at the end of a step, in the order of their list, before the state is saved. Rates
    that are neighbours in the list fire in the order of their random times, as in Gillespie's
    method. An event leaves dB and dL as they were.

    If `when`, `crossing` or `rate` gives an array, each entry is a unit of a network, which fires
    alone and has its own refractory clock. ``then(t, x, fired)`` gets their mask, and with marks
    ``then(t, x, z, fired)`` gets one for each unit too. Unit i holds component i, or ``hold[i]``.
    Rates then race within each unit, and feel the firings of other units by the next step.

    Parameters
    ----------
    when : callable
        A condition on ``(t, x)``. The event fires once in each step in which it is true, if only
        between the grid points: the Brownian bridge decides that. `then` gets the state at the end
        of the step, where the condition may be false again.
    crossing : callable
        A function ``h(t, x)``. The event fires once each time h passes from below 0 to 0 or above,
        at most once in a step. Where Brownian noise moves h itself, a path recrosses ever more
        often as dt shrinks, unless `then` or `refractory` prevents that.
    rate : float, array_like or callable
        An intensity, constant or of ``(t, x)``. The event fires any number of times in a step, and
        the rate is taken anew after each firing.
    at : float or increasing floats
        The event fires once for each time in the span, at the first grid point not before it.
    then : callable, float or array_like, optional
        The new state, as ``then(t, x)``, or ``then(t, x, z)`` if there are marks. Without it the
        event is only counted.
    marks : SciPy distribution, optional
        The law of z, which is drawn anew for each firing.
    refractory : float or array_like
        For this long after it fires the event can't fire again, and `hold` stays fixed. An array
        has a time for each unit.
    hold : int or sequence of int, optional
        The components that neither the equation nor other events move meanwhile. By default all,
        or none if there is no `then`.

    Examples
    --------
    >>> import levysde as ls
    >>> spike = ls.Event(when=lambda t, x: x >= 1, then=lambda t, x: 0.0)
    >>> sol = ls.simulate(ls.SDE(drift=1.0, events=[spike]), 0.0, (0, 2.5), 0.5)
    >>> sol.x, sol.event_counts
    (array([[0. , 0.5, 0. , 0.5, 0. , 0.5]]), array([[2]]))
    """

    when: Callable[[Any, Any], Any] | None
    rate: Callable[[Any, Any], Any] | float | FloatArray | PerPath | None
    at: FloatArray | None
    then: Any
    marks: Any
    refractory: float | tuple[float, ...] | PerPath
    hold: tuple[int, ...] | None
    crossing: Callable[[Any, Any], Any] | None = None

    def __init__(
        self,
        *,
        when: Callable[[Any, Any], Any] | None = None,
        crossing: Callable[[Any, Any], Any] | None = None,
        rate: Callable[[Any, Any], Any] | ArrayLike | PerPath | None = None,
        at: ArrayLike | None = None,
        then: Callable[..., Any] | ArrayLike | None = None,
        marks: Any = None,
        refractory: ArrayLike | PerPath = 0.0,
        hold: int | Sequence[int] | None = None,
    ) -> None:
        triggers = {"when": when, "crossing": crossing, "rate": rate, "at": at}
        if len(given := [name for name, value in triggers.items() if value is not None]) != 1:
            raise TypeError(
                f"An Event takes exactly one of when, crossing, rate and at, got "
                f"{' and '.join(given) or 'none'}. Make one Event for each trigger."
            )
        if when is not None and not callable(when):
            raise TypeError(
                f"when must be a condition such as lambda t, x: x > 1, got {show(when)}. "
                "For a fixed time, use at=."
            )
        if crossing is not None and not callable(crossing):
            raise TypeError(
                f"crossing must be a function such as lambda t, x: x - 1, got {show(crossing)}."
            )
        for name, trigger in triggers.items():
            if callable(trigger) and name != "at":
                require_t_and_x(name, trigger, asking=True)
        if at is not None and names_fired(then, 2 + (marks is not None)):
            raise TypeError(
                "then takes fired, but only when, crossing and rate can have an entry for each "
                "unit. Leave that parameter out."
            )
        if marks is not None:
            from levysde.laws.jumps import as_jumps

            as_jumps(marks, "marks")
        rests = _not_negative("refractory", refractory)
        vars(self).update(
            when=when,
            crossing=crossing,
            rate=rate if rate is None or callable(rate) else _not_negative("rate", rate),
            at=None if at is None else check_times(at),
            then=_action(then, marks is not None),
            marks=marks,
            refractory=tuple(rests.ravel().tolist()) if isinstance(rests, np.ndarray) else rests,
            hold=None if hold is None else _components(hold),
        )

    def __repr__(self) -> str:
        parts = [
            f"{name}={show_argument(np.array(value) if _is_long(value) else value)}"
            for name, value in vars(self).items()
            if value is not None and not (name == "refractory" and not self._rests)
        ]
        return f"Event({', '.join(parts)})"

    @property
    def _rests(self) -> bool:
        return isinstance(self.refractory, PerPath | tuple) or self.refractory > 0


def check_events(events: object, dim: int | None) -> tuple[Event, ...]:
    """Return the `events` of an equation as a tuple."""
    listed = () if events is None else (events,) if isinstance(events, Event) else events
    if not isinstance(listed, list | tuple) or not all(isinstance(e, Event) for e in listed):
        raise TypeError(f"events must be a list of levysde.Event, got {show(events)}.")
    for k, event in enumerate(listed):
        for i in event.hold or ():
            _checks.integer(f"events[{k}].hold", i, -(dim or 1), (dim or 1) - 1)
    return tuple(listed)


def _is_long(value: object) -> bool:
    return isinstance(value, tuple) and len(value) > _LONGEST_SHOWN


def _not_negative(name: str, value: Any) -> Any:
    """Return a number, a per-path number, or an array with an entry for each unit."""
    if isinstance(value, list | tuple | np.ndarray) and np.size(value) > 1:
        value = _checks.finite_array(name, value).copy()
        least = value.min()
    elif isinstance(value, PerPath):
        least = _checks.finite(name, value.values.min())
    else:
        least = value = _checks.finite(name, value)
    if least < 0:
        raise ValueError(f"{name} must be at least 0, got {least}.")
    return value


def _components(hold: Any) -> tuple[int, ...]:
    entries = hold if isinstance(hold, list | tuple | range) or np.ndim(hold) else [hold]
    return tuple(_checks.integer("hold", i, -(2**31)) for i in entries)


def _action(then: Any, marked: bool) -> Any:
    if names_fired(then, 2 + marked):
        return then
    if not marked:
        if then is None:
            return None
        if not callable(then):
            return complex_constant("then", then)
        if takes(then, 3) and not takes(then, 2, requests_of(then)):
            raise TypeError(
                "then takes (t, x, z), but there are no marks to draw z from. For the mask of the "
                "units that fire, name the parameter fired."
            )
        require_t_and_x("then", then, asking=True)
    elif not callable(then) or not takes(then, 3, requests_of(then, 3)):
        raise TypeError(f"With marks, then must take (t, x, z), got {show_argument(then)}.")
    return then

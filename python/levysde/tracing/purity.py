"""Refuses a function that is random, or that reads what its earlier calls stored."""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from levysde._checks import FloatArray, show
from levysde.tracing.calling import NoValue, UserFunction
from levysde.tracing.points import Points
from levysde.tracing.probing import Sample, rounding_floor, sample, try_at
from levysde.tracing.references import generator_states, generators_in_reach
from levysde.tracing.tracer import Attempt

_PURE = (
    "It must be a pure function of its arguments. Put noise in diffusion or levy. For a delay, "
    "take a parameter past, as in lambda t, x, past: -past(t - 1); put other memory in further "
    "components of the state."
)
# A rehearsal only brings a refusal forward: what it misses, the audits of the run find.
_FIRST_REHEARSAL, _LONGEST_REHEARSAL = 64, 1 << 14
_REHEARSAL_SECONDS = 0.1
# Not bit for bit: a BLAS may sum in an order that depends on the alignment of its arrays.
_REPEATS_TO = 1e-13
_LEEWAY = 1e3  # at a run's many points, of which one may be ill-conditioned


def require_pure(user: UserFunction, first: Sample, attempt: Attempt, *, thorough: bool) -> None:
    """Refuse a function that answers differently the second time, or that draws random numbers.

    Watching the generators finds a draw that seldom alters the value, such as a rare event.
    """
    generators = generators_in_reach(user.function)
    every = thorough or attempt.has_effects
    before = generator_states(generators)
    change = change_since(user, first, None if every else (2, 0))
    if not change and (attempt.remembers or (thorough and attempt.has_effects)):
        change = _rehearse(user, first, _LONGEST_REHEARSAL if attempt.remembers else 0)
    if change and attempt.remembers:
        place = attempt.trace.obstacle.place if attempt.trace.obstacle else ""
        cause = "reads what its earlier calls stored" + f" ({place})" * bool(place)
        raise ValueError(f"{user.name} keeps state, and {cause}: {change}. {_PURE}")
    if change:
        raise ValueError(refusal(user, change))
    if generator_states(generators) != before:
        raise ValueError(f"{user.name} draws random numbers. {_PURE}")


def require_as_before(
    user: UserFunction, earlier: Sample, probed: Sample, chosen: Iterable[int] | None = None
) -> None:
    """Refuse a function that no longer gives the values of a sample, or the chosen ones."""
    if change := change_since(user, earlier, chosen, probed):
        raise ValueError(refusal(user, change))


def refusal(user: UserFunction, change: str) -> str:
    """Return the message for a function that has answered differently."""
    return (
        f"{user.name} is random, or keeps state: it reads something that is stored or changed "
        f"between its calls, by itself or by another function. {change}. {_PURE}"
    )


def change_since(
    user: UserFunction,
    earlier: Sample,
    chosen: Iterable[int] | None = None,
    floor: Sample | None = None,
) -> str | None:
    """Ask again, by default at all the points in reverse, and describe an answer that differs.

    A value may be small by cancellation, so rounding is judged by the usual size in `floor` too.
    """
    times, states = earlier.points.times, earlier.points.states
    for i in reversed(range(len(times))) if chosen is None else chosen:
        if earlier.defined[i]:
            now, then = try_at(user, times[i], states[i].copy()), earlier.values[:, i]
            now = now.error if isinstance(now, NoValue) else now
            if not _same(now, then, floor):
                call = user.call_text(times[i], states[i])
                return f"{call} gave {show(then.reshape(earlier.shape))} and then {show(now)}"
    return None


def _rehearse(user: UserFunction, first: Sample, most: int) -> str | None:
    """Call through the span as a run would, ever more often, until a history would have filled."""
    count, deadline = _FIRST_REHEARSAL, time.process_time() + _REHEARSAL_SECONDS
    while True:
        times = np.linspace(min(first.points.times), max(first.points.times), count).tolist()
        states = first.points.states.take(range(count), axis=0, mode="wrap")
        rehearsed = sample(user, Points(times, states), first.shape)
        some = range(count - 1, -1, -count // _FIRST_REHEARSAL)
        change = change_since(user, rehearsed, some, first) or change_since(user, first)
        count *= 2
        if change or count > most or time.process_time() > deadline:
            return change


def _same(repeated: Any, earlier: FloatArray, floor: Sample | None) -> bool:
    if not isinstance(repeated, float | np.ndarray) or np.size(repeated) != earlier.size:
        return False
    if np.ravel(repeated).tobytes() == earlier.tobytes():
        return True
    slack = _REPEATS_TO * np.max(np.abs(earlier), where=np.isfinite(earlier), initial=0.0)
    if floor is not None:
        slack = _LEEWAY * (slack + rounding_floor(floor.values).max())
    return np.allclose(np.ravel(repeated), earlier, rtol=0, atol=slack, equal_nan=True)

"""Says why a function has no finite value at a point."""

import itertools

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.tracing.calling import NoValue, UserFunction
from levysde.tracing.interruptions import pass_on_interruption
from levysde.tracing.origins import lock_for
from levysde.tracing.tracer import run_on_symbols

_MAX_AXES = 32
_DISTANCES = 2.0 ** np.arange(-16, 5)
_CURE = "Use levysde.signed_power, or abs() of the base."


def describe(user: UserFunction, t: float, state: FloatArray) -> str | None:
    """Return a sentence if the function is NaN, infinite or complex at the point."""
    call = user.call_text(t, state)
    with np.errstate(all="ignore"):
        try:
            value = user.at(t, state.copy())
        except Exception as error:
            pass_on_interruption(error)
            value = NoValue(error)
        if not isinstance(value, NoValue):
            if np.isnan(value).any():
                power = _negative_base(user, t, state)
                return f"{call} is NaN: {power}. {_CURE}" if power else f"{call} is NaN."
            return f"{call} is infinite." if np.isinf(value).any() else None
        if value.error is not None:
            return f"{call} raises {value.error!r}."
        if power := _negative_base(user, t, state):
            return f"{call} is complex: {power}. {_CURE}"
    return (
        f"{call} is complex. If a negative base was raised to a fractional power, use "
        "levysde.signed_power; after an FFT, take .real; for a complex state, pass dtype=complex."
    )


def raise_own_error(
    user: UserFunction, t: float, state: FloatArray, bounds: tuple[FloatArray, FloatArray] | None
) -> None:
    """Raise what a compiled function would have raised at a point, where it gave NaN instead.

    With `bounds`, look outward from the point as far as them, as the implicit step has done.
    """
    with np.errstate(all="ignore"), lock_for(user.function):
        if not run_on_symbols(_core.Graph(), user, [t], len(state)).errors:
            return
        user.at(t, state.copy())
        if bounds is not None:
            ways = np.vstack([np.eye(len(state))[:_MAX_AXES], np.ones(len(state))])
            for distance, way, sign in itertools.product(_DISTANCES, ways, (1, -1)):
                user.at(t, np.clip(state + sign * distance * way * (1 + abs(state)), *bounds))


def _negative_base(user: UserFunction, t: float, state: FloatArray) -> str | None:
    graph = _core.Graph()
    powers = run_on_symbols(graph, user, [t], len(state)).trace.powers
    if not powers:
        return None
    nodes = [node for power in powers for node in power]
    values = graph.evaluate(nodes, np.array([t]), state.reshape(-1, 1).copy())
    for base, exponent in values.reshape(-1, 2).tolist():
        if base < 0 and exponent % 1 > 0:
            return f"a negative number was raised to the power {exponent:g} (the base is {base:g})"
    return None

"""The initial states, and the number of paths that they imply."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from levysde import _core
from levysde._checks import FloatArray, counted, finite_array, integer, show
from levysde.model.compiled import require_real
from levysde.model.equation import SDE
from levysde.model.packing import complex_constant, real_form, refuse_complex, split
from levysde.model.per_path import by_path, numbers_in
from levysde.model.shapes import flattening

Start: TypeAlias = ArrayLike | Callable[[Any], Any]  # states, or a history


def check_sde(sde: object) -> SDE:
    """Return the equation, if it is one."""
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE, got {show(sde)}. Build one with ls.SDE(drift=...).")
    require_real(sde)
    return sde


def in_real_form(sde: SDE, x0: Any, t0: float, n_paths: Any) -> tuple[SDE, Any]:
    """As `with_history`, for a call that also covers a complex equation."""
    sde, x0 = with_history(sde, x0, t0)
    if not isinstance(sde, SDE) or sde.dtype is not complex:
        return sde, x0
    parts = split(complex_constant("x0", x0))
    if numbers_in(parts):
        return real_form(sde), parts.ravel()
    # Each part must have the shape of a real start.
    shell = SDE(dim=sde.dim)
    return real_form(sde), np.hstack([initial_states(shell, part, n_paths)[0] for part in parts])


def with_history(sde: SDE, x0: Any, t0: float = 0.0) -> tuple[SDE, Any]:
    """If x0 is a function of t, return an equation with that history, and the state at `t0`."""
    if not callable(x0):
        return sde, x0
    if (sde if isinstance(sde, SDE) else check_sde(sde)).history is not None:
        raise TypeError("x0 is a function, but sde has a history already. Give a state as x0.")
    return dataclasses.replace(sde, history=x0), x0(t0)


def initial_states(sde: SDE, x0: object, n_paths: object) -> tuple[FloatArray, int]:
    """Return x0 with shape (1, d) or (n_paths, d), and n_paths, which may be given as None."""
    dim = check_sde(sde).dim
    count = None if n_paths is None else integer("n_paths", n_paths, high=_core.MAX_PATHS)
    refuse_complex("x0", x0)
    states = finite_array("x0", by_path("x0", x0))
    if dim is None and states.ndim == 1 and count != len(states) and states.size > 0:
        n = len(states)
        paths = "" if count is None else f" and the run has {counted(count, 'path')}"
        raise ValueError(
            f"x0 has {counted(n, 'value')}, but the equation is scalar{paths}. For a system, pass "
            f"dim={n} to SDE; for one start per path, pass n_paths={n}; or else give one number."
        )
    width = dim or 1
    one_state = states.shape == (width,) or (states.ndim == 0 and width == 1)
    per_path = states.shape[1:] == (width,) or (dim is None and states.ndim == 1)
    if states.size == 0 or not (one_state or per_path):
        expected = "() or (n_paths,)" if dim is None else f"({dim},) or (n_paths, {dim})"
        remedy = (
            " For a system, pass dim= to SDE." if dim is None else flattening(states.shape, dim)
        )
        raise ValueError(f"x0 must have shape {expected}, got shape {states.shape}.{remedy}")
    states = np.require(states.reshape(-1, width), requirements="A")
    if count is not None and len(states) not in (1, count):
        raise ValueError(
            f"x0 has {len(states)} rows, but n_paths is {count}. Give one state, or one per path."
        )
    if sde.domain is not None:
        states, (low, high) = sde._walls.wrap(states), sde.domain
        if (outside := ((states < low) | (states > high)).any(axis=1)).any():
            state = states[outside][0]
            raise ValueError(
                f"x0 must lie in the domain ({show(low)}, {show(high)}), got "
                f"{show(state if dim else state[0])}. Start inside it, or widen the domain."
            )
    return states, count or len(states)

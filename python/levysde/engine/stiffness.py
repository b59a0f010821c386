"""Whether a step is too long for a noisy mode, or for a transition, and what `simulate` says."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde.engine.modes import FULL_SPECTRUM, NUDGE, Visits, find_modes
from levysde.engine.oscillation import follows_fast_modes, warn_of_oscillation
from levysde.errors import StepSizeWarning, warn

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.model.compiled import Model
    from levysde.schemes import Scheme

TOO_LONG = 2.0  # rate times step; from here on a mode loses half of its variance, or more
MODE, NOISY_MODE, TRANSITION = "a mode", "a noisy mode", "a transition"
JUMPING_MODE = "a noisy mode, driven by jumps,"  # which every scheme leaves on the grid
_VISIBLE = 0.05  # of the range that a component has covered
# Where to look, as shares of the paths and of the saved times.
_SPREAD = np.array([[0, 7, 2, 5, 1, 6, 3, 4], [7, 4, 2, 6, 1, 5, 3, 7]]) / 7.0001
_LOOKS = 256  # saved times, among which the largest move is sought first
_ALONG_A_MOVE = np.linspace(0, 1, 17)


class Rate(NamedTuple):
    """One over a time of the equation's own, and what has that time."""

    value: float = 0.0
    source: str = ""

    def describe(self, dt: float) -> str:
        return (
            f"The equation has {self.source} with a rate of about {self.value:.2g}, too fast for "
            f"dt = {dt:g}"
        )

    def better_scheme(self, model: Model, scheme: Scheme) -> str:
        """Return the words that offer a scheme which needs no smaller step, if there is one."""
        if self.source not in (MODE, NOISY_MODE, TRANSITION) or follows_fast_modes(scheme):
            return ""
        if model.is_mean_field:  # whose averages stay on the grid
            return ""
        if model.dim > FULL_SPECTRUM:
            return "ls.schemes.Exponential with the drift's linear part, or "
        return "" if model.has_delays else "scheme='adaptive', or "


def warn_of_step(
    model: Model,
    scheme: Scheme,
    grid: Grid,
    x0: FloatArray,
    times: FloatArray,
    saved: FloatArray,
    final: FloatArray,
) -> None:
    """Look at some states that a run visited. `saved` is (path, time, component)."""
    if model.dim == 1 and not (model.carried or _is_steep(model, grid, saved, final)):
        return
    with np.errstate(all="ignore"):
        rate = _missed(model, scheme, grid, x0, times, saved, final)
    if rate.value:
        effect = "gets its timing wrong" if rate.source == TRANSITION else "removes its variance"
        warn(
            f"{rate.describe(grid.dt)}, so the scheme {effect}. "
            f"Use {rate.better_scheme(model, scheme)}a dt below {0.2 / rate.value:.1g}.",
            StepSizeWarning,
        )
    else:
        warn_of_oscillation(model, scheme, grid, x0, saved, final)


def _is_steep(model: Model, grid: Grid, saved: FloatArray, final: FloatArray) -> bool:
    """Look at a scalar drift in two places, which is all that a short call can afford."""
    a, b = saved.item(-1, saved.shape[1] // 2, 0), final.item(0)
    nudge = NUDGE * (abs(a) + abs(b) or 1.0)
    times = np.array([(grid.start + grid.end) / 2] * 2 + [grid.end] * 2)
    if model.backend != "compiled":  # which may raise where no path went
        return True
    (f,) = model.graph.evaluate(
        model.drift, times, np.array([[a, a + nudge, b, b + nudge]])
    ).tolist()
    return not (abs(f[1] - f[0]) + abs(f[3] - f[2])) * grid.dt < nudge


def _missed(
    model: Model,
    scheme: Scheme,
    grid: Grid,
    x0: FloatArray,
    times: FloatArray,
    saved: FloatArray,
    final: FloatArray,
) -> Rate:
    noises = {JUMPING_MODE: Visits.jumps} if model.jump and model.laws else {}
    # The trapezoidal rule never damps a mode away, and leaves each its variance.
    if (
        model.diffusion
        and not follows_fast_modes(scheme)
        and abs(scheme._amplification(-1e6)) < 0.9
    ):
        noises[NOISY_MODE] = Visits.diffusion
    if model.is_large and abs(scheme._amplification(-1e6)) > 1e3:
        return Rate()  # a fast mode would have blown up, or else the scheme follows it
    if not (noises or 1 < model.dim <= FULL_SPECTRUM):
        return Rate()
    count, dt = _SPREAD.shape[1] if model.dim <= FULL_SPECTRUM else 1, grid.dt
    paths, when = (_SPREAD[:, :count] * [[len(final)], [len(times)]]).astype(np.int64)
    visits = Visits(model, times[when], saved[paths, when], model.initial_rows(paths))
    visits.t[0], visits.x[0] = grid.end, final[paths[0]]
    if not math.isfinite(visits.x.sum()):
        visits = visits.pick(np.isfinite(visits.x).all(axis=1))
    if not len(visits.t) or (modes := find_modes(visits, dt, 1 / dt)) is None:
        return Rate()
    rates = abs(modes.eigenvalues)
    is_fast = (rates * dt > TOO_LONG) & (-modes.eigenvalues.real > abs(modes.eigenvalues.imag))
    ranges = np.ptp(np.vstack([x0[:1], visits.x]), axis=0)
    if model.dim > FULL_SPECTRUM:  # among so many, some have hardly moved by chance
        ranges = np.maximum(ranges, np.median(ranges))
    for source, noise in noises.items() if is_fast.any() else ():
        lost = abs(modes.stationary(noise(visits, dt), dt, is_fast))
        is_visible = (lost > _VISIBLE * ranges + NUDGE * abs(visits.x)).any(axis=1)
        # A few states may be on their way back from a jump, or a sweep may be stiff in part.
        if is_visible.mean() > (0.5 if model.n_paths is None else 0):
            return Rate(float(np.median(rates[is_visible].max(axis=1))), source)
    carried = np.broadcast_to(model.initial_rows(range(1)), (len(times), len(model.carried)))
    return transition_rate(Visits(model, times, saved[0], carried), scheme, dt)


def transition_rate(path: Visits, scheme: Scheme, dt: float) -> Rate:
    """Return how fast the drift spreads states on a path's largest move, if the scheme lags it."""
    model, stride = path.model, -(-len(path.t) // _LOOKS)
    if not 1 < model.dim <= FULL_SPECTRUM or len(path.t) < 2 or model.sde.events:
        return Rate()
    if follows_fast_modes(scheme):
        return Rate()
    # Each component has a largest move of its own: a spike may hide the switch that follows it.
    starts = np.argmax(np.nan_to_num(abs(np.diff(path.x[::stride], axis=0))), axis=0) * stride
    for k, (start, x) in enumerate(zip(starts, path.x.T, strict=True)):
        starts[k] += np.argmax(np.nan_to_num(abs(np.diff(x[start : start + stride + 1]))))
    before, after = (path.pick(np.repeat(starts + k, len(_ALONG_A_MOVE))) for k in (0, 1))
    shares = np.tile(_ALONG_A_MOVE, model.dim)
    move = np.array(model.walls.difference(after.x.T, before.x.T)) * shares
    modes = find_modes(before._replace(x=before.x + move.T), dt, 1 / dt)
    if modes is None or (growth := modes.eigenvalues.real.max()) * dt < 1:
        return Rate()
    stiffest = abs(modes.eigenvalues).max() * dt
    is_followed = abs(np.log(abs(scheme._amplification(stiffest))) - stiffest) < 0.5
    return Rate() if is_followed and growth * dt < 2 * TOO_LONG else Rate(growth, TRANSITION)

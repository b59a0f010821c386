"""Whether a scheme damps or feeds an oscillation by enough to matter.

A mode of the drift's Jacobian with eigenvalue s decays at the rate -Re s, and in the scheme at the
rate -log |R(dt s)| / dt, where R is the scheme's amplification. Backward Euler so adds w^2 dt / 2
at the frequency w, which outweighs a weak damping however well the period is resolved.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde.engine.modes import FULL_SPECTRUM, NUDGE, Visits, jacobians
from levysde.errors import StepSizeWarning, warn

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.model.compiled import Model
    from levysde.schemes import Scheme

_MATTERS = 0.1  # of the amplitude
_MOST_STATES = 1024  # divided by the square of the components
_MOST_ON_ORBIT = 2048


class Distortion(NamedTuple):
    """A mode, and the rates at which its amplitude decays by itself and through the scheme.

    Along a nonlinear orbit the own rate varies, so its mean has an `uncertainty`.
    """

    frequency: float
    own_rate: float
    uncertainty: float
    added_rate: float
    span: float

    def size(self, margin: float = 1.0) -> float:
        """Return the error in the amplitude's logarithm, over the span or the mode's lifetime."""
        rate = abs(self.own_rate) + margin * self.uncertainty
        return abs(self.added_rate) / max(1 / self.span, rate)

    def is_in_doubt(self) -> bool:
        """Whether it might matter, given how little a few states say of the own rate."""
        return self.size(-20) > _MATTERS


def follows_fast_modes(scheme: Scheme) -> bool:
    """Whether a linear mode, and its Brownian noise, come out right at any step."""
    return bool(abs(scheme._amplification(100j) - np.exp(100j)) < 0.01)


def warn_of_oscillation(
    model: Model, scheme: Scheme, grid: Grid, x0: FloatArray, saved: FloatArray, final: FloatArray
) -> None:
    """Look at some states that a run visited. `saved` is (path, time, component)."""
    if model.dim == 1:
        return
    if model.n_paths is not None:  # the drift is taken with the first path's numbers
        saved = saved[:1]
    n_paths, n_times, dim = saved.shape
    middle = [saved[-1, n_times // 2]] * (dim <= FULL_SPECTRUM)  # a large system reads the ends
    states = np.array([x0[0], *middle, final[0]])
    mode = distortion(model, scheme, grid, states)
    # A long run can afford a closer look, if three states leave a doubt.
    count = min(n_paths * n_times, n_paths * grid.n_steps // 100, _MOST_STATES // dim**2)
    in_doubt = count >= min(32, _MOST_STATES // dim**2) if mode is None else mode.is_in_doubt()
    if count > 3 and in_doubt:
        k = np.arange(count)
        states = saved[k * 7919 % n_paths, ((k * 0.6180339887498949) % 1 * n_times).astype(int)]
        mode = distortion(model, scheme, grid, states) if np.isfinite(states).any() else mode
    if mode and dim == 2 and mode.size() <= _MATTERS and mode.is_in_doubt():
        orbit = saved[0, :: max(-(-n_times // _MOST_ON_ORBIT), 8 * n_times // grid.n_steps, 1)]
        if len(orbit) > 2 * count and np.isfinite(orbit).all():
            mode = _along_orbit(model, grid, orbit, mode)
    if mode and mode.size() > _MATTERS:
        warn(describe(mode, scheme, grid.dt), StepSizeWarning)


def distortion(model: Model, scheme: Scheme, grid: Grid, states: FloatArray) -> Distortion | None:
    """Return the oscillation that suffers most, if a third of the states have one."""
    if follows_fast_modes(scheme):
        return None
    span = grid.end - grid.start
    with np.errstate(all="ignore"):
        if not math.isfinite(states.sum()):
            states = states[np.isfinite(states).all(axis=1)]
        find = _eigenvalues if model.dim <= FULL_SPECTRUM else _leading_pair
        # Slower modes than this lose too little over the span, in any scheme.
        spectra = find(model, grid, states, math.sqrt(_MATTERS / (grid.dt * span)))
        if spectra is None:
            return None
        growth, swings = spectra.real, spectra.imag > abs(spectra.real)
        has_mode = swings.any(axis=1)
        if 3 * (n_modes := np.count_nonzero(has_mode)) < (count := len(spectra)):
            return None
        added = growth - np.log(abs(scheme._amplification(grid.dt * spectra))) / grid.dt
        sizes = np.where(swings, abs(added) / np.maximum(1 / span, abs(growth)), -1)
    worst = np.arange(count), sizes.argmax(axis=1)
    rates = -growth[worst]
    if n_modes < count:  # where the orbit does not swing, it still gains or loses amplitude
        rates = np.where(has_mode, rates, -np.sort(growth)[:, -2:].sum(axis=1) / 2)
    modes = zip(
        added[worst][has_mode].tolist(), spectra.imag[worst][has_mode].tolist(), strict=True
    )
    added_rate, frequency = sorted(modes)[n_modes // 2]
    own = float(rates.sum()) / count
    uncertainty = math.hypot(*(rates - own).tolist()) / max(count - 1, 1)
    return Distortion(frequency, own, uncertainty, added_rate, span)


def _along_orbit(model: Model, grid: Grid, orbit: FloatArray, mode: Distortion) -> Distortion:
    """In the plane, the own rate is half the mean contraction of areas, from evenly spaced states.

    On a conservative orbit its swings cancel, as they do not among scattered states.
    """
    with np.errstate(all="ignore"):
        rates = -np.einsum("sii->s", jacobians(_midway(model, grid, orbit))[0]) / 2
        own, uncertainty = rates.mean(), abs(rates[::2].mean() - rates[1::2].mean())
    is_sharper = uncertainty < mode.uncertainty
    return mode._replace(own_rate=own, uncertainty=uncertainty) if is_sharper else mode


def _midway(model: Model, grid: Grid, states: FloatArray) -> Visits:
    """Return the states as the first path's, in the middle of the span."""
    times = np.full(len(states), (grid.start + grid.end) / 2)
    return Visits(model, times, states, states[:, :0])


def _eigenvalues(
    model: Model, grid: Grid, states: FloatArray, slowest: float
) -> NDArray[np.complex128] | None:
    """Return (state, mode), or None if no mode can be faster than `slowest`."""
    slopes, _ = jacobians(_midway(model, grid, states))
    squares = (slopes * slopes).sum(axis=(1, 2))
    slopes = slopes[squares < math.inf]
    if not (len(slopes) and (squares > slowest**2).any()):
        return None
    spectra = np.linalg.eigvals(slopes).astype(np.complex128)
    # The differences' own error can turn two small real eigenvalues into a pair.
    spectra.imag *= abs(spectra.imag) > 10 * NUDGE * abs(spectra).max(axis=1, keepdims=True)
    return spectra


def _leading_pair(
    model: Model, grid: Grid, states: FloatArray, slowest: float
) -> NDArray[np.complex128] | None:
    """Return the two Ritz values of the Jacobian J on the plane of v and J v, at the last state.

    v is how the states differ, so this is the oscillation that carries the motion, if one does.
    """
    x = states[-1]
    v = x - states[0] if (x != states[0]).any() else np.cos(np.arange(model.dim) ** 2.0)
    reach = NUDGE * (abs(states).max() or 1.0)

    def drift_at(state: FloatArray) -> FloatArray:
        return np.asarray(_midway(model, grid, state[None]).evaluate(model.drift)[0])

    def slope_along(direction: FloatArray) -> FloatArray:
        nudge = reach / max(direction.max(), -direction.min())
        return np.asarray((drift_at(x + nudge * direction) - here) / nudge)

    here, other = drift_at(x), np.random.default_rng(0).uniform(-1, 1, model.dim)
    across = v @ slope_along(other)
    jv = slope_along(v)
    if not abs(other @ jv - across) > 1e-5 * (abs(other) @ abs(jv)):
        return None  # J is symmetric, as a gradient's is, so nothing oscillates
    jjv = slope_along(jv)
    if not np.isfinite(jjv).all():
        return None
    lengths = np.linalg.norm([jv, v], axis=1)
    weights = np.linalg.lstsq(np.column_stack([jv, v]) / lengths, jjv, rcond=None)[0] / lengths
    roots = np.roots([1, *-weights]).astype(np.complex128)
    return roots[None] if abs(roots).max() > slowest else None


def describe(mode: Distortion, scheme: Scheme, dt: float) -> str:
    """Say what the scheme does to the mode, and name the cure."""
    effect = "damps" if mode.added_rate > 0 else "amplifies"
    # A scheme of order p adds about w (w dt)^p / 2, or less.
    allowed = _MATTERS / 2 * abs(mode.added_rate) / mode.size()
    better = min(
        (2 * allowed / mode.frequency) ** (1 / scheme._facts.weak_order) / mode.frequency, dt / 2
    )
    splitting = "scheme='splitting' or " if scheme._facts.weak_order < 2 else ""
    return (
        f"At dt = {dt:g} the scheme itself {effect} an oscillation of period "
        f"{2 * math.pi / mode.frequency:.3g}, at the rate {abs(mode.added_rate):.2g}, where the "
        f"equation's own damping is {mode.own_rate:.2g} and the span is {mode.span:g}. Amplitudes "
        f"and variances come out wrong. Use {splitting}a dt "
        f"below {better:.1g}."
    )

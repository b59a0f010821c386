"""Whether a scheme damps or feeds an oscillation by enough to matter.

A mode of the drift's Jacobian with eigenvalue s decays at the rate -Re s, and in the scheme at the
rate -log |R(dt s)| / dt, where R is the scheme's amplification. Backward Euler so adds w^2 dt / 2
at the frequency w, which outweighs a weak damping however well the period is resolved.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde.errors import StepSizeWarning, warn

if TYPE_CHECKING:
    from numpy.typing import NDArray

    from levysde._checks import FloatArray
    from levysde.engine.grid import Grid
    from levysde.schemes import Scheme
    from levysde.tracing.model import Model

_MATTERS = 0.1  # of the amplitude
_FULL_SPECTRUM = 24  # components; beyond, a Jacobian would cost as much as a short run
_NUDGE = 1e-7


class Distortion(NamedTuple):
    """A mode, and the rates at which its amplitude decays by itself and through the scheme."""

    frequency: float
    own_rate: float
    added_rate: float
    span: float

    @property
    def size(self) -> float:
        """The error in the amplitude's logarithm, over the span or the mode's own lifetime."""
        return abs(self.added_rate) / max(1 / self.span, abs(self.own_rate))


def warn_of_oscillation(
    model: Model, scheme: Scheme, grid: Grid, x0: FloatArray, saved: FloatArray, final: FloatArray
) -> None:
    """Look at a few states that a run visited. `saved` is (path, time, component)."""
    if model.dim == 1:
        return
    if model.n_paths is not None:  # the drift is taken with the first path's numbers
        saved, final = saved[:1], final[:1]
    middle = saved.shape[1] // 2
    states = [x0[0], final[0], saved[-1, middle]]
    if model.dim <= _FULL_SPECTRUM // 3:
        states += [saved[len(saved) // 2, middle // 2], final[len(final) // 3], final[-1]]
    mode = distortion(model, scheme, grid, np.array(states))
    if mode is not None and mode.size > _MATTERS:
        warn(_describe(mode, scheme, grid.dt), StepSizeWarning)


def distortion(model: Model, scheme: Scheme, grid: Grid, states: FloatArray) -> Distortion | None:
    """Return the worst oscillation at the median of the states, if most of them have one."""
    span = grid.end - grid.start
    with np.errstate(all="ignore"):
        if not math.isfinite(states.sum()):
            states = states[np.isfinite(states).all(axis=1)]
        find = _eigenvalues if model.dim <= _FULL_SPECTRUM else _leading_pair
        # Slower modes than this lose too little over the span, in any scheme.
        spectra = find(model, grid, states, math.sqrt(_MATTERS / (grid.dt * span)))
        if spectra is None:
            return None
        added = spectra.real - np.log(abs(scheme._amplification(grid.dt * spectra))) / grid.dt
    worst = []
    for eigenvalues, rates in zip(spectra.tolist(), added.tolist(), strict=True):
        pairs = zip(eigenvalues, rates, strict=True)
        modes = [Distortion(s.imag, -s.real, a, span) for s, a in pairs if s.imag > abs(s.real)]
        if modes:
            worst.append(max(modes, key=lambda mode: mode.size))
    if 2 * len(worst) < len(spectra):
        return None
    # Along a nonlinear orbit the own rate changes its sign, and only its balance counts.
    return Distortion(*map(_median, zip(*worst, strict=True)))


def _median(values: tuple[float, ...]) -> float:
    ordered = sorted(values)
    return (ordered[len(values) // 2] + ordered[~(len(values) // 2)]) / 2


def _drift(model: Model, grid: Grid, states: FloatArray) -> FloatArray:
    points = states.reshape(-1, model.dim)
    times = np.full(len(points), (grid.start + grid.end) / 2)
    return model.graph.evaluate(model.on_path(model.drift, 0), times, points.T.copy()).T.reshape(
        states.shape
    )


def _eigenvalues(
    model: Model, grid: Grid, states: FloatArray, slowest: float
) -> NDArray[np.complex128] | None:
    """Return (state, mode), or None if no mode can be faster than `slowest`."""
    sizes = abs(states)
    nudges = _NUDGE * (sizes + 1e-3 * sizes.max(axis=0) + (sizes == 0) * 1e-9)
    moves = np.eye(model.dim + 1, model.dim, -1) * nudges[:, None]
    values = _drift(model, grid, states[:, None] + moves)
    slopes = (values[:, 1:] - values[:, :1]) / nudges[..., None]
    squares = (slopes * slopes).sum(axis=(1, 2))
    slopes = slopes[squares < math.inf]
    if not (len(slopes) and (squares > slowest**2).any()):
        return None
    return np.linalg.eigvals(slopes).astype(np.complex128)


def _leading_pair(
    model: Model, grid: Grid, states: FloatArray, slowest: float
) -> NDArray[np.complex128] | None:
    """Return the two Ritz values of the Jacobian J on the plane of v and J v, at the last state.

    v is how the states differ, so this is the oscillation that carries the motion, if one does.
    """
    x = states[-1]
    v = x - states[0] if (x != states[0]).any() else np.cos(np.arange(model.dim) ** 2.0)
    reach = _NUDGE * (abs(states).max() or 1.0)

    def slopes_along(*directions: FloatArray) -> FloatArray:
        nudges = reach / abs(np.array(directions)).max(axis=1, keepdims=True)
        values = _drift(model, grid, np.vstack([x, x + nudges * directions]))
        return np.asarray((values[1:] - values[0]) / nudges)

    other = np.sin(np.arange(1, model.dim + 1) ** 2.0)
    jv, j_other = slopes_along(v, other)
    if not abs(other @ jv - v @ j_other) > 1e-5 * (abs(other) @ abs(jv)):
        return None  # J is symmetric, as a gradient's is, so nothing oscillates
    (jjv,) = slopes_along(jv)
    if not np.isfinite(jjv).all():
        return None
    lengths = np.linalg.norm([jv, v], axis=1)
    weights = np.linalg.lstsq(np.column_stack([jv, v]) / lengths, jjv, rcond=None)[0] / lengths
    roots = np.roots([1, *-weights]).astype(np.complex128)
    return roots[None] if abs(roots).max() > slowest else None


def _describe(mode: Distortion, scheme: Scheme, dt: float) -> str:
    effect = "damps" if mode.added_rate > 0 else "amplifies"
    # A scheme of order p adds about w (w dt)^p / 2, or less.
    allowed = _MATTERS / 2 * abs(mode.added_rate) / mode.size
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

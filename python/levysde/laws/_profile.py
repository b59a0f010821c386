"""Finds out numerically what a built-in law knows of its exponent: cone, strip and drift."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import ComplexArray, Pair
from levysde.laws._marginals import Increment, exponent_of

Psi = Callable[[Any], Any]

_STEP = 0.0125  # of log u, on the grid that the profile covers
_LOG_U = np.arange(-3200, 3201) * _STEP
_ANGLES = (0.38, 0.19, 0.095, 0.0475)
_WINDOW = np.arange(-360, 361) * _STEP
_WINDOW_SPACING = 40


def evaluate(psi: Psi, u: NDArray[Any]) -> ComplexArray:
    """Call the user's function, which may overflow at the extremes that are probed."""
    with np.errstate(all="ignore"):
        values = np.asarray(psi(np.array(u, complex)))
    if values.shape != u.shape or values.dtype.kind not in "iufc":
        raise TypeError(
            f"psi must return one number for each u, got {values.dtype} of shape {values.shape} "
            f"for u of shape {u.shape}."
        )
    if values.dtype in (np.float32, np.complex64):
        raise TypeError(f"psi must compute in double precision, got {values.dtype}.")
    return values.astype(complex)


class ExponentProfile:
    """Everything here is independent of the step. It keeps no reference to the function."""

    def __init__(self, function: Psi) -> None:
        with np.errstate(all="ignore"):
            self.offset = _value_at_zero(function)

            def psi(u: ComplexArray) -> ComplexArray:
                return evaluate(function, u) - self.offset

            self._on_axis = psi(np.exp(_LOG_U) + 0j)
            self._damping = _damping(self._on_axis)
            self._defects: list[FloatArray] = []
            for angle in _ANGLES:
                self._defects.append(_cauchy_defects(psi, self._on_axis, angle))
                if self._defects[-1].max() < 1e-13:
                    break
            _require_analytic(psi)
            _require_negative_definite(psi)
            self.drift = _drift(psi)
            self._overflow = _overflow(psi)
            self.strip = _edge(psi, -1), _edge(psi, 1)
            if min(self.strip) > 0 and not circles(psi, min(self.strip))[0].size:
                self.strip = 0, 0  # a cut lies between the axes, so the values on this one mislead

    def cone(self, t: float | None) -> float:
        """The widest angle within which psi is analytic at the frequencies that matter at t."""
        damping = np.maximum(_windows(self._damping)[:, 300:421].min(axis=1), 0)
        for angle, defects in zip(_ANGLES, self._defects, strict=False):
            with np.errstate(all="ignore"):
                if t is None:
                    effect = defects * 1e-2
                else:
                    effect = np.where(t * damping > 45, 0, t * defects * np.exp(-t * damping))
            if effect.max() < 2e-11:
                return angle
        raise _core.Refusal(
            "psi is not analytic and finite in any cone about the real axis. If it overflows or "
            "crosses a branch cut, as log(cosh(u)) does, rearrange it with expm1 or loggamma. "
            "Jumps of a fixed or bounded size belong in a CompoundPoisson"
        )

    def increment(self, function: Psi, t: float, strip: Pair) -> Increment:
        alive = np.flatnonzero(t * self._damping < 45)
        # A characteristic function may die out and revive, if the law is close to a lattice.
        revives = alive.size and alive[-1] >= alive.size
        settled = math.exp(_LOG_U[alive[-1]]) if revives else 0
        # A law that lies many times its spread from its drift is inverted about its own centre.
        index = np.argmax(t * self._damping > 1)
        phase = t * (self._on_axis[index].imag - self.drift * math.exp(_LOG_U[index]))
        centre = self.drift + (phase / t / math.exp(_LOG_U[index]) if abs(phase) > 20 else 0)

        def psi(u: ComplexArray) -> ComplexArray:
            values = t * (evaluate(function, u) - self.offset - 1j * centre * u)
            return np.where(np.abs(u) < self._overflow, values, np.nan)

        symmetric = not self._on_axis.imag.any()
        exponent = exponent_of(psi, strip, settled=settled, symmetric=symmetric, cone=self.cone(t))
        return Increment(exponent, t * centre)


def _value_at_zero(function: Psi) -> complex:
    """Return what rounding leaves of psi(0) in a formula such as (1 - iu)^a - 1."""
    least, tiny, *usual = evaluate(function, np.array([1e-300, 1e-150, 1e-3, 1, 1e3], complex))
    if not np.isfinite(tiny):
        raise _core.Refusal(f"it must tend to 0 with u, but psi(1e-150) = {tiny}")
    if abs(least) < 0.5 * abs(tiny) or not np.isfinite(least):
        return 0
    if abs(least) > 1e-11 * max(1, np.nanmin(np.abs(usual))):
        hint = ". Pass the logarithm of the characteristic function" * bool(abs(least - 1) < 1e-9)
        if abs(least) < 1e-5:
            hint = ". If large terms cancel there, rearrange them with expm1"
        raise _core.Refusal(f"it must tend to 0 with u, but it tends to {least:.6g}{hint}")
    return complex(least.real)


def _damping(on_axis: ComplexArray) -> FloatArray:
    """A lower bound on -Re psi about each grid point, which allows for dips between points."""
    known = np.isfinite(on_axis)
    count = int(np.argmin([*known, False]))
    if count == 0:
        raise _core.Refusal(f"psi({math.exp(_LOG_U[0]):.3g}) = {on_axis[0]}")
    values = -on_axis.real[:count]
    positive = values < -1e-9 * (np.abs(on_axis[:count]) + 1)
    if positive.any():
        i = int(np.argmax(positive & (_LOG_U[:count] >= 0)) or np.argmax(positive))
        raise _core.Refusal(
            f"its real part must never be positive, but psi({math.exp(_LOG_U[i]):.3g}) = "
            f"{on_axis[i]:.3g}"
        )
    if not (values > 1e-14 * np.abs(on_axis[:count])).any():
        raise _core.Refusal("its real part is 0, so it has no randomness")
    bound = values - np.abs(np.pad(np.diff(values, 2), 1))
    return np.pad(bound, (0, known.size - count), mode="edge")


def _windows(values: Any) -> Any:
    return sliding_window_view(values, _WINDOW.size)[::_WINDOW_SPACING]


def _cauchy_defects(psi: Psi, on_axis: ComplexArray, angle: float) -> FloatArray:
    """By how much Cauchy's theorem fails between the axis and the rays at this angle.

    Against a Gaussian in log u, an analytic function has the same integral on every ray. A pole or
    a cut in between would be missed by any two contours that both pass beyond it.
    """

    def integrals(values: ComplexArray, turn: float) -> Any:
        weights = _STEP * np.exp(-2 * (_WINDOW + 1j * turn) ** 2)
        return np.einsum("ij,j->i", _windows(values), weights)

    rays = [integrals(psi(np.exp(_LOG_U) * np.exp(1j * turn)), turn) for turn in (-angle, angle)]
    defects = np.abs(rays - integrals(on_axis, 0)).max(axis=0)
    defects -= 1e-11 * integrals(np.abs(on_axis), 0).real
    return np.asarray(np.where(np.isnan(defects), np.inf, np.maximum(defects, 0)))


def _require_analytic(psi: Psi) -> None:
    """The Cauchy-Riemann equations, which ``abs(u)`` fails everywhere."""
    u = np.geomspace(1e-4, 1e4, 17) + 0j
    along, across = ((psi(u * (1 + h)) - psi(u * (1 - h))) / h for h in (1e-4, 1e-4j))
    broken = np.abs(along - across) > 1e-2 * np.abs(along) + 1e-7
    if broken.sum() > 8:
        raise _core.Refusal(
            "it is not analytic. The real part of u is positive, so write u for abs(u) and 1 for "
            "sign(u), and take no real or imaginary parts"
        )


def _require_negative_definite(psi: Psi) -> None:
    """Schoenberg's condition, on evenly spaced points at many scales."""
    k = np.arange(1, 13)
    lag = k[:, None] - k
    scales = np.geomspace(1e-6, 1e6, 25)
    rows = psi(np.outer(scales, k).ravel() + 0j).reshape(-1, len(k))
    for scale, row in zip(scales, rows, strict=True):
        if not np.isfinite(row).all():
            continue
        at_lags = np.concatenate([[0], row, row[::-1].conj()])[lag]
        least = np.linalg.eigvalsh(at_lags - row[:, None] - row.conj())[0]
        if least < -1e-8 * np.abs(row).max() - 1e-9:
            raise _core.Refusal(
                f"exp(t psi) is not positive definite near u = {scale:.3g}, so it is the "
                "characteristic function of no law"
            )


def _drift(psi: Psi) -> float:
    """The limit of Im psi(u) / u, where there is one: small increments cluster around it."""
    u = 2.0 ** np.arange(100, 1000, 50)
    slopes = psi(u + 0j).imag / u
    slopes = slopes[np.isfinite(slopes)]
    steady = slopes.size > 1 and abs(slopes[-1] - slopes[-2]) <= 1e-14 * abs(slopes[-1])
    return float(slopes[-1]) if steady else 0


def _overflow(psi: Psi) -> float:
    """From where psi is not finite off the axis. On it, 1 / (1 + u * u) still gives 0."""
    u = 2.0 ** np.arange(360, 1000)
    finite = np.isfinite(psi(u * np.exp(1j * _ANGLES[-1])))
    return math.inf if finite.all() else float(u[np.argmin(finite)])


def log_mgf(psi: Psi, s: FloatArray) -> ComplexArray:
    """psi(-is), as the limit from the right. It is real unless psi has a cut there."""
    near, nearer = (psi(offset * np.abs(s) - 1j * s) for offset in (1e-40, 1e-80))
    # Only a cut gives both the same imaginary part. Rounding may make either of them 0.
    cut = np.abs(nearer.imag) > 1e-6 * np.abs(near.imag)
    return np.asarray(np.where(cut & (near.imag != 0), nearer, nearer.real))


def circles(psi: Psi, edge: float) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Shrinking circles about 0 in which K(v) = psi(-iv) is analytic, as far as rounding shows.

    Returns their radii, the Taylor coefficients of K(radius * v), and the noise in those.
    """
    radii = min(edge, 1e12) * 0.5 ** np.arange(1, 81.0)
    half = np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    k = psi(-1j * np.outer(radii, half).ravel()).reshape(-1, 32)
    terms = (k @ half[:, None] ** -np.arange(-3, 17)).real / 32
    size = np.abs(k).max(axis=1)
    noise = 1e-16 * size + np.abs(terms[:, :4]).max(axis=1)  # these powers should be absent
    good = noise < 1e-7 * size
    return np.asarray(radii[good], float), terms[good, 3:], noise[good]


def _edge(psi: Psi, side: int) -> float:
    """Where K(s) = log E exp(s side L) stops being finite, real and convex, or 0 if it never is."""

    def valid(s: FloatArray) -> int:
        k = log_mgf(psi, side * s)
        good = np.isfinite(k) & (np.abs(k.imag) <= 1e-14 * np.abs(k))
        # K(s) / s rises. Just past a pole, K is real again but breaks that.
        good[1:] &= k.real[1:] - k.real[:-1] * s[1:] / s[:-1] > -1e-10 * (np.abs(k[1:]) + 1)
        return int(np.argmin([*good, False]))

    s = np.exp(_LOG_U[::2])
    count = valid(s)
    if count == s.size:
        return math.inf
    if count < 2 or log_mgf(psi, side * s[count : count + 1] / 4).imag[0]:
        return 0
    # A cut may reach 0, though a formula's rounding hides close to it.
    beyond = log_mgf(psi, side * s[count : count + 1] * 4)[0]
    if 0 < abs(beyond.imag) < 1e-4 * abs(beyond) < 1e-10:
        return 0
    for _ in range(6):
        s = np.linspace(s[max(count - 2, 0)], s[min(count, s.size - 1)], 400)
        count = valid(s)
    return float(s[max(count - 2, 0)])

"""Indices, cumulants and the Lévy density of a law that is known by its exponent alone."""

import math

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.laws._arguments import Pair, diverged
from levysde.laws._profile import Psi, circles, log_mgf

_SIZES_AT_ONCE = 64


def activity_index(psi: Psi) -> float:
    """The power at which -Re psi grows, over the last tenth of the range in which it is finite."""
    with np.errstate(all="ignore"):
        values = np.maximum.accumulate(-psi(2.0 ** np.arange(1000) + 0j).real)
        last = int(np.isfinite(values).sum()) - 1
        span = max(last // 10, 1)
        power = float(np.log2(values[last] / values[last - span])) / span
    return 0.0 if power < 0.01 else round(power, 6)  # a logarithm reads as a tiny power


def gaussian_variance(psi: Psi) -> float:
    """The limit of -2 Re psi(u) / u^2, or 0 if that still falls where psi stops being finite."""
    u = 2.0 ** np.arange(20, 500, 20)
    with np.errstate(all="ignore"):
        ratios = -2 * psi(u + 0j).real / u**2
    ratios = ratios[np.isfinite(ratios)]
    return float(ratios[-1]) if ratios.size > 1 and ratios[-1] > 0.999 * ratios[-2] else 0


def _tail_indices(psi: Psi, strip: Pair) -> Pair:
    """Across the imaginary axis, psi jumps by a multiple of s^index. NaN if that can't be seen."""
    s = np.geomspace(1e8, 1e-40, 97)

    def index(side: int) -> float:
        jump = np.abs(log_mgf(psi, side * s).imag)
        slopes = np.diff(np.log(jump)) / np.diff(np.log(s))
        if np.ptp(slopes[-10:]) < 1e-7:
            return round(float(slopes[-1]), 6)
        # A formula that cancels is read just above its rounding.
        clear = slopes[: np.argmin([*(jump > 1e-12), False])][:-1]
        steady = clear.size > 1 and abs(clear[-1] - clear[-2]) < 2e-3
        return round(float(clear[-1]), 2) if steady else math.nan

    with np.errstate(all="ignore"):
        return math.inf if strip[0] else index(-1), math.inf if strip[1] else index(1)


def moment_index(psi: Psi, strip: Pair) -> float:
    return float(np.min(_tail_indices(psi, strip)))


def cumulant(psi: Psi, strip: Pair, n: int) -> float:
    indices = _tail_indices(psi, strip)
    if n >= np.min(indices):
        return diverged(n, indices)
    value = math.nan
    if min(strip) > 0 and n <= 16:
        value = _from_circles(psi, min(strip), n)
    elif n <= 2 and n < np.min(indices):
        value = _from_limit(psi, n)
    if math.isnan(value):
        raise _core.Refusal("it can't be read from psi to useful accuracy")
    return value


def _from_circles(psi: Psi, edge: float, n: int) -> float:
    """Cauchy's formula, on circles that shrink while that helps. In tiny ones, terms round away."""
    radii, terms, noise = circles(psi, edge)
    errors = np.log(noise) - n * np.log(radii)
    is_enough = (np.diff(errors) > 0) | (noise < 1e-14 * np.abs(terms[:, n]))[:-1]
    best = int(np.argmax([*is_enough, 1]))
    if abs(terms[best, n]) < 5 * noise[best]:
        return 0
    return math.factorial(n) * float(terms[best, n] / radii[best] ** n)


def _from_limit(psi: Psi, n: int) -> float:
    """The first plateau of psi(u) / (iu)^n as u shrinks, before any of its terms rounds away."""
    u = np.geomspace(1e10, 1e-140, 301)
    values = psi(u + 0j)
    estimates = values.imag / u if n == 1 else -2 * values.real / u**2
    small = np.abs(values) < 1e-3
    change = np.where(small[:-2], np.abs(estimates[2:] / estimates[:-2] - 1), np.nan)
    levels = estimates[2:][change < 1e-2]
    for tolerance in (1e-12, 1e-9, 1e-6):
        steady = estimates[2:][change < tolerance]
        # Plateaus at two levels mean that a term has rounded away.
        if steady.size and np.ptp(levels) < 0.05 * abs(steady[0]):
            return float(steady[0])
    vanishes = abs(estimates[-1]) <= 1e-6 * np.abs(estimates[small]).max(initial=0)
    return 0 if n == 1 and vanishes and not levels.size else math.nan


def levy_density(psi: Psi, cone: float, z: FloatArray) -> FloatArray:
    """(1 / pi) Im of the integral of K(v) exp(-vz) along a ray: the density over t, as t -> 0."""
    step = 2 * math.pi * cone / 48
    ray = np.exp(np.arange(-40, math.log(120 / math.sin(cone)), step) - 1j * cone)
    density, (mantissas, powers) = np.empty(z.size), np.frexp(np.abs(z))
    octaves = np.ldexp(np.sign(z), powers - 1)
    for octave in np.unique(octaves):  # its sizes share one ray, and so the calls of psi
        k = psi(ray * 0.5 / octave) if octave > 0 else psi(ray.conj() * -0.5 / octave).conj()
        terms = k * (step / math.pi * 1j * ray) * 0.5 / abs(octave)
        members = np.flatnonzero(octaves == octave)
        for part in np.array_split(members, 1 + len(members) // _SIZES_AT_ONCE):
            waves = np.exp(np.outer(mantissas[part], -1j * ray))
            total = (waves * terms).imag.sum(axis=1)
            # What is smaller than the rounding of the terms is indistinguishable from 0.
            density[part] = total * (np.abs(total) > 1e-14 * (np.abs(waves) @ np.abs(terms)))
    return density


def require_positive_density(psi: Psi, cone: float) -> None:
    """Catch a negative tail too slight for the other checks, which a table would just cut off."""
    z = np.outer([-1, 1], np.geomspace(1e-12, 1e16, 15)).ravel()
    with np.errstate(all="ignore"):
        density = levy_density(psi, cone, z)
        z, density = z[density < 0], density[density < 0]
        # Rounding differs from ray to ray, and a true value does not.
        confirmed = np.abs(levy_density(psi, cone / 2, z) / density - 1) < 1e-5
    if confirmed.any():
        raise _core.Refusal(f"its density of jumps is negative at z = {z[confirmed][0]:.3g}")

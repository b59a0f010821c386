"""Hand-written loops for fields and for networks that fire."""

import math

import numpy as np

from bench.rivals.large_loops import SIGMA
from bench.rivals.numba_parts import kernel

DRIVE, REST = 1.2, 0.2


def allen_cahn_explicit(x, coupling, dt, n_steps, rng):
    """In place, on a grid with a rim of copies, and with no temporaries."""
    side = math.isqrt(len(x))
    rimmed, new, work = np.empty((side + 2, side + 2)), *np.empty((2, side, side))
    u = rimmed[1:-1, 1:-1]
    u[:] = x.reshape(side, side)
    for _ in range(n_steps):
        rimmed[0], rimmed[-1] = rimmed[-2], rimmed[1]
        rimmed[:, 0], rimmed[:, -1] = rimmed[:, -2], rimmed[:, 1]
        np.add(rimmed[:-2, 1:-1], rimmed[2:, 1:-1], out=new)
        new += rimmed[1:-1, :-2]
        new += rimmed[1:-1, 2:]
        new *= dt * coupling
        np.multiply(u, u, out=work)
        work *= -dt
        work += 1 + dt - 4 * dt * coupling
        work *= u
        new += work
        rng.standard_normal(out=work)
        work *= SIGMA * math.sqrt(dt)
        np.add(new, work, out=u)
    return u.ravel()


def coloured_euler(x, parts, dt, n_steps, rng):
    drift, colour = parts
    for _ in range(n_steps):
        x = x + dt * drift(0.0, x) + colour(math.sqrt(dt) * rng.standard_normal(len(x)))
    return x


def kuramoto_sivashinsky(x, k, dt, n_steps, rng):
    """The exponential scheme, with the state kept in Fourier space."""
    z = np.where(abs(k**2 - k**4) < 1e-12, 1e-30, dt * (k**2 - k**4))
    decay, forcing = np.exp(z), -0.5j * k * dt * np.expm1(z) / z
    spread = SIGMA * np.sqrt(dt * np.expm1(2 * z) / (2 * z))
    modes, n = np.fft.rfft(x), len(x)
    for _ in range(n_steps):
        u = np.fft.irfft(modes)
        noise = np.fft.rfft(rng.standard_normal(n))
        modes = decay * modes + forcing * np.fft.rfft(u * u) + spread * noise
    return np.fft.irfft(modes)


@kernel
def neurons(x, gain, starts, targets, weights, dt, n_steps, rng):
    """Return the number of spikes. The bridge is drawn only near the threshold."""
    n, scale = len(x), SIGMA * math.sqrt(dt)
    ready, fired, count = np.zeros(n, np.int64), np.empty(n, np.int64), 0
    reach, mean = 2 / scale**2, x.mean()
    for step in range(n_steps):
        drive, n_fired, total = DRIVE + gain * mean, 0, 0.0
        for i in range(n):
            if ready[i] > step:
                continue
            v = x[i]
            new = v + dt * (drive - v) + scale * rng.standard_normal()
            exponent = reach * (1 - v) * (1 - new)
            if v >= 1 or exponent <= 0 or (exponent < 20 and rng.random() < math.exp(-exponent)):
                fired[n_fired], ready[i], new = i, step + 1 + round(REST / dt), 0.0
                n_fired += 1
            x[i] = new
            total += new
        for i in fired[:n_fired]:
            for k in range(starts[i], starts[i + 1]):
                if ready[targets[k]] <= step:
                    x[targets[k]] += weights[k]
        mean, count = total / n, count + n_fired
    return count

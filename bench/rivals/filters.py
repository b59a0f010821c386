"""Bootstrap filters by hand in numba, and in pypomp and particles.

As a script it times one of the two libraries, which need an environment of their own.
"""

import json
import sys
import time
from typing import NamedTuple

import numpy as np

ALPHA = 1.5


class Case(NamedTuple):
    """dX = (rate X - cubic X^3) dt + size dB or dL, from N(0, 0.6^2). An error of 0 is exp(X/2)."""

    rate: float
    cubic: float
    size: float
    stable: bool
    error: float
    dt: float
    steps: int


CASES = {
    "stochastic volatility": Case(-0.05, 0, 0.2, False, 0, 1.0, 1),
    "double well": Case(1, 1, 0.7, False, 0.4, 0.2, 10),
    "stable double well": Case(1, 1, 0.3, True, 0.6, 0.1, 10),
}


def in_numba(case):
    """Euler steps, tamed under stable noise, with the filter's means and variances."""
    import numba

    rate, cubic, size, stable, error, dt, steps = case
    h = dt / steps
    spread = size * h ** (1 / ALPHA if stable else 0.5)

    @numba.njit(fastmath=True, error_model="numpy")
    def run(y, n, rng):
        x, logs, weights, spare = 0.6 * rng.standard_normal(n), np.zeros(n), np.ones(n), np.ones(n)
        llf, before, moments = 0.0, np.log(n), np.empty((len(y), 2))
        for k in range(len(y)):
            for _ in range(steps if k else 0):
                for i in range(n):
                    move = h * (rate * x[i] - cubic * x[i] ** 3)
                    if stable:
                        u, e = np.pi * (rng.random() - 0.5), rng.standard_exponential()
                        power = (1 - ALPHA) * np.log(np.cos((1 - ALPHA) * u) / e)
                        z = np.sin(ALPHA * u) * np.exp((power - np.log(np.cos(u))) / ALPHA)
                        x[i] += move / (1 + abs(move)) + spread * z
                    else:
                        x[i] += move + spread * rng.standard_normal()
            for i in range(n):
                if error:
                    logs[i] -= 0.5 * ((y[k] - x[i]) / error) ** 2 + np.log(error)
                else:
                    logs[i] -= 0.5 * (y[k] ** 2 * np.exp(-x[i]) + x[i])
            top, total, square, first, second = logs.max(), 0.0, 0.0, 0.0, 0.0
            for i in range(n):
                w = weights[i] = np.exp(logs[i] - top)
                total, square = total + w, square + w * w
                first, second = first + w * x[i], second + w * x[i] ** 2
            moments[k] = first / total, second / total - (first / total) ** 2
            llf += top + np.log(total) - before - 0.5 * np.log(2 * np.pi)
            before = top + np.log(total)
            if total**2 < 0.5 * n * square:
                j, below, u = 0, weights[0], rng.random()
                for i in range(n):
                    while below < (i + u) * total / n and j < n - 1:
                        j += 1
                        below += weights[j]
                    spare[i] = x[j]
                x, spare, before = spare, x, np.log(n)
                logs[:] = 0
        return llf, moments

    return lambda y, n: run(y, n, np.random.Generator(np.random.SFC64(1)))[0]


def _step(xp, case, x, normal, uniform, exponential):
    h = case.dt / case.steps
    move = h * (case.rate * x - case.cubic * x * x * x)
    if not case.stable:
        return x + move + case.size * h**0.5 * normal()
    u = np.pi * (uniform() - 0.5)
    power = (1 - ALPHA) * xp.log(xp.cos((1 - ALPHA) * u) / exponential())
    z = xp.sin(ALPHA * u) * xp.exp((power - xp.log(xp.cos(u))) / ALPHA)
    return x + move / (1 + abs(move)) + case.size * h ** (1 / ALPHA) * z


def in_particles(case, y, n):
    import particles
    from particles import distributions

    rng = np.random.Generator(np.random.SFC64(1))
    draws = [lambda f=f: f(n) for f in (rng.standard_normal, rng.random, rng.standard_exponential)]

    class Bootstrap(particles.FeynmanKac):
        def M0(self, size):
            return 0.6 * rng.standard_normal(size)

        def M(self, t, x):
            for _ in range(case.steps):
                x = _step(np, case, x, *draws)
            return x

        def logG(self, t, _, x):
            law = (x, case.error) if case.error else (0, np.exp(x / 2))
            return distributions.Normal(*law).logpdf(y[t])

    def run():
        found = particles.SMC(fk=Bootstrap(len(y)), N=n)
        found.run()
        return found.logLt

    return run


def in_pypomp(case, y, n):
    import jax

    jax.config.update("jax_enable_x64", True)
    import pandas
    import pypomp

    def rinit(theta_, key, covars, t0):
        return {"x": 0.6 * jax.random.normal(key)}

    def rproc(X_, theta_, key, covars, t, dt):
        first, second = jax.random.split(key) if case.stable else (key, key)
        draws = (
            lambda: jax.random.normal(first),
            lambda: jax.random.uniform(first),
            lambda: jax.random.exponential(second),
        )
        return {"x": _step(jax.numpy, case, X_["x"], *draws)}

    def dmeas(Y_, X_, theta_, covars, t):
        law = (X_["x"], case.error) if case.error else (0, jax.numpy.exp(X_["x"] / 2))
        return jax.scipy.stats.norm.logpdf(Y_["y"], *law)

    data = pandas.DataFrame({"y": y}, index=case.dt * np.arange(1, len(y) + 1))
    theta = pypomp.PompParameters({"unused": 1.0})
    model = pypomp.Pomp(data, theta, ["x"], 0.0, rinit, rproc, dmeas=dmeas, nstep=case.steps)

    def run():
        model.pfilter(n, key=jax.random.key(1), thresh=0.5)
        return float(np.ravel(model.results_history[-1].logLiks)[0])

    return run


if __name__ == "__main__":
    library, name, size, record = json.load(sys.stdin)
    call = globals()[f"in_{library}"](CASES[name], np.array(record), size)
    call()
    start = time.process_time()
    print(json.dumps([call(), time.process_time() - start]))

"""The adaptive scheme against fixed steps, numba loops and diffrax, on one core."""

import importlib
import math
import warnings
from functools import partial

import numpy as np
from scipy import integrate

import levysde as ls
from bench.rivals import generator
from bench.tables import table
from bench.timing import Settings

BIAS = 0.01
SQUARE = {"sum": ls.running.integral(lambda t, x: x * x)}
CAUCHY = ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1))
FAR_START = ls.SDE(lambda t, x: -(x**3), lambda t, x: x)
WELL = ls.SDE(lambda t, x: x - x**3, 1.0)
SETTLED, END = 4, 104  # of the time average
# The first is exact. The second is the mean of log(100 / X(1)) - 1/2, good to 0.0005.
TRUTHS = {"Cauchy noise": 1.0, "far start": 4.8727}
HALF_PERIOD = 807.2
RTOLS = (0.02, 0.01, 0.005, 0.002)


def van_der_pol(t, x):
    return [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]]


def robertson(t, y):
    first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [second - first, first - second - third, third]


def rival(name):
    try:
        return importlib.import_module(f"bench.rivals.{name}")
    except ImportError:
        return None


def simulate(sde, x0, end, dt, scheme, n_paths, **options):
    options |= {"n_paths": n_paths, "scheme": scheme, "seed": 1, "threads": 1}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.StepSizeWarning)
        return ls.simulate(sde, x0, (0, end), dt, **options)


def time_average(dt, scheme, n_paths):
    sol = simulate(CAUCHY, 0, END, dt, scheme, n_paths, track=SQUARE, save_at=[SETTLED, END])
    return np.diff(sol.tracked["sum"])[:, 0] / (END - SETTLED)


def integral(dt, scheme, n_paths):
    return simulate(FAR_START, 100, 1, dt, scheme, n_paths, track=SQUARE, save_at=1).tracked["sum"]


def ladders(settings):
    """Yield a problem, a method, its number of paths, and its samplers from coarse to fine."""
    for problem, sample, dt, n_paths, steps in (
        ("Cauchy noise", time_average, 0.2, 8192, (8e-3, 2e-3, 5e-4)),
        ("far start", integral, 1, 32768, (2e-4, 1e-4, 5e-5, 2.5e-5)),
    ):
        adaptive = [partial(sample, dt, ls.schemes.Adaptive(rtol)) for rtol in RTOLS]
        yield problem, "adaptive", n_paths, adaptive
        yield problem, "splitting", n_paths // 4, [partial(sample, h, "splitting") for h in steps]
    if loops := rival("adaptive_loops"):

        def cauchy(share, heun, n_paths):
            return loops.cauchy(generator(1), n_paths, 5 * END, 5 * SETTLED, 0.2, share, heun)

        def far_start(share, heun, n_paths):
            return loops.far_start(generator(1), n_paths, 100.0, share, heun)

        for method, heun, shares in (
            ("numba Euler", False, (0.16, 0.08, 0.04, 0.02)),
            ("numba Heun", True, (0.2, 0.1, 0.05)),
        ):
            yield "Cauchy noise", method, 8192, [partial(cauchy, s, heun) for s in shares]
            yield "far start", method, 32768, [partial(far_start, s, heun) for s in shares]
    if settings.peers and (jax := rival("adaptive_diffrax")):
        drift, noise = lambda t, x: [-(x[0] ** 3) - x[0] / 2, x[0] ** 2], lambda t, x: [x[0], 0]
        solve = jax.solver("Heun", drift, noise, [100, 0], [1], 2e-7)

        def heun(rtol, n_paths):
            return solve(n_paths, rtol, rtol / 100)[0][:, 0, 1]

        yield "far start", "diffrax", 2048, [partial(heun, rtol) for rtol in (0.4, 0.2, 0.05)]


def curves(settings):
    """Return rows of (µs a path, relative bias, its standard error), by problem and method."""
    found = {}
    for problem, method, n_paths, samplers in ladders(settings):
        n_paths, rows = round(n_paths * settings.share), []
        for _ in range(3):  # enough for machine code to be made
            samplers[0](n_paths)
        for sample in samplers:
            times = [0.0]
            while len(times) < 4 and sum(times) < 0.3:
                start, values = settings.now(), sample(n_paths) / TRUTHS[problem]
                times.append(settings.now() - start)
            error = values.std() / math.sqrt(n_paths)
            rows.append((1e6 * min(times[1:]) / n_paths, values.mean() - 1, error))
        found[problem, method] = np.array(rows)
    return found


def cost_at_the_bias(rows):
    """Interpolate in logs, between the last row that is beyond the bias and the one after it."""
    costs, biases = np.log(rows[:, 0]), np.log(abs(rows[:, 1]) / BIAS)
    if biases.max() < 0:
        return rows[0, 0]
    k = min(np.flatnonzero(biases >= 0)[-1], len(rows) - 2)
    return math.exp(costs[k] + (costs[k + 1] - costs[k]) * biases[k] / (biases[k] - biases[k + 1]))


def half_period_error(t, x):
    halves = np.diff(t[1:][x[0, 1:, 0] * x[0, :-1, 0] < 0])
    return abs(halves / HALF_PERIOD - 1).max()


def stiff_rows(settings):
    jax = rival("adaptive_diffrax") if settings.peers else None
    times = np.arange(5) * 100.0
    truth = integrate.solve_ivp(
        robertson, (0, 400), [1, 0, 0], "LSODA", times, rtol=1e-10, atol=1e-16
    )

    def departure(t, x):
        return abs(x.mean(axis=0)[1:] / truth.y.T[1:] - 1).max()

    relaxing = van_der_pol, lambda t, x: [0, 1e-4], [2, 0], np.arange(5001.0)
    reacting = robertson, lambda t, y: 1e-5 * y, [1, 0, 0], times
    for name, (drift, noise, x0, t), n_paths, error, atol in (
        ("Van der Pol", relaxing, 1, half_period_error, 1e-6),
        ("Robertson", reacting, 256, departure, 1e-9),
    ):
        run = partial(
            simulate, ls.SDE(drift, noise, dim=len(x0)), x0, t[-1], t[1], "adaptive", n_paths
        )
        sol, seconds = run(), settings.best({name: run})[name]
        yield name, "adaptive", round(sol.substeps.mean()), 100 * error(t, sol.x), 1e3 * seconds
        if jax:
            run = partial(jax.solver("Kvaerno3", drift, noise, x0, t, 1e-6), n_paths, 1e-3, atol)
            x, steps = run()
            yield (
                name,
                "diffrax",
                round(steps.mean()),
                100 * error(t, x),
                1e3 * settings.seconds(run),
            )


def well_rows(settings):
    run = partial(simulate, WELL, 0.5, 5, 0.01, n_paths=round(16384 * settings.share), save_at=5)
    best = settings.best({name: partial(run, name) for name in ("adaptive", "splitting")})
    costs = {name: 1e6 * seconds / run.keywords["n_paths"] for name, seconds in best.items()}
    if settings.peers and (jax := rival("adaptive_diffrax")):
        solve = jax.solver("ShARK", lambda t, x: x - x**3, lambda t, x: [1.0], [0.5], [5], 1e-3)
        solve(256, 1e-3, 1e-3)
        costs["diffrax"] = 1e6 * settings.seconds(partial(solve, 256, 1e-3, 1e-3)) / 256
    return costs


def measure(settings: Settings) -> str:
    costs = {problem: {} for problem in TRUTHS}
    for (problem, method), rows in curves(settings).items():
        costs[problem][method] = cost_at_the_bias(rows)
    costs["double well"] = well_rows(settings)
    others = "splitting", "numba Euler", "numba Heun", "diffrax"
    ratios = [
        (
            name,
            each["adaptive"],
            *(each[m] / each["adaptive"] if m in each else None for m in others),
        )
        for name, each in costs.items()
    ]
    header = "problem", "µs a path", *(f"{method}, times that" for method in others)
    stiff = table(("problem", "solver", "substeps", "error, %", "ms"), stiff_rows(settings))
    return f"{table(header, ratios)}\n\n{stiff}"

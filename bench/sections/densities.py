"""Densities and exit problems from the generator, beside sampling and an even grid."""

import math
import warnings

import numpy as np
from scipy import special, stats

import levysde as ls
from bench.child import in_new_process
from bench.rivals.uniform_grid import mean_exit_times
from bench.tables import table
from bench.timing import Settings

X = np.linspace(-0.99, 0.99, 41)
WELL, MEAN_TIME = (-2, 0), 3.840392  # from -1, by a separate solver


def well(alpha=1.5, size=0.5):
    return ls.SDE(lambda t, x: x - x**3, levy=ls.Stable(alpha), jump=size)


def quartic(alpha):
    return ls.stationary_density(ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(alpha)))


def flight(alpha):
    return ls.exit_problem(ls.SDE(levy=ls.Stable(alpha)), (-1, 1))


def relaxing(alpha):
    sde = ls.SDE(lambda t, x: -x, levy=ls.Stable(alpha))
    return ls.transient_density(sde, 0, (0, 1), save_at=[1])


# What to solve, what to read from the result, and its true value.
KNOWN = {
    "drift -x³, Cauchy: density": (
        lambda: quartic(1),
        lambda law: law.pdf(4 * X),
        1 / (np.pi * (1 - (4 * X) ** 2 + (4 * X) ** 4)),
    ),
    "drift -x³, alpha = 1.5: E X²": (
        lambda: quartic(1.5),
        lambda law: law.expect(lambda x: x * x),
        0.768822796,
    ),
    "drift -x, alpha = 1.5: density at t = 1": (
        lambda: relaxing(1.5),
        lambda law: law.pdf(4 * X)[0],
        ls.Stable(1.5).pdf(4 * X, (1 - math.exp(-1.5)) / 1.5),
    ),
    "no drift, alpha = 1.5: exit time and side": (
        lambda: flight(1.5),
        lambda exits: [exits.mean_time(X), exits.probability(X, (1, np.inf))],
        [(1 - X**2) ** 0.75 / special.gamma(2.5), stats.beta.cdf((1 + X) / 2, 0.75, 0.75)],
    ),
    "no drift, Cauchy: decay rate": (lambda: flight(1), lambda exits: exits.rate, 1.1577738837),
    "double well: exit time and side, known to 5e-7": (
        lambda: ls.exit_problem(well(), WELL),
        lambda exits: [exits.mean_time(-1), exits.probability(-1, (0, np.inf))],
        [MEAN_TIME, 0.699971],
    ),
    "the paper's example 4: E X and E X²": (
        lambda: ls.stationary_density(ls.paper.example4()),
        lambda law: law.expect(lambda x: [x, x * x]),
        [0.68688881, 1.41937439],
    ),
}


def timed(settings, call):
    start = settings.now()
    return call(), settings.now() - start


def one_component(settings):
    for name, (solve, read, truth) in KNOWN.items():
        result, solving = timed(settings, solve)
        values, reading = timed(settings, lambda: read(result))  # noqa: B023
        error, seconds = np.abs(np.subtract(values, truth)).max(), solving + reading
        yield name, *result.nodes, f"{result.error:.0e}", f"{error:.0e}", seconds


def _two_components(name, cpu_time):
    import resource
    import sys
    import time
    import warnings

    import levysde as ls

    warnings.simplefilter("ignore", ls.EstimateWarning)  # the table shows the error

    def equation(drift, jump):
        return ls.SDE(drift, levy=ls.Stable(1.5), jump=jump, dim=2)

    cubic = equation(lambda t, x: [x[1] / 2 - x[0] ** 3, -x[0] / 2 - x[1] ** 3], 1)
    duffing = equation(lambda t, x: [x[1], x[0] - x[0] ** 3 - x[1] / 2], [0, 0.4])
    neuron = equation(
        lambda t, x: [x[0] - x[0] ** 3 / 3 - x[1] + 0.3, 0.08 * (x[0] + 0.7 - 0.8 * x[1])], [0.2, 0]
    )
    linear, solve = equation(lambda t, x: -x, 1), ls.stationary_density
    call = {
        "coupled cubic: stationary": lambda: solve(cubic),
        "Duffing: stationary": lambda: solve(duffing),
        "FitzHugh-Nagumo: stationary": lambda: solve(neuron),
        "Duffing: exit from a box": lambda: ls.exit_problem(duffing, (-2, [0, 2])),
        "drift -x: at t = 1": lambda: ls.transient_density(linear, [1, 0], (0, 1), save_at=[1]),
        "drift -x: exit from a square": lambda: ls.exit_problem(linear, (-1, 1)),
    }[name]
    now = time.process_time if cpu_time else time.perf_counter
    start = now()
    result = call()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        result.nodes,
        result.error,
        now() - start,
        peak / (1e9 if sys.platform == "darwin" else 1e6),
    )


def two_components(settings):
    names = ["coupled cubic: stationary", "Duffing: stationary", "FitzHugh-Nagumo: stationary"]
    names += ["Duffing: exit from a box", "drift -x: at t = 1", "drift -x: exit from a square"]
    for name in names[: 2 if settings.quick else None]:
        nodes, error, seconds, peak = in_new_process(_two_components, name, settings.cpu_time)
        yield name, "{} x {}".format(*nodes), f"{error:.0e}", seconds, peak


def exit_map(settings):
    """The whole map at the accuracy of a picture, and its diagonal at the default one."""
    count = 7 if settings.quick else 20
    alphas, sizes = np.linspace(0.2, 1.9, count), np.linspace(0.1, 1, count)

    def entry(alpha, size, tol):
        return ls.exit_problem(well(alpha, size), WELL, tol=tol).mean_time(-1)

    rough, seconds = timed(settings, lambda: [[entry(a, s, 1e-3) for s in sizes] for a in alphas])
    fine, each = timed(settings, lambda: list(map(entry, alphas, sizes, [None] * count)))
    return (
        f"A {count} x {count} map of the double well's mean exit time, over alpha from 0.2 to "
        f"1.9 and noise from 0.1 to 1, takes {seconds:.0f} s with `tol=1e-3`. On its "
        f"diagonal it is within {np.abs(np.diag(rough) / fine - 1).max():.0e} of the values at the "
        f"default `tol`, at which the whole map would take {count * each:.0f} s."
    )


def error_against_time(settings):
    def row(method, setting, call):
        value, seconds = timed(settings, call)
        return method, setting, f"{np.mean(np.square(value / MEAN_TIME - 1)) ** 0.5:.0e}", seconds

    def even(count):
        return np.interp(-1, *mean_exit_times(lambda x: x - x**3, 1.5, 0.5, WELL, count))

    def sampled(dt, n_paths):
        options = {"t_max": 1e3, "n_paths": n_paths, "threads": 1}
        runs = (ls.first_exit(well(), -1.0, WELL, dt, seed=seed, **options) for seed in range(4))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ls.EstimateWarning)  # of the error that is extrapolated
            return np.array([run.extrapolated for run in runs])

    def generator(tol):
        return ls.exit_problem(well(), WELL, tol=tol).mean_time(-1)

    for tol in 1e-2, 1e-4, 1e-6:
        yield row("`exit_problem`", f"tol {tol:.0e}", lambda tol=tol: generator(tol))
    for count in (255, 1023, 4095)[: 3 - settings.quick]:
        yield row("even grid", f"{count:,} nodes", lambda count=count: even(count))
    sampled(0.01, 1000)  # builds the law's table
    for dt, n in ((0.01, 4000), (0.005, 64_000))[: 2 - settings.quick]:
        *cells, seconds = row(
            "`first_exit`", f"{n:,} paths, dt {dt}", lambda a=(dt, n): sampled(*a)
        )
        yield *cells, seconds / 4


def measure(settings: Settings) -> str:
    quartic(2)  # loads the modules
    parts = [
        "One component:",
        table(("problem", "nodes", "`error`", "true error", "seconds"), one_component(settings)),
        "Two components, with alpha = 1.5:",
        table(("problem", "nodes", "`error`", "seconds", "GB"), two_components(settings)),
        exit_map(settings),
        "The double well's mean exit time by three methods. The truth is known to 1e-7. Sampling "
        "is extrapolated in the step, and its error is the root mean square over four seeds.",
        table(("method", "setting", "relative error", "seconds"), error_against_time(settings)),
    ]
    return "\n\n".join(parts)

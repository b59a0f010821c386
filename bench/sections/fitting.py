"""The time that a fit takes, against the length of the record and against SciPy by hand."""

import warnings
from functools import partial

import numpy as np
from scipy import optimize

import levysde as ls
from bench.sections import Disagreement
from bench.tables import table
from bench.timing import Settings

DAY = 1 / 252
HEADER = ("model", "method", "points", "seconds", "ten times the points cost")


def ckls(a, b, sigma, power):
    return ls.SDE(lambda t, x: a + b * x, lambda t, x: sigma * abs(x) ** power)


def well(a, b, sigma, alpha):
    return ls.SDE(lambda t, x: a * x - b * x**3, levy=ls.Stable(alpha), jump=sigma)


def record(sde, x0, dt, n, substeps, seed=1):
    times = np.arange(n + 1) * dt
    return ls.simulate(sde, x0, (0, n * dt), dt / substeps, save_at=times, seed=seed).x[0]


def by_hand(x, start):
    """Euler's likelihood with its gradient written out, and no standard errors."""
    before, steps, logarithms = x[:-1], np.diff(x), np.log(np.abs(x[:-1]))

    def loss(values):
        a, b, log_sigma, power = values
        log_spread = log_sigma + power * logarithms + np.log(DAY) / 2
        spread = np.exp(log_spread)
        z = (steps - DAY * (a + b * before)) / spread
        pull, excess = -DAY * z / spread, 1 - z * z
        gradient = pull.sum(), pull @ before, excess.sum(), excess @ logarithms
        return log_spread.sum() + z @ z / 2 + len(z) * np.log(2 * np.pi) / 2, np.array(gradient)

    first = start["a"], start["b"], np.log(start["sigma"]), start["power"]
    return -optimize.minimize(loss, first, jac=True, method="BFGS").fun


def measure(settings: Settings) -> str:
    short, long = round(15_000 * settings.share), round(40_000 * settings.share)
    rates = record(ckls(2.5, -0.5, 0.5, 0.35), 5.0, DAY, 10 * short, 4)
    states = record(well(1, 1, 0.5, 1.75), 1.0, 0.25, 10 * long, 25)
    of_rates = {"a": 1, "b": -1, "sigma": 1, "power": 1}
    of_states = {"a": 2, "b": 0.5, "sigma": 1, "alpha": 1.4}
    turns = iter(np.linspace(1, 1.01, 1000))

    def fit(model, data, dt, start, method):
        # A start of its own for each run, so that none finds its laws in the cache.
        shift = next(turns)
        return ls.fit(
            model, data, dt, start={k: v * shift for k, v in start.items()}, method=method
        )

    cases = [
        ("CKLS, Brownian", ckls, rates, DAY, of_rates, "euler", short),
        ("CKLS, Brownian", ckls, rates, DAY, of_rates, "flow", short),
        ("double well, stable", well, states, 0.25, of_states, "flow", long),
    ]
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("error", ls.EstimateWarning)
        for name, model, data, dt, start, method, n in cases:
            calls = {k: partial(fit, model, data[: k * n], dt, start, method) for k in (1, 10)}
            first = settings.best({1: calls[1]})[1]
            rows.append((name, method, n, first, settings.seconds(calls[10]) / first))
        grid = partial(fit, well, states[:long], 0.25, of_states, "generator")
        rows.append(("double well, stable", "generator", long, settings.seconds(grid), None))

    rival = partial(by_hand, rates[:short], of_rates)
    if abs(rival() - fit(ckls, rates[:short], DAY, of_rates, "euler").llf) > 1e-3:
        raise Disagreement("The two maxima of Euler's likelihood differ.")
    rows.insert(0, ("CKLS, Brownian", "euler, by hand", short, settings.best({0: rival})[0], None))
    return table(HEADER, rows)

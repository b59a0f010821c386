"""The time that a fit takes, against the length of the record and against SciPy by hand."""

import time
import warnings
from functools import partial

import numpy as np
from scipy import optimize

import levysde as ls
from bench.sections import Disagreement
from bench.tables import table
from bench.timing import Settings

DAY = 1 / 252
HEADER = ("model", "method", "points", "seconds", "times the row above")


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
    # The default tolerance is near rounding, where the line search may stall for 40 evaluations.
    return -optimize.minimize(loss, first, jac=True, method="BFGS", tol=1e-3).fun


def with_diffusion(a, b, g, sigma, alpha):
    return ls.SDE(lambda t, x: a * x - b * x**3, g, ls.Stable(alpha), sigma)


def measure(settings: Settings) -> str:
    short, long = round(15_000 * settings.share), round(40_000 * settings.share)
    few = max(round(1000 * settings.share), 200)
    rates = record(ckls(2.5, -0.5, 0.5, 0.35), 5.0, DAY, short, 4)
    states = record(well(1, 1, 0.5, 1.75), 1.0, 0.02, long, 4)
    mixed = record(with_diffusion(1, 1, 0.5, 0.3, 1.5), 1.0, 0.02, 5 * few, 4)
    dense = record(well(1, 1, 0.5, 1.6), 1.0, 0.001, 500 * few, 1)
    kept = np.sort(np.random.default_rng(1).choice(len(dense), few, replace=False))
    walk = record(ckls(0, -1, 0.5, 0), 0.0, 0.01, 100 * short, 1)
    of_rates = {"a": 1, "b": -1, "sigma": 1, "power": 1}
    of_states = {"a": 2, "b": 0.5, "sigma": 1, "alpha": 1.4}
    turns, rows = iter(np.linspace(1, 1.01, 1000)), []

    def fit(model, data, start, method, **times):
        # A start of its own for each run, so that none finds its laws in the cache.
        shift = next(turns)
        start = {name: value * shift for name, value in start.items()}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore" if method != "auto" else "error", ls.EstimateWarning)
            return ls.fit(model, data, start=start, method=method, **times)

    def row(name, model, data, start, method, against=None, **times):
        call = partial(fit, model, data, start, method, **times)
        begun, used = time.perf_counter(), call().method
        seconds = time.perf_counter() - begun
        if seconds < 1:
            seconds = settings.best({0: call})[0]
        label = method if used == method else f"{method}: {used}"
        rows.append((name, label, len(data) - 1, seconds, against and seconds / against))
        return seconds

    rival = partial(by_hand, rates, of_rates)
    if abs(rival() - fit(ckls, rates, of_rates, "euler", dt=DAY).llf) > 1e-3:
        raise Disagreement("The two maxima of Euler's likelihood differ.")
    rows.append(("CKLS", "euler, by hand", short, base := settings.best({0: rival})[0], None))
    row("CKLS", ckls, rates, of_rates, "euler", base, dt=DAY)
    for name, *case, dt in [
        ("CKLS", ckls, rates, of_rates, DAY),
        ("stable double well", well, states, of_states, 0.02),
    ]:
        row(name, *case, "auto", row(name, *case, "flow", dt=dt), dt=dt)
    base = row("stable double well, even", well, dense[::500], of_states, "generator", dt=0.5)
    row("the same, uneven", well, dense[kept], of_states, "auto", base, t=kept / 1000)
    base = row("stable noise alone", well, mixed, of_states, "flow", dt=0.02)
    row("with a diffusion", with_diffusion, mixed, {**of_states, "g": 1}, "flow", base, dt=0.02)
    linear = partial(ckls, power=0), {"a": 0.1, "b": -2, "sigma": 1}
    base = row("Ornstein-Uhlenbeck", linear[0], walk[: 10 * short + 1], linear[1], "auto", dt=0.01)
    row("ten times the points", linear[0], walk, linear[1], "auto", base, dt=0.01)
    return table(HEADER, rows)

"""The schemes' stationary bias against cost, for a mean and for a tail."""

import functools

import numpy as np
from scipy import integrate

import levysde as ls
from bench.calibrations.scheme_pictures import main
from bench.timing import Settings

SDE = ls.SDE(drift=lambda t, x: -(x**3), levy=ls.Stable(1))
SCHEMES = {
    "semi-implicit": "semi-implicit",
    "splitting": "splitting",
    "Theta(0.5)": ls.schemes.Theta(0.5),
    "tamed": "tamed",
}
STEPS = (0.4, 0.2, 0.1, 0.05)
TIMES = np.arange(25, 1025) * 0.4
MEASURES = ("bias of E 1/(1 + X²)", "bias of P(X² > 4)")
HEADER = ("scheme", "dt", MEASURES[0], "its standard error", MEASURES[1], "ns per unit of time")


def density(x):
    return 1 / (np.pi * (1 - x**2 + x**4))


def rows(n_batches=24):
    mean = integrate.quad(lambda x: density(x) / (1 + x**2), -np.inf, np.inf)[0]
    tail = 2 * integrate.quad(density, 2, np.inf)[0]
    run = functools.partial(ls.simulate, SDE, 0.0, (0, TIMES[-1] + 0.4), n_paths=2048, threads=1)
    calls = {
        (name, dt): functools.partial(run, dt, scheme=scheme)
        for name, scheme in SCHEMES.items()
        for dt in STEPS
    }
    timed = {key: functools.partial(call, save_at=0, seed=0) for key, call in calls.items()}
    seconds = Settings(cpu_time=True).best(timed)
    for (name, dt), call in calls.items():
        # Only the splitting scheme's bias is small enough to need them all.
        seeds = range(n_batches if name == "splitting" else n_batches // 12)
        squares = (call(save_at=TIMES, seed=seed).x ** 2 for seed in seeds)
        by_path = np.hstack([[(1 / (1 + s)).mean(axis=1), (s > 4).mean(axis=1)] for s in squares])
        biases = by_path.mean(axis=1) - [mean, tail]
        stderr = by_path[0].std() / np.sqrt(by_path.shape[1])
        cost = 1e9 * seconds[name, dt] / (2048 * (TIMES[-1] + 0.4))
        yield name, dt, biases[0], stderr, biases[1], cost


if __name__ == "__main__":
    xlabel = "CPU time for a path's unit of time, in ns"
    main("weak_errors", HEADER, rows, MEASURES, xlabel, lambda row: row[1] == 0.1)

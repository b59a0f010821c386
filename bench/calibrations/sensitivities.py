"""The bias of `sensitivity`, and how often its 95% interval holds the true derivative.

Run as ``python -m bench.calibrations.sensitivities [--seeds 200] [--write]``.
"""

import argparse
import math

import numpy as np
from scipy.stats import norm

import levysde as ls
from bench import pages
from bench.tables import table

N_PATHS = 20_000
LOW = {"low": ls.running.minimum(lambda t, x: x)}


def brownian(sigma=1.0):
    return ls.SDE(diffusion=sigma)


def poisson(rate):
    return ls.SDE(levy=ls.CompoundPoisson(rate, 1.0))


def births(rate):
    return ls.SDE(events=[ls.Event(rate=lambda t, n: rate * n, then=lambda t, n: n + 1)])


def stable(alpha):
    return ls.SDE(levy=ls.Stable(alpha))


# The model, f, x0, at, track and the derivative at t = 1. One step is exact for each of them.
PROBLEMS = {
    "a digital, by x0": (brownian, lambda t, x: x > 1, 0, {}, None, norm.pdf(1)),
    "a digital, by sigma": (brownian, lambda t, x: x > 1, 0, {"sigma": 2}, None, norm.pdf(0.5) / 4),
    "a barrier, by x0": (brownian, lambda t, x, low: low > 0, 0.5, {}, LOW, 2 * norm.pdf(0.5)),
    "no jump, by a Poisson rate": (poisson, lambda t, x: x == 0, 0, {"rate": 1}, None, -1 / math.e),
    "a population, by its birth rate": (births, lambda t, n: n, 1, {"rate": 1}, None, math.e),
    "cos 2x, by alpha": (
        *(stable, lambda t, x: np.cos(2 * x), 0, {"alpha": 1.5}, None),
        -math.log(2) * 2**1.5 * math.exp(-(2**1.5)),
    ),
}


def row(name, seeds):
    model, f, x0, at, track, truth = PROBLEMS[name]
    by = next(iter(at), "x0")
    options = {"at": at, "wrt": by, "track": track, "n_paths": N_PATHS, "threads": 1}
    results = [ls.sensitivity(model, f, x0, (0, 1), 1, seed=seed, **options) for seed in seeds]
    gaps, errors = np.array([(r.gradient[by] - truth, r.stderr[by]) for r in results]).T
    return (
        name,
        f"{errors.mean() / abs(truth):.1%}",
        f"{gaps.mean() / errors.mean():+.2f}",
        f"{np.mean(abs(gaps) < 1.96 * errors):.1%}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--write", action="store_true", help="rewrite the table in the manual")
    options = parser.parse_args()
    header = "derivative of", "relative stderr", "bias / stderr", "interval covers"
    text = table(header, [row(name, range(options.seeds)) for name in PROBLEMS]) + (
        f"\n\nFrom `python -m bench.calibrations.sensitivities`: {options.seeds} seeds of "
        f"{N_PATHS:,} paths, which resolve the bias to {options.seeds**-0.5:.2f}."
    )
    print(text)
    if options.write:
        pages.write("sensitivity-bias", text)


if __name__ == "__main__":
    main()

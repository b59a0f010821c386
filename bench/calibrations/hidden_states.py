"""How often the 95% intervals of a fit with a hidden state cover the truth."""

import argparse
import functools
import warnings

import numpy as np
from scipy import stats

import levysde as ls
from bench import pages
from bench.tables import table

SPACING, ROWS = 0.25, 400
HEADER = ("model and route", "records", "coverage", "by parameter", "shift", "ratio of errors")


def linear(k, sigma, error):
    sde = ls.SDE(lambda t, x: -k * x, sigma)
    return ls.StateSpace(sde, lambda t, x: stats.norm(x, error), stats.norm())


def well(a, size, alpha, error):
    sde = ls.SDE(lambda t, x: a * x - x**3, levy=ls.Stable(alpha), jump=size)
    return ls.StateSpace(sde, lambda t, x: stats.norm(x, error), stats.norm())


LINEAR = linear, {"k": 0.7, "sigma": 1.0, "error": 0.5}
WELL = well, {"a": 1.0, "size": 0.4, "alpha": 1.5, "error": 0.3}
CASES = {
    "linear, kalman": LINEAR,
    "linear, particles": LINEAR,
    "stable double well, grid": WELL,
    "stable double well, particles": WELL,
}


@functools.cache
def fitted(name, seed):
    """Return the estimates and their standard errors."""
    (model, truth), method = CASES[name], name.split()[-1]
    start, t = {key: 1.15 * value for key, value in truth.items()}, SPACING * np.arange(ROWS)
    y = model(**truth).simulate(t, step=SPACING / 50, seed=seed).observations[0]
    found = ls.fit(model, y, SPACING, start=start, method=method, seed=seed, threads=1)
    return list(found.params.values()), list(found.bse.values())


def coverage(name, count):
    """A fit that did not converge, or gave no standard error, counts as a miss."""
    truth, comparison = CASES[name][1], ("", "")
    values, errors = np.stack([fitted(name, seed) for seed in range(count)], axis=1)
    hits = np.abs(values - list(truth.values())) <= stats.norm.ppf(0.975) * errors
    if name.endswith("particles"):
        exact = next(other for other in CASES if CASES[other] is CASES[name])
        centres, units = np.stack([fitted(exact, seed) for seed in range(count)], axis=1)
        shift = np.sqrt(np.nanmean(((values - centres) / units) ** 2))
        ratios = np.nanquantile(errors / units, [0.5, 0.05, 0.95])
        comparison = f"{shift:.2f}", "{:.2f} ({:.2f} to {:.2f})".format(*ratios)
    shares = (f"{key} {share:.0%}" for key, share in zip(truth, hits.mean(axis=0), strict=True))
    return name, count, f"{hits.mean():.1%}", ", ".join(shares), *comparison


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs=len(CASES), type=int, help="for each case, or 0 to skip it")
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ls.EstimateWarning)
    rows = [
        coverage(name, count) for name, count in zip(CASES, options.seeds, strict=True) if count
    ]
    print(text := table(HEADER, rows))
    if options.write:
        command = f"python -m bench.calibrations.hidden_states {' '.join(map(str, options.seeds))}"
        pages.write("hidden_coverage", f"{text}\n\nFrom `{command}`.")

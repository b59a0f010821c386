"""How often the 95% intervals of a fit with a hidden state cover the truth."""

import argparse
import warnings

import numpy as np
from scipy import stats

import levysde as ls
from bench import pages
from bench.tables import table

SPACING, ROWS = 0.25, 400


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


def coverage(name, seeds):
    """A fit that did not converge, or gave no standard error, counts as a miss."""
    (model, truth), hits = CASES[name], []
    start, t = {key: 1.15 * value for key, value in truth.items()}, SPACING * np.arange(ROWS)
    for seed in range(seeds):
        y = model(**truth).simulate(t, step=SPACING / 50, seed=seed).observations[0]
        found = ls.fit(
            model, y, SPACING, start=start, method=name.split()[-1], seed=seed, threads=1
        )
        hits.append([low <= truth[key] <= high for key, (low, high) in found.conf_int().items()])
    shares = (f"{key} {share:.0%}" for key, share in zip(truth, np.mean(hits, 0), strict=True))
    return name, seeds, f"{np.mean(hits):.1%}", ", ".join(shares)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs=len(CASES), type=int, help="for each case, or 0 to skip it")
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ls.EstimateWarning)
    rows = [
        coverage(name, count) for name, count in zip(CASES, options.seeds, strict=True) if count
    ]
    print(text := table(("model and route", "records", "coverage", "by parameter"), rows))
    if options.write:
        command = f"python -m bench.calibrations.hidden_states {' '.join(map(str, options.seeds))}"
        pages.write("hidden_coverage", f"{text}\n\nFrom `{command}`.")

"""How often `expectation` warns that the values of f may have no variance.

Run as ``python -m bench.calibrations.heavy_tails [--write]``.
"""

import argparse
import warnings

import numpy as np

import levysde as ls
from bench.calibrations.interval_problems import BROWNIAN, square, state
from bench.pages import write
from bench.tables import table

SEEDS = range(100)
SIZES = (1000, 10_000, 100_000)
VALUES = {
    "the square of a normal": (BROWNIAN, square),
    "lognormal, sigma 1": (BROWNIAN, lambda t, x: np.exp(x)),
    **{f"stable, alpha {a}": (ls.SDE(levy=ls.Stable(a)), state) for a in (1.9, 1.8, 1.5)},
}


def share_that_warns(sde, f, n_paths):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ls.EstimateWarning)
        for seed in SEEDS:
            ls.expectation(sde, f, 0, (0, 1), 1, n_paths=n_paths, seed=seed, check_step=False)
    return sum("heavy tail" in str(each.message) for each in caught) / len(SEEDS)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="put the table in the manual")
    options = parser.parse_args()
    text = table(
        ("values of f", *(f"{size:,} paths" for size in SIZES)),
        [
            (name, *(f"{share_that_warns(*problem, size):.0%}" for size in SIZES))
            for name, problem in VALUES.items()
        ],
    )
    print(text)
    if options.write:
        write("heavy-tails", text)


if __name__ == "__main__":
    main()

"""How often the intervals of rare escapes cover the truth."""

import argparse
import warnings

import numpy as np

import levysde as ls
from bench import pages
from bench.calibrations.escape_problems import PROBLEMS
from bench.tables import table


def row(name, seeds):
    problem = PROBLEMS[name]
    truth = problem.truth()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.EstimateWarning)
        found = [problem.estimate(seed=seed) for seed in seeds]
    values, low, high = np.array([(each.value, *each.interval) for each in found]).T / truth
    covered = (low <= 1) & (high >= 1)
    cost = np.median([each.cost for each in found])
    converged = sum(each.converged for each in found)
    width = f"{np.median(low):.2f} to {np.median(high):.2f}"
    return name, f"{values.mean():.2f}", width, converged, int(covered.sum()), f"{cost:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--write", action="store_true", help="rewrite the table in the manual")
    options = parser.parse_args()
    header = "escape", "mean / truth", "median interval", "converged", "covered", "path-steps"
    text = table(header, [row(name, range(options.seeds)) for name in PROBLEMS]) + (
        f"\n\nFrom `python -m bench.calibrations.escapes`: {options.seeds} seeds each."
    )
    print(text)
    if options.write:
        pages.write("escape-coverage", text)


if __name__ == "__main__":
    main()

"""How often the 95% intervals hold the equation's value, how wide they are, and when they warn.

Run as ``python -m bench.calibrations.intervals [--seeds 200] [--only WORD] [--write]``.
A figure that misses its target is in bold.
"""

import argparse
import warnings

import numpy as np

import levysde as ls
from bench import pages
from bench.calibrations.interval_problems import CROWDS, MULTILEVEL, PROBLEMS, STIFF
from bench.tables import table

LEAST_COVERAGE, MOST_WIDTH, MOST_FALSE_WARNINGS = 0.92, 3, 0.02


def repeat(problem, seeds, **options):
    """Return the result for each seed, and the share of them that warned about the step."""
    results, warned = [], 0
    for seed in seeds:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ls.EstimateWarning)
            results.append(problem.run(seed=seed, threads=1, **options))
        warned += any("step's error" in str(warning.message) for warning in caught)
    return results, warned / len(seeds)


def calibrate(problem, seeds):
    """Return the figures of one problem, as fractions.

    The width is the median interval's, over that of the narrowest one around the estimates that
    would have held the truth in 95% of these runs.
    """
    results, warned = repeat(problem, seeds)
    value, stderr, low, high = np.array([problem.read(result) for result in results]).T
    error = value - problem.truth
    return {
        "bias": error.mean() / np.sqrt(np.mean(stderr**2))
        if stderr.any()
        else error.mean() * np.inf,
        "sampling": np.mean(abs(error) <= 1.96 * stderr),
        "covers": np.mean((low <= problem.truth) & (problem.truth <= high)),
        "width": np.median(high - low) / (2 * np.quantile(abs(error), 0.95)),
        "warns": warned,
    }


def marked(text, meets_target):
    return text if meets_target else f"**{text}**"


def interval_row(problem, seeds):
    found = calibrate(problem, seeds)
    is_fine = abs(found["bias"]) < 1
    return (
        problem.name,
        f"{found['bias']:.1f}",
        f"{found['sampling']:.1%}",
        marked(f"{found['covers']:.1%}", found["covers"] >= LEAST_COVERAGE),
        marked(f"{found['width']:.2f}", found["width"] <= MOST_WIDTH).replace(
            "**inf**", "unbounded"
        ),
        marked(f"{found['warns']:.1%}", found["warns"] < MOST_FALSE_WARNINGS or not is_fine),
    )


def multilevel_row(problem, seeds):
    results, _ = repeat(problem, seeds)
    value, _, low, high = np.array([problem.read(result) for result in results]).T
    rmse = np.sqrt(np.mean((value - problem.truth) ** 2)) / problem.run.keywords["rmse"]
    covers = np.mean((low <= problem.truth) & (problem.truth <= high))
    converged = np.mean([result.converged for result in results])
    cost = np.median([result.cost for result in results])
    return (
        problem.name,
        marked(f"{rmse:.2f}", rmse <= 1),
        marked(f"{covers:.1%}", covers >= LEAST_COVERAGE),
        f"{converged:.1%}",
        f"{cost:.1e}",
    )


HEADER = "problem", "bias / stderr", "1.96 stderr covers", "interval covers", "width", "warns"
TABLES = {
    "intervals": (HEADER, interval_row, PROBLEMS),
    "stiff-intervals": (HEADER, interval_row, STIFF),
    "crowd-intervals": (HEADER, interval_row, CROWDS),
    "multilevel-intervals": (
        ("problem", "real rmse / asked", "interval covers", "converged", "path-steps"),
        multilevel_row,
        MULTILEVEL,
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the problems whose name or table has this")
    parser.add_argument("--write", action="store_true", help="rewrite the tables in the manual")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name, (header, row, problems) in TABLES.items():
        if chosen := [each for each in problems if options.only in f"{name} {each.name}"]:
            text = table(header, [row(problem, seeds) for problem in chosen])
            print(text, end="\n\n", flush=True)
            if options.write:
                pages.write(name, text)


if __name__ == "__main__":
    main()

"""What the two comparisons of schemes share: their command, their picture and their page."""

import argparse

import numpy as np

from bench import pages
from bench.tables import table
from bench.timing import Settings


def draw(header, rows, measures, xlabel, path):
    """Plot the size of each measure against the cost, which is the last column."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(measures), figsize=(9, 3.6), layout="constrained")
    names = dict.fromkeys(row[0] for row in rows)
    for ax, measure in zip(axes, measures, strict=True):
        column = header.index(measure)
        for name, marker in zip(names, ".ps^xDv", strict=False):
            points = [(row[-1], abs(row[column])) for row in rows if row[0] == name and row[column]]
            label = name if points else f"{name}: overflows"
            ax.loglog(*np.reshape(points, (-1, 2)).T, marker=marker, fillstyle="none", label=label)
        ax.set(xlabel=xlabel, ylabel=measure)
    figure.legend(handles=ax.lines, loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


def main(name, header, measure, measures, xlabel, shown):
    """Print all the rows. With --write, put the picture and the `shown` rows in the manual."""
    parser = argparse.ArgumentParser(prog=f"python -m bench.calibrations.{name}")
    parser.add_argument(
        "--write", action="store_true", help="rewrite the manual's table and picture"
    )
    write = parser.parse_args().write
    rows = list(measure())
    print(table(header, rows))
    if write:
        conditions = pages.conditions(name, Settings()).replace("bench ", "bench.calibrations.")
        pages.write(name, f"{table(header, filter(shown, rows))}\n\n{conditions}")
        draw(header, rows, measures, xlabel, pages.ROOT / "docs" / f"{name}.png")

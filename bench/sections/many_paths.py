"""Thousands of paths of a small system, against hand-written loops and other packages."""

from bench.comparison import compare_table
from bench.timing import Settings
from bench.workloads import MANY_PATHS


def measure(settings: Settings) -> str:
    return compare_table(MANY_PATHS, settings)

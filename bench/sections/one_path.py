"""One long path of a small system, against hand-written loops and other packages."""

from bench.comparison import compare_table
from bench.timing import Settings
from bench.workloads import ONE_PATH


def measure(settings: Settings) -> str:
    return compare_table(ONE_PATH, settings)

"""Other ways to do the same work. Each module has ``LOOPS``: a `Loop` per workload it can do."""

import importlib
import sys
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bench.workloads import Work

# Returns the final states, with a first axis of paths.
Loop = Callable[[Work, np.random.Generator], np.ndarray]


class Rival(NamedTuple):
    module: str
    compiled: bool = False  # a loop in Python over the steps of one path would take many minutes
    replayable: bool = False  # its draws are those that NumPy makes from the same generator
    split_between_threads: bool = True


RIVALS = {
    "numba": Rival("numba_loops", compiled=True, replayable=True),
    # XLA has a pool of its own, and sdepy's loop isn't written for threads.
    "diffrax": Rival("diffrax_loops", compiled=True, split_between_threads=False),
    "NumPy": Rival("numpy_loops"),
    "SciPy": Rival("scipy_loops"),
    "sdepy": Rival("sdepy_loops", split_between_threads=False),
}


def generator(seed: int) -> np.random.Generator:
    """SFC64 is the fastest source of bits that NumPy and numba offer."""
    return np.random.Generator(np.random.SFC64(seed))


def installed_loops(names: Iterable[str]) -> dict[str, dict[str, Loop]]:
    """Return the loops of each of these rivals whose library is installed."""
    loops = {}
    for name in names:
        try:
            loops[name] = importlib.import_module(f"{__name__}.{RIVALS[name].module}").LOOPS
        except ImportError as error:
            print(f"{name} is left out: {error}.", file=sys.stderr)
    return loops

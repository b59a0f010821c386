"""From a user's seed to the key of the counter-based generator."""

from __future__ import annotations

import numbers
from typing import NamedTuple, TypeAlias

import numpy as np

from levysde._checks import show

SeedLike: TypeAlias = "int | np.integer | np.random.SeedSequence | np.random.Generator | None"


class Seed(NamedTuple):
    """A value that repeats the run when passed as ``seed``, and the 64-bit key it stands for."""

    value: int | np.random.SeedSequence
    key: int


def resolve_seed(seed: SeedLike) -> Seed:
    """Hash the seed, so that neighbouring integers give unrelated keys."""
    value: int | np.random.SeedSequence
    if seed is None or isinstance(seed, np.random.Generator):
        # 63 bits, so that the seed can be stored wherever an int64 can.
        value = int(np.random.default_rng(seed).integers(2**63))
    elif isinstance(seed, np.random.SeedSequence):
        value = seed
    elif isinstance(seed, numbers.Integral) and not isinstance(seed, bool):
        value = int(seed)
        if value < 0:
            raise ValueError(f"seed must be 0 or more, got {value}.")
    else:
        raise TypeError(
            f"seed must be an int, a SeedSequence, a Generator or None, got {show(seed)}."
        )
    sequence = np.random.SeedSequence(value) if isinstance(value, int) else value
    return Seed(value, int(sequence.generate_state(1, np.uint64)[0]))

"""From a user's seed to the key of the counter-based generator."""

from __future__ import annotations

import contextlib
import functools
import numbers
import re
from typing import NamedTuple, TypeAlias

import numpy as np

from levysde._checks import show, unwrap

SeedLike: TypeAlias = "int | np.integer | str | np.random.SeedSequence | np.random.Generator | None"


class Seed(NamedTuple):
    """A value that repeats the run when passed as ``seed``, and the 64-bit key it stands for."""

    value: int | np.random.SeedSequence
    key: int


def _from_text(text: str) -> int | str | np.random.SeedSequence:
    """Read a seed that `Solution.to_xarray` stored as text. Other text is returned as it is."""
    import ast

    if text.isdecimal():
        return int(text)
    form = r"SeedSequence\((.*), spawn_key=(.*), pool_size=(\d+)\)"
    if found := re.fullmatch(form, re.sub(r"np\.u?int\d+", "", text)):
        with contextlib.suppress(SyntaxError, TypeError, ValueError):
            entropy, spawn_key, pool_size = map(ast.literal_eval, found.groups())
            return np.random.SeedSequence(entropy, spawn_key=spawn_key, pool_size=pool_size)
    return text


def resolve_seed(seed: SeedLike) -> Seed:
    """Hash the seed, so that neighbouring integers give unrelated keys."""
    value: int | np.random.SeedSequence
    if isinstance(seed := unwrap(seed), str):
        seed = _from_text(seed)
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
    return Seed(value, (_key_of_integer if isinstance(value, int) else _key)(value))


def _key(seed: int | np.random.SeedSequence) -> int:
    sequence = np.random.SeedSequence(seed) if isinstance(seed, int) else seed
    return int(sequence.generate_state(1, np.uint64)[0])


_key_of_integer = functools.lru_cache(maxsize=8)(_key)  # a sweep passes one seed again and again

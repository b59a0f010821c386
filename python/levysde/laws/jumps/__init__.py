"""The laws of single jumps, for `CompoundPoisson` and for marks. All of this is private."""

import numbers
from typing import Any

import numpy as np

from levysde._checks import finite, finite_array, show
from levysde.laws.jumps.base import Jumps
from levysde.laws.jumps.closed_form import ConstantJumps


def as_jumps(value: Any, name: str = "jumps") -> Jumps:
    """Read the argument `name`: a size, observed sizes, or a SciPy distribution of either kind."""
    if isinstance(value, Jumps):
        return value
    if hasattr(value, "support"):
        from levysde.laws.jumps.from_scipy import read_distribution

        return read_distribution(value, name)
    is_plain = isinstance(value, numbers.Real | list | tuple | range)
    if not (is_plain or hasattr(value, "__array__")):
        raise TypeError(
            f"{name} must be a number, an array of observed sizes or a SciPy distribution, such as "
            f"scipy.stats.norm(0, 1), got {show(value)}."
        )
    if (sizes := finite_array(name, value)).ndim == 0:
        return ConstantJumps(finite(name, value))
    if sizes.ndim > 1 or sizes.size == 0:
        raise ValueError(f"{name} must be a flat list of observed sizes, got shape {sizes.shape}.")
    from levysde.laws.jumps.discrete import ListedJumps

    values, counts = np.unique(sizes, return_counts=True)
    jumps = ListedJumps(values, counts)
    jumps.name = show(sizes.tolist())
    return jumps

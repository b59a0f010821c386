"""Distances between distributions.

Each side is a sample, of shape (n,) or (n, d). One side may instead be a scalar law: anything with
a vectorised ``cdf``, such as a levysde law or a frozen SciPy distribution.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, show
from levysde.distances.cdf import CdfTable, HasCdf, check_power, check_sample, largest_gap
from levysde.distances.transport import transport
from levysde.errors import usual_errstate

__all__ = ["kolmogorov", "wasserstein"]


@usual_errstate
def kolmogorov(a: ArrayLike | HasCdf, b: ArrayLike | HasCdf) -> float:
    """Return sup |F_a(x) - F_b(x)|. For vectors it is the largest over the components.

    Parameters
    ----------
    a, b : array_like or law
        Samples of any sizes. One may be a law, which may have atoms.

    Examples
    --------
    >>> import levysde as ls
    >>> ls.distances.kolmogorov([0, 1, 2, 3], [2, 3])
    0.5
    """
    sample, other = _sides(a, b)
    if isinstance(other, HasCdf):
        return largest_gap(sample[:, 0], other)
    return max(
        float(np.abs(_cdf_gaps(u, v)[1]).max()) for u, v in zip(sample.T, other.T, strict=True)
    )


@usual_errstate
def wasserstein(a: ArrayLike | HasCdf, b: ArrayLike | HasCdf, k: float = 1) -> float:
    """Return inf E|U - V|^k over the couplings of U ~ a and V ~ b, with the Euclidean norm.

    For scalars at k = 1 this is the area between the distribution functions, and there is no limit
    on size. Otherwise sorting is not optimal and the transport problem is solved, in cubic time.
    That takes samples of equal size up to 2,000; of unequal sizes if their least common multiple
    is at most 2,000 or their product at most 40,000.

    Parameters
    ----------
    a, b : array_like or law
        One may be a law. At k = 1 its cdf is integrated, to 0.05% of its mean deviation, and
        the result is inf if it has no mean. For k < 1 it is replaced by as many evenly spaced
        quantiles as the sample has points.
    k : float
        In (0, 1].

    Examples
    --------
    >>> import levysde as ls
    >>> round(ls.distances.wasserstein([0, 1], [1, 2], k=0.5), 4)
    0.7071
    """
    k = check_power(k)
    sample, other = _sides(a, b)
    if isinstance(other, HasCdf):
        table = CdfTable(other, sample[:, 0])
        if k == 1:
            return table.area_to(sample[:, 0])
        other = table.quantiles(len(sample))[:, None]
    if k == 1 and sample.shape[1] == 1:
        points, gaps = _cdf_gaps(sample[:, 0], other[:, 0])
        return float(np.sum(np.abs(gaps[:-1]) * np.diff(points)))
    return transport(sample, other, k)


def _sides(a: object, b: object) -> tuple[FloatArray, FloatArray | HasCdf]:
    """Return a sample and the other side. The result of a study stands for its samples."""
    named = [("a", getattr(a, "samples", a)), ("b", getattr(b, "samples", b))]
    (name, first), (other_name, second) = sorted(named, key=lambda n: isinstance(n[1], HasCdf))
    if isinstance(first, HasCdf):
        raise TypeError(
            f"One of a and b must be a sample, got the laws {show(a)} and {show(b)}. Draw from one."
        )
    sample = check_sample(name, first)
    other = second if isinstance(second, HasCdf) else check_sample(other_name, second)
    width = 1 if isinstance(other, HasCdf) else other.shape[1]
    if sample.shape[1] != width:
        raise ValueError(
            f"{name} has {sample.shape[1]} components and {other_name} has {width}. Pass samples "
            "of shapes (n, d) and (m, d), or compare one component."
        )
    return sample, other


def _cdf_gaps(u: FloatArray, v: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return all the points in order, and F_u - F_v at each."""
    u, v = np.sort(u), np.sort(v)
    points = np.sort(np.concatenate([u, v]))
    below_u, below_v = (np.searchsorted(w, points, side="right") / len(w) for w in (u, v))
    return points, below_u - below_v

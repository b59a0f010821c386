"""The law of g B_dt + the sum of c L_dt, where g, c and dt may differ from point to point.

`kind` is "logpdf" or "cdf". An argument with one entry stands for every point.
"""

import itertools
import math
from typing import Any

import numpy as np
from scipy.special import gammaln, kve, ndtr

from levysde._checks import FloatArray
from levysde.inference.fitting.interpolation import stencil_of
from levysde.inference.fitting.tables import table_of
from levysde.inference.fitting.transitions import NoDensity
from levysde.laws.base import Law
from levysde.laws.compound import CompoundPoisson
from levysde.laws.gamma import VarianceGamma
from levysde.laws.jumps.closed_form import ConstantJumps, NormalJumps
from levysde.laws.stable import Stable

Terms = list[tuple[FloatArray, Law]]

_SMOOTH_SHAPE = 100  # of a variance gamma law, beyond which its closed form overflows
_MOST_JUMPS = 30  # in a step, on average, for a sum over their number


def distribution(kind: str, r: FloatArray, variance: Any, terms: Terms, dt: FloatArray) -> Any:
    """Return the log density or the cdf at r. `variance` is g^2. With no noise, it is NaN."""
    terms = [(c, law) for c, law in terms if c.any()]
    drift: Any = 0.0
    gaussian, leaves = variance, []
    for c, law in terms:
        shift, parts = law._parts()
        drift = drift + c * shift
        for factor, leaf in parts:
            if isinstance(leaf, Stable) and leaf.alpha == 2:
                drift = drift + c * factor * leaf.loc
                gaussian = gaussian + (c * factor) ** 2 * leaf._gaussian_variance
            else:
                leaves.append((c * factor, leaf))
    if not leaves:
        return _normal(kind, r - drift * dt if terms else r, gaussian * dt)
    c, leaf = leaves[0]
    if len(leaves) == 1 and isinstance(leaf, CompoundPoisson) and np.all(gaussian > 0):
        closed = isinstance(leaf._jumps, NormalJumps | ConstantJumps)
        if closed and leaf.rate * dt.max() <= _MOST_JUMPS:
            return _over_counts(kind, r - drift * dt, gaussian * dt, c, leaf, dt)
    if (
        kind == "logpdf"
        and isinstance(terms[0][1], VarianceGamma)
        and not terms[1:]
        and dt.max() < _SMOOTH_SHAPE * terms[0][1].nu
        and not np.any(variance)
    ):
        return _variance_gamma(r / terms[0][0], terms[0][1], dt) - np.log(np.abs(terms[0][0]))
    c, law = _combined(terms)
    if c.all():
        return _tabulated(kind, r, np.sqrt(variance), c, law, dt)
    values, acts = _normal(kind, r, variance * dt), c != 0
    r, g, c, dt = (np.broadcast_to(a, r.shape)[acts] for a in (r, np.sqrt(variance), c, dt))
    values[acts] = _tabulated(kind, r, g, c, law, dt)
    return values


def _normal(kind: str, r: FloatArray, variance: FloatArray) -> Any:
    if kind == "cdf":
        return ndtr(r / np.sqrt(variance))
    values = r * r / variance
    values += np.log(2 * math.pi * variance)
    values *= -0.5
    return values


def _over_counts(
    kind: str, r: FloatArray, variance: Any, c: FloatArray, law: CompoundPoisson, dt: FloatArray
) -> FloatArray:
    """Merton's law: given the number of jumps, the step is normal."""
    jumps = law._jumps
    spread = jumps._deviation if isinstance(jumps, NormalJumps) else 0
    columns = [r, variance, c * jumps.moment(1), (c * spread) ** 2, law.rate * dt]
    total, active = np.full(r.size, -np.inf), np.arange(r.size)
    for first in range(0, 4000, 8):
        r, variance, mean, square, count = columns
        k = np.arange(first, first + 8)[:, None]
        weights = k * np.log(count) - count - gammaln(k + 1)
        given = _normal(kind, r - k * mean, variance + k * square)
        terms = weights + (np.log(given + 1e-300) if kind == "cdf" else given)
        top = np.maximum(terms.max(axis=0), total[active])
        total[active] = top + np.log(np.exp(terms - top).sum(axis=0) + np.exp(total[active] - top))
        if not (more := terms[-1] > top - 25).any():  # the terms rise to one peak, and then fall
            break
        active = active[more]
        columns = [column[more] if column.size > 1 else column for column in columns]
    return np.exp(total) if kind == "cdf" else total


def _variance_gamma(x: FloatArray, law: VarianceGamma, dt: FloatArray) -> FloatArray:
    """Its cusp changes with dt in a way that no interpolation between tables follows."""
    (left, right), shape = law._strip, dt / law.nu
    order, rate, size = shape - 0.5, (left + right) / 2, np.maximum(np.abs(x), 1e-300)
    # Where Bessel's function overflows, the first terms of its series are right.
    bessel = np.log(kve(order, rate * size)) - rate * size + order * np.log(size / (2 * rate))
    series = gammaln(order) - math.log(2) - 2 * order * math.log(rate)
    series = series - (rate * size) ** 2 / (4 * np.maximum(order - 1, 1))
    weight = shape * math.log(left * right) - gammaln(shape) - math.log(math.pi) / 2
    return np.asarray(weight + np.where(bessel < np.inf, bessel, series) + (left - right) / 2 * x)


def _combined(terms: Terms) -> tuple[FloatArray, Law]:
    """Return several noises on one component as one."""
    c, law = terms[0]
    for other, term in terms[1:]:
        c, other = np.broadcast_arrays(c, other)
        k = np.argmax(np.abs(c))
        if not np.allclose(other, c * (other[k] / c[k]), rtol=1e-10, atol=0):
            raise NoDensity(
                "fit does not cover several Lévy noises on one component whose coefficients are "
                'not in a fixed ratio. For a scalar equation, use method="generator".'
            )
        law = law + float(other[k] / c[k]) * term
    return c, law


def _tabulated(kind: str, r: FloatArray, g: Any, c: FloatArray, law: Law, dt: FloatArray) -> Any:
    """Interpolate between tables, each moved and scaled so that their shapes differ little."""
    if dt.size > 1 and isinstance(law, Stable) and (law.alpha != 1 or not law.beta):
        # One spacing serves all, since the law is the same at every scale of time.
        stretch, drift = (dt / dt[0]) ** (1 / law.alpha), c * law._location(in_s0=False)
        shifted = r - drift * (dt - stretch * dt[0])
        return _tabulated(kind, shifted, g * np.sqrt(dt / dt[0]), c * stretch, law, dt[:1])
    ratios, times = (
        stencil_of(np.atleast_1d(g / np.abs(c)), fixed=False),
        stencil_of(dt, fixed=True),
    )
    x, values = r / c, np.empty(r.size)
    cells = ratios.first * times.nodes.size + times.first
    groups: list[Any] = [slice(None)]
    if np.ndim(cells):
        order = np.argsort(cells, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(cells[order])) + 1)

    def part(array: FloatArray, points: Any) -> FloatArray:
        return array[..., points] if array.shape[-1] > 1 else array

    for points in groups:
        i, j = divmod(int(cells[points[0]]) if np.ndim(cells) else 0, times.nodes.size)
        corners = [
            (u * v, t, table_of(law, ratio, t))
            for (u, ratio), (v, t) in itertools.product(
                zip(part(ratios.weights, points), ratios.nodes[i:].tolist(), strict=False),
                zip(part(times.weights, points), times.nodes[j:].tolist(), strict=False),
            )
        ]
        centre = part(dt, points) * sum(w * (table.centre / t) for w, t, table in corners)
        log_width = sum(w * math.log(table.width) for w, _, table in corners)
        y = (x[points] - centre) * np.exp(-log_width)
        found = sum(w * getattr(table, kind)(y) for w, _, table in corners)
        values[points] = found if kind == "cdf" else found - log_width
    if kind == "cdf":
        return np.where(c > 0, values, 1 - values)
    return values - np.log(np.abs(c))

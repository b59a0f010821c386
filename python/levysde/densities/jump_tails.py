"""Tables of the large jumps of an equation's laws, from their Lévy measures."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from levysde import _core
from levysde.densities.measure import measure_of
from levysde.densities.side import Side

if TYPE_CHECKING:
    from levysde._checks import FloatArray
    from levysde.laws.process import Process
    from levysde.model.compiled import Model

_SPACING = 0.004  # of the log of a jump's chance
_RARE = 7  # minus that log
_LOG_SIZES = np.arange(-160, 160, 0.01)
_BULK_DRAWS, _BULK_SHARE = 2000, 0.95
_BEYOND_BULK = 4  # times that quantile: eight standard deviations of a Gaussian part


class JumpTail(NamedTuple):
    """The arguments of the core's class of this name."""

    column: int
    dim: int
    sign: float
    centre: float
    least: float
    sizes: FloatArray
    spacing: float = _SPACING
    whole: bool = False

    def down_to(self, chance: float) -> JumpTail:
        """Return it with one size for all the jumps that are rarer than this in a step."""
        return self._replace(sizes=self.sizes[: math.ceil(-math.log(chance) / _SPACING)])

    def up_to(self, ratio: float) -> JumpTail:
        """Return it with one size for all that are this many times a usual rare jump."""
        rare = self.sizes[round(_RARE / _SPACING) :]
        usual = rare[rare > 0][: round(1 / _SPACING)][-1]  # the shortest of few may be near 0
        return self._replace(sizes=self.sizes[self.sizes <= ratio * usual])


def jump_tails(model: Model, dt: float, rarest: float, whole: bool = False) -> list[JumpTail]:
    """Return the tails of all the columns of dL that act.

    With `whole`, a law that draws from a table gives those of its increments, which are exact at
    any dt. Single jumps stand for them only as dt shrinks.
    """
    acting, column, found = {j for _, j, _ in model.jump}, 0, []
    for law in model.laws:
        width = law.dim or 1
        if acting.intersection(range(column, column + width)):
            found += [tail._replace(column=column) for tail in _known(law, dt, rarest, whole)]
        column += width
    return found


@functools.lru_cache(64)
def _known(law: Process, dt: float, rarest: float, whole: bool) -> list[JumpTail]:
    chances = np.exp(-np.arange(_SPACING / 2, -math.log(rarest), _SPACING))
    if not whole or (table := _core.tail_quantiles(law._source(dt), chances)) is None:
        return list(_tails_of(law, dt, chances / dt))
    centre = float(table[:, 0].mean())
    sides = zip((-1, 1), np.maximum.accumulate(np.abs(table - centre), axis=1), strict=True)
    return [JumpTail(0, 1, s, centre, 0, sizes, whole=True) for s, sizes in sides if sizes[-1]]


def _tails_of(law: Process, dt: float, rates: FloatArray) -> Iterator[JumpTail]:
    width = law.dim or 1
    draws = law._source(dt).sample(0, _BULK_DRAWS).reshape(-1, width)
    centre = float(np.median(draws)) if width == 1 else 0.0
    least = _BEYOND_BULK * np.quantile(np.linalg.norm(draws - centre, axis=1), _BULK_SHARE)
    for sign in (-1, 1) if width == 1 else (0,):
        rate_beyond, atoms = _rate_beyond(law, sign) if sign else (_radial(law).tail, np.empty(0))
        # An atom is a step of the rate, so it needs a point on either side.
        sizes = np.unique(np.concatenate([np.exp(_LOG_SIZES), atoms, atoms * (1 - 1e-12)]))
        beyond = np.minimum.accumulate(np.maximum(rate_beyond(sizes), 1e-300))
        found = np.exp(np.interp(-np.log(rates), -np.log(beyond), np.log(sizes)))
        found = np.where(rates < beyond[0], found, 0.0)
        if len(atoms):  # so that the core sees their ties
            nearest = atoms[np.abs(found[:, None] - atoms).argmin(axis=1)]
            found = np.where(np.isclose(found, nearest, atol=0, rtol=1e-9), nearest, found)
        if found[-1] > least:
            yield JumpTail(0, width, sign, centre, float(least), found)


def _rate_beyond(law: Process, sign: int) -> tuple[Callable[[FloatArray], FloatArray], FloatArray]:
    """Return the rate of the jumps of one sign that are longer than z, and their atoms."""
    parts = [(sign * factor, measure_of(part)) for factor, part in law._parts()[1]]
    sides = [(abs(f), m.sides[s]) for f, m in parts if (s := 1 if f > 0 else -1) in m.sides]
    sizes, rates = np.vstack([np.empty((0, 2)), *(m.atoms * [f, 1] for f, m in parts)]).T

    def rate_beyond(z: FloatArray) -> FloatArray:
        total: FloatArray = (sizes > z[:, None]) @ rates
        return total + sum(side.tail(z / factor) for factor, side in sides)

    return rate_beyond, sizes[sizes > 0]


def _radial(law: Process) -> Side:
    """Return the lengths of the jumps of a rotation-invariant law."""
    width = law.dim or 1
    log_sphere = math.log(2) + width / 2 * math.log(math.pi) - math.lgamma(width / 2)

    def density(r: FloatArray) -> FloatArray:
        along = law._levy_density(np.outer(r, np.eye(1, width)))
        return np.asarray(np.exp(np.log(along) + (width - 1) * np.log(r) + log_sphere))

    with law._explaining("Lévy measure"):
        return Side(density, np.empty(0), 0)

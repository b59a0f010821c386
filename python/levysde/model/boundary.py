"""`Walls`: the domain, and what each of its sides does to a path."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from levysde._checks import FloatArray, choice, show
from levysde._core import MAX_DIM

if TYPE_CHECKING:
    from numpy.typing import NDArray

Kind: TypeAlias = Literal["fail", "reflect", "absorb", "truncate", "periodic"]
Boundary: TypeAlias = Kind | tuple[Kind | tuple[Kind, Kind], ...]
KINDS: tuple[Kind, ...] = get_args(Kind)
# A path that would pass one of these is found on it.
HOLDING: tuple[Kind, ...] = ("reflect", "absorb", "truncate")


class Wall(NamedTuple):
    """A finite side of the domain, with the sign of the way out."""

    component: int
    place: float
    outward: float

    def depth(self, state: Any) -> Any:
        """Return the distance to the wall, positive inside."""
        return self.outward * (self.place - state[self.component])


class Walls:
    """The `domain` and `boundary` of an equation. Only a finite side is a wall.

    Attributes
    ----------
    low, high : ndarray, (d,)
    kinds : set of str
        Those that some wall has.
    act : bool
        Whether some wall changes a path, as all but "fail" do.
    """

    def __init__(self, domain: Any, boundary: Boundary, dim: int | None) -> None:
        sides = np.reshape(np.broadcast_arrays(*(domain or (-math.inf, math.inf))), (2, -1))
        self._box = np.broadcast_to(sides.astype(np.float64), (2, dim or 1))
        if (dim or 1) <= MAX_DIM:  # the core takes whole rows, and beyond it memory counts
            self._box = self._box.copy()
        self.low, self.high = self._box
        self._sides: Any = boundary
        self.kinds: set[str] = set()
        if not isinstance(boundary, str):
            self._sides = np.array([(k, k) if isinstance(k, str) else k for k in boundary]).T
        if domain is not None:
            self.kinds = {kind for kind in KINDS if self.where(kind).any()}
        self.act = bool(self.kinds - {"fail"})

    def where(self, *kinds: Kind) -> NDArray[np.bool_]:
        """Return a mask of the walls of these kinds, as (component, low or high)."""
        chosen = np.logical_or.reduce([self._sides == kind for kind in kinds])
        mask: NDArray[np.bool_] = (np.isfinite(self._box) & chosen).T
        return mask

    def has(self, *kinds: Kind) -> bool:
        """Tell whether some wall is of one of these kinds."""
        return not self.kinds.isdisjoint(kinds)

    def each(self, *kinds: Kind) -> list[Wall]:
        """Return the walls of these kinds, by component and then low before high."""
        found = np.argwhere(self.where(*kinds)).tolist() if self.has(*kinds) else []
        return [Wall(i, float(self._box[side, i]), 2.0 * side - 1) for i, side in found]

    def box(self, *kinds: Kind) -> tuple[FloatArray, FloatArray]:
        """Return (low, high) with only the walls of these kinds."""
        low, high = np.where(self.where(*kinds).T, self._box, [[-math.inf], [math.inf]])
        return low, high

    @property
    def periods(self) -> dict[int, float]:
        """The length of each periodic component's circle."""
        return {i: float(self.high[i] - self.low[i]) for i, _, _ in self.each("periodic")}

    def nearest(self, state: Iterable[Any], *kinds: Kind) -> list[Any]:
        """Return symbols held within these walls. On a wall the slope is that of the inside."""
        given = list(state)
        points = list(given)
        for i, place, outward in self.each(*kinds):
            beyond = given[i] > place if outward > 0 else given[i] < place
            points[i] = np.where(beyond, place, points[i])
        return points

    def wrapped(self, state: Iterable[Any]) -> list[Any]:
        """Return symbols or arrays, one for each component, with the periodic in [low, high)."""
        points = list(state)
        for i, period in self.periods.items():
            low, high = float(self.low[i]), float(self.high[i])
            x = points[i] - period * np.floor((points[i] - low) * (1 / period))
            points[i] = np.where((x < low) | (x >= high), low, x)  # by rounding alone
        return points

    def wrap(self, states: Any) -> Any:
        """Return states (..., d) with the periodic components in [low, high)."""
        if not self.has("periodic"):
            return states
        low, high = self._circles
        with np.errstate(invalid="ignore"):
            turned = states - (high - low) * np.floor((states - low) * (1 / (high - low)))
        turned = np.where((turned < low) | (turned >= high), low, turned)
        return np.where(np.isfinite(low), turned, states)

    @functools.cached_property
    def _circles(self) -> list[Any]:
        return [compact(side) for side in self.box("periodic")]

    def difference(self, a: Iterable[Any], b: Iterable[Any]) -> list[Any]:
        """Return a - b for each component, by the shorter way round a circle."""
        changes = [x - y for x, y in zip(a, b, strict=True)]
        for i, period in self.periods.items():
            changes[i] = changes[i] - period * np.rint(changes[i] / period)
        return changes

    def reveal(self, states: FloatArray) -> FloatArray:
        """Turn the engine's states (..., d), in place, into those that results show."""
        if self.has("truncate"):
            np.clip(states, *self.box("truncate"), out=states)
        return states


def compact(values: FloatArray) -> Any:
    """Return one number for an array of equal ones, which spares a pass reading it."""
    return values[0] if (values == values[0]).all() else values


def check_boundary(boundary: Any, domain: Any, dim: int | None) -> Boundary:
    """Return one kind for all walls, or a tuple with a kind or a pair for each component."""
    checked: Any
    if not isinstance(boundary, list | tuple | np.ndarray):
        checked = choice("boundary", boundary, KINDS)
    elif (dim or 1) == 1 and len(boundary) == 2:
        checked = (_entry("boundary", boundary),)
    elif len(boundary) == (dim or 1):
        checked = tuple(_entry(f"boundary[{i}]", entry) for i, entry in enumerate(boundary))
    else:
        raise ValueError(
            f"boundary must be one kind, or have an entry for each of the {dim or 1} components, "
            f"got {show(boundary)}. An entry is a kind, or a pair for the low and the high side."
        )
    if domain is None and checked != "fail":
        raise ValueError(
            f"boundary={show(boundary)} needs a domain. Give the walls as domain=(low, high), "
            "with np.inf where there is none."
        )
    if domain is not None and checked != "fail":
        periodic = Walls(domain, checked, dim).where("periodic")
        named = not isinstance(checked, str) and [entry == "periodic" for entry in checked]
        asked = np.logical_or(periodic.any(axis=1), named)
        if (asked & ~periodic.all(axis=1)).any() or (checked == "periodic" and not asked.any()):
            raise ValueError(
                "A periodic component needs two finite sides that are both 'periodic', got "
                f"boundary={show(boundary)} and domain={show(domain)}. For other walls on other "
                "components, give boundary as a list."
            )
    result: Boundary = checked
    return result


def _entry(name: str, entry: Any) -> Any:
    """None, as for a component without walls, is the default."""
    if not isinstance(entry, list | tuple | np.ndarray):
        return "fail" if entry is None else str(choice(name, entry, KINDS))
    if len(entry) != 2:
        raise ValueError(f"{name} must be a kind, or a pair for the two sides, got {show(entry)}.")
    low, high = ("fail" if side is None else str(choice(name, side, KINDS)) for side in entry)
    return low if low == high else (low, high)

"""What the coefficients show along one line, before there is a grid: zeros, scales and barriers."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from levysde._checks import FloatArray
from levysde.densities.dynamics import Dynamics, RateEvent
from levysde.densities.line import BoolArray, mesh
from levysde.laws.jumps.base import Jumps

_DISTANCES = np.geomspace(1e-30, 1e30, 1201)
_HUGE = 1e100
_CLEARLY = 0.99  # so that rounding settles no tie, as between the drift -1/x and unit noise
_MOST_ZEROS = 16
_MOST_FEATURES = 8
_STRETCHES, _SAMPLES = 140, 512  # in which narrow features are sought, and in each of them
NOTHING = 1e-45  # a coefficient's value at a zero that was found to the nearest of the distances
_BESIDE, _VANISHES = 1e-3, 1e-6  # a relative step from a point, and the share of the value there
_DISTINCT, _RESOLVED = 1e-13, 1e-11  # distances over a coordinate: for a probe, and for a scale
_LEAST_SIZE = 1e-150  # added to a jump's coefficient
_FADED = 0.3  # of the noise's rate over the shortest distance, or of a bump's height
_FEATURE_SPAN, _SMOOTH_TERMS = 7, 6  # factors of e that are searched, and of a stretch's polynomial
_FAR_MORE = 1e3  # by which a bump exceeds its neighbours, or an escaping drift the noise
_BISECTIONS = 200
_ROUNDING = 1e-12  # of a coordinate, by which a jump may seem to pass a barrier


class Scan:
    """One component between `low` and `high`, with the other held at its value in `start`.

    Attributes
    ----------
    limits : list of float
        Of the stretch about the start in which the coefficients can be used.
    undefined : list of bool
        Whether they become NaN there, which ends the equation's domain, and do not just overflow.
    period : float
        Of a periodic component that the region leaves whole, and otherwise inf.
    has_jumps : bool
        Whether Lévy noise makes this component jump.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        t: float,
        axis: int,
        start: FloatArray,
        limits: Sequence[float],
        period: float,
    ) -> None:
        low, high = map(float, limits)
        self._noises = [noise[axis] for noise in dynamics.noises]
        self._channels = [channel for channel in dynamics.channels if channel.axis == axis]
        self.period, self.has_jumps = period, bool(self._channels)
        self._dynamics, self._t, self._axis, self._other = dynamics, t, axis, float(start[axis - 1])
        self.limits, self.undefined = [low, high], [False, False]
        self._anchors = [0.0, start[axis], *(end for end in (low, high) if math.isfinite(end))]
        x = self._probes()
        usable = self._usable(x)
        if not usable.any():
            dynamics.require_finite(np.full(x.shape, np.nan), t, self.states(x))
        if period < math.inf:
            dynamics.require_finite(self._values(x), t, self.states(x))
        self.start = float(x[usable][np.abs(x[usable] - start[axis]).argmin()])
        for side, sign in enumerate((-1, 1)):
            # A pole at one point, as of 1 / x, is for the grid to straddle.
            bad = ~usable & ~(
                np.append(usable[1:], False) if side else np.append(False, usable[:-1])
            )
            beyond = x[bad & (sign * (x - self.start) > 0)][::sign]
            if beyond.size and not self._usable(beyond[:1] + sign * _BESIDE * abs(self.start))[0]:
                good, edge = bisect(self._usable, np.array([self.start]), beyond[:1])
                if np.isnan(self._values(edge)).any():
                    self.limits[side], self.undefined[side] = _snap(good)[0], True
                elif not math.isfinite(self.limits[side]):
                    self.limits[side] = good[0]
        self.walls: list[bool] = (np.isfinite([low, high]) | self.undefined).tolist()

    def states(self, x: FloatArray) -> FloatArray:
        return self._dynamics.states(x, self._axis, self._other)

    def _within(self, x: FloatArray) -> BoolArray:
        return (self.limits[0] < x) & (x < self.limits[1])

    def _event_rates(self, x: FloatArray) -> list[FloatArray]:
        return [event.at(self._t, event.rate, x) for event in self._dynamics.events]

    def is_wall(self, x: float) -> bool:
        """Whether a point is more than the limit of what can be computed."""
        return all(x != end or wall for end, wall in zip(self.limits, self.walls, strict=True))

    def cause(self) -> str | None:
        """Say where the coefficients become NaN, if they do."""
        ends = [end for end, nan in zip(self.limits, self.undefined, strict=True) if nan]
        return f"{ends[0]:g}, beyond which a coefficient is NaN" if ends else None

    def _probes(self) -> FloatArray:
        offsets = np.concatenate([-_DISTANCES, [0], _DISTANCES])
        anchors = np.unique(self._anchors)[:, None]
        is_distinct = (np.abs(offsets) > _DISTINCT * np.abs(anchors)) | (offsets == 0)
        x = np.unique((anchors + offsets)[is_distinct])
        return x[self._within(x)]

    def _values(self, x: FloatArray, nodes: list[int] | None = None) -> FloatArray:
        nodes = self._dynamics.nodes if nodes is None else nodes
        return self._dynamics.values(nodes, self._t, self.states(x))

    def _usable(self, x: FloatArray) -> BoolArray:
        values = np.column_stack([self._values(x), *self._event_rates(x)])
        return np.asarray((np.abs(values) < _HUGE).all(axis=-1))

    def drift(self, x: FloatArray) -> FloatArray:
        return self._values(x, [self._dynamics.drift[self._axis]])[..., 0]

    def _zeros(self, node: int) -> tuple[FloatArray, BoolArray]:
        """The zeros nearest to the start, and whether the node falls through each."""
        function = self._dynamics.along(node, self._t, self._axis, self._other)
        x = self._probes()
        values = function(x)
        x, signs = x[np.abs(values) > 0], np.sign(values[np.abs(values) > 0])
        k = np.flatnonzero(signs[:-1] != signs[1:])
        k = np.sort(k[np.argsort(np.abs(x[k] - self.start))[:_MOST_ZEROS]])
        _, zeros = bisect(lambda y: function(y) * signs[k] > 0, x[k], x[k + 1])
        return _snap(zeros), signs[k] > 0

    @functools.cached_property
    def equilibria(self) -> tuple[FloatArray, BoolArray]:
        """The drift's zeros, and whether each attracts."""
        node = self._dynamics.drift[self._axis]
        self._anchors += list(self._zeros(node)[0][:4])  # far from 0, close zeros hide one another
        return self._zeros(node)

    def _noise_rate(self, x: FloatArray, distance: FloatArray) -> FloatArray:
        """How often the noise at x moves a path by about the distance."""
        rate = (self._values(x, self._noises) ** 2).sum(axis=-1) / distance**2
        for _, node, measure, _ in self._channels:
            size = np.abs(self._values(x, [node])[:, 0]) + _LEAST_SIZE
            rate += measure.rate_of_moving(distance / size)
        return np.asarray(rate)

    def balance(self, centre: float, duration: float = math.inf) -> tuple[float, float] | None:
        """Return how far the noise spreads paths against the drift or in a time, and how fast."""
        distance = _DISTANCES[::2][_DISTANCES[::2] > _RESOLVED * abs(centre)]
        here = np.array([centre])
        noise = self._noise_rate(here, distance)
        sides = np.array([centre - distance, centre + distance])
        inside = self._within(sides)
        pulls = self.drift(np.where(inside, sides, centre))
        pulls -= 0 if centre in self.limits else self.drift(here)
        rate = np.fmax(*np.where(inside, np.abs(pulls), np.nan)) / distance + 1 / duration
        rate += sum(self._event_rates(here))
        k = np.flatnonzero(noise < np.minimum(_CLEARLY * rate, _FADED * noise[0]))
        return (float(distance[k[0]]), float(rate[k[0]])) if k.size else None

    def features(self, centre: float, scale: float) -> list[tuple[float, float]]:
        """The place and width of lone bumps in a coefficient, which two grids could both miss."""
        ends = np.arcsinh((np.array(self.limits) - centre) / scale)
        first, last = np.clip(ends, -_FEATURE_SPAN, _FEATURE_SPAN)
        s = np.linspace(first, last, _STRETCHES * _SAMPLES + 2)[1:-1].reshape(_STRETCHES, -1)
        x = centre + scale * np.sinh(s)
        smooth = np.linalg.qr(np.vander(np.linspace(-1, 1, _SAMPLES), _SMOOTH_TERMS))[0]
        found = []
        for values in [*np.moveaxis(self._values(x), -1, 0), *self._event_rates(x)]:
            rest = np.abs(values - values @ smooth @ smooth.T)
            heights = rest.max(axis=1)
            around = np.pad(heights, 2, mode="edge")
            lone = heights > _FAR_MORE * np.maximum(around[:-4], around[4:])
            for k in np.flatnonzero(lone & (heights > _VANISHES * np.abs(values).max(axis=1))):
                share = np.mean(rest[k] > _FADED * heights[k])
                found.append((float(x[k, rest[k].argmax()]), float(2 * share * np.ptp(x[k]))))
        return sorted(found, key=lambda feature: abs(feature[0] - centre))[:_MOST_FEATURES]

    def is_singular(self, side: int) -> bool:
        """Whether there is Brownian noise, and it dies out at that wall."""
        at, inside = np.abs(self._values(np.array([self.limits[side], self.start]), self._noises))
        vanishes = bool(at.sum() < _VANISHES * inside.sum())
        return self.walls[side] and self.period == math.inf and vanishes

    def rests(self, others: "Scan") -> list[float]:
        """Return the values that this component never leaves, whatever the other one does."""
        dynamics, axis = self._dynamics, self._axis
        nodes = [dynamics.drift[axis], *self._noises, *(channel.node for channel in self._channels)]
        points = np.concatenate([*(self._zeros(node)[0] for node in nodes), np.zeros(1)])
        found = []
        for x in points[self._within(points)]:
            states = mesh([x * np.array([1, 1 + _BESIDE]), others._probes()])[..., :: 1 - 2 * axis]
            at, beside = np.abs(dynamics.values(nodes, self._t, states))
            found += [float(x)] * (not np.any(at > _VANISHES * beside))
        return found

    def escapes(self, sign: int) -> bool:
        """Whether the drift carries off the paths that come far enough out."""
        x = self._probes()[::sign][-1:]
        speed = self.drift(x)
        for _, node, measure, _ in self._dynamics.channels:
            c = self._values(x, [node])[:, 0]
            speed += c * measure.mean_within(np.abs(x) / (np.abs(c) + _LEAST_SIZE))
        outruns = sign * speed / np.abs(x) > _FAR_MORE * self._noise_rate(x, np.abs(x))
        return bool(outruns[0]) and not self._dynamics.events

    def barriers(self) -> tuple[list[float], list[float]]:
        """Return the points that no path passes going down, and those that none passes going up."""
        dynamics = self._dynamics
        nodes = [node for node in dynamics.nodes[1:] if dynamics.model.graph.depends_on_state(node)]
        zeros = [self.equilibria[0], *(self._zeros(node)[0] for node in nodes), np.zeros(1)]
        points = np.unique(np.concatenate(zeros))
        points = points[self._within(points)]
        down, up = ([float(x) for x in points if self._stops(x, sign)] for sign in (-1, 1))
        return down, up

    def _stops(self, point: float, sign: int) -> bool:
        dynamics = self._dynamics
        at, *beside = self._values(point * np.array([1, 1 - _BESIDE, 1 + _BESIDE]))
        vanishes = np.abs(at) <= _VANISHES * np.abs(beside).max(axis=0) + NOTHING
        first = 1 + len(dynamics.noises)
        if not vanishes[1:first].all() or (sign * at[0] > 0 and not vanishes[0]):
            return False
        x = self._probes()
        x = x[sign * (point - x) > 0]
        room = sign * (point - x) + _ROUNDING * (abs(point) + np.abs(x))
        for still, (_, node, measure, _) in zip(vanishes[first:], dynamics.channels, strict=True):
            if measure.infinite_variation and not still:
                return False
            c = sign * self._values(x, [node])[:, 0]
            longest = np.where(c > 0, measure.longest(1), measure.longest(-1))
            if not (still and dynamics.model.sde.marcus) and np.any(np.abs(c) * longest > room):
                return False
        return not any(np.any(sign * self._moves(e, x) > room) for e in dynamics.events)

    def _moves(self, event: RateEvent, x: FloatArray) -> FloatArray:
        marks = event.marks.cuts() if isinstance(event.marks, Jumps) else event.marks[:, 0]
        z = np.quantile(marks, [0, 0.5, 1])[:, None]
        fires = event.at(self._t, event.rate, x) > 0
        return np.where(fires, event.at(self._t, event.landing, x, z) - x, 0)

    def resets(self) -> list[float]:
        """Return the points to which an event takes every state."""
        x, events = self._probes(), self._dynamics.events
        landings = [event.at(self._t, event.landing, x, np.cos(x)) for event in events]
        return [y[0] for y in landings if np.all(y == y[0]) and self._within(y[0])]


def bisect(
    holds: Callable[[FloatArray], BoolArray], true: FloatArray, false: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return neighbouring points at which a condition holds and fails, from distant ones."""
    for _ in range(_BISECTIONS if true.size else 0):
        middle = (true + false) / 2
        touch = (middle == true) | (middle == false)
        if np.all(touch | (np.abs(true - false) < _DISTANCES[0] / 10)):
            break
        good = holds(middle)
        true, false = np.where(good, middle, true), np.where(good, false, middle)
    return true, false


def _snap(x: FloatArray) -> FloatArray:
    return np.where(np.abs(x) <= _DISTANCES[0], 0.0, x)

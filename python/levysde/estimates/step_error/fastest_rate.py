"""The equation's fastest rate where its paths go, from a short pilot run.

Steps that are all longer than one over this rate agree on a wrong answer. Such steps also keep
paths from where the true rate shows, so the pilot goes on at finer ones until it resolves itself.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from levysde import _core
from levysde._checks import FloatArray
from levysde.engine.collection import counting_substeps
from levysde.engine.grid import Grid
from levysde.engine.job import Job, Share
from levysde.engine.modes import FULL_SPECTRUM, Visits, find_modes, forgetting_rate
from levysde.engine.observers import Record
from levysde.engine.oscillation import follows_fast_modes
from levysde.engine.runner import Runner
from levysde.engine.stiffness import JUMPING_MODE, MODE, NOISY_MODE, TOO_LONG, Rate, transition_rate
from levysde.estimates.step_error.initial_layer import initial_layer_rate
from levysde.model.coefficients import acting_laws, nodes_of
from levysde.model.compiled import Model
from levysde.schemes import Adaptive, Scheme

GOLDEN = 0.6180339887498949  # its multiples spread evenly, in step with no period
NOTICEABLE = 0.5  # rate times step; a slower rate is not looked for
_ENSEMBLE = _core.MAX_ENSEMBLES // 2
_PATHS, _CROWD, _TIMES = 8, 64, 16
_VALUES = 4096  # of all the Jacobians together
_ZOOM_STEPS, _MOST_ZOOM, _MOST_ZOOMS = 64, 64.0, 12
_MOST_HALVINGS = 40
OSCILLATION = "an oscillation whose errors add up"
_RARE_AND_FAST = 32.0  # rate times step, which counts even at one state in fifty
_FELT = 0.01  # of the spread of something that the study reads
_SATURATED = 0.75  # firings a step, at which an event may be held back by the grid
_INSTANT = 2.0**-24  # of a step


def spread_over(share: Share, count: int) -> Share:
    """Return new paths with the starts and numbers of some of a share's, which may be sorted."""
    rows = (np.arange(1, count + 1) * GOLDEN % 1 * len(share.paths)).astype(np.int64)
    return Share(range(count), share.x0 if len(share.x0) == 1 else share.x0[rows], origins=rows)


def with_scheme(runner: Runner, scheme: Scheme) -> Runner:
    """Return a runner for paths whose failures don't count."""
    other = copy.copy(runner)
    other.scheme = scheme
    return other


def at_step(scheme: Scheme, dt: float) -> Scheme:
    """Return the scheme with its own tolerances at this step, if it has any."""
    return scheme._with("_step", dt) if isinstance(scheme, Adaptive) else scheme


@dataclass(eq=False)
class Pilot:
    """Runs a few paths, and looks at the equation where they go.

    Attributes
    ----------
    read : sequence of int
        The nodes that the study reads.
    is_watched : bool
        Whether a path's whole course counts, as for an exit.
    stiff_noise : str
        Afterwards, the kind of noisy mode that is faster than the step, if there is one.
    substeps : float
        Afterwards, how many the scheme takes in a step.
    """

    runner: Runner
    model: Model
    read: Sequence[int]
    is_watched: bool
    stiff_noise: str = ""
    substeps: float = 1.0
    _counts: list[int] = field(init=False)
    _oscillation: Rate = field(init=False, default_factory=Rate)
    _seen: Share = field(init=False)

    def __post_init__(self) -> None:
        model, names = self.model, list(self.model.carried)
        moves = any(model.graph.constant_value(node) != 0 for node in model.drift)
        moves |= bool(model.diffusion or model.jump) or self.is_watched
        # Events at a rate follow each other within a step, so alone they are exact at any dt.
        events = [e.at is None and (moves or e.rate is None) for e in model.sde.events]
        self._counts = [names.index(f"events[{k}].count") for k in np.flatnonzero(events)]

    def fastest_rate(self, grid: Grid, share: Share) -> Rate:
        """Return the rate, which is 0 if it is slow beside the step."""
        count = _CROWD if self.model.is_mean_field else _PATHS
        with np.errstate(all="ignore"):
            visits, origins, growth = self._run(grid, spread_over(share, count))
            first = visits.pick(slice(len(visits.t) // count))
            found, switch = Rate(), transition_rate(first, self.runner.scheme, grid.dt)
            layer = initial_layer_rate(self.runner, grid, share.x0[0], visits)
            self.substeps = self._substeps(growth)
            alive = np.flatnonzero(np.isfinite(visits.x).all(axis=1))[::_PATHS]
            self._seen = Share(range(len(alive)), visits.x[alive], origins=origins[alive])
            for zooms in range(_MOST_ZOOMS):
                rate, worst = self._rate_at(visits, growth, grid.dt)
                found = rate if rate.value * grid.dt > NOTICEABLE else found
                if rate.value * grid.dt <= TOO_LONG or self.model.has_delays:
                    break  # a history can't be taken to another step
                dt, t = max(1 / rate.value, grid.dt / _MOST_ZOOM), visits.t[worst[0]]
                found = Rate(1 / dt, rate.source)
                if dt < 4 * math.ulp(t):
                    break
                share = Share(range(len(worst)), visits.x[worst], origins=origins[worst])
                if zooms == 0 and (growth[self._counts] > _SATURATED).any():
                    self._drop_clamps(t, grid.dt, share)
                    if self._rate_at(visits, growth, grid.dt)[0].value * grid.dt <= TOO_LONG:
                        return switch
                grid = Grid(t, t + _ZOOM_STEPS * dt, _ZOOM_STEPS)
                visits, origins, growth = self._run(grid, share)
        if switch.value and found.source in (MODE, NOISY_MODE):  # those of its slow stretches
            return switch._replace(value=max(found, switch).value)
        return max(found, switch, layer, self._oscillation)

    def rate_among(self, t: FloatArray, x: FloatArray, dt: float) -> Rate:
        """Return the rate at these states, which is 0 if it is slow beside this step."""
        visits = Visits(self.model, t, x, self.model.initial_rows(range(len(t))))
        with np.errstate(all="ignore"):
            return self._rate_at(visits, np.zeros(len(self.model.carried)), dt)[0]

    def substeps_of(self, scheme: Scheme, t: float, dt: float) -> float:
        """Return how many an adaptive scheme takes in a step, from where the paths have been.

        There is no telling beforehand: a faint noisy mode costs nothing until it is in tolerance.
        """
        if not self._seen.paths:
            return math.inf
        *_, growth = self._run(Grid(t, t + 2 * dt, 2), self._seen, scheme)
        return float(growth[list(self.model.carried).index("substeps")]) or math.inf

    def _run(
        self, grid: Grid, share: Share, scheme: Scheme | None = None
    ) -> tuple[Visits, NDArray[np.int64], FloatArray]:
        """Return the visits path by path, their origins, and the carried rows' growth in a step."""
        model = self.model
        runner = with_scheme(self.runner, scheme or at_step(self.runner.scheme, grid.dt))
        rules = [counting_substeps(model)] if isinstance(runner.scheme, Adaptive) else []
        n_times = _TIMES if model.dim <= FULL_SPECTRUM else 2
        steps = np.unique(np.ceil(np.arange(1, n_times + 1) / n_times * grid.n_steps)).astype(int)
        rows = [*model.reported, *model.inputs(_core.Input.carried, len(model.carried))]
        job = Job(model, grid, [Record(model.nodes(rows), steps)], ensemble=_ENSEMBLE, rules=rules)
        seen = runner.record(job, share, count_failures=False)
        growth = np.nan_to_num(seen[:, -1, model.dim :]).mean(axis=0) / grid.n_steps
        for k in range(len(model.sde.events)):  # the rate is that of one unit
            growth[list(model.carried).index(f"events[{k}].count")] /= model.n_units(k)
        x, carried = np.split(seen.reshape(-1, len(rows)), [model.dim], axis=1)
        visits = Visits(model, np.tile(grid.times(steps), len(seen)), x, carried)
        assert share.origins is not None
        return visits, share.origins.repeat(len(steps)), growth

    def _substeps(self, growth: FloatArray) -> float:
        model = self.model
        return max(growth[list(model.carried).index("substeps")], 1) if model.takes_substeps else 1

    def _drop_clamps(self, t: float, dt: float, share: Share) -> None:
        """An event that fires in each step, however short, holds the state and has no rate."""
        length = _ZOOM_STEPS * max(_INSTANT * dt, 4 * math.ulp(t))
        *_, firings = self._run(Grid(t, t + length, _ZOOM_STEPS), share)
        self._counts = [row for row in self._counts if firings[row] != 1]

    def _rate_at(
        self, visits: Visits, growth: FloatArray, dt: float
    ) -> tuple[Rate, NDArray[np.int64]]:
        """Return the rate that the visits show, and those at which it is highest."""
        alive = np.flatnonzero(np.isfinite(visits.x).all(axis=1))
        if not alive.size:
            return Rate(), alive
        most = max(_VALUES // self.model.dim**2, _PATHS if self.model.dim <= FULL_SPECTRUM else 3)
        most = most if self.model.backend == "compiled" else min(most, 2 * _PATHS)
        alive = alive[np.argsort(alive * GOLDEN % 1)[:most]]
        visits, firings = visits.pick(alive), growth[self._counts].max(initial=0)
        firings += 3 * (firings > _SATURATED)
        by_source = {
            "a crossing of its domain": _crossing_rates(visits),
            "an event": np.full(len(alive), firings / dt),
            **self._of_modes(visits, dt),
        }
        # The substeps have resolved what is slower than they are, unless it is tied to the grid.
        if (substeps := self._substeps(growth)) > 1:
            for source in by_source.keys() - {JUMPING_MODE, MODE}:
                by_source[source] *= by_source[source] * dt > substeps
        rate = max(Rate(_typical(rates, dt), source) for source, rates in by_source.items())
        return rate, alive[np.argsort(-by_source[rate.source], kind="stable")[: 2 * _PATHS]]

    def _of_modes(self, visits: Visits, dt: float) -> dict[str, FloatArray]:
        model, scheme = self.model, self.runner.scheme
        if (modes := find_modes(visits, dt, NOTICEABLE / dt)) is None:
            return {}
        z, rates = modes.eigenvalues * dt, abs(modes.eigenvalues)
        needed = _rate_for_phase(scheme, modes.eigenvalues, dt, model.t_span[1] - model.t_span[0])
        self._oscillation = max(self._oscillation, Rate(needed, OSCILLATION))
        # A quiet mode needs no short steps if the scheme damps it as the equation does.
        is_wrong = abs(scheme._amplification(z) - np.exp(z)) > 0.5
        if self.model.is_mean_field or self.model.has_delays:  # whose terms lag behind a step
            is_wrong |= abs(z) > NOTICEABLE
        found, noises = {MODE: (rates * is_wrong).max(axis=1)}, {}
        if model.takes_substeps or not follows_fast_modes(scheme):
            noises[NOISY_MODE] = visits.diffusion(dt)
        noises[JUMPING_MODE] = visits.jumps(dt)
        for source, noise in noises.items():
            is_noisy = (abs(z) > NOTICEABLE) & noise.any()
            while is_noisy.any():
                fastest = is_noisy & (rates >= rates[is_noisy].max() / 10)
                if self._is_felt(visits, modes.stationary(noise, dt, fastest)):
                    break
                is_noisy &= ~fastest
            found[source] = (rates * is_noisy).max(axis=1)
            if np.median(found[source]) * dt > 1:
                self.stiff_noise = source
        return found

    def _is_felt(self, visits: Visits, moves: FloatArray) -> bool:
        """Whether these fluctuations show in the state, in what is read, or in the mean drift."""
        model = self.model
        nodes = [*model.drift, *model.nodes(model.reported), *self.read]
        reached = np.clip(visits.x + np.multiply.outer([0, 3, -3], moves), model.low, model.high)
        here, up, down = visits.evaluate(nodes, reached - visits.x)
        changes = (abs(up - here) + abs(down - here)) / 6
        span = model.t_span[1] - model.t_span[0]
        changes[:, : model.dim] = abs(up + down - 2 * here)[:, : model.dim] / 18 * span
        if model.takes_substeps and self.read:  # what is below the tolerance can only shift a mean
            changes[:, model.dim :] = abs(up + down - 2 * here)[:, model.dim :] / 18
        here[:, : model.dim] = visits.x
        spread = np.median(abs(here - np.median(here, axis=0)), axis=0)
        allowed = _FELT * spread + 1e-9 * abs(here).mean(axis=0)
        return bool((np.nan_to_num(changes).mean(axis=0) > allowed).any())


def _typical(rates: FloatArray, dt: float) -> float:
    """Return a high rate among the visits, but not that of the way back from one large jump."""
    ordered = np.sort(np.nan_to_num(rates, posinf=0))
    usual, rare = ordered[len(rates) * 85 // 100], ordered[len(rates) * 97 // 100]
    return float(rare if rare * dt > _RARE_AND_FAST else usual)


def _rate_for_phase(scheme: Scheme, eigenvalues: Any, dt: float, span: float) -> float:
    """Return one over the step at which fast oscillations keep amplitude and phase for life."""
    swings = eigenvalues.imag > np.maximum(abs(eigenvalues.real), NOTICEABLE / dt)
    if swings.any(axis=1).mean() < 0.5 or follows_fast_modes(scheme):
        return 0.0
    modes = eigenvalues[swings][:_CROWD]
    lives = 1 / np.maximum(abs(modes.real), 1 / span)
    for h in dt / 2.0 ** np.arange(_MOST_HALVINGS):
        errors = abs(np.log(scheme._amplification(modes * h)) - modes * h) * lives / h
        if errors.max() < 1:
            break
    return float(1 / h)


def _crossing_rates(visits: Visits) -> FloatArray:
    """Return how fast the noise smooths the longest wave between two walls."""
    model = visits.model
    frequencies, rates = math.pi / (model.high - model.low), np.zeros_like(visits.x)
    if not (model.walls.act and frequencies.any()):
        return rates[:, 0]
    for entries, laws in (model.diffusion, None), (model.jump, acting_laws(model)):
        if walled := [entry for entry in entries if frequencies[entry[0]]][: _VALUES // 16]:
            sizes = np.nan_to_num(visits.evaluate(nodes_of(walled)), posinf=0, neginf=0)
            for (i, column, _), size in zip(walled, sizes.T, strict=True):
                u = size * frequencies[i]
                rates[:, i] += u**2 / 2 if laws is None else forgetting_rate(laws[column], u)
    return np.asarray(rates.max(axis=1))

"""Whether the law of the paths has stopped moving, and has forgotten where they started."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from levysde._checks import FloatArray, show
from levysde.distances import kolmogorov
from levysde.engine.grid import Grid
from levysde.engine.job import Job, Share
from levysde.engine.runner import Runner
from levysde.model.compiled import Model
from levysde.studies.invariant.far_starts import far_starts

FALSE_ALARM = 1e-3  # the chance that equal laws fail one comparison
FEWEST_PATHS = 2000  # fewer would pass almost anything
_SCOUTS = 256  # most far starts are told apart by these few
_RESOLUTION = 1e-12  # the solver's, relative to the start
_LATE, _FIRST_FAR = 1, 2  # ensembles; the caller's paths are ensemble 0


def sampling_noise(n: float, m: float, chance: float) -> float:
    """Return the Kolmogorov distance that two samples of one law exceed with this chance."""
    return math.sqrt(math.log(2 / chance) / 2 * (1 / n + 1 / m))


class Mixing(NamedTuple):
    """A test after `step` steps. `late` is an ensemble after twice as many; NaN where it failed."""

    step: int
    late: FloatArray
    obstacle: str | None


class MixingTest:
    """Compares ensembles from x0 and from far starts with the one from x0 at twice the time.

    Their paths are not the caller's, so their failures are obstacles and are not counted.
    """

    def __init__(
        self, runner: Runner, model: Model, grid: Grid, x0: FloatArray, n_paths: int
    ) -> None:
        self._runner, self._model, self._grid, self._x0 = runner, model, grid, x0
        count = max(n_paths, FEWEST_PATHS)
        self._late, self._step = Share(range(count), np.resize(x0, (count, model.dim))), 0

    def search(self, last_step: int) -> Mixing:
        """Double the time until the test passes, up to `last_step`."""
        for halvings in range(max(last_step.bit_length() - 4, 0), -1, -1):
            mixing = self.at(last_step >> halvings)
            if mixing.obstacle is None or self._is_lost(mixing.late):
                break
        return mixing

    def at(self, step: int) -> Mixing:
        """Test at a step that is at least twice the last one."""
        early, late = self._advance(step), self._advance(2 * step)
        t, alive = step * self._grid.dt, survivors(late)
        if self._is_lost(late):
            lost = f"{len(late) - len(alive):,} of {len(late):,} paths from x0 failed"
            return Mixing(step, late, f"{lost} by t = {2 * t:g}")
        if excess := disagreement(survivors(early), alive, self._x0):
            moving = f"the paths are still moving: between t = {t:g} and {2 * t:g} they show"
            return Mixing(step, late, f"{moving} {excess}")
        sides = far_starts(self._model, self._x0, alive, len(late))
        for count in _SCOUTS, len(late):
            for ensemble, starts in enumerate(sides, _FIRST_FAR):
                far = self._run(Share(range(count), starts[:count]), ensemble, 0, step).x0
                start = self._model.shown(starts[0])
                origin = f"paths from x = {show(np.vectorize(_brief)(start))}"
                if self._is_lost(far):
                    advice = "the scheme may be unstable there, or the equation may need a domain"
                    return Mixing(step, late, f"{origin} failed; {advice}")
                if excess := disagreement(survivors(far), alive, starts):
                    apart = f"have not mixed with those from x0: at t = {t:g} they show"
                    return Mixing(step, late, f"{origin} {apart} {excess}")
        return Mixing(step, late, None)

    def _is_lost(self, states: FloatArray) -> bool:
        failed = np.isnan(states[:, 0])
        return bool(failed.all() if self._runner.on_failure == "ignore" else failed.any())

    def _advance(self, step: int) -> FloatArray:
        if step > self._step:
            self._late, self._step = self._run(self._late, _LATE, self._step, step), step
        return self._late.x0

    def _run(self, share: Share, ensemble: int, first: int, last: int) -> Share:
        job = Job(self._model, self._grid, ensemble=ensemble, first_step=first, last_step=last)
        return self._runner.advance(job, share, count_failures=False)


def settled_from(seen: FloatArray, steps: NDArray[np.int64], mixing: Mixing, x0: FloatArray) -> int:
    """Go back from the time that passed the test, as long as the ensemble looks the same."""
    first, late = int(np.searchsorted(steps, mixing.step)), survivors(mixing.late)
    while first and len(seen) >= FEWEST_PATHS and not disagreement(seen[:, first - 1], late, x0):
        first -= 1
    return first


def _brief(value: complex) -> complex:
    return (complex if np.iscomplexobj(value) else float)(f"{value:.3g}")


def survivors(states: FloatArray) -> FloatArray:
    return np.asarray(states[~np.isnan(states[:, 0])])


def is_spread(states: FloatArray, starts: FloatArray) -> NDArray[np.bool_]:
    """Return whether the states differ in each component by more than the solver resolves."""
    size = np.abs(np.concatenate([starts, states[:1]])).max(axis=0)
    return np.asarray(np.ptp(states, axis=0) > _RESOLUTION * size)


def disagreement(a: FloatArray, b: FloatArray, starts: FloatArray) -> str | None:
    """Say by how much two ensembles differ in some component, if it is more than noise."""
    # Paths that close in on one point never overlap, so there they are judged by their gap.
    wide = is_spread(np.concatenate([b, a]), starts)
    if not wide.any():
        return None
    distance = kolmogorov(a[:, wide], b[:, wide])
    limit = sampling_noise(len(a), len(b), FALSE_ALARM / a.shape[1])
    if distance <= limit:
        return None
    return f"a Kolmogorov distance of {distance:.2g}, where sampling explains up to {limit:.2g}"

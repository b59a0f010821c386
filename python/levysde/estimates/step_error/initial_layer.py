"""A fast transient at the start, which all steps much longer than it get wrong alike.

It is over before the first grid point, but may decide where the slow components start from.
"""

import numpy as np

from levysde import _core
from levysde._checks import FloatArray
from levysde.engine.grid import Grid
from levysde.engine.job import Job, Share
from levysde.engine.modes import FULL_SPECTRUM, Visits, find_modes
from levysde.engine.runner import Runner
from levysde.engine.stiffness import MODE, Rate
from levysde.model.boundary import HOLDING

_HIDDEN = 32.0  # rate times step; a slower transient shows at the steps that are compared anyway
_STEPS, _FIRST, _GROWTH = 64, 3.0, 4  # of a stage; the first's length times the rate; the next's
_MOST_STAGES = 24
_STAYS = 0.6  # of an error, at a quarter of the step
_LOOK_AT, _MOST_STEPS = 16, 1024  # it must last for that part of the span
_FELT = 0.01  # of a component's spread and of its move
_ENSEMBLE = _core.MAX_ENSEMBLES // 2


def initial_layer_rate(runner: Runner, grid: Grid, x0: FloatArray, seen: Visits) -> Rate:
    """Return the transient's rate if the scheme's error in it lasts, from runs without noise."""
    model, start, dt = seen.model, grid.start, grid.dt
    if not 1 < model.dim <= FULL_SPECTRUM or model.takes_substeps or model.n_paths is not None:
        return Rate()
    if model.has_delays or model.is_mean_field or model.sde.events or model.walls.has(*HOLDING):
        return Rate()  # these can't be restarted, or run without noise
    at_start = Visits(model, np.array([start]), x0[None], model.initial_rows(range(1)))
    if (modes := find_modes(at_start, dt, _HIDDEN / dt)) is None:
        return Rate()
    if (rate := float(abs(modes.eigenvalues).max())) * dt < _HIDDEN:
        return Rate()

    widths = model.n_brownian, model.n_levy

    def run(x: FloatArray, begin: float, end: float, n_steps: int) -> FloatArray:
        if not (np.isfinite(x).all() and end - begin > n_steps * np.spacing(abs(end))):
            return x
        dB, dL = (np.zeros((1, n_steps, n)) if n else None for n in widths)
        job = Job(model, Grid(begin, end, n_steps), ensemble=_ENSEMBLE)
        ended = runner.advance(job, Share(range(1), x[None], dB, dL), count_failures=False)
        return np.asarray(ended.x0[0])

    lengths = _FIRST / rate * _GROWTH ** np.arange(_MOST_STAGES, dtype=float)
    resolved, begin = x0, start
    for end in start + np.append(lengths[lengths < dt / 2], dt):
        resolved, begin = run(resolved, begin, float(end), _STEPS), float(end)
    ends = [resolved, *(run(x0, start, start + dt, n) for n in (_STEPS // 4, _STEPS))]
    if later := min(grid.n_steps // _LOOK_AT, _MOST_STEPS):
        ends = [run(x, start + dt, start + dt * (1 + later), later) for x in ends]
    coarse, fine = abs(ends[1] - ends[0]), abs(ends[2] - ends[0])
    alive = seen.x[np.isfinite(seen.x).all(axis=1)]
    spread = np.median(abs(alive - np.median(alive, axis=0)), axis=0) if len(alive) else 0
    lasts = (fine > _STAYS * coarse) & (fine > _FELT * (spread + abs(ends[0] - x0)))
    return Rate(rate, MODE) if (lasts & (fine > 1e-9 * abs(x0))).any() else Rate()

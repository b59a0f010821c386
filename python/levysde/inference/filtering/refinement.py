"""The route by the grid: finds where the state lies, and refines until two grids agree."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from levysde._checks import FloatArray
from levysde.engine.progress import Progress
from levysde.inference.filtering.chain import MOST_NODES, LineLayout, MarkovChain, lay_out, obstacle
from levysde.inference.filtering.grid import GridPass
from levysde.inference.filtering.particles import ParticlePass, Swarm
from levysde.inference.filtering.problem import MOST_LOST, Accuracy, Outcome, Problem, Unexplained
from levysde.schemes import resolve_scheme

TOLERANCE, DOUBTFUL = 2e-3, 0.1  # differences of two grids' log-likelihoods
_FINER = 1.5
_PILOT = 500  # particles, which show roughly where the state lies
_CROWDED = 0.35  # the mass of one node, above which a law is not resolved
_MOST_LAYOUTS, _MOST_BLURS = 10, 9
_CHEAP_NODES = 450  # beyond it, only a doubtful result is refined
_AT_A_WALL = 3  # nodes, in which mass may be an atom


class RefinedLayout(NamedTuple):
    """`coarse` is the last layout but one, which is accurate to `change` in each row."""

    coarse: LineLayout
    passes: list[GridPass]
    change: FloatArray

    @property
    def error(self) -> float:
        error = float(max(abs(self.change.sum()), np.linalg.norm(self.change)))
        return error if math.isfinite(error) else math.inf


def passes_on(
    problems: Sequence[Problem], layout: LineLayout, bar: Progress | None = None
) -> list[GridPass]:
    chain = functools.cache(lambda traced: MarkovChain(traced, layout))
    if bar:
        bar.expect(sum(map(len, problems)))
    with np.errstate(all="ignore"):
        return [GridPass(p, chain(p.traced), bar.complete if bar else int) for p in problems]


def _first_guess(problem: Problem) -> FloatArray:
    """Return places and widths, from a few particles."""
    pilot = ParticlePass(
        problem, Swarm(_PILOT, problem.spacing, resolve_scheme("splitting"), 1), [0]
    )
    pilot.aims = np.zeros((len(problem), 3))  # the grid itself finds the jumps
    try:
        pilot.accept(pilot.run(int))
        places, widths = pilot.filtered.mean[:, 0], np.sqrt(pilot.filtered.variance[:, 0])
    except Unexplained:  # they may have missed what the grid will find
        states = problem.draw_start(_PILOT, np.random.default_rng(0))
        places, widths = np.median(states, axis=0), states.std(axis=0)
        widths = np.maximum(widths, np.nanstd(problem.record.x) / 10)
    real = widths[widths > 1e-9 * np.abs(places)]
    return np.array([places, widths.clip(np.median(real) if real.size else 1.0)])


def _laws(run: GridPass) -> FloatArray:
    """Return places, widths and peaks. A peak shows the width of a law with heavy tails too."""
    line, rows = run.chain.line, slice(int(run.is_fixed), None)
    modes, peaks = run.modes[rows], run.peaks[rows].clip(1e-9, 1)
    atom = np.minimum(modes, line.size - 1 - modes) < _AT_A_WALL
    widths = line.widths[modes] / (math.sqrt(2 * math.pi) * peaks)
    return np.array([line.nodes[modes], widths, peaks])[:, ~atom]


def _within(
    most: float, problem: Problem, places: FloatArray, widths: FloatArray
) -> tuple[LineLayout, float]:
    """Return a layout with at most so many nodes, and the factor by which it is too coarse."""
    for blur in _FINER ** np.arange(_MOST_BLURS).cumsum():
        if (layout := lay_out(problem, places, blur * widths)).line().size <= most:
            return layout, blur
    raise ValueError(
        f'method="grid" would need more than {MOST_NODES:,} nodes: the observations fix the state '
        'too closely for the range that it covers. Use method="particles".'
    )


def refine(problems: Sequence[Problem], tolerance: float, progress: bool | None) -> RefinedLayout:
    if reason := obstacle(problems[0]):
        raise ValueError(f'method="grid" needs {reason}. Use method="particles".')
    with contextlib.closing(Progress(progress)) as bar, np.errstate(all="ignore"):
        layout, _ = _within(
            _CHEAP_NODES, problems[0], *np.hstack(list(map(_first_guess, problems)))
        )
        fine = passes_on(problems, layout, bar)
        for _ in range(_MOST_LAYOUTS):
            places, widths, peaks = np.hstack([_laws(run) for run in fine])
            inside = (layout.core[0] <= places) & (places <= layout.core[1])
            if np.all((peaks < _CROWDED) & inside):
                break
            layout, blur = _within(MOST_NODES / _FINER, problems[0], places, widths)
            fine = passes_on(problems, layout, bar)
            if blur > 1 and inside.all():
                break
        while True:
            coarse, finer = fine, layout._replace(step=layout.step / _FINER)
            fine = passes_on(problems, finer, bar)
            change = [a.terms - b.terms for a, b in zip(fine, coarse, strict=True)]
            found, size = (
                RefinedLayout(layout, fine, np.concatenate(change)),
                fine[0].chain.line.size,
            )
            costly = size > _CHEAP_NODES or fine[0].chain.timed
            if found.error < (DOUBTFUL if costly else tolerance) or size * _FINER > MOST_NODES:
                return found
            layout = finer


def report(found: RefinedLayout) -> Outcome:
    size, caveats = found.passes[0].chain.line.size, []
    if found.error > DOUBTFUL:
        rows = [(run.problem.record, k) for run in found.passes for k in range(len(run.terms))]
        record, k = rows[int(np.argmax(np.nan_to_num(np.abs(found.change), nan=np.inf)))]
        caveats.append(
            f"The grid has not converged: {size} nodes and fewer differ by {found.error:.2g} in "
            f"log-likelihood, most at {record.row(k)}. Check that observation: an outlier wants a "
            'law with heavier tails, such as stats.t. Or compare with method="particles".'
        )
    caveats += [note for run in found.passes for note in run.problem.lost_note(run.lost)][:1]
    if (escaped := max(run.escaped.sum() for run in found.passes)) > MOST_LOST:
        caveats.append(
            f"Paths of weight {escaped:.2g} leave the domain and fail, which lowers the "
            'likelihood. boundary="reflect" or "absorb" would keep them.'
        )
    llf = float(sum(run.terms.sum() for run in found.passes))
    # Two grids that are far apart may both be much further from the truth.
    accuracy = functools.partial(Accuracy, found.error if found.error < 1 else math.inf)
    return Outcome("grid", f"{size} nodes", found.passes, llf, accuracy, caveats)

"""The law at given times."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from levysde._checks import FloatArray, show
from levysde.densities import pictures
from levysde.densities.dynamics import SAMPLING, Dynamics
from levysde.densities.evolution import Stalled, changing, steady
from levysde.densities.generator import Generator
from levysde.densities.initial import InitialLaw
from levysde.densities.line import Line
from levysde.densities.masses import Masses
from levysde.densities.plan import LinePlan
from levysde.densities.preparation import (
    dynamics_of,
    ends_of,
    first_plans,
    region_in,
    scans_of,
)
from levysde.densities.refinement import (
    GridSettings,
    Indicators,
    Refined,
    refine,
    report,
    settings_for,
)
from levysde.densities.results import Density, PointMass
from levysde.densities.scan import Scan
from levysde.engine.grid import Grid, check_span
from levysde.engine.start import check_sde
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.model.equation import SDE

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_TIMES = 20
_WATCHED = 12  # times at which the grid is judged


class _History:
    """The laws at the saved times, on one grid."""

    doubt: str | None = None

    def __init__(self, laws: list[Masses]) -> None:
        self.laws, self.lines = laws, laws[0].lines
        self._watched = np.unique(np.geomspace(1, len(laws), _WATCHED).round().astype(int)) - 1

    def indicators(self, axis: int, tol: float) -> Indicators:
        needs = [self.laws[k].indicators(axis, tol) for k in self._watched]
        excess, jagged = np.array([n.excess for n in needs]), np.array([n.jagged for n in needs])
        worst = excess.argmax(axis=0), np.arange(excess.shape[1])
        ends = [
            max((n.ends[side] for n in needs), key=lambda end: end.size / end.target)
            for side in (0, 1)
        ]
        return Indicators(excess[worst], jagged[worst], ends, needs[-1].bulk)

    def distance(self, coarser: _History) -> float:
        chosen = np.union1d(self._watched, np.linspace(0, len(self.laws) - 1, 40).astype(int))
        return float(np.max([self.laws[k].distance(coarser.laws[k]) for k in chosen]))


@usual_errstate
class TransientDensity(Density):
    """The result of `transient_density`. Its methods give a leading axis of times.

    Where paths end, ``pdf``, ``cdf`` and ``expect`` count only those that are left, so that the
    density integrates to `survival`. ``ppf`` gives the quantiles among them.

    Attributes
    ----------
    t : ndarray
    survival : ndarray
        The probability that the path has neither left the region nor failed.
    error : float
        The largest change between the last two grids, at any time: in the cdf, or in the pdf as a
        share of its usual height.
    converged : bool
        Whether that is below `tol`. If not, `notes` says why.
    nodes : tuple of int
        The size of the last grid.
    """

    def __init__(
        self,
        sde: SDE,
        refined: Refined[_History],
        t: FloatArray,
        first: list[PointMass],
        ends: bool,
    ):
        super().__init__(sde, refined)
        self.t, self._leading = t, t.shape
        self._laws, self._coarser = [*first, *refined.fine.laws], [*first, *refined.coarse.laws]
        self.survival = np.clip([law.total if ends else 1.0 for law in self._laws], 0, 1)

    @functools.cached_property
    def modes(self) -> list[FloatArray]:
        """For each time, the states at which the density has a local maximum."""
        return self._modes()

    @functools.cached_property
    def most_probable(self) -> FloatArray:
        """The highest mode at each time. Of two that are equally high, it is the larger."""

        def highest(law: Masses | PointMass, modes: FloatArray) -> FloatArray:
            if not len(modes):
                return np.full(self._state, np.nan)
            heights = law.pdf(modes.reshape(len(modes), -1))
            return np.asarray(modes[heights >= heights.max() * (1 - 10 * self._tol)][-1])

        return np.array([highest(*pair) for pair in zip(self._laws, self.modes, strict=True)])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the density over time (for two components, the last) and the most probable path."""
        return pictures.evolution(ax, self.t, self._laws, self.most_probable)

    def __repr__(self) -> str:
        names = [""] if self._dim is None else [f" x[{k}]" for k in range(self._dim)]
        levels = self._rounded(self.ppf([0.25, 0.5, 0.75]).reshape(len(self.t), 3, -1))
        header = [level + name for name in names for level in ("25%", "median", "75%")]
        rows = np.column_stack([self.t, self.survival, *np.moveaxis(levels, -1, 0)])
        return table("Transient density", ["t", "survival", *header], rows.tolist(), self._footer())


@usual_errstate
def transient_density(
    sde: SDE,
    x0: Any,
    t_span: tuple[float, float],
    *,
    save_at: ArrayLike | None = None,
    region: tuple[ArrayLike, ArrayLike] | None = None,
    tol: float | None = None,
) -> TransientDensity:
    """Solve the Fokker-Planck equation dp/dt = A(t)* p, for one or two components.

    Parameters
    ----------
    sde : SDE
    x0 : state, or object with a ``pdf``
        Such as a SciPy distribution, or the result of `stationary_density`.
    t_span : (float, float)
    save_at : float or array_like, optional
        Increasing times in the span. By default, 20 evenly spaced ones after its start.
    region : (low, high), optional
        A path ends when it leaves this open box.
    tol : float, optional
        The `error` to reach: by default 1e-6 for one component and 1e-3 for two.

    Returns
    -------
    TransientDensity
        With ``pdf``, ``cdf``, ``ppf``, ``expect``, ``modes``, ``most_probable``, ``survival`` and
        ``plot``.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(lambda t, x: -x, levy=ls.Stable(1))
    >>> ls.transient_density(sde, 2.0, (0, 2), save_at=[1, 2]).most_probable.round(4)  # 2 exp(-t)
    array([0.7358, 0.2707])
    """
    span = check_span(t_span)
    times = np.linspace(*span, _DEFAULT_TIMES + 1)[1:] if save_at is None else save_at
    t = Grid(*span, 1).locate("save_at", times)[0]
    start = InitialLaw(check_sde(sde), x0)
    box, exits = region_in(sde, region)
    centre = start.quantiles[2]
    if start.is_point and np.any(exits & (box * [1, -1] >= centre[:, None] * [1, -1])):
        raise ValueError(f"x0 must lie inside region = {show(region)}, got {show(x0)}.")
    elapsed = t[t > span[0]] - span[0]
    if start.is_point and not elapsed.size:
        raise ValueError(f"save_at must have a time after the start, got {show(save_at)}.")
    dynamics = dynamics_of(sde, centre := np.clip(centre, *box.T), span)
    settings = settings_for(dynamics.dim, tol)
    with np.errstate(all="ignore"):
        sample = span[0] + 0.381966 * (span[1] - span[0])  # a coefficient may start from 0
        scans = scans_of(dynamics, sample, centre, box, exits)
        ends = ends_of(dynamics, scans, sample, exits)
        plans = _plan(dynamics, scans, start, settings, elapsed)
        timed = dynamics.changes_in_time()
        probes = [centre + side * np.array([plan.scale for plan in plans]) for side in (-0.6, 0.4)]
        stops = dynamics.sudden_times(np.clip(probes, *box.T)) if timed else np.empty(0)
        # An absorbing wall keeps the paths that it stops.
        held = ~exits & sde._walls.where("absorb")

        def solve(lines: tuple[Line, ...], error: float) -> _History:
            generator, masses = Generator(dynamics, lines, ends), start.masses(lines)
            states = [masses] * (len(t) - len(elapsed)) * (not start.is_point)
            if timed and elapsed.size:
                states += changing(generator, masses, span[0], t[t > span[0]], stops, 4 * error)
            elif elapsed.size:
                states += steady(generator.at(span[0]), masses, elapsed, 0.02 * error)
            kept = 1 - generator.stopped(~held)
            return _History(
                [Masses(lines, w * kept.ravel(), [a.walls for a in plans]) for w in states]
            )

        try:
            refined = refine(plans, settings, solve)
        except Stalled:
            raise ValueError(
                f"The law changes too often within t_span = {span} to follow. Shorten the span, or "
                f"pass a larger tol. {SAMPLING}"
            ) from None
        total = start.masses(refined.fine.lines).sum()
    if not total < 1.001 or (total < 0.999 and not exits.any()):
        raise ValueError(f"x0.pdf must integrate to 1 over the domain, got {total:.4g}.")
    first = [PointMass(centre)] * (len(t) - len(elapsed)) * start.is_point
    result = TransientDensity(
        sde, refined, t, first, any(end != "reflect" for pair in ends for end in pair)
    )
    report(refined)
    if region is None and (lost := 1 - result.survival[-1]) > 10 * max(settings.tol, result.error):
        warn(
            f"A share of {lost:.3g} of the paths leave the domain and fail, so the density "
            'integrates to survival. boundary="reflect" or "absorb" would keep them.',
            EstimateWarning,
        )
    return result


def _plan(
    dynamics: Dynamics,
    scans: list[Scan],
    start: InitialLaw,
    settings: GridSettings,
    elapsed: FloatArray,
) -> list[LinePlan]:
    first, last = (elapsed[0], elapsed[-1]) if elapsed.size else (1e-30, 1e-30)
    if (
        start.is_point
        and not dynamics.noises
        and all(c.measure.compound for c in dynamics.channels)
    ):
        raise ValueError(
            "From one state the law has an atom, and so no density: until its first jump a path "
            f"only drifts. Give x0 a pdf, or the equation a diffusion. {SAMPLING}"
        )
    plans = first_plans(scans, settings.depth, start.quantiles[2], last)
    for plan, scan, quantiles in zip(plans, scans, start.quantiles.T, strict=True):
        width = quantiles[3] - quantiles[1]
        if width > plan.scale or (width and not scan.balance(plan.centre, last)):
            plan.move(plan.centre, width)
        for point in np.clip(quantiles[[0, -1]], plan.limits[0], plan.limits[1]):
            plan.include(point)
        if dynamics.dim == 1:
            plan.include(plan.centre, width or np.inf)
            for t, x in _drift_path(dynamics, plan, first, last) if start.is_point else ():
                spread = scan.balance(x, t)
                plan.include(x, 0.5 * spread[0] if spread and len(plan.zooms) < 20 else np.inf)
    return plans


def _drift_path(
    dynamics: Dynamics, plan: LinePlan, first: float, last: float
) -> Iterator[tuple[float, float]]:
    """Yield times since the start, and roughly where the drift alone has led the peak."""
    x, before = plan.centre, 0.0
    for k, t in enumerate(np.geomspace(first / 4, last, 90)):
        nudge = 1e-4 * plan.scale
        states = np.array([[x], [x + nudge]])
        here, beside = dynamics.local(dynamics.model.t_span[0] + (before + t) / 2, states)[0][:, 0]
        x, before = x + (t - before) * here * exprel((t - before) * (beside - here) / nudge), t
        if (
            not plan.limits[0] <= x <= plan.limits[1]
            or not abs(x - plan.centre) < 1e12 * plan.scale
        ):
            return
        if k % 3 == 2:
            yield t, float(x)

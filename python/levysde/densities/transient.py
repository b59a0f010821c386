"""The law at given times."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, show
from levysde.densities import pictures
from levysde.densities.bounds import Bounds
from levysde.densities.dynamics import SAMPLING
from levysde.densities.evolution import Stalled
from levysde.densities.forward import ForwardSolution, forward_plans, require_room, watched
from levysde.densities.generator import Generator
from levysde.densities.initial import InitialLaw
from levysde.densities.line import UNEVEN, Line
from levysde.densities.masses import Masses
from levysde.densities.moving import MovingFrame, MovingGenerator
from levysde.densities.preparation import box_of, dynamics_of, ends_of, region_in, scans_of
from levysde.densities.refinement import AGREEMENT, Refined, refine, settings_for
from levysde.densities.results import GridDensity, PointMass
from levysde.engine.grid import Grid, check_span
from levysde.engine.start import check_sde
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.model.equation import SDE
from levysde.plotting import Axes

_DEFAULT_TIMES = 20
_MANY_TIMES = 50
_DRAFT, _ROUGHEST = 1000, 1e-3  # a draft's steps in time may err that much more, up to this
_PROBES = -0.6, 0.4  # the states at which sudden changes in time are sought, in scales
_LAX_TOTAL = 1e-3  # by which the integral of x0.pdf may differ from 1


@usual_errstate
class TransientDensity(GridDensity):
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
        refined: Refined[ForwardSolution],
        t: FloatArray,
        laws: Sequence[Sequence[Masses | PointMass]],
        fluxes: Sequence[FloatArray],
        span: float,
        keeps: bool,
    ):
        super().__init__(sde, refined)
        self._keeps = keeps  # whether paths can come to rest on a wall, without leaving
        self.t, self._leading, self._span = t, t.shape, span
        (self._laws, self._coarser), self._fluxes = laws, fluxes
        ends = refined.fine.loses
        self.survival = np.clip([law.total if ends else 1.0 for law in self._laws], 0, 1)

    @functools.cached_property
    def exit_density(self) -> FloatArray:
        """The density of the time of leaving, as (time, below or above).

        The two add up to the rate at which `survival` falls. With two components it is (time,
        component, side). Its error is judged against its peak, or at least 1 over the span.
        """
        if self._keeps:
            warn(
                "An absorbing wall keeps its paths, so exit_density and survival don't count them "
                "as leaving. For the time of absorption, pass a region that ends at that wall.",
                UserWarning,
            )
        fine, coarse = self._fluxes
        change = np.abs(fine - coarse).reshape(len(fine), -1).max(axis=1)
        if not change.max() <= self._allowed * max(fine.max(), 1 / self._span):
            warn(
                "exit_density is less accurate than the density: the last two grids differ by "
                f"{change.max():.2g} at t = {self.t[change.argmax()]:g}. A smaller tol may help.",
                EstimateWarning,
            )
        return np.maximum(fine[:, 0] if fine.shape[1] == 1 else fine, 0)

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
            return np.asarray(modes[heights >= heights.max() * (1 - AGREEMENT * self._tol)][-1])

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
    region: tuple[ArrayLike, ArrayLike] | Callable[[Any, Any], Any] | None = None,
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
    region : (low, high) or callable, optional
        A path ends when it leaves this open box. For one component it may be a condition such as
        ``lambda t, x: abs(x) < 1 - t / 2``, which holds on an interval that moves continuously.
    tol : float, optional
        The `error` to reach: by default 1e-6 for one component and 1e-3 for two.

    Returns
    -------
    TransientDensity
        With ``pdf``, ``cdf``, ``ppf``, ``expect``, ``modes``, ``most_probable``, ``survival``,
        ``exit_density`` and ``plot``.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(lambda t, x: -x, levy=ls.Stable(1))
    >>> ls.transient_density(sde, 2.0, (0, 2), save_at=[1, 2]).most_probable.round(4)  # 2 exp(-t)
    array([0.7358, 0.2707])
    """
    span = check_span(t_span)
    wanted = np.linspace(*span, _DEFAULT_TIMES + 1)[1:] if save_at is None else save_at
    t = Grid(*span, 1).locate("save_at", wanted)[0]
    start = InitialLaw(check_sde(sde), x0)
    centre, domain = start.quantiles[2], box_of(sde, sde.domain)
    dynamics, bounds = dynamics_of(sde, np.clip(centre, *domain.T), span), None
    if callable(region) and dynamics.dim == 1:
        with np.errstate(all="ignore"):
            bounds = Bounds(dynamics.model, region, float(centre[0]))
    box, exits = region_in(sde, tuple(bounds.first) if bounds else region)
    if start.is_point and np.any(exits & (box * [1, -1] >= centre[:, None] * [1, -1])):
        raise ValueError(f"x0 must lie inside region = {show(region)}, got {show(x0)}.")
    end = bounds.end if bounds else span[1]
    times = np.union1d(span[0], t[t <= end])
    if start.is_point and len(times) == 1:
        raise ValueError(
            f"save_at must have a time after the start and up to {end:g}, got {show(save_at)}."
        )
    settings, centre = settings_for(dynamics.dim, tol), np.clip(centre, *box.T)
    with np.errstate(all="ignore"):
        sample = span[0] + UNEVEN * (end - span[0])  # a coefficient may start from 0
        scans = scans_of(dynamics, sample, centre, box, exits)
        ends = ends_of(dynamics, scans, sample, exits)
        make: Any = Generator
        if bounds and bounds.moves:
            dynamics, make = MovingFrame(dynamics, bounds, scans[0], exits[0]), MovingGenerator
        plans = forward_plans(dynamics, scans, start, settings, times[1:] - span[0])
        probes = [centre + side * np.array([plan.scale for plan in plans]) for side in _PROBES]
        is_timed = dynamics.changes_in_time()
        stops = dynamics.sudden_times(np.clip(probes, *box.T)) if is_timed else None
        # An absorbing wall keeps the paths that it stops.
        leaving = (np.array(ends) != "reflect") & (exits | ~sde._walls.where("absorb"))

        def solve(lines: tuple[Line, ...], error: float, at: FloatArray = times) -> ForwardSolution:
            generator, walls = make(dynamics, lines, ends), [plan.walls for plan in plans]
            return ForwardSolution(generator, walls, start, at, stops, leaving, error)

        def draft(lines: tuple[Line, ...], error: float) -> ForwardSolution:
            require_room(len(times), lines)
            rough = error if stops is None else max(error, min(_DRAFT * error, _ROUGHEST))
            return solve(lines, rough, np.append(times[0], times[1:][watched(len(times) - 1)]))

        try:
            pays = len(times) > (_MANY_TIMES if stops is None else 1)
            refined = refine(plans, settings, solve, draft=draft if pays else None)
        except Stalled:
            raise ValueError(
                f"The law changes too often within t_span = {span} to follow. Shorten the span, or "
                f"pass a larger tol. {SAMPLING}"
            ) from None
        total = start.masses(refined.fine.lines).sum()
        if bounds:
            bounds.require_no_gap(lambda t: refined.fine.lines[0].moved(*dynamics.frame(t)))
        laws, fluxes = zip(*(each.saved(t) for each in (refined.fine, refined.coarse)), strict=True)
    if not total < 1 + _LAX_TOTAL or (total < 1 - _LAX_TOTAL and not exits.any()):
        raise ValueError(f"x0.pdf must integrate to 1 over the domain, got {total:.4g}.")
    keeps = bool((sde._walls.where("absorb") & ~exits).any())
    result = TransientDensity(sde, refined, t, laws, fluxes, span[1] - span[0], keeps)
    if region is None and (lost := 1 - result.survival[-1]) > result._allowed:
        warn(
            f"A share of {lost:.3g} of the paths leave the domain and fail, so the density "
            'integrates to survival. boundary="reflect" or "absorb" would keep them.',
            EstimateWarning,
        )
    return result

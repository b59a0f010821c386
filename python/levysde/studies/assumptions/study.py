"""`check_assumptions`: the paper's five assumptions and its conditions on the noise."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from levysde._checks import FloatArray, show
from levysde.engine.grid import check_span
from levysde.engine.start import check_sde
from levysde.errors import usual_errstate
from levysde.model.coefficients import (
    acting_laws,
    changes_in_time,
    depends_on_state,
    evaluate,
    nodes_of,
)
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE, bounds
from levysde.model.packing import real_form
from levysde.studies.assumptions.constants import Constants
from levysde.studies.assumptions.result import BASIS, Assumptions, ForcingSize, Verdict
from levysde.studies.assumptions.roughness import time_exponent
from levysde.studies.assumptions.search import FARTHEST, Peak, SearchSpace
from levysde.tracing.points import inside

_MOST_COMPONENTS = 200
_N_TIMES = 65


@usual_errstate
def check_assumptions(
    sde: SDE, t_span: ArrayLike, *, box: tuple[ArrayLike, ArrayLike] | None = None
) -> Assumptions:
    """Estimate the constants that the paper's theorems need, and say which assumptions hold.

    It searches states of every magnitude from 1e-6 to 1e6 inside the equation's domain, with exact
    derivatives where the equation compiles, and zooms in on jumps and cusps. A quantity that is
    still climbing at 1e6 counts as unbounded. This is numerical evidence, not proof.

    Parameters
    ----------
    sde : SDE
        Of at most 200 components.
    t_span : (float, float)
    box : (low, high), optional
        Search these states only; each side is a number or of length d.

    Returns
    -------
    Assumptions

    Examples
    --------
    >>> import levysde as ls
    >>> found = ls.check_assumptions(ls.paper.example4(), (0, 10))
    >>> found.one_sided_lipschitz, found.diffusion_lipschitz, found.growth, found.ergodic
    (-5.0, 1.0, 4.0, True)
    """
    span = check_span(t_span)
    if box is None:  # a box of complex states has no meaning, and is refused
        sde = real_form(sde) if getattr(sde, "dtype", None) is complex else sde
    model = _trace_within(check_sde(sde), span, box)
    model.refuse_per_path("check_assumptions")
    noise_nodes = nodes_of(model.diffusion + model.jump)
    timed = changes_in_time(model, model.drift + noise_nodes)
    region = SearchSpace(np.linspace(*span, _N_TIMES if timed else 1), model.low, model.high)

    constants = Constants(model, region)
    k3, k4 = constants.one_sided_lipschitz(), constants.diffusion_lipschitz()
    growth = constants.growth()
    q = 2 * growth.value + 2
    tried = q if math.isfinite(q) else 2
    moment = constants.khasminskii(tried)
    gamma1, gamma2 = (time_exponent(model, nodes, region) for nodes in (model.drift, noise_nodes))

    def verdict(holds: bool, found: str, peak: Peak) -> Verdict:
        return Verdict(bool(holds), found, None if holds else _point(model, peak.t, peak.x))

    roughest = min(gamma1, gamma2, key=lambda peak: peak.value)
    balance = k4.value + 2 * k3.value
    verdicts = {
        "growth": verdict(growth.value < math.inf, f"sigma = {growth.value:g}", growth),
        "khasminskii": verdict(
            moment.value < math.inf, f"M = {moment.value:.4g} for q = {tried:g}", moment
        ),
        "time_holder": verdict(
            roughest.value > 0, f"gamma_1 = {gamma1.value:g}, gamma_2 = {gamma2.value:g}", roughest
        ),
        "one_sided_lipschitz": verdict(k3.value < -0.5, f"K3 = {k3.value:.4g}, needs < -1/2", k3),
        "diffusion_lipschitz": verdict(
            balance < -1,
            f"K4 = {k4.value:.4g}, needs K4 + 2 K3 < -1",
            k4 if k3.value < -0.5 or k4.value == math.inf else k3,
        ),
        **_noise_verdicts(model, q),
        "defined": _defined(model, region),
        "autonomous": Verdict(not timed, "depends on time" if timed else "does not depend on time"),
    }
    for_order = "growth", "khasminskii", "time_holder", "noise_moments", *BASIS
    has_order = math.isfinite(balance) and all(verdicts[name] for name in for_order)
    for_ergodicity = "one_sided_lipschitz", "diffusion_lipschitz", "centred", "autonomous", *BASIS
    states, name = constants.slopes.states, "x" if model.scalar else "|x|"
    places = states[:, 0] if model.scalar else np.linalg.norm(states, axis=1)
    return Assumptions(
        one_sided_lipschitz=k3.value,
        diffusion_lipschitz=k4.value,
        growth=growth.value,
        time_holder=(gamma1.value, gamma2.value),
        ergodic=all(verdicts[name] for name in for_ergodicity),
        guaranteed_order=min(roughest.value, 0.5) if has_order else None,
        verdicts=verdicts,
        notes=_notes(model, region),
        _forcing=_forcing(model, region),
        _slopes=(places, constants.slopes.profile, name),
    )


def _trace_within(sde: SDE, span: tuple[float, float], box: object) -> Model:
    """Trace the equation on the part of the box that lies in its domain."""
    dim = sde.dim or 1
    if dim > _MOST_COMPONENTS:
        raise ValueError(
            f"sde may have at most {_MOST_COMPONENTS} components, got dim={dim:,}: each point "
            "searched costs an eigenvalue problem. Check a smaller system of the same form."
        )
    low, high = (np.full(dim, side) for side in sde.domain or (-math.inf, math.inf))
    if box is not None:
        wanted = bounds("box", box, sde.dim)
        low, high = np.maximum(low, wanted[0]), np.minimum(high, wanted[1])
        if not (low < high).all():
            raise ValueError(f"box must overlap the domain {show(sde.domain)}, got {show(box)}.")
        sde = dataclasses.replace(sde, domain=(low, high))
    return compile_model(sde, span, inside(np.full((1, dim), 0.937), low, high), warn=False)


def _point(model: Model, t: float, x: FloatArray) -> tuple[float, float | FloatArray]:
    return float(t), float(x[0]) if model.scalar else x


def _noise_verdicts(model: Model, q: float) -> dict[str, Verdict]:
    laws = acting_laws(model).values()
    index = min((law.moment_index for law in laws), default=math.inf)
    activity = max((law.activity_index for law in laws), default=0)
    moments = f"moment index {index:g}, needs > 2 sigma + 2; activity index {activity:g}"
    if not all(np.isfinite(law.variance()).all() for law in laws):
        centred = Verdict(False, "L has no variance")
    elif any(np.any(np.abs(law.mean()) > 1e-9 * np.sqrt(law.variance())) for law in laws):
        centred = Verdict(False, "E L is not 0; use levy.centered() and move the mean to the drift")
    else:
        centred = Verdict(True, "E L = 0, with a finite variance" if laws else "no jumps")
    if model.sde.events:
        form = Verdict(False, "events move the state, and the theorems know of none")
    elif depends_on_state(model, nodes_of(model.jump)):
        form = Verdict(False, "jump depends on the state")
    elif model.sde.stratonovich and depends_on_state(model, nodes_of(model.diffusion)):
        form = Verdict(False, "Stratonovich noise; write the equation in Itô's form")
    else:
        form = Verdict(True, "Itô noise and additive jumps")
    return {
        "noise_moments": Verdict(index == math.inf or index > q, moments if laws else "no jumps"),
        "centred": centred,
        "form": form,
    }


def _forcing(model: Model, region: SearchSpace) -> ForcingSize:
    def at_middle(nodes: list[int]) -> FloatArray:
        return evaluate(model, nodes, times, region.middle[None])

    times = np.linspace(*model.t_span, 16 * (len(region.times) - 1) + 1)
    laws = acting_laws(model)
    pull, variance = at_middle(model.drift), np.zeros(len(times))
    with np.errstate(all="ignore"):
        for (row, column, _), c in zip(model.jump, at_middle(nodes_of(model.jump)).T, strict=True):
            # The components of a law of vectors are alike, and uncorrelated.
            pull[:, row] += c * np.ravel(laws[column].mean())[0]
            variance += c**2 * np.ravel(laws[column].variance())[0]
        steady = np.sum(pull**2, axis=1) + variance
        diffusion = np.sum(at_middle(nodes_of(model.diffusion)) ** 2, axis=1)
    anchor = float(np.linalg.norm(region.middle))
    return ForcingSize(anchor, float(steady.max()), float(diffusion.max()))


def _defined(model: Model, region: SearchSpace) -> Verdict:
    """The searches pass over NaN, so their constants say nothing about such points."""
    # The middle is left out, for the sake of sin(x) / x; so is the edge of the closed domain.
    states = region.states[(region.states != region.middle).any(axis=1)]
    states = states[((model.low < states) & (states < model.high)).all(axis=1)]
    nodes = model.drift + nodes_of(model.diffusion + model.jump)
    undefined = np.array([np.isnan(evaluate(model, nodes, t, states)).any(1) for t in region.times])
    if not undefined.any():
        return Verdict(True, "no coefficient is NaN")
    time, state = np.argwhere(undefined)[undefined.sum() // 2]
    found = f"NaN at {100 * undefined.mean():.3g}% of the points; give a domain, or pass box="
    return Verdict(False, found, _point(model, region.times[time], states[state]))


def _notes(model: Model, region: SearchSpace) -> tuple[str, ...]:
    start, end = model.t_span
    where = f"up to {FARTHEST:g} in size" if region.is_open else "in the box or domain alone"
    notes = [f"Searched: states {where}, at times from {start:g} to {end:g}."]
    if np.isfinite([model.low, model.high]).any():
        notes.append("The conclusions hold only if paths stay in the box or domain.")
    if model.sde.events or model.walls.act:
        notes.append("The theorems cover no walls or events: this is for the coefficients alone.")
    return tuple(notes)

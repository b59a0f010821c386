"""`likeliest_path`: the way that weak Brownian noise takes from one state to another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from levysde import _checks, plotting
from levysde._checks import FloatArray, show
from levysde.engine.start import check_sde, initial_states
from levysde.errors import EstimateWarning, usual_errstate, warn
from levysde.estimates.tables import table
from levysde.model.coefficients import require_autonomous
from levysde.model.compiled import Model, compile_model
from levysde.model.equation import SDE
from levysde.plotting import Axes
from levysde.studies.escapes.action import Action

_FIRST_PIECES, _FEWEST_PIECES, _MOST_PIECES = 32, 128, 4096
_BENDS = (0.1, -0.1, 0.5, -0.5, 1.0, -1.0)  # of the first guesses, in the distance between the ends
_SETTLED = 1e-3  # the relative change of the action when the pieces are halved
_FALL = 6  # of that change, from one halving to the next: 4 in the limit
_NOTHING = 1e-8  # of the straight path's action
_MOST_COMPONENTS = 500


@usual_errstate
@dataclass(frozen=True, eq=False, repr=False)
class LikeliestPath:
    """A path of least action. Under the noise eps g dB its chance is about exp(-action / eps^2).

    Attributes
    ----------
    x : ndarray
        (point,) or (point, component).
    t : ndarray or None
        The times of the points, if a duration was given. Otherwise they are evenly spaced.
    action : float
    converged : bool
        Whether it is a minimum whose action no longer changes with the number of points. Several
        first guesses are tried, but a lower minimum far from all of them may be missed.
    notes : tuple of str
        Why it has not converged.
    """

    x: FloatArray
    t: FloatArray | None
    action: float
    converged: bool
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        row = self.action, "free" if self.t is None else self.t[-1], len(self.x), self.converged
        header = "action", "duration", "points", "converged"
        return table("Likeliest path", header, [row], self.notes)

    def plot(self, ax: Axes | None = None, *, components: int | tuple[int, int] = (0, 1)) -> Axes:
        """Draw one component along the path, or two against each other."""
        ax = plotting.axes_or_new(ax)
        along = np.linspace(0, 1, len(self.x)) if self.t is None else self.t
        points, (across, up) = plotting.view(along, self.x, components)
        ax.plot(*points, color="k", linewidth=2, label="likeliest path")
        ax.set(xlabel="share of the way" if across == "t" and self.t is None else across, ylabel=up)
        return ax


@usual_errstate
def likeliest_path(
    sde: SDE, start: ArrayLike, end: ArrayLike, *, duration: float | None = None
) -> LikeliestPath:
    """Minimise Freidlin and Wentzell's action, half the integral of |g^-1 (x' - f)|^2 dt.

    Parameters
    ----------
    sde : SDE
        With Brownian noise alone, in every direction, and without events or walls that act.
    start, end : array_like
    duration : float, optional
        From t = 0. By default the path takes as long as suits it, which may be for ever.

    Returns
    -------
    LikeliestPath

    Examples
    --------
    >>> import levysde as ls
    >>> path = ls.likeliest_path(ls.SDE(lambda t, x: x - x**3, 1), -1, 0)
    >>> round(path.action, 3), path.converged
    (0.5, True)
    """
    _refuse_other_noise(check_sde(sde))
    duration = None if duration is None else _checks.positive("duration", duration)
    first, last = (_state(sde, *named) for named in (("start", start), ("end", end)))
    model = compile_model(sde, (0.0, duration or 1.0), np.stack([first, last]))
    model.refuse_per_path("likeliest_path")
    if duration is None:
        require_autonomous(model, "A path of free duration", "Give a duration.")
        if np.array_equal(first, last):
            raise ValueError(
                f"start and end are both {show(start)}. Give a duration, or another end."
            )
    with np.errstate(all="ignore"):
        path, value, converged = _search(model, duration, first, last)
    notes = []
    if not converged:
        remedy = "A path that winds round an end many times converges better with a duration."
        if duration is not None:
            remedy = (
                "If the duration is long beside the equation's own times, shorten it or leave it "
                "out."
            )
        notes.append(f"The action has not converged, and is an upper bound at best. {remedy}")
        warn(notes[0], EstimateWarning)
    times = None if duration is None else np.linspace(0, duration, len(path))
    return LikeliestPath(
        path[:, 0] if model.scalar else path, times, value, converged, tuple(notes)
    )


def _refuse_other_noise(sde: SDE) -> None:
    if sde.levy is not None:
        raise ValueError(
            f"likeliest_path is for Brownian noise, got levy={sde.levy!r}: with jumps there is no "
            "action of this form. Look at the sampled paths of escape_time or escape_probability."
        )
    if sde.events or sde._walls.act:
        raise ValueError(
            f"likeliest_path takes no {'events' if sde.events else 'boundary'}. Leave that out, "
            "or look at the sampled paths of escape_time or escape_probability."
        )
    if sde.diffusion is None:
        raise ValueError("likeliest_path needs a diffusion: without noise there is one path only.")
    if (sde.dim or 1) > _MOST_COMPONENTS:
        raise ValueError(
            f"likeliest_path takes up to {_MOST_COMPONENTS} components, got dim={sde.dim}. Use a "
            "coarser model."
        )


def _state(sde: SDE, name: str, given: ArrayLike) -> FloatArray:
    try:
        return np.array(initial_states(sde, given, 1)[0][0])
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("x0", name)) from None


def _search(
    model: Model, duration: float | None, first: FloatArray, last: FloatArray
) -> tuple[FloatArray, float, bool]:
    along = np.linspace(0, 1, _FIRST_PIECES + 1)[:, None]
    straight = first + along * (last - first)
    if not model.diffusion or not np.isfinite((action := Action(model, duration))(straight)):
        raise ValueError(
            "likeliest_path needs a finite drift between start and end, and a diffusion that acts "
            "in every direction there. Add a little noise to the components that have none."
        )
    # The noise says how the components' units compare.
    middles = straight[[_FIRST_PIECES // 2] * model.dim]
    moves, _ = action.whitened(np.zeros(model.dim), middles, np.eye(model.dim))
    units = 1 / np.linalg.norm(moves, axis=1)
    scale = units * (np.linalg.norm((last - first) / units) or 1.0)
    # A symmetric path stays symmetric under minimisation, even where it is a saddle.
    sideways = np.random.default_rng(0).standard_normal((len(_BENDS) // 2, model.dim))
    sideways = sideways / np.linalg.norm(sideways, axis=1)[:, None] * scale
    bumps = np.sin(np.pi * along) * sideways.repeat(2, axis=0)[:, None]
    guesses = [straight + bend * bump for bend, bump in zip(_BENDS, bumps, strict=True)]
    guesses = [straight, *guesses * (model.dim > 1 or duration is not None)]
    found = [action.minimised(guess, scale)[0] for guess in guesses if np.isfinite(action(guess))]
    path = min(found, key=lambda each: action(_halved(_halved(each))))
    value, size = action(path), max(action(straight), action(straight[::-1]))
    change = np.inf
    while True:
        path, is_minimum = action.minimised(_halved(path), scale)
        before, value = value, action(path)
        earlier, change = change, abs(value - before)
        # A single small change may be by chance.
        settled = max(change, earlier / _FALL) <= _SETTLED * max(value, _NOTHING * size)
        if (settled and len(path) > _FEWEST_PIECES) or len(path) > _MOST_PIECES:
            return path, value, settled and is_minimum


def _halved(path: FloatArray) -> FloatArray:
    return np.insert(path, range(1, len(path)), (path[1:] + path[:-1]) / 2, axis=0)

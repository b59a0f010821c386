"""The law of the state at the start."""

import functools
from typing import Any

import numpy as np
from scipy import linalg, stats

from levysde._checks import FloatArray, real_array, show
from levysde.engine.ensemble import Ensemble
from levysde.engine.start import initial_states
from levysde.inference.filtering.linear import LinearDynamics, square_root
from levysde.model.coefficients import changes_in_time, parts_of
from levysde.model.compiled import Model
from levysde.model.equation import SDE

MOST_OUTSIDE = 1e-3  # of a law, that may lie beyond the domain and be left out
_SETTLING_PATHS = 2000
_SETTLING_STEPS = 16  # in each spacing of the data
_MOST_DOUBLINGS = 12


def _is_law(value: Any) -> bool:
    return any(hasattr(value, name) for name in ("rvs", "ppf", "icdf"))


def is_history(x0: Any) -> bool:
    """Whether x0 is a function of t, for an equation with delays."""
    return callable(x0) and not _is_law(x0)


def _draws(law: Any, size: int, rng: Any) -> FloatArray:
    if not _is_law(law):
        return np.tile(law, (size, 1))
    if hasattr(law, "rvs"):
        given = [*getattr(law, "args", ()), *getattr(law, "kwds", {}).values()]
        shape = np.broadcast_shapes(*map(np.shape, given))  # as of stats.norm([0, 1], 2)
        found = law.rvs(size=(size, *shape) if shape else size, random_state=rng)
    elif hasattr(law, "icdf"):
        found = law.sample(size, rng=rng)
    else:
        found = law.sample(size, rng) if hasattr(law, "sample") else law.ppf(rng.random(size))
    return real_array("A draw from x0", found).reshape(size, -1)


def _normal(part: Any) -> tuple[FloatArray, FloatArray] | None:
    if not _is_law(part):
        return part, np.zeros((len(part), len(part)))
    if isinstance(getattr(part, "dist", None), type(stats.norm)):
        return np.atleast_1d(part.mean()), np.diag(np.atleast_1d(part.var()))
    if type(part).__name__ in ("Normal", "StandardNormal"):
        return np.atleast_1d(part.mean()), np.diag(np.atleast_1d(part.variance()))
    return (part.mean, part.cov) if type(part).__name__ == "multivariate_normal_frozen" else None


class Initial:
    """`parts` are laws or arrays for consecutive components, or none for the stationary law."""

    def __init__(self, sde: SDE, x0: Any) -> None:
        self._sde, walls = sde, sde._walls
        self.parts: list[Any] = []
        if isinstance(x0, str):
            if x0 != "stationary":
                raise ValueError(f'x0 must be a state, a law or "stationary", got {show(x0)}.')
            from levysde.densities.preparation import point_in

            self.centre = point_in(np.column_stack([walls.low, walls.high]))
            return
        listed = list(x0) if isinstance(x0, list | tuple) and any(map(_is_law, x0)) else [x0]
        self.parts = [p if _is_law(p) else real_array("x0", p).ravel() for p in listed]
        for part in self.parts:
            if isinstance(part, stats.rv_continuous | stats.rv_discrete):
                raise TypeError(f"x0 needs its parameters, as in stats.{part.name}(...).")
        rng = np.random.default_rng(0)
        draws = np.hstack([_draws(part, 33, rng) for part in self.parts])
        if draws.shape[1] != (sde.dim or 1) or not np.isfinite(draws).all():
            raise ValueError(
                f"x0 must be a finite state or a law of {sde.dim or 1} component(s), or a list "
                f"with a number or a law for each, got {show(x0)}."
            )
        self.centre = initial_states(sde, np.median(draws, axis=0)[None], None)[0][0]

    def normal(self, dynamics: LinearDynamics | None) -> tuple[FloatArray, FloatArray] | None:
        """Return the mean and the covariance, if the law is normal or one state."""
        if not self.parts:
            return None if dynamics is None else dynamics.stationary()
        found = [moments for part in self.parts if (moments := _normal(part)) is not None]
        if len(found) < len(self.parts):
            return None
        means, covariances = zip(*found, strict=True)
        return np.concatenate(means), linalg.block_diag(*covariances)

    def require_autonomous(self, model: Model) -> None:
        if model.has_delays and not self.parts:
            raise ValueError('x0="stationary" can\'t give a delay its history. Give an early t0.')
        nodes = [] if self.parts else [n for some in parts_of(model).values() for n in some]
        timetable = not self.parts and any(event.at is not None for event in model.sde.events)
        if timetable or changes_in_time(model, nodes):
            raise ValueError(
                'x0="stationary" needs an equation that does not depend on t. Give a state or a '
                "law, and an early t0 for it to be forgotten by the first observation."
            )

    @functools.cached_property
    def _density(self) -> Any:
        """The stationary law of one component, if the grid can give it."""
        from levysde.densities import stationary_density

        plain = all(e.rate is not None and not e.refractory for e in self._sde.events)
        return stationary_density(self._sde, tol=1e-4) if plain and self.centre.size == 1 else None

    def draw(
        self, size: int, rng: Any, dynamics: LinearDynamics | None, spacing: float
    ) -> FloatArray:
        """Return independent states, as (size, d)."""
        if not self.parts and dynamics is not None:
            mean, covariance = dynamics.stationary()
            noise = rng.standard_normal((size, len(mean)))
            return np.asarray(mean + noise @ square_root(covariance).T)
        if not self.parts:
            law = self._density
            return self._settled(size, rng, spacing) if law is None else _draws(law, size, rng)
        walls = self._sde._walls
        states: FloatArray = walls.wrap(np.hstack([_draws(p, size, rng) for p in self.parts]))
        outside = ((states < walls.low) | (states > walls.high)).any(axis=1)
        if outside.sum() > MOST_OUTSIDE * size + 3 or outside.all():
            raise outside_error(float(outside.mean()), self._sde)
        states[outside] = states[~outside][: outside.sum()]
        return states

    def _settled(self, size: int, rng: Any, spacing: float) -> FloatArray:
        """Double the time that paths from one state have run, until their law stays."""
        count, span = max(size, _SETTLING_PATHS), (0, spacing * 2**_MOST_DOUBLINGS)
        paths = Ensemble(
            self._sde,
            self.centre[None],
            span,
            spacing / _SETTLING_STEPS,
            n_paths=count,
            seed=rng,
            scheme="splitting",
            threads=1,
            on_failure="raise",
        )
        before, calm = paths.x.reshape(count, -1).copy(), 0
        for k in range(_MOST_DOUBLINGS + 1):
            paths.advance(spacing * 2.0**k)
            now = paths.x.reshape(count, -1).copy()
            pairs = zip(before.T, now.T, strict=True)
            gap = max(stats.ks_2samp(a, b, method="asymp").statistic for a, b in pairs)
            before, calm = now, (calm + 1) * (gap < 3 / count**0.5)
            if calm == 2:
                return now[:size]
        raise ValueError(
            f'x0="stationary" needs a stationary law, but paths had not settled by t = {span[1]:g}.'
            " Give x0 as a law, or as a list with one for each component."
        )


def outside_error(share: float, sde: SDE) -> ValueError:
    return ValueError(
        f"x0 has {share:.2%} of its mass outside the domain {show(sde.domain)}. Give a law that "
        "lies inside, such as stats.truncnorm or stats.lognorm."
    )

r"""The schemes that ``scheme=`` takes.

Below, Y is the state at t, Y' the state at t + dt, and noise = g(t, Y) dB + c(t, Y) dL. Orders are
in mean square at grid points, for smooth enough coefficients and noise with enough moments.
With ``marcus=True`` every scheme also has order 1 when there is no dB and the columns of c commute.

``"semi-implicit"``
    Y' = Y + f(t + dt, Y') dt + noise (Li, Liu and Tian). Order 1/2; order 1 if g and c don't depend
    on the state, with or without jumps. Stable for any one-sided Lipschitz drift with dt K3 < 1.
``"explicit"``
    Y' = Y + f(t, Y) dt + noise. The same orders, but only for a globally Lipschitz drift: with a
    faster one, moments diverge and a large jump starts an overflow.
``"tamed"``
    Y' = Y + f dt / (1 + dt |f|) + noise, with f = f(t, Y) (Hutzenthaler, Jentzen and Kloeden). The
    same orders for a polynomially growing drift. The drift moves a path by less than 1 a step, so
    the way back from a jump of size J takes J steps, and the result depends on the unit of x.
``"milstein"``
    Y' = Y + f(t + dt, Y') dt + noise + (1/2) g g' (dB^2 - dt). Order 1 without jumps. With
    them it is 1/2, because the terms that mix dB with dL, and dL with itself, are left out; but 1
    if g and c don't depend on the state, or if c is read in Marcus' sense and commutes with g. The
    columns of g must commute, as they do for one noise, or for diagonal noise in which each entry
    depends on its own component.
``"splitting"``
    Y' = F(t + dt, Z + noise(Z)) with Z = F(t, Y), where F follows the drift's own flow for dt / 2.
    The same strong orders as the semi-implicit scheme, but weak order 2 if g and c don't depend on
    the state, and no damping of oscillations. The flow takes Runge-Kutta substeps, and an implicit
    one where the drift stays stiff, so it is as stable as the semi-implicit scheme.
``"adaptive"``
    `Adaptive` with its default tolerance: each path takes the substeps that it needs within dt.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde import _checks, _core
from levysde._host.pickling import HoldsFunctions
from levysde.model.commutation import require_commuting_noise
from levysde.model.demands import demands
from levysde.model.linear_part import Multiplier, as_linear_part, exponential_step

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

    from levysde.model.compiled import Model

__all__ = ["Adaptive", "Exponential", "Theta", "Truncated"]

_TIGHTEST = 1e-12
_LOOSEST = 0.03  # beyond it, a step far too long can't be told from one that is just too long


class Scheme:
    """The core holds a scheme's formula, and the facts that studies need to know of it."""

    @property
    def _facts(self) -> _core.Scheme:
        raise NotImplementedError

    def _formula(self, dt: float) -> _core.Scheme:
        return self._facts

    def _at_step(self, dt: float) -> Scheme:
        """Return the scheme for a call whose own step is dt. A study may run others too."""
        return self

    def _on_level(self, dt: float) -> Scheme:
        """Return the scheme that takes the steps of this size, in a run of several."""
        return self

    def _for_model(self, model: Model) -> Scheme:
        """Return the scheme as it is to run this model, with the rules that it has by now."""
        return self

    def _amplification(self, z: ArrayLike) -> NDArray[np.complex128]:
        """Return what one step multiplies x by, for the drift lambda x and z = lambda dt."""
        factors = np.frompyfunc(self._facts.amplification, 1, 1)(z)
        return np.asarray(factors, dtype=np.complex128)

    def _check(self, model: Model) -> None:
        """Raise ValueError if the scheme can't serve this equation."""
        if self._facts.needs_commuting_noise:
            require_commuting_noise(model)
            if model.history.is_read_by(node for _, _, node in model.diffusion):
                raise ValueError(
                    "The diffusion reads past, and scheme='milstein' lacks the terms that this "
                    "calls for. Use 'semi-implicit'."
                )


@dataclass(frozen=True)
class Theta(Scheme):
    """The stochastic theta method.

    Y' = Y + [(1 - theta) f(t, Y) + theta f(t + dt, Y')] dt + g(t, Y) dB + c(t, Y) dL

    The strong order is 1/2, or 1 if g and c don't depend on the state, with or without jumps. A
    drift that grows faster than linearly needs theta >= 1/2. At 1/2 the drift alone has order 2,
    but after a large jump the path swings from side to side and hardly decays.

    Parameters
    ----------
    theta : float
        In [0, 1]: 1 is the semi-implicit scheme and 0 the explicit one.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -x)
    >>> ls.simulate(sde, 3.0, (0, 1), 1.0, scheme=ls.schemes.Theta(0.5)).final
    array([1.])
    """

    theta: float

    def __post_init__(self) -> None:
        theta = _checks.real("theta", self.theta)
        if not 0 <= theta <= 1:
            raise ValueError(f"theta must be in [0, 1], got {theta}. 1 is implicit and 0 explicit.")
        object.__setattr__(self, "theta", theta)

    @property
    def _facts(self) -> _core.Scheme:
        return _core.theta_scheme(self.theta)


@dataclass(frozen=True)
class Truncated(HoldsFunctions, Scheme):
    """Mao's truncated Euler-Maruyama method.

    Y' = Y + f(t, P) dt + g(t, P) dB + c(t, P) dL, where P = Y min(1, radius(dt) / |Y|)

    The state itself is never cut, and a Marcus flow uses c as it is. If the radius grows without
    bound as dt shrinks, slowly enough that dt^(1/4) |f| stays bounded on the ball, the strong order
    comes arbitrarily near to 1/2. Once paths rarely leave the ball it is that of explicit Euler: 1
    if g and c don't depend on the state. Heavy tails do leave it, and then set the error.

    Parameters
    ----------
    radius : callable
        From the step size to a positive radius.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -(x**3))
    >>> scheme = ls.schemes.Truncated(lambda dt: dt**-0.5)
    >>> ls.simulate(sde, 10.0, (0, 0.25), 0.25, scheme=scheme).final
    array([8.])
    """

    radius: Callable[[float], float]

    def __post_init__(self) -> None:
        if not callable(self.radius):
            raise TypeError(
                f"radius must be a function of dt, got {_checks.show(self.radius)}. "
                "Pass, for instance, lambda dt: dt**-0.25."
            )

    @property
    def _facts(self) -> _core.Scheme:
        return _core.truncated_scheme(np.inf)

    def _formula(self, dt: float) -> _core.Scheme:
        return _core.truncated_scheme(_checks.positive(f"radius({dt:g})", self.radius(dt)))


@dataclass(frozen=True)
class Adaptive(Scheme):
    """Substeps to a tolerance: dt stays the grid of the jumps and the output.

    The jump of a step acts in its middle. On either side, each path halves the time until

        error of the drift's step in x[i] <= 2 (atol[i] + rtol |x[i]|),

    and until it resolves the diffusion, and each noisy mode whose spread exceeds that tolerance.
    The substeps are L-stable, of order 2 in the drift, and refine dB by the Brownian bridge. Walls,
    thresholds, rates and running statistics follow them. Weak errors fall like rtol, or like its
    square root at worst, and strong errors like its square root if the noises commute.

    Where a study runs other steps than its `dt`, the tolerances change with the step's square.

    Parameters
    ----------
    rtol : float
        At least 1e-12, and below 1. Its effect levels off at 0.03, to keep out wild steps.
    atol : float or one for each component, optional
        Errors that don't matter. Without it each component is judged by its own present size.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -(x**3))
    >>> sol = ls.simulate(sde, 1000.0, (0, 2), 2.0, scheme=ls.schemes.Adaptive(rtol=1e-5))
    >>> sol.final.round(4)
    array([0.5])
    """

    rtol: float = 1e-3
    atol: ArrayLike | None = None
    _step: float | None = field(default=None, init=False, repr=False)
    _demands: tuple[tuple[int, ...], ...] = field(default=((), ()), init=False, repr=False)

    def __post_init__(self) -> None:
        rtol = _checks.real("rtol", self.rtol)
        if not _TIGHTEST <= rtol < 1:
            raise ValueError(f"rtol must be in [{_TIGHTEST}, 1), got {rtol}. Try 1e-3.")
        object.__setattr__(self, "rtol", rtol)
        if self.atol is None:
            return
        atol = _checks.finite_array("atol", self.atol)
        if atol.ndim > 1 or not atol.size or (atol < 0).any():
            raise ValueError(
                "atol must be a number, or one for each component, and not negative, got "
                f"{_checks.show(self.atol)}. Leave it out to follow each component's size."
            )
        object.__setattr__(self, "atol", tuple(atol.tolist()) if atol.ndim else float(atol))

    @property
    def _facts(self) -> _core.Scheme:
        return self._formula(self._step or 1.0)

    def _formula(self, dt: float) -> _core.Scheme:
        # The substeps then shrink in step with dt, so that comparing steps shows all of the error.
        factor = (dt / (self._step or dt)) ** 2
        rtol = max(1 / math.hypot(1 / (self.rtol * factor), 1 / _LOOSEST), _TIGHTEST)
        atol = np.array(0.0 if self.atol is None else self.atol, ndmin=1) * factor
        return _core.adaptive_scheme(rtol, atol.tolist(), *self._demands)

    def _with(self, name: str, value: object) -> Adaptive:
        changed = copy.copy(self)
        object.__setattr__(changed, name, value)
        return changed

    def _at_step(self, dt: float) -> Scheme:
        return self._with("_step", self._step or dt)

    def _for_model(self, model: Model) -> Scheme:
        return self._with("_demands", demands(model, self.rtol))

    def _check(self, model: Model) -> None:
        if isinstance(self.atol, tuple) and len(self.atol) != model.dim:
            raise ValueError(
                f"atol must be a number, or one for each of the {model.dim} components, got "
                f"{len(self.atol)}: {_checks.show(self.atol)}."
            )
        if model.has_delays:
            raise ValueError(
                "scheme='adaptive' can't serve an equation that reads past, whose history is kept "
                "on the grid alone. Use 'semi-implicit' or 'splitting' with a small dt."
            )


class Exponential(Scheme):
    """Solves the drift's linear part L exactly, with its noise. `drift` stays the whole drift.

    Y' = exp(z) Y + dt phi(z) (f(t, Y) - L Y) + sqrt(phi(2 z)) g dB + exp(z / 2) c dL,

    where z = dt L and phi(z) = (exp(z) - 1) / z. Every mode has its true variance at any dt, and a
    jump acts in the middle of the step. The rest of the drift is explicit, with the orders of
    Euler's method, so it must not be stiff where the paths go.

    Parameters
    ----------
    linear : array_like or sparse matrix, optional
        L as a matrix, its diagonal, or a number. Beyond 4,096 rows it must be sparse and symmetric.
    symbol : array_like, optional
        Or L as its Fourier multiplier, in the shape of a periodic grid and the order of
        ``numpy.fft.fftn``. The state is the raveled grid.

    Examples
    --------
    >>> import levysde as ls
    >>> sde = ls.SDE(drift=lambda t, x: -1000 * x, diffusion=2000**0.5)
    >>> scheme = ls.schemes.Exponential(-1000)
    >>> sol = ls.simulate(sde, 0.0, (0, 1), 0.1, n_paths=10**5, scheme=scheme, seed=1)
    >>> float(sol.final.var().round(1))
    1.0
    """

    def __init__(self, linear: Any = None, *, symbol: ArrayLike | None = None) -> None:
        if (linear is None) == (symbol is None):
            raise TypeError(
                "Exponential takes the drift's linear part as exactly one of linear, a matrix, and "
                "symbol, a Fourier multiplier."
            )
        self._part = as_linear_part(linear) if symbol is None else Multiplier(symbol)
        self._model: Model | None = None

    def __repr__(self) -> str:
        return f"Exponential({self._part})"

    @property
    def _facts(self) -> _core.Scheme:
        return _core.given_scheme("exponential", [], [])

    def _for_model(self, model: Model) -> Scheme:
        bound = copy.copy(self)
        bound._model = model
        return bound

    def _formula(self, dt: float) -> _core.Scheme:
        assert self._model is not None
        return _core.given_scheme("exponential", *exponential_step(self._part, self._model, dt))

    def _amplification(self, z: ArrayLike) -> NDArray[np.complex128]:
        return np.exp(np.asarray(z, dtype=np.complex128))

    def _check(self, model: Model) -> None:
        self._part.require_fit(model)


@dataclass(frozen=True, repr=False)
class _Named(Scheme):
    name: str

    @property
    def _facts(self) -> _core.Scheme:
        return _NAMED[self.name]

    def __repr__(self) -> str:
        return self.name


_NAMED = {scheme.name: scheme for scheme in _core.named_schemes()}


def resolve_scheme(scheme: object) -> Scheme:
    if isinstance(scheme, Scheme):
        return scheme
    try:
        name = _checks.choice("scheme", scheme, [*_NAMED, "adaptive"])
    except (TypeError, ValueError) as error:
        others = "So are ls.schemes.Theta(theta), Truncated(radius) and Exponential(linear)."
        raise type(error)(f"{error} {others}") from None
    return Adaptive() if name == "adaptive" else _Named(name)

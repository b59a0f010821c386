"""The equation that every run and study starts from."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from levysde import _checks, _core
from levysde._checks import FloatArray, show
from levysde._host.pickling import HoldsFunctions
from levysde.errors import usual_errstate
from levysde.laws.base import Law
from levysde.model import shapes
from levysde.model.boundary import Boundary, Kind, Walls, check_boundary
from levysde.model.event import Event, check_events
from levysde.model.operators import Operator
from levysde.model.packing import complex_constant, refuse_complex
from levysde.model.per_path import show_argument
from levysde.tracing.signature import require_t_and_x, takes

Coefficient: TypeAlias = Callable[..., Any] | ArrayLike | None
Levy: TypeAlias = Law | Sequence[Law] | None
_Stored: TypeAlias = Callable[[Any, Any], Any] | float | FloatArray | None


@usual_errstate
@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class SDE(HoldsFunctions):
    """The equation dX = drift(t, X) dt + diffusion(t, X) dB + jump(t, X-) dL.

    A coefficient is None, a constant, or a pure function of ``(t, x)``. What a function reads is
    looked at on every run, so a changed closure or global takes effect. An equation is immutable;
    ``dataclasses.replace`` makes a changed copy.

    A coefficient, or an event's function, may name two more parameters. ``past(s)`` is the path's
    state at an earlier time. ``mean(value)`` is the average of `value` over all living paths, at
    the start of the step.

    Parameters
    ----------
    drift : callable, float or array_like, optional
        One value per component of the state.
    diffusion, jump : callable, float or array_like, optional
        A number is that multiple of d independent noises, shape ``(d,)`` is a diagonal, and shape
        ``(d, m)`` is a matrix on m noises, which may be sparse or a SciPy ``LinearOperator``.
    levy : law or list of laws, optional
        The law of L. A scalar law gives each column of `jump` an independent copy, a list gives
        one law per column, and a law with ``dim=m`` covers m columns.
    dim : int, optional
        The length d of the state. None is a scalar.
    jacobian : callable or array_like, optional
        The derivative of the drift, with ``d drift[i] / d x[j]`` in row i and column j. It is
        never required, and is used only for a drift that can't be compiled.
    domain : (low, high), optional
        Bounds on the state, each a number or of length d.
    boundary : {"fail", "reflect", "absorb", "truncate", "periodic"} or list
        What a path does at the edge of the domain. With "fail" the implicit step picks the root
        inside, and a path that leaves fails. "reflect" is Skorokhod's reflection: a jump beyond a
        wall ends on it. With "absorb" the whole state stays where it first met a wall. With
        "truncate" coefficients are taken, and states are reported, at the nearest point of the
        domain, while a hidden state moves freely: the full truncation of Heston's and CIR's models.
        "periodic" wraps the state into [low, high). A list has an entry for each component, and an
        entry may be a pair for the low and the high side.
    events : list of Event, optional
        Changes of the state at thresholds, at rates or at given times.
    marcus : bool
        Read the dL term in Marcus' sense, not Itô's.
    stratonovich : bool
        Read the dB term in Stratonovich's sense, not Itô's.
    max_delay : float, optional
        The longest lag of `past`. It is needed if a lag depends on t, x or the path.
    history : state or callable, optional
        The state before the start: a constant, or a function of t. By default it is `x0`, which
        may be such a function itself.
    dtype : {float, complex}
        With complex, the state, the coefficients and the results are complex, while B and L stay
        real: ``diffusion=[[1, 1j]]`` is complex noise. Such an equation has no domain.

    Examples
    --------
    >>> import levysde as ls
    >>> def force(t, x):
    ...     q, p = x
    ...     return p, q - q**3 - 0.5 * p
    >>> ls.SDE(force, diffusion=[0, 0.3], dim=2)
    SDE(drift=force, diffusion=[0.0, 0.3], dim=2)
    """

    drift: _Stored
    diffusion: _Stored
    levy: Law | tuple[Law, ...] | None
    jump: _Stored
    dim: int | None
    jacobian: _Stored
    domain: tuple[float | FloatArray, float | FloatArray] | None
    marcus: bool
    stratonovich: bool
    boundary: Boundary
    events: tuple[Event, ...]
    max_delay: float | None
    history: Callable[[Any], Any] | None
    dtype: type
    _original: ClassVar["SDE | None"] = None  # of which this is the real form

    def __init__(
        self,
        drift: Coefficient = None,
        diffusion: Coefficient = None,
        levy: Levy = None,
        jump: Coefficient = 1.0,
        *,
        dim: int | None = None,
        jacobian: Coefficient = None,
        domain: tuple[ArrayLike, ArrayLike] | None = None,
        marcus: bool = False,
        stratonovich: bool = False,
        boundary: Kind | Sequence[Kind | Sequence[Kind | None] | None] = "fail",
        events: Sequence[Event] | Event | None = None,
        max_delay: float | None = None,
        history: Callable[[Any], Any] | ArrayLike | None = None,
        dtype: DTypeLike = float,
    ) -> None:
        if isinstance(dim, tuple):
            raise TypeError(
                f"dim must be a number, got {show(dim)}. The state is flat: pass the number of "
                "sites, and use x.reshape(...) and .ravel() in the functions."
            )
        dim = None if dim is None else _checks.integer("dim", dim, high=shapes.MOST_COMPONENTS)
        domain = None if domain is None else bounds("domain", domain, dim)
        vars(self).update(
            drift=_coefficient("drift", drift),
            diffusion=_coefficient("diffusion", diffusion),
            levy=_laws(levy),
            jump=_coefficient("jump", jump),
            dim=dim,
            jacobian=_coefficient("jacobian", jacobian),
            domain=domain,
            marcus=_checks.flag("marcus", marcus),
            stratonovich=_checks.flag("stratonovich", stratonovich),
            boundary=check_boundary(boundary, domain, dim),
            events=check_events(events, dim),
            max_delay=None if max_delay is None else _checks.positive("max_delay", max_delay),
            history=_history(history),
            dtype=float if dtype is float else _dtype(dtype),
        )
        if self.dtype is float:
            for name in "drift", "diffusion", "jump", "jacobian":
                refuse_complex(name, getattr(self, name))
            for event in self.events:
                refuse_complex("then", event.then)
        elif isinstance(self.diffusion, Operator) or isinstance(self.jump, Operator):
            raise ValueError("An equation with dtype=complex takes no operator. Give its matrix.")
        elif domain is not None or jacobian is not None:
            raise ValueError(
                "An equation with dtype=complex takes no domain and no jacobian. Leave them out, "
                "or write it as a system of the real and imaginary parts."
            )
        if (shape := _constant_shape(self.drift)) is not None:
            shapes.require_drift(shape, dim, constant=True)
        if (shape := _constant_shape(self.jacobian)) is not None:
            shapes.require_jacobian(shape, dim)
        if (shape := _constant_shape(self.diffusion)) is not None:
            shapes.noise_columns("diffusion", shape, dim)
        if (shape := _constant_shape(self.jump)) is not None:
            shapes.laws_by_column(self.levy, shapes.noise_columns("jump", shape, dim), dim)

    @property
    def _walls(self) -> Walls:
        return Walls(self.domain, self.boundary, self.dim)

    def __repr__(self) -> str:
        parts = [
            f"{name}={show_argument(value)}"
            for name, value in vars(self).items()
            if not _is_default(name, value)
        ]
        return f"SDE({', '.join(parts)})"

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        if isinstance(state, bytes):  # from a release that had fewer fields
            SDE.__init__(self, **vars(self))

    def __copy__(self) -> "SDE":
        return self


def bounds(name: str, value: Any, dim: int | None) -> tuple[float | FloatArray, float | FloatArray]:
    """Return a pair (low, high), each a number or of length `dim`, with low below high."""
    layout = " In a system, low holds all the lower bounds and high the upper." if dim else ""
    try:
        low, high = value
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (low, high), got {show(value)}.{layout}") from None
    if low is None or high is None:
        raise TypeError(f"{name} must hold numbers, got {show(value)}. Use np.inf for no bound.")
    low, high = _checks.real_array(name, low), _checks.real_array(name, high)
    if not {low.shape, high.shape} <= {(), (dim or 1,)}:
        wanted = "a number" if dim is None else f"a number or of length {dim}"
        raise ValueError(f"Each side of {name} must be {wanted}, got {show(value)}.")
    if not np.all(low < high):
        raise ValueError(f"{name} must be (low, high) with low < high, got {show(value)}.{layout}")
    return _frozen(low), _frozen(high)


def _frozen(array: FloatArray) -> float | FloatArray:
    if array.ndim == 0:
        return float(array)
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def _constant_shape(value: _Stored) -> tuple[int, ...] | None:
    return None if value is None or callable(value) else getattr(value, "shape", ())


def _coefficient(name: str, value: Any) -> _Stored:
    if value is None:
        return None
    if type(value) is float:
        return _checks.finite(name, value)
    if isinstance(value, Law):
        raise TypeError(f"{name} can't be a law, got {value!r}. Pass it as levy=.")
    is_sparse = hasattr(type(value), "tocsr")
    if isinstance(value, Operator):
        return cast(_Stored, value)
    if hasattr(type(value), "matvec") or (is_sparse and max(value.shape) > _core.MAX_DIM):
        return cast(_Stored, Operator(name, value))
    if callable(value):
        require_t_and_x(name, value, asking=True)
        function: Callable[[Any, Any], Any] = value
        return function
    if isinstance(value, list | tuple) and any(map(callable, value)):
        raise TypeError(
            f"{name} must be one function that returns a list, not a list of functions."
        )
    return cast(_Stored, complex_constant(name, value.toarray() if is_sparse else value))


def _history(history: Any) -> Callable[[Any], Any] | None:
    """Return it as a function of t."""
    if history is None or (callable(history) and takes(history, 1)):
        return cast("Callable[[Any], Any] | None", history)
    if callable(history):
        raise TypeError(
            f"The history must be a state or a function of t alone, got {show_argument(history)}."
        )
    state = _coefficient("history", history)
    return lambda t: state


def _dtype(dtype: Any) -> type:
    for kind in float, complex:
        with contextlib.suppress(TypeError):
            if np.dtype(dtype) == kind:
                return kind
    raise TypeError(f"dtype must be float or complex, in double precision, got {show(dtype)}.")


def _laws(levy: object) -> Law | tuple[Law, ...] | None:
    if levy is None or isinstance(levy, Law):
        return levy
    if isinstance(levy, list | tuple) and levy and all(isinstance(law, Law) for law in levy):
        return tuple(levy)
    raise TypeError(
        f"levy must be a law, such as levysde.Stable(1.5), or a list of laws, got {show(levy)}."
    )


def _is_default(name: str, value: object) -> bool:
    if name == "jump":
        return isinstance(value, float) and value == 1
    if name in ("boundary", "events"):
        return value in ("fail", ())
    return value is None or value is False or value is float

"""SciPy's interpolators, sparse matrices and laws, known by name so as not to import it."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from levysde.graph.dispatch import matmul
from levysde.graph.symbols import elementwise, symbolic, wrap
from levysde.tracing.forms.tables import Axis, PiecewisePolynomial, current_trace

_GRID_DEGREES = {"linear": 1, "slinear": 1, "cubic": 3, "quintic": 5}
_OUTSIDE = {"pdf": (0, 0), "logpdf": (-math.inf, -math.inf), "cdf": (0, 1), "sf": (1, 0)}
_METRICS: dict[str, Callable[[Any], Any]] = {
    "euclidean": lambda gaps: np.linalg.norm(gaps, axis=-1),
    "sqeuclidean": lambda gaps: np.sum(gaps * gaps, axis=-1),
    "cityblock": lambda gaps: np.sum(abs(gaps), axis=-1),
}


def _table(
    owner: Any, settings: Any, function: Callable[..., Any], axes: Callable[[], list[Axis]]
) -> PiecewisePolynomial:
    known, key = current_trace().tables, (id(owner), repr(settings))
    if key not in known:
        known[key] = PiecewisePolynomial(function, axes()), owner
    table: PiecewisePolynomial = known[key][0]
    return table


def _nearest(points: Any) -> Axis:
    return Axis(np.r_[points[0], points[1:] / 2 + points[:-1] / 2, points[-1]], 0)


def _knots(knots: Any, degree: int) -> Axis:
    return Axis(knots[degree : len(knots) - degree], degree)


def _interp1d_axis(curve: Any) -> Axis:
    if (spline := getattr(curve, "_spline", None)) is not None:
        return Axis(np.r_[curve.x[[0, -1]], spline.t.clip(*curve.x[[0, -1]])], spline.k)
    if curve._kind.startswith("nearest"):
        return _nearest(curve.x)
    return Axis(curve.x, int(curve._kind == "linear"))


def _curve(axis_of: Callable[[Any], Axis], curve: Any, x: Any, *args: Any, **options: Any) -> Any:
    along, x = getattr(curve, "axis", 0), symbolic(x)
    along = getattr(curve, "_y_axis", along)
    if (options.get("extrapolate") or getattr(curve, "extrapolate", None)) == "periodic":
        breaks = axis_of(curve).breaks
        x = symbolic(breaks[0] + (x - breaks[0]) % (breaks[-1] - breaks[0]))

    def values(x: Any) -> Any:
        return np.moveaxis(curve(x, *args, **options), along, 0)

    found = _table(curve, (args, options), values, lambda: [axis_of(curve)])(x)
    return wrap(np.moveaxis(found, range(x.ndim), range(along, along + x.ndim)))


def _splev(splev: Any, x: Any, tck: Any, *args: Any, **options: Any) -> Any:
    knots, _, degree = getattr(tck, "tck", tck)

    def values(x: Any) -> Any:
        return np.transpose(splev(x, tck, *args, **options))

    found = _table(tck, (args, options), values, lambda: [_knots(knots, degree)])(x)
    return wrap(np.moveaxis(found, range(np.ndim(x)), range(-np.ndim(x), 0)))


def _surface(surface: Any, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
    def axes() -> list[Axis]:
        return list(map(_knots, surface.get_knots(), surface.degrees))

    table = _table(surface, (dx, dy), functools.partial(surface.ev, dx=dx, dy=dy), axes)
    return table(symbolic(x).reshape(-1, 1), symbolic(y).ravel()) if grid else table(x, y)[()]


def _grid(grid: Any, xi: Any, method: str | None = None) -> Any:
    kind = method or grid.method

    def axes() -> list[Axis]:
        return [
            _nearest(x) if kind == "nearest" else Axis(x, _GRID_DEGREES[kind]) for x in grid.grid
        ]

    table = _table(grid, kind, lambda *xs: grid(np.column_stack(xs), kind), axes)
    if isinstance(xi, tuple) and len(xi) > 1:
        return table(*xi)[()]
    points: Any = symbolic(xi[0] if isinstance(xi, tuple) else xi)
    points = points.reshape(-1, len(grid.grid)) if points.ndim <= 1 else points
    return table(*np.moveaxis(points, -1, 0))


def _interpn(_: Any, points: Any, values: Any, xi: Any, *args: Any, **options: Any) -> Any:
    from scipy.interpolate import RegularGridInterpolator

    if isinstance(xi, tuple):
        xi = np.stack(np.broadcast_arrays(*map(symbolic, xi), subok=True), axis=-1)
    return _grid(RegularGridInterpolator(points, values, *args, **options), xi)


def _density(name: str, law: Any, x: Any, *args: Any, **options: Any) -> Any:
    """Run the formula that a continuous distribution defines on its support."""
    if hasattr(law, "dist"):
        law, args, options = law.dist, law.args, law.kwds
    shapes, loc, scale = law._parse_args(*args, **options)
    z = symbolic((symbolic(x) - loc) / scale)
    low, high = law._get_support(*shapes)
    values = getattr(law, f"_{name}")(z.reshape(-1), *shapes).reshape(z.shape)
    if name.endswith("pdf"):
        values = values / scale if name == "pdf" else values - np.log(scale)
    below, above = _OUTSIDE[name]
    is_open = not name.endswith("pdf") or law._support_mask.__name__.startswith("_open")
    under, over = (z <= low, z >= high) if is_open else (z < low, z > high)
    values = elementwise("where", under, below, elementwise("where", over, above, values))
    return elementwise("where", scale > 0, values, math.nan)


def _normal(_: Any, *, mu: Any = 0.0, sigma: Any = 1.0) -> Any:
    """Return the older twin of ``stats.Normal``."""
    from scipy.stats import norm

    law: Any = norm(mu, sigma)
    law.ccdf = law.sf
    return law


def _distances(_: Any, a: Any, b: Any, metric: str = "euclidean") -> Any:
    return _METRICS[metric](symbolic(a)[:, None] - symbolic(b))


def _pair_distances(_: Any, points: Any, metric: str = "euclidean") -> Any:
    first, second = np.triu_indices(len(points), 1)
    return _METRICS[metric](symbolic(points)[first] - symbolic(points)[second])


def _square_form(squareform: Any, pairs: Any) -> Any:
    places = squareform(np.arange(1, len(pairs) + 1).reshape(np.shape(pairs)))
    return np.append(0.0, symbolic(pairs))[places]


def _diagonals(_: Any, diagonals: Any, offsets: Any = 0) -> Any:
    if not np.ndim(offsets):
        return np.diag(symbolic(diagonals).ravel(), offsets)
    return sum(np.diag(symbolic(d), k) for d, k in zip(diagonals, offsets, strict=True))


def _cholesky(_: Any, a: Any, lower: bool = False) -> Any:
    return np.linalg.cholesky(symbolic(a)) if lower else np.linalg.cholesky(symbolic(a).T).T


def _softmax(_: Any, x: Any, axis: Any = None) -> Any:
    weights = np.exp(symbolic(x) - np.max(symbolic(x), axis, keepdims=True))
    return weights / np.sum(weights, axis, keepdims=True)


def _logsumexp(_: Any, a: Any, axis: Any = None) -> Any:
    top = np.max(symbolic(a), axis, keepdims=True)
    return np.log(np.sum(np.exp(symbolic(a) - top), axis)) + np.squeeze(top, axis)


_METHODS: dict[tuple[str, str], Callable[..., Any]] = {
    ("interp1d", "__call__"): functools.partial(_curve, _interp1d_axis),
    **{
        (name, "__call__"): functools.partial(_curve, lambda p: Axis(p.x, len(p.c) - 1))
        for name in ("PPoly", "BPoly")
    },
    ("BSpline", "__call__"): functools.partial(_curve, lambda s: _knots(s.t, s.k)),
    ("UnivariateSpline", "__call__"): functools.partial(
        _curve, lambda s: Axis(s.get_knots(), s._eval_args[2])
    ),
    ("BivariateSpline", "__call__"): _surface,
    ("BivariateSpline", "ev"): functools.partial(_surface, grid=False),
    ("RegularGridInterpolator", "__call__"): _grid,
    ("_spbase", "dot"): matmul,
    **{("rv_continuous", name): functools.partial(_density, name) for name in _OUTSIDE},
    **{
        ("Normal", name.replace("sf", "ccdf")): functools.partial(
            lambda name, law, x: _density(name, _normal(law, mu=law.mu, sigma=law.sigma), x), name
        )
        for name in _OUTSIDE
    },
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "Normal": _normal,
    "splev": _splev,
    "interpn": _interpn,
    "softmax": _softmax,
    "logsumexp": _logsumexp,
    "polygamma": lambda _, n, x: elementwise("polygamma", n, x),
    "norm": lambda _, a, *args, **options: np.linalg.norm(symbolic(a), *args, **options),
    "cdist": _distances,
    "pdist": _pair_distances,
    "squareform": _square_form,
    "inv": lambda _, a: np.linalg.inv(symbolic(a)),
    "det": lambda _, a: np.linalg.det(symbolic(a)),
    "cholesky": _cholesky,
    "diags": _diagonals,
    "solve": lambda _, a, b: np.linalg.solve(symbolic(a), symbolic(b)),
}


def find(function: Any) -> Callable[..., Any] | None:
    """Return the form of one of SciPy's functions, methods or callable objects, if it has one."""
    owner, name = getattr(function, "__self__", function), getattr(function, "__name__", "__call__")
    for kind in type(getattr(owner, "dist", owner)).__mro__:
        if form := _METHODS.get((kind.__name__, name)):
            return functools.partial(form, owner)
    form = _FUNCTIONS.get(name) if owner is function else None
    return form and functools.partial(form, function)

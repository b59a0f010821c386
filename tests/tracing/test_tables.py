"""Every kind of interpolator compiles to its own values: between knots, on them and beyond."""

import numpy as np
import pytest
from scipy import interpolate as si

from levysde import _core
from levysde.tracing.calling import UserFunction
from levysde.tracing.tracer import run_on_symbols

X, U = np.array([-2, -1.2, -0.1, 0.5, 1.3, 1.6, 2]), np.linspace(-2, 2, 6)
Y, Z = np.cos(np.pi * X), np.sin(X[:, None] + U**2)
TCK = si.splrep(X, Y)


def of_one(curve):
    return lambda a, b: curve(a)


def on_a_grid(**options):
    grid = si.RegularGridInterpolator((X, U), Z, **options)
    return lambda a, b: grid((a, b))


TABLES = {
    "interp": lambda a, b: np.interp(a, X, Y, left=3, right=-4),
    "interp, periodic": lambda a, b: np.interp(a, X[:-1], Y[:-1], period=4),
    "interp, moving values": lambda a, b: np.interp(a, X, b * Y),
    "interp, moving knots": lambda a, b: np.interp(a, X + b / 7, Y),
    "digitize": lambda a, b: Y[np.digitize(a, X[1:])],
    "cell": lambda a, b: Z[int(np.clip(a + 3, 0, 6)), np.searchsorted(U[1:], b)],
    **{
        f"interp1d, {kind}": of_one(si.interp1d(X, Y, kind))
        for kind in ("linear", "zero", "previous", "next", "quadratic", "cubic")
    },
    "interp1d, nearest": of_one(si.interp1d(X, Y, "nearest", fill_value="extrapolate")),
    "interp1d, filled": of_one(si.interp1d(X, Y, bounds_error=False, fill_value=(3, -4))),
    "interp1d, vectors": of_one(si.interp1d(X, Z, axis=0)),
    "CubicSpline, periodic": of_one(si.CubicSpline(X, Y, bc_type="periodic")),
    "Pchip, derivative": of_one(si.PchipInterpolator(X, Y).derivative()),
    "Akima": of_one(si.Akima1DInterpolator(X, Y)),
    "BSpline": of_one(si.make_interp_spline(X, Y, k=5)),
    "UnivariateSpline": of_one(si.InterpolatedUnivariateSpline(X, Y, ext="const")),
    "splev": lambda a, b: si.splev(a, TCK, der=1),
    "RectBivariateSpline": si.RectBivariateSpline(X, U, Z).ev,
    "grid": on_a_grid(),
    "grid, filled": on_a_grid(bounds_error=False, fill_value=7.0),
    "grid, nearest": on_a_grid(method="nearest", bounds_error=False, fill_value=None),
    "grid, cubic": on_a_grid(method="cubic", bounds_error=False, fill_value=None),
    "interpn": lambda a, b: si.interpn((X, U), Z, (a, b)),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_compiles_to_its_own_values(name):
    table, graph = TABLES[name], _core.Graph()
    # There are no probes here, which would hide a fault by falling back.
    attempt = run_on_symbols(graph, UserFunction("f", lambda t, x: table(*x), (2,)), [0.0], 2)
    assert attempt.trace.obstacle is None

    points = np.random.default_rng(0).uniform(-2.6, 2.6, (2, 60))
    points[:, :6], points[0, 6] = (X[1:], U), X[0]
    found = graph.evaluate(attempt.nodes, np.zeros(60), points).T
    for (a, b), values in zip(points.T, found, strict=True):
        try:
            expected = np.ravel(table(a, b))
        except ValueError:
            expected = np.full(len(values), np.nan)
        np.testing.assert_allclose(values, expected, rtol=1e-8, atol=1e-10, err_msg=f"{a}, {b}")

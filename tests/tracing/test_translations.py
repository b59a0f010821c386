"""Forms give Python's values by themselves, or give up. No probe stands behind them here."""

import bisect
import math

import numpy as np
import pytest
from scipy import interpolate, linalg, special, stats

import levysde as ls
from levysde import _core
from levysde.tracing.calling import UserFunction
from levysde.tracing.tracer import run_on_symbols

A = np.array([[-2.0, 1.0, 0.0], [0.5, -1.0, 0.3], [0.0, 0.2, -3.0]])
KNOTS = [-1.0, 0.0, 0.5, 2.0]
STATES = np.random.default_rng(0).normal(size=(40, 3)) * 1.5


def translated(function, states=STATES):
    """Return None if the function is not compiled."""
    graph, size = _core.Graph(), states.shape[1] if states.ndim > 1 else None
    attempt = run_on_symbols(
        graph, UserFunction("f", lambda t, x: function(x), (size,)), [0.0], size or 1
    )
    if attempt.trace.obstacle is None:
        found = graph.evaluate(attempt.nodes, np.zeros(len(states)), np.atleast_2d(states.T).copy())
        return found.T.reshape(len(states), *attempt.shape)


def in_python(function, states=STATES):
    return np.array([function(x) for x in states.copy()], dtype=float)


def looped(loop):
    def function(y):
        y = y.copy()
        for i, value in loop(y):
            y[(i + 1) % 3] += value
            y[i - 1] *= 2
        return y

    return function


def stored(make):
    def function(x):
        out = make(x)
        out[:] = x > 0
        return 1.0 * (out + (x > 1))

    return function


def summed_into(x):
    out = np.zeros(3)
    np.sum(A * x, axis=1, where=x > 0, out=out)
    return out


COMPILED = [
    lambda x: 1.0 * ((x > 0) + (x > 1)),
    lambda x: 1.0 * (x > 0) + 1.0 * (x > 1),
    lambda x: (x > 0).astype(float) + np.asarray(x > 1, dtype=float),
    lambda x: x[(x > 0) * (x < 1)].sum() + x[1 * (x > 0)],
    lambda x: 1.0 * np.diff(x > 0) + (A > 0)[:2] @ (x > 0),
    lambda x: np.sum(x > 0) + np.any(x[:1]) + float(x[0] > 0) + float(x[1] > 0),
    lambda x: np.cumsum((A[0] > -9) | (x > 0)) + np.sum((A[0] != 0) | (x[0] > 0)),
    lambda x: x + (linalg.solve(A, np.ones_like(x)) if x[0] > 0 else 0),
    stored(np.zeros_like),
    stored(lambda x: np.zeros(3, bool)),
    stored(lambda x: np.ones_like(x, dtype=bool)),
    stored(lambda x: np.zeros_like(x > 0)),
    looped(enumerate),
    looped(lambda y: enumerate(y, 0)),
    looped(lambda y: zip(range(3), y, strict=True)),
    looped(lambda y: enumerate(reversed(y))),
    lambda x: np.sum(x, where=x > 0) + x.max(where=x < 1, initial=-9) + np.all(x < 1, where=x > 0),
    summed_into,
    lambda x: x[x > 0].max(initial=0) + np.min(x[x > 0], initial=5),
    lambda x: A[:, np.argsort(x)] + np.take(A, np.argsort(x), axis=-1),
    lambda x: (
        np.full_like(x, x[0], int) + np.full(3, x[1], dtype=int) + np.full_like(x, 2.5, float)
    ),
    lambda x: np.fromiter((2 * v for v in x), float, 2),
    lambda x: special.beta(x, 0.7) + special.beta(abs(x), 200),
]
NEWER = {
    "vecdot": lambda x: (
        np.vecdot(A, x) + np.vecdot(A, np.outer(x, x), axis=0) + np.linalg.vecdot(x, x)
    ),
    "matvec": lambda x: np.matvec(A, x) + np.vecmat(x, A) + np.matvec(A, np.outer(x, x))[0],
    "linalg.vector_norm": lambda x: (
        np.linalg.vector_norm(x) + np.linalg.vector_norm(A * x, axis=0, ord=1)
    ),
    "linalg.matrix_norm": lambda x: np.linalg.matrix_norm(A * x) + np.linalg.matmul(A, x),
    "cumulative_sum": lambda x: (
        np.cumulative_sum(x, include_initial=True)[:3] + np.cumulative_prod(x)
    ),
    "unstack": lambda x: np.unstack(x)[1] + np.matrix_transpose(A * x) + np.astype(x, int),
}
COMPILED += [
    f for name, f in NEWER.items() if hasattr(np.linalg if "." in name else np, name.split(".")[-1])
]
if hasattr(stats, "Normal"):
    LAW = stats.Normal(mu=1, sigma=2)
    COMPILED += [
        lambda x: stats.Normal().pdf(x) + LAW.logpdf(x) + LAW.cdf(x[0]) + LAW.ccdf(x),
        lambda x: stats.Normal(mu=x[0], sigma=2).pdf(x[1]),
    ]


@pytest.mark.parametrize("function", COMPILED)
def test_a_form_gives_the_values_of_python(function):
    np.testing.assert_allclose(translated(function), in_python(function), rtol=1e-11, atol=1e-13)


def cleaned(x):
    y = np.where(x > 0, x, np.inf)
    np.nan_to_num(y, copy=False, posinf=1.0)
    return y


def partitioned(x):
    y = np.array([3.0, 1.0, 2.0])
    if x[0] > 0:
        y.partition(1)
    return y


MASKED = np.ma.array([1.0, 2.0, 3.0], mask=[0, 1, 0])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.unique(x)[0],
        lambda x: np.sum(x, dtype=int),
        lambda x: np.mean(x, where=[True, False, True]),
        lambda x: bisect.bisect_left(KNOTS, x[0], 2),
        lambda x: np.digitize(x, KNOTS[::-1]),
        lambda x: np.interp(x, KNOTS, 1j * np.array(KNOTS)).imag,
        lambda x: np.gradient(np.array([1.0, 2.0, 5.0]), np.cumsum(np.exp(x))),
        lambda x: np.vectorize(lambda v: 2 * v, otypes=[int])(x),
        lambda x: np.sum(MASKED * x),
        lambda x: int(4 * abs(x[0])) & int(4 * abs(x[1])),
        cleaned,
        partitioned,
    ],
)
def test_an_argument_or_a_type_is_modelled_or_refused_but_never_ignored(function):
    if (found := translated(function)) is not None:
        np.testing.assert_allclose(found, in_python(function), rtol=1e-11)


@pytest.mark.parametrize("kind", [interpolate.CubicSpline, interpolate.make_interp_spline])
def test_a_spline_on_uneven_knots_is_right_beyond_its_ends(kind):
    knots = np.logspace(-6, 6, 100)
    spline, x = kind(knots, np.sqrt(knots)), np.array([9.9e-7, 5e-7, 0, -1e-3, -7, 1.1e6, 1e8])
    np.testing.assert_allclose(translated(spline, x), spline(x), rtol=1e-9)


@pytest.mark.parametrize(("log", "base"), [(math.log10, 10.0), (np.log10, 10.0), (np.log2, 2.0)])
def test_the_logarithm_of_a_power_is_whole_and_has_its_slope(log, base):
    powers = np.arange(-22, 23)
    np.testing.assert_array_equal(translated(log, base**powers), powers)
    assert slope(log, base**3) == pytest.approx(1 / (base**3 * math.log(base)))


def slope(function, x):
    graph = _core.Graph()
    nodes = run_on_symbols(
        graph, UserFunction("f", lambda t, x: function(x), (None,)), [0.0], 1
    ).nodes
    return graph.evaluate(graph.jacobian(nodes, 1), np.zeros(1), np.array([[x]])).item()


def test_beta_has_a_slope_where_gamma_overflows():
    expected = special.beta(2, 200) * (special.psi(2) - special.psi(202))
    assert slope(lambda x: special.beta(x, 200), 2.0) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["invgauss", "lognorm", "gamma", "invgamma", "weibull_min"])
@pytest.mark.parametrize("method", ["pdf", "cdf", "sf"])
def test_a_density_is_right_at_the_edge_of_its_support(name, method):
    function, x = getattr(getattr(stats, name)(1, loc=1), method), np.array([0.5, 1.0, 2.0])
    if (found := translated(function, x)) is not None or (name, method) == ("invgauss", "pdf"):
        np.testing.assert_allclose(found, function(x), rtol=1e-12)


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: x - x.mean(),
        lambda t, x: np.mean(x**2) - x,
        lambda t, x: x.std(),
        lambda t, x: np.var(x),
    ],
)
def test_a_statistic_of_a_scalar_state_is_warned_of(drift):
    with pytest.warns(UserWarning, match=r"drift takes a statistic.*one path.*mean\(x\)"):
        ls.simulate(ls.SDE(drift, 0.1), 0.0, (0, 1), 0.1, n_paths=3, seed=1)


def test_a_statistic_of_components_or_of_the_paths_is_not():
    ls.simulate(ls.SDE(lambda t, x: x.mean() - x, 1, dim=2), [0, 1], (0, 1), 0.1)
    ls.simulate(ls.SDE(lambda t, x, mean: mean(x) - x, 1), 0.0, (0, 1), 0.1, n_paths=3)

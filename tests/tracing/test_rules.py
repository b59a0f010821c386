"""Traced expressions agree with NumPy, and their Jacobians with differences."""

import functools
import operator

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import levysde as ls
from levysde import _core
from levysde.graph import complex_rules, rules
from levysde.model.compiled import compile_model
from levysde.tracing.calling import UserFunction
from levysde.tracing.tracer import run_on_symbols

GRID = np.array([-750.0, -7.5, -2.0, -1.0, -0.3, 0.0, 0.4, 1.0, 2.0, 2.5, 31.0, 750.0])
ON_BOOLEANS = {"invert", "bitwise_and", "bitwise_or", "bitwise_xor"}
NAMES = sorted({*rules.UFUNCS} - {"clip", "jv", "iv", "ive", "beta", "betaln"}) + [
    name
    for name in _core.Op.__members__
    if isinstance(getattr(np, name, None) or getattr(special, name, None), np.ufunc)
]


def traced(function, dim):
    """Trace without the probes, which would hide a wrong rule by falling back."""
    graph = _core.Graph()
    attempt = run_on_symbols(graph, UserFunction("f", function, (dim,)), [0.0], dim)
    assert attempt.trace.obstacle is None
    return graph, attempt.nodes


@pytest.mark.parametrize("name", NAMES)
def test_each_ufunc_agrees_with_numpy(name):
    ufunc = getattr(np, name, None) or getattr(special, name)

    def function(t, x):
        return ufunc(*(x > 0 if name in ON_BOOLEANS else x))

    nin = getattr(ufunc, "nin", 1)  # np.real is a plain function
    states = np.reshape(np.meshgrid(*[GRID] * nin), (nin, -1))
    graph, nodes = traced(function, nin)
    with np.errstate(all="ignore"):
        expected = function(0.0, states).astype(float)
    if name == "gamma":  # SciPy before 1.15 has inf at the poles
        expected[(states[0] < 0) & (states[0] == np.floor(states[0]))] = np.nan
    found = graph.evaluate(nodes, np.zeros(states.shape[1]), states)[0]
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-300)


@pytest.mark.parametrize(
    "function",
    [
        *(functools.partial(f, n) for f in (special.jv, special.iv, special.ive) for n in (0, 1)),
        functools.partial(special.beta, 2.5),
        functools.partial(special.betaln, 2.5),
    ],
)
def test_special_functions_of_two_arguments(function):
    graph, nodes = traced(lambda t, x: function(x), 1)
    x = np.array([[-7.3, -0.3, 0.4, 2.0, 31.0]])
    np.testing.assert_allclose(graph.evaluate(nodes, np.zeros(5), x), function(x), rtol=1e-12)


@pytest.mark.parametrize("name", sorted(complex_rules.UFUNCS.keys() - {"where"}))
def test_each_complex_rule_agrees_with_numpy(name):
    ufunc = getattr(np, name)
    nin = getattr(ufunc, "nin", 1)

    def function(t, x):
        result = ufunc(*(x[:nin] + 1j * x[nin:])) + 0j
        return [result.real, result.imag]

    states = np.random.default_rng(0).uniform(-3, 3, (2 * nin, 50))
    graph, nodes = traced(function, 2 * nin)
    found = graph.evaluate(nodes, np.zeros(50), states)
    np.testing.assert_allclose(found, function(0.0, states), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize(
    ("function", "x", "slope"),
    [
        (lambda t, x: np.logaddexp(0, x), 0.0, 0.5),
        (lambda t, x: np.logaddexp(0, x), 800.0, 1.0),
        (lambda t, x: special.expit(x), -800.0, 0.0),
        (lambda t, x: x * np.linalg.norm(x), 0.0, 0.0),
        (lambda t, x: np.sinc(x), 0.0, 0.0),
    ],
)
def test_derivatives_are_right_where_the_plain_formula_fails(function, x, slope):
    graph, nodes = traced(function, 1)
    assert graph.evaluate(graph.jacobian(nodes, 1), np.zeros(1), np.array([[x]])) == slope


UNARY = [
    operator.neg,
    np.sin,
    np.cos,
    np.tanh,
    np.arctan,
    np.arcsinh,
    special.expit,
    special.erf,
    lambda a: np.tanh(a) ** 3,
    lambda a: np.exp(-np.square(a)),
    lambda a: np.log(1 + a * a),
    lambda a: np.sqrt(2 + np.sin(a)),
    lambda a: ls.signed_power(np.cos(a) - 2, 1.5),
    lambda a: np.maximum(np.sin(a), 0) ** 3,
    lambda a: np.where(a > 0, np.tanh(a), np.sin(a)),
    lambda a: abs(np.sin(a)) ** 3.5,
]
BINARY = [
    operator.add,
    operator.sub,
    operator.mul,
    np.logaddexp,
    lambda a, b: a / (1 + b**2),
    lambda a, b: (2 + np.cos(a)) ** np.sin(b),
    lambda a, b: np.hypot(a, 2 + np.sin(b)),
    lambda a, b: np.arctan2(a, 2 + np.sin(b)),
]
LEAVES = st.sampled_from(["t", "x0", "x1"]) | st.sampled_from([0, 1, -1, 2, 0.5, -1.7])
TREES = st.recursive(
    LEAVES,
    lambda trees: (
        st.tuples(st.sampled_from(UNARY), trees) | st.tuples(st.sampled_from(BINARY), trees, trees)
    ),
    max_leaves=10,
)


def value_of(tree, t, x):
    if isinstance(tree, tuple):
        return tree[0](*(value_of(branch, t, x) for branch in tree[1:]))
    return {"t": t, "x0": x[0], "x1": x[1]}.get(tree, tree)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(TREES, TREES)
def test_random_expressions_and_their_jacobians(first, second):
    rng = np.random.default_rng(0)
    times, states = rng.uniform(0, 1, 9), rng.uniform(-2, 2, (2, 9))

    def drift(t, x):
        return [value_of(first, t, x), value_of(second, t, x)]

    def on_arrays(x):
        return np.array(np.broadcast_arrays(*drift(times, x), times)[:2], dtype=float)

    model = compile_model(ls.SDE(drift, dim=2), (0.0, 1.0), np.ones((1, 2)))
    found = model.graph.evaluate(model.drift, times, states)
    np.testing.assert_allclose(found, on_arrays(states), rtol=1e-11, atol=1e-12)

    jacobian = model.graph.evaluate(model.graph.jacobian(model.drift, 2), times, states)
    for j, step in enumerate(1e-6 * np.eye(2)[:, :, None]):
        differences = (on_arrays(states + step) - on_arrays(states - step)) / 2e-6
        np.testing.assert_allclose(jacobian[j::2], differences, rtol=1e-6, atol=1e-7)

"""Walks the table of operations: values, derivatives, and the independence of lanes."""

import math

import mpmath as mp
import numpy as np
import pytest
from scipy import special

from levysde._core import Graph, Input, Op, arity

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
SIZES = [0, 5e-324, TINY, 1e-200, 1e-9, 0.3, 0.5, 1, 2, 2.5, 26.5, 709.5, 740, 1e13, 1e200, HUGE]
SPECIAL = np.array([*SIZES, np.inf, *np.negative(SIZES), -np.inf, np.nan])

# For those that are not ufuncs, and where SciPy overflows early or differs between its versions.
REFERENCES = {
    "signed_power": lambda a, b: np.sign(a) * abs(a) ** b,
    "madd": lambda a, b, c: a * b + c,
    "msub": lambda a, b, c: a * b - c,
    "nmadd": lambda a, b, c: c - a * b,
    "abs_madd": lambda a, b, c: abs(a * b) + c,
    "inverse_pivot": lambda a: np.where((a > 0) & (a < np.inf), 1 / a, np.nan),
    "nudged": lambda a: a + np.where(abs(a) > 1e-290, 2.0**-26 * abs(a), 2.0**-40),
    "excess": lambda a, b, c: np.maximum(abs(a) - (2.0**-26 * abs(b) + TINY), c),
    "gammaln": lambda a: np.where(abs(a) < TINY, -np.log(abs(a)), special.gammaln(a)),
    "gamma": lambda a: np.where((a < 0) & (a == np.floor(a)), np.nan, special.gamma(a)),
    "erfc": np.vectorize(math.erfc),
    "i0": special.i0,
    "polygamma": lambda n, x: special.polygamma(n.astype(int), x),
}

# The exact function, and an interval to try besides sizes from 1e-9 to 500.
ELEMENTARY = {
    "exp": (mp.exp, -745, 709),
    "expm1": (mp.expm1, -2, 2),
    "exprel": (lambda x: mp.expm1(x) / x, 700, 716),
    "log": (mp.log, 0.5, 2),
    "log1p": (mp.log1p, -1, 2),
    "sinh": (mp.sinh, -2, 2),
    "cosh": (mp.cosh, -710, 710),
    "tanh": (mp.tanh, -1, 1),
    "arcsinh": (mp.asinh, -2, 2),
    "arccosh": (mp.acosh, 1, 1.01),
    "arctanh": (mp.atanh, -1, 1),
    "sin": (mp.sin, 0, 2e6),
    "cos": (mp.cos, 0, 2e12),
    "tan": (mp.tan, -5, 5),
    "arcsin": (mp.asin, -1, 1),
    "arccos": (mp.acos, -1, 1),
    "arctan": (mp.atan, -4, 4),
    "arctan2": (mp.atan2, -1, 1),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), 1, 8),
    "hypot": (mp.hypot, -2, 2),
    "power": (mp.power, 0, 127),
    "erf": (mp.erf, -4, 4),
    "erfc": (mp.erfc, -2, 27),
    "erfcx": (lambda x: mp.erfc(x) * mp.exp(x * x), -26, 26),
}


def evaluate(graph, nodes, rows):
    return graph.evaluate(nodes, np.zeros(len(rows[0])), np.array(rows, dtype=float))


def on_inputs(op):
    graph = Graph()
    inputs = [graph.input(Input.state, k) for k in range(arity(op))]
    return graph, inputs, graph.apply(op, *inputs)


def apply(op, *rows):
    graph, _, node = on_inputs(op)
    return evaluate(graph, [node], rows)[0]


def special_operands(op):
    axes = [SPECIAL] * arity(op)
    if arity(op) == 3:  # fused or not, a product of these has the same value
        axes = [[-np.inf, -3, 0, 0.5, 2, np.inf, np.nan]] * 3
    if op is Op.polygamma:
        axes = [[1, 2, 3], [-2.25, -1, -0.3, 0, 1e-9, 0.5, 7, 1e8, 1e13, 1e200, np.inf, np.nan]]
    if op in (Op.j0, Op.j1):  # SciPy's lose their phase further out
        axes = [SPECIAL[~(abs(SPECIAL) > 1e3) | np.isinf(SPECIAL)]]
    return np.reshape(np.meshgrid(*axes), (arity(op), -1)).astype(float)


@pytest.mark.parametrize("op", Op)
def test_values_agree_with_numpy_and_scipy(op):
    reference = REFERENCES.get(op.name) or getattr(np, op.name, None) or getattr(special, op.name)
    rows = special_operands(op)
    with np.errstate(all="ignore"):
        expected = reference(*rows).astype(float)
    found = apply(op, *rows)
    np.testing.assert_allclose(found, expected, rtol=2e-12, atol=1e-321)
    if op.name in ELEMENTARY:
        zero = expected == 0
        np.testing.assert_array_equal(np.signbit(found[zero]), np.signbit(expected[zero]))


@pytest.mark.parametrize("name", ELEMENTARY)
def test_elementary_functions_are_right_to_a_few_units_in_the_last_place(name):
    exact, low, high = ELEMENTARY[name]
    rng, shape = np.random.default_rng(0), (arity(Op[name]), 150)
    sizes = np.exp(rng.uniform(-20, 6.2, shape)) * rng.choice([-1, 1], shape)
    rows = np.hstack([rng.uniform(low, high, shape), sizes])
    with mp.workdps(30):
        values = [exact(*map(mp.mpf, point)) for point in rows.T]
    expected = np.array([float(v) if isinstance(v, mp.mpf) else np.nan for v in values])
    np.testing.assert_allclose(apply(Op[name], *rows), expected, rtol=5 * 2.0**-52, atol=1e-322)


def test_results_that_should_be_exact_are():
    whole = np.arange(16.0)
    for base in 2, 3, 10, -2:
        assert apply(Op.power, [base] * 16, whole).tolist() == [base**k for k in range(16)]
    assert apply(Op.cbrt, whole**3).tolist() == whole.tolist()
    for op in Op.exp, Op.exprel, Op.cos, Op.cosh, Op.erfc, Op.erfcx:
        assert apply(op, [0]) == 1
    assert apply(Op.tanh, np.linspace(17, 21, 999)).max() == 1
    rows = np.exp(np.random.default_rng(0).normal(0, 12, (2, 999)))
    rows[0, ::2] = rows[1, ::2] * np.arange(500)
    np.testing.assert_array_equal(apply(Op.fmod, *rows), np.fmod(*rows))


@pytest.mark.parametrize("op", [op for op in Op if op is not Op.excess])
def test_derivatives_agree_with_differences(op):
    graph, inputs, node = on_inputs(op)
    rows = np.random.default_rng(1).normal(0, 2, (arity(op), 60))
    rows[0, :3] = 0.01, -0.03, 600 if op is Op.erfcx else 0.04
    if op is Op.polygamma:
        rows[0], inputs = 1 + np.arange(60) % 3, inputs[1:]
    slopes = {column: slope for _, column, slope in graph.derivatives([node], inputs)}
    for k, step in enumerate(1e-7 * np.eye(arity(op))[-len(inputs) :, :, None]):
        expected = (apply(op, *rows + step) - apply(op, *rows - step)) / 2e-7
        (found,) = evaluate(graph, [slopes.get(k, graph.constant(0))], rows)
        defined = np.isfinite(expected)
        assert defined.sum() > 10
        rounding = 1e-8 * abs(apply(op, *rows))  # of the differences
        assert (abs(found - expected) <= 3e-6 * abs(expected) + rounding)[defined].all()


@pytest.mark.parametrize(
    ("op", "slope"), [(Op.exprel, 0.5), (Op.j1, 0.5), (Op.i1, 0.5), (Op.i1e, 0.5), (Op.j0, 0)]
)
def test_derivatives_at_removable_singularities(op, slope):
    graph, inputs, node = on_inputs(op)
    ((*_, found),) = graph.derivatives([node], inputs)
    np.testing.assert_allclose(evaluate(graph, [found], [[0, 1e-20]]), slope, atol=1e-15)


@pytest.mark.parametrize("op", Op)
def test_a_lane_has_the_same_bits_whatever_its_neighbours_and_kernel(op):
    rng = np.random.default_rng(2)
    special_rows = rng.permutation(special_operands(op), axis=1)[:, :40]
    rows = rng.permutation(np.hstack([special_rows, rng.normal(0, 3, (arity(op), 60))]), axis=1)
    graph, inputs, node = on_inputs(op)
    folded = graph.apply_each(op, *graph.constants(rows))
    alone = [graph.constant_value(constant) for constant in folded]
    np.testing.assert_array_equal(evaluate(graph, [node], rows)[0], alone)
    for k in range(arity(op)):  # the time is one value for all lanes
        timed = graph.substitute([node], {inputs[k]: graph.time()})
        np.testing.assert_array_equal(graph.evaluate(timed, rows[k], rows)[0], alone)


def test_a_sine_and_cosine_made_together_have_the_bits_of_each_alone():
    graph, (x,), sine = on_inputs(Op.sin)
    both = evaluate(graph, [sine, graph.apply(Op.cos, x)], [SPECIAL])
    np.testing.assert_array_equal(both, [apply(Op.sin, SPECIAL), apply(Op.cos, SPECIAL)])

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from tests.uncompiled import in_batches, one_by_one

import levysde as ls
from levysde import _core
from levysde.model.compiled import compile_model

LAW, OTHER_LAW = ls.Stable(1.5), ls.Stable(0.7)


def compiled(sde, **options):
    return compile_model(sde, (0.0, 1.0), np.ones((1, sde.dim or 1)), warn=False, **options)


def at(model, nodes, *state, t=0.5):
    return model.graph.evaluate(nodes, np.array([t]), np.reshape(state, (-1, 1)))[:, 0].tolist()


@pytest.mark.parametrize(
    ("value", "columns", "entries"),
    [
        (2, 2, [(0, 0, 2), (1, 1, 2)]),
        (0, 2, []),
        ([0, 0.5], 2, [(1, 1, 0.5)]),
        ([[1], [0.5]], 1, [(0, 0, 1), (1, 0, 0.5)]),
        ([[0, 1, 0], [2, 0, 3]], 3, [(0, 1, 1), (1, 0, 2), (1, 2, 3)]),
    ],
)
@pytest.mark.parametrize("as_function", [False, True])
def test_the_rank_of_a_noise_coefficient_gives_its_meaning(value, columns, entries, as_function):
    coefficient = (lambda t, x: value) if as_function else value
    model = compiled(ls.SDE(None, coefficient, LAW, coefficient, dim=2))
    assert (model.n_brownian, model.n_levy, model.laws) == (columns, columns, (LAW,) * columns)
    for matrix in (model.diffusion, model.jump):
        assert [(i, j, model.graph.constant_value(node)) for i, j, node in matrix] == entries


@pytest.mark.parametrize("one", [lambda t, x: 1, lambda t, x: 1 + 0 * in_batches(x[0])])
def test_a_matrix_that_mixes_constants_and_states(one):
    model = compiled(ls.SDE(diffusion=lambda t, x: [[x[0], one(t, x)], 2 * x], dim=2))
    assert model.backend != "pointwise"
    assert at(model, [node for _, _, node in model.diffusion], 3.0, 5.0) == [3, 1, 6, 10]


def test_laws_must_cover_the_columns_of_a_jump_function():
    assert compiled(ls.SDE(levy=[LAW, OTHER_LAW], dim=2)).laws == (LAW, OTHER_LAW)
    with pytest.raises(ValueError, match="2 components, but jump acts on 1"):
        compiled(ls.SDE(levy=[LAW, OTHER_LAW], jump=lambda t, x: x[:, None], dim=2))


def test_a_vector_law_covers_several_columns():
    plane = ls.IsotropicStable(1.5, dim=2)
    model = compiled(ls.SDE(levy=[plane, LAW], dim=3))
    assert (model.n_levy, model.laws) == (3, (plane, LAW))
    with pytest.raises(ValueError, match="dim=2 for a system"):
        ls.SDE(levy=plane)


def test_without_a_law_jump_counts_only_for_given_increments():
    sde = ls.SDE(jump=lambda t, x: one_by_one(x))
    assert (compiled(sde).n_levy, compiled(sde).backend) == (0, "compiled")
    given = compiled(sde, given_levy=True)
    assert (given.n_levy, given.laws, given.backend) == (1, (), "pointwise")


def slow_drift(t, x):
    return [x[1], -math.sin(one_by_one(x[0])) - abs(x[1])]


def test_a_given_jacobian_is_checked():
    right = lambda t, x: [[0, 1], [-np.cos(x[0]), -np.sign(x[1])]]  # noqa: E731
    assert isinstance(
        compiled(ls.SDE(slow_drift, jacobian=right, dim=2)).equation(), _core.Equation
    )
    transposed = lambda t, x: np.transpose(right(t, x))  # noqa: E731
    with pytest.raises(ValueError, match=r"jacobian.* is 1 in row 1, column 0, .* -0\.5403"):
        compiled(ls.SDE(slow_drift, jacobian=transposed, dim=2))


def test_further_functions_share_the_graph_and_one_warning():
    model = compiled(ls.SDE(lambda t, x: -in_batches(x), dim=2))
    moments = model.trace("f", lambda t, x: (x @ x, x[0], t))
    region = model.trace("region", lambda t, x: 0 < one_by_one(x[0]) < 2)
    assert (moments.shape, moments.backend) == ((3,), "compiled")
    assert (region.shape, region.backend, model.backend) == ((), "pointwise", "pointwise")
    assert at(model, moments.nodes + region.nodes, 1.0, 2.0) == [5, 1, 0.5, 1]
    assert at(model, region.nodes, 3.0, 2.0) == [0]
    with pytest.warns(ls.SlowModelWarning, match="drift calls nextafter.*region calls") as caught:
        model.warn_if_slow()
        model.warn_if_slow()
    assert len(caught) == 1


def test_a_function_of_the_noises_reads_their_inputs():
    model = compiled(ls.SDE(dim=2))
    graph, (B, L) = model.graph, (_core.Input.dB, _core.Input.dL)
    exact = model.trace("exact", lambda t, b, jumps: [b[1], jumps, t], [(B, 2), (L, None)])
    assert exact.nodes == [graph.input(B, 1), graph.input(L, 0), graph.time()]


@pytest.mark.parametrize(
    ("diffusion", "x", "words"),
    [
        (lambda t, x: np.sqrt(x), -1.0, "diffusion(0.5, -1.0) is NaN."),
        (lambda t, x: x**1.5, -2.0, "power 1.5 (the base is -2). Use levysde.signed_power"),
        (lambda t, x: 1 / x, 0.0, "diffusion(0.5, 0.0) is infinite."),
        (lambda t, x: math.exp(x), 1e3, "diffusion(0.5, 1000.0) raises OverflowError"),
        (lambda t, x: (abs(t - 0.5) - 1e-3) ** 0.5, 1.0, "diffusion(0.5, 1.0) is complex"),
    ],
)
def test_explain_names_the_coefficient_at_fault(diffusion, x, words):
    model = compiled(ls.SDE(lambda t, x: -x, diffusion))
    assert words in model.explain(0.5, x)
    assert "drift" not in model.explain(0.5, x)
    assert model.explain(0.1, 1.0) is None


def test_a_model_with_callbacks_survives_pickling():
    level = ls.of_time(lambda t: max(t, 0.7))
    model = compiled(ls.SDE(lambda t, x: level(t) - x, lambda t, x: one_by_one(x), LAW))
    clone = pickle.loads(pickle.dumps(model))
    assert at(clone, [*clone.drift, clone.diffusion[0][2]], 0.2) == [0.7 - 0.2, 0.2]


def test_threads_trace_side_by_side():
    def rate_found(rate):
        def drift(t, x):
            out = np.zeros(2)
            out[0] = rate * x[1]
            return out

        model = compiled(ls.SDE(drift, dim=2))
        return model.backend, at(model, model.drift, 0.0, 1.0)[0]

    with ThreadPoolExecutor(7) as pool:
        assert list(pool.map(rate_found, range(100))) == [("compiled", k) for k in range(100)]

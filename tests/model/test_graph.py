"""The graph's own services: derivatives, substitution, look-ups, bulk calls and pickling."""

import pickle

import numpy as np
import pytest

from levysde._core import Graph, Input, Op, Search, Take


def leaves():
    graph = Graph()
    return graph, graph.time(), graph.input(Input.state, 0), graph.input(Input.carried, 1)


def values(graph, nodes, *rows, t=0.0):
    """Evaluate, with row j standing for input j of every kind."""
    rows = np.array(rows, dtype=float)
    return graph.evaluate(nodes, np.broadcast_to(t, rows.shape[1]), rows)


def growth(t, x):
    return np.exp(t * x)


def test_derivatives_are_taken_in_any_leaves_and_leave_out_zeros():
    graph, t, x, p = leaves()
    wave = graph.apply(Op.sin, graph.apply(Op.madd, t, p, x))
    entries = graph.derivatives([wave, graph.apply(Op.exp, x)], [p, t])
    assert sorted(entry[:2] for entry in entries) == [(0, 0), (0, 1)]
    found = values(graph, [node for *_, node in sorted(entries)], [0.5], [3.0], t=2.0)
    np.testing.assert_allclose(found[:, 0], np.cos(6.5) * np.array([2, 3]))
    with pytest.raises(ValueError, match="distinct inputs"):
        graph.derivatives([wave], [wave])


def test_substitution_is_simultaneous():
    graph, t, x, p = leaves()
    ratio = graph.apply(Op.divide, x, p)
    assert graph.substitute([ratio], {x: p, p: x}) == [graph.apply(Op.divide, p, x)]
    (free,) = graph.substitute([ratio], {x: t})
    assert graph.reads(free, Input.carried)
    assert graph.depends_on_state(ratio)
    assert not graph.depends_on_state(free)


def test_a_callback_follows_substitutions_and_derivatives_in_time():
    graph, t, x, _ = leaves()
    call = graph.call(growth, [x], 1)
    nodes = [
        *graph.substitute(call, {x: graph.constant(2)}),
        *graph.substitute(call, {t: graph.constant(3)}),
        graph.derivatives(call, [t])[0][2],
    ]
    times = np.array([0.5, 0.5, 1.0])
    expected = np.exp(2 * times), np.full(3, np.exp(0.3)), 0.1 * np.exp(0.1 * times)
    np.testing.assert_allclose(values(graph, nodes, [0.1] * 3, t=times), expected, rtol=1e-8)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize(
    "breaks",
    [
        np.linspace(-1, 2, 31),
        np.geomspace(1e-3, 9, 14),
        [1.0],
        [0, 1, 1, 1, 2],
        [-np.inf, 0, np.inf],
    ],
)
def test_search_agrees_with_numpy(breaks, side):
    graph, _, x, _ = leaves()
    near = [np.nextafter(breaks, towards) for towards in (-np.inf, breaks, np.inf)]
    points = np.concatenate([*near, np.linspace(-3, 10, 99), [-np.inf, np.inf, 1e300, np.nan]])
    (found,) = values(graph, graph.call(Search(breaks, side == "right"), [x], 1), points)
    np.testing.assert_array_equal(found, [*np.searchsorted(breaks, points[:-1], side), np.nan])


def test_take_gives_rows_and_nan_where_there_is_none():
    graph, t, x, _ = leaves()
    table = np.arange(6.0).reshape(3, 2)
    take = Take(table)
    row = graph.call(take, [x], 2)
    found = values(graph, row, [2, 0, 1, -1, 3, np.nan, 1e300]).T
    np.testing.assert_array_equal(found, [*table[[2, 0, 1]], *np.full((4, 2), np.nan)])
    assert graph.derivatives(row, [x]) == []
    assert not graph.depends_on_time(row[0])
    assert [*map(graph.constant_value, graph.substitute(row, {x: graph.constant(1)}))] == [2, 3]
    in_time = values(graph, graph.call(take, [t], 2), [0, 0, 0], t=[0.0, 1.0, 2.0])
    np.testing.assert_array_equal(in_time.T, table)


def test_bad_tables_are_refused():
    graph, _, x, _ = leaves()
    for breaks in [], [2, 1], [0, np.nan]:
        with pytest.raises(ValueError, match="ascending"):
            Search(breaks)
    with pytest.raises(ValueError, match="wrong number"):
        graph.call(Take(np.ones((3, 2))), [x], 1)


def test_calls_survive_pickling():
    graph, _, x, _ = leaves()
    index = graph.call(Search([0, 1], right=False), [x], 1)
    nodes = graph.call(growth, graph.call(Take([[1], [2], [3]]), index, 1), 1)
    copy = pickle.loads(pickle.dumps(graph))
    np.testing.assert_allclose(values(copy, nodes, [0, 1, 2], t=1.0)[0], np.exp([1, 2, 3]))
    assert copy.input(Input.state, 0) == x


def test_bulk_calls_make_the_nodes_that_single_ones_do():
    graph = Graph()
    x = [graph.input(Input.state, j) for j in range(40)]
    matrix = np.random.default_rng(0).normal(size=(30, 40))
    products = graph.apply_each(Op.multiply, graph.constants(matrix), x)
    assert products.tolist() == [
        [graph.apply(Op.multiply, graph.constant(a), b) for a, b in zip(row, x, strict=True)]
        for row in matrix
    ]

"""Python's rules for objects and views hold on each branch, with no probe to fall back on."""

import copy
import functools
import math
import operator
import types

import numpy as np
import pytest

from levysde import _core
from levysde.tracing.calling import UserFunction
from levysde.tracing.tracer import run_on_symbols

COMPILED, REFUSED = [], []


class Box:
    __slots__ = ("_level", "items")

    def __init__(self, items):
        self.items, self._level = list(items), 0.0

    @property
    def level(self):
        return self._level

    @level.setter
    def level(self, value):
        self._level = value if value > 0 else -2 * value

    def __getitem__(self, i):
        return self.items[i]

    def __setitem__(self, i, value):
        self.items[i] = 2 * value

    def __len__(self):
        return len(self.items)

    def __iter__(self):
        yield from self.items

    def __abs__(self):
        return self.level + 1

    def __bool__(self):
        return bool(self.level > 0.5)

    def __array__(self, dtype=None, copy=None):
        return np.array(self.items)


class Lazy:
    @functools.cached_property
    def rate(self):
        return math.sqrt(2)


@COMPILED.append
def special_methods(t, x):
    box = Box(x)
    if x[0] > 0:
        box[1] = box.level = x[2]
    return [abs(box) if box else len(box), sum(box) + np.prod(box), Lazy().rate * box[1]]


@COMPILED.append
def iterators(t, x):
    positive = (v for v in x if v > 0)
    rest = iter(x)
    return [next(positive, -1.0), next(positive, -2.0), next(rest) + sum(rest)]


@COMPILED.append
def an_attribute_of_one_branch(t, x):
    box = types.SimpleNamespace()
    if x[0] > 0:
        box.extra = x[1]
    return [getattr(box, "extra", 5.0), hasattr(box, "extra"), (x[2] > 0) & 1]


@COMPILED.append
def chosen_functions_and_containers(t, x):
    function, rates = (math.sin, {"a": 1.0}) if x[0] > 0 else (abs, {"a": x[1], "b": 2.0})
    order = [2, 0, 1]
    if x[2] > 0:
        order.sort()
    return [function(x[1]), rates.get("b", 0) + rates["a"], x[order[0]]]


@COMPILED.append
def writes_through_libraries(t, x):
    out, copied = np.zeros(3), copy.copy(x)
    np.add.at(out, [0, 0, 2], x)
    if x[0] > 0:
        np.copyto(out, 7.0, where=x > 0.5)
        copied.sort()
    np.putmask(copied, x < -0.5, 3.0)
    return out + copied * x


@COMPILED.append
def places(t, x):
    out = np.ones(3)
    where = np.where(x > 0)
    out[where] = np.log(x[where])
    out[np.flatnonzero(x < -0.5)] *= 2
    return (
        out + np.sum(np.where(x[x > 0] > 1, 2.0, x[x > 0])) + np.mean([1, *(v for v in x if v > 0)])
    )


@COMPILED.append
def rows_by_a_mask(t, x):
    points = np.outer(x, [1.0, 2.0])
    near = points[x > -9]
    return [*near.sum(axis=0), np.linalg.norm(points[x > 0], axis=1).sum() + near.max(axis=1).min()]


@COMPILED.append
def slices_that_move(t, x):
    k, out = int(3 * x[0]), np.zeros(3)
    out[:k] = 2 * x[:k]
    return out + x[k : int(2 * t)].sum()


@COMPILED.append
def complex_view(t, x):
    z = np.append(x, t).view(complex)
    return (z * z).view(float)[:3] + np.tanh(z[0]).imag


@COMPILED.append
def errors_that_are_caught(t, x):
    try:
        root = math.sqrt(x[0]) + [1.0, 2.0][int(2 * abs(x[1]))]
    except ValueError:
        root = -1.0
    except IndexError:
        root = -2.0
    return [root, eval("t * max(x)"), math.isclose(x[0], x[1], abs_tol=0.5)]


@COMPILED.append
def a_call_on_t_keeps_the_arguments_it_was_given(t, x):
    weights = np.ones(2)
    first = np.nextafter(t, weights)
    weights[0] = 5.0
    return [(first * weights).sum(), math.nextafter(t, 0) if math.ulp(t) > 1e-16 else 0.0, x[0]]


@REFUSED.append
def an_alias_that_a_branch_chose(t, x):
    a, b = np.zeros(3), np.ones(3)
    chosen = a if x[0] > 0 else b
    chosen[0] = x[1]
    return a


@REFUSED.append
def an_object_and_its_dictionary(t, x):
    box = Lazy()
    box.rate = 1.0
    if x[0] > 0:
        vars(box).update(rate=x[1])
    return box.rate * x


@REFUSED.append
def an_object_that_a_library_reads(t, x):
    box = Box(x)
    if x[0] > 0:
        box.level = x[1]
    return operator.attrgetter("level")(box) * x


@REFUSED.append
def bits(t, x):
    return (int(4 * abs(x[0])) & 2) * x


def attempt_at(function):
    graph = _core.Graph()
    return graph, run_on_symbols(graph, UserFunction("f", function, (3,)), [0.1, 0.7, 1.3], 3)


@pytest.mark.parametrize("function", COMPILED)
def test_values_are_python_s_own(function):
    graph, attempt = attempt_at(function)
    assert attempt.trace.obstacle is None
    rng = np.random.default_rng(0)
    times, states = rng.uniform(0, 2, 50), rng.normal(size=(50, 3))
    expected = [function(t, x) for t, x in zip(times.tolist(), states.copy(), strict=True)]
    found = graph.evaluate(attempt.nodes, times, states.T.copy()).T
    np.testing.assert_allclose(found, np.array(expected, dtype=float), rtol=1e-11, atol=1e-13)


@pytest.mark.parametrize("function", REFUSED)
def test_what_would_be_wrong_is_not_compiled(function):
    assert attempt_at(function)[1].trace.obstacle is not None

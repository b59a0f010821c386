import math

import numpy as np
import pytest
from scipy import interpolate

import levysde as ls
from levysde.model.compiled import compile_model


def test_signed_power_on_floats_and_arrays():
    assert ls.signed_power(-32.0, 0.2) == pytest.approx(-2)
    assert ls.signed_power(-3, 2) == -9
    assert ls.signed_power(0.0, 0.5) == 0
    assert ls.signed_power([[-4], [9]], (0.5, 2)).tolist() == [[-2, -16], [3, 81]]
    with pytest.raises(TypeError, match="x must hold real numbers"):
        ls.signed_power(1j, 2)


def test_of_time_on_floats_and_arrays():
    pair = ls.of_time(lambda t: [t, max(t, 1)])
    assert (2 * pair(0.5)).tolist() == [1, 2]
    assert pair(np.array([0.0, 2.0, 3.0])).tolist() == [[0, 1], [2, 2], [3, 3]]
    with pytest.raises(TypeError, match="function of t"):
        ls.of_time(3)


KNOTS = np.linspace(0, 1, 5)


@pytest.mark.parametrize(
    ("fn", "one_call"),
    [
        (interpolate.CubicSpline(KNOTS, KNOTS**2), True),
        (interpolate.CubicSpline(KNOTS, np.outer(KNOTS, [1, 2])), True),
        (lambda t: [np.interp(t, KNOTS, KNOTS**2), 1.0], True),
        (math.cos, False),
        (lambda t: t - np.mean(t), False),
        (lambda t: 0.0 if np.all(abs(t - 0.1) < 1e-2) else t, False),
    ],
)
def test_of_time_makes_one_array_call_only_where_that_agrees(fn, one_call):
    calls = []
    wrapped = ls.of_time(lambda t: calls.append(t) or fn(t))
    model = compile_model(ls.SDE(), (0.0, 1.0), np.ones((1, 1)))
    traced = model.trace("f", lambda t, x: wrapped(t))
    assert traced.backend == "compiled"

    times = np.linspace(0, 1, 101)
    calls.clear()
    found = model.graph.evaluate(traced.nodes, times, np.zeros((1, 101)))
    assert len(calls) in (range(1, 20) if one_call else range(101, 120))  # with the audit's
    np.testing.assert_allclose(found.T, [np.ravel(fn(t)) for t in times], rtol=1e-14)


def test_a_rare_draw_behind_of_time_is_refused():
    rng = np.random.default_rng(0)
    kicks = ls.of_time(lambda t: float(rng.random() < 1e-6))
    with pytest.raises(ValueError, match="draws random numbers"):
        ls.simulate(ls.SDE(lambda t, x: kicks(t) - x), 0, (0, 1), 0.1)

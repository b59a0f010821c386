"""Formulae that the package itself writes over a model's graph."""

import pickle

import numpy as np
import pytest

import levysde as ls
from levysde._core import Input
from levysde.graph.expressions import norm
from levysde.model.compiled import compile_model
from levysde.tracing.differences import differences


def test_symbols_stand_for_any_node_and_travel_with_the_model():
    model = compile_model(ls.SDE(lambda t, x: -(x**3), dim=2), (0.0, 1.0), np.ones((1, 2)))
    x = model.inputs(Input.state, 2)
    swapped = model.at_state(model.exprs(model.drift), [x[1], 2])
    values = [norm(x), norm(x, 3), np.where((x[0] < 0) & ~(x[1] < 0), model.time(), 7), *swapped]
    model, values = pickle.loads(pickle.dumps(model)), model.nodes(values)
    found = model.graph.evaluate(values, np.array([0.5]), np.array([[-3.0], [4.0]]))
    assert found.ravel() == pytest.approx([5, 125, 0.5, -64, -8])


def test_differences_are_one_sided_at_a_wall():
    def function(x):
        return np.stack([x[..., 0] * x[..., 1], x[..., 0] ** 2, x[..., 1]], axis=-1)

    offsets = np.reshape([-1e-6, 1e-6], (2, 1, 1))
    slopes, rounding = differences(function, np.array([[0.0, 3.0]]), offsets, np.abs)
    assert np.isnan(slopes[0, 0, :, 0]).all()  # the two points coincide
    slopes, rounding = differences(function, np.array([[0.0, 3.0]]), offsets, lambda x: x.clip(0))
    np.testing.assert_allclose(slopes[0, 0], [[3, 0], [0, 0], [0, 1]], atol=2e-6)
    assert rounding.max() < 1e-8

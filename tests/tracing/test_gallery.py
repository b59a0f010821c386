"""Models as people write them compile, and agree with the function in value and in slope."""

import numpy as np
import pytest
from tests.tracing.gallery import MODELS

import levysde as ls
from levysde.model.compiled import compile_model

IN_PYTHON = {"wrapped_by_a_loop", "root_of_a_constraint"}


def on_floats(drift, t, x, dim):
    try:
        return np.array(drift(t, x.copy() if dim else x[0]), dtype=float).ravel()
    except ValueError:
        return np.full(len(x), np.nan)


@pytest.mark.parametrize("name", MODELS)
def test_a_model_agrees_with_its_function(name):
    drift, x0 = MODELS[name]
    dim, x0 = np.size(x0) if np.ndim(x0) else None, np.ravel(x0)
    model = compile_model(ls.SDE(drift, dim=dim), (0.0, 2.0), x0[None], warn=False)
    assert (model.backend != "compiled") == (name in IN_PYTHON), model._advice

    rng = np.random.default_rng(1)
    times = rng.uniform(0, 2, 30)
    states = x0 * rng.normal(1, 0.1, (30, 1)) + rng.normal(size=(30, len(x0)))
    expected = np.array([on_floats(drift, t, x, dim) for t, x in zip(times, states, strict=True)])
    found = model.graph.evaluate(model.drift, times, states.T.copy()).T
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)

    way, slopes = rng.normal(size=len(x0)), np.zeros_like(expected)
    leaves = model.nodes(model.inputs(ls._core.Input.state, len(x0)))
    rows, columns, nodes = np.array(model.graph.derivatives(model.drift, leaves)).reshape(-1, 3).T
    terms = model.graph.evaluate(nodes.astype(int).tolist(), times, states.T.copy())
    np.add.at(slopes.T, rows.astype(int), terms * way[columns.astype(int), None])
    for t, x, value, slope in list(zip(times, states, expected, slopes, strict=True))[:8]:
        low, high = (on_floats(drift, t, x + h * way, dim) for h in (-1e-7, 1e-7))
        if np.isfinite(value).all():
            noise = 1e-6 * (1 + np.abs(value).max())
            np.testing.assert_allclose(slope, (high - low) / 2e-7, rtol=1e-4, atol=noise)

import math

import numpy as np
import pytest

import levysde as ls
from levysde.model.compiled import compile_model

LAW = ls.Stable(1.5)
T, X = 0.3, 1.7


def compiled_values(sde, state):
    model = compile_model(sde, (0.0, 1.0), np.array([state]))
    assert model.backend == "compiled"
    nodes = model.drift + [node for _, _, node in model.diffusion + model.jump]
    return model.graph.evaluate(nodes, np.array([T]), np.array([state]).T)[:, 0]


@pytest.mark.parametrize(
    ("make", "parameters", "drift", "diffusion"),
    [
        (
            ls.models.polynomial,
            {
                "drift": [math.cos, 0, lambda t: 2 if t < 1 else 3, -1],
                "diffusion": np.array([1, 2]),
            },
            math.cos(T) + 2 * X**2 - X**3,
            1 + 2 * X,
        ),
        (ls.models.ornstein_uhlenbeck, {"rate": 2, "mean": 3, "sigma": 5}, 2 * (3 - X), 5),
        (ls.models.double_well, {"a": 2, "b": 3, "tilt": 5, "sigma": 7}, 2 * X - 3 * X**3 + 5, 7),
        (ls.models.ginzburg_landau, {"eta": 2, "lam": 3, "sigma": 4}, 10 * X - 3 * X**3, 4 * X),
        (
            ls.models.ait_sahalia,
            {"a_minus1": 2, "a0": 3, "a1": 5, "a2": 7, "sigma": 11, "r": 2.2, "rho": 1.3},
            2 / X - 3 + 5 * X - 7 * X**2.2,
            11 * X**1.3,
        ),
    ],
)
def test_each_scalar_model_is_its_formula(make, parameters, drift, diffusion):
    sde = make(**parameters, levy=LAW, jump=lambda t, x: 0.5 * x)
    np.testing.assert_allclose(compiled_values(sde, [X]), [drift, diffusion, 0.5 * X], rtol=1e-14)


@pytest.mark.parametrize("jump", [2, lambda t, x: x[1]])
def test_duffing_is_driven_through_its_velocity_alone(jump):
    sde = ls.models.duffing(damping=3, a=5, b=7, sigma=11, levy=LAW, jump=jump)
    expected = [2, 5 * X - 7 * X**3 - 6, 11, 2]
    np.testing.assert_allclose(compiled_values(sde, [X, 2.0]), expected, rtol=1e-14)
    model = compile_model(sde, (0.0, 1.0), np.ones((1, 2)))
    assert [entry[:2] for entry in model.diffusion + model.jump] == [(1, 0), (1, 0)]


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: ls.models.polynomial(3), TypeError, "list the coefficients"),
        (lambda: ls.models.polynomial({1: 1, 3: -1}), TypeError, "in that order"),
        (lambda: ls.models.polynomial(np.poly1d([-1, 0, 1, 0])), TypeError, "in that order"),
        (lambda: ls.models.duffing(jump=lambda x: x), TypeError, r"jump must take.*\(t, x\)"),
        (lambda: ls.models.polynomial([1], [0, np.inf]), ValueError, r"diffusion\[1\]"),
        (lambda: ls.models.double_well(b=np.nan), ValueError, "b must be finite"),
        (lambda: ls.models.ornstein_uhlenbeck(rate="1"), TypeError, "rate"),
    ],
)
def test_bad_parameters_are_named(make, error, words):
    with pytest.raises(error, match=words):
        make()

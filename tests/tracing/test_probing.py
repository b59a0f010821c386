"""What the probes refuse, and what they must let through."""

import itertools
import math
import random
import traceback

import numpy as np
import pytest
from scipy import stats
from tests.uncompiled import in_batches, one_by_one

import levysde as ls
from levysde.model.compiled import compile_model
from levysde.tracing.points import probe_points

RNG = np.random.default_rng(1)


def compiled(drift, x0=1.0, t_span=(0.0, 1.0), **options):
    sde = ls.SDE(drift, **options)
    return compile_model(sde, t_span, np.array([x0], dtype=float).reshape(1, -1), warn=False)


def values(model, states, t=0.5):
    return model.graph.evaluate(model.drift, np.full(len(states), t), np.array([states]))[0]


class Shocks:
    def __init__(self):
        self.rng = np.random.default_rng(2)

    def __call__(self, t, x):
        return -x + (self.rng.random() < 1e-9)


def counting():
    counter = itertools.count()
    return lambda t, x: -x * next(counter)


def remembering():
    last = [0.0]

    def drift(t, x):
        previous, last[0] = last[0], x
        return x - previous

    return drift


def latching():
    tripped = []

    def drift(t, x):
        if x > 100:
            tripped.append(True)
        return 0.0 if tripped else -x

    return drift


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -x + np.random.normal(),  # noqa: NPY002
        lambda t, x: -x + 1e-30 * RNG.normal(),
        lambda t, x: -x + np.random.default_rng().normal(),
        lambda t, x: -x + RNG.normal(size=np.shape(x)),
        lambda t, x: -x + (random.random() < 1e-9),
        lambda t, x: -x + (np.random.rand() < 1e-9),  # noqa: NPY002
        lambda t, x: -x + stats.bernoulli.rvs(1e-9),
        lambda t, x: math.sin(x) + random.gauss(0, 1),
        lambda t, x: ls.of_time(lambda s: random.random())(t) - x,
        Shocks(),
        counting(),
        remembering(),
        latching(),
    ],
)
def test_randomness_and_hidden_state_are_refused(drift):
    with pytest.raises(ValueError, match=r"(drift|of_time).*(random|state).*pure"):
        compiled(drift)


def test_harmless_effects_and_seeded_constants_pass():
    calls = [0]

    def drift(t, x):
        calls[0] += 1
        return -np.random.default_rng(3).uniform() * x

    assert compiled(drift).backend == "compiled"
    assert calls[0] > 1


def test_a_changed_closure_takes_effect():
    rate = 1.0
    sde = ls.SDE(lambda t, x: -rate * x)
    for rate in (2.0, 3.0):
        assert values(compile_model(sde, (0.0, 1.0), np.ones((1, 1))), [1.0]) == -rate


@pytest.mark.parametrize(("x0", "t_span"), [(1, (0.0, 1.0)), (0, (0.0, 1.0)), (1, (1.0, 3.0))])
def test_a_negative_base_names_signed_power(x0, t_span):
    with pytest.raises(ValueError, match=r"complex: a negative number .* 0\.2 .*signed_power"):
        compiled(lambda t, x: ((t - 1) * (2 - t)) ** 0.2 * x**2, x0, t_span)


def test_a_negative_base_in_an_untraceable_function_names_signed_power():
    with pytest.raises(ValueError, match=r"complex.*negative base.*signed_power"):
        compiled(lambda t, x: (math.cos(t) - 2 + 0 * one_by_one(x)) ** 0.2 * x)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: np.sqrt(x),
        lambda t, x: x**0.5,
        lambda t, x: math.sqrt(x),
        lambda t, x: math.sqrt(one_by_one(x)),
        lambda t, x: float(x) ** 0.5,
        lambda t, x: math.sqrt(t > -1) * np.sqrt(x),
    ],
)
def test_a_root_of_a_negative_state_is_only_nan(drift):
    np.testing.assert_array_equal(values(compiled(drift), [4.0, -4.0, 9.0]), [2, np.nan, 3])


def test_arithmetic_errors_at_wild_points_become_nan():
    model = compiled(lambda t, x: math.exp(one_by_one(x)) + 1 / float(x))
    np.testing.assert_allclose(values(model, [1e200, 0.0, 1.0]), [np.nan, np.nan, math.e + 1])


def test_an_exception_reaches_the_caller_with_its_traceback():
    def broken(t, x):
        if one_by_one(x) > 5:
            raise KeyError("mine")
        return -x

    with pytest.raises(KeyError, match="mine") as at_start:
        compiled(broken, x0=6)
    model = compiled(broken, x0=1)  # No path need go where the probes went.
    with pytest.raises(KeyError, match="mine") as later:
        values(model, [1.0, 7.0])
    for caught in (at_start, later):
        assert traceback.extract_tb(caught.tb)[-1].name == "broken"


@pytest.mark.parametrize(
    ("drift", "dim", "error", "words"),
    [
        (lambda t, x: None, None, TypeError, "return statement"),
        (lambda t, x: "1", None, TypeError, "real numbers"),
        (lambda t, x: [], None, ValueError, "at least one"),
        (lambda t, x: [x, x], None, ValueError, "dim=2"),
        (lambda t, x: x[0], 2, ValueError, "2 values"),
        (lambda t, x: [x[0], x], 2, ValueError, "equal length"),
        (lambda t, x: x if x[0] > 0 else 0.0, 2, ValueError, "same shape"),
        (lambda t, x: 1j * x, None, ValueError, "complex"),
        (lambda t, x: math.log(-1), None, ValueError, "no value at any point"),
    ],
)
def test_bad_results_are_named(drift, dim, error, words):
    with pytest.raises(error, match=words):
        compiled(drift, np.ones(dim or 1), dim=dim)


@pytest.mark.parametrize(
    ("low", "high", "x0"),
    [(0, np.inf, 0.0), (-np.inf, -5, -6.0), (0, 1, 0.5), (1e-9, 2e-9, 1.5e-9), (1e9, 1e9 + 1, 1e9)],
)
@pytest.mark.parametrize("slow", [False, True])
def test_probes_stay_inside_the_span_and_the_domain(low, high, x0, slow):
    times, states = [], []

    def drift(t, x):
        if isinstance(t, float):
            times.append(t)
            states.extend(np.asarray(x).flat)
        return in_batches(x) if slow else -x

    compiled(drift, x0, (0.1, 0.3), domain=(low, high))
    assert (min(times), max(times)) == (0.1, 0.3)
    assert low <= min(states) <= max(states) <= high
    assert x0 in states
    assert len(set(states)) > 5


@pytest.mark.parametrize("x0", [0.0, 1e-9, -3.0, 1e308])
def test_probes_cover_both_signs_and_many_sizes_in_every_component(x0):
    states = probe_points((0.0, 1.0), np.full((1, 50), x0), None).states
    assert np.isfinite(states).all()
    assert ((states > 0).any(axis=0) & (states < 0).any(axis=0)).all()
    assert (np.abs(states[1:]).min(axis=0) < 0.01).all()
    assert (np.abs(states).max(axis=0) > 100).all()


def test_an_endless_expression_is_refused_at_the_limit():
    def endless(t, x):
        while True:
            x = x * x + 0.25

    with pytest.raises(ValueError, match=r"drift is too large.*250,000"):
        compiled(endless)

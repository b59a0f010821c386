"""A model is traced once however it hands its numbers on, or else anew, and never wrongly."""

import dataclasses
import functools
import math

import numpy as np
import pytest

import levysde as ls
from levysde.inference.fitting import family

SHARED = {}


@dataclasses.dataclass
class Spring:
    k: float

    def __call__(self, t, x):
        return -self.k * x


def in_closure(k):
    log = math.log(k)
    return lambda t, x: -math.exp(log) * x


def in_array(k):
    weights = np.array([0.0, -k])
    return lambda t, x: weights @ np.array([1, x])


def in_global(k):
    SHARED["k"] = k
    return lambda t, x: -SHARED["k"] * x


def in_table(k):
    values = np.linspace(9 * k, -9 * k, 1000)
    return lambda t, x: np.interp(x, np.linspace(-9, 9, 1000), values)


@pytest.mark.parametrize(
    ("drift", "once"),
    [
        (in_closure, True),
        (in_array, True),
        (Spring, True),
        (lambda k: Spring(k).__call__, True),
        (lambda k: lambda t, x, k=k: -k * x if k > 0.5 else -x * k, True),
        (lambda k: functools.partial(lambda p, t, x: -p["k"] * x, {"k": k}), True),
        (in_global, False),
        (in_table, False),
    ],
)
def test_ways_to_hand_a_number_on(x, ou, monkeypatch, drift, once):
    start, traces, trace = {"k": 2, "sigma": 1}, [], family.compile_model
    plain = ls.fit(ou, x, 0.05, start=start)
    monkeypatch.setattr(family, "compile_model", lambda *a, **k: traces.append(1) or trace(*a, **k))
    found = ls.fit(lambda k, sigma: ls.SDE(drift(k), sigma), x, 0.05, start=start)
    assert found.params == pytest.approx(plain.params, rel=1e-3)
    assert (len(traces) == 2) == once  # the second checks the first


def test_a_shared_number_that_acts_on_few_rows_is_not_left_stale(x):
    low, high = np.sort(x[:-1])[-2:]
    level, row = (low + high) / 2, np.argmax(x[:-1])

    def model(push, sigma):
        SHARED["push"] = push
        return ls.SDE(lambda t, x: SHARED["push"] * (x > level) - x, sigma)

    with pytest.warns(ls.EstimateWarning, match="too coarse"):
        found = ls.fit(model, x, 0.05, start={"push": 1, "sigma": 1}, method="euler")
    assert found.params["push"] == pytest.approx((x[row + 1] - high) / 0.05 + high, abs=0.01)

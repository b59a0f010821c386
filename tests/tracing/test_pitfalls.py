"""Slips that would give a wrong answer without a word, or lose a run without need."""

import functools
import math
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

pytestmark = pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")


class StateFirst:
    def __call__(self, x, t):
        return 2 * (1 - x)

    def method(self, v, t):
        return 2 * (1 - v)


@pytest.mark.parametrize(
    "drift",
    [
        lambda v, t: 2 * (1 - v),
        lambda S, t: 2 * (1 - S),
        lambda x, time: 2 * (1 - x),
        lambda x, _: 2 * (1 - x),
        StateFirst(),
        StateFirst().method,
        functools.partial(lambda rate, v, t: rate * (1 - v), 2),
        np.vectorize(lambda v, t: 2 * (1 - v)),
    ],
)
def test_arguments_that_are_likely_swapped_give_one_warning(drift):
    with pytest.warns(UserWarning, match=r"time first.*test_pitfalls.py:\d+.*Swap") as caught:
        sol = ls.simulate(ls.SDE(drift), 3.0, (0, 1), 0.1)
    assert len(caught) == 1
    assert sol.final == pytest.approx(3.9)  # as it is written


@pytest.mark.parametrize(
    "drift", [lambda s, T: -T, lambda time, t: -t, lambda _, x: -x, lambda tau, v: -v]
)
def test_other_names_give_none(drift):
    ls.simulate(ls.SDE(drift), 3.0, (0, 1), 0.1)


@pytest.mark.parametrize("same", [in_batches, np.vectorize(one_by_one), lambda x: x])
def test_a_function_that_refills_one_array_may_run_on_many_threads(same):
    buffers = {}

    def diffusion(t, x):
        out = buffers.setdefault(np.shape(x), np.empty(np.shape(x)))
        out[...] = np.cos(same(x))
        time.sleep(0) if same is in_batches else None  # let another thread in
        return out

    sde = ls.SDE(diffusion=diffusion, dim=2)
    run = functools.partial(ls.simulate, sde, [0, 1], (0, 1), 0.1, n_paths=2048, seed=1)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(run(executor=pool).x, run().x)


@pytest.mark.parametrize("scheme", ["semi-implicit", "explicit"])
@pytest.mark.parametrize("table", [np.arange(8.0), [*range(8)]])
@pytest.mark.parametrize("way", ["plain", "of_time", "in Python"])
def test_a_table_may_have_one_value_for_each_step(way, table, scheme):
    def control(t):
        return table[int(t / 0.125)]

    level = ls.of_time(control) if way == "of_time" else control
    same = one_by_one if way == "in Python" else float
    sde = ls.SDE(lambda t, x: level(t) + 0 * same(x))
    sol = ls.simulate(sde, 0.0, (0, 1), 0.125, scheme=scheme)
    used = [*range(8)] if scheme == "explicit" else [*range(1, 8), 7]
    np.testing.assert_allclose(np.diff(sol.x[0]), 0.125 * np.array(used))
    assert (sol.backend == "compiled") == (way != "in Python")


def test_a_table_that_is_too_short_raises_its_own_error():
    table = np.arange(5.0)
    with pytest.raises(IndexError, match="index 5"):
        ls.simulate(ls.SDE(lambda t, x: table[int(t / 0.125)] - x), 0.0, (0, 1), 0.125)


def complains(text):
    def function(x):
        if x > 1:
            raise ValueError(text)
        return 0.0

    return function


@pytest.mark.parametrize(
    "function",
    [
        math.atanh,
        math.asin,
        math.acos,
        lambda x: math.log1p(-x),
        lambda x: math.log(1 - x),
        lambda x: math.sqrt(1 - x),
        lambda x: math.acosh(2 - x),
        lambda x: math.gamma(1 - x),
        lambda x: math.pow(1 - x, 0.5),
        complains("expected a number between -1 and 1, got 2.0"),
        complains("expected argument value > -1, got -2.0"),
    ],
)
def test_a_point_outside_a_domain_fails_its_own_path(function):
    sde = ls.SDE(lambda t, x: function(one_by_one(x)))
    with pytest.warns(ls.PathFailureWarning):
        sol = ls.simulate(sde, [0.5, 2.0], (0, 0.01), 0.01, n_paths=2, scheme="explicit")
    assert np.isnan(sol.final).tolist() == [False, True]


class Alarm(Exception):
    pass


@pytest.mark.parametrize("error", [TimeoutError, Alarm, ValueError("math domain error")])
@pytest.mark.parametrize("same", [in_batches, one_by_one])
@pytest.mark.parametrize("call", [1, 5, 14, 30, 400])
def test_what_a_signal_handler_raises_reaches_the_caller(call, same, error):
    def handler(number, frame):
        raise error

    class Rate:
        calls = 0

        def __getattr__(self, name):  # runs as Python even under the tracer
            if name == "value":
                self.calls += 1
                if self.calls == call:
                    signal.raise_signal(signal.SIGINT)
            return 1.0 if name == "value" else object.__getattribute__(self, name)

    rate = Rate()
    signal.signal(signal.SIGINT, handler)
    with pytest.raises(error if isinstance(error, type) else ValueError):
        ls.simulate(ls.SDE(lambda t, x: -rate.value * same(x)), 1.0, (0, 1), 0.001)
    assert rate.calls == call

"""A function that reads what its earlier calls stored is refused. Caches and logs are not."""

import collections
import functools
import itertools
import math
import types

import numpy as np
import pytest
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

# Each is the set-up, and the body of a drift.
MEMORIES = {
    "list": ("h = []", "h.append(x)\nreturn -h[-101] if len(h) > 100 else -1.0"),
    "filled list": ("h = [1.0] * 500", "h.append(x)\nreturn -h[-101]"),
    "caught": ("h = []", "h.append(x)\ntry: return -h[-101]\nexcept IndexError: return -1.0"),
    "window": ("h = [1.0] * 300", "h.append(x)\nh.pop(0)\nreturn -h[0]"),
    "full deque": ("h = collections.deque([1.0] * 101, 101)", "h.append(x)\nreturn -h[0]"),
    "deque": ("h = collections.deque([], 99)", "h.append(x)\nreturn -h[0] if len(h) == 99 else 0"),
    "shift": ("h = np.ones(200)", "h[1:] = h[:-1]\nh[0] = x\nreturn -h[-1]"),
    "roll": ("o.h = np.ones(200)", "o.h = np.roll(o.h, 1)\no.h[0] = x\nreturn -o.h[-1]"),
    "ring": ("h = np.ones(150); o.n = 0", "h[o.n % 150] = x\no.n += 1\nreturn -h[o.n % 150]"),
    "by step": ("h = np.ones(1001)", "h[int(10 * t)] = x\nreturn -h[max(int(10 * t) - 100, 0)]"),
    "dict": ("h = {}", "h[round(10 * t)] = x\nreturn -h.get(round(10 * t) - 100, 1.0)"),
    "global": ("h = 0.0", "global h\nh = 0.99 * h + 0.01 * x\nreturn -h"),
    "count": ("o.n = 0", "o.n += 1\nreturn -x if o.n < 500 else 1 - x"),
    "latch": ("o.on = False", "if 55 < t < 60: o.on = True\nreturn o.on - x"),
    "last time": ("o.t = 0.0", "o.t, dt = t, t - o.t\nreturn -x * dt"),
    "once a step": (
        "o.t = -1; h = np.ones(80)",
        "if t != o.t:\n o.t = t\n h[1:] = h[:-1]\n h[0] = x\nreturn -h[-1]",
    ),
}
# Only a run shows these.
LATE = {
    "untraceable": ("h = []", "h.append(one_by_one(x))\nreturn -h[-901] if len(h) > 900 else -1.0"),
    "batched": ("h = []", "h.append(np.mean(in_batches(x)))\nreturn -x + (len(h) > 900)"),
    "iterator": ("h = itertools.count()", "return -x + (next(h) > 3 if 55 < t < 60 else 0)"),
    "rare latch": (
        "o.on = False",
        "if 57.25 < t < 57.35: o.on = True\nreturn o.on - one_by_one(x)",
    ),
}
HARMLESS = {
    "log": ("h = []", "h.append((t, x))\nreturn -x"),
    "logs": ("h = {'t': [], 'x': []}", "h['t'].append(t)\nh['x'].append(x)\nreturn -x"),
    "deque": ("h = collections.deque([], 9)", "h.append(x)\nreturn -x"),
    "short log": ("h = []", "if len(h) < 50 and x > 0: h.append(x)\nreturn -x"),
    "array log": ("h = np.zeros(500); o.n = 0", "h[o.n % 500] = x\no.n += 1\nreturn -x"),
    "count": ("n = 0", "global n\nn += 1\nif n % 10**6 == 0: print(n)\nreturn -x"),
    "record": ("o.top = 0.0", "o.top = max(o.top, x)\no.last = t, x\nreturn -x"),
    "lazy": ("o.k = None", "if o.k is None: o.k = math.cos(0)\nreturn -o.k * x"),
    "lazy table": ("h = {}", "if 'k' not in h: h['k'] = np.ones(3)\nreturn -h['k'][0] * x"),
    "lazy branch": ("o.k = None", "if x < 0: return -x\nif o.k is None: o.k = 1\nreturn -o.k * x"),
    "last call": ("o.t = o.k = -1.0", "if t != o.t: o.t, o.k = t, 1.0 + (t < 0)\nreturn -o.k * x"),
    "cache": ("k = functools.lru_cache(lambda t: 1.0)", "return -k(t) * x"),
    "scratch": ("h = np.eye(2)", "h[0, 1] = x\nreturn 1 - (h @ [1, 1])[0]"),
}
HARMLESS_IN_PYTHON = {
    "memo": ("h = {}", "if t not in h: h[t] = 1.0\nreturn -h[t] * x"),
    "log once": ("h = [0]", "if h[-1] != t: h.append(t)\nreturn -x"),
}


def drift_of(setup, body):
    modules = (collections, functools, itertools, math)
    scope = {"np": np, "o": types.SimpleNamespace(), **{m.__name__: m for m in modules}}
    scope |= {"in_batches": in_batches, "one_by_one": one_by_one}
    exec(f"{setup}\ndef drift(t, x):\n " + body.replace("\n", "\n "), scope)
    return scope["drift"]


def run(drift):
    return ls.simulate(ls.SDE(drift, 0.5), 1.0, (0, 100), 0.1, seed=1, n_paths=2)


@pytest.mark.parametrize("name", MEMORIES)
def test_memory_is_refused_before_the_run(name):
    with pytest.raises(ValueError, match=r"drift.*keeps state.*stored.*past\(t - 1\)"):
        run(drift_of(*MEMORIES[name]))


def test_memory_in_a_closure_is_refused_with_its_line():
    past = []

    def drift(t, x):
        past.append(x)
        return -past[-101] if len(past) > 100 else -1.0

    line = drift.__code__.co_firstlineno + 2
    with pytest.raises(ValueError, match=rf"its earlier calls stored \(.*:{line}\)"):
        run(drift)


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
@pytest.mark.parametrize("name", LATE)
def test_memory_that_only_the_run_shows_is_refused(name):
    with pytest.raises(ValueError, match=r"drift.*keeps state"):
        run(drift_of(*LATE[name]))


def test_memory_that_another_function_writes_is_refused():
    last = types.SimpleNamespace(time=-1.0)

    def reset(t, x):
        last.time = t
        return 0.0

    event = ls.Event(when=lambda t, x: x > 1, then=reset)
    sde = ls.SDE(lambda t, x: np.tanh(t - last.time), 0.5, events=[event])
    with pytest.raises(ValueError, match=r"drift.*keeps state.*another function"):
        ls.simulate(sde, 0.0, (0, 10), 0.1, seed=1)


@pytest.mark.parametrize("name", HARMLESS)
def test_a_log_or_a_cache_compiles(name):
    drift = drift_of(*HARMLESS[name])
    for _ in range(2):  # cold and warm
        np.testing.assert_allclose(run(drift).x, run(lambda t, x: -x).x, atol=1e-11)


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
@pytest.mark.parametrize("name", HARMLESS_IN_PYTHON)
def test_a_log_or_a_cache_that_is_read_runs(name):
    found = run(drift_of(*HARMLESS_IN_PYTHON[name]))
    np.testing.assert_allclose(found.x, run(lambda t, x: -x).x, atol=1e-9)

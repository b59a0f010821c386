"""A loop over a number is traced a few times, and always gives the graph that a new trace would."""

import collections
import dataclasses
import functools
import importlib
import math
import sys
import types

import numpy as np
import pytest

import levysde as ls
from levysde import _core
from levysde.tracing import sweeps
from levysde.tracing.calling import UserFunction
from levysde.tracing.tracer import run_on_symbols

RATE, SHARED, WEIGHTS = 0.0, {}, np.zeros(3)
CONFIG = types.ModuleType("config")
Pair = collections.namedtuple("Pair", "a b")
PLAIN = [0.31, 0.47, 0.59, 0.73, 0.83, 0.97]
# Values that fold, collide with a constant, turn a branch or leave the reals, and another type.
AWKWARD = [1.0, 0.3, 0.0, -0.0, 0.4, -1.0, 2.0, 0.5, -0.7, 3.0, math.inf, 1e-320, 2, 3, 5, 0, 0.6]


@dataclasses.dataclass
class Spring:
    k: float

    def __call__(self, t, x):
        return -self.k * x


class Well:
    depth = 1.0

    def __init__(self, a):
        self.a, self.rng = a, np.random.default_rng()

    @property
    def twice(self):
        return 2 * self.a

    def force(self, x):
        return self.twice * x - self.depth * x**3

    def drift(self, t, x):
        return self.force(x)


def helper(x):
    return RATE * x


def in_global(a):
    globals()["RATE"] = a
    return lambda t, x: helper(x) - x[0] ** 3


def in_dict(a):
    SHARED["a"] = a
    return lambda t, x: SHARED["a"] * x


def in_array(a):
    WEIGHTS[:] = a, 2.5, a / 7
    return lambda t, x: WEIGHTS[0] * x - WEIGHTS[1:] * x**3


def in_module(a):
    CONFIG.a = a
    return lambda t, x: CONFIG.a * x


def in_class(a):
    Well.depth = a
    return Well(1.5).drift


def by_name(a):
    CONFIG.b = a
    return lambda t, x: getattr(CONFIG, "ab"[1]) * x


def in_helper(a):
    globals()["chosen"] = np.sin if a < 0.5 else np.cos
    return lambda t, x: chosen(x)  # noqa: F821


def unpacked(a):
    p = np.array([a, 2.5])

    def drift(t, x):
        k, c = p
        return np.array([x[1], -k * x[0] - c * x[1]])

    return drift


def caught(a):
    def drift(t, x):
        try:
            return x / math.sqrt(a)
        except ValueError:
            return -x

    return drift


ONCE = {
    "closure": lambda a: lambda t, x: a * x - x**3,
    "default": lambda a: lambda t, x, a=a: a * x,
    "keyword": lambda a: lambda t, x, *, a=a: x / a,
    "partial": lambda a: functools.partial(lambda p, t, x: p.a * x - p.b, Pair(a, 2.5)),
    "arithmetic": lambda a: lambda t, x: (a**2 / 3 - math.exp(a)) * x + np.tanh(a) * float(a),
    "branches": lambda a: lambda t, x: [-a * x[0] if x[1] > a else a, max(x[0], a)],
    "sign": lambda a: lambda t, x: a * x if a > 0 else x**2,
    "numpy": lambda a: lambda t, x: np.where(x > a, np.maximum(x, a), abs(x) ** a),
    "power": lambda a: lambda t, x: [ls.signed_power(x[0], a), a**0.5 * x[1]],
    "table": lambda a: (
        lambda t, x: np.interp(a * x, [0, 1, 2], [1, 0, 3]) + np.interp(t, [0, 1], [2, 5])
    ),
    "matrix": lambda a: lambda t, x: a * (np.array([[0, 1.5], [-2.5, 0]]) @ x),
    "object": Spring,
    "method": lambda a: Well(a).drift,
    **{f.__name__: f for f in (in_global, in_dict, in_array, in_module, unpacked, caught)},
}
ANEW = {
    "count": lambda a: lambda t, x: sum(x**k for k in range(int(min(10 * a, 12)))) + 0 * x,
    "entries": lambda a: lambda t, x: np.array([[0, a], [-a, 0]]) @ x,
    "knots": lambda a: lambda t, x: np.interp(x, [0, 1], [a, 2]),
    **{f.__name__: f for f in (in_class, by_name, in_helper)},
}


@pytest.fixture
def traces(monkeypatch):
    made = []
    sweeps._sweep.cache_clear()
    monkeypatch.setattr(Well, "depth", 1.0)
    monkeypatch.setattr(sweeps, "run_on_symbols", lambda *a: made.append(1) or run_on_symbols(*a))
    return made


def outcome(trace, function):
    graph = _core.Graph()
    with np.errstate(all="ignore"):
        attempt = trace(graph, UserFunction("drift", function, (2,)), [0.0, 1.0], 2)
    values = graph.evaluate(attempt.nodes, np.array([0.2, 0.9]), np.array([[0.7, -2], [3, 0.1]]))
    return sweeps._outcome(attempt, graph), values.tobytes()


@pytest.mark.parametrize("kind", [float, np.float64])
@pytest.mark.parametrize("name", [*ONCE, *ANEW])
def test_a_repeat_is_what_a_new_trace_would_be(traces, name, kind):
    for k, a in enumerate([*PLAIN, *AWKWARD, *PLAIN]):
        function = (ONCE | ANEW)[name](kind(a) if type(a) is float else a)
        assert outcome(sweeps.trace_or_repeat, function) == outcome(run_on_symbols, function), a
        if k == len(PLAIN) - 1:  # the first two values, and the second again to record it
            assert (len(traces) == 3) == (name in ONCE)


def test_a_loop_of_runs_keeps_its_bits(traces):
    def run(a):
        sde = ls.SDE(lambda t, x: a * x - x**3, lambda t, x: a * np.cos(x), ls.Stable(1.5), a)
        return ls.simulate(sde, 0.5, (0, 1), 0.05, n_paths=3, seed=1).x.tobytes()

    in_a_loop = [run(a) for a in PLAIN]
    assert len(traces) == 2 * 3
    for a, found in zip(PLAIN, in_a_loop, strict=True):
        sweeps._sweep.cache_clear()
        assert run(a) == found


def test_a_reloaded_module_takes_effect_where_no_probe_looks(traces, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(sys.modules, "forcing", module := types.ModuleType("forcing"))
    for height in 1, 1, 1, 20:
        source = f"def push(t):\n    return {height} * (0.6 < t < 0.62)\n"
        (tmp_path / "forcing.py").write_text(source)
        importlib.reload(module)
        sol = ls.simulate(ls.SDE(lambda t, x: module.push(t)), 0.0, (0, 1), 1 / 128)
        assert sol.final[0] == pytest.approx(3 * height / 128)
    assert len(traces) == 4

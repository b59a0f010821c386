"""What tracing costs, what it leaves behind, and what it says when it gives up."""

import bisect
import collections
import contextlib
import datetime
import gc
import inspect
import math
import operator
import threading
import types

import numpy as np
import pytest
from scipy import interpolate, sparse, special
from scipy.spatial.transform import Rotation
from tests.uncompiled import one_by_one

import levysde as ls
from levysde.graph.symbols import Symbol
from levysde.model.compiled import compile_model
from levysde.tracing.interpreter import bytecode


def traced(drift, dim=None):
    return compile_model(ls.SDE(drift, dim=dim), (0.0, 2.0), np.ones((1, dim or 1)), warn=False)


def at(model, t, x):
    return model.graph.evaluate(model.drift, np.array([t]), np.reshape(x, (-1, 1)))[:, 0]


def test_an_if_in_a_loop_costs_in_proportion_to_the_components():
    def drift(t, x):
        out, total = np.zeros(len(x)), 0.0
        for i in range(len(x)):
            if x[i] < 0:
                continue
            total += math.sqrt(x[i])  # would raise in the arm that is not taken
            out[i] = total if x[i] < 1 or x[i - 1] > 1 else -x[i]
        return out

    small, large = traced(drift, 50), traced(drift, 100)
    assert large.backend == "compiled"
    assert max(large.drift) < 2.1 * max(small.drift)  # nodes are numbered as they are made
    x = np.random.default_rng(0).normal(0.5, 1, 100)
    np.testing.assert_allclose(at(large, 0.0, x), drift(0.0, x), rtol=1e-13)


def test_a_branch_on_t_runs_as_a_polynomial_with_varying_coefficients_does():
    def branching(t, x):
        if t < 0.5:
            return x - x**3
        return 0.3 - 2 * x**3

    early = ls.of_time(lambda t: float(t < 0.5))
    tabled = ls.models.polynomial(
        [lambda t: 0.3 * (1 - early(t)), early, 0, lambda t: early(t) - 2], [1.0]
    )

    def final(sde):
        return ls.simulate(sde, 1.0, (0, 1), 0.01, n_paths=200, seed=1).final

    # The fused kernel and the general one round differently, as the last line shows.
    expected = final(tabled)
    np.testing.assert_array_equal(final(ls.SDE(branching, 1.0)), expected)
    general = final(ls.SDE(lambda t, x: branching(t, x) if x < 1e9 else 0.0, 1.0))
    assert 0 < np.abs(general - expected).max() < 1e-8


def test_a_large_sparse_matrix_may_be_an_attribute_or_a_constant():
    grid = types.SimpleNamespace(D=sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(1024, 1024)))
    model, x = traced(lambda t, x: grid.D @ x, 1024), np.sin(np.arange(1024.0))
    assert model.backend == "compiled"
    np.testing.assert_allclose(at(model, 0.0, x), grid.D @ x, atol=1e-14)
    noise = sparse.csr_matrix([[1.0, 0.0], [0.5, 2.0]])
    sol = ls.simulate(ls.SDE(diffusion=noise, dim=2), [0, 0], (0, 1), 1, dB=np.ones((1, 1, 2)))
    assert sol.final.tolist() == [[1, 2.5]]


def test_numba_s_decorators():
    numba = pytest.importorskip("numba")

    @numba.vectorize
    def positive_part(x):
        return x if x > 0 else 0.0

    @numba.njit
    def lorenz(t, x):
        out = np.empty(3, dtype=numba.float64)
        for i in numba.prange(3):
            out[i] = (10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - x[2])[i]
        return out

    @numba.guvectorize("(n)->(n)")
    def reverse(x, out):
        out[:] = x[::-1]

    def drift(t, x):
        out = np.empty(3)
        reverse(x, out)
        return lorenz(t, x) + positive_part(out)

    model = traced(drift, 3)
    assert model.backend == "compiled"
    assert at(model, 0.0, [1.0, -2.0, 3.0]).tolist() == [-27, 27, -4]
    assert traced(lorenz, 3).backend == "compiled"


class Keeper:
    """Every way to keep a value."""

    def __init__(self):
        self.log, self.table, self.buffer = [], {}, np.zeros(2, dtype=object)
        self.recent, self.wrapped = collections.deque(maxlen=2), collections.UserList()
        self.counts = collections.defaultdict(int)


def in_a_global(keeper, x):
    global KEPT
    KEPT = x


def in_a_class(keeper, x):
    class Local:
        keeper.log.append(x)


def before_an_obstacle(keeper, x):
    keeper.flux = x
    one_by_one(x)


KEEPING = {
    "attribute": lambda k, x: setattr(k, "flux", x),
    "vars": lambda k, x: vars(k).update(flux=x),
    "list": lambda k, x: k.log.append(x),
    "list, unbound": lambda k, x: list.append(k.log, x),
    "list, in order": lambda k, x: bisect.insort(k.log, x),
    "list, added to": lambda k, x: operator.iadd(k.log, [x]),
    "list, by map": lambda k, x: [*map(k.log.append, [x])],
    "dict": lambda k, x: k.table.__setitem__("flux", x),
    "dict, by operator": lambda k, x: operator.setitem(k.table, "flux", x),
    "key": lambda k, x: k.counts[x > 0],
    "array": lambda k, x: k.buffer.fill(x),
    "array, as out": lambda k, x: np.add(x, [0, 1], out=k.buffer),
    "array, by place": lambda k, x: np.place(k.buffer, [True, False], [x]),
    "deque": lambda k, x: k.recent.append(x),
    "UserList": lambda k, x: k.wrapped.append(x),
    "global": in_a_global,
    "class": in_a_class,
    "obstacle": before_an_obstacle,
}


@pytest.mark.parametrize("newer", [False, True])
@pytest.mark.parametrize("way", KEEPING)
def test_no_symbol_is_left_behind(way, newer, monkeypatch):
    if newer:
        monkeypatch.setattr(bytecode, "_NEWEST", (3, 9))
    keeper, keep, seen = Keeper(), KEEPING[way], []

    def drift(t, x):
        keep(keeper, x)
        return -x

    def look(*_):
        """Look before the probes on floats overwrite the evidence."""
        for holder in vars(keeper).values():
            parts = [*holder, *getattr(holder, "values", list)()] if np.iterable(holder) else []
            seen.extend([holder, *parts, globals().get("KEPT")])
        return sample(*_)

    sample = ls.tracing.backends.sample
    monkeypatch.setattr(ls.tracing.backends, "sample", look)
    assert at(traced(drift), 0.0, 2.0) == -2
    assert seen
    assert not any(isinstance(value, Symbol) for value in seen)


def test_another_thread_sees_nothing_of_a_trace():
    box, inside, looked = types.SimpleNamespace(out=np.zeros(2)), [], []
    usual = math.exp, np.zeros, np.array, max

    def look():
        looked.append((math.exp, np.zeros, np.array, max) == usual and box.out.dtype == float)
        looked.append(traced(lambda t, x: math.exp(x) if x > 0 else 0.0).backend == "compiled")

    class Gate:
        """The interpreter leaves __getattr__ to Python, so this runs in the midst of the trace."""

        def __getattr__(self, name):
            if name == "rate" and not inside:
                inside.append(box.out.tolist())
                thread = threading.Thread(target=look)
                thread.start()
                thread.join(10)
            return 2.0 if name == "rate" else object.__getattribute__(self, name)

    gate = Gate()

    def drift(t, x):
        box.out[0] = math.exp(x[1])
        box.out[1] = gate.rate * max(x[0], 0)
        return box.out

    assert at(traced(drift, 2), 0.0, [3.0, 0.0]).tolist() == [1, 6]
    assert (inside, looked) == ([[0, 0]], [True, True])


def in_a_helper(x):
    return special.lambertw(x * x).real  # here


def unbounded(t, x):
    while x > 1:  # here
        x = x / 2  # here
    return x


def integers(t, x):
    out = np.array([0])
    out[0] = x  # here
    return out[0]


def suppresses(t, x):
    with contextlib.suppress(ValueError):  # here
        return math.sqrt(x)
    return 0.0


def with_a_class(t, x):
    class Rates:  # here
        decay = 2

    return -Rates.decay * x


def doses(t, x):
    for n in range(int(t) + 1):  # here
        x -= math.exp(n - t)
    return x


def rotates(t, x):
    return Rotation.from_rotvec([x, 1 + x, x * x]).apply([1, 0, 0])[0]  # here


def rebuilds_a_table(t, x):
    return interpolate.interp1d([0, 1], [0, t], fill_value="extrapolate")(x)  # here


def dates(t, x):
    return datetime.timedelta(days=x).days  # here


@pytest.mark.parametrize(
    ("drift", "culprit", "cause", "cure"),
    [
        (lambda t, x: in_a_helper(x), in_a_helper, "lambertw() on the state", "np.interp"),
        (unbounded, None, "loops until a condition on the state", "range(20)"),
        (integers, None, "array of integers", "dtype=float"),
        (suppresses, None, "with block", "try and except"),
        (with_a_class, None, "kind of statement", None),
        (doses, None, "changes with t", "of_time"),
        (rotates, None, "from_rotvec() on the state", None),
        (rebuilds_a_table, None, "interp1d() on the state", None),
        (dates, None, "timedelta() on the state", None),
    ],
)
def test_the_warning_gives_the_place_and_only_a_cure_that_applies(drift, culprit, cause, cure):
    with pytest.warns(ls.SlowModelWarning) as caught:
        traced(drift).warn_if_slow()
    message = str(caught[0].message)
    lines, first = inspect.getsourcelines(culprit or drift)
    places = [f"({__file__}:{n})" for n, line in enumerate(lines, first) if "# here" in line]
    assert any(place in message for place in places), message
    assert cause in message
    advice = message.partition("Python is called once")[2].partition(".")[2]
    assert cure in advice if cure else not advice


def test_a_newer_python_compiles_plain_numpy_and_runs_the_rest(monkeypatch):
    monkeypatch.setattr(bytecode, "_NEWEST", (3, 9))
    rate = 2.0
    assert traced(lambda t, x: [np.sin(x[1]), -rate * x[0] ** 3], 2).backend == "compiled"
    model = traced(lambda t, x: math.exp(x) if x > 0 else 0.0)
    with pytest.warns(ls.SlowModelWarning, match="Python is newer.*Upgrade"):
        model.warn_if_slow()
    assert at(model, 0.0, 1.0) == math.e


def test_a_compiled_model_holds_no_symbol():
    model = traced(lambda t, x: datetime.timedelta(days=t).days - x)
    assert at(model, 1.5, 0.0) == 1
    held, pending = {}, [model]
    while pending:
        part = pending.pop()
        is_shared = isinstance(part, type | types.ModuleType) or (
            type(part) is dict and "__builtins__" in part
        )
        if id(part) not in held and not is_shared:
            held[id(part)] = part
            pending += gc.get_referents(part)
    kinds = {type(part) for part in held.values()}
    assert types.FunctionType in kinds
    assert Symbol not in kinds


def by_a_mask(t, x):
    x[x > 1] = 0
    return 0.8 - x


def by_an_if(t, x):
    if x[0] > 1e6:
        x[0] = 0
    return 0.8 - x


def through_a_view(t, x):
    voltage = x[:1]
    voltage[voltage > 1] -= 1
    return [one_by_one(x[1]), -x[0]]


@pytest.mark.parametrize("drift", [by_a_mask, by_an_if, through_a_view])
def test_a_reset_inside_a_coefficient_points_to_events(drift):
    with pytest.warns(UserWarning, match=r"drift assigns to x .*interpreter.py:\d+.*levysde.Event"):
        traced(drift, 2)
    traced(lambda t, x: drift(t, x.copy()), 2)


def test_an_event_may_assign_to_its_state():
    def reset(t, x):
        x[x > 1] = 0
        return x

    sde = ls.SDE([1.0, 0.0], dim=2, events=ls.Event(when=lambda t, x: x[0] > 1, then=reset))
    assert ls.simulate(sde, [0, 0], (0, 1.5), 0.01).final[0, 0] < 0.6

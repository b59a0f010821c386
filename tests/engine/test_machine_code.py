"""Machine code gives the interpreter's bits, and is made only when it pays."""

import collections
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levysde as ls
from levysde import _core
from levysde.engine import machine_code
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.machine_code import packets
from levysde.engine.runner import Runner
from levysde.model.compiled import compile_model
from levysde.model.rules import Rules, Update

pytest.importorskip("llvmlite")
pytestmark = pytest.mark.filterwarnings("ignore::levysde.StepSizeWarning")

WELL = ls.SDE(lambda t, x: x - x**3, 0.5, ls.Stable(1.1), 0.3)
SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 1e-310, 1e300, np.inf, -np.inf, np.nan]


@pytest.fixture
def compiled(monkeypatch):
    """The listings that were compiled, starting from an empty cache."""
    from levysde.engine.machine_code import compiler

    listings, write = [], compiler.write_function
    monkeypatch.setattr(compiler, "write_function", lambda one: listings.append(one) or write(one))
    monkeypatch.setattr(machine_code, "_known", collections.OrderedDict())
    monkeypatch.delenv("LEVYSDE_JIT", raising=False)
    return listings


def both_ways(call):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine_code, "_WORTH_SCALAR_CODE", 1)  # which a lone path then always takes
        for setting in ("off", "on"):
            patch.setenv("LEVYSDE_JIT", setting)
            yield call()


def assert_same_bits(a, b):
    a, b = (np.where(np.isnan(values), np.nan, values) for values in (a, b))
    np.testing.assert_array_equal(a.view(np.uint64), b.view(np.uint64))


def values_of(build, rows):
    """Run `build(model, inputs)` as one step's rule, on paths that carry these rows."""
    grid = make_grid((0, 1), 1)
    model = compile_model(ls.SDE(), grid.span, np.zeros((1, 1)))
    nodes = build(model.graph, [model.carry(f"in {k}", row).node for k, row in enumerate(rows)])
    update = Update([(model.carry(f"out {k}"), model.expr(node)) for k, node in enumerate(nodes)])
    job = Job(model, grid, rules=[lambda *_: Rules(after=[update])])
    with Runner(0) as runner:
        return runner.advance(job, Share(range(len(rows[0])), np.zeros((1, 1)))).carried


@pytest.mark.parametrize("n_paths", [1, 2, None])
def test_every_operation_at_special_values(n_paths, compiled):
    def every_operation(graph, inputs):
        return [graph.apply(op, *inputs[: _core.arity(op)]) for op in _core.Op]

    rows = np.array(np.meshgrid(SPECIAL, SPECIAL, SPECIAL)).reshape(3, -1)
    picks = [rows] if n_paths is None else [rows[:, k : k + n_paths] for k in range(0, 1300, 67)]
    for pick in picks:
        assert_same_bits(*both_ways(lambda pick=pick: values_of(every_operation, pick)))
    assert len(compiled) == 1
    assert set(packets.INLINE) <= set(_core.Op.__members__)


# A NaN's sign is not promised, and copysign would show it.
OPERATIONS = st.sampled_from([op for op in _core.Op if op.name != "copysign"]) | st.sampled_from(
    [_core.Op[name] for name in ("add", "subtract", "multiply", "less", "where", "maximum")]
)


@settings(max_examples=25)
@given(
    st.lists(st.tuples(OPERATIONS, *[st.integers(1, 8)] * 3), min_size=5, max_size=40),
    st.sampled_from([1, 3, 50]),
)
def test_random_graphs(steps, n_paths):
    def build(graph, inputs):
        nodes = [*inputs, graph.time(), *map(graph.constant, (0.5, -3.0, 2.0))]
        for op, *back in steps:
            nodes.append(graph.apply(op, *(nodes[-k] for k in back[: _core.arity(op)])))
        return nodes[8::3]

    rows = np.random.default_rng(len(steps)).standard_cauchy((4, n_paths))
    assert_same_bits(*both_ways(lambda: values_of(build, rows)))


def swirl(t, x):
    return [np.sin(x[1]) - x[0] ** 3, t * x[0] - x[1] ** 3]


PROBLEMS = {
    "polynomial": (ls.paper.example1(), 1.0, "semi-implicit"),
    "hard lanes": (ls.SDE(lambda t, x: -np.sinh(x), levy=ls.Stable(0.5)), 0.0, "semi-implicit"),
    "failures": (WELL, 1.0, "explicit"),
    "domain": (ls.SDE(lambda t, x: 1 - x, 1.0, domain=(0, 9)), 1.0, "milstein"),
    "system": (ls.SDE(swirl, 0.3, ls.Stable(0.8), dim=2), [1.0, 0.0], "semi-implicit"),
    "splitting": (ls.SDE(swirl, 0.3, ls.Stable(0.8), dim=2), [1.0, 0.0], "splitting"),
    "rotation": (
        ls.SDE(swirl, None, ls.Stable(1.5), lambda t, x: [[-x[1]], [x[0]]], dim=2, marcus=True),
        [1.0, 0.0],
        "tamed",
    ),
}


@pytest.mark.parametrize("n_paths", [1, 5, 70])
@pytest.mark.parametrize("name", PROBLEMS)
def test_whole_runs(name, n_paths, compiled):
    sde, x0, scheme = PROBLEMS[name]
    options = {"n_paths": n_paths, "seed": 2, "scheme": scheme, "on_failure": "ignore"}
    dt = 1 / 1201 if name == "polynomial" else 0.1
    span = (0, 1201 * dt)
    for saving in ({"save_noise": True}, {"save_at": np.array([0, 3, 3.5, 700, 1201]) * dt}):
        slow, fast = both_ways(
            lambda saving=saving: ls.simulate(sde, x0, span, dt, **options, **saving)
        )
        for field in ("x", "final", "failed_at", "dB", "dL"):
            if getattr(slow, field) is not None:
                assert_same_bits(getattr(slow, field), getattr(fast, field))
        np.testing.assert_array_equal(slow.status, fast.status)
    assert compiled


@pytest.mark.filterwarnings("ignore::levysde.EstimateWarning")
@pytest.mark.parametrize("n_paths", [10, 300])
def test_studies(n_paths):
    options = {"n_paths": n_paths, "seed": 3}

    def results():
        exits = ls.first_exit(WELL, -1.0, (-2, 0), 0.01, t_max=200, **options)
        study = ls.strong_convergence(WELL, 1.0, (0, 1), [1 / 4, 1 / 8, 1 / 16], p=0.5, **options)
        return np.concatenate([exits.times, study.errors])

    assert_same_bits(*both_ways(results))


@pytest.mark.parametrize("save", [None, lambda t, x: x[::-1], lambda t, x: x[0]])
def test_a_lone_path_is_saved_as_among_many(save):
    sde = ls.SDE(lambda t, x: (x[1], -x[0]), 1.0, dim=2)

    def first_path(n_paths):
        sol = ls.simulate(sde, [0, 1], (0, 6), 0.005, n_paths=n_paths, save=save, seed=1)
        return (sol.saved if save else sol.x)[0]

    among_many = first_path(3)
    for alone in both_ways(lambda: first_path(1)):
        assert_same_bits(alone, among_many)


def sweep(values, **options):
    for a in values:
        ls.simulate(ls.SDE(lambda t, x, a=a: a * x - x**3, a / 3), 0.5, (0, 50), 0.001, **options)


def test_a_sweep_compiles_once_when_it_has_earned_it(compiled):
    sweep([0.7], save_at=50)
    assert not compiled
    sweep(np.linspace(0.11, 1.9, 100), save_at=50)
    sweep([0.4])
    assert len(compiled) == 1


@pytest.mark.filterwarnings("ignore::levysde.EstimateWarning")
def test_a_distant_horizon_is_no_reason_to_compile(compiled):
    ls.first_exit(ls.SDE(diffusion=1.0), 0, (-1, 1), 0.01, t_max=1e7, n_paths=50)
    assert not compiled


def run_script(script, setting):
    environment = {**os.environ, "LEVYSDE_JIT": setting}
    head = "import sys, levysde as ls; sde = ls.SDE(lambda t, x: x - x**3, 1.0)\n"
    command = [sys.executable, "-c", head + script]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False)


def test_a_small_run_does_not_load_llvm_and_a_long_one_does():
    script = """
for end in 1, 1e5:
    ls.simulate(sde, 0, (0, end), 0.01, save_at=end)
    print("llvmlite" in sys.modules)"""
    assert run_script(script, "").stdout.split() == ["False", "True"]


@pytest.mark.parametrize("setting", ["auto", "on"])
def test_without_llvmlite(setting):
    script = "sys.modules['llvmlite'] = None; print(ls.simulate(sde, 0, (0, 1e4), 0.01).ok)"
    result = run_script(script, setting)
    assert "True" in result.stdout if setting == "auto" else "Install llvmlite" in result.stderr


def test_the_interpreter_takes_over_if_llvm_refuses(compiled, monkeypatch):
    expected = ls.simulate(WELL, 1, (0, 1e4), 0.01, save_at=1e4, seed=1).final
    monkeypatch.setattr(machine_code, "_known", collections.OrderedDict())
    asked = []
    monkeypatch.setattr(
        "levysde.engine.machine_code.compiler.write_function", lambda _: asked.append(1) or "?"
    )
    assert ls.simulate(WELL, 1, (0, 1e4), 0.01, save_at=1e4, seed=1).final == expected
    assert asked


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs SIGALRM")
def test_interruptions_of_llvm_are_raised_and_leave_no_crash():
    """The signal comes while its library loads, and then while it compiles."""
    script = """
import ctypes, gc, os, signal, time
def interrupt(owner, name, error):
    def handler(*_):
        raise error
    def once(*arguments, real=getattr(owner, name), **options):
        setattr(owner, name, real)
        os.kill(os.getpid(), signal.SIGALRM)
        time.sleep(0.1)
        return real(*arguments, **options)
    signal.signal(signal.SIGALRM, handler)
    setattr(owner, name, once)
    try:
        ls.simulate(sde, 0, (0, 1), 0.01)
    except error as caught:
        kept = caught
        print(type(kept).__name__)
ls.simulate, ls.Solution
interrupt(ctypes, "CDLL", TimeoutError)
import threading
[thread.join() for thread in threading.enumerate()[1:]]
import llvmlite.binding as llvm
interrupt(llvm.ExecutionEngine, "finalize_object", KeyboardInterrupt)
gc.collect()
print(ls.simulate(sde, 0, (0, 1), 0.01).ok)"""
    result = run_script(script, "on")
    assert result.stdout.split() == ["TimeoutError", "KeyboardInterrupt", "[", "True]"], result
    assert result.returncode == 0


def test_beside_numba():
    """They share one LLVM, whose oldest version each sets up differently."""
    pytest.importorskip("numba")
    script = """
import numba
for power in 2, 3:
    print(numba.njit(lambda x: x**power)(2))
    print(ls.simulate(sde, 0, (0, 1), 0.1, n_paths=power**4).ok.all())"""
    assert run_script(script, "on").stdout.split() == ["4", "True", "8", "True"]


def test_a_wrong_setting_is_named(monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", "yes")
    with pytest.raises(ValueError, match="LEVYSDE_JIT must be auto, on or off, got 'yes'"):
        ls.simulate(WELL, 0, (0, 1), 0.1)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("pool", ["threads", "fork", "spawn"])
def test_pools(pool, compiled, monkeypatch):
    if pool not in ("threads", *multiprocessing.get_all_start_methods()):
        pytest.skip("this platform can't start processes so")

    def final(**options):
        return ls.simulate(WELL, 1, (0, 1), 0.01, n_paths=1000, seed=1, **options).final

    monkeypatch.setenv("LEVYSDE_JIT", "on")
    context = None if pool == "threads" else multiprocessing.get_context(pool)
    expected = None if pool == "threads" else final(threads=3)  # so that a fork inherits code
    with ProcessPoolExecutor(2, context) if context else ThreadPoolExecutor(4) as executor:
        found = final(executor=executor)
    assert_same_bits(found, final(threads=3) if expected is None else expected)


@pytest.mark.parametrize("n_paths", [1, 1000])
def test_ctrl_c(n_paths, monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", "on")
    threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        ls.simulate(WELL, 1, (0, 1e8), 0.01, n_paths=n_paths, save_at=1e8)

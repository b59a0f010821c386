"""Calls from several Python threads at once, after a fork, and while the interpreter ends."""

import multiprocessing
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

pytestmark = [
    pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning"),
    pytest.mark.filterwarnings("ignore:.*use of fork.. may lead to deadlocks"),
]

DRIFTS = [
    lambda t, x: x - x**3,
    lambda t, x: np.sin(t * x) - x,
    lambda t, x: -in_batches(x),
    lambda t, x: -x if one_by_one(x) > 0 else -2 * x,
]


def final_states(sde, seed):
    return ls.simulate(sde, 0.5, (0, 1), 0.02, n_paths=300, seed=seed, threads=2).final


def threaded_states(alpha):
    sde = ls.SDE(DRIFTS[0], 1.0, ls.TemperedStable(alpha))
    return ls.simulate(sde, 0.5, (0, 1), 0.01, n_paths=5000, seed=1, threads=3).final


@pytest.fixture
def eager_switching():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def test_threads_that_share_equations_and_laws_get_the_serial_results(eager_switching):
    # No other test uses these parameters, so the threads race to build the same tables.
    laws = [ls.TemperedStable(1.2345), ls.Stable(1.4321, 0.3), ls.LampertiStable(0.789)]
    equations = [ls.SDE(drift, 1.0, law) for law in laws for drift in DRIFTS]
    calls = [(sde, seed) for sde in equations for seed in range(2)]
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(lambda call: final_states(*call), calls))
    for call, result in zip(calls, results, strict=True):
        assert_array_equal(result, final_states(*call))


def in_a_fork(function, *arguments):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: theirs.send(function(*arguments)))
    child.start()
    try:
        assert ours.poll(60), "the child hangs or has died"
        return ours.recv()
    finally:
        child.kill()
        child.join()


def test_a_child_forked_after_a_threaded_run_gets_the_same_result():
    expected = threaded_states(1.3)
    assert_array_equal(in_a_fork(threaded_states, 1.3), expected)


def test_a_child_forked_while_another_thread_builds_tables_and_runs_works():
    expected, done = threaded_states(1.3), threading.Event()

    def keep_busy():
        for alpha in np.linspace(1.1, 1.9, 1000):
            if not done.is_set():
                threaded_states(alpha)

    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(keep_busy)
        try:
            for _ in range(5):
                assert_array_equal(in_a_fork(threaded_states, 1.3), expected)
        finally:
            done.set()
        busy.result()


def test_forked_children_draw_different_seeds():
    def unseeded():
        return ls.simulate(ls.SDE(diffusion=1.0), 0, (0, 1), 1).final[0]

    assert len({unseeded(), in_a_fork(unseeded), in_a_fork(unseeded)}) == 3


ENDS_DURING_A_CALL = """
import sys, threading, time, warnings
import numpy as np
import levysde as ls

warnings.simplefilter("ignore")
run = lambda drift: ls.simulate(ls.SDE(drift, 1.0), 0, (0, 1), 1e-9, n_paths=999, save_at=1)

class SlowToGo:
    def __del__(self, sleep=time.sleep):
        sleep(0.3)

sys.modules["slow_to_go"] = SlowToGo()
threading.Thread(target=lambda: {call}, daemon=True).start()
time.sleep(0.7)
"""


@pytest.mark.parametrize(
    "call",
    [
        "run(lambda t, x: -x)",
        "run(lambda t, x: -np.nextafter(x, x))",
        "[ls.Stable(1.5).sample(10**6).sum() for _ in range(10**6)]",
    ],
)
def test_python_ends_cleanly_while_a_daemon_thread_is_in_a_call(call):
    script = ENDS_DURING_A_CALL.format(call=call)
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=60)
    assert (ended.returncode, ended.stderr) == (0, b"")

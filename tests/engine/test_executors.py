"""A run on an executor is the local run, bit for bit, and stops when its caller does."""

import contextlib
import dataclasses
import importlib
import math
import multiprocessing
import os
import signal
import sys
import threading
import time
import traceback
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal, assert_equal
from tests.uncompiled import in_batches, one_by_one

import levysde as ls
from levysde.engine import executors

pytestmark = [
    pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning"),
    pytest.mark.filterwarnings("ignore:.*use of fork.. may lead to deadlocks"),
]

SDE = ls.SDE(lambda t, x: x - x**3, lambda t, x: 1 + 0.1 * x, ls.TemperedStable(1.3))
RUN = {"x0": 0.5, "t_span": (0, 1), "dt": 0.05, "n_paths": 3003, "seed": 1}
ENDLESS = {"x0": 0.5, "t_span": (0, 1e7), "dt": 0.01, "save_at": 1.0, "n_paths": 3003}


@pytest.fixture(scope="module", autouse=True)
def by_value():
    # Workers can't import this module, just as they can't import a notebook.
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    yield
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@contextlib.contextmanager
def dask_client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module", params=["fork", "spawn", "threads", "dask"])
def executor(request):
    if request.param == "dask":
        pool = dask_client()
    elif request.param == "threads":
        pool = ThreadPoolExecutor(2)
    else:
        pool = ProcessPoolExecutor(2, multiprocessing.get_context(request.param))
    with pool as opened:
        yield opened


def assert_same(remote, local, names=("x", "final", "status", "failed_at", "dB", "dL")):
    for name in names:
        assert_array_equal(getattr(remote, name), getattr(local, name), err_msg=name, strict=True)


def assert_free(executor):
    """Both workers take new work. Behind an endless task this times out."""
    if isinstance(executor, Client):
        workers = executor.nthreads()
        futures = [executor.submit(os.getpid, workers=[at], pure=False) for at in workers]
    else:
        futures = [executor.submit(time.sleep, 0.01) for _ in range(2)]
    for future in futures:
        future.result(timeout=60)


def closure(rate):
    return lambda t, x: -rate * x


switch = ls.of_time(lambda t: 1.0 if t < 0.5 else -1.0)

MODELS = {
    "lambdas": ("compiled", SDE),
    "closure": ("compiled", ls.SDE(closure(3.0), 1.0, ls.Stable(1.5))),
    "of_time": ("compiled", ls.SDE(lambda t, x: switch(t) - x, 1.0)),
    "own law": ("compiled", ls.SDE(closure(1), levy=ls.FromExponent(lambda u: -(u**1.5)))),
    "vectorized": ("vectorized", ls.SDE(lambda t, x: -in_batches(x), 1.0)),
    "pointwise": ("pointwise", ls.SDE(lambda t, x: -one_by_one(x), 1.0)),
}


@pytest.mark.parametrize("name", MODELS)
def test_paths_are_those_of_a_local_run(executor, name):
    backend, sde = MODELS[name]
    options = RUN | {"n_paths": 300 if backend == "pointwise" else 3003, "save_noise": True}
    remote = ls.simulate(sde, **options, executor=executor)
    assert remote.backend == backend
    assert_same(remote, ls.simulate(sde, **options))


def powers(t, x):
    return [x, x**2]


STUDIES = {
    "expectation": lambda **how: ls.expectation(
        SDE, powers, 0.5, (0, 1), 0.05, n_paths=10_003, save_at=[0.5, 1], **how
    ),
    "multilevel": lambda **how: ls.multilevel(SDE, powers, 0.5, (0, 1), 0.25, rmse=0.02, **how),
    "first_exit": lambda **how: ls.first_exit(SDE, 0, (-1, 1), 0.02, t_max=50, n_paths=3003, **how),
    "strong_convergence": lambda **how: ls.strong_convergence(
        SDE, 0.5, (0, 1), [1 / 8, 1 / 16, 1 / 32], n_paths=1003, error="max", **how
    ),
    "invariant_measure": lambda **how: ls.invariant_measure(SDE, 0.5, 0.1, n_paths=500, **how),
}


@pytest.mark.filterwarnings("ignore::levysde.EstimateWarning")
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_is_the_local_one(executor, name, monkeypatch):
    submit, tasks = executor.submit, []
    monkeypatch.setattr(executor, "submit", lambda *a, **k: tasks.append(1) or submit(*a, **k))
    remote, local = (STUDIES[name](seed=1, executor=on) for on in (executor, None))
    assert len(tasks) > 1
    assert_equal(dataclasses.asdict(remote), dataclasses.asdict(local))


def test_each_path_gets_its_own_start_and_increments(executor):
    random = np.random.default_rng(1)
    x0, dB, dL = (random.normal(size=(1001, *shape)) for shape in [(2,), (20, 2), (20, 2)])
    sde = ls.SDE(lambda t, x: [x[1], -(x[0] ** 3)], 0.5, dim=2)
    options = {"x0": x0, "t_span": (0, 1), "dt": 0.05, "dB": dB, "dL": dL, "threads": 2}
    assert_same(ls.simulate(sde, **options, executor=executor), ls.simulate(sde, **options))


def test_long_given_increments_go_in_small_tasks(executor):
    # Dask warns of a task beyond 10 MB, which an eighth of these would be.
    dB = np.broadcast_to(np.random.default_rng(1).normal(size=1300), (8192, 1300))
    options = {"x0": 0.0, "t_span": (0, 1), "dt": 1 / 1300, "dB": dB, "save_at": 1.0}
    sde = ls.SDE(diffusion=1.0)
    assert_same(ls.simulate(sde, **options, executor=executor), ls.simulate(sde, **options))


def test_failed_paths_give_the_same_single_warning(executor):
    sde = ls.SDE(diffusion=lambda t, x: np.sqrt(x))
    with pytest.warns(ls.PathFailureWarning) as caught:
        remote, local = (ls.simulate(sde, **RUN, executor=on) for on in (executor, None))
    assert 0 < local.ok.sum() < RUN["n_paths"]
    assert_same(remote, local)
    first, second = (str(warning.message) for warning in caught)
    assert first == second


class OwnError(Exception):
    pass


class UnpicklableError(Exception):
    def __init__(self, when, where):
        super().__init__(f"lost at {when} in {where}")


def failing_in_a_task(make_error):
    caller = os.getpid(), threading.get_ident()

    def faulty_drift(t, x):
        if one_by_one(x) > -1e300 and (os.getpid(), threading.get_ident()) != caller:
            raise make_error()
        return -x

    return ls.SDE(faulty_drift, 1.0)


def test_an_error_reaches_the_caller_with_its_traceback(executor):
    with pytest.raises(OwnError, match="no good") as caught:
        ls.simulate(failing_in_a_task(lambda: OwnError("no good")), **RUN, executor=executor)
    assert "in faulty_drift" in "".join(traceback.format_exception(caught.value))
    assert_free(executor)


def test_an_error_that_cannot_travel_is_told_and_breaks_no_pool(executor):
    sde = failing_in_a_task(lambda: UnpicklableError("noon", "space"))
    with pytest.raises((UnpicklableError, RuntimeError), match="lost at noon in space"):
        ls.simulate(sde, **RUN, executor=executor)
    assert_free(executor)


def interrupt_and_go_on(executor):
    ls.simulate(SDE, **RUN, executor=executor)  # the workers are up before the signal
    timer = threading.Timer(0.7, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            ls.simulate(SDE, **ENDLESS, executor=executor)
    finally:
        timer.cancel()
    assert_free(executor)
    assert_same(ls.simulate(SDE, **RUN, executor=executor), ls.simulate(SDE, **RUN))


def test_ctrl_c_stops_the_running_tasks_too(executor):
    interrupt_and_go_on(executor)
    if isinstance(executor, Client):
        interrupt_and_go_on(executor.get_executor())
        assert_free(executor)


def test_a_large_model_is_not_sent_with_each_task(executor, monkeypatch):
    table = np.sin(np.linspace(0, 9, 1_500_000))  # beyond the size at which Dask warns
    forcing = ls.of_time(lambda t: table[int(t * 1e6)])
    sde = ls.SDE(lambda t, x: forcing(t) - x, 1.0)
    submit, sent = executor.submit, []
    monkeypatch.setattr(executor, "submit", lambda *a, **k: sent.append(a) or submit(*a, **k))
    assert_same(ls.simulate(sde, **RUN, executor=executor), ls.simulate(sde, **RUN))
    if not isinstance(executor, ThreadPoolExecutor):
        assert len(sent) > 8
        assert len(cloudpickle.dumps(sent)) < table.nbytes / 100
    if isinstance(executor, Client):
        assert not executor.list_datasets()


def test_a_worker_lost_in_mid_run_changes_nothing(tmp_path):
    caller, lost = os.getpid(), str(tmp_path / "lost")

    def force(t):
        # The first worker to near the end of a task dies there.
        if t > 0.9 and os.getpid() != caller:
            with contextlib.suppress(FileExistsError):
                os.mkdir(lost)
                os._exit(1)
        return math.cos(t)

    forcing = ls.of_time(force)
    sde = ls.SDE(lambda t, x: forcing(t) - x**3, 1.0, ls.Stable(1.5))
    options = RUN | {"dt": 2e-4, "n_paths": 1000, "save_at": [0.25, 1.0]}
    with dask_client() as client:
        remote = ls.simulate(sde, **options, executor=client)
    assert os.path.exists(lost)
    assert_same(remote, ls.simulate(sde, **options))


class Lazy(Executor):
    """Runs a task only when its result is asked for, and counts those waiting."""

    _max_workers = 3
    submitted = waiting = most_waiting = 0

    def submit(self, function, *arguments):
        def result():
            self.waiting -= 1
            return function(*arguments)

        self.submitted += 1
        self.waiting += 1
        self.most_waiting = max(self.most_waiting, self.waiting)
        future = Future()
        future.result = result
        return future


def test_the_tasks_in_flight_are_bounded():
    lazy = Lazy()
    squares = executors.map_in_order(lazy, lambda k, poll: k * k, range(1000))
    assert list(squares) == [k * k for k in range(1000)]
    assert lazy.most_waiting == 2 * 3 + 2


def test_a_model_that_cannot_be_sent_is_refused_with_a_remedy():
    lock = threading.Lock()
    sde = ls.SDE(lambda t, x: -x * (not lock.locked()))
    with pytest.raises(TypeError, match=r"can't be sent.*lock.*threads="):
        ls.simulate(sde, **RUN, executor=Lazy())


def test_a_worker_with_another_version_is_refused(monkeypatch):
    class Elsewhere(Lazy):
        def submit(self, function, *arguments):
            monkeypatch.setattr(executors._core, "VERSION", "0.0.0")
            return super().submit(function, *arguments)

    with pytest.raises(RuntimeError, match=r"worker has levysde 0\.0\.0"):
        ls.simulate(SDE, **RUN, executor=Elsewhere())


@pytest.mark.parametrize("wrong", [4, "dask", ThreadPoolExecutor, LocalCluster])
def test_what_is_no_executor_is_refused(wrong):
    with pytest.raises(TypeError, match="executor must be"):
        ls.simulate(SDE, **RUN, executor=wrong)


def test_a_module_global_that_differs_on_the_workers_is_refused(tmp_path, monkeypatch):
    (tmp_path / "swept.py").write_text("RATE = 1.0\ndef scaled(x): return RATE * x")
    monkeypatch.syspath_prepend(tmp_path)
    swept = importlib.import_module("swept")
    scaled, timed = swept.scaled, ls.of_time(swept.scaled)
    compiled = ls.SDE(lambda t, x: -scaled(x))
    called = [
        ls.SDE(lambda t, x: -scaled(one_by_one(x))),
        ls.SDE(lambda t, x: -scaled(one_by_one(t)) * in_batches(x)),
        ls.SDE(lambda t, x: timed(t)),
    ]
    options = RUN | {"n_paths": 2}
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for sde in called:
            assert_same(ls.simulate(sde, **options, executor=pool), ls.simulate(sde, **options))
        swept.RATE = 1.001
        assert_same(
            ls.simulate(compiled, **options, executor=pool), ls.simulate(compiled, **options)
        )
        for sde in called:
            with pytest.raises(ValueError, match=r"other values on a worker.*closure"):
                ls.simulate(sde, **options, executor=pool)

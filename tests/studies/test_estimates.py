"""What `first_exit`, `expectation` and `multilevel` have in common."""

import dataclasses
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure

import levysde as ls

pytestmark = pytest.mark.filterwarnings("ignore:At dt = .* the step's error")

SDE = ls.SDE(lambda t, x: x - x**3, lambda t, x: np.cos(x), ls.TemperedStable(1.3, 0.2, 2))
STUDIES = {
    "first_exit": lambda **options: ls.first_exit(
        SDE, 0, (-1, 1), 0.05, t_max=100, n_paths=10_003, **options
    ),
    "expectation": lambda **options: ls.expectation(
        SDE,
        lambda t, x: [x, x > 0],
        0.3,
        (0, 1),
        0.25,
        n_paths=150_003,
        save_at=[0.5, 1],
        **options,
    ),
    "multilevel": lambda **options: ls.multilevel(
        SDE, lambda t, x: x * x, 0.3, (0, 1), 0.25, rmse=0.003, **options
    ),
}


def same(a, b):
    return all(
        np.array_equal(getattr(a, field.name), getattr(b, field.name))
        for field in dataclasses.fields(a)
    )


@pytest.fixture(scope="module")
def pools():
    context = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, context) as processes:
        yield threads, processes


@pytest.mark.parametrize("name", STUDIES)
def test_the_same_bits_for_any_threads_and_executor(name, pools):
    study = STUDIES[name]
    local = study(seed=1, threads=1)
    assert same(study(seed=1, threads=7), local)
    assert same(study(seed=1, executor=pools[0], threads=2), local)
    assert same(study(seed=1, executor=pools[1]), local)
    assert repr(study(seed=2)) != repr(local)


@pytest.mark.parametrize("name", STUDIES)
def test_results_repeat_pickle_print_and_plot(name):
    result = STUDIES[name](seed=np.random.default_rng(1))
    assert same(STUDIES[name](seed=result.seed), result)
    assert same(pickle.loads(pickle.dumps(result)), result)
    assert "stderr" in repr(result) and len(repr(result).splitlines()) < 20
    ax = Figure().subplots()
    assert result.plot(ax) is ax and np.isfinite(ax.lines[0].get_ydata()).all()

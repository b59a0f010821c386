"""The particle filter's errors, its failures, and where it runs."""

import _thread
import io
import pickle
import threading
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde import _core
from levysde.engine import machine_code
from levysde.inference.filtering.legs import legs_between

OU = ls.SDE(lambda t, x: -0.5 * x, 0.8)
MODEL = ls.StateSpace(OU, lambda t, x: stats.norm(x, 0.5), stats.norm(0, 0.8))


@pytest.fixture(scope="module")
def y():
    return MODEL.simulate(np.arange(100) / 4, seed=1).observations[0]


def test_the_error_is_the_spread_over_seeds_and_the_likelihood_is_unbiased(y):
    y = y[50:]  # row 45 is so far out that 1,000 particles can collapse
    exact = MODEL.filter(y, 0.25).llf
    runs = [
        MODEL.filter(y, 0.25, method="particles", n_particles=1000, step=0.25, seed=k)
        for k in range(60)
    ]
    misses = np.array([run.llf for run in runs]) - exact
    stated = np.median([run.llf_error for run in runs[:15]])
    assert 0.7 < stated / misses.std() < 1.4
    assert np.exp(misses).mean() == pytest.approx(1, abs=3 * np.exp(misses).std() / 60**0.5)


def test_a_coarse_step_is_part_of_the_error(y):
    fast = ls.StateSpace(ls.SDE(lambda t, x: -8 * x, 3.0), lambda t, x: stats.norm(x, 0.5), 0.0)
    exact = fast.filter(y, 0.25).llf
    coarse = fast.filter(y, 0.25, method="particles", step=0.25, seed=1)
    with pytest.warns(ls.EstimateWarning, match="smaller step"):
        assert 0.5 < abs(coarse.llf - exact) < coarse.llf_error < 5
    chosen = fast.filter(y, 0.25, method="particles", seed=1)
    assert abs(chosen.llf - exact) < 3 * chosen.llf_error < 1


def test_the_bits_do_not_depend_on_threads_or_executors(y):
    def run(**options):
        found = MODEL.filter(
            [y, y[:30]],
            0.25,
            method="particles",
            n_particles=10_003,
            step=0.1,
            repeats=2,
            seed=1,
            **options,
        )
        return found.llf, found.mean.tobytes(), found.std.tobytes()

    with ThreadPoolExecutor(2) as threads, ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert run(threads=1) == run(threads=7) == run(executor=threads) == run(executor=pool)


def test_a_result_pickles(y):
    found = MODEL.filter(y[:10], 0.25, method="particles", n_particles=500, seed=1)
    assert np.array_equal(pickle.loads(pickle.dumps(found)).quantile(0.3), found.quantile(0.3))


@pytest.mark.parametrize("method", ["particles", "grid"])
def test_an_outlier_never_gives_a_confident_likelihood(y, method):
    data = np.where(np.arange(20) == 13, 15, y[:20])
    with pytest.warns(ls.EstimateWarning, match=r"row 13 of data.*heavier tails"):
        found = MODEL.filter(data, 0.25, method=method, n_particles=2000, seed=1)
    assert found.llf_error == np.inf


@pytest.mark.parametrize("method", ["auto", "grid", "particles"])
def test_an_impossible_observation_is_named(method):
    model = ls.StateSpace(OU, lambda t, x: stats.poisson(np.exp(x)), 0.0)
    with pytest.raises(ValueError, match="No state can explain row 2 of data, which is -1"):
        model.filter([1, 0, -1, 2], 1, method=method)


def test_failed_particles_and_states_without_a_law_are_reported():
    walk = ls.SDE(diffusion=1.0, domain=(0, np.inf))
    model = ls.StateSpace(walk, lambda t, x: stats.norm(x, 1), 0.5)
    with pytest.warns(ls.PathFailureWarning, match="row 1 of data"):
        model.filter([0.5, 0.5], 1, method="particles", step=0.5, seed=1)
    with pytest.raises(ls.PathFailureError):
        model.filter([0.5, 0.5], 1, method="particles", step=0.5, on_failure="raise")
    model = ls.StateSpace(OU, lambda t, x: stats.poisson(x), stats.norm(1, 1))
    with pytest.warns(ls.EstimateWarning, match="no law at some states"):
        model.filter([1, 0], 1, method="particles", seed=1)


def test_memory_does_not_grow_with_particles_times_rows():
    tracemalloc.start()
    MODEL.filter(np.zeros(300), 1, method="particles", n_particles=10_000, step=1).quantile(0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 300 * 10_000 / 5


def test_ctrl_c_and_progress(monkeypatch):
    timer = threading.Timer(0.2, _thread.interrupt_main)

    class Screen(io.StringIO):
        def write(self, text):
            if "step" in text and timer.ident is None:  # only the bar brings the interruption
                timer.start()

    monkeypatch.setattr("sys.stderr", Screen())
    with pytest.raises(KeyboardInterrupt):
        MODEL.filter(np.zeros(100_000), 1, method="particles", step=1e-3, progress=True)
    timer.join()


@pytest.mark.parametrize("spacings", [[1, 1, 3, 1], [0.3, 0.71, 0.3], np.geomspace(0.01, 5, 50)])
def test_legs_cover_each_spacing(spacings):
    times = np.cumsum([7.0, *spacings])
    legs = legs_between(times, 0.4, 1e-3)
    covered = np.bincount(legs.rows, legs.counts * legs.sizes[legs.kinds])
    assert covered == pytest.approx(spacings, rel=1e-3)
    assert legs.sizes.max() <= 0.4 and len(legs.sizes) < 20


def test_doses_and_a_delay_follow_the_clock_of_the_record():
    def path(sde, t):
        model = ls.StateSpace(sde, lambda t, x: stats.norm(x, 1), 1.0, t0=0)
        return model.filter(np.ones(len(t)), t=t, n_particles=10, step=0.002).mean

    t = np.cumsum(np.random.default_rng(1).uniform(0.1, 0.3, 20))
    dosed = ls.SDE(lambda t, x: -x, events=ls.Event(at=[1, 2], then=lambda t, x: x + 1))
    assert path(dosed, t) == pytest.approx(
        sum(np.exp(k - t) * (t >= k) for k in range(3)), abs=0.01
    )
    delayed = ls.SDE(lambda t, x, past: -past(t - 1))
    assert path(delayed, [0.5, 1.0, 3.0]) == pytest.approx([0.5, 0, -1 / 6], abs=0.005)
    with pytest.raises(ValueError, match="one grid"):
        path(delayed, t)


def test_the_quick_normal_draws_are_normal_and_independent():
    z = _core.quick_normal_source(2.0).sample(1, 400_000).ravel() / 2
    assert stats.kstest(z, "norm").pvalue > 1e-3 > stats.kstest(1.02 * z, "norm").pvalue
    assert np.mean(np.abs(z) > 3.5) == pytest.approx(2 * stats.norm.sf(3.5), rel=0.25)
    for lag in 1, 2, 8, 16, 32:
        for values in z, z**2:
            assert abs(np.corrcoef(values[lag:], values[:-lag])[0, 1]) < 4 / len(z) ** 0.5


def test_heun_steps_have_order_two_and_hand_hard_ones_to_splitting(monkeypatch):
    def run(x0, step, **options):
        sde = ls.SDE(lambda t, x: np.cos(t) - x**3, 1e-12)
        model = ls.StateSpace(sde, lambda t, x: stats.norm(x, 1e3), x0, t0=0)
        return model.filter([0.0], t=[1], n_particles=300, step=step, seed=1, **options).mean[0]

    exact = run(0.5, 1e-3, scheme="splitting")
    assert (run(0.5, 0.005) - exact) / (run(0.5, 0.0025) - exact) == pytest.approx(4, abs=0.2)
    assert run(0.5, 0.02) != pytest.approx(run(0.5, 0.02, scheme="splitting"), abs=1e-6)
    assert run(1e6, 0.02) == pytest.approx(run(1e6, 1e-3, scheme="splitting"), abs=1e-3)
    found = []
    for setting in "off", "auto":
        monkeypatch.setattr(machine_code, "_cost", lambda _: 0)
        monkeypatch.setenv("LEVYSDE_JIT", setting)
        found.append(run(stats.cauchy(0, 0.1), 5e-4))
    assert found[0] == found[1]

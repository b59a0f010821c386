import copy
import os
import signal
import threading
import warnings

import numpy as np
import pytest
from scipy import stats

import levysde as ls

WELL = ls.SDE(lambda t, x: x - x**3 + np.sin(t), 0.5, levy=ls.Stable(1.5), jump=0.1)
PAIR = ls.SDE(lambda t, x: [x[1], -x[0]], 0.3, dim=2)
BROWNIAN = ls.SDE(diffusion=1.0)
FRAGILE = ls.SDE(diffusion=1.0, domain=(-1, 1))


@pytest.mark.parametrize("jit", ["off", "on"])
@pytest.mark.parametrize(("n_paths", "threads"), [(1, 1), (5, 1), (10_003, 7)])
def test_paths_left_alone_have_the_bits_of_one_run(n_paths, threads, jit, monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", jit)
    sol = ls.simulate(WELL, 0.2, (1, 2), 0.01, n_paths=n_paths, seed=3)
    paths = ls.Ensemble(WELL, 0.2, (1, 2), 0.01, n_paths=n_paths, seed=3, threads=threads)
    for k in 0, 1, 1, 4, 9, 10, 57, 100:
        paths.advance(sol.t[k])
        assert paths.t == sol.t[k]
        np.testing.assert_array_equal(paths.x, sol.x[:, k])


def test_times_that_were_added_up_or_lie_between_find_their_grid_point():
    paths, t = ls.Ensemble(BROWNIAN, 0.0, (0, 1000), 0.1), 0.0
    for k in range(1, 10_000):
        paths.advance(t := t + 0.1)
        assert round(paths.t * 10) == k
    paths.advance(999.97)
    assert paths.t == pytest.approx(999.9)
    paths.advance(1000)
    assert paths.t == 1000


@pytest.mark.parametrize("count", [3, 4000])
def test_copies_start_alike_and_then_have_their_own_noise(count):
    paths = ls.Ensemble(BROWNIAN, 0.0, (0, 2), 0.2, n_paths=count, seed=1)
    paths.advance(1.0)
    start = paths.x[2]
    paths.select([2] * 4000)
    assert (paths.x == start).all()
    paths.advance(2.0)
    assert stats.kstest(paths.x - start, "norm").pvalue > 0.001


def test_copies_wind_their_own_clocks_and_draw_their_own_marks():
    event = ls.Event(rate=2.0, then=lambda t, x, z: x + z, marks=stats.expon())
    paths = ls.Ensemble(ls.SDE(events=[event]), 0.0, (0, 1), 0.01, n_paths=20_000, seed=1)
    paths.select([0] * 20_000)
    for t in np.linspace(0.1, 1, 10):
        paths.advance(t)
        paths.select(np.arange(20_000))  # the same clock again would keep early paths early
    quiet = np.exp(-2)
    assert np.mean(paths.x == 0) == pytest.approx(quiet, abs=4 * (quiet / 20_000) ** 0.5)
    assert paths.x.mean() == pytest.approx(2, abs=4 * (4 / 20_000) ** 0.5)


def test_selection_does_not_depend_on_threads_and_keeps_each_paths_numbers():
    def final(threads):
        rate = ls.per_path(np.arange(3000.0))
        sde = ls.SDE(lambda t, x: rate, 1e-3)
        paths = ls.Ensemble(sde, 0.0, (0, 1), 0.01, seed=1, threads=threads)
        paths.select(np.arange(3000) % 2 == 1)
        paths.select([-1, 0, 0] * 3000)
        paths.advance(1)
        return paths.x

    np.testing.assert_array_equal(final(1), final(7))
    np.testing.assert_allclose(final(1)[:3], [2999, 1, 1], atol=0.01)


def test_states_can_be_assigned_or_changed_in_place():
    paths, twin = (ls.Ensemble(BROWNIAN, 0.0, (0, 3), 0.5, n_paths=4, seed=1) for _ in "ab")
    paths.x = 5.0
    paths.x += 1
    paths.x[0] = -1
    kept = paths.x
    paths.advance(1), twin.advance(1)
    np.testing.assert_array_equal(kept, [-1, 6, 6, 6])
    kept[:] = 0  # no longer the ensemble's
    paths.advance(3), twin.advance(3)
    np.testing.assert_allclose(paths.x - twin.x, [-1, 6, 6, 6])


def test_a_path_that_is_taken_off_an_absorbing_wall_moves_again():
    sde = ls.SDE(-1.0, domain=(0, 9), boundary="absorb")
    paths = ls.Ensemble(sde, [0.5, 5], (0, 2), 0.1, n_paths=2)
    paths.advance(1)
    paths.x = [3, 0]
    paths.advance(2)
    np.testing.assert_allclose(paths.x, [2, 0])


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda e: e.select([0, 3]), ValueError, "indices.*3"),
        (lambda e: e.select([-4]), ValueError, "indices.*-4"),
        (lambda e: e.select([0.5]), TypeError, "integers"),
        (lambda e: e.select([]), ValueError, "at least one"),
        (lambda e: e.select([True]), ValueError, "mask of length 3"),
        (lambda e: e.select([[0]]), ValueError, "shape"),
        (lambda e: setattr(e, "x", [1, 2, 3]), ValueError, r"shape \(3, 2\)"),
        (lambda e: setattr(e, "x", [0, np.nan]), ValueError, "finite"),
        (lambda e: (e.x.fill(np.inf), e.advance(1)), ValueError, "finite"),
        (lambda e: e.advance(0.2), ValueError, "time reached"),
        (lambda e: e.advance(1.5), ValueError, "t_span"),
        (lambda e: e.advance(np.nan), ValueError, "finite"),
        (lambda e: e.advance([0.7]), TypeError, "real number"),
        (copy.deepcopy, TypeError, "can't be pickled"),
    ],
)
def test_a_bad_request_leaves_the_paths_as_they_were(change, error, words):
    paths = ls.Ensemble(PAIR, [1, 0], (0, 1), 0.1, n_paths=3, seed=1)
    paths.advance(0.5)
    with pytest.raises(error, match=words):
        change(paths)
    paths.advance(1)
    sol = ls.simulate(PAIR, [1, 0], (0, 1), 0.1, n_paths=3, seed=1)
    np.testing.assert_array_equal(paths.x, sol.final)


def test_failures_are_reported_copied_and_can_be_undone():
    sol = ls.simulate(FRAGILE, 0.0, (0, 2), 0.01, n_paths=999, seed=1, on_failure="ignore")
    paths = ls.Ensemble(FRAGILE, 0.0, (0, 2), 0.01, n_paths=999, seed=1)
    with pytest.warns(ls.PathFailureWarning, match="of 999 paths failed"):
        paths.advance(1)
    paths.advance(1.01)  # a few more are no news
    np.testing.assert_array_equal(paths.x, sol.x[:, 101])
    ok = paths.ok
    paths.select(np.arange(999)[::-1])
    np.testing.assert_array_equal(paths.ok, ok[::-1])
    paths.x = paths.x / 2
    np.testing.assert_array_equal(paths.ok, ok[::-1])
    paths.x = np.where(paths.ok, paths.x, 0)
    assert paths.ok.all()
    with pytest.raises(ls.PathFailureError):
        ls.Ensemble(FRAGILE, 0.0, (0, 2), 0.01, n_paths=99, seed=1, on_failure="raise").advance(2)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_leaves_all_paths_at_one_grid_point(threads):
    sde = ls.SDE(lambda t, x: -x, 1.0, domain=(-3, 3))
    options = {"n_paths": 2000, "seed": 1, "on_failure": "ignore"}
    paths = ls.Ensemble(sde, 0.0, (0, 1e7), 2**-6, threads=threads, **options)
    paths.advance(1)
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        paths.advance(1e7)
    paths.advance(end := paths.t + 1)
    sol = ls.simulate(sde, 0.0, (0, end), 2**-6, save_at=end, **options)
    np.testing.assert_array_equal(paths.x, sol.final)
    np.testing.assert_array_equal(paths.ok, sol.ok)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_the_threads_wait_goes_on_with_its_own():
    paths = ls.Ensemble(WELL, 0.0, (0, 2), 0.01, n_paths=10_000, seed=1, threads=3)
    sol = ls.simulate(WELL, 0.0, (0, 2), 0.01, n_paths=10_000, seed=1, save_at=2)
    paths.advance(1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        child = os.fork()
    if child == 0:
        try:
            paths.advance(2)
            os._exit(int(not np.array_equal(paths.x, sol.final)))
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0

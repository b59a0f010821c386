import concurrent.futures
import sys

import numpy as np
import pytest
from tests.uncompiled import one_by_one

import levysde as ls


def desai_zwanzig(t, x, mean):
    return mean(x) - x**3


def final(sde, x0, end, dt, **options):
    return ls.simulate(sde, x0, (0, end), dt, **{"seed": 1, "save_at": end, **options}).final


@pytest.mark.parametrize(("noise", "expected"), [(0.5, 0.92245394), (1.3, 0)])
def test_the_phase_transition(noise, expected):
    x = final(ls.SDE(desai_zwanzig, noise), 1.0, 30, 0.05, n_paths=20_000, scheme="splitting")
    assert x.mean() == pytest.approx(expected, abs=0.015 if expected else 0.06)


def test_kuramoto():
    sde = ls.SDE(lambda t, x, mean: 2 * (mean(np.exp(1j * x)) * np.exp(-1j * x)).imag, 1.0)
    x = final(sde, 0.0, 10, 0.02, n_paths=20_000, scheme="splitting")
    assert abs(np.exp(1j * x).mean()) == pytest.approx(0.83146203, abs=0.01)


def test_a_coupling_of_phases_is_not_taken_for_a_mistranslation():
    sde = ls.SDE(lambda t, x, mean: 2 * (mean(np.exp(1j * x)) * np.exp(-1j * x)).imag, 1.0)
    for seed in range(100):
        assert ls.simulate(sde, 0.0, (0, 2), 0.1, n_paths=50, seed=seed).backend == "compiled"


@pytest.mark.parametrize("n_paths", [1, 5, 700])
@pytest.mark.parametrize("how", ["on", "off", "uncompiled"])
def test_nested_averages_of_a_system_are_those_at_the_start_of_the_step(how, n_paths, monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", "on" if how == "on" else "off")
    hide = one_by_one if how == "uncompiled" else lambda x: x

    def spread(t, x, mean):
        return 1 + mean((hide(x[0]) - mean(x[0])) ** 2) + mean(x[1] > t) + mean(2)

    sde = ls.SDE(lambda t, x, mean: mean(x)[::-1] - x, spread, dim=2)
    with pytest.warns(ls.SlowModelWarning) if how == "uncompiled" else np.errstate():
        sol = ls.simulate(sde, [1, 0], (0, 0.05), 0.01, n_paths=n_paths, seed=1, save_noise=True)
    x = sol.x[:, 0]
    for k in range(5):
        size = 3 + x[:, 0].var() + (x[:, 1] > sol.t[k]).mean()
        x = (x + size * sol.dB[:, k] + 0.01 * x.mean(axis=0)[::-1]) / 1.01
    np.testing.assert_allclose(sol.final, x, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_a_branch_within_the_average_is_taken_by_each_path():
    sde = ls.SDE(lambda t, x, mean: mean(x if x > 0 else 0.0))
    if sys.version_info < (3, 11):  # whose bytecode is that of a mean in each arm
        with pytest.raises(ValueError, match=r"np\.where"):
            final(sde, [-3.0, 1.0], 1, 1, n_paths=2)
        sde = ls.SDE(lambda t, x, mean: mean(np.where(x > 0, x, 0.0)))
    assert final(sde, [-3.0, 1.0], 1, 1, n_paths=2).tolist() == [-2.5, 1.5]


def test_the_bits_depend_on_neither_threads_nor_pauses_nor_an_executor():
    sde, options = ls.SDE(desai_zwanzig, 0.5, ls.Stable(1.5)), {"n_paths": 10_003, "seed": 1}
    alone = final(sde, 1.0, 1, 0.01, threads=1, **options)
    np.testing.assert_array_equal(final(sde, 1.0, 1, 0.01, threads=7, **options), alone)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(final(sde, 1.0, 1, 0.01, executor=pool, **options), alone)
    paths = ls.Ensemble(sde, 1.0, (0, 1), 0.01, **options)
    for t in 0.01, 0.02, 0.55, 1.0:
        paths.advance(t)
    np.testing.assert_array_equal(paths.x, alone)


def test_a_failed_path_leaves_the_average():
    sde = ls.SDE(lambda t, x, mean: mean(x) + 0.5 * mean(np.sqrt(x)))
    with pytest.warns(ls.PathFailureWarning, match="1 of 3"):
        x = final(sde, [1.0, -1.0, 9.0], 1, 1, n_paths=3)
    np.testing.assert_array_equal(x, [7, np.nan, 15])


def test_a_delayed_average_and_one_in_an_event():
    delayed = ls.SDE(lambda t, x, past, mean: -mean(past(t - 1)))
    x = final(delayed, [0.0, 2.0], 3, 0.001, n_paths=2)
    np.testing.assert_allclose(x, [-7 / 6, 5 / 6], atol=2e-3)
    levelled = ls.SDE(events=[ls.Event(at=0, then=lambda t, x, mean: mean(x))])
    assert final(levelled, [0.0, 2.0], 1, 1, n_paths=2).tolist() == [1, 1]


@pytest.mark.parametrize("scheme", ["semi-implicit", "splitting"])
def test_the_step_s_error_is_of_first_order_under_any_scheme(scheme):
    sde = ls.SDE(lambda t, x, mean: mean(x), 0.01)
    with pytest.warns(ls.EstimateWarning, match=r"Use dt = "):
        found = ls.expectation(
            sde, lambda t, x: x, 1.0, (0, 1), 0.05, n_paths=2000, scheme=scheme, seed=1
        )
    assert found.extrapolated == pytest.approx(np.e, abs=0.004)

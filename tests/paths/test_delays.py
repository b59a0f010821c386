import concurrent.futures
import math
import pickle

import numpy as np
import pytest
from scipy import interpolate, stats
from tests.uncompiled import one_by_one

import levysde as ls


def hutchinson(t, x, past):
    return -past(t - 1)


def final(sde, x0, end, dt, **options):
    return ls.simulate(sde, x0, (0, end), dt, **options).final


@pytest.mark.parametrize(("scheme", "order"), [("semi-implicit", 1), ("splitting", 2)])
def test_the_method_of_steps(scheme, order):
    sde = ls.SDE(hutchinson)
    coarse, fine = (final(sde, 1.0, 3, dt, scheme=scheme)[0] + 1 / 6 for dt in (0.02, 0.01))
    assert abs(fine) < 0.01**order
    assert coarse / fine == pytest.approx(2**order, rel=0.03)


@pytest.mark.parametrize("lag", [math.pi / 2, 5 * math.pi / 2])
def test_a_history_function_and_a_lag_between_grid_points(lag):
    sde = ls.SDE(lambda t, x, past: -past(t - lag))
    sol = ls.simulate(sde, math.sin, (2, 9), 0.01, scheme="splitting")
    np.testing.assert_allclose(sol.x[0], np.sin(sol.t), atol=2e-4)


def test_a_history_may_differ_from_the_start():
    sde = ls.SDE(hutchinson, history=lambda t: 0.0)
    assert final(sde, 1.0, 2, 0.001)[0] == pytest.approx(0, abs=2e-3)


def test_a_lag_shorter_than_the_step():
    from scipy.special import lambertw

    rate = lambertw(-0.0004).real / 0.0004
    sde = ls.SDE(lambda t, x, past: -past(t - 0.0004))
    found = final(sde, lambda t: np.exp(rate * t), 1, 0.001)
    assert found[0] == pytest.approx(math.exp(rate), rel=1e-3)


def test_no_lag_is_the_state_itself():
    delayed, plain = ls.SDE(lambda t, x, past: -past(t), 1), ls.SDE(lambda t, x: -x, 1)
    assert final(delayed, 1.0, 1, 0.1, seed=1) == final(plain, 1.0, 1, 0.1, seed=1)


def test_a_lag_that_depends_on_time():
    # The pantograph equation, whose series has the terms t^n / (n! 2^(n (n - 1) / 2)).
    sde = ls.SDE(lambda t, x, past: past(t / 2), max_delay=1)
    exact = sum(2**n / math.factorial(n) / 2 ** (n * (n - 1) / 2) for n in range(12))
    assert final(sde, 1.0, 2, 0.01, scheme="splitting")[0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("jit", ["on", "off"])
def test_a_lag_that_depends_on_the_state(jit, monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", jit)
    sde = ls.SDE(lambda t, x, past: [0, past(t - x[0])[2], 1], dim=3, max_delay=1)
    lags = np.linspace(0.01, 1, 70)
    found = final(sde, np.column_stack([lags, 0 * lags, 0 * lags]), 2, 0.01, scheme="splitting")
    np.testing.assert_allclose(found[:, 1], (2 - lags) ** 2 / 2, atol=1e-4)


def by_hand(lags, dt, dB, dL):
    """x' = -x - x(t - a)^3 + x(t - b), with noise cos(x(t - a)) dB + x(t - b) dL / 10."""
    a, b = (round(lag / dt) for lag in lags)
    x = [0.5] * (b + 1)
    for noise, jump in zip(dB, dL, strict=True):
        moved = x[-1] + np.cos(x[-1 - a]) * noise + np.tanh(x[-1 - b]) * jump
        x.append((moved + dt * (x[-b] - x[-a] ** 3)) / (1 + dt))
    return x[b:]


@pytest.mark.parametrize("n_paths", [1, 3, 300])
@pytest.mark.parametrize("how", ["on", "off", "uncompiled"])
def test_several_lags_in_the_drift_and_the_noise(how, n_paths, monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", "on" if how == "on" else "off")
    hide = one_by_one if how == "uncompiled" else lambda x: x
    sde = ls.SDE(
        lambda t, x, past: -hide(x) - past(t - 0.1) ** 3 + past(t - 0.35),
        lambda t, x, past: np.cos(past(t - 0.1)),
        ls.TemperedStable(1.2),
        lambda t, x, *, past: np.tanh(past(t - 0.35)),
    )
    with pytest.warns(ls.SlowModelWarning) if how == "uncompiled" else np.errstate():
        sol = ls.simulate(sde, 0.5, (0, 1), 0.05, n_paths=n_paths, seed=1, save_noise=True)
    np.testing.assert_allclose(sol.x[-1], by_hand((0.1, 0.35), 0.05, sol.dB[-1], sol.dL[-1]), 1e-8)


def test_many_lags_at_once_and_in_a_branch():
    lags = np.array([0.5, 1.0, 1.5])
    spread = ls.SDE(lambda t, x, past: -past(t - lags).mean() if t > 1 else 0.1)
    listed = ls.SDE(
        lambda t, x, past: np.where(t > 1, -(past(t - 0.5) + past(t - 1) + past(t - 1.5)) / 3, 0.1)
    )
    assert final(spread, 1.0, 4, 0.1) == pytest.approx(final(listed, 1.0, 4, 0.1), rel=1e-12)


def test_the_stationary_variance_and_a_stable_law():
    options = {"n_paths": 20_000, "seed": 2, "scheme": "splitting", "save_at": 25}
    variance = final(ls.SDE(hutchinson, 1.0), 0.0, 25, 0.05, **options).var()
    assert variance == pytest.approx(1.70411172, abs=4 * 1.7 * math.sqrt(2 / 20_000))
    x = final(ls.SDE(hutchinson, levy=ls.Stable(1.5)), 0.0, 25, 0.05, **options)
    right, wrong = (ls.Stable(1.5, scale=c ** (1 / 1.5)).cdf for c in (2.0730493, 1.8))
    assert stats.kstest(x[:5000], right).pvalue > 1e-3 > stats.kstest(x, wrong).pvalue


def test_a_history_is_not_interpolated_across_a_jump():
    sde = ls.SDE(
        lambda t, x, past: [0, np.sin(np.pi * past(t - 0.237)[0]) ** 2, past(t - 0.237)[0]],
        levy=ls.CompoundPoisson(5, 1.0),
        jump=[[1], [0], [0]],
        dim=3,
    )
    x = final(sde, [0, 0, 0], 4, 0.1, n_paths=20_000, seed=1, scheme="splitting")
    assert x[:, 1].max() < 1e-20
    # The lag is not rounded either: 0.2 would give 36.1.
    assert x[:, 2].mean() == pytest.approx(2.5 * 3.763**2, abs=4 * x[:, 2].std() / 141)


def test_events_read_the_past():
    echo = ls.Event(
        when=lambda t, x, past: past(t - 0.5) > 0.95, then=lambda t, x, past: past(t - 1)
    )
    sol = ls.simulate(ls.SDE(1.0, events=[echo]), 0.0, (0, 1.5), 0.1)
    np.testing.assert_allclose(sol.x[0, -2:], [1.4, 0.5])
    marked = ls.Event(at=1, then=lambda t, x, past: past, marks=stats.uniform(5, 1))
    assert 5 < final(ls.SDE(events=[marked]), 0.0, 1, 0.5)[0] < 6


def test_copies_and_assignments_keep_the_past():
    sde = ls.SDE(hutchinson, 0.3)
    sol = ls.simulate(sde, 1.0, (0, 3), 0.1, n_paths=50, seed=1)
    paths = ls.Ensemble(sde, 1.0, (0, 3), 0.1, n_paths=50, seed=1)
    for k in 3, 4, 17, 30:
        paths.advance(sol.t[k])
        np.testing.assert_array_equal(paths.x, sol.x[:, k])
    paths = ls.Ensemble(ls.SDE(hutchinson), [1.0, 2.0], (0, 3), 0.01, n_paths=2)
    paths.advance(1.5)
    paths.select([1, 1, 0])
    paths.advance(3)
    np.testing.assert_allclose(paths.x, [-1 / 3, -1 / 3, -1 / 6], atol=0.02)


def test_an_executor_gives_the_same_bits():
    sde = pickle.loads(pickle.dumps(ls.SDE(hutchinson, 0.3)))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        shared = final(sde, np.cos, 3, 0.1, n_paths=600, seed=1, executor=pool)
    np.testing.assert_array_equal(shared, final(sde, np.cos, 3, 0.1, n_paths=600, seed=1))


@pytest.mark.parametrize(
    ("drift", "max_delay", "words"),
    [
        (lambda t, x, past: past(t + 0.1), None, "not in the past"),
        (lambda t, x, past: past(2 * t - 1), 5, r"at t = 1\.0.*not in the past"),
        (lambda t, x, past: past(t - 2), 1, "further back than max_delay = 1"),
        (lambda t, x, past: past(t / 2), 1, "further back than max_delay = 1"),
        (lambda t, x, past: past(t - 3 * x), 1, "further back than max_delay = 1"),
        (lambda t, x, past: past(t / 2), None, "Pass max_delay="),
        (lambda t, x, past: past(t - abs(x)), None, "Pass max_delay="),
        (lambda t, x, past: past(t - 1 - (t > 1) * (t < 1.0001)), None, "Pass max_delay="),
    ],
)
def test_a_lag_out_of_range_is_an_error(drift, max_delay, words):
    with pytest.raises(ValueError, match=words):
        final(ls.SDE(drift, max_delay=max_delay), 1.0, 3, 0.1)


def test_a_path_whose_lag_grows_too_long_fails_alone():
    sde = ls.SDE(lambda t, x, past: 1 + 0.01 * past(t - x), max_delay=2)
    with pytest.warns(ls.PathFailureWarning, match="max_delay"):
        sol = ls.simulate(sde, [0.1, 1.5], (0, 1), 0.1, n_paths=2)
    assert sol.status.tolist() == [0, ls.PathStatus.BAD_LAG]


def test_a_lag_need_only_be_valid_in_its_branch():
    sde = ls.SDE(lambda t, x, past: -1 - past(t - x) if x > 0 else -1.0, max_delay=1)
    assert final(sde, 0.5, 3, 0.01)[0] < -1


def test_what_needs_a_markov_process_refuses_by_name():
    sde = ls.SDE(hutchinson, 1.0)
    with pytest.raises(ValueError, match="drift takes past"):
        ls.stationary_density(sde)
    with pytest.raises(ValueError, match="diffusion reads past"):
        final(ls.SDE(0, hutchinson), 1.0, 1, 0.1, scheme="milstein")
    with pytest.raises(TypeError, match="named past or mean"):
        ls.SDE(lambda t, x, history: history(t - 1))


def test_a_constant_history_that_differs_from_the_start():
    sde = pickle.loads(pickle.dumps(ls.SDE(hutchinson, history=[0, 2], dim=2)))
    assert final(sde, [1, 1], 0.5, 0.001)[0] == pytest.approx([1, 0])


def test_a_history_for_each_path():
    size = ls.per_path([1.0, 2.0])
    sol = ls.simulate(ls.SDE(hutchinson), lambda t: size * (1 + t), (0, 1), 0.001, n_paths=2)
    assert sol.final == pytest.approx([0.5, 1], abs=2e-3)


@pytest.mark.filterwarnings("error")
def test_a_table_of_ones_as_the_history():
    history = interpolate.interp1d([-1, 0], [1, 1])
    assert final(ls.SDE(hutchinson), history, 2, 0.001)[0] == pytest.approx(-0.5, abs=2e-3)


def test_only_the_equation_reads_the_past():
    with pytest.raises(TypeError, match="f takes past, which only"):
        ls.expectation(
            ls.SDE(hutchinson), lambda t, x, past: past(t - 1), 1, (0, 1), 0.1, n_paths=9
        )

"""Walls, events and statistics on coupled levels, on any split of the work, and in the studies."""

import dataclasses
import math
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import stats

import levysde as ls
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Record
from levysde.engine.runner import Runner
from levysde.estimates.study import trace_quantity

REFLECTED = ls.SDE(diffusion=1.0, domain=(0, np.inf), boundary="reflect")


def state(t, x):
    return x


EXTREMES = {"top": ls.running.maximum(state), "low": ls.running.minimum(state)}


def on_levels(sde, f, x0, dt, strides, n_paths, track=None, seed=1):
    grid, x0 = make_grid((0, 1), dt), np.array([x0], ndmin=2)
    with Runner(seed) as runner:
        model = runner.compile(sde, grid, x0)
        values, _ = trace_quantity(model, f, track)
        nodes = [model.on_level(values, level)[0].node for level in range(len(strides))]
        job = Job(model, grid, [Record(nodes, np.array([grid.n_steps]))], strides)
        batches = runner.map(job, Share(range(n_paths), x0), lambda batch: batch.results[0][:, 0])
        return np.concatenate(list(batches)).T


@pytest.mark.parametrize(
    ("sde", "f", "track"),
    [
        (REFLECTED, state, None),
        (dataclasses.replace(REFLECTED, boundary="absorb"), state, None),
        (ls.SDE(None, -2.0), lambda t, x, low: low, {"low": EXTREMES["low"]}),
        (ls.SDE(events=[ls.Event(rate=state, then=lambda t, x: x + 1)]), state, None),
    ],
)
def test_where_the_step_is_exact_all_levels_agree(sde, f, track):
    fine, *coarse = on_levels(sde, f, 0.5, 1 / 12, (1, 2, 3, 12), 2000, track)
    assert fine.std() > 0.3
    np.testing.assert_allclose(coarse, [fine] * 3, atol=1e-7)


@pytest.mark.parametrize(
    "sde", [ls.SDE(None, 1.0), ls.SDE(levy=ls.Stable(2, scale=0.7) + ls.CompoundPoisson(3, 0.1))]
)
def test_a_level_has_one_law_whether_it_is_the_finest_or_not(sde):
    def stays(t, x, top, low):
        return (top < 0.8) & (low > -0.8)

    (alone,) = on_levels(sde, stays, 0.0, 1, (1,), 100_000, EXTREMES)
    fine, coarse = on_levels(sde, stays, 0.0, 1 / 8, (1, 8), 100_000, EXTREMES, seed=2)
    error = math.sqrt(2 * alone.var() / 100_000)
    assert abs(coarse.mean() - alone.mean()) < 4 * error < abs(fine.mean() - alone.mean())


def test_the_variance_between_levels_falls_for_a_lookback():
    sde, track = ls.SDE(lambda t, x: -x, 1.0), {"top": EXTREMES["top"]}
    variances = [
        np.subtract(*on_levels(sde, lambda t, x, top: top, 0.0, dt, (1, 2), 4000, track)).var()
        for dt in (1 / 16, 1 / 64)
    ]
    assert variances[0] > 10 * variances[1]  # 16 at the second order, and 4 without the coupling


def everything(n_paths, on_python=False, **options):
    a, same = ls.per_path(np.linspace(1, 2, 1001)[:n_paths]), np.nextafter if on_python else min
    events = [
        ls.Event(rate=lambda t, x: a + same(x, x), then=lambda t, x, z: x + z, marks=stats.expon()),
        ls.Event(when=lambda t, x: x > 2, then=0.5, refractory=0.1),
        ls.Event(at=[0.3, 0.6], then=lambda t, x: same(x, x) / 2),
    ]
    law = ls.Stable(1.5, scale=0.1)
    sde = ls.SDE(lambda t, x: -a * x, 1.0, law, domain=(0, 9), boundary="reflect", events=events)
    track = {**EXTREMES, "area": ls.running.integral(state)}
    sol = ls.simulate(sde, 1.0, (0, 1), 0.02, seed=1, track=track, save_events=True, **options)
    firings = [times[paths < 3] for paths, times in sol.events]
    return (
        [rows[:3] for rows in (sol.x, sol.event_counts, *sol.tracked.values())],
        firings,
        sol.final,
    )


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning", "ignore:.*fork:DeprecationWarning")
def test_the_bits_depend_on_nothing_but_the_seed(monkeypatch):
    monkeypatch.setenv("LEVYSDE_JIT", "off")
    expected = everything(1001, threads=1)
    np.testing.assert_equal(everything(1001, threads=3), expected)
    np.testing.assert_equal(everything(3)[:2], expected[:2])
    with ProcessPoolExecutor(1) as pool:
        np.testing.assert_equal(everything(1001, executor=pool), expected)
        np.testing.assert_allclose(everything(1001, True, executor=pool)[2], expected[2], rtol=1e-9)
    pytest.importorskip("llvmlite")
    monkeypatch.setenv("LEVYSDE_JIT", "on")
    np.testing.assert_equal(everything(1001), expected)
    np.testing.assert_equal(everything(3)[:2], expected[:2])


def test_given_increments_replay_a_run():
    sol = ls.simulate(REFLECTED, 0.0, (0, 1), 0.1, n_paths=20, seed=1, save_noise=True)
    assert (ls.simulate(REFLECTED, 0.0, (0, 1), 0.1, seed=1, dB=sol.dB).x == sol.x).all()


def test_a_plain_model_carries_nothing():
    with Runner(1) as runner:
        model = runner.compile(
            ls.SDE(state, 1.0, domain=(0, 9)), make_grid((0, 1), 1), np.ones((1, 1))
        )
    assert not (model.carried or model.rules)


def test_multilevel_with_a_barrier():
    sde = ls.SDE(lambda t, x: 0.02 * x, lambda t, x: 0.2 * x)  # log X has no drift
    f, track = lambda t, x, top: top > 1.2, {"top": EXTREMES["top"]}
    found = ls.multilevel(sde, f, 1.0, (0, 1), dt=0.5, rmse=0.002, track=track, seed=1)
    assert found.converged and abs(found.value - 2 * stats.norm.sf(math.log(1.2) / 0.2)) < 0.008


def test_the_step_check_sees_the_bias_of_a_hawkes_process():
    event = ls.Event(rate=lambda t, x: x[0], then=lambda t, x: x + 1)
    sde = ls.SDE(lambda t, x: [-2 * (x[0] - 1), 0], dim=2, events=[event])
    with pytest.warns(ls.EstimateWarning, match="dt"):
        found = ls.expectation(
            sde, lambda t, x: x[1], [1, 0], (0, 10), 0.05, n_paths=20_000, seed=1
        )
    assert found.step_error > 0.5 and found.interval[0] < 19.000045 < found.interval[1]


def test_expectation_sweeps_and_sees_the_reported_state():
    strike = ls.per_path([0.0, 1.0, 2.0, 5.0])
    sde = ls.SDE(-1.0, domain=(0, np.inf), boundary="truncate")
    assert ls.expectation(sde, lambda t, x: x + strike, 1.0, (0, 4), 0.5).value == 2


def test_first_exit_from_a_wall_and_before_a_reset():
    reset = ls.Event(when=lambda t, x: x >= 1, then=0.0)
    for region in (-np.inf, 1), lambda t, x: x < 1:
        for sde in REFLECTED, dataclasses.replace(REFLECTED, events=[reset]):
            exits = ls.first_exit(sde, 0.0, region, 0.01, t_max=50, n_paths=4000, seed=1)
            assert abs(exits.mean_time - 1.005) < 4 * exits.stderr
            np.testing.assert_allclose(exits.states, 1)


def test_first_exit_with_resetting():
    sde = ls.SDE(None, 2**0.5, events=[ls.Event(rate=1, then=0.0)])
    exits = ls.first_exit(sde, 0.0, (-np.inf, 1), 0.01, t_max=200, n_paths=4000, seed=1)
    assert abs(exits.mean_time - (math.e - 1)) < 4 * exits.stderr  # Evans and Majumdar


def test_the_invariant_measure_with_a_wall_or_events():
    rain = ls.Event(rate=1, then=lambda t, x, z: x + z, marks=stats.expon())
    for sde in dataclasses.replace(REFLECTED, drift=-0.5), ls.SDE(lambda t, x: -x, events=[rain]):
        found = ls.invariant_measure(sde, 1.0, 0.02, n_paths=1000, seed=1)
        assert abs(found.cdf(1.0) - (1 - math.exp(-1))) < 0.03


def test_strong_convergence_with_a_wall():
    sde = dataclasses.replace(REFLECTED, drift=lambda t, x: -x)
    found = ls.strong_convergence(sde, 0.5, (0, 1), 2.0 ** -np.arange(3, 7), n_paths=500, seed=1)
    assert found.order > 0.75  # 1/2 without the bridge


def test_the_assumptions_say_that_they_leave_walls_out():
    assert "no walls or events" in str(ls.check_assumptions(REFLECTED, (0, 1)))


@pytest.mark.parametrize(
    "study",
    [
        lambda sde: ls.multilevel(sde, state, 0.0, (0, 1), 0.5, rmse=0.1),
        lambda sde: ls.invariant_measure(sde, 0.0, 0.1),
        lambda sde: ls.check_assumptions(sde, (0, 1)),
    ],
)
def test_studies_of_one_equation_refuse_per_path_numbers(study):
    with pytest.raises(ValueError, match="per_path"):
        study(ls.SDE(lambda t, x: -x, ls.per_path([1.0, 2.0])))

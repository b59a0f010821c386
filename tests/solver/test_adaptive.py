"""The adaptive scheme, against closed forms, SciPy's stiff solver, and itself."""

import math
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import numpy as np
import pytest
from scipy import integrate, stats
from tests.uncompiled import in_batches, one_by_one

import levysde as ls
from levysde.engine.grid import make_grid
from levysde.engine.job import Job, Share
from levysde.engine.observers import Record
from levysde.engine.runner import Runner
from levysde.schemes import Adaptive

SQUARE = {"sum": ls.running.integral(lambda t, x: x * x)}
CUBIC = ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1))
WELL = ls.SDE(lambda t, x: x - x**3, lambda t, x: 1 + 0.3 * x, ls.Stable(1.2), 0.5)


def run(sde, x0, end, dt, n_paths=1, scheme="adaptive", **options):
    return ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, seed=1, scheme=scheme, **options)


def assert_mean(values, truth, bias=0.005):
    error = 4 * np.std(values) / math.sqrt(len(values))
    assert abs(np.mean(values) - truth) < error + bias * abs(truth)


def robertson(t, y):
    first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [second - first, first - second - third, third]


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize("second", [1e-9, 1e9])
def test_the_error_of_a_flow_follows_rtol_in_any_units(unit, second):
    sde = ls.SDE(lambda t, x: -x * (x / unit) ** 2 / second)
    for rtol in 1e-2, 1e-4, 1e-6:
        final = run(sde, 1e6 * unit, 2 * second, 2 * second, scheme=Adaptive(rtol)).final[0]
        assert rtol / 30 < abs(final / unit / 0.5 - 1) < 3 * rtol


@pytest.mark.parametrize("rtol", [0.05, 0.9])
def test_a_loose_tolerance_takes_no_wild_step(rtol):
    sol = run(ls.SDE(lambda t, x: -(x**3), 1e-3), 5, 1, 1, scheme=Adaptive(rtol))
    assert sol.final[0] == pytest.approx(0.7, rel=0.2)


def test_weak_errors_fall_where_the_drift_is_flat_at_the_start():
    sde = ls.SDE(lambda t, x: -(x**3), 10)
    loose, tight = (run(sde, 0, 1, 1, 20_000, Adaptive(rtol)).final for rtol in (0.02, 0.001))
    assert 0.1 < abs(np.mean(loose**4) / 50 - 1) < 0.3
    assert_mean(tight**4, 50, bias=0.01)


def test_noisy_paths_are_the_same_in_other_units():
    unit = 2.0**-60
    scaled = ls.SDE(lambda t, x: [x[1] / unit, -unit * x[0] ** 3], [0, unit], dim=2)
    plain = ls.SDE(lambda t, x: [x[1], -(x[0] ** 3)], [0, 1], dim=2)
    found, expected = run(scaled, [2, 0], 2, 1, 20), run(plain, [2, 0], 2, 1, 20)
    np.testing.assert_allclose(found.final / [1, unit], expected.final, rtol=1e-9)


@pytest.mark.parametrize(
    ("force", "total"),
    [
        (lambda t: np.cos(40 * t), math.sin(80) / 40),
        (lambda t: np.sin(2 * np.pi * t) ** 2, 1),  # 0 at every grid point
        (lambda t: np.exp(-(((t - 0.71) / 0.01) ** 2)), 0.01 * math.sqrt(math.pi)),
        (lambda t: 1.0 * (t % 1 > 0.55) * (t % 1 < 0.6), 0.1),
        (lambda t: t**3, 4),
        (lambda t: t**-0.25, 2**0.75 / 0.75),
    ],
)
def test_a_forcing_is_followed_between_grid_points(force, total):
    rtol = 1e-5
    sde = ls.SDE(lambda t, x: force(t))
    assert run(sde, 0, 2, 1, scheme=Adaptive(rtol)).final[0] == pytest.approx(total, rel=20 * rtol)
    assert run(sde, 0, 2, 1).final[0] == pytest.approx(total, rel=0.02)


def test_a_diffusion_is_followed_between_grid_points():
    sol = run(ls.SDE(diffusion=lambda t, x: np.sin(2 * np.pi * t)), 0, 1, 1, 4000)
    assert_mean(sol.final**2, 0.5)


def test_strong_errors_fall_on_one_brownian_path():
    sde = ls.SDE(lambda t, x: x, lambda t, x: 1.5 * x)
    errors = []
    for rtol in 1e-2, 1e-4:
        sol = run(sde, 1, 1, 0.5, 500, Adaptive(rtol), save_noise=True)
        exact = np.exp(1 - 1.5**2 / 2 + 1.5 * sol.dB.sum(axis=1))
        errors.append(np.abs(sol.final / exact - 1).mean())
    assert errors[1] < min(errors[0] / 6, 0.01)
    # With jumps there is no closed form, but the path between grid points must be the same.
    loose, tight, tightest = (
        run(WELL, 1, 2, 0.5, 100, Adaptive(rtol)).final for rtol in (1e-2, 1e-4, 1e-6)
    )
    assert np.median(abs(tight - tightest)) < np.median(abs(loose - tightest)) / 5


@pytest.mark.parametrize(("stratonovich", "mean"), [(False, 1), (True, math.exp(0.5))])
def test_each_calculus_has_its_own_limit(stratonovich, mean):
    sde = ls.SDE(diffusion=lambda t, x: x, stratonovich=stratonovich)
    assert_mean(run(sde, 1, 1, 1, 20_000).final, mean)


def test_noises_that_do_not_commute_give_levy_s_area():
    sde = ls.SDE(diffusion=lambda t, x: [[1, 0], [0, 1], [-x[1], x[0]]], dim=3)
    assert_mean(np.cos(run(sde, [0, 0, 0], 1, 1, 3000).final[:, 2]), 1 / math.cosh(1), bias=0.02)


def test_a_marcus_jump_follows_its_flow():
    sde = ls.SDE(lambda t, x: -x, levy=ls.Stable(1.5), jump=lambda t, x: 0.1 * x, marcus=True)
    sol = run(sde, 1, 1, 0.25, 50, Adaptive(1e-6), save_noise=True)
    np.testing.assert_allclose(sol.final, np.exp(0.1 * sol.dL.sum(axis=1) - 1), rtol=1e-5)


@pytest.mark.parametrize("level", [0, 100])
def test_a_fast_noisy_mode_keeps_its_variance(level):
    sde = ls.SDE(lambda t, x: 1000 * (level - x), math.sqrt(2000))
    final = run(sde, level, 0.02, 0.02, 10_000).final
    assert stats.kstest(final, stats.norm(level).cdf).pvalue > 1e-3


def test_a_fast_mode_between_two_components_is_found():
    sde = ls.SDE(lambda t, x: [250 * (x[1] - x[0]), 250 * (x[0] - x[1])], 1.0, dim=2)
    assert_mean(np.diff(run(sde, [0, 0], 0.1, 0.1, 2000).final)[:, 0] ** 2, 2 / 1000)


def test_integrals_follow_the_return_from_far_away():
    sol = run(CUBIC, 0, 105, 0.2, 400, track=SQUARE, save_at=[5, 105])
    assert_mean(np.diff(sol.tracked["sum"])[:, 0] / 100, 1)
    sde = ls.SDE(lambda t, x: -(x**3), lambda t, x: x)
    assert_mean(run(sde, 100, 1, 1, 4000, track=SQUARE).tracked["sum"][:, -1], 4.8727)


def test_one_far_jump_does_not_loosen_the_tolerance():
    sol = run(CUBIC, 0, 3, 1, dL=[[1e40, 0, 0]], track=SQUARE)
    assert sol.final[0] == pytest.approx(5**-0.5, rel=2e-3)
    assert sol.tracked["sum"][0, -1] == pytest.approx(math.log(1e40 * 5**0.5), rel=5e-3)


def test_van_der_pol_s_relaxations():
    sde = ls.SDE(lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], [0, 1e-4], dim=2)
    sol = run(sde, [2, 0], 5000, 1)
    x = sol.x[0, :, 0]
    np.testing.assert_allclose(np.diff(sol.t[1:][x[1:] * x[:-1] < 0]), [807.2] * 5, rtol=0.01)
    assert sol.substeps[0] < 50_000


@pytest.mark.parametrize("end", [0.1, 40, 4e5])
def test_stiff_chemistry_with_weak_noise(end):
    truth = integrate.solve_ivp(robertson, (0, end), [1, 0, 0], "LSODA", rtol=1e-9, atol=1e-16)
    sol = run(ls.SDE(robertson, lambda t, y: 1e-7 * y, dim=3), [1, 0, 0], end, end, 3)
    np.testing.assert_allclose(sol.final, [truth.y[:, -1]] * 3, rtol=3e-3)
    assert sol.substeps.max() < 1000


def test_a_path_depends_on_its_seed_and_index_alone(monkeypatch):
    options = {"track": SQUARE | {"top": ls.running.maximum(lambda t, x: x)}, "save_noise": True}
    monkeypatch.setenv("LEVYSDE_JIT", "off")
    first = run(WELL, 1, 1, 0.25, 1500, threads=1, **options)
    with ThreadPoolExecutor(2) as pool:
        others = [run(WELL, 1, 1, 0.25, 300, executor=pool, **options)]
    monkeypatch.setenv("LEVYSDE_JIT", "on" if find_spec("llvmlite") else "off")
    others += [run(WELL, 1, 1, 0.25, n, threads=3, **options) for n in (1, 1499)]
    for other in others:
        n = len(other.x)
        np.testing.assert_array_equal(other.x, first.x[:n])
        np.testing.assert_array_equal(other.substeps, first.substeps[:n])
        np.testing.assert_array_equal(other.tracked["top"], first.tracked["top"][:n])
    fixed = run(WELL, 1, 1, 0.25, 1500, "semi-implicit", **options)
    np.testing.assert_array_equal([first.dB, first.dL], [fixed.dB, fixed.dL])
    assert fixed.substeps is None
    given = run(WELL, 1, 1, 0.25, 1500, dB=fixed.dB, dL=fixed.dL, **options)
    np.testing.assert_array_equal(given.x, first.x)


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
@pytest.mark.parametrize("through", [in_batches, one_by_one])
def test_python_backends_agree_with_the_compiled_one(through):
    def model(see):
        return ls.SDE(lambda t, x: np.cos(5 * t) - see(x) ** 3, lambda t, x: 1 + 0.2 * see(x))

    slow, fast = (run(model(see), 3, 1, 0.5, 8) for see in (through, lambda x: x))
    assert slow.backend != "compiled"
    np.testing.assert_allclose(slow.x, fast.x, atol=1e-5)


def test_walls_of_a_narrow_box_are_resolved():
    sde = ls.SDE(diffusion=10, domain=(0, 0.1), boundary="reflect")
    assert_mean((10 * run(sde, 0.01, 0.001, 0.001, 4000).final) ** 2, 1 / 3)


@pytest.mark.parametrize(("sigma", "boundary"), [(0.3, "fail"), (0.6, "truncate")])
def test_a_square_root_diffusion_has_its_law_near_zero(sigma, boundary):
    drift, noise = lambda t, x: 2 * (0.04 - x), lambda t, x: sigma * np.sqrt(x)
    sde = ls.SDE(drift, noise, domain=(0, np.inf), boundary=boundary)
    scale = sigma**2 * -math.expm1(-1) / 8
    law = stats.ncx2(0.32 / sigma**2, 0.04 * math.exp(-1) / scale, scale=scale)
    sol = run(sde, 0.04, 0.5, 0.25, 2000)
    assert stats.kstest(sol.final, law.cdf).pvalue > 1e-3


def test_a_diffusion_that_vanishes_or_breaks():
    sde = ls.SDE(diffusion=lambda t, x: np.sqrt(x), domain=(0, np.inf), boundary="absorb")
    assert_mean(run(sde, 1, 1, 1, 10_000).final == 0, math.exp(-2))
    sol = run(ls.SDE(diffusion=lambda t, x: np.where(x > 0, 2.0, 1.0)), 0, 1, 1, 4000)
    assert_mean(sol.final > 0, 1 / 3)
    assert sol.substeps.max() <= 1024


def test_a_noisy_threshold_fires_at_its_true_rate():
    sde = ls.SDE(2.0, 1.0, events=[ls.Event(when=lambda t, x: x >= 1, then=0.0)])
    counts = run(sde, 0, 20, 1, 300).event_counts[:, 0]
    assert_mean(counts, 40 + (0.5 - 1) / 2)  # by renewal theory


@pytest.mark.parametrize("refractory", [0, 0.13])
def test_a_threshold_fires_between_grid_points(refractory):
    spike = ls.Event(when=lambda t, x: x >= 1, then=0.0, refractory=refractory)
    sol = run(ls.SDE(lambda t, x: 5 - x, events=[spike]), 0, 20, 1, save_events=True)
    expected = (20 + refractory) / (math.log(5 / 4) + refractory)
    assert abs(sol.event_counts[0, 0] + 0.5 - expected) < 1
    assert len(sol.events[0][1]) == sol.event_counts[0, 0]


def test_a_threshold_acts_before_the_path_blows_up():
    spike = ls.Event(when=lambda t, x: x >= 1000, then=-1000.0)
    sol = run(ls.SDE(lambda t, x: 1 + x * x, events=[spike]), 0, 30, 0.1)
    assert sol.event_counts[0, 0] == 10


def test_events_with_a_rate_act_between_grid_points_and_those_with_times_on_them():
    shots = ls.Event(rate=lambda t, x: 4 + 4 * np.sin(2 * np.pi * t), then=lambda t, x: x + 1)
    sol = run(ls.SDE(lambda t, x: -x, events=[shots]), 0, 1, 1, 4000)
    assert_mean(sol.event_counts[:, 0], 4)
    mean = integrate.quad(lambda t: (4 + 4 * np.sin(2 * np.pi * t)) * np.exp(t - 1), 0, 1)[0]
    assert_mean(sol.final, mean)
    dose = ls.Event(at=[0.4, 1.0], then=lambda t, x: x + 1)
    sol = run(ls.SDE(lambda t, x: -x, events=[dose]), 1, 1, 0.5)
    assert sol.final[0] == pytest.approx(math.exp(-1) + math.exp(-0.5) + 1, rel=1e-3)


@pytest.mark.parametrize("noise", [{"diffusion": 1}, {"levy": ls.Stable(2), "jump": 0.5**0.5}])
def test_a_running_maximum_has_its_law(noise):
    top = {"top": ls.running.maximum(lambda t, x: x)}
    sol = run(ls.SDE(**noise), 0, 1, 0.5, 4000, track=top)
    assert stats.kstest(sol.tracked["top"][:, -1], "halfnorm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("drift", "status"),
    [
        (lambda t, x: x * abs(x), "COLLAPSED"),
        (lambda t, x: -np.sign(x) * (x > -5), "COLLAPSED"),
        (lambda t, x: -1 / x * (x > -5), "COLLAPSED"),
        (lambda t, x: -np.sqrt(x) - 1, "UNDEFINED"),
    ],
)
def test_a_path_whose_substeps_collapse_fails_alone(drift, status):
    starts = np.r_[0.7, np.full(99, 1e-3 if drift(0, 1.0) > 0 else 100)]
    with pytest.warns(ls.PathFailureWarning, match="1 of 100 paths"):
        sol = run(ls.SDE(drift), starts, 2, 0.5, 100)
    assert ls.PathStatus(sol.status[0]).name == status
    assert np.isnan(sol.final[0])
    assert len(set(sol.final[1:])) == 1


def test_atol_lets_a_path_stick_and_a_true_exit_is_named():
    sol = run(ls.SDE(lambda t, x: -np.sign(x)), 0.7, 2, 0.5, scheme=Adaptive(atol=1e-4))
    assert abs(sol.final[0]) < 1e-3
    sol = run(ls.SDE(diffusion=1, domain=(0, np.inf)), 1, 1, 1, 1000, on_failure="ignore")
    assert set(sol.status) == {ls.PathStatus.OK, ls.PathStatus.LEFT_DOMAIN}
    assert_mean(~sol.ok, 2 * stats.norm.sf(1))


@pytest.mark.skipif(sys.platform == "win32", reason="needs setitimer")
def test_ctrl_c_is_answered_within_one_grid_step():
    previous = signal.signal(signal.SIGPROF, signal.default_int_handler)
    try:
        due = time.process_time() + 0.6
        signal.setitimer(signal.ITIMER_PROF, 0.6)
        with pytest.raises(KeyboardInterrupt):
            run(ls.SDE(lambda t, x: -x, 1), 0, 1e5, 1e5, 100_000, threads=1)
        assert time.process_time() - due < 0.5
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, previous)


def test_substeps_are_counted_and_stored():
    sol = run(ls.SDE(lambda t, x: -x), 1, 1, 0.01, 2)
    assert sol.substeps.tolist() == [100, 100]
    assert "substeps" in repr(sol)
    pytest.importorskip("xarray")
    assert sol.to_xarray()["substeps"].values.tolist() == [100, 100]


@pytest.mark.parametrize(
    "bad", [{"rtol": 0}, {"rtol": 1}, {"rtol": np.nan}, {"atol": -1}, {"atol": [[1]]}, {"atol": []}]
)
def test_bad_tolerances_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Adaptive(**bad)


def test_what_it_cannot_serve_is_refused():
    with pytest.raises(ValueError, match=r"atol .* 1 components"):
        run(CUBIC, 0, 1, 1, scheme=Adaptive(atol=[1, 2]))
    with pytest.raises(ValueError, match=r"adaptive.*past"):
        run(ls.SDE(lambda t, x, past: -past(t - 1)), 1, 1, 0.1)


def test_multilevel_and_sensitivities_hold_their_truths():
    options = {"seed": 1, "scheme": "adaptive"}
    growth = ls.SDE(lambda t, x: x, lambda t, x: x)
    found = ls.multilevel(growth, lambda t, x: x, 1, (0, 1), 1, rmse=0.03, **options)
    assert abs(found.value - math.e) < 0.09
    found = ls.sensitivity(
        lambda k: ls.SDE(lambda t, x: -k * x, 1.0),
        lambda t, x: x * x,
        *(0, (0, 1), 0.5),
        at={"k": 20.0},
        n_paths=4000,
        check_step=False,
        **options,
    )
    assert found.gradient["k"] == pytest.approx(-1 / 800, rel=0.12)


@pytest.mark.parametrize("strides", [(1, 2, 8), (1, 6, 12)])
def test_coarse_levels_follow_the_same_brownian_path(strides):
    # Halving reaches every point of the finest grid only if the strides are powers of 2.
    grid, x0 = make_grid((0, 1), 1 / 24), np.zeros((1, 1))
    with Runner(1, Adaptive(1e-6)) as runner:
        model = runner.compile(ls.SDE(lambda t, x: -3 * x, 1.0, ls.Stable(1), 1e-12), grid, x0)
        levels = [model.on_level(model.reported, k)[0] for k in range(3)]
        job = Job(model, grid, [Record(model.nodes(levels), range(24, 25))], strides)
        (found,) = runner.map(job, Share(range(500), x0), lambda batch: batch.results[0][:, 0])
    assert_mean(found[:, 2] ** 2, -math.expm1(-6) / 6)
    assert np.std(found[:, 2] - found[:, 0]) < (0.005 if strides[1] == 2 else 0.1)


def test_exits_are_timed_between_grid_points():
    options = {"t_max": 30, "seed": 1, "scheme": "adaptive"}
    found = ls.first_exit(ls.SDE(diffusion=1), 0, (-1, 1), 1, n_paths=3000, **options)
    assert_mean(found.times, 1)
    assert found.interval[0] < 1 < found.interval[1] < 1.1
    assert set(found.states) == {-1, 1}
    # The path would blow up before the next grid point.
    found = ls.first_exit(
        ls.SDE(lambda t, x: x * x), 1, (0, 100), 0.3, n_paths=1, check_step=False, **options
    )
    assert found.times[0] == pytest.approx(0.99, rel=2e-3)


@pytest.mark.filterwarnings("ignore::levysde.EstimateWarning")
def test_a_convergence_study_tightens_the_tolerance_with_the_step():
    sde = ls.SDE(lambda t, x: -3 * x, 1.0)
    found = ls.strong_convergence(
        sde, 1, (0, 1), [1 / 2, 1 / 4, 1 / 8], n_paths=200, seed=1, scheme="adaptive"
    )
    assert found.order == pytest.approx(1, abs=0.2)
    assert found.errors[0] < 0.03


def test_a_fast_damped_oscillation_needs_no_warning():
    sol = run(ls.SDE(lambda t, x: [x[1], 1e8 * (1 - x[0]) - 1e4 * x[1]], dim=2), [0, 0], 100, 10)
    assert sol.final[0, 0] == pytest.approx(1)

"""`check_step` in `expectation`, `first_exit` and `invariant_measure`."""

import math

import numpy as np
import pytest
from bench.calibrations import interval_problems as known
from bench.calibrations.intervals import calibrate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from tests.uncompiled import in_batches

import levysde as ls

BROWNIAN, OU, state = known.BROWNIAN, known.OU, known.state
PROBLEMS = {problem.name: problem for problem in known.PROBLEMS}
quiet = pytest.mark.filterwarnings("ignore:At dt = .* the step's error")


def step_warning(text=""):
    return pytest.warns(ls.EstimateWarning, match=f"the step's error.*{text}")


def holds(result, truth):
    low, high = result.interval
    return bool(np.all((low <= truth) & (truth <= high)))


@pytest.mark.parametrize(
    ("name", "is_fine"),
    [
        ("linear drift, E X, dt = 0.25", False),
        ("call on a geometric motion, dt = 0.02", True),
        ("Cauchy cubic, P(X < 0.5), dt = 0.5", False),
        ("exit, alpha 0.8, dt = 0.1", False),
        ("200 paths, E X^2, dt = 0.002", True),
        ("oscillator, E X^2, dt = 0.1", False),
        ("reflected jumps, E X^2, dt = 0.05", False),
    ],
)
def test_intervals_cover_and_are_not_too_wide(name, is_fine):
    found = calibrate(PROBLEMS[name], range(30))
    assert found["covers"] >= stats.binom.ppf(0.01, 30, 0.92) / 30 and found["width"] < 3
    assert found["warns"] == 0 if is_fine else found["sampling"] < 0.2


@quiet
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("call on a geometric motion, dt = 0.02", 6),  # a coarser step magnifies a small error
        ("alpha 1.5, E cos X, dt = 1", 8),  # more paths sharpen one that shows
        ("resets at a rate, E cos X, dt = 0.1", 22),
    ],
)
def test_the_budget_goes_to_the_steps_that_narrow_the_interval(name, most):
    """Beyond the error itself, sampling alone would give a width of 3.92 standard errors."""
    results = [PROBLEMS[name].run(seed=seed) for seed in range(8)]
    widths = [(np.ptp(each.interval) - abs(each.step_error)) / each.stderr for each in results]
    assert np.median(widths) < most


@pytest.mark.parametrize("n_steps", [1, 2, 3, 7, 20])
def test_the_error_of_a_linear_drift_for_any_number_of_steps(n_steps):
    arguments, options = (OU, state, 3, (0, 1), 1 / n_steps), {"n_paths": 50_000, "seed": 1}
    with step_warning("scheme='(splitting|adaptive)', or dt = 0.0"):
        checked = ls.expectation(*arguments, **options)
    error = 3 / (1 + 1 / n_steps) ** n_steps - 3 / math.e
    assert checked.step_error == pytest.approx(error, rel=0.1)
    assert checked.extrapolated == checked.value - checked.step_error
    assert holds(checked, 3 / math.e) and "step error" in repr(checked)
    plain = ls.expectation(*arguments, check_step=False, **options)
    assert (plain.value, plain.stderr) == (checked.value, checked.stderr)
    assert math.isnan(plain.step_error) and not holds(plain, 3 / math.e) and not plain.notes


def test_the_step_that_the_warning_names_is_fine():
    options = {"n_paths": 10_000, "seed": 1}
    with step_warning() as caught:
        ls.expectation(OU, state, 3, (0, 1), 0.25, **options)
    better = float(str(caught[0].message).split("dt = ")[-1].split()[0])
    assert 0.005 < better < 0.05
    assert not ls.expectation(OU, state, 3, (0, 1), better, **options).notes


def test_splitting_is_extrapolated_at_second_order():
    sde = ls.SDE(lambda t, x: -x, math.sqrt(2))
    options = {"n_paths": 200_000, "seed": 1, "scheme": "splitting"}
    with step_warning(r"Use (?!.*splitting).*dt = "):
        result = ls.expectation(sde, lambda t, x: x * x, 0, (0, 8), 1, **options)
    assert result.step_error == pytest.approx(1 / math.sinh(1) - 1, rel=0.15) and holds(result, 1)


@quiet
def test_times_between_grid_points_and_several_values():
    times, sde = np.array([0, 0.05, 0.55, 1]), ls.SDE(2.0, 0.1)
    result = ls.expectation(
        sde, lambda t, x: [x, t], 0, (0, 1), 0.1, n_paths=20_000, save_at=times, seed=1
    )
    assert_allclose(result.step_error, np.outer([0, -0.05, -0.05, 0], [2, 1]), atol=0.005)
    assert result.interval[0][0].tolist() == result.interval[1][0].tolist() == [0, 0]


def test_times_between_the_points_of_a_fine_grid_hardly_widen_the_interval():
    times = np.linspace(0.1, 1, 50)
    options = {"n_paths": 10_000, "save_at": times, "seed": 1}
    checked = ls.expectation(OU, state, 3, (0, 1), 0.004, **options)
    plain = ls.expectation(OU, state, 3, (0, 1), 0.004, check_step=False, **options)
    assert_array_equal([checked.value, checked.stderr], [plain.value, plain.stderr])
    assert np.median(np.ptp(checked.interval, axis=0) / np.ptp(plain.interval, axis=0)) < 1.3
    served = np.floor(times / 0.004 + 1e-6)
    assert_allclose(checked.step_error, 3 / 1.004**served - 3 * np.exp(-times), atol=0.002)


def test_an_equation_without_noise_warns_only_of_a_large_error():
    sde = ls.SDE(lambda t, x: -x)
    fine = ls.expectation(sde, state, 1, (0, 1), 0.01, n_paths=2)
    assert holds(fine, 1 / math.e) and abs(fine.extrapolated - 1 / math.e) < fine.step_error / 100
    with step_warning():
        ls.expectation(sde, state, 1, (0, 1), 0.5, n_paths=2)


@pytest.mark.parametrize(
    ("sde", "truth"),
    [(known.FORCED, 0), (known.PULSE, 0.6), (ls.SDE(lambda t, x: np.cos(128 * np.pi * t), 1.0), 0)],
)
def test_a_forcing_that_several_grids_miss_alike(sde, truth):
    with step_warning():
        result = ls.expectation(sde, state, 0, (0, 1), 1, n_paths=10_000, seed=1)
    assert abs(result.value - truth) > 0.5 and holds(result, truth)


def test_a_mean_that_several_steps_damp_away_alike():
    sde = ls.SDE(lambda t, x: [x[1], -x[0]], 0.05, dim=2)
    with step_warning():
        result = ls.expectation(sde, lambda t, x: x[0], [1, 0], (0, 100), 1, n_paths=4000, seed=1)
    assert abs(result.value) < 0.01 and holds(result, math.cos(100))


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda t, x: x > 4.2, stats.norm.sf(4.2)),
        (lambda t, x: x < 4.2, stats.norm.cdf(4.2)),
        (lambda t, x: 1e6 * (x < -4.2), 1e6 * stats.norm.sf(4.2)),
        (lambda t, x: (x > 4.2) & (x < 4.3), stats.norm.sf(4.2) - stats.norm.sf(4.3)),
        (lambda t, x: np.maximum(x - 4.2, 0), stats.norm.pdf(4.2) - 4.2 * stats.norm.sf(4.2)),
    ],
)
def test_an_event_that_no_path_met_is_in_the_interval(f, truth):
    result = ls.expectation(BROWNIAN, f, 0, (0, 1), 1, n_paths=10_000, seed=1)
    assert result.stderr == 0 and holds(result, truth)
    assert np.ptp(result.interval) < 2000 * abs(truth - result.value)


def test_an_event_that_a_few_paths_met_is_covered():
    found = calibrate(PROBLEMS["rare, P(B > 3.7), dt = 0.1"], range(30))
    assert found["sampling"] < 0.9 < found["covers"] and found["warns"] == 0


def test_the_interval_of_a_probability_lies_between_0_and_1():
    for seed in range(5):
        low, high = ls.expectation(
            OU, lambda t, x: [x > 3, x < 3], 0, (0, 1), 0.05, n_paths=2000, seed=seed
        ).interval
        assert (low >= 0).all() and (high <= 1).all() and (low < high).all()


@quiet
def test_the_check_is_a_fair_pick_of_sorted_starts_and_numbers():
    values = np.linspace(0, 6, 20_000)
    error = 1.25**-4 - 1 / math.e
    starts = ls.expectation(OU, state, values, (0, 1), 0.25, n_paths=len(values), seed=1)
    level = ls.per_path(values)
    numbers = ls.expectation(ls.SDE(lambda t, x: level - x, 1.0), state, 0, (0, 1), 0.25, seed=1)
    assert_allclose([starts.step_error, -numbers.step_error], 3 * error, rtol=0.1)
    assert numbers.n_paths == len(values)


@quiet
def test_walls_events_and_statistics():
    options = {"n_paths": 40_000, "seed": 1}
    reflected = ls.SDE(diffusion=1.0, domain=(0, np.inf), boundary="reflect")
    exact = ls.expectation(reflected, state, 0, (0, 1), 0.1, **options)
    assert holds(exact, math.sqrt(2 / math.pi)) and abs(exact.step_error) < 2 * exact.stderr
    resets = ls.SDE(levy=ls.Stable(1.5), events=[ls.Event(rate=2, then=lambda t, x: 0 * x)])
    late = ls.expectation(resets, lambda t, x: np.cos(x), 0, (0, 4), 0.2, **options)
    assert abs(late.value - 2 / 3) > 10 * late.stderr and holds(late, 2 / 3)
    track = {"area": ls.running.integral(state)}
    area = ls.expectation(OU, lambda t, x, area: area, 3, (0, 1), 0.25, track=track, **options)
    assert abs(area.step_error) > 10 * area.stderr and holds(area, 3 - 3 / math.e)


@quiet
@pytest.mark.parametrize("time", [0.33, 0.38])  # on the grid of 12 steps; late alike on 10 and 40
def test_a_given_time_that_several_grids_serve_alike(time):
    track = {"top": ls.running.maximum(state, at=[0, time])}
    options = {"n_paths": 200_000, "track": track, "seed": 1}
    result = ls.expectation(BROWNIAN, lambda t, x, top: top, 0, (0, 1), 0.1, **options)
    truth = math.sqrt(time / 2 / math.pi)
    assert result.value - truth > 4 * result.stderr and holds(result, truth)


def test_multilevel_sees_the_time_in_statistics_and_events():
    def wave(t, x):
        return 1 + np.cos(8 * np.pi * t)

    arguments, options = (0, (0, 1), 1), {"rmse": 0.02, "seed": 1}
    track = {"area": ls.running.integral(wave)}
    area = ls.multilevel(BROWNIAN, lambda t, x, area: x + area, *arguments, track=track, **options)
    counter = ls.SDE(events=[ls.Event(rate=wave, then=lambda t, x: x + 1)])
    dose = ls.SDE(lambda t, x: -x, events=[ls.Event(at=0.8, then=1.0)])
    assert holds(area, 1) and holds(ls.multilevel(counter, state, *arguments, **options), 1)
    assert holds(ls.multilevel(dose, state, *arguments, **options), math.exp(-0.2))


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_a_few_paths_on_a_python_backend_are_checked_at_a_coarser_step_alone():
    calls = []
    sde = ls.SDE(lambda t, x: calls.append(t) or -in_batches(x), 1.0)

    def count(check_step):
        calls.clear()
        options = {"n_paths": 200, "scheme": "explicit", "seed": 1, "check_step": check_step}
        result = ls.expectation(sde, state, 1, (0, 1), 0.001, **options)
        return len(calls), result.step_error

    (plain, _), (checked, error) = count(False), count(True)
    assert checked < 2.5 * plain  # a finer step would make it 6
    assert error == pytest.approx(0.999**1000 - 1 / math.e, rel=0.5)


def test_a_coarser_step_that_overflows_does_no_harm():
    sde = ls.SDE(lambda t, x: -(x**3), 1.0)
    result = ls.expectation(
        sde, lambda t, x: x > 0, 3.5, (0, 8), 0.05, n_paths=4000, seed=1, scheme="explicit"
    )
    assert result.n_failed == 0 and holds(result, 0.5) and not result.notes


def test_a_late_stable_exit():
    arguments, options = (ls.SDE(levy=ls.Stable(1.9)), 0, (-1, 1), 0.01), {"t_max": 50, "seed": 1}
    with step_warning("mean exit time"):
        checked = ls.first_exit(*arguments, **options)
    plain = ls.first_exit(*arguments, check_step=False, **options)
    assert holds(checked, 0.547239) and not holds(plain, 0.547239)
    assert checked.extrapolated == checked.mean_time - checked.step_error
    assert_array_equal(checked.times, plain.times)
    assert checked.cost == plain.cost and math.isnan(plain.step_error)


def test_while_paths_remain_the_restricted_mean_is_checked():
    with pytest.warns(ls.EstimateWarning):
        exits = ls.first_exit(BROWNIAN, 0, (-np.inf, 1), 0.2, t_max=1, n_paths=50_000, seed=1)
    truth = 4 * stats.norm.cdf(1) + 2 * stats.norm.pdf(1) - 3  # the integral of the survival
    assert holds(exits, truth) and abs(exits.restricted_mean - truth) > 10 * 0.0012
    assert exits.extrapolated == pytest.approx(truth, abs=0.01)


def test_exits_that_no_path_made_are_in_the_interval():
    with pytest.warns(ls.EstimateWarning, match="still inside"):
        exits = ls.first_exit(BROWNIAN, 0, (-np.inf, 3.9), 0.1, t_max=1, n_paths=1000, seed=1)
    lost = integrate.quad(lambda t: 2 * stats.norm.sf(3.9 / math.sqrt(t)), 0, 1)[0]
    assert not exits.exited.any() and holds(exits, 1 - lost)


@quiet
@pytest.mark.parametrize(
    ("sde", "edge", "truth"),
    [
        (ls.SDE(diffusion=1.0, domain=(0, np.inf), boundary="reflect"), 1, 1),
        (
            ls.SDE(lambda t, x: 0.8 - x, 0.5, events=[ls.Event(when=lambda t, x: x > 1, then=0.0)]),
            1,
            2.448382,
        ),
        (ls.SDE(diffusion=1.0, events=[ls.Event(rate=2, then=0.0)]), 0.5, math.expm1(1) / 2),
        (ls.SDE(ls.per_path(np.linspace(1, 2, 10_000)), 1.0), 1, math.log(2)),
        (ls.SDE(1.0), 0.93, 0.93),
    ],
)
def test_exits_with_walls_events_per_path_numbers_or_no_noise(sde, edge, truth):
    exits = ls.first_exit(sde, 0, (-np.inf, edge), 0.1, t_max=500, seed=1)
    assert holds(exits, truth) and np.ptp(exits.interval) < 0.2 * truth


def test_a_level_that_has_left_cannot_blow_up_the_others():
    sde = ls.SDE(lambda t, x: x**3 - x, 1.0)
    with step_warning():
        exits = ls.first_exit(
            sde, 0, (-1, 1), 0.1, t_max=99, seed=1, scheme="explicit", bridge=False
        )
    assert len(exits.notes) == 1 and exits.step_error > 0.3


def test_the_kolmogorov_distance_of_a_stationary_law():
    x = np.linspace(-4, 4, 401)
    distance = abs(stats.norm.cdf(x) - stats.norm.cdf(x, scale=1.25**-0.5)).max()
    with step_warning(r"P\(X <= "):
        law = ls.invariant_measure(OU, 0, 0.5, n_paths=40_000, times=10, seed=1)
    assert law.step_error == pytest.approx(distance, rel=0.3)
    low, high = law.interval(x)
    assert ((low <= stats.norm.cdf(x)) & (stats.norm.cdf(x) <= high)).all()
    assert abs(law.extrapolated(x) - stats.norm.cdf(x)).max() < distance / 2
    assert law.extrapolated([-np.inf, np.inf]).tolist() == [0, 1]
    plain = ls.invariant_measure(OU, 0, 0.5, n_paths=40_000, times=10, seed=1, check_step=False)
    assert_array_equal(plain.samples, law.samples)
    assert math.isnan(plain.step_error) and not plain.notes

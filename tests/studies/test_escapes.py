import concurrent.futures
import math

import numpy as np
import pytest
from bench.calibrations.escape_problems import (
    BELOW_ZERO,
    PROBLEMS,
    double_well,
    maier_stein,
    time_by_quadrature,
    well_with_jumps,
)
from scipy import special, stats

import levysde as ls

WEAK = ls.SDE(double_well, 40**-0.5)
QUICK = {"seed": 1, "scheme": "splitting"}


def assert_near(found, truth):
    """Within four standard errors, which can't hide a factor of two."""
    assert found.converged
    assert found.stderr <= 0.1 * found.value
    assert abs(math.log(found.value / truth)) < 4 * found.stderr / found.value
    assert found.interval[0] < found.value < found.interval[1] < 3 * found.interval[0]


def test_the_quadrature_gives_the_published_mean_time():
    exact = time_by_quadrature(lambda x: x**4 / 4 - x**2 / 2, 1 / 40, -2, -1, 0)
    assert exact == pytest.approx(1.09932220e9, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "Brownian well, 1e9",
        "Brownian barrier, 1e-15",
        "over the top before the bottom, 1e-9",
        "stable 1.5, 5e15",
        "tempered, 1e8",
    ],
)
def test_known_values(name):
    found = PROBLEMS[name].estimate(**QUICK)
    assert_near(found, PROBLEMS[name].truth())
    assert found.cost < 1e8


def test_jumps_that_are_rare_in_themselves():
    problem = well_with_jumps(levy=ls.CompoundPoisson(1e-6, stats.norm()))
    assert_near(problem.estimate(**QUICK), 1e6 / stats.norm.sf(1))


def test_a_rare_event_beside_a_rarer_climb():
    sde = ls.SDE(lambda t, x: -x, 0.2, events=[ls.Event(rate=1e-7, then=5.0)])
    assert_near(ls.escape_time(sde, 0, (-np.inf, 1), 0.02, **QUICK), 1e7)


def test_two_rare_firings_with_a_rest_between():
    sde = ls.SDE(events=[ls.Event(rate=1e-4, then=lambda t, x: x + 1, refractory=0.2)])
    assert_near(ls.escape_probability(sde, 0, (-1, 1.5), 0.02, t_max=1, seed=1), 0.8e-4**2 / 2)


@pytest.mark.parametrize(
    ("marks", "region"),
    [(stats.pareto(2.5), (0, 1e3)), (stats.poisson(2), (-1, 15.5)), (stats.norm(), (-1, 2.5))],
)
def test_rare_marks(marks, region):
    sde = ls.SDE(events=[ls.Event(rate=1, then=lambda t, x, z: z, marks=marks)])
    found = ls.escape_probability(sde, 1, region, 0.05, t_max=1, seed=1)
    assert_near(found, -math.expm1(-marks.cdf(region[0]) - marks.sf(region[1])))


def test_a_forced_firing_that_fails_counts_with_its_own_weight():
    def estimate(rate):
        sde = ls.SDE(diffusion=1, domain=(-20, np.inf), events=[ls.Event(rate=rate, then=-30.0)])
        return ls.escape_probability(sde, 0, (-np.inf, 4), 0.02, t_max=1, seed=1)

    assert_near(estimate(1e-12), special.erfc(4 / 2**0.5))
    with pytest.warns(ls.PathFailureWarning, match="domain"):
        assert math.isnan(estimate(1e-4).value)


def switching(rate, noises):
    flip = ls.Event(rate=rate, then=lambda t, x: [x[0], 1 - x[1]])
    return ls.SDE(
        lambda t, x: [-x[0], 0], lambda t, x: [noises[int(x[1] > 0.5)], 0], dim=2, events=[flip]
    )


def test_a_rare_switch_to_a_regime_of_quick_escape():
    found = ls.escape_time(switching(1e-6, (0.2, 2)), [0, 0], lambda t, x: x[0] < 1, 0.04, **QUICK)
    assert_near(found, 1e6)


@pytest.mark.parametrize(
    "sde",
    [
        ls.SDE(lambda t, x: [x[1] - x[0], 1e-5], [0.25, 0], dim=2),
        ls.SDE(lambda t, x: -x, [0.25, 0], dim=2, domain=([-1.1, -1], np.inf), boundary="absorb"),
        switching(1e-5, (0.3, 0.2)),
    ],
    ids=["slow component", "absorbing wall", "rare quiet regime"],
)
def test_what_acts_only_in_the_long_run_is_reported(sde):
    with pytest.warns(ls.EstimateWarning, match="another rate"):
        found = ls.escape_time(sde, [0, 0], lambda t, x: x[0] < 1, 0.1, max_cost=1.5e7, **QUICK)
    assert found.interval == (0, math.inf)


def test_jumps_in_all_directions_at_once():
    sde = ls.SDE(lambda t, x: -x, levy=ls.IsotropicStable(1.5, 3), jump=1e-4, dim=3)
    rate = 1e-6 * 2**1.5 * special.gamma(2.25) / (special.gamma(0.25) * special.gamma(1.5))
    assert_near(ls.escape_time(sde, [0, 0, 0], lambda t, x: x @ x < 1, 0.02, **QUICK), 1 / rate)


def test_a_system_and_its_paths():
    found = ls.escape_time(maier_stein(1, 0.15), [-1, 0], lambda t, x: x[0] < 0, 0.02, **QUICK)
    assert_near(found, 7.237e9)
    for t, x in found.paths:
        assert (np.diff(t) > 0).all()
        assert (x[:-1, 0] < 0).all()
        assert x[-1, 0] == pytest.approx(0, abs=1e-3)
        assert x[0, 0] < -0.5
    assert len(found.plot().lines) > 10
    assert "mean time" in repr(found)


def test_the_paths_are_a_fair_sample():
    # The cdf of the time of escape makes that time uniform.
    found = ls.escape_probability(ls.SDE(diffusion=1), 0, (-np.inf, 5), 0.002, t_max=1, seed=1)
    chances = [
        special.erfc(5 / np.sqrt(2 * t[-1])) / special.erfc(5 / 2**0.5) for t, _ in found.paths
    ]
    assert abs(np.mean(chances) - 0.5) < 0.2


@pytest.mark.parametrize(("rare", "chance"), [(5.5, special.erfc(0.5 / 2**0.5)), (7, 1)])
def test_a_rare_start_counts(rare, chance):
    x0 = np.append(np.zeros(99_999), rare)
    found = ls.escape_probability(ls.SDE(diffusion=1), x0, (-np.inf, 6), 0.02, t_max=1, seed=1)
    assert_near(found, chance / len(x0))


def test_a_ramp():
    sde = ls.SDE(lambda t, x: 2 * t, 1)
    found = ls.escape_probability(sde, 0, lambda t, x: x < 6 + t * t, 0.01, t_max=1, **QUICK)
    assert_near(found, special.erfc(6 / math.sqrt(2)))


def test_a_frequent_escape_has_its_mean_time():
    assert_near(ls.escape_time(ls.SDE(diffusion=1), 0, (-1, 2), 0.01, seed=1), 2)


def test_unless_wins_where_it_touches_the_region():
    sde = ls.SDE(-4.0, 1)
    found = ls.escape_probability(sde, 0, (-1, 2), 0.005, unless=lambda t, x: x < -1, seed=1)
    assert_near(found, math.expm1(8) / math.expm1(24))


def test_the_bits_depend_on_neither_threads_nor_an_executor():
    def value(**options):
        sde = ls.SDE(double_well, 0.3, ls.Stable(1.5), 1e-3)
        return ls.escape_probability(sde, -1, BELOW_ZERO, 0.05, t_max=2, **QUICK, **options).value

    with concurrent.futures.ProcessPoolExecutor(2) as pool:
        assert value(threads=1) == value(threads=3) == value(executor=pool)


def test_a_poor_score_and_a_second_channel_change_nothing():
    found = ls.escape_probability(
        ls.SDE(diffusion=1), 0, (-5.5, 8), 0.01, t_max=1, score=lambda t, x: x, seed=1
    )
    assert_near(found, special.erfc(5.5 / math.sqrt(2)))


@pytest.mark.parametrize(
    ("sde", "region", "words"),
    [
        (
            ls.SDE(lambda t, x: -np.sin(x) + np.maximum(-2 - x, 0) * 4, 0.55),
            (-np.inf, 3 * np.pi),
            "on the way",
        ),
        (ls.SDE(lambda t, x: x * (1 - x) * (x + 2), 0.2), (-np.inf, 1.25), "second well"),
        (ls.SDE(diffusion=1), (-np.inf, 3), "no mean time"),
        (ls.SDE(lambda t, x: -x), (-3, 3), "No path has escaped"),
    ],
)
def test_what_has_no_settled_rate_is_reported(sde, region, words):
    with pytest.warns(ls.EstimateWarning, match=words):
        found = ls.escape_time(sde, 1, region, 0.05, max_cost=1.5e7, **QUICK)
    assert not found.converged
    assert found.interval == (0, math.inf)


def test_at_max_cost_it_has_not_converged():
    with pytest.warns(ls.EstimateWarning, match="max_cost"):
        found = ls.escape_time(WEAK, -1, BELOW_ZERO, 0.02, max_cost=2e7, rtol=0.01, **QUICK)
    assert not found.converged
    assert found.cost <= 2e7


@pytest.mark.parametrize("dt", [0.2, 1])  # the error is largest in between
def test_the_interval_covers_a_coarse_step(dt):
    sde, exact = ls.SDE(lambda t, x: -x, 1), time_by_quadrature(lambda x: x * x / 2, 1, -6, 0, 3)
    with pytest.warns(ls.EstimateWarning, match="smaller dt"):
        found = ls.escape_time(sde, 0, (-np.inf, 3), dt, seed=1, max_cost=5e7)
    assert found.value > 1.5 * exact
    assert found.interval[0] < exact < found.interval[1]


def test_a_step_too_long_for_a_fast_mode_has_no_interval():
    sde = ls.SDE(lambda t, x: [x[1] ** 2 - x[0], -1e4 * x[1]], [1, 141], dim=2)
    with pytest.warns(ls.EstimateWarning, match="too fast"):
        found = ls.escape_probability(sde, [0, 0], lambda t, x: x[0] < 3, 0.05, t_max=2, seed=1)
    assert found.interval == (0, 1)


def test_failed_paths_void_the_estimate():
    sde = ls.SDE(lambda t, x: -x + 0 * np.sqrt(x + 2), 1, domain=(-2, np.inf))
    with pytest.warns(ls.PathFailureWarning):
        found = ls.escape_time(sde, 0, (-np.inf, 3), 0.05, seed=1)
    assert math.isnan(found.value)
    assert found.n_failed > 0


def test_first_exit_points_here():
    with pytest.warns(ls.EstimateWarning, match="escape_time"):
        ls.first_exit(WEAK, -1, BELOW_ZERO, 0.1, t_max=1, n_paths=100, check_step=False)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: ls.escape_probability(WEAK, -1, BELOW_ZERO, 0.1), TypeError, "t_max or unless"),
        (lambda: ls.escape_time(WEAK, -1, BELOW_ZERO, 0.1, rtol=0), ValueError, "rtol"),
        (lambda: ls.escape_time(WEAK, -1, lambda t, x: x < t, 0.1), ValueError, "stays still"),
        (
            lambda: ls.escape_time(ls.SDE(lambda t, x: t, 1), 0, (-1, 1), 0.1),
            ValueError,
            "autonomous",
        ),
        (
            lambda: ls.escape_time(ls.SDE(lambda t, x, mean: mean(x), 1), 0, (-1, 1), 0.1),
            ValueError,
            "mean field",
        ),
        (lambda: ls.likeliest_path(ls.SDE(levy=ls.Stable(1)), 0, 1), ValueError, "sampled paths"),
        (
            lambda: ls.likeliest_path(ls.SDE(0, [0, 1], dim=2), [0, 0], [1, 1]),
            ValueError,
            "every direction",
        ),
        (lambda: ls.likeliest_path(WEAK, 0, [1, 2]), ValueError, "end"),
    ],
)
def test_refusals(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(("b", "action", "reach"), [(1, 0.5, 0), (10, 0.34004, 0.313)])
def test_maier_and_stein_s_path_leaves_the_axis(b, action, reach):
    path = ls.likeliest_path(maier_stein(b, 1), [-1, 0], [0, 0])
    assert path.converged
    assert path.action == pytest.approx(action, abs=3e-4)
    assert np.abs(path.x[:, 1]).max() == pytest.approx(reach, abs=2e-3)


def test_an_action_does_not_settle_by_chance():
    path = ls.likeliest_path(ls.SDE(lambda t, x: -np.sin(x), 1), 0, 10 * np.pi)
    assert path.action == pytest.approx(20, rel=1e-3)


def test_a_small_action_under_strong_forcing():
    path = ls.likeliest_path(ls.SDE(lambda t, x: 20 * np.sin(5 * t), 1), 0, 3, duration=1)
    assert path.action == pytest.approx((4 * math.cos(5) - 1) ** 2 / 2, rel=1e-3)


def test_a_fixed_duration_and_noise_that_is_not_diagonal():
    g = np.array([[1, 0, 1], [2, 1, 0]])
    path = ls.likeliest_path(ls.SDE(lambda t, x: -x, g, dim=2), [0, 0], [1, 3], duration=1)
    exact = [1, 3] @ np.linalg.solve(g @ g.T, [1, 3]) / -math.expm1(-2)
    assert path.action == pytest.approx(exact, rel=1e-3)
    np.testing.assert_allclose(path.x[:, 0], np.sinh(path.t) / math.sinh(1), atol=1e-3)


def test_no_escape_is_no_proof_that_there_is_none():
    def chance(x0):
        return ls.escape_probability(
            ls.SDE(diffusion=1), x0, (-np.inf, 1), 0.01, unless=lambda t, x: x < 0, seed=1
        )

    with pytest.warns(ls.EstimateWarning, match="No path has escaped"):
        found = chance(1e-7)  # which is the chance, though all paths end in their first step
    assert not found.converged and found.interval == (0, 1)
    ended = chance(-1)
    assert ended.converged and ended.interval == (0, 0)


def test_without_the_check_of_the_step_the_interval_is_for_sampling_alone():
    call = ls.SDE(diffusion=1), 0, (-9, 4), 0.05
    checked, plain = (ls.escape_probability(*call, t_max=1, seed=1, check_step=c) for c in (1, 0))
    assert plain.value == checked.value and plain.cost < checked.cost and plain.converged
    assert checked.interval[0] <= plain.interval[0] < 2 * stats.norm.sf(4) < plain.interval[1]
    assert np.isnan(plain.step_error) and np.isnan(plain.extrapolated)
    assert checked.extrapolated == checked.value - checked.step_error

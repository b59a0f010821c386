import math

import numpy as np
import pytest
from bench.calibrations import interval_problems as known
from numpy.testing import assert_allclose
from scipy import stats
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

LAW = ls.TemperedStable(1.3, 0.1, 3)
# E X_1^2 from X_0 = 1 is exp(-2 + 0.25 + the law's variance).
LINEAR = ls.SDE(lambda t, x: -x, lambda t, x: 0.5 * x, LAW, lambda t, x: x)


def state(t, x):
    return x


def square(t, x):
    return x * x


@pytest.mark.parametrize(
    ("sde", "f", "exact", "rmse"),
    [
        (LINEAR, square, math.exp(-1.75 + LAW.variance()), 0.003),
        (
            ls.SDE(lambda t, x: -x, levy=ls.Stable(1.5)),
            lambda t, x: np.cos(x),
            math.cos(math.exp(-1)) * math.exp(math.expm1(-1.5) / 1.5),
            0.005,
        ),
    ],
)
def test_rmse_is_met_over_many_seeds(sde, f, exact, rmse):
    results = [ls.multilevel(sde, f, 1, (0, 1), 0.5, rmse=rmse, seed=seed) for seed in range(50)]
    squares = np.array([(result.value - exact) ** 2 for result in results]) / rmse**2
    assert 0.3 < squares.mean() < 1 + 3 * squares.std() / math.sqrt(50)
    assert all(result.converged and result.rmse <= rmse for result in results)
    assert sum(low < exact < high for low, high in (r.interval for r in results)) >= 43
    coarse = np.mean([result.levels[0].mean for result in results])
    assert abs(coarse - exact) > 5 * rmse


def test_rmse_is_met_for_an_event_that_the_first_paths_hardly_see():
    # The chance is 1.2e-3, and half that at the coarsest step.
    sde, rmse = ls.SDE(lambda t, x: -x, math.sqrt(2)), 2e-4
    exact = stats.norm.sf(3, scale=math.sqrt(-math.expm1(-4)))
    results = [
        ls.multilevel(sde, lambda t, x: x > 3, 0, (0, 2), 0.25, rmse=rmse, seed=seed)
        for seed in range(12)
    ]
    squares = np.array([(result.value - exact) ** 2 for result in results]) / rmse**2
    assert squares.mean() < stats.chi2.isf(0.001, 12) / 12
    assert all(result.converged for result in results)


def test_levels_are_coupled_and_add_up():
    result = ls.multilevel(LINEAR, square, 1, (0, 1), 0.5, rmse=1e-3, seed=1)
    dts, counts, means, variances, costs = np.array(result.levels).T
    assert_allclose(dts, 0.5 / 2 ** np.arange(len(dts)))
    assert result.value == pytest.approx(means.sum())
    assert result.stderr == pytest.approx(math.sqrt((variances / counts).sum()))
    assert result.cost == costs.sum() == (counts / dts)[0] + 1.5 * (counts / dts)[1:].sum()
    assert variances[-1] < variances[0] / 30


def test_a_system_with_several_values():
    sde = ls.SDE(lambda t, x: [x[1], -x[0]], 0.3, dim=2)
    result = ls.multilevel(sde, state, [1, 0], (0, 1), 0.25, rmse=1e-3, seed=1)
    assert_allclose(result.value, [math.cos(1), -math.sin(1)], atol=4e-3)
    assert result.stderr.shape == result.bias.shape == (2,)


def test_small_corrections_that_grow_are_not_taken_for_convergence():
    # At dt = 1 the scheme's variance is 0.002, and each halving only doubles it.
    sde = ls.SDE(lambda t, x: -500 * x, math.sqrt(1000))
    result = ls.multilevel(sde, lambda t, x: [x, x * x], 0, (0, 1), 1, rmse=0.05, seed=1)
    assert_allclose(result.value, [0, 1], atol=4 * 0.05)


def test_a_mean_that_coarse_steps_damp_away_is_not_taken_for_zero():
    # Down to dt = 1/8 the scheme leaves under 0.2% of the amplitude, so every correction is 0.
    sde = ls.SDE(lambda t, x: [x[1], -x[0]], 0.1, dim=2)
    result = ls.multilevel(sde, lambda t, x: x[0], [1, 0], (0, 100), 1, rmse=0.05, seed=1)
    assert result.converged and result.value == pytest.approx(math.cos(100), abs=4 * 0.05)


def test_callbacks_give_the_compiled_estimate():
    sde = ls.SDE(lambda t, x: -in_batches(x), lambda t, x: 0.5 * x, LAW, state)
    with pytest.warns(ls.SlowModelWarning):
        slow = ls.multilevel(
            sde, lambda t, x: one_by_one(x) ** 2, 1, (0, 1), 0.5, rmse=0.01, seed=1
        )
    compiled = ls.multilevel(LINEAR, square, 1, (0, 1), 0.5, rmse=0.01, seed=1)
    assert (slow.backend, slow.cost) == ("pointwise", compiled.cost)
    assert slow.value == pytest.approx(compiled.value)


def test_exact_schemes_stop_at_once():
    result = ls.multilevel(ls.SDE(0.1, 1.0), state, 0, (0, 1), 1, rmse=0.01, seed=1)
    assert len(result.levels) == 3 and result.converged


@pytest.mark.parametrize(
    ("f", "options", "text"),
    [
        (square, {"rmse": 1e-9}, "max_cost is 1e\\+11"),
        (square, {"rmse": 1e-300}, "max_cost"),
        (square, {"rmse": 1e-3, "max_cost": 1e5}, "max_cost is 1e\\+05"),
        (square, {"rmse": 1e-3, "max_levels": 3}, "after 3 levels"),
        (lambda t, x: x > 1e3, {"rmse": 1e-6}, "gave the same value"),
    ],
)
def test_it_says_when_it_cannot_reach_rmse(f, options, text):
    with pytest.warns(ls.EstimateWarning, match=f"was not reached.*{text}"):
        result = ls.multilevel(LINEAR, f, 1, (0, 1), 0.5, seed=1, **options)
    assert not result.converged and "not reached" in repr(result)
    assert result.cost <= options.get("max_cost", 1e8)


def test_it_gives_up_on_values_without_a_variance():
    sde = ls.SDE(lambda t, x: -x, levy=ls.Stable(1.2))
    with pytest.warns(ls.EstimateWarning) as caught:
        result = ls.multilevel(sde, state, 1, (0, 1), 0.5, rmse=0.01, seed=1)
    assert any("heavy tail" in str(warning.message) for warning in caught)
    assert not result.converged and result.cost < 1e8


def test_failed_paths():
    sde = ls.SDE(diffusion=1.0, domain=(-2, np.inf))
    with pytest.warns(ls.PathFailureWarning):
        result = ls.multilevel(sde, state, 0, (0, 1), 0.5, rmse=0.02, seed=1)
    assert math.isnan(result.value) and result.n_failed > 0 and not result.converged
    options = {"seed": 1, "on_failure": "ignore"}
    survivors = ls.multilevel(sde, state, 0, (0, 1), 0.5, rmse=0.1, **options)
    assert 0 < survivors.value < 0.2 and survivors.converged
    # The survivors' mean is 2 / erf(sqrt(2)) - 2 = 0.095, but every correction is 0.
    with pytest.warns(ls.EstimateWarning, match="was not reached: a level lost"):
        biased = ls.multilevel(sde, state, 0, (0, 1), 0.5, rmse=0.002, **options)
    assert biased.value < 0.095 - 10 * 0.002 and not biased.converged


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"rmse": 0}, "rmse must be positive"),
        ({"x0": [1, 2]}, "x0 must be one state"),
        ({"max_levels": 2}, "max_levels must be at least 3"),
        ({"dt": 1e-9}, "Start from a larger dt"),
    ],
)
def test_bad_arguments(change, text):
    with pytest.raises(ValueError, match=text):
        ls.multilevel(LINEAR, square, **{"x0": 1, "t_span": (0, 1), "dt": 0.5, "rmse": 1, **change})


@pytest.mark.parametrize("problem", known.MULTILEVEL, ids=lambda problem: problem.name)
def test_it_does_not_stop_at_corrections_that_it_cannot_see(problem):
    results = [problem.run(seed=seed) for seed in range(8)]
    squares = [((r.value - problem.truth) / problem.run.keywords["rmse"]) ** 2 for r in results]
    assert sum(squares) < stats.chi2.isf(0.01, 8) and all(r.converged for r in results)


def test_a_statistic_of_the_path():
    track = {"top": ls.running.maximum(state)}
    result = ls.multilevel(
        known.BROWNIAN, lambda t, x, top: top, 0, (0, 1), 0.5, rmse=0.005, track=track, seed=1
    )
    assert result.value == pytest.approx(math.sqrt(2 / math.pi), abs=4 * 0.005)


def test_per_path_numbers_are_refused():
    with pytest.raises(ValueError, match="multilevel needs one equation"):
        ls.multilevel(ls.SDE(ls.per_path([1, 2]), 1.0), state, 0, (0, 1), 0.5, rmse=0.1)


def test_an_unseen_event_beside_another_value_leaves_room_in_its_interval():
    found = ls.multilevel(
        ls.SDE(diffusion=1), lambda t, x: [x, x > 4.5], 0, (0, 1), 0.5, rmse=0.01, seed=1
    )
    low, high = found.interval
    assert found.value[1] == low[1] == 0 and 3.4e-6 < high[1] < 1e-3  # P(Z > 4.5) = 3.4e-6

"""The studies on mean fields, whose paths are not independent, and on delays."""

import math

import numpy as np
import pytest
from bench.calibrations import interval_problems as known
from bench.calibrations.intervals import calibrate
from scipy import stats

import levysde as ls

HERD, state = known.herd(), known.state


def holds(interval, truth, width):
    return interval[0] < truth < interval[1] < interval[0] + width


def test_the_interval_allows_for_the_dependence():
    found = calibrate(known.CROWDS[0], range(30))
    assert found["covers"] >= stats.binom.ppf(0.01, 30, 0.92) / 30 and found["width"] < 2
    assert found["warns"] == 0


def test_the_mean_is_that_of_one_crowd_and_its_error_that_of_many():
    arguments, options = (0, (0, 2), 0.02), {"n_paths": 4000, "seed": 1}
    final = ls.simulate(HERD, *arguments, **options).final
    result = ls.expectation(HERD, state, *arguments, check_step=False, **options)
    assert result.value == pytest.approx(final.mean(), rel=1e-9)
    assert result.stderr == pytest.approx(math.sqrt(known.herd_variance(2) / 4000), rel=0.5)
    assert result.stderr > 2 * final.std() / math.sqrt(4000)


def test_a_start_between_two_phases_is_not_passed_off_as_one_of_them():
    sde = ls.SDE(lambda t, x, mean: mean(x) - x**3, 0.5)
    result = ls.expectation(sde, state, 0, (0, 30), 0.1, n_paths=2048, seed=1, check_step=False)
    assert abs(result.value) > 0.8 and holds(result.interval, 0, 3)


@pytest.mark.filterwarnings("ignore:At dt = .* the step's error")
def test_the_other_studies():
    options, pulled = {"n_paths": 4000, "seed": 1}, ls.SDE(lambda t, x, mean: mean(x) / 2 - x, 1.0)
    slope = ls.sensitivity(known.herd, state, 1, (0, 1), 0.05, at={"pull": 2}, **options)
    assert holds(slope.interval["pull"], math.e, 2)
    law = ls.invariant_measure(pulled, 1, 0.05, times=20, **options)
    assert holds(law.interval(0.5), stats.norm.cdf(0.5**0.5), 0.15)
    free = ls.SDE(lambda t, x, mean: mean(x), 1.0)
    assert holds(ls.first_exit(free, 0, (-1, 1), 0.02, t_max=50, **options).interval, 1, 0.3)
    arguments = 1, (0, 1), [0.05, 0.025, 0.0125]
    assert ls.strong_convergence(pulled, *arguments, **options).order == pytest.approx(1, abs=0.1)
    assert ls.weak_convergence(HERD, state, *arguments, **options).order == pytest.approx(
        1, abs=0.1
    )
    with pytest.raises(ValueError, match="mean"):
        ls.multilevel(HERD, state, 1, (0, 1), 0.1, rmse=0.1)


def test_an_average_that_has_no_mean():
    def sde(alpha, averaged=lambda x: x):
        return ls.SDE(lambda t, x, mean: mean(averaged(x)) / 2 - x, levy=ls.Stable(alpha))

    arguments, options = (0, (0, 1), 0.05), {"n_paths": 4000, "seed": 1}
    with pytest.warns(ls.EstimateWarning, match="drift calls mean on values.*no mean"):
        ls.simulate(sde(1), *arguments, **options)
    with pytest.warns(ls.EstimateWarning) as caught:
        ls.expectation(sde(0.8), known.cosine, *arguments, check_step=False, **options)
    assert "no mean" in str(caught[0].message)
    ls.simulate(sde(1.7), *arguments, **options)
    ls.simulate(sde(0.8, np.tanh), *arguments, **options)


@pytest.mark.filterwarnings("ignore:At dt = .* the step's error")
def test_the_studies_of_a_delay_take_a_history():
    def delayed(b=1.0, noise=1.0):
        return ls.SDE(lambda t, x, past: -b * past(t - 1), noise)

    options, history = {"n_paths": 4000, "seed": 1}, lambda t: 1 + 0 * t
    late = ls.expectation(delayed(), known.square, history, (0, 20), 0.1, **options)
    assert holds(late.interval, 1.70411172, 0.6)
    assert holds(
        ls.multilevel(delayed(), state, history, (0, 3), 0.25, rmse=0.01, seed=1).interval,
        -1 / 6,
        0.06,
    )
    slope = ls.sensitivity(delayed, state, history, (0, 2), 0.05, at={"b": 1}, **options)
    assert holds(slope.interval["b"], -1, 0.1)
    law = ls.invariant_measure(delayed(), history, 0.1, times=30, **options)
    assert holds(law.interval(1.0), stats.norm.cdf(1.70411172**-0.5), 0.1)
    exits = ls.first_exit(delayed(noise=0.01), history, (0.5, 2), 0.01, t_max=9, **options)
    assert holds(exits.interval, 0.5, 0.03)
    arguments = history, (0, 3), [0.05, 0.025, 0.0125]
    assert ls.strong_convergence(delayed(), *arguments, **options).order == pytest.approx(
        1, abs=0.1
    )
    assert ls.weak_convergence(delayed(), state, *arguments, **options).order == pytest.approx(
        1, abs=0.2
    )

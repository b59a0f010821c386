import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import levysde as ls

OU = ls.SDE(lambda t, x: -x, math.sqrt(2))
DTS = 2.0 ** -np.arange(2, 6)


def state(t, x):
    return x


def study(f=state, sde=OU, x0=3.0, dts=DTS, **options):
    return ls.weak_convergence(sde, f, x0, (0, 1), dts, **{"n_paths": 4000, "seed": 1, **options})


def scheme_mean(dt):
    return 3 / (1 + dt) ** (1 / dt)


@pytest.mark.parametrize(
    ("options", "other"),
    [
        ({}, scheme_mean(DTS / 2)),
        ({"reference_dt": 2**-9}, scheme_mean(2**-9)),
        ({"exact": 3 / math.e, "n_paths": 200_000}, 3 / math.e),
    ],
)
def test_the_errors_are_those_of_the_schemes_mean(options, other):
    result, errors = study(**options), scheme_mean(DTS) - other
    assert (abs(result.errors - errors) < 4 * result.stderr).all()
    assert (result.stderr < errors / 5).all()
    low, high = result.order_interval
    assert abs(result.order - np.polyfit(np.log(DTS), np.log(errors), 1)[0]) < high - low < 0.3


def test_the_interval_covers_the_slope():
    slope = np.polyfit(np.log(DTS), np.log(scheme_mean(DTS) - scheme_mean(DTS / 2)), 1)[0]
    intervals = [study(n_paths=200, seed=seed).order_interval for seed in range(40)]
    assert sum(low < slope < high for low, high in intervals) >= 34


def test_weak_order_one_where_the_strong_order_is_a_half():
    sde = ls.SDE(lambda t, x: x, lambda t, x: 0.3 * x)
    assert study(sde=sde, dts=DTS / 4, n_paths=20_000).order == pytest.approx(1, abs=0.1)


def test_splitting_has_order_two():
    sde, dts = ls.SDE(lambda t, x: -2 * x, 1.0), [1 / 2, 1 / 4, 1 / 8]
    result = study(lambda t, x: x * x, sde, 0, dts, n_paths=200_000, scheme="splitting")
    assert result.order == pytest.approx(2, abs=0.3)


def test_errors_lost_in_the_noise_of_the_mean_leave_the_order_to_the_changes():
    with pytest.warns(ls.EstimateWarning, match="lost in its noise.*changes on halving"):
        result = study(dts=DTS / 16, exact=3 / math.e)
    assert result.order == pytest.approx(1, abs=0.05) and result.against == "exact"


def test_an_exact_scheme_has_no_order():
    with pytest.warns(ls.EstimateWarning, match="no order can be read"):
        assert math.isnan(study(sde=ls.SDE(0.3, 1.0)).order)


def test_several_values_and_statistics():
    one, both = study(), study(lambda t, x: [3 * x, -4 * x])
    assert_allclose([both.errors, both.stderr], [5 * one.errors, 5 * one.stderr])
    area = study(lambda t, x, area: area, track={"area": ls.running.integral(state)})
    assert area.order == pytest.approx(1, abs=0.15)


def test_results_repeat_pickle_print_and_plot():
    result = study(n_paths=10_003, threads=1)
    with ThreadPoolExecutor(3) as pool:
        pooled = pickle.loads(pickle.dumps(study(n_paths=10_003, executor=pool)))
    assert_array_equal(
        [*pooled.errors, *pooled.order_interval], [*result.errors, *result.order_interval]
    )
    assert repr(result).startswith("WeakConvergence") and "order 0.9" in repr(result)
    assert_array_equal(result.plot(Figure().subplots()).lines[0].get_ydata(), result.errors)


def test_failed_paths():
    sde = ls.SDE(lambda t, x: -x, 1.0, domain=(0, np.inf))
    with pytest.warns(ls.PathFailureWarning):
        result = study(sde=sde)
    assert result.n_failed > 0 and np.isnan([*result.errors, result.order]).all()
    assert np.isfinite(study(sde=sde, on_failure="ignore").errors).all()


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"exact": [1, 2]}, ValueError, "exact must have the shape"),
        ({"exact": math.nan}, ValueError, "exact"),
        ({"exact": 1, "reference_dt": 2**-9}, ValueError, "Both exact and reference_dt"),
        ({"dts": [0.1]}, ValueError, "dts must be a list"),
        ({"n_paths": None}, TypeError, "n_paths is needed"),
    ],
)
def test_bad_arguments(change, error, text):
    with pytest.raises(error, match=text):
        study(**change)

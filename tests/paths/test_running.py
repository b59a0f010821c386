"""Running statistics, and how a solution shows them."""

import math

import numpy as np
import pytest
from scipy import stats

import levysde as ls

BROWNIAN = ls.SDE(diffusion=1.0)


def state(t, x):
    return x


def last(sde, x0, end, dt, n_paths, **track):
    sol = ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, save_at=end, seed=1, track=track)
    return sol, *(values[:, 0] for values in sol.tracked.values())


def near(values, truth):
    return abs(np.mean(values) - truth) < 4 * np.std(values) / len(values) ** 0.5


@pytest.mark.parametrize("dt", [1, 0.1])
def test_the_extremes_of_brownian_motion_are_exact(dt):
    top, low = ls.running.maximum(state), ls.running.minimum(lambda t, x: np.exp(x))
    sol, top, low = last(BROWNIAN, 0.0, 1, dt, 20_000, top=top, low=low)
    for sample in top, -np.log(low), top - sol.final:
        assert stats.kstest(sample, "halfnorm").pvalue > 1e-3


def test_a_function_that_moves_in_time():
    _, top = last(BROWNIAN, 0.0, 20, 2, 20_000, top=ls.running.maximum(lambda t, x: x - t))
    assert stats.kstest(top, stats.expon(scale=0.5).cdf).pvalue > 1e-3


def test_a_floating_lookback_call():
    sde = ls.SDE(lambda t, x: 0.04 * x, lambda t, x: 0.3 * x)
    sol, low = last(sde, 120.0, 0.5, 0.01, 100_000, low=ls.running.minimum(state))
    assert near(math.exp(-0.05) * (sol.final - np.minimum(low, 100)), 25.3533)  # QuantLib's tests


def test_a_put_with_a_monthly_barrier():
    law = ls.NormalInverseGaussian(15, -5, 0.5)
    sde = ls.SDE(0.03 + law.exponent(-1j).real * -1, levy=law)
    monthly = ls.running.minimum(lambda t, x: 100 * np.exp(x), at=np.arange(1, 13) / 12)
    sol, low = last(sde, 0.0, 1, 1 / 12, 300_000, low=monthly)
    assert near(np.exp(sol.final), math.exp(0.03))
    assert near(math.exp(-0.05) * np.maximum(100 - 100 * np.exp(sol.final), 0) * (low > 80), 2.1399)


def test_statistics_agree_with_the_saved_path_and_leave_it_alone():
    dividend = ls.Event(at=0.5, then=lambda t, x: x - 1)
    sde = ls.SDE(lambda t, x: -x, 1.0, ls.Stable(1.5), events=[dividend])
    dates = [0, 0.25, 0.5, 0.5, 1]
    track = {
        "area": ls.running.integral(lambda t, x: t * x),
        "total": ls.running.sum(state, dates),
        "best": ls.running.maximum(state, dates),
        "top": ls.running.maximum(state),
    }
    sol, plain = (
        ls.simulate(sde, 0.0, (0, 1), 0.1, n_paths=30, seed=1, track=t) for t in (track, None)
    )
    assert (sol.x == plain.x).all() and plain.tracked == {}
    before = sol.x + (np.arange(11) == 5)
    area = np.cumsum((sol.t * sol.x)[:, :-1] + (sol.t * before)[:, 1:], axis=1) * 0.05
    np.testing.assert_allclose(sol.tracked["area"][:, 1:], area, atol=1e-12)
    np.testing.assert_allclose(sol.tracked["total"][:, -1], sol.x[:, [0, 3, 5, 5, 10]].sum(axis=1))
    assert (sol.tracked["best"][:, 9] == sol.x[:, [0, 3, 5]].max(axis=1)).all()
    assert (sol.tracked["top"] >= np.maximum.accumulate(before, axis=1) - 1e-12).all()


def test_a_jump_is_not_bridged():
    sde = ls.SDE(None, 1.0, ls.CompoundPoisson(1.0, -100.0))
    _, top = last(sde, 0.0, 1, 1, 10_000, top=ls.running.maximum(state))
    assert near(top, 0.797885)


def test_a_maximum_a_threshold_and_a_wall_see_the_same_bridge():
    touch = ls.Event(when=lambda t, x: x >= 1, then=state)
    sde = ls.SDE(None, 1.0, domain=(-1, np.inf), boundary="absorb", events=[touch])
    track = {"top": ls.running.maximum(state), "low": ls.running.minimum(state)}
    sol, top, low = last(sde, 0.0, 1, 0.02, 5000, **track)
    assert ((top >= 1) == (sol.event_counts[:, 0] > 0)).all()
    assert ((low == -1) == (sol.final == -1)).all() and low.min() == -1


def test_a_failed_path_s_statistics_are_nan():
    track = {"area": ls.running.integral(state)}
    sde = ls.SDE(-1.0, domain=(0, 9))
    sol = ls.simulate(sde, 1.0, (0, 2), 1, track=track, on_failure="ignore")
    np.testing.assert_array_equal(sol.tracked["area"], [[0, 0.5, np.nan]])


@pytest.fixture
def rich():
    sde = ls.SDE(None, 1.0, events=[ls.Event(rate=3, then=0.0), ls.Event(at=0.5, then=1.0)])
    track = {"top": ls.running.maximum(state, at=[0.5]), "time": ls.running.integral(state)}
    return ls.simulate(sde, 0.0, (0, 1), 0.1, n_paths=30, seed=1, track=track, save_events=True)


def test_the_dataset_holds_statistics_and_events(rich, tmp_path):
    xr = pytest.importorskip("xarray")
    rich.to_xarray().to_netcdf(tmp_path / "run.nc")
    data = xr.load_dataset(tmp_path / "run.nc")
    assert data.top.dims == ("path", "time") and (data.tracked_time == rich.tracked["time"]).all()
    assert (data.event_counts.sel(event=0) == rich.event_counts[:, 0]).all()
    assert (data.firing_time[data.firing_event == 0] == rich.events[0][1]).all()


def test_the_plot_and_the_table_show_them(rich):
    labels = rich.plot().get_legend_handles_labels()[1]
    assert labels == ["x median", "top median", "time median", "event 0", "event 1"]
    assert "top median" not in rich.plot(tracked="time").get_legend_handles_labels()[1]
    assert "count of event 1" in repr(rich) and "top" in repr(rich)


@pytest.mark.parametrize(
    ("track", "error", "words"),
    [
        (lambda: [ls.running.maximum(state)], TypeError, "dict of statistics"),
        (lambda: {"a": state}, TypeError, "dict of statistics"),
        (lambda: {"a": ls.running.maximum(0)}, TypeError, "must be a function"),
        (lambda: {"a": ls.running.sum(state, None)}, TypeError, "running.integral"),
        (lambda: {"a": ls.running.sum(state, [30, 60])}, ValueError, "within t_span"),
        (lambda: {"a": ls.running.integral(lambda t, x: [x, x])}, ValueError, "one number"),
    ],
)
def test_bad_statistics(track, error, words):
    with pytest.raises(error, match=words):
        ls.simulate(BROWNIAN, 0.0, (0, 1), 0.5, track=track())

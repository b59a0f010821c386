"""Events at thresholds, at rates and at given times."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import levysde as ls


def run(sde, x0, end, dt, n_paths=None, **options):
    options = {"save_at": end, "seed": 1, **options}
    return ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, **options)


def near(values, truth, bias=0.0):
    return abs(np.mean(values) - truth) < 4 * np.std(values) / len(values) ** 0.5 + bias


def intervals(sol):
    paths, times = sol.events[0]
    return np.diff(times)[np.diff(paths) == 0]


def add_one(t, x):
    return x + 1


def neuron(**options):
    spike = ls.Event(when=lambda t, x: x > 1, then=lambda t, x: 0.0, **options)
    return ls.SDE(lambda t, x: 0.8 - x, 0.5, events=[spike])


@pytest.mark.parametrize(("scheme", "bias"), [("semi-implicit", 0.03), ("splitting", 0.005)])
def test_a_neuron_s_mean_interval(scheme, bias):
    # Siegert's formula. Without the bridge it would be 0.23 longer.
    sol = run(neuron(), 0.0, 1000, 0.01, 100, save_events=True, scheme=scheme)
    assert near(intervals(sol), 2.448382, bias)
    assert np.bincount(sol.events[0][0]).tolist() == sol.event_counts[:, 0].tolist()


def test_a_refractory_neuron_rests_at_its_reset():
    sol = run(neuron(refractory=0.5), 0.0, 500, 0.01, 40, save_events=True, save_at=None)
    assert intervals(sol).min() > 0.5 and near(intervals(sol), 2.948382, 0.03)
    path, first = sol.events[0][0][0], round(sol.events[0][1][0] / 0.01)
    assert not sol.x[path, first : first + 51].any() and sol.x[path, first + 51] != 0


def test_only_the_held_components_stay_and_other_events_leave_them():
    spike = ls.Event(when=lambda t, x: x[0] >= 1, then=lambda t, x: [0, x[1]], refractory=1, hold=0)
    kick = ls.Event(at=1.5, then=lambda t, x: x + 10)
    sde = ls.SDE(lambda t, x: [1, 1 + x[0]], dim=2, events=[spike, kick])
    x = run(sde, [0, 0], 2.5, 0.5, save_at=None).x[0]
    assert x.T.tolist() == [[0, 0.5, 0, 0, 0, 0.5], [0, 0.75, 1.75, 12.25, 12.75, 13.5]]


@pytest.mark.parametrize(
    ("when", "chance"),
    [
        (lambda t, x: x[0] > 1, 2 * stats.norm.sf(1)),
        (lambda t, x: ~(x[0] <= 1), 2 * stats.norm.sf(1)),
        (lambda t, x: np.exp(x[0]) > math.e, 2 * stats.norm.sf(1)),
        (lambda t, x: x[0] + x[1] < -1, 2 * stats.norm.sf(0.5**0.5)),
        (lambda t, x: (x[0] > 1) | (x[1] > 1), 1 - (1 - 2 * stats.norm.sf(1)) ** 2),
        (lambda t, x: np.max(x) > 1, 1 - (1 - 2 * stats.norm.sf(1)) ** 2),
        (lambda t, x: (x[0] > 1) & (x[0] < 1.001), 2 * stats.norm.sf(1)),
        (lambda t, x: abs(x[0] - 1.001) < 0.001, 2 * stats.norm.sf(1)),
        (lambda t, x: abs(x[0]) > 1.5, 4 * (stats.norm.sf(1.5) - stats.norm.sf(4.5))),
        (lambda t, x: x[0] > 1 + t, stats.norm.sf(2) + math.exp(-2) / 2),
        (lambda t, x: x[0] > 1 or x[0] < -9, 2 * stats.norm.sf(1)),
        (lambda t, x: np.nextafter(x[0], x[0]) > 1, 2 * stats.norm.sf(1)),
    ],
)
@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_a_threshold_is_watched_between_grid_points(when, chance):
    sde = ls.SDE(None, 1.0, dim=2, events=[ls.Event(when=when, then=lambda t, x: x)])
    assert near(run(sde, [0, 0], 1, 0.25, 10_000).event_counts > 0, chance)


def test_a_threshold_sees_the_gaussian_part_of_a_law():
    law = ls.Stable(2, scale=0.2 / 2**0.5) + ls.CompoundPoisson(1.5, stats.expon(scale=0.02))
    law = law - ls.CompoundPoisson(1.5, stats.expon(scale=0.03))
    sde = ls.SDE(0.1, levy=law, events=[ls.Event(when=lambda t, x: x >= 0.3, then=0.0)])
    assert near(run(sde, 0.0, 1, 0.01, 40_000).event_counts > 0, 0.25584)


@pytest.mark.parametrize("order", [1, -1])
def test_a_threshold_is_not_missed_when_another_event_crosses_it(order):
    events = [ls.Event(at=1, then=1.1), ls.Event(when=lambda t, x: x > 1, then=0.0)][::order]
    sol = run(ls.SDE(-1.0, events=events), 0.0, 2, 0.5, save_events=True)
    assert sol.events[::order][1][1].tolist() == [1.0 if order == 1 else 1.5]


def test_a_ball_bounces_once():
    bounce = ls.Event(when=lambda t, x: x[0] < 0, then=lambda t, x: [x[0], -x[1]])
    sol = run(ls.SDE(lambda t, x: [x[1], 0], dim=2, events=[bounce]), [0.25, -1], 2, 0.5)
    assert sol.event_counts.tolist() == [[1]]


@pytest.mark.parametrize(("scheme", "bias"), [("semi-implicit", 0.2), ("splitting", 0)])
def test_a_hawkes_process(scheme, bias):
    sde = ls.SDE(lambda t, x: -2 * (x - 1), events=[ls.Event(rate=lambda t, x: x, then=add_one)])
    assert near(run(sde, 1.0, 10, 0.01, 10_000, scheme=scheme).event_counts, 19.000045, bias)


def test_marks_at_a_rate_that_depends_on_the_state():
    rain = ls.Event(rate=lambda t, x: 1 + x / 2, then=lambda t, x, z: x + z, marks=stats.expon())
    x = run(ls.SDE(lambda t, x: -x, events=[rain]), 2.0, 12, 0.01, 5000).final
    assert near(x, 2, 0.03) and stats.kstest(x, stats.expon(scale=2).cdf).pvalue > 1e-3


@pytest.mark.parametrize("marks", [stats.binom(5, 0.3), stats.lognorm(0.5), stats.norm(1, 2)])
@pytest.mark.parametrize("trigger", [{"at": [0, 1]}, {"when": lambda t, x: t > 0}])
def test_marks_are_independent_draws(trigger, marks):
    event = ls.Event(**trigger, then=lambda t, x, z: [x[1], z], marks=marks)
    first, second = run(ls.SDE(dim=2, events=[event]), [0, 0], 1, 0.5, 5000).final.T
    assert near(first, marks.mean()) and near((first - second) ** 2, 2 * marks.var())


def test_stochastic_resetting():
    sde = ls.SDE(levy=ls.Stable(1.5), events=[ls.Event(rate=2, then=lambda t, x: 0.0)])
    assert near(np.cos(run(sde, 0.0, 4, 0.01, 20_000).final), 2 / 3, bias=0.004)


@pytest.mark.parametrize("dt", [2, 0.1])
def test_birth_and_death_are_exact_at_any_step(dt):
    birth = ls.Event(rate=10, then=add_one)
    death = ls.Event(rate=lambda t, x: x, then=lambda t, x: x - 1)
    sol = run(ls.SDE(events=[birth, death]), 0.0, 2, dt, 10_000)
    mean = 10 * (1 - math.exp(-2))
    assert near(sol.final, mean) and near((sol.final - mean) ** 2, mean)
    assert (sol.final == sol.event_counts @ [1, -1]).all()


def test_a_count_never_passes_below_zero():
    death = ls.Event(rate=lambda t, x: 50 * x, then=lambda t, x: x - 1)
    assert not run(ls.SDE(events=[death]), 2000.0, 1, 1, 20).final.any()


def test_regime_switching():
    switch = ls.Event(rate=lambda t, x: np.where(x[1], 3, 1), then=lambda t, x: [x[0], 1 - x[1]])
    x = run(ls.SDE(lambda t, x: [x[1], 0], dim=2, events=[switch]), [0, 0], 2, 0.01, 10_000).final
    assert near(x[:, 1], 0.25) and near(x[:, 0], 0.5 - 1 / 16, bias=0.002)


def test_a_rate_that_changes_in_time_has_no_bias_of_first_order():
    sde = ls.SDE(events=[ls.Event(rate=lambda t, x: 20 * t, then=add_one)])
    assert near(run(sde, 0.0, 1, 0.25, 10_000).final, 10)


def test_a_dead_time():
    sde = ls.SDE(1.0, events=[ls.Event(rate=2, then=add_one, refractory=0.255, hold=[])])
    sol = run(sde, 0.0, 500, 0.01, 20, save_events=True)
    assert intervals(sol).min() > 0.255 and near(intervals(sol), 0.755, bias=0.005)
    np.testing.assert_allclose(sol.final, 500 + sol.event_counts[:, 0])


@pytest.mark.parametrize("kind", [float, np.float32])
def test_given_times(kind):
    dose = ls.Event(at=np.array([-1, 0, 0.25, 0.3, 0.31, 0.7, 5], kind), then=add_one)
    sol = run(ls.SDE(events=[dose]), 0.0, 0.7, 0.1, save_at=None, save_events=True)
    assert sol.x.tolist() == [[1, 1, 1, 3, 4, 4, 4, 5]]
    np.testing.assert_allclose(sol.events[0][1], [0, 0.3, 0.3, 0.4, 0.7])


def test_events_act_in_the_order_of_their_list():
    events = [ls.Event(at=1, then=add_one), ls.Event(at=1, then=lambda t, x: 10 * x)]
    assert [run(ls.SDE(events=e), 1.0, 1, 1).final[0] for e in (events, events[::-1])] == [20, 11]


def test_an_event_leaves_the_noise_as_it_was():
    plain = ls.SDE(lambda t, x: -x, 1.0, ls.Stable(1.5))
    events = [
        ls.Event(rate=3, then=lambda t, x: x),
        ls.Event(when=lambda t, x: x > 0, then=lambda t, x: x),
    ]
    a, b = (
        run(s, 0.0, 1, 0.1, 50, save_noise=True)
        for s in (plain, dataclasses.replace(plain, events=events))
    )
    assert b.event_counts.sum(axis=0).all()
    assert all((getattr(a, name) == getattr(b, name)).all() for name in ("x", "dB", "dL"))


@pytest.mark.parametrize(
    ("boundary", "states"),
    [("reflect", [1, 0, 1, 6]), ("absorb", [1, 0, 0, 0]), ("truncate", [1, 0, 0, 4])],
)
def test_an_event_that_passes_a_wall(boundary, states):
    events = [ls.Event(at=1, then=-2.0), ls.Event(at=3, then=lambda t, x: x + 4)]
    sde = ls.SDE(1.0, domain=(0, np.inf), boundary=boundary, events=events)
    assert run(sde, 1.0, 3, 1, save_at=None).x.tolist() == [states]


@pytest.mark.parametrize(
    ("event", "status", "words"),
    [
        (ls.Event(rate=lambda t, x: 1 - x, then=0.0), "BAD_RATE", "negative"),
        (ls.Event(rate=lambda t, x: np.sqrt(1 - x), then=0.0), "BAD_RATE", r"rate\(.* is NaN"),
        (ls.Event(rate=lambda t, x: x**4, then=lambda t, x: x + (x > 1)), "RUNAWAY", "ran away"),
        (ls.Event(at=0.5, then=lambda t, x: np.sqrt(1 - x)), "UNDEFINED", r"then\(.* is NaN"),
        (ls.Event(at=0.5, then=lambda t, x: 1 - x), "LEFT_DOMAIN", "left the domain"),
    ],
)
def test_an_event_fails_its_own_path_alone(event, status, words):
    with pytest.warns(ls.PathFailureWarning, match=words):
        sol = run(ls.SDE(events=[event], domain=(0, np.inf)), [0.5, 3.0], 1, 0.1, 2)
    assert [ls.PathStatus(code).name for code in sol.status] == ["OK", status]
    assert np.isnan(sol.final).tolist() == [False, True]


def test_an_equation_with_events_pickles_and_prints():
    event = ls.Event(rate=2, then=lambda t, x, z: x + z, marks=stats.norm(0, 2), refractory=0.5)
    sde = ls.SDE(events=event, domain=(0, 9), boundary="reflect")
    assert repr(sde) == (
        "SDE(domain=(0.0, 9.0), boundary='reflect', events=(Event(rate=2.0, "
        "then=lambda t, x, z: x + z, marks=norm(0, 2), refractory=0.5),))"
    )
    copy = pickle.loads(pickle.dumps(sde))
    assert (run(copy, 1.0, 2, 0.1, 9).final == run(sde, 1.0, 2, 0.1, 9).final).all()


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({}, TypeError, "exactly one"),
        ({"rate": 1, "at": 1}, TypeError, "got rate and at"),
        ({"when": 1.0}, TypeError, "use at="),
        ({"when": lambda x, t: x > 1}, TypeError, "time first"),
        ({"when": lambda t, x: x[0] - 1}, TypeError, "Write a comparison"),
        ({"when": lambda t, x: x > 1}, ValueError, "each of 2 units"),
        ({"rate": -1}, ValueError, "rate must be at least 0"),
        ({"rate": lambda t, x: x}, ValueError, "one number"),
        ({"at": [2, 1]}, ValueError, "increasing"),
        ({"at": 1, "refractory": math.nan}, ValueError, "refractory"),
        ({"at": 1, "hold": 2}, ValueError, "hold must be at most 1"),
        ({"at": 1, "hold": [True, False]}, TypeError, "hold"),
        ({"at": 1, "marks": stats.norm()}, TypeError, r"must take \(t, x, z\)"),
        ({"at": 1, "marks": "normal"}, TypeError, "marks"),
        ({"at": 1, "then": lambda t, x, z: x}, TypeError, "no marks"),
        ({"at": 1, "then": lambda t, x: 0.0}, ValueError, "whole new state"),
        ({"at": 1, "then": lambda t, x: None}, TypeError, "return statement"),
    ],
)
def test_bad_events(options, error, words):
    with pytest.raises(error, match=words):
        run(ls.SDE(dim=2, events=[ls.Event(**{"then": add_one, **options})]), [0, 0], 1, 1)

"""Events that fire when a function passes upwards through 0, and events that are only counted."""

import math

import numpy as np
import pytest
from scipy import stats

import levysde as ls


def run(sde, x0, end, dt, n_paths=None, **options):
    return ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, seed=1, save_events=True, **options)


def near(values, truth, bias=0.0):
    return abs(np.mean(values) - truth) < 4 * np.std(values) / len(values) ** 0.5 + bias


def test_each_upward_passage_of_an_oscillator_is_one_firing():
    events = [ls.Event(crossing=lambda t, x, s=s: s * (x[0] - 0.5)) for s in (1, -1)]
    sde = ls.SDE(lambda t, x: [x[1], -x[0]], dim=2, events=events)
    sol = run(sde, [0, 1], 20, 0.01, scheme="splitting")
    for (_, times), first in zip(sol.events, (math.pi / 6, 5 * math.pi / 6), strict=True):
        np.testing.assert_allclose(times, np.arange(first, 20, 2 * math.pi) + 0.005, atol=0.006)


def test_rice_s_formula():
    level = ls.Event(crossing=lambda t, x: x[0] - 1)
    sde = ls.SDE(lambda t, x: [x[1], -x[0] - x[1]], [0, 2**0.5], dim=2, events=[level])
    x0 = np.random.default_rng(1).normal(size=(2000, 2))
    counts = run(sde, x0, 20, 0.01, scheme="splitting", save_at=20).event_counts
    assert near(counts, 20 * math.exp(-0.5) / (2 * math.pi))


def test_a_first_crossing_is_bridged_and_needs_a_start_below():
    sde = ls.SDE(diffusion=1.0, events=[ls.Event(crossing=lambda t, x: x - 1)])
    assert near(run(sde, 0.0, 1, 0.25, 10_000).event_counts > 0, 2 * stats.norm.sf(1))
    assert not run(sde, 9.0, 1, 0.25, 100).event_counts.any()


def test_jumps_cross_too():
    sde = ls.SDE(levy=ls.Stable(1.2), events=[ls.Event(crossing=lambda t, x: x - 1)])
    sol = run(sde, 0.0, 5, 0.01, 200)
    on_grid = np.sum((sol.x[:, :-1] < 1) & (sol.x[:, 1:] >= 1), axis=1)
    assert on_grid.sum() > 100
    np.testing.assert_array_equal(sol.event_counts[:, 0], on_grid)


@pytest.mark.parametrize("order", [1, -1])
def test_another_event_may_carry_it_across(order):
    flip = ls.Event(at=[1, 2, 3, 4], then=lambda t, x: -x)
    sde = ls.SDE(events=[flip, ls.Event(crossing=lambda t, x: x)][::order])
    assert run(sde, -1.0, 5, 0.5).event_counts[0, ::order].tolist() == [4, 2]
    paths = ls.Ensemble(
        ls.SDE(events=[ls.Event(crossing=lambda t, x: x, then=7), flip]), -1, (0, 1), 0.5
    )
    paths.x = 1.0
    paths.advance(0.5)
    assert paths.x == 1


@pytest.mark.parametrize("level", [0, 0.01, 1, 6.28, 2 * math.pi])
@pytest.mark.parametrize(("speed", "turns"), [(1, 3), (-1, 0)])
def test_wrapping_is_no_crossing_and_hides_none(level, speed, turns):
    event = ls.Event(crossing=lambda t, x: x - level)
    sde = ls.SDE(speed, domain=(0, 2 * math.pi), boundary="periodic", events=[event])
    assert run(sde, 3.0, 6 * math.pi, 0.1).event_counts == turns


@pytest.mark.parametrize("trigger", [{"rate": 3}, {"at": [1, 2]}, {"when": lambda t, x: x > 0}])
def test_an_event_without_then_is_only_counted(trigger):
    plain = run(ls.SDE(diffusion=1.0), 0.0, 3, 0.1, 20)
    sol = run(ls.SDE(diffusion=1.0, events=[ls.Event(**trigger, refractory=0.3)]), 0.0, 3, 0.1, 20)
    assert sol.event_counts.all()
    np.testing.assert_array_equal(sol.x, plain.x)


@pytest.mark.parametrize(
    ("crossing", "error", "words"),
    [
        (1.0, TypeError, "crossing must be a function"),
        (lambda t, x: x[0] > 1, TypeError, "write x - 1"),
    ],
)
def test_bad_crossings(crossing, error, words):
    with pytest.raises(error, match=words):
        run(ls.SDE(dim=2, events=[ls.Event(crossing=crossing)]), [0, 0], 1, 1)


def test_an_array_of_crossings_is_an_event_for_each_unit():
    sde = ls.SDE([1, 3], dim=2, events=ls.Event(crossing=lambda t, x: x - 0.95))
    sol = ls.simulate(sde, [0, 0], (0, 2), 0.1, save_events=True)
    assert sol.events[0][1] == pytest.approx([0.4, 1]) and sol.event_units[0].tolist() == [1, 0]


@pytest.mark.parametrize("scheme", ["semi-implicit", "adaptive"])
@pytest.mark.parametrize(
    "arrival",
    [
        ls.Event(when=lambda t, x: x >= 1),
        ls.Event(crossing=lambda t, x: x - 1),
        ls.Event(when=lambda t, x: x >= 1, then=0.0),
    ],
)
def test_the_arrival_at_an_absorbing_wall_is_counted_once_and_not_undone(arrival, scheme):
    sde = ls.SDE(None, 1.0, domain=(-np.inf, 1), boundary="absorb", events=arrival)
    sol = ls.simulate(sde, 0.0, (0, 1), 0.05, n_paths=4000, scheme=scheme, seed=1)
    assert (sol.event_counts[:, 0] == (sol.final == 1)).all()
    assert sol.event_counts.mean() == pytest.approx(2 * stats.norm.sf(1), abs=0.025)

"""Events for each unit of a network."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from scipy import integrate, sparse, special, stats

import levysde as ls


def reset(t, x, fired):
    return np.where(fired, 0.0, x)


def spikes(threshold=1.0, then=reset, **options):
    return ls.Event(when=lambda t, x: x >= threshold, then=then, **options)


@pytest.mark.parametrize("n", [3, 400])
@pytest.mark.parametrize("form", ["dense", "sparse", "in place"])
@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_a_network_follows_a_numpy_loop(n, form):
    rng, dt, rest = np.random.default_rng(0), 0.01, 0.05
    drive, thresholds, resets = rng.uniform([[3], [0.8], [0]], [[5], [1.2], [0.2]], (3, n))
    weights = rng.normal(size=(n, n)) * (rng.random((n, n)) < 20 / n) / 20
    matrix = sparse.csr_array(weights) if form == "sparse" else weights

    def in_place(t, x, fired):
        x += weights[:, fired].sum(axis=1)
        x[fired] = resets[fired]
        return x

    then = (
        in_place
        if form == "in place"
        else lambda t, x, fired: np.where(fired, resets, x + matrix @ fired)
    )
    sde = ls.SDE(lambda t, x: drive - x, dim=n, events=spikes(thresholds, then, refractory=rest))
    x, ready, found = rng.random(n) * 0.8, np.zeros(n), []
    sol = ls.simulate(sde, x, (0, 1), dt, scheme="explicit", save_events=True)
    for step in range(1, 101):
        free, before = ready < step, x >= thresholds
        x = np.where(free, x + dt * (drive - x), x)
        fired = (before | (x >= thresholds)) & free
        x = np.where(free, np.where(fired, resets, x + weights @ fired), x)
        ready[fired] = step + round(rest / dt)
        found += [(step * dt, unit) for unit in np.flatnonzero(fired)]
    np.testing.assert_allclose(sol.final[0], x, atol=1e-12)
    np.testing.assert_allclose(np.transpose([sol.events[0][1], sol.event_units[0]]), found)
    assert sol.event_counts.tolist() == [[len(found)]] and len(found) > 2 * n


@pytest.mark.parametrize(("n", "n_paths"), [(3000, 1), (2, 300)])
def test_noisy_units_fire_at_siegerts_rate_because_of_the_bridge(n, n_paths):
    """On the grid alone the rate would be 10% low."""
    sde = ls.SDE(lambda t, x: 0.5 - x, 1.0, dim=n, events=spikes(refractory=0.2))
    span = 10 if n > 2 else 100
    sol = ls.simulate(
        sde,
        np.zeros(n),
        (0, 4 + span),
        0.02,
        n_paths=n_paths,
        seed=1,
        scheme="explicit",
        save_events=True,
        save_at=0,
    )
    passage = np.pi**0.5 * integrate.quad(lambda u: special.erfcx(-u), -0.5, 0.5)[0]
    count = np.count_nonzero(sol.events[0][1] > 4)
    assert count / (n * n_paths * span) == pytest.approx(
        1 / (0.21 + passage), rel=0.01 + 3 / count**0.5
    )


@pytest.mark.parametrize("n", [2, 100])
def test_a_resting_unit_holds_its_own_component_and_not_its_second_variable(n):
    def run(**options):
        event = ls.Event(
            when=lambda t, x: x[:n] >= 1,
            then=lambda t, x, fired: np.concatenate(
                [np.where(fired, 0, x[:n]), x[n:] + 10 * fired]
            ),
            refractory=0.5,
            **options,
        )
        x0 = np.eye(1, 2 * n)[0] * 0.9
        return ls.simulate(ls.SDE(1.0, dim=2 * n, events=event), x0, (0, 0.5), 0.25).final[0]

    assert run()[[0, 1, n, n + 1]].tolist() == [0, 0.5, 10.5, 0.5]
    assert run(hold=[])[[0, n]].tolist() == [0.25, 10.5]
    assert run(hold=range(2 * n))[[0, n, n + 1]].tolist() == [0, 10.25, 0.5]
    with pytest.raises(ValueError, match="hold must list"):
        run(hold=[0])


@pytest.mark.parametrize("n", [4, 500])
def test_crossings_marks_and_constant_resets_are_for_each_unit(n):
    x0, options = np.linspace(0.3, 0.9, n), {"seed": 1, "save_events": True}
    crossing = ls.Event(crossing=lambda t, x: x - 1)
    sol = ls.simulate(ls.SDE(1.0, dim=n, events=crossing), x0, (0, 2), 0.25, **options)
    assert sorted(sol.event_units[0]) == list(range(n))
    pytest.importorskip("xarray")
    assert (sol.to_xarray().firing_unit == sol.event_units[0]).all()
    sol = ls.simulate(ls.SDE(1.0, dim=n, events=spikes(then=-1.0)), x0, (0, 0.25), 0.25)
    np.testing.assert_allclose(sol.final[0], np.where(x0 >= 0.75, -1, x0 + 0.25))
    marked = spikes(0.0, lambda t, x, z, fired: np.where(fired, -z, x), marks=stats.expon())
    sol = ls.simulate(ls.SDE(dim=n, events=marked), x0, (0, 1), 1, n_paths=2000 // n, **options)
    assert stats.kstest(-sol.final.ravel(), "expon").pvalue > 1e-3


def test_an_action_that_cannot_tell_who_fired_is_refused():
    sde = ls.SDE(1.0, dim=5, events=spikes(then=lambda t, x: 0 * x))
    with pytest.raises(ValueError, match=r"\(t, x, fired\)"):
        ls.simulate(sde, np.zeros(5), (0, 1), 0.5)


def test_events_at_rates_race_in_a_large_system():
    def add(i):
        return lambda t, x: x + np.eye(1, 5000, i)[0]

    births, deaths = (
        ls.Event(rate=40.0, then=add(0)),
        ls.Event(rate=lambda t, x: 4 * (x[0] - x[1]), then=add(1)),
    )
    sol = ls.simulate(
        ls.SDE(dim=5000, events=[births, deaths]), np.zeros(5000), (0, 0.5), 0.5, n_paths=60, seed=1
    )
    alive, mean = sol.final[:, 0] - sol.final[:, 1], 10 * (1 - np.exp(-2))
    assert (sol.event_counts == sol.final[:, :2]).all()
    assert alive.mean() == pytest.approx(mean, abs=3.5 * (mean / 60) ** 0.5)


@pytest.mark.parametrize(
    "when",
    [
        lambda t, x: np.exp(x) > np.e,
        lambda t, x: ~(x <= 1),
        lambda t, x: (x > 1) | (x > 2),
        lambda t, x: (t >= 0) & (x > 1) & (x < 9),
    ],
)
def test_the_bridge_does_not_depend_on_how_a_condition_is_spelt(when):
    n, chance = 20_000, 2 * stats.norm.sf(1)
    sde = ls.SDE(None, 1.0, dim=n, events=ls.Event(when=when, refractory=9))
    sol = ls.simulate(sde, np.zeros(n), (0, 1), 1 / 32, seed=1, save_at=1)
    assert sol.event_counts.item() / n == pytest.approx(chance, abs=3.5 * (chance / n) ** 0.5)


def test_processes_give_the_same_network():
    sde = ls.SDE(lambda t, x: 2 - x, 0.5, dim=80, events=spikes(refractory=0.1))
    options = {"n_paths": 2, "seed": 1, "scheme": ls.schemes.Exponential(-1), "save_events": True}
    options |= {
        "save": lambda t, x: x.mean(),
        "track": {"top": ls.running.maximum(lambda t, x: x[0])},
    }
    here = ls.simulate(sde, np.zeros(80), (0, 1), 0.1, **options)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        there = ls.simulate(sde, np.zeros(80), (0, 1), 0.1, executor=pool, **options)
    assert (there.saved == here.saved).all() and (there.tracked["top"] == here.tracked["top"]).all()
    assert there.event_units[0].tolist() == here.event_units[0].tolist() != []


def firings(when, n, **options):
    """Return the number of firings of Brownian motions, each of which can fire once."""
    event = ls.Event(when=when, refractory=2.0, hold=[])
    sde = ls.SDE(diffusion=1.0, dim=n, events=event)
    return ls.simulate(sde, np.zeros(n), (0, 1), 0.25, seed=1, **options).event_counts.sum()


@pytest.mark.parametrize(
    "when",
    [
        lambda t, x: ~(x <= 1),
        lambda t, x: np.where(x > 1, True, False),
        lambda t, x: (x.reshape(-1, 10) > 1).ravel(),
        lambda t, x: np.sign(x - 1) > 0,
        lambda t, x: np.frombuffer(x) > 1,
        lambda t, x: x > 1 if t < 5 else x > 2,
    ],
)
def test_every_spelling_of_a_threshold_is_seen_between_grid_points(when):
    count = firings(when, 5000)
    assert count == firings(lambda t, x: x > 1, 5000)
    assert count / 5000 == pytest.approx(2 * stats.norm.sf(1), abs=0.02)


def test_a_single_condition_may_be_negated():
    plain, negated = lambda t, x: x[0] > 1, lambda t, x: ~(x[0] <= 1)
    assert firings(negated, 5000, n_paths=100) == firings(plain, 5000, n_paths=100)


def test_components_of_a_sum_are_not_taken_at_their_extremes_together():
    when = lambda t, x: np.frombuffer(x).reshape(50, 100).mean(axis=1) > 0.5  # noqa: E731
    with pytest.warns(ls.StepSizeWarning, match="grid points only"):
        assert firings(when, 5000) == 0  # five deviations away


@pytest.mark.parametrize("n", [3, 200])
def test_each_unit_may_rest_for_its_own_time(n):
    rests = 0.25 * (np.arange(n) % 3)
    sde = ls.SDE(1.0, dim=n, events=spikes(0.5, refractory=rests))
    sol = ls.simulate(sde, np.zeros(n), (0, 3), 0.25, save_events=True)
    assert np.bincount(sol.event_units[0])[:3].tolist() == [6, 4, 3]
    with pytest.raises(ValueError, match="refractory has 2 times"):
        ls.simulate(ls.SDE(dim=n, events=spikes(refractory=[1, 2])), np.zeros(n), (0, 1), 1)


@pytest.mark.parametrize(("n", "n_paths"), [(4, 500), (2000, 1)])
def test_each_unit_may_fire_at_its_own_rate(n, n_paths):
    def run(x0, dt, **event):
        sde = ls.SDE(dim=n, events=ls.Event(**event))
        return ls.simulate(sde, np.full(n, x0), (0, 1), dt, n_paths=n_paths, seed=1).final

    rates = np.resize([0.0, 3.0], n)
    counts = run(0.0, 0.5, rate=rates, then=lambda t, x, fired: x + fired)
    assert not counts[:, ::2].any()
    assert [counts[:, 1::2].mean(), counts[:, 1::2].var()] == pytest.approx([3, 3], rel=0.15)
    # The rate is taken anew after each firing, so one step is enough, and none dies twice.
    alive = run(3.0, 1.0, rate=lambda t, x: x, then=lambda t, x, fired: x - fired)
    assert alive.min() == 0 and alive.mean() == pytest.approx(3 / np.e, abs=0.06)
    once = run(0.0, 0.5, rate=np.ones(n), then=lambda t, x, fired: x + fired, refractory=2)
    assert once.max() == 1 and once.mean() == pytest.approx(1 - 1 / np.e, abs=0.035)
    with pytest.warns(ls.PathFailureWarning, match="rate"):
        run(-1.0, 1.0, rate=lambda t, x: x, then=0.0)


@pytest.mark.parametrize("n_spare", [0, 1])
def test_rates_for_each_unit_never_spend_one_particle_twice(n_spare):
    """With a spare unit the two events have other shapes, and act in turn."""
    n = 4000
    first = ls.Event(rate=lambda t, x: x, then=lambda t, x, fired: x - fired)
    second = ls.Event(
        rate=lambda t, x: x[n_spare:],
        then=lambda t, x, fired: x - np.concatenate([np.zeros(n_spare), fired]),
    )
    sol = ls.simulate(ls.SDE(dim=n, events=[first, second]), np.ones(n), (0, 1), 1.0, seed=1)
    assert sol.final.min() == 0 and sol.final.mean() == pytest.approx(np.exp(-2), abs=0.02)


def test_rates_race_within_each_unit_so_birth_and_death_are_exact_in_one_step():
    birth = ls.Event(rate=np.full(n := 4000, 10.0), then=lambda t, x, fired: x + fired)
    death = ls.Event(rate=lambda t, x: 2 * x, then=lambda t, x, fired: x - fired)
    x = ls.simulate(ls.SDE(dim=n, events=[birth, death]), np.zeros(n), (0, 1), 1.0, seed=1).final
    assert x.mean() == pytest.approx(poisson := 5 * (1 - np.exp(-2)), abs=0.12)
    assert x.var() == pytest.approx(poisson, abs=0.35)


def test_a_small_ring_may_roll_its_mask():
    event = ls.Event(when=lambda t, x: x >= 1, then=lambda t, x, fired: 1.0 * np.roll(fired, 1))
    sol = ls.simulate(ls.SDE(dim=16, events=event), np.eye(16)[0], (0, 3), 1.0)
    assert sol.backend == "compiled" and (sol.final == np.eye(16)[3]).all()


TAUS = np.linspace(0.01, 2, 5000)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, v: 1.2 - v,
        lambda t, v: (np.sin(t) - 2 * (v + 1)) / TAUS,
        lambda t, v: TAUS + t,
        lambda t, v: -t * v,
        lambda t, v: -v * v,
        lambda t, v: (v > 2) - v,
        lambda t, v: v[::-1] - v,
        lambda t, v: np.roll(v, 1) - v,
        lambda t, v: v.mean() - v,
    ],
)
def test_the_implicit_step_is_right_for_a_leak_and_for_what_looks_like_one(drift):
    x0 = np.resize([0.5, 1.0, 3.0], 5000)
    y = ls.simulate(ls.SDE(drift, dim=5000), x0, (1, 1.1), 0.1).final[0]
    assert y - 0.1 * drift(1.1, y) == pytest.approx(x0, abs=1e-9)

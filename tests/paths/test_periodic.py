"""Periodic walls, and a boundary for each component and side."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats

import levysde as ls

TURN = 2 * math.pi
RING = {"domain": (0, TURN), "boundary": "periodic"}
SCHEMES = ["semi-implicit", "explicit", "tamed", "milstein", "splitting", ls.schemes.Theta(0.5)]
WASHBOARD = ls.SDE(lambda t, x: 0.8 - np.sin(x), 1.0, **RING)


def final(sde, x0, end, dt, n_paths, **options):
    return ls.simulate(sde, x0, (0, end), dt, n_paths=n_paths, save_at=end, seed=1, **options).final


def near(values, truth, bias=0.0):
    return abs(np.mean(values) - truth) < 4 * np.std(values) / len(values) ** 0.5 + bias


def washboard_density(x):
    """Stratonovich's closed form, from the potential over the diffusion constant."""

    def potential(y):
        return 2 * (-0.8 * y - np.cos(y))

    def weight(y):
        ahead = y[:, None] + (np.arange(1000) + 0.5) * TURN / 1000
        return np.exp(potential(ahead) - potential(y)[:, None]).mean(axis=1)

    return weight(np.asarray(x)) / (TURN * weight(np.arange(200) * TURN / 200).mean())


def washboard_mean(f):
    x = (np.arange(200) + 0.5) * TURN / 200
    return TURN * np.mean(f(x) * washboard_density(x))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_tilted_washboard(scheme):
    x = final(WASHBOARD, 1.0, 8, 0.02, 10_000, scheme=scheme)
    assert x.min() >= 0 and x.max() < TURN
    assert near(np.sin(x), washboard_mean(np.sin), 0.005)
    assert near(x, washboard_mean(lambda x: x), 0.01)


def test_the_washboard_in_the_studies():
    def speed(t, x):
        return 0.8 - np.sin(x)

    truth = 0.8 - washboard_mean(np.sin)
    low, high = ls.expectation(WASHBOARD, speed, 1.0, (0, 8), 0.05, n_paths=9000, seed=1).interval
    assert low < truth < high
    found = ls.multilevel(WASHBOARD, speed, 1.0, (0, 8), 0.25, rmse=0.005, seed=1)
    assert abs(found.value - truth) < 0.02
    law = ls.invariant_measure(WASHBOARD, 1.0, 0.02, seed=1)
    assert law.converged
    places = [0.01, 1.0, 3.0, 6.27]
    np.testing.assert_allclose(law.pdf(places), washboard_density(places), rtol=0.2)


def test_the_far_side_of_a_circle_is_tried():
    wells = ls.SDE(lambda t, x: -np.sin(2 * x), 0.2, **RING)
    with pytest.warns(ls.EstimateWarning, match="not converged"):
        ls.invariant_measure(wells, 0.0, 0.05, t_max=20, n_paths=1000, check_step=False, seed=1)


def test_errors_are_measured_round_the_circle():
    ring, line = (
        ls.strong_convergence(sde, 0.0, (0, 1), [0.1, 0.05, 0.025], seed=1)
        for sde in (WASHBOARD, ls.SDE(WASHBOARD.drift, 1.0))
    )
    np.testing.assert_allclose(ring.errors, line.errors, rtol=1e-6)


@pytest.mark.parametrize("alpha", [0.7, 1.5])
def test_the_wrapped_stable_law(alpha):
    x = final(ls.SDE(levy=ls.Stable(alpha), **RING), 1.0, 0.5, 0.05, 40_000)
    for k in 1, 2, 3:
        assert near(np.cos(k * (x - 1)), math.exp(-0.5 * k**alpha))
    assert not near(np.cos(2 * (x - 1)), math.exp(-0.5 * 2 ** (alpha + 0.1)))


def test_coefficients_starts_and_events_are_wrapped():
    kick = ls.Event(at=2, then=lambda t, x: x - 5)
    sde = ls.SDE(
        lambda t, x: 0.75 if x < 1 else 99, domain=(0, 1), boundary="periodic", events=kick
    )
    assert ls.simulate(sde, 3.5, (0, 3), 1).x.tolist() == [[0.5, 0.25, 0, 0.75]]
    paths = ls.Ensemble(sde, -1e-20, (0, 3), 1)
    assert paths.x == 0
    paths.x -= 0.25
    assert paths.x == 0.75


@pytest.mark.parametrize(
    ("region", "exact"),
    [
        ((0, 2), 1.0),
        ((0, TURN), TURN - 1),
        (lambda t, x: x < 2 or x > TURN - 1, 2.0),
        (lambda t, x: x < 6.25, 5.25),
        (lambda t, x: np.cos(x - 0.5) > math.cos(1.5), 2.0),
    ],
)
def test_exits_on_a_circle(region, exact):
    sde = ls.SDE(diffusion=1.0, **RING)
    found = ls.first_exit(sde, 1.0, region, 0.05, t_max=200, seed=1, check_step=False)
    assert near(found.times, exact + 0.025)


def test_a_kind_for_each_side():
    for boundary in ("reflect", "absorb"), [("reflect", "absorb")]:
        sde = ls.SDE(diffusion=1.0, domain=(0, 1), boundary=boundary)
        x = final(sde, 0.0, 1, 0.01, 20_000)
        assert near(x < 1, 4 / math.pi * math.exp(-(math.pi**2) / 8)) and x.min() >= 0
    sde = ls.SDE(diffusion=1.0, domain=(0, 1), boundary=("reflect", "fail"))
    x = final(sde, 0.0, 1, 0.01, 100, on_failure="ignore")
    assert np.isnan(x).any() and np.nanmin(x) >= 0 and np.nanmax(x) < 1


def test_a_kind_for_each_component():
    sde = ls.SDE(
        diffusion=1.0,
        dim=4,
        domain=([0, 0, 0, -np.inf], [1, np.inf, np.inf, np.inf]),
        boundary=["periodic", "reflect", "truncate", None],
    )
    x = final(pickle.loads(pickle.dumps(sde)), [0] * 4, 1, 0.1, 5000)
    assert stats.kstest(x[:, 0], "uniform").pvalue > 1e-3
    assert stats.kstest(x[:, 1], "halfnorm").pvalue > 1e-3
    assert near(x[:, 2] == 0, 0.5) and stats.kstest(x[:, 3], "norm").pvalue > 1e-3


def test_one_word_leaves_a_component_without_walls_free():
    rotor = ls.SDE([1, 1], dim=2, domain=([0, -np.inf], [1, np.inf]), boundary="periodic")
    assert final(rotor, [0, 0], 2.5, 0.5, 1).tolist() == [[0.5, 2.5]]


@pytest.mark.parametrize(
    ("boundary", "high", "words"),
    [
        ("periodic", np.inf, "two finite sides"),
        ([("periodic", "reflect"), "fail", "fail"], 1, "two finite sides"),
        (["reflect", "absorb"], 1, "each of the 3 components"),
        (["reflect", "absorbing", None], 1, r"boundary\[1\].*Did you mean 'absorb'"),
        ([["reflect"] * 3] * 3, 1, "a pair for the two sides"),
    ],
)
def test_bad_boundaries(boundary, high, words):
    with pytest.raises(ValueError, match=words):
        ls.SDE(dim=3, domain=(0, high), boundary=boundary)


def test_a_box_may_not_reach_round_the_circle():
    with pytest.raises(ValueError, match="Shift the domain"):
        ls.first_exit(WASHBOARD, 0.5, (-1, 1), 0.1, t_max=1)


@pytest.mark.parametrize("diffusion", [None, 1.0])
def test_a_jump_past_the_end_of_a_circle_is_a_turn_here_as_on_the_grid(diffusion):
    sde = ls.SDE(1.0, diffusion, ls.CompoundPoisson(1, stats.norm(0, 3)), **RING)
    found = ls.first_exit(sde, 3.0, (0, TURN), 0.02, t_max=100, seed=1, check_step=False)
    assert near(found.times, ls.exit_problem(sde, (0, TURN), tol=1e-3).mean_time(3.0) + 0.01)
    assert ((found.states >= 0) & (found.states < TURN)).all()


@pytest.mark.parametrize("scheme", ["semi-implicit", "adaptive"])
@pytest.mark.parametrize(
    ("low", "speed", "time"), [(0, -1, 1), (0, 1, TURN - 1), (-np.inf, 1, TURN - 1)]
)
def test_a_turn_without_noise(low, speed, time, scheme):
    options = dict(t_max=20, n_paths=2, scheme=scheme, check_step=False)
    found = ls.first_exit(ls.SDE(speed, **RING), 1.0, (low, TURN), 0.01, **options)
    assert found.times == pytest.approx(time, abs=0.011)


@pytest.mark.parametrize(
    "when",
    [lambda t, x: x >= TURN, lambda t, x: not 0 < x < TURN, lambda t, x: abs(x - math.pi) > 4],
)
def test_a_condition_that_waits_beyond_the_circle_gives_a_warning(when):
    with pytest.warns(UserWarning, match="wrapped into .* never passes"):
        ls.simulate(ls.SDE(1.0, events=ls.Event(when=when), **RING), 1.0, (0, 1), 0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "when", [lambda t, x: 5 < x < TURN, lambda t, x: np.cos(x) > 0.28 and t > 2]
)
def test_a_condition_within_the_circle_gives_none(when):
    sde = ls.SDE(1.0, events=ls.Event(when=when, then=2.0), **RING)
    assert ls.simulate(sde, 2.0, (0, 4), 0.1).event_counts.item() == 1


def test_a_plot_has_a_gap_at_each_wrap():
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    ls.simulate(ls.SDE(1.0, **RING), 0.0, (0, 20), 0.1).plot(ax)
    drawn = ax.lines[0].get_ydata()
    assert np.isnan(drawn).sum() == 3 and np.nanmax(abs(np.diff(drawn))) < 0.11

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import betainc, erf
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

pytestmark = pytest.mark.filterwarnings("ignore:At dt = .* the step's error")

BROWNIAN = ls.SDE(diffusion=1.0)


def near(result, exact, dt):
    """Times are those of the step's end, which adds half a step."""
    return abs(result.mean_time - dt / 2 - exact) < 4 * result.stderr


def near_fraction(mask, exact):
    return abs(mask.mean() - exact) < 4 * math.sqrt(exact * (1 - exact) / len(mask))


def test_brownian_exit_has_no_bias_from_watching_only_grid_points():
    options = {"t_max": 200, "n_paths": 100_000, "seed": 1}
    exits = ls.first_exit(BROWNIAN, 0, (-1, 2), 0.05, **options)
    assert near(exits, 2, 0.05) and near_fraction(exits.states == 2, 1 / 3)
    assert set(exits.states) == {-1, 2}
    plain = ls.first_exit(BROWNIAN, 0, (-1, 2), 0.05, bridge=False, **options)
    assert not near(plain, 2, 0.05) and not near_fraction(plain.states > 0, 1 / 3)


def getoor(alpha, dim):
    """The mean exit time from the centre of the unit ball (Getoor, 1961)."""
    gamma = math.gamma
    return gamma(dim / 2) / (2**alpha * gamma(1 + alpha / 2) * gamma((dim + alpha) / 2))


@pytest.mark.parametrize(("alpha", "exact"), [(0.5, 1.1284), (1, 1.0), (1.5, 0.7523)])
def test_stable_exit_from_an_interval_keeps_its_overshoot(alpha, exact):
    exits = ls.first_exit(ls.SDE(levy=ls.Stable(alpha)), 0, (-1, 1), 2e-4, t_max=100, seed=1)
    assert getoor(alpha, 1) == pytest.approx(exact, abs=1e-4)
    assert near(exits, exact, 2e-4) and not near(exits, 1.1 * exact, 2e-4)
    # 1 / X^2 has a beta law (Blumenthal, Getoor and Ray, 1961).
    assert near_fraction(abs(exits.states) > 2, betainc(alpha / 2, 1 - alpha / 2, 1 / 4))


@pytest.mark.parametrize(("alpha", "dim"), [(0.8, 2), (1.5, 2), (0.8, 3), (1.5, 3)])
def test_getoors_formula_in_a_ball(alpha, dim):
    sde = ls.SDE(levy=ls.IsotropicStable(alpha, dim), dim=dim)
    exits = ls.first_exit(
        sde, np.zeros(dim), lambda t, x: x @ x < 1, 2e-4, t_max=50, n_paths=4000, seed=1
    )
    assert near(exits, getoor(alpha, dim), 2e-4) and not near(exits, getoor(alpha, dim + 1), 2e-4)
    assert exits.states.shape == (4000, dim) and (np.linalg.norm(exits.states, axis=1) >= 1).all()


def test_the_bridge_serves_a_box():
    # The torsion function of the square, at its centre.
    sde = ls.SDE(diffusion=1.0, dim=2)
    exits = ls.first_exit(sde, [0, 0], (-1, 1), 0.02, t_max=50, n_paths=50_000, seed=1)
    assert near(exits, 0.58937, 0.02)
    assert_array_equal(abs(exits.states).max(axis=1), 1)


def test_the_bridge_takes_the_local_diffusion():
    # log X is a Brownian motion.
    sde = ls.SDE(diffusion=lambda t, x: x, stratonovich=True)
    exits = ls.first_exit(
        sde, 1, np.exp([-1, 1]), 0.005, t_max=50, n_paths=40_000, seed=1, scheme="milstein"
    )
    assert near(exits, 1, 0.005)


def test_the_bridge_with_jumps_that_a_stiff_drift_pulls_back():
    # Each jump leaves upwards, at rate 1. Far inside the region, the drift is zero.
    sde = ls.SDE(lambda t, x: -(np.maximum(x - 1, 0) ** 3), 1.0, ls.CompoundPoisson(1, 1e6))
    exits = ls.first_exit(sde, 0, (-1, 1), 0.002, t_max=50, n_paths=40_000, seed=1)
    by_jump = 1 - 1 / math.cosh(math.sqrt(2))
    assert near(exits, by_jump, 0.002) and near_fraction(exits.states > 100, by_jump)
    assert exits.states.min() == -1


@pytest.mark.parametrize(
    ("backend", "region"),
    [
        ("compiled", lambda t, x: abs(x) < 2 - t),
        ("vectorized", lambda t, x: abs(in_batches(x)) < 2 - t),
        ("pointwise", lambda t, x: t - 2 < one_by_one(x) < 2 - t),
    ],
)
@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_exits_are_those_of_the_simulated_paths(backend, region):
    sde = ls.SDE(lambda t, x: x - x**3, 0.5, ls.Stable(1.2), 0.3)
    exits = ls.first_exit(sde, 0, region, 0.02, t_max=2, n_paths=300, seed=5, bridge=False)
    sol = ls.simulate(sde, 0, (0, 2), 0.02, n_paths=300, seed=5)
    first = np.argmax(abs(sol.x) >= 2 - sol.t, axis=1)
    assert exits.backend == backend
    assert_array_equal(exits.times, sol.t[first])
    assert_array_equal(exits.states, sol.x[np.arange(300), first])


def test_cost_is_the_steps_that_paths_live():
    exits = ls.first_exit(BROWNIAN, 0, (-1, 1), 0.01, t_max=1e8, n_paths=1000, seed=1)
    assert exits.cost == round(exits.times.sum() / 0.01)


def test_paths_still_inside_are_reported():
    with pytest.warns(ls.EstimateWarning, match="still inside at t_max = 4"):
        exits = ls.first_exit(BROWNIAN, 0, (-np.inf, 1), 0.25, t_max=4, n_paths=50_000, seed=1)
    assert math.isnan(exits.mean_time) and math.isnan(exits.stderr)
    assert_array_equal(np.isinf(exits.times), ~exits.exited)
    assert (exits.states[~exits.exited] < 1).all()
    assert exits.restricted_mean == np.minimum(exits.times, 4).mean()
    t = np.array([0.25, 1, 4])
    assert_allclose(exits.survival(t), erf(1 / np.sqrt(2 * t)), atol=4 * 0.5 / math.sqrt(50_000))
    assert math.isnan(exits.survival(5))


def test_times_without_a_mean_are_reported():
    # From a half-line, P(time > t) falls like t^(-1/2).
    with pytest.warns(ls.EstimateWarning, match="neither a mean nor a variance"):
        exits = ls.first_exit(BROWNIAN, 0, (-np.inf, 1), 1, t_max=1e8, n_paths=500, seed=1)
    assert exits.exited.all() and "heavy tail" in repr(exits)
    assert exits.plot(Figure().subplots()).get_xscale() == "log"


def test_a_start_outside_leaves_at_once_and_one_just_inside_does_not():
    exits = ls.first_exit(BROWNIAN, [-3, 1, 1 - 1e-9], (-1, 1), 0.1, t_max=9, n_paths=3, seed=1)
    assert exits.times.tolist() == [0, 0, 0.1] and exits.states.tolist() == [-3, 1, 1]
    assert "2 paths start outside" in repr(exits)


def test_failed_paths():
    sde = ls.SDE(diffusion=1.0, domain=(-1, np.inf))
    options = {"t_max": 99, "n_paths": 500, "seed": 1}
    with pytest.warns(ls.PathFailureWarning):
        exits = ls.first_exit(sde, 0, (-2, 1), 0.01, **options)
    assert math.isnan(exits.mean_time) and 0 < exits.n_failed == np.isnan(exits.times).sum() < 500
    survivors = ls.first_exit(sde, 0, (-2, 1), 0.01, on_failure="ignore", **options)
    assert survivors.mean_time == pytest.approx(np.nanmean(exits.times))


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"region": (1, -1)}, ValueError, "region must be .* low < high"),
        ({"region": 1.0}, TypeError, "region must be a pair"),
        ({"region": lambda t, x: 1 - x * x}, TypeError, "True inside and False outside"),
        ({"region": lambda t, x: [x < 1, x > -1]}, ValueError, "one True or False"),
        ({"region": lambda x: x < 1}, TypeError, r"region must take .*\(t, x\)"),
        ({"t_max": np.inf}, ValueError, "t_max must be positive and finite"),
        ({"n_paths": 0}, ValueError, "n_paths"),
        ({"n_paths": 1e12}, MemoryError, "smaller n_paths"),
    ],
)
def test_bad_arguments(change, error, text):
    with pytest.raises(error, match=text):
        ls.first_exit(BROWNIAN, 0, **{"region": (-1, 1), "dt": 0.1, "t_max": 1, **change})


@pytest.mark.parametrize(
    ("sde", "region", "exact"),
    [
        (BROWNIAN, lambda t, x: abs(x) < 1, 1),
        (BROWNIAN, lambda t, x: (x > -1) & (x <= 2), 2),
        (BROWNIAN, lambda t, x: x * x < 1, 1),
        (BROWNIAN, lambda t, x: x + t < 1, 1),
        (ls.SDE(diffusion=1.0, dim=2), lambda t, x: x @ x < 1, 0.5),
        (ls.SDE(levy=ls.Stable(2)), (-1, 1), 0.5),
        (ls.SDE(diffusion=0.6, levy=ls.Stable(2), jump=0.8 / 2**0.5), (-1, 1), 1),
        (ls.SDE(diffusion=1.0, domain=(0, np.inf), boundary="reflect"), (-0.01, 1), 1),
    ],
)
def test_the_bridge_serves_comparisons_and_brownian_laws(sde, region, exact):
    arguments = sde, np.zeros(sde.dim or ()), region, 0.01
    options = {"t_max": 99, "n_paths": 20_000, "seed": 1}
    assert near(ls.first_exit(*arguments, **options), exact, 0.01)
    assert not near(ls.first_exit(*arguments, bridge=False, **options), exact, 0.01)


def test_a_bridged_exit_lies_on_the_edge():
    exits = ls.first_exit(BROWNIAN, 0, lambda t, x: abs(x) < 1, 0.01, t_max=99, n_paths=500, seed=1)
    assert_allclose(abs(exits.states), 1)


@pytest.mark.filterwarnings("ignore:.*still inside")
def test_a_brownian_part_beside_jumps_in_one_law():
    up = ls.CompoundPoisson(1.5, stats.expon(scale=0.02))
    down = ls.CompoundPoisson(1.5, stats.expon(scale=0.03))
    sde = ls.SDE(0.1, levy=ls.Stable(2, scale=0.2 / 2**0.5) + up + -1 * down)
    exits = ls.first_exit(sde, 0, (-np.inf, 0.3), 0.01, t_max=1, n_paths=100_000, seed=1)
    assert near_fraction(exits.exited, 0.25584)


def test_an_event_cannot_hide_an_exit():
    reset = ls.Event(when=lambda t, x: x >= 1, then=lambda t, x: 0 * x)
    sde = ls.SDE(1.0, events=[reset])
    exits = ls.first_exit(sde, 0, (-1, 0.99), 0.125, t_max=9, n_paths=2)
    assert exits.times.tolist() == exits.states.tolist() == [1, 1]


@pytest.mark.parametrize(
    ("sde", "steps"),
    [
        (BROWNIAN, [4, 9, 9, 10, 5, 5, 2, 3, 5, 7, 11, 3]),
        (ls.SDE(diffusion=[[1, 0.5], [0, 1]], dim=2), [4, 8, 6, 2, 3, 6, 3, 3, 5, 2, 6, 3]),
    ],
)
def test_a_seed_keeps_its_exits_from_a_box(sde, steps):
    exits = ls.first_exit(
        sde, np.zeros(sde.dim or ()), (-1, 1), 1 / 8, t_max=99, n_paths=12, seed=1
    )
    assert (8 * exits.times).tolist() == steps


@pytest.mark.parametrize("t0", [-3.0, 100.0])
def test_a_later_start_shifts_the_clock(t0):
    def exits(start):
        sde = ls.SDE(lambda t, x: np.cos(t - start), 1.0)
        return ls.first_exit(
            sde, 0.0, lambda t, x: -1 < x < 2 + start - t, 0.02, t0=start, t_max=start + 8, seed=1
        )

    plain, shifted = exits(0.0), exits(t0)
    np.testing.assert_allclose(shifted.times - t0, plain.times, atol=1e-9)
    np.testing.assert_allclose(np.subtract(shifted.interval, t0), plain.interval, atol=1e-6)
    assert shifted.survival(t0 + 0.5) == plain.survival(0.5)
    assert shifted.plot().lines[0].get_xdata()[0] == t0
    with pytest.raises(ValueError, match="t_max must be after t0"):
        ls.first_exit(ls.SDE(1.0), 0.0, (-1, 1), 0.1, t0=t0, t_max=t0)

"""What happens between grid points on whole arrays, against the reflection principle."""

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import LinearOperator

import levysde as ls

N = 4100
START, PASSES = np.zeros(N), 2 * stats.norm.sf(1)  # twice the chance of ending beyond 1
FAR = stats.norm.isf((1 - (1 - PASSES) ** (1 / N)) / 2)  # which one of N passes as often
OPTIONS = {"seed": 1, "scheme": "explicit", "n_paths": 250}
SLACK = 3.3 * (PASSES * (1 - PASSES) / OPTIONS["n_paths"]) ** 0.5
FREE = ls.SDE(diffusion=1.0, dim=N)


@pytest.mark.parametrize(
    ("when", "noise"),
    [
        (lambda t, x: x.sum() > N**0.5, 1.0),
        (lambda t, x: x[0] - x[7] > 2**0.5, 1.0),
        (lambda t, x: x[0] > 1, LinearOperator((N, N), lambda v: v[::-1], dtype=float)),
        (lambda t, x: x.max() > FAR, 1.0),
        (lambda t, x: ~np.all((x > -99) & (x < FAR)), 1.0),
    ],
)
def test_a_threshold_on_many_noises_is_seen_within_one_step(when, noise):
    sde = ls.SDE(diffusion=noise, dim=N, events=ls.Event(when=when))
    sol = ls.simulate(sde, START, (0, 1), 1.0, save_at=1, **OPTIONS)
    assert sol.event_counts.mean() == pytest.approx(PASSES, abs=SLACK)


@pytest.mark.parametrize("trigger", ["when", "crossing"])
def test_each_unit_may_have_a_noisy_threshold_of_its_own(trigger):
    def level(t, x):
        return x[:N] - x[N:] - 2**0.5

    function = level if trigger == "crossing" else lambda t, x: level(t, x) > 0
    sde = ls.SDE(diffusion=1.0, dim=2 * N, events=ls.Event(**{trigger: function}, refractory=9))
    sol = ls.simulate(sde, np.zeros(2 * N), (0, 1), 0.25, seed=1, n_paths=4)
    assert sol.event_counts.mean() / N == pytest.approx(PASSES, abs=0.012)


def test_the_extremes_of_a_sum_and_of_all_components_are_followed():
    track = {
        "sum": ls.running.minimum(lambda t, x: x.sum() / N**0.5),
        "all": ls.running.maximum(lambda t, x: x.max()),
    }
    sol = ls.simulate(FREE, START, (0, 1), 0.5, track=track, **OPTIONS)
    assert sol.tracked["sum"][:, -1].mean() == pytest.approx(-((2 / np.pi) ** 0.5), abs=0.12)
    assert np.mean(sol.tracked["all"][:, -1] > FAR) == pytest.approx(PASSES, abs=SLACK)


@pytest.mark.parametrize(
    "when", [lambda t, x: x[0] > 1 and x[1] > 1, lambda t, x: (x > 1).sum() > 10]
)
def test_a_condition_without_a_bridge_is_not_passed_over_in_silence(when):
    sde = ls.SDE(diffusion=1.0, dim=N, events=ls.Event(when=when))
    with pytest.warns(ls.StepSizeWarning, match=r"events\[0\].when is seen at grid points only"):
        ls.simulate(sde, START, (0, 1), 1.0)


def test_nor_is_the_brownian_part_of_a_law():
    sde = ls.SDE(levy=ls.Stable(2), dim=N, events=ls.Event(when=lambda t, x: x > 1))
    with pytest.warns(ls.StepSizeWarning, match="Move it to diffusion"):
        ls.simulate(sde, START, (0, 1), 1.0)


def test_exits_from_a_box_are_bridged_and_end_on_its_edge():
    with pytest.warns(ls.EstimateWarning, match="still inside"):
        exits = ls.first_exit(FREE, START, (-np.inf, FAR), 1, t_max=1, check_step=False, **OPTIONS)
    assert exits.exited.mean() == pytest.approx(PASSES, abs=SLACK)
    assert np.median(exits.states[exits.exited].max(axis=1)) == pytest.approx(FAR)


def test_the_step_of_an_exit_is_checked():
    """The sum is a Brownian motion with drift 4, whose exits are found half a step late."""
    sde, options = ls.SDE(4 / N**0.5, 0.1, dim=N), {**OPTIONS, "n_paths": 40, "t_max": 2}
    with pytest.warns(ls.EstimateWarning, match="step"):
        exits = ls.first_exit(sde, START, lambda t, x: x.sum() < N**0.5, 0.04, **options)
    assert exits.interval[0] < 0.25 < exits.interval[1]
    assert exits.step_error == pytest.approx(0.02, abs=0.012)

"""Each scheme's declared strong order, measured in mean square by successive halving."""

import numpy as np
import pytest

import levysde as ls
from levysde.schemes import Theta, Truncated

SCHEMES = {
    "semi-implicit": "semi-implicit",
    "explicit": "explicit",
    "tamed": "tamed",
    "theta": Theta(0.5),
    "truncated": Truncated(lambda dt: 4 * dt ** (-1 / 12)),
    "milstein": "milstein",
    "splitting": "splitting",
}
LAW = ls.TemperedStable(1.2, 0.5, 4)
STEPS = 2.0 ** -np.arange(6, 10)


def drift(t, x):
    return np.sin(t) - 0.2 * x**3


def wave(t, x):
    return np.cos(x)


# The equation, the order of the Euler schemes, and that of Milstein's.
PROBLEMS = {
    "additive": (ls.SDE(drift, 0.5), 1, 1),
    "additive with jumps": (ls.SDE(drift, 0.5, LAW), 1, 1),
    "g(x)": (ls.SDE(drift, wave), 0.5, 1),
    "g(x), Stratonovich": (ls.SDE(drift, wave, stratonovich=True), 0.5, 1),
    "g(x), diagonal": (ls.SDE(lambda t, x: drift(t, x) + 0.2 * x[::-1], wave, dim=2), 0.5, 1),
    "g(x) with additive jumps": (ls.SDE(drift, wave, LAW), 0.5, 0.5),
    # Only steps with two jumps err, so it takes many jumps for most paths to show it.
    "c(x)": (ls.SDE(drift, None, ls.TemperedStable(1.2, 5, 10), wave), 0.5, 0.5),
    "c(x), Marcus": (ls.SDE(drift, None, LAW, wave, marcus=True), 1, 1),
    "c(x), Marcus, additive dB": (ls.SDE(drift, 1.0, LAW, wave, marcus=True), 0.5, 0.5),
    "c(x) = g(x), Marcus": (ls.SDE(drift, wave, LAW, wave, marcus=True), 0.5, 1),
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("name", SCHEMES)
def test_strong_order(name, problem):
    sde, euler, milstein = PROBLEMS[problem]
    x0 = [1, 0.5] if sde.dim else 1
    study = ls.strong_convergence(sde, x0, (0, 1), STEPS, scheme=SCHEMES[name], seed=1)
    # A fifth either way tells 1/2 from 1.
    assert study.order == pytest.approx(milstein if name == "milstein" else euler, abs=0.2)


def test_the_trapezoid_rule_has_order_two_without_noise():
    study = ls.strong_convergence(ls.SDE(drift), 1, (0, 1), STEPS, scheme=Theta(0.5), n_paths=10)
    assert study.order == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("stratonovich", [False, True])
@pytest.mark.parametrize("name", SCHEMES)
def test_the_limit_is_the_exact_solution(name, stratonovich):
    sde = ls.SDE(
        lambda t, x: -x,
        lambda t, x: 0.5 * x,
        LAW / 4,
        lambda t, x: x,
        marcus=True,
        stratonovich=stratonovich,
    )
    rate = -1 if stratonovich else -1 - 0.5**2 / 2
    study = ls.strong_convergence(
        sde,
        1,
        (0, 1),
        STEPS,
        exact=lambda t, B, L: np.exp(rate * t + 0.5 * B + L),
        scheme=SCHEMES[name],
        seed=1,
    )
    # The other reading of dB is 0.05 away.
    assert study.errors[-1] < 0.005 and study.order > 0.4

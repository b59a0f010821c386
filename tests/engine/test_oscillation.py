import math

import numpy as np
import pytest

import levysde as ls

FREQUENCY, DAMPING = 2 * math.pi * 75e3, 4000.0
THERMAL = 1.380649e-23 * 300 / 3e-18  # k T / m, the variance of the velocity
TRAP = ls.SDE(
    lambda t, x: [x[1], -(FREQUENCY**2) * x[0] - DAMPING * x[1]],
    [0, math.sqrt(2 * DAMPING * THERMAL)],
    dim=2,
)
LORENZ = ls.SDE(
    lambda t, x: [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]],
    1.0,
    dim=3,
)
HARMONIC = ls.SDE(lambda t, x: [x[1], -x[0]], 0.1, dim=2)


def chain(n, damping):
    def drift(t, x):
        q, p = x[:n], x[n:]
        return np.concatenate([p, np.roll(q, 1) + np.roll(q, -1) - 3 * q - damping * p])

    return ls.SDE(drift, np.repeat([0.0, 1.0], n), dim=2 * n)


def test_a_trapped_particle_is_cold_unless_the_step_is_split():
    def kelvin(scheme):
        options = {"n_paths": 400, "save_at": 1.5e-3, "seed": 1, "scheme": scheme}
        return (
            300
            * ls.simulate(TRAP, [0, 0], (0, 1.5e-3), 1e-7, **options).final[:, 1].var()
            / THERMAL
        )

    with pytest.warns(ls.StepSizeWarning, match="damps .* period 1.33e-05.*'splitting'"):
        assert kelvin("semi-implicit") < 60
    assert kelvin("splitting") == pytest.approx(300, rel=4 * math.sqrt(2 / 400))


def test_the_trapped_particles_law_is_not_passed_off_as_the_equations():
    with pytest.warns(ls.EstimateWarning, match="the step's error.*'splitting'"):
        law = ls.invariant_measure(TRAP, [0, 0], 1e-7, n_paths=2000, times=6e-4, seed=1)
    assert law.step_error > 0.1


def test_the_trapped_particles_law_is_warned_of_however_few_the_paths():
    with pytest.warns(ls.EstimateWarning, match="'splitting'"):
        ls.invariant_measure(TRAP, [0, 0], 1e-7, n_paths=200, times=4e-4, seed=1)


def test_lorenz_falls_into_a_fixed_point():
    with pytest.warns(ls.StepSizeWarning, match="damps"):
        ls.simulate(LORENZ, [1, 1, 1], (0, 10), 0.01, n_paths=20, seed=1)
    with pytest.warns(ls.EstimateWarning, match="the step's error"):
        ls.expectation(LORENZ, lambda t, x: x[0], [1, 1, 1], (0, 10), 0.01, n_paths=2000, seed=1)
    ls.simulate(LORENZ, [1, 1, 1], (0, 10), 0.01, n_paths=20, seed=1, scheme="splitting")


@pytest.mark.parametrize(
    ("scheme", "effect"), [("semi-implicit", "damps"), ("explicit", "amplifies")]
)
def test_the_step_that_the_warning_names_cures_it(scheme, effect):
    with pytest.warns(ls.StepSizeWarning, match=effect) as caught:
        ls.simulate(HARMONIC, [1, 0], (0, 50), 0.02, seed=1, scheme=scheme)
    better = float(str(caught[0].message).split()[-1].rstrip("."))
    assert better > 0.0005
    ls.simulate(HARMONIC, [1, 0], (0, 50), better, seed=1, scheme=scheme)


@pytest.mark.parametrize(
    ("sde", "end", "dt", "scheme"),
    [
        (HARMONIC, 2, 0.02, "semi-implicit"),
        (HARMONIC, 50, 0.1, ls.schemes.Theta(0.5)),
        (ls.models.duffing(damping=0.5, sigma=0.3), 200, 0.01, "semi-implicit"),
        (
            ls.SDE(lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], 0.1, dim=2),
            200,
            0.01,
            "explicit",
        ),
        (ls.SDE(lambda t, x: [-x[0] + x[1], -1000 * x[1]], 1.0, dim=2), 100, 0.5, "semi-implicit"),
        (chain(100, 1.0), 50, 0.01, "explicit"),
        (
            ls.SDE(lambda t, x: np.roll(x, 1) + np.roll(x, -1) - x - x**3, 1.0, dim=200),
            50,
            0.1,
            "explicit",
        ),
    ],
)
def test_it_is_silent_where_the_amplitudes_are_right(sde, end, dt, scheme):
    for seed in range(3):
        assert ls.simulate(sde, np.ones(sde.dim), (0, end), dt, seed=seed, scheme=scheme).ok.all()


def test_predators_and_prey_spiral_out():
    sde = ls.SDE(lambda t, x: [x[0] * (1 - x[1]), x[1] * (x[0] - 1)], dim=2)
    with pytest.warns(ls.StepSizeWarning, match="amplifies"):
        ls.simulate(sde, [1.5, 1], (0, 200), 0.02, scheme="explicit")


def test_a_large_system():
    with pytest.warns(ls.StepSizeWarning, match="amplifies"):
        ls.simulate(chain(100, 0.05), np.zeros(200), (0, 50), 0.02, seed=1, scheme="explicit")


def test_several_roots_are_blamed_on_the_step_that_has_them():
    sde, dts = ls.models.double_well(a=4, sigma=1), [1 / 2, 1 / 4, 1 / 8, 1 / 16]
    with pytest.warns(Warning) as caught:
        ls.strong_convergence(sde, 0.0, (0, 1), dts, seed=1)
    (message,) = (str(each.message) for each in caught if each.category is ls.StepSizeWarning)
    assert "(dt = 0.5)" in message

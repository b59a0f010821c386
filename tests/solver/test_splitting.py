"""The splitting scheme: its weak order, its lack of damping, and its stability."""

import numpy as np
import pytest
from scipy import integrate, linalg

import levysde as ls

pytestmark = pytest.mark.filterwarnings("ignore::levysde.StepSizeWarning")


def one_step(drift, x0, dt=0.1, scheme="splitting", **options):
    return ls.simulate(ls.SDE(drift, **options), x0, (0, dt), dt, scheme=scheme).final[0]


def mean_by_quadrature(sde, scheme, n_steps):
    """E cos X_1, with three-point increments that have the first five moments of normal ones."""
    choice = np.indices([3] * n_steps).reshape(n_steps, -1).T
    dB = np.sqrt(3 / n_steps) * (choice - 1.0)
    weights = np.array([1, 4, 1])[choice].prod(axis=1) / 6.0**n_steps
    sol = ls.simulate(sde, 0.5, (0, 1), 1 / n_steps, dB=dB, save_at=1, scheme=scheme)
    return weights @ np.cos(sol.final)


@pytest.mark.parametrize("scheme", ["splitting", "semi-implicit"])
def test_only_splitting_has_weak_order_two(scheme):
    sde = ls.SDE(lambda t, x: np.sin(2 * t) - 0.3 * x**3, lambda t, x: 0.3 + 0.5 * t)
    steps = np.array([4, 6, 9])
    a, b, c = (mean_by_quadrature(sde, scheme, n) for n in steps)
    order = np.log((a - b) / (b - c)) / np.log(1.5)
    assert (order == pytest.approx(2, abs=0.3)) == (scheme == "splitting")


def test_the_stationary_bias_is_a_small_part_of_the_default_one():
    truth = integrate.quad(lambda x: 2 / (np.pi * (1 - x**2 + x**4) * (1 + x**2)), 0, np.inf)[0]
    sde, bias = ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1)), {}
    for scheme in ("splitting", "semi-implicit"):
        at = np.arange(5, 305)
        x = ls.simulate(sde, 0, (0, 305), 0.1, n_paths=2000, save_at=at, seed=1, scheme=scheme).x
        means = (1 / (1 + x**2)).mean(axis=1)
        bias[scheme], stderr = abs(means.mean() - truth), means.std() / np.sqrt(len(means))
    assert bias["splitting"] < bias["semi-implicit"] / 100 + 4 * stderr < bias["semi-implicit"] / 8


def test_an_oscillator_keeps_its_energy_in_any_units():
    omega, matrix = 2 * np.pi * 75e3, np.array([[0, 1], [-((2 * np.pi * 75e3) ** 2), -4e3]])
    sde, x0 = ls.SDE(lambda t, x: matrix @ x, dim=2), np.array([1e-8, 0])
    found = ls.simulate(sde, x0, (0, 2e-4), 1e-7, scheme="splitting").final[0]
    expected = linalg.expm(2e-4 * matrix) @ x0
    np.testing.assert_allclose(found * [omega, 1], expected * [omega, 1], atol=1e-5 * 1e-8 * omega)


@pytest.mark.parametrize("x0", [0.3, 3.0, 10.0, -1e3])
def test_the_way_back_from_a_jump_follows_the_flow(x0):
    exact = x0 / np.sqrt(1 + 0.2 * x0**2)
    assert one_step(lambda t, x: -(x**3), x0) == pytest.approx(exact, rel=5e-3)


@pytest.mark.parametrize("dim", [None, 3])
@pytest.mark.parametrize(
    ("drift", "x0", "rest"),
    [
        (lambda t, x: -(x**3), 1e8, 0),
        (lambda t, x: -(x**5), -1e200, 0),
        (lambda t, x: -1e6 * (x - 1), 0.0, 1),
        (lambda t, x: -1e15 * (x - 1), 0.0, 1),
        (lambda t, x: 1000 - x**3, 0.0, 10),
        (lambda t, x: -1000 * np.tanh(x), 5.0, 0),
        (lambda t, x: -np.sinh(x), 600.0, 0),
        (lambda t, x: 1000 - np.exp(x - 40), 0.0, 40 + np.log(1000)),
    ],
)
def test_it_comes_as_near_to_rest_as_the_default_scheme(drift, x0, rest, dim):
    start = x0 if dim is None else [x0] * dim
    ours, default = (
        abs(one_step(drift, start, scheme=scheme, dim=dim) - rest)
        for scheme in ("splitting", "semi-implicit")
    )
    assert np.all(ours <= default)


def test_a_drift_that_repels_from_the_domain_s_edge_takes_a_jump_back_in():
    sde = ls.SDE(lambda t, x: 1 / x - x, levy=ls.Stable(1.2), domain=(0, np.inf))
    sol = ls.simulate(sde, 1.0, (0, 5), 0.05, n_paths=300, seed=1, scheme="splitting")
    assert sol.x.min() > 0


def test_a_path_that_blows_up_fails_alone():
    sde = ls.SDE(lambda t, x: x**3)
    options = {"n_paths": 2, "scheme": "splitting", "on_failure": "ignore"}
    sol = ls.simulate(sde, [5.0, 0.1], (0, 1), 0.1, **options)
    assert sol.status.tolist() == [ls.PathStatus.NO_ROOT, ls.PathStatus.OK]

"""The implicit step finds its root however large the right-hand side, or says there is none."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levysde as ls

seeded = settings(derandomize=True, deadline=None, max_examples=60, database=None)
DOUBLE_WELL = ls.SDE(lambda t, x: x - x**3)


def one_step(sde, r, dt, **options):
    """Solve y - dt f(y) = r for each row of r."""
    return ls.simulate(sde, r, (0, dt), dt, n_paths=len(r), **options)


def assert_within_tolerance(y, r, dt, f, slope_times_y):
    bound = 1e-12 * (abs(y) + abs(r) + dt * abs(f) + dt * slope_times_y) + 1e-307
    assert (abs(y - dt * f - r) <= bound).all()


def test_stiff_step_lands_where_explicit_euler_overflows():
    assert one_step(DOUBLE_WELL, [10], 0.1).final[0] == 4
    with pytest.warns(ls.PathFailureWarning, match="overflowed"):
        explicit = ls.simulate(DOUBLE_WELL, 10, (0, 1), 0.1, scheme="explicit")
    assert explicit.x[0, 1] == pytest.approx(-89)
    assert explicit.status[0] == ls.PathStatus.OVERFLOW


def test_huge_starts():
    roots = one_step(DOUBLE_WELL, [1e6, 1e12, -1.7e308], 0.1).final
    np.testing.assert_allclose(roots, [215.429544, 21544.34676, -1.193483192e103], rtol=2e-9)


@pytest.mark.parametrize("drift", [lambda t, x: x - x**3, lambda t, x: np.sin(x)])
def test_several_roots_warn_once(drift):
    with pytest.warns(ls.StepSizeWarning) as caught:
        sol = one_step(ls.SDE(drift), [0, 0.1, -0.1], 1.5)
    assert len(caught) == 1
    assert sol.final[0] == 0
    assert sol.final[1] == pytest.approx(-sol.final[2]) and sol.final[1] > 0.6


def test_several_roots_in_a_system():
    with pytest.warns(ls.StepSizeWarning):
        sol = one_step(ls.SDE(lambda t, x: x - x**3, dim=2), [[0, 0], [0.1, -0.1]], 1.5)
    np.testing.assert_allclose(sol.final, [[0, 0], [0.65914658, -0.65914658]])


@pytest.mark.parametrize("dim", [None, 1, 2, 3])
def test_a_blow_up_is_not_a_root_on_the_wrong_branch(dim):
    r = [5.0, 1.0] if dim is None else [[5.0] * dim, [1.0] * dim]
    with pytest.warns(ls.PathFailureWarning, match="no root"):
        sol = one_step(ls.SDE(lambda t, x: x**3, dim=dim), r, 0.01)
    assert sol.status.tolist() == [ls.PathStatus.NO_ROOT, ls.PathStatus.OK]


@pytest.mark.parametrize("drift", [lambda t, x: -np.sign(x), lambda t, x: -x / abs(x)])
def test_dry_friction_sticks(drift):
    sol = ls.simulate(ls.SDE(drift), 0.25, (0, 0.5), 0.1)
    np.testing.assert_allclose(sol.x[0], [0.25, 0.15, 0.05, 0, 0, 0], atol=1e-300)


def test_a_jump_of_the_drift_away_from_zero_is_a_root():
    sde = ls.SDE(lambda t, x: np.where(x < 3, 5.0, -5.0))
    np.testing.assert_allclose(one_step(sde, [2.9, 3.2], 0.1).final, 3, rtol=1e-15)


@pytest.mark.parametrize("pole", [0, 2.5])
def test_a_pole_is_not_a_root(pole):
    sol = one_step(ls.SDE(lambda t, x: -1 / (x - pole)), [pole + 0.25], 0.1, on_failure="ignore")
    assert sol.status[0] == ls.PathStatus.NO_ROOT


def test_domain_picks_the_positive_root():
    dL = np.array([[-1e-3], [-3], [-1e9], [-1e150], [1e150]])
    sde = ls.SDE(lambda t, x: 1 / x, domain=(0, np.inf))
    y = ls.simulate(sde, 1, (0, 0.1), 0.1, dL=dL).final
    assert (y > 0).all()
    assert_within_tolerance(y, 1 + dL[:, 0], 0.1, 1 / y, 1 / y)


def test_domain_in_a_system():
    sde = ls.SDE(
        lambda t, x: [1 / x[0] + x[1], -x[0] - x[1] ** 3], dim=2, domain=([0, -np.inf], np.inf)
    )
    dL = np.array([[[-3, 0]], [[-1e9, 1e20]], [[-1e40, -5]]])
    y = ls.simulate(sde, [1, 1], (0, 0.1), 0.1, dL=dL).final
    f = np.stack([1 / y[:, 0] + y[:, 1], -y[:, 0] - y[:, 1] ** 3], axis=1)
    assert (y[:, 0] > 0).all()
    assert_within_tolerance(y, 1 + dL[:, 0], 0.1, f, abs(f))


@pytest.mark.parametrize("scheme", ["semi-implicit", "explicit"])
def test_leaving_the_domain_fails(scheme):
    sde = ls.SDE(lambda t, x: -1 - x**3, domain=(0, np.inf))
    sol = one_step(sde, [0.05, 1], 0.1, scheme=scheme, on_failure="ignore")
    assert sol.status.tolist() == [ls.PathStatus.LEFT_DOMAIN, ls.PathStatus.OK]


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("power", [lambda u: u**3, lambda u: math.pow(u, 3)])
@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
def test_the_unit_of_the_state_does_not_matter(scale, power):
    sde = ls.SDE(lambda t, x: x - scale * power(x / scale))
    assert one_step(sde, [10 * scale], 0.1).final[0] == pytest.approx(4 * scale, rel=1e-13)


def test_heaviest_tails_lose_no_path():
    sde = ls.SDE(lambda t, x: x**2 - 2 * x**5 + np.sin(x), levy=ls.Stable(0.05))
    sol = ls.simulate(sde, 1, (0, 5), 0.25, n_paths=5000, seed=1, save_noise=True)
    assert sol.ok.all() and abs(sol.dL).max() > 1e70


# Odd and increasing, each with |slope * u|.
RESTORING = [
    (lambda u: u**3, lambda u: 3 * abs(u) ** 3),
    (lambda u: u**5, lambda u: 5 * abs(u) ** 5),
    (lambda u: u * abs(u), lambda u: 2 * u**2),
    (lambda u: ls.signed_power(u, 2.7), lambda u: 2.7 * abs(u) ** 2.7),
    (np.cbrt, lambda u: np.cbrt(abs(u)) / 3),
    (np.sinh, lambda u: abs(u) * np.cosh(u)),
    (np.arctan, lambda u: abs(u) / np.hypot(1, u) / np.hypot(1, u)),
    (lambda u: u + 9 * np.maximum(u, 0), lambda u: abs(u + 9 * np.maximum(u, 0))),
]


def extreme(rng, *shape):
    reach = rng.choice([1, 10, 100, 250], (shape[0],) + (1,) * (len(shape) - 1))
    return rng.choice([-1, 1], shape) * 10.0 ** (reach * rng.uniform(-0.3, 1, shape))


@seeded
@given(st.lists(st.sampled_from(RESTORING), min_size=1, max_size=3), st.integers(0, 2**32))
def test_random_monotone_scalar_drifts(terms, seed):
    rng = np.random.default_rng(seed)
    dt, weights = 10 ** rng.uniform(-6, 1), 10 ** rng.uniform(-3, 3, len(terms))
    growth, offset = rng.uniform(0, 0.9) / dt, rng.normal()

    def drift(t, x):
        return offset + growth * x - sum(w * f(x) for w, (f, _) in zip(weights, terms, strict=True))

    r = extreme(rng, 50)
    y = one_step(ls.SDE(drift), r, dt).final
    slope = growth * abs(y) + sum(w * s(y) for w, (_, s) in zip(weights, terms, strict=True))
    assert_within_tolerance(y, r, dt, drift(0, y), slope)


@pytest.mark.filterwarnings("ignore::levysde.StepSizeWarning")
@seeded
@given(st.sampled_from(RESTORING), st.integers(2, 5), st.integers(0, 2**32))
def test_random_monotone_systems(term, dim, seed):
    rng = np.random.default_rng(seed)
    restoring, slope = term
    dt, mixing = 10 ** rng.uniform(-4, 0), rng.normal(size=(dim, dim))
    linear = 10 ** rng.uniform(-1, 3) * (mixing - mixing.T) + rng.uniform(0, 0.9) / dt * np.eye(dim)
    r = extreme(rng, 20, dim)
    y = one_step(ls.SDE(lambda t, x: linear @ x - restoring(x), dim=dim), r, dt).final
    assert_within_tolerance(
        y, r, dt, y @ linear.T - restoring(y), abs(y) @ abs(linear.T) + slope(y)
    )


@seeded
@pytest.mark.filterwarnings("ignore:The equation has .* too fast")  # the step is long on purpose
@given(st.integers(2, 4), st.integers(0, 2**32))
def test_random_systems_coupled_through_the_cubic(dim, seed):
    rng = np.random.default_rng(seed)
    dt, a = 10 ** rng.uniform(-3, 0), rng.normal(size=(rng.integers(1, dim + 2), dim))
    r = extreme(rng, 20, dim)
    r *= np.minimum(1, 1e100 / abs(r).max(axis=1, keepdims=True))
    y = one_step(ls.SDE(lambda t, x: -a.T @ (a @ x) ** 3, dim=dim), r, dt).final
    u = y @ a.T
    size = abs(y) @ abs(a.T)
    assert_within_tolerance(
        y, r, dt, -(u**3) @ a, (3 * (abs(u) + 1e-15 * size) ** 2 * size) @ abs(a)
    )


@pytest.mark.parametrize(("dim", "dense"), [(100, False), (50, True), (70, True)])
def test_large_systems(dim, dense):
    rng = np.random.default_rng(dim)
    mixing = rng.normal(size=(dim, dim))
    ring = np.roll(np.eye(dim), 1, 0) + np.roll(np.eye(dim), -1, 0) - 2 * np.eye(dim)
    linear = mixing - mixing.T if dense else 30 * ring
    r = rng.normal(size=(11, dim))
    r[0, 3], r[1] = 1e40, 1e25 * r[1]
    y = one_step(ls.SDE(lambda t, x: linear @ x - x**3, dim=dim), r, 0.1).final
    assert_within_tolerance(
        y, r, 0.1, y @ linear.T - y**3, abs(y) @ abs(linear.T) + 3 * abs(y) ** 3
    )


@pytest.mark.parametrize("centre", [1e7, 1e9])
@pytest.mark.parametrize("dim", [None, 2])
def test_a_polynomial_about_a_distant_centre(centre, dim):
    sde = ls.SDE(lambda t, x: -((x - centre) ** 3), dim=dim)
    r = centre + np.linspace(-30, 30, 40).reshape(-1, dim or 1)
    y = ls.simulate(sde, r, (0, 0.1), 0.1).final.reshape(r.shape)
    assert_within_tolerance(y, r, 0.1, -((y - centre) ** 3), 3 * (y - centre) ** 2 * abs(y))


@pytest.mark.parametrize(
    ("drift", "domain", "side"),
    [
        (lambda t, x: 1 / x, (-np.inf, 0), -1),
        (lambda t, x: 1 / (x - 5), (-np.inf, 5), -1),
        (lambda t, x: -1 / (5 - x), (5, np.inf), 1),
    ],
)
def test_a_pole_on_the_bound_repels_however_it_is_written(drift, domain, side):
    pole = domain[side < 0]
    overshoot = np.array([3.0, 50.0, 1e4])
    dL = -side * (1 + overshoot[:, None])
    sde = ls.SDE(drift, domain=domain)
    y = ls.simulate(sde, pole + side, (0, 0.1), 0.1, dL=dL, on_failure="ignore").final
    distance = 0.2 / (overshoot + np.sqrt(overshoot**2 + 0.4))
    np.testing.assert_allclose(side * (y - pole), distance, rtol=1e-9)

"""Marcus jumps against the closed forms of their flows."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from scipy.special import expit, logit
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

MODERATE = [0, 1e-8, 0.01, -1, 5, -30, 300, -300]
HUGE = [*MODERATE, 1e4, -1e6, 1e30, 1e100, -1e300]
RISING = [jump for jump in HUGE if jump >= 0]


def flow(jump, x0, jumps, dim=None, **options):
    """One step for each of the jumps."""
    sde = ls.SDE(jump=jump, marcus=True, dim=dim, **options)
    dL = np.array(jumps, float).reshape((len(jumps), 1, -1) if dim else (-1, 1))
    return ls.simulate(sde, x0, (0, 1), 1, dL=dL, on_failure="ignore")


def rotation(t, x):
    return [[-x[1]], [x[0]]]


def test_marcus_gives_the_exponential_and_ito_the_product():
    def run(marcus):
        sde = ls.SDE(levy=ls.TemperedStable(1.3), jump=lambda t, x: x, marcus=marcus)
        return ls.simulate(sde, 2.0, (0, 1), 0.01, n_paths=200, seed=1, save_noise=True)

    marcus, ito = run(True), run(False)
    assert_allclose(marcus.x[:, 1:], 2 * np.exp(marcus.dL.cumsum(axis=1)), rtol=1e-13)
    assert_allclose(ito.x[:, 1:], 2 * (1 + ito.dL).cumprod(axis=1), rtol=1e-11)
    assert_array_equal(marcus.dL, ito.dL)


@pytest.mark.parametrize("alpha", [0.1, 0.5, 1.5])
def test_a_rotation_keeps_its_radius(alpha):
    sde = ls.SDE(levy=ls.Stable(alpha), jump=rotation, dim=2, marcus=True)
    sol = ls.simulate(sde, [3, 4], (0, 10), 0.01, n_paths=50, seed=1)
    assert_allclose(np.linalg.norm(sol.x, axis=2), 5, rtol=1e-12)
    assert sol.final[:, 0].std() > 1


SCALAR = {
    "affine": (lambda t, x: 1 - x, 2, MODERATE + RISING, lambda s: 1 + np.exp(-s)),
    "fixed point": (lambda t, x: 1 - x, 1, HUGE, np.ones_like),
    "beside it": (lambda t, x: 1 - x, 1 + 2**-40, MODERATE, lambda s: 1 + 2**-40 * np.exp(-s)),
    "logistic": (lambda t, x: x * (1 - x), 0.3, HUGE, lambda s: expit(logit(0.3) + s)),
    "near an unstable zero": (
        lambda t, x: x * (1 - x),
        1 - 2**-20,
        HUGE,
        lambda s: expit(np.log(2**20 - 1) + s),
    ),
    "tiny scale": (lambda t, x: x * (1 - 1e9 * x), 0.5e-9, MODERATE, lambda s: 1e-9 * expit(s)),
    "cosine": (lambda t, x: np.cos(x), 0, HUGE, lambda s: 2 * np.arctan(np.tanh(s / 2))),
    "growing": (lambda t, x: np.sqrt(1 + x * x), 0, MODERATE, np.sinh),
    "cubic": (lambda t, x: -(x**3), 1, RISING, lambda s: (1 + 2 * s) ** -0.5),
    "nearly blown up": (lambda t, x: x * x, 1, [0.9, 1 - 1e-5, -1e6], lambda s: 1 / (1 - s)),
    "root": (lambda t, x: np.sqrt(x), 1, HUGE[:-1], lambda s: np.maximum(1 + s / 2, 0) ** 2),
    "arc": (
        lambda t, x: np.sqrt(1 - x * x),
        0,
        HUGE,
        lambda s: np.sin(np.clip(s, -np.pi / 2, np.pi / 2)),
    ),
    "step": (lambda t, x: np.where(x < 1, 1, 2), 0, HUGE, lambda s: np.maximum(s, 2 * s - 1)),
    "sticky": (lambda t, x: np.sign(1 - x), 0, HUGE, lambda s: np.minimum(s, 1)),
}


@pytest.mark.parametrize("name", SCALAR)
def test_scalar_flows(name):
    jump, x0, jumps, exact = SCALAR[name]
    assert_allclose(flow(jump, x0, jumps).final, exact(np.array(jumps)), rtol=1e-8, atol=1e-300)


def test_a_flow_never_passes_a_zero():
    sde = ls.SDE(levy=ls.Stable(0.7), jump=lambda t, x: x * (1 - x), marcus=True, domain=(0, 1))
    sol = ls.simulate(sde, 0.5, (0, 2), 0.1, n_paths=200, seed=1)
    assert sol.ok.all()
    assert sol.x.min() < 1e-100 and sol.x.max() > 1 - 1e-13


@pytest.mark.parametrize(
    ("jump", "x0", "too_far"),
    [
        (lambda t, x: x * x, 1, 1.001),
        (lambda t, x: 1 + x * x, 0, -1.6),
        (lambda t, x: 1 / (1 - x), 0, 0.51),
        (lambda t, x: 1 / x, 1, -0.51),
        (lambda t, x: 1 + np.sqrt(1 - x), 0, 5),
    ],
)
def test_a_flow_that_ends_fails_its_own_path_only(jump, x0, too_far):
    sol = flow(jump, x0, [0.1, too_far, 1e10 * too_far, -0.1])
    assert sol.status.tolist() == [0, ls.PathStatus.NO_FLOW, ls.PathStatus.NO_FLOW, 0]
    assert_array_equal(sol.final[[0, 3]], flow(jump, x0, [0.1, -0.1]).final)


def test_affine_systems_against_the_matrix_exponential():
    rng = np.random.default_rng(1)
    slopes, offsets, x0 = rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 3)), rng.normal(size=3)
    jumps = rng.normal(size=(8, 2)) * np.logspace(-6, 1, 8)[:, None]

    def jump(t, x):
        return np.stack([a @ x + b for a, b in zip(slopes, offsets, strict=True)], axis=1)

    sol = flow(jump, x0, jumps, dim=3)
    assert sol.backend == "compiled"
    for end, dL in zip(sol.final, jumps, strict=True):
        generator = np.zeros((4, 4))
        generator[:3, :3], generator[:3, 3] = np.tensordot(dL, slopes, 1), dL @ offsets
        assert_allclose(end, (expm(generator) @ [*x0, 1])[:3], rtol=1e-11)


def test_huge_affine_jumps_are_right_or_fail():
    shear = flow(lambda t, x: [[0], [x[0]]], [2, 1], HUGE, dim=2)
    assert_allclose(shear.final[:, 1], 1 + 2 * np.array(HUGE), rtol=1e-15)
    spiral = flow(lambda t, x: [[x[1] - x[0]], [2 - x[0] - x[1]]], [3, 3], [50, 1e300], dim=2)
    assert_allclose(spiral.final, 1, rtol=1e-14)
    mixing = flow(lambda t, x: [[x[1] - x[0]], [x[0] - x[1]]], [1, 0], [1e6, 1e100, -1e4], dim=2)
    assert_allclose(mixing.final[0], 0.5, rtol=1e-8)
    assert mixing.status.tolist() == [0, ls.PathStatus.NO_FLOW, ls.PathStatus.OVERFLOW]


def test_coupled_nonlinear_flows():
    angles = np.array(MODERATE)
    turned = flow(lambda t, x: np.array(rotation(t, x)) * (x @ x), [1, 0], angles, dim=2)
    assert_allclose(turned.final, np.c_[np.cos(angles), np.sin(angles)], rtol=0, atol=1e-8)
    settled = flow(lambda t, x: [[1 - x[0] * x[1]], [1 - x[1] ** 2]], [0, 0], RISING, dim=2)
    assert_allclose(settled.final, np.tanh(np.c_[RISING, RISING]), rtol=1e-8)
    blown = flow(lambda t, x: [[x[1] ** 2], [x[0] ** 2]], [1, 1], [0.5, 2], dim=2)
    assert_allclose(blown.final, [[2, 2], [np.nan, np.nan]], rtol=1e-8)


def test_uncoupled_components_keep_their_own_pace_and_scale():
    scales, jumps = np.array([1e-9, 1e9]), np.c_[HUGE[:-1], np.full(len(HUGE) - 1, 0.3)]
    sol = flow(lambda t, x: x * (1 - x / scales), scales / 2, jumps, dim=2)
    assert_allclose(sol.final, scales * expit(jumps), rtol=1e-8, atol=1e-300)


@pytest.mark.parametrize(
    ("backend", "jump"),
    [
        ("vectorized", lambda t, x: in_batches(x)),
        ("pointwise", lambda t, x: one_by_one(x)),
    ],
)
def test_slow_backends(backend, jump):
    jumps = np.array([0, 0.01, -1, 10, -30])
    with pytest.warns(ls.SlowModelWarning):
        sol = flow(jump, 2, jumps)
    assert sol.backend == backend
    assert_allclose(sol.final, 2 * np.exp(jumps), rtol=1e-8)


def test_the_step_is_diffusion_then_flow_then_drift():
    sde = ls.SDE(lambda t, x: -t * x, lambda t, x: x, jump=lambda t, x: t * x * x, marcus=True)
    sol = ls.simulate(sde, 2, (1, 1.5), 0.5, dB=[[0.25]], dL=[[0.2]])
    diffused = 2 + 2 * 0.25
    assert sol.final[0] == pytest.approx(diffused / (1 - 0.2 * diffused) / (1 + 0.5 * 1.5), 1e-10)


@pytest.mark.parametrize("jump", [rotation, lambda t, x: np.cos(x), lambda t, x: np.cos(x[::-1])])
def test_paths_depend_on_their_index_alone(jump):
    sde = ls.SDE(lambda t, x: -(x**3), 0.3, ls.Stable(1.2), jump, dim=2, marcus=True)
    one, several, few = (
        ls.simulate(sde, [1, 0], (0, 1), 0.05, n_paths=n, threads=threads, seed=4).x
        for n, threads in [(1003, 1), (1003, 7), (3, 1)]
    )
    assert_array_equal(one, several)
    assert_array_equal(one[:3], few)


def test_ginzburg_landau_with_jumps_converges_to_its_exact_solution():
    # X = x0 E / sqrt(1 + 2 x0^2 int E^2), with E = exp(eta t + sigma B + L).
    eta, sigma, n = 0.5, 0.5, 2**12
    sde = ls.models.ginzburg_landau(
        eta=eta, sigma=sigma, levy=ls.TemperedStable(1.2, 0.3, 4), jump=lambda t, x: x, marcus=True
    )
    fine = ls.simulate(sde, 1, (0, 1), 1 / n, n_paths=400, seed=1, save_noise=True, save_at=1)
    growth = np.exp((eta / n + sigma * fine.dB + fine.dL).cumsum(axis=1))
    exact = growth[:, -1] / np.sqrt(1 + 2 * (growth**2).mean(axis=1))
    counts = 2 ** np.arange(5, 10)

    def order_and_error(scheme):
        errors = []
        for count in counts:
            dB, dL = (noise.reshape(400, count, -1).sum(axis=2) for noise in (fine.dB, fine.dL))
            sol = ls.simulate(sde, 1, (0, 1), 1 / count, dB=dB, dL=dL, scheme=scheme)
            errors.append(abs(sol.final - exact).mean())
        return -np.polyfit(np.log(counts), np.log(errors), 1)[0], errors[-1]

    order, error = order_and_error("semi-implicit")
    assert 0.4 < order < 0.75 and error < 0.01
    order, error = order_and_error("milstein")
    assert 0.85 < order < 1.15 and error < 0.002

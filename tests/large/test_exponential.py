"""The exponential scheme."""

import numpy as np
import pytest
from scipy import linalg, sparse

import levysde as ls
from levysde.schemes import Exponential


def wavenumbers(n, length=2 * np.pi):
    return 2 * np.pi * np.fft.fftfreq(n, length / n)


def second_differences(n):
    return sparse.diags([1.0, -2, 1, 1, 1], [-1, 0, 1, n - 1, 1 - n], shape=(n, n)).tocsr()


@pytest.mark.parametrize(
    ("n", "form"), [(16, "symbol"), (256, "symbol"), (256, "dense"), (5000, "sparse")]
)
def test_the_heat_equation_has_its_true_roughness_at_a_long_step(n, form):
    matrix, dt = 400 * second_differences(n), 0.05
    rates = 800 * (1 - np.cos(2 * np.pi * np.arange(n) / n))
    scheme = Exponential(symbol=-rates) if form == "symbol" else Exponential(matrix)
    sde = ls.SDE(lambda t, x: matrix @ x, 1.0, dim=n)
    sol = ls.simulate(sde, np.zeros(n), (0, 4 * dt), dt, n_paths=40_000 // n, scheme=scheme, seed=1)
    truth = np.sum(rates[1:] / 400 * -np.expm1(-8 * dt * rates[1:]) / (2 * rates[1:])) / n
    roughness = np.mean((sol.final - np.roll(sol.final, 1, axis=1)) ** 2)
    assert roughness == pytest.approx(truth, rel=3.5 * (2 / 40_000) ** 0.5)


@pytest.mark.parametrize("g", [0.7, np.array([0, 1.0]), np.array([[1, 0.5, 0], [0.2, 0, 2]])])
def test_a_linear_system_has_its_exact_law_after_one_step(g):
    matrix = np.array([[0, 1], [-400, -8.0]])
    sde, x0 = ls.SDE(lambda t, x: matrix @ x, g, dim=2), np.array([1.0, 0])
    columns = sde.diffusion.shape[1] if np.ndim(g) == 2 else 2
    dB = np.vstack([np.zeros(columns), np.eye(columns) * 0.3**0.5])[:, None]
    final = ls.simulate(sde, x0, (0, 0.3), 0.3, scheme=Exponential(matrix), dB=dB).final
    flow, g = linalg.expm(0.3 * matrix), g if np.ndim(g) == 2 else np.diag(g * np.ones(2))
    stationary, root = linalg.solve_continuous_lyapunov(matrix, -g @ g.T), final[1:] - final[0]
    np.testing.assert_allclose(final[0], flow @ x0, rtol=1e-10)
    np.testing.assert_allclose(root.T @ root, stationary - flow @ stationary @ flow.T, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::levysde.StepSizeWarning")  # the step is long on purpose
def test_a_jump_acts_in_the_middle_of_the_step():
    sde = ls.SDE(lambda t, x: -3 * x, levy=ls.Stable(1.5))
    sol = ls.simulate(sde, 0.0, (0, 1), 1, scheme=Exponential(-3), dL=[[2.0]])
    assert sol.final[0] == pytest.approx(2 * np.exp(-1.5))


def test_kuramoto_sivashinsky_follows_the_scheme_in_fourier_space():
    n, dt = 256, 0.05
    k = abs(wavenumbers(n, 32 * np.pi))
    half, rates = k[: n // 2 + 1], (k**2 - k**4)[: n // 2 + 1]

    def drift(t, u):
        return np.fft.irfft(rates * np.fft.rfft(u) - 0.5j * half * np.fft.rfft(u * u))

    u, scheme = np.cos(2 * np.pi * np.arange(n) / n), Exponential(symbol=k**2 - k**4)
    sol = ls.simulate(
        ls.SDE(drift, 0.1, dim=n), u, (0, 5), dt, scheme=scheme, seed=1, save_noise=True
    )
    z = np.where(abs(rates) < 1e-12, 1e-30, dt * rates)
    for dB in sol.dB[0]:
        modes = np.exp(z) * np.fft.rfft(u) - dt * np.expm1(z) / z * 0.5j * half * np.fft.rfft(u * u)
        u = np.fft.irfft(modes + np.sqrt(np.expm1(2 * z) / (2 * z)) * 0.1 * np.fft.rfft(dB))
    assert sol.backend == "compiled"
    np.testing.assert_allclose(sol.final[0], u, atol=1e-9)


def test_a_wave_on_an_oblong_grid_drifts_and_decays_exactly():
    a, b = np.meshgrid(wavenumbers(12), wavenumbers(15), indexing="ij")
    symbol, (p, q) = -(a**2) - b**2 + 2j * a, np.indices((12, 15)) * 2 * np.pi / [[[12]], [[15]]]
    sde = ls.SDE(
        lambda t, x: np.fft.ifft2(symbol * np.fft.fft2(x.reshape(12, 15))).real.ravel(), dim=180
    )
    sol = ls.simulate(
        sde, np.sin(p + 2 * q).ravel(), (0, 0.5), 0.5, scheme=Exponential(symbol=symbol)
    )
    np.testing.assert_allclose(
        sol.final[0], np.exp(-2.5) * np.sin(p + 1 + 2 * q).ravel(), atol=1e-13
    )


def test_its_strong_order_is_one_for_additive_noise():
    sde = ls.SDE(lambda t, x: -2 * x + np.sin(3 * x), 0.5)
    found = ls.strong_convergence(
        sde, 1.0, (0, 1), 2.0 ** -np.arange(5, 9), scheme=Exponential(-2), seed=1
    )
    assert found.order == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "exactly one"),
        ({"linear": np.ones((8, 3))}, "square"),
        ({"linear": np.eye(3)}, "for 3 components"),
        ({"symbol": -(np.arange(8.0) ** 2)}, "fftfreq"),
        ({"symbol": wavenumbers(8) ** 6}, "Check its sign"),
        ({"symbol": [np.nan] * 8}, "finite"),
    ],
)
def test_a_bad_linear_part_is_refused(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        ls.simulate(ls.SDE(dim=8), np.zeros(8), (0, 1), 1, scheme=Exponential(**arguments))


@pytest.mark.parametrize("shape", [(64,), (9, 8)])
def test_a_drift_that_ends_in_an_inverse_transform_gives_the_same_path_without_it(shape):
    rng, axes = np.random.default_rng(0), tuple(range(len(shape)))
    half = np.fft.rfftn(rng.normal(size=shape)) + 1j  # not that of a real field

    def drift(t, x):
        modes = half * np.fft.rfftn(np.sin(x).reshape(shape), shape, axes)
        return (np.fft.irfft2(modes, shape) if shape[1:] else np.fft.irfft(modes)).ravel()

    x0 = rng.normal(size=np.prod(shape))
    scheme = ls.schemes.Exponential(symbol=np.fft.fftn(rng.normal(size=shape)))
    short, long = (
        ls.simulate(ls.SDE(f, 0.1, dim=len(x0)), x0, (0, 0.03), 0.01, scheme=scheme, seed=1).x
        for f in (drift, lambda t, x: drift(t, x) + 1e-300)
    )
    np.testing.assert_allclose(short, long, atol=1e-12)

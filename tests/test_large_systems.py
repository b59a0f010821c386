"""Large systems: what compiles, that it is right, and that its bits depend on nothing else."""

import pickle

import numpy as np
import pytest

import levysde as ls
from levysde.tracing.model import compile_model

N = 48
RNG = np.random.default_rng(0)
A = RNG.normal(size=(N, N)) / N**0.5
EDGES = A * (RNG.random((N, N)) < 0.06)
W = RNG.random(N)


def gaps(x):
    return x[None, :] - x[:, None]


def particles(t, state):
    x = state.reshape(-1, 2)
    apart = x[:, None, :] - x[None, :, :]
    distance = np.linalg.norm(apart, axis=-1)
    np.fill_diagonal(distance, np.inf)
    return (np.sum(apart / distance[..., None] ** 2, axis=1) / N - x).ravel()


def flock(t, state):
    x, v = state[:N], state[N:]
    weights = 1 / (1 + np.subtract.outer(x, x) ** 2) ** 0.75
    weights /= weights.sum(axis=1, keepdims=True)
    return np.concatenate([v, weights @ v - v])


def opinions(t, x):
    pull = gaps(x)
    pull[abs(pull) > 0.5] = 0
    return pull.mean(1)


def written_out(t, x):
    pairs = np.tanh(gaps(x))
    pairs[3] = x
    return np.max(pairs[:, ::2], axis=1) + pairs.sum(0) / N


COUPLED = {
    "dense": (lambda t, x: A @ np.tanh(x) - x, N),
    "from the left": (lambda t, x: np.tanh(x) @ A - np.dot(A, A.dot(x)), N),
    "two columns": (lambda t, x: (A @ x.reshape(N, 2)).ravel() - x**3, 2 * N),
    "oscillators": (lambda t, x: W + np.sum(A * np.sin(gaps(x)), axis=1), N),
    "down the columns": (lambda t, x: (A * np.sin(gaps(x) - t)).sum(axis=0) * W, N),
    "transposed": (lambda t, x: np.sum(np.exp(-(gaps(x) ** 2)).T * A * gaps(x), 1), N),
    "einsum": (lambda t, x: np.einsum("ij,ji->i", A, np.cos(np.outer(x, x))), N),
    "masked": (lambda t, x: np.where(A > 0, np.tanh(gaps(x)), 0.0) @ W - x * x.mean(), N),
    "total": (lambda t, x: -x * np.mean(np.cos(gaps(x))), N),
    "unequal axes": (lambda t, x: np.exp(-((x[:, None] - np.arange(70) / 70) ** 2)).sum(-1), N),
    "sparse network": (lambda t, x: np.sum(EDGES * np.sin(gaps(x)), axis=1), N),
    "particles": (particles, 2 * N),
    "flock": (flock, 2 * N),
    "opinions": (opinions, N),
    "written out": (written_out, N),
}


def start(dim, n_paths=None):
    return np.random.default_rng(dim).normal(size=(n_paths, dim) if n_paths else dim)


@pytest.mark.parametrize("name", COUPLED)
def test_couplings_compile_to_what_numpy_computes(name):
    drift, dim = COUPLED[name]
    x0 = start(dim, 5)
    sol = ls.simulate(ls.SDE(drift, dim=dim), x0, (0.5, 1), 0.5, scheme="explicit")
    assert sol.backend == "compiled"
    np.testing.assert_allclose(sol.final, [x + 0.5 * drift(0.5, x) for x in x0], atol=1e-13)


@pytest.mark.parametrize("name", ["dense", "oscillators", "particles"])
def test_a_coupling_pickles(name):
    drift, dim = COUPLED[name]
    model = compile_model(ls.SDE(drift, dim=dim), (0, 1), start(dim, 1))
    point = model.drift, np.zeros(1), start(dim)[:, None]
    copy = pickle.loads(pickle.dumps(model.graph))
    assert (copy.evaluate(*point) == model.graph.evaluate(*point)).all()


def lattice(coupling, well=lambda u: u - u**3):
    def drift(t, x):
        u = x.reshape(2 * [round(len(x) ** 0.5)])
        around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
        return (coupling * (around - 4 * u) + well(u)).ravel()

    return drift


def ring(t, x):
    return 50 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x) + x - x**3


def cable(t, x):
    u, v = x[::2], x[1::2]
    curvature = np.diff(u, 2, prepend=0, append=0)
    return np.stack([30 * curvature + u - u**3 - v + np.sin(t), 0.1 * (u - v)], axis=1).ravel()


def mean_field(t, x):
    return 40 * (np.mean(np.sin(x)) * np.cos(x) - np.mean(np.cos(x)) * np.sin(x)) / 50 - 30 * (
        x - x.mean()
    )


def spectral(coupling):
    """A fractional Laplacian, through a function that doesn't compile."""
    damping = coupling * np.linspace(0, 1, 33) ** 1.5
    return lambda t, x: -np.fft.irfft((damping * np.fft.rfft(x, axis=0).T).T, axis=0) - x**3


STIFF = -30 * A @ A.T
SYSTEMS = {
    "ring": (ring, 301),
    "cable": (cable, 200),
    "weak lattice": (lattice(0.3), 24**2),
    "stiff lattice": (lattice(100), 24**2),
    "mean field": (mean_field, 500),
    "running sum": (lambda t, x: -np.tanh(np.cumsum(x)) / 9 - x**3, 150),
    "weak network": (lambda t, x: A @ np.tanh(x) - x**3, N),
    "stiff network": (lambda t, x: STIFF @ x + np.mean(x) - x**3, N),
    "two layers": (lambda t, x: -9 * A.T @ np.tanh(A @ (x - x.mean())) - x**3, N),
    "weak pairs": (lambda t, x: np.sum(A * np.sin(gaps(x)), axis=1) - x**3, N),
    "stiff pairs": (lambda t, x: np.sum(np.arcsinh(gaps(x)), axis=1) - x**3, N),
    "weak callback": (spectral(1), 64),
    "stiff callback": (spectral(500), 64),
}
quiet = pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")


def implicit_step(drift, r, dt=0.1, **options):
    return ls.simulate(ls.SDE(drift, dim=r.shape[1]), r, (0, dt), dt, **options)


@quiet
@pytest.mark.parametrize("name", SYSTEMS)
def test_the_implicit_step_finds_its_root_after_any_jump(name):
    drift, dim = SYSTEMS[name]
    r = start(dim, 3)
    r[1, 5], r[2] = 1e9, 1e6 * r[2]
    for y, own in zip(implicit_step(drift, r).final, r, strict=True):
        # A move of y in its twelfth digit, with random signs, shows what the residual can resolve.
        moves = 1e-12 * y * np.random.default_rng(0).choice([-1, 1], (20, dim))
        slack = np.max([abs(drift(0.1, y + move) - drift(0.1, y)) for move in moves], axis=0)
        bound = 1e-12 * (abs(y) + abs(own) + 0.1 * abs(drift(0.1, y))) + 0.1 * slack
        assert (abs(y - 0.1 * drift(0.1, y) - own) <= 3 * bound).all()


@quiet
@pytest.mark.parametrize("scheme", ["semi-implicit", "tamed"])
@pytest.mark.parametrize("name", [name for name in SYSTEMS if "callback" not in name])
def test_a_path_has_the_same_bits_alone_and_among_many(name, scheme):
    drift, dim = SYSTEMS[name]
    sde = ls.SDE(drift, diffusion=lambda t, x: 1 / (1 + x**2), levy=ls.Stable(1.5), dim=dim)

    def run(n_paths, threads):
        options = {"n_paths": n_paths, "seed": 1, "scheme": scheme, "threads": threads}
        return ls.simulate(sde, start(dim), (0, 0.6), 0.01, **options).x

    many = run(17, 1)
    assert (run(1, 1) == many[:1]).all() and (run(3, 2) == many[:3]).all()


@pytest.mark.parametrize(
    ("drift", "dim"),
    [(lattice(1, lambda u: u**3), 24**2), (lambda t, x: A @ np.tanh(x) + x**3, N)],
)
def test_a_blow_up_fails_its_own_path_and_is_not_a_root_on_the_wrong_branch(drift, dim):
    r = 0.1 * start(dim, 2)
    r[0, :2] = 5
    with pytest.warns(ls.PathFailureWarning):
        sol = implicit_step(drift, r, 0.01)
    assert sol.status.tolist() == [ls.PathStatus.NO_ROOT, ls.PathStatus.OK]


def test_a_thousand_oscillators_take_the_default_scheme():
    links = np.random.default_rng(1).random((1000, 1000)) / 500

    def drift(t, x):
        return np.sum(links * np.sin(gaps(x)), axis=1)

    r = start(1000, 1)
    sol = implicit_step(drift, r, 0.05)
    assert sol.backend == "compiled"
    np.testing.assert_allclose(sol.final[0] - 0.05 * drift(0, sol.final[0]), r[0], atol=1e-12)


def test_the_largest_lattice_damps_a_mode_as_backward_euler_does():
    angles = 2 * np.pi * np.arange(64) / 64
    mode = np.outer(np.cos(3 * angles), np.sin(5 * angles)).reshape(1, -1)
    rate = 200 * (4 - 2 * np.cos(angles[3]) - 2 * np.cos(angles[5]))
    y = implicit_step(lattice(200, lambda u: 0), mode + 2).final
    np.testing.assert_allclose(y, 2 + mode / (1 + 0.1 * rate), rtol=1e-12)


def test_correlated_noise_is_a_product_with_its_matrix():
    mixing = np.random.default_rng(2).normal(size=(300, 200))
    sol = ls.simulate(
        ls.SDE(0, mixing, dim=300), np.zeros(300), (0, 1), 1, n_paths=2, seed=0, save_noise=True
    )
    np.testing.assert_allclose(sol.final, sol.dB[:, 0] @ mixing.T, atol=1e-12)

"""Large systems: what compiles, that it is right, and that its bits depend on nothing else."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist
from tests.uncompiled import in_batches

import levysde as ls
from levysde import _core
from levysde.model.compiled import compile_model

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
    "forcing": (lambda t, x: (np.sin(A - t) - x.reshape(N, N)).ravel(), N * N),
    "a row of complex pairs": (lambda t, x: abs((1 / (gaps(x) + 1j))[2]), N),
    "a stretched axis": (lambda t, x: np.einsum("ij,j,->i", A[:, :1], x, t), N),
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


# Written out, any of these would be too large to compile.
M = 510
B = RNG.normal(size=(M, M)) / M
HEADS, TAILS = RNG.integers(0, M, (2, 3 * M))


def kernel_flow(squares_of):
    def drift(t, x):
        points = np.column_stack([x, np.roll(x, 1)])
        return np.exp(-squares_of(points)) @ x / M

    return drift


def gram_squares(p):
    lengths = (p * p).sum(1)
    return lengths[:, None] + lengths - 2 * p @ p.T


def stuart_landau(t, x):
    z = np.exp(1j * x) * (1 + x)
    pull = (B + 1j * B.T) * (z - z[:, None])
    return pull.sum(1).imag + (z.conj() * pull).T.real.sum(1)


SPELLINGS = {
    "complex": stuart_landau,
    "phasors": lambda t, x: (B * np.exp(1j * gaps(x))).sum(1).imag,
    "einsum": lambda t, x: np.einsum("ji,j->i", B, np.tanh(x)),
    "implicit einsum": lambda t, x: np.einsum("j,ij", np.tanh(x), B),
    "three operands": lambda t, x: np.einsum("ij,i,j->i", B, x, np.cos(x), optimize=True),
    "tensor": lambda t, x: np.einsum(
        "ab,biac->ci", x.reshape(17, 30), B.reshape(30, 34, 17, 15)
    ).ravel(),
    "tensordot": lambda t, x: np.tensordot(B, x, 1) + np.tensordot(x, B, (0, 0)) + np.inner(B, x),
    "broadcast product": lambda t, x: (2 * B * np.tanh(x) * B.T * x[:, None]).mean(axis=0),
    "outer product": lambda t, x: np.outer(np.sin(x), x).mean(axis=1),
    "varying gain": lambda t, x: np.cos(t + x[0]) * B @ np.tanh(x),
    "tile": lambda t, x: (B * np.sin((rows := np.tile(x, (M, 1))) - rows.T)).sum(1),
    "meshgrid": lambda t, x: np.mean(np.sin(np.subtract(*np.meshgrid(x, 2 * x))), axis=1),
    "inner products": kernel_flow(gram_squares),
    "cdist": kernel_flow(lambda p: cdist(p, p) + cdist(p, p, "sqeuclidean")),
    "edge list": lambda t, x: np.bincount(HEADS, np.sin(x[TAILS] - x[HEADS]), minlength=M),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_other_spellings_of_a_coupling_stay_small(name):
    drift, x0 = SPELLINGS[name], start(M)
    sol = ls.simulate(ls.SDE(drift, dim=M), x0, (0.5, 1), 0.5, scheme="explicit")
    assert sol.backend == "compiled"
    np.testing.assert_allclose(sol.final.ravel(), x0 + 0.5 * drift(0.5, x0), atol=1e-12)


def test_a_gain_for_each_path_multiplies_one_matrix():
    gain, x0 = ls.per_path([0.5, 2.0]), start(M)
    sde = ls.SDE(lambda t, x: gain * B @ np.tanh(x), dim=M)
    sol = ls.simulate(sde, x0, (0, 1), 1, scheme="explicit")
    assert sol.backend == "compiled"
    np.testing.assert_allclose(sol.final, x0 + np.outer([0.5, 2], B @ np.tanh(x0)), atol=1e-13)


def test_250_oscillators_follow_a_numpy_loop():
    def drift(t, x):
        return np.sum(20 * B[:250, :250] * np.sin(x[None, :] - x[:, None]), axis=1)

    x, options = start(250), {"scheme": "explicit", "seed": 0, "save_noise": True}
    sol = ls.simulate(ls.SDE(drift, 0.3, dim=250), x, (0, 1), 0.01, **options)
    for increment in sol.dB.reshape(100, 250):
        x = x + 0.01 * drift(0, x) + 0.3 * increment
    assert sol.backend == "compiled"
    np.testing.assert_allclose(sol.final.ravel(), x, atol=1e-12)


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
@pytest.mark.filterwarnings("ignore:The equation has .* too fast")  # the step is long on purpose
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


def second_differences(n, periodic):
    matrix = sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(n, n))
    return matrix + periodic * (sparse.eye(n, k=n - 1) + sparse.eye(n, k=1 - n))


LAPLACIANS = {
    **{f"chain of {n}": second_differences(n, False) for n in (63, 65, 256, 601)},
    **{f"ring of {n}": second_differences(n, True) for n in (64, 71, 520)},
    **{f"{n} x {n}": sparse.kronsum(*2 * [second_differences(n, True)]) for n in (12, 13, 32)},
}


@pytest.mark.parametrize("name", LAPLACIANS)
def test_allen_cahn_follows_newton_with_scipy(name):
    coupling = 100 * LAPLACIANS[name].tocsc()
    dim = coupling.shape[0]
    sde = ls.SDE(lambda t, x: coupling @ x + x - x**3, 0.3, dim=dim)
    sol = ls.simulate(sde, start(dim), (0, 0.6), 0.01, seed=0, save_noise=True)
    states, increments = sol.x.reshape(61, dim), sol.dB.reshape(60, dim)
    for step in (0, 59):  # before and after the lanes turn to the components
        r = y = states[step] + 0.3 * increments[step]
        for _ in range(6):
            matrix = sparse.diags(0.99 + 0.03 * y**2) - 0.01 * coupling
            y = y - spsolve(matrix.tocsc(), y - 0.01 * sde.drift(0, y) - r)
        np.testing.assert_allclose(states[step + 1], y, atol=1e-11)


def test_a_long_ring_is_set_up_once_and_in_proportion(monkeypatch):
    runs, make_run = [], _core.Run

    def watched(**arguments):
        run = make_run(**arguments)
        runs.append((arguments["plan"] is None, run.instructions()))
        return run

    monkeypatch.setattr(_core, "Run", watched)
    ls.simulate(ls.SDE(ring, dim=960), start(960), (0, 0.01), 0.01, n_paths=1025, save_at=0.01)
    assert [is_new for is_new, _ in runs] == [True] + [False] * (len(runs) - 1) and len(runs) > 1
    ls.simulate(ls.SDE(ring, dim=160), start(160), (0, 0.01), 0.01)
    assert runs[0][1] / runs[-1][1] == pytest.approx(6, rel=0.05)


def test_the_assumptions_of_200_components_are_checked_in_little_memory():
    tracemalloc.start()
    try:
        found = ls.check_assumptions(ls.SDE(ring, 0.3, dim=200), (0, 1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.max_dt == pytest.approx(1, rel=1e-3)  # the constant mode at 0 grows at rate 1
    assert peak < 200e6


def test_a_drift_too_large_to_compile_runs_in_numpy():
    def drift(t, x):
        y = x
        for k in range(53):
            y = np.tanh(0.1 * np.roll(y, k + 1, axis=0) * y + x) - 0.1 * y
        return y - x

    r = start(990, 1)
    with pytest.warns(ls.SlowModelWarning, match="too large to compile"):
        sol = implicit_step(drift, r, 1e-5)
    assert sol.backend == "vectorized"
    np.testing.assert_allclose(sol.final[0] - 1e-5 * drift(0, sol.final[0]), r[0], atol=1e-11)


def test_a_network_of_80_000_edges_leaves_room_for_the_stages_of_splitting():
    links = sparse.random(4000, 4000, 0.005, "csr", random_state=np.random.default_rng(0))

    def drift(t, x):
        return links @ np.tanh(x) - x

    x = start(4000)
    sol = ls.simulate(ls.SDE(drift, dim=4000), x, (0, 1e-5), 1e-5, scheme="splitting")
    assert sol.backend == "compiled"
    midpoint_rule = x + 1e-5 * drift(0, x + 0.5e-5 * drift(0, x))
    np.testing.assert_allclose(sol.final.ravel(), midpoint_rule, rtol=0, atol=1e-10)


def test_milstein_takes_a_noise_for_each_of_many_components():
    x = start(2000)
    sde = ls.SDE(0, lambda t, x: 0.5 * x, dim=2000)
    sol = ls.simulate(sde, x, (0, 0.1), 0.1, scheme="milstein", seed=0, save_noise=True)
    w = sol.dB.ravel()
    np.testing.assert_allclose(sol.final.ravel(), x * (1 + w / 2 + (w * w - 0.1) / 8), atol=1e-14)
    with pytest.raises(ValueError, match="Lévy areas"):
        ls.simulate(
            ls.SDE(0, lambda t, x: np.roll(x, 1), dim=2000), x, (0, 1), 1, scheme="milstein"
        )


def test_a_function_that_guesses_its_axis_never_meets_a_square_batch():
    def drift(t, x):
        axis = x.shape[::-1].index(300)
        return -np.roll(in_batches(x), 1, axis=x.ndim - 1 - axis)

    x0 = start(300, 300)
    with pytest.warns(ls.SlowModelWarning):
        sol = ls.simulate(ls.SDE(drift, dim=300), x0, (0, 1), 1, scheme="explicit")
    np.testing.assert_allclose(sol.final, x0 - np.roll(x0, 1, axis=1), atol=1e-15)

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

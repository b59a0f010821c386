"""NumPy code on whole arrays: what is recorded gives NumPy's values, and the rest is called."""

import math

import numpy as np
import pytest
from scipy import fft, ndimage, sparse, special

from levysde import _core
from levysde.arrays.field import Field
from levysde.arrays.function import ArrayFunction
from levysde.arrays.program import Program

SIDE = 18
N = SIDE**2
RNG = np.random.default_rng(0)
A = RNG.normal(size=(N, N)) / SIDE
LINKS = sparse.random(N, N, 0.02, "csr", random_state=1)
K = np.arange(N // 2 + 1)
HEADS, TAILS = RNG.integers(0, N, (2, 3 * N))


def square(x):
    return x.reshape(SIDE, SIDE)


def in_place(t, x):
    out = np.zeros_like(x)
    before = out + 1
    inner = out[1:-1]
    inner += x[2:] - 2 * x[1:-1] + x[:-2]
    out[0], out[-1] = x[1] - x[0], 2.0
    first = out[0]
    out *= t
    out[1:] = out[:-1] + 1
    out[x > 1] = -first
    return out + before


def overwrites(t, x):
    y = np.sin(x)
    x[::2] = 0
    return x + y


def stored_then_changed(t, x):
    out, y = np.empty_like(x), x**2
    out[:] = y
    out += 1
    return out * y


def rolled_in_place(t, x):
    y = 2 * x
    y += np.roll(y, 1) + np.roll(x.reshape(-1, 3), 1, 1).ravel() + np.roll(square(x).T, 5).ravel()
    y[:] = np.roll(y, -7) + np.roll(y, 2).sum() * np.roll(x[:1], 1)
    return y


def flattened_view(t, x):
    u = square(x) + 1
    flat = u.ravel()
    u += 1
    return flat


def two_species(t, x):
    u, v = x.reshape(2, -1)
    return np.concatenate([u - u**3 - v + np.roll(u, 1), 0.1 * (u - v)])


def edges(t, x):
    out = -x
    np.add.at(out, HEADS, np.sin(x[TAILS] - x[HEADS]))
    return out + np.bincount(HEADS, x[TAILS], minlength=N)


def products_in_turn(t, x):
    y = np.tanh(x)
    first = A @ y
    y[:5] = 0
    return A @ (A @ y) + first + x @ A


def filled(t, x):
    out = np.zeros(N)
    out[1:-1] = np.diff(np.asarray(x), 2)
    out[0] += math.sin(t)
    return out + np.array([x[::2], -x[1::2]]).ravel()


class Network:
    def __init__(self):
        self.weights = A

    def __call__(self, t, x):
        return self.weights.dot(x) + self.weights.T.dot(x) + filled(t, x)


RECORDED = {
    "filled": filled,
    "methods": Network(),
    "dot": lambda t, x: A.dot(x) + LINKS.dot(x) + A @ x + A[0].dot(x) * math.exp(-t),
    "scipy.fft": lambda t, x: fft.idct(-np.arange(N) * fft.dct(x)) + fft.irfft(K * fft.rfft(x)),
    "any": lambda t, x: x * (x > 5).any() + np.all(x > -5) + x.max() - np.min(x),
    "stencil": lambda t, x: (
        (np.roll(square(x), 1, 0) + np.roll(square(x), -2, axis=1)).ravel() - x**3
    ),
    "padded": lambda t, x: np.diff(np.pad(x, 1, "edge"), 2) + np.concatenate([[x[3]], x[:-2], [0]]),
    "transposed": lambda t, x: (square(x).T[::-1] * square(x).mean(axis=0)).ravel(),
    "short rows": lambda t, x: (x.reshape(-1, 2) * [1, 2] + x.reshape(-1, 2)[:, ::-1]).ravel(),
    "mean field": lambda t, x: (
        np.imag(np.exp(1j * x).mean() * np.exp(-1j * x)) + x.std() * np.cos(t)
    ),
    "pairs": lambda t, x: (
        np.sum(A * np.sin(x[None, :] - x[:, None]), axis=1) + np.outer(x, x).mean(0)
    ),
    "two products": lambda t, x: np.cos(x) * (A @ np.sin(x)) - np.sin(x) * np.dot(A, np.cos(x)),
    "sparse": lambda t, x: (
        LINKS @ np.tanh(x) + LINKS.T * x + x @ LINKS + sparse.csr_array(LINKS) @ (x > 0)
    ),
    "spectral": lambda t, x: np.fft.irfft(-0.5j * K * np.fft.rfft(x**2) - K * np.fft.rfft(x), N),
    "fft2": lambda t, x: np.fft.ifft2(square(A[0]) * np.fft.fft2(square(x))).real.ravel(),
    "booleans": lambda t, x: (
        ((x > 0) + (x > 1)) * 2 + np.where(~(x < 1) & (t > 0), x, 0) + (x > 0).sum()
    ),
    "special": lambda t, x: special.expit(x) + special.k0(abs(x)) + np.clip(x, -1, None) % 0.7,
    "rolled in place": rolled_in_place,
    "constant": lambda t, x: np.arange(N),
    **{
        f.__name__: f
        for f in (in_place, overwrites, stored_then_changed, two_species, edges, products_in_turn)
    },
}
CALLED = {
    "flattened view": flattened_view,
    "ndimage": lambda t, x: ndimage.laplace(square(x), mode="wrap").ravel(),
    "loop": lambda t, x: np.array([x[i - 1] - x[i] for i in range(N)]),
    "branch": lambda t, x: x if t < 0.9 else -x,
    "selection": lambda t, x: x - x[x > 0].mean(),
}


def probed(function):
    return ArrayFunction("f", function, [(0.0, RNG.normal(size=N)), (0.5, RNG.normal(size=N))])


@pytest.mark.parametrize("name", RECORDED | CALLED)
def test_a_program_gives_numpys_values_where_no_probe_went(name):
    function = (RECORDED | CALLED)[name]
    made, program, t, x = probed(function), Program(), np.zeros(()), np.zeros(N)
    assert made.recorded == (name in RECORDED)
    out = made(Field(program, t), Field(program, x)).values()
    run = program.finish()
    for t[...] in (1.0, 0.3):
        x[:] = state = 2 * RNG.normal(size=N)
        run()
        np.testing.assert_allclose(out, function(float(t), state.copy()), rtol=1e-11, atol=1e-10)
        assert (x == state).all()


def test_two_products_share_a_pass_and_keep_their_bits(monkeypatch):
    widths, dense_pass = [], _core.dense_pass
    monkeypatch.setattr(_core, "dense_pass", lambda *a: widths.append(len(a[1])) or dense_pass(*a))
    x = RNG.normal(size=N)
    alone, together = Program(), Program()
    one = (A @ Field(alone, x)).values()
    _, second = A @ Field(together, 2 * x), A @ Field(together, x)
    alone.finish()(), together.finish()()
    assert widths == [2, 1] and (second.values() == one).all()


def test_a_random_or_remembering_function_is_refused():
    calls = []
    with pytest.raises(ValueError, match="random"):
        probed(lambda t, x: x + (RNG.random() < 1e-9))
    with pytest.raises(ValueError, match="keeps state"):
        probed(lambda t, x: calls.append(t) or len(calls) * x)

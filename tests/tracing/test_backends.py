"""Every way of writing a drift gives the function's own values, on the fastest backend it can."""

import functools
import math

import numpy as np
import pytest
from scipy import interpolate, linalg, sparse, special, stats
from tests.uncompiled import in_batches, one_by_one

import levysde as ls
from levysde.model.compiled import compile_model

A = np.array([[-2.0, 1.0, 0.0], [0.5, -1.0, 0.3], [0.0, 0.2, -3.0]])
A_SPARSE = sparse.csr_matrix(A)
WEIGHTS = np.array([1.0, 2.0, 3.0])
KNOTS = np.linspace(-5, 5, 11)
SPLINE = interpolate.CubicSpline(KNOTS, np.sin(KNOTS))
VECTOR_SPLINE = interpolate.CubicSpline(KNOTS, np.sin(np.outer(KNOTS, WEIGHTS)))
BUFFER = np.zeros(3)


def unpacks(t, x):
    a, b, c = x
    return b, 1, -a * c


def mutates(t, x):
    x *= -2
    x[0] += t
    return x


def preallocates(make):
    def drift(t, x):
        out = make(x)
        out[0] = x[1]
        out[1:] = -(x[1:] ** 3)
        out[2] += np.sin(t)
        return out

    return drift


def masks(t, x):
    x = x.copy()
    x[x < 0] = 0.0
    return -x


def divides_safely(t, x):
    return np.divide(1.0, x, out=np.zeros_like(x), where=abs(x) > 1)


def reuses_buffer(t, x):
    BUFFER[:] = -x
    return BUFFER


def with_parameter(t, x, rate):
    out = np.zeros(3)
    out -= rate * np.asarray(x, dtype=float)
    return out


class Callable:
    rate = 2.0

    def __call__(self, t, x):
        return np.array([x[1], -self.rate * x[0], 0], dtype=float)


def swallows(t, x):
    try:
        if x > 1e5:  # beyond every probe
            return 0.0
    except:  # noqa: E722
        pass
    return -x


def catches_division(t, x):
    try:
        return x / float(t)
    except ZeroDivisionError:
        return x


def late_scalar_branch(t, x):
    return -math.tanh(x) if 0.569 < t < 0.571 else -in_batches(x)


def branches_on_batch_of_one(t, x):
    value = np.interp(in_batches(x), KNOTS, KNOTS**2)
    return value + 1 if np.shape(x) == (1,) else value


SCALAR = {
    "compiled": [
        lambda t, x: 3,
        lambda t, x: [-x],
        lambda t, x: np.int64(2) * x - x**3 + np.float64(0.1) * t,
        lambda t, x: np.where((x > 0) & ~(x > 2) | (x < -1), np.sqrt(abs(x)), -x),
        lambda t, x: np.clip(x, -1, 2) + np.clip(x, None, t) + x.clip(0, 1),
        lambda t, x: (x > 0) - (x < 0),
        lambda t, x: np.max([x, 0]) + (x > 1).astype(int),
        lambda t, x: np.polyval([-1, 0, 2, 1], x) + np.polynomial.Polynomial([1, 2, 3])(x),
        lambda t, x: np.select([x < 0, x < 1], [1.0, x], default=t),
        lambda t, x: np.sum(np.cos(WEIGHTS * t) * x**WEIGHTS),
        lambda t, x: special.expit(x) + special.erf(x) + special.ndtr(x) + np.sinc(x),
        lambda t, x: np.round(x, 1) + x % 1.7 + x // 0.9,
        lambda t, x: np.exp(x / 50) - 1 - x / 50,
        lambda t, x: np.ones_like(x) + np.zeros_like(x) + np.full_like(x, 3.0) * x,
        lambda t, x: -np.asarray(x, dtype=float),
        lambda t, x: ls.signed_power(x, 0.5) + ls.signed_power(t - 1, 1 / 3),
        lambda t, x: ls.of_time(SPLINE)(2 * t - 1) * x,
        lambda t, x: ls.of_time(lambda s: 1 if s < 0.5 else math.exp(s))(t) - x,
        lambda t, x: np.sum(ls.of_time(math.cos)(WEIGHTS * t)) - x,
        lambda t, x: 1 if t < 1 else 2,
        lambda t, x: np.interp(x, KNOTS, KNOTS**2) + SPLINE(x) + special.j0(x),
        lambda t, x: np.nan_to_num(np.sqrt(x)),
        lambda t, x: {0.57: 5.0}.get(t, 1.0) * x,
        lambda t, x: round(x) + round(x, 1) + int(x) + divmod(x, 3)[1] + np.i0(np.tanh(x)),
        lambda t, x: -x if isinstance(x, float) and np.isscalar(x) else x,
        lambda t, x: 0 * x if np.any(x > 1e5) else -x,
        np.vectorize(lambda t, x: -x if x > 0 else 0),
        lambda t, x: -x if type(x) is np.float64 and type(t) is float else x,
        lambda t, x: (int(4 * t) & 2) + (int(4 * t) in {2, 3}) + (int(3 * t) in range(3, 9)) - x,
        lambda t, x: stats.gamma.pdf(x, 2.5) + stats.lognorm(0.5).cdf(x) + stats.expon.sf(x, 1),
        catches_division,
        swallows,
    ],
    "vectorized": [
        lambda t, x: -in_batches(x) if t < 1 else x,
        lambda t, x: special.erfinv(np.tanh(x / 9)),
        lambda t, x: ls.of_time(math.atan)(x),
        late_scalar_branch,
    ],
    "pointwise": [
        lambda t, x: math.tanh(one_by_one(x)),
        lambda t, x: -x if in_batches(x) > 0 else 1,
        lambda t, x: -x if "symbol" in repr(x) else np.sum(x),
        lambda t, x: 0 * x if np.any(in_batches(x) > 1e5) else -x,
        lambda t, x: in_batches(np.sum(x**WEIGHTS)),
        lambda t, x: in_batches(np.maximum(np.linalg.norm(x) - 1e5, 0) - x),
        np.vectorize(lambda t, x: -in_batches(x) if x > 0 else 0),
        branches_on_batch_of_one,
    ],
}

SYSTEM = {
    "compiled": [
        unpacks,
        mutates,
        masks,
        divides_safely,
        reuses_buffer,
        lambda t, x: np.sort(x) if x[0] > 0 else x,
        lambda t, x: np.gradient(x, 0.5) + np.argmin(x) + np.count_nonzero(x > 0),
        lambda t, x: np.linalg.inv(np.outer(x, x) + A) @ x + np.linalg.det(np.diag(x) + A),
        lambda t, x: np.linalg.cholesky(np.outer(x, x) + np.eye(3)) @ WEIGHTS,
        lambda t, x: np.fft.irfft(np.fft.rfft(np.append(x, t)) * [1, 2j, 3])[1:],
        lambda t, x: x[x > 0].sum() + len(x[x < 1]) * x + special.logsumexp(x),
        lambda t, x: np.percentile(x, [10, 50, 75]) + np.nanmean(np.log(np.append(x, 1))),
        lambda t, x: np.bincount([0, 2, 2], x) + WEIGHTS[np.argsort(x)],
        lambda t, x: x + (x[x > 0].max() * x[x > 0][-1] if any(x > 0) else x[x < 0].prod()),
        lambda t, x: linalg.cholesky(linalg.inv(np.outer(x, x) + np.eye(3))) @ WEIGHTS,
        preallocates(np.zeros_like),
        preallocates(np.empty_like),
        preallocates(lambda x: np.zeros(3)),
        preallocates(lambda x: np.empty(len(x))),
        preallocates(lambda x: np.array([0.0, 0.0, 0.0])),
        functools.partial(with_parameter, rate=2),
        lambda t, x: with_parameter(t, x, 3),
        Callable(),
        lambda t, x: A @ x + x @ A + A.dot(x) + np.dot(A, x) + x.dot(A),
        lambda t, x: A_SPARSE @ x,
        lambda t, x: np.linalg.solve(A, x),
        lambda t, x: np.linalg.inv(np.eye(3) - A) @ np.asarray(x, float),
        lambda t, x: -(x @ x) * x + np.sum(x) - np.mean(x) + x.max() * np.prod(x) + np.std(x),
        lambda t, x: x / np.linalg.norm(x) + np.linalg.norm(x, 1) + np.linalg.norm(x, np.inf),
        lambda t, x: np.roll(x, 1) - 2 * x + np.roll(x, -1) + x[::-1],
        lambda t, x: np.concatenate([np.diff(x), [1.0]]) + np.diff(x, prepend=0) + np.cumsum(x),
        lambda t, x: np.stack([x[1], x[2], -x[0]]) + np.hstack([x[1:], t]) + np.append(x[:2], 1),
        lambda t, x: np.cross(x, WEIGHTS) + np.diag(x) @ WEIGHTS + np.outer(x, x) @ WEIGHTS,
        lambda t, x: np.sin(x[:, None] - x).sum(axis=1) + np.einsum("ij,j", A, x),
        lambda t, x: np.maximum(np.array([x[0], 1.0, t]), 0.5) + np.tanh(np.array([1, x[0], 2])),
        lambda t, x: np.where(np.all(x > 0), x, WEIGHTS) + np.clip(x, -WEIGHTS, WEIGHTS),
        lambda t, x: np.diff(np.pad(x, 1), 2) + np.r_[x[1:], 0.0],
        lambda t, x: ls.signed_power(x, WEIGHTS / 2),
        lambda t, x: ls.of_time(VECTOR_SPLINE)(t) - x,
        lambda t, x: 2 * ls.of_time(lambda s: [math.sin(s), 1, s])(t) - x,
    ],
    "vectorized": [
        lambda t, x: in_batches(A @ x),
        lambda t, x: WEIGHTS if in_batches(x) is not None else None,
        lambda t, x: in_batches(mutates(t, x)),
        lambda t, x: in_batches(x * np.sum(x, axis=0)),
        lambda t, x: [x[1], 1, math.cos(t) * in_batches(x[0])],
    ],
    "pointwise": [
        lambda t, x: in_batches(x * np.sum(x)),
        lambda t, x: in_batches(x - 1e-9 * np.mean(x)),
        lambda t, x: in_batches(np.roll(x, 1)),
        lambda t, x: in_batches(x * WEIGHTS),
        lambda t, x: in_batches(x @ A),
        lambda t, x: in_batches(x * np.minimum(np.linalg.norm(x), 1)),
        lambda t, x: [one_by_one(x[0]), x[1], 0],
        lambda t, x: reuses_buffer(t, in_batches(x)),
    ],
}


def cases(table, dim):
    return [
        pytest.param(drift, dim, backend, id=f"{dim}-{backend}-{i}")
        for backend, drifts in table.items()
        for i, drift in enumerate(drifts)
    ]


@pytest.mark.parametrize(("drift", "dim", "backend"), cases(SCALAR, None) + cases(SYSTEM, 3))
def test_backend_and_values(drift, dim, backend):
    size = dim or 1
    model = compile_model(ls.SDE(drift, dim=dim), (0.0, 2.0), np.ones((1, size)), warn=False)
    assert model.backend == backend

    rng = np.random.default_rng(0)
    for t, n in [(0.57, 1), (0.57, 3), (1.3, 40)]:
        states = 3 * rng.standard_normal((size, n))
        if backend == "pointwise":
            states[0, 0] = 2e5
        with np.errstate(all="ignore"):
            expected = np.array([np.ravel(on_floats(drift, t, x, dim)).copy() for x in states.T]).T
        found = model.graph.evaluate(model.drift, np.full(n, t), states)
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


def on_floats(drift, t, x, dim):
    try:
        return drift(t, x.copy() if dim else x[0])
    except TypeError:  # NumPy's booleans can't be subtracted
        return drift(t, float(x[0]))


def test_a_float32_parameter_still_compiles():
    rate = np.float32(0.1)  # times a Python float, it rounds to single precision
    model = compile_model(ls.SDE(lambda t, x: rate * t - x), (0.0, 2.0), np.ones((1, 1)))
    assert model.graph.evaluate(model.drift, np.ones(1), np.zeros((1, 1))) == float(rate)


def test_comparisons_add_up_as_they_do_on_floats():
    model = compile_model(ls.SDE(lambda t, x: (x > 0) + (x > 1)), (0.0, 1.0), np.ones((1, 1)))
    steps = model.graph.evaluate(model.drift, np.zeros(3), np.array([[-1, 0.5, 2]]))
    assert steps.tolist() == [[0, 1, 2]]


def test_a_banded_matrix_gives_a_banded_jacobian():
    band = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(30, 30))
    dense = band.toarray()
    for drift in (lambda t, x: band @ x, lambda t, x: dense @ x, lambda t, x: dense.dot(x)):
        model = compile_model(ls.SDE(drift, dim=30), (0.0, 1.0), np.ones((1, 30)))
        entries = [model.graph.constant_value(n) for n in model.graph.jacobian(model.drift, 30)]
        assert entries == dense.ravel().tolist()

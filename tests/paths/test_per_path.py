"""Numbers that have one value for each path."""

import math

import numpy as np
import pytest
from scipy import stats

import levysde as ls

VALUES = [0.3, 1.7, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")


def linear(matrix):
    return lambda t, x: matrix @ x


def on_batches(x):
    return np.nextafter(x, x)


def on_floats(x):
    return math.nextafter(x, x)


def events(a):
    kick = ls.Event(rate=2 * a, then=lambda t, x, z: x + a * z, marks=stats.expon())
    return [kick, ls.Event(when=lambda t, x: x > a, then=-a, refractory=a / 4)]


MODELS = {
    "polynomial": lambda a: ls.SDE(lambda t, x: a * x - x**3, a, ls.Stable(1.5), jump=a / 2),
    "prepared outside": lambda a: ls.SDE(-np.exp(a), np.sqrt(2 * abs(1 - a))),
    "math and if": lambda a: ls.SDE(lambda t, x: math.exp(a) - x if a > 1 else -max(x, a), 1.0),
    "as the result": lambda a: ls.SDE(lambda t, x: a, lambda t, x: x * a),
    "exponent": lambda a: ls.SDE(lambda t, x: -ls.signed_power(x, 1 + a) + 2**a * np.sin(a * t)),
    "vectorized": lambda a: ls.SDE(lambda t, x: -a * on_batches(x), 1.0),
    "pointwise": lambda a: ls.SDE(lambda t, x: -on_floats(a) * on_floats(x), 1.0),
    "marcus": lambda a: ls.SDE(None, None, ls.Gamma(2, rate=3), lambda t, x: -a * x, marcus=True),
    "events": lambda a: ls.SDE(1.0, a, domain=(-2, np.inf), boundary="reflect", events=events(a)),
    "ready-made": lambda a: ls.models.double_well(a=a, sigma=a),
    "matrix": lambda a: ls.SDE(linear(np.array([[0, 1], [-a, -1]])), [[0, 0], [a, 1]], dim=2),
    "array": lambda a: ls.SDE(lambda t, x: np.array([a, -x[0]]) - a * x, a * np.ones(2), dim=2),
}


@pytest.mark.filterwarnings("ignore:.*damps an oscillation")
@pytest.mark.parametrize("scheme", ["semi-implicit", "milstein", "splitting"])
@pytest.mark.parametrize("name", MODELS)
def test_each_path_is_that_of_its_plain_number(name, scheme):
    def run(a, **options):
        sde = MODELS[name](a)
        x0 = [0.2, 0.1] if sde.dim else 0.2
        track = {"area": ls.running.integral(lambda t, x: a * np.sum(x))}
        return ls.simulate(sde, x0, (0, 2), 0.1, seed=1, scheme=scheme, track=track, **options)

    swept = run(ls.per_path(VALUES))
    for i, value in enumerate(VALUES):
        plain = run(value, n_paths=3)
        assert swept.backend == plain.backend or name == "math and if"
        np.testing.assert_allclose(swept.x[i], plain.x[i], rtol=1e-7, atol=1e-9)
        np.testing.assert_allclose(swept.tracked["area"][i], plain.tracked["area"][i], rtol=1e-7)


def test_later_batches_take_their_own_values():
    values = np.arange(140_000.0)
    assert (ls.simulate(ls.SDE(ls.per_path(values)), 0.0, (0, 1), 1).final == values).all()


def test_the_start_may_be_swept():
    a = ls.per_path(VALUES)
    assert ls.simulate(ls.SDE(a), a, (0, 1), 1).final.tolist() == [0.6, 3.4, 1.8]
    assert ls.simulate(ls.SDE(dim=2), [a, 1], (0, 1), 1).final[1].tolist() == [1.7, 1]
    assert ls.expectation(ls.SDE(1.0), lambda t, x: x, ls.per_path([1, 3]), (0, 1), 1).value == 3
    exits = ls.first_exit(ls.SDE(1.0), ls.per_path([0, 1]), (-1, 2), 0.5, t_max=9, check_step=False)
    assert exits.times.tolist() == [2, 1]


def test_a_failure_is_explained_with_the_path_s_own_number():
    a = ls.per_path([1.0, -1.0])
    with pytest.warns(ls.PathFailureWarning, match=r"path 1.*diffusion\(0.0, 1.0\) is NaN"):
        ls.simulate(ls.SDE(None, lambda t, x: np.sqrt(a * x)), 1.0, (0, 0.01), 0.01, seed=1)


@pytest.mark.parametrize(
    ("use", "error", "words"),
    [
        (lambda a: ls.per_path([[1, 2]]), ValueError, "np.ravel"),
        (lambda a: ls.per_path([1, np.nan]), ValueError, "finite"),
        (lambda a: ls.Stable(a), TypeError, "not in a law"),
        (lambda a: ls.CompoundPoisson(a, 1.0), TypeError, "not in a law"),
        (lambda a: a * ls.Stable(1.5), TypeError, "jump="),
        (lambda a: ls.Stable(1.5) * a, TypeError, "jump="),
        (lambda a: ls.SDE(domain=(0, a)), TypeError, "or a domain"),
        (lambda a: math.sqrt(a), TypeError, "np.sqrt"),
        (lambda a: 1 if a > 1 else 2, ValueError, "some paths"),
        (lambda a: ls.Event(rate=a - 1, then=0.0), ValueError, "at least 0"),
        (lambda a: ls.simulate(ls.SDE(a), 0.0, (0, 1), 1, n_paths=2), ValueError, "n_paths=3"),
        (lambda a: ls.simulate(ls.SDE(a, ls.per_path([1])), 0.0, (0, 1), 1), ValueError, "length"),
    ],
)
def test_bad_uses(use, error, words):
    with pytest.raises(error, match=words):
        use(ls.per_path(VALUES))

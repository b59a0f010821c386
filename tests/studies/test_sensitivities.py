"""`sensitivity`, against derivatives in closed form."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.stats import norm

import levysde as ls


def state(t, x):
    return x


def brownian(sigma=1.0):
    return ls.SDE(diffusion=sigma)


def decay(a, sigma=None):
    return ls.SDE(lambda t, x: -a * x, sigma)


def counter(rate):
    return ls.SDE(events=[ls.Event(rate=rate, then=lambda t, x: x + 1)])


def poisson(rate):
    return ls.SDE(levy=ls.CompoundPoisson(rate, 1.0))


def stable(alpha):
    return ls.SDE(levy=ls.Stable(alpha))


def derive(model, f, x0, at, dt=1, **options):
    options = {"n_paths": 20_000, "seed": 1, "wrt": None if at else "x0", **options}
    return ls.sensitivity(model, f, x0, (0, 1), dt, at=at, **options)


@pytest.mark.parametrize(
    ("model", "f", "x0", "at", "truth"),
    [
        (brownian, lambda t, x: x > 101, 100.0, {}, norm.pdf(1)),
        (brownian, lambda t, x: x > 0.5, 1e-9, {}, norm.pdf(0.5)),
        (brownian, lambda t, x: np.maximum(x - 100, 0), 100.0, {}, 0.5),
        (brownian, lambda t, x: x > 0.01, 0.0, {"sigma": 0.01}, 100 * norm.pdf(1)),
        (poisson, lambda t, x: x == 0, 0.0, {"rate": 3}, -math.exp(-3)),
        (poisson, state, 0.0, {"rate": 0}, 1),
        (counter, lambda t, x: x * x, 0.0, {"rate": 3}, 7),
        (stable, lambda t, x: np.cos(x / 2), 0.0, {"alpha": 2}, math.log(2) / 4 / math.exp(0.25)),
    ],
)
def test_jumps_in_f_or_in_the_paths_and_parameters_on_a_bound(model, f, x0, at, truth):
    found = derive(model, f, x0, at)
    ((name, slope),) = found.gradient.items()
    assert abs(slope - truth) < 4 * found.stderr[name] < 0.4 * abs(truth)


def test_the_standard_error_of_a_digital_is_honest():
    runs = [
        derive(brownian, lambda t, x: x > 0.5, 0.0, {}, n_paths=5000, seed=s) for s in range(40)
    ]
    scores = [(run.gradient["x0"] - norm.pdf(0.5)) / run.stderr["x0"] for run in runs]
    assert abs(np.mean(scores)) < 4 / 40**0.5 and abs(np.std(scores) - 1) < 4 / 80**0.5


def test_the_delta_beside_a_barrier():
    track = {"low": ls.running.minimum(state)}
    found = derive(brownian, lambda t, x, low: low > 100, 100.1, {}, dt=0.5, track=track)
    assert abs(found.gradient["x0"] - 2 * norm.pdf(0.1)) < 4 * found.stderr["x0"] < 0.25


def test_the_derivative_in_alpha_under_a_cubic_drift():
    def model(alpha):
        return ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(alpha))

    found = derive(
        model,
        lambda t, x: 1 / (1 + x * x),
        0.0,
        {"alpha": 1.5},
        0.02,
        n_paths=200_000,
        scheme="splitting",
    )
    assert abs(found.gradient["alpha"] - 0.008800) < 4 * found.stderr["alpha"] < 0.004


def test_without_noise_the_derivative_is_exact():
    found = derive(decay, state, 1.0, {"a": 2}, 0.25, n_paths=2, check_step=False)
    assert found.gradient["a"] == pytest.approx(-(1.5**-5), rel=1e-9)
    assert math.isnan(found.step_error["a"]) and math.isnan(found.value_step_error)


def test_the_error_from_the_step():
    with pytest.warns(ls.EstimateWarning, match="the step's error") as caught:
        found = derive(decay, state, 3.0, {"a": 1, "sigma": 1}, 0.25, wrt=["a", "x0"])
    assert any("in dE f/d a is" in str(each.message) for each in caught)
    for name, scheme, truth in ("a", -3 * 1.25**-5, -3 / math.e), ("x0", 1.25**-4, 1 / math.e):
        assert found.step_error[name] == pytest.approx(scheme - truth, rel=0.1)
        low, high = found.interval[name]
        assert low < truth < high and high - low < 1.5 * abs(scheme - truth)
        assert abs(found.extrapolated[name] - truth) < 0.1 * abs(scheme - truth)
    assert found.value_interval[0] < 3 / math.e < found.value_interval[1]
    assert "step error" in repr(found)


def test_a_system_with_several_values():
    def model(a, sigma):
        return ls.SDE(lambda t, x: [-a * x[0], x[0]], sigma, dim=2)

    options = {"wrt": ["a", "x0"], "n_paths": 1000, "scheme": "explicit", "check_step": False}
    found = derive(model, state, [1, 2], {"a": 0.25, "sigma": 1}, **options)
    np.testing.assert_allclose(found.gradient["x0"], [[0.75, 0], [1, 1]], atol=1e-12)
    np.testing.assert_allclose(found.gradient["a"], [-1, 0], atol=1e-12)
    assert "dE f[1]/d x0[0]" in repr(found) and len(found.plot().patches) == 6
    sde = model(0.25, 1)
    paths = ls.simulate(sde, [1, 2], (0, 1), 1, n_paths=1000, seed=1, scheme="explicit").final
    np.testing.assert_allclose(found.value, paths.mean(axis=0))


def test_the_bits_do_not_depend_on_threads_or_an_executor():
    with ThreadPoolExecutor(2) as pool:
        runs = [
            derive(counter, state, 0.0, {"rate": 2}, n_paths=3001, **options)
            for options in ({"threads": 1}, {"threads": 3}, {"executor": pool})
        ]
    assert len({(run.value, run.gradient["rate"], run.stderr["rate"]) for run in runs}) == 1


@pytest.mark.parametrize(
    ("model", "f", "at", "words"),
    [
        (stable, state, {"alpha": 1.5}, "derivatives by alpha have a heavy tail"),
        (lambda a: ls.SDE(a), lambda t, x: x > 1, {"a": 1}, "no derivative"),
        (brownian, lambda t, x: x > 3.2, {}, "few paths"),
    ],
)
def test_what_can_t_be_trusted_is_said(model, f, at, words):
    with pytest.warns(ls.EstimateWarning) as caught:
        found = derive(model, f, 0.0, at)
    assert any(words in str(w.message) for w in caught) and words in repr(found)


def test_failed_paths_void_the_estimates():
    with pytest.warns(ls.PathFailureWarning):
        found = derive(lambda s: ls.SDE(None, s, domain=(-1, 1)), state, 0.0, {"s": 1}, n_paths=100)
    assert np.isnan([found.value, found.gradient["s"], found.stderr["s"]]).all()


def whole(n):
    if n != round(n) or n != 3:
        raise ValueError("n must be 3.")
    return brownian()


@pytest.mark.parametrize(
    ("model", "options", "error", "words"),
    [
        (brownian(), {"at": {}}, TypeError, "must be a function"),
        (brownian, {"at": {"sigma": 1}, "wrt": ["sgima"]}, ValueError, "Did you mean 'sigma'"),
        (brownian, {"at": {}, "wrt": None}, ValueError, "nothing to differentiate"),
        (brownian, {"at": {}, "track": {"top": ls.running.maximum(state)}}, TypeError, "each name"),
        (whole, {"at": {"n": 3}}, ValueError, "refuses every shift of n"),
    ],
)
def test_bad_arguments(model, options, error, words):
    with pytest.raises(error, match=words):
        derive(model, state, 0.0, n_paths=100, **options)


def test_an_event_that_no_path_met_leaves_room_in_the_intervals():
    found = ls.sensitivity(
        lambda s: ls.SDE(diffusion=s),
        lambda t, x: x > 3.8,
        *(0, (0, 1), 0.5),
        at={"s": 1},
        n_paths=10_000,
        seed=1,
    )
    assert found.value == found.gradient["s"] == found.value_interval[0] == 0
    assert stats.norm.sf(3.8) < found.value_interval[1] < 1e-3
    assert 3.8 * stats.norm.pdf(3.8) < found.interval["s"][1] < 0.02

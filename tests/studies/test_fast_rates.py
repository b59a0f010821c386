"""Steps that are longer than the equation's fastest time, in the studies and in `simulate`."""

import math
import warnings

import numpy as np
import pytest
from bench.calibrations import interval_problems as known
from scipy import integrate, stats

import levysde as ls

PROBLEMS = {problem.name.split(", dt")[0]: problem for problem in known.STIFF}
VAN_DER_POL = ls.SDE(lambda t, x: [x[1], 1000 * (1 - x[0] ** 2) * x[1] - x[0]], [0, 1e-4], dim=2)
RUN = {"n_paths": 2000, "seed": 1}


def too_fast(text):
    return pytest.warns(ls.EstimateWarning, match=text)


def holds(result, truth, width=math.inf):
    low, high = result.interval
    return low <= truth <= high and high - low < width


def heat(n):
    return ls.SDE(lambda t, u: n**2 * (np.roll(u, 1) + np.roll(u, -1) - 2 * u) - u, n**0.5, dim=n)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("rate 1000, P(X > 1)", r"a noisy mode with a rate of about 1e\+03.*'adaptive'"),
        ("fast time 1e-05, E x", r"a noisy mode with a rate of about 1e\+05"),
        ("fast time 0.001, exit", "a noisy mode"),
        ("narrow box, E (10 X)^2", r"a crossing of its domain.*Use dt"),
        ("resets at the rate 900, E X^2", r"an event.*Use dt"),
        ("drift 4 cos^2(20000 pi t), E X", r"a change in time.*Use dt"),
        ("Cauchy cubic, splitting, time average of X^2", "the step's error"),
    ],
)
def test_a_fast_rate_is_resolved_and_named(name, words):
    problem = PROBLEMS[name]
    with too_fast(words):
        result = problem.run(seed=1)
    value, stderr, *_ = problem.read(result)
    assert abs(value - problem.truth) > 5 * stderr
    assert holds(result, problem.truth, 4 * abs(value - problem.truth))


def test_a_rate_that_can_t_be_afforded_leaves_the_interval_unbounded():
    sde, arguments = known.fast_slow(1e-9), ([0, 0], (0, 2), 0.1)
    with too_fast(r"rate of about 1e\+09.*unbounded.*'adaptive', or dt = [12]e-10"):
        mean = ls.expectation(sde, lambda t, x: [x[0], x[0] > 1], *arguments, **RUN)
        exits = ls.first_exit(sde, [0, 0], lambda t, x: abs(x[0]) < 1, 0.1, t_max=99, **RUN)
        law = ls.invariant_measure(ls.SDE(lambda t, x: -1e9 * x, 1e5), 0, 0.1, times=2, **RUN)
        slope = ls.sensitivity(known.fast_slow, known.first, *arguments, at={"time": 1e-9}, **RUN)
    assert np.array(mean.interval).tolist() == [[-math.inf, 0], [math.inf, 1]]
    assert np.isnan(mean.step_error).all() and "unbounded" in repr(mean) and mean.plot()
    assert exits.interval == (0, math.inf) and law.interval(0.3) == (0, 1)
    assert slope.interval["time"] == slope.value_interval == (-math.inf, math.inf)


def test_multilevel_converges_only_on_levels_that_resolve_the_rate():
    arguments, options = (known.first, [0, 0], (0, 2), 0.1), {"rmse": 0.03, "seed": 1}
    with too_fast(r"not reached.*rate of about 1e\+05"):
        beyond = ls.multilevel(known.fast_slow(1e-5), *arguments, **options)
    assert not beyond.converged and beyond.interval == (-math.inf, math.inf)
    within = ls.multilevel(known.fast_slow(1e-3), *arguments, **options)
    assert within.converged and holds(within, known.slow_mean(1e-3), 0.2)


def pair(t, x):
    pull = 500 * (x[1] - x[0])
    return [pull, -pull]


def late(t, x):
    return -x * np.where(t > 0.6, 1000, 1)


@pytest.mark.parametrize(
    ("sde", "f", "x0", "truth"),
    [
        (ls.SDE(pair, 1.0, dim=2), lambda t, x: 1000 * (x[0] - x[1]) ** 2, [0, 0], 1),
        (ls.SDE(late, 2000**0.5), known.square, 0, 1),
        (ls.SDE(lambda t, x: -1000 * x**3, 2000**0.5), lambda t, x: x**4, 0, 1),
        (
            ls.SDE(lambda t, x: -1000 * x, levy=ls.Stable(1.5), jump=1500 ** (2 / 3)),
            known.cosine,
            0,
            1 / math.e,
        ),
        (
            ls.SDE(levy=ls.Stable(1.5), jump=100, domain=(-1, 1), boundary="reflect"),
            known.square,
            0,
            0.4,
        ),
        (
            ls.SDE(1000.0, events=[ls.Event(when=lambda t, x: x > 1, then=0.0)], diffusion=5.0),
            known.state,
            0,
            0.4875,
        ),
    ],
    ids=["in no one component", "late", "nonlinear", "jumps", "jumps in a box", "a threshold"],
)
def test_rates_that_show_only_where_the_paths_are(sde, f, x0, truth):
    with too_fast("too fast for dt = 0.1"):
        result = ls.expectation(sde, f, x0, (0, 1), 0.1, **RUN)
    assert abs(result.value - truth) > 0.3 * truth and holds(result, truth, 4 * truth)


@pytest.mark.parametrize("scheme", ["semi-implicit", ls.schemes.Theta(0.5)])
def test_a_fast_oscillation_is_resolved_over_its_whole_life(scheme):
    sde = ls.SDE(lambda t, x: [300 * x[1] - x[0], -300 * x[0] - x[1]], 0.01, dim=2)
    with too_fast("an oscillation"):
        result = ls.expectation(sde, known.first, [1, 0], (0, 1), 0.1, scheme=scheme, **RUN)
    assert holds(result, math.cos(300) / math.e, 2)


def test_a_mean_field_that_pulls_faster_than_its_average_is_renewed():
    sde = ls.SDE(lambda t, x, mean: 1000 * (mean(x) - x) - x)
    for scheme in "semi-implicit", "adaptive":
        with too_fast("a mode.*Use dt"):
            result = ls.expectation(sde, known.state, 1, (0, 1), 0.1, n_paths=8, scheme=scheme)
        assert result.value > 0.9 and holds(result, 1 / math.e, 1.5)


def test_a_sweep_that_is_stiff_in_part():
    rate = ls.per_path(np.repeat([1.0, 1000.0], 1000))
    sde = ls.SDE(lambda t, x: -rate * x, lambda t, x: np.sqrt(2 * rate))
    with too_fast("a noisy mode"):
        assert holds(ls.expectation(sde, known.square, 0, (0, 4), 0.1, seed=1), 1, 1.2)


def test_a_level_that_only_the_return_from_a_jump_passes():
    track = {"top": ls.running.maximum(lambda t, x: abs(x))}
    truth = 0.2250  # from transient_density, with region=(-10, 10)
    options = {"track": track, "scheme": "splitting", **RUN}
    with too_fast("a return from large jumps"):
        result = ls.expectation(known.CUBIC, lambda t, x, top: top > 10, 0, (0, 4), 0.1, **options)
    assert result.value == 0 and holds(result, truth, 3 * truth)


def test_a_moment_that_a_few_large_jumps_carry():
    options = {"n_paths": 20_000, "scheme": "splitting"}
    for seed in range(5):
        result = ls.expectation(known.CUBIC, known.square, 0, (0, 6), 0.02, seed=seed, **options)
        assert holds(result, 1, 0.6)


@pytest.mark.parametrize("scheme", ["splitting", "adaptive"])
def test_a_relaxation_oscillator_with_faint_noise(scheme):
    """Fixed steps cost too much, and so do substeps at a tolerance that takes in the noise."""
    truth = integrate.solve_ivp(
        VAN_DER_POL.drift, (0, 1000), [2, 0], "LSODA", rtol=1e-9, atol=1e-12
    )
    options = {"n_paths": 32, "seed": 1, "scheme": scheme}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = ls.expectation(VAN_DER_POL, known.first, [2, 0], (0, 1000), 0.2, **options)
    assert holds(result, truth.y[0, -1], 0.02 if scheme == "adaptive" else 6)
    assert any("a transition" in str(each.message) for each in caught) == (scheme == "splitting")


def test_the_adaptive_scheme_s_interval_covers_its_tolerance():
    options = {"n_paths": 1000, "seed": 1, "scheme": ls.schemes.Adaptive(rtol=0.02)}
    with too_fast("the step's error.*a smaller rtol"):
        loose = ls.expectation(
            ls.SDE(lambda t, x: -(x**3), 1e-3), known.state, 5, (0, 1), 1, **options
        )
    truth = 2.04**-0.5
    assert abs(loose.value - truth) > 10 * loose.stderr and holds(loose, truth, 0.2)
    fast = ls.expectation(known.FAST, known.square, 0, (0, 0.2), 0.1, scheme="adaptive", **RUN)
    assert abs(fast.value - 1) < 4 * fast.stderr and abs(fast.step_error) < fast.stderr


@pytest.mark.parametrize(
    ("sde", "f", "x0", "truth"),
    [
        (
            ls.SDE(lambda t, x: -1000 * x, levy=ls.Stable(1.5), jump=1500 ** (2 / 3)),
            known.cosine,
            0,
            1 / math.e,
        ),
        (ls.SDE(lambda t, x: 1000 * (1e5 - x), 2000**0.5), lambda t, x: (x - 1e5) ** 2, 1e5, 1),
    ],
    ids=["driven by jumps", "below the tolerance"],
)
def test_modes_that_the_adaptive_scheme_leaves_out(sde, f, x0, truth):
    with too_fast("a noisy mode.*Use (dt|a smaller rtol)"):
        result = ls.expectation(sde, f, x0, (0, 0.2), 0.1, scheme="adaptive", **RUN)
    assert abs(result.value - truth) > 0.5 and holds(result, truth, 2)


def test_the_adaptive_scheme_is_not_blamed_for_an_oscillation_that_dies_in_a_step():
    sde = ls.SDE(lambda t, x: [x[1], -1e8 * (x[0] - 1) - 1e4 * x[1]], dim=2)
    assert ls.simulate(sde, [0, 0], (0, 20), 10, scheme="adaptive").final[0, 0] == pytest.approx(1)


CLAMP = ls.Event(when=lambda t, x: x[1] < 0, then=lambda t, x: [x[0], 0.0])


@pytest.mark.parametrize(
    "sde",
    [
        ls.SDE(lambda t, x: [-x[0], -1e9 * x[1]], [1, 0], dim=2),
        ls.SDE(lambda t, x: [-x[0], 1e9 * (x[0] - x[1])], [1, 0], dim=2),
        ls.SDE(lambda t, x: [-x[0], -1], [1, 0], dim=2, events=[CLAMP]),
    ],
    ids=["without noise", "slaved", "clamped"],
)
def test_what_is_fast_but_harmless_stays_narrow_and_quiet(sde):
    result = ls.expectation(sde, known.first, [0, 0], (0, 1), 0.02, **RUN)
    assert holds(result, 0, 5 * result.stderr) and not result.notes


def test_a_field_is_not_advised_to_split():
    roughness = lambda t, u: np.mean((u - np.roll(u, 1)) ** 2)  # noqa: E731
    with too_fast("Use ls.schemes.Exponential"):
        result = ls.expectation(
            heat(32), roughness, np.zeros(32), (0, 0.1), 0.01, n_paths=100, seed=1
        )
    assert holds(result, 31 / 64 / 32)
    with pytest.warns(ls.StepSizeWarning, match="a noisy mode.*Use ls.schemes.Exponential"):
        ls.simulate(heat(500), np.zeros(500), (0, 0.05), 0.01, seed=1, save_at=0.05)


@pytest.mark.parametrize("scheme", ["semi-implicit", "splitting"])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_simulate_warns_of_coloured_noise_that_the_step_removes(scheme, unit):
    sde = ls.SDE(lambda t, x: [x[1] / unit - x[0], -100 * x[1]], [0, unit * 200**0.5], dim=2)
    options = {"n_paths": 200, "seed": 1, "scheme": scheme}
    with pytest.warns(ls.StepSizeWarning, match="removes its variance.*'adaptive'") as caught:
        assert ls.simulate(sde, [0, 0], (0, 2), 0.1, **options).final[:, 1].var() < 0.25 * unit**2
    better = float(str(caught[0].message).split()[-1].rstrip("."))
    found = ls.simulate(sde, [0, 0], (0, 2), better, **options).final[:, 1] / unit
    assert stats.kstest(found, "norm").pvalue > 0.01


def test_simulate_warns_of_a_transition_that_the_step_misses():
    options = {"seed": 1, "scheme": "splitting", "save_at": np.arange(1000.0)}
    with pytest.warns(ls.StepSizeWarning, match=r"a transition with a rate of about (9.*2|1e.03),"):
        ls.simulate(VAN_DER_POL, [2, 0], (0, 1000), 0.02, **options)
    ls.simulate(VAN_DER_POL, [2, 0], (0, 500), 0.02, seed=1, scheme="splitting")  # before it


def test_simulate_is_quiet_where_the_variance_is_kept():
    sol = ls.simulate(
        known.FAST, 0, (0, 20), 0.01, n_paths=2000, seed=1, scheme=ls.schemes.Theta(0.5), save_at=20
    )
    assert sol.final.var() == pytest.approx(1, abs=0.13)
    for seed in range(20):
        ls.simulate(known.CUBIC, 0, (0, 20), 0.1, seed=seed)


def test_a_transient_at_the_start_that_decides_the_outcome():
    def mean(power):
        sde = ls.SDE(lambda t, x: [1e7 * x[1] ** power, -1e7 * x[1]], [0.1, 0], dim=2)
        return ls.expectation(sde, lambda t, x: x[0], [0, 1], (0, 1), 0.05, n_paths=2000, seed=1)

    with pytest.warns(ls.EstimateWarning, match="too fast.*adaptive"):
        low, high = mean(2).interval
    assert low < 0.5 < high
    low, high = mean(1).interval  # the scheme keeps the sum of the two
    assert 0.98 < low < 1 < high < 1.02

import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from tests.uncompiled import one_by_one

import levysde as ls

DTS = 2.0 ** -np.arange(4, 9)
GBM = ls.SDE(drift=lambda t, x: 0.1 * x, diffusion=lambda t, x: 0.5 * x)
WELL = ls.models.double_well(sigma=1)
KINDS = ["final", "max", "sup", "time-average"]
noisy = pytest.mark.filterwarnings("ignore::levysde.EstimateWarning")


def gbm_solution(t, B, L):
    return np.exp((0.1 - 0.5**2 / 2) * t + 0.5 * B)


def study(sde=GBM, x0=1.0, dts=DTS, t_span=(0, 1), **options):
    return ls.strong_convergence(sde, x0, t_span, dts, **{"seed": 1, **options})


def errors_from_whole_paths(sde, x0, n_fine, strides, error, p, n_paths):
    """Run each level with `simulate` on summed increments, and reduce with NumPy."""
    noise = ls.simulate(sde, x0, (0, 1), 1 / n_fine, n_paths=n_paths, seed=1, save_noise=True)

    def path(stride):
        dB, dL = (d.reshape(n_paths, -1, stride, 2).sum(axis=2) for d in (noise.dB, noise.dL))
        return ls.simulate(sde, x0, (0, 1), stride / n_fine, dB=dB, dL=dL).x

    for coarse, fine in strides:
        ratio, finer = coarse // fine, path(fine)
        steps = path(coarse).repeat(ratio, axis=1)[:, : finer.shape[1]]
        v = np.linalg.norm(steps - finer, axis=2) ** p
        v = {
            "final": v[:, -1],
            "max": v[:, ratio * v[:, ::ratio].mean(axis=0).argmax()],
            "sup": v[:, ::ratio].max(axis=1),
            "time-average": v[:, :-1].mean(axis=1),
        }[error]
        value = v.mean() ** (1 / p)
        yield value, value * v.std(ddof=1) / v.mean() / p / math.sqrt(n_paths)


@noisy
@pytest.mark.parametrize("error", KINDS)
@pytest.mark.parametrize(
    ("reference_dt", "p", "n_fine", "strides"),
    [(None, 2, 60, [(12, 6), (10, 5), (2, 1)]), (1 / 90, 1.5, 90, [(18, 1), (15, 1), (3, 1)])],
)
def test_each_measure_equals_its_definition(error, reference_dt, p, n_fine, strides):
    sde = ls.SDE(
        drift=lambda t, x: [x[1] - x[0] ** 3, -2 * x[1] + t],
        diffusion=lambda t, x: 0.3 * x,
        levy=ls.TemperedStable(1.3),
        jump=0.2,
        dim=2,
    )
    options = {"error": error, "p": p, "n_paths": 1100}
    found = study(sde, [3, 1], [1 / 30, 1 / 5, 1 / 6], reference_dt=reference_dt, **options)
    errors, stderr = zip(
        *errors_from_whole_paths(sde, [3, 1], n_fine, strides, **options), strict=True
    )
    assert found.dts == pytest.approx([1 / 5, 1 / 6, 1 / 30])
    assert found.errors == pytest.approx(errors, rel=1e-9)
    assert found.stderr == pytest.approx(stderr, rel=1e-7)
    assert found.order == pytest.approx(np.polyfit(np.log(found.dts), np.log(errors), 1)[0])
    assert found.against == ("halving" if reference_dt is None else "reference")


@pytest.mark.parametrize("error", KINDS)
@pytest.mark.parametrize("exact", [None, gbm_solution])
def test_multiplicative_noise_has_order_one_half(error, exact):
    found = study(dts=DTS / 4, n_paths=4000, error=error, exact=exact)
    assert found.order == pytest.approx(0.5, abs=0.05)
    assert ("difference" in repr(found)) == (exact is None)


def test_additive_noise_has_order_one():
    assert study(WELL, dts=DTS / 4).order == pytest.approx(1, abs=0.05)


def test_the_scheme_is_passed_on():
    assert study(scheme="milstein", exact=gbm_solution).order == pytest.approx(1, abs=0.05)


def test_exact_sees_the_noises_of_a_system_before_jump_and_zero_for_an_absent_one():
    sde = ls.SDE(drift=lambda t, x: [t, 0], levy=ls.Gamma(2, rate=1), jump=[3, 1], dim=2)
    found = study(sde, [0, 0], exact=lambda t, B, L: [t**2 / 2 + 3 * L[0] + B[0], L[1]])
    assert found.against == "exact"
    assert found.errors == pytest.approx(DTS / 2)


def test_exact_may_be_untraceable():
    def pointwise(t, B, L):
        return float(gbm_solution(t, one_by_one(B), L))

    with pytest.warns(ls.SlowModelWarning):
        slow = study(exact=pointwise, p=1, n_paths=200)
    assert slow.errors == pytest.approx(study(exact=gbm_solution, p=1, n_paths=200).errors)


@noisy
def test_the_interval_covers_a_known_order_in_95_percent_of_seeds():
    # The difference for dX = t dB is Gaussian with a variance of exactly dt^2 / 8.
    sde, n_seeds = ls.SDE(diffusion=lambda t, x: t), 300
    low, high = np.transpose(
        [study(sde, dts=4 * DTS[:4], n_paths=200, seed=s).order_interval for s in range(n_seeds)]
    )
    assert np.mean((low < 1) & (high > 1)) == pytest.approx(
        0.95, abs=3 * math.sqrt(0.95 * 0.05 / n_seeds)
    )
    assert np.mean((low < 0.8) & (high > 0.8)) < 0.1


PAPERS_STEPS = {"dts": 2.0 ** -np.arange(9, 13), "reference_dt": 2**-15}


# From separate numba code with 290,000 paths.
@noisy
@pytest.mark.parametrize(
    ("sde", "order"), [(ls.paper.example1(), 0.545), (ls.paper.example2(), 1.035)]
)
def test_the_papers_orders_at_the_end_agree_with_independent_runs(sde, order):
    found = study(sde, p=1, **PAPERS_STEPS)
    low, high = found.order_interval
    assert found.order == pytest.approx(order, abs=high - low)  # four standard errors
    assert high - low < 0.2


# From separate numba code with 8,000 paths and tilted rejection for the noise: the L^2 error at T
# for dt = 2^-9, and the orders of the time-averaged error in L^1 and L^2.
@noisy
@pytest.mark.parametrize(
    ("sde", "first_error", "in_l1", "in_l2"),
    [
        (ls.paper.example1(), 0.03615, 0.573, 0.533),
        (ls.paper.example1(1.5), 0.03657, 0.571, 0.520),
        (ls.paper.example1(1.3, 0.8, 0.6), 0.03356, 0.575, 0.535),
        (ls.paper.example2(), 0.00396, 0.758, 0.525),
    ],
)
def test_the_papers_examples_agree_with_independent_runs(sde, first_error, in_l1, in_l2):
    options = {**PAPERS_STEPS, "n_paths": 512}
    final = study(sde, **options)
    assert final.errors[0] == pytest.approx(first_error, abs=4 * final.stderr[0])
    for p, order in (1, in_l1), (2, in_l2):
        found = study(sde, error="time-average", p=p, **options)
        low, high = found.order_interval
        assert found.order == pytest.approx(order, abs=high - low)  # four standard errors
        assert high - low < 0.15


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"sde": ls.SDE(1.0, 1.0)}, "rounding level"),
        ({"sde": ls.SDE(1e-9, 1e-9), "x0": 0, "error": "sup"}, "rounding level"),
        ({"sde": ls.SDE()}, "rounding level"),
        ({"exact": lambda t, B, L: np.log(1 + B)}, "not finite"),
    ],
)
def test_no_order_is_read_from_meaningless_errors(options, text):
    with pytest.warns(ls.EstimateWarning, match=text):
        found = study(**options)
    assert math.isnan(found.order)
    assert text in repr(found)
    found.plot(Figure().subplots())


def test_tiny_states_are_not_rounding():
    assert study(x0=1e-12).errors == pytest.approx(1e-12 * study().errors, rel=1e-9)


def test_a_bend_is_reported():
    with pytest.warns(ls.EstimateWarning, match="not on a line"):
        study(ls.SDE(lambda t, x: -30 * x), t_span=(0, 0.5))


def test_a_reference_that_is_too_near_is_reported():
    with pytest.warns(ls.EstimateWarning, match="only 2 times below"):
        found = study(dts=DTS[-2:], reference_dt=DTS[-1] / 2)
    assert found.order_interval[0] > 0.6  # the order is 1/2
    assert not study(dts=DTS[-2:], reference_dt=DTS[-1] / 8).notes


def test_a_standard_error_that_underflows_is_reported():
    with pytest.warns(ls.EstimateWarning, match="beyond the range of floats"):
        study(x0=1e-9, p=20)


def test_a_few_paths_carrying_the_error_is_reported():
    with pytest.warns(ls.EstimateWarning, match="A few paths carry"):
        found = study(ls.paper.example2(), dts=2.0 ** -np.arange(9, 13))
    assert found.effective_paths.min() < 50 < study(WELL).effective_paths.min()


@noisy
@pytest.mark.parametrize(
    ("degree", "alpha", "options", "text"),
    [
        (1, 1.5, {}, "The L^2 error may not exist"),
        (1, 1.5, {"p": 1}, "The standard error of an L^1 error may not exist"),
        (1, 1.5, {"p": 0.5}, None),
        (3, 0.5, {}, "only below 1.5"),
        (3, 1.5, {}, None),
        (3, 1.5, {"scheme": "tamed"}, "only below 1.5"),
        (3, 1.5, {"exact": lambda t, B, L: 0 * L}, "only below 3.5"),
    ],
)
def test_missing_moments_are_reported(degree, alpha, options, text):
    sde = ls.SDE(lambda t, x: -(x**degree), levy=ls.Stable(alpha))
    notes = [note for note in study(sde, n_paths=8, **options).notes if "may not exist" in note]
    assert [text in note for note in notes] == ([] if text is None else [True])


@noisy
@pytest.mark.parametrize("error", KINDS)
def test_failed_paths_spoil_the_estimates_unless_ignored(error):
    sde = ls.SDE(diffusion=lambda t, x: np.sqrt(x))
    with pytest.warns(ls.PathFailureWarning):
        spoilt = study(sde, error=error)
    survivors = study(sde, error=error, on_failure="ignore")
    assert 0 < spoilt.n_failed == survivors.n_failed < 300
    assert np.isnan([*spoilt.errors, spoilt.order, *spoilt.order_interval]).all()
    assert survivors.order == pytest.approx(0.5, abs=0.15)
    with pytest.raises(ls.PathFailureError):
        study(sde, error=error, on_failure="raise")


def test_threads_and_executors_change_no_bit():
    def figures(**options):
        runs = [study(n_paths=5003, error=error, exact=gbm_solution, **options) for error in KINDS]
        return [[*run.errors, *run.stderr, *run.order_interval] for run in runs]

    local = figures(threads=1)
    assert figures(threads=7) == local
    with ThreadPoolExecutor(3) as pool:
        assert figures(executor=pool) == local
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert figures(executor=pool) == local


def test_the_result_repeats_pickles_and_plots():
    found = study(seed=None, p=1, dts=DTS[:2])
    assert study(seed=found.seed, p=1, dts=DTS[:2]).order_interval == found.order_interval
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)
    ax = Figure().subplots()
    assert found.plot(ax) is ax
    assert ax.lines[0].get_ydata() == pytest.approx(found.errors)
    assert "difference" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"dts": [0.1, 0.04]}, ValueError, "don't nest"),
        ({"reference_dt": 0.001}, ValueError, "don't nest.*reference_dt"),
        ({"reference_dt": 2**-8}, ValueError, "reference_dt must be below"),
        ({"reference_dt": 2**-10, "exact": gbm_solution}, ValueError, "Pass one"),
        ({"dts": 0.1}, ValueError, "dts must be a list"),
        ({"dts": [0.1, 0.1]}, ValueError, "Drop the repeats"),
        ({"dts": [0.1, -0.05]}, ValueError, "dts must be positive"),
        ({"dts": [0.1, 1e-15]}, ValueError, "the limit is"),
        ({"p": 0}, ValueError, "p must be positive"),
        ({"error": "time_average"}, ValueError, "Did you mean 'time-average'"),
        ({"exact": lambda t, x: x}, TypeError, r"function of \(t, B, L\)"),
        ({"exact": lambda t, B, L: [B, B]}, ValueError, "exact must return a state"),
        ({"n_paths": 0}, ValueError, "n_paths must be at least"),
    ],
)
def test_bad_arguments(options, error, text):
    with pytest.raises(error, match=text):
        study(**options)

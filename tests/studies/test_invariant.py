import math
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats
from tests.uncompiled import in_batches

import levysde as ls
from levysde.studies.invariant.density import density

OU = ls.models.ornstein_uhlenbeck(sigma=1)
OU_LAW = stats.norm(scale=math.sqrt(1 / 2.1))  # the scheme's, at dt = 0.1
PAIR = ls.SDE(lambda t, x: -x, diffusion=[1, 2], dim=2)
UNLIKELY = 1.95  # sqrt(n) times the Kolmogorov distance exceeds this once in 1,000


def measure(sde=OU, x0=3.0, dt=0.1, **options):
    return ls.invariant_measure(sde, x0, dt, **{"seed": 1, "n_paths": 2000, **options})


@pytest.fixture(scope="module")
def gaussian():
    return measure(n_paths=10_000, reference=OU_LAW)


def test_the_search_finds_the_burn_in_and_the_law(gaussian):
    assert gaussian.converged
    # The mean 3 / 1.1^n moves the cdf by 0.1 at t = 3, and by 0.002 at t = 7.
    assert 3 < gaussian.burn_in < 7 < gaussian.times[-1] <= 100
    assert gaussian.kolmogorov[0] > 0.9
    assert gaussian.kolmogorov[-1] < UNLIKELY / 100
    assert gaussian.wasserstein[0] == pytest.approx(3 / 1.1 ** (gaussian.times[0] / 0.1), abs=0.02)
    x = np.linspace(-2, 2, 9)
    assert gaussian.pdf(x) == pytest.approx(OU_LAW.pdf(x), abs=0.04)
    assert gaussian.cdf(x) == pytest.approx(OU_LAW.cdf(x), abs=0.02)
    assert gaussian.quantile([0.1, 0.9]) == pytest.approx(OU_LAW.ppf([0.1, 0.9]), abs=0.04)


def test_distances_are_those_of_the_simulated_paths():
    times, reference = [0, 0.3, 0.75, 12], OU_LAW.rvs(300, random_state=1)
    found = measure(times=times, reference=reference)
    paths = ls.simulate(OU, 3.0, (0, 12), 0.1, n_paths=2000, save_at=times, seed=1).x
    assert found.samples == pytest.approx(paths[:, -1], abs=1e-12)
    assert list(found.times) == list(found.snapshots) == times
    for i, states in enumerate(paths.T):
        assert found.kolmogorov[i] == pytest.approx(stats.ks_2samp(states, reference).statistic)
        assert found.wasserstein[i] == pytest.approx(stats.wasserstein_distance(states, reference))


@pytest.mark.parametrize("reference", [None, OU_LAW])
def test_the_noise_floors_are_what_sampling_gives(reference):
    runs = [
        measure(times=12, seed=seed, reference=reference, check_step=False) for seed in range(40)
    ]
    assert sum(run.kolmogorov[0] > run.kolmogorov_floor for run in runs) <= 7  # 2 are expected
    # The mean of Kolmogorov's law is 0.64 of its 95% point, and both distances scatter by a third.
    tolerance = 4 * 0.35 / math.sqrt(len(runs))
    ratios = [
        [r.kolmogorov[0] / r.kolmogorov_floor, r.wasserstein[0] / r.wasserstein_floor] for r in runs
    ]
    assert np.mean(ratios, axis=0) == pytest.approx([0.64, 1], rel=tolerance)


def test_cubic_drift_with_cauchy_noise_has_two_modes():
    def truth(x):
        return 1 / (np.pi * (1 - x**2 + x**4))

    found = measure(
        ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1)), 0.0, 0.005, n_paths=20_000, times=4
    )
    assert found.converged
    x = np.array([-2, -1.2, -0.707, 0, 0.707, 1.2, 2])
    assert found.pdf(x) == pytest.approx(truth(x), abs=0.03)
    assert found.pdf([-0.707, 0.707]).min() > found.pdf(0) + 0.05
    below = [integrate.quad(truth, -np.inf, end)[0] for end in x]
    assert found.cdf(x) == pytest.approx(below, abs=UNLIKELY / math.sqrt(20_000))


def test_example_3_has_the_schemes_stable_law():
    scale = 2 * (0.1 / (1.2**1.5 - 1)) ** (1 / 1.5)
    found = measure(
        ls.paper.example3(), 10.0, n_paths=20_000, reference=ls.Stable(1.5, scale=scale)
    )
    limit = UNLIKELY / math.sqrt(20_000)
    assert (
        found.kolmogorov[-1]
        < limit
        < ls.distances.kolmogorov(found, ls.Stable(1.5, scale=1.1 * scale))
    )


@pytest.mark.filterwarnings("ignore:At dt = 0.08 the step's error")
def test_example_4_approaches_the_equations_second_moment():
    # From the stationary Fokker-Planck equation, and from the scheme's kernel at dt = 0.01.
    equation, scheme = 1.4193744, 1.39734
    means = {}
    for dt in 0.08, 0.01, 0.0025:
        squares = measure(ls.paper.example4(), 1.0, dt, n_paths=30_000, times=1.44).samples ** 2
        means[dt], stderr = squares.mean(), stats.sem(squares)
    assert means[0.08] < equation - 5 * stderr
    assert means[0.01] == pytest.approx(scheme, abs=3.5 * stderr)
    assert means[0.0025] == pytest.approx(equation, abs=3.5 * stderr)


@pytest.mark.parametrize(
    ("event", "name"),
    [
        (ls.Event(at=1, then=0.0), r"events\[0\] "),
        (ls.Event(rate=lambda t, x: 1 + np.sin(t), then=0.0), "rate"),
        (ls.Event(when=lambda t, x: x > t, then=0.0), "when"),
        (ls.Event(rate=1, marks=stats.norm(), then=lambda t, x, z: x + t * z), "then"),
    ],
)
def test_an_event_that_depends_on_time_is_refused(event, name):
    with pytest.raises(ValueError, match=f"autonomous.*{name}"):
        measure(ls.SDE(lambda t, x: -x, 1.0, events=[event]))


def across_the_diagonal(t, x):
    gap = x[0] - x[1]
    return [gap - gap**3 - x[0] - x[1], gap**3 - gap - x[0] - x[1]]


@pytest.mark.parametrize(
    ("sde", "x0", "options", "text"),
    [
        (ls.SDE(diffusion=1), 0, {}, "still moving"),
        (ls.SDE(diffusion=1), 0, {"n_paths": 5}, "still moving"),
        (ls.SDE(), 1, {}, "not mixed"),
        (ls.models.double_well(sigma=0.15), 1, {}, "not mixed"),
        (ls.models.double_well(sigma=0.15), 0, {}, "not mixed"),
        (ls.SDE(lambda t, x: -x * (x / 500 - 1) * (x / 1000 - 1), 1), 0, {}, "not mixed"),
        (ls.SDE(across_the_diagonal, 0.05, dim=2), [0.5, -0.5], {}, "not mixed"),
        (ls.SDE(lambda t, x: x**3 - x, 0.05), 0, {}, "failed"),
        (OU, 3, {"times": [0.5, 1]}, "still moving"),
        (OU, 3, {"t_max": 2}, "still moving"),
    ],
)
def test_converged_must_be_earned(sde, x0, options, text):
    options = {"t_max": 50, **options}
    with pytest.warns(ls.EstimateWarning, match=f"not converged.*{text}"):
        found = measure(sde, x0, **options)
    assert found.converged is False
    assert math.isnan(found.burn_in)
    assert found.times[-1] <= options["t_max"]
    assert found.n_failed == 0


@pytest.mark.parametrize(
    ("sde", "x0", "dt", "median"),
    [
        (ls.models.double_well(sigma=1), 1, 0.05, pytest.approx(0, abs=0.15)),
        (ls.SDE(lambda t, x: -np.tanh(x), 1), 0, 0.1, pytest.approx(0, abs=0.1)),
        (ls.SDE(lambda t, x: 1 - x), 0, 0.1, pytest.approx(1)),
        (ls.SDE(lambda t, x: -1e9 * x, 1e-5), 1e-9, 1e-10, pytest.approx(0, abs=3e-11)),
        (ls.SDE(lambda t, x: 1e6 - x, 1), 1e6, 0.1, pytest.approx(1e6, abs=0.1)),
        (ls.SDE(lambda t, x: -x, levy=ls.Stable(0.5)), 0, 0.1, pytest.approx(0, abs=0.5)),
        (
            ls.SDE(lambda t, x: 1 / x - x, 1, domain=(0, np.inf)),
            1,
            0.01,
            pytest.approx(1.09, abs=0.06),
        ),
        (ls.SDE(lambda t, x: 0 * np.sin(t) - x, 1), 0, 0.1, pytest.approx(0, abs=0.1)),
    ],
)
def test_ergodic_equations_converge(sde, x0, dt, median):
    found = measure(sde, x0, dt)
    assert found.converged
    assert found.quantile(0.5) == median


def test_a_system_gives_marginals_and_matched_distances():
    deviations = OU_LAW.std() * np.array([1, 2])
    truth = stats.multivariate_normal([0, 0], deviations**2)
    found = measure(PAIR, [3, -4], times=[0, 15], reference=truth)
    assert found.converged
    assert found.samples.shape == (2000, 2)
    assert found.wasserstein[0] == pytest.approx(5, abs=0.25)
    assert found.wasserstein[1] == pytest.approx(found.wasserstein_floor, rel=0.5)
    assert found.kolmogorov[1] < UNLIKELY / math.sqrt(2000)
    assert found.quantile([0.5, 0.8413]) == pytest.approx(np.outer([0, 1], deviations), abs=0.15)
    assert found.cdf(deviations) == pytest.approx([0.8413] * 2, abs=0.03)
    assert found.pdf([0, 1, 2], component=1)[0] == found.pdf(0)[1]
    with pytest.raises(ValueError, match="component="):
        found.pdf([0, 1, 2])


def test_k_is_the_power_of_the_distance():
    with pytest.warns(ls.EstimateWarning):
        found = measure(ls.SDE(), 4.0, times=1, reference=[0, 0, 0], k=0.5)
    assert found.wasserstein == pytest.approx([2])


@pytest.mark.parametrize(
    ("draw", "truth", "x"),
    [
        (lambda r, n: r.standard_cauchy(n), stats.cauchy.pdf, [0, 1, -10, 30]),
        (lambda r, n: r.exponential(size=n), stats.expon.pdf, [-0.01, 0.01, 1]),
        (lambda r, n: 1e-9 * r.random(n), stats.uniform(0, 1e-9).pdf, [1e-11, 5e-10]),
        (
            lambda r, n: r.choice([-1, 1], n) + 0.02 * r.standard_normal(n),
            lambda x: stats.norm.pdf(np.abs(x), 1, 0.02) / 2,
            [-1, 0, 1.02],
        ),
    ],
)
def test_the_density_copes_with_tails_edges_and_narrow_wells(draw, truth, x):
    sample = draw(np.random.default_rng(1), 50_000)
    assert density(sample, np.array(x)) == pytest.approx(truth(x), rel=0.2, abs=1e-9)


def test_an_atom_does_not_roughen_the_rest_of_the_density():
    sample = np.append(np.random.default_rng(1).standard_normal(20_000), np.zeros(20_000))
    x = np.array([-1, 0.01, 1])
    assert density(sample, x) == pytest.approx(stats.norm.pdf(x) / 2, rel=0.1)
    assert density(sample, np.zeros(1)) == math.inf


@pytest.mark.filterwarnings("ignore::levysde.SlowModelWarning")
@pytest.mark.parametrize(
    "sde",
    [
        ls.paper.example1(),
        ls.SDE(lambda t, x: -x, lambda t, x: 1 + np.sin(2 * np.pi * t)),
        ls.SDE(lambda t, x: -x, levy=ls.Stable(1.5), jump=lambda t, x: t),
        ls.SDE(lambda t, x: -in_batches(x) if t < 3 else -2 * x, 1),
        ls.SDE(lambda t, x: np.where(t < 1e6, -x, x), 1),
    ],
)
def test_a_time_dependent_equation_is_refused(sde):
    with pytest.raises(ValueError, match="depends on time"):
        measure(sde)


def test_an_autonomous_callback_is_accepted():
    sde = ls.SDE(lambda t, x: -in_batches(x), 1)
    with pytest.warns(ls.SlowModelWarning):
        assert measure(sde, times=12).converged


def test_failed_paths_spoil_the_estimates_unless_ignored():
    sde = ls.SDE(lambda t, x: -x, 1, domain=(-2, np.inf))
    with pytest.warns(ls.PathFailureWarning, match="of 2,000 paths"):
        spoilt = measure(sde, times=10)
    assert spoilt.n_failed == np.isnan(spoilt.samples).sum() > 0
    assert not spoilt.converged
    assert np.isnan([spoilt.pdf(0), spoilt.cdf(0), spoilt.quantile(0.5), *spoilt.kolmogorov]).all()
    spoilt.plot(Figure().subplots())
    spoilt.plot_distances(Figure().subplots())
    survivors = measure(sde, times=10, on_failure="ignore")
    assert len(survivors.samples) == 2000 - survivors.n_failed == 2000 - spoilt.n_failed
    assert survivors.cdf(0) == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ls.PathFailureError):
        measure(sde, on_failure="raise")


def test_threads_and_executors_change_no_bit():
    def figures(**options):
        found = measure(ls.paper.example4(), 10.0, 0.05, n_paths=2051, **options)
        return [*found.samples, *found.kolmogorov, *found.wasserstein, found.burn_in]

    local = figures(threads=1)
    assert figures(threads=7) == local
    with ThreadPoolExecutor(3) as pool:
        assert figures(executor=pool) == local
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert figures(executor=pool) == local


def test_the_result_pickles_prints_and_plots(gaussian):
    assert repr(pickle.loads(pickle.dumps(gaussian))) == repr(gaussian)
    assert len(repr(gaussian).splitlines()) < 15
    ax = Figure().subplots()
    assert gaussian.plot_distances(ax) is ax
    assert ax.lines[1].get_ydata()[0] == gaussian.kolmogorov_floor

    heavy = measure(ls.SDE(lambda t, x: -x, levy=ls.Stable(0.5)))
    assert "Wasserstein distance at k = 1 may not exist" in repr(heavy) and not gaussian.notes
    ax = heavy.plot(Figure().subplots())
    assert np.ptp(ax.get_xlim()) < 200 < np.ptp(heavy.samples) / 100


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"dt": 0}, ValueError, "dt must be positive"),
        ({"times": [2, 1]}, ValueError, "times must be increasing"),
        ({"times": [-1, 1]}, ValueError, "counted from the start"),
        ({"times": []}, ValueError, "times must be a time"),
        ({"times": 0.01}, ValueError, "at least one step"),
        ({"times": 10, "t_max": 5}, ValueError, "beyond t_max"),
        ({"t_max": 1e15}, ValueError, "the limit is"),
        ({"t_max": np.inf}, ValueError, "t_max must be positive and finite"),
        ({"k": 2}, ValueError, "k must be in"),
        ({"reference": np.zeros((5, 2))}, ValueError, "reference must have 1 comp"),
        ({"reference": "normal"}, TypeError, "reference must hold real numbers"),
        ({"n_paths": 10**12}, MemoryError, "fewer times or paths"),
    ],
)
def test_bad_arguments(options, error, text):
    with pytest.raises(error, match=text):
        measure(**options)

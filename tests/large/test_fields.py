"""Fields on whole arrays: the same paths as the graph gives, and known answers beyond its reach."""

import dataclasses
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import ndimage, sparse, stats
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import levysde as ls

D = 70
X0 = 0.5 + 0.3 * np.cos(np.arange(D))
MIXING = np.random.default_rng(0).normal(size=(D, 9)) / 9


def ring(t, x):
    return 5 * (np.roll(x, 1) + np.roll(x, -1) - 2 * x) + x - x**3 + np.sin(t)


def lattice(coupling, well=lambda u: u - u**3):
    def drift(t, x):
        u = x.reshape(2 * [round(len(x) ** 0.5)])
        around = np.roll(u, 1, 0) + np.roll(u, -1, 0) + np.roll(u, 1, 1) + np.roll(u, -1, 1)
        return (coupling * (around - 4 * u) + well(u)).ravel()

    return drift


def on_both_engines(monkeypatch, call):
    from levysde.engine import runner
    from levysde.engine.large.model import LargeModel

    monkeypatch.setattr(runner, "large_model", lambda *a, **k: None)
    small = call()
    monkeypatch.setattr(
        runner, "large_model", lambda sde, span, x0, _, given, **k: LargeModel(sde, span, x0, given)
    )
    return small, call()


def with_law(law, **more):
    return {"levy": law, "jump": 0.05, **more}


EQUATIONS = {
    "plain": {},
    "stable": with_law(ls.Stable(1.5)),
    "tempered": with_law(ls.TemperedStable(1.3), jump=lambda t, x: 0.1 * np.cos(x)),
    "nig": with_law(ls.NormalInverseGaussian(15, -5, 0.5)),
    "variance gamma": with_law(ls.VarianceGamma(0.2, 0.05, -0.1)),
    "sum": with_law(ls.Gamma(2, rate=3) + ls.CompoundPoisson(90, stats.norm())),
    "several laws": with_law(
        [ls.IsotropicStable(1.7, dim=3), *[ls.Gamma(2, rate=1), ls.Stable(1.9)] * 3], jump=MIXING
    ),
    "matrix": {"diffusion": MIXING},
    "operator": {"diffusion": aslinearoperator(MIXING)},
    "varying matrix": {"diffusion": lambda t, x: np.sin(x)[:, None] * MIXING},
    "stratonovich": {"diffusion": lambda t, x: 0.5 * np.cos(x), "stratonovich": True},
    "reflect": {"domain": (0.1, 0.9), "boundary": "reflect"},
    "truncate": {"domain": (0.1, 0.9), "boundary": "truncate"},
    "periodic": {
        "drift": lambda t, x: 3 + np.sin(2 * np.pi * x),
        "domain": (0, 1),
        "boundary": "periodic",
    },
    "threshold": {
        "events": ls.Event(
            when=lambda t, x: x[0] > 0.82, then=lambda t, x: x / 2, refractory=0.04, hold=0
        )
    },
    "times": {"events": ls.Event(at=[0, 0.07], then=lambda t, x: x / 2, refractory=0.03)},
}
SCHEMES = [
    *("explicit", "tamed", "milstein", "splitting"),
    ls.schemes.Theta(0.5),
    ls.schemes.Truncated(lambda dt: 3.0),
    ls.schemes.Exponential(symbol=10 * np.cos(2 * np.pi * np.arange(D) / D) - 10),
    ls.schemes.Exponential(5 * np.eye(D, k=1) - 10 * np.eye(D)),
]


@pytest.mark.parametrize(
    ("name", "scheme"),
    [(name, "semi-implicit") for name in EQUATIONS] + [("stratonovich", each) for each in SCHEMES],
    ids=lambda value: str(value).partition("(")[0],
)
def test_whole_arrays_give_the_graphs_paths(monkeypatch, name, scheme):
    sde = ls.SDE(**{"drift": ring, "diffusion": 0.3, "dim": D, **EQUATIONS[name]})
    track = {
        "area": ls.running.integral(lambda t, x: x.mean()),
        "total": ls.running.sum(lambda t, x: x[1], at=[0.05, 0.1]),
    }
    options = {"n_paths": 2, "seed": 1, "scheme": scheme, "save_noise": True, "track": track}
    small, large = on_both_engines(
        monkeypatch, lambda: ls.simulate(sde, X0, (0, 0.15), 0.01, **options)
    )
    np.testing.assert_array_equal(large.dB, small.dB)
    np.testing.assert_array_equal(large.dL, small.dL)
    np.testing.assert_allclose(large.x, small.x, atol=1e-9)
    np.testing.assert_allclose([*large.tracked.values()], [*small.tracked.values()], atol=1e-9)
    np.testing.assert_array_equal(large.event_counts, small.event_counts)


def test_the_studies_of_means_agree_between_the_engines(monkeypatch):
    sde, options = ls.SDE(ring, 0.3, dim=D), {"n_paths": 20, "seed": 1, "scheme": "explicit"}
    area = {"area": ls.running.integral(lambda t, x: x[0])}

    def studies():
        f = lambda t, x, area: [np.mean(x**2), area]  # noqa: E731
        mean = ls.expectation(sde, f, X0, (0, 0.08), 0.01, track=area, **options)
        strong = ls.strong_convergence(sde, X0, (0, 0.08), [0.02, 0.01, 0.005], **options)
        return [*mean.value, *mean.stderr, *strong.errors], mean.step_error

    (small, error), (large, other) = on_both_engines(monkeypatch, studies)
    np.testing.assert_allclose(large, small, rtol=1e-8)
    assert np.isfinite(other).all() and other[0] == pytest.approx(error[0], rel=0.5)


def test_noises_beyond_4096_are_new_and_leave_the_first_as_they_were():
    def increments(dim, seed=1):
        sde, options = (
            ls.SDE(None, 1.0, ls.Stable(1.0), dim=dim),
            {"seed": seed, "save_noise": True},
        )
        sol = ls.simulate(sde, np.zeros(dim), (0, 3), 1, n_paths=2, **options)
        return np.array([sol.dB, sol.dL])

    many = increments(3 * 4096 + 5)
    assert (many[..., :40] == increments(40)).all()
    assert len(np.unique([many, increments(3 * 4096 + 5, seed=2)])) == 2 * many.size
    assert stats.kstest(many[0].ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(many[1].ravel(), "cauchy").pvalue > 1e-3


def test_a_path_keeps_its_bits_among_many_on_threads_and_in_parts():
    dim = 400**2
    sde, x0 = ls.SDE(lattice(1), 0.3, ls.Stable(1.8), 0.01, dim=dim), np.zeros(dim)
    options = {"seed": 1, "scheme": "tamed"}
    alone = ls.simulate(sde, x0, (0, 0.03), 0.01, threads=1, **options)
    with ThreadPoolExecutor(1) as pool:
        many = ls.simulate(sde, x0, (0, 0.03), 0.01, n_paths=2, threads=3, executor=pool, **options)
    paths = ls.Ensemble(pickle.loads(pickle.dumps(sde)), x0, (0, 0.03), 0.01, n_paths=2, **options)
    paths.advance(0.01), paths.advance(0.03)
    assert (alone.x[0] == many.x[0]).all() and (paths.x == many.final).all()


def test_copies_of_a_large_path_part_ways():
    paths = ls.Ensemble(ls.SDE(None, 1.0, dim=5000), np.zeros(5000), (0, 2), 1, seed=1)
    paths.advance(1)
    paths.select([0, 0])
    paths.x = np.full(5000, 7.0)
    paths.advance(2)
    assert np.cov(paths.x) == pytest.approx(np.eye(2), abs=0.08) and abs(paths.x.mean() - 7) < 0.05


def test_a_million_components_with_jumps_take_a_small_multiple_of_the_state():
    sde, x0 = ls.SDE(lattice(1), 0.3, ls.Stable(1.5), 0.01, dim=10**6), np.zeros(10**6)
    tracemalloc.start()
    try:
        sol = ls.simulate(
            sde, x0, (0, 0.02), 0.01, scheme="explicit", save=lambda t, x: x[:2], seed=1
        )
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert sol.ok.all() and sol.backend == "compiled" and sol.saved.shape == (1, 3, 2)
    assert peak < 16 * x0.nbytes


def network(dim):
    links = sparse.random(dim, dim, 4 / dim, "csr", random_state=np.random.default_rng(0))
    links = links + links.T
    return 300 * (links - sparse.diags(np.ravel(links.sum(axis=1))))


SPECTRUM, GRAPH = np.arange(2501) ** 1.5 / 10, network(5000)
STIFF = {
    "chain": (lambda t, x: 1e6 * np.diff(x, 2, prepend=0, append=0) - x**3, 5000),
    "ring": (lambda t, x: 1e4 * (np.roll(x, 1) - 2 * x + np.roll(x, -1)) - x**3, 5000),
    "beam": (lambda t, x: -1e3 * np.diff(np.pad(x, 2), 4) - x**3, 5000),
    "lattice": (lattice(10), 190**2),
    "very stiff lattice": (lattice(1e5), 66**2),
    "upwind": (lambda t, x: lattice(30)(t, x) + 200 * (np.roll(x, 1) - x), 72**2),
    "with a mean field": (lambda t, x: lattice(50)(t, x) - 40 * x.mean(), 72**2),
    "not recorded": (
        lambda t, x: 100 * ndimage.laplace(x.reshape(18, 18, 18)).ravel() - x**3,
        18**3,
    ),
    "network": (lambda t, x: GRAPH @ x - x**3, 5000),
    "spectral": (lambda t, x: -np.fft.irfft(SPECTRUM * np.fft.rfft(x)) - x**3, 5000),
    "weak": (lattice(0.2), 72**2),
}


@pytest.mark.parametrize("name", STIFF)
def test_the_implicit_step_finds_its_root_after_a_large_jump(name):
    drift, dim = STIFF[name]
    r = np.random.default_rng(1).normal(size=(2, dim))
    r[1, 5] = 1e5
    sol = ls.simulate(ls.SDE(drift, dim=dim), r, (0, 0.1), 0.1)
    for y, own in zip(sol.final, r, strict=True):
        moves = 1e-12 * y * np.random.default_rng(0).choice([-1, 1], (20, dim))
        slack = np.max([abs(drift(0.1, y + move) - drift(0.1, y)) for move in moves], axis=0)
        bound = 1e-12 * (abs(y) + abs(own) + 0.1 * abs(drift(0.1, y))) + 0.1 * slack
        assert (abs(y - 0.1 * drift(0.1, y) - own) <= 4 * bound).all()


@pytest.mark.parametrize(
    ("drift", "options", "status"),
    [
        (lattice(1, lambda u: u**3), {}, "NO_ROOT"),
        (lambda t, x: x**9, {"scheme": "explicit"}, "OVERFLOW"),
        (lambda t, x: np.sqrt(4 - x), {"scheme": "explicit"}, "UNDEFINED"),
    ],
)
def test_one_path_fails_and_the_other_goes_on(drift, options, status):
    x0 = np.full((2, 66**2), 0.1)
    x0[0, :2] = 5
    with pytest.warns(ls.PathFailureWarning):
        sol = ls.simulate(
            ls.SDE(drift, 0.01, dim=66**2), x0, (0, 0.05), 0.01, save_noise=True, **options
        )
    assert sol.status.tolist() == [ls.PathStatus[status], 0] and np.isfinite(sol.dB).all()
    assert np.isnan(sol.x[0, -1]).all() and np.isfinite(sol.x[1]).all()


def test_a_neural_field_follows_a_numpy_loop_with_either_form_of_its_noise():
    n = 2048
    places = np.minimum(np.arange(n), n - np.arange(n)) / 50
    kernel, colour = (
        np.fft.rfft((1 - places) * np.exp(-places)) / 50,
        np.fft.rfft(np.exp(-(places**2))) / 99,
    )

    def drift(t, u):
        return np.fft.irfft(kernel * np.fft.rfft(1 / (1 + np.exp(-8 * (u - 0.2))))) - u

    def smooth(v):
        return np.fft.irfft(colour * np.fft.rfft(v))

    first = smooth(np.eye(1, n)[0])
    matrix, operator = first[np.arange(n)[:, None] - np.arange(n)], LinearOperator((n, n), smooth)
    for noise in matrix, operator, lambda t, u: operator:
        u, options = np.exp(-(places**2)), {"scheme": "explicit", "seed": 1, "save_noise": True}
        sol = ls.simulate(ls.SDE(drift, noise, dim=n), u, (0, 0.25), 0.05, **options)
        for dB in sol.dB[0]:
            u = u + 0.05 * drift(0, u) + smooth(dB)
        np.testing.assert_allclose(sol.final[0], u, atol=1e-12)


def test_ten_thousand_oscillators_lock_as_kuramoto_found():
    n = 10_000
    speeds = 0.5 * np.tan(np.pi * ((np.arange(n) + 0.5) / n - 0.5))

    def drift(t, x):
        return speeds + 3 * np.imag(np.exp(1j * x).mean() * np.exp(-1j * x))

    sol = ls.simulate(
        ls.SDE(drift, dim=n),
        np.zeros(n),
        (0, 6),
        0.02,
        scheme="explicit",
        save=lambda t, x: abs(np.exp(1j * x).mean()),
        save_at=[5, 6],
    )
    assert sol.backend == "compiled" and sol.x is None
    assert sol.saved[0] == pytest.approx((1 - 1 / 3) ** 0.5, abs=0.01)


@pytest.mark.parametrize("dim", [2, 5000])
def test_save_keeps_a_function_of_the_state_in_its_shape(dim):
    sde, x0 = ls.SDE(lambda t, x: -x, 1.0, dim=dim), np.ones(dim)
    whole, sol = (
        ls.simulate(sde, x0, (0, 1), 0.25, n_paths=3, seed=1, save=save)
        for save in (None, lambda t, x: t + np.outer(x[:2], [1, 2, 3]))
    )
    np.testing.assert_allclose(sol.saved, sol.t[:, None, None] + whole.x[..., :2, None] * [1, 2, 3])
    assert (sol.final == whole.final).all() and sol.x is None and "3 paths" in repr(sol)
    pytest.importorskip("xarray")
    assert sol.to_xarray().saved.dims == ("path", "time", "saved_axis_0", "saved_axis_1")


def test_what_large_systems_do_not_cover_is_refused_by_name():
    sde, x0 = ls.SDE(lambda t, x: -x, 1.0, dim=5000), np.ones(5000)
    gain = ls.per_path([1, 2])

    def run(scheme="explicit", **changes):
        ls.simulate(dataclasses.replace(sde, **changes), x0, (0, 1), 0.5, scheme=scheme)

    for words, call in {
        "adaptive": lambda: run("adaptive"),
        "absorb": lambda: run(domain=(0, 2), boundary="absorb"),
        "marcus": lambda: run(levy=ls.Stable(1.5), jump=lambda t, x: x, marcus=True),
        "milstein": lambda: run("milstein", diffusion=lambda t, x: np.roll(x, 1)),
        "past": lambda: run(drift=lambda t, x, past: -past(t - 1)),
        "per_path": lambda: run(drift=lambda t, x: gain * x),
        "invariant_measure": lambda: ls.invariant_measure(sde, x0, 0.1, n_paths=4),
        "200 components": lambda: ls.check_assumptions(sde, (0, 1)),
        "symbol=": lambda: ls.schemes.Exponential(sparse.eye(5000, k=1)),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()
    pairs = ls.SDE(lambda t, x: np.sin(x - x[:, None]).mean(axis=1), dim=10**6)
    with pytest.raises(MemoryError, match="sparse matrix, a mean or an FFT"):
        ls.simulate(pairs, np.zeros(10**6), (0, 1), 1)


def test_exits_and_sensitivities_of_a_large_system():
    n, options = 5000, {"seed": 1, "scheme": "explicit"}
    sde, region = ls.SDE(1.0, 1.0, dim=n), lambda t, x: x.mean() < 0.9
    exits = ls.first_exit(
        sde, np.zeros(n), region, 0.25, t_max=2, n_paths=3, check_step=False, **options
    )
    assert exits.times.tolist() == [1, 1, 1] and exits.states.mean(axis=1) == pytest.approx(0.9)
    found = ls.sensitivity(
        lambda noise: ls.SDE(None, noise, dim=n),
        lambda t, x: np.mean(x**2),
        np.zeros(n),
        (0, 1),
        1,
        at={"noise": 3.0},
        n_paths=8,
        check_step=False,
        **options,
    )
    assert found.gradient["noise"] == pytest.approx(6, rel=0.03)


@pytest.mark.parametrize("shape", [(2500,), (50, 50)])
@pytest.mark.filterwarnings("ignore::levysde.StepSizeWarning")
def test_a_stiff_wave_equation_takes_the_implicit_step(shape):
    def drift(t, x):
        q, p = x.reshape(2, *shape)
        bend = sum(np.roll(q, 1, k) + np.roll(q, -1, k) - 2 * q for k in range(len(shape)))
        return np.concatenate([p, 1e7 * bend - np.sin(q)]).ravel()

    x0 = np.random.default_rng(0).random(5000)
    (y,) = ls.simulate(ls.SDE(drift, dim=5000), x0, (0, 0.01), 0.01).final
    np.testing.assert_allclose(y - 0.01 * drift(0.01, y), x0, atol=1e-6)


def test_size_alone_does_not_cost_a_mean_its_bridge():
    """The mean of these Brownian motions is a standard one, and one step spans the run."""
    n, start = 1024, np.zeros(1024)
    options = {"n_paths": 1000, "scheme": "explicit", "seed": 1}
    top = {"top": ls.running.maximum(lambda t, x: x.mean())}
    sol = ls.simulate(ls.SDE(diffusion=32.0, dim=n), start, (0, 1), 1.0, track=top, **options)
    assert sol.tracked["top"][:, -1].mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.06)
    sde = ls.SDE(diffusion=32.0, dim=n, events=ls.Event(when=lambda t, x: x.mean() > 1))
    sol = ls.simulate(sde, start, (0, 1), 1.0, **options)
    assert sol.event_counts.mean() == pytest.approx(2 * stats.norm.sf(1), abs=0.045)


@pytest.mark.parametrize(
    ("well", "x0", "domain"),
    [
        (lambda u: 1 / u, 0.1, (0, np.inf)),
        (lambda u: 4 * u - np.log((1 + u) / (1 - u)), 0.95, (-1, 1)),
        (lambda u: -np.cbrt(u), 0.0, None),
    ],
)
@pytest.mark.filterwarnings("ignore::levysde.StepSizeWarning")
def test_the_root_of_a_singular_drift_is_found_inside_its_domain(well, x0, domain):
    drift = lattice(1.0, well)
    sde = ls.SDE(drift, 0.5, dim=70**2, domain=domain)
    sol = ls.simulate(sde, np.full(70**2, x0), (0, 0.02), 0.01, seed=1, save_noise=True)
    assert sol.ok.all()
    for x, y, dB in zip(sol.x[0], sol.x[0, 1:], sol.dB[0], strict=False):
        np.testing.assert_allclose(y - 0.01 * drift(0, y), x + 0.5 * dB, atol=1e-6)


def test_a_field_that_blows_up_has_no_root():
    sde = ls.SDE(lattice(1.0, lambda u: u**3), 1.0, dim=70**2)
    sol = ls.simulate(sde, np.full(70**2, 5.0), (0, 0.01), 0.01, seed=1, on_failure="ignore")
    assert sol.status[0] == ls.PathStatus.NO_ROOT


def test_paths_on_threads_have_the_bits_of_paths_in_turn(monkeypatch):
    from levysde.engine.large import run

    monkeypatch.setattr(run, "_WORK_PER_THREAD", 1)
    monkeypatch.setattr(run, "_WORK_PER_TURN", 1)
    spike = ls.Event(when=lambda t, x: x > 0.5, then=0.0)
    sde, x0 = ls.SDE(ring, 0.5, dim=4100, events=spike), np.zeros(4100)

    def results(threads):
        options = {"n_paths": 7, "seed": 1, "scheme": "explicit", "threads": threads}
        sol = ls.simulate(sde, x0, (0, 0.5), 0.05, save_at=[0.15, 0.5], save_events=True, **options)
        mean = ls.expectation(
            sde, lambda t, x: x[:3], x0, (0, 0.5), 0.05, check_step=False, **options
        )
        return sol.x, *sol.events[0], sol.event_units[0], mean.value, mean.stderr

    for alone, shared in zip(results(1), results(3), strict=True):
        np.testing.assert_array_equal(alone, shared)


def test_a_plot_does_not_call_saved_values_x():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    ax = ls.simulate(ls.SDE(1.0, dim=2), [0, 0], (0, 1), 0.5, save=lambda t, x: x[::-1]).plot()
    assert ax.get_legend_handles_labels()[1] == ["saved[0]", "saved[1]"]
    pyplot.close(ax.figure)


def test_a_spectral_drift_is_told_to_take_the_real_part():
    for dim in 8, 5000:
        with pytest.raises((TypeError, ValueError), match=r"take \.real"):
            ls.simulate(ls.SDE(lambda t, x: np.fft.ifft(1j * x), dim=dim), np.ones(dim), (0, 1), 1)


def test_the_step_of_a_stiff_field_is_checked_at_a_step_that_resolves_it():
    rates = np.linspace(40, 80, 4200)
    sde, x0 = ls.SDE(lambda t, x: -rates * x, 1.0, dim=4200), np.zeros(4200)
    with pytest.warns(ls.EstimateWarning, match="too fast"):
        found = ls.expectation(
            sde, lambda t, x: np.mean(x * x), x0, (0, 0.2), 0.05, n_paths=32, seed=1
        )
    low, high = found.interval
    assert 2 * found.value < (exact := np.mean(0.5 / rates)) and low < exact < high < 2 * exact

"""The default likelihood against exact ones, and what it says when it can't be made accurate."""

import numpy as np
import pytest
from bench.calibrations.exact_likelihoods import CASES, Law, spacings
from scipy import signal, stats

import levysde as ls


def fit(model, x, dts, truth, **options):
    start = {name: 1.2 * value for name, value in truth.items()}
    return ls.fit(model, x, t=np.append(0, np.cumsum(dts)), start=start, **options)


def covers(found, truth):
    return all(abs(found.params[k] - value) < 3.5 * found.bse[k] for k, value in truth.items())


def well(a, b, sigma):
    return ls.SDE(lambda t, x: a * x - b * x**3, sigma)


@pytest.fixture(scope="module")
def uneven():
    """A double well at 250 random times, of mean spacing 0.5."""
    path = ls.simulate(well(1, 1, 0.7), 1.0, (0, 125), 0.001, seed=1).x[0]
    kept = np.sort(np.random.default_rng(1).choice(len(path), 251, replace=False))
    return path[kept], np.diff(kept) / 1000


@pytest.mark.parametrize("kind", ["coarse", "random"])
@pytest.mark.parametrize("name", CASES)
def test_against_the_exact_likelihood(name, kind):
    case, rng = CASES[name], np.random.default_rng(1)
    x = case.record(dts := spacings(case, kind, 300, rng), rng)
    found = fit(case.model, x, dts, case.truth)
    assert found.converged
    assert abs(found.llf - case.llf(x, dts, found.params)) < 3 * found.llf_error + 0.02 < 2
    for key, value in case.maximum(x, dts, found).items():
        assert abs(found.params[key] - value) < 0.2 * found.bse[key]
    if isinstance(law := case.law(x[:-1], dts, **found.params), Law):
        np.testing.assert_allclose(found.residuals, law.cdf(x[1:]), atol=0.02)


def test_uneven_times(uneven):
    truth = {"a": 1, "b": 1, "sigma": 0.7}
    found = fit(well, *uneven, truth)
    assert found.method == "generator"
    assert covers(found, truth)
    with pytest.warns(ls.EstimateWarning, match='too coarse for method="flow"'):
        flow = fit(well, *uneven, truth, method="flow")
    assert flow.llf_error > abs(flow.llf - found.llf) / 3 > 1


def test_bridges_agree_with_the_generator(record):
    truth = {"a": 1, "b": 1, "sigma": 0.7}
    data = record(well(**truth), 1.0, 0.4, 300), np.full(300, 0.4)
    found = fit(well, *data, truth, method="generator")

    def forced(a, b, sigma):  # too weakly to matter, but the generator can't take it
        return ls.SDE(lambda t, x: a * x - b * x**3 + 1e-6 * np.cos(t), sigma)

    bridged = fit(forced, *data, truth)
    assert bridged.method == "bridge"
    assert bridged.llf == pytest.approx(found.llf, abs=1)
    for name, value in found.params.items():
        assert bridged.params[name] == pytest.approx(value, abs=0.2 * found.bse[name])
    assert np.corrcoef(bridged.residuals, found.residuals)[0, 1] > 0.97


def test_daily_rates_that_reach_zero():
    case = CASES["CIR"]._replace(truth={"k": 2, "m": 0.04, "sigma": 0.5}, x0=0.002)
    x = case.record(dts := np.full(400, 1 / 252), np.random.default_rng(2))
    found = fit(case.model, x, dts, case.truth)
    assert found.llf == pytest.approx(case.llf(x, dts, found.params), abs=0.5)
    assert not found.notes
    with pytest.warns(ls.EstimateWarning, match="too coarse"):
        flow = fit(case.model, x, dts, case.truth, method="flow")
    assert flow.llf < found.llf - 3
    assert not any("not uniform" in note or "cluster" in note for note in flow.notes)


INPUTS = np.random.default_rng(3).normal(size=400)


@pytest.mark.parametrize(
    ("force", "integral"),
    [
        (lambda t: np.cos(40 * t), lambda t: np.sin(40 * t) / 40),
        (lambda t: INPUTS[int(t / 0.1)], lambda t: np.append(0, 0.1 * INPUTS.cumsum())),
        (lambda t: np.sign(np.sin(t)), lambda t: np.arccos(np.cos(t))),
    ],
    ids=["fast", "switches at the samples", "switches between them"],
)
@pytest.mark.parametrize("alpha", [None, 1.5])
def test_forcing(force, integral, alpha):
    def model(a, s):
        noise = {"levy": ls.Stable(alpha), "jump": s} if alpha else {"diffusion": s}
        return ls.SDE(lambda t, x: a * force(t), **noise)

    law = ls.Stable(alpha) if alpha else ls.Stable(2, scale=0.5**0.5)
    pushes = np.diff(integral(0.1 * np.arange(401)))
    steps = 5 * pushes + 0.1 * law.sample(400, 0.1, seed=1)
    found = ls.fit(model, np.append(0, steps.cumsum()), 0.1, start={"a": 3, "s": 0.3})
    a, s = found.params.values()
    exact = law.logpdf((steps - a * pushes) / s, 0.1) - np.log(s)
    assert found.llf == pytest.approx(exact.sum(), abs=1)
    assert covers(found, {"a": 5, "s": 0.1})


def test_a_nonlinear_oscillator_with_noise_on_its_speed():
    def model(a, damping, sigma):
        return ls.SDE(lambda t, x: (x[1], a * x[0] - x[0] ** 3 - damping * x[1]), [0, sigma], dim=2)

    truth = {"a": 1, "damping": 0.5, "sigma": 0.7}
    x = ls.simulate(model(**truth), [1, 0], (0, 200), 1e-3, seed=1, scheme="splitting").x[0, ::500]
    found = ls.fit(model, x, 0.5, start={"a": 2, "damping": 1, "sigma": 1})
    assert covers(found, truth)
    assert not found.notes


def test_the_error_with_jumps_is_measured(record):
    def model(a, sigma):
        return ls.SDE(lambda t, x: a * x - x**3, levy=ls.Stable(1.7), jump=sigma)

    x = record(model(1, 0.5), 1.0, 0.4, 300)
    found = ls.fit(model, x, 0.4, start={"a": 1, "sigma": 0.5})
    with pytest.warns(ls.EstimateWarning, match="too coarse"):
        flow = ls.fit(model, x, 0.4, start=found.params, method="flow")
    assert found.method == "generator"
    assert abs(flow.llf - found.llf) < 2 * flow.llf_error < 20


def test_what_cannot_be_made_accurate_says_so(record):
    def model(k):
        drift = lambda t, x: (x[1], -k * x[0] - x[1])  # noqa: E731
        return ls.SDE(drift, [0.05, 0], ls.Stable(1.5), [0, 1], dim=2)

    with pytest.warns(ls.EstimateWarning, match="could not be made accurate"):
        found = ls.fit(model, record(model(1), [0, 0], 0.5, 200), 0.5, start={"k": 1})
    assert found.llf_error > 1
    assert not found.converged
    assert not any("not uniform" in note for note in found.notes)


def test_a_density_with_a_cusp_has_intervals():
    case, errors = CASES["variance gamma"], []
    for seed in range(4):
        dts = np.full(1500, 1 / 252)
        steps = case.law(0, dts, **case.truth).rvs(np.random.default_rng(seed))
        found = fit(case.model, np.append(0, steps.cumsum()), dts, case.truth)
        assert covers(found, case.truth)
        errors.append(found.bse["mu"])
    assert 0.03 < np.median(errors) < 0.12  # the estimates' own spread over 100 records is 0.07


@pytest.mark.parametrize("own", [0, 1])
def test_two_assets_that_jump_together(own):
    def model(rho, rate, a, b):
        laws = [ls.CompoundPoisson(rate, stats.norm()), ls.CompoundPoisson(0.1, 1.0)]
        g, c = np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]]), np.array([[a, 3], [b, 0]])
        return ls.SDE(0, g, laws[: 1 + own], c[:, : 1 + own], dim=2)

    truth = {"rho": 0.5, "rate": 0.2, "a": 3, "b": 4}
    x = ls.simulate(model(**truth), [0, 0], (0, 400), 1, seed=1).x[0]
    found = ls.fit(model, x, 1, start=truth)
    rho, rate, *c = found.params.values()
    exact = sum(
        stats.poisson.pmf(j, rate)
        * stats.poisson.pmf(k, 0.1 * own)
        * stats.multivariate_normal([3 * k, 0], [[1, rho], [rho, 1]] + j * np.outer(c, c)).pdf(
            np.diff(x, axis=0)
        )
        for j in range(10)
        for k in range(8)
    )
    assert found.llf == pytest.approx(np.log(exact).sum(), abs=1e-5)
    assert covers(found, truth)
    assert not found.notes


def test_a_stable_noise_shared_by_two_diffusions():
    x = np.random.default_rng(1).normal(size=(9, 2)).cumsum(axis=0)
    found = ls.fit(lambda g: ls.SDE(0, g, ls.Stable(1), [[1], [2]], dim=2), x, 1, start={"g": 1})
    z = np.linspace(-30, 30, 6001)[:, None, None]
    given = stats.norm.pdf(np.diff(x, axis=0), z * [1, 2], found.params["g"]).prod(axis=2)
    exact = np.log(0.01 * stats.cauchy.pdf(z.ravel()) @ given)
    assert found.llf == pytest.approx(exact.sum(), abs=1e-4)


def test_a_long_record_is_measured_on_a_sample(ou):
    noise = np.random.default_rng(1).normal(0, (-np.expm1(-0.6) / 2) ** 0.5, 60_000)
    x = signal.lfilter([1], [1, -np.exp(-0.3)], noise)
    found = ls.fit(ou, x, 0.3, start={"k": 2, "sigma": 2})
    slope = x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
    variance = np.mean((x[1:] - slope * x[:-1]) ** 2)
    sigma = np.sqrt(-2 * np.log(slope) / 0.3 * variance / (1 - slope**2))
    assert found.params["sigma"] == pytest.approx(sigma, abs=0.2 * found.bse["sigma"])

"""Each likelihood against a closed form, or against the laws taken one point at a time."""

import numpy as np
import pytest
from scipy import signal, stats

import levysde as ls
from levysde.inference.data.records import read_records
from levysde.inference.fitting.likelihood import TransitionLikelihood
from levysde.inference.fitting.transitions import transitions_of


def likelihood(sde, x, t, method="euler"):
    data = transitions_of(read_records(x, None, t, sde.dim), 0)
    of = TransitionLikelihood(lambda: sde, data, method, {}, {})
    with np.errstate(all="ignore"):
        return of.terms({}), of.residuals({})


def test_euler_is_least_squares(x):
    def model(a, b, sigma):
        return ls.SDE(lambda t, x: a + b * x, sigma)

    with pytest.warns(ls.EstimateWarning, match=r"an estimate by 1\.\d standard errors"):
        found = ls.fit(model, x, 0.05, start={"a": 0, "b": -9, "sigma": 4}, method="euler")
    design, n = np.column_stack([np.ones(1000), x[:-1]]) * 0.05, 1000
    (a, b), (squares,), *_ = np.linalg.lstsq(design, np.diff(x), rcond=None)
    sigma = np.sqrt(squares / n / 0.05)
    assert found.params == pytest.approx({"a": a, "b": b, "sigma": sigma}, abs=1e-5)
    covariance = squares / n * np.linalg.inv(design.T @ design)
    np.testing.assert_allclose(found.cov_params()[:2, :2], covariance, rtol=1e-3)
    assert found.bse["sigma"] == pytest.approx(sigma / np.sqrt(2 * n), rel=1e-3)
    assert found.llf == pytest.approx(-n / 2 * (1 + np.log(2 * np.pi * squares / n)))
    assert (found.nobs, found.aic) == (n, 6 - 2 * found.llf)
    assert found.bic == pytest.approx(3 * np.log(n) - 2 * found.llf)
    assert found.conf_int(0.1)["b"] == pytest.approx(
        stats.norm(b, found.bse["b"]).interval(0.9), 1e-4
    )
    expected = stats.norm.cdf(np.diff(x), design @ [a, b], sigma * 0.05**0.5)
    np.testing.assert_allclose(found.residuals, expected, atol=1e-5)


def test_the_flow_follows_a_stiff_drift_after_a_jump():
    x, dt = np.array([0.3, 1e4, 1.5, -40, -1.2, 0.1]), 0.25
    terms, _ = likelihood(
        ls.SDE(lambda t, x: -(x**3), levy=ls.Stable(1)), x, dt * np.arange(6), "flow"
    )
    m, end = x[:-1] / np.sqrt(1 + 2 * dt * x[:-1] ** 2), x[1:]
    r = end - m + dt / 2 * (end**3 - m**3)
    expected = stats.cauchy.logpdf(r, scale=dt) + np.log(1 + 1.5 * dt * end**2)
    np.testing.assert_allclose(terms, expected, atol=1e-3)


def test_the_flow_takes_each_step_at_its_own_time():
    t = np.array([2, 2.1, 2.4, 2.5, 2.9])
    x, dt = np.array([0.0, 0.3, -0.2, 0.5, 0.1]), np.diff(t)
    terms, _ = likelihood(ls.SDE(lambda t, x: np.cos(t), lambda t, x: t), x, t, "flow")
    expected = stats.norm.logpdf(np.diff(x), np.diff(np.sin(t)), (t[1:] - dt / 2) * np.sqrt(dt))
    np.testing.assert_allclose(terms, expected, atol=1e-5)


@pytest.mark.parametrize(
    ("law", "brownian", "uneven"),
    [
        (ls.Stable(1.5, 0.5, loc=1), 0, True),
        (ls.Stable(1.7), 1, True),
        (ls.NormalInverseGaussian(3, 1), 0, True),
        (ls.TemperedStable(1.2, (1, 2), 2), 1, False),
        (ls.CompoundPoisson(2, stats.norm(0.3, 0.5)).centered(), 1, True),
        (ls.Stable(2, loc=1), 1, True),
    ],
    ids=repr,
)
def test_noises_that_depend_on_the_state(law, brownian, uneven):
    rng = np.random.default_rng(1)
    x = rng.uniform(-0.8, 0.8, 13)
    x[[3, 7]] = (0, 0.5) if brownian else (0.1, 0.7)  # where one noise vanishes
    t = np.cumsum(rng.uniform(0.05, 0.2, 13) if uneven else np.full(13, 0.1))
    zero = 0.5 if law.activity_index else -2  # rare jumps alone would leave no density
    sde = ls.SDE(None, lambda t, x: brownian * (x - zero), law, lambda t, x: 2 * x)
    expected = []
    for start, r, dt in zip(x, np.diff(x), np.diff(t), strict=False):
        g, c = sde.diffusion(0, start), sde.jump(0, start)
        parts = [g * ls.Stable(2, scale=0.5**0.5)] * bool(g) + [c * law] * bool(c)
        expected.append([sum(parts).logpdf(r, dt), sum(parts).cdf(r, dt)])
    terms, residuals = likelihood(sde, x, t)
    errors = np.abs(np.column_stack([terms, residuals[0]]) - expected)
    assert np.median(errors[:, 0]) < 3e-4
    assert errors[:, 0].max() < 0.03  # where the Brownian core gives way to the tail
    assert errors[:, 1].max() < 3e-4


def test_a_table_agrees_with_its_law():
    law = ls.Stable(1.9, 0.3)
    x = np.cumsum(np.append(law.sample(2000, 0.1, seed=1), [0, 1e12]))
    terms, _ = likelihood(ls.SDE(levy=law), x, 0.1 * np.arange(x.size))
    np.testing.assert_allclose(terms, law.logpdf(np.diff(x), 0.1), atol=1e-6)


def test_noises_that_a_system_shares():
    x, t = np.random.default_rng(2).normal(size=(9, 2)), 0.1 * np.arange(9)
    g = np.array([[1, 0.5, 0.2], [-0.3, 2, 0]])
    terms, _ = likelihood(ls.SDE(diffusion=g, dim=2), x, t)
    normal = stats.multivariate_normal(cov=0.1 * g @ g.T)
    np.testing.assert_allclose(terms, normal.logpdf(np.diff(x, axis=0)))

    sde = ls.SDE(None, g[:, :1], ls.Stable(1), g[:, 1:2], dim=2)
    b, jumps = np.linalg.solve(g[:, :2], np.diff(x, axis=0).T)
    expected = stats.norm.logpdf(b, scale=0.1**0.5) + stats.cauchy.logpdf(jumps, scale=0.1)
    terms, residuals = likelihood(sde, x, t)
    np.testing.assert_allclose(terms, expected - np.log(np.linalg.det(g[:, :2])), atol=1e-6)
    np.testing.assert_allclose(residuals[1], stats.cauchy.cdf(jumps, scale=0.1))


def test_stratonovich_noise_adds_to_the_drift():
    x, t = np.array([1, 1.2, 0.9, 1.4]), 0.1 * np.arange(4)
    ito = ls.SDE(lambda t, x: 0.5 * 0.4**2 * x, lambda t, x: 0.4 * x)
    terms, _ = likelihood(ls.SDE(None, ito.diffusion, stratonovich=True), x, t, "flow")
    np.testing.assert_allclose(terms, likelihood(ito, x, t, "flow")[0])


def test_the_generator_is_exact_at_a_coarse_spacing(record, ou):
    x = record(ou(1, 0.5), 0.0, 1.0, 600)
    found = ls.fit(ou, x, 1.0, start={"k": 5, "sigma": 0.1}, method="generator")
    slope = x[1:] @ x[:-1] / (x[:-1] @ x[:-1])
    k, exact = (
        -np.log(slope),
        stats.norm(slope * x[:-1], np.mean((x[1:] - slope * x[:-1]) ** 2) ** 0.5),
    )
    sigma = exact.std()[0] * np.sqrt(2 * k / (1 - slope**2))
    assert found.params == pytest.approx({"k": k, "sigma": sigma}, rel=2e-3)
    assert found.llf == pytest.approx(exact.logpdf(x[1:]).sum(), abs=0.05)
    np.testing.assert_allclose(found.residuals, exact.cdf(x[1:]), atol=1e-3)
    with pytest.warns(ls.EstimateWarning, match='too coarse for method="flow".*"generator"'):
        ls.fit(ou, x, 1.0, start=found.params, method="flow")


def test_the_generator_at_uneven_times_beside_a_wall_that_is_reached():
    def exact(x, dt, sigma):
        scale = sigma**2 * -np.expm1(-2 * dt) / 8
        return stats.ncx2(0.32 / sigma**2, x * np.exp(-2 * dt) / scale, scale=scale)

    def model(sigma):
        return ls.SDE(
            lambda t, x: 2 * (0.04 - x), lambda t, x: sigma * np.sqrt(x), domain=(0, np.inf)
        )

    rng, x = np.random.default_rng(1), [0.04]
    for dt in (steps := rng.uniform(0.2, 0.8, 300)):
        x.append(exact(x[-1], dt, 0.5).rvs(random_state=rng))
    t = np.append(0, steps.cumsum())
    found = ls.fit(model, x, t=t, start={"sigma": 1}, method="generator")
    law = exact(np.array(x[:-1]), steps, found.params["sigma"])
    assert found.llf == pytest.approx(law.logpdf(x[1:]).sum(), abs=0.1)
    np.testing.assert_allclose(found.residuals, law.cdf(x[1:]), atol=2e-3)


def test_the_generator_after_a_huge_jump():
    def exact(k):
        return ls.Stable(1.5, scale=(-np.expm1(-0.75 * k) / (1.5 * k)) ** (1 / 1.5))

    noise = exact(1).sample(500, seed=1)
    noise[200] = 3000
    x = signal.lfilter([1], [1, -np.exp(-0.5)], noise)
    found = ls.fit(
        lambda k: ls.SDE(lambda t, x: -k * x, levy=ls.Stable(1.5)),
        x,
        0.5,
        start={"k": 1.5},
        method="generator",
    )
    k = found.params["k"]
    assert abs(k - 1) < 3 * found.bse["k"] < 0.01
    terms = exact(k).logpdf(x[1:] - np.exp(-k / 2) * x[:-1])
    assert found.llf == pytest.approx(terms.sum(), abs=0.5)
    assert "the flow's likelihood stands in" in found.notes[0]


@pytest.mark.parametrize(
    ("sde", "method", "reason"),
    [
        (ls.SDE(lambda t, x: -x), "flow", "no noise"),
        (ls.SDE(diffusion=[0, 1], dim=2), "flow", "Component 0 has no noise"),
        (ls.SDE(diffusion=[[1], [1]], dim=2), "flow", "too few noises"),
        (ls.SDE(diffusion=[[1, 1], [1, 1]], dim=2), "flow", "noise vanishes"),
        (ls.SDE(None, 1, ls.Stable(1.5), [[1, 1], [1, 2]], dim=2), "flow", "share 4 noises"),
        (ls.SDE(lambda t, x, past: -past(t - 1), 1), "auto", "takes past"),
        (ls.SDE(lambda t, x, mean: mean(x) - x, 1), "auto", "takes mean"),
        (ls.SDE(None, 1, domain=(-9, 9), boundary="periodic"), "auto", "boundary='periodic'"),
        (ls.SDE(lambda t, x: -x, [0, 1], dim=2), "auto", "Component 0 has no noise"),
        (ls.SDE(levy=ls.IsotropicStable(1.5, 2), dim=2), "flow", "jump together"),
        (ls.SDE(levy=ls.CompoundPoisson(1, stats.norm())), "flow", "no density"),
        (ls.SDE(levy=ls.CompoundPoisson(1, stats.norm())), "generator", "no density"),
        (ls.SDE(None, 1, ls.CompoundPoisson(1, stats.uniform())), "flow", '"generator"'),
        (ls.SDE(levy=ls.Gamma(50, rate=1)), "euler", "row .* density is 0"),
        (ls.SDE(diffusion=lambda t, x: x), "euler", "row 1 .* noise vanishes"),
        (ls.SDE(lambda t, x: np.log(x), 1), "euler", "row 1 .* drift is not finite"),
        (ls.SDE(lambda t, x: 50 * x, 1), "flow", 'not positive.*"generator"'),
        (ls.SDE(None, None, ls.Stable(1), lambda t, x: 2 + x, marcus=True), "flow", "Marcus"),
        (ls.SDE(None, 1, domain=(-9, 9), boundary="reflect"), "flow", "boundary='reflect'"),
        (ls.SDE(None, 1, events=[ls.Event(rate=1, then=lambda t, x: 0.0)]), "flow", "events"),
        (ls.SDE(lambda t, x: t, 1), "generator", "does not depend on t"),
        (ls.SDE(diffusion=1, dim=2), "generator", "scalar equation"),
        (ls.SDE(None, ls.per_path([1.0, 2.0])), "flow", "per_path"),
    ],
)
def test_refusals(x, sde, method, reason):
    data = x if sde.dim is None else np.column_stack([x, x[::-1]])
    with pytest.raises(ValueError, match=reason):
        ls.fit(lambda a: sde, data, 0.05, start={"a": 1}, method=method)

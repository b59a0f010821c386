"""Finding the top from far away, and saying what is wrong with it."""

import pickle

import numpy as np
import pytest
from scipy import stats

import levysde as ls


def stable(k, sigma, alpha):
    return ls.SDE(lambda t, x: -k * x, levy=ls.Stable(alpha), jump=sigma)


def merton(sigma, rate, size):
    return ls.SDE(lambda t, x: -x, sigma, ls.CompoundPoisson(rate, stats.norm(0, size)))


def tiny(k, m, sigma):
    return ls.SDE(lambda t, x: k * (m - x), sigma)


def forced(k, force, sigma):
    return ls.SDE(lambda t, x: force * np.sin(t) - k * x, lambda t, x: sigma * np.sqrt(1 + x * x))


def coupled(damping, sigma, alpha):
    def drift(t, x):
        return -x[0], -x[0] - damping * x[1]

    return ls.SDE(drift, [sigma, 0], ls.Stable(alpha), [0, 0.3], dim=2)


@pytest.mark.parametrize(
    ("model", "x0", "truth", "start"),
    [
        (stable, 0, {"k": 1, "sigma": 0.5, "alpha": 1.5}, (10, 0.05, 0.15)),
        (stable, 0, {"k": 1, "sigma": 0.5, "alpha": 1.5}, (0.1, 5, 2)),
        (merton, 0, {"sigma": 0.3, "rate": 1, "size": 0.5}, (3, 10, 0.05)),
        (tiny, 3e-8, {"k": 1, "m": 3e-8, "sigma": 1e-9}, (10, 3e-7, 1e-10)),
        (forced, 0, {"k": 1, "force": 2, "sigma": 0.3}, (10, 0, 3)),
        (coupled, [0, 0], {"damping": 1, "sigma": 0.2, "alpha": 1.6}, (10, 2, 1)),
    ],
)
def test_from_a_start_that_is_far_off(record, model, x0, truth, start):
    data = record(model(**truth), x0, 0.05, 2000)
    found = ls.fit(model, data, 0.05, start=dict(zip(truth, start, strict=True)))
    assert found.converged
    for name, value in truth.items():
        assert abs(found.params[name] - value) < 3.5 * found.bse[name] < 0.7 * value
    assert found.residuals.shape == data[1:].shape
    assert not found.notes


def test_a_level_that_dwarfs_the_noise(x):
    plain = ls.fit(tiny, x, 0.05, start={"k": 1, "m": 0, "sigma": 1})
    found = ls.fit(tiny, x + 1e9, 0.05, start={"k": 0.1, "m": 1e8, "sigma": 0.05})
    assert found.llf == pytest.approx(plain.llf, abs=0.01)
    assert found.bse == pytest.approx(plain.bse, rel=0.05)


def test_a_python_callback_gives_the_same_fit(x, ou):
    def slow(k, sigma):
        return ls.SDE(lambda t, x: -k * np.nextafter(x, x), sigma)

    with pytest.warns(ls.SlowModelWarning) as caught:
        found = ls.fit(slow, x, 0.05, start={"k": 2, "sigma": 1})
    assert len(caught) == 1
    assert found.params == pytest.approx(ls.fit(ou, x, 0.05, start=found.params).params, 1e-4)


def test_an_estimate_on_a_bound(x, ou):
    seen = []

    def model(k, sigma):
        seen.append(k)
        return ou(k, sigma)

    with pytest.warns(ls.EstimateWarning, match="On a bound.*: k"):
        found = ls.fit(model, x, 0.05, start={"k": 0.2, "sigma": 1}, bounds={"k": (0.1, 0.3)})
    assert (found.params["k"], found.on_bound, found.converged) == (0.3, ("k",), True)
    assert np.isnan([found.bse["k"], *found.conf_int()["k"]]).all()
    assert found.bse["sigma"] == pytest.approx(0.5 / 2000**0.5, rel=0.1)
    assert 0.1 <= min(seen) <= max(seen) <= 0.3


def test_a_value_that_the_model_refuses_is_a_bound():
    steps = np.random.default_rng(1).uniform(-1, 1, 500)  # with tails lighter than any stable law's
    with pytest.warns(ls.EstimateWarning, match="On a bound.*: alpha"):
        found = ls.fit(
            lambda sigma, alpha: stable(0, sigma, alpha),
            np.cumsum(steps),
            1,
            start={"sigma": 1, "alpha": 1.5},
        )
    assert found.params == {
        "sigma": pytest.approx(np.mean(steps[1:] ** 2 / 2) ** 0.5, 1e-4),
        "alpha": 2,
    }


@pytest.mark.parametrize(
    ("rate", "lost"),
    [(lambda a, b: a * b, ("a", "b")), (lambda a, b: a + b, ("a", "b")), (lambda a, b: a, ("b",))],
)
def test_parameters_that_the_data_cannot_tell_apart(x, ou, rate, lost):
    plain = ls.fit(ou, x, 0.05, start={"k": 1, "sigma": 1})
    with pytest.warns(ls.EstimateWarning, match=f"tell apart: {', '.join(lost)}\\."):
        found = ls.fit(lambda a, b, s: ou(rate(a, b), s), x, 0.05, start={"a": 2, "b": 3, "s": 1})
    assert found.undetermined == lost
    assert np.isnan([found.bse[name] for name in lost]).all()
    assert (found.llf, found.bse["s"]) == pytest.approx((plain.llf, plain.bse["sigma"]), 1e-3)


@pytest.mark.parametrize("ratio", [0.7, 0.8, 0.9, 0.95])
@pytest.mark.parametrize("n", [30, 50, 200])
def test_a_likelihood_with_no_top(ratio, n):
    exact = ratio ** np.arange(float(n))
    with pytest.warns(ls.EstimateWarning) as caught:
        found = ls.fit(tiny, exact, 0.1, start={"k": 2, "m": 1, "sigma": 1}, method="euler")
    assert not found.converged
    assert np.isnan(found.cov_params()).all()
    assert "did not converge" in str(caught[0].message)
    assert "did not converge" in repr(found)


def test_the_summary_says_when_the_model_is_wrong(record, x, ou):
    def notes(data):
        return ls.fit(ou, data, 0.05, start={"k": 1, "sigma": 1}).summary()

    assert "not uniform" in notes(record(stable(1, 0.5, 1.5), 0, 0.05, 1000))
    assert "are autocorrelated" in notes(x + np.random.default_rng(1).normal(0, 0.1, x.size))
    assert "cluster:" in notes(x * np.linspace(0.2, 2, x.size))
    assert "tied" in notes(x.round(1))
    assert notes(x).splitlines()[-1].startswith("  clustering")


def test_warnings_about_the_method(x, record, ou):
    with pytest.warns(ls.EstimateWarning, match='too coarse for method="euler".*"generator"'):
        ls.fit(ou, x[::5], 0.25, start={"k": 1, "sigma": 1}, method="euler")
    t = 0.05 * np.arange(x.size) + 30 * (np.arange(x.size) >= 600)
    with pytest.warns(ls.EstimateWarning, match='in 1 step.* row 600 .*"generator"'):
        ls.fit(ou, x, t=t, start={"k": 1, "sigma": 1}, method="flow")
    with pytest.warns(ls.EstimateWarning, match='too coarse for method="flow"'):
        ls.fit(
            lambda s: ls.SDE(lambda t, x: -np.sign(x), s), x, 0.05, start={"s": 1}, method="flow"
        )


def test_progress_and_interruption(x, ou, capsys):
    ls.fit(ou, x, 0.05, start={"k": 1, "sigma": 1}, progress=True)
    assert "100%" in capsys.readouterr().err
    calls = iter(range(30, -1, -1))

    def interrupted(k, sigma):
        if not next(calls):
            raise KeyboardInterrupt
        return ou(k, sigma)

    with pytest.raises(KeyboardInterrupt):
        ls.fit(interrupted, x, 0.05, start={"k": 1, "sigma": 1})


def test_the_result_is_pickled_and_plotted(x, ou):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    found = pickle.loads(pickle.dumps(ls.fit(ou, x, 0.05, start={"k": 1, "sigma": 1})))
    assert found.sde.diffusion == found.params["sigma"]
    _, (ax, _) = pyplot.subplots(1, 2)
    assert found.plot(ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), x)
    drift = found.plot().figure.axes[1]
    (line,) = (line for line in drift.lines if line.get_label() == "fitted drift")
    np.testing.assert_allclose(line.get_ydata(), -found.params["k"] * line.get_xdata())
    pyplot.close("all")


def test_the_plot_allows_for_a_skewed_law(record):
    pyplot = pytest.importorskip("matplotlib.pyplot")

    def model(k):
        return ls.SDE(lambda t, x: -k * x, levy=ls.Stable(1.3, 0.8))

    drift = (
        ls.fit(model, record(model(1), 0, 0.05, 2000), 0.05, start={"k": 1}).plot().figure.axes[1]
    )
    seen = drift.containers[0].lines[0].get_ydata()
    fitted, expected = (line.get_ydata() for line in drift.lines[-2:])
    assert abs(np.median(seen - expected)) < 0.2 * abs(np.median(seen - fitted))
    pyplot.close("all")

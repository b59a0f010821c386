"""Circles, and walls that differ from side to side, against closed forms."""

import numpy as np
import pytest
from numpy import inf, pi
from scipy import integrate, special, stats

import levysde as ls
from levysde import SDE

X = np.linspace(0, 2 * pi, 41)


def on_circle(*coefficients, **options):
    return SDE(*coefficients, **{"domain": (0, 2 * pi), "boundary": "periodic", **options})


def from_waves(coefficient, x, count=400):
    """The density whose E exp(i k X) is given."""
    k = np.arange(1, count)
    return (1 + 2 * (np.exp(-1j * np.outer(x, k)) @ coefficient(k)).real) / (2 * pi)


@pytest.mark.parametrize(("tilt", "heat"), [(0.5, 0.5), (1.5, 0.05), (0.9, 0.02)])
def test_the_tilted_washboard(tilt, heat):
    law = ls.stationary_density(on_circle(lambda t, x: tilt - np.sin(x), (2 * heat) ** 0.5))

    def weight(x):
        def ahead(y):
            return np.exp((np.cos(x) - np.cos(x + y) - tilt * y) / heat)

        return integrate.quad(ahead, 0, 2 * pi, epsabs=0, epsrel=1e-11)[0]

    total = integrate.quad(weight, 0, 2 * pi, epsabs=0)[0]
    truth = np.array([weight(x) for x in X]) / total
    speed = 2 * pi * heat * -np.expm1(-2 * pi * tilt / heat) / total
    assert law.converged and law.pdf(X) == pytest.approx(truth, abs=1e-6 * truth.max())
    assert law.expect(lambda x: tilt - np.sin(x)) == pytest.approx(speed, abs=1e-6)
    assert law.cdf(2) == pytest.approx(integrate.quad(weight, 0, 2)[0] / total, abs=1e-6)
    assert law.cdf(law.ppf([0, 0.01, 0.6, 1])) == pytest.approx([0, 0.01, 0.6, 1], abs=1e-9)


def test_a_narrow_peak_on_the_seam():
    law = ls.stationary_density(on_circle(lambda t, x: -np.sin(x), 0.02))
    x = np.array([0, 0.02, 2 * pi - 0.01])
    assert law.pdf(x) == pytest.approx(stats.vonmises.pdf(x, 5000), rel=1e-5)
    assert np.cos(law.modes) == pytest.approx([1])
    assert law.plot().lines


def test_a_drift_that_steps_at_the_seam():
    law = ls.stationary_density(on_circle(lambda t, x: pi - x, 2.0))
    truth = stats.truncnorm(-pi / 2**0.5, pi / 2**0.5, pi, 2**0.5)
    assert law.converged and law.pdf(X) == pytest.approx(truth.pdf(X), abs=1e-6)


@pytest.mark.parametrize(
    "law",
    [ls.Stable(1.5, 0.7), ls.Stable(0.8), ls.Stable(1, 0.5), ls.Gamma(9, rate=3)],
    ids=repr,
)
def test_wrapped_laws(law):
    found = ls.transient_density(on_circle(0.3, levy=law, jump=-0.7), 7.0, (0, 1), save_at=1)
    truth = from_waves(lambda k: np.exp(7.3j * k + law.exponent(-0.7 * k)), X)
    assert found.converged and found.pdf(X)[0] == pytest.approx(truth, abs=1e-6)
    assert found.survival == [1]


def test_cauchy_noise_in_a_cosine_well_gives_the_wrapped_cauchy_law():
    law = ls.stationary_density(on_circle(lambda t, x: -np.sin(x), levy=ls.Stable(1), jump=0.2))
    assert law.pdf(X) == pytest.approx(from_waves(lambda k: (1.04**0.5 - 0.2) ** k, X), abs=1e-6)


def test_a_jump_that_varies_changes_the_clock():
    def size(t, x):
        return 2 + np.cos(x)

    law = ls.stationary_density(on_circle(levy=ls.Stable(1), jump=size))
    assert law.pdf(X) == pytest.approx(3**0.5 / (2 * pi) / size(0, X), abs=1e-6)
    with pytest.raises(ValueError, match=r"periodic .* marcus"):
        ls.stationary_density(on_circle(levy=ls.Stable(1), jump=size, marcus=True))


@pytest.mark.parametrize("marks", [None, stats.norm(9, 0.5)])
def test_events_wrap(marks):
    then = (lambda t, x, z: x + z) if marks else (lambda t, x: x + 9)
    sde = on_circle(None, 0.5, events=ls.Event(rate=2, then=then, marks=marks))
    found = ls.transient_density(sde, 1.0, (0, 1), save_at=1, tol=1e-4)

    def wave(k):
        return np.exp(1j * k - k**2 / 8 + 2 * np.expm1(9j * k - bool(marks) * k**2 / 8))

    assert found.pdf(X)[0] == pytest.approx(from_waves(wave, X), abs=1e-4)


def test_a_pendulum_has_boltzmann_s_law():
    sde = SDE(
        lambda t, x: [x[1], -np.sin(x[0]) - x[1]],
        [0, 1],
        dim=2,
        domain=([0, -inf], [2 * pi, inf]),
        boundary=["periodic", None],
    )
    law, points = ls.stationary_density(sde), np.c_[X, np.cos(3 * X)]
    truth = stats.vonmises.pdf(X, 2) * stats.norm.pdf(points[:, 1], scale=0.5**0.5)
    assert law.converged and law.pdf(points) == pytest.approx(truth, abs=1e-3 * truth.max())
    assert law.expect(lambda x: np.cos(x[0])) == pytest.approx(special.i1(2) / special.i0(2), 1e-3)
    angles = law.sample(2000, seed=1)[:, 0]
    assert stats.kstest(angles, lambda x: law.cdf(np.c_[x, x])[:, 0]).pvalue > 1e-3


def test_a_torus():
    sde = on_circle(lambda t, x: [-np.sin(x[0]), 1.0], [1, 0], ls.Stable(1), [0, 1], dim=2)
    law = ls.stationary_density(sde)
    assert law.pdf(np.c_[X, X]) == pytest.approx(stats.vonmises.pdf(X, 2) / (2 * pi), abs=1e-4)


def test_exits():
    assert ls.exit_problem(on_circle(None, 1), (1, 4)).mean_time(2) == pytest.approx(2)
    tube = SDE(None, 1, dim=2, domain=([0, -inf], [1, inf]), boundary="periodic")
    exits = ls.exit_problem(tube, ([-inf, -1], [inf, 1]))
    assert exits.mean_time([[0, 0], [7.3, 0.5]]) == pytest.approx([1, 0.75], rel=1e-3)
    for sde, region in (on_circle(None, 1), (-inf, 4)), (on_circle(levy=ls.Stable(1)), (1, 4)):
        with pytest.raises(ValueError, match="periodic component"):
            ls.exit_problem(sde, region)


def test_each_side_has_its_own_wall():
    def walled(*boundary):
        return SDE(None, 1, domain=(0, 1), boundary=boundary)

    k = np.arange(1, 40, 2)
    inside = (
        4 / pi * np.sum((-1.0) ** (k // 2) / k * np.cos(k * pi / 8) * np.exp(-((k * pi) ** 2) / 8))
    )
    held = ls.transient_density(walled("reflect", "absorb"), 0.25, (0, 1), save_at=1)
    assert held.survival == pytest.approx([1]) and held.cdf(1 - 1e-6) == pytest.approx(
        [inside], 1e-5
    )
    with pytest.warns(ls.EstimateWarning, match="leave the domain"):
        lost = ls.transient_density(walled("fail", "reflect"), 0.75, (0, 1), save_at=1)
    assert lost.survival == pytest.approx([inside], abs=1e-6)


def test_the_time_of_absorption_needs_a_region():
    sde, options = SDE(None, 1, domain=(-inf, 1), boundary="absorb"), dict(save_at=1, tol=1e-3)
    with pytest.warns(UserWarning, match="region that ends at that wall"):
        assert not ls.transient_density(sde, 0, (0, 1), **options).exit_density.any()
    found = ls.transient_density(sde, 0, (0, 1), region=(-inf, 1), **options)
    assert found.exit_density[0] == pytest.approx([0, stats.norm.pdf(1)], abs=1e-3)


def test_what_sampling_takes_otherwise_is_refused():
    hopping = on_circle(None, 1, events=ls.Event(rate=1, then=lambda t, x: x + 4))
    with pytest.raises(ValueError, match="circle that has events"):
        ls.exit_problem(hopping, (0, 2 * pi))
    hidden = SDE(0.5, 0.5, domain=(0, inf), boundary="truncate")
    jumpy = SDE(1.0, levy=ls.Stable(1.5), domain=(0, inf), boundary="truncate")
    for sde in hidden, jumpy:
        with pytest.raises(ValueError, match="pass the one at 0"):
            ls.exit_problem(sde, (-1, 2))
    assert ls.exit_problem(hidden, (0, 2)).probability(1, (2, inf)) == pytest.approx(
        1 / (1 + np.exp(-4))
    )


def test_jumps_away_from_a_truncating_wall():
    shots = SDE(
        lambda t, x: -x,
        levy=ls.CompoundPoisson(2, stats.expon()),
        domain=(0, inf),
        boundary="truncate",
    )
    assert ls.stationary_density(shots, tol=1e-3).cdf(1) == pytest.approx(
        stats.gamma.cdf(1, 2), abs=1e-3
    )

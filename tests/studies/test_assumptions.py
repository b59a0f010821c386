import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize
from tests.uncompiled import in_batches, one_by_one

import levysde as ls
from levysde.paper.orders import weierstrass

INF = math.inf
TEMPERED = ls.TemperedStable(1.3)


def check(drift=None, *terms, t_span=(0, 1), box=None, **options):
    return ls.check_assumptions(ls.SDE(drift, *terms, **options), t_span, box=box)


def failing(found):
    return {name for name, verdict in found.verdicts.items() if not verdict.holds}


@pytest.fixture(scope="module")
def fourth():
    return ls.check_assumptions(ls.paper.example4(), (0, 10))


def test_example_4_meets_every_assumption(fourth):
    assert (fourth.one_sided_lipschitz, fourth.diffusion_lipschitz, fourth.growth) == (-5, 1, 4)
    assert fourth.ergodic is True
    assert (fourth.time_holder, fourth.guaranteed_order, fourth.max_dt) == ((1, 1), 0.5, INF)
    assert failing(fourth) == set()


def test_example_1_has_an_order_but_is_not_ergodic():
    found = ls.check_assumptions(ls.paper.example1(), (0, 1))
    c = 2**0.2
    worst = -((c / 20) ** (1 / 3))
    assert found.one_sided_lipschitz == pytest.approx(-1.5 * c * worst, rel=1e-8)
    assert round(found.one_sided_lipschitz, 3) == 0.665
    assert found.verdicts["one_sided_lipschitz"].point == pytest.approx((0, worst), abs=1e-4)
    assert found.diffusion_lipschitz == pytest.approx(4 * 2**0.8)
    assert (found.growth, found.time_holder, found.guaranteed_order) == (8, (0.2, 0.4), 0.2)
    assert found.max_dt == 1 / found.one_sided_lipschitz
    assert found.ergodic is False
    assert found.moment_bound(0.01) == found.contraction(1) == INF


def test_the_moment_bound_is_the_best_of_its_family(fourth):
    variance = 4 * 2 * math.gamma(2 - 1.3)
    best = optimize.minimize_scalar(
        lambda e: (25 + variance + 9 * (1 + 1 / e)) / (9 - (1 + e)), bounds=(0, 8)
    )
    assert fourth.moment_bound(0.01) == pytest.approx(best.fun)


@pytest.mark.parametrize("dt", [0.01, 0.5])
@pytest.mark.parametrize(
    ("sde", "x0"),
    [
        (ls.paper.example4(), 10),
        # These break the bound as the paper prints it: by the noise's variance, by its mean, and
        # by the cross term of |g|^2.
        (ls.SDE(lambda t, x: -5 * x, levy=TEMPERED, jump=[3, 4], dim=2), [0, 0]),
        (ls.SDE(lambda t, x: -x, levy=ls.CompoundPoisson(3, 1.0)), 0),
        (ls.SDE(lambda t, x: 1 - 5 * x, lambda t, x: x + 10), 0),
    ],
)
@pytest.mark.filterwarnings("ignore:The equation has .* too fast")  # the step is long on purpose
def test_second_moments_stay_under_the_bound(sde, x0, dt):
    bound = ls.check_assumptions(sde, (0, 10)).moment_bound(dt)
    final = ls.simulate(sde, x0, (0, 10), dt, n_paths=5000, save_at=10, seed=1).final
    assert bound / 20 < np.sum(final**2) / 5000 < bound


@pytest.mark.parametrize("dt", [0.01, 0.2])
def test_coupled_paths_contract_as_promised(fourth, dt):
    a, b = (
        ls.simulate(ls.paper.example4(), x0, (0, 1), dt, n_paths=4000, seed=1).x
        for x0 in (-0.5, 0.5)
    )
    gaps = np.mean((a - b) ** 2, axis=0)
    assert fourth.contraction(dt) == pytest.approx((1 + dt) / (1 + 10 * dt))
    assert (gaps <= fourth.contraction(dt) ** np.arange(len(gaps))).all()
    assert gaps[1] > fourth.contraction(dt) ** 3


@pytest.mark.parametrize(
    ("drift", "k3", "growth"),
    [
        (None, 0, 0),
        (lambda t, x: -(x**3), 0, 4),
        (lambda t, x: x**3, INF, 4),
        (lambda t, x: 1e9 * (x - 1e18 * x**3), 1e9, 4),
        (lambda t, x: -1e-12 * x, -1e-12, 0),
        (lambda t, x: -((x - 31.415) ** 3) + x, 1, 4),
        (lambda t, x: 1 - np.cos(x), 1, 0),
        (lambda t, x: x * np.sin(x), INF, 2),
        (lambda t, x: x * np.log(1 + x**2), INF, pytest.approx(0.1, abs=0.1)),
        (lambda t, x: -np.exp(x), 0, INF),
        (lambda t, x: -abs(x), 1, 0),
        (lambda t, x: -np.sign(x), 0, INF),
        (lambda t, x: 0.01 * np.sign(x - 5) - x**3, INF, INF),
        (lambda t, x: ls.signed_power(x - 1, 0.5), INF, INF),
        (lambda t, x: -ls.signed_power(x, 0.5) - x / 2, -0.5, INF),
        (lambda t, x: 1 / x, INF, INF),
        (lambda t, x: np.exp(-1e4 * (x - 3) ** 2), 100 * math.sqrt(2 / math.e), 0),
        (lambda t, x: np.sin(7.7 * t) * x, 1, 0),
        (lambda t, x: x - x**3 if one_by_one(x) > 0 else -x, 1, 4),
        (lambda t, x: -np.interp(in_batches(x), [0, 1], [0, 1]) - 2 * x, -2, 0),
        (lambda t, x: -math.exp(one_by_one(x)), 0, INF),
        (lambda t, x: 5 - 5 * one_by_one(x) - x**3, -5, 4),
        (lambda t, x: 1 - one_by_one(x) ** 3, 0, 4),
        (lambda t, x: 1000 + one_by_one(x) - x**3, 1, 4),
    ],
)
def test_scalar_drifts(drift, k3, growth):
    found = check(drift)
    assert found.one_sided_lipschitz == pytest.approx(k3, rel=1e-5, abs=0)
    assert found.growth == growth
    assert (found.guaranteed_order is None) == (INF in (k3, growth))


def test_the_verdict_points_at_a_jump():
    found = check(lambda t, x: 0.01 * np.sign(x - 5) - x**3)
    assert found.verdicts["one_sided_lipschitz"].point[1] == pytest.approx(5)
    assert found.max_dt == 0
    assert "x = 5" in repr(found)


@pytest.mark.parametrize(
    ("forcing", "exponent"),
    [
        (lambda t: abs(t - 0.3137) ** 0.3, 0.3),
        (lambda t: t**0.7 + t / 10, 0.7),
        (lambda t: 1.0 * (t > 0.41), 0),
        (lambda t: 1 if t > 0.41 else 0, 0),
        (lambda t: np.sin(1000 * t), 1),
        (weierstrass, 0.2),
    ],
)
def test_holder_exponents_in_time(forcing, exponent):
    found = check(lambda t, x: forcing(t) - x, 1)
    assert found.time_holder == pytest.approx((exponent, 1), abs=0.011)
    assert found.guaranteed_order == (min(found.time_holder[0], 0.5) if exponent else None)
    assert failing(found) == {"autonomous"} | (set() if exponent else {"time_holder"})


@pytest.mark.parametrize("prepare", [lambda x: x, lambda x: np.array([float(v) for v in x])])
def test_a_system_compiled_and_not(prepare):
    a, b = np.array([[-3.0, 4], [0, -2]]), np.array([[0.1, 0.3], [0.2, 0]])
    found = check(lambda t, x: a @ prepare(x) - (x @ x) * x + 1, lambda t, x: b @ x + 1, dim=2)
    assert found.one_sided_lipschitz == pytest.approx(np.linalg.eigvalsh(a + a.T)[-1] / 2)
    assert found.diffusion_lipschitz == pytest.approx(np.linalg.norm(b, 2) ** 2, rel=1e-5)
    assert found.growth == 4


def test_coupled_systems():
    # The top eigenvalue stays -1 while the Jacobian's entries reach 1e13.
    tied = check(lambda t, x: np.array([-1, 1]) * (x[0] - x[1]) ** 3 - x, dim=2)
    assert tied.one_sided_lipschitz == -1
    chain = check(lambda t, x: np.roll(x, 1) + np.roll(x, -1) - 3 * x - x**3, 1, dim=12)
    assert (chain.one_sided_lipschitz, chain.ergodic) == (-1, True)


def test_a_box_bounds_the_search():
    duffing = ls.models.duffing()
    assert ls.check_assumptions(duffing, (0, 1)).one_sided_lipschitz == INF
    inside = ls.check_assumptions(duffing, (0, 1), box=([-2, -9], [2, 9]))
    assert inside.one_sided_lipschitz == pytest.approx(math.hypot(5, 0.25) - 0.25)
    assert ls.check_assumptions(ls.paper.example4(), (0, 1), box=(1, 10)).one_sided_lipschitz == -8


def test_the_domain_is_respected_and_missing_values_are_reported():
    terms = lambda t, x: 1 / x - x, lambda t, x: np.sqrt(x)
    inside = check(*terms, domain=(0, INF))
    assert (inside.one_sided_lipschitz, inside.diffusion_lipschitz, inside.growth) == (-1, INF, INF)
    assert inside.verdicts["defined"] and "only if paths stay" in repr(inside)
    assert "NaN at" in repr(check(*terms))


@pytest.mark.parametrize("drift", [lambda t, x: -x - x**1.5, lambda t, x: np.sqrt(-1 - x * x)])
def test_nothing_follows_where_a_coefficient_has_no_value(drift):
    found = check(drift, 1)
    assert failing(found) == {"defined"} and found.verdicts["defined"].point[1] < 1
    assert (found.ergodic, found.guaranteed_order) == (False, None)
    assert found.contraction(0.1) == found.moment_bound(0.1) == INF


def test_a_removable_singularity_at_the_origin_counts_as_defined():
    assert check(lambda t, x: np.sin(x) / x - 2 * x, 1).verdicts["defined"]


@pytest.mark.parametrize(
    ("options", "broken", "ergodic", "order"),
    [
        ({"levy": TEMPERED}, set(), True, 0.5),
        ({"levy": ls.Stable(1.5)}, {"noise_moments", "centred"}, False, None),
        ({"levy": ls.Stable(1.5), "jump": 0}, set(), True, 0.5),
        ({"levy": ls.Gamma(1, rate=1)}, {"centred"}, False, 0.5),
        ({"levy": TEMPERED, "jump": lambda t, x: x}, {"form"}, False, None),
        ({"diffusion": lambda t, x: x, "stratonovich": True}, {"form"}, False, None),
        ({"diffusion": lambda t, x: 2 * x}, {"diffusion_lipschitz"}, False, 0.5),
        ({"diffusion": lambda t, x: x**2}, {"diffusion_lipschitz", "khasminskii"}, False, None),
    ],
)
def test_conditions_on_the_noise(options, broken, ergodic, order):
    found = check(lambda t, x: -2 * x, **options)
    assert (failing(found), found.ergodic, found.guaranteed_order) == (broken, ergodic, order)
    assert math.isfinite(found.moment_bound(0.1)) == (broken <= {"centred"})


def test_the_result_pickles_prints_and_plots(fourth):
    copy = pickle.loads(pickle.dumps(fourth))
    assert (repr(copy), copy.moment_bound(0.1)) == (repr(fourth), fourth.moment_bound(0.1))
    assert "numerical evidence" in repr(fourth)
    ax = Figure().subplots()
    assert fourth.plot(ax) is ax
    assert ax.lines[0].get_ydata().max() == -5


def test_bad_arguments(fourth):
    with pytest.raises(TypeError, match="sde must be an SDE"):
        ls.check_assumptions(abs, (0, 1))
    with pytest.raises(ValueError, match="t_span must run forward"):
        check(t_span=(1, 0))
    with pytest.raises(ValueError, match="box must be"):
        check(box=(1, 0))
    with pytest.raises(ValueError, match="box must overlap"):
        check(box=(-2, -1), domain=(0, INF))
    with pytest.raises(ValueError, match="at most 200"):
        check(dim=201)
    for method in fourth.contraction, fourth.moment_bound:
        with pytest.raises(ValueError, match="dt must be positive"):
            method(-1)


def test_events_void_the_guarantees():
    blows_up = ls.SDE(lambda t, x: -3 * x, 1.0, events=[ls.Event(rate=5, then=lambda t, x: 9 * x)])
    found = ls.check_assumptions(blows_up, (0, 1))
    assert not found.ergodic and found.guaranteed_order is None

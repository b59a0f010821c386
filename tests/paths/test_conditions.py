"""An event or an exit depends on the set that a condition describes, and not on its spelling."""

import functools
import math

import numpy as np
import pytest
from scipy import stats

import levysde as ls

BROWNIAN = ls.SDE(diffusion=1.0)


def fired(when, dt=0.125, n_paths=4000, dim=None, dB=None, **equation):
    sde = ls.SDE(None, 1.0, dim=dim, events=[ls.Event(when=when)], **equation)
    x0 = np.zeros(dim or ())
    sol = ls.simulate(sde, x0, (0, 1), dt, n_paths=n_paths, save_at=1, seed=1, dB=dB)
    return sol.event_counts[:, 0]


def near(values, truth, bias=0.0):
    return abs(np.mean(values) - truth) < 4 * np.std(values) / len(values) ** 0.5 + bias


@pytest.mark.parametrize(
    "never",
    [
        lambda t, x: x > 0.5 and t > 5,
        lambda t, x: (x > 0.5) & (t > 5),
        lambda t, x: x > 0.5 and x < 0.4,
        lambda t, x: x > 0.5 and not x > 0.5,
        lambda t, x: not (x < 0.5 or 2 * x >= 1),
        lambda t, x: not (np.exp(x) < 2 or x >= math.log(2)),
        lambda t, x: x > 0.5 and t > 1,
    ],
)
def test_an_empty_set_is_never_met(never):
    assert not fired(never).any()


@pytest.mark.parametrize(
    "region",
    [
        lambda t, x: -1 < x < 0.6 or 0.4 < x < 2,
        lambda t, x: ((x > -1) & (x < 0.5)) | ((x >= 0.5) & (x < 2)),
        lambda t, x: x < 2 if x > 0 else x > -1,
        lambda t, x: (x + 1) * (2 - x) > 0,
        lambda t, x: abs(x - 0.5) < 1.5,
        lambda t, x: int(x > -1) + int(x < 2) == 2,
        lambda t, x: np.sign(x + 1) > np.sign(x - 2),
        lambda t, x: np.minimum(x + 1, 2 - x) > 0,
    ],
)
def test_every_spelling_of_an_interval_has_the_same_exits(region):
    plain, found = (
        ls.first_exit(BROWNIAN, 0.0, r, 0.02, t_max=50, n_paths=3000, seed=1, check_step=False)
        for r in (lambda t, x: -1 < x < 2, region)
    )
    assert near(found.times, 2.01)
    np.testing.assert_array_equal(found.times, plain.times)
    np.testing.assert_allclose(found.states, np.where(plain.states > 0, 2, -1), atol=1e-6)


@pytest.mark.parametrize(
    "thin",
    [
        lambda t, x: 1 < x < 1.002,
        lambda t, x: (x - 1.001) ** 2 < 1e-6,
        lambda t, x: 1000 * abs(x - 1.001) - 1 < 0,
        lambda t, x: math.e < np.exp(x) < 1.001 * math.e,
        lambda t, x: np.floor(x) >= 1,
        lambda t, x: 2 * np.maximum(x - 1, 0) > 0,
        lambda t, x: 1 / (x - 1) > 0,
    ],
)
def test_a_path_cannot_step_over_a_set(thin):
    np.testing.assert_array_equal(fired(thin, 0.05) > 0, fired(lambda t, x: x > 1, 0.05) > 0)


def test_the_first_of_several_edges_is_where_it_leaves():
    found = ls.first_exit(
        BROWNIAN,
        0.0,
        lambda t, x: -1 < x < 1 or 1.01 < x < 1.02,
        0.05,
        t_max=50,
        n_paths=2000,
        seed=1,
        check_step=False,
    )
    np.testing.assert_allclose(abs(found.states), 1, atol=1e-9)


def test_a_window_in_time_opens_when_it_says():
    assert near(fired(lambda t, x: x > 0.5 and t >= 1) > 0, stats.norm.sf(0.5))
    for window in (lambda t, x: 0.3 < t < 0.31), (lambda t, x: abs(t - 0.5) < 0.05):
        assert (fired(window, n_paths=3) == 1).all()
    assert fired(lambda t, x: abs(t - 0.5) < 0.001 and x > -9, n_paths=100).max() == 1


def test_a_set_behind_a_wall_is_out_of_reach_and_the_wall_is_not():
    walls = {"domain": (-np.inf, 1), "boundary": "reflect"}
    assert not fired(lambda t, x: x > 1, **walls).any()
    for on_it in (lambda t, x: x >= 1), (lambda t, x: x == 1):
        assert near(fired(on_it, **walls) > 0, 2 * stats.norm.sf(1))


def test_equality_on_a_continuous_path_warns():
    with pytest.warns(UserWarning, match=r"events\[0\].when tests with == or !="):
        fired(lambda t, x: t > 0.5 and x == 1, n_paths=1)
    with pytest.warns(UserWarning, match="region tests with == or !="):
        ls.first_exit(BROWNIAN, 0, lambda t, x: x != 1 and abs(x) < 2, 0.01, t_max=99, seed=1)
    assert near(fired(lambda t, x: np.floor(x) == 1) > 0, 2 * stats.norm.sf(1))
    assert fired(lambda t, x: np.maximum(x, 0) == 0).all()
    for fat in (lambda t, x: np.isclose(x, 1, atol=1e-3)), (lambda t, x: x > 1 or x == 1):
        assert near(fired(fat) > 0, 2 * stats.norm.sf(1))
    count = ls.SDE(events=[ls.Event(rate=9, then=lambda t, n: n + 1), ls.Event(when=is_one)])
    assert ls.simulate(count, 0, (0, 1), 0.01, seed=1).event_counts[0, 1] > 0


def is_one(t, n):
    return n == 1


# A formula is (h,), which stands for h > 0, or a connective with its operands.
def draw_formula(rng, depth):
    if depth == 0:
        angle, level = rng.uniform(0, 2 * math.pi), rng.uniform(-0.3, 0.9)
        a, b = math.cos(angle), math.sin(angle)
        atoms = [
            f"{a} * x[0] + {b} * x[1] - {level}",
            f"x[{rng.integers(2)}] - {level} - {a / 2} * t",
            f"{rng.uniform(0.3, 1.2)} - (x[0] - {a}) ** 2 - (x[1] - {b}) ** 2",
            f"t - {rng.uniform(0.1, 0.9)}",
        ]
        return (atoms[rng.choice(4, p=[0.4, 0.25, 0.2, 0.15])],)
    if rng.random() < 0.15:
        return "not", draw_formula(rng, depth - 1)
    return rng.choice(["and", "or"]), *(draw_formula(rng, rng.integers(depth)) for _ in range(2))


SPELLINGS = {
    "arrays": ("({0} > 0)", "(~{0})", "({0} & {1})", "({0} | {1})"),
    "words": ("({0} > 0)", "(not {0})", "({0} and {1})", "({0} or {1})"),
    "if": (
        "(not {0} <= 0)",
        "(False if {0} else True)",
        "({1} if {0} else False)",
        "(True if {0} else {1})",
    ),
    "any": ("(0 < {0})", "np.logical_not({0})", "all([{0}, {1}])", "np.any([{0}, {1}])"),
    "counts": (
        "({0} > 0)",
        "(1 * {0} == 0)",
        "(1 * {0} + 1 * {1} > 1)",
        "(1 * {0} + 1 * {1} >= 1)",
    ),
    "twice": (
        "({0} > 0 and 3 * ({0}) > 0)",
        "(not {0})",
        "({0} and {1} and {0})",
        "({0} or (not {0} and {1}))",
    ),
    "seams": (
        "(0 < {0} < 0.1 or {0} >= 0.1)",
        "(not {0})",
        "(not (not {0} or not {1}))",
        "({0} or {1})",
    ),
}


def spell(formula, spelling):
    if len(formula) == 1:
        return spelling[0].format(*formula)
    pattern = spelling[["", "not", "and", "or"].index(formula[0])]
    return pattern.format(*(spell(part, spelling) for part in formula[1:]))


@functools.cache
def fine_paths():
    dB = np.random.default_rng(1).normal(0, 1 / 32, (3000, 1024, 2))
    return dB.reshape(3000, 32, 32, 2).sum(axis=2), dB.cumsum(axis=1).T.astype(np.float32)


@pytest.mark.parametrize("seed", range(12))
def test_random_formulas_agree_with_each_other_and_with_a_fine_run(seed):
    rng, (dB, x) = np.random.default_rng(seed), fine_paths()
    t = np.arange(1, 1025)[:, None] / 1024
    while True:
        formula = draw_formula(rng, 3)
        functions = [eval(f"lambda t, x: {spell(formula, s)}") for s in SPELLINGS.values()]
        if functions[0](0.0, np.zeros(2)):
            continue
        inside = np.broadcast_to(functions[0](t, x), x.shape[1:])
        if inside.any(axis=0).mean() - inside[31::32].any(axis=0).mean() > 0.04:
            break  # the grid alone would get it wrong
    # What a grid misses falls as the root of its step.
    truth = 2.0 * inside.any(axis=0) - inside[3::4].any(axis=0)
    found = [fired(when, 1 / 32, len(dB), dim=2, dB=dB) > 0 for when in functions]
    assert near(found[0] - truth, 0, bias=0.01), spell(formula, SPELLINGS["words"])
    assert not near(inside[31::32].any(axis=0) - truth, 0, bias=0.01)
    for name, other in zip(SPELLINGS, found, strict=True):
        # A seam is one more place to look, which tells only beside a corner of the set.
        assert np.mean(other != found[0]) <= (0.003 if name == "seams" else 0), name

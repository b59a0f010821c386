"""The implicit step of chains, rings and lattices, on both engines."""

import pickle
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import levysde as ls

pytestmark = pytest.mark.filterwarnings("ignore:The equation has|At dt:levysde.StepSizeWarning")


def bend(x, axis=0):
    return np.roll(x, 1, axis) + np.roll(x, -1, axis) - 2 * x


def ring(t, x):
    return 100 * bend(x) + x - x**3


def lattice(t, x):
    u = x.reshape(2 * [round(len(x) ** 0.5)])
    return (100 * (bend(u, 0) + bend(u, 1)) + u - u**3).ravel()


def species(count, axis=0):
    """The fields lie end to end, or with an axis of 1 site by site."""

    def drift(t, x):
        u = x.reshape(count, -1) if axis == 0 else x.reshape(-1, count).T
        rates = [100 * (k + 1) * bend(u[k]) - u[k] ** 3 + u[k - 1] for k in range(count)]
        return np.stack(rates, axis).ravel()

    return drift


def with_a_shortcut(t, x):
    far = np.zeros_like(x)
    far[7] = 300 * (x[len(x) // 3 + 5] - x[7])
    return ring(t, x) + far


CHAINS = {
    "ring": ring,
    "open": lambda t, x: 100 * np.diff(x, 2, prepend=0, append=0) - np.sin(x),
    "porous": lambda t, x: 50 * bend(x + x**3),
    "links that change": lambda t, x: (1 + 3000 * t) * bend(x) - x**3,
    "fourth order": lambda t, x: 100 * bend(x**3 - x - 50 * bend(x)),
    "two species": species(2),
    "site by site": species(2, axis=1),
    "three species": species(3),
    "four species": species(4),
    "conserved": lambda t, x: ring(t, x) - np.mean(x - x**3),
    "shortcut": with_a_shortcut,
}
SIZES = [(name, dim) for name in CHAINS for dim in (132, 1500)]


@pytest.mark.parametrize(
    ("name", "dim"), [*SIZES, ("ring", 129), ("ring", 2049), ("fourth order", 1511)]
)
def test_each_step_is_a_root_with_the_same_bits_alone_as_among_many(name, dim):
    drift, x0 = CHAINS[name], np.random.default_rng(0).normal(size=(19, dim))
    n_steps, n_paths = (60, 19) if dim < 1000 else (3, 2)  # the graph changes its tapes after 50
    run = {"t_span": (0, n_steps / 100), "dt": 0.01, "seed": 1, "save_noise": True}
    sde = ls.SDE(drift, 0.3, dim=dim)
    alone, many = ls.simulate(sde, x0[0], **run), ls.simulate(sde, x0[:n_paths], **run)
    assert (alone.x[0] == many.x[0]).all()
    for t, x, y, dB in zip(many.t[1:], many.x[-1], many.x[-1, 1:], many.dB[-1], strict=False):
        np.testing.assert_allclose(y - 0.01 * drift(t, y), x + 0.3 * dB, rtol=0, atol=2e-9)


def test_a_very_stiff_chain_still_feels_a_weak_force():
    """The tolerance on the residual alone would let the slow modes stand still."""
    n, stiffness = 2000, 1e11
    matrix = stiffness * sparse.diags([1.0, -2, 1], [-1, 0, 1], shape=(n, n)).tolil()
    matrix[0, 0] = matrix[-1, -1] = -stiffness
    sde = ls.SDE(lambda t, x, links=matrix.tocsr(): links @ x - 0.01 * x**3, dim=n)  # noqa: B008
    final = ls.simulate(sde, np.ones(n), (0, 1), 0.01).final
    np.testing.assert_allclose(final, 1.02**-0.5, atol=2e-5)


@pytest.mark.parametrize("drift", [ring, lattice])
@pytest.mark.parametrize("jump", [1e8, 1e200])
def test_a_huge_jump_has_its_root(drift, jump):
    r = np.full(1600, 0.5)
    r[40] = jump
    (y,) = ls.simulate(ls.SDE(drift, dim=1600), r, (0, 0.01), 0.01).final
    np.testing.assert_allclose(y - 0.01 * drift(0, y), r, rtol=1e-9, atol=1e-9 * y.max())


@pytest.mark.parametrize(("drift", "dim"), [(ring, 256), (ring, 1600), (lattice, 1600)])
def test_a_step_with_several_roots_warns_and_takes_a_stable_one(drift, dim):
    """The uniform root solves 1.2 y^3 - 0.2 y = 0.1. The first path starts beyond the fold."""
    sde, x0 = ls.SDE(drift, dim=dim), 0.1 + 0.01 * np.cos(np.arange(dim))
    with pytest.warns(ls.StepSizeWarning, match="several roots: on path 1 at t = 1.2,"):
        final = ls.simulate(sde, [x0 + 3, x0], (0, 1.2), 1.2).final
    np.testing.assert_allclose(final[1], max(np.roots([1.2, 0, -0.2, -0.1]).real), atol=1e-3)


@pytest.mark.parametrize("drift", [ring, lattice])
def test_a_field_far_from_zero_follows_the_one_around_it(drift):
    near, far = (
        ls.simulate(
            ls.SDE(lambda t, x, c=c: drift(t, x - c), 3.0, dim=1600),
            np.full(1600, c),
            (0, 0.05),
            0.01,
            seed=1,
        ).final
        - c
        for c in (0.0, 1e8)
    )
    np.testing.assert_allclose(far, near, atol=5e-3)


def test_a_ring_can_be_sent_and_resumed():
    sde, x0 = ls.SDE(ring, 0.3, dim=1600), np.zeros(1600)
    whole = ls.simulate(sde, x0, (0, 0.04), 0.01, n_paths=2, seed=1)
    paths = ls.Ensemble(pickle.loads(pickle.dumps(sde)), x0, (0, 0.04), 0.01, n_paths=2, seed=1)
    paths.advance(0.01), paths.advance(0.04)
    assert (paths.x == whole.final).all()


def test_a_stiff_lattice_is_solved_in_a_small_multiple_of_the_state():
    side = 300
    x0 = np.random.default_rng(0).normal(size=side**2)
    sde = ls.SDE(lambda t, x: lattice(t, x) + x**3, dim=side**2)
    tracemalloc.start()
    try:
        (y,) = ls.simulate(sde, x0, (0, 0.01), 0.01, save_at=0.01).final
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_allclose(y - 0.01 * sde.drift(0, y), x0, atol=1e-9)
    assert peak < 20 * x0.nbytes


def test_a_dense_matrix_that_memory_cannot_hold_is_refused_with_the_remedy():
    sde = ls.SDE(lambda t, x: -x, lambda t, x: np.eye(1000 * len(x)), dim=10**5)
    with pytest.raises(MemoryError, match=r"diffusion: Unable to allocate.*vector for a diagonal"):
        ls.simulate(sde, np.ones(10**5), (0, 1), 1)


@pytest.mark.parametrize(("drift", "is_large"), [(ring, False), (lattice, True)])
def test_a_lattice_leaves_the_graph_sooner_than_a_ring(drift, is_large):
    paths = ls.Ensemble(ls.SDE(drift, dim=1024), np.zeros(1024), (0, 1), 0.01)
    assert paths._model.is_large == is_large

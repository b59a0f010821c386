"""Path i depends on the seed and on i alone."""

import numpy as np
import pytest

import levysde as ls

CAUCHY = ls.Stable(1)
EQUATIONS = {
    "polynomial": (ls.SDE(lambda t, x: np.cos(t) * x - x**3, lambda t, x: x / 2, CAUCHY), 1),
    "tape": (ls.SDE(lambda t, x: np.sin(x) - x**3 + abs(t) ** 0.3, 1, CAUCHY), 1),
    "system": (ls.models.duffing(sigma=0.5, levy=ls.Stable(0.5)), [1, 0]),
}


def run(name, **options):
    sde, x0 = EQUATIONS[name]
    return ls.simulate(sde, x0, (0, 1.01), 0.01, **{"seed": 42, "n_paths": 10, **options})


@pytest.mark.parametrize("name", EQUATIONS)
def test_threads_paths_and_saving_change_no_bit(name):
    serial = run(name, n_paths=10_003, threads=1)
    for threads in 2, 7:
        np.testing.assert_array_equal(run(name, n_paths=10_003, threads=threads).x, serial.x)
    for n_paths in 1, 2, 3, 10, 129:
        np.testing.assert_array_equal(run(name, n_paths=n_paths).x, serial.x[:n_paths])
    sparse = run(name, save_at=[0.3, 0.77])
    np.testing.assert_array_equal(sparse.x, serial.x[:10, [30, 77]])
    np.testing.assert_array_equal(sparse.final, serial.x[:10, -1])


def test_paths_beyond_the_first_batch_are_new():
    final = ls.simulate(ls.SDE(diffusion=1), 0, (0, 1), 1, n_paths=200_000, seed=0).final
    assert len(np.unique(final)) == len(final)


def test_seeds_share_no_path():
    finals = np.concatenate(
        [run("polynomial", seed=seed, n_paths=1000).final for seed in (0, 1, 2)]
    )
    assert len(np.unique(finals)) == 3000


@pytest.mark.parametrize(
    "make", [lambda: None, lambda: np.random.SeedSequence(7), np.random.default_rng]
)
def test_the_reported_seed_repeats_the_run(make):
    first = run("tape", seed=make())
    np.testing.assert_array_equal(run("tape", seed=first.seed).x, first.x)


def test_a_generator_gives_fresh_noise_and_an_int_replays_it():
    generator = np.random.default_rng(1)
    assert not np.isin(
        run("polynomial", seed=generator).final, run("polynomial", seed=generator).final
    ).any()
    early, late = (
        ls.simulate(ls.SDE(diffusion=1), 0, span, 0.25, seed=1) for span in [(0, 1), (4, 6)]
    )
    np.testing.assert_array_equal(early.x, late.x[:, :5])


def test_noise_is_the_same_whatever_it_drives():
    def noise(scheme, **terms):
        sde = ls.SDE(lambda t, x: -x, **terms)
        return ls.simulate(sde, 1, (0, 1), 0.1, n_paths=5, seed=2, scheme=scheme, save_noise=True)

    both = noise("semi-implicit", diffusion=1, levy=CAUCHY)
    np.testing.assert_array_equal(noise("explicit", diffusion=3).dB, both.dB)
    np.testing.assert_array_equal(noise("tamed", levy=CAUCHY, jump=2).dL, both.dL)


def test_steps_columns_and_kinds_of_noise_are_uncorrelated():
    sde = ls.SDE(diffusion=1, levy=ls.Stable(2), dim=2)
    sol = ls.simulate(sde, [0, 0], (0, 3), 1, n_paths=40_000, seed=3, save_noise=True)
    draws = np.hstack([sol.dB.reshape(-1, 6), sol.dL.reshape(-1, 6)])
    for values in draws, abs(draws):
        assert abs(np.corrcoef(values.T) - np.eye(12)).max() < 4.5 / 200

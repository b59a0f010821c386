"""A complex equation is the real system of its parts, in every call that covers it."""

import cmath
import dataclasses
import pickle

import numpy as np
import pytest
import xarray
from scipy import stats
from tests.uncompiled import in_batches, one_by_one

import levysde as ls

RATE, LOAD = -1 + 2j, 0.3 + 0.5j
LINEAR = ls.SDE(lambda t, z: RATE * z, lambda t, z: LOAD * z, dtype=complex)
CIRCULAR = ls.SDE(lambda t, z: RATE * z, [[1, 1j]], dtype=complex)
RUN = {"n_paths": 20, "seed": 1}


def itself(t, z):
    return z


def laser(t, z):
    return (1 + 2j - abs(z) ** 2) * z


def real_laser(t, x):
    gain = 1 - x @ x
    return gain * x[0] - 2 * x[1], gain * x[1] + 2 * x[0]


def covers(interval, truth):
    low, high = interval
    return np.all(
        [(part(low) <= part(truth)) & (part(truth) <= part(high)) for part in (np.real, np.imag)]
    )


@pytest.mark.parametrize("scheme", ["semi-implicit", "explicit", "tamed", "splitting"])
def test_it_has_the_paths_of_the_real_system(scheme):
    law = ls.Stable(1.5)
    sde = ls.SDE(laser, lambda t, z: 0.3j * z, law, 0.1 + 0.2j, dtype=complex)
    real = ls.SDE(
        real_laser, lambda t, x: [[-0.3 * x[1]], [0.3 * x[0]]], law, [[0.1], [0.2]], dim=2
    )
    sol, twin = (
        ls.simulate(s, x0, (0, 1), 0.01, **RUN, scheme=scheme, save_noise=True)
        for s, x0 in ((pickle.loads(pickle.dumps(sde)), 1 + 1j), (real, [1, 1]))
    )
    assert sol.backend == "compiled" and sol.dB.shape == sol.dL.shape == (20, 100)
    np.testing.assert_allclose(sol.x, twin.x @ [1, 1j], rtol=1e-9)
    again = ls.simulate(sde, 1 + 1j, (0, 1), 0.01, scheme=scheme, dB=sol.dB, dL=sol.dL)
    np.testing.assert_allclose(again.final, sol.x[:, -1], rtol=1e-12)


@pytest.mark.parametrize("slow", [in_batches, one_by_one])
def test_functions_that_do_not_compile(slow):
    sde = ls.SDE(lambda t, z: laser(t, slow(z.real) + 1j * z.imag), 0.3j, dtype=complex)
    track = {
        "area": ls.running.integral(lambda t, z: 1j * slow(z.real)),
        "top": ls.running.maximum(lambda t, z: slow(z.real)),
    }
    with pytest.warns(ls.SlowModelWarning):
        sol = ls.simulate(sde, 1, (0, 1), 0.05, **RUN, track=track)
    twin = ls.simulate(dataclasses.replace(sde, drift=laser), 1, (0, 1), 0.05, **RUN)
    np.testing.assert_allclose(sol.x, twin.x, rtol=1e-8)
    assert (sol.tracked["area"][:, -1].imag > 0).all() and sol.tracked["top"].dtype == float


def test_a_system_with_a_matrix_and_a_noise_for_each_component():
    hamiltonian = np.array([[0, 1 - 1j], [1 + 1j, 0]]) / 2**0.5
    sde = ls.SDE(lambda t, z: -1j * hamiltonian @ z, dim=2, dtype=complex)
    sol = ls.simulate(sde, [1, 0], (0, 1), 0.001, scheme="splitting")
    exact = np.cos(1) * np.array([1, 0]) - 1j * np.sin(1) * hamiltonian[:, 0]
    np.testing.assert_allclose(sol.final, [exact], atol=1e-6)
    for load in 1j, [1, 2j], lambda t, z: [1, 2j]:
        sde = ls.SDE(1j, load, dim=2, dtype=complex)
        sol = ls.simulate(sde, [[0, 1], [1j, 2]], (0, 1), 0.5, seed=1, save_noise=True)
        moves = sol.dB.sum(axis=1) * (load(0, 0) if callable(load) else load)
        np.testing.assert_allclose(sol.final, sol.x[:, 0] + 1j + moves)


def test_stratonovich_and_marcus_keep_a_rotation_on_the_circle():
    turn = {"levy": ls.Stable(1.5), "jump": lambda t, z: 1j * z, "marcus": True}
    sol = ls.simulate(ls.SDE(**turn, dtype=complex), 1, (0, 1), 0.1, **RUN, save_noise=True)
    np.testing.assert_allclose(sol.final, np.exp(1j * sol.dL.sum(axis=1)), atol=1e-6)
    kubo = ls.SDE(None, lambda t, z: 1j * z, stratonovich=True, dtype=complex)
    found = ls.expectation(kubo, itself, 1, (0, 1), 0.01, n_paths=5000, seed=1)
    assert covers(found.interval, np.exp(-0.5))


def test_events_and_statistics():
    events = [
        ls.Event(crossing=lambda t, z: z[0].imag),
        ls.Event(at=10, then=lambda t, z, u: [z[0], 1j * u], marks=stats.uniform(1, 1e-9)),
        ls.Event(when=lambda t, z: abs(z[1]) > 0.5 and t < 10.01, refractory=99, hold=1),
        ls.Event(rate=lambda t, z: abs(z[0]) ** 2),
    ]
    sde = ls.SDE(lambda t, z: 1j * z, dim=2, dtype=complex, events=events)
    track = {
        "area": ls.running.integral(lambda t, z: z[0]),
        "top": ls.running.maximum(lambda t, z: z[0].imag),
    }
    sol = ls.simulate(sde, [1, 0], (0, 20), 0.005, scheme="splitting", track=track, seed=1)
    assert sol.event_counts[0, :3].tolist() == [3, 1, 1]
    np.testing.assert_allclose(sol.final, [[cmath.exp(20j), 1j]], atol=1e-4)
    np.testing.assert_allclose(sol.tracked["area"][0], 1j - 1j * np.exp(1j * sol.t), atol=1e-4)
    assert sol.tracked["top"].dtype == float and sol.tracked["top"][0, -1] == pytest.approx(1)
    reset = ls.SDE(1, dtype=complex, events=ls.Event(when=lambda t, z: z.real >= 1, then=2j))
    assert ls.simulate(reset, 0, (0, 1.5), 0.5).x.tolist() == [[0, 0.5, 2j, 0.5 + 2j]]


def test_delays_crowds_and_sweeps():
    delayed = ls.SDE(lambda t, z, past: 1j * past(t - 1), dtype=complex)
    sol = ls.simulate(delayed, lambda t: 1 + 1j * t, (0, 1), 0.01, scheme="splitting")
    assert sol.final[0] == pytest.approx(1.5 + 1j, abs=0.01)
    crowd = ls.SDE(lambda t, z, mean: mean(z) - z, dtype=complex)
    sol = ls.simulate(crowd, [1, 1j], (0, 20), 0.1, n_paths=2)
    np.testing.assert_allclose(sol.final, 0.5 + 0.5j, atol=1e-6)
    speed = ls.per_path([1.0, 2.0])
    sweep = ls.SDE(lambda t, z: 1j * speed, dtype=complex)
    assert ls.simulate(sweep, speed, (0, 1), 0.5).final.tolist() == [1 + 1j, 2 + 2j]


def test_an_ensemble():
    paths = ls.Ensemble(CIRCULAR, 1j, (0, 1), 0.01, **RUN)
    paths.advance(0.05)
    np.testing.assert_array_equal(paths.x, ls.simulate(CIRCULAR, 1j, (0, 1), 0.01, **RUN).x[:, 5])
    paths.x[3] = 7j
    paths.select([3, 3])
    assert paths.x.tolist() == [7j, 7j]
    paths.x = 2
    assert paths.x.tolist() == [2, 2]
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        paths.x = [1, 2, 3]


def test_means():
    times, options = np.array([0.5, 1]), {"n_paths": 5000, "seed": 1}
    found = ls.expectation(
        LINEAR, lambda t, z: [z, z.conj()], 1j, (0, 1), 0.002, save_at=times, **options
    )
    truth = np.exp(times[:, None] * [RATE, RATE.conjugate()]) * [1j, -1j]
    assert found.stderr.dtype == float and found.stderr.shape == found.value.shape == (2, 2)
    assert covers(found.interval, truth)
    assert (abs(found.extrapolated - truth) < 4 * found.stderr).all()
    assert "j to " in repr(found) and len(found.plot().lines) == 4
    power = ls.expectation(CIRCULAR, lambda t, z: abs(z) ** 2, 0, (0, 1), 0.002, **options)
    assert type(power.value) is float and covers(power.interval, 1 - np.exp(-2))
    area = {"area": ls.running.integral(itself)}
    found = ls.expectation(LINEAR, lambda t, z, area: area, 1, (0, 1), 0.001, track=area, **options)
    assert covers(found.interval, (cmath.exp(RATE) - 1) / RATE)


def test_multilevel_and_sensitivity():
    found = ls.multilevel(LINEAR, itself, 1j, (0, 1), 0.125, rmse=0.004, seed=1)
    assert found.converged and abs(found.value - 1j * cmath.exp(RATE)) < 0.015
    assert sum(level.mean for level in found.levels) == pytest.approx(found.value)
    assert "j to " in repr(found) and found.plot()

    def turning(w):
        return ls.SDE(lambda t, z: 1j * w * z, lambda t, z: 0.3 * z, dtype=complex)

    options = {"at": {"w": 1.0}, "n_paths": 2000, "seed": 1}
    slope = ls.sensitivity(turning, itself, 1, (0, 1), 0.005, **options)
    assert abs(slope.gradient["w"] - 1j * cmath.exp(1j)) < 4 * slope.stderr["w"]
    assert "j to " in repr(slope) and len(slope.plot().patches) == 2
    with pytest.raises(ValueError, match="complex x0"):
        ls.sensitivity(turning, itself, 1, (0, 1), 0.1, wrt="x0", **options)


def test_orders():
    def exact(t, B, L):
        return np.exp((RATE - LOAD**2 / 2) * t + LOAD * B)

    arguments = 1, (0, 1), 2.0 ** -np.arange(5, 9)
    strong = ls.strong_convergence(LINEAR, *arguments, exact=exact, scheme="milstein", seed=1)
    assert strong.order == pytest.approx(1, abs=0.1)
    quiet = dataclasses.replace(LINEAR, diffusion=1e-3j)
    weak = ls.weak_convergence(quiet, itself, *arguments, exact=cmath.exp(RATE), **RUN)
    assert weak.order == pytest.approx(1, abs=0.1)
    assert ls.check_assumptions(CIRCULAR, (0, 1)).one_sided_lipschitz == pytest.approx(-1)


def test_exits_and_the_invariant_law():
    planar = ls.SDE(diffusion=[[1, 1j]], dtype=complex)
    found = ls.first_exit(planar, 0, lambda t, z: abs(z) < 1, 0.005, t_max=50, seed=1)
    assert covers(found.interval, 0.5)
    np.testing.assert_allclose(abs(found.states), 1, atol=0.02)
    reference = np.random.default_rng(1).normal(0, 0.5**0.5, (4000, 2)) @ [1, 1j]
    law = ls.invariant_measure(CIRCULAR, 3j, 0.05, reference=reference, scheme="splitting", seed=1)
    assert law.converged and law.kolmogorov[-1] < 2 * law.kolmogorov_floor
    assert law.samples.dtype == complex and np.var(law.samples) == pytest.approx(1, abs=0.05)
    assert law.cdf(0.0, component=1) == np.mean(law.samples.imag <= 0)
    assert "Im x" in repr(law) and law.plot(component=1).get_xlabel() == "Im x"


@pytest.mark.parametrize("dim", [None, 2])
def test_printing_plots_and_netcdf(dim, tmp_path):
    sde = ls.SDE(1j, 1 + 2j, dim=dim, dtype=complex)
    track = {"area": ls.running.integral(lambda t, z: np.sum(z))}
    sol = ls.simulate(sde, np.zeros(dim or ()), (0, 1), 0.1, **RUN, track=track)
    assert "Im x" in repr(sol) and "Re area" in repr(sol)
    assert any("Im x" in label for label in sol.plot().get_legend_handles_labels()[1])
    dataset = sol.to_xarray()
    np.testing.assert_array_equal(dataset.x, sol.x)
    dataset.isel(path=slice(5)).to_netcdf(tmp_path / "paths.nc", engine="scipy")
    with xarray.open_dataset(tmp_path / "paths.nc", engine="scipy") as stored:
        np.testing.assert_array_equal(stored.x.values @ [1, 1j], sol.x[:5])
        assert stored.area.dims == ("path", "time", "complex") and stored.attrs["dt"] == 0.1


def simulated(sde, x0=1, **options):
    return ls.simulate(sde, x0, (0, 1), 0.5, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: ls.SDE(1j), "dtype=complex"),
        (lambda: ls.SDE(events=ls.Event(at=1, then=1j)), "dtype=complex"),
        (lambda: simulated(ls.SDE(1), 1j), "dtype=complex"),
        (lambda: simulated(ls.SDE(lambda t, x: 1j * x)), "dtype=complex"),
        (lambda: ls.SDE(dtype=np.float32), "dtype must be float or complex"),
        (lambda: ls.SDE(dtype=complex, domain=(0, 1)), "no domain"),
        (lambda: ls.SDE(complex(0, np.inf), dtype=complex), "drift must be finite"),
        (lambda: simulated(LINEAR, [1, 1j]), "x0 has 2 values"),
        (lambda: simulated(ls.SDE(itself, dim=2, dtype=complex), [1j] * 3), r"shape \(2,\)"),
        (lambda: simulated(ls.SDE(lambda t, z: z[0], dim=2, dtype=complex), [1, 1]), "2 values"),
        (lambda: simulated(LINEAR, track={"top": ls.running.maximum(itself)}), "no maximum"),
        (lambda: simulated(ls.SDE(dtype=complex, events=ls.Event(rate=itself))), "must be real"),
        (lambda: ls.first_exit(LINEAR, 0, (-1, 1), 0.1, t_max=1), "function for a complex"),
        (lambda: ls.stationary_density(CIRCULAR), "dtype=complex"),
        (lambda: ls.transient_density(CIRCULAR, 0, (0, 1)), "dtype=complex"),
        (lambda: ls.exit_problem(CIRCULAR, (-1, 1)), "dtype=complex"),
        (lambda: ls.fit(lambda a: CIRCULAR, np.arange(9.0), 1, start={"a": 1}), "complex state"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()

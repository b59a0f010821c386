import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import levysde as ls


def heavy(**options):
    sde = ls.SDE(lambda t, x: -x, levy=ls.Stable(0.5))
    return ls.simulate(sde, 0, (0, 2), 0.01, **{"n_paths": 2000, "seed": 1, **options})


def oscillator(seed=1):
    sde = ls.models.duffing(damping=4, sigma=1, levy=ls.TemperedStable(1.3))
    return ls.simulate(sde, [1, 0], (0, 1), 0.1, n_paths=30, seed=seed, save_noise=True)


def test_an_outlier_flattens_neither_picture_nor_summary():
    sol = heavy()
    bulk = np.quantile(sol.final, 0.95)
    assert abs(sol.x).max() > 1000 * bulk
    assert bulk < sol.plot().get_ylim()[1] < 3 * bulk
    assert heavy(save_at=2).plot().get_xlim()[1] < 3 * bulk
    printed = [float(word) for word in repr(sol).splitlines()[-1].split()[1:]]
    np.testing.assert_allclose(
        printed, np.quantile(sol.final, [0.05, 0.25, 0.5, 0.75, 0.95]), rtol=0.2, atol=0.01
    )


def test_plot_draws_on_given_axes_and_chosen_components():
    _, ax = plt.subplots()
    assert oscillator().plot(ax, components=1) is ax
    assert ax.get_legend_handles_labels()[1] == ["x[1] median"]
    with pytest.raises(ValueError, match="components"):
        oscillator().plot(components=2)
    with pytest.raises(TypeError, match="ax must be one"):
        oscillator().plot(plt.subplots(2)[1])


@pytest.mark.parametrize(("jump", "shown"), [(-2, True), (-2000, False)])
def test_one_path_shows_a_late_jump_unless_that_flattens_it(jump, shown):
    dL = np.zeros((1, 1000))
    dL[0, 970] = jump
    sol = ls.simulate(ls.SDE(lambda t, x: -x, 0.1), 0, (0, 100), 0.1, seed=1, dL=dL)
    assert (sol.plot().get_ylim()[0] < sol.x.min()) == shown


@pytest.mark.parametrize("x0", [0, 1e-9, 1, 1e17, -1e300])
def test_a_histogram_of_states_that_differ_by_rounding(x0):
    sde = ls.SDE(diffusion=1e-16 * x0)
    (bars,) = ls.simulate(sde, x0, (0, 1), 0.1, n_paths=500, seed=1, save_at=1).plot().patches
    heights, edges, _ = bars.get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)


@pytest.mark.parametrize("n_paths", [1, 50])
def test_a_run_whose_paths_all_failed_prints_and_plots(n_paths):
    sde = ls.SDE(lambda t, x: x**3)
    sol = ls.simulate(sde, 1, (0, 1), 0.01, n_paths=n_paths, on_failure="ignore")
    assert f"{n_paths} failed" in repr(sol)
    assert sol.plot().get_ylim()[1] > 1


@pytest.mark.parametrize("seed", [3, 2**62 + 1, np.random.SeedSequence([1, 2])])
def test_xarray_survives_netcdf(seed, tmp_path):
    sol = oscillator(seed)
    dataset = sol.to_xarray()
    dataset.to_netcdf(tmp_path / "run.nc", engine="scipy")
    loaded = xr.load_dataset(tmp_path / "run.nc", engine="scipy")
    xr.testing.assert_identical(loaded, dataset)
    assert loaded.x.dims == ("path", "time", "component")
    np.testing.assert_array_equal(loaded.x, sol.x)
    assert (loaded.attrs["dt"], loaded.attrs["scheme"]) == (0.1, "semi-implicit")
    assert "TemperedStable" in loaded.attrs["law"] and loaded.attrs["version"] == ls.__version__
    if isinstance(seed, int):
        np.testing.assert_array_equal(oscillator(int(loaded.attrs["seed"])).x, sol.x)


def test_xarray_takes_a_scalar_state_with_several_noises():
    sde = ls.SDE(diffusion=[[1, 2]], levy=ls.Stable(1.5))
    dataset = ls.simulate(sde, 0, (0, 1), 0.1, save_noise=True).to_xarray()
    assert (dataset.dB.dims, dataset.dL.dims) == (("path", "step", "brownian"), ("path", "step"))


def test_pickle():
    sol = oscillator()
    xr.testing.assert_identical(pickle.loads(pickle.dumps(sol)).to_xarray(), sol.to_xarray())


def test_one_path_prints_its_values():
    sde, track = ls.SDE(1.0, events=[ls.Event(at=1, then=0.25)]), ls.running.maximum(lambda t, x: x)
    lines = str(ls.simulate(sde, 0.0, (0, 2), 0.5, track={"top": track})).splitlines()
    assert [line.split()[-2:] for line in lines[1:]] == [
        ["2", "value"],
        ["x", "1.25"],
        ["0", "1"],
        ["top", "1.25"],
    ]

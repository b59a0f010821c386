"""The experiments on the invariant law: examples 3 and 4."""

import math
import warnings
from typing import Any

import numpy as np

from levysde.densities import StationaryDensity, stationary_density
from levysde.distances import kolmogorov
from levysde.errors import EstimateWarning
from levysde.laws import Stable
from levysde.model.equation import SDE
from levysde.paper.examples import example3, example4
from levysde.paper.report import Experiment, Row, Settings
from levysde.plotting import Axes
from levysde.simulation import simulate
from levysde.studies.assumptions import check_assumptions
from levysde.studies.invariant import InvariantMeasure, invariant_measure, pictures
from levysde.studies.invariant.mixing import sampling_noise

Truth = Stable | StationaryDensity
_X0, _DT = 10.0, 0.01


def third_example(settings: Settings) -> Experiment:
    """The Ornstein-Uhlenbeck process with stable noise, against its known invariant law."""
    alpha = 1.5
    truth = Stable(alpha, scale=2 * (2 * alpha) ** (-1 / alpha))
    times = np.arange(1, 51) / 10
    return _relax("3: alpha 1.5", example3(alpha), [0.1, 0.3, 0.7, 2], times, truth, settings)[0]


def fourth_example(settings: Settings) -> Experiment:
    """The cubic drift with both noises, against the stationary Fokker-Planck equation."""
    name, sde = "4: alpha 1.3", example4()
    truth = stationary_density(sde)
    times = np.concatenate([np.arange(2, 20, 2) / 100, np.arange(2, 20) / 10, np.arange(4, 21) / 2])
    experiment, law = _relax(name, sde, [0.04, 0.1, 0.2, 1, 10], times, truth, settings)
    squares = law.samples**2
    mean, margin = squares.mean(), 1.96 * squares.std(ddof=1) / math.sqrt(len(squares))
    interval, bound = (mean - margin, mean + margin), check_assumptions(sde, (0, 10)).moment_bound
    rows = experiment.rows
    rows.append(Row(name, "E X^2 at t = 10", law.n_paths, "bounded", mean, interval))
    rows.append(Row(name, "its stationary value", None, "", truth.expect(lambda x: x * x)))
    rows.append(Row(name, "its corrected bound", None, "", bound(_DT)))
    _add_shrinking_steps(experiment, name, sde, truth, settings)
    return experiment


def _add_shrinking_steps(
    experiment: Experiment, name: str, sde: SDE, truth: Truth, settings: Settings
) -> None:
    """The last theorem: the scheme's invariant law tends to the equation's as the step shrinks."""
    # The drift contracts at a rate of 5 or more, so states this far apart are independent.
    dts, times, n_paths = 0.5 ** np.arange(2, 8), np.arange(4, 44, 2), settings.ensemble_paths
    runs = (
        simulate(sde, _X0, (0, times[-1]), dt, n_paths=n_paths, save_at=times, seed=settings.seed)
        for dt in dts
    )
    distances = [kolmogorov(run.x.ravel(), truth) for run in runs]
    floor = sampling_noise(n_paths * len(times), math.inf, 0.05)
    for dt, distance in zip(dts, distances, strict=True):
        quantity = f"Kolmogorov at dt = 2^{math.log2(dt):.0f}"
        interval = max(distance - floor, 0), distance + floor
        experiment.rows.append(Row(name, quantity, n_paths, "tends to 0", distance, interval))

    def panel(ax: Axes) -> None:
        ax.loglog(dts, distances, "o-", label="Kolmogorov distance")
        ax.axhline(floor, linestyle=":", color="gray", label="95% level of sampling noise")
        ax.set_xscale("log", base=2)
        ax.set(xlabel="dt", title="The scheme's invariant law, by step")
        ax.legend()

    experiment.data["steps"] = {"dts": dts, "kolmogorov": distances, "floor": floor}
    experiment.panels.append(panel)


def _relax(
    name: str, sde: SDE, shown: list[float], times: Any, truth: Truth, settings: Settings
) -> tuple[Experiment, InvariantMeasure]:
    """Measure distances at `times`, and take the same paths' densities at the paper's times."""
    n_paths = settings.ensemble_paths
    same: dict[str, Any] = {"n_paths": n_paths, "seed": settings.seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimateWarning)  # the table carries the notes
        law = invariant_measure(
            sde, _X0, _DT, times=times, reference=truth, check_step=False, **same
        )
    paths = simulate(sde, _X0, (0, shown[-1]), _DT, save_at=shown, **same)

    rows = []
    for t in dict.fromkeys([*shown, times[-1]]):
        distance, margin = law.kolmogorov[np.abs(times - t).argmin()], law.kolmogorov_floor
        interval = max(distance - margin, 0), min(distance + margin, 1)
        quantity = f"Kolmogorov at t = {t:g}"
        rows.append(Row(name, quantity, n_paths, "decreases", distance, interval, law.notes))

    def densities(ax: Axes) -> None:
        pictures.densities(ax, dict(zip(shown, paths.x.T, strict=True)), "x")
        x = np.linspace(*ax.get_xlim(), 400)
        ax.plot(x, truth.pdf(x), "--", color="C3", label="invariant law")
        ax.legend()
        ax.set_title(f"Example {name}; densities")

    def distances(ax: Axes) -> None:
        law.plot_distances(ax).set_title("Distance to the invariant law")

    data = {key: value for key, value in vars(law).items() if key not in ("samples", "snapshots")}
    return Experiment(rows, {name: data}, [densities, distances]), law

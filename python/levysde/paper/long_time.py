"""The experiments on the invariant law: examples 3 and 4."""

from __future__ import annotations

import math
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from levysde.errors import EstimateWarning
from levysde.laws import Stable
from levysde.paper.examples import example3, example4
from levysde.paper.report import Outcome, Row, Settings
from levysde.simulation import simulate
from levysde.studies.assumptions import check_assumptions
from levysde.studies.invariant import InvariantMeasure, invariant_measure, pictures

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from levysde.equation import SDE

_X0, _DT = 10.0, 0.01


def third_example(settings: Settings) -> Outcome:
    """The Ornstein-Uhlenbeck process with stable noise, against its known invariant law."""
    alpha = 1.5
    truth = Stable(alpha, scale=2 * (2 * alpha) ** (-1 / alpha))
    times = np.arange(1, 51) / 10
    return _relax("3: alpha 1.5", example3(alpha), [0.1, 0.3, 0.7, 2], times, truth, settings)[0]


def fourth_example(settings: Settings) -> Outcome:
    """The cubic drift with both noises, against an independent late ensemble."""
    name, sde = "4: alpha 1.3", example4()
    times = np.concatenate([np.arange(2, 20, 2) / 100, np.arange(2, 20) / 10, np.arange(4, 21) / 2])
    outcome, law = _relax(name, sde, [0.04, 0.1, 0.2, 1, 10], times, None, settings)
    squares = law.samples**2
    mean, margin = squares.mean(), 1.96 * squares.std(ddof=1) / math.sqrt(len(squares))
    outcome.rows.extend(
        [
            Row(
                name,
                "E X^2 at t = 10",
                law.n_paths,
                "bounded",
                mean,
                (mean - margin, mean + margin),
            ),
            Row(
                name,
                "its corrected bound",
                None,
                "",
                check_assumptions(sde, (0, 10)).moment_bound(_DT),
            ),
        ]
    )
    return outcome


def _relax(
    name: str, sde: SDE, shown: list[float], times: Any, truth: Stable | None, settings: Settings
) -> tuple[Outcome, InvariantMeasure]:
    """Measure distances at `times`, and take the same paths' densities at the paper's times."""
    n_paths, seed = settings.ensemble_paths, settings.seed
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EstimateWarning)  # the table carries the notes
        law = invariant_measure(
            sde,
            _X0,
            _DT,
            n_paths=n_paths,
            times=times,
            reference=truth,
            check_step=False,
            seed=seed,
        )
    paths = simulate(sde, _X0, (0, shown[-1]), _DT, n_paths=n_paths, save_at=shown, seed=seed)

    rows = []
    for t in dict.fromkeys([*shown, times[-1]]):
        distance, margin = law.kolmogorov[np.abs(times - t).argmin()], law.kolmogorov_floor
        interval = max(distance - margin, 0), min(distance + margin, 1)
        quantity = f"Kolmogorov at t = {t:g}"
        rows.append(Row(name, quantity, n_paths, "decreases", distance, interval, law.notes))

    def densities(ax: Axes) -> None:
        pictures.densities(ax, dict(zip(shown, paths.x.T, strict=True)), "x")
        if truth is not None:
            x = np.linspace(*ax.get_xlim(), 400)
            ax.plot(x, truth.pdf(x), "--", color="C3", label="invariant law")
            ax.legend()
        ax.set_title(f"Example {name}; densities")

    def distances(ax: Axes) -> None:
        target = "a late ensemble" if truth is None else "the invariant law"
        law.plot_distances(ax).set_title(f"Distance to {target}")

    data = {key: value for key, value in vars(law).items() if key not in ("samples", "snapshots")}
    return Outcome(rows, {name: data}, [densities, distances]), law

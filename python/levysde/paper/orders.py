"""The experiments on the strong order: examples 1 and 2, and a coefficient rough everywhere."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from levysde.engine.runner import Runner
from levysde.laws import TemperedStable
from levysde.model.equation import SDE
from levysde.paper.examples import example1, example2
from levysde.paper.report import Experiment, Row, Settings
from levysde.plotting import Axes
from levysde.studies.convergence import StrongConvergence
from levysde.studies.convergence.sampling import ErrorMeasure
from levysde.studies.convergence.study import study_measures

_DTS = 2.0 ** -np.arange(9, 13)
_REFERENCE_DT = 2.0**-15
_AT_THE_END = ErrorMeasure("final", 2), ErrorMeasure("final", 1)
_OVER_TIME = ErrorMeasure("time-average", 2), ErrorMeasure("time-average", 1)


def first_example(settings: Settings) -> Experiment:
    """The three runs of the paper's first figure."""
    experiment = Experiment([], {}, [])
    for alpha, gamma1, gamma2 in (1.3, 0.2, 0.4), (1.5, 0.2, 0.4), (1.3, 0.8, 0.6):
        name = f"1: alpha {alpha}, gammas {gamma1}, {gamma2}"
        claim = min(gamma1, gamma2, 0.5)
        studies = _run_sizes(example1(alpha, gamma1, gamma2), _AT_THE_END, settings)
        _report(experiment, name, claim, studies)
        experiment.panels.append(functools.partial(_draw, f"Example {name}", claim, studies))
    return experiment


def second_example(settings: Settings) -> Experiment:
    """The run without Brownian noise, at the final time and between grid points."""
    alpha, gamma1 = 1.3, 0.9
    name, claim = f"2: alpha {alpha}, gamma {gamma1}", min(gamma1, 1 / alpha)
    studies = _run_sizes(example2(alpha, gamma1), _AT_THE_END + _OVER_TIME, settings)
    experiment = Experiment([], {}, [])
    _report(experiment, name, claim, studies)
    for error in "final", "time-average":
        chosen = [study for study in studies if study.error == error]
        experiment.panels.append(functools.partial(_draw, f"Example {name}", claim, chosen))
    return experiment


def weierstrass(t: Any) -> Any:
    """Return a forcing with Hölder exponent 0.2 at every time, down to lags of 2^-32."""
    return sum(2 ** (-0.2 * k) * np.cos(2 * np.pi * 2**k * t) for k in range(33))


def rough_coefficient(settings: Settings) -> Experiment:
    """dX = (W(t) - X) dt + dL. It is linear, so the error from W is seen on its own."""
    sde = SDE(drift=lambda t, x: weierstrass(t) - x, levy=TemperedStable(1.3))
    studies = [
        *_run(sde, _AT_THE_END[:1], settings.order_paths[0], settings.seed, None),
        *_run(sde, _AT_THE_END[:1], settings.order_paths[0], settings.seed, _REFERENCE_DT),
    ]
    panel = functools.partial(_draw, "A drift that is rough at every time", 0.2, studies)
    experiment = Experiment([], {}, [panel])
    _report(experiment, "rough everywhere, gamma 0.2", 0.2, studies)
    return experiment


def _run_sizes(
    sde: SDE, measures: Sequence[ErrorMeasure], settings: Settings
) -> list[StrongConvergence]:
    return [
        study
        for n_paths in settings.order_paths
        for study in _run(sde, measures, n_paths, settings.seed, _REFERENCE_DT)
    ]


def _run(
    sde: SDE, measures: Sequence[ErrorMeasure], n_paths: int, seed: int, reference_dt: float | None
) -> list[StrongConvergence]:
    with Runner(seed, progress=False) as runner:
        return study_measures(runner, sde, 1.0, (0, 1), _DTS, measures, n_paths, reference_dt)


def _report(
    experiment: Experiment, name: str, claim: float, studies: list[StrongConvergence]
) -> None:
    experiment.data[name] = studies
    for study in studies:
        where = "at T" if study.error == "final" else "over time"
        how = ", by halving" if study.against == "halving" else ""
        quantity = f"order in L^{study.p:g} {where}{how}"
        paper = f"{claim:.2g}" if study.p == 2 else ""  # the theorems are about L^2
        measured = study.order, study.order_interval, study.notes
        experiment.rows.append(Row(name, quantity, study.n_paths, paper, *measured))


def _draw(title: str, claim: float, studies: list[StrongConvergence], ax: Axes) -> None:
    for study in studies:
        how = ", by halving" if study.against == "halving" else ""
        study.plot(ax, label=f"L^{study.p:g}, {study.n_paths:,} paths{how}")
    dts, errors = studies[0].dts, studies[0].errors
    line = errors[0] * (dts / dts[0]) ** claim
    ax.plot(dts, line, "k--", label=f"the paper's slope, {claim:.2g}")
    low, high = ax.get_ylim()
    ax.set_ylim(low * (low / high) ** 0.45, high)  # room for the legend
    ax.legend(loc="lower right", fontsize="small")
    ax.set_title(title)

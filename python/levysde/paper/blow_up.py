"""Explicit Euler beside the semi-implicit scheme on example 1, with the same noise."""

from typing import Any

import numpy as np

from levysde.paper.examples import example1
from levysde.paper.report import Experiment, Row, Settings
from levysde.plotting import Axes
from levysde.simulation import simulate
from levysde.solution import Solution

_POWERS = np.arange(4, 11)
_SHOWN = 2  # the index of the step size in the table and in the picture of a path
_CLAIMS = {"explicit": "may diverge", "semi-implicit": "converges"}


def explicit_euler(settings: Settings) -> Experiment:
    """Count the paths that overflow, by step size."""
    n_paths, dts = settings.ensemble_paths, 2.0**-_POWERS

    def run(scheme: str, dt: float, **options: Any) -> Solution:
        options |= {"scheme": scheme, "seed": settings.seed, "on_failure": "ignore"}
        return simulate(example1(), 1.0, (0, 1), dt, **options)

    lost = {
        scheme: np.array([~run(scheme, dt, n_paths=n_paths, save_at=1).ok for dt in dts])
        for scheme in _CLAIMS
    }
    counts = {scheme: mask.sum(axis=1) for scheme, mask in lost.items()}
    name = f"1 at dt = 2^-{_POWERS[_SHOWN]}"
    rows = [
        Row(name, f"share lost, {scheme}", n_paths, claim, k / n_paths, _wilson(k, n_paths))
        for scheme, claim in _CLAIMS.items()
        for k in [int(counts[scheme][_SHOWN])]
    ]

    def one_path(ax: Axes) -> None:
        first = int(lost["explicit"][_SHOWN].argmax())
        for scheme in _CLAIMS:
            solution = run(scheme, dts[_SHOWN], n_paths=first + 1)
            ax.plot(solution.t, solution.x[first], marker=".", label=scheme)
        ax.set_ylim(-12, 12)
        ax.set(xlabel="t", ylabel="x", title=f"Example {name}: the first path lost")
        ax.legend()

    def shares(ax: Axes) -> None:
        for scheme, count in counts.items():
            ax.plot(dts, 100 * count / n_paths, marker="o", label=scheme)
        ax.set_xscale("log", base=2)
        ax.set(xlabel="dt", ylabel="paths lost by t = 1 (%)", title=f"{n_paths:,} paths")
        ax.legend()

    return Experiment(rows, {"dts": dts, "n_paths": n_paths, "lost": counts}, [one_path, shares])


def _wilson(count: int, n: int) -> tuple[float, float]:
    """Return Wilson's 95% interval for a share, which holds at a count of 0 too."""
    z = 1.96
    centre, margin = count + z**2 / 2, z * (count * (n - count) / n + z**2 / 4) ** 0.5
    return max(centre - margin, 0) / (n + z**2), (centre + margin) / (n + z**2)

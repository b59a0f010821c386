"""The equations that are timed, written as a user would write them."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

import levysde as ls

TEMPERED_ALPHA = 1.3
STABLE_ALPHA = 1.5
WELL_JUMP = 0.3
# Heston's model, with the parameters of Fang and Oosterlee.
KAPPA, THETA, XI, RHO = 1.5768, 0.0398, 0.5751, -0.5711


@dataclass(frozen=True)
class Work:
    """A batch of paths from one state, on a grid that starts at t = 0."""

    x0: float | tuple[float, ...]
    dt: float
    n_steps: int
    n_paths: int

    @property
    def t_span(self) -> tuple[float, float]:
        return 0.0, self.n_steps * self.dt

    @property
    def path_steps(self) -> int:
        return self.n_paths * self.n_steps

    def scaled(self, share: float) -> "Work":
        """Keep a share of the paths, or of the steps if there is only one path."""
        if self.n_paths == 1:
            return replace(self, n_steps=round(self.n_steps * share))
        return replace(self, n_paths=round(self.n_paths * share))


@dataclass(frozen=True)
class Workload:
    name: str  # of the row, and of the rivals' loops
    label: str
    equation: Callable[[], ls.SDE]
    work: Work
    scheme: str = "semi-implicit"

    def run(self, work: Work, seed: int, threads: int) -> np.ndarray:
        return simulate(self.equation(), work, seed, threads, scheme=self.scheme).final


def simulate(sde: ls.SDE, work: Work, seed: int, threads: int = 1, **options) -> ls.Solution:
    """Run the work, keeping the final states alone unless `save_at` says otherwise."""
    options = {"save_at": work.t_span[1], "on_failure": "raise", "progress": False} | options
    options |= {"n_paths": work.n_paths, "seed": seed, "threads": threads}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ls.StepSizeWarning)  # the rivals take the same steps
        return ls.simulate(sde, work.x0, work.t_span, work.dt, **options)


def example1() -> ls.SDE:
    return ls.SDE(
        drift=lambda t, x: ls.signed_power((t - 1) * (2 - t), 0.2) * x**2 - 2 * x**5,
        diffusion=lambda t, x: 2 * abs((t - 1) * (2 - t)) ** 0.4 * x,
        levy=ls.TemperedStable(TEMPERED_ALPHA),
    )


def example3() -> ls.SDE:
    return ls.SDE(drift=lambda t, x: -2 * x, levy=ls.Stable(STABLE_ALPHA), jump=2.0)


def example4() -> ls.SDE:
    return ls.SDE(
        drift=lambda t, x: -(x**3) - 5 * x + 5,
        diffusion=lambda t, x: 3 - x,
        levy=ls.TemperedStable(TEMPERED_ALPHA),
        jump=2.0,
    )


def double_well() -> ls.SDE:
    return ls.SDE(drift=lambda t, x: x - x**3, diffusion=1.0)


def sine() -> ls.SDE:
    return ls.SDE(drift=lambda t, x: x - x**3 + np.sin(x), levy=ls.Stable(STABLE_ALPHA))


def duffing() -> ls.SDE:
    return ls.SDE(
        drift=lambda t, x: (x[1], x[0] - x[0] ** 3 - 0.5 * x[1]),
        levy=ls.Stable(STABLE_ALPHA),
        jump=[[0.0], [1.0]],
        dim=2,
    )


def stable_well() -> ls.SDE:
    return ls.SDE(drift=lambda t, x: x - x**3, levy=ls.Stable(STABLE_ALPHA), jump=WELL_JUMP)


def lorenz() -> ls.SDE:
    return ls.SDE(
        drift=lambda t, x: (
            10 * (x[1] - x[0]),
            x[0] * (28 - x[2]) - x[1],
            x[0] * x[1] - 8 / 3 * x[2],
        ),
        diffusion=1.0,
        dim=3,
    )


def heston() -> ls.SDE:
    """The price and its variance, with full truncation."""

    def diffusion(t, x):
        root = np.sqrt(np.maximum(x[1], 0))
        return [[root * x[0], 0], [XI * RHO * root, XI * np.sqrt(1 - RHO**2) * root]]

    return ls.SDE(lambda t, x: (0, KAPPA * (THETA - np.maximum(x[1], 0))), diffusion, dim=2)


def morris_lecar() -> ls.SDE:
    """A neuron's voltage and recovery, with noise in the current."""

    def drift(t, x):
        v, w = x
        calcium = 0.5 * (1 + np.tanh((v + 1.2) / 18))
        potassium = 0.5 * (1 + np.tanh((v - 2) / 30))
        return (
            (90 - 4.4 * calcium * (v - 120) - 8 * w * (v + 84) - 2 * (v + 60)) / 20,
            0.04 * np.cosh((v - 2) / 60) * (potassium - w),
        )

    return ls.SDE(drift, diffusion=[[1.0], [0.0]], dim=2)


EXAMPLE1_WORK = Work(1.0, 2.0**-12, 4096, 1024)
# Enough paths that a rival which loops over the steps in Python or XLA is not held back by it.
_WELL = Work(0.5, 0.01, 1000, 8192)
_LORENZ = Work((1.0, 1.0, 20.0), 0.002, 500, 8192)

MANY_PATHS = (
    Workload("well", "double well, explicit", double_well, _WELL, "explicit"),
    Workload("well-implicit", "double well", double_well, replace(_WELL, n_steps=500)),
    Workload("lorenz", "Lorenz, explicit", lorenz, _LORENZ, "explicit"),
    Workload(
        "heston", "Heston, explicit", heston, Work((100.0, 0.0175), 0.002, 500, 8192), "explicit"
    ),
    Workload(
        "morris-lecar",
        "Morris-Lecar, explicit",
        morris_lecar,
        Work((-30.0, 0.1), 0.05, 500, 8192),
        "explicit",
    ),
    Workload("sine", "x - x³ + sin x, stable noise", sine, Work(0.5, 0.01, 500, 8192)),
    Workload("duffing", "Duffing, stable noise", duffing, Work((1.0, 0.0), 0.01, 500, 8192)),
    Workload("example3", "example 3, stable noise", example3, Work(10.0, 0.01, 200, 20_480)),
    Workload("example1", "example 1, tempered stable noise", example1, EXAMPLE1_WORK),
)

ONE_PATH = (
    Workload("well", "double well, explicit", double_well, Work(0.5, 0.01, 2**22, 1), "explicit"),
    Workload("well-stable", "double well, stable noise", stable_well, Work(0.5, 0.01, 2**21, 1)),
    Workload(
        "lorenz", "Lorenz, explicit", lorenz, replace(_LORENZ, n_steps=2**21, n_paths=1), "explicit"
    ),
    Workload(
        "example1", "example 1, tempered stable noise", example1, Work(1.0, 2.0**-21, 2**21, 1)
    ),
)

"""Time per draw and set-up time of each law, beside NumPy and SciPy."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import stats

import levysde as ls
from bench.rivals import generator
from bench.tables import figure, table
from bench.timing import Settings
from levysde.laws import Law

DT = 0.01
DRAWS = 1_000_000

# Each takes a factor next to 1, which makes a law that no cache has seen.
LAWS: dict[str, Callable[[float], Law]] = {
    "Stable(2)": lambda k: ls.Stable(2, scale=k),
    "Stable(1.5)": lambda k: ls.Stable(1.5 * k),
    "Stable(1, 0.5)": lambda k: ls.Stable(1, 0.5 * k),
    "Stable(0.05)": lambda k: ls.Stable(0.05 * k),
    "TemperedStable(1.3)": lambda k: ls.TemperedStable(1.3 * k),
    "TemperedStable(0.5, (0, 1), 100)": lambda k: ls.TemperedStable(0.5 * k, (0, 1), 100),
    "CGMY(1, 5, 10, 0.5)": lambda k: ls.CGMY(1, 5, 10, 0.5 * k),
    "LampertiStable(1.3)": lambda k: ls.LampertiStable(1.3 * k),
    "RelativisticStable(1.3)": lambda k: ls.RelativisticStable(1.3 * k),
    "RelativisticStable(1.3, dim=3)": lambda k: ls.RelativisticStable(1.3 * k, dim=3),
    "IsotropicStable(1.5, 3)": lambda k: ls.IsotropicStable(1.5 * k, 3),
    "NormalInverseGaussian(3, 1)": lambda k: ls.NormalInverseGaussian(3 * k, 1),
    "VarianceGamma(0.12, 0.2, -0.14)": lambda k: ls.VarianceGamma(0.12, 0.2 * k, -0.14),
    "Gamma(3, rate=2)": lambda k: ls.Gamma(3 * k, rate=2),
    "Gamma(300, rate=2)": lambda k: ls.Gamma(300 * k, rate=2),
    "CompoundPoisson(3, 1.0)": lambda k: ls.CompoundPoisson(3 * k, 1.0),
    "CompoundPoisson(3, t(3))": lambda k: ls.CompoundPoisson(3, stats.t(3 * k)),
    "FromExponent(1 - sqrt(1 + u^2))": lambda k: ls.FromExponent(
        lambda u: 1 - np.sqrt(1 + k * u * u)
    ),
}


def _variance_gamma(rng: np.random.Generator, n: int) -> np.ndarray:
    clock = rng.gamma(DT / 0.2, 0.2, n)
    return -0.14 * clock + 0.12 * np.sqrt(clock) * rng.standard_normal(n)


def _normal_inverse_gaussian(rng: np.random.Generator, n: int) -> np.ndarray:
    clock = rng.wald(DT / 8**0.5, DT**2, n)
    return clock + np.sqrt(clock) * rng.standard_normal(n)


def _stable(alpha: float, beta: float, rng: np.random.Generator, n: int) -> np.ndarray:
    return stats.levy_stable.rvs(alpha, beta, scale=DT ** (1 / alpha), size=n, random_state=rng)


OTHERS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Stable(2)": lambda rng, n: rng.normal(0, (2 * DT) ** 0.5, n),
    "Stable(1.5)": partial(_stable, 1.5, 0),
    "Stable(1, 0.5)": partial(_stable, 1, 0.5),
    "Stable(0.05)": partial(_stable, 0.05, 0),
    "NormalInverseGaussian(3, 1)": _normal_inverse_gaussian,
    "VarianceGamma(0.12, 0.2, -0.14)": _variance_gamma,
    "Gamma(3, rate=2)": lambda rng, n: rng.gamma(3 * DT, 0.5, n),
    "Gamma(300, rate=2)": lambda rng, n: rng.gamma(300 * DT, 0.5, n),
    "CompoundPoisson(3, 1.0)": lambda rng, n: rng.poisson(3 * DT, n),
}


def _unseen() -> float:
    return 1 - 1e-9 * np.random.default_rng().random()


def _draws_table(settings: Settings) -> str:
    """Both sides allocate their result, as a user's call does."""
    count = round(DRAWS * settings.share)
    calls: dict[tuple[str, str], Callable[[], object]] = {}
    for name, make in LAWS.items():
        calls[name, "set-up"] = lambda make=make: make(_unseen()).method(DT)
        calls[name, "ours"] = partial(make(1).sample, count, DT, 1)
        if name in OTHERS:
            calls[name, "theirs"] = partial(OTHERS[name], generator(1), count)
    seconds = settings.best(calls)

    def row(name: str) -> list[object]:
        law, theirs = LAWS[name](1), seconds.get((name, "theirs"))
        ours = 1e9 * seconds[name, "ours"] / count / (law.dim or 1)
        setup = 1e3 * seconds[name, "set-up"]
        return [name, law.method(DT).name, setup, ours, theirs and 1e9 * theirs / count]

    header = [f"law, dt = {DT}", "method", "set-up, ms", "ns per value", "NumPy or SciPy, ns"]
    return table(header, map(row, LAWS))


def _cdf_sentence(settings: Settings) -> str:
    x = np.linspace(-10, 10, round(1000 * settings.share))
    ours, theirs = partial(ls.Stable(1.5, 0.5).cdf, x), partial(stats.levy_stable.cdf, x, 1.5, 0.5)
    calls = {"cold": lambda: ls.Stable(1.5 * _unseen(), 0.5).cdf(x), "warm": ours, "SciPy": theirs}
    ms = {name: figure(1e3 * seconds) for name, seconds in settings.best(calls).items()}
    return (
        f"`Stable(1.5, 0.5).cdf` on {x.size:,} points takes {ms['cold']} ms with its set-up and "
        f"{ms['warm']} ms after that. SciPy's takes {ms['SciPy']} ms, and differs by at most "
        f"{np.abs(ours() - theirs()).max():.0e}."
    )


def measure(settings: Settings) -> str:
    return f"{_draws_table(settings)}\n\n{_cdf_sentence(settings)}"
